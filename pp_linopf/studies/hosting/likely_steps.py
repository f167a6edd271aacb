"""A first guess at the steps that decide how large a new connection may be."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid


def net_demand(grid: Grid) -> Array:
    """Load less generation at each step, in MW, at the set points."""
    demand = np.zeros(grid.steps)
    for units in grid.at_set_points().units.values():
        demand -= units.sign * (units.p @ ~units.slack)
    return demand


def by_stress(demand: Array, shape: Array, is_load: bool, weight: float = 0.5) -> Array:
    """The steps, first those at which the connection runs high while the grid's flows already go its way.

    `weight` says how much the second counts.
    """
    its_way = (demand - demand.mean()) / (np.ptp(demand) + 1e-12) * (1 if is_load else -1)
    return np.argsort(-shape * (1 + weight * its_way), kind="stable")


def likely_critical(demand: Array, shape: Array, is_load: bool, count: int = 1) -> Array:
    """The first `count` steps for a large connection, whose own output decides, and as many for a small one."""
    return np.unique([by_stress(demand, shape, is_load, weight)[:count] for weight in (0.5, 4.0)])
