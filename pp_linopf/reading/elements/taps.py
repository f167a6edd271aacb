"""Tap changers, read as `runpp` reads them."""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.laws import StepLaw
from pp_linopf.reading.tables import Table, Tables

_KINDS = ("Ratio", "Symmetrical", "Ideal")

MOST_POSITIONS = 10_000
"""Some models list every position of a tap changer or a bank. No real device comes near this many."""


@dataclass(frozen=True, kw_only=True)
class Changers:
    """One tap changer for each row of a transformer table; its ratio is 1 where `runpp` ignores it.

    It acts on winding 0, 1 or 2 (hv, mv, lv) of a trafo3w, and at that branch's start or end.
    """

    law: StepLaw
    position: Array
    winding: Array
    at_end: Array
    free: Array
    low: Array
    high: Array
    lookups: dict[int, Array]
    """For tabulated rows, their rows of `trafo_characteristic_table`, in order of step."""


def read_changers(tables: Tables, table: Table, free: Array, prefix: str = "tap") -> Changers:
    """Read the `tap_*` or `tap2_*` columns. `free` marks the rows whose position can change."""
    three = table.name == "trafo3w"
    side, kind = table.words(f"{prefix}_side"), changer_types(table, prefix)
    neutral, position = table.numbers(f"{prefix}_neutral"), table.series(f"{prefix}_pos")
    percent, degree = table.numbers(f"{prefix}_step_percent", 0.0), table.numbers(f"{prefix}_step_degree")
    tabulated = _tabulated(table, prefix)
    star = table.flags("tap_at_star_point", False) if three else np.zeros(table.size, bool)
    for column, values in (("neutral", neutral), ("pos", position), ("step_percent", percent), ("step_degree", degree)):
        absurd = np.abs(values) > MOST_POSITIONS
        table.refuse(absurd, f"{prefix}_{column} must be a finite number of a realistic size")
        values[absurd] = 0.0
    ideal = kind == "Ideal"
    turn = np.deg2rad(np.nan_to_num(degree))
    has_step = (percent != 0) | ideal & (turn != 0)
    sided = (side == "hv") | (side == "lv") | (side == "mv") & three
    placed = np.asarray(~np.isnan(position).any(axis=0))
    gaps: list[tuple[Array, str]] = [
        (~sided, f"{prefix}_side is missing: set it to 'hv' or 'lv'"),
        (~placed, f"{prefix}_pos is missing: set the present position"),
        (
            ~tabulated & ~ideal & (kind != "Ratio") & (kind != "Symmetrical"),
            f"{prefix}_changer_type is not one of {_KINDS}, so runpp ignores the tap: "
            f"set net.{table.name}['{prefix}_changer_type'] = 'Ratio'",
        ),
        (
            ~tabulated & np.isnan(neutral),
            f"{prefix}_neutral is missing, so runpp ignores the tap: set net.{table.name}['{prefix}_neutral'] = 0",
        ),
        (~tabulated & ~has_step, f"{prefix}_step_percent is missing or zero: set the size of a step"),
        (
            ~tabulated & star & np.isnan(degree),
            "runpp ignores a tap at the star point without tap_step_degree: set net.trafo3w['tap_step_degree'] = 0",
        ),
    ]
    controllable = table.flags("controllable", False) if free.any() else free
    for gap, text in gaps:
        table.refuse(gap & free & controllable, f"controllable, but {text}")
        table.refuse(gap & free & ~controllable, f"it has a controller, but {text}")
    works = ~np.any([gap for gap, _ in gaps], axis=0)
    if (table.name, f"{prefix}_pos") in tables.overlay:
        profiled = ~np.isnan(tables.overlay[table.name, f"{prefix}_pos"]).all(axis=0)
        for gap, text in gaps:
            table.refuse(gap & profiled, f"it has a profile of {prefix}_pos, but {text}")
        table.refuse(
            profiled & free,
            "a controllable tap cannot have a profile of tap_pos, nor can one with a controller: drop one of the two",
        )
    if not works.all():
        _warn_of_idle_positions(table, prefix, np.abs(position[0] - np.nan_to_num(neutral)) > 0, gaps)
    table.refuse(tabulated & ~works, "tap_dependency_table needs tap_side and tap_pos")
    formula = works & ~tabulated
    table.refuse(
        formula & ideal & (percent != 0) & (turn != 0),
        f"an Ideal tap takes {prefix}_step_percent or {prefix}_step_degree, not both",
    )
    table.refuse(formula & ideal & star, "runpp has no Ideal tap at the star point: set tap_at_star_point to False")

    position = np.where(works, position, 0.0)
    low, high = position[0], position[0]
    if free.any():
        low, high = (table.numbers(f"tap_{end}", must="finite", where=free) for end in ("min", "max"))
        table.refuse(
            free & (np.ceil(low) > np.floor(high)), "tap_min is above tap_max: lower the one or raise the other"
        )
        endless = high - low > MOST_POSITIONS
        table.refuse(free & endless, f"tap_min to tap_max are more than {MOST_POSITIONS:,} positions")
        high = np.where(endless, low, high)
    lookups = {}
    if (tabulated & works).any():
        needed = np.where(free, low, position.min(axis=0)), np.where(free, high, position.max(axis=0))
        lookups = lookup_rows(tables, table, "trafo_characteristic_table", tabulated & works, position, *needed)
        ids = table.numbers("id_characteristic_table")
        shared = (ids[:, None] == ids) & tabulated & ~np.eye(table.size, dtype=bool)
        table.warn(
            tabulated & (shared & (free | (position[0][:, None] != position[0]))).any(axis=1),
            "runpp mixes up transformers that share an id_characteristic_table and stand at different "
            "positions: give each its own",
        )
    source = tables["trafo_characteristic_table"]
    curves = {}
    for row, rows in lookups.items():
        used = np.isin(np.arange(source.size), rows)
        ratio = source.numbers("voltage_ratio", must="positive", where=used)[rows]
        angle = source.numbers("angle_deg", must="finite", where=used)[rows]
        curves[row] = source.numbers("step")[rows], ratio * np.exp(1j * np.deg2rad(angle))
    law = StepLaw(
        neutral=np.where(formula, neutral, 0.0),
        base=np.ones(table.size),
        step=np.where(formula & ~ideal, percent / 100 * np.exp(1j * turn), 0.0),
        turn=np.where(formula & ideal, turn, 0.0),
        chord=np.where(formula & ideal, percent / 100, 0.0),
        inverted=star & works,
        tables=curves,
    )
    if free.any():
        reach = np.maximum(np.abs(low - law.neutral), np.abs(high - law.neutral)) * np.abs(percent)
        table.refuse(free & formula & (reach >= 100), "the tap range reaches 100 %: check tap_step_percent")
    beyond = formula & (np.abs((position - law.neutral) * percent) >= 100)
    table.refuse(beyond, f"{prefix}_pos is 100 % or more from {prefix}_neutral: check it and {prefix}_step_percent")
    position = np.where(beyond, law.neutral, position)
    winding = ((side == "mv") + 2 * (side == "lv")) * three
    return Changers(
        law=law,
        position=position,
        winding=winding,
        at_end=(side != "hv") != star,
        free=free & works,
        low=low,
        high=high,
        lookups=lookups,
    )


def _warn_of_idle_positions(table: Table, prefix: str, off_neutral: Array, gaps: list[tuple[Array, str]]) -> None:
    """Warn of off-neutral taps that `runpp` ignores. Each row is told the first of the `gaps` in its data."""
    for gap, text in gaps:
        table.warn(
            off_neutral & gap,
            f"{prefix}_pos is off neutral, but has no effect on the ratio: {text}, or put the tap at neutral",
        )
        off_neutral = off_neutral & ~gap


def changer_types(table: Table, prefix: str) -> Array:
    """Where the column of types is absent, `runpp` still reads pandapower 2's flag for ideal phase shifters."""
    if f"{prefix}_changer_type" in table or f"{prefix}_phase_shifter" not in table:
        return table.words(f"{prefix}_changer_type")
    return np.where(table.flags(f"{prefix}_phase_shifter", False), "Ideal", "Ratio").astype(object)


def _tabulated(table: Table, prefix: str) -> Array:
    """The rows whose ratio comes from `trafo_characteristic_table`."""
    if f"{prefix}_dependency_table" not in table:
        return np.zeros(table.size, bool)
    tabulated = table.flags("tap_dependency_table", False) & table.live
    if prefix != "tap":
        table.warn(
            table.flags(f"{prefix}_dependency_table", False) != tabulated,
            f"runpp reads tap_dependency_table in place of {prefix}_dependency_table, and so does this: make the two "
            f"agree, or drop the column {prefix}_dependency_table",
        )
        return tabulated & (table.words(f"{prefix}_side") != "") & ~np.isnan(table.numbers(f"{prefix}_pos"))
    table.refuse(
        tabulated & ("tap_changer_type" not in table),
        "runpp ignores the ratios of tap_dependency_table without the column tap_changer_type: "
        f"set net.{table.name}['tap_changer_type'] = 'Tabular'",
    )
    return tabulated


def lookup_rows(
    tables: Tables, table: Table, source_name: str, tabulated: Array, position: Array, low: Array, high: Array
) -> dict[int, Array]:
    """Each tabulated element's rows of a characteristic table, which must cover `low` to `high`."""
    source = tables[source_name]
    ids, steps = source.numbers("id_characteristic"), source.numbers("step")
    wanted = table.numbers("id_characteristic_table")
    lookups, incomplete = {}, np.zeros(table.size, bool)
    for row in np.flatnonzero(tabulated):
        rows = np.flatnonzero((ids == wanted[row]) & ~np.isnan(steps))
        rows = rows[np.argsort(steps[rows])]
        if high[row] - low[row] > MOST_POSITIONS:
            incomplete[row] = True
            continue
        needed = np.append(np.arange(np.ceil(low[row]), np.floor(high[row]) + 1), position[:, row])
        if np.isin(needed, steps[rows]).all() and np.diff(steps[rows]).all():
            lookups[int(row)] = rows
        else:
            incomplete[row] = True
    table.refuse(
        incomplete,
        f"net.{source_name} needs exactly one row for each of its positions under its id_characteristic_table",
    )
    return lookups
