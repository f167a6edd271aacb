"""The limits that no single power flow can check: energies, ramps, and the load that must not be shed.

Energies are recomputed from the result's powers, so that they do not depend on the solver's own energy variables.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.checking.twin import private_copy
from pp_linopf.grid.over_time import Stores
from pp_linopf.reading.additions import extended
from pp_linopf.reading.elements.time_coupling import RAMP, RAMPED, load_bands, storage_energy
from pp_linopf.reading.elements.units import read_demand
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.results.facts import CHARGING
from pp_linopf.results.record import ResultTables
from pp_linopf.results.sessions import SessionPowers

_TOLERANCE, _LEAST_TOLERANCE = 1e-4, 1e-6
"""As a share of the largest value that the element reaches, and at least this much in MW or MWh."""

Finding = tuple[int, tuple[Any, ...]]
"""A point's row, with (element, index, limit, bound, value)."""


def broken_in_schedule(net: pandapowerNet, record: ResultTables, charging: SessionPowers | None) -> list[Finding]:
    if record.added:
        net = private_copy(net)
        for name, rows in record.added.items():
            net[name] = extended(net[name], rows[~rows.index.isin(net[name].index)])
    tables = Tables(net, record.inputs)
    found = list(_floors(tables["load"], record))
    if record.step_h is not None:
        found += _ramps(tables, record, record.step_h)
        found += _energies(tables, record, record.step_h)
        found += [] if charging is None else _deliveries(record, charging, record.step_h)
    return found


def _beyond(element: str, labels: Any, limit: str, bound: Array, value: Array, sign: float) -> Iterator[Finding]:
    """`sign` is 1 for an upper limit, and -1 for a lower one. NaN is never beyond."""
    tolerance = np.fmax(_TOLERANCE * np.fmax.reduce(np.abs(value)), _LEAST_TOLERANCE)
    bound = np.broadcast_to(bound, value.shape)
    for row, item in np.argwhere(sign * (value - bound) > tolerance).tolist():
        yield row, (element, labels[item], limit, float(bound[row, item]), float(value[row, item]))


def _voltage(table: Table, record: ResultTables) -> Array:
    return np.mean([vm[:, table.rows_of("bus", "bus")] for vm in record.starting_with("bus", "vm_")], axis=0)


def _own_power(table: Table, record: ResultTables, on: Array) -> Array:
    """Each row's P without that of its vehicles. NaN for the rows that are not `on`, or not supplied."""
    power = np.sum(record.starting_with(table.name, "p_"), axis=0)
    if table.name == "load" and (vehicles := record.fact(CHARGING)) is not None:
        power = power - np.nan_to_num(vehicles)
    return np.where(on & table.live & ~np.isnan(_voltage(table, record)), power, np.nan)


def _is_sheddable(table: Table) -> Array:
    return np.asarray(~np.isnan(table.series("shedding_cost_eur_per_mw")).all(axis=0))


def _floors(loads: Table, record: ResultTables) -> Iterator[Finding]:
    if "shedding_floor_mw" in loads and "load" in record.columns:
        factor = read_demand(loads.tables, loads).factor("p", _voltage(loads, record) ** 2)[0]
        floor = np.minimum(loads.series("shedding_floor_mw"), loads.series("p_mw") * loads.series("scaling", 1.0))
        served = _own_power(loads, record, _is_sheddable(loads)) / factor
        yield from _beyond("load", loads.labels, "shedding_floor_mw", floor, served, -1.0)


def _ramps(tables: Tables, record: ResultTables, step_h: float) -> Iterator[Finding]:
    for name in (name for name in RAMPED if name in record.columns and RAMP in tables[name]):
        table = tables[name]
        varies = table.flags("controllable", name == "gen") | table.flags("slack", False) | _is_sheddable(table)
        rate = np.abs(np.diff(_own_power(table, record, varies), axis=0, prepend=np.nan)) / step_h
        rate[record.first_steps[:, 0]] = np.nan
        yield from _beyond(name, table.labels, RAMP, table.numbers(RAMP), rate, 1.0)


def _energies(tables: Tables, record: ResultTables, step_h: float) -> Iterator[Finding]:
    accounts = {"load": load_bands(tables["load"])} if "load" in record.columns else {}
    if (start := record.fact("storage.start_soc_percent")) is not None:
        accounts["storage"] = _storage_from(tables["storage"], record, start[0], step_h)
    for name, stores in accounts.items():
        if stores.free.any():
            table = tables[name]
            energy = stores.energy_under(_own_power(table, record, stores.free), record.first_steps, step_h)
            yield from _beyond(name, table.labels, "min_e_mwh", stores.e_min, energy, -1.0)
            yield from _beyond(name, table.labels, "max_e_mwh", stores.e_max, energy, 1.0)


def _storage_from(table: Table, record: ResultTables, start_percent: Array, step_h: float) -> Stores:
    """The net may hold another state of charge by now. Storage that a study sized starts where it ends."""
    is_new = table.index.isin(record.added["storage"].index if "storage" in record.added else [])
    last_steps = np.flatnonzero(np.roll(record.first_steps, -1))
    percent = np.where(is_new, record.columns["storage"]["soc_percent"][last_steps], start_percent)
    return replace(storage_energy(table, step_h), e_start=percent / 100 * table.numbers("max_e_mwh"))


def _deliveries(record: ResultTables, charging: SessionPowers, step_h: float) -> list[Finding]:
    """The charging sessions that get more or less energy than is due. Each is reported at the last step."""
    due, efficiency = record.fact("charging.due_mwh"), record.fact("charging.efficiency")
    if due is None or efficiency is None:
        return []
    efficiency, labels = efficiency[0, charging.session], charging.sessions.to_flat_index()
    stored = charging.p_mw * np.where(charging.p_mw > 0, efficiency, 1 / efficiency)
    delivered = step_h * np.bincount(charging.session, stored, len(labels))[None]
    missed = [found for sign in (-1.0, 1.0) for _, found in _beyond("charging", labels, "e_mwh", due, delivered, sign)]
    return [(len(charging.steps) - 1, found) for found in missed]


def allow_for_vehicles(twin: pandapowerNet, record: ResultTables, row: int) -> None:
    """Shift each load's P limits by its vehicles' power, which `apply_point` has added to its `p_mw`."""
    if (vehicles := record.fact(CHARGING)) is not None:
        for column in (column for column in ("min_p_mw", "max_p_mw") if column in twin["load"]):
            twin["load"][column] = twin["load"][column] + np.nan_to_num(vehicles[row])
