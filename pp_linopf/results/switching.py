"""The result columns that say how a net was switched."""

import numpy as np

from pp_linopf.reading.faults import FAULTABLE
from pp_linopf.reading.switching import switched_off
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
