"""One outage, from its faults to the state that the grid is left in."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.allowed_set_points import set_points_are_allowed
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure, Infeasible, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.tree import forest
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.reading.checks.fixed_batteries import warn_of_spent_batteries
from pp_linopf.reading.elements.emergency import emergency_limits
from pp_linopf.reading.elements.faults import Fault, Outage, Protection
from pp_linopf.reading.elements.firmness import warn_of_unknown_charge
from pp_linopf.reading.elements.positions import warn_of_movable_off_load_taps
from pp_linopf.reading.elements.switchgear import Switchgear, read_switchgear
from pp_linopf.reading.elements.units import node_of
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Overlay
from pp_linopf.reading.timeseries.horizon import MOMENT, Horizon
from pp_linopf.reading.topology import read_topology
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.bounds import StateScreen
from pp_linopf.studies.outages.customers import Customers
from pp_linopf.studies.outages.dispatch import by_power_flow, by_program
from pp_linopf.studies.outages.generation import TURNING_DOWN_PRICE, Generation, with_turning_down_priced
from pp_linopf.studies.outages.restoring import RestorationSearch, Restored
from pp_linopf.switching.sections import Sections, fixed_chords
from pp_linopf.timeseries.coupled_steps import lost_energy

Change = tuple[str, Any, bool]

_LARGE_NODES = 500
"""From this size on, an N-1 study keeps no case's tables, and even a single power flow is worth the kernels."""

_MOST_SPUR_SWITCHES = 600
"""Enough for every transformer and LV feeder of an MV grid."""

_WORTH_OPENING_A_LOOP = 1e-4
"""The share of the lost load that opening closed loops must save. Less is within the tolerance of the shedding."""


@dataclass(frozen=True, kw_only=True)
class PostFaultState:
    """`case` is of the net as it is switched then, or None if no source is left.

    With a `failure`, the `optimum` is the point that comes nearest to the limits, if there is any. `lost` is as
    `Customers` gives it, and `gap` the share of it that other switching might yet save. The `locked` switches and lines
    isolate the faults.
    """

    states: Overlay
    case: Case | None
    optimum: Optimum | None
    lost: dict[str, Array]
    failure: Failure | None = None
    isolation: list[Change] = field(default_factory=list)
    restoration: list[Change] = field(default_factory=list)
    gap: float = 0.0
    locked: dict[str, Array] = field(default_factory=dict)

    @property
    def lost_mw(self) -> float:
        return float(sum(lost.sum() for lost in self.lost.values()))


@dataclass(frozen=True, kw_only=True)
class Outages:
    """What all outages of one net share. `intact` is the net without any, with its emergency limits."""

    intact: Case
    customers: Customers
    generation: Generation
    protection: Protection
    spec: ProblemSpec
    most_operations: float
    excused: Array | None = None
    """The labels of buses whose load does not count."""
    all_or_nothing: bool = False
    """Whether a restoration is only asked if all load can be supplied, and not how much."""

    @staticmethod
    def of(study: Study, most_operations: float, switches: bool, horizon: Horizon = MOMENT) -> "Outages":
        horizon = horizon.changed(emergency_limits(study.net, horizon.overlay))
        intact = study.read(horizon, chooses_off_load=False, couples_steps=False)
        if switches:  # Check the data behind open ties here, so that an error does not surface in just some cases.
            read_switchgear(intact.tables.variant(intact.tables.overlay), intact.variant)
        study.warn_if_unlimited(intact)
        return Outages(
            intact=intact,
            customers=Customers.of(intact),
            generation=Generation.of(intact.grid),
            protection=Protection(intact.tables),
            spec=study.spec(intact, "losses", moves="free"),
            most_operations=most_operations,
        )

    def at(self, step: int) -> "Outages":
        """Of the net as it stands at one step of the horizon."""
        intact = replace(self.intact, horizon=self.intact.horizon.moment(step)).variant()
        own: dict[str, Any] = {"customers": Customers.of(intact), "generation": Generation.of(intact.grid)}
        return replace(self, intact=intact, spec=replace(self.spec, steps=None), **own).excusing(self.excused)

    def excusing(self, buses: Array | None) -> "Outages":
        return (
            self
            if buses is None or not len(buses)
            else replace(self, customers=self.customers.without(buses), excused=buses)
        )

    @property
    def is_large(self) -> bool:
        return self.intact.grid.nodes >= _LARGE_NODES

    @cached_property
    def allows_set_points(self) -> Array:
        return set_points_are_allowed(self.intact.grid)

    def switched(self, states: Overlay, steps: Array | None = None) -> Case:
        """The case with the switches and elements in some `states`, over all steps or some."""
        intact, changes = self.intact, {**states, **self._tripped_dc_lines(states)}
        if steps is not None:
            intact = replace(intact, horizon=intact.horizon.at(steps))
        return intact.variant(changes)

    def problem_of(self, grid: Grid) -> tuple[Grid, ProblemSpec]:
        """What is optimised after a fault: first the load by its priority, then the generation, then the losses."""
        grid, spec = self.customers.with_shedding_by_priority(grid), self.spec
        # A model without limits has no reason to turn a plant down, and nothing to hold it at its set point.
        if spec.model.enforces_limits and (priced := with_turning_down_priced(grid)) is not None:
            return priced, replace(spec, weights={**spec.weights, "redispatch": 1.0})
        return grid, spec

    def without_switching(self, faults: list[Fault], backend: Backend) -> PostFaultState:
        return self._as_it_stands(Outage.of(self.intact.tables, faults), backend)

    def lost_generation_mw(self, after: PostFaultState) -> float:
        grid = None if after.case is None else after.case.grid
        return self.generation.lost_mw(grid, None if after.optimum is None else after.optimum.points)

    def warn_of_other_causes(self, falls_short: bool, backend: Backend, when: str = "") -> None:
        """Warn of what else has shaped the answer: doubtful taps and batteries, and limits broken beforehand.

        The study `falls_short` if it has lost load or broken a limit.
        """
        tables = self.intact.tables
        warn_of_movable_off_load_taps(tables, self.intact.grid.taps, "after a fault")
        warn_of_spent_batteries(
            tables, ~tables["storage"].flags("controllable", False), discharging=True, charging=False
        )
        if falls_short:
            warn_of_unknown_charge(tables)
        if not falls_short or backend.out_of_time:
            return
        # Load that is dropped to mend a limit of the intact net would be put down to the fault.
        failure = self.without_switching([], backend).failure
        if isinstance(failure, Infeasible):
            warn(f"the net breaks its limits even without a fault{when}, which counts against every outage: {failure}")

    def after(self, fault: Fault, restore: bool, backend: Backend) -> PostFaultState:
        """One case of an N-1 study."""
        if restore:
            return self.restored([fault], backend, even_if_supplied=False)
        return self.without_switching([fault], backend)

    def restored(self, faults: list[Fault], backend: Backend, *, even_if_supplied: bool) -> PostFaultState:
        """Unless `even_if_supplied`, nothing is switched where the isolation cuts off no load."""
        outage = self.protection.isolate(faults)
        if not self.has_source(outage):
            return self._as_it_stands(outage, backend)
        gear = self._switchgear_after(outage)
        all_switchable, gear = gear.switchable, _without_small_spurs(gear)
        outside_loops, loops = _outside_present_loops(gear)
        sections = Sections(gear.case.grid, outside_loops, gear.to_close)
        if not even_if_supplied and not cuts_off_load(self.customers, gear, sections):
            return self._as_it_stands(outage, backend)
        best, is_proven = self._search(outage, gear, sections, backend)
        if loops and (best is None or best.lost > 0) and not backend.out_of_time:
            # Opening the loops may save more. Keeping some of them and opening others is not tried.
            radial = Sections(gear.case.grid, gear.switchable, gear.to_close)
            other, is_other_proven = self._search(outage, gear, radial, backend)
            is_proven = is_proven and is_other_proven and loops == 1
            if other is not None and (best is None or other.lost < best.lost * (1 - _WORTH_OPENING_A_LOOP)):
                best, sections = other, radial
        is_proven = is_proven and np.array_equal(all_switchable, gear.switchable)
        if best is None:
            return replace(self._as_it_stands(outage, backend), gap=0.0 if is_proven else 1.0)
        unproven = 0.0 if is_proven else best.lost
        # `best.lost` is rounded, so the share can come out just above 1.
        gap = min(unproven / self.customers.weighed(best.solved.lost), 1.0) if unproven else 0.0
        restoration = _in_order(gear, sections, best.state)
        return replace(best.solved, isolation=outage.changes, locked=outage.locked, restoration=restoration, gap=gap)

    def _switchgear_after(self, outage: Outage) -> Switchgear:
        overlay = {**self.intact.tables.overlay, **outage.overlay, **self._tripped_dc_lines(outage.overlay)}
        return read_switchgear(self.intact.tables.variant(overlay), self.intact.variant, outage.locked)

    def switchable_after(self, outage: Outage) -> tuple[Switchgear, Sections]:
        """What a restoration may operate, with closed loops left as they are."""
        gear = _without_small_spurs(self._switchgear_after(outage))
        return gear, Sections(gear.case.grid, _outside_present_loops(gear)[0], gear.to_close)

    def _search(
        self, outage: Outage, gear: Switchgear, sections: Sections, backend: Backend
    ) -> tuple[Restored[PostFaultState] | None, bool]:
        """The best state of these sections that keeps the limits, and whether it is sure that none supplies more."""
        grid, customers = gear.case.grid, self.customers
        load = np.bincount(sections.of_node, customers.at_nodes(grid), sections.count)

        power = np.bincount(sections.of_node, _power_at_nodes(grid), sections.count)

        def optimise(state: Array) -> tuple[PostFaultState, float, float]:
            states = outage.overlay | gear.states_overlay(sections.conducts(state))
            after = self.dispatched(states, backend, explains=False)
            if after.failure is not None:
                raise after.failure
            case, optimum = after.case, after.optimum
            assert case is not None and optimum is not None
            shed = customers.weighed(after.lost) - customers.weighed(customers.lost(case.grid, None))
            turned_down = self.generation.turned_down_mw(case.grid, optimum.points)
            return after, shed, lost_energy(case.grid, optimum.points) + TURNING_DOWN_PRICE * turned_down

        judge = StateScreen(grid, sections, gear.stays_on, backend)
        search = RestorationSearch(
            sections,
            judge,
            load,
            power,
            customers.usual_priority,
            self.most_operations,
            optimise,
            backend,
            self.all_or_nothing,
        )
        return search.run(), search.is_exhaustive

    def has_source(self, outage: Outage) -> bool:
        tables, live = self.intact.tables, np.append(outage.in_service["bus"], False)
        slacks = {"ext_grid": tables["ext_grid"].live, "gen": tables["gen"].live & tables["gen"].flags("slack", False)}
        return any(live[tables[name].rows_of("bus", "bus")[rows]].any() for name, rows in slacks.items())

    def _tripped_dc_lines(self, states: Overlay) -> Overlay:
        """A DC line that has lost one end trips."""
        if not self.intact.tables["dcline"].size:
            return {}
        tables = self.intact.tables.variant({**self.intact.tables.overlay, **states})
        topology, dc_lines = read_topology(tables), tables["dcline"]
        works = (node_of(dc_lines, topology, "from_bus") >= 0) & (node_of(dc_lines, topology, "to_bus") >= 0)
        return {("dcline", "in_service"): 1.0 * works[None]}

    def dispatched(self, states: Overlay, backend: Backend, *, explains: bool = True) -> PostFaultState:
        """With the switches and elements in some `states`, which leave a source. Saying why they fail takes long."""
        case = self.switched(states)
        grid, spec = self.problem_of(case.grid)
        optimum, failure = (self.is_large and by_power_flow(grid, spec, backend)) or by_program(
            grid, spec, backend, explains
        )
        lost = self.customers.lost(case.grid, None if optimum is None else optimum.points)
        return PostFaultState(states=states, case=case, optimum=optimum, lost=lost, failure=failure)

    def _as_it_stands(self, outage: Outage, backend: Backend) -> PostFaultState:
        states = outage.overlay
        if not self.has_source(outage):
            lost = self.customers.lost(None, None)
            after = PostFaultState(states=states, case=None, optimum=None, lost=lost)
        else:
            after = self.dispatched(states, backend)
        return replace(after, isolation=outage.changes, locked=outage.locked)


def _power_at_nodes(grid: Grid) -> Array:
    """In MVA, whether it is taken or given."""
    units = (own for own in grid.at_set_points().units.values())
    return np.sum(
        [np.bincount(own.node, np.hypot(own.p[0], own.q[0]) * ~own.slack, grid.nodes) for own in units], axis=0
    )


def _without_small_spurs(gear: Switchgear) -> Switchgear:
    """A closed switch on no loop can only drop what lies behind it.

    An MV grid with its LV grids has thousands, which would take all the search's time. So only those with the most
    power behind them may be opened, and the others stay closed.
    """
    grid = gear.case.grid
    spurs = np.flatnonzero(gear.switchable & (gear.to_close == 0) & ~grid.tree.on_loop)
    if len(spurs) <= _MOST_SPUR_SWITCHES:
        return gear
    behind, switchable = grid.tree.below(_power_at_nodes(grid)[None])[0, spurs], gear.switchable.copy()
    switchable[spurs[np.argsort(-behind, kind="stable")[_MOST_SPUR_SWITCHES:]]] = False
    return replace(gear, switchable=switchable)


def _outside_present_loops(gear: Switchgear) -> tuple[Array, int]:
    """The switchable branches outside closed loops, and the number of those loops that switching could open.

    A loop that is closed in the net is taken as intended, like parallel transformers, and stays unless that costs load.
    """
    grid, closed = gear.case.grid, np.flatnonzero(gear.to_close == 0)
    data, switchable = grid.branches, gear.switchable.copy()
    present = forest(data.start[closed], data.end[closed], grid.nodes, grid.tree.roots)
    switchable[closed[present.on_loop]] = False
    return switchable, len(closed[present.chords]) - len(fixed_chords(grid, gear.switchable))


def cuts_off_load(customers: Customers, gear: Switchgear, sections: Sections) -> bool:
    grid, unsupplied = gear.case.grid, ~sections.energised(sections.present())[sections.of_node]
    beyond_reach = any(lost.any() for lost in customers.lost(grid, None).values())
    return beyond_reach or bool(customers.at_nodes(grid)[unsupplied].any())


def _in_order(gear: Switchgear, sections: Sections, state: Array) -> list[Change]:
    """Open first, so that no loop is ever closed. Then close from the sources outward."""
    conducts, final = gear.to_close == 0, sections.conducts(state)
    conducts &= final
    changes = gear.changes(conducts)
    for branch in sections.switch_branches[sections.layout(state).feeding]:
        if not conducts[branch]:
            conducts[branch] = True
            changes += [change for change in gear.changes(conducts) if change not in changes]
    return changes
