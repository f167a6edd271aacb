"""Steps coupled only by their controllers: each is optimised from the positions that the step before has left.

Most steps end at the positions that their set points would give. So a block of steps is optimised at those, all at
once, and replayed. It is kept up to the first step whose dispatch moves a tap otherwise. That step gets the full
search, and the next block starts behind it.
"""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, runs_of
from pp_linopf.control.flows import started_from
from pp_linopf.control.regimes import Replay, in_regime
from pp_linopf.control.search import solve_as_operated
from pp_linopf.errors import Failure, Infeasible, OutOfTime, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OBJECTIVE, OUTPUTS, OUTPUTS_BEFORE, OperatingPoints
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.opf.step_groups import part_of
from pp_linopf.solvers.backend import Backend
from pp_linopf.timeseries.independent_steps import joined_or_reported, optimised_parts
from pp_linopf.work.failures import raise_unless_skipped
from pp_linopf.work.workers import Workers, progress_bar

_SEARCHED_THROUGHOUT = 24
"""Up to this many steps, each gets the full search, which also finds dispatches that make a tap move on purpose."""

_FIRST_BLOCK, _LONGEST_BLOCK = 48, 2048
"""A block whose steps are all confirmed is followed by a longer one, and any other by a shorter one."""

_GROWTH = 4


def optimise_controlled_steps(grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers, skip: bool) -> Optimum:
    assert grid.controllers is not None and spec.steps is not None
    wiring, start = grid.controllers.wiring, grid.controllers.start[:1]
    always_searched = bool(wiring.stepping) and grid.steps <= _SEARCHED_THROUGHOUT
    parts: list[Optimum | Failure] = []
    done, length = 0, _FIRST_BLOCK if wiring.has_memory else _LONGEST_BLOCK
    with progress_bar(workers.progress, grid.steps, "step") as bar:
        while done < grid.steps and not (parts and backend.out_of_time):
            block, its_spec = part_of(grid, spec, slice(done, done + (1 if always_searched else length)))
            block = started_from(block, start, chained=True)
            kept = [None] if always_searched else _as_guessed(block, its_spec, backend, Workers(workers.n_jobs, False))
            for found in kept:
                part = found or _searched(grid, spec, done, start, backend)
                if isinstance(part, Optimum):
                    start = part.points[OUTPUTS][-1:]
                elif not skip:
                    raise_unless_skipped({spec.steps.tolist()[done]: part}, grid.steps, skip)
                parts.append(part)
                done += (count := len(part.points) if isinstance(part, Optimum) else 1)
                bar.update(count)
            all_kept = not (wiring.has_memory and kept[-1] is None)
            length = min(length * _GROWTH, _LONGEST_BLOCK) if all_kept else max(length // _GROWTH, 2)
    late = [OutOfTime()] * (grid.steps - done)
    return joined_or_reported([*parts, *late], spec, skip)


def optimise_each(grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers) -> list[Optimum | Failure]:
    """As `optimised_parts`, for steps that need not follow each other. Controllers have their own start for each."""
    if grid.controllers is None:
        return optimised_parts(grid, spec, backend, workers)
    starts, parts, done = grid.controllers.starting_from(grid.controllers.start, grid.steps), [], 0
    for found in _as_guessed(grid, spec, backend, workers):
        parts.append(part := found or _searched(grid, spec, done, starts[[done]], backend))
        done += len(part.points) if isinstance(part, Optimum) else 1
    return parts + [_searched(grid, spec, step, starts[[step]], backend) for step in range(done, grid.steps)]


def _searched(grid: Grid, spec: ProblemSpec, step: int, start: Array, backend: Backend) -> Optimum | Failure:
    part, its_spec = part_of(grid, spec, slice(step, step + 1))
    try:
        return solve_as_operated(started_from(part, start, chained=True), its_spec, backend)
    except (Infeasible, SolverFailed) as error:
        return error


def _as_guessed(grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers) -> list[Optimum | None]:
    """An optimum for each run of steps that the replay confirms, and None for each step that needs the search."""
    assert grid.controllers is not None
    guess = Replay.of(grid, None, backend)
    parts = optimised_parts(in_regime(grid, guess.regime(banded=False)), spec, backend, workers)
    solved = [part for part in parts if isinstance(part, Optimum)]
    if not solved:
        return [None]
    stand_in = solved[0].points.rows(slice(1))
    points = OperatingPoints.stacked([part.points if isinstance(part, Optimum) else stand_in for part in parts])
    replay = Replay.step_by_step(grid, points, backend)
    confirmed = replay.ends_at(points[OUTPUTS]) & replay.is_clear
    confirmed &= ~replay.mismatches(points[OUTPUTS], spec.model.exact).any(axis=1)
    points.arrays[OUTPUTS_BEFORE] = replay.control.before

    kept: list[Optimum | None] = []
    first = 0
    for part in parts:
        steps = np.arange(first, first := first + (len(part.points) if isinstance(part, Optimum) else 1))
        for run in (steps[rows] for rows in runs_of(confirmed[steps])):
            if isinstance(part, Optimum) and confirmed[run[0]]:
                kept.append(replace(part, points=points.rows(run), objective=float(points[OBJECTIVE][run].sum())))
                continue
            kept.append(None)
            if grid.has_memory and grid.controllers.chained:
                return kept
    return kept
