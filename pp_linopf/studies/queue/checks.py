"""The states of the grid in which a request must keep its limits, each as a grid with those limits.

- `LIMITS`: the net's own, with the earlier connections in place.
- `OWN_CHANGE`: the voltage change when this connection alone comes or goes.
- `JOINT_CHANGE`: the same for all new connections of its direction at once. Those of the other direction are left out,
  since a new load must not hide what the plants do.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.control.flows import exact_flow, operated_flows
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.islands import islands_of, loops_in
from pp_linopf.limits.relaxing import lifted_at, with_room
from pp_linopf.reading.edits import Edits
from pp_linopf.reading.tables import overlaid
from pp_linopf.studies.hosting.negligible import widened_columns
from pp_linopf.studies.hosting.voltage_change import with_change_as_limit
from pp_linopf.studies.queue.grants import Directions, Grant, with_batteries, with_grants
from pp_linopf.studies.queue.network import Network
from pp_linopf.studies.queue.requests import DRAWS, FEEDS, ConnectionRequest

LIMITS, OWN_CHANGE, JOINT_CHANGE = "limits", "own change", "joint change"

_MOST_BATTERIES_IN_ALL_WAYS = 4

_OTHER_FEEDER = 0.1
"""A bus is on another feeder if it shares less than this of the resistance on the path to the connection."""


class Check(NamedTuple):
    """The request goes in `direction`, and the earlier connections in their `directions`."""

    kind: str
    direction: int
    directions: Directions


@dataclass(frozen=True)
class InPlace:
    """What a request finds: the `network`, the `grants` of the requests before it, and the `plans` built for them."""

    network: Network
    grants: tuple[Grant, ...] = ()
    plans: tuple[Edits, ...] = ()

    def ways_of_batteries(self) -> list[Directions]:
        """The earlier connections' directions, for each way in which their batteries can be hardest on the grid.

        In a radial grid that is all at once. In a loop, one that charges draws the power of another across it.
        """
        batteries = [number for number, own in enumerate(self.grants) if own.request.element == "storage"]
        # A battery that absorbs reactive power while it runs is at its worst for the neighbours when it stands idle.
        has_q = any(self.grants[number].request.plant.has_q for number in batteries)
        ways = [with_batteries(self.grants, own) for own in (FEEDS, DRAWS, *[0] * has_q)]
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
                found += [Check(JOINT_CHANGE, direction, alike)] * any(alike)
                found += [Check(OWN_CHANGE, direction, own) for own in ways]
            found += [Check(LIMITS, direction, own) for own in ways]
        return found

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

    def with_negligible(self, check: Check, bus: Any, grid: Grid) -> Grid:
        """Each limit of a `grid_for` gets some room from its present value, but never more than that beyond itself.

        The joint voltage change gets it only on other feeders, which the connection moves by a trace at most.
        """
        negligible = self.network.rules.negligible
        if not negligible or check.kind == OWN_CHANGE:
            return grid
        roomy = with_room(grid, operated_flows(grid, exact_flow(self.network.study.backend)).points, negligible)
        if check.kind == LIMITS:
            return roomy
        elsewhere = _on_other_feeders(grid, int(grid.buses.nodes_of([bus])[0]))[grid.buses.node]
        bounds = {
            name: np.where(elsewhere, getattr(roomy.buses, name), getattr(grid.buses, name))
            for name in ("vm_min", "vm_max")
        }
        return replace(grid, buses=replace(grid.buses, **bounds))

    def widened_limits(self, steps: Array, roomy: Grid) -> dict[tuple[str, str], Array]:
        """The limits of a grid at some steps, as profiles, where they differ from the user's."""
        network = self.network
        own, grid = next(network.windows(steps))
        plain, tolerated = grid.window(pd.Index(own).get_indexer(steps)), network.tolerated.at(steps, network.tables)
        return tolerated | overlaid(tolerated, widened_columns(network.labels, plain, roomy, np.arange(len(steps))))


def _on_other_feeders(grid: Grid, node: int) -> Array:
    """Marks the nodes. With loops, no feeder is apart from the others."""
    on_path = grid.tree.below(1.0 * (np.arange(grid.nodes) == node)[None])
    shared = grid.tree.along(on_path * np.abs(grid.branches.z[:1].real), signed=False)[0]
    return np.asarray((shared < _OTHER_FEEDER * shared[node]) & (loops_in(grid) == 0))
