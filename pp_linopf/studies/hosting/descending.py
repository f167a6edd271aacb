"""The descent of the outage study, for one fault at one step, with a new connection of any size at any bus."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.reading.elements.faults import Fault
from pp_linopf.reading.elements.units import make_units
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.bounds import StateScreen
from pp_linopf.studies.outages.descent import nearest_to_limits
from pp_linopf.studies.outages.outage import Outages, cuts_off_load
from pp_linopf.studies.outages.restoring import SMALL_GRID
from pp_linopf.studies.outages.switchings import SwitchingActions
from pp_linopf.switching.screen import Screen, set_point_powers
from pp_linopf.switching.sections import Sections


class Descended(NamedTuple):
    """The `switching` that comes nearest to the limits at the set points, if any supplies all, and whether it
    `holds`."""

    switching: SwitchingActions | None
    holds: bool


class FaultDescent:
    """The switchgear is read once, which takes longer than most descents.

    Unless this `has_last_word`, the whole outage study may do better: by a dispatch, or by trying every state.
    """

    def __init__(self, outages: Outages, fault: Fault, backend: Backend) -> None:
        self.most_operations, self.backend, self.has_last_word = outages.most_operations, backend, False
        self.choices: list[Sections] = []
        """The ways to cut the grid into sections. There is none if the fault takes away every source."""
        if not outages.has_source(outage := outages.protection.isolate([fault])):
            return
        self.gear, sections = outages.switchable_after(outage)
        grid = self.gear.case.grid
        self.has_load, self.cuts_off_load = (
            outages.customers.at_nodes(grid) > 0,
            cuts_off_load(outages.customers, self.gear, sections),
        )
        is_flexible = StateScreen(grid, sections, self.gear.stays_on, backend).is_flexible
        self.has_last_word = not is_flexible and sections.count > SMALL_GRID
        # As in the outage study, closed loops are opened only where nothing holds with them.
        self.choices.append(sections)
        if (sections.switchable != self.gear.switchable).any():
            self.choices.append(Sections(grid, self.gear.switchable, self.gear.to_close))

    def with_connection(self, bus: Any, fed_in: complex, needs_supply: bool) -> Descended:
        """`fed_in` is its P + jQ. The outage study ends with the same descent, so it finds whatever holds here."""
        if not self.choices:
            return Descended(None, False)
        grid, has_load, as_closed = self.gear.case.grid, self.has_load.copy(), self.choices[0]
        node, may_switch = grid.buses.nodes_of([bus]), self.cuts_off_load
        if needs_supply and node[0] < 0:
            return Descended(None, False)
        if needs_supply:
            has_load[node] = True
            may_switch |= not as_closed.energised(as_closed.present())[as_closed.of_node[node[0]]]
        if not may_switch:
            return Descended(frozenset(), False)
        new = make_units("new", 1.0, np.zeros(1), node, p=np.array([[fed_in.real]]), q=np.array([[fed_in.imag]]))
        grid, found = replace(grid, units=grid.units | {"new": new}), []
        for sections in self.choices:
            screen = Screen(grid, sections, self.gear.stays_on, set_point_powers(grid), self.backend)
            loaded = np.bincount(sections.of_node, has_load, sections.count) > 0
            if (nearest := nearest_to_limits(sections, screen, loaded, self.most_operations)) is not None:
                switching = frozenset(self.gear.changes(sections.conducts(nearest.state)))
                if nearest.excess <= 0:
                    return Descended(switching, True)
                found.append((nearest.excess, switching))
        return Descended(min(found, key=lambda own: own[0])[1] if found else None, False)
