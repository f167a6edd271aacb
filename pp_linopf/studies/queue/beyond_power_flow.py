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
from pp_linopf.studies.hosting.short_circuit import ShortCircuits, has_fault_limits
from pp_linopf.studies.queue.checks import LIMITS, InPlace
from pp_linopf.studies.queue.grants import connected, powers_of, with_batteries
from pp_linopf.studies.queue.requests import FEEDS, ConnectionRequest
from pp_linopf.studies.queue.room import Stop, tightest


@dataclass(frozen=True)
class BeyondPowerFlow:
    """`least_ratio` is `min_short_circuit_ratio`.

    `secure` are the cases that are secure before the queue, under N-1.
    """

    least_ratio: float | None
    secure: SecureCases | None

    def by_short_circuits(self, found: InPlace, request: ConnectionRequest, buses: Sequence[Any]) -> list[Stop | None]:
        """For each bus, what keeps it from the full size. No curtailment helps against these."""
        network, grants, stops = found.network, found.grants, [list[Ceiling]() for _ in buses]
        if self.least_ratio is not None:
            ceilings = ShortCircuits(network.tables.net, network.horizon).by_ratio(buses, self.least_ratio)
            for bus, own, ceiling in zip(buses, stops, ceilings, strict=True):
                # The grid sees the new connections at one bus as one.
                beside = (grant for grant in grants if network.are_joined(grant.bus, bus))
                taken = sum(grant.size_mw for grant in beside if set(grant.outputs) & set(request.directions))
                own.append(ceiling._replace(p_mw=max(ceiling.p_mw - taken, 0.0)))
        if FEEDS in request.directions and has_fault_limits(network.tables):
            powers = powers_of(grants, with_batteries(grants, 0), network.every)
            study, horizon, _ = connected(network.study, network.horizon, grants, powers)
            short_circuits, size = ShortCircuits(study.net, horizon), np.array([request.p_mw])
            for bus, own in zip(buses, stops, strict=True):
                own += short_circuits.by_fault_level([bus], size, request.plant, study.backend)
        return [
            tightest([Stop(own.p_mw, None, None, own.stop) for own in each if own.p_mw < request.p_mw])
            for each in stops
        ]

    def by_faults(
        self, found: InPlace, request: ConnectionRequest, buses: Sequence[Any], most_mw: Array
    ) -> list[Stop | None]:
        """For each bus, the fault that keeps it below `most_mw`. Earlier connections keep only their firm part then."""
        network, grants = found.network, [own.firm_part() for own in found.grants]
        stops: list[Stop | None] = [None] * len(buses)
        if self.secure is None:
            return stops
        sizes = np.array(most_mw, float)
        for check in (own for own in found.checks(request) if own.kind == LIMITS):
            study, horizon, _ = connected(
                network.study, network.horizon, grants, powers_of(grants, check.directions, network.every)
            )
            table = "sgen" if check.direction == FEEDS else request.element
            new = NewConnection(tuple(buses), request.plant, table, network.rules.negligible)
            for bus, own in firm_ceilings(study, horizon, self.secure, new, sizes).items():
                sizes[bus], stops[bus] = own.p_mw, Stop(own.p_mw, check, own.stop.step, own.stop, own.outage)
        return stops
