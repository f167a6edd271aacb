"""Inverters under a `DERController`: Q by a model, clipped to the grid code's area, and then to the rating.

Powers are in per unit of each inverter's `sn_mva`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.laws import BrokenLine, ContinuousLaw, Memory, Targets
from pp_linopf.grid.controllers.meters import VM_WINDOW, Measurements, Values

_RELATIVE_TOLERANCE = 1e-5
"""pandapower compares by `numpy.allclose`, which adds this to the controller's own tolerance."""

_P_WINDOW = 1e-4
"""A small change of an inverter's power, as a share of its `sn_mva`."""

_NO_CURVE = BrokenLine((0.0,), (0.0,))


@dataclass(frozen=True)
class QModel:
    """How Q follows from V and P.

    "given" keeps the table's Q, "fixed" is each unit's factor, and "of_p" that factor times P. The other three read
    `curve`. A curve of cos phi runs from 0 (feeding Q) through 1 to 2 (absorbing Q), so that it has no jump.
    """

    kind: Literal["given", "fixed", "of_p", "q_of_v", "cos_phi_of_v", "cos_phi_of_p"]
    curve: BrokenLine = _NO_CURVE

    def __call__(self, vm: Array, p: Array, q: Array, factor: Array) -> Array:
        if self.kind == "given":
            return q
        if self.kind in ("fixed", "of_p"):
            return factor * (p if self.kind == "of_p" else np.ones(p.shape))
        if self.kind == "q_of_v":
            return self.curve(vm)
        unfolded = self.curve(vm if self.kind == "cos_phi_of_v" else p)
        return p * np.tan(np.arccos(np.where(unfolded > 1, unfolded - 2, unfolded)))


@dataclass(frozen=True)
class Area:
    """The least and the most Q, as lines over P and over V. Where the two leave no room, Q is half-way between."""

    over_p: tuple[BrokenLine, BrokenLine] | None = None
    over_v: tuple[BrokenLine, BrokenLine] | None = None

    def clipped(self, vm: Array, p: Array, q: Array) -> Array:
        sides = [(lines[0](at), lines[1](at)) for lines, at in ((self.over_p, p), (self.over_v, vm)) if lines]
        if not sides:
            return q
        least, most = np.maximum(sides[0][0], sides[-1][0]), np.minimum(sides[0][1], sides[-1][1])
        return np.where(least > most, (least + most) / 2, np.clip(q, least, most))


@dataclass(frozen=True, kw_only=True)
class Inverters(ContinuousLaw):
    """`slots` has the units' P and then their Q. `rating` is infinite where they do not saturate.

    A controller with a profile of its own knows the power that is available, and `has_series`. Any other takes the
    present P as available, so P that saturation has once curtailed is not restored.

    If the units `may_be_cut`, a curtailment study decides their P, and Q follows that by the law.
    """

    nodes: Array
    sn_mva: Array
    q_model: QModel
    factor: Array
    area: Area
    rating: Array
    q_has_priority: bool
    has_series: bool
    damping: float
    tolerance: Array
    may_be_cut: bool = False

    @property
    def saturates(self) -> bool:
        return bool(np.isfinite(self.rating).any())

    @property
    def remembers(self) -> bool:
        clips_own_q = self.q_model.kind == "given" and (self.saturates or self.area != Area())
        return clips_own_q or (self.saturates and not self.has_series)

    @property
    def reacting(self) -> Array:
        """The slots whose values can depend on the voltage, or on the dispatch."""
        if self.may_be_cut:
            return self.slots
        by_curve = self.q_model.kind.endswith("_of_v") and not self.q_model.curve.is_flat
        if not (by_curve or self.area.over_v):
            return self.slots[:0]
        return self.slots if self.saturates and self.q_has_priority else self.slots[len(self.nodes) :]

    def powers(self, p_mw: Array, q_mvar: Array, vm: Array) -> tuple[Array, Array]:
        """What the units feed in, in MW and Mvar, if `p_mw` is available and their present Q is `q_mvar`."""
        p = np.maximum(p_mw, 0.0) / self.sn_mva
        q = self.area.clipped(vm, p, self.q_model(vm, p, q_mvar / self.sn_mva, self.factor))
        if self.saturates and self.q_has_priority:
            q = np.clip(q, -self.rating, self.rating)
            p = np.minimum(p, np.sqrt(self.rating**2 - q**2))
        elif self.saturates:
            p = np.minimum(p, self.rating)
            room = np.sqrt(self.rating**2 - p**2)
            q = np.clip(q, -room, room)
        return p * self.sn_mva, q * self.sn_mva

    def _part(self, part: int, p_mw: Array, q_mvar: Array, vm: Array) -> Array:
        return self.powers(p_mw, q_mvar, vm)[part]

    def targets(self, at: Measurements) -> Targets:
        p_slots, q_slots = self.slots.reshape(2, -1)
        if at.in_loop:
            available = (at.given if self.has_series else at.outputs)[:, p_slots]
            powers = self.powers(available, at.outputs[:, q_slots], at.voltage(self.nodes))
            return [(p_slots, powers[0]), (q_slots, powers[1])]
        if not len(self.reacting):
            return []
        given, vm = (at.given[:, p_slots], at.given[:, q_slots]), at.voltage(self.nodes)
        if self.may_be_cut:

            def q_of(p_mw: Array, vm: Array) -> Array:
                return self.powers(p_mw, given[1], vm)[1]

            return [(q_slots, at.through(q_of, [at.outputs[:, p_slots], vm], [_P_WINDOW * self.sn_mva, VM_WINDOW]))]
        parts = [(0, p_slots)] * (p_slots[0] in self.reacting) + [(1, q_slots)]
        return [(slots, at.through(partial(self._part, part, *given), [vm], [VM_WINDOW])) for part, slots in parts]

    def apparent_power(self, at: Measurements) -> Values:
        p_slots, q_slots = self.slots.reshape(2, -1)
        return at.through(np.hypot, [at.outputs[:, p_slots], at.outputs[:, q_slots]], [_P_WINDOW * self.sn_mva] * 2)

    def act(self, at: Measurements, targets: Targets, memory: Memory) -> Array:
        busy = np.zeros(len(at.outputs), bool)
        for (slots, wanted), tolerance in zip(targets, self.tolerance, strict=True):
            now = at.outputs[:, slots]
            change = (wanted - now) / self.damping
            busy |= (np.abs(change) > tolerance + _RELATIVE_TOLERANCE * np.abs(now)).any(axis=1)
            at.outputs[:, slots] = now + change
        return busy
