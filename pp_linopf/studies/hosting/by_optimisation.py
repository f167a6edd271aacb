"""The largest sizes as an optimisation, in which whatever is controllable helps.

It is solved over the steps that are likely to be critical. All others are checked, and the worst of those are added.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.model_flows import lost_search
from pp_linopf.connections.new_units import FIRST_STAGE, REACH, binding
from pp_linopf.control.flows import flows_at
from pp_linopf.control.over_time import settle_as_started
from pp_linopf.control.regimes import as_dispatched
from pp_linopf.control.search import build_as_operated
from pp_linopf.errors import Infeasible, SolverFailed
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.grid.settings import as_controlled
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.opf.problem import Problem
from pp_linopf.opf.solving import Optimum, optimum_or_error
from pp_linopf.powerflow.power_flows import sure_flows
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.capacity import Capacity, collapse
from pp_linopf.studies.hosting.site import Site
from pp_linopf.studies.hosting.voltage_change import ChangeCuts

_SIZE = "size"

_BEYOND = 2e-3
"""A tap's move counts as passable if a connection that is larger by this share still has a dispatch."""

_SMALLER_SIZES = 64
"""With tap controllers, this many sizes below an optimum are checked, since a smaller size can break a limit."""

_MOST_RETRIES = 25
"""The most repeated solves, for the voltage change limit and for smaller sizes that break a limit."""

_STAGE_GROWTH, _MOST_SETBACKS = 4.0, 6
"""In a staged search, the factor by which the bound on the sizes grows, and how often a failed stage is retried."""

_NEARLY = -0.05
"""With approximate losses the limited current differs from that of the flows, so a rating this near counts as met."""

_AT_CEILING = 1e-4
"""A solver leaves a size within this share of a bound that binds."""

_UNCURTAILED = 1e-4
"""A slight reward for output, so that nothing is curtailed without need."""


def largest_capacity(
    shared: tuple[Site, Capacity], group: Array, backend: Backend, start: float | None = None
) -> Capacity:
    """`start` is a size that is known to hold."""
    site, idle = shared
    try:
        return _Search(site, group, backend, start).run() or idle.endless(len(group))
    except Infeasible as error:
        raise lost_search(site.spec.model) from error


class _Search:
    def __init__(self, site: Site, group: Array, backend: Backend, start: float | None) -> None:
        self.known: Array | float | None = start
        self.stage = FIRST_STAGE if start is None and len(site.tight_steps) else np.inf
        """The present upper bound on each size, as a share of its estimated capacity."""
        self.site, self.connections, self.group, self.backend = site, site.connections, group, backend
        self.plant, self.every = site.connections.plant, np.arange(site.connections.grid.steps)
        self.free = np.isin(np.arange(len(self.connections.buses)), group)
        self.steps, self.ceiling = site.likely_steps, REACH * self.connections.estimate
        self._given_ceilings = np.full(len(self.free), np.inf)
        self._given_ceilings[list(site.ceilings)] = [own.p_mw for own in site.ceilings.values()]
        self.ceiling = np.minimum(self.ceiling, self._given_ceilings)
        self.cuts = None if site.held is None else ChangeCuts(site.held, backend)

    def run(self) -> Capacity | None:
        """None if no bus has a limit in reach."""
        retries = 0
        while self.free.any():
            optimum, reached = self._solve_in_stages()
            size = np.maximum(optimum.points[_SIZE][0], 0.0)
            if not (self._keeps_voltage_change(size, optimum.points) and self._is_first_range(size, optimum.points)):
                if (retries := retries + 1) > _MOST_RETRIES:
                    raise SolverFailed("the search for the capacity did not settle on a size")
            elif len(missed := self.site.missed_steps(size, self.steps, self.backend)):
                # Under an allowance, every step that is curtailed counts.
                self.steps, retries = (
                    np.append(self.steps, missed[: 2 * len(self.steps) if self.plant.allowance else 1]),
                    0,
                )
            elif (endless := self.free & (size > 0.999 * REACH * self.connections.estimate)).any():
                # Checked last, since a limit may be in force at a few steps only.
                self.free &= ~endless
            else:
                return self._capacity(size, optimum, reached)
        return None

    def _solve_in_stages(self) -> tuple[Optimum, list[LimitState]]:
        """Near a tight limit, a solver can leap over the sizes that break it, or get stuck among them.

        So the sizes are then allowed to grow in stages, each of which starts from the one before.
        """
        first, known, growth, setbacks = self.stage, self.known, _STAGE_GROWTH, 0
        while True:
            try:
                optimum, reached = self._solve()
            except Infeasible:
                if (setbacks := setbacks + 1) > _MOST_SETBACKS or self.backend.out_of_time:
                    raise
                if np.isinf(first):
                    first, self.stage, self.known = FIRST_STAGE, FIRST_STAGE, None
                else:
                    self.stage, growth = min(self.stage, _STAGE_GROWTH) / 2, 2.0
                continue
            size = np.maximum(optimum.points[_SIZE][0], 0.0)
            if not (size > 0.999 * self.stage * self.connections.estimate).any():
                self.stage, self.known = first, known  # Further steps may bring a tighter limit.
                return optimum, reached
            self.stage, self.known = self.stage * growth if self.stage < 1 else np.inf, size

    def _start(self) -> Array:
        rough = self.connections.estimate / self.free.sum() if np.isinf(self.stage) else 0.0
        return np.minimum(self.free * (rough if self.known is None else self.known), self._given_ceilings)

    def _solve(self) -> tuple[Optimum, list[LimitState]]:
        connections, free, grid = self.connections, self.free, self.connections.grid
        # With controllers, start from zero power: the capacity ends at the first limit, even if larger sizes hold.
        start = self._start() * (grid.controllers is None)
        spec = self.site.spec_with(extend=self._maximise, may_pass=None if self.plant.allowance else self._holds_beyond)
        spec = replace(
            spec, replayed=lambda own, at: connections.replayed(start if at is None else at[_SIZE], self.backend, own)
        )
        problem, solution = build_as_operated(connections.at(self.steps, start, free, self.backend), spec, self.backend)
        optimum = optimum_or_error(problem, solution, self.backend)
        assert solution.x is not None
        reached = binding(problem, solution.x)
        if not (reached or spec.model.exact):
            reached = [row for row in binding(problem, solution.x, _NEARLY) if row.limit == "max_loading_percent"][:1]
        return optimum, [row._replace(step=int(self.steps[row.step or 0])) for row in reached]

    def _maximise(self, problem: Problem) -> None:
        connections, program, free = self.connections, problem.program, np.flatnonzero(self.free)
        estimate, shape = connections.estimate[free], self.plant.shape_at(self.steps) * np.ones((len(self.steps), 1))
        ceiling = np.minimum(self.ceiling[free], self.stage * estimate)
        start = np.minimum(self._start()[free], ceiling)
        size = program.variables("capacity", (1, len(free)), 0.0, ceiling, scale=estimate, start=start)
        sizes = problem.recorded[_SIZE] = (connections.power(problem) * 0.0).replaced(free, size * np.ones(shape.shape))
        output = problem.dispatches[connections.table].p[:, connections.own][:, free]
        curtailed = size * shape - output
        program.constrain("capacity", curtailed, 0.0, np.inf if self.plant.allowance else 0.0)
        program.minimise(size, -1.0)
        connections.obey(self.steps, sizes, problem)
        if self.plant.allowance:
            allowed = self.plant.allowance * self.plant.energy_at(self.every).sum()
            counted = curtailed * self.plant.counts_at(self.steps)[:, None]
            for plant in range(len(free)):
                program.constrain("allowance", counted[:, plant][None].total() - size[:, plant] * allowed, -np.inf, 0.0)
            program.minimise(curtailed, _UNCURTAILED / len(self.steps))
        if self.cuts is not None and (tangents := self.cuts.tangents) is not None:
            rows = (tangents.steps[:, None] == self.steps).argmax(axis=1)
            change = (output[rows] * tangents.by_output[:, free] + size * tangents.by_size[:, free]).total()
            program.constrain("voltage_change", change, -np.inf, np.maximum(tangents.most, 0.0), step=rows)

    def _outputs(self, size: Array, points: OperatingPoints) -> Array:
        """At every step. Those that are not in the program are not curtailed."""
        output = size * self.plant.shape_at(self.every) * np.ones((len(self.every), 1))
        output[self.steps] = np.maximum(points[self.connections.table][:, self.connections.own].real, 0.0)
        return output

    def _keeps_voltage_change(self, size: Array, points: OperatingPoints) -> bool:
        if self.cuts is None or self.cuts.update(size, self._outputs(size, points), TOLERANCE):
            return True
        assert self.cuts.tangents is not None
        self.steps = np.append(self.steps, np.setdiff1d(self.cuts.tangents.steps, self.steps))
        return False

    def _holds(self, size: Array) -> bool:
        try:
            return not self.site.check(size, self.backend)[0]
        except (Infeasible, SolverFailed):
            return False

    def _holds_beyond(self, points: OperatingPoints) -> bool:
        size = np.maximum(points[_SIZE][0], 0.0)
        least = _BEYOND * 1e-2 * self.connections.estimate * self.free / self.free.sum()
        return self._holds(size + np.maximum(_BEYOND * size, least))

    def _is_first_range(self, size: Array, points: OperatingPoints) -> bool:
        """Whether all smaller sizes hold too, or else lower the ceiling. Only those failing at this dispatch count."""
        if self.plant.allowance or not self.connections.grid.has_memory or self.backend.out_of_time:
            return True
        shares = np.arange(1, _SMALLER_SIZES) / _SMALLER_SIZES
        excess = self._excess_if_smaller(shares, size, points)
        doubtful = np.flatnonzero(excess > TOLERANCE)
        for run in np.split(doubtful, np.flatnonzero(np.diff(doubtful) > 1) + 1) if len(doubtful) else ():
            for share in shares[np.unique([run[excess[run].argmax()], run[len(run) // 2], run[-1]])]:
                if not self._holds(share * size):
                    self.ceiling = share * size
                    return False
        return True

    def _excess_if_smaller(self, shares: Array, size: Array, points: OperatingPoints) -> Array:
        connections, steps = self.connections, len(self.steps)
        dispatched = as_dispatched(connections.at(self.steps, size, self.free), points)
        power, flow = (
            points[connections.table][:, connections.own],
            partial(sure_flows, backend=self.backend.with_defaults()),
        )
        worst = []
        for some in np.array_split(shares, min(1 + len(shares) * steps // 2048, len(shares))):
            scaled = (some[:, None, None] * power).reshape(-1, len(size))
            grid = dispatched.window(np.tile(np.arange(steps), len(some)))
            grid = connections.with_units(grid, p=scaled.real, q=scaled.imag)
            flows = flows_at(grid, settle_as_started(grid, flow, steps), flow)
            worst.append(flows.worst_excess(flow_limits(grid)).reshape(len(some), -1).max(axis=1))
        return np.concatenate(worst)

    def _capacity(self, size: Array, optimum: Optimum, reached: list[LimitState]) -> Capacity:
        points, group = optimum.points, self.group
        curtailed = np.maximum(size * self.plant.shape_at(self.every) - self._outputs(size, points), 0.0)
        stops = [self._stop(size, bus, points, curtailed, reached) if self.free[bus] else None for bus in group]
        step = next(stop.step or 0 for stop in stops if stop is not None)
        point = OperatingPoints({name: own[self.steps == step] for name, own in points.arrays.items() if name != _SIZE})
        return Capacity(
            p_mw=np.where(self.free, size, np.inf)[group],
            stops=stops,
            step=step,
            optimum=replace(optimum, points=point),
            curtailed=(self.plant.counts_at(self.every) @ curtailed)[group] * bool(self.plant.allowance),
        )

    def _stop(
        self, size: Array, bus: int, points: OperatingPoints, curtailed: Array, reached: list[LimitState]
    ) -> LimitState:
        """Of several limits that are reached, the one that a little more power at this bus breaks."""
        ceiling = self.site.ceilings.get(bus)
        # A ceiling of nearly 0 is reached only to within the rounding of the other sizes.
        if ceiling is not None and size[bus] >= ceiling.p_mw - _AT_CEILING * size.max():
            return ceiling.stop._replace(step=int(self.steps[0]))
        change = None if self.cuts is None else self.cuts.reached(bus, 10 * TOLERANCE)
        if not reached:
            return change or collapse(self.connections.grid, points, self.steps)
        if self.plant.allowance:
            step = int(curtailed[:, bus].argmax()) if curtailed[:, bus].any() else reached[0].step or 0
            return self._broken_by_more_output(size, bus, points, step) or change or reached[0]
        alike = len({(row.limit, row.step, round(row.value, 12)) for row in reached}) == 1
        if alike and change is None and reached[0].element != "controller":
            return reached[0]
        more = size + self.connections.alone(bus, 4e-3 * max(size[bus], 0.1 * self.connections.estimate[bus]))[0]
        try:
            return next(iter(self.site.check(more, self.backend, self.steps)[0]), change or reached[0])
        except (Infeasible, SolverFailed):  # Beyond collapse, or out of time. The capacity itself stands.
            return change or reached[0]

    def _broken_by_more_output(self, size: Array, bus: int, points: OperatingPoints, step: int) -> LimitState | None:
        connections, point = self.connections, points.rows(np.flatnonzero(self.steps == step))
        grid = as_controlled(as_dispatched(connections.at(np.array([step]), size, self.free), point), point)
        more = point[connections.table][:, connections.own].real + connections.alone(
            bus, 2e-3 * connections.estimate[bus]
        )
        flows = sure_flows(grid := connections.with_units(grid, p=more), self.backend.with_defaults())
        return next(
            (state._replace(step=step) for state in states_beyond(flow_limits(grid), flows.points, 1, TOLERANCE)), None
        )
