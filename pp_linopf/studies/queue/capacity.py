"""How much of a request the intact grid takes at one bus: its output at each step, and from that its sizes.

One power flow of each step at full output shows where a limit breaks. Only those steps are searched, for their
headroom. The firm size is the least headroom for each MW of size, and what lies above the headrooms is curtailed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import FIRST_STAGE, Connections
from pp_linopf.connections.with_stepping_controllers import Operated, Paths, first_limits_across_moves
from pp_linopf.control.flows import settle_horizon, started_from
from pp_linopf.control.loop import CONVERGED
from pp_linopf.errors import OutOfTime, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.violations import LimitState
from pp_linopf.search.first_limit import REACHED
from pp_linopf.studies.hosting.headroom import Headroom, size_at_allowance
from pp_linopf.studies.hosting.voltage_change import as_change
from pp_linopf.studies.queue.checks import LIMITS, Check
from pp_linopf.studies.queue.grants import Grant, with_grants
from pp_linopf.studies.queue.requests import DRAWS, ConnectionRequest
from pp_linopf.studies.queue.state import QueueState

_SAME_SIZE = 1e-5
"""A search has settled when a round lowers the size by less than this share."""

_MOST_ROUNDS = 30

NOTHING = 1e-4
"""A smaller share of a request is no more than the rounding of a limit that is full. Sizes this close are equal."""


class Stop(NamedTuple):
    """What holds a request to `p_mw`: a limit at a `step` of a `check`, or after an `outage`.

    Finding which limit it is takes a power flow, so `state` is None until `BusCapacity.named` is asked.
    """

    p_mw: float
    check: Check | None
    step: int | None
    state: LimitState | None = None
    outage: tuple[str, Any] | None = None


def tightest(stops: Sequence[Stop | None]) -> Stop | None:
    return min(filter(None, stops), key=lambda own: own.p_mw, default=None)


@dataclass(frozen=True)
class Curtailed:
    """A connection of `size_mw`. `outputs` is by direction, and `stops` has one for each check that cuts it."""

    size_mw: float
    outputs: dict[int, Array]
    stops: list[Stop]


class BusCapacity:
    """What the intact grid takes of a request at one bus. It must pass all its checks, unless `checks` names some."""

    def __init__(
        self, in_place: QueueState, request: ConnectionRequest, bus: Any, checks: list[Check] | None = None
    ) -> None:
        self.in_place, self.network, self.request, self.bus = in_place, in_place.network, request, bus
        self.checks, self.backend = (
            in_place.checks(request) if checks is None else checks,
            in_place.network.study.backend,
        )
        self.shape = request.output_per_mw(len(self.network.every))
        self._curtailed: dict[float, Curtailed] = {}

    def firm_stop(self, most_mw: float) -> Stop | None:
        """What holds the firm size below `most_mw`, or None if that needs no curtailment.

        A smaller size is checked at all steps again, since it can break a limit that a larger one keeps: the reactive
        losses of a large plant lower the voltage that a small one lifts.
        """
        size, stop = most_mw, None
        for _ in range(_MOST_ROUNDS):
            if (lower := tightest(self.stops_at(size))) is None:
                return stop
            if lower.p_mw < NOTHING * self.request.p_mw:
                return lower._replace(p_mw=0.0)
            if lower.p_mw > size * (1 - _SAME_SIZE):
                return (stop or lower)._replace(p_mw=lower.p_mw)
            size, stop = lower.p_mw, lower
        raise SolverFailed(f"the search for the firm size at bus {self.bus} did not settle")

    def stops_at(self, size: float, steps: Array | None = None) -> list[Stop]:
        """For each check that this size fails, at any step or at some, the size that it allows."""
        if (state := self.network.blocked.get(self.bus)) is not None and (own := self._of_limits()):
            return [Stop(0.0, own[0], state.step, state)]
        if steps is None and not self.network.has_memory:
            return self.curtailed(size).stops
        return self._cut(size, steps, seeks_outputs=False).stops

    def _of_limits(self) -> list[Check]:
        return [own for own in self.checks if own.kind == LIMITS]

    def curtailed(self, size: float) -> Curtailed:
        if self.bus in self.network.blocked and self._of_limits():
            return Curtailed(size, dict.fromkeys(self.request.directions, 0 * self.shape), self.stops_at(size))
        if size not in self._curtailed:
            self._curtailed[size] = self._cut(size, None, seeks_outputs=True)
        return self._curtailed[size]

    def curtailed_share(self, curtailed: Curtailed) -> float:
        """Of its energy. For a battery it is that of the direction which is cut more."""
        counts = self.request.plant.counts_at(self.network.every)
        if not (energy := curtailed.size_mw * self.shape @ counts):  # Its steps all have a weight of 0.
            return np.nan if curtailed.stops else 0.0
        return float(
            max((curtailed.size_mw * self.shape - own) @ counts for own in curtailed.outputs.values()) / energy
        )

    def flexible(self, most_mw: float) -> Curtailed:
        """The largest size, up to `most_mw`, that loses no more than the request's `max_curtailment`."""
        size, allowance = most_mw, self.request.max_curtailment
        counts = self.request.plant.counts_at(self.network.every)
        for _ in range(_MOST_ROUNDS):
            curtailed = self.curtailed(size)
            if not self.curtailed_share(curtailed) > allowance + 1e-9:
                return curtailed
            headrooms = (np.where(own < size * self.shape, own, np.inf) for own in curtailed.outputs.values())
            at_allowance = min(size_at_allowance(self.shape, counts, own, allowance) for own in headrooms)
            if (size := min(at_allowance, size) * (1 - _SAME_SIZE)) < NOTHING * self.request.p_mw:
                return Curtailed(0.0, dict.fromkeys(self.request.directions, 0 * self.shape), curtailed.stops)
        raise SolverFailed(f"the search for the size within max_curtailment at bus {self.bus} did not settle")

    def _cut(self, size: float, steps: Array | None, seeks_outputs: bool) -> Curtailed:
        """Each check cuts what those before it have left."""
        outputs, stops = {own: size * self.shape for own in self.request.directions}, dict[Check, Stop]()
        if steps is None:  # A reinforcement changes the grid also at the steps at which this request stands still.
            steps = np.flatnonzero((self.shape > 0) | self.network.is_reinforced)
        for rows, window in self.network.windows(steps):
            for check in self.checks:
                grid, output = self._grid_for(check, rows, window, size), outputs[check.direction]
                if grid.has_memory and not seeks_outputs:
                    stop = self._first_limit_with_taps(check, grid, rows, size)
                else:
                    stop = self._cut_to_headroom(check, grid, rows, output)
                if (stop := tightest([stops.get(check), stop])) is not None:
                    stops[check] = stop
        return Curtailed(size, outputs, list(stops.values()))

    def _grid_for(self, check: Check, rows: Array, window: Grid, size: float) -> Grid:
        """After a reversal, the taps start each step where the other direction, with this size, would have them."""
        grid = self.in_place.grid_for(check, self.bus, rows, window)
        if not check.after_reversal:
            return grid
        grants = [*self.in_place.grants, Grant.uncurtailed(self.request, self.bus, size, len(self.shape))]
        directions = tuple(
            -direction if grant.request.is_battery else direction
            for grant, direction in zip(grants, (*check.directions, check.direction), strict=True)
        )
        control = settle_horizon(with_grants(window, grants, directions, rows), self.backend)
        starts = np.where((control.status == CONVERGED)[:, None], control.outputs, control.before)
        return started_from(grid, starts, chained=False)

    def _with_negligible(self, check: Check, grid: Grid) -> Grid:
        return self.in_place.with_negligible(check, grid, self.bus, self.request.p_mw)

    def _connections(self, check: Check, grid: Grid, shape: Array) -> Connections:
        plant = replace(self.request.plant, shape=shape, weights=None)
        return Connections.apart(grid, [self.bus], plant, is_load=check.direction == DRAWS)

    def _cut_to_headroom(self, check: Check, grid: Grid, rows: Array, output: Array) -> Stop | None:
        """Lowers `output` at these rows. With that as its shape, the connection has a size of 1."""
        if not grid.has_memory:
            full, every = self._connections(check, grid, output[rows]), np.arange(len(rows))
            at_full = full.with_power(full.grid, every, np.ones((1, 1)))
            worst = full.flows(at_full, self.backend).worst_excess(full.limits(at_full))
            if not len(broken := np.flatnonzero(worst > REACHED)):
                return None
            grid, rows = grid.window(broken), rows[broken]
        roomy, every = self._with_negligible(check, grid), np.arange(len(rows))
        headroom = Headroom(self._connections(check, roomy, output[rows]), None, 0, every, self.backend)
        if grid.has_memory:
            headroom.find(1.0)
        else:
            headroom.find_at(every, 1.0)
        if not (is_cut := ~np.isposinf(headroom.mw)).any():
            return None
        cut = rows[is_cut]
        output[cut] = headroom.outputs(1.0)[is_cut]
        sizes = output[cut] / np.maximum(self.shape[cut], 1e-300)
        return Stop(float(sizes.min()), check, int(cut[sizes.argmin()]))

    def _first_limit_with_taps(self, check: Check, grid: Grid, rows: Array, size: float) -> Stop | None:
        """Each size moves the taps in its own way, so each is tried on all steps in their order."""
        connections = self._connections(check, self._with_negligible(check, grid), self.shape[rows])
        operated, sizes = Operated(connections, np.arange(len(rows)), self.backend), np.array([size])
        if not operated.worst_states(sizes[None], TOLERANCE)[0][0]:
            return None
        paths = Paths(origin=np.zeros((1, 1)), direction=np.ones((1, 1)), first_guess=FIRST_STAGE * sizes, reach=sizes)
        low, high = first_limits_across_moves(operated, paths)
        if np.isnan(low[0]):
            raise OutOfTime()
        state = operated.worst_states(np.minimum(high, size)[None], 0.0)[0][0][0]
        return Stop(float(low[0]), check, int(rows[state.step or 0]), state)

    def grid_at(self, check: Check, step: int) -> Grid:
        """That of a check at one step, with its limits as they count."""
        ((rows, window),) = self.network.windows(np.array([step]))
        grid = self._with_negligible(check, self._grid_for(check, rows, window, self.request.p_mw))
        return grid.window(np.flatnonzero(rows == step))

    def named(self, stop: Stop) -> LimitState:
        """The limit that a little more than the stop's size breaks."""
        if stop.state is not None:
            return stop.state
        assert stop.check is not None
        assert stop.step is not None
        connections = self._connections(stop.check, self.grid_at(stop.check, stop.step), self.shape[[stop.step]])
        headroom, more = Headroom(connections, None, 0, np.zeros(1, np.intp), self.backend), 1e-3 * self.request.p_mw
        state = headroom.broken_by(0, 1.0, (stop.p_mw + more) * self.shape[stop.step], headroom.point_at(0, stop.p_mw))
        return state if stop.check.kind == LIMITS else as_change(state)
