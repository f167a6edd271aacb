"""The generation that an outage cuts off, or that must be turned down after it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Cost, Units
from pp_linopf.grid.points import OperatingPoints

_TABLES = ("sgen", "gen", "asymmetric_sgen")

TURNING_DOWN_PRICE = 1.0
"""In MW of losses, for each MW below a set point. A MW of generation never causes a whole MW of losses, so a plant is
turned down only where a limit asks for it. Shedding load costs more."""

_NOISE_MW = 1e-6


@dataclass(frozen=True)
class Generation:
    """By table, the set point in MW of each plant that the intact net connects. A slack has none."""

    set_points: dict[str, pd.Series]

    @staticmethod
    def of(intact: Grid) -> "Generation":
        units = intact.at_set_points().units
        return Generation(
            {
                name: pd.Series(own.p[0].clip(0.0) * ~own.slack, own.labels)
                for name, own in units.items()
                if name in _TABLES
            }
        )

    def at_nodes(self, intact: Grid) -> Array:
        total = np.zeros(intact.nodes)
        for name, set_point in self.set_points.items():
            total += np.bincount(intact.units[name].node, set_point.where(set_point > _NOISE_MW, 0.0), intact.nodes)
        return total

    def lost_mw(self, grid: Grid | None, points: OperatingPoints | None) -> float:
        """What `grid` does not connect, and what is dispatched below its set point at `points`."""
        lost = 0.0
        for name, set_point in self.set_points.items():
            given = pd.Series(0.0, set_point.index)
            if grid is not None and (units := grid.units.get(name)) is not None:
                power = np.inf if points is None else points[name][0].real
                connected = pd.Series(np.where(units.controllable, power, np.inf), units.labels)
                given = connected.reindex(set_point.index, fill_value=0.0)
            shortfall = (set_point - given.clip(lower=0.0)).to_numpy()
            lost += shortfall[shortfall > _NOISE_MW].sum()
        return float(lost)

    def turned_down_mw(self, grid: Grid, points: OperatingPoints) -> float:
        return self.lost_mw(grid, points) - self.lost_mw(grid, None)


def with_turning_down_priced(grid: Grid) -> Grid | None:
    """With `TURNING_DOWN_PRICE` as the plants' redispatch cost, or None if no plant can be turned down."""
    priced = {name: _priced(grid.units[name]) for name in _TABLES if name in grid.units}
    changed = {name: units for name, units in priced.items() if units is not None}
    return replace(grid, units=grid.units | changed) if changed else None


def _priced(units: Units) -> Units | None:
    set_point = np.clip(units.p, units.p_min, units.p_max)
    price = TURNING_DOWN_PRICE * (units.controllable & ~units.slack & (set_point > units.p_min) & (set_point > 0))
    if not price.any():
        return None
    # Above the set point the price ends, so that a plant with more to give is not driven to its limit.
    rise = price * (units.p_max > set_point)
    cost = replace(Cost.free(len(units.node)), c0=price * set_point, c1=-price, corner=set_point, rise=rise)
    return replace(units, redispatch_cost=cost)
