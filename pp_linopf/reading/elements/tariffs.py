"""What an ext_grid pays for energy that it buys, gets for energy that it sells, and pays for its peak."""

from dataclasses import replace

import numpy as np

from pp_linopf.grid.elements import Cost, Units
from pp_linopf.grid.over_time import Peaks
from pp_linopf.reading.tables import Tables

PRICES = ("import_eur_per_mw", "export_eur_per_mw")
PEAK = "peak_cost_eur_per_mw"


def has_tariff(tables: Tables) -> bool:
    table = tables["ext_grid"]
    return any(column in table and not np.isnan(table.series(column)).all() for column in (*PRICES, PEAK))


def with_prices(tables: Tables, units: dict[str, Units]) -> dict[str, Units]:
    """Add the import and export prices to the ext_grid's cost rows. A price that is missing is 0."""
    table = tables["ext_grid"]
    if "ext_grid" not in units or not any(column in table for column in PRICES):
        return units
    buying, selling = (table.series(column, 0.0, "finite") for column in PRICES)
    table.refuse(
        selling > buying,
        "export_eur_per_mw is above import_eur_per_mw, so the cost is not convex: buying and selling at once would "
        "pay. Lower the one or raise the other; a price that is missing counts as 0",
    )
    if not (buying.any() or selling.any()):
        return units
    own = units["ext_grid"]
    rows, cost = table.positions(own.labels), own.p_cost or Cost.free(len(own.node))
    rise = np.maximum(buying - selling, 0.0)[:, rows]
    cost = replace(cost, c1=cost.c1 + selling[:, rows], corner=np.zeros((1, len(rows))), rise=rise)
    return units | {"ext_grid": replace(own, p_cost=cost)}


def read_peaks(tables: Tables, units: dict[str, Units], over_time: bool) -> Peaks | None:
    table = tables["ext_grid"]
    if "ext_grid" not in units or PEAK not in table:
        return None
    price = table.numbers(PEAK, 0.0, "not negative")
    if not over_time:
        table.warn(price > 0, f"{PEAK} is ignored, since this study has no horizon. run_multiperiod charges it")
        return None
    price = price[table.positions(units["ext_grid"].labels)]
    on = np.flatnonzero(price > 0)
    return Peaks(units=on, price=price[on], before=np.zeros(len(on))) if len(on) else None
