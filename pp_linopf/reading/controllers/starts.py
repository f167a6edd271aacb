"""Where the controllers stand when a horizon, or one of its periods, begins."""

from dataclasses import replace

import numpy as np

from pp_linopf.grid.data import Grid
from pp_linopf.reading.timeseries.horizon import Horizon


def with_starts(grid: Grid, horizon: Horizon) -> Grid:
    """The controllers start where earlier steps have left them, and each period where the net has them."""
    if (controllers := grid.controllers) is None:  # None of them has anything to control.
        return grid
    start = controllers.start
    if horizon.controller_starts:
        cells = controllers.wiring.cells
        columns = (horizon.controller_starts.get(cell, start[:, slot]) for slot, cell in enumerate(cells))
        given = np.column_stack(np.broadcast_arrays(*columns))
        start = np.where(np.isnan(given), start, given)
    restarted = replace(controllers, start=start, initial=controllers.start, restarts=grid.period_starts)
    return replace(grid, controllers=restarted)
