"""Station control: some units together hold a remote voltage, reactive power or power factor, with or without droop."""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.laws import ContinuousLaw, Memory, Targets
from pp_linopf.grid.controllers.meters import VM_WINDOW, Measurements, Meter, Values

_PROBE = 1e-3
_LEAST_CHANGE = 1e-6
_LONGEST_MOVE = 50.0
"""The constants of pandapower's secant method: its first move, what stands in for an error that did not change, and
what it adds to twice an output to cap a move."""


@dataclass(frozen=True, kw_only=True)
class DeadBandDroop:
    """Adds a slope times the distance of a voltage from a band. That distance is positive on both sides."""

    voltage: Meter
    low: float
    high: float
    slope_below: float
    slope_above: float

    def __call__(self, vm: Array) -> Array:
        return self.slope_above * np.maximum(vm - self.high, 0.0) + self.slope_below * np.maximum(self.low - vm, 0.0)


@dataclass(frozen=True, kw_only=True)
class Station(ContinuousLaw):
    """In steady state, `meter` reads `set_point`, and the outputs have their `shares` of their sum.

    A plain droop and a power factor are part of the meter. `gain` is about the change of the outputs' sum that takes
    one unit off the error.
    """

    meter: Meter
    set_point: float
    droop: DeadBandDroop | None
    shares: Array
    tolerance: float
    gain: float = 1.0

    def error(self, at: Measurements) -> Values:
        error = self.set_point - self.meter.read(at)
        if self.droop is None:
            return error
        return error + at.through(self.droop, [self.droop.voltage.read(at)], [VM_WINDOW])

    def targets(self, at: Measurements) -> Targets:
        return [(self.slots, (at.total(at.outputs[:, self.slots]) + self.error(at) * self.gain) * self.shares)]

    def act(self, at: Measurements, targets: Targets, memory: Memory) -> Array:
        """pandapower's secant method, copied because tap and bank controllers react to its intermediate voltages."""
        now, error = at.outputs[:, self.slots], self.error(at)
        busy = np.abs(error) >= self.tolerance
        before, error_before = memory.get("outputs", now * np.nan), memory.get("error", error)
        changed = np.where(error == error_before, _LEAST_CHANGE, error - error_before)
        longest = 2 * np.abs(now) + _LONGEST_MOVE
        secant = (now + np.clip(-error * (now - before) / changed, -longest, longest)).sum(axis=1, keepdims=True)
        wanted = np.where(np.isnan(before), (now + _PROBE) * (self.shares != 0), secant * self.shares)
        memory["outputs"], memory["error"] = np.where(busy, now, before), error
        at.outputs[:, self.slots] = np.where(busy, wanted, now)
        return busy[:, 0]
