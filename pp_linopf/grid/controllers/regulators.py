"""Voltage regulators that move a position: tap changers, in steps or continuously, and switched shunts."""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.laws import ContinuousLaw, Law, Memory, Targets
from pp_linopf.grid.controllers.meters import VM_WINDOW, Measurements, Values

_TAP_COUPLING = 0.05
"""Taps that regulate one bus could trade positions without changing its voltage. In a program this weak coupling term,
which vanishes when they have all moved alike, makes their positions unique."""


@dataclass(frozen=True, kw_only=True)
class Stepping(Law):
    """Moves each position by its `increment` when the voltage at its node is above a dead band, and back when below.

    `edges` are the slots of the band's lower and upper edge. `vm_per_move` is what one increment should take off the
    voltage, or 0 if that is unknown.
    """

    nodes: Array
    edges: tuple[Array, Array]
    increment: Array
    low: Array
    high: Array
    vm_per_move: Array

    def deviation(self, at: Measurements) -> Values:
        """The voltage's distance from the middle of the dead band."""
        return at.voltage(self.nodes) - (at.outputs[:, self.edges[0]] + at.outputs[:, self.edges[1]]) * 0.5

    def half_band(self, outputs: Array) -> Array:
        return (outputs[:, self.edges[1]] - outputs[:, self.edges[0]]) / 2

    def excesses(self, at: Measurements) -> Array:
        """[How far the voltage is below the band, how far above]. At its end position, a device ignores that side."""
        position, deviation, half = at.outputs[:, self.slots], self.deviation(at), self.half_band(at.outputs)
        may_rise, may_fall = position < self.high, position > self.low
        answers_low = np.where(self.increment > 0, may_fall, may_rise)
        answers_high = np.where(self.increment > 0, may_rise, may_fall)
        return np.where([answers_low, answers_high], [-deviation - half, deviation - half], -np.inf)

    def move(self, at: Measurements, excesses: Array) -> Array:
        """Return the direction of each move."""
        direction = np.where(excesses[0] > 0, -1.0, excesses[1] > 0)
        position = at.outputs[:, self.slots]
        bounds = np.minimum(self.low, position), np.maximum(self.high, position)
        at.outputs[:, self.slots] = np.clip(position + direction * self.increment, *bounds)
        return direction


@dataclass(frozen=True, kw_only=True)
class ContinuousTaps(ContinuousLaw):
    """Taps that hold the voltage of one node at the value in the slots `set_points`, as far as their ranges allow.

    `per_vm` is the change of position that corrects an overvoltage of 1 pu.
    """

    node: int
    set_points: Array
    per_vm: Array
    low: Array
    high: Array
    tolerance: Array

    def targets(self, at: Measurements) -> Targets:
        position = at.outputs[:, self.slots]
        error = at.voltage(np.full(len(self.slots), self.node)) - at.outputs[:, self.set_points]
        if len(self.slots) > 1 and not at.in_loop:
            moved = (position - at.settled[:, self.slots]) / self.per_vm
            error = error - (moved - at.total(moved) * np.full(len(self.slots), 1 / len(self.slots))) * _TAP_COUPLING
        wanted = position + error * self.per_vm
        return [(self.slots, at.through(self._within_range, [wanted], [VM_WINDOW * np.abs(self.per_vm)]))]

    def _within_range(self, position: Array) -> Array:
        return np.clip(position, self.low, self.high)

    def act(self, at: Measurements, targets: Targets, memory: Memory) -> Array:
        wanted = self.targets(at)[0][1]  # A controller before this one may just have moved the set point.
        position, vm = at.outputs[:, self.slots], at.voltage(np.array([self.node]))
        busy = (np.abs(1 - at.outputs[:, self.set_points] / vm) >= self.tolerance) & (wanted != position)
        at.outputs[:, self.slots] = np.where(busy, wanted, position)
        return busy.any(axis=1)
