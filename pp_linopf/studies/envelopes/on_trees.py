"""The envelopes of one step for thousands of connections in a radial grid, where dense tangents would take minutes.

In a tree, a branch carries the sum of the powers behind it, and a voltage moves by the sum of resistance times power
along its path. So each node has a flow row and a voltage row for each direction, and they all take a few passes over
the tree. Exact power flows say how much room each row has left:

1. At the two corners, where all export and where all import. Those follow the widths closely.
2. At each limit's own worst point, in `tree_points.py`. That takes a thousand power flows, so it is done a few times,
   and how far it lies above the corner is carried along in between.

The widths are shared out by prices. Each row has one, a connection's width is its weight over the prices that it pays,
and a row's price rises or falls by the ratio of its use to its room. Lastly all widths shrink alike, by a fraction of
a percent, until no worst point breaks a limit.
"""

from functools import partial

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.connections.new_units import REACH, Connections
from pp_linopf.errors import OutOfTime
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.powerflow.power_flows import quick_flows
from pp_linopf.search.load_cases import is_radial_and_passive
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.envelopes.tree_points import FLOW, VOLTAGE, TreePoints
from pp_linopf.studies.envelopes.worst_points import NoPowerFlow, WorstPoints

LEAST_CONNECTIONS = 600
"""With fewer in an island, the tangents are quick enough. Their largest sum is some percent better."""

_CORNER_ROUNDS = 12, 20, 20
"""The power flows of the corners in each of three passes. Between two passes the worst points are searched."""

_PRICE_UPDATES = 40
"""For each power flow. They are far cheaper than it is."""

_OVERRELAXATION = 1.7
"""The power of the ratio by which a price changes. From 2 on the prices would swing."""

_LEAST_PRICE = 1e-7
"""As a share of what a row's connections pay in all. A price that had died away could never rise again."""

_LEAST_ROOM = 0.05
"""As a share of its use: a row that asks for less was measured too far away to be believed."""

_MOST_SHRINKINGS = 12


def suits_a_tree(connections: Connections) -> bool:
    return len(connections.buses) >= LEAST_CONNECTIONS and is_radial_and_passive(connections.grid)


class TreeEnvelopes:
    """Arrays of rows are (flow, voltage) x (export, import) x nodes. Their use is in MW, and in per unit."""

    def __init__(self, connections: Connections, fairness: str, backend: Backend) -> None:
        self.fairness, self.backend, self.nodes = fairness, backend, connections.nodes
        self.points = TreePoints(WorstPoints(connections, partial(quick_flows, backend=backend), backend))
        self.reach = REACH * connections.estimate
        self.weights = np.ones((2, len(self.nodes)))
        self.coupling = np.zeros((2, connections.grid.nodes))
        """The MW that a flow row gains for each pu of its voltage row: a load takes more current at a lower voltage."""

    def widest(self) -> Array | None:
        """Infinite where no limit is in reach.

        None if a limit is broken without them, or power flows do not suffice.
        """
        try:
            if self.points.idle.max(initial=0.0) > 0:
                return None
            widths = self._shared_out(self.points.by_row(np.tile(self.points.idle, (2, 1))))
            return np.where(widths >= self.reach, np.inf, self._shrunk(self._finite(widths)))
        except NoPowerFlow:
            return None

    def _use(self, widths: Array) -> Array:
        paths = self.points.paths
        behind = paths.subtree_sums(scatter(self.nodes, widths, paths.size))
        rise = paths.path_sums(behind * self.points.resistance)
        return np.array([behind + self.coupling * rise, rise])

    def _paid(self, prices: Array) -> Array:
        """For one MW at each node: the transpose of `_use`."""
        paths = self.points.paths
        per_pu = paths.subtree_sums(prices[VOLTAGE] + self.coupling * prices[FLOW])
        return paths.path_sums(prices[FLOW] + per_pu * self.points.resistance)

    def _room(self, widths: Array, excess: Array) -> Array:
        use = self._use(widths)
        with np.errstate(invalid="ignore"):
            return np.fmax(use - excess * self.points.range_of_rows, np.maximum(_LEAST_ROOM * use, 1e-12))

    def _shared_out(self, idle: Array) -> Array:
        widths, above_corners = np.zeros(self.weights.shape), np.zeros(idle.shape)
        room = self._room(widths, idle) / 2  # The first widths only have to be near, and to have a power flow.
        prices = 1 / room
        for number, rounds in enumerate(_CORNER_ROUNDS):
            if number:
                above_corners = self.points.above_corners(self._finite(widths))
            for _ in range(rounds):
                if self.backend.out_of_time:
                    raise OutOfTime()
                if widths.any():
                    excess, self.coupling[1] = self.points.at_corners(self._finite(widths))
                    room = self._room(self._finite(widths), excess + above_corners)
                widths, prices = self._by_prices(prices, room)
                if self.fairness == "total":
                    # Each round's widths are the next one's weights, which tends to the largest sum.
                    finite = self._finite(widths)
                    self.weights = np.maximum(finite / finite.mean(axis=1, keepdims=True), 1e-6)
        return widths

    def _finite(self, widths: Array) -> Array:
        return np.where(widths >= self.reach, 0.0, widths)

    def _by_prices(self, prices: Array, room: Array) -> tuple[Array, Array]:
        if self.fairness == "equal":
            most = (room / np.maximum(self._use(np.ones(self.weights.shape)), 1e-300)).min(axis=(0, 2))
            return np.where(most[:, None] < self.reach.min(), most[:, None], self.reach), prices
        least = _LEAST_PRICE / room
        for _ in range(_PRICE_UPDATES):
            widths = np.minimum(self.weights / np.maximum(self._paid(prices)[:, self.nodes], 1e-300), self.reach)
            prices = np.maximum(
                prices * np.clip(self._use(self._finite(widths)) / room, 0.01, 100.0) ** _OVERRELAXATION, least
            )
        return widths, prices

    def _shrunk(self, widths: Array) -> Array:
        """Narrower envelopes lie within the wider, so a limit that holds once need not be looked at again."""
        points, excess = self.points, self.points.at_worst_points(widths)
        for attempt in range(_MOST_SHRINKINGS):
            if not (is_broken := excess > TOLERANCE / 2).any():
                return widths
            if self.backend.out_of_time:
                raise OutOfTime()
            # As if each excess fell in proportion, down to its value without any new power.
            share = (excess[is_broken] / (excess - points.idle)[is_broken]).max()
            overshoot = 1.2 * 1.5**attempt  # It grows, so that a limit which gives way slowly is met in a few attempts.
            widths = widths * max(1 - overshoot * share, 0.1)
            excess = points.at_worst_points(widths, only=is_broken)
        raise NoPowerFlow
