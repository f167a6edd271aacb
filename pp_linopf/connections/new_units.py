"""New connections at some buses, which hosting capacity and operating envelopes share."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, pieces, spread
from pp_linopf.control.flows import operated_flows
from pp_linopf.control.loop import Flow
from pp_linopf.devices.controllers import with_slopes
from pp_linopf.grid.controllers.meters import VM_WINDOW
from pp_linopf.grid.data import Grid
from pp_linopf.grid.plant import Plant
from pp_linopf.limits.kinds import VM_UNIT, FlowLimit
from pp_linopf.limits.measuring import are_movable, excesses, flow_limits, voltage_limits
from pp_linopf.limits.violations import LimitState
from pp_linopf.opf.explaining import limit_states
from pp_linopf.opf.methods import LEAST_STEPS
from pp_linopf.opf.problem import Problem
from pp_linopf.powerflow.power_flows import PowerFlows, sure_flows
from pp_linopf.program.expr import Expr
from pp_linopf.reading.checks.missing_limits import PLACEHOLDER_MAX_VM
from pp_linopf.reading.elements.branches import RATED_IN_MVA
from pp_linopf.reading.elements.units import make_units
from pp_linopf.solvers.backend import Backend

REACH = 1e3
"""A connection is sought up to this multiple of its first estimate."""

TIGHT = 0.015
"""A limit is tight if it has less room than this share of its range without any new connection.

A plant first lifts the voltage behind a transformer a little, and then lowers it through the reactive losses. So a
tight limit can be broken by a small plant and hold again for a large one, and a search must come from below.
"""

FIRST_STAGE = 1 / 64
"""The search from below starts at this share of the first estimate."""


NODE_POINTS = 400_000
"""Nodes times points in one batch of power flows, which bounds the memory."""

ASSUMED = ("assumed_min_vm_pu", "assumed_max_vm_pu")
COLLAPSE = "voltage_collapse"
"""The limit that is reported when voltage collapse, and no limit of the net, bounds a connection."""

_SANE_VM = (0.7, 1.5)
_WINDOW = 1e-4
"""The window for the slope of a plant's Q curve over its power or size, as a share of its first estimate."""

_ON_CURVE, _MOST_CURVE_ROUNDS = 1e-9, 40
_BINDING = -2e-6
_EQUIPMENT = (
    "max_s_mva", "min_cos_phi", "q_min_mvar", "q_max_mvar", "min_e_mwh", "max_e_mwh", "cyclic_e_mwh",
    "max_ramp_mw_per_h",
)  # fmt: skip


@dataclass(frozen=True)
class Connections:
    """A grid whose last units of `table` are the connections. Each is a `plant` of some size.

    Single-phase connections are asymmetric units, each with three columns, of which they use that of their `phase`.
    """

    grid: Grid
    table: str
    buses: tuple[Any, ...]
    plant: Plant = field(default_factory=Plant)
    phase: int | None = None

    @staticmethod
    def apart(grid: Grid, buses: Sequence[Any], plant: Plant, is_load: bool) -> "Connections":
        """At some supplied buses, in a table of their own. No result can be made of them, but no year is copied."""
        table, node = "new_load" if is_load else "new_sgen", grid.buses.nodes_of(buses)
        units = make_units(table, -1.0 if is_load else 1.0, np.arange(len(node)), node)
        return Connections(replace(grid, units=grid.units | {table: units}), table, tuple(buses), plant)

    @property
    def own(self) -> slice:
        """The connections' columns among the units of their table."""
        count = len(self.buses)
        return slice(-count, None) if self.phase is None else slice(self.phase - 3 * count, None, 3)

    @property
    def is_load(self) -> bool:
        return self.table.endswith("load")

    @property
    def nodes(self) -> Array:
        return self.grid.units[self.table].node[self.own]

    @property
    def points_at_once(self) -> int:
        return points_at_once(self.grid)

    @cached_property
    def estimate(self) -> Array:
        """A rough capacity for each bus, from the weakest rating and the impedance on its path. It sets the scale."""
        grid, data = self.grid, self.grid.branches
        rating = np.minimum(data.max_current.min(axis=(0, 1)), data.s_max.min(axis=0))
        weakest = np.maximum(grid.tree.along(np.maximum(rating, 1e-12)[None] ** -12.0, signed=False)[0], 1e-300) ** (
            -1 / 12
        )
        stiffness = 0.1 / np.maximum(grid.tree.along(np.abs(data.z[:1]), signed=False)[0], 1e-12)
        # One phase carries a third. A part of a horizon may have no output at all, and any scale then serves.
        peak = (1.0 if self.plant.shape is None else self.plant.shape.max() or 1.0) * (1 if self.phase is None else 3)
        return np.minimum(np.minimum(weakest, stiffness)[self.nodes], 100 * grid.sizes.total) / peak

    def at_steps(self, steps: Array) -> "Connections":
        shape, weights = (None if own is None else own[steps] for own in (self.plant.shape, self.plant.weights))
        return replace(self, grid=self.grid.window(steps), plant=replace(self.plant, shape=shape, weights=weights))

    def alone(self, numbers: Array | int, size: Array | float = 1.0) -> Array:
        """One row of sizes for each connection in `numbers`: it has `size`, and all the others have zero."""
        return (np.arange(len(self.buses)) == np.reshape(numbers, (-1, 1))) * np.reshape(size, (-1, 1))

    def with_units(self, grid: Grid, **given: Any) -> Grid:
        """`grid` with other values in the connections' own columns, in the sign of their table."""
        units, changed = grid.units[self.table], dict[str, Any]()
        for name, value in given.items():
            old = getattr(units, name)
            rows = max(len(old), len(np.atleast_2d(value)))
            changed[name] = old.copy() if old.ndim == 1 else spread(old, (rows, len(units.node)))
            changed[name][..., self.own] = value
        return replace(grid, units=grid.units | {self.table: replace(units, **changed)})

    def fixed(self, steps: Array, size: Array, output: Array | None = None) -> Grid:
        """The grid for `flows` at some steps. `size` has a row for each step or one for all; `output` curtails."""
        return self.with_power(self.grid.window(steps), steps, size, output)

    def with_power(self, grid: Grid, steps: Array, size: Array, output: Array | None = None) -> Grid:
        """As `fixed`, for a `grid` that has just these steps already."""
        plant = self.plant
        p_mw = size * plant.shape_at(steps) if output is None else output
        if not plant.has_q:
            return self.with_units(grid, p=p_mw)
        # A fixed unit's p_max is otherwise unused, so it stores the plant's size, which `_on_curve` reads for Q(V).
        q_mvar = plant.q_mvar(np.ones(1), p_mw, size) * grid.units[self.table].sign
        return self.with_units(grid, p=p_mw, q=q_mvar, p_max=size)

    def at(self, steps: Array, size: Array, free: Any = False, backend: Backend | None = None) -> Grid:
        """The grid for an optimisation, which must also call `obey`. Sizes are fixed, or start values where `free`.

        With a `backend`, plants under Q(V) control start on their curves.
        """
        grid, size = self.fixed(steps, np.atleast_2d(size)), np.atleast_2d(size)
        if backend is not None and self.plant.follows_voltage:
            start = self.flows(grid.at_set_points(), backend.with_defaults()).points[self.table][:, self.own]
            grid = self.with_units(grid, q=np.nan_to_num(start.imag))
        p_mw, q_range = size * self.plant.shape_at(steps), np.inf if self.plant.has_q else 0.0
        return self.with_units(
            grid,
            controllable=self._varies(size, free),
            p_min=np.where(free, 0.0 if self.plant.allowance else -np.inf, p_mw),
            p_max=np.where(free, np.inf, p_mw),
            q_min=-q_range,
            q_max=q_range,
        )

    def _varies(self, size: Array, free: Any) -> Array:
        return free | (self.plant.follows_voltage & (size > 0).any(axis=0))

    def obey(self, steps: Array, size: Expr | Array, problem: Problem) -> None:
        """Constrain the reactive power of the controllable connections to the plant's Q characteristic."""
        plant, units = self.plant, problem.grid.units[self.table]
        on = np.flatnonzero(units.controllable[self.own])
        if not (plant.has_q and len(on)):
            return
        power, shape = problem.dispatches[self.table], (problem.grid.steps, len(on))
        p, q = power.p[:, self.own][:, on], power.q[:, self.own][:, on] * units.sign
        sizes = size[:, on] * np.ones(shape) if isinstance(size, Expr) else Expr.constant(size[on], shape)
        if plant.q_model.kind in ("of_p", "fixed"):
            problem.program.constrain("plant_q", q - (p if plant.q_model.kind == "of_p" else sizes) * plant.factor)
            return
        if not (plant.follows_voltage or plant.allowance):  # Each step then has one place on a curve over P.
            problem.program.constrain(
                "plant_q", q - sizes * plant.q_mvar(np.ones(1), plant.shape_at(steps), np.ones(1))
            )
            return
        distinct, which = np.unique(self.nodes[on], return_inverse=True)
        vm, window = problem.network.magnitude(distinct, problem.builder.exact)[:, which], _WINDOW * self.estimate[on]
        problem.program.relate("plant_q", q, with_slopes(plant.q_mvar, [VM_WINDOW, window, window]), [vm, p, sizes])

    def flow(self, backend: Backend) -> Flow:
        """The power flow function for grids from `fixed`. It keeps plants under Q(V) control on their curves."""
        plain = partial(sure_flows, backend=backend)
        return partial(self._on_curve, plain) if self.plant.follows_voltage else plain

    def replayed(self, size: Array, backend: Backend, grid: Grid) -> tuple[Grid, Flow]:
        """The dispatched grid and its power flow function, for a control loop in which plants follow their curves."""
        return self.with_units(grid, p_max=np.atleast_2d(size)), self.flow(backend.with_defaults())

    def flows(self, grid: Grid, backend: Backend) -> PowerFlows:
        """The power flows of a grid from `fixed`, once its controllers have converged."""
        return operated_flows(grid, self.flow(backend))

    def _on_curve(self, flow: Flow, grid: Grid) -> PowerFlows:
        """An inverter is much faster than a tap, so every power flow has it on its curve.

        The Q of a lone plant is found by the secant method, within the bracket that the rounds so far have left.
        """
        units, count, every = grid.units[self.table], len(self.buses), np.arange(grid.steps)
        sizes, outputs = (np.broadcast_to(own[:, self.own], (grid.steps, count)) for own in (units.p_max, units.p))
        if np.count_nonzero(sizes, axis=1).max() > 1:
            return self._on_curves(flow, grid, sizes, outputs)
        which = sizes.argmax(axis=1)
        size, p_mw, node = sizes[every, which], outputs[every, which], self.nodes[which]
        q, (low, high) = np.zeros(grid.steps), np.outer([-1, 1], np.full(grid.steps, np.inf))
        last_q, last_miss = np.full((2, grid.steps), np.nan)
        for number in range(_MOST_CURVE_ROUNDS):
            flows = flow(self.with_units(grid, q=self.alone(which, q * units.sign)))
            miss = self.plant.q_mvar(flows.points["vm"][every, node], p_mw, size) - q
            settled = (np.abs(miss) <= _ON_CURVE * size) | (size == 0)
            if (done := settled | ~flows.solved & (q == 0)).all():
                break
            too_low = np.where(flows.solved, miss > 0, q < 0)
            low, high = np.where(too_low, q, low), np.where(too_low, high, q)
            with np.errstate(all="ignore"):
                secant, middle = q - miss * (q - last_q) / (miss - last_miss), (low + high) / 2
            trusted = (secant > low) & (secant < high) & (number % 5 < 4)
            wanted = np.where(trusted, secant, np.where(np.isfinite(middle), middle, q + miss))
            last_q, last_miss, q = q, miss, np.where(done, q, wanted)
        return flows.with_steps(np.flatnonzero(flows.solved & ~settled), None)

    def _on_curves(self, flow: Flow, grid: Grid, sizes: Array, outputs: Array) -> PowerFlows:
        """Damped fixed point iteration for several plants' Q. The step is halved where they start to oscillate."""
        sign, q, last = grid.units[self.table].sign, np.zeros(sizes.shape), np.zeros(sizes.shape)
        share = np.full((grid.steps, 1), 0.5)
        for _ in range(_MOST_CURVE_ROUNDS * 10):
            flows = flow(self.with_units(grid, q=q * sign))
            miss = np.nan_to_num(self.plant.q_mvar(flows.points["vm"][:, self.nodes], outputs, sizes) - q)
            if (settled := (np.abs(miss) <= _ON_CURVE * sizes.max()).all(axis=1)).all():
                break
            swings = (miss * last).sum(axis=1, keepdims=True) < -0.5 * (last**2).sum(axis=1, keepdims=True)
            share = np.where(swings, share / 2, share)
            q, last = q + share * miss, miss
        return flows.with_steps(np.flatnonzero(flows.solved & ~settled), None)

    def limits(self, grid: Grid) -> list[FlowLimit]:
        """The grid's limits and the assumed voltage limits. The list has the same columns for any choice of steps."""
        own, assumes = self._limits
        if all(callable(limit.bound) or len(np.atleast_2d(limit.bound)) == 1 for limit in own) and grid.phases is None:
            return own
        return [*flow_limits(grid, like=self.grid), *itertools.compress(assumed_limits(grid), assumes)]

    @cached_property
    def _limits(self) -> tuple[list[FlowLimit], list[bool]]:
        """Those of all steps, and whether any bus needs the lower and the upper assumed limit."""
        assumed = assumed_limits(self.grid)
        assumes = [bool(np.isfinite(limit.bound).any()) for limit in assumed]
        return [*flow_limits(self.grid), *itertools.compress(assumed, assumes)], assumes

    @cached_property
    def movable_limits(self) -> Array:
        return are_movable(self.grid, self._limits[0])

    def excesses(self, grid: Grid, flows: PowerFlows) -> Array:
        """Power flows x limits, and NaN throughout where there is no power flow."""
        excess = excesses(self.limits(grid), flows.points)
        excess[~flows.solved] = np.nan
        return excess

    def idle_excesses(self, backend: Backend) -> Array:
        """The `excesses` of all steps without any new power.

        Several searches ask, so they are cached, as float32.
        """
        if "_idle" not in vars(self):
            every, none = np.arange(self.grid.steps), np.zeros((1, len(self.buses)))
            idle = np.empty((len(every), len(self.movable_limits)), np.float32)
            for steps in pieces(len(every), self.points_at_once):
                idle[steps] = self.excesses(grid := self.fixed(every[steps], none), self.flows(grid, backend))
            vars(self)["_idle"] = idle
        return vars(self)["_idle"]

    def power(self, problem: Problem) -> Expr:
        """The connections' active power. Also adds the assumed voltage limits to the program, to keep it bounded."""
        buses, network = problem.grid.buses, problem.network
        sane = [
            replace(limit, value=lambda x: network.voltages(x)[:, buses.node]) for limit in assumed_limits(problem.grid)
        ]
        if any(np.isfinite(limit.bound).any() for limit in sane):
            network.limit_voltage(buses.node, sane[0].bound, sane[1].bound, VM_UNIT)
            problem.builder.monitored += sane
        return problem.dispatches[self.table].p[:, self.own]


def points_at_once(grid: Grid) -> int:
    """In one batch of power flows."""
    return max(NODE_POINTS // grid.nodes, LEAST_STEPS)


def are_tight(connections: Connections, idle_excesses: Array) -> Array:
    """Marks the steps at which some limit is met with almost no margin, even without any new connection."""
    return np.asarray(((np.abs(idle_excesses) < TIGHT) & connections.movable_limits).any(axis=1))


def assumed_limits(grid: Grid) -> list[FlowLimit]:
    """Buses without voltage limits get very wide ones, which end the search."""
    buses = grid.buses
    low = np.where(buses.vm_min > 0, -np.inf, _SANE_VM[0])
    high = np.where(buses.vm_max < PLACEHOLDER_MAX_VM, np.inf, _SANE_VM[1])
    plain = voltage_limits(grid, replace(buses, vm_min=low, vm_max=high))
    return [replace(limit, limit=name) for limit, name in zip(plain, ASSUMED, strict=True)]


def binding(problem: Problem, x: Array, beyond: float = _BINDING) -> list[LimitState]:
    """The grid's limits that are binding at `x`, except voltage limits at slack and PV buses."""
    grid = problem.grid
    held = set(grid.buses.labels[~np.isnan(grid.held_voltages()[0, grid.buses.node])].tolist())
    reached = limit_states(problem, x, beyond)
    of_grid = [row for row in reached if row.limit not in _EQUIPMENT or row.element in RATED_IN_MVA]
    return [row for row in of_grid if not (row.element == "bus" and row.label in held)]
