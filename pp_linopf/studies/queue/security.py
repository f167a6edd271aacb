"""The checks of a request that the intact grid's power flows do not show: short circuits, and N-1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.studies.hosting.after_faults import NewConnection
from pp_linopf.studies.hosting.capacity import Ceiling
from pp_linopf.studies.hosting.firm import firm_ceilings
from pp_linopf.studies.hosting.secure_cases import SecureCases
from pp_linopf.studies.hosting.short_circuit import ShortCircuits, has_ikss_limits
from pp_linopf.studies.queue.capacity import Stop, tightest
from pp_linopf.studies.queue.checks import LIMITS
from pp_linopf.studies.queue.grants import IDLE, with_batteries
from pp_linopf.studies.queue.requests import FEEDS, ConnectionRequest
from pp_linopf.studies.queue.state import QueueState


@dataclass(frozen=True)
class SecurityChecks:
    """`least_ratio` is `min_short_circuit_ratio`. Under N-1, `secure` has the cases that are so before the queue."""

    least_ratio: float | None
    secure: SecureCases | None

    def by_short_circuits(
        self, in_place: QueueState, request: ConnectionRequest, buses: Sequence[Any]
    ) -> list[Stop | None]:
        """For each bus, what keeps it from the full size. No curtailment helps against these."""
        network, grants, stops = in_place.network, in_place.grants, [list[Ceiling]() for _ in buses]
        if self.least_ratio is not None:
            ceilings = ShortCircuits(network.tables.net, network.horizon).by_ratio(buses, self.least_ratio)
            for bus, own, ceiling in zip(buses, stops, ceilings, strict=True):
                # The grid sees the new connections of one direction at one bus as one.
                beside = [grant for grant in grants if network.are_joined(grant.bus, bus)]
                taken = max(
                    sum(grant.size_mw for grant in beside if direction in grant.outputs)
                    for direction in request.directions
                )
                own.append(ceiling._replace(p_mw=max(ceiling.p_mw - taken, 0.0)))
        if FEEDS in request.directions and has_ikss_limits(network.tables):
            short_circuits, size = _short_circuits(in_place), np.array([request.p_mw])
            for bus, own in zip(buses, stops, strict=True):
                own += short_circuits.by_fault_level([bus], size, request.plant, network.study.backend)
        return [
            tightest([Stop(own.p_mw, None, None, own.stop) for own in each if own.p_mw < request.p_mw])
            for each in stops
        ]

    def overstressed_by_measures(self, before: QueueState, after: QueueState) -> list[Any]:
        """The buses at which stronger lines and transformers lift the fault level above `max_ikss_ka`."""
        if not has_ikss_limits(before.network.tables):
            return []
        return _short_circuits(after).raised_beyond_limit(_short_circuits(before))

    def by_contingencies(
        self, in_place: QueueState, request: ConnectionRequest, buses: Sequence[Any], most_mw: Array
    ) -> list[Stop | None]:
        """For each bus, the fault that keeps it below `most_mw`. Earlier connections keep only their firm part then."""
        stops: list[Stop | None] = [None] * len(buses)
        if self.secure is None:
            return stops
        network, grants = in_place.network, [own.firm_part() for own in in_place.grants]
        sizes = np.array(most_mw, float)
        for check in (own for own in in_place.checks(request) if own.kind == LIMITS and not own.after_reversal):
            study, horizon, _ = in_place.as_net(check.directions, grants)
            table = "sgen" if check.direction == FEEDS else request.element
            new = NewConnection(tuple(buses), request.plant, table, network.rules.negligible)
            for bus, own in firm_ceilings(study, horizon, self.secure, new, sizes).items():
                sizes[bus], stops[bus] = own.p_mw, Stop(own.p_mw, check, own.stop.step, own.stop, own.outage)
        return stops


def _short_circuits(in_place: QueueState) -> ShortCircuits:
    study, horizon, _ = in_place.as_net(with_batteries(in_place.grants, IDLE))
    return ShortCircuits(study.net, horizon)
