"""One stage of a plan, judged by exact power flows on the steps and faults that have mattered so far.

Those are the *working set*. It starts small. `whole_horizon.py` and `all_faults.py` add what a plan is found to break.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.flows import started_from
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, OutOfTime
from pp_linopf.grid.controllers.wiring import Cell
from pp_linopf.grid.islands import loops_in
from pp_linopf.reading.edits import Edits, merged
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.network import Case, read_net
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.profiles import expanded
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.switchings import FaultName, SwitchingActions, faults_in, resupplied, states_after
from pp_linopf.studies.reinforcement.building import Builder, BuiltNet
from pp_linopf.studies.reinforcement.conditions import Condition, LimitKeys
from pp_linopf.studies.reinforcement.curtailing import Cuts, Plants, beyond, curtail, energy_of
from pp_linopf.studies.reinforcement.economics import HOURS_A_YEAR, Economics
from pp_linopf.studies.reinforcement.effort import Effort
from pp_linopf.studies.reinforcement.security import AfterFault, Resupply, WatchedFault, switchings_that_supply_all

Built = frozenset[int]
"""The candidates that are built by some stage."""

_OUTCOMES_KEPT = 6


@dataclass(kw_only=True)
class PlanningProblem:
    """What all stages share. `spare_ties` has a candidate for each route that could get a tie, by its site."""

    study: Study
    builder: Builder
    economics: Economics
    plants: Plants | None
    n_minus_1: bool
    spare_ties: dict[int, int]
    effort: Effort = field(default_factory=Effort)

    def read(self, built: BuiltNet, part: Horizon) -> Case:
        return read_net(
            built.net, built.horizon(part), quiet=True, known=self.builder.tables, optimise=False, can_follow=True
        )

    def outages(self, built: BuiltNet, moment: Horizon) -> Outages:
        return Outages.of(self.study.on_net(built.net), np.inf, False, built.horizon(moment))


@dataclass(frozen=True)
class Steps:
    """Some steps of one switching state, expanded. `numbers` say where they lie in the horizon.

    Unless they are `chained`, the controllers start each from what the horizon says. `supplied` and `loops` are of the
    net before any measure.
    """

    horizon: Horizon
    numbers: Array
    chained: bool
    supplied: Array
    loops: int


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`violation` is 0 for a plan that holds, and infinite for one without a power flow or with a wrong topology.

    `beyond_allowance` has the share by which each plant exceeds it. `yearly_eur` is for losses and curtailment.
    """

    built: BuiltNet
    violation: float
    yearly_eur: float = 0.0
    intact: list[Condition] = field(default_factory=list)
    cuts: list[Cuts] = field(default_factory=list)
    faults: list[AfterFault] = field(default_factory=list)
    beyond_allowance: Array = field(default_factory=lambda: np.zeros(0))

    def conditions(self) -> Iterator[Condition]:
        yield from self.intact
        for fault in self.faults:
            yield from (own.condition for own in fault.resupplies if own.condition.flows.solved.all())


class Stage:
    """By step of the horizon: the `hours` of a year that it stands for, and those that it stands for in the working
    set, for the losses and for the curtailment. `starts` has, by step, where the controllers stood before it.

    `watched` has the limits that the linear model needs, by the name of their condition. Plans among the `rejected`
    have failed on the whole horizon, and `margin` is kept from every limit if the working set could not see why.
    """

    def __init__(self, problem: PlanningProblem, horizon: Horizon) -> None:
        self.problem, self.horizon = problem, horizon
        counts = np.ones(len(horizon.steps)) if horizon.weights is None else horizon.weights
        self.hours: Array = HOURS_A_YEAR * counts / (counts.sum() or 1.0)
        self.loss_hours, self.cut_hours = self.hours, self.hours
        self.is_whole = False
        self.steps: list[Steps] = []
        self.starts: dict[int, dict[Cell, float]] = {}
        self.faults: list[WatchedFault] = []
        self.watched: dict[Hashable, Array] = {}
        self.allowance = np.zeros(0)
        """In MWh a year, for each plant. A sample of the steps gets what makes it agree with the whole horizon."""
        self.rejected: set[Built] = set()
        self.margin = 0.0
        self.keys, self._waived_faults = LimitKeys(), set[FaultName]()
        self._without_waived_limits: Edits = {}
        self._outcomes: OrderedDict[tuple[Built, bool], Outcome] = OrderedDict()
        self._broken: set[tuple[Built, bool]] = set()
        """Outcomes are large, so few are kept. But plans that differ only in their stages share their nets."""

    def forget(self) -> None:
        """For when the working set has changed."""
        self._outcomes.clear()
        self._broken.clear()

    def waive_limit(self, element: str, label: Any, limit: str) -> None:
        """From now on no plan has to keep it at this stage, also not after a fault."""
        self.keys.waive([(element, label, limit)])
        if limit in (table := self.problem.builder.tables[element]) and label in table.index:
            self._without_waived_limits = merged(self._without_waived_limits, {element: {label: {limit: np.nan}}})

    def waive_fault(self, fault: FaultName) -> None:
        self._waived_faults.add(fault)
        self.faults = [own for own in self.faults if not self.is_waived(own.name)]

    def is_waived(self, fault: FaultName) -> bool:
        """That of a parallel circuit goes with that of the old one."""
        return not self._waived_faults.isdisjoint({fault, (fault[0], self.problem.builder.copies.get(fault))})

    def for_outages(self, numbers: Built, with_spare_ties: bool = False) -> BuiltNet:
        builder = self.problem.builder
        taken = set(builder.candidates.site[list(numbers)].tolist())
        spare = {tie for site, tie in self.problem.spare_ties.items() if with_spare_ties and site not in taken}
        return builder.build(numbers | spare, self._without_waived_limits)

    def take_all_steps(self) -> None:
        self.steps, self.is_whole = self._by_state(self.horizon, np.arange(len(self.horizon.steps)), chained=True), True
        self.forget()

    def some_steps(self, starts: dict[int, dict[Cell, float]]) -> list[Steps]:
        """Each on its own, with the controllers' starts as they are given by its number."""
        numbers = np.array(sorted(starts), np.intp)
        cells = dict.fromkeys(cell for own in starts.values() for cell in own)
        by_cell = {cell: np.array([starts[step].get(cell, np.nan) for step in numbers.tolist()]) for cell in cells}
        horizon = replace(self.horizon.at(numbers), rows=None, period_starts=None, gaps=None, controller_starts=by_cell)
        return self._by_state(horizon, numbers, chained=False) if len(numbers) else []

    def _by_state(self, horizon: Horizon, numbers: Array, chained: bool) -> list[Steps]:
        parts, nothing = [], self.problem.builder.build(())
        for part in replace(horizon, weights=None).by_switching_state(in_order=False):
            part = expanded(nothing.net, part)
            case, own = self.problem.read(nothing, part.moment(0)), numbers if part.rows is None else numbers[part.rows]
            parts.append(Steps(part, own, chained, case.topology.bus_node >= 0, loops_in(case.grid)))
        return parts

    def watch(self, condition: Condition, rows: Array, columns: Array) -> None:
        known = self.watched.get(condition.name, np.empty(0, np.int64))
        self.watched[condition.name] = np.union1d(known, condition.watched(rows, columns))

    def condition(self, built: BuiltNet, steps: Steps, cuts: Array | None = None) -> Condition | None:
        """None if the plan cuts a bus off, or closes a loop that is not a new line's."""
        problem, candidates, numbers = self.problem, self.problem.builder.candidates, list(built.numbers)
        try:
            case = problem.read(built, steps.horizon)
        except InvalidInput:  # Such as a controller whose measured line a split has opened.
            if not candidates.is_layout[numbers].any():
                raise
            return None
        if candidates.is_layout[numbers].any():
            closes = (
                (candidates.measure[numbers] == "new_line")
                & candidates.is_layout[numbers]
                & (candidates.opens[numbers] < 0)
            )
            if (case.topology.bus_node < 0)[steps.supplied].any() or loops_in(case.grid) > steps.loops + closes.sum():
                return None
        grid = started_from(with_limits(case), chained=steps.chained)
        if cuts is not None and problem.plants is not None:
            grid = problem.plants.cut_in(grid, cuts)
        problem.effort.add_power_flows(grid.nodes, grid.steps)
        return Condition.of(None, case, grid, steps.numbers, self.keys, self.margin, problem.study.backend)

    def judge(self, numbers: Built, by_outage_study: bool = False) -> Outcome:
        """With `by_outage_study`, that study is asked before a fault is given up, and the first failure ends it."""
        if self.problem.study.backend.out_of_time:
            raise OutOfTime()
        if (key := (numbers, by_outage_study and bool(self.faults))) not in self._outcomes:
            known = self._switchings
            outcome = self._judged(self.problem.builder.build(numbers), key[1])
            if self._switchings > known:
                self.forget()
            self._outcomes[key] = outcome
            if len(self._outcomes) > _OUTCOMES_KEPT:
                self._outcomes.popitem(last=False)
        self._outcomes.move_to_end(key)
        return self._outcomes[key]

    @property
    def _switchings(self) -> int:
        return sum(len(own.switchings) for own in self.faults)

    def finds_new_switchings(self, numbers: Built) -> bool:
        nets = FaultedNets(self, numbers)
        found = [nets.learn(own.watched) for own in self.judge(numbers).faults if not own.is_secure]
        if any(found):
            self.forget()
        return any(found)

    def holds(self, numbers: Built, by_outage_study: bool = False) -> bool:
        if numbers in self.rejected or (numbers, by_outage_study) in self._broken:
            return False
        if is_broken := self.judge(numbers, by_outage_study).violation != 0:
            self._broken.add((numbers, by_outage_study))
        return not is_broken

    def _judged(self, built: BuiltNet, by_outage_study: bool) -> Outcome:
        problem, economics = self.problem, self.problem.economics
        intact = [own for own in (self.condition(built, steps) for steps in self.steps) if own is not None]
        if len(intact) < len(self.steps):
            return Outcome(built=built, violation=np.inf)
        cuts, energy = [], np.zeros(len(self.allowance))
        if problem.plants is not None and intact:
            cuts = [Cuts.none(own, problem.plants, self.cut_hours[own.steps]) for own in intact]
            curtail(cuts, problem.plants, self.allowance, problem.study.backend)
            intact, energy = [own.condition for own in cuts], energy_of(cuts)
        exceeded = beyond(energy, self.allowance)
        violation = sum(own.violation for own in intact) + float(np.minimum(exceeded, 10.0).sum())
        losses = float(sum(self.loss_hours[own.steps] @ own.flows.points["losses"] for own in intact))
        faults: list[AfterFault] = []
        if violation == 0 or (violation < np.inf and not by_outage_study):
            faults = self._after_faults(built.numbers, by_outage_study)
        return Outcome(
            built=built,
            violation=violation + sum(own.violation for own in faults),
            yearly_eur=economics.yearly_eur(losses, float(energy.sum())),
            intact=intact,
            cuts=cuts,
            faults=faults,
            beyond_allowance=exceeded,
        )

    def moment(self, step: int) -> Horizon:
        """The net as it stands at a step, with its vehicles and its controllers' starts."""
        part = expanded(self.problem.builder.tables.net, self.horizon.at(np.array([step])))
        starts = {cell: np.array([value]) for cell, value in self.starts.get(step, {}).items()}
        return replace(part.moment(0), controller_starts=starts)

    def _after_faults(self, numbers: Built, by_outage_study: bool) -> list[AfterFault]:
        nets, found = FaultedNets(self, numbers), []
        for watched in list(self.faults):
            if (after := nets.after(watched, by_outage_study)) is not None:
                found.append(after)
                if by_outage_study and not after.is_secure:  # The next plan is likely to fail by the same fault.
                    self.faults.insert(0, self.faults.pop(self.faults.index(watched)))
                    break
        return found


class FaultedNets:
    """The net of one plan after the watched faults.

    It has a spare tie on each free route, to show what that would carry.
    """

    def __init__(self, stage: Stage, numbers: Built) -> None:
        self.stage, self.problem, self.numbers = stage, stage.problem, numbers
        self._outages: dict[tuple[int, bool], tuple[Outages, dict[FaultName, Any]]] = {}
        self._built_sites = set(self.problem.builder.candidates.site[list(numbers)].tolist())

    def _at(self, step: int, with_spare_ties: bool) -> tuple[Outages, dict[FaultName, Any]]:
        if (key := (step, with_spare_ties and bool(self.problem.spare_ties))) not in self._outages:
            outages = self.problem.outages(self.stage.for_outages(self.numbers, key[1]), self.stage.moment(step))
            self._outages[key] = outages, faults_in(outages.intact.tables)
        return self._outages[key]

    def after(self, watched: WatchedFault, by_outage_study: bool) -> AfterFault | None:
        """None if this plan has no such element."""
        problem, backend = self.problem, self.problem.study.backend.with_defaults()
        (outages, faults), excused = self._at(watched.step, True), watched.reach.excused(watched.name, problem.builder)
        site = problem.builder.site_of.get(watched.name)
        if watched.name not in faults or excused is None or (site is not None and site not in self._built_sites):
            return None

        def tried(switchings: list[SwitchingActions]) -> list[Resupply]:
            found = []
            for own in filter(None, (self.resupply(watched, switching) for switching in switchings)):
                found.append(own)
                if by_outage_study and own.violation == 0:
                    break
            return found

        resupplies, isolated_alone = tried(watched.switchings), outages.protection.isolates_alone(faults[watched.name])
        if not resupplies and not by_outage_study:
            resupplies = tried(self.learn(watched))
        is_secure = any(own.violation == 0 for own in resupplies)
        if not is_secure and (by_outage_study or self.numbers in watched.secure_with):
            outages, faults = self._at(watched.step, False)
            if (restored := resupplied(outages.excusing(excused), faults[watched.name], backend)) is not None:
                watched.banned.discard(switching := frozenset(restored.restoration))
                watched.secure_with.add(self.numbers)
                resupplies, is_secure = resupplies + tried(watched.learn([switching])), True
        return AfterFault(watched, resupplies, is_secure, isolated_alone)

    def learn(self, watched: WatchedFault) -> list[SwitchingActions]:
        """Returns the switchings that suit this plan, and that the fault did not have."""
        outages, faults = self._at(watched.step, True)
        excused, backend = watched.reach.excused(watched.name, self.problem.builder), self.problem.study.backend
        assert excused is not None
        return watched.learn(
            switchings_that_supply_all(outages, faults[watched.name], excused, backend.with_defaults())
        )

    def resupply(self, watched: WatchedFault, switching: SwitchingActions) -> Resupply | None:
        """None if in this plan the switching leaves load without supply, or closes a loop."""
        problem, (outages, faults) = self.problem, self._at(watched.step, True)
        excused = watched.reach.excused(watched.name, problem.builder)
        if watched.name not in faults or (states := states_after(outages, faults[watched.name], switching)) is None:
            return None
        try:
            case = outages.intact.variant(states, optimise=False)
        except InvalidInput:
            return None
        needed = case.tables["bus"].positions(np.setdiff1d(watched.reach.loaded_buses, excused))  # type: ignore[arg-type]
        if (case.topology.bus_node[needed] < 0).any() or loops_in(case.grid) > loops_in(outages.intact.grid):
            return None
        problem.effort.add_power_flows(case.grid.nodes)
        name, steps = (watched.name, watched.step, switching), np.array([watched.step])
        condition = Condition.of(
            name, case, with_limits(case), steps, self.stage.keys, self.stage.margin, problem.study.backend
        )
        sites = {problem.builder.site_of.get((table, label)) for table, label, closed in switching if closed}
        ties = tuple(site for site in problem.spare_ties if site in sites)
        return Resupply(switching, condition, ties, len(set(ties) - self._built_sites))
