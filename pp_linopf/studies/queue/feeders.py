"""Which nodes a connection barely moves. It lifts each by the resistance that their paths to the source share."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.islands import loops_in

_OTHER_FEEDER = 0.1
"""Paths that share less than this of their resistance are different feeders."""


def on_other_feeders(grid: Grid, bus: Any) -> Array:
    """Marks the nodes that a connection at this bus moves far less than its own. With loops there are none."""
    shared = _shared_resistance(grid, bus)
    return np.asarray((shared < _OTHER_FEEDER * shared.max()) & (loops_in(grid) == 0))


def barely_moved(grid: Grid, bus: Any, p_mw: float, negligible_pu: float) -> Array:
    """Marks the nodes that it moves far less than it would if it stood there, or all if it is negligibly small."""
    shared, whole = _shared_resistance(grid, bus), grid.tree.along(np.abs(grid.branches.z[:1].real), signed=False)[0]
    return np.asarray((shared < _OTHER_FEEDER * whole) | (shared.max() * p_mw < negligible_pu))


def _shared_resistance(grid: Grid, bus: Any) -> Array:
    on_path = grid.tree.below(1.0 * (np.arange(grid.nodes) == grid.buses.nodes_of([bus])[0])[None])
    return np.asarray(grid.tree.along(on_path * np.abs(grid.branches.z[:1].real), signed=False)[0])
