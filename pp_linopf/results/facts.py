"""What a result keeps of its net, so that its summary and its plots need no net.

Each fact has a row a point, or one row for all of them.

- "cost_eur_per_h": one column, by the net's cost rows.
- "sgen.available_mw": what a controllable sgen could have given, and NaN for the others. Also of asymmetric sgens.
- "storage.min_soc_percent" and "storage.start_soc_percent": the floor, and the state before the first step.
"""

from functools import partial

import numpy as np

from pp_linopf.arrays import Array, Deferred
from pp_linopf.devices.objective import cost_rate
from pp_linopf.grid.data import Units
from pp_linopf.reading.network import Reading
from pp_linopf.reading.tables import Table
from pp_linopf.results.points import OperatingPoints

COST = "cost_eur_per_h"


def facts_of(reading: Reading, points: OperatingPoints) -> Deferred:
    grid, facts = reading.grid, Deferred({})
    if any(units.p_cost is not None or units.q_cost is not None for units in grid.units.values()):
        facts[COST] = lambda: cost_rate(grid, points.arrays)[:, None]
    for name, units in grid.units.items():
        if name.endswith("sgen") and units.controllable.any():
            facts[f"{name}.available_mw"] = partial(_available, units, reading.tables[name])
    if "energy" in points.arrays:
        storage = reading.tables["storage"]
        capacity = storage.numbers("max_e_mwh")
        floor = storage.numbers("min_e_mwh", 0.0) / np.where(capacity > 0, capacity, np.inf)
        facts["storage.min_soc_percent"] = 100 * floor[None]
        facts["storage.start_soc_percent"] = storage.numbers("soc_percent")[None]
    return facts


def _available(units: Units, table: Table) -> Array:
    available = np.full((len(units.p_max), table.size), np.nan)
    available[:, table.positions(units.labels)] = np.where(
        units.controllable & np.isfinite(units.p_max), units.p_max, np.nan
    )
    return available
