"""What controllers measure. A meter reads power flows as numbers, and a program as expressions, by the same code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pp_linopf.arrays import Array

Values = Any
"""Steps x items, as an array or as an `Expr`. Both add, scale and index alike."""

VM_WINDOW = 5e-4
"""In per unit: half the width of the central difference for a law's derivative. It rounds off the law's kinks."""


class Measurements(Protocol):
    """The state of the grid and of its controllers.

    `outputs` are the controllers' present outputs, and `given` what the net's tables say of them. `settled` is a known
    steady state nearby. `in_loop` is true while the controllers act, and false in the equations of their steady state.
    """

    outputs: Values
    given: Array
    in_loop: bool

    @property
    def settled(self) -> Array: ...

    def voltage(self, nodes: Array) -> Values: ...

    def power(self, key: str, items: Array) -> Values:
        """The complex power under a key of `OperatingPoints`: of some units, or into some branch ends."""

    def constant(self, values: Array | float) -> Values: ...

    def total(self, values: Values) -> Values:
        """The sum over the items, as one item."""

    def through(self, function: Callable[..., Array], arguments: Sequence[Values], windows: Sequence[Any]) -> Values:
        """Apply a non-linear function. `windows` are the finite-difference steps of its arguments."""


@dataclass(frozen=True)
class VoltageMeter:
    node: int

    def read(self, at: Measurements) -> Values:
        return at.voltage(np.array([self.node]))


@dataclass(frozen=True)
class PowerMeter:
    """The real part of `factor` times a complex power. So 1 reads P, and -1j reads Q."""

    key: str
    item: int
    factor: complex

    def read(self, at: Measurements) -> Values:
        return (at.power(self.key, np.array([self.item])) * self.factor).real


@dataclass(frozen=True)
class BranchEnd:
    """`factor` turns its current, as MVA at 1 pu, into kA or percent."""

    key: str
    branch: int
    node: int
    factor: float


@dataclass(frozen=True)
class CurrentMeter:
    """The highest current or loading at some branch ends. `window` is a small change of their power."""

    ends: tuple[BranchEnd, ...]
    window: float

    def read(self, at: Measurements) -> Values:
        arguments = []
        for end in self.ends:
            power = at.power(end.key, np.array([end.branch]))
            arguments += [power.real, power.imag, at.voltage(np.array([end.node]))]
        return at.through(self._highest, arguments, [self.window, self.window, VM_WINDOW] * len(self.ends))

    def _highest(self, *values: Array) -> Array:
        by_end = zip(self.ends, values[::3], values[1::3], values[2::3], strict=True)
        return np.max([end.factor * np.hypot(p, q) / vm for end, p, q, vm in by_end], axis=0)


@dataclass(frozen=True)
class SumMeter:
    """A weighted sum. Without any parts it reads zero, as a branch does that is switched off."""

    parts: tuple[tuple[float, "Meter"], ...] = ()

    def read(self, at: Measurements) -> Values:
        return sum((meter.read(at) * weight for weight, meter in self.parts), at.constant(0.0))


Meter = VoltageMeter | PowerMeter | CurrentMeter | SumMeter
