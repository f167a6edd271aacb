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
from pp_linopf.errors import Infeasible, collecting_warnings, listed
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
from pp_linopf.studies.queue.capacity import BusCapacity, Stop, tightest
from pp_linopf.studies.queue.checks import LIMITS, OWN_CHANGE, Check
from pp_linopf.studies.queue.grants import IDLE, Grant, connected, powers_of
from pp_linopf.studies.queue.requests import DRAWS, ConnectionRequest
from pp_linopf.studies.queue.security import SecurityChecks
from pp_linopf.studies.queue.state import QueueState
from pp_linopf.studies.reinforcement.catalogue import Offer
from pp_linopf.studies.reinforcement.cheapest import cheapest_plan
from pp_linopf.studies.reinforcement.necessity import causes

_MOST_ROUNDS = 12

_OVERSTATING = (1.002, 1.25)
"""If a plan holds in its cases and fails the same checks at the same steps, the next is made for a request that is
larger by what was missing, but by no less and no more than these factors."""


class StudyCase(NamedTuple):
    check: Check
    step: int


@dataclass(frozen=True)
class Reinforcement:
    """`in_place` has the network with the `measures` built. Those have a table for each plan that was made."""

    in_place: QueueState
    measures: list[pd.DataFrame]


def cost_of(measures: Sequence[pd.DataFrame]) -> float:
    return float(sum(own["cost_eur"].sum() for own in measures))


class Reinforcing:
    """The search for the measures that one request needs at one bus, from the rows of a `catalogue`."""

    def __init__(
        self, request: ConnectionRequest, bus: Any, catalogue: Sequence[Offer], security: SecurityChecks
    ) -> None:
        self.request, self.bus, self.catalogue, self.security = request, bus, list(catalogue), security

    def run(self, in_place: QueueState) -> Reinforcement:
        """Raises `Infeasible`, with the reason, if no plan is found."""
        done, checks = Reinforcement(in_place, []), in_place.checks(self.request)
        of_change = [own for own in checks if own.kind != LIMITS]
        for some in (of_change, [own for own in checks if own.kind == LIMITS]):
            done = self._with_plan_for(done, some) if some else done
        capacity = BusCapacity(done.in_place, self.request, self.bus, of_change)
        with collecting_warnings():  # They would be about a plan that may never be built.
            overstressed = self.security.overstressed_by_measures(in_place, done.in_place)
            left = self.security.by_short_circuits(done.in_place, self.request, [self.bus])
        if overstressed:
            raise Infeasible(f"the cheapest plan would break the max_ikss_ka of bus {listed(overstressed)}")
        if (stop := tightest([*left, *capacity.stops_at(self.request.p_mw)])) is not None:
            raise _no_plan(capacity, stop)
        return done

    def _with_plan_for(self, before: Reinforcement, checks: list[Check]) -> Reinforcement:
        request, network, after, factor = self.request, before.in_place.network, before, 1.0
        shape = request.output_per_mw(len(network.every))
        cases = [
            StudyCase(check, step)
            for check in checks
            if check.kind == LIMITS
            for step in likely_critical(network.demand, shape, check.direction == DRAWS).tolist()
        ]
        for number in range(_MOST_ROUNDS):
            capacity = BusCapacity(after.in_place, request, self.bus, checks)
            if (stop := tightest(stops := self._stops(capacity))) is None:
                return after
            failing = (StudyCase(own.check, own.step) for own in stops if own.check and own.step is not None)
            if not (new := [own for own in failing if own not in cases]) and number:
                factor *= float(np.clip(request.p_mw / max(stop.p_mw, 1e-9), *_OVERSTATING))
            cases += new
            after = self._planned(before, cases, factor)
        raise _no_plan(capacity, stops[0])

    def _stops(self, capacity: BusCapacity) -> list[Stop]:
        stops = capacity.stops_at(self.request.p_mw)
        if stops or capacity.checks[0].kind != LIMITS:
            return stops
        return list(
            filter(
                None,
                self.security.by_contingencies(
                    capacity.in_place, self.request, [self.bus], np.array([self.request.p_mw])
                ),
            )
        )

    def _planned(self, before: Reinforcement, cases: list[StudyCase], factor: float) -> Reinforcement:
        """With the cheapest plan for these cases, in which the request is `factor` times its size."""
        in_place, is_change = before.in_place, cases[0].check.kind != LIMITS
        steps = np.array([own.step for own in cases])
        with collecting_warnings():  # The net's own were given when it was read, and the cases are none of the user's.
            study, horizon = self._in_cases(in_place, cases, factor)
            if is_change:
                catalogue = [own for own in self.catalogue if own.measure not in ("tap_changer", "capacitor")]
                report = cheapest_plan(study, horizon, catalogue)
            else:
                secure = self.security.secure
                waived = () if secure is None else secure.not_secure
                report = cheapest_plan(study, horizon, self.catalogue, secure is not None, waived)
            measures = report.measures(causes(report.planner, report.plan)).drop(columns="year")
        labels = in_place.network.horizon.steps[steps].tolist()
        measures["step"] = pd.Series([None if own is None else labels[own] for own in measures["step"]], dtype=object)
        if is_change:
            measures["limit"] = measures["limit"].replace(
                {"min_vm_pu": "max_vm_change_pu", "max_vm_pu": "max_vm_change_pu"}
            )
        edits = as_edits(report.edits())
        after = replace(
            in_place, network=in_place.network.reinforced(edits, report.builder.copies), plans=(*in_place.plans, edits)
        )
        return Reinforcement(after, [*before.measures, measures])

    def _in_cases(self, in_place: QueueState, cases: list[StudyCase], factor: float) -> tuple[Study, Horizon]:
        """The net with all new connections, and a step for each case."""
        network, steps = in_place.network, np.array([own.step for own in cases])
        grants = [
            *in_place.grants,
            Grant.uncurtailed(self.request, self.bus, factor * self.request.p_mw, len(network.every)),
        ]
        distinct, rows = np.unique(steps, return_inverse=True)
        horizon = expanded(network.tables.net, network.horizon.at(distinct)).at(rows)
        plain: dict[str, Any] = dict.fromkeys(("rows", "weights", "period_starts", "gaps"))
        horizon, study = replace(horizon, steps=pd.RangeIndex(len(cases)), **plain), network.study
        if cases[0].check.kind == LIMITS:
            capacity = BusCapacity(in_place, self.request, self.bus)
            limits = [
                in_place.widened_limits(np.array([own.step]), capacity.grid_at(own.check, own.step)) for own in cases
            ]
        else:
            study = study.on_net(with_options(study.net, {"run_control": False}))
            idle = (name for name in (*IDLING_TABLES, "gen") if network.tables[name].size)
            horizon = horizon.changed({(name, "scaling"): np.zeros((1, network.tables[name].size)) for name in idle})
            limits = [_band_of_change(in_place, study, horizon.moment(number)) for number in range(len(cases))]
        horizon = horizon.changed(overlaid(horizon.overlay, _stacked(limits)))
        powers = np.vstack([powers_of(grants, _running(own.check), np.array([own.step])) for own in cases])
        return connected(study, _as_compact(horizon), grants, powers)[:2]


def _running(check: Check) -> tuple[int, ...]:
    """The directions of the earlier connections and of the request. Its own voltage change is that of it alone."""
    earlier = (IDLE,) * len(check.directions) if check.kind == OWN_CHANGE else check.directions
    return (*earlier, check.direction)


def _band_of_change(in_place: QueueState, study: Study, moment: Horizon) -> dict[tuple[str, str], Array]:
    """The limits of one case: a band around each voltage, and no other."""
    grid, bus = with_limits(study.read(moment, optimise=False)), in_place.network.tables["bus"]
    held = with_change_as_limit(grid, in_place.network.rules.most_change or 0.0, study.backend)
    limits = widened_columns(in_place.network.labels, grid, held, np.zeros(1, np.intp))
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


def _no_plan(capacity: BusCapacity, stop: Stop) -> Infeasible:
    state = capacity.named(stop)
    return Infeasible(f"no plan was found that keeps the {state.limit} of {state.element} {state.label}")
