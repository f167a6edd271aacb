"""Anderson's acceleration of a fixed point iteration, for many steps at once."""

import numpy as np

from pp_linopf.arrays import Array

_RIDGE = 1e-10
"""Keeps the least squares solvable when the last changes are nearly parallel."""

_SETBACK = 4.0
"""If the squared residual grows by this factor, the iteration has crossed a kink and its history is dropped."""


class AndersonAcceleration:
    """Combines the last `depth` changes of each row so that its residual vanishes, as far as that is linear."""

    def __init__(self, rows: int, items: int, depth: int) -> None:
        self._residuals, self._targets = np.zeros((2, depth, rows, items))
        self._last: tuple[Array, Array] | None = None
        self._square = np.full(rows, np.inf)
        self._known = np.zeros(rows, bool)
        self._count = 0

    def record(self, point: Array, residual: Array) -> None:
        target, square = point + residual, np.einsum("ri,ri->r", residual, residual)
        if self._last is not None:
            place = self._count % len(self._residuals)
            self._residuals[place], self._targets[place] = residual - self._last[0], target - self._last[1]
            self._count += 1
        self.forget(~self._known | (square > _SETBACK * self._square))
        self._last, self._square, self._known = (residual, target), square, np.ones(len(point), bool)

    def forget(self, rows: Array) -> None:
        if rows.any():
            self._residuals[:, rows] = self._targets[:, rows] = 0.0

    def interrupt(self, rows: Array) -> None:
        """Something else has changed in these rows, so their next point cannot be compared with the last."""
        self._known &= ~rows

    def proposal(self) -> Array:
        """The next iterate. Without any history it is a half step to the target, as in an inverter's controller."""
        assert self._last is not None
        (residual, target), changes = self._last, self._residuals.transpose(1, 0, 2)
        gram = changes @ changes.transpose(0, 2, 1)
        diagonal = np.arange(len(self._residuals))
        has_history = gram[:, diagonal, diagonal].any(axis=1)
        gram[:, diagonal, diagonal] = gram[:, diagonal, diagonal] * (1 + _RIDGE) + 1e-200
        weights = np.linalg.solve(gram, changes @ residual[..., None])
        mixed = target - (weights.transpose(0, 2, 1) @ self._targets.transpose(1, 0, 2))[:, 0]
        mixed[~has_history] -= residual[~has_history] / 2
        return mixed

    def keep(self, rows: Array) -> None:
        assert self._last is not None
        self._residuals, self._targets = self._residuals[:, rows], self._targets[:, rows]
        self._last = self._last[0][rows], self._last[1][rows]
        self._square, self._known = self._square[rows], self._known[rows]
