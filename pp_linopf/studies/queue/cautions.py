"""Warnings about offers that are right as they were asked for, and could still mislead."""

from collections.abc import Sequence

import numpy as np

from pp_linopf.connections.requests import TOLERATE
from pp_linopf.control.flows import exact_flow, operated_flows
from pp_linopf.errors import collecting_warnings, listed, warn
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.relaxing import with_room
from pp_linopf.reading.checks.fixed_batteries import warn_of_fixed_batteries
from pp_linopf.reading.checks.missing_limits import warn_of_missing_limits
from pp_linopf.reading.checks.unused_controls import controllable_tables
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.const_controls import warn_of_data_at_one_step
from pp_linopf.studies.hosting.cautions import limit_in_words
from pp_linopf.studies.queue.grants import IDLE, Directions, with_batteries, with_grants
from pp_linopf.studies.queue.network import Network
from pp_linopf.studies.queue.requests import DRAWS, FEEDS, ConnectionRequest
from pp_linopf.studies.queue.state import QueueState

_LIMIT_OF = {FEEDS: "max_vm_pu", DRAWS: "min_vm_pu"}


def warn_of_the_net(network: Network, requests: Sequence[ConnectionRequest]) -> None:
    """Of limits that it lacks or breaks already, and of controls that no offer counts on."""
    directions, horizon = {own for request in requests for own in request.directions}, network.horizon
    with collecting_warnings():  # They were given when the whole net was read.
        case = network.study.read(horizon.moment(0), optimise=False)
    warn_of_missing_limits(case.tables, network.one_step, tuple(_LIMIT_OF[own] for own in sorted(directions)))
    kind = "envelope" if len(directions) > 1 else "generation" if FEEDS in directions else "load"
    warn_of_fixed_batteries(Tables(network.tables.net, horizon.overlay_at(0)), kind, horizon.longest_period_h)
    if held := controllable_tables(case):
        warn(
            f"an offer must hold with no one at the controls, so {listed(held)} stay at their set points although "
            "controllable. Set controllable to False to silence this"
        )
    _warn_of_idle_batteries(case.tables)
    if len(network.every) == 1:
        warn_of_data_at_one_step(network.tables.net, horizon.overlay_at(0))
    if network.blocked:
        warn(
            f"bus {listed(network.blocked)}: nothing fits, since a limit is broken without any new connection. "
            f"{limit_in_words(next(iter(network.blocked.values())))}. {TOLERATE}"
        )
    elif network.worst_tolerated is not None and not network.rules.tolerate:
        warn(
            "a limit is broken without any new connection, and negligible lets it get a little worse. "
            f"{limit_in_words(network.worst_tolerated)}. If that is accepted, pass broken_limits='tolerate'"
        )


def _warn_of_idle_batteries(tables: Tables) -> None:
    """That is how an earlier queue has built its batteries. A controllable one has a warning of its own."""
    storage = tables["storage"]
    has_range = storage.numbers("min_p_mw") < storage.numbers("max_p_mw")
    is_idle = (storage.numbers("p_mw", 0.0) == 0) & ~storage.is_profiled("p_mw")
    if (unchecked := storage.live & has_range & is_idle & ~storage.flags("controllable", False)).any():
        warn(
            f"storage {listed(storage.labels[unchecked])}: it stands idle, so the offers may break a limit when it "
            "uses its range from min_p_mw to max_p_mw. To check it both ways, take it out of service and make it the "
            "first request, or give it a profile"
        )


def warn_if_grants_need_each_other(in_place: QueueState) -> None:
    """A request without a shape is in place at full power at every step, which makes room for the other direction."""
    grants = in_place.grants
    for direction, what in ((FEEDS, "plant"), (DRAWS, "load")):
        constant = [own.request.directions == (direction,) and own.request.plant.shape is None for own in grants]
        if not (any(constant) and any(-direction in own.outputs for own in grants)):
            continue
        without = tuple(
            IDLE if off else own for own, off in zip(with_batteries(grants, -direction), constant, strict=True)
        )
        if _breaks_a_limit(in_place, without):
            rows = listed(own.request.label for own, off in zip(grants, constant, strict=True) if off)
            warn(
                f"requests row {rows}: without a shape, a {what} is taken to run at full power at every step, "
                "and other offers count on that. They break a limit whenever it is off. Give it a shape with such steps"
            )


def _breaks_a_limit(in_place: QueueState, directions: Directions) -> bool:
    """Beyond what `negligible` allows the whole queue. What is broken without any connection does not count."""
    network, flow = in_place.network, exact_flow(in_place.network.study.backend)
    for steps, grid in network.windows(network.every):
        connected = with_grants(grid, in_place.grants, directions, steps)
        flows = operated_flows(connected, flow)
        excess = flows.worst_excess(flow_limits(with_room(connected, flows.points, network.rules.negligible)))
        before = operated_flows(grid, flow).worst_excess(flow_limits(grid)) if network.blocked else 0.0
        if (excess > np.maximum(before, 0.0) + TOLERANCE).any():
            return True
    return False
