"""N-1 for a plan: which faults must be resupplied, by which switching, and whether they are.

The outage study has the last word on whether a fault is resupplied. But it only drops load where limits break, and so
does not show what to build. For that, each watched fault has a few switchings that supply all, whatever the limits say.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import OutOfTime
from pp_linopf.reading.elements.faults import Fault
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.bounds import StateScreen
from pp_linopf.studies.outages.descent import states_that_supply_all
from pp_linopf.studies.outages.outage import Outages, cuts_off_load
from pp_linopf.studies.outages.switchings import FaultName, SwitchingActions, faults_in
from pp_linopf.studies.reinforcement.building import Builder
from pp_linopf.studies.reinforcement.conditions import Condition

_MOST_STARTS, _MOST_EXCHANGES = 3, 20
"""The most ways to close ties that are kept, and the most branch exchanges of the best."""


@dataclass(frozen=True)
class Reach:
    """What switching could resupply in one switching state, if all routes had a tie and no limit counted.

    `beyond` has, for each fault that leaves any, the buses with load that nothing can reach, and `lost_mw` that load.
    After some faults there is `nothing_to_resupply` at all.
    """

    loaded_buses: Array
    beyond: dict[FaultName, Array]
    lost_mw: dict[FaultName, float]
    nothing_to_resupply: set[FaultName]
    lacks_switches: bool = False
    """Whether most faults take load with them, for want of a switch between the two."""

    @staticmethod
    def of(outages: Outages, backend: Backend) -> "Reach":
        """`outages` are those of the net with all ties, and with each load at its peak."""
        loads = [own[(own["p_mw"] > 0) & (own["priority"] > 0)] for own in outages.customers.loads.values()]
        bus, p_mw = (
            np.concatenate([np.empty(0, np.int64), *(own[column] for own in loads)]) for column in ("bus", "p_mw")
        )
        rows, reach = outages.intact.tables["bus"].positions(bus), Reach(np.unique(bus), {}, {}, set())
        faults, with_load = faults_in(outages.intact.tables), 0
        for name, fault in faults.items():
            if backend.out_of_time:
                raise OutOfTime()
            is_cut_off = is_beyond = np.ones(len(rows), bool)
            if outages.has_source(outage := outages.protection.isolate([fault])):
                gear, sections = outages.switchable_after(outage)
                nodes = gear.case.topology.bus_node[rows]
                is_beyond = nodes < 0
                is_cut_off = is_beyond | ~sections.energised(sections.present())[sections.of_node[nodes]]
            if is_beyond.any():
                reach.beyond[name], reach.lost_mw[name] = np.unique(bus[is_beyond]), float(p_mw[is_beyond].sum())
                with_load += not outages.protection.isolates_alone(fault)
                if np.array_equal(is_beyond, is_cut_off):
                    reach.nothing_to_resupply.add(name)
        return replace(reach, lacks_switches=with_load > len(faults) / 2)

    def excused(self, name: FaultName, builder: Builder) -> Array | None:
        """The buses whose load may be lost. None for a spur, of which nothing is asked, nor of a circuit beside it."""
        name = name[0], builder.copies.get(name, name[1])
        return None if name in self.nothing_to_resupply else self.beyond.get(name, np.empty(0, np.int64))


@dataclass(eq=False)
class WatchedFault:
    """A fault at a step, with the `switchings` that are known for it.

    The outage study does not find the `banned` ones.
    """

    name: FaultName
    step: int
    reach: Reach
    switchings: list[SwitchingActions] = field(default_factory=list)
    banned: set[SwitchingActions] = field(default_factory=set)
    secure_with: set[frozenset[int]] = field(default_factory=set)
    """The plans that the outage study has found secure, perhaps only by moving what is controllable."""

    def learn(self, switchings: list[SwitchingActions]) -> list[SwitchingActions]:
        """Returns those that are new."""
        new = [own for own in dict.fromkeys(switchings) if own not in self.switchings and own not in self.banned]
        self.switchings += new
        return new


@dataclass(frozen=True)
class Resupply:
    """One switching after a fault. It closes the ties at the sites `ties`, of which the plan lacks the `missing`."""

    switching: SwitchingActions
    condition: Condition
    ties: tuple[int, ...]
    missing: int

    @property
    def violation(self) -> float:
        """A tie that is missing counts like a doubled loading."""
        return self.condition.violation + self.missing


@dataclass(frozen=True)
class AfterFault:
    """`is_secure` by one of the `resupplies`, or else by the outage study, which may also move controllable units.

    A branch that is not `isolated_alone` takes a bus with it, and any circuit beside it.
    """

    watched: WatchedFault
    resupplies: list[Resupply]
    is_secure: bool
    isolated_alone: bool

    @property
    def best(self) -> Resupply | None:
        return min(self.resupplies, key=lambda own: own.violation, default=None)

    @property
    def violation(self) -> float:
        """Without a power flow it is large, but not infinite: a plan can still be found from there."""
        return 0.0 if self.is_secure else min(np.inf if self.best is None else self.best.violation, 1e3)

    @property
    def name(self) -> Hashable:
        return self.watched.name, self.watched.step


def switchings_that_supply_all(
    outages: Outages, fault: Fault, excused: Array, backend: Backend
) -> list[SwitchingActions]:
    """A few that come nearest to the limits: each tie alone, and the best with load moved on to other feeders."""
    outages = outages.excusing(excused)
    if not outages.has_source(outage := outages.protection.isolate([fault])):
        return []
    gear, sections = outages.switchable_after(outage)
    if not cuts_off_load(outages.customers, gear, sections):
        return [frozenset()]
    screen = StateScreen(gear.case.grid, sections, gear.stays_on, backend).screen

    def relief(states: Array) -> Array:
        return np.nan_to_num(screen(states).relief[:, 0], nan=np.inf)

    def as_switching(state: Array) -> SwitchingActions:
        return frozenset(gear.changes(sections.conducts(state)))

    has_load = np.bincount(sections.of_node, outages.customers.at_nodes(gear.case.grid), sections.count) > 0
    states = states_that_supply_all(sections, has_load)
    if not len(states):
        return []
    found = list(states[np.argsort(relief(states), kind="stable")[:_MOST_STARTS]])
    state = found[0]
    for _ in range(_MOST_EXCHANGES):
        around = np.vstack((state, sections.exchanges(sections.layout(state))))
        # Among equals the first is the state itself, so no operation is spent for nothing.
        if not (best := int(np.round(relief(around), 4).argmin())):
            break
        state = around[best]
    return [as_switching(own) for own in (*found, state)]
