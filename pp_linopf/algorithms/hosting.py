"""The largest new connection that some buses can take, over the steps that are critical for it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.algorithms.connections import COLLAPSE, REACH, Connections, binding
from pp_linopf.algorithms.first_break import UNSETTLED, Operated, Paths, first_breaks
from pp_linopf.algorithms.first_limit import FirstLimits, first_limits, worst_states
from pp_linopf.arrays import Array
from pp_linopf.engine.batches import step_groups
from pp_linopf.engine.control.flows import quick_operated_flows
from pp_linopf.engine.control.search import build_as_operated
from pp_linopf.engine.power_flows import can_stand_in
from pp_linopf.engine.problem import Problem, ProblemSpec
from pp_linopf.engine.solving import Optimum, optimum_or_error
from pp_linopf.engine.violations import LimitState, limit_states
from pp_linopf.engine.workers import Failure, Workers
from pp_linopf.errors import Infeasible, SolverFailed, collecting_warnings
from pp_linopf.results.points import CURRENTS, OperatingPoints
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.sequential import NEGLIGIBLE_SLACK

_BROKEN = 10 * NEGLIGIBLE_SLACK
"""A limit that the solver has met may seem broken by less than this share of its typical range."""

_BUSES_AT_ONCE, _BUSES_AT_ONCE_OVER_TIME = 256, 16
"""Over time, each bus takes a power flow of every step, so workers get smaller groups."""

_FLOWS_AT_ONCE = 2048

_BEYOND = 2e-3
"""A tap's move counts as passable if a connection that is larger by this share still has a dispatch."""


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The capacity of a group of buses, what stops each, and the operating point at the critical step."""

    p_mw: Array
    stops: list[LimitState | None]
    step: int
    optimum: Optimum
    has_prices: bool = True


def largest_capacity(shared: tuple["HostingSearch", Capacity], group: Array, backend: Backend) -> Capacity:
    host, idle = shared
    return host.most(group, idle, backend)


def each_alone(host: "HostingSearch", idle: Capacity, backend: Backend, workers: Workers) -> list[Capacity | Failure]:
    """The capacity of every connection on its own."""
    buses = np.arange(len(host.connections.buses))
    capacities: list[Capacity | Failure | None] = [None] * len(buses)
    if host.by_power_flows(backend):
        size = _BUSES_AT_ONCE if host.connections.grid.steps == 1 else _BUSES_AT_ONCE_OVER_TIME
        search = _by_power_flows
        if host.connections.grid.has_memory:  # Every probe then runs through all the steps.
            search, size = _as_operated, int(np.clip(_FLOWS_AT_ONCE // host.connections.grid.steps, 1, _BUSES_AT_ONCE))
        groups = [buses[first : first + size] for first in range(0, len(buses), size)]
        for group, found in zip(
            groups, workers.map(search, (host, idle), groups, backend, "group of buses"), strict=True
        ):
            capacities[group[0] : group[-1] + 1] = found if isinstance(found, list) else [found] * len(group)
    left = [buses[[bus]] for bus in buses if capacities[bus] is None]
    optimised = iter(workers.map(largest_capacity, (host, idle), left, backend, "bus") if left else ())
    return [next(optimised) if capacity is None else capacity for capacity in capacities]


def _by_power_flows(shared: tuple["HostingSearch", Capacity], group: Array, backend: Backend) -> list[Capacity | None]:
    """A step that is critical for one bus is tried for all that follow. None leaves a bus to the optimisation."""
    host, idle = shared
    connections, steps = host.connections, host.likely_steps()
    least: dict[int, tuple[FirstLimits, int]] = {}

    def try_steps(buses: Array, new: Array) -> None:
        found = first_limits(connections, np.repeat(buses, len(new)), np.tile(new, len(buses)), backend)
        for trial, (bus, p_mw) in enumerate(zip(np.repeat(buses, len(new)).tolist(), found.p_mw, strict=True)):
            if bus not in least or np.isnan(p_mw) or p_mw < least[bus][0].p_mw[least[bus][1]]:
                least[bus] = found, trial

    def capacity_of(bus: int) -> Capacity | None:
        nonlocal steps
        while not np.isnan(p_mw := least[bus][0].p_mw[least[bus][1]]) and not backend.out_of_time:
            alone = (np.arange(len(connections.buses)) == bus) * np.minimum(p_mw, REACH * connections.estimate)
            others = np.delete(np.arange(connections.grid.steps), steps)
            broken = worst_states(connections, alone, others, _BROKEN, backend)
            if np.isinf(p_mw) and not broken:
                return replace(idle, p_mw=np.array([np.inf]), stops=[None])
            if broken is None:
                break
            if not broken:
                (found, trial), stop = least[bus], least[bus][0].stops[least[bus][1]]
                assert stop is not None and stop.step is not None
                optimum = Optimum(points=_as_optimised(found.points.rows(slice(trial, trial + 1))))
                return Capacity(p_mw=np.array([p_mw]), stops=[stop], step=stop.step, optimum=optimum, has_prices=False)
            steps = np.append(steps, broken[0].step or 0)
            try_steps(group[group >= bus], steps[-1:])
        return None

    try_steps(group, steps)
    return [capacity_of(bus) for bus in group.tolist()]


def _as_operated(shared: tuple["HostingSearch", Capacity], group: Array, backend: Backend) -> list[Capacity | None]:
    host, idle = shared
    connections, estimate = host.connections, host.connections.estimate[group]
    operated = Operated(connections, np.arange(connections.grid.steps), backend)
    alone = (np.arange(len(connections.buses)) == group[:, None]) * 1.0
    paths = Paths(origin=0 * alone, direction=alone, first_guess=estimate / 4, reach=REACH * estimate)
    low, high = first_breaks(operated, paths)
    capacities: list[Capacity | None] = [
        replace(idle, p_mw=np.array([np.inf]), stops=[None]) if np.isinf(size) else None for size in high
    ]
    if len(found := np.flatnonzero(np.isfinite(high))):
        stops = [states[0] for states in operated.worst_states(alone[found] * high[found, None], 0.0)[0]]
        points = operated.run(alone[found] * low[found, None])[2].points
        for number, (trial, stop) in enumerate(zip(found, stops, strict=True)):
            point = _as_optimised(points.rows(np.array([number * connections.grid.steps + (stop.step or 0)])))
            if stop.limit == COLLAPSE:
                stop = host.collapse(point, np.array([stop.step]))
            capacities[trial] = Capacity(
                p_mw=low[[trial]], stops=[stop], step=stop.step or 0, optimum=Optimum(points=point), has_prices=False
            )
    return capacities


def _as_optimised(points: OperatingPoints) -> OperatingPoints:
    """With the arrays that a program's points have, so that the two can be stacked."""
    return OperatingPoints({name: points[name] for name in points.arrays if name not in (*CURRENTS, "losses")})


def prices_at(host: "HostingSearch", idle: Capacity, capacities: list[Capacity], known: Array) -> Array:
    """A power flow has no multipliers. The optimisation finds them, when they are first read."""
    with collecting_warnings():
        for bus in (bus for bus, capacity in enumerate(capacities) if not capacity.has_prices):
            with suppress(Infeasible, SolverFailed):
                known[bus] = host.most(np.array([bus]), idle, Backend()).optimum.points["price"][0]
    return known


@dataclass(frozen=True)
class HostingSearch:
    connections: Connections
    spec: ProblemSpec

    def _spec(self, **changes: Any) -> ProblemSpec:
        batteries = self.connections.grid.batteries
        return replace(self.spec, final_energy=None if batteries is None else batteries.e_start, **changes)

    def by_power_flows(self, backend: Backend) -> bool:
        return can_stand_in(self.connections.grid, self.spec, backend)

    @property
    def steps_are_tied(self) -> bool:
        return self.connections.grid.batteries is not None or self.connections.grid.has_memory

    def likely_steps(self) -> Array:
        """Those of the least and the most demand. Storage ties all steps together, and so do controllers' taps."""
        grid = self.connections.grid
        demand = grid.given_demand().real.sum(axis=1)
        return np.arange(grid.steps) if self.steps_are_tied else np.unique([demand.argmin(), demand.argmax()])

    def _capacity_at(
        self, problem: Problem, x: Array, steps: Array, step: int, optimum: Optimum | None = None
    ) -> Capacity:
        optimum = optimum or Optimum(points=problem.points(x, None))
        return Capacity(
            p_mw=np.empty(0),
            stops=[],
            step=step,
            optimum=replace(optimum, points=optimum.points.rows(np.flatnonzero(steps == step))),
        )

    def check(self, p_mw: Array, backend: Backend, steps: Array | None = None) -> tuple[list[LimitState], Capacity]:
        """The limits that fixed connections break, the worst first, and the operating point at the worst step."""
        grid = self.connections.grid
        every = np.arange(grid.steps)
        if self.by_power_flows(backend) and grid.has_memory:
            (found,), points = Operated(self.connections, every, backend).worst_states(p_mw[None], _BROKEN)
            # Without any connection, a step that has no rest is the net's own fault, which the optimisation explains.
            if p_mw.any() or not (found and found[0].limit in (COLLAPSE, UNSETTLED)):
                step = found[0].step or 0 if found else 0
                optimum = Optimum(points=_as_optimised(points.rows(np.array([step]))))
                return found, Capacity(p_mw=np.empty(0), stops=[], step=step, optimum=optimum)
        elif self.by_power_flows(backend):
            checked = every if steps is None else steps
            if (states := worst_states(self.connections, p_mw, checked, _BROKEN, backend)) is not None:
                step = states[0].step or 0 if states else int(checked[0])
                flows = quick_operated_flows(self.connections.fixed(np.array([step]), p_mw[None]), backend)
                optimum = Optimum(points=_as_optimised(flows.points))
                return states, Capacity(p_mw=np.empty(0), stops=[], step=step, optimum=optimum)
        parts = [every] if self.steps_are_tied else [every[part] for part in step_groups(grid, self.spec)]
        broken: list[LimitState] = []
        worst = None
        for part in parts if steps is None else [steps]:
            problem, solution = build_as_operated(
                self.connections.at(part, p_mw), self._spec(weights={"losses": 1.0}), backend
            )
            found = [] if solution.x is None else limit_states(problem, solution.x, _BROKEN)
            if solution.x is None:
                optimum_or_error(problem, solution, backend)
            assert solution.x is not None
            found = [row._replace(step=int(part[row.step or 0])) for row in found]
            if worst is None or (found and (not broken or found[0].excess > broken[0].excess)):
                worst = self._capacity_at(problem, solution.x, part, found[0].step or 0 if found else int(part[0]))
            broken = sorted(broken + found, key=lambda row: -row.excess)
        assert worst is not None
        return broken, worst

    def most(self, group: Array, idle: Capacity, backend: Backend) -> Capacity:
        """Solve over the steps that are likely to be critical, check all the others, and add the worst of those."""
        connections, grid = self.connections, self.connections.grid
        free = np.isin(np.arange(len(connections.buses)), group)
        steps = self.likely_steps()
        while free.any():
            # Controllers are followed upwards from no power, since a limit beyond the first that is reached is void.
            start = connections.estimate * free / free.sum() * (grid.controllers is None)
            spec = self._spec(extend=partial(self._maximise, free), may_pass=partial(self._holds_beyond, free, backend))
            problem, solution = build_as_operated(connections.at(steps, start, free), spec, backend)
            optimum = optimum_or_error(problem, solution, backend)
            assert solution.x is not None
            p_mw = np.maximum(optimum.points[connections.table][0, -len(free) :].real, 0.0)
            reached = [row._replace(step=int(steps[row.step or 0])) for row in binding(problem, solution.x)]
            reached = reached or [self.collapse(optimum.points, steps)]
            endless = free & (p_mw > 0.999 * REACH * connections.estimate)
            broken = [] if len(steps) == grid.steps or endless.any() else self.check(p_mw, backend)[0]
            missed = [row.step or 0 for row in broken if row.step not in steps]
            if endless.any():
                free = free & ~endless
            elif missed:
                steps = np.append(steps, missed[:1])
            else:
                stops = [self._stop(p_mw, bus, steps, reached, backend) if free[bus] else None for bus in group]
                step = next(stop.step or 0 for stop in stops if stop is not None)
                capacity = self._capacity_at(problem, solution.x, steps, step, optimum)
                return replace(capacity, p_mw=np.where(free, p_mw, np.inf)[group], stops=stops)
        return replace(idle, p_mw=np.full(len(group), np.inf), stops=[None] * len(group))

    def _holds_beyond(self, free: Array, backend: Backend, points: OperatingPoints) -> bool:
        p_mw = np.maximum(points[self.connections.table][0, -len(free) :].real, 0.0)
        least = _BEYOND * 1e-2 * self.connections.estimate * free / free.sum()
        try:
            return not self.check(p_mw + np.maximum(_BEYOND * p_mw, least), backend)[0]
        except (Infeasible, SolverFailed):
            return False

    def collapse(self, points: OperatingPoints, steps: Array) -> LimitState:
        """A largest power that reaches no limit is the largest that has a power flow. The weakest bus is named."""
        buses, branches = self.connections.grid.buses, self.connections.grid.branches
        drop = np.abs(points["s_start"] * branches.z) / points["vm"][:, branches.start] ** 2
        step = int(drop.sum(axis=1).argmax())
        bus = points["vm"][step, buses.node].argmin()
        return LimitState("bus", buses.labels[bus], COLLAPSE, 1.0, 1.0, int(steps[step]), 0.0, 1.0)

    def _maximise(self, free: Array, problem: Problem) -> None:
        program, estimate = problem.program, self.connections.estimate[free]
        size = program.variables(
            "capacity", (1, len(estimate)), 0.0, REACH * estimate, scale=estimate, start=estimate / len(estimate)
        )
        program.constrain(
            "capacity", self.connections.power(problem)[:, free] - size * np.ones((problem.grid.steps, 1))
        )
        program.minimise(size, -1.0)

    def _stop(self, p_mw: Array, bus: int, steps: Array, reached: list[LimitState], backend: Backend) -> LimitState:
        """Of several limits that are reached, the one that a little more power at this bus breaks."""
        if (
            len({(row.limit, row.step, round(row.value, 12)) for row in reached}) == 1
            and reached[0].element != "controller"
        ):
            return reached[0]
        more = p_mw + (np.arange(len(p_mw)) == bus) * 4e-3 * max(p_mw[bus], 0.1 * self.connections.estimate[bus])
        try:
            return next(iter(self.check(more, backend, steps)[0]), reached[0])
        except (Infeasible, SolverFailed):  # Beyond collapse, or out of time. The capacity itself stands.
            return reached[0]
