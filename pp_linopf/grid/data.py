"""The energised grid, as models and devices see it.

Powers are in MW and Mvar, which is per unit on 1 MVA; voltages are per unit and angles radians. Every
two-dimensional array is steps x items, with a single row where nothing varies in time. A limit that
is off is infinite.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.controllers.wiring import Controllers
from pp_linopf.grid.flow_range import flow_range
from pp_linopf.grid.laws import StepLaw
from pp_linopf.grid.over_time import Peaks, Ramps, Stays, Stores
from pp_linopf.grid.sizes import Sizes, sizes_of
from pp_linopf.grid.tree import Tree

_Record = TypeVar("_Record")


@dataclass(frozen=True, kw_only=True)
class Buses:
    """The net's supplied buses. Those fused by closed switches share a node."""

    labels: Array
    node: Array
    vm_min: Array
    vm_max: Array


@dataclass(frozen=True, kw_only=True)
class Branches:
    """A pi section between two ideal transformers.

    The section sees `V_start / ratio_start`, turned back by `shift + tap_shift`, and `V_end / ratio_end`.
    Its series current arrives at the end multiplied by `conj(skew)`, which is 1 except for
    asymmetric impedances. `rating_*` is the power that 100 % loading carries at 1 pu. `s_max` limits the
    apparent power at both ends.
    """

    element: Array
    labels: Array
    start: Array
    end: Array
    z: Array
    y_start: Array
    y_end: Array
    skew: Array
    ratio_start: Array
    ratio_end: Array
    shift: Array
    tap_shift: Array
    rating_start: Array
    rating_end: Array
    max_loading: Array
    s_max: Array
    max_angle: Array
    p_min: Array
    p_max: Array
    q_min: Array
    q_max: Array

    @property
    def max_current(self) -> Array:
        """The current limits as power at 1 pu: [start or end, step, branch]."""
        ratings = np.array([self.rating_start, self.rating_end])[:, None]
        limited = np.isfinite(self.max_loading)
        return np.where(limited, ratings * np.where(limited, self.max_loading, 1.0), np.inf)

    def names(self, branches: Array) -> list[str]:
        return list(dict.fromkeys(f"{self.element[i]} {self.labels[i]}" for i in branches))


@dataclass(frozen=True, kw_only=True)
class Cost:
    """`c0 + c1 x + c2 x^2` for each unit, plus the highest of the unit's lines `slope x + intercept`.

    Beyond its `corner`, each further MW costs `rise` more: so buying is dearer than selling, or going up than down.
    """

    c0: Array
    c1: Array
    c2: Array
    line_unit: Array
    slope: Array
    intercept: Array
    corner: Array | None = None
    rise: Array | None = None

    @staticmethod
    def free(units: int) -> Cost:
        zero = np.zeros((1, units))
        return Cost(c0=zero, c1=zero, c2=zero, line_unit=np.empty(0, np.intp), slope=np.empty(0), intercept=np.empty(0))


@dataclass(frozen=True, kw_only=True)
class Curve:
    """One unit's reactive limits as broken lines over P, constant beyond the ends."""

    unit: int
    p: Array
    q_min: Array
    q_max: Array


@dataclass(frozen=True, kw_only=True)
class Demand:
    """How loads follow voltage: `P = p (z_p V^2 + i_p V + (1 - z_p - i_p) V^exponent_p)`, and Q likewise."""

    z_p: Array
    i_p: Array
    exponent_p: Array
    z_q: Array
    i_q: Array
    exponent_q: Array

    @property
    def varies(self) -> Array:
        return np.any([getattr(self, own.name) != 0 for own in fields(self)], axis=0)

    def factor(self, power: str, w: Array) -> tuple[Array, Array]:
        """The factor on "p" or "q" at squared voltage `w`, and its derivative."""
        z, i, exponent = (getattr(self, f"{name}_{power}") for name in ("z", "i", "exponent"))
        factor = (1 - z - i) * w ** (exponent / 2)
        slope = factor * (exponent / 2) / w
        if z.any() or i.any():
            vm = np.sqrt(w)
            factor, slope = factor + z * w + i * vm, slope + z + i / (2 * vm)
        return factor, slope


@dataclass(frozen=True, kw_only=True)
class Units:
    """The supplied elements of one table, which inject `sign * (p + jq)`. `idle` has the others' labels.

    A `slack` unit balances P and holds the angle `va`. One that `regulates` gives whatever Q its
    voltage needs, and holds `vm` unless it is `controllable`. A controllable one that is `pinned` holds it too.
    """

    element: str
    sign: float
    labels: Array
    idle: Array
    node: Array
    p: Array
    q: Array
    controllable: Array
    regulates: Array
    pinned: Array
    slack: Array
    vm: Array
    va: Array
    p_min: Array
    p_max: Array
    q_min: Array
    q_max: Array
    s_max: Array
    cos_phi_min: Array
    shedding_cost: Array
    shedding_floor: Array
    vm_min: Array
    vm_max: Array
    slack_weight: Array
    curves: tuple[Curve, ...] = ()
    demand: Demand | None = None
    p_cost: Cost | None = None
    q_cost: Cost | None = None
    redispatch_cost: Cost | None = None

    @property
    def holds_voltage(self) -> Array:
        return self.regulates & (~self.controllable | self.pinned)

    @property
    def sheddable(self) -> Array:
        return np.asarray(~np.isnan(self.shedding_cost).all(axis=0))


@dataclass(frozen=True)
class Links:
    """DC lines, whose ends are the units "dcline_from" and "dcline_to": `p_to = -(gain * p_from - loss)`."""

    gain: Array
    loss: Array


@dataclass(frozen=True, kw_only=True)
class DiscreteControls:
    """Devices with a position to choose: tap changers, on branch `place`, or shunts, at node `place`.

    A tap's law is the complex factor on its side's voltage; a shunt's is its consumption at 1 pu.
    `before` is the position from which the first move is counted. An `off_load` one has one position for all steps.
    """

    element: Array
    labels: Array
    place: Array
    at_end: Array
    position: Array
    before: Array
    low: Array
    high: Array
    move_cost: Array
    off_load: Array
    law: StepLaw


@dataclass(frozen=True)
class TapImpedance:
    """The pi sections of `branches` at each whole position of one tap, for tabulated impedances."""

    tap: int
    branches: Array
    by_position: dict[int, tuple[Array, Array, Array]]


@dataclass(frozen=True, kw_only=True)
class Shunts:
    """Constant impedances, which consume `power * V^2`."""

    element: str
    labels: Array
    node: Array
    power: Array
    controllable: Array


@dataclass(frozen=True, kw_only=True)
class Phases:
    """What three phases add to a balanced grid.

    `z`, `y_start` and `y_end` are each branch's zero-sequence pi section, on its end's side, whose series part
    is open unless it `conducts`. `source_*` are each node's admittances to earth. `delta` marks each group's
    units that are connected between phases, and `phase` is each one's phase, or -1 for all three.
    `demand` is the loads' voltage dependence.
    """

    z: Array
    y_start: Array
    y_end: Array
    conducts: Array
    source_zero: Array
    source_negative: Array
    max_unbalance: Array
    delta: dict[str, Array]
    phase: dict[str, Array]
    demand: Demand | None


@dataclass(frozen=True, kw_only=True)
class Grid:
    """`stores`, `ramps` and `peaks` link each step to the one before. The first two are by table of units.

    With `link_prices`, what those links hold is paid for instead, by their names, so that the steps are independent.
    """

    steps: int
    step_h: float
    nodes: int
    buses: Buses
    branches: Branches
    units: dict[str, Units]
    shunts: dict[str, Shunts]
    taps: DiscreteControls
    banks: DiscreteControls
    tap_impedances: tuple[TapImpedance, ...]
    links: Links | None
    tree: Tree
    phases: Phases | None = None
    controllers: Controllers | None = None
    stores: dict[str, Stores] = field(default_factory=dict)
    ramps: dict[str, Ramps] = field(default_factory=dict)
    peaks: Peaks | None = None
    stays: Stays | None = None
    link_prices: dict[str, Array] | None = None

    def window(self, steps: slice | Array) -> Grid:
        """The same grid over some of its steps."""
        return replace(_cut(self, steps), steps=len(np.arange(self.steps)[steps]))

    def sample(self, steps: Array) -> Grid:
        """A window that keeps the typical sizes of the whole horizon, so that all its windows are posed alike."""
        part = self.window(steps)
        vars(part).update(sizes=self.sizes, sampled_from=vars(self).get("sampled_from", self))
        return part

    def with_positions_held(self) -> Grid:
        """The same grid with its taps and banks where they stand."""
        none = np.empty(0, np.intp)
        taps, banks = (replace(subset(part, none), law=part.law.take(none)) for part in (self.taps, self.banks))
        shunts = {name: replace(part, controllable=part.controllable & False) for name, part in self.shunts.items()}
        return replace(self, taps=taps, banks=banks, shunts=shunts, tap_impedances=())

    def with_impedances_at(self, taps: Array) -> Grid:
        """The grid with the tabulated impedances of the taps' whole positions, which are given for each step."""
        if not self.tap_impedances:
            return self
        shape = (self.steps, len(self.branches.start))
        sections = [spread(getattr(self.branches, name), shape, complex) for name in ("z", "y_start", "y_end")]
        for table in self.tap_impedances:
            for step, position in enumerate(taps[:, table.tap]):
                for section, values in zip(sections, table.by_position[round(position)], strict=True):
                    section[step, table.branches] = values
        return replace(self, branches=replace(self.branches, z=sections[0], y_start=sections[1], y_end=sections[2]))

    @property
    def has_linked_steps(self) -> bool:
        """Whether what a unit does at one step limits, or prices, what it does at another."""
        return any(stores.free.any() for stores in self.stores.values()) or bool(self.ramps) or self.peaks is not None

    @property
    def has_off_load_positions(self) -> bool:
        """Whether some tap or bank is to be set once for several steps."""
        return self.steps > 1 and bool(self.taps.off_load.any() or self.banks.off_load.any())

    @property
    def chooses_voltage(self) -> bool:
        """Whether a tap or a source can move the voltage of a whole part of the grid."""
        return bool(len(self.taps.place)) or any(
            (part.regulates & ~part.holds_voltage).any() for part in self.units.values()
        )

    @property
    def stored_at_start(self) -> Array | None:
        """The energy of the storage units, at which a cyclic horizon also ends."""
        return self.stores["storage"].e_start if "storage" in self.stores else None

    def without_links(self) -> Grid:
        """The same grid, with each unit bounded by its power alone."""
        return replace(self, stores={}, ramps={}, peaks=None, link_prices=None)

    @property
    def has_memory(self) -> bool:
        """Whether its controllers can end elsewhere for having started elsewhere."""
        return self.controllers is not None and self.controllers.wiring.has_memory

    @property
    def tabulated_taps(self) -> list[int]:
        """The free taps whose ratio or impedance is known at whole positions only."""
        return sorted({*self.taps.law.tables, *(table.tap for table in self.tap_impedances)})

    def at_set_points(self) -> Grid:
        """The same grid with nothing to decide. A set point outside its unit's range moves to the nearer end."""
        units = {
            name: replace(
                part,
                p=_within(part.p, part.p_min, part.p_max, part.controllable),
                q=_within(part.q, part.q_min, part.q_max, part.controllable),
                controllable=part.controllable & False,
            )
            for name, part in self.units.items()
        }
        return replace(self.with_positions_held(), units=units).without_links().without_shedding()

    def without_shedding(self) -> Grid:
        units = {name: replace(part, shedding_cost=part.shedding_cost * np.nan) for name, part in self.units.items()}
        return replace(self, units=units)

    def root_angles(self) -> Array:
        """A single row, unless they vary."""
        slacks = [units for units in self.units.values() if units.slack.any()]
        angles = np.zeros((max(len(units.va) for units in slacks), self.nodes))
        for units in reversed(slacks):
            angles[:, units.node[units.slack]] = units.va[:, units.slack]
        return angles[:, self.tree.roots]

    def held_voltages(self) -> Array:
        """The voltage set point at each node, or NaN."""
        held = np.full((self.steps, self.nodes), np.nan)
        for units in self.units.values():
            holds = units.holds_voltage
            if holds.any():
                held[:, units.node[holds]] = units.vm[:, holds]
        return held

    def given_demand(self) -> Array:
        """The complex power drawn at each node at 1 pu, with every unit at its set point."""
        demand = np.zeros((self.steps, self.nodes), complex)
        for units in self.units.values():
            p, factor = units.p, units.sign * ~units.slack
            if units.controllable.any():
                p = np.where(units.controllable, np.clip(p, units.p_min, units.p_max), p)
            demand.real -= scatter(units.node, p * factor, self.nodes)
            demand.imag -= scatter(units.node, units.q * factor, self.nodes)
        for shunts in self.shunts.values():
            demand += scatter(shunts.node, shunts.power, self.nodes)
        branches = self.branches
        demand += scatter(branches.start, branches.y_start.conj(), self.nodes)
        return demand + scatter(branches.end, branches.y_end.conj(), self.nodes)

    @cached_property
    def sizes(self) -> Sizes:
        return sizes_of(self)

    @cached_property
    def flow_range(self) -> tuple[Array, Array]:
        """The least and the most P + jQ of each branch, roughly. A `sample` has that of its whole horizon."""
        whole = vars(self).get("sampled_from")
        return flow_range(self) if whole is None else whole.flow_range


def _within(values: Array, low: Array, high: Array, on: Array) -> Array:
    """A year of values is copied only if it changes."""
    outside = on.any() and (((values < low) | (values > high)) & on).any()
    return np.where(on, np.clip(values, low, high), values) if outside else values


def _cut(value: _Record, steps: slice | Array) -> _Record:
    item: Any = value
    if isinstance(item, np.ndarray):
        return item[steps] if item.ndim == 2 and len(item) > 1 else item  # type: ignore[return-value]
    if isinstance(item, dict):
        return {key: _cut(entry, steps) for key, entry in item.items()}  # type: ignore[return-value]
    if is_dataclass(item):
        return type(item)(**{own.name: _cut(getattr(item, own.name), steps) for own in fields(item)})  # type: ignore
    return value


def subset(record: _Record, items: Array) -> _Record:
    """A record of arrays, cut down to some items along their last axis."""
    item: Any = record
    arrays = {own.name: getattr(item, own.name) for own in fields(item)}
    return replace(item, **{name: array[..., items] for name, array in arrays.items() if isinstance(array, np.ndarray)})
