"""Ruling out most steps of a year for each draw.

Similar steps form groups, and each draw is solved at one step in the middle of each. At another step of that group a
limit can be worse only by what moves it from there:

- the net's own powers, whose effect is known from the power flows of all steps without new units;
- each technology's shape, whose effect is that draw's with this technology alone, for each unit of the shape.

Both count by their size, whichever way they go, and with a margin for the grid's not being linear. Unlike load cases,
that works in meshes and in three phases too. It is no proof: the tests compare it with the power flow of every step.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import points_at_once
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import PHASE_VOLTAGES
from pp_linopf.limits.kinds import LOADING, UNBALANCE, VM_UNIT, VOLTAGE, FlowLimit
from pp_linopf.limits.measuring import excesses
from pp_linopf.models.three_phase import TO_PHASES
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.search.load_cases import SAMPLED_STEPS, similar_steps
from pp_linopf.studies.rollout.flows import DrawFlows

_MARGIN = 1.5
"""Effects grow as the voltage falls, by about a fifth at 0.9 pu, and with the losses. This covers both."""

_NEGATIVE_SEQUENCE = np.linalg.inv(TO_PHASES)[2]


def can_be_screened(grid: Grid) -> bool:
    """Not a short horizon, nor one with tap controllers, whose positions depend on all the steps before."""
    return grid.steps >= SAMPLED_STEPS and not grid.has_memory


class YearScreen:
    """`representatives` has one step of each of the `groups`."""

    def __init__(self, flows: DrawFlows) -> None:
        self.flows = flows
        self.groups = similar_steps(flows.grid, flows.injection_mva.real * flows.draws.counts.max(axis=0))
        self.representatives = np.array([own[len(own) // 2] for own in self.groups])
        self._moved_by_net = self._moved_within_groups(flows)
        # A controller damps these changes today, but may reach its limit with new units. So the larger of both counts.
        if flows.grid.controllers is not None:
            uncontrolled = replace(flows, grid=replace(flows.grid, controllers=None))
            self._moved_by_net = np.maximum(self._moved_by_net, self._moved_within_groups(uncontrolled))
        power = np.abs(flows.injection_mva)
        peak = np.maximum(power.max(axis=0), 1e-300)
        self._shape_moves = np.array(
            [
                np.abs(power[own] - power[representative]).max(axis=0) / peak
                for own, representative in zip(self.groups, self.representatives, strict=True)
            ]
        )
        """Groups x technologies, as shares of each one's peak."""

    def _moved_within_groups(self, flows: DrawFlows) -> Array:
        """Groups x limits."""
        steps, base_case = np.concatenate(self.groups), flows.draws.base_case
        group = np.repeat(np.arange(len(self.groups)), [len(own) for own in self.groups])
        at_representatives = _LimitValues(
            flows, *flows.solved(np.full(len(self.representatives), base_case), self.representatives)
        )
        moved = np.zeros(at_representatives.excess.shape)
        for part, grid, found in flows.in_batches(np.full(len(steps), base_case), steps):
            present, first = np.unique(group[part], return_index=True)
            distance = _LimitValues(flows, grid, found).distance_from(at_representatives, group[part])
            moved[present] = np.maximum(moved[present], np.maximum.reduceat(distance, first))
        return moved

    def _moved_by_technologies(self, draws: Array) -> Array:
        """Draws x technologies x limits: how far each alone moves them at its peak, with no controller acting."""
        flows, moved = replace(self.flows, grid=replace(self.flows.grid, controllers=None)), []
        for technology, step in enumerate(np.abs(flows.injection_mva).argmax(axis=0)):
            alone = replace(
                flows, injection_mva=flows.injection_mva * (np.arange(flows.injection_mva.shape[1]) == technology)
            )
            found = _LimitValues(
                flows, *alone.solved(np.append(draws, flows.draws.base_case), np.full(len(draws) + 1, step))
            )
            moved.append(found.distance_from(found, np.full(len(draws) + 1, -1))[:-1])
        return np.stack(moved, axis=1)

    def doubtful(self, draws: Array) -> Iterator[tuple[int, list[Array]]]:
        """Each draw with the groups in which it may break a limit, the likeliest first."""
        flows, count = self.flows, len(self.groups)
        for some in (draws[own] for own in pieces(len(draws), max(points_at_once(flows.grid) // count, 1))):
            grid, found = flows.solved(np.repeat(some, count), np.tile(self.representatives, len(some)))
            excess = excesses(flows.limits_of(grid), found.points).reshape(len(some), count, -1)
            moved = self._moved_by_net + self._shape_moves @ self._moved_by_technologies(some)
            # Without a power flow nothing is known, so that counts as the worst.
            most = np.nan_to_num((excess + _MARGIN * moved).max(axis=2, initial=-np.inf), nan=np.inf)
            most[~found.solved.reshape(most.shape)] = np.inf
            for draw, own in zip(some.tolist(), most, strict=True):
                yield draw, [self.groups[group] for group in np.argsort(-own)[: np.count_nonzero(own > 0)]]


class _LimitValues:
    """The limits' `excess` at some points, and the phasors behind those whose size alone can hide a change.

    A current that turns round has the same size before and after, but with a new plant on top it would not.
    """

    def __init__(self, flows: DrawFlows, grid: Grid, found: PowerFlows) -> None:
        limits = flows.limits_of(grid)
        self.excess = np.where(found.solved[:, None], excesses(limits, found.points), np.nan)
        edges = np.cumsum([0, *(len(own.labels) for own in limits)])
        self._phasors = [
            (slice(first, last), part)
            for limit, first, last in zip(limits, edges, edges[1:], strict=False)
            for part in _phasors(limit, grid, found)
        ]

    def distance_from(self, other: "_LimitValues", rows: Array) -> Array:
        """Points x limits, for each point from one of the `rows` of the other's."""
        distance = np.abs(self.excess - other.excess[rows])
        for (columns, own), (_, others) in zip(self._phasors, other._phasors, strict=True):
            distance[:, columns] = np.maximum(distance[:, columns], np.abs(own - others[rows]))
        return np.asarray(distance)


def _phasors(limit: FlowLimit, grid: Grid, found: PowerFlows) -> list[Array]:
    """Each is points x the limit's items, as a share of its typical range."""
    points, branches, places = found.points, grid.branches, limit.places
    if limit.kind is LOADING:
        ratings = [np.where(own > 0, own, np.inf)[..., places] for own in (branches.rating_start, branches.rating_end)]
        if grid.phases is None:
            return [points["s_start"][:, places] / (points["vm"][:, branches.start[places]] * ratings[0])]
        ends = zip(("i_start_abc", "i_end_abc"), ratings, strict=True)
        return [points[name][:, places, phase] / rating for name, rating in ends for phase in range(3)]
    if limit.kind is UNBALANCE:
        return [points["v_abc"][:, places] @ _NEGATIVE_SEQUENCE / VM_UNIT]
    if limit.kind is VOLTAGE and grid.phases is not None:
        return [points[name][:, places] / VM_UNIT for name in PHASE_VOLTAGES]
    return []
