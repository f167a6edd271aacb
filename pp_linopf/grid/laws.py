"""What a tap changer or a shunt does at each position, discrete or in between."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array


@dataclass(frozen=True, kw_only=True)
class StepLaw:
    """A complex value as a function of position n, for several devices at once.

    With d = n - neutral it is `(base + d step) exp(j (d turn + 2 asin(d chord / 2)))`. A device with an entry in
    `tables` (positions, values) follows a monotone cubic through them instead. `inverted` takes the reciprocal.
    """

    neutral: Array
    base: Array
    step: Array
    turn: Array
    chord: Array
    inverted: Array
    tables: dict[int, tuple[Array, Array]]

    @staticmethod
    def proportional(step: Array, tables: dict[int, tuple[Array, Array]]) -> StepLaw:
        zero = np.zeros(len(step))
        return StepLaw(neutral=zero, base=zero, step=step, turn=zero, chord=zero, inverted=zero > 0, tables=tables)

    @staticmethod
    def joined(laws: list[StepLaw]) -> StepLaw:
        first = np.cumsum([0, *(len(law.step) for law in laws)])
        tables = {int(at + i): table for at, law in zip(first, laws, strict=False) for i, table in law.tables.items()}
        return StepLaw(
            **{name: np.concatenate([getattr(law, name) for law in laws]) for name in _ARRAYS}, tables=tables
        )

    @property
    def turns(self) -> bool:
        """Whether any device can change the angle."""
        return bool(self.step.imag.any() or self.turn.any() or self.chord.any() or self.tables)

    def take(self, rows: Array) -> StepLaw:
        tables = {new: self.tables[old] for new, old in enumerate(rows) if old in self.tables} if self.tables else {}
        arrays: dict[str, Any] = {name: getattr(self, name)[rows] for name in _ARRAYS}
        return replace(self, tables=tables, **arrays)

    def __call__(self, position: Array) -> Array:
        """The values for `position`, whose last axis runs over the devices."""
        d = position - self.neutral
        value = self.base + d * self.step + 0j
        if self.turn.any() or self.chord.any():
            value *= np.exp(1j * (d * self.turn + 2 * np.arcsin(d * self.chord / 2)))
        for device, (positions, values) in self.tables.items():
            value[..., device] = _interpolate(positions, values, position[..., device])
        if self.inverted.any():
            value[..., self.inverted] = 1 / value[..., self.inverted]
        return value


_ARRAYS = ("neutral", "base", "step", "turn", "chord", "inverted")


def _interpolate(positions: Array, values: Array, at: Array) -> Array:
    from scipy.interpolate import PchipInterpolator

    if len(positions) == 1:
        return np.full(at.shape, values[0])
    parts = PchipInterpolator(positions, np.column_stack((values.real, values.imag)))(at)
    return parts[..., 0] + 1j * parts[..., 1]
