"""A horizon in which branches go out of service or switches move. Each switching state is studied as its own case."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.control.flows import settle_horizon
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure, Infeasible, InvalidInput, SolverFailed, collecting_warnings, warn
from pp_linopf.grid.controllers.wiring import Cell
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.opf.solving import Optimum
from pp_linopf.reading.controllers.listing import is_asked_for
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.joining import joined_records
from pp_linopf.results.record import ResultTables
from pp_linopf.timeseries.coupled_steps import lost_energy

_Done = TypeVar("_Done")


@dataclass(frozen=True)
class Solved:
    """The answer for one case, with one or more points for each of its steps. `extra` is the study's to use."""

    case: Case
    optimum: Optimum
    record: ResultTables
    extra: Any = None


def in_each_state(
    study: Study, horizon: Horizon, solve: Callable[[Horizon], _Done]
) -> list[tuple[Array, _Done | Failure]]:
    """For each switching state, the numbers of its steps and what `solve` makes of them.

    A state fails on its own only if failures may be skipped. Controllers go on from where the state before left them.
    """
    follows = is_asked_for(tables := Tables(study.net)) and tables.has_rows("controller")
    parts = horizon.by_switching_state(in_order=follows)
    if len(parts) == 1:
        return [(np.arange(len(horizon.steps)), solve(horizon))]
    outcomes: list[tuple[Array, _Done | Failure]] = []
    starts: dict[Cell, Array] = {}
    with collecting_warnings() as messages:
        for part in parts:
            part = replace(part, controller_starts=starts)
            assert part.rows is not None
            outcomes.append((part.rows, found := _attempted(study, part, solve)))
            if follows and len(outcomes) < len(parts) and not isinstance(found, Failure):
                starts = starts | _outputs_left(study, part, found)
    for message in dict.fromkeys(messages):
        warn(message)
    if all(isinstance(found, Failure) for _, found in outcomes):
        raise next(found for _, found in outcomes if isinstance(found, Failure))
    return outcomes


def in_all_states(study: Study, horizon: Horizon, solve: Callable[[Horizon], _Done]) -> list[tuple[Array, _Done]]:
    """As `in_each_state`, for an answer that must hold in all of them. So none may be skipped."""
    answers = []
    for rows, found in in_each_state(study, horizon, solve):
        if isinstance(found, Failure):
            raise found
        answers.append((rows, found))
    return answers


def _attempted(study: Study, part: Horizon, solve: Callable[[Horizon], _Done]) -> _Done | Failure:
    try:
        return solve(part)
    except InvalidInput as error:
        error.args = (f"{part.state_in_words}: {error}",)
        raise
    except (Infeasible, SolverFailed) as error:
        if not study.skips_failures:
            raise
        return error


def _outputs_left(study: Study, part: Horizon, found: Any) -> dict[Cell, Array]:
    """The controllers' outputs after a state's last step. Unless the study gave a series, those at the set points."""
    if isinstance(found, Solved) and found.record.step_h is not None:
        record, solved = found.record.controlled, np.flatnonzero(found.record.solved_rows())
        if record is None or not len(solved):
            return {}
        return dict(zip(record.cells, record.after[solved[-1:]].T, strict=True))
    with collecting_warnings():
        grid = study.read(part, optimise=False).grid
    if grid.controllers is None:
        return {}
    outputs = settle_horizon(grid, study.backend.with_defaults()).outputs
    return dict(zip(grid.controllers.wiring.cells, outputs[-1:].T, strict=True))


class OverSteps:
    """The answers for all steps of a horizon, from `solve` on each of its switching states.

    `record` has the points of all `parts`, under the labels `points`, and `optimum` their objective, gap and warnings.
    """

    def __init__(
        self, study: Study, horizon: Horizon, solve: Callable[[Horizon], Solved], points: pd.Index | None = None
    ) -> None:
        self.steps, outcomes = horizon.steps, in_each_state(study, horizon, solve)
        self.rows = [rows for rows, found in outcomes if isinstance(found, Solved)]
        self.parts = [found for _, found in outcomes if isinstance(found, Solved)]
        self.optimum, self.record = self.parts[0].optimum, self.parts[0].record
        failures = self.optimum.failures
        if len(outcomes) > 1:
            points = horizon.steps if points is None else points
            per_step = len(points) // len(horizon.steps)
            rows_of_points = [(per_step * rows[:, None] + np.arange(per_step)).ravel() for rows in self.rows]
            self.record = joined_records([part.record for part in self.parts], rows_of_points, points)
            self.optimum = Optimum.in_sequence(
                [replace(part.optimum, points=OperatingPoints({})) for part in self.parts]
            )
            failures = dict(self.optimum.failures)
            failures |= {
                step: found for rows, found in outcomes if isinstance(found, Failure) for step in self.steps[rows]
            }
            failures = {step: failures[step] for step in self.steps.tolist() if step in failures}
        self.failed = study.failed(failures, len(self.steps))

    @property
    def losses_mwh(self) -> float:
        return sum(lost_energy(part.case.grid, part.optimum.points) for part in self.parts)

    def table(self, of_part: Callable[[Solved], pd.DataFrame | None]) -> pd.DataFrame | None:
        """From a table for each part that has a row for each of its steps."""
        tables = [of_part(part) for part in self.parts]
        if tables[0] is None or len(self.rows[0]) == len(self.steps):
            return tables[0]
        numbered = pd.concat(tables).set_axis(np.concatenate(self.rows))
        return numbered.reindex(range(len(self.steps))).set_axis(self.steps)
