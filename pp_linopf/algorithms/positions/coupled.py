"""Whole positions for steps that moves or storage couple: shortest paths, in turn with the dispatch of all steps."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.algorithms.positions.branching import bound_by_hardest_step
from pp_linopf.algorithms.positions.devices import Devices
from pp_linopf.algorithms.positions.paths import shortest_path
from pp_linopf.arrays import Array, spread
from pp_linopf.devices.storage import energy_added
from pp_linopf.engine.problem import Problem, ProblemSpec
from pp_linopf.engine.solving import solve_program, without_overlap
from pp_linopf.grid.data import Grid
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import rounding
from pp_linopf.solvers.solution import Solution

_CLOSE_ENOUGH = 1e-4
"""The search ends when no path can gain more than this share of the objective."""

_WIDE_GAP = 0.01
"""Beyond this, a better bound is worth two more searches of every step."""

_MOST_ROUNDS = 6
"""The first round gains nearly all. Later ones move a few steps each."""

_PLAY = 1e-5
"""Storage that is held keeps this share of its size as play, or a step that rides on a limit would have no interior."""


@dataclass(frozen=True)
class _Schedule:
    """The dispatch of all steps with given positions, or with continuous ones. A battery may still go both ways."""

    problem: Problem
    solution: Solution
    path: Array

    @property
    def cost(self) -> float:
        return self.solution.cost(self.problem.program)

    @property
    def x(self) -> Array:
        assert self.solution.x is not None
        return self.solution.x


def solve_with_positions(grid: Grid, spec: ProblemSpec, backend: Backend) -> tuple[Problem, Solution] | None:
    """Never worse than with the present positions. None if no feasible path was found, and so nothing is explained."""
    search = _Search(grid, spec, backend)
    if not search.devices.combinations:
        return None
    if grid.has_free_storage:
        search.with_storage()
    else:
        search.without_storage()
    return search.finish()


class _Search:
    def __init__(self, grid: Grid, spec: ProblemSpec, backend: Backend) -> None:
        self.grid, self.spec, self.backend, self.devices = grid, spec, backend, Devices(grid, spec)
        self.pricing = backend.with_defaults()
        self.pricing.tick = backend.tick
        self.present = spread(self.devices.present, (grid.steps, len(self.devices.present)))
        self.best: _Schedule | None = None
        self.held: _Schedule | None = None
        self.tried: set[bytes] = set()
        self.bound = -np.inf

    def attempt(self, path: Array) -> bool:
        """Solve with these positions, and say whether that is the best so far."""
        if (key := (path + 0.0).tobytes()) in self.tried:
            return False
        self.tried.add(key)
        fixed = self.devices.padded(path)
        problem = Problem.within(self.grid, self.spec, fixed, fixed)
        with self.backend.overtime():
            schedule = _Schedule(problem, solve_program(problem, self.backend, explain=False), path)
        better = schedule.cost < (np.inf if self.best is None else self.best.cost)
        self.best = schedule if better else self.best
        return better

    def relaxed(self) -> _Schedule | None:
        problem = Problem(self.grid, self.spec)
        problem.program.columns["integer"][:] = False
        solution = solve_program(problem, self.backend, explain=False)
        if solution.status != "optimal" or solution.x is None:
            return None
        if not self.grid.tap_impedances:  # It has those of the present positions throughout.
            self.bound = max(self.bound, solution.cost(problem.program))
        positions = solution.x[problem.position_variables][:, self.devices.whole]
        return _Schedule(problem, solution, self.devices.nearest(positions))

    def without_storage(self) -> None:
        relaxed = self.relaxed() if len(self.devices.settings) > 1 else None
        seeds = [self.present] if relaxed is None else [self.present, relaxed.path]
        grid = replace(self.grid, batteries=None)
        if (path := shortest_path(grid, self.devices, seeds, self.pricing)) is not None:
            self.bound = max(self.bound, path.bound)
            self.attempt(path.positions)
        wide = self.best is not None and self.gap(self.best) > _WIDE_GAP
        if wide and not (grid.tap_impedances or self.backend.out_of_time):
            self.bound = max(self.bound, bound_by_hardest_step(grid, self.devices, self.pricing))

    def with_storage(self) -> None:
        """Each round takes one path with storage free at its marginal value, and if that fails, one with it held.

        The first gives a bound, but may count on energy that is not there. The second cannot make things worse.
        """
        self.attempt(self.present)
        self.held = self.best
        relaxed = self.relaxed() if self.best is None or len(self.devices.settings) > 1 else None
        source = relaxed or self.best
        for _ in range(_MOST_ROUNDS):
            if source is None or self.is_settled():
                return
            priced = self._path_at_energy_prices(source)
            if self.is_settled():
                return
            if priced is None or not self.attempt(priced):
                found = shortest_path(self._storage_held(source), self.devices, [source.path], self.pricing)
                if (found is None or not self.attempt(found.positions)) and source is not relaxed:
                    return
            source = self.best

    def _path_at_energy_prices(self, source: _Schedule) -> Array | None:
        grid, problem, dual = self.grid, source.problem, source.solution.dual
        if dual is None or grid.batteries is None:
            return None
        price = dual[problem.program.rows_named("energy")]
        selling = replace(grid, batteries=replace(grid.batteries, energy_price=price))
        if (path := shortest_path(selling, self.devices, [source.path], self.pricing)) is None:
            return None
        # The path has sold the stored energy. By duality, buying back what the source stored makes that a bound.
        bought_back = float((price * energy_added(grid, problem.dispatches["storage"]).value(source.x)).sum())
        self.bound = max(self.bound, path.bound + bought_back)
        return path.positions

    def _storage_held(self, source: _Schedule) -> Grid:
        units, dispatch = self.grid.units["storage"], source.problem.dispatches["storage"]
        power, play = dispatch.p.value(source.x), _PLAY * dispatch.size
        held = replace(units, p_min=np.maximum(units.p_min, power - play), p_max=np.minimum(units.p_max, power + play))
        return replace(self.grid, units=self.grid.units | {"storage": held}, batteries=None)

    def gap(self, schedule: _Schedule) -> float:
        return rounding.gap(schedule.problem.program, schedule.solution, self.bound)

    def is_settled(self) -> bool:
        return self.backend.out_of_time or (self.best is not None and self.gap(self.best) <= _CLOSE_ENOUGH)

    def _one_way(self, schedule: _Schedule) -> _Schedule:
        solution = replace(schedule.solution, gap=self.gap(schedule))
        return replace(schedule, solution=without_overlap(schedule.problem, self.backend, solution))

    def finish(self) -> tuple[Problem, Solution] | None:
        if self.best is None:
            return None
        cut_short = self.backend.out_of_time and self.gap(self.best) > rounding.THOROUGH.gap
        final = self._one_way(self.best)
        if self.held is not None and self.held is not self.best and self.held.cost < final.cost:
            final = min(final, self._one_way(self.held), key=lambda schedule: schedule.cost)
        solution = final.solution
        if solution.status != "optimal":
            return None
        if cut_short:
            message = f"time_limit_s ended the search for whole positions, at a gap of {solution.gap:.2%}"
            solution = replace(solution, warnings=(*solution.warnings, message))
        return final.problem, solution
