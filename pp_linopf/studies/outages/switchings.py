"""Faults and the switching after them by their labels, so that they can be tried on a net that has since changed."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.errors import Infeasible, InvalidInput, OutOfTime, SolverFailed
from pp_linopf.reading.elements.faults import Fault
from pp_linopf.reading.tables import Overlay, Tables
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.bounds import StateScreen
from pp_linopf.studies.outages.descent import nearest_to_limits
from pp_linopf.studies.outages.outage import Change, Outages, PostFaultState, cuts_off_load
from pp_linopf.studies.outages.restoring import SMALL_GRID
from pp_linopf.switching.sections import Sections

FAULTED = ("line", "trafo", "trafo3w")

SUPPLY = "n_minus_1"
"""The name under which the supply after a fault stands among the limits."""

FaultName = tuple[str, Any]
"""A table and a label, which unlike a row stays the same when the net grows."""

Switching = frozenset[Change]
"""What is switched after the isolation."""


def faults_in(tables: Tables) -> dict[FaultName, Fault]:
    """Of every line and transformer that is in service."""
    return {
        (name, label): (name, row)
        for name in FAULTED
        for row, label in enumerate(tables[name].labels.tolist())
        if tables[name].live[row]
    }


def states_after(outages: Outages, fault: Fault, switching: Switching) -> Overlay | None:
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


class Descended(NamedTuple):
    """The `switching` that comes nearest to the limits at the set points, if any supplies all, and whether it `holds`.

    Unless this `is_last_word`, the outage study may do better, by a dispatch or by trying every state of a small net.
    """

    switching: Switching | None
    holds: bool
    is_last_word: bool


def descended(outages: Outages, fault: Fault, backend: Backend) -> Descended:
    """By quick power flows alone. The outage study ends with the same descent, so it finds what holds here."""
    if not outages.has_source(outage := outages.protection.isolate([fault])):
        return Descended(None, False, False)
    gear, sections = outages.switchable_after(outage)
    screen_of = partial(StateScreen, gear.case.grid, stays_on=gear.stays_on, backend=backend)
    judge = screen_of(sections)
    if not cuts_off_load(outages.customers, gear, sections):
        return Descended(frozenset(), bool(judge(sections.present()[None])["holds"][0]), not judge.is_flexible)
    is_last_word, found = not judge.is_flexible and sections.count > SMALL_GRID, []
    # As in the outage study, closed loops are opened only where nothing holds with them.
    has_loops = (sections.switchable != gear.switchable).any()
    for own in (sections, *[Sections(gear.case.grid, gear.switchable, gear.to_close)] * bool(has_loops)):
        has_load = np.bincount(own.of_node, outages.customers.at_nodes(gear.case.grid), own.count) > 0
        screen = (judge if own is sections else screen_of(own)).screen
        if (nearest := nearest_to_limits(own, screen, has_load, outages.most_operations)) is not None:
            switching = frozenset(gear.changes(own.conducts(nearest.state)))
            if nearest.excess <= 0:
                return Descended(switching, True, is_last_word)
            found.append((nearest.excess, switching))
    return Descended(min(found, key=lambda own: own[0])[1] if found else None, False, is_last_word)
