"""Discrete positions for coupled steps: alternates between a shortest path of positions and the dispatch at those."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import solve_program, through_rounds, without_overlap
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import rounding
from pp_linopf.solvers.solution import Solution
from pp_linopf.timeseries.positions.branch_and_bound import bound_by_hardest_step
from pp_linopf.timeseries.positions.devices import Devices
from pp_linopf.timeseries.positions.shortest_path import shortest_path

_CLOSE_ENOUGH = 1e-4
"""The search ends when no path can gain more than this share of the objective."""

_WIDE_GAP = 0.01
"""Above this gap, a better lower bound is worth two more searches of every step."""

_MOST_ROUNDS = 6
"""The first round gains nearly all. Later ones move a few steps each."""

_PLAY = 1e-5
"""A fixed unit may still vary by this share of its size, or a step at a binding limit would have no interior point."""


@dataclass(frozen=True)
class _Schedule:
    """The dispatch of all steps at given or continuous positions. A battery may still charge and discharge at once."""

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
    """Never worse than with the present positions. None if no feasible path was found, and it is not known why."""
    spec = replace(spec, as_milp=False, one_round=True)
    first = _search_once(grid, spec, backend)
    return first and through_rounds(first, lambda model: _search_once(grid, replace(spec, model=model), backend))


def _search_once(grid: Grid, spec: ProblemSpec, backend: Backend) -> tuple[Problem, Solution] | None:
    search = _Search(grid, spec, backend)
    if not search.devices.combinations:
        return None
    if grid.has_time_coupling:
        search.with_time_coupling()
    else:
        search.without_time_coupling()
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
        if not self.grid.tap_impedances:  # With tabulated impedances it is no bound: it has the present ones.
            self.bound = max(self.bound, solution.cost(problem.program))
        positions = solution.x[problem.position_variables][:, self.devices.discrete]
        return _Schedule(problem, solution, self.devices.nearest(positions))

    def without_time_coupling(self) -> None:
        relaxed = self.relaxed() if len(self.devices.settings) > 1 else None
        seeds = [self.present] if relaxed is None else [self.present, relaxed.path]
        grid = self.grid.without_time_coupling()
        if (path := shortest_path(grid, self.devices, seeds, self.pricing)) is not None:
            self.bound = max(self.bound, path.bound)
            self.attempt(path.positions)
        wide = self.best is not None and self.gap(self.best) > _WIDE_GAP
        is_plain = grid.weights is None and len(grid.periods) == 1  # The bound counts each move once, from one start.
        if wide and is_plain and not (grid.tap_impedances or self.backend.out_of_time):
            self.bound = max(self.bound, bound_by_hardest_step(grid, self.devices, self.pricing))

    def with_time_coupling(self) -> None:
        """Each round finds a path with the time coupling priced by its duals, or else with the coupled units fixed.

        The first gives a bound, but may count on energy that is not there. The second cannot make things worse.
        """
        self.attempt(self.present)
        self.held = self.best
        relaxed = self.relaxed() if self.best is None or len(self.devices.settings) > 1 else None
        source = relaxed or self.best
        for _ in range(_MOST_ROUNDS):
            if source is None or self.is_settled():
                return
            priced = self._path_at_coupling_prices(source)
            if self.is_settled():
                return
            if priced is None or not self.attempt(priced):
                found = shortest_path(self._units_held(source), self.devices, [source.path], self.pricing)
                if (found is None or not self.attempt(found.positions)) and source is not relaxed:
                    return
            source = self.best

    def _path_at_coupling_prices(self, source: _Schedule) -> Array | None:
        couplings, dual = source.problem.builder.couplings, source.solution.dual
        if dual is None:
            return None
        prices = {name: coupling.price(dual) for name, coupling in couplings.items()}
        path = shortest_path(replace(self.grid, coupling_prices=prices), self.devices, [source.path], self.pricing)
        if path is None:
            return None
        # Lagrangian bound: the path has paid these prices, such as for stored energy, in place of the time coupling.
        # So subtract what the source schedule would have paid, and add the true cost of its coupling.
        paid = sum((prices[name] * coupling.quantity.value(source.x)).sum() for name, coupling in couplings.items())
        own = sum(coupling.cost.value(source.x).sum() for coupling in couplings.values() if coupling.cost is not None)
        self.bound = max(self.bound, path.bound - float(paid) + float(own))
        return path.positions

    def _units_held(self, source: _Schedule) -> Grid:
        grid, units = self.grid, dict(self.grid.units)
        for name in {*grid.stores, *grid.ramps}:
            own, dispatch = units[name], source.problem.dispatches[name]
            coupled = np.isin(np.arange(len(own.node)), grid.ramps[name].units if name in grid.ramps else [])
            coupled |= name in grid.stores and grid.stores[name].free
            power, play = dispatch.p.value(source.x), np.where(coupled & ~own.slack, _PLAY * dispatch.size, np.inf)
            low, high = np.maximum(own.p_min, power - play), np.minimum(own.p_max, power + play)
            units[name] = replace(own, p_min=low, p_max=high)
        return replace(grid, units=units).without_time_coupling()

    def gap(self, schedule: _Schedule) -> float:
        return rounding.gap(schedule.problem.program, schedule.solution, self.bound)

    def is_settled(self) -> bool:
        return self.backend.out_of_time or (self.best is not None and self.gap(self.best) <= _CLOSE_ENOUGH)

    def _one_way(self, schedule: _Schedule) -> _Schedule:
        solution = replace(schedule.solution, gap=self.gap(schedule))
        return replace(schedule, solution=without_overlap(schedule.problem, self.backend, solution))

    def _least_violation(self) -> tuple[Problem, Solution] | None:
        """If even continuous positions break a limit: the least violation at the nearest discrete ones."""
        problem = Problem(self.grid, self.spec)
        problem.program.columns["integer"][:] = False
        loose = solve_program(problem, self.backend)
        if loose.status != "infeasible" or loose.x is None:
            return None
        nearest = self.devices.padded(
            self.devices.nearest(loose.x[problem.position_variables][:, self.devices.discrete])
        )
        problem = Problem.within(self.grid, self.spec, nearest, nearest)
        solution = solve_program(problem, self.backend)
        return (problem, solution) if solution.status == "infeasible" else None

    def finish(self) -> tuple[Problem, Solution] | None:
        if self.best is None:
            return self._least_violation() if self.grid.has_time_coupling else None
        cut_short = self.backend.out_of_time and self.gap(self.best) > rounding.THOROUGH.gap
        final = self._one_way(self.best)
        if self.held is not None and self.held is not self.best and self.held.cost < final.cost:
            final = min(final, self._one_way(self.held), key=lambda schedule: schedule.cost)
        solution = final.solution
        if solution.status != "optimal":
            return None
        if cut_short:
            message = f"time_limit_s ended the search for discrete positions, at a gap of {solution.gap:.2%}"
            solution = replace(solution, warnings=(*solution.warnings, message))
        return final.problem, solution
