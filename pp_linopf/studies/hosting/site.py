"""A grid with its new connections and its problem settings, and whether it keeps its limits at given sizes."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.barely_moved import LimitEffects
from pp_linopf.connections.model_flows import with_own_currents
from pp_linopf.connections.new_units import ASSUMED, COLLAPSE, Connections, are_tight
from pp_linopf.connections.with_stepping_controllers import UNSETTLED, Operated
from pp_linopf.control.allowed_set_points import set_points_are_allowed
from pp_linopf.control.search import build_as_operated
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import column_names, flow_limits
from pp_linopf.limits.relaxing import lifted_at, widened
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.opf.explaining import limit_states
from pp_linopf.opf.methods import power_flows_take
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import Optimum, optimum_or_error
from pp_linopf.opf.step_groups import step_groups
from pp_linopf.powerflow.power_flows import as_optimised
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.by_power_flows import worst_excesses
from pp_linopf.studies.hosting.capacity import Capacity, Ceiling
from pp_linopf.studies.hosting.likely_steps import by_stress, net_demand
from pp_linopf.studies.hosting.screening import StepScreen

_MARGIN_OF_FLOWS, _MARGIN_OF_PROGRAMS = 1e-6, 2e-4
"""How much worse a tolerated limit may get, as shares of its range. A solver needs a feasible set with an interior."""

_SMALLER_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 32)
"""Steps with a tight limit are also checked at these shares of a size that holds, since less power may break it."""

_WORTH_SCREENING = 4
"""Grouping the steps takes as long as the power flows of them all for about this many buses."""

_FEW_STEPS = 4
"""With more steps than this, power flows first find those that hold at the set points, which need no optimisation."""


@dataclass(frozen=True)
class Site:
    """`held` is the grid for the voltage change limit, if any. At `tight_steps` a limit is nearly reached already."""

    connections: Connections
    spec: ProblemSpec
    held: Connections | None = None
    tight_steps: Array = field(default_factory=lambda: np.empty(0, np.intp))
    screen: StepScreen | None = None
    ceilings: Mapping[int, Ceiling] = field(default_factory=dict)
    """By the number of their bus. No search goes beyond them."""

    @cached_property
    def for_voltage_change(self) -> "Site":
        assert self.held is not None
        return Site(self.held, self.spec)

    def ready_for_search(self, backend: Backend) -> "Site":
        """With its tight steps, and with a screen for its steps where that pays."""
        connections = self.connections
        if not self.by_power_flows(backend) or connections.grid.controllers is not None:
            return replace(self, tight_steps=LimitEffects(connections, self.spec, backend).tight_steps())
        is_tight = are_tight(connections, connections.idle_excesses(backend))
        pays = len(connections.buses) >= _WORTH_SCREENING and not connections.plant.allowance
        return replace(
            self, tight_steps=np.flatnonzero(is_tight), screen=StepScreen.of(connections, backend) if pays else None
        )

    def spec_with(self, **changes: Any) -> ProblemSpec:
        return replace(self.spec, final_energy=self.connections.grid.stored_at_start, **changes)

    def on(self, grid: Grid) -> "Site":
        connections = replace(self.connections, grid=grid)
        vars(connections)["estimate"] = self.connections.estimate
        return replace(self, connections=connections, screen=None)

    def limited_at(self, nodes: Array) -> "Site":
        return self.on(lifted_at(self.connections.grid, ~nodes))

    def by_power_flows(self, backend: Backend) -> bool:
        return power_flows_take(self.connections.grid, self.spec, backend)

    @property
    def steps_are_coupled(self) -> bool:
        return self.connections.grid.has_time_coupling or self.connections.grid.has_memory

    @cached_property
    def likely_steps(self) -> Array:
        """The likely critical steps: those of the least and the most demand, or where the plant adds most to either.

        With time coupling, or tap controllers that carry their positions from step to step, these are all steps.
        """
        grid, plant = self.connections.grid, self.connections.plant
        if self.steps_are_coupled:
            return np.arange(grid.steps)
        if grid.steps == 1:
            return np.zeros(1, np.intp)
        demand = net_demand(grid)
        if plant.shape is None and not plant.allowance:
            return np.unique([demand.argmin(), demand.argmax()])
        shape = plant.shape_at(np.arange(grid.steps))[:, 0] * np.ones(grid.steps)
        order = by_stress(demand, shape, self.connections.is_load)
        # With less energy than this among them, the allowance would cover these steps at any size.
        energy = plant.energy_at(order)
        enough = np.searchsorted(np.cumsum(energy), min(2 * plant.allowance, 1.0) * energy.sum()) + 1
        return np.union1d(order[:enough], [shape.argmax()])

    def check(self, size: Array, backend: Backend, steps: Array | None = None) -> tuple[list[LimitState], Capacity]:
        """The limits that given sizes break, the worst first, and the operating point at the worst step."""
        steps = np.arange(self.connections.grid.steps) if steps is None else steps
        if self.by_power_flows(backend) and (checked := self._check_by_flows(size, steps, backend)):
            return checked
        broken: list[LimitState] = []
        worst = None
        for part, problem, x in self._least_violations(size, steps, backend):
            found = [row._replace(step=int(part[row.step or 0])) for row in limit_states(problem, x, TOLERANCE)]
            if worst is None or (found and (not broken or found[0].excess > broken[0].excess)):
                step = found[0].step or 0 if found else int(part[0])
                worst = _at(step, problem.points(x, None).rows(np.flatnonzero(part == step)))
            broken = sorted(broken + found, key=lambda row: -row.excess)
        assert worst is not None
        return broken, worst

    def _check_by_flows(self, size: Array, steps: Array, backend: Backend) -> tuple[list[LimitState], Capacity] | None:
        """None if some step has no power flow. The optimisation then finds the reason."""
        connections = self.connections
        if connections.grid.has_memory:
            every = np.arange(connections.grid.steps)
            (found,), points = Operated(connections, every, backend).worst_states(size[None], TOLERANCE)
            if not size.any() and found and found[0].limit in (COLLAPSE, UNSETTLED):
                return None
            step = found[0].step or 0 if found else int(steps[0])
            return found, _at(step, points.rows(np.array([step])))
        if size.any() or len(steps) < connections.grid.steps:
            worst = worst_excesses(connections, size, steps, backend)
        else:
            own = np.array([limit not in ASSUMED for *_, limit in column_names(connections.limits(connections.grid))])
            idle = connections.idle_excesses(backend)
            worst = np.where(np.isnan(idle[:, 0]), np.inf, idle.max(axis=1, where=own, initial=-np.inf))
        if np.isposinf(worst).any():
            return None
        step = int(steps[worst.argmax() if worst.max() > TOLERANCE else 0])
        grid = connections.fixed(np.array([step]), size[None])
        points = connections.flows(grid, backend).points
        broken = [row._replace(step=step) for row in states_beyond(flow_limits(grid), points, 1, TOLERANCE)]
        return broken, _at(step, points)

    def missed_steps(self, size: Array, known: Array, backend: Backend) -> Array:
        """The steps beyond `known` that break a limit at these sizes, or else at smaller ones. The worst first."""
        if not len(others := np.delete(np.arange(self.connections.grid.steps), known)):
            return others
        if len(broken := self._broken_steps(size, others, backend)):
            return broken
        tight = others[:0] if self.connections.plant.allowance else np.setdiff1d(self.tight_steps, known)
        if len(tight) and self.by_power_flows(
            backend
        ):  # All shares in one batch, since they hardly ever break anything.
            sizes = np.repeat(_SMALLER_SHARES, len(tight))[:, None] * size
            if (
                worst_excesses(self.connections, sizes, np.tile(tight, len(_SMALLER_SHARES)), backend).max()
                <= TOLERANCE
            ):
                return others[:0]
        found = (self._broken_steps(share * size, tight, backend) for share in _SMALLER_SHARES if len(tight))
        return next((broken for broken in found if len(broken)), others[:0])

    def _broken_steps(self, size: Array, steps: Array, backend: Backend) -> Array:
        if self.by_power_flows(backend):
            if self.screen is not None and len(steps) > self.screen.in_cases.grid.steps:
                is_doubtful = self.screen.doubtful(size, backend)
                is_doubtful[self.tight_steps] = True  # There a smaller output may break a limit that a larger keeps.
                steps = steps[is_doubtful[steps]]
            worst = worst_excesses(self.connections, size, steps, backend)
            return steps[np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > TOLERANCE)]]
        return np.array(list(dict.fromkeys(row.step for row in self.check(size, backend, steps)[0])), np.intp)

    def _least_violations(self, size: Array, steps: Array, backend: Backend) -> Iterator[tuple[Array, Problem, Array]]:
        """The solutions of least violation, by group of steps. Steps known to hold are skipped, but never all."""
        connections, parts = self.connections, [steps]
        if not self.steps_are_coupled:
            at_set_points = self.on(connections.grid.at_set_points())
            if (
                len(steps) > _FEW_STEPS
                and at_set_points.by_power_flows(backend)
                and set_points_are_allowed(connections.grid).all()
            ):
                holds = worst_excesses(at_set_points.connections, size, steps, backend) <= TOLERANCE
                steps = steps[:1] if holds.all() else steps[~holds]
            parts = [steps[part] for part in step_groups(replace(connections.grid, steps=len(steps)), self.spec)]
        spec = self.spec_with(weights={"losses": 1.0})
        for part in parts:
            if connections.plant.follows_voltage:
                obey = partial(connections.obey, part, size)
                spec = replace(spec, extend=obey, replayed=lambda grid, _: connections.replayed(size, backend, grid))
            problem, solution = build_as_operated(connections.at(part, size, backend=backend), spec, backend)
            if solution.x is None:
                optimum_or_error(problem, solution, backend)
            assert solution.x is not None
            yield part, problem, solution.x

    def tolerating(self, backend: Backend, quantities: Collection[str] | None = None) -> "Site":
        """Widen each limit that is broken without the connections to its value after all possible redispatch.

        With `quantities`, only the limits on those.
        """
        connections, none = self.connections, np.zeros(len(self.connections.buses))
        grid, every = connections.grid, np.arange(connections.grid.steps)
        if self.by_power_flows(backend):
            flows = connections.flows(connections.fixed(every, none[None]), backend)
            if flows.solved.all():
                return self.on(widened(grid, every, flows.points, _MARGIN_OF_FLOWS, quantities))
        solved = [
            (part, with_own_currents(problem, x, problem.points(x, None)))
            for part, problem, x in self._least_violations(none, every, backend)
        ]
        steps, points = (
            np.concatenate([part for part, _ in solved]),
            OperatingPoints.stacked([own for _, own in solved]),
        )
        return self.on(widened(grid, steps, points, _MARGIN_OF_PROGRAMS, quantities))


def _at(step: int, point: OperatingPoints) -> Capacity:
    return Capacity(p_mw=np.empty(0), stops=[], step=step, optimum=Optimum(points=as_optimised(point)))
