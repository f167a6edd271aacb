"""The largest new connection that some buses can take, over the steps that are critical for it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.algorithms.connections import REACH, Connections, binding
from pp_linopf.arrays import Array
from pp_linopf.engine.batches import step_groups
from pp_linopf.engine.problem import Problem, ProblemSpec
from pp_linopf.engine.solving import Optimum, build_and_solve, optimum_or_error
from pp_linopf.engine.violations import LimitState, limit_states
from pp_linopf.errors import Infeasible, SolverFailed
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.sequential import NEGLIGIBLE_SLACK


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The capacity of a group of buses, what stops each, and the operating point at the critical step."""

    p_mw: Array
    stops: list[LimitState | None]
    step: int
    optimum: Optimum


def largest_capacity(shared: tuple["HostingSearch", Capacity], group: Array, backend: Backend) -> Capacity:
    host, idle = shared
    return host.most(group, idle, backend)


@dataclass(frozen=True)
class HostingSearch:
    connections: Connections
    spec: ProblemSpec

    def _spec(self, **changes: Any) -> ProblemSpec:
        batteries = self.connections.grid.batteries
        return replace(self.spec, final_energy=None if batteries is None else batteries.e_start, **changes)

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
        parts = [every] if grid.batteries is not None else [every[part] for part in step_groups(grid, self.spec)]
        broken: list[LimitState] = []
        worst = None
        for part in parts if steps is None else [steps]:
            problem, solution = build_and_solve(
                self.connections.at(part, p_mw), self._spec(weights={"losses": 1.0}), backend
            )
            found = [] if solution.x is None else limit_states(problem, solution.x, 10 * NEGLIGIBLE_SLACK)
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
        demand = grid.given_demand().real.sum(axis=1)
        steps = np.arange(grid.steps) if grid.batteries is not None else np.unique([demand.argmin(), demand.argmax()])
        while free.any():
            start = connections.estimate * free / free.sum()
            problem, solution = build_and_solve(
                connections.at(steps, start, free), self._spec(extend=partial(self._maximise, free)), backend
            )
            optimum = optimum_or_error(problem, solution, backend)
            assert solution.x is not None
            p_mw = np.maximum(optimum.points[connections.table][0, -len(free) :].real, 0.0)
            reached = [row._replace(step=int(steps[row.step or 0])) for row in binding(problem, solution.x)]
            endless = free & ((p_mw > 0.999 * REACH * connections.estimate) | (not reached))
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
        if len({(row.limit, row.step, round(row.value, 12)) for row in reached}) == 1:
            return reached[0]
        more = p_mw + (np.arange(len(p_mw)) == bus) * 4e-3 * max(p_mw[bus], 0.1 * self.connections.estimate[bus])
        try:
            return next(iter(self.check(more, backend, steps)[0]), reached[0])
        except (Infeasible, SolverFailed):  # Beyond collapse, or out of time. The capacity itself stands.
            return reached[0]
