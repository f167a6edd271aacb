"""`poly_cost` and `pwl_cost`, attached to their Units."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.elements import Cost, Units
from pp_linopf.reading.tables import Table, Tables

_PRICED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


_SLOPE_NOISE = 1e-4
"""Slopes computed from rounded break points, as in MATPOWER's files, can fall by this share and still mean a line."""

_ZERO_SLOPE = 1e-9
"""In EUR/MWh. Around a slope of zero, a relative tolerance cannot absorb rounding noise."""

_CURVATURE_NOISE = 1e-10
"""A negative quadratic coefficient up to this share of the linear one is what is left of a fit to a straight line."""

_SIGN_HINT = (
    ". runopp negates the quadratic and piecewise costs of loads and storage, and this package does not: flip the "
    "sign if the row was written for runopp"
)


def with_costs(tables: Tables, units: dict[str, Units]) -> dict[str, Units]:
    """A cost is a function of the power as its result table reports it. Rows of idle elements are left out."""
    poly, pwl = tables["poly_cost"], tables["pwl_cost"]
    poly_kind, pwl_kind, pwl_power = poly.words("et"), pwl.words("et"), pwl.words("power_type")
    for table, kind in ((poly, poly_kind), (pwl, pwl_kind)):
        table.refuse(np.array([name not in _PRICED for name in kind], bool), f"et must be one of {', '.join(_PRICED)}")
        table.matters = table.matters.copy()
    pwl.refuse((pwl_power != "p") & (pwl_power != "q"), "power_type must be 'p' or 'q'")
    terms = {power: [poly.series(column, 0.0, "finite") for column in columns] for power, columns in _COLUMNS.items()}
    lines = [_lines(points) for points in pwl.raw("points")]
    pwl.refuse(np.array([found is None for found in lines], bool), "points must be adjoining [from, to, slope] triples")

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
        for table, mine, rows in ((poly, in_poly, poly_rows), (pwl, in_pwl, pwl_rows)):
            table.matters[mine & (rows >= 0) & (number[rows] < 0)] = False
        costs: dict[str, Any] = {}
        for power in "pq" if key in units else "":
            priced = np.any([(term != 0).any(axis=0) for term in terms[power]], axis=0) & in_poly
            mine = in_pwl & (pwl_power == power)
            _refuse_twice(pwl, mine, pwl_rows, poly_rows[priced])
            poly_unit, pwl_unit = np.where(priced, number[poly_rows], -1), np.where(mine, number[pwl_rows], -1)
            if (poly_unit >= 0).any() or (pwl_unit >= 0).any():
                polynomial = _polynomial(poly, units[key], power, poly_unit, terms[power])
                costs[f"{power}_cost"] = _with_broken_lines(pwl, units[key], power, pwl_unit, lines, polynomial)
        if costs:
            units[key] = replace(units[key], **costs)
    return units


def _varies(units: Units, power: str) -> Array:
    """The units whose "p" or "q" is not known beforehand. The cost of any other is a constant, whatever its shape."""
    follows_voltage = False if units.demand is None else units.demand.varies
    return units.controllable | (units.slack if power == "p" else units.regulates) | units.sheddable | follows_voltage


def _hint(units: Units) -> str:
    return _SIGN_HINT if units.element in ("load", "storage") else ""


def _polynomial(poly: Table, units: Units, power: str, unit_of_row: Array, terms: list[Array]) -> Cost:
    rows = np.flatnonzero(unit_of_row >= 0)
    c0, c1, c2 = (scatter(unit_of_row[rows], term[:, rows], len(units.node)) for term in terms)
    if (c2 < 0).any():
        varies = _varies(units, power)
        concave = (c2 < -_CURVATURE_NOISE * np.maximum(np.abs(c1), 1.0)).any(axis=0) & varies
        text = f"{_COLUMNS[power][2]} is negative, so the cost is not convex{_hint(units)}"
        poly.refuse((unit_of_row >= 0) & concave[unit_of_row], text)
        c0, c2 = c0 + np.minimum(c2, 0.0) * getattr(units, power) ** 2 * ~varies, np.maximum(c2, 0.0)
    return replace(Cost.free(len(units.node)), c0=c0, c1=c1, c2=c2)


def _with_broken_lines(
    pwl: Table, units: Units, power: str, unit_of_row: Array, lines: list["_BrokenLine | None"], cost: Cost
) -> Cost:
    c0, convex = cost.c0, [(cost.line_unit, cost.slope, cost.intercept)]
    concave = np.zeros(pwl.size, bool)
    for row in np.flatnonzero(unit_of_row >= 0):
        unit, line = unit_of_row[row], lines[row]
        if line is None:
            continue
        if not (np.diff(line.slope) < 0).any():
            convex.append((np.full(len(line.slope), unit), line.slope, line.intercept))
        elif _varies(units, power)[unit]:
            concave[row] = True
        else:
            c0 = c0 + line.value(getattr(units, power)[:, [unit]]) * (np.arange(len(units.node)) == unit)
    pwl.refuse(concave, f"the slopes in points fall, so the cost is not convex{_hint(units)}")
    line_unit, slope, intercept = map(np.concatenate, zip(*convex, strict=True))
    return replace(cost, c0=c0, line_unit=line_unit, slope=slope, intercept=intercept)


def _refuse_twice(table: Table, mine: Array, rows: Array, taken: Array) -> None:
    known = mine & (rows >= 0)
    if known.any():
        uses = np.bincount(np.append(rows[known], taken[taken >= 0]) + 1, minlength=rows.max() + 2)
        table.refuse(known & (uses[rows + 1] > 1), "its element has more than one cost row: keep one")


@dataclass(frozen=True)
class _BrokenLine:
    """Segments that meet at `corners`. The first one's line passes through the origin."""

    corners: Array
    slope: Array

    @property
    def intercept(self) -> Array:
        return np.append(0.0, np.cumsum(-np.diff(self.slope) * self.corners))

    def value(self, power: Array) -> Array:
        segment = np.searchsorted(self.corners, power)
        return self.slope[segment] * power + self.intercept[segment]


def _lines(points: Any) -> _BrokenLine | None:
    """The piecewise linear cost, or None if the points describe none. Excel files hold them as text."""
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
    if not np.isfinite(start[1:]).all():
        return None
    if (end > start).any():
        start, slope = start[end > start], slope[end > start]  # The slope of an empty segment means nothing.
    rising = np.maximum.accumulate(slope)
    noise = _SLOPE_NOISE * np.abs(rising) + _ZERO_SLOPE
    return _BrokenLine(start[1:], rising if (rising - slope <= noise).all() else slope)
