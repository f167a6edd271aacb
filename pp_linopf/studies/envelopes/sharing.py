"""The fairest or the largest widths under some linear rows, by a small dense interior point method.

The general solvers know no logarithm, and would spend longer on setting up than this does on solving.
"""

import numpy as np

from pp_linopf.arrays import Array

_MOST_ITERATIONS = 60
_GAP = 1e-10
_TO_BOUNDARY = 0.995


def shared_out(rows: Array, room: Array, most: Array, weights: Array, gain: float = 0.0) -> Array:
    """The widths from 0 to `most`, with `rows @ widths <= room`, that have the largest utility.

    That is the sum of their logarithms with `weights`, plus `gain` times their sum. No entry of `rows` is negative, and
    all else is positive. Each width is scaled by the most that it could be on its own.
    """
    rows = rows / room[:, None]
    alone = np.minimum(most, 1 / np.maximum(rows.max(axis=0, initial=0.0), 1e-300))
    rows, upper = rows * alone, np.minimum(most / alone, 2.0)
    typical = (weights + gain * alone).mean()
    gains, pull = gain * alone / typical, weights / typical
    x = 0.5 / np.maximum((rows * rows.sum(axis=1, keepdims=True)).max(axis=0, initial=0.0), 1.0)
    x = x / max(2 * (rows @ x).max(initial=0.0), 1.0)
    # Each positive quantity has its multiplier. Those of x aim at x z = pull, as a logarithm's slope does.
    slack, spare = 1 - rows @ x, upper - x
    z, y, v, gap = (1 + pull) / x, 1 / slack, 1 / spare, 1.0
    for _ in range(_MOST_ITERATIONS):
        aim = 0.1 * gap
        diagonal = z / x + v / spare
        side = (gains + (aim + pull) / x - aim / spare - rows.T @ (aim / slack)) / diagonal
        normal = (rows / diagonal) @ rows.T
        normal[np.diag_indices(len(normal))] = np.diag(normal) * (1 + 1e-13) + slack / y
        dx = side - rows.T @ np.linalg.solve(normal, rows @ side) / diagonal
        changes = [dx, -rows @ dx, -dx]
        primal, dual = [x, slack, spare], [z, y, v]
        aims = (aim + pull, aim, aim)
        dual_changes = [
            (to - own * change) / value - own
            for to, value, own, change in zip(aims, primal, dual, changes, strict=True)
        ]
        x, slack, spare = _stepped(primal, changes)
        z, y, v = _stepped(dual, dual_changes)
        gap = (np.abs(x * z - pull).sum() + slack @ y + spare @ v) / (2 * len(x) + len(y))
        if gap < _GAP:
            break
    return x * alone


def _stepped(values: list[Array], changes: list[Array]) -> list[Array]:
    steepest = max((-change / value).max(initial=0.0) for value, change in zip(values, changes, strict=True))
    length = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
    return [value + length * change for value, change in zip(values, changes, strict=True)]
