"""The table of vehicles' sessions, as `charging=` gives it: checked row by row, with its times in steps."""

import difflib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.reading.checks.plausibility import strongest_connection
from pp_linopf.reading.elements.time_coupling import one_way_efficiency
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.tables import Remark, Table, Tables
from pp_linopf.reading.timeseries.moments import clock_of, places_of
from pp_linopf.reading.timeseries.periods import has_periods

HOSTS = ("load", "asymmetric_load")
_REQUIRED = ("arrival", "departure", "e_mwh", "max_p_mw")
_KNOWN = (*HOSTS, *_REQUIRED, "min_p_mw", "efficiency_percent", "min_e_mwh", "max_e_mwh", "phase", "in_service")
_PERIOD_SPAN = 1e6
"""In steps. Periods that share their times are laid this far apart, so that no session reaches from one to the next."""
_PHASES = {"a": 0, "b": 1, "c": 2, "l1": 0, "l2": 1, "l3": 2, "abc": -1, "": -1}

_ROUNDING = 1e-9
"""A session may ask for this share more than its charger can give, as when its energy was computed from its power."""

_LONGEST_SESSION_H = 14 * 24.0
"""A session of which only one time can be read is assumed to last at most this long."""


@dataclass(frozen=True, kw_only=True)
class ChargingSessions:
    """Each array has an entry for each session. Only the `active` ones are in service and touch the horizon.

    `table` and `row` name a session's load. `arrival` and `departure` are in steps from the start of the horizon, and
    `phase` is 0 to 2, or -1 for all three. Energies are counted in the vehicle, from its arrival.
    """

    index: pd.Index
    active: Array
    table: Array
    row: Array
    phase: Array
    arrival: Array
    departure: Array
    energy: Array
    p_min: Array
    p_max: Array
    e_min: Array
    e_max: Array
    efficiency: Array
    clock: Array
    """Where each step of the horizon starts, on the scale of `arrival` and `departure`."""

    def at(self, rows: Array, table: str, row: Array) -> "ChargingSessions":
        """With some sessions at other loads."""
        tables, numbers = self.table.copy(), self.row.copy()
        tables[rows], numbers[rows] = table, row
        return replace(self, table=tables, row=numbers)


def read_sessions(net: pandapowerNet, charging: Any, steps: pd.Index, step_h: float) -> ChargingSessions | None:
    if charging is None:
        return None
    if not isinstance(charging, pd.DataFrame):
        raise InvalidInput(f"charging must be a DataFrame with a row for each session, not {type(charging).__name__}")
    tables = Tables({name: net.get(name) for name in ("bus", *HOSTS)} | {"charging": charging})
    table = tables["charging"]
    _check_columns(table)
    hosts, rows = _loads(table)
    arrival, departure, clock = _times(table, steps, step_h)
    first, last = steps_touched(np.sort(clock), arrival, departure)
    phase = np.array([_PHASES.get(str(word).strip().lower(), 3) for word in table.words("phase")], np.intp)
    table.refuse(phase == 3, "phase must be 'a', 'b' or 'c', or 'abc' or empty for all three")
    e_min, e_max = (bound[0] for bound in table.span("min_e_mwh", "max_e_mwh"))
    sessions = ChargingSessions(
        index=charging.index,
        active=table.live & (first <= last) & ~np.isnan(arrival + departure),
        table=hosts,
        row=rows,
        phase=phase,
        arrival=arrival,
        departure=departure,
        energy=table.numbers("e_mwh", must="not negative"),
        p_min=table.numbers("min_p_mw", 0.0, "finite"),
        p_max=table.numbers("max_p_mw", must="not negative"),
        e_min=e_min,
        e_max=e_max,
        efficiency=one_way_efficiency(table),
        clock=clock,
    )
    outside = _is_outside(arrival, departure, clock, step_h)
    sessions = _without_broken(table, sessions, outside)
    tables.raise_errors()
    sessions = _without_broken(table, _within_reach(table, sessions, step_h), outside)
    table.warn(~sessions.active, f"the session is outside the steps {steps[0]} to {steps[-1]}, and gets nothing")
    _warn_of_kilowatts(table, sessions)
    tables.raise_errors()
    tables.issue_warnings()
    return sessions


def _check_columns(table: Table) -> None:
    """Columns of the user's own, such as a name, pass. One that is nearly ours was probably meant to count."""
    missing = [column for column in _REQUIRED if column not in table] + ["load"] * all(n not in table for n in HOSTS)
    if missing and table.size:
        raise InvalidInput(
            f"charging has no column {listed(missing)}. Its columns are {listed(table.frame.columns, 20)}"
        )
    unused = [column for column in _KNOWN if column not in table]
    for column in (str(column) for column in table.frame.columns if column not in _KNOWN):
        if meant := difflib.get_close_matches(column.lower(), unused, 1, 0.7):
            table.tables.warnings.append(f"charging: the column {column!r} is ignored. Should it be {meant[0]!r}?")


def _loads(table: Table) -> tuple[Array, Array]:
    """In a net that has only asymmetric loads, the column `load` means those."""
    hosts, rows, given = np.full(table.size, "load", object), np.full(table.size, -1), np.zeros(table.size, int)
    for column in (column for column in HOSTS if column in table):
        only_asymmetric = not table.tables["load"].size and table.tables["asymmetric_load"].size
        host = table.tables["asymmetric_load" if only_asymmetric else column]
        keys = table.raw(column).astype(object)
        named = np.flatnonzero(~pd.isna(keys) & table.live)
        hosts[named], rows[named], given[named] = host.name, _rows_or_none(host, keys[named]), given[named] + 1
        unknown = np.isin(np.arange(table.size), named) & (rows < 0)
        table.refuse(unknown, f"{column} must be the label or the unique name of a row of net.{host.name}")
    table.refuse(given != 1, "it needs its load, in the column load or else in asymmetric_load")
    return hosts, rows


def _rows_or_none(host: Table, keys: Array) -> Array:
    """-1 for a key that means no row, so that the message can name its session."""
    try:
        return rows_meant(host, keys, "charging")
    except InvalidInput:
        if len(keys) == 1:
            return np.array([-1])
    which, distinct = pd.factorize(np.array([str(key) for key in keys], object))
    return np.concatenate([_rows_or_none(host, distinct[[number]]) for number in range(len(distinct))])[which]


def steps_touched(clock: Array, arrival: Array, departure: Array) -> tuple[Array, Array]:
    """Of each session, its first and its last step in a sorted `clock`. With none, the first is after the last."""
    return np.searchsorted(clock + 1, arrival, "right"), np.searchsorted(clock, departure) - 1


def _times(table: Table, steps: pd.Index, step_h: float) -> tuple[Array, Array, Array]:
    """The arrivals, the departures and the starts of the steps, all counted in steps on one clock."""
    if not table.size:
        return np.empty(0), np.empty(0), np.arange(len(steps), dtype=float)
    cells = np.array([table.frame[column].astype(object).to_numpy() for column in ("arrival", "departure")])
    times = steps.get_level_values(1) if has_periods(steps) and not isinstance(cells[0, 0], tuple) else steps
    moments, clock = np.full(cells.shape, np.nan), np.empty(len(steps))
    for number, (own_steps, own) in enumerate(_by_period(table, steps, times)):
        clock[own_steps] = clock_of(times[own_steps], step_h) + number * _PERIOD_SPAN
        if own.any():
            places = places_of(cells[:, own].ravel(), times[own_steps], step_h, "charging: arrival and departure")
            moments[:, own] = places.reshape(2, -1) + number * _PERIOD_SPAN
    for column, places in zip(("arrival", "departure"), moments, strict=True):
        hint = ". In the hour of a clock change it needs its time zone" * (getattr(times, "tz", None) is not None)
        table.refuse(
            np.isnan(places),
            f"{column} must be given as the profiles' steps are, such as {times[0]}, and be a time that exists{hint}",
        )
    table.refuse(moments[1] <= moments[0], "departure must be later than arrival")
    return moments[0], moments[1], clock


def _by_period(table: Table, steps: pd.Index, times: pd.Index) -> list[tuple[Array, Array]]:
    """Marks on the steps and on the sessions of each period. Periods with dates of their own need no telling apart."""
    if times is steps or ("period" not in table and times.is_unique):
        return [(np.ones(len(steps), bool), np.ones(table.size, bool))]
    periods = steps.get_level_values(0)
    if "period" not in table:
        raise InvalidInput(
            f"charging has no column period. It needs one, since the periods {listed(periods.unique(), 3)} have the "
            "same times"
        )
    found = periods.unique().get_indexer(pd.Index(table.frame["period"]))
    table.refuse(found < 0, f"period must be one of the profiles' periods: {listed(periods.unique())}")
    table.tables.raise_errors()
    return [(np.asarray(periods == label), found == number) for number, label in enumerate(periods.unique())]


def _is_outside(arrival: Array, departure: Array, clock: Array, step_h: float) -> Array:
    """The sessions outside the horizon, even if one of their two times is missing or the two are swapped."""
    longest = _LONGEST_SESSION_H / step_h
    start = np.where(np.isnan(arrival), departure - longest, arrival)
    end = np.where(np.isnan(departure), arrival + longest, departure)
    first, last = np.minimum(start, end), np.maximum(start, end)
    return ((first < clock.min()) & (last <= clock.min())) | (first >= clock.max() + 1)


def _without_broken(table: Table, sessions: ChargingSessions, outside: Array) -> ChargingSessions:
    """A year's log has invalid rows. Those outside the horizon are not refused, but count as out of service."""
    refused = [error.rows for error in table.tables.errors if isinstance(error, Remark) and error.table is table]
    broken = outside & np.any([np.zeros(table.size, bool), *refused], axis=0)
    table.live = table.matters = table.live & ~broken
    harmless = {"arrival": -2.0, "departure": -1.0, "energy": 0.0, "p_min": 0.0, "p_max": 0.0, "efficiency": 1.0}
    return replace(
        sessions, **{name: np.where(broken, value, getattr(sessions, name)) for name, value in harmless.items()}
    )


def _within_reach(table: Table, sessions: ChargingSessions, step_h: float) -> ChargingSessions:
    """Refuse sessions whose energy their own charger could not deliver, whatever the grid allows."""
    hours, energy = (sessions.departure - sessions.arrival) * step_h, sessions.energy
    most, least = (p * hours * sessions.efficiency for p in (sessions.p_max, np.maximum(sessions.p_min, 0.0)))
    table.refuse(sessions.p_min > sessions.p_max, "min_p_mw is above max_p_mw: lower the one or raise the other")
    for bad, reach, text in (
        (energy > most * (1 + _ROUNDING), most, "more than max_p_mw can deliver"),
        (energy < least * (1 - _ROUNDING), least, "less than min_p_mw delivers"),
    ):
        if (bad := bad & table.live).any():
            first = np.argmax(bad & sessions.active)
            example = f"session {table.labels[first]} asks for {energy[first]:.6g} MWh, against {reach[first]:.6g} MWh"
            table.refuse(bad, f"e_mwh is {text} from arrival to departure, even with no grid limit: {example}")
    table.refuse(
        (sessions.e_min > 0) | (sessions.e_max < energy),
        "min_e_mwh and max_e_mwh are counted from the arrival, so their range must include 0 and e_mwh",
    )
    return replace(sessions, energy=np.clip(energy, least, most))


def _warn_of_kilowatts(table: Table, sessions: ChargingSessions) -> None:
    for name in HOSTS:
        if (mine := (sessions.table == name) & sessions.active).any():
            too_large = mine & (
                sessions.p_max > strongest_connection(table.tables[name])[np.where(mine, sessions.row, 0)]
            )
            table.warn(too_large, "max_p_mw is more than any connection at its voltage carries. Is it in kW?")
