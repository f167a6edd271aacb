"""The rows that link each step to the one before, such as a battery's energy balance.

Elimination within the steps stops before these rows. What remains of the Newton matrix is negative definite and
banded, with about as many diagonals as a step has links, and LAPACK's banded Cholesky factorisation solves it.
"""

import numpy as np
from scipy.linalg import lapack

from pp_linopf.arrays import Array
from pp_linopf.kernels import newton
from pp_linopf.kernels.lanes import LANES, by_step
from pp_linopf.solvers.drivers.interior_point.layout import Layout

_ABSENT = 1e30
"""On the diagonal, this takes the place of the infinity that marks a row without bounds."""

_ROUNDING = (1e-14, 1e-11, 1e-8)
"""Where rounding has left the band indefinite, these shares are added to its diagonal, one after the other."""


class Links:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.count = layout, layout.links
        first = layout.plan.pivots
        self.own, self.next = slice(first, first + self.count), slice(first + self.count, layout.nodes)
        self._size = layout.chunks * LANES * self.count
        self._band = np.empty((self._size + self.count, int(layout.border[:, 1].max()) + 1))

    def gather(self, table: Array) -> Array:
        """Each link's own number plus that of its node in the step before, as steps x links."""
        total = by_step(table[:, self.own]).copy()
        total[1:] += by_step(table[:, self.next])[:-1]
        return total

    def _write(self, table: Array, nodes: slice, values: Array) -> None:
        table[:, nodes] = values.reshape(-1, LANES, self.count).transpose(0, 2, 1)

    def merge(self, table: Array) -> None:
        self._write(table, self.own, self.gather(table))
        table[:, self.next] = 0.0

    def share(self, table: Array, values: Array) -> None:
        """Give each link's number to both of its nodes."""
        self._write(table, self.own, values)
        self._write(table, self.next, np.vstack((values[1:], np.zeros(self.count))))

    def factorise(self, matrix: Array) -> bool:
        layout = self.layout
        for share in _ROUNDING:
            newton.fill_band(int(layout.plan.starts[layout.plan.pivots]), self.count, layout.border, matrix, self._band)
            band = self._band[: self._size]
            band[:, 0] = np.minimum(band[:, 0] * (1 + share), _ABSENT)
            self._factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not failed:
                return True
        return False

    def solve(self, side: Array) -> None:
        solution, _ = lapack.dpbtrs(self._factor, -self.gather(side).ravel(), lower=1, overwrite_b=1)
        self.share(side, solution.reshape(-1, self.count))
