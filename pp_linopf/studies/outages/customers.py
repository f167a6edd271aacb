"""The load that an outage can cut off, and what each MW of it weighs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.reading.network import Case

LOAD_TABLES = ("load", "motor", "asymmetric_load")

_SHEDDING_PRICE, _MOST_SHEDDING_PRICE = 100.0, 1e6
"""The price of a MW shed, in MW of losses: at the lowest priority, and at most. Far above any losses that it saves."""

_NOISE = 1e-6
"""As a share of a load. What a solver sheds below this is its rounding."""


@dataclass(frozen=True)
class Customers:
    """By table, with a row for each load that the intact net supplies: its `p_mw` at 1 pu, `priority` and `bus`.

    That `p_mw` is of the first step. `demand` has it for each step.
    """

    loads: dict[str, pd.DataFrame]
    demand: dict[str, Array]

    @staticmethod
    def of(intact: Case) -> "Customers":
        loads, demand, tables = {}, {}, intact.tables
        for name, units in intact.grid.at_set_points().units.items():
            if name in LOAD_TABLES:
                table, rows = tables[name], tables[name].positions(units.labels)
                priority, bus = table.numbers("priority", 1.0, "not negative")[rows], table.raw("bus")[rows]
                demand[name] = units.p.clip(0.0)
                loads[name] = pd.DataFrame({"bus": bus, "priority": priority, "p_mw": demand[name][0]}, units.labels)
        tables.raise_errors()
        return Customers(loads, demand)

    def without(self, buses: Array) -> "Customers":
        """The loads at these buses count as having no demand."""
        counts = {name: ~own["bus"].isin(buses).to_numpy() for name, own in self.loads.items()}
        loads = {name: own.assign(p_mw=own["p_mw"] * counts[name]) for name, own in self.loads.items()}
        return Customers(loads, {name: own * counts[name] for name, own in self.demand.items()})

    def _in(self, grid: Grid, name: str, column: str) -> Array:
        """A column of `loads`, for the grid's units. Load that the intact net did not supply counts for nothing."""
        rows = self.loads[name].index.get_indexer(grid.units[name].labels)
        return np.append(self.loads[name][column].to_numpy(float), 0.0)[rows]

    def at_nodes(self, grid: Grid, by_priority: bool = True) -> Array:
        """The load at each node, in MW or weighed by its priority."""
        total = np.zeros(grid.nodes)
        for name in (name for name in self.loads if name in grid.units):
            weight = self._in(grid, name, "p_mw") * (self._in(grid, name, "priority") if by_priority else 1.0)
            total += np.bincount(grid.units[name].node, weight, grid.nodes)
        return total

    @property
    def total_weight(self) -> float:
        return float(sum(own["p_mw"] @ own["priority"] for own in self.loads.values()))

    @property
    def usual_priority(self) -> float:
        return self.total_weight / (sum(own["p_mw"].sum() for own in self.loads.values()) or 1.0) or 1.0

    def with_shedding_by_priority(self, grid: Grid) -> Grid:
        """Price the shedding of each load in proportion to its priority, and always above the losses."""
        loads = grid.units.get("load")
        if loads is None or "load" not in self.loads or not loads.sheddable.any():
            return grid
        priority = self._in(grid, "load", "priority")
        lowest = priority[loads.sheddable & (priority > 0)].min(initial=np.inf)
        price = _SHEDDING_PRICE * np.maximum(priority / lowest, 0.1)
        price = np.where(loads.sheddable, np.minimum(price, _MOST_SHEDDING_PRICE), np.nan)
        return replace(grid, units=grid.units | {"load": replace(loads, shedding_cost=price[None])})

    def lost(self, grid: Grid | None, points: OperatingPoints | None) -> dict[str, Array]:
        """By table, the MW of each load that `grid` does not supply, or that is shed at `points`."""
        return {name: own[0] * self._lost_share(name, grid, points)[0] for name, own in self.demand.items()}

    def lost_by_step(self, grid: Grid | None, points: OperatingPoints | None, steps: Array) -> Array:
        """A row for each of the `steps`, which are those of `points`: the lost load by priority, and in MW."""
        total = np.zeros((len(steps), 2))
        for name, demand in self.demand.items():
            share = self._lost_share(name, grid, points)
            on = np.flatnonzero(share.any(axis=0))
            lost = demand[:, on][steps if len(demand) > 1 else slice(None)] * share[:, on]
            total += lost @ np.column_stack((self.loads[name]["priority"].to_numpy()[on], np.ones(len(on))))
        return total

    def _lost_share(self, name: str, grid: Grid | None, points: OperatingPoints | None) -> Array:
        """Steps x loads, or a single row if nothing is shed."""
        index = self.loads[name].index
        if grid is None or (units := grid.units.get(name)) is None:
            return np.ones((1, len(index)))
        share = np.ones((1, len(units.node)))
        if points is not None and units.sheddable.any():
            factor = 1.0 if units.demand is None else units.demand.factor("p", points["vm"][:, units.node] ** 2)[0]
            on = units.sheddable & (units.p > 0)
            share = np.where(on, points[name].real / factor / np.where(on, units.p, 1.0), 1.0)
        served = np.zeros((len(share), len(index) + 1))
        served[:, index.get_indexer(units.labels)] = np.where(share > 1 - _NOISE, 1.0, share)
        return 1 - served[:, :-1]

    def weighed(self, lost: dict[str, Array]) -> float:
        return float(sum(values @ self.loads[name]["priority"].to_numpy() for name, values in lost.items()))

    def table(self, lost: dict[str, Array]) -> pd.DataFrame:
        rows = [
            (name, label, bus, priority, lost_mw)
            for name, own in self.loads.items()
            for label, bus, priority, lost_mw in zip(own.index, own["bus"], own["priority"], lost[name], strict=True)
            if lost_mw > 0
        ]
        return pd.DataFrame(rows, columns=["element", "index", "bus", "priority", "lost_mw"])
