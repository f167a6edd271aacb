"""Solving the coupled steps of a horizon: in one program, or in rolling windows."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pp_linopf.control.flows import started_from
from pp_linopf.control.search import build_as_operated
from pp_linopf.errors import Infeasible, InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import FORMULA_LOSSES, OperatingPoints
from pp_linopf.opf.methods import shortest_path_takes
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import Optimum, optimum_or_error
from pp_linopf.opf.step_groups import part_of
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.solution import Solution
from pp_linopf.timeseries.independent_steps import solve_independent_steps
from pp_linopf.timeseries.positions.coupled import solve_with_positions
from pp_linopf.timeseries.window_ends import Outlook, carried, continued_from
from pp_linopf.work.workers import Workers, progress_bar

_TAKEN_BACK = (0, 1, 3, 7)
"""How many earlier windows are solved again with one that fails, in each further try. The last bounds the memory."""


def lost_energy(grid: Grid, points: OperatingPoints) -> float:
    known = next((name for name in (FORMULA_LOSSES, "losses") if name in points.arrays), None)
    lost = points["s_start"].real + points["s_end"].real if known is None else points[known]
    return float(np.nansum(lost.reshape(len(lost), -1), axis=1) @ grid.hours)


def _solve_window(grid: Grid, spec: ProblemSpec, backend: Backend) -> tuple[Problem, Solution]:
    """If the shortest path finds no discrete positions, the general solve tries rounding and explains a failure."""
    if shortest_path_takes(grid, spec, backend):
        if (found := solve_with_positions(grid, spec, backend)) is not None:
            return found
        if not grid.has_time_coupling:
            # Moves cost money but forbid nothing, so the steps that fail on their own are the whole reason.
            solve_independent_steps(grid, replace(spec, moves="free"), backend, Workers(1, False), skip=False)
    return build_as_operated(grid, spec, backend)


def _solve_inner(grid: Grid, spec: ProblemSpec, backend: Backend, kept: int) -> Optimum:
    """Solve a window that is not the last, and return its first `kept` steps."""
    problem, solution = _solve_window(grid, spec, backend)
    if spec.final_energy is not None and solution.status in ("infeasible", "failed"):
        # An inner window's end target only stands in for the future. The user's limits come first.
        problem, solution = _solve_window(grid, replace(spec, final_energy_gives=True), backend)
    optimum = optimum_or_error(problem, solution, backend)
    assert solution.x is not None
    points, x = optimum.points.rows(slice(kept)), solution.x.copy()
    if problem.peak is not None and grid.peaks is not None:  # A peak among the steps that only look ahead is not paid.
        x[problem.peak.index] = grid.peaks.reached(points["ext_grid"].real)
    return replace(optimum, points=points, objective=problem.objective(x, slice(kept)))


class WindowByWindow(ABC):
    """For a horizon that is too long to hold: it reads each window when that is due, and takes each answer at once."""

    @abstractmethod
    def grid_of(self, steps: slice) -> Grid: ...

    @abstractmethod
    def take(self, steps: slice, started: Grid, optimum: Optimum) -> None:
        """`started` is the window as it took over from the one before.

        Steps may come again, if a later window fails.
        """


def solve_in_windows(
    grid: Grid,
    spec: ProblemSpec,
    backend: Backend,
    window: int,
    overlap: int,
    progress: bool | None,
    by_window: WindowByWindow | None = None,
) -> Optimum:
    """Each window starts from the energies, powers, peaks and positions that the kept steps left.

    With `by_window`, the answers go there, and `grid` only has to say what couples the steps.
    """
    firsts = range(0, max(grid.steps - overlap, 1), window - overlap)
    if len(firsts) == 1:
        with progress_bar(progress, None, "pass") as bar:
            backend.tick = bar.update
            return Optimum.in_sequence([optimum_or_error(*_solve_window(grid, spec, backend), backend)])
    if spec.extra_constraints is not None:
        raise InvalidInput("extra_constraints speak of the whole horizon, so they cannot be combined with window")
    if len(grid.periods) > 1 and grid.peaks is not None:
        raise InvalidInput(
            "a peak charge is paid once for all periods, so with periods it cannot be combined with window"
        )
    if spec.ties_positions(grid):
        raise InvalidInput(
            "a position that is fixed_over_time is chosen for the whole horizon, so it cannot be combined with window. "
            "Choose it on the hardest days, write it with apply_setpoints, and then set controllable to False"
        )
    rolling = _Rolling(grid, spec, backend, by_window)
    with progress_bar(progress, len(firsts), "window") as bar:
        for first in firsts:
            rolling.advance(first + window, overlap)
            bar.update()
    return Optimum.in_sequence(rolling.parts)


class _Rolling:
    """`parts` are the steps that have been kept so far."""

    def __init__(self, grid: Grid, spec: ProblemSpec, backend: Backend, by_window: WindowByWindow | None) -> None:
        self.by_window = by_window
        self.grid, self.spec, self.backend, self.outlook = grid, spec, backend, Outlook(grid, spec.final_energy)
        self.parts: list[Optimum] = []

    def advance(self, end: int, overlap: int) -> None:
        """Solve up to the step `end`. If that fails, earlier windows may be to blame, and are solved again with it."""
        for taken_back in _TAKEN_BACK:
            earlier = self.parts[: max(len(self.parts) - taken_back, 0)]
            try:
                self.parts = [*earlier, self._solve(earlier, end, overlap)]
                return
            except Infeasible as error:
                if not (earlier and self.grid.has_time_coupling):
                    raise
                if taken_back == _TAKEN_BACK[-1]:
                    error.args = (f"{error}\nThe steps before were kept as they were: a longer window may find a way",)
                    raise

    def _solve(self, earlier: list[Optimum], end: int, overlap: int) -> Optimum:
        first = sum(len(part.points) for part in earlier)
        part, spec = part_of(self.grid, self.spec, slice(first, end))
        if self.by_window is not None:
            part = started_from(self.by_window.grid_of(slice(first, end)), chained=True)
        part = continued_from(part, [own.points for own in earlier])
        if end >= self.grid.steps:
            optimum = optimum_or_error(*_solve_window(part, spec, self.backend), self.backend)
        else:
            optimum = _solve_inner(*self.outlook.ending(part, spec, end - 1), self.backend, part.steps - overlap)
        if self.by_window is None:
            return optimum
        self.by_window.take(slice(first, first + len(optimum.points)), part, optimum)
        return replace(optimum, points=carried(part, optimum.points))
