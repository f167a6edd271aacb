"""What all controllers have in common, and the plainest of them: a curve from one measurement to an output."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.meters import Measurements, Meter, Values

Targets = list[tuple[Array, Values]]
"""Pairs of some slots among the outputs, and the values that a law wants there."""

Memory = dict[str, Array]
"""What a law keeps from one round of the control loop to the next, with a row for each step. It starts empty."""


@dataclass(frozen=True)
class BrokenLine:
    """Straight lines through some points, constant beyond the ends."""

    x: tuple[float, ...]
    y: tuple[float, ...]

    def __call__(self, at: Array) -> Array:
        return np.interp(at, self.x, self.y)

    @property
    def is_flat(self) -> bool:
        return len(set(self.y)) == 1


@dataclass(frozen=True, kw_only=True)
class Law(ABC):
    """A controller, or several alike. It acts at each of its `levels`, in its `order`, on the outputs in `slots`."""

    levels: tuple[float, ...]
    order: float
    slots: Array


@dataclass(frozen=True, kw_only=True)
class ContinuousLaw(Law):
    """A controller that has converged when its outputs equal its `targets`."""

    @abstractmethod
    def targets(self, at: Measurements) -> Targets:
        """For power flows and programs alike. A program needs only those that depend on the state of the grid."""

    @abstractmethod
    def act(self, at: Measurements, targets: Targets, memory: Memory) -> Array:
        """One round as in pandapower, which changes `at.outputs`. Return the steps at which it has not converged."""

    @property
    def remembers(self) -> bool:
        """Whether its steady state depends on the path by which it is reached."""
        return False


@dataclass(frozen=True, kw_only=True)
class Characteristic(ContinuousLaw):
    """Each output is a curve of one measurement, plus its `shift`. So the two edges of a dead band move together."""

    meter: Meter
    curve: Callable[[Array], Any]
    shift: Array
    window: float
    tolerance: float

    def targets(self, at: Measurements) -> Targets:
        value = at.through(self.curve, [self.meter.read(at)], [self.window])
        return [(self.slots, value * np.ones(len(self.slots)) + self.shift)]

    def act(self, at: Measurements, targets: Targets, memory: Memory) -> Array:
        change = np.abs(targets[0][1] - at.outputs[:, self.slots]).max(axis=1)
        at.outputs[:, self.slots] = targets[0][1]
        first_round = not memory
        memory["applied"] = change
        return first_round | (change >= self.tolerance)
