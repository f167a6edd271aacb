"""Solving the steps of a horizon: together, in rolling windows, or apart."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_linopf.devices.storage import given_energy
from pp_linopf.engine.batches import report_failures, step_groups
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.solving import Optimum, build_and_solve, optimum_or_error, solve
from pp_linopf.engine.workers import Failure, Workers, progress_bar
from pp_linopf.errors import Infeasible, InvalidInput, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.results.points import OperatingPoints
from pp_linopf.solvers.backend import Backend


def lost_energy(grid: Grid, points: OperatingPoints) -> float:
    return float(np.nansum((points["s_start"] + points["s_end"]).real) * grid.step_h)


def steps_are_coupled(grid: Grid, spec: ProblemSpec) -> bool:
    stores = "storage" in grid.units and grid.units["storage"].controllable.any()
    moves = grid.taps.move_cost.any() or ("switching" in spec.weights and len(grid.taps.place) + len(grid.banks.place))
    return bool(stores or moves or spec.extra_constraints)


def _part(grid: Grid, spec: ProblemSpec, steps: slice) -> tuple[Grid, ProblemSpec]:
    assert spec.steps is not None
    return grid.window(steps), replace(spec, steps=spec.steps[steps])


def solve_in_windows(
    grid: Grid, spec: ProblemSpec, backend: Backend, window: int, overlap: int, progress: bool | None
) -> Optimum:
    """Each window starts from the stored energy and positions that the kept steps left."""
    firsts = range(0, max(grid.steps - overlap, 1), window - overlap)
    if len(firsts) > 1 and spec.extra_constraints is not None:
        raise InvalidInput("extra_constraints speak of the whole horizon, so they cannot be combined with window")
    parts: list[Optimum] = []
    with progress_bar(
        progress, len(firsts) if len(firsts) > 1 else None, "window" if len(firsts) > 1 else "pass"
    ) as bar:
        if len(firsts) == 1:
            backend.tick = bar.update
        for first in firsts:
            part, its_spec = _part(grid, spec, slice(first, first + window))
            if parts:
                last = parts[-1].points
                batteries = None if part.batteries is None else replace(part.batteries, e_start=last["energy"][-1])
                taps, banks = replace(part.taps, before=last["taps"][-1]), replace(part.banks, before=last["banks"][-1])
                part = replace(part, batteries=batteries, taps=taps, banks=banks)
            problem, solution = build_and_solve(part, its_spec, backend)
            if first != firsts[-1] and spec.final_energy is not None and solution.status in ("infeasible", "failed"):
                # An inner window's end target only stands in for the future. The user's limits come first.
                problem, solution = build_and_solve(part, replace(its_spec, final_energy_gives=True), backend)
            optimum = optimum_or_error(problem, solution, backend)
            assert solution.x is not None
            if first != firsts[-1]:
                kept = slice(window - overlap)
                optimum = replace(
                    optimum,
                    points=optimum.points.rows(kept),
                    objective=problem.program.objective(solution.x, steps=kept),
                )
            parts.append(optimum)
            bar.update(len(firsts) > 1)
    return Optimum.joined(parts)


def solve_apart(
    grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers, skip: bool
) -> tuple[Optimum, pd.Series]:
    assert spec.steps is not None
    groups = step_groups(grid, spec)
    unit = "step" if len(groups) == grid.steps else "group of steps"
    parts: list[Optimum | Failure] = []
    for group, found in zip(
        groups, workers.map(_solve_steps, (replace(grid, batteries=None), spec), groups, backend, unit), strict=True
    ):
        parts += found if isinstance(found, list) else [found] * (group.stop - group.start)
    lengths = [len(part.points) if isinstance(part, Optimum) else 1 for part in parts]
    starts = np.cumsum([0, *lengths])
    labels = spec.steps.tolist()
    failures: dict[Hashable, Failure] = {
        labels[first]: part for first, part in zip(starts, parts, strict=False) if not isinstance(part, Optimum)
    }
    failed = report_failures(failures, grid.steps, skip, "step")
    solved = next(part for part in parts if isinstance(part, Optimum))
    blank = solved.blank()
    optimum = Optimum.joined([part if isinstance(part, Optimum) else blank for part in parts])
    if grid.batteries is not None:
        optimum.points.arrays["energy"] = given_energy(grid, grid.batteries)
    return optimum, failed


def _solve_steps(shared: tuple[Grid, ProblemSpec], steps: slice, backend: Backend) -> list[Optimum | Failure]:
    """A group that fails is solved again step by step, to tell the bad steps from the good."""
    grid, spec = shared

    def tried(part: slice) -> Optimum | Failure:
        if backend.out_of_time:
            return SolverFailed("time_limit_s ran out before it was solved")
        try:
            return solve(*_part(grid, spec, part), backend)
        except (Infeasible, SolverFailed) as error:
            return error

    optima = [tried(steps)]
    if not isinstance(optima[0], Optimum) and steps.stop - steps.start > 1:
        optima = [tried(slice(step, step + 1)) for step in range(steps.start, steps.stop)]
    return optima
