"""For each limit, the point inside the envelopes that is worst for it.

Widths are export and import by bus. A pattern gives each bus's place in its envelope, from -1 (full import) to 1 (full
export). A limit's sensitivities point to its worst corner. From there a gradient ascent goes on until no step makes the
limit worse: on meshed nets, and on paths of high reactance, that can end in another corner or inside the envelopes.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array, Rows, pieces
from pp_linopf.connections.new_units import NODE_POINTS, Connections
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import excesses
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.powerflow.sensitivities import Sensitivities
from pp_linopf.solvers.backend import Backend

_IN_SIGHT = 0.15
"""A limit is examined if its sensitivities predict that it could come this near, as a share of its range."""

_NO_GAIN = 2e-7
_STRIDES = (np.inf, 4.0, 1.0, 0.25, 0.05)
"""The step lengths of the ascent, as shares of the envelope of the bus with the largest sensitivity."""

_MOST_CLIMBS = 30
_ALIKE = 0.98
"""If the cosine between two cases' sensitivities is at least this, the worse one stands for both, for one round."""

_RANDOM_CORNERS = 32

_BOTH_DIRECTIONS = ("max_loading_percent", "max_angle_degree", "max_s_mva")


class NoPowerFlow(Exception):
    """Some point inside the envelopes has no power flow."""


def powers_at(patterns: Array, widths: Array) -> Array:
    return np.maximum(patterns, 0.0) * widths[0] + np.minimum(patterns, 0.0) * widths[1]


@dataclass(frozen=True)
class Cases(Rows):
    """Some limits, by their columns, each at a pattern of its own, with its excess and sensitivities by bus there."""

    columns: Array
    patterns: Array
    excess: Array
    sensitivities: Array

    def __len__(self) -> int:
        return len(self.columns)

    def room_uphill(self, widths: Array) -> Array:
        """How far each bus can still go in the direction that makes the limit worse."""
        return np.where(self.sensitivities > 0, widths[0], -widths[1]) - powers_at(self.patterns, widths)

    def directions(self, widths: Array) -> Array:
        scaled = self.sensitivities * widths.sum(axis=0)
        return scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)

    def unlike(self, widths: Array, most: int) -> "Cases":
        """The worst of each group of similar cases. Neighbouring buses and cables restrict the envelopes alike."""
        directions, waiting = self.directions(widths), np.argsort(-self.excess, kind="stable")
        chosen: list[int] = []
        while len(waiting) and len(chosen) < most:
            chosen.append(waiting[0])
            waiting = waiting[1:][directions[waiting[1:]] @ directions[waiting[0]] < _ALIKE]
        return self.rows(np.array(chosen, np.intp))


class WorstPoints:
    """For connections on a grid of one step. `flow` solves that grid for many rows of their powers."""

    def __init__(self, connections: Connections, flow: Callable[[Grid], PowerFlows], backend: Backend) -> None:
        self.connections, self.flow, self.backend = connections, flow, backend
        grid, self.count = connections.grid, len(connections.buses)
        self.limits = [
            limit for limit in connections.limits(grid) if callable(limit.bound) or np.isfinite(limit.bound).any()
        ]
        self.is_meshed = bool(len(grid.tree.chords)) or sum(units.regulates.sum() for units in grid.units.values()) > 1
        self._tolerated: Array | float = 0.0
        self.highest = np.full(sum(len(limit.labels) for limit in self.limits), -np.inf)
        """Each limit's highest excess at any point so far. A search resets it when the widths change."""
        mirrors = [
            np.broadcast_to(
                2 * limit.bound / limit.unit if limit.limit in _BOTH_DIRECTIONS else np.inf, (1, len(limit.labels))
            )[0]
            for limit in self.limits
        ]
        self._mirror = np.concatenate([np.empty(0), *mirrors])
        """For a limit on a magnitude: the distance to the same limit with the flow reversed."""

    def idle(self) -> Array:
        """The excesses without any new power. One that is within the tolerance is subtracted from all later ones."""
        excess = next(self.batches(np.zeros((1, self.count))))[-1][0]
        self._tolerated = np.clip(excess, 0.0, TOLERANCE)
        return excess

    def batches(self, p_mw: Array) -> Iterator[tuple[slice, Grid, PowerFlows, Array]]:
        for part in pieces(len(p_mw), self.connections.points_at_once):
            grid = self.connections.with_units(replace(self.connections.grid, steps=len(p_mw[part])), p=p_mw[part])
            if not (flows := self.flow(grid)).solved.all():
                raise NoPowerFlow
            excess = excesses(self.limits, flows.points) - self._tolerated
            self.highest = np.maximum(self.highest, excess.max(axis=0))
            yield part, grid, flows, excess

    def measure(self, columns: Array, patterns: Array, widths: Array) -> Cases:
        excess, sensitivities = np.empty(len(columns)), np.empty(patterns.shape)
        for part, grid, flows, every in self.batches(powers_at(patterns, widths)):
            rows, around = np.arange(grid.steps), Sensitivities(grid, flows.points, self.limits, self.backend)
            excess[part], sensitivities[part] = (
                every[rows, columns[part]],
                around.of_limits(rows, columns[part], self.connections.nodes),
            )
        return Cases(columns, patterns, excess, sensitivities)

    def climbed(self, cases: Cases, widths: Array, floor: float, rounds: int = _MOST_CLIMBS) -> Cases:
        """Move each case towards its worst point by gradient ascent, while its excess could still end above `floor`."""
        cases, going = cases.rows(np.arange(len(cases))), np.ones(len(cases), bool)
        for _ in range(rounds):
            here, room = powers_at(cases.patterns, widths), cases.room_uphill(widths)
            hope = (cases.sensitivities * room).sum(axis=1)
            going &= (hope > _NO_GAIN) & (cases.excess + 2 * hope > floor)
            if not len(rows := np.flatnonzero(going)) or self.backend.out_of_time:
                break
            tried = self._strides(here[rows], cases.sensitivities[rows], room[rows], widths)
            columns = np.tile(cases.columns[rows], len(_STRIDES))
            values = np.concatenate(
                [
                    every[np.arange(len(every)), columns[part]]
                    for part, *_, every in self.batches(tried.reshape(-1, self.count))
                ]
            ).reshape(len(_STRIDES), -1)
            going[rows] = better = values.max(axis=0) > cases.excess[rows] + _NO_GAIN / 2
            if better.any():
                best, rows = tried[values.argmax(axis=0), np.arange(len(rows))][better], rows[better]
                side = np.maximum(np.where(best > 0, widths[0], widths[1]), 1e-300)
                new = self.measure(cases.columns[rows], np.clip(best / side, -1.0, 1.0), widths)
                cases.patterns[rows], cases.excess[rows] = new.patterns, new.excess
                cases.sensitivities[rows] = new.sensitivities
        return cases

    def _strides(self, here: Array, sensitivities: Array, room: Array, widths: Array) -> Array:
        span = widths.sum(axis=0)
        uphill = np.where(np.abs(room) > 1e-9 * span, np.abs(sensitivities) * span, 0.0)
        unit = span * uphill / np.maximum(uphill.max(axis=1, keepdims=True), 1e-300)
        lengths = [np.where(uphill > 0, np.inf, 0.0) if np.isinf(stride) else stride * unit for stride in _STRIDES]
        return np.array([here + np.sign(room) * np.minimum(length, np.abs(room)) for length in lengths])

    def suspects(self, widths: Array, floor: float, rounds: int = _MOST_CLIMBS) -> Cases:
        """The limits whose worst points, as far as they are found, have an excess above `floor`."""
        columns, corners, promise = self._likely_corners(widths, floor - _IN_SIGHT)
        if self.is_meshed:
            corners = np.vstack(
                (corners, np.random.default_rng(0).choice([-1, 1], (_RANDOM_CORNERS, self.count)).astype(np.int8))
            )
        seen: dict[bytes, int] = {}
        place = np.array([seen.setdefault(corner.tobytes(), number) for number, corner in enumerate(corners)], np.intp)
        distinct, place = np.unique(place, return_inverse=True)
        own, highest, at = (
            np.empty(len(columns)),
            np.full(len(self._mirror), -np.inf),
            np.zeros(len(self._mirror), np.intp),
        )
        for part, *_, every in self.batches(powers_at(corners[distinct], widths)):
            mine = (place[: len(columns)] >= part.start) & (place[: len(columns)] < part.stop)
            own[mine] = every[place[: len(columns)][mine] - part.start, columns[mine]]
            at = np.where(every.max(axis=0) > highest, part.start + every.argmax(axis=0), at)
            highest = np.maximum(highest, every.max(axis=0))
        # A concave voltage can peak on the way to its corner, but no higher than its sensitivities predict.
        kept, surprising = np.maximum(own, promise) > floor - _IN_SIGHT / 10, np.flatnonzero(highest > floor)
        pairs = np.column_stack(
            (np.append(columns[kept], surprising), np.append(place[: len(columns)][kept], at[surprising]))
        )
        columns, rows = np.unique(pairs, axis=0).T
        cases = self.climbed(
            self.measure(columns, corners[distinct[rows]].astype(float), widths), widths, floor, rounds
        )
        return cases.rows(cases.excess > floor)

    def _likely_corners(self, widths: Array, floor: float) -> tuple[Array, Array, Array]:
        """Linearised at all export and all import. On a meshed net also at the centre, and for reversed flows."""
        bases = np.array([1, -1, 0][: 2 + self.is_meshed], np.int8)[:, None] * np.ones(self.count, np.int8)
        ((_, grid, flows, excess),) = self.batches(here := powers_at(bases, widths))
        around, found = Sensitivities(grid, flows.points, self.limits, self.backend), []
        every, length = np.arange(excess.shape[1]), max(NODE_POINTS // self.count, 1)
        for base, columns in itertools.product(range(len(bases)), [every[part] for part in pieces(len(every), length)]):
            sensitivities = around.of_limits(np.full(len(columns), base), columns, self.connections.nodes)
            rising, falling = np.maximum(sensitivities, 0.0), np.minimum(sensitivities, 0.0)
            level = excess[base, columns] - sensitivities @ here[base]
            reach = [level + rising @ widths[0] - falling @ widths[1]]
            if self.is_meshed:
                reach.append(rising @ widths[1] - falling @ widths[0] - level - self._mirror[columns])
            for way, promise in zip((1, -1), reach, strict=False):
                near = np.flatnonzero(promise > floor)
                matters = np.abs(sensitivities[near]) * widths.sum(axis=0) > _NO_GAIN / self.count
                corners = np.where(matters, way * np.sign(sensitivities[near]), bases[base]).astype(np.int8)
                found.append((columns[near], corners, promise[near]))
        columns, corners, promise = map(np.concatenate, zip(*found, strict=True))
        return columns, np.vstack((corners, bases)), promise
