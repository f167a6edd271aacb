"""The prices of moving a unit up or down from its set point, from pandapower's own columns of `poly_cost`."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.elements import Cost, Units
from pp_linopf.reading.tables import Table, Tables

COLUMNS = ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw")
_MOVABLE = ("gen", "sgen", "load", "storage")
_NEEDS = f"a poly_cost row with {COLUMNS[0]} and {COLUMNS[1]}"


def with_redispatch(tables: Tables, units: dict[str, Units]) -> dict[str, Units]:
    """As in pandapower, a unit takes part if it is controllable and has both prices. Other generators keep their P."""
    poly, units = tables["poly_cost"], dict(units)
    up, down = (poly.series(column) for column in COLUMNS)
    given, both = ~(np.isnan(up) & np.isnan(down)).all(axis=0), ~np.isnan(up + down).any(axis=0)
    up, down = (poly.series(column, 0.0, "finite") for column in COLUMNS)
    poly.warn(given & ~both, f"it needs both {COLUMNS[0]} and {COLUMNS[1]}, and is left out of the redispatch")
    poly.refuse(
        both & (up + down < 0),
        "its redispatch prices add up to less than 0, so the cost is not convex: going up and down at once would pay",
    )
    kind = poly.words("et")
    poly.warn(both & ~np.isin(kind, _MOVABLE), f"only a {', '.join(_MOVABLE)} has a set point to be redispatched from")
    for name in (name for name in _MOVABLE if name in units):
        own = units[name]
        unit_of_row = _units_of_rows(poly, tables[name], own, both & (kind == name))
        rows = np.flatnonzero(unit_of_row >= 0)
        priced = np.isin(np.arange(len(own.node)), unit_of_row)
        if priced.any():
            raised, lowered = (scatter(unit_of_row[rows], price[:, rows], len(own.node)) for price in (up, down))
            # Below the set point each MW less costs `lowered`, and above it each MW more costs `raised`.
            cost = replace(
                Cost.free(len(own.node)), c0=lowered * own.p, c1=-lowered, corner=own.p, rise=raised + lowered
            )
            own = replace(own, redispatch_cost=cost)
        units[name] = _with_unpriced(tables[name], own, own.controllable & ~own.slack & ~priced)
    if all(own.redispatch_cost is None for own in units.values()):
        tables.errors.append(f"objective 'redispatch' needs a controllable unit that has {_NEEDS}")
    return units


def _units_of_rows(poly: Table, table: Table, units: Units, mine: Array) -> Array:
    """For each cost row, the number of its unit if that takes part, or else -1."""
    number = np.full(table.size + 1, -1)
    number[table.positions(units.labels)] = np.arange(len(units.node))
    unit = np.where(mine, number[poly.rows_of("element", table.name, mine)], -1)
    uses = np.bincount(unit + 1, minlength=1)[unit + 1]
    poly.refuse((unit >= 0) & (uses > 1), "its element has more than one cost row: keep one")
    stuck = (unit >= 0) & ~(units.controllable & ~units.slack)[unit]
    poly.warn(stuck, "its element is not controllable, or is a slack, and so is left out of the redispatch")
    return np.where(stuck, -1, unit)


def _with_unpriced(table: Table, units: Units, unpriced: Array) -> Units:
    """Fix the P of generators that have no redispatch price. Loads and storage stay free: they may have energy due."""
    rows = np.isin(table.labels, units.labels[unpriced])
    if units.sign < 0:
        table.warn(rows, f"it is controllable, so the redispatch moves it at no cost. Give it {_NEEDS}")
        return units
    table.warn(rows, f"its P stays at the set point in a redispatch. To let it move, give it {_NEEDS}")
    held = np.clip(units.p, units.p_min, units.p_max)
    return replace(units, p_min=np.where(unpriced, held, units.p_min), p_max=np.where(unpriced, held, units.p_max))
