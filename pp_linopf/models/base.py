"""What every formulation offers to devices and studies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from pp_linopf.arguments import option
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import DiscreteControls, Units
from pp_linopf.models.balance import PowerBalance
from pp_linopf.models.circle import Polygon, modulus, modulus_curvature
from pp_linopf.models.polygon_limits import PolygonLimits
from pp_linopf.options import ModelStart, ObjectiveTerm
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import dispatcher
from pp_linopf.solvers.drivers.dispatcher import SolveRequest
from pp_linopf.solvers.solution import Solution

VM_RANGE = (0.2, 3.0)
"""Voltages in per unit beyond which no model has a meaning. They keep every pass well defined."""

FlowForm = Literal[
    "exact currents", "linear currents", "lossless", "modified", "losses at 1 pu", "exact losses", "segments"
]
"""The first two are those of `powerflow/fixed_point.py`, and the others those of `powerflow/sweeps.py`."""

VM_SCALE = 0.05
"""A typical change of voltage."""


@dataclass(frozen=True, kw_only=True)
class State:
    """Node voltages, and the complex power that enters each branch at its two ends."""

    vm: Array
    va: Array
    s_start: Array
    s_end: Array


@dataclass(frozen=True)
class TapSetting:
    """What the free taps do, each with complex factor t.

    `inner` is the network's `level` at the tapped node, divided by `|t|^exponent`. `square` is `|t|^2`
    and `turn` the angle of t. A network of phasors takes the `inverse` 1 / t instead, and gets no more than that.
    """

    inner: Expr
    square: Expr
    turn: Expr
    inverse: Expr | None = None

    def followed_by(self, other: TapSetting) -> TapSetting:
        pairs = (self.inner, other.inner), (self.square, other.square), (self.turn, other.turn)
        return TapSetting(*(first.beside(second) for first, second in pairs))


@dataclass(frozen=True)
class Model(ABC):
    """A formulation and its options. It answers for what it can represent, and for how it is solved."""

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether devices keep their non-linear laws, and are not replaced by tangents and polygons."""
    matches_runpp: ClassVar[bool] = False
    """Whether every result is an AC power flow."""
    suits_interior_point: ClassVar[bool] = True
    """Whether long horizons may go to the interior point driver."""
    work_per_node: ClassVar[int] = 1
    """The factor on a general solver's time, against most models. The interior point driver then pays off sooner."""
    enforces_limits: ClassVar[bool] = True
    radial: ClassVar[bool] = False
    unbalanced: ClassVar[bool] = False
    """Whether it has a three-phase form."""
    near_nominal_only: ClassVar[bool] = False
    """Whether its equations are an expansion about the unloaded grid, and lose their meaning far from it."""

    @abstractmethod
    def network(self, program: Program, grid: Grid, price: float) -> Network:
        """Start the formulation in `program`. `price` is the objective's typical worth of one MW."""

    def check(self, grid: Grid) -> None:
        """Refuse a grid that this model cannot represent."""
        if grid.phases is not None and not self.unbalanced:
            raise InvalidInput(
                f"model {self.name!r} has no three-phase form: use 'successive', 'quadratic' or 'analytical'"
            )
        if grid.controllers is not None and not self.enforces_limits:
            wiring = grid.controllers.wiring
            raise InvalidInput(
                f"model {self.name!r} cannot optimise around {wiring.names(wiring.written)}: use 'successive', or pass "
                "run_control=False"
            )
        stuck = [
            f"{name} {label}"
            for controls in self.immovable(grid)
            for name, label in zip(controls.element, controls.labels, strict=True)
        ]
        if stuck:
            raise InvalidInput(
                f"model {self.name!r} cannot move {listed(stuck)}: set controllable to False, or use 'successive'"
            )
        if self.radial and len(grid.tree.chords):
            loop = listed(grid.branches.names(grid.tree.loop(grid.tree.chords[0])), most=40)
            others = f" (one of {len(grid.tree.chords)} loops)" if len(grid.tree.chords) > 1 else ""
            raise InvalidInput(
                f"model {self.name!r} needs a radial net with one source a tree, but these branches form a "
                f"loop{others}: {loop}. Open one of them, or use 'successive'. Equal branches side by side can "
                "be one row with `parallel`"
            )

    def immovable(self, grid: Grid) -> list[DiscreteControls]:
        """The grid's taps or banks, if this model cannot move them."""
        return []

    @property
    def flow_form(self) -> FlowForm | None:
        """Which compiled power flow has this model's equations. With None, its program is built and solved."""
        return None

    @property
    def size_per_branch(self) -> int:
        """How many variables, or as much memory in rows, each branch takes at each step."""
        return 3

    @property
    def default_objective(self) -> ObjectiveTerm | None:
        """The objective that the model is made for. With None it is cost, or losses where the net has no costs."""
        return None

    def backend(self, solver: str | None, options: Mapping[str, Any] | None, time_limit_s: float | None) -> Backend:
        return Backend(solver, options, time_limit_s)

    def uses_milp(self, backend: Backend, *, in_a_hurry: bool = False) -> bool:
        """Whether discrete positions go to a mixed-integer solver. Otherwise they are relaxed and rounded."""
        return False

    @property
    def starts_at_closed_form(self) -> bool:
        """Whether the solve starts at the dispatch of `Analytical`, and not at the net's set points."""
        return False

    def solve(self, program: Program, backend: Backend, request: SolveRequest) -> Solution:
        program.uniform_steps |= bool(request.batched_steps)
        program.refine(request.start_point(program))
        return dispatcher.solve(program, backend, request)

    @property
    def linearised_for_pyomo(self) -> bool:
        """Whether `build_model` writes non-linear rows as their tangents at the optimum."""
        return True

    def resumed(self, figures: dict[str, float]) -> Model:
        """The model for a similar problem, started from the figures of one that is solved."""
        return self

    def at_steps(self, steps: Array) -> Model:
        """For some steps of the horizon. A model that works in rounds carries values for each step."""
        return self


@dataclass(frozen=True)
class NextRound:
    """The model for another solve. It differs from the last one only at the steps that are `unsettled`."""

    model: Model
    unsettled: Array


@dataclass(frozen=True)
class LinearModel(Model):
    """A model whose rows are linear, so that a mixed-integer solver can prove its discrete positions optimal."""

    def uses_milp(self, backend: Backend, *, in_a_hurry: bool = False) -> bool:
        return backend.takes_integers and not in_a_hurry


@dataclass(frozen=True, kw_only=True)
class Startable(Model):
    """A non-linear model. With `start="analytical"` it begins at the closed form's dispatch, and not at the net's."""

    start: ModelStart = "setpoints"

    def __post_init__(self) -> None:
        option("start", self.start, ModelStart)

    @property
    def starts_at_closed_form(self) -> bool:
        return self.start == "analytical"


class Network(ABC):
    """The network's part of a program.

    The constructor makes the voltages. Taps are built on them, and `connect` then adds the branches.
    `level` is the model's own measure of voltage, `V^exponent`; `w` is V^2, or its tangent at 1 pu.
    """

    exponent: ClassVar[int] = 2
    additive_taps: ClassVar[bool] = False
    has_phasors: ClassVar[bool] = False
    level: Expr
    w: Expr
    optimises = True
    """False in a plain power flow, where the model's own terms are the whole objective."""
    rewards_losses = False
    """Whether a study pushes power to a limit or to a target. A model that only bounds its losses from below would
    invent fictitious losses to get there, and so must state them as equations."""
    independent_steps = False
    """Whether nothing couples the steps. Each then takes the rounds that it would take alone."""
    q_tie_break = 0.0
    tap_tie_break = 1e-7
    rating_polygon: Polygon | None = None
    """In a model that must stay linear, what stands in for the circle of a rating."""
    power_balance: PowerBalance | None = None
    """In an optimisation with a model whose own flows do not conserve energy, what gives the slack's power."""

    def __init__(self, program: Program, grid: Grid, price: float, per_node: tuple[int, ...] = ()) -> None:
        self.program, self.grid, self.price = program, grid, price
        self.shape = (grid.steps, len(grid.branches.start))
        self.balance_p = program.open_rows("balance_p", (grid.steps, grid.nodes, *per_node))
        self.balance_q = program.open_rows("balance_q", (grid.steps, grid.nodes, *per_node))

    @abstractmethod
    def connect(self, taps: TapSetting | None) -> None: ...

    @abstractmethod
    def terminal(self, at_end: bool, branches: Array) -> Expr:
        """The complex power that enters some branches at one end."""

    @abstractmethod
    def angle(self, branches: Array) -> Expr:
        """The angle across some branches, less their rated shift."""

    @abstractmethod
    def limit_current(self, at_end: bool, steps: Array, branches: Array, limit: Array) -> None:
        """Limit the current, given as MVA at 1 pu, for pairs of step and branch."""

    @abstractmethod
    def minimise_losses(self, weight: float) -> None: ...

    @abstractmethod
    def flows(self, x: Array) -> tuple[Array, Array]:
        """The complex power that enters every branch at its start, and at its end."""

    @abstractmethod
    def angles(self, x: Array) -> Array: ...

    def limit_apparent_power(self, power: Expr, limit: Array, steps: Array) -> None:
        """Keep complex powers, which are at the given steps, within their ratings."""
        if self.rating_polygon is not None:
            sides, most = (power[:, None] * self.rating_polygon.sides).real, limit[:, None]
            self.program.constrain("apparent_flow", sides, -np.inf, most, violation_unit=most, step=steps[:, None])
            return
        self.program.relate(
            "apparent_flow",
            Expr.constant(0.0, power.shape),
            modulus,
            [power.real, power.imag],
            curvature=modulus_curvature,
            polynomial=lambda _, p, q: (p * p + q * q) / limit,
            lower=-np.inf,
            upper=limit,
            violation_unit=limit,
            step=steps,
        )

    def limit_by_polygon(
        self,
        polygon: Polygon,
        at_end: bool,
        steps: Array,
        branches: Array,
        power: Expr,
        limit: Array,
        growth: Expr | None = None,
    ) -> None:
        """Keep the powers at one end of some branches within a polygon of the size `limit`, or `limit * growth`."""
        size = Expr.constant(limit, limit.shape) if growth is None else growth * limit
        rating = PolygonLimits(self.program, polygon, power, size, limit, steps, branches)
        if self.program.uniform_steps:
            low, high = self.grid.flow_range
            rating.add_within(*((-high, -low) if at_end else (low, high)))
        else:
            rating.add_broken(None)

    def apparent_power(self, power: Array) -> Array:
        """What `limit_apparent_power` limits."""
        return np.abs(power) if self.rating_polygon is None else self.rating_polygon.gauge(power)

    def inject(self, node: Array, power: Expr) -> None:
        self.program.add(self.balance_p[:, node], power.real)
        self.program.add(self.balance_q[:, node], power.imag)

    def connect_units(self, units: Units, power: Expr) -> None:
        self.inject(units.node, power)

    def limit_voltage(self, node: Array, low: Array, high: Array, unit: float) -> None:
        least = np.where(low > 0, np.maximum(low, 0.0) ** self.exponent, -np.inf)
        self.program.constrain(
            "voltage", self.level[:, node], least, high**self.exponent, violation_unit=self.exponent * unit
        )

    def voltage_range(self, x: Array) -> tuple[Array, Array]:
        """Each node's lowest and highest phase voltage."""
        vm = self.voltages(x)
        return vm, vm

    def phase_magnitudes(self, node: Array, exact: bool) -> Expr:
        """`magnitude`, with a last axis for the phases."""
        return self.magnitude(node, exact)[..., None]

    def extras(self, x: Array) -> dict[str, Array]:
        """Further arrays for the result tables."""
        return {}

    def draw(self, node: Array, load: Expr) -> None:
        """Connect impedances. `load` is their power at 1 pu, times `level`."""
        self.inject(node, -load)

    def drawn(self, x: Array, node: Array, load: Expr) -> Array:
        """The power that such impedances consume."""
        return load.value(x)

    def voltages(self, x: Array) -> Array:
        return self.level.value(x) ** (1 / self.exponent)

    def currents(self, x: Array) -> tuple[Array, Array]:
        """What `limit_current` limits, at the start and the end of every branch."""
        vm, (start, end) = self.voltages(x), self.flows(x)
        return np.abs(start) / vm[:, self.grid.branches.start], np.abs(end) / vm[:, self.grid.branches.end]

    def magnitude(self, node: Array, exact: bool) -> Expr:
        """V at some nodes; unless `exact`, by its tangent in V^2 at 1 pu."""
        level = self.level[:, node]
        if self.exponent == 1:
            return level
        if not exact:
            return (level + 1.0) / 2
        vm = self.program.variables("vm", level.shape, 0.0, scale=VM_SCALE, start=1.0)
        self.program.relate(
            "vm", vm, lambda w: (np.sqrt(w), [0.5 / np.sqrt(w)]), [level],
            polynomial=lambda row, w: w - row * row,
            curvature=lambda y, w: [] if y is None else [(np.maximum(-y, 0.0) / (8 * w**1.5), [1.0])],
        )  # fmt: skip
        return vm

    def state(self, x: Array) -> State:
        s_start, s_end = self.flows(x)
        return State(vm=self.voltages(x), va=self.angles(x), s_start=s_start, s_end=s_end)

    def prices(self, x: Array, dual: Array) -> Array:
        """What one more MW of demand costs at each node, plus j times the same for one more Mvar."""
        return -(dual[self.balance_p] + 1j * dual[self.balance_q])

    def next_round(self, x: Array) -> NextRound | None:
        """For a model that works in rounds; None when `x` is final."""
        return None

    def is_superseded(self, x: Array) -> bool:
        """Whether a point near the optimum already shows that another round must follow, and is enough to set it up."""
        return False

    def figures(self, x: Array) -> dict[str, Array]:
        """The model's own fields of the result, at each step. The result has the largest."""
        return {}

    def warnings(self, x: Array) -> dict[str, Array]:
        """Reasons to warn about a solution, each with a mark on the steps to which it applies."""
        return {}

    def _levels(self, name: str) -> Expr:
        """The variables `V^exponent`, fixed where a unit holds the voltage."""
        held = self.grid.held_voltages() ** self.exponent
        free = np.isnan(held)
        low, high = (np.where(free, limit**self.exponent, held) for limit in VM_RANGE)
        return self.program.variables(name, held.shape, low, high, scale=self.exponent * VM_SCALE, start=1.0)

    def _behind_ratio(self, at_end: bool, taps: TapSetting | None) -> Expr:
        """The `level` that each pi section sees at one end."""
        branches, free = self.grid.branches, self.grid.taps
        ratio = branches.ratio_end if at_end else branches.ratio_start
        level = self.level[:, branches.end if at_end else branches.start] / ratio**self.exponent
        mine = np.flatnonzero(free.at_end == at_end)
        if taps is None or not len(mine):
            return level
        fixed_ratio = ratio[:, free.place[mine]] / np.abs(free.law(free.position))[mine]
        return level.replaced(free.place[mine], taps.inner[:, mine] / fixed_ratio**self.exponent)

    def _ratio_squared(self, at_end: bool, taps: TapSetting | None) -> Expr:
        branches, free = self.grid.branches, self.grid.taps
        ratio = branches.ratio_end if at_end else branches.ratio_start
        squared = Expr.constant(ratio**2, self.shape)
        mine = np.flatnonzero(free.at_end == at_end)
        if taps is None or not len(mine):
            return squared
        fixed_ratio = ratio[:, free.place[mine]] / np.abs(free.law(free.position))[mine]
        return squared.replaced(free.place[mine], taps.square[:, mine] * fixed_ratio**2)

    def _tap_shift(self, taps: TapSetting | None) -> Expr:
        branches, free = self.grid.branches, self.grid.taps
        shift = Expr.constant(branches.tap_shift, self.shape)
        if taps is None:
            return shift
        moved = (taps.turn - np.angle(free.law(free.position))) * np.where(free.at_end, -1.0, 1.0)
        return shift.replaced(free.place, moved + branches.tap_shift[:, free.place])

    def _angles_from(self, across: Array) -> Array:
        """Node angles from the angles across the branches of the spanning tree."""
        return self.grid.tree.along(-(across + self.grid.branches.shift), self.grid.root_angles())
