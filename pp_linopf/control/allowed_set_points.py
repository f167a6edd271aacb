"""Whether the set points are a dispatch that an optimisation could choose too."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.q_limits import q_range
from pp_linopf.grid.data import Grid

_ROUNDING = 1e-9


def set_points_are_allowed(grid: Grid) -> Array:
    """By step: whether they keep the units' ratings and the ranges of taps and banks. A power flow checks neither."""
    outside = any(((own.position < own.low) | (own.position > own.high)).any() for own in (grid.taps, grid.banks))
    allowed, at_set_points = np.full(grid.steps, not outside), grid.at_set_points().units
    for name, units in grid.units.items():
        is_rated = np.isfinite(units.s_max) | (units.cos_phi_min > 0) | bool(units.curves)
        if (on := units.controllable & ~units.regulates & is_rated).any():
            p, q = np.broadcast_arrays(at_set_points[name].p, at_set_points[name].q, units.q_min, units.q_max)[:2]
            low, high = q_range(units, p)
            beyond = np.maximum.reduce([low - q, q - high, np.abs(p) - units.s_max])
            allowed &= ~(on & (beyond > _ROUNDING)).any(axis=1)
    return allowed
