"""The result columns that say how a net was switched, and the ratings of its switches."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed
from pp_linopf.reading.elements.faults import FAULTABLE
from pp_linopf.reading.elements.switchgear import switched_off
from pp_linopf.reading.tables import Tables
from pp_linopf.results.record import ResultTables

SERVICE_TABLES = (*FAULTABLE, "dcline")


def add_switching_columns(record: ResultTables, tables: Tables) -> None:
    """`closed`, which for a line is False if it is out of service or has an open switch."""
    states = {"switch": tables["switch"].flags("closed", None), "line": tables["line"].live & ~switched_off(tables)}
    for name in (name for name in states if name in record.columns):
        record.columns[name]["closed"] = np.tile(states[name], (len(record.points), 1))


def add_service_columns(record: ResultTables, tables: Tables) -> None:
    for name in (name for name in SERVICE_TABLES if name in record.columns):
        record.columns[name]["in_service"] = tables[name].live[None].copy()


def add_isolation_columns(record: ResultTables, locked: dict[str, Array]) -> None:
    """`isolating` marks the switches and lines that must stay open until a fault is repaired."""
    for name in (name for name in ("switch", "line") if name in record.columns):
        record.columns[name]["isolating"] = locked.get(name, np.zeros(len(record.labels[name]), bool))[None].copy()


def overloaded_switches(record: ResultTables, tables: Tables) -> tuple[str, ...]:
    """A warning, if there are any. A rating is no limit of the models, and switching can put a feeder on one switch."""
    if np.isnan(tables["switch"].numbers("in_ka")).all():
        return ()
    if not (over := (record.columns["switch"]["loading_percent"] > 100.0).any(axis=0)).any():
        return ()
    return (
        f"switch {listed(record.labels['switch'][over])}: the current exceeds in_ka, which is not kept as a limit. "
        "Lower the max_loading_percent of the branch, or mark the switch as not controllable",
    )
