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
from pp_linopf.studies.queue.beyond_power_flow import BeyondPowerFlow
from pp_linopf.studies.queue.checks import InPlace
from pp_linopf.studies.queue.grants import Grant
from pp_linopf.studies.queue.places import Candidate, Places
from pp_linopf.studies.queue.reinforcing import Reinforcement, Reinforcing, cost_of
from pp_linopf.studies.queue.requests import DRAWS, ConnectionRequest
from pp_linopf.studies.queue.room import Curtailed, Room, Stop, tightest
from pp_linopf.studies.reinforcement.catalogue import Offer

_LIKELY_STEPS = 12

_SAME = 1e-4
"""Sizes that differ by less than this share of the request are equal, so that the cable decides."""


@dataclass(frozen=True, kw_only=True)
class Answer:
    """`stop` holds the firm size below the request, at the `limit`.

    `measures` has a table for each plan, or why there is none.
    """

    candidate: Candidate
    is_battery: bool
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
    room: Room
    by_short_circuits: Stop | None
    bound: Stop | None
    is_checked: bool = False

    def up_to(self, stop: Stop | None) -> float:
        return self.room.request.p_mw if stop is None else stop.p_mw

    def check(self) -> None:
        """At all steps. `bound` is then the true stop."""
        if not self.is_checked and (most_mw := self.up_to(self.bound)) > 0:
            self.bound = self.room.firm(most_mw) or self.bound
        self.is_checked = True

    @property
    def stop(self) -> Stop | None:
        self.check()
        return self.bound

    @cached_property
    def flexible(self) -> Curtailed:
        return self.room.flexible(self.up_to(self.by_short_circuits))

    @property
    def flexible_mw(self) -> float:
        """One that gets nothing at any step is no connection."""
        return self.flexible.size_mw * any(own.any() for own in self.flexible.outputs.values())


@dataclass
class Desk:
    """What all requests share. `grant` is the argument of that name, and `offers` are the catalogue's rows, if any.

    `critical` are the steps that have decided any request so far, which are likely to do so again.
    """

    places: Places
    beyond: BeyondPowerFlow
    grant: str
    offers: Sequence[Offer] | None
    critical: set[int] = field(default_factory=set)

    def answer(self, found: InPlace, request: ConnectionRequest) -> tuple[Answer, InPlace]:
        """With what the next request finds in place."""
        buses = self._with_bounds(found, request)
        best = self._with_most_energy(buses) if self.grant == "flexible" else self._with_most_firm(buses)
        reinforcement = None
        if self.offers is not None:
            best, reinforcement = self._cheapest(found, buses if self.grant == "reinforced" else [best], best)
        room, firm_mw, steps = best.room, best.up_to(best.stop), len(found.network.every)
        self.critical |= {own.bound.step for own in buses if own.bound is not None and own.bound.step is not None}
        grant = Grant.uncurtailed(request, room.bus, firm_mw, steps)
        if self.grant == "flexible" and best.flexible_mw > firm_mw:
            grant = Grant(request, room.bus, best.flexible_mw, firm_mw, best.flexible.outputs)
        elif self.grant == "reinforced" and isinstance(reinforcement, Reinforcement):
            grant, found = Grant.uncurtailed(request, room.bus, request.p_mw, steps), reinforcement.found
        answer = Answer(
            candidate=best.candidate,
            is_battery=request.element == "storage",
            firm_mw=firm_mw,
            stop=best.stop,
            limit=best.stop and room.named(best.stop),
            curtailed_share=0.0 if best.stop is None else room.curtailed_share(room.curtailed(request.p_mw)),
            flexible_mw=firm_mw if best.stop is None else max(best.flexible_mw, firm_mw),
            measures=reinforcement.measures if isinstance(reinforcement, Reinforcement) else reinforcement,
            grant=grant if grant.size_mw > 0 else None,
        )
        return answer, found if answer.grant is None else replace(found, grants=(*found.grants, grant))

    def _with_bounds(self, found: InPlace, request: ConnectionRequest) -> list[_AtBus]:
        candidates = self.places.candidates(request)
        labels, buses = [own.bus for own in candidates], []
        likely = self._likely_steps(found, request)
        for candidate, stop in zip(candidates, self.beyond.by_short_circuits(found, request, labels), strict=True):
            buses.append(own := _AtBus(candidate, Room(found, request, candidate.bus), stop, stop))
            if likely is not None and own.up_to(stop) > 0:
                own.bound = tightest([stop, *own.room.stops_at(own.up_to(stop), likely)])
        most_mw = np.array([own.up_to(own.bound) for own in buses])
        for own, stop in zip(buses, self.beyond.by_faults(found, request, labels, most_mw), strict=True):
            own.bound = stop or own.bound
            if own.bound is not None and own.bound.p_mw < _SAME * request.p_mw:
                own.bound = own.bound._replace(p_mw=0.0)
        return buses

    def _likely_steps(self, found: InPlace, request: ConnectionRequest) -> Array | None:
        """None with tap controllers, whose positions depend on all the steps before."""
        network = found.network
        if network.has_memory:
            return None
        shape = request.plant.shape_at(network.every)[:, 0]
        likely = [likely_critical(network.demand, shape, own == DRAWS, _LIKELY_STEPS) for own in request.directions]
        return np.union1d(np.concatenate(likely), np.array(list(self.critical), np.intp))

    @staticmethod
    def _with_most_firm(buses: list[_AtBus]) -> _AtBus:
        """`buses` come in the order of their cables, so among equals the first is best."""
        same = _SAME * buses[0].room.request.p_mw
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
            if own.bound is None and own.stop is None:
                return own
            energies.append(own.flexible_mw * (1 - np.nan_to_num(own.room.curtailed_share(own.flexible))))
        least = max(energies) - _SAME * buses[0].room.request.p_mw
        return Desk._with_most_firm([own for own, energy in zip(buses, energies, strict=True) if energy > least])

    def _cheapest(
        self, found: InPlace, buses: list[_AtBus], firmest: _AtBus
    ) -> tuple[_AtBus, Reinforcement | Infeasible]:
        """The bus at which the cable and the measures cost least. If no plan is found for any, it is the `firmest`."""
        assert self.offers is not None
        best, least_eur = firmest, np.inf
        outcome: Reinforcement | Infeasible | None = None
        # One that takes the request as it is needs no plan, and rules out all whose cable costs as much.
        for own in sorted(buses, key=lambda own: own is not firmest):
            if (cable_eur := float(np.nan_to_num(own.candidate.cable_eur))) >= least_eur:
                continue
            try:
                plan = self._plan(found, own)
            except Infeasible as error:
                outcome = outcome or Infeasible(str(error))  # Anew, since its traceback holds every net that was tried.
                continue
            if (total_eur := cable_eur + cost_of(plan.measures)) < least_eur:
                best, least_eur, outcome = own, total_eur, plan
        assert outcome is not None
        return best, outcome

    def _plan(self, found: InPlace, own: _AtBus) -> Reinforcement:
        if own.stop is None:
            return Reinforcement(found, [])
        if own.by_short_circuits is not None:
            raise Infeasible(f"no measure is planned for {own.room.named(own.by_short_circuits).limit}")
        return Reinforcing(own.room.request, own.room.bus, self.offers or (), self.beyond).run(found)
