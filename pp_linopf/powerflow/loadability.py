"""How much of its load a grid can carry before its voltages collapse, by continuation with Newton's method."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.kernels.lanes import LANES
from pp_linopf.powerflow.newton_raphson import LEAST_VM, NewtonRaphson

_RESOLUTION = 1e-4
_MOST_ROUNDS = 30
_LOWEST_NOSE_VM_PU = LEAST_VM + 0.05
"""Newton's method refuses voltages below `LEAST_VM`, so an end near that need not be the nose of the curve."""


def collapse_point(grid: Grid) -> tuple[float, Array] | None:
    """For one step: the largest share of the units' powers that has a power flow, and the voltages there.

    Each round tries some larger shares from the last power flow, and the stride shrinks where they fail. None if all
    the power can be carried after all, or if this cannot tell.
    """
    share, stride, start = 0.0, 1 / LANES, None
    for _ in range(_MOST_ROUNDS):
        shares = np.minimum(share + stride * np.arange(1, LANES + 1), 1.0)[:, None]
        units = {name: replace(own, p=own.p * shares, q=own.q * shares) for name, own in grid.units.items()}
        flows = NewtonRaphson(replace(grid, steps=LANES, units=units), start)
        if flows.converged.any():
            last = np.flatnonzero(flows.converged)[-1]
            share, start = float(shares[last, 0]), flows.voltage[[last]]
        if start is None or share == 1:
            return None
        if not flows.converged[0] and stride < _RESOLUTION * share:
            return (share, np.abs(start[0])) if np.abs(start).min() > _LOWEST_NOSE_VM_PU else None
        # The next round spans two of these strides, since a share may have failed only for its distant start.
        stride /= 1 if flows.converged[-1] else LANES / 2
    return None
