"""What must be built for a firm connection in full.

The reinforcement study knows neither batteries that go both ways nor a voltage change, and a year takes it seconds. So
it is given study cases: each is one check of the request at one step, with that check's powers and limits. The plan is
then judged as a request is, at all steps, and where it fails, that becomes a further case.

The voltage change comes first, with a plan of its own. It is about the moment before any tap has moved, and it does not
count after a fault. Its cases have nothing running but the new connections, since the voltage that the change is
counted from would otherwise move with each plan.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, spread
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, collecting_warnings
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.settings import with_options
from pp_linopf.reading.tables import IDLING_TABLES, Overlay, overlaid
from pp_linopf.reading.timeseries.compact import CompactProfile
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.profiles import expanded
from pp_linopf.results.plans import as_edits
from pp_linopf.studies.hosting.likely_steps import likely_critical
from pp_linopf.studies.hosting.negligible import widened_columns
from pp_linopf.studies.hosting.voltage_change import with_change_as_limit
from pp_linopf.studies.outages.switchings import FaultName
from pp_linopf.studies.queue.beyond_power_flow import BeyondPowerFlow
from pp_linopf.studies.queue.checks import JOINT_CHANGE, LIMITS, Check, InPlace
from pp_linopf.studies.queue.grants import Grant, connected, powers_of
from pp_linopf.studies.queue.requests import DRAWS, ConnectionRequest
from pp_linopf.studies.queue.room import Room, Stop, tightest
from pp_linopf.studies.reinforcement.catalogue import Offer
from pp_linopf.studies.reinforcement.economics import Economics
from pp_linopf.studies.reinforcement.necessity import causes
from pp_linopf.studies.reinforcement.planner import Planner
from pp_linopf.studies.reinforcement.reading import read_problem
from pp_linopf.studies.reinforcement.reporting import Report
from pp_linopf.studies.reinforcement.run import searched

_MOST_ROUNDS = 12

_OVERSTATING = (1.002, 1.25)
"""If a plan holds in its cases and fails the same checks at the same steps, the next is made for a request that is
larger by what was missing, but by no less and no more than these factors."""


class StudyCase(NamedTuple):
    check: Check
    step: int


@dataclass(frozen=True)
class Reinforcement:
    """`found` has the network with the `measures` built. Those have a table for each plan that was made."""

    found: InPlace
    measures: list[pd.DataFrame]


def cost_of(measures: Sequence[pd.DataFrame]) -> float:
    return float(sum(own["cost_eur"].sum() for own in measures))


class Reinforcing:
    """For one request at one bus."""

    def __init__(self, request: ConnectionRequest, bus: Any, offers: Sequence[Offer], beyond: BeyondPowerFlow) -> None:
        self.request, self.bus, self.offers, self.beyond = request, bus, list(offers), beyond

    def run(self, found: InPlace) -> Reinforcement:
        """Raises `Infeasible`, with the reason, if no plan is found."""
        done, checks = Reinforcement(found, []), found.checks(self.request)
        of_change = [own for own in checks if own.kind != LIMITS]
        for some in (of_change, [own for own in checks if own.kind == LIMITS]):
            done = self._with_plan_for(done, some) if some else done
        room = Room(done.found, self.request, self.bus, of_change)
        left = self.beyond.by_short_circuits(done.found, self.request, [self.bus])
        if (stop := tightest([*left, *room.stops_at(self.request.p_mw)])) is not None:
            raise _no_plan(room, stop)
        return done

    def _with_plan_for(self, before: Reinforcement, checks: list[Check]) -> Reinforcement:
        request, network, after, factor = self.request, before.found.network, before, 1.0
        shape = request.plant.shape_at(network.every)[:, 0]
        cases = [
            StudyCase(check, step)
            for check in checks
            if check.kind == LIMITS
            for step in likely_critical(network.demand, shape, check.direction == DRAWS).tolist()
        ]
        for number in range(_MOST_ROUNDS):
            room = Room(after.found, request, self.bus, checks)
            if (stop := tightest(stops := self._stops(room))) is None:
                return after
            failing = (StudyCase(own.check, own.step) for own in stops if own.check and own.step is not None)
            if not (new := [own for own in failing if own not in cases]) and number:
                factor *= float(np.clip(request.p_mw / max(stop.p_mw, 1e-9), *_OVERSTATING))
            cases += new
            after = self._planned(before, cases, factor)
        raise _no_plan(room, stops[0])

    def _stops(self, room: Room) -> list[Stop]:
        stops = room.stops_at(self.request.p_mw)
        if stops or room.checks[0].kind != LIMITS:
            return stops
        return list(
            filter(None, self.beyond.by_faults(room.found, self.request, [self.bus], np.array([self.request.p_mw])))
        )

    def _planned(self, before: Reinforcement, cases: list[StudyCase], factor: float) -> Reinforcement:
        """With the cheapest plan for these cases, in which the request is `factor` times its size."""
        found, is_change = before.found, cases[0].check.kind != LIMITS
        steps = np.array([own.step for own in cases])
        with collecting_warnings():  # The net's own were given when it was read, and the cases are none of the user's.
            study, horizon = self._in_cases(found, cases, factor)
            if is_change:
                offers = [own for own in self.offers if own.measure not in ("tap_changer", "capacitor")]
                report = _cheapest_plan(study, horizon, offers, None)
            else:
                secure = self.beyond.secure
                report = _cheapest_plan(study, horizon, self.offers, None if secure is None else secure.not_secure)
            measures = report.measures(causes(report.planner, report.plan)).drop(columns="year")
        labels = found.network.horizon.steps[steps].tolist()
        measures["step"] = pd.Series([None if own is None else labels[own] for own in measures["step"]], dtype=object)
        if is_change:
            measures["limit"] = measures["limit"].replace(
                {"min_vm_pu": "max_vm_change_pu", "max_vm_pu": "max_vm_change_pu"}
            )
        edits = as_edits(report.edits())
        after = replace(
            found, network=found.network.reinforced(edits, report.builder.copies), plans=(*found.plans, edits)
        )
        return Reinforcement(after, [*before.measures, measures])

    def _in_cases(self, found: InPlace, cases: list[StudyCase], factor: float) -> tuple[Study, Horizon]:
        """The net with all new connections, and a step for each case."""
        network, steps = found.network, np.array([own.step for own in cases])
        grants = [
            *found.grants,
            Grant.uncurtailed(self.request, self.bus, factor * self.request.p_mw, len(network.every)),
        ]
        distinct, rows = np.unique(steps, return_inverse=True)
        horizon = expanded(network.tables.net, network.horizon.at(distinct)).at(rows)
        plain: dict[str, Any] = dict.fromkeys(("rows", "weights", "period_starts", "gaps"))
        horizon, study = replace(horizon, steps=pd.RangeIndex(len(cases)), **plain), network.study
        if cases[0].check.kind == LIMITS:
            room = Room(found, self.request, self.bus)
            limits = [found.widened_limits(np.array([own.step]), room.grid_at(own.check, own.step)) for own in cases]
        else:
            study = study.on_net(with_options(study.net, {"run_control": False}))
            idle = (name for name in (*IDLING_TABLES, "gen") if network.tables[name].size)
            horizon = horizon.changed({(name, "scaling"): np.zeros((1, network.tables[name].size)) for name in idle})
            limits = [_band_of_change(found, study, horizon.moment(number)) for number in range(len(cases))]
        horizon = horizon.changed(overlaid(horizon.overlay, _stacked(limits)))
        powers = np.vstack([powers_of(grants, _running(own.check), np.array([own.step])) for own in cases])
        return connected(study, _as_compact(horizon), grants, powers)[:2]


def _running(check: Check) -> tuple[int, ...]:
    """The directions of the earlier connections and of the request. Its own voltage change is that of it alone."""
    are_on = check.kind in (LIMITS, JOINT_CHANGE)
    return (*(own * are_on for own in check.directions), check.direction)


def _band_of_change(found: InPlace, study: Study, moment: Horizon) -> dict[tuple[str, str], Array]:
    """The limits of one case: a band around each voltage, and no other."""
    grid, bus = with_limits(study.read(moment, optimise=False)), found.network.tables["bus"]
    held = with_change_as_limit(grid, found.network.rules.most_change or 0.0, study.backend)
    limits = widened_columns(found.network.labels, grid, held, np.zeros(1, np.intp))
    for column, bound in (("min_vm_pu", held.buses.vm_min), ("max_vm_pu", held.buses.vm_max)):
        limits["bus", column] = np.full((1, bus.size), np.nan)
        limits["bus", column][:, bus.positions(held.buses.labels)] = bound
    return limits


def _stacked(by_case: Sequence[Overlay]) -> dict[tuple[str, str], Array]:
    nothing = {key: np.full(own.shape, np.nan) for case in by_case for key, own in case.items()}
    return {key: np.vstack([case.get(key, none) for case in by_case]) for key, none in nothing.items()}


def _as_compact(horizon: Horizon) -> Horizon:
    """As a user's profiles are, which is how rows are added to them."""
    compact = {
        key: CompactProfile(spread(own, (len(horizon.steps), own.shape[1])), np.arange(own.shape[1]), own.shape[1])
        for key, own in horizon.overlay.items()
    }
    return replace(horizon, overlay={}, compact=compact)


def _cheapest_plan(study: Study, horizon: Horizon, offers: list[Offer], excused: Sequence[FaultName] | None) -> Report:
    """Unless `excused` is None, it must resupply every fault but those."""
    study = study.for_part(study.backend.with_defaults(), study.workers.n_jobs)  # The search sets back its deadline.
    investment_only = Economics.read([], 0.0, None, None, interest_percent=0.0, lifetime=1.0)
    problem = read_problem(study, [horizon], offers, None, investment_only, excused is not None, open_points=False)
    planner = Planner(problem, [horizon])
    for fault in excused or ():
        planner.stages[0].waive_fault(fault)
    try:
        plan = searched(planner, "optimal", [], has_profiles=False)[0].plan
    except Infeasible as error:
        worst = error.violations.iloc[0]
        raise Infeasible(f"no plan keeps the {worst['limit']} of {worst['element']} {worst['index']}") from None
    return Report(planner, plan, [], has_profiles=True)


def _no_plan(room: Room, stop: Stop) -> Infeasible:
    state = room.named(stop)
    return Infeasible(f"no plan was found that keeps the {state.limit} of {state.element} {state.label}")
