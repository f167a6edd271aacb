"""Solving the coupled steps of a horizon: together, or in rolling windows."""

from dataclasses import replace

import numpy as np

from pp_linopf.algorithms.apart import solve_apart
from pp_linopf.algorithms.handover import Outlook, continued_from
from pp_linopf.algorithms.positions.coupled import solve_with_positions
from pp_linopf.algorithms.positions.devices import can_be_searched
from pp_linopf.engine import together
from pp_linopf.engine.batches import part_of
from pp_linopf.engine.control.search import build_as_operated
from pp_linopf.engine.problem import Problem, ProblemSpec
from pp_linopf.engine.solving import Optimum, optimum_or_error
from pp_linopf.engine.workers import Workers, progress_bar
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.results.points import OperatingPoints
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.solution import Solution


def lost_energy(grid: Grid, points: OperatingPoints) -> float:
    lost = points["losses"] if "losses" in points.arrays else points["s_start"].real + points["s_end"].real
    return float(np.nansum(lost) * grid.step_h)


def steps_are_coupled(grid: Grid, spec: ProblemSpec) -> bool:
    moves = grid.taps.move_cost.any() or ("switching" in spec.weights and len(grid.taps.place) + len(grid.banks.place))
    return bool(grid.has_linked_steps or moves or spec.extra_constraints)


def _solve_window(grid: Grid, spec: ProblemSpec, backend: Backend) -> tuple[Problem, Solution]:
    """Where the search for a path of positions finds none, rounding has a try, and explains a failure."""
    if grid.controllers is None and can_be_searched(grid, spec) and grid.steps > 1 and together.kernels_ready(backend):
        if (found := solve_with_positions(grid, spec, backend)) is not None:
            return found
        if not grid.has_linked_steps:
            # Moves cost money but forbid nothing, so the steps that fail on their own are the whole reason.
            solve_apart(grid, replace(spec, moves="free"), backend, Workers(1, False), skip=False)
    return build_as_operated(grid, spec, backend)


def _solve_inner(grid: Grid, spec: ProblemSpec, backend: Backend, kept: int) -> Optimum:
    """The first steps of a window that is not the last."""
    if spec.final_energy is not None:
        stores = grid.stores["storage"]
        spec = replace(spec, final_energy=np.clip(spec.final_energy, stores.e_min[-1], stores.e_max[-1]))
    problem, solution = _solve_window(grid, spec, backend)
    if spec.final_energy is not None and solution.status in ("infeasible", "failed"):
        # An inner window's end target only stands in for the future. The user's limits come first.
        problem, solution = _solve_window(grid, replace(spec, final_energy_gives=True), backend)
    optimum = optimum_or_error(problem, solution, backend)
    assert solution.x is not None
    points, x = optimum.points.rows(slice(kept)), solution.x.copy()
    if problem.peak is not None and grid.peaks is not None:  # A peak among the steps that only look ahead is not paid.
        x[problem.peak.index] = grid.peaks.reached(points["ext_grid"].real)
    return replace(optimum, points=points, objective=problem.program.objective(x, steps=slice(kept)))


def solve_in_windows(
    grid: Grid, spec: ProblemSpec, backend: Backend, window: int, overlap: int, progress: bool | None
) -> Optimum:
    """Each window starts from the energies, powers, peaks and positions that the kept steps left."""
    firsts = range(0, max(grid.steps - overlap, 1), window - overlap)
    if len(firsts) > 1 and spec.extra_constraints is not None:
        raise InvalidInput("extra_constraints speak of the whole horizon, so they cannot be combined with window")
    parts: list[Optimum] = []
    outlook, peaks = Outlook(grid) if len(firsts) > 1 else None, grid.peaks
    with progress_bar(
        progress, len(firsts) if len(firsts) > 1 else None, "window" if len(firsts) > 1 else "pass"
    ) as bar:
        if len(firsts) == 1:
            backend.tick = bar.update
        for first in firsts:
            part, its_spec = part_of(grid, spec, slice(first, first + window))
            if parts:
                part = replace(continued_from(part, parts[-1].points), peaks=peaks)
            if outlook is None or first == firsts[-1]:
                optimum = optimum_or_error(*_solve_window(part, its_spec, backend), backend)
            else:
                optimum = _solve_inner(outlook.ending(part, first + window - 1), its_spec, backend, window - overlap)
            if peaks is not None:
                peaks = replace(peaks, before=peaks.reached(optimum.points["ext_grid"].real))
            parts.append(optimum)
            bar.update(len(firsts) > 1)
    return Optimum.in_sequence(parts)
