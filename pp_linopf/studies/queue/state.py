"""What a request finds in place when its turn comes, and the grid of each check that it must pass there."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.control.flows import exact_flow, operated_flows
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.islands import islands_of
from pp_linopf.limits.relaxing import lifted_at, with_room
from pp_linopf.reading.edits import Edits
from pp_linopf.reading.tables import overlaid
from pp_linopf.studies.hosting.negligible import widened_columns
from pp_linopf.studies.hosting.voltage_change import with_change_as_limit
from pp_linopf.studies.queue.checks import JOINT_CHANGE, LIMITS, OWN_CHANGE, Check
from pp_linopf.studies.queue.feeders import barely_moved, on_other_feeders
from pp_linopf.studies.queue.grants import (
    IDLE,
    Connected,
    Directions,
    Grant,
    connected,
    powers_of,
    with_batteries,
    with_grants,
)
from pp_linopf.studies.queue.network import Network
from pp_linopf.studies.queue.requests import DRAWS, FEEDS, ConnectionRequest

_MOST_BATTERIES_IN_ALL_WAYS = 4


@dataclass(frozen=True)
class QueueState:
    """What a request finds: the `network`, the `grants` of the requests before it, and the `plans` built for them."""

    network: Network
    grants: tuple[Grant, ...] = ()
    plans: tuple[Edits, ...] = ()

    def ways_of_batteries(self) -> list[Directions]:
        """The earlier connections' directions, for each way in which their batteries can be hardest on the grid.

        In a radial grid that is all at once. In a loop, one that charges draws the power of another across it.
        """
        batteries = [number for number, own in enumerate(self.grants) if own.request.is_battery]
        ways = [with_batteries(self.grants, FEEDS), with_batteries(self.grants, DRAWS)]
        # A battery that absorbs reactive power while it runs is at its worst for the neighbours when it stands idle.
        # The reactive losses of its current do the same, but by so little that it counts only under strict limits.
        has_q = any(self.grants[number].request.plant.has_q for number in batteries)
        if has_q or not self.network.rules.negligible:
            ways.append(with_batteries(self.grants, IDLE))
        if len(batteries) > 1 and self.network.is_meshed:
            if len(batteries) <= _MOST_BATTERIES_IN_ALL_WAYS:
                mixed: Sequence[Sequence[int]] = list(itertools.product((FEEDS, DRAWS), repeat=len(batteries)))
            else:
                warn(
                    f"the grid is meshed, and gets more than {_MOST_BATTERIES_IN_ALL_WAYS} batteries. They are checked "
                    "all in one direction, and each against all others, but not in every mixture"
                )
                mixed = [(sign * own).tolist() for own in 2 * np.eye(len(batteries), dtype=int) - 1 for sign in (1, -1)]
            for way in (dict(zip(batteries, own, strict=True)) for own in mixed):
                ways.append(tuple(way.get(number, own) for number, own in enumerate(ways[0])))
        return list(dict.fromkeys(ways))

    def checks(self, request: ConnectionRequest) -> list[Check]:
        """The likeliest to decide come first, which leaves the others less to do."""
        found = []
        for direction in request.directions:
            ways = sorted(self.ways_of_batteries(), key=lambda own: -direction * sum(own))
            if self.network.rules.most_change is not None:
                alike = tuple(direction * (direction in own.request.directions) for own in self.grants)
                if any(alike):
                    found.append(Check(JOINT_CHANGE, direction, alike))
                found += [Check(OWN_CHANGE, direction, own) for own in ways]
            found += [Check(LIMITS, direction, own) for own in ways]
            # Within its dead band a tap stays where the battery's other direction has sent it.
            if self.network.has_memory and (request.is_battery or any(own.request.is_battery for own in self.grants)):
                found += [Check(LIMITS, direction, own, after_reversal=True) for own in ways]
        return found

    def as_net(self, directions: Directions, grants: Sequence[Grant] | None = None) -> Connected:
        """The network with a row for each earlier connection, or for each of `grants`, going in these directions."""
        network, grants = self.network, self.grants if grants is None else grants
        return connected(network.study, network.horizon, grants, powers_of(grants, directions, network.every))

    def grid_for(self, check: Check, bus: Any, steps: Array, grid: Grid) -> Grid:
        """From the network's `grid` at some steps. Its limits are not yet widened by what is negligible."""
        most_change, backend = self.network.rules.most_change or 0.0, self.network.study.backend
        if check.kind == JOINT_CHANGE:
            return with_grants(with_change_as_limit(grid, most_change, backend), self.grants, check.directions, steps)
        grid = with_grants(grid, self.grants, check.directions, steps)
        if check.kind == OWN_CHANGE:
            return with_change_as_limit(grid, most_change, backend)
        if not self.network.blocked:
            return grid
        islands = islands_of(grid)  # A broken limit in another island is none of this request's business.
        return lifted_at(grid, islands != islands[grid.buses.nodes_of([bus])[0]])

    def with_negligible(self, check: Check, grid: Grid, bus: Any, p_mw: float) -> Grid:
        """The limits of a `grid_for` with some room from their present values, for a request of this size at this bus.

        No limit is passed by more than that room, so what one request takes of it is lost to all later ones. Once
        others are in place, a request therefore gets it only at limits that it barely moves.
        """
        negligible, nodes = self.network.rules.negligible, None
        if not negligible or check.kind == OWN_CHANGE:
            return grid
        if check.kind == JOINT_CHANGE:
            nodes = on_other_feeders(grid, bus)
        elif self.grants:
            nodes = barely_moved(grid, bus, p_mw, negligible.get("vm_pu", 0.0))
        return self.with_room_at(grid, nodes)

    def with_room_at(self, grid: Grid, nodes: Array | None) -> Grid:
        """By what is negligible, at the nodes that are marked, or at all."""
        points = operated_flows(grid, exact_flow(self.network.study.backend)).points
        return with_room(grid, points, self.network.rules.negligible, nodes)

    def widened_limits(self, steps: Array, roomy: Grid) -> dict[tuple[str, str], Array]:
        """The limits of a grid at some steps, as profiles, where they differ from the user's."""
        network = self.network
        own, grid = next(network.windows(steps))
        plain, tolerated = grid.window(pd.Index(own).get_indexer(steps)), network.tolerated.at(steps, network.tables)
        return tolerated | overlaid(tolerated, widened_columns(network.labels, plain, roomy, np.arange(len(steps))))
