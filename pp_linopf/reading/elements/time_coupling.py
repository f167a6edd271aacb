"""The columns that couple one step to the next: stored energy, bands on a load's energy, and ramps."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed
from pp_linopf.grid.elements import Units, subset
from pp_linopf.grid.over_time import Ramps, Stores
from pp_linopf.reading.elements import tariffs
from pp_linopf.reading.elements.units import SIGNS
from pp_linopf.reading.tables import NO_LIMIT, Table, Tables

RAMP = "max_ramp_mw_per_h"
RAMPED = ("sgen", "gen", "storage", "load")
_BAND = ("min_e_mwh", "max_e_mwh")
_HOMES = {
    RAMP: RAMPED,
    **dict.fromkeys(_BAND, ("storage", "load")),
    **dict.fromkeys(("drain_mw", "cop"), ("storage",)),
    **dict.fromkeys(("shedding_cost_eur_per_mw", "shedding_floor_mw"), ("load",)),
    **dict.fromkeys((*tariffs.PRICES, tariffs.PEAK), ("ext_grid",)),
}

_ROUNDING = 1e-6
"""As a share of the capacity. A state of charge that a study has written may be outside its range by this much."""


def read_stores(tables: Tables, units: dict[str, Units], step_h: float) -> dict[str, Stores]:
    stores = {}
    if "storage" in units:
        table = tables["storage"]
        stores["storage"] = subset(storage_energy(table, step_h), table.positions(units["storage"].labels))
    if "load" in units and any(column in tables["load"] for column in _BAND):
        bands = subset(load_bands(tables["load"]), tables["load"].positions(units["load"].labels))
        if bands.free.any():
            stores["load"] = bands
    return stores


def one_way_efficiency(table: Table) -> Array:
    """A value up to 1 is a fraction, as SimBench stores it."""
    efficiency = table.numbers("efficiency_percent", 100.0, "positive")
    table.refuse(efficiency > 100, "efficiency_percent must not exceed 100")
    return np.where(efficiency > 1, efficiency / 100, efficiency)


def storage_energy(table: Table, step_h: float) -> Stores:
    """For every row. Energy data is required of controllable units only; the others get NaN where it is missing.

    The table's own `max_e_mwh` is the capacity, of which `soc_percent` is a share. A profile only moves the bound.
    """
    free = table.flags("controllable", False)
    table.numbers("max_e_mwh", must="not negative", where=free)
    capacity, soc = table.numbers("max_e_mwh"), table.numbers("soc_percent")
    low, high = table.series("min_e_mwh", 0.0, "not negative"), table.series("max_e_mwh")
    energy = np.where(np.isfinite(soc), soc, np.nan) / 100 * np.where(np.isfinite(capacity), capacity, np.nan)
    table.refuse(free & (low > high), "min_e_mwh is above max_e_mwh: lower the one or raise the other")
    # A bound with a profile holds at the end of each step, so it does not limit the initial energy.
    floor = np.where(table.is_profiled("min_e_mwh"), 0.0, low[0])
    ceiling = np.where(table.is_profiled("max_e_mwh"), np.fmax(capacity, high[0]), capacity)
    play = _ROUNDING * np.where(np.isfinite(capacity), capacity, 0.0) + 1e-9
    table.refuse(
        free & np.isfinite(capacity) & ~((energy >= floor - play) & (energy <= ceiling + play)),
        "soc_percent must put the stored energy between min_e_mwh and max_e_mwh",
    )
    efficiency, cop = one_way_efficiency(table), table.series("cop", 1.0, "positive")
    if "cop" in table:
        gives = np.where(free, table.limit("min_p_mw", -np.inf), table.series("p_mw")) < 0
        table.refuse(
            (cop * efficiency**2 > 1 + 1e-9).any(axis=0) & gives.any(axis=0),
            "with this cop it could give back more power than it took. For a heat pump, set min_p_mw to 0",
        )
    leak = table.numbers("self-discharge_percent_per_day", 0.0, "not negative")
    table.refuse(leak >= 100, "self-discharge_percent_per_day must be below 100")
    return Stores(
        free=free,
        e_start=np.where(free, np.clip(energy, floor, ceiling), energy),
        e_min=low,
        e_max=high,
        gain=cop * efficiency,
        cost=1 / efficiency[None],
        retention=np.maximum(1 - leak[None] / 100, 0.0) ** (step_h / 24),
        drain=table.series("drain_mw", 0.0, "finite"),
    )


def load_bands(table: Table) -> Stores:
    """For every row. A load's energy is counted from the start of the horizon."""
    low, high = table.span(*_BAND)
    banded, controllable = (np.isfinite(low) | np.isfinite(high)).any(axis=0), table.flags("controllable", False)
    table.warn(banded & ~controllable, "min_e_mwh and max_e_mwh have no effect, since it is not controllable")
    table.warn(
        controllable & (low[0] > 0) & ~table.is_profiled("min_e_mwh"),
        "min_e_mwh holds from the end of the first step on. For an energy that is due later, give it as a profile",
    )
    one, zero = np.ones((1, table.size)), np.zeros((1, table.size))
    free = banded & controllable
    return Stores(free=free, e_start=zero[0], e_min=low, e_max=high, gain=one, cost=one, retention=one, drain=zero)


def read_ramps(tables: Tables, units: dict[str, Units], step_h: float) -> dict[str, Ramps]:
    ramps = {}
    for name in (name for name in RAMPED if name in units and RAMP in tables[name]):
        table, own = tables[name], units[name]
        table.refuse(table.limit(RAMP) < 0, f"{RAMP} must be a number of zero or more")
        most = table.limit(RAMP)[0, table.positions(own.labels)]
        varies = own.controllable | own.slack | own.sheddable
        too_steep = (np.abs(np.diff(own.p, axis=0)) > most * step_h * (1 + 1e-9)).any(axis=0) & ~varies
        table.warn(
            np.isin(table.labels, own.labels[too_steep]),
            f"it is not controllable, and its profile changes faster than {RAMP} allows",
        )
        if len(on := np.flatnonzero(varies & np.isfinite(most))):
            ramps[name] = Ramps(units=on, most=most[on], before=np.full(len(on), np.nan))
    return ramps


def warn_of_misplaced_columns(tables: Tables) -> None:
    """Warn of columns in a table that does not read them, such as a ramp limit on an ext_grid."""
    for name in (name for name in SIGNS if tables.has_rows(name)):
        table = tables[name]
        for column in (column for column, homes in _HOMES.items() if name not in homes and column in table):
            table.warn(
                ~np.isnan(table.numbers(column)), f"{column} is ignored: it is a column of {listed(_HOMES[column])}"
            )


def _limits_in_time(tables: Tables) -> list[tuple[Table, str, Array]]:
    """Ramps and bands, each with the rows that have it and may be dispatched."""
    found = []
    for name, column in (*((name, RAMP) for name in RAMPED), *(("load", column) for column in _BAND)):
        if tables.has_rows(name) and column in (table := tables[name]):
            varies = table.flags("controllable", name == "gen") | ~np.isnan(table.numbers("shedding_cost_eur_per_mw"))
            found.append((table, column, varies & (np.abs(table.series(column)) < NO_LIMIT).any(axis=0)))
    return found


def has_limits_in_time(tables: Tables) -> bool:
    return any((rows & table.matters).any() for table, _, rows in _limits_in_time(tables))


def warn_of_limits_in_time(tables: Tables) -> None:
    """For a study that takes each operating point on its own."""
    for table, column, rows in _limits_in_time(tables):
        table.warn(rows, f"{column} is ignored, since this study takes each step on its own. run_multiperiod keeps it")
