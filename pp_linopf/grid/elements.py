"""The energised buses, branches, units and shunts, as arrays.

Powers are in MW and Mvar, which is per unit on 1 MVA; voltages are per unit and angles radians. Every two-dimensional
array is steps x items, with a single row where nothing varies in time. A limit that is off is infinite.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.grid.laws import StepLaw

_Record = TypeVar("_Record")


@dataclass(frozen=True, kw_only=True)
class Buses:
    """The net's supplied buses. Those fused by closed switches share a node."""

    labels: Array
    node: Array
    vm_min: Array
    vm_max: Array

    def nodes_of(self, labels: Any) -> Array:
        """The node of each of some buses, or -1 if it is not supplied."""
        return np.asarray(np.append(self.node, -1)[pd.Index(self.labels).get_indexer(labels)])


@dataclass(frozen=True, kw_only=True)
class Branches:
    """A pi section between two ideal transformers.

    The section sees `V_start / ratio_start`, turned back by `shift + tap_shift`, and `V_end / ratio_end`. Its series
    current arrives at the end multiplied by `conj(skew)`, which is 1 except for asymmetric impedances. `rating_*` is
    the power that 100 % loading carries at 1 pu. `s_max` limits the apparent power at both ends.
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

    Beyond its `corner`, each MW costs `rise` more: so buying is dearer than selling, or redispatch up than down.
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
    """One unit's reactive limits as piecewise linear functions of P, constant beyond the ends."""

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

    @property
    def has_exponents(self) -> bool:
        return bool(self.exponent_p.any() or self.exponent_q.any())

    def zip_shares(self, power: str) -> list[Array | float]:
        """The shares of "p" or "q" that are constant, and that go with V and V^2. A load with an exponent has none."""
        z, i, exponent = (getattr(self, f"{name}_{power}") for name in ("z", "i", "exponent"))
        return [(1 - z - i) * (exponent == 0), i, z]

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
class DcLines:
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
    """The pi sections of `branches` at each discrete position of one tap, for tabulated impedances."""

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
    `demand` is the loads' voltage dependence. With `vm_before`, the buses' voltage limits are on 1 pu plus each phase's
    change from that.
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
    vm_before: dict[str, Array] | None = None


def subset(record: _Record, items: Array) -> _Record:
    """A record of arrays, cut down to some items along their last axis."""
    item: Any = record
    arrays = {own.name: getattr(item, own.name) for own in fields(item)}
    return replace(item, **{name: array[..., items] for name, array in arrays.items() if isinstance(array, np.ndarray)})
