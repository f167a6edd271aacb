"""Faults and the switching after them by their labels, so that they can be tried on a net that has since changed."""

from dataclasses import replace
from typing import Any

from pp_linopf.errors import Infeasible, InvalidInput, OutOfTime, SolverFailed
from pp_linopf.reading.elements.faults import Fault
from pp_linopf.reading.tables import Overlay, Tables
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.outage import Change, Outages, PostFaultState

FAULTED = ("line", "trafo", "trafo3w")

SUPPLY = "n_minus_1"
"""The name under which the supply after a fault stands among the limits."""

FaultName = tuple[str, Any]
"""A table and a label, which unlike a row stays the same when the net grows."""

SwitchingActions = frozenset[Change]
"""What is switched after the isolation."""


def faults_in(tables: Tables) -> dict[FaultName, Fault]:
    """Of every line and transformer that is in service."""
    return {
        (name, label): (name, row)
        for name in FAULTED
        for row, label in enumerate(tables[name].labels.tolist())
        if tables[name].live[row]
    }


def states_after(outages: Outages, fault: Fault, switching: SwitchingActions) -> Overlay | None:
    """None if no source is left, if the net lacks one of the switches, or if that one isolates the fault."""
    outage, tables = outages.protection.isolate([fault]), outages.intact.tables
    for name, label, closed in switching:
        if label not in tables[name].index or outage.locked[name][row := tables[name].index.get_loc(label)]:
            return None
        (outage.closed if name == "switch" else outage.in_service[name])[row] = closed
    return outage.overlay if outages.has_source(outage) else None


def resupplied(outages: Outages, fault: Fault, backend: Backend) -> PostFaultState | None:
    """By the outage study. None if it loses load that has any priority, or breaks a limit."""
    try:
        after = replace(outages, all_or_nothing=True).after(fault, True, backend)
    except OutOfTime:
        raise
    except (Infeasible, SolverFailed, InvalidInput):
        return None
    return after if after.failure is None and not outages.customers.weighed(after.lost) else None
