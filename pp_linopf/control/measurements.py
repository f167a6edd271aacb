"""What the controllers see of some power flows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.laws import ContinuousLaw, Targets
from pp_linopf.grid.points import OperatingPoints


@dataclass(kw_only=True)
class FlowMeasurements:
    """`Measurements` whose values are plain numbers."""

    points: OperatingPoints
    outputs: Array
    given: Array
    in_loop: bool = True

    @property
    def settled(self) -> Array:
        return self.outputs

    def voltage(self, nodes: Array) -> Array:
        return self.points["vm"].take(nodes, axis=1)

    def power(self, key: str, items: Array) -> Array:
        return self.points[key].take(items, axis=1)

    def constant(self, values: Array | float) -> Array:
        return np.full((len(self.outputs), 1), values)

    def total(self, values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    def through(self, function: Callable[..., Array], arguments: Sequence[Array], windows: Sequence[Any]) -> Array:
        return function(*arguments)

    def misses(self, laws: Sequence[ContinuousLaw]) -> tuple[list[Targets], Array]:
        """Each law's targets, and how far each output is short of its target."""
        targets, missing = [law.targets(self) for law in laws], np.zeros(self.outputs.shape)
        for slots, wanted in (pair for pairs in targets for pair in pairs):
            missing[:, slots] = wanted - self.outputs[:, slots]
        return targets, missing
