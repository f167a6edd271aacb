"""What every formulation offers to devices and studies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pp_linopf.arguments import choice
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.data import Grid, Units
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program

VM_RANGE = (0.2, 3.0)
"""Voltages in per unit beyond which no model has a meaning. They keep every pass well defined."""

VM_SCALE = 0.05
"""A typical change of voltage."""


@dataclass(frozen=True)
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
    and `turn` the angle of t.
    """

    inner: Expr
    square: Expr
    turn: Expr


@dataclass(frozen=True)
class Model(ABC):
    """A formulation and its options."""

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether the non-linear laws of devices are kept."""
    mixed_integer: ClassVar[bool] = False
    """Whether whole positions go to a mixed-integer solver, and are not found by rounding."""
    radial: ClassVar[bool] = False
    cones: ClassVar[bool] = False
    solved_globally: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    unbalanced: ClassVar[bool] = False
    moves_taps: ClassVar[bool] = True

    @abstractmethod
    def network(self, program: Program, grid: Grid, price: float) -> Network:
        """Start the formulation in `program`. `price` is the objective's typical worth of one MW."""

    @property
    def size_per_branch(self) -> int:
        """How many variables, or as much memory in rows, each branch takes at each step."""
        return 3

    def resumed(self, figures: dict[str, float]) -> Model:
        """The model for a like problem, started from the figures of one that is solved."""
        return self

    def check(self, grid: Grid) -> None:
        if grid.phases is not None and not self.unbalanced:
            raise InvalidInput(
                f"model {self.name!r} has no three-phase form: use 'successive', 'quadratic' or 'analytical'"
            )
        steppers = [grid.taps] * (not self.moves_taps) + [grid.banks] * self.closed_form
        if stuck := [
            f"{name} {label}" for part in steppers for name, label in zip(part.element, part.labels, strict=True)
        ]:
            raise InvalidInput(
                f"model {self.name!r} cannot move {listed(stuck)}: set controllable to False, or use 'successive'"
            )
        if self.radial and len(grid.tree.chords):
            loop = listed(grid.branches.names(grid.tree.loop(grid.tree.chords[0])), most=40)
            others = f" (one of {len(grid.tree.chords)} loops)" if len(grid.tree.chords) > 1 else ""
            raise InvalidInput(
                f"model {self.name!r} needs a radial net with one source a tree, but these branches form a "
                f"loop{others}: {loop}. Open one of them, or use 'successive'"
            )


@dataclass(frozen=True, kw_only=True)
class Startable(Model):
    """A non-linear model. With `start="analytical"` it begins at the closed form's dispatch, and not at the net's."""

    start: str = "setpoints"

    def __post_init__(self) -> None:
        choice("start", self.start, ("setpoints", "analytical"))


class Network(ABC):
    """The network's part of a program.

    The constructor makes the voltages. Taps are built on them, and `connect` then adds the branches.
    `level` is the model's own measure of voltage, `V^exponent`; `w` is V^2, or its tangent at 1 pu.
    """

    exponent: ClassVar[int] = 2
    additive_taps: ClassVar[bool] = False
    level: Expr
    w: Expr
    optimises = True
    """False in a plain power flow, where the model's own terms are the whole objective."""
    q_tie_break = 0.0
    tap_tie_break = 1e-7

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

    def inject(self, node: Array, power: Expr) -> None:
        self.program.add(self.balance_p[:, node], power.real)
        self.program.add(self.balance_q[:, node], power.imag)

    def connect_units(self, units: Units, power: Expr) -> None:
        self.inject(units.node, power)

    def limit_voltage(self, node: Array, low: Array, high: Array, unit: float) -> None:
        least = np.where(low > 0, np.maximum(low, 0.0) ** self.exponent, -np.inf)
        self.program.constrain("voltage", self.level[:, node], least, high**self.exponent, give=self.exponent * unit)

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
        return State(self.voltages(x), self.angles(x), *self.flows(x))

    def prices(self, x: Array, dual: Array) -> Array:
        """What one more MW of demand costs at each node, plus j times the same for one more Mvar."""
        return -(dual[self.balance_p] + 1j * dual[self.balance_q])

    def refined(self, x: Array) -> Model | None:
        """For a model that works in rounds, the model for the next round; None when `x` is final."""
        return None

    def figures(self, x: Array) -> dict[str, float]:
        """The model's own fields of the result."""
        return {}

    def doubts(self, x: Array) -> list[str]:
        """Reasons to warn about a solution."""
        return []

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
        rest = ratio[:, free.place[mine]] / np.abs(free.law(free.position))[mine]
        return level.replaced(free.place[mine], taps.inner[:, mine] / rest**self.exponent)

    def _ratio_squared(self, at_end: bool, taps: TapSetting | None) -> Expr:
        branches, free = self.grid.branches, self.grid.taps
        ratio = branches.ratio_end if at_end else branches.ratio_start
        squared = Expr.constant(ratio**2, self.shape)
        mine = np.flatnonzero(free.at_end == at_end)
        if taps is None or not len(mine):
            return squared
        rest = ratio[:, free.place[mine]] / np.abs(free.law(free.position))[mine]
        return squared.replaced(free.place[mine], taps.square[:, mine] * rest**2)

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


class Polygon:
    """A regular polygon in the complex plane that stands in for the unit circle.

    Inscribed, it has corners on the real axis; otherwise its sides touch the circle there. A point z is
    inside if `Re(z * side) <= 1` for all `sides`.
    """

    def __init__(self, sides: int, inscribed: bool = True) -> None:
        self._sector = 2 * np.pi / sides
        self._first = self._sector / 2 if inscribed else 0.0
        self.sides = np.exp(-1j * (self._first + self._sector * np.arange(sides))) / np.cos(self._first)

    def gauge(self, points: Array) -> Array:
        """The factor by which the polygon must grow to reach each point."""
        off_normal = (np.angle(points) - self._first + self._sector / 2) % self._sector - self._sector / 2
        return np.abs(points) * np.cos(off_normal) / np.cos(self._first)
