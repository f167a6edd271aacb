"""The answer to one request, with the earlier ones in place.

1. Each of its buses gets an upper bound on the firm size: by short circuits, by a few likely steps, and by N-1.
2. The bus with the highest bound is checked at all steps, and so is any other that could still beat it.
3. The best bus is the one that takes most under the kind of grant. Among equals it has the cheapest cable.
4. For that bus, the share that is curtailed at full size is found, and with a catalogue what must be built.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import Infeasible
from pp_linopf.limits.violations import LimitState
from pp_linopf.studies.hosting.likely_steps import likely_critical
from pp_linopf.studies.queue.capacity import NOTHING, BusCapacity, Curtailed, Stop, tightest
from pp_linopf.studies.queue.grants import Grant
from pp_linopf.studies.queue.places import Candidate, Places
from pp_linopf.studies.queue.reinforcing import Reinforcement, Reinforcing, cost_of
from pp_linopf.studies.queue.requests import DRAWS, ConnectionRequest
from pp_linopf.studies.queue.security import SecurityChecks
from pp_linopf.studies.queue.state import QueueState
from pp_linopf.studies.reinforcement.catalogue import Offer

_LIKELY_STEPS = 12


@dataclass(frozen=True, kw_only=True)
class Answer:
    """`stop` holds the firm size below the request, at the `limit`.

    `measures` has a table for each plan, or why there is none.
    """

    candidate: Candidate
    is_battery: bool
    is_cut_by_short_circuits: bool
    firm_mw: float
    stop: Stop | None
    limit: LimitState | None
    curtailed_share: float
    flexible_mw: float
    measures: list[pd.DataFrame] | Infeasible | None
    grant: Grant | None


@dataclass
class _AtBus:
    """A request at one of its buses. Each figure is found when it is first asked for.

    `by_short_circuits` limits its size, however it is curtailed. `bound` is what is known to limit its firm size.
    """

    candidate: Candidate
    capacity: BusCapacity
    by_short_circuits: Stop | None
    bound: Stop | None
    is_checked: bool = False

    def up_to(self, stop: Stop | None) -> float:
        return self.capacity.request.p_mw if stop is None else stop.p_mw

    def check(self) -> None:
        """At all steps. `bound` is then the true stop."""
        if not self.is_checked and (most_mw := self.up_to(self.bound)) > 0:
            self.bound = self.capacity.firm_stop(most_mw) or self.bound
        self.is_checked = True

    def checked_stop(self) -> Stop | None:
        """What holds the firm size below the request. The first call takes the power flows of all steps."""
        self.check()
        return self.bound

    def curtailed_share(self) -> float:
        """At full size. It is NaN if a short circuit check forbids that size, since no curtailment then helps."""
        if self.by_short_circuits is not None:
            return np.nan
        if self.checked_stop() is None:
            return 0.0
        return self.capacity.curtailed_share(self.capacity.curtailed(self.capacity.request.p_mw))

    @cached_property
    def flexible(self) -> Curtailed:
        return self.capacity.flexible(self.up_to(self.by_short_circuits))

    @property
    def flexible_mw(self) -> float:
        """One that gets nothing at any step is no connection."""
        return self.flexible.size_mw if any(own.any() for own in self.flexible.outputs.values()) else 0.0


@dataclass
class OfferMaker:
    """What all requests share. `grant` is the argument of that name, and `catalogue` are the catalogue's rows, if any.

    `critical` are the steps that have decided any request so far, which are likely to do so again.
    """

    places: Places
    security: SecurityChecks
    grant: str
    catalogue: Sequence[Offer] | None
    critical: set[int] = field(default_factory=set)

    def answer(self, in_place: QueueState, request: ConnectionRequest) -> tuple[Answer, QueueState]:
        """The answer to this request, and what the next one then finds in place."""
        buses = self._with_bounds(in_place, request)
        best = self._with_most_energy(buses) if self.grant == "flexible" else self._with_most_firm(buses)
        reinforcement = None
        if self.catalogue is not None:
            best, reinforcement = self._cheapest(in_place, buses if self.grant == "reinforced" else [best], best)
        capacity, stop = best.capacity, best.checked_stop()
        firm_mw, steps = best.up_to(stop), len(in_place.network.every)
        self.critical |= {own.bound.step for own in buses if own.bound is not None and own.bound.step is not None}
        grant = Grant.uncurtailed(request, capacity.bus, firm_mw, steps)
        if self.grant == "flexible" and best.flexible_mw > firm_mw:
            grant = Grant(request, capacity.bus, best.flexible_mw, firm_mw, best.flexible.outputs)
        elif self.grant == "reinforced" and isinstance(reinforcement, Reinforcement):
            grant, in_place = Grant.uncurtailed(request, capacity.bus, request.p_mw, steps), reinforcement.in_place
        answer = Answer(
            candidate=best.candidate,
            is_battery=request.is_battery,
            is_cut_by_short_circuits=best.by_short_circuits is not None,
            firm_mw=firm_mw,
            stop=stop,
            limit=stop and capacity.named(stop),
            curtailed_share=best.curtailed_share(),
            flexible_mw=firm_mw if stop is None else max(best.flexible_mw, firm_mw),
            measures=reinforcement.measures if isinstance(reinforcement, Reinforcement) else reinforcement,
            grant=grant if grant.size_mw > 0 else None,
        )
        return answer, in_place if answer.grant is None else replace(in_place, grants=(*in_place.grants, grant))

    def _with_bounds(self, in_place: QueueState, request: ConnectionRequest) -> list[_AtBus]:
        candidates = self.places.candidates(request)
        labels, buses = [own.bus for own in candidates], []
        likely = self._likely_steps(in_place, request)
        for candidate, stop in zip(candidates, self.security.by_short_circuits(in_place, request, labels), strict=True):
            buses.append(own := _AtBus(candidate, BusCapacity(in_place, request, candidate.bus), stop, stop))
            if likely is not None and own.up_to(stop) > 0:
                own.bound = tightest([stop, *own.capacity.stops_at(own.up_to(stop), likely)])
        most_mw = np.array([own.up_to(own.bound) for own in buses])
        for own, stop in zip(buses, self.security.by_contingencies(in_place, request, labels, most_mw), strict=True):
            own.bound = stop or own.bound
            if own.bound is not None and own.bound.p_mw < NOTHING * request.p_mw:
                own.bound = own.bound._replace(p_mw=0.0)
        return buses

    def _likely_steps(self, in_place: QueueState, request: ConnectionRequest) -> Array | None:
        """None with tap controllers, whose positions depend on all the steps before."""
        network = in_place.network
        if network.has_memory:
            return None
        shape = request.output_per_mw(len(network.every))
        likely = [likely_critical(network.demand, shape, own == DRAWS, _LIKELY_STEPS) for own in request.directions]
        return np.union1d(np.concatenate(likely), np.array(list(self.critical), np.intp))

    @staticmethod
    def _with_most_firm(buses: list[_AtBus]) -> _AtBus:
        """`buses` come in the order of their cables, so among equals the first is best."""
        same = NOTHING * buses[0].capacity.request.p_mw
        while True:
            sizes = np.array([own.up_to(own.bound) for own in buses])
            if (best := buses[int((sizes > sizes.max() - same).argmax())]).is_checked:
                return best
            best.check()

    @staticmethod
    def _with_most_energy(buses: list[_AtBus]) -> _AtBus:
        """Among those that deliver as much, the one with the largest firm size."""
        energies = []
        for own in buses:
            if own.bound is None and own.checked_stop() is None:
                return own
            energies.append(own.flexible_mw * (1 - np.nan_to_num(own.capacity.curtailed_share(own.flexible))))
        least = max(energies) - NOTHING * buses[0].capacity.request.p_mw
        return OfferMaker._with_most_firm([own for own, energy in zip(buses, energies, strict=True) if energy > least])

    def _cheapest(
        self, in_place: QueueState, buses: list[_AtBus], firmest: _AtBus
    ) -> tuple[_AtBus, Reinforcement | Infeasible]:
        """The bus at which the cable and the measures cost least. If no plan is found for any, it is the `firmest`."""
        assert self.catalogue is not None
        best, least_eur = firmest, np.inf
        outcome: Reinforcement | Infeasible | None = None
        # A cable without a price is not free: it counts only if no bus has a priced one.
        buses = [own for own in buses if not np.isnan(own.candidate.cable_eur)] or buses
        # One that takes the request as it is needs no plan, and rules out all whose cable costs as much.
        for own in sorted(buses, key=lambda own: own is not firmest):
            if (cable_eur := float(np.nan_to_num(own.candidate.cable_eur))) >= least_eur:
                continue
            try:
                plan = self._plan(in_place, own)
            except Infeasible as error:
                outcome = outcome or Infeasible(str(error))  # Anew, since its traceback holds every net that was tried.
                continue
            if (total_eur := cable_eur + cost_of(plan.measures)) < least_eur:
                best, least_eur, outcome = own, total_eur, plan
        assert outcome is not None
        return best, outcome

    def _plan(self, in_place: QueueState, own: _AtBus) -> Reinforcement:
        if own.checked_stop() is None:
            return Reinforcement(in_place, [])
        if own.by_short_circuits is not None:
            raise Infeasible(f"no measure is planned for {own.capacity.named(own.by_short_circuits).limit}")
        return Reinforcing(own.capacity.request, own.capacity.bus, self.catalogue or (), self.security).run(in_place)
