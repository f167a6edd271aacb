"""Plane geometry for capability areas. Points and directions are complex numbers."""

import numpy as np

from pp_linopf.arrays import Array


def cross(first: Array, second: Array) -> Array:
    return (np.conj(first) * second).imag


def area(corners: Array) -> float:
    centred = corners - corners[0]
    return float(cross(centred, np.roll(centred, -1)).sum() / 2)


def hull(points: Array, tolerance: float) -> Array:
    """The positions of the convex hull's corners, counter-clockwise. Points closer than `tolerance` count once."""
    distinct = np.flatnonzero(~np.tril(np.abs(points[:, None] - points) <= tolerance, -1).any(axis=1))
    order = distinct[np.lexsort((points[distinct].imag, points[distinct].real))].tolist()
    corners: list[int] = []
    for sweep in (order, order[::-1]):
        chain: list[int] = []
        for point in sweep:
            while (
                len(chain) > 1 and cross(points[chain[-1]] - points[chain[-2]], points[point] - points[chain[-2]]) <= 0
            ):
                chain.pop()
            chain.append(point)
        corners += chain[:-1]
    return np.array(corners or order)


def least_needed(corners: Array) -> int:
    """The convex corner whose removal loses the least area."""
    turn = cross(corners - np.roll(corners, 1), np.roll(corners, -1) - corners)
    return int(np.argmin(np.where(turn >= 0, turn, np.inf)))


def most_promising(corners: Array, directions: Array, tolerance: float, most: int) -> Array:
    """The normals of the hull's edges beyond which the most area can lie, the best first.

    The hull touches the true boundary in each of `directions`. So the area beyond an edge is at most the triangle that
    the edge forms with the nearest supporting lines on either side.
    """
    edges = np.roll(corners, -1) - corners
    if len(corners) < 2:
        return np.empty(0, complex)
    normals = -1j * edges / np.abs(edges)
    turn = np.angle(directions / normals[:, None])
    before, after = (np.minimum(np.where(way * turn >= 0, way * turn, np.pi).min(axis=1), 1.5) for way in (-1, 1))
    height = np.abs(edges) * np.sin(before) * np.sin(after) / np.maximum(np.sin(before + after), 1e-12)
    gain = np.where((height > tolerance) & (np.minimum(before, after) > 1e-6), height * np.abs(edges), 0.0)
    best = np.argsort(-gain, kind="stable")[:most]
    return np.asarray(normals[best[gain[best] > 0]])
