"""All that the units' power costs: cost rows, tariffs and redispatch prices."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pp_linopf.grid.elements import Cost, Units
from pp_linopf.reading.elements.costs import with_costs
from pp_linopf.reading.elements.redispatch import with_redispatch
from pp_linopf.reading.elements.tariffs import has_tariff, with_prices
from pp_linopf.reading.tables import IDLING_TABLES, Table, Tables


def has_cost_rows(tables: Tables) -> bool:
    return bool(tables["poly_cost"].size or tables["pwl_cost"].size) or has_tariff(tables)


def priced(tables: Tables, units: dict[str, Units], costs: Collection[str]) -> dict[str, Units]:
    if "cost" in costs and has_cost_rows(tables):
        units = with_prices(tables, with_costs(tables, units))
        units |= {name: _free_while_idle(tables[name], own) for name, own in units.items() if name in IDLING_TABLES}
    return with_redispatch(tables, units) if "redispatch" in costs else units


def _free_while_idle(table: Table, units: Units) -> Units:
    """A unit pays no fixed cost at the steps at which it is out of service."""
    if not table.idles.any():
        return units

    def waived(cost: Cost | None) -> Cost | None:
        if cost is None:
            return None
        at_zero = np.full(len(units.node), -np.inf)
        np.maximum.at(at_zero, cost.line_unit, cost.intercept)
        idles = table.idles[:, table.positions(units.labels)]
        return replace(cost, c0=np.where(idles, -np.nan_to_num(at_zero, neginf=0.0), cost.c0))

    return replace(units, p_cost=waived(units.p_cost), q_cost=waived(units.q_cost))
