"""The limits that cause the curtailment."""

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.measuring import column_names, excesses, peaks
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.curtailment.fleet import Fleet, relative

NO_LIMIT = -1
"""In place of a column: a net without limits is curtailed only where it has no power flow."""

_REACHED = -1e-4

_STAND_INS = 4
"""After a tap has moved, no limit may be binding any more. This many of the nearest are then the candidates."""


def blamed_limits(fleet: Fleet, grid: Grid, points: OperatingPoints, nodes: Array, backend: Backend) -> Array:
    """For each point, and a unit at each of `nodes`: the column of the binding limit that the unit affects most."""
    limits, blamed = fleet.limits(grid), np.full((len(points), len(nodes)), NO_LIMIT, np.int32)
    if not (is_grid_limit := fleet.is_grid_limit()).any():
        return blamed
    excess = np.where(is_grid_limit, np.nan_to_num(excesses(limits, points), nan=-1.0), -np.inf)
    near = peaks(grid, limits, excess, excess > _REACHED)
    unreached = np.flatnonzero(~near.any(axis=1) | grid.has_memory)
    near[unreached[:, None], np.argsort(-excess[unreached], axis=1)[:, :_STAND_INS]] = True
    near &= is_grid_limit
    blamed[:] = near.argmax(axis=1)[:, None]
    if not (several := near.sum(axis=1) > 1).any():
        return blamed
    rows, columns = np.nonzero(near & several[:, None])
    nearness = np.where(excess[rows, columns] > _REACHED, 1.0, 1e-4 / (1e-2 - excess[rows, columns]))
    score = (relative(fleet.sensitivities(grid, points, (rows, columns), backend, nodes)) + 1e-9) * nearness[:, None]
    place, best = np.arange(len(rows)) - np.searchsorted(rows, rows), np.zeros(blamed.shape)
    for pairs in (np.flatnonzero(place == number) for number in range(place.max() + 1)):
        better = score[pairs] > best[rows[pairs]]
        blamed[rows[pairs]] = np.where(better, columns[pairs, None], blamed[rows[pairs]])
        best[rows[pairs]] = np.maximum(best[rows[pairs]], score[pairs])
    return blamed


def by_limit(fleet: Fleet, taken: Array, blamed: Array, hours: Array) -> pd.DataFrame:
    """Energy and hours of curtailment for each of the fleet's limits. Each step stands for its `hours`."""
    table = pd.DataFrame(column_names(fleet.limits(fleet.grid)), columns=["element", "index", "limit"])
    steps, units = np.nonzero((taken > 0) & (blamed != NO_LIMIT))
    columns, seen = blamed[steps, units], np.zeros((len(taken), len(table)), bool)
    seen[steps, columns] = True
    table["curtailed_mwh"] = np.bincount(columns, taken[steps, units] * hours[steps], len(table))
    steps, columns = np.nonzero(seen)
    table["hours"] = np.bincount(columns, hours[steps], len(table))
    return table
