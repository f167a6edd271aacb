"""What a result keeps of its net, so that its summary and its plots need no net.

Each fact has a row a point, or one row for all of them.

- "cost_eur_per_h": one column, by the net's cost rows and prices. "redispatch_eur_per_h" is alike.
- "peak_cost_eur": one number, the charge on the highest import. "charged_peak_mw" is that import.
- "total.NAME": one column, a power in MW that the summary adds up under that name.
- "sgen.available_mw": what a controllable sgen could have given, and NaN for the others. Also of asymmetric sgens.
- "storage.min_soc_percent" and "storage.start_soc_percent": the floor, and the state before the first step.
  "storage.max_soc_percent" is there if the ceiling moves.
- "load.charging_mw": the vehicles' part of each load's power, and NaN for a load that has no charge point.
- "charging.due_mwh" and "charging.efficiency": for each charging session that was scheduled.
- "weights" and "period_starts": one column each, how many times a step counts and whether it begins a period.
- "widened.TABLE.COLUMN": a limit that the study was allowed to widen, and NaN where it did not. `verify` judges by it.
- "solved" and "extreme.TABLE.NAME": in a result that does not hold all its columns. The first is one column, with 1 for
  a point that has an answer. The others have two rows, as `extremes.py` says.
"""

from functools import partial

import numpy as np

from pp_linopf.arrays import Array, Deferred, scatter
from pp_linopf.devices.objective import cost_at, cost_rate
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units
from pp_linopf.grid.points import FORMULA_LOSSES, OperatingPoints
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Table
from pp_linopf.results.charging import has_charge_point, hosted

COST, REDISPATCH_COST, PEAK_COST = "cost_eur_per_h", "redispatch_eur_per_h", "peak_cost_eur"
TOTAL, WIDENED = "total.", "widened."
CHARGED_PEAK = "charged_peak_mw"
CHARGING = "load.charging_mw"
WEIGHTS, PERIOD_STARTS = "weights", "period_starts"
SOLVED, EXTREME = "solved", "extreme."
BRANCHES = ("line", "trafo", "trafo3w", "impedance")
"""The tables whose losses and loadings a summary has."""


def facts_of(case: Case, points: OperatingPoints) -> Deferred:
    grid, facts = case.grid, Deferred({})
    if any(units.p_cost is not None or units.q_cost is not None for units in grid.units.values()):
        facts[COST] = lambda: cost_rate(grid, points.arrays)[:, None]
    for name, by_step in ((WEIGHTS, case.horizon.weights), (PERIOD_STARTS, case.horizon.period_starts)):
        if by_step is not None and len(by_step) == len(points):
            facts[name] = by_step[:, None].astype(float)
    if grid.peaks is not None:
        peaks = grid.peaks.reached(points["ext_grid"].real)
        facts[PEAK_COST], facts[CHARGED_PEAK] = np.array([[grid.peaks.price @ peaks]]), np.array([[peaks.sum()]])
    for name, units in grid.units.items():
        # A redispatch counts from the set points, and not from what is available.
        if name.endswith("sgen") and units.controllable.any() and units.redispatch_cost is None:
            facts[f"{name}.available_mw"] = partial(_available, units, case.tables[name])
    if "load" in grid.units and grid.units["load"].sheddable.any():
        facts[f"{TOTAL}shed"] = partial(_shed, grid.units["load"], points)
    if FORMULA_LOSSES in points.arrays:
        facts[f"{TOTAL}losses"] = points[FORMULA_LOSSES][:, None]
    elif "losses" in points.arrays and set(grid.branches.element.tolist()) <= set(BRANCHES):
        facts[f"{TOTAL}losses"] = lambda: points["losses"][:, None]  # This saves finding each branch's flows.
    facts.update(_of_redispatch(grid, points) | _of_charging(case, points))
    if "energy" in points.arrays:
        facts.update(_of_storage(case))
    return facts


def _available(units: Units, table: Table) -> Array:
    """The available P of each table row. In three phases an asymmetric sgen has a unit per phase, which are summed."""
    most = np.where(units.controllable & np.isfinite(units.p_max), units.p_max, np.nan)
    rows = table.positions(units.labels)
    return np.where(np.isin(np.arange(table.size), rows), scatter(rows, most, table.size), np.nan)


def _shed(loads: Units, points: OperatingPoints) -> Array:
    factor = 1.0 if loads.demand is None else loads.demand.factor("p", points["vm"][:, loads.node] ** 2)[0]
    return ((loads.p * factor - points["load"].real) * loads.sheddable).sum(axis=1, keepdims=True)


def _of_storage(case: Case) -> dict[str, Array]:
    table, stores = case.tables["storage"], case.grid.stores.get("storage")
    capacity = table.numbers("max_e_mwh")
    percent = 100 / np.where(capacity > 0, capacity, np.inf)
    facts = {
        "storage.min_soc_percent": table.series("min_e_mwh", 0.0) * percent,
        "storage.start_soc_percent": table.numbers("soc_percent")[None],
    }
    if ("storage", "max_e_mwh") in case.tables.overlay:
        facts["storage.max_soc_percent"] = table.series("max_e_mwh") * percent
    if stores is not None and stores.drain.any():
        facts[f"{TOTAL}drained"] = stores.drain.sum(axis=1, keepdims=True)
    return facts


def _of_redispatch(grid: Grid, points: OperatingPoints) -> dict[str, Array]:
    priced = [(own, own.redispatch_cost) for own in grid.units.values() if own.redispatch_cost is not None]
    if not priced:
        return {}
    moved = np.hstack([(points[own.element].real - own.p)[:, own.controllable & ~own.slack] for own, _ in priced])
    return {
        REDISPATCH_COST: np.sum([cost_at(cost, points[own.element].real) for own, cost in priced], axis=0)[:, None],
        f"{TOTAL}redispatch_up": np.maximum(moved, 0.0).sum(axis=1, keepdims=True),
        f"{TOTAL}redispatch_down": np.maximum(-moved, 0.0).sum(axis=1, keepdims=True),
    }


def _of_charging(case: Case, points: OperatingPoints) -> dict[str, Array]:
    grid, charge_points = case.grid, case.grid.charge_points
    if charge_points is None or "charging" not in grid.units:
        return {}
    power = points["charging"].real
    facts = {f"{TOTAL}charging": np.maximum(power, 0.0).sum(axis=1, keepdims=True)}
    if "charging" in grid.stores:
        facts |= {
            "charging.due_mwh": charge_points.due_mwh[None],
            "charging.efficiency": charge_points.efficiency[None],
        }
        if (grid.units["charging"].p_min < 0).any():
            facts[f"{TOTAL}fed_back"] = np.maximum(-power, 0.0).sum(axis=1, keepdims=True)
    if (vehicles := hosted(case, points, "load")) is not None:
        facts[CHARGING] = np.where(has_charge_point(case, "load"), vehicles.sum(axis=-1), np.nan)
    return facts
