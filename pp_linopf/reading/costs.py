"""`poly_cost` and `pwl_cost`, attached to their Units."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.data import Cost, Units
from pp_linopf.reading.tables import Table, Tables

_PRICED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


def with_costs(tables: Tables, units: dict[str, Units]) -> dict[str, Units]:
    """A cost is a function of the power as its result table reports it. Rows of idle elements are left out."""
    poly, pwl = tables["poly_cost"], tables["pwl_cost"]
    poly_kind, pwl_kind, pwl_power = poly.words("et"), pwl.words("et"), pwl.words("power_type")
    for table, kind in ((poly, poly_kind), (pwl, pwl_kind)):
        table.complain(
            np.array([name not in _PRICED for name in kind], bool), f"et must be one of {', '.join(_PRICED)}"
        )
    pwl.complain((pwl_power != "p") & (pwl_power != "q"), "power_type must be 'p' or 'q'")
    terms = {power: [poly.series(column, 0.0, "finite") for column in columns] for power, columns in _COLUMNS.items()}
    for power, columns in _COLUMNS.items():
        poly.complain(terms[power][2] < 0, f"{columns[2]} is negative, so the cost is not convex")
    lines = [_lines(points) for points in pwl.raw("points")]
    pwl.complain(
        np.array([found is None for found in lines], bool), "points must be adjoining [from, to, slope] triples"
    )
    falling = np.array([found is not None and (np.diff(found[0]) < 0).any() for found in lines], bool)
    pwl.complain(falling, "the slopes in points fall, so the cost is not convex")

    units = dict(units)
    for name in _PRICED:
        in_poly, in_pwl = poly_kind == name, pwl_kind == name
        if not in_poly.any() and not in_pwl.any():
            continue
        poly_rows, pwl_rows = poly.rows_of("element", name, in_poly), pwl.rows_of("element", name, in_pwl)
        _refuse_twice(poly, in_poly, poly_rows, np.empty(0, np.intp))
        key = "dcline_from" if name == "dcline" else name
        number = np.full(tables[name].size + 1, -1)
        if key in units:
            number[tables[name].positions(units[key].labels)] = np.arange(len(units[key].node))
        costs: dict[str, Any] = {}
        for power in "pq":
            priced = np.any([(term != 0).any(axis=0) for term in terms[power]], axis=0) & in_poly
            mine = in_pwl & (pwl_power == power)
            _refuse_twice(pwl, mine, pwl_rows, poly_rows[priced])
            rows = np.flatnonzero(priced & (number[poly_rows] >= 0))
            broken = [(number[pwl_rows[i]], lines[i]) for i in np.flatnonzero(mine & (number[pwl_rows] >= 0))]
            parts = [(np.full(len(found[0]), unit), *found) for unit, found in broken if found is not None]
            if len(rows) or parts:
                c0, c1, c2 = (
                    scatter(number[poly_rows[rows]], term[:, rows], len(units[key].node)) for term in terms[power]
                )
                unit, slope, intercept = (np.concatenate([np.empty(0), *(part[i] for part in parts)]) for i in range(3))
                costs[f"{power}_cost"] = Cost(c0, c1, c2, unit.astype(np.intp), slope, intercept)
        if costs:
            units[key] = replace(units[key], **costs)
    return units


def _refuse_twice(table: Table, mine: Array, rows: Array, taken: Array) -> None:
    known = mine & (rows >= 0)
    if known.any():
        uses = np.bincount(np.append(rows[known], taken[taken >= 0]) + 1, minlength=rows.max() + 2)
        table.complain(known & (uses[rows + 1] > 1), "its element has more than one cost row: keep one")


def _lines(points: Any) -> tuple[Array, Array] | None:
    """The slopes and intercepts of a broken line, whose first line passes through the origin.

    Excel files hold the points as text.
    """
    try:
        points = json.loads(points.replace("(", "[").replace(")", "]")) if isinstance(points, str) else points
        start, end, slope = np.array(points, float).reshape(len(points), 3).T
    except (TypeError, ValueError):
        return None
    if (
        not len(slope)
        or not np.isfinite(slope).all()
        or not (end >= start).all()
        or not np.allclose(start[1:], end[:-1])
    ):
        return None
    return slope, np.append(0.0, np.cumsum(-np.diff(slope) * start[1:]))
