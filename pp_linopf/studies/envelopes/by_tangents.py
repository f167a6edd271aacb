"""The widest envelopes of one step, from power flows and their sensitivities alone.

Each limit that matters is kept as a case: the limit at its own worst point, linearised with respect to the widths. The
widths are shared out under those tangents, the cases are evaluated again, and further ones are sought, until the widths
converge and no point is found that breaks a limit. Islands are taken one by one, and a large radial one goes to
`on_trees.py`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import REACH, Connections
from pp_linopf.errors import OutOfTime
from pp_linopf.grid.islands import island_alone, islands_of
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.powerflow.power_flows import quick_flows
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.envelopes.on_trees import TreeEnvelopes, suits_a_tree
from pp_linopf.studies.envelopes.sharing import shared_out
from pp_linopf.studies.envelopes.worst_points import Cases, NoPowerFlow, WorstPoints

_MOST_ROUNDS, _FREE_ROUNDS = 120, 70
"""After the free rounds no width may grow any more, which must end the search."""

_MOST_COLLAPSES = 8
_GROWTH = 4.0
_NEW_CASES = 100

_NEAR, _FAR = 0.03, 0.2
"""As shares of a limit's range. While the widths still move, a case is taken up this near, and dropped this far."""

_MET, _STILL, _ROUGH = 1e-6, 1e-4, 0.1
"""The excess that counts as zero, and the relative changes of the widths that count as converged and as far off."""

_MOST_SHRINKING = 0.02
"""A tangent that asks for less than this share of the widths was taken too far away to be believed."""

_LEAST_GAIN, _LEAST_PULL, _ROUNDS_FOR_SUM = 3e-4, 0.01, 16


def islands_with(connections: Connections) -> list[tuple[Array, Connections]]:
    """Each island that has connections, with their numbers."""
    islands = islands_of(connections.grid)
    parts = []
    for island in np.unique(islands[connections.nodes]):
        mine = np.flatnonzero(islands[connections.nodes] == island)
        buses = tuple(connections.buses[number] for number in mine)
        parts.append((mine, replace(connections, grid=island_alone(connections.grid, islands == island), buses=buses)))
    return parts


def widths_by_tangents(
    islands: list[tuple[Array, Connections]], step: int, fairness: str, backend: Backend
) -> Array | None:
    """Infinite where no limit is in reach. None if a limit is broken without them, or power flows do not suffice."""
    widths = np.empty((2, sum(len(mine) for mine, _ in islands)))
    for mine, connections in islands:
        at_step = replace(connections, grid=connections.grid.window(np.array([step])))
        method = TreeEnvelopes if suits_a_tree(at_step) else _Island
        if not len(at_step.grid.branches.start) or (found := method(at_step, fairness, backend).widest()) is None:
            return None
        widths[:, mine] = found
    return widths.min(axis=1, keepdims=True) * np.ones(widths.shape) if fairness == "equal" else widths


class _Island:
    def __init__(self, connections: Connections, fairness: str, backend: Backend) -> None:
        self.fairness, self.backend = fairness, backend
        self.points = WorstPoints(connections, partial(quick_flows, backend=backend), backend)
        estimate, count = connections.estimate, len(connections.buses)
        self.first = np.ones((2, count)) * (estimate.min() if fairness == "equal" else estimate) / (2 * count)
        self.reach = np.ones((2, count)) * REACH * (estimate.max() if fairness == "equal" else estimate)
        self.endless = np.zeros((2, count), bool)
        self.growth, self.has_leapt = np.full((2, count), _GROWTH), np.zeros((2, count), bool)
        """The factor by which each width may grow in a round, and whether it did so in the last one."""
        self.cases = Cases(np.empty(0, np.intp), np.empty((0, count)), np.empty(0), np.empty((0, count)))
        self.sum = _LargestSum(self.first) if fairness != "proportional" else None

    def widest(self) -> Array | None:
        try:
            if self.points.idle().max(initial=0.0) > TOLERANCE:
                return None
        except NoPowerFlow:
            return None
        widths, known, change, collapses = self.first, 0 * self.first, np.inf, 0
        for number in range(_MOST_ROUNDS):
            if self.backend.out_of_time:
                raise OutOfTime()
            try:
                if self._examine(widths, change):
                    return np.where(self.endless, np.inf, widths)
            except NoPowerFlow:
                if (collapses := collapses + 1) > _MOST_COLLAPSES:
                    return None
                widths, change = (widths + np.minimum(known, widths)) / 2 if known.any() else widths / 4, np.inf
                continue
            known, widths = widths, self._next(widths, may_grow=number < _FREE_ROUNDS)
            change = self._change(known, widths)
            self._damp_swings(known, widths)
        return None

    def _change(self, old: Array, new: Array) -> float:
        relative = float((np.abs(new - old) / np.maximum(old, 1e-3 * self.first)).max())
        return relative if self.sum is None else self.sum.change(old, new, bool((new >= 0.999 * self._most(old)).any()))

    def _damp_swings(self, old: Array, new: Array) -> None:
        """A width that leaps far beyond a limit falls back to where that is out of sight, and would leap again."""
        overshot, self.has_leapt = self.has_leapt & (new < old / 2), new >= 0.999 * self._most(old)
        self.growth[overshot] **= 0.5

    def _examine(self, widths: Array, change: float) -> bool:
        """Update the cases, and return whether these widths have converged and keep every limit."""
        cases = self.points.climbed(
            self.points.measure(self.cases.columns, self.cases.patterns, widths), widths, -_NEAR, 2
        )
        is_still = change < _STILL and cases.excess.max(initial=0.0) <= _MET
        if is_still:
            cases = self.points.climbed(cases, widths, 0.0)
            new = self.points.suspects(widths, TOLERANCE / 2).unlike(widths, _NEW_CASES)
        elif change > _ROUGH:
            new = self.points.suspects(widths, -_NEAR, rounds=0).unlike(widths, _NEW_CASES)
        else:
            new = cases.rows(np.empty(0, np.intp))
        self.cases = self._merged(cases.rows(cases.excess > -_FAR), new, widths)
        return is_still and self.cases.excess.max(initial=0.0) <= TOLERANCE / 2

    def _merged(self, cases: Cases, new: Cases, widths: Array) -> Cases:
        """A limit has one case for each direction in which it is threatened."""
        same = (cases.columns[:, None] == new.columns) & (cases.directions(widths) @ new.directions(widths).T > 0.9)
        worse = same & (new.excess > cases.excess[:, None])
        return cases.rows(~worse.any(axis=1)).plus(new.rows(~(same & ~worse).any(axis=0)))

    def _most(self, widths: Array) -> Array:
        return np.minimum(np.maximum(self.growth * widths, widths + self.first), self.reach)

    def _next(self, widths: Array, may_grow: bool) -> Array:
        cases, free = self.cases, ~self.endless.ravel()
        # A wider envelope contains the narrower one, so that no limit gains from it.
        sides = (np.maximum(way * cases.patterns, 0.0) * np.maximum(way * cases.sensitivities, 0.0) for way in (1, -1))
        rows = np.hstack(list(sides))[:, free]
        used = rows @ widths.ravel()[free]
        room, matters = np.maximum(used - cases.excess, _MOST_SHRINKING * used), used > 0
        most = np.maximum(self._most(widths) if may_grow else widths, 1e-12 * self.first).ravel()[free]
        tied = np.repeat(np.eye(2), widths.shape[1], axis=0)[free] if self.fairness == "equal" else None
        new = np.zeros(widths.size)
        weights, gain = (np.ones(widths.shape), 0.0) if self.sum is None else self.sum.utility()
        rows, room, weights = rows[matters], room[matters], weights.ravel()[free]
        if tied is not None and len(tied := tied[:, tied.any(axis=0)]):
            first = tied.argmax(axis=0)
            new[free] = tied @ shared_out(rows @ tied, room, most[first], weights[first], gain)
        elif free.any():
            new[free] = shared_out(rows, room, most, weights, gain)
        self.endless |= (found := new.reshape(2, -1)) > 0.999 * self.reach
        found[self.endless] = 0.0
        return found


class _LargestSum:
    """With linearised limits alone, the largest sum would jump from corner to corner and never converge.

    So each round is damped by logarithmic terms, weighted with the last widths. Their pull fades while the rounds go
    one way. Once the sum stops growing the weights are frozen, and the widths converge as under proportional fairness.
    """

    def __init__(self, first: Array) -> None:
        self.floor, self.anchor, self.last_move = 1e-7 * first, first, 0 * first
        self.pull, self.rounds, self.is_final = 0.5, 0, False

    def utility(self) -> tuple[Array, float]:
        return self.pull * self.anchor, 1 - self.pull

    def change(self, old: Array, new: Array, still_grows: bool) -> float:
        move, total = new - old, max(old.sum(), 1e-300)
        turns = (move * self.last_move).sum() < -0.3 * np.linalg.norm(move) * np.linalg.norm(self.last_move)
        shift, self.last_move, self.rounds = float(np.abs(move).sum() / total), move, self.rounds + 1
        if self.is_final:
            self.pull = min(2 * self.pull, 1.0) if turns and shift > 10 * _STILL else self.pull
            return shift
        is_flat = abs(move.sum()) < _LEAST_GAIN * total and (self.pull < 0.05 or turns or shift < _STILL)
        self.is_final = (is_flat and not still_grows) or self.rounds > _ROUNDS_FOR_SUM
        self.pull = min(3 * self.pull, 0.5) if turns else max(self.pull / 3, _LEAST_PULL)
        self.pull = 0.5 if self.is_final else self.pull
        self.anchor = np.maximum(new, self.floor)
        return max(shift, 2 * _STILL)
