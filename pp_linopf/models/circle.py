"""A limit on the length of a complex quantity: exactly, or by a polygon."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_linopf.arrays import Array

LEAST_CURVATURE = 1e-3
"""As a share of a branch's priced impedance: the usual floor of `loss_curvature`."""

_MARGIN = 0.05
"""As a share of a polygon's size: room for the losses and the voltages that the range of a flow leaves out."""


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
        facing = np.rint(np.nan_to_num(np.angle(points) - self._first) / self._sector).astype(np.intp)
        return np.asarray((points * self.sides.take(facing, mode="wrap")).real)

    def sides_within(self, low: Array, high: Array, size: Array) -> Array:
        """Which sides of polygons of each `size` a point between the corners `low` and `high` can come near."""
        middles, margin = size[:, None] / self.sides, size * (self._sector / 2 + _MARGIN)
        near = np.ones(middles.shape, bool)
        for part in (np.real, np.imag):
            near &= (part(middles) > (part(low) - margin)[:, None]) & (part(middles) < (part(high) + margin)[:, None])
        return near


def modulus(real: Array, imag: Array) -> tuple[Array, list[Array]]:
    """The law |real + j imag|. Unlike its square, it has a slope of 1 however small the quantity is."""
    length = np.maximum(np.sqrt(real * real + imag * imag), 1e-12)
    return length, [real / length, imag / length]


def squared_modulus(real: Array, imag: Array) -> tuple[Array, list[Array]]:
    """The same limit without a corner at zero, for a method that has all limits in view from the start."""
    return real * real + imag * imag, [2 * real, 2 * imag]


def squared_curvature(y: Array | None, *_: Array) -> list[tuple[Array, list[Any]]]:
    return [] if y is None else [(np.maximum(y, 0.0), [1.0, None]), (np.maximum(y, 0.0), [None, 1.0])]


def loss_curvature(first: Array, floor: Array) -> Callable[..., list[tuple[Array, list[Any]]]]:
    """The curvature of an equation for a squared current. `first` stands in for its multiplier until there is one.

    The `floor` keeps the step unique where losses are free or earn money.
    """

    def curvature(y: Array | None, real: Array, _: Array) -> list[tuple[Array, list[Any]]]:
        weight = np.broadcast_to(np.maximum(first if y is None else y, floor), real.shape)
        return [(weight, [1.0, None]), (weight, [None, 1.0])]

    return curvature


def modulus_curvature(y: Array | None, real: Array, imag: Array) -> list[tuple[Array, list[Any]]]:
    """The curvature of `modulus`, which lies only at right angles to the phasor."""
    length = np.maximum(np.sqrt(real * real + imag * imag), 1e-9)
    return [] if y is None else [(np.maximum(y, 0.0) / (2 * length), [-imag / length, real / length])]
