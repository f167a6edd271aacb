"""A horizon that is studied in parts, each as a case of its own: its switching states, and blocks of its steps.

A `Grid` has one topology, so each switching state is a part. Blocks bound the memory: only one has its profiles
expanded at a time, and the study keeps little of each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.flows import settle_horizon
from pp_linopf.engine.sizes import FEWER_STEPS, WITH_KEEP, check_horizon_size, values_a_step
from pp_linopf.engine.study import Study
from pp_linopf.errors import (
    Failure,
    Infeasible,
    InvalidInput,
    OutOfTime,
    SolverFailed,
    collecting_warnings,
    warn_once_of_each_kind,
)
from pp_linopf.grid.controllers.wiring import Cell
from pp_linopf.memory import freeing_promptly
from pp_linopf.opf.methods import LEAST_STEPS
from pp_linopf.reading.controllers.listing import is_asked_for
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.profiles import expanded
from pp_linopf.solvers.backend import Backend
from pp_linopf.work.failures import forget_frames
from pp_linopf.work.workers import Workers

_Done = TypeVar("_Done")

BLOCK_VALUES = 8_000_000
"""The numbers in a block of a series. Reading the net for a block then takes a small share of its time."""

SEARCH_BLOCK_VALUES = 80_000_000
"""The same for a search for the worst step, which starts anew in each block. A year of an MV grid is one block."""


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """How a study may be split. With no `values`, it is not: each switching state is held at once.

    Each step takes the memory of `points_a_step` operating points; three phases count as three. Blocks are solved one
    after the other if the study shares out its work within each, which is `parallel_within_block`.

    `energy_after` gives the energy of storage that follows a profile at the end of a block. No block needs to be solved
    for that, so each can be told beforehand where it starts, and the workers can take them in any order.
    """

    values: int | None = None
    points_a_step: int = 0
    splits_periods: bool = True
    energy_after: Callable[[Study, Horizon], Array | None] | None = None
    parallel_within_block: bool = False

    @staticmethod
    def for_keep(study: Study, points_a_step: int = 1, **how: Any) -> "Blocks":
        return Blocks(values=None if study.keep is None else BLOCK_VALUES, points_a_step=points_a_step, **how)

    def steps(self, study: Study, horizon: Horizon) -> int:
        """Whole chunks of the kernels, so that each step is solved with the same others as without blocks."""
        if self.values is None:
            return len(horizon.steps)
        steps = self.values // (values_a_step(study.net, horizon) * max(self.points_a_step, 1))
        return LEAST_STEPS * max(steps // LEAST_STEPS, 1)


def follows_controllers(study: Study) -> bool:
    return is_asked_for(tables := Tables(study.net)) and tables.has_rows("controller")


def in_each_part(
    study: Study, horizon: Horizon, solve: Callable[[Study, Horizon], _Done], blocks: Blocks
) -> list[tuple[Array, _Done | Failure]]:
    """For each part, the numbers of its steps and what `solve` makes of them.

    A part fails on its own only if failures may be skipped. Controllers go on from where the part before left them. An
    answer may say where that is, in an attribute `carried`.
    """
    follows, most_steps = follows_controllers(study), blocks.steps(study, horizon)
    states = horizon.by_switching_state(in_order=follows)
    parts = [block for state in states for block in state.in_blocks(most_steps, blocks.splits_periods)]
    if blocks.points_a_step and study.keep is None:
        check_horizon_size(study.net, horizon, blocks.points_a_step, WITH_KEEP)
    else:
        check_horizon_size(study.net, max(parts, key=lambda part: len(part.steps)), blocks.points_a_step, FEWER_STEPS)
    if len(parts) == 1:
        return [(np.arange(len(horizon.steps)), solve(study, expanded(study.net, horizon)))]
    if blocks.energy_after is not None:
        parts = _with_stored_energy(study, parts, blocks.energy_after)
    solver = _PartSolver(study, solve, follows, last=parts[-1].rows)
    with collecting_warnings() as messages:
        if len(parts) == len(states):
            outcomes = [solver.solved(study, part) for part in parts]
        else:
            outcomes = _in_blocks(solver, parts, follows or blocks.parallel_within_block)
    warn_once_of_each_kind(messages)
    if all(isinstance(found, Failure) for found in outcomes):
        raise next(found for found in outcomes if isinstance(found, Failure))
    return [(part.rows, found) for part, found in zip(parts, outcomes, strict=True) if part.rows is not None]


def in_all_parts(
    study: Study, horizon: Horizon, solve: Callable[[Study, Horizon], _Done], blocks: Blocks
) -> list[_Done]:
    """As `in_each_part`, for an answer that must hold in all of them. So none may be skipped."""
    answers = []
    for _, found in in_each_part(study, horizon, solve, blocks):
        if isinstance(found, Failure):
            raise found
        answers.append(found)
    return answers


def _with_stored_energy(
    study: Study, parts: list[Horizon], energy_after: Callable[[Study, Horizon], Array | None]
) -> list[Horizon]:
    started = parts[:1]
    for part in parts[1:]:
        begins_period = part.period_starts is not None and part.period_starts[0]
        started.append(part if begins_period else replace(part, stored_before=energy_after(study, started[-1])))
    return started


class _Stopped(Exception):
    """It carries a failure past the workers, which would go on with the next block."""


class _PartSolver(Generic[_Done]):
    """Solves part after part, each from what the one before has handed on. `last` are the steps of the last part."""

    def __init__(
        self, study: Study, solve: Callable[[Study, Horizon], _Done], follows: bool, last: Array | None
    ) -> None:
        self.study, self.solve, self.follows, self.last = study, solve, follows, last
        self.carried: dict[Cell, Array] | None = {}
        """The controllers' outputs that the parts so far leave for the next. None if the parts are independent."""

    def solved(self, study: Study, part: Horizon) -> _Done | Failure:
        if (before := self.carried) is not None:
            part = replace(part, controller_starts=before)
        try:
            found = self.solve(study, part := expanded(study.net, part))
        except InvalidInput as error:
            error.args = (f"{part.state_in_words}: {error}",) if part.state_in_words else error.args
            raise
        except (Infeasible, SolverFailed) as error:
            if not study.skips_failures:
                raise
            found = forget_frames(error)
        if before is not None and part.rows is not self.last:
            after = getattr(found, "carried", None)
            if after is None and self.follows and not isinstance(found, Failure):
                after = _outputs_at_set_points(study, part)
            self.carried = before if after is None else before | after
        return found


def _in_blocks(solver: _PartSolver[_Done], parts: list[Horizon], is_sequential: bool) -> list[_Done | Failure]:
    """The workers share out the blocks, or else the work within each."""
    study = solver.study
    workers = Workers(1, study.workers.progress) if is_sequential else study.workers
    if not is_sequential:
        solver.carried = None
    try:
        outcomes = workers.map(
            _block, (solver, study.workers.n_jobs if is_sequential else 1), parts, study.backend, "block"
        )
    except _Stopped as stopped:
        if not isinstance(failure := stopped.args[0], OutOfTime):
            raise failure from None
        outcomes = [failure]
    if not study.skips_failures and any(isinstance(found, OutOfTime) for found in outcomes):
        raise OutOfTime("time_limit_s ran out before all steps were solved. on_failure='skip' keeps those that are")
    return outcomes


def _block(shared: tuple[_PartSolver[_Done], int | None], part: Horizon, backend: Backend) -> _Done | Failure:
    solver, n_jobs = shared
    try:
        with freeing_promptly():
            return solver.solved(solver.study.for_part(backend, n_jobs), part)
    except (Infeasible, SolverFailed) as error:
        raise _Stopped(error) from None


def _outputs_at_set_points(study: Study, part: Horizon) -> dict[Cell, Array]:
    """The controllers' outputs after a part's last step, for a study that gives no series of its own."""
    with collecting_warnings():
        grid = study.read(part, optimise=False).grid
    if grid.controllers is None:
        return {}
    outputs = settle_horizon(grid, study.backend.with_defaults()).outputs
    return dict(zip(grid.controllers.wiring.cells, outputs[-1:].T.copy(), strict=True))
