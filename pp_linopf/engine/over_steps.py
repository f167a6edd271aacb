"""A study that has an answer for each step, joined from the answers for the parts of its horizon."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.engine.parts import Blocks, in_each_part
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure
from pp_linopf.grid.controllers.wiring import Cell
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.memory import refuse_unless_it_fits
from pp_linopf.opf.solving import Optimum
from pp_linopf.reading.network import Case
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.charging import session_powers
from pp_linopf.results.joining import joined_records
from pp_linopf.results.keeping import with_only
from pp_linopf.results.record import ResultTables
from pp_linopf.results.sessions import SessionPowers
from pp_linopf.timeseries.coupled_steps import lost_energy
from pp_linopf.work.failures import failures_by_step, forget_frames


@dataclass(frozen=True)
class Solved:
    """The answer for one part, with one or more points for each of its steps. `extra` is the study's to use."""

    optimum: Optimum
    record: ResultTables
    extra: Any = None
    losses_mwh: float = 0.0
    charging: SessionPowers | None = None
    carried: dict[Cell, Array] | None = None

    @staticmethod
    def series(case: Case, optimum: Optimum, record: ResultTables, extra: Any = None) -> "Solved":
        """For one point a step."""
        points = optimum.points
        carried = {} if record.controlled is None else record.controlled.last_outputs(record.solved_rows())
        return Solved(optimum, record, extra, lost_energy(case.grid, points), session_powers(case, points), carried)

    def reduced(self, study: Study) -> "Solved":
        """With no more than the study keeps."""
        for failure in self.optimum.failures.values():
            forget_frames(failure)
        notes = replace(self.optimum, points=OperatingPoints({}))
        return replace(self, optimum=notes, record=with_only(self.record, study.keep))


def over_steps(
    study: Study,
    horizon: Horizon,
    solve: Callable[[Study, Horizon], Solved],
    blocks: Blocks | None = None,
    points: pd.Index | None = None,
) -> "OverSteps":
    """`solve` each part of the horizon. By default that is split into blocks if the study has a `keep`."""
    reducing = partial(_solved_and_reduced, solve, len(horizon.steps))
    return OverSteps(study, horizon, in_each_part(study, horizon, reducing, blocks or Blocks.for_keep(study)), points)


def _solved_and_reduced(solve: Callable[[Study, Horizon], Solved], steps: int, study: Study, part: Horizon) -> Solved:
    solved = solve(study, part).reduced(study)
    if study.keep is not None and part.rows is not None and part.rows[0] == 0:
        kept = sum(column.size for own in solved.record.columns.values() for column in own.values())
        # Twice, for the blocks and for the table that they are joined into.
        refuse_unless_it_fits(2 * kept * steps / len(part.steps), "keep: these columns of all steps", "Keep fewer")
    return solved


class OverSteps:
    """`record` has the points of all `parts` under the labels `points`, and `optimum` their objective and warnings.

    `outcomes` has the numbers of each part's steps, with its answer or its failure.
    """

    def __init__(
        self,
        study: Study,
        horizon: Horizon,
        outcomes: list[tuple[Array, Solved | Failure]],
        points: pd.Index | None = None,
    ) -> None:
        self.steps = horizon.steps
        self.rows = [rows for rows, found in outcomes if isinstance(found, Solved)]
        self.parts = [found for _, found in outcomes if isinstance(found, Solved)]
        self.optimum, self.record = self.parts[0].optimum, self.parts[0].record
        failures: dict[Hashable, Failure] = self.optimum.failures
        if len(outcomes) > 1:
            points = horizon.steps if points is None else points
            per_step = len(points) // len(horizon.steps)
            rows_of_points = [(per_step * rows[:, None] + np.arange(per_step)).ravel() for rows in self.rows]
            self.record = joined_records([part.record for part in self.parts], rows_of_points, points)
            if self.record.is_partial:  # Joined at once, so that the blocks are freed.
                columns: Any = {name: dict(own) for name, own in self.record.columns.items()}
                self.record = replace(self.record, columns=columns, facts=dict(self.record.facts or {}))
            self.optimum = Optimum.in_sequence([part.optimum for part in self.parts])
            failures = dict(self.optimum.failures)
            for rows, found in outcomes:
                if isinstance(found, Failure):
                    failures |= failures_by_step(found, self.steps[rows].tolist())
            failures = {step: failures[step] for step in self.steps.tolist() if step in failures}
        self.failed = study.failed(failures, len(self.steps))

    @property
    def losses_mwh(self) -> float:
        return sum(part.losses_mwh for part in self.parts)

    @property
    def charging(self) -> SessionPowers | None:
        parts = [part.charging for part in self.parts if part.charging is not None]
        return SessionPowers.joined(parts, self.rows, self.steps) if parts else None

    def table(self, of_part: Callable[[Solved], pd.DataFrame]) -> pd.DataFrame:
        """From a table for each part that has a row for each of its steps."""
        tables = [of_part(part) for part in self.parts]
        if len(self.rows[0]) == len(self.steps):
            return tables[0]
        numbered = pd.concat(tables).set_axis(np.concatenate(self.rows))
        return numbered.reindex(range(len(self.steps))).set_axis(self.steps)
