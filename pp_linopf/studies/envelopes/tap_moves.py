"""Keeping envelopes safe where controllers move taps and banks.

The worst point is then not a corner: it lies just before or just after a tap change. So the straight paths between the
corners are scanned, and the envelopes shrink until no path breaks a limit.
"""

import itertools

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.with_stepping_controllers import Operated, Paths, first_limits_across_moves
from pp_linopf.studies.envelopes.worst_points import powers_at

_MOST_DIRECTIONS = 300
_MOST_ROUNDS = 30
_STRIDE = 1 / 6

_INSIDE = 1 - 1e-4
"""The corners lie on the limits, which must not count as breaking them."""

_LEAST_SHRINKING = 0.01
"""A broken point on the envelopes' surface says nothing of how far they must shrink. This much is tried first, and
twice as much every other round."""


def safe_across_moves(operated: Operated, corners: Array, widths: Array) -> Array | None:
    """None if no safe widths were found, in the time or in the rounds that there are."""
    starts, ends = _ways(corners)
    for number in range(_MOST_ROUNDS):
        origin, end = (powers_at(patterns, widths * _INSIDE) for patterns in (starts, ends))
        length = np.ones(len(origin))
        paths = Paths(origin=origin, direction=end - origin, first_guess=_STRIDE * length, reach=length, stride=_STRIDE)
        high = first_limits_across_moves(operated, paths)[1]
        if np.isnan(high).any():
            return None
        if not (broken := np.isfinite(high)).any():
            return widths
        points = (origin + np.nan_to_num(high, posinf=0.0)[:, None] * (end - origin))[broken]
        used = np.maximum(points[:, None] * np.array([[1.0], [-1.0]]), 0.0) / np.where(widths > 0, widths, np.inf)
        deepest = used[used.max(axis=(1, 2)).argmin()]
        on_surface = deepest.max() > 1 - _LEAST_SHRINKING / 10
        factor = max(1 - _LEAST_SHRINKING * 2 ** (number // 2), 0.5) if on_surface else deepest.max() * _INSIDE
        # Shrink export or import, whichever envelope the point has used more of.
        widths = widths * np.where(np.arange(2) == deepest.max(axis=1).argmax(), factor, 1.0)[:, None]
    return None


def _ways(corners: Array) -> tuple[Array, Array]:
    """Paths from the centre and between corners, also those where one bus alone, or against all, is at its limit."""
    count = corners.shape[1]
    alone = np.eye(count)
    points = np.unique(np.vstack((corners, alone, -alone, 2 * alone - 1, 1 - 2 * alone)), axis=0)
    pairs = np.array(list(itertools.product(range(len(points)), range(len(corners)))))
    starts = np.vstack((0 * points, points[pairs[:, 0]]))
    ends = np.vstack((points, corners[pairs[:, 1]]))
    others = np.random.default_rng(0).permutation(np.flatnonzero((starts != ends).any(axis=1)))[:_MOST_DIRECTIONS]
    return np.vstack((0 * corners, starts[others])), np.vstack((corners, ends[others]))
