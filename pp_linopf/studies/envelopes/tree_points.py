"""The worst points of a radial grid's limits, as its tree tells them.

- A voltage is lowest, and an importing branch is most loaded, where all import.
- An exporting branch is most loaded where all behind it export and all others import, since its voltage is lowest then.
- Behind a transformer of high reactance, heavy export lowers the voltage too. So both are also tried with all other
  feeders exporting.
- A voltage is highest near the point where all export. But far connections can lower it through their reactive losses,
  so each local peak climbs from there.
"""

from functools import cached_property

import numpy as np

from pp_linopf.arrays import Array, pieces, scatter
from pp_linopf.grid.points import CURRENTS, OperatingPoints
from pp_linopf.grid.tree import Paths
from pp_linopf.limits import kinds
from pp_linopf.studies.envelopes.worst_points import WorstPoints, powers_at

FLOW, VOLTAGE = range(2)
_EXPORT, _IMPORT = range(2)

_NEAR = 0.03
"""A limit gets a point of its own if it is estimated to come this near, as a share of its range."""

_MOST_VOLTAGE_RISE = 0.25
"""How far the worst point of a voltage can lie above the corner: 0.025 pu."""

_CLEAR_RISE_PU = 0.003
"""A node whose voltage is not this much higher at full export than at full import may be lowest at full export."""

_SURE_SHARE = 0.8
"""Resistance times power overstates a voltage rise by the losses and the higher voltage. This much of it is sure."""

_CLIMBS, _WORTH_A_CLIMB = 2, 1e-3
"""A voltage is concave in the powers, so its tangent bounds it.

A climb, or step of gradient ascent, only makes that bound tighter.
"""


class TreePoints:
    """Each column of the excesses that is a loading or a voltage belongs to a row of `on_trees.py`, at its `node`."""

    def __init__(self, worst: WorstPoints) -> None:
        self.worst, grid = worst, worst.connections.grid
        self.paths, data = Paths(grid.tree), grid.branches
        fed = np.where(grid.tree.parent[data.end] == data.start, data.end, data.start)
        # Parallel branches feed the same node, and share its power.
        admittance = scatter(fed, 1 / data.z[:1], grid.nodes)[0]
        self.resistance = np.divide(1, admittance, out=0 * admittance, where=admittance != 0).real
        rating = data.rating_start * np.abs(admittance[fed] * data.z[0])
        described = [(limit, np.ones(len(limit.labels), bool)) for limit in worst.limits]
        self.is_loading = np.concatenate([every & (limit.kind is kinds.LOADING) for limit, every in described])
        self.is_upper_vm = np.concatenate(
            [every & (limit.of == "node" and limit.is_upper) for limit, every in described]
        )
        self.is_lower_vm = np.concatenate(
            [every & (limit.of == "node" and not limit.is_upper) for limit, every in described]
        )
        self.node = np.concatenate([fed[own.places] if own.of == "branch" else own.places for own in worst.limits])
        self.range_of_rows = np.full((2, 2, grid.nodes), kinds.VM_UNIT)
        """What an excess of 1 comes to in each row."""
        self.range_of_rows[FLOW] = np.inf
        for own in self.range_of_rows[FLOW]:
            np.minimum.at(own, fed, np.where(rating > 0, rating, np.inf))
        self._fed, self._peaks = fed, dict[int, Array]()
        """For each voltage that has climbed, the pattern at which it ended."""

    @cached_property
    def idle(self) -> Array:
        """The excesses without any new power. One that is within the tolerance counts as zero."""
        excess = self.worst.idle()
        return np.asarray(excess - np.clip(excess, 0.0, kinds.TOLERANCE))

    def by_row(self, excess: Array) -> Array:
        """From the columns' excesses under export and under import, the highest in each row."""
        rows = np.full(self.range_of_rows.shape, -np.inf)
        for way, is_voltage in ((_EXPORT, self.is_upper_vm), (_IMPORT, self.is_lower_vm)):
            np.maximum.at(rows[FLOW, way], self.node[self.is_loading], excess[way, self.is_loading])
            np.maximum.at(rows[VOLTAGE, way], self.node[is_voltage], excess[way, is_voltage])
        return rows

    def _corners(self, widths: Array) -> tuple[Array, OperatingPoints]:
        ((*_, flows, excess),) = self.worst.batches(powers_at(np.array([[1.0], [-1.0]]), widths))
        return excess, flows.points

    def at_corners(self, widths: Array) -> tuple[Array, Array]:
        """The rows' excesses, and the current that feeds each node at full import, as MVA at 1 pu."""
        excess, points = self._corners(widths)
        return self.by_row(excess), scatter(self._fed, points[CURRENTS[0]][[_IMPORT]], self.paths.size)[0]

    def above_corners(self, widths: Array) -> Array:
        """For each row: how much worse its worst point is than its corner."""
        corners = self._corners(widths)[0]
        by_direction = [self._worst_of(way, widths, np.ones(len(self.node), bool)) for way in (_EXPORT, _IMPORT)]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.by_row(np.array(by_direction)) - self.by_row(corners))

    def at_worst_points(self, widths: Array, only: Array | None = None) -> Array:
        """Each column's highest excess. `only` marks those that get points of their own."""
        only = np.ones(len(self.node), bool) if only is None else only
        return np.maximum(*(self._worst_of(way, widths, only) for way in (_EXPORT, _IMPORT)))

    def _worst_of(self, way: int, widths: Array, only: Array) -> Array:
        corners, points = self._corners(widths)
        head = self._feeder_heads(points["vm"])
        if way == _IMPORT:
            return self._under_import(widths, corners[_IMPORT], head)
        loadings = self._loadings_under_export(widths, corners[_EXPORT], points["vm"], head, only)
        return np.where(self.is_upper_vm, self._highest_voltages(widths, corners[_EXPORT], only), loadings)

    def _feeder_heads(self, vm: Array) -> Array:
        """For each node, the first on its path whose voltage export clearly lifts.

        -1 where that is next to the source.
        """
        export_lowers_voltage, parent = vm[_EXPORT] < vm[_IMPORT] + _CLEAR_RISE_PU, self.paths.parent
        export_lowers_voltage = np.append(
            export_lowers_voltage & (self.paths.path_sums(1.0 * ~export_lowers_voltage[None])[0] == 0), True
        )
        is_head = (
            ~export_lowers_voltage[:-1]
            & export_lowers_voltage[parent]
            & (np.append(parent, len(parent))[parent] < len(parent))
        )
        return np.rint(self.paths.path_sums(is_head[None] * (np.arange(len(parent)) + 1.0))[0]).astype(np.intp) - 1

    def _is_behind(self, nodes: Array) -> Array:
        """Some nodes x the connections."""
        return self.paths.is_behind(nodes, self.worst.connections.nodes)

    def _under_import(self, widths: Array, corner: Array, head: Array) -> Array:
        highest, heads = corner.copy(), np.unique(head[head >= 0])
        for part in pieces(len(heads), self.worst.connections.points_at_once):
            ((*_, excess),) = self.worst.batches(
                np.where(self._is_behind(heads[part]), -widths[_IMPORT], widths[_EXPORT])
            )
            # Only a feeder's own limits are under import there.
            highest = np.maximum(highest, np.where(head[self.node] == heads[part, None], excess, -np.inf).max(axis=0))
        return highest

    def _loadings_under_export(self, widths: Array, corner: Array, vm: Array, head: Array, only: Array) -> Array:
        """A branch that stays far from its limit keeps an estimate, from the lowest voltage that it can have then."""
        paths, nodes = self.paths, self.worst.connections.nodes
        swing = paths.subtree_sums(scatter(nodes, widths.sum(axis=0, keepdims=True), paths.size))[0]
        lowest = (
            np.minimum(vm[_IMPORT] + _SURE_SHARE * swing * paths.path_sums(self.resistance[None])[0], vm[_EXPORT])
            - _CLEAR_RISE_PU
        )
        bound = np.concatenate(
            [
                np.broadcast_to(own.bound / own.unit, (1, len(own.labels)))[0]
                if own.kind is kinds.LOADING
                else np.zeros(len(own.labels))
                for own in self.worst.limits
            ]
        )
        with np.errstate(invalid="ignore"):
            rise = np.nan_to_num((corner + bound) * (vm[_EXPORT] / lowest - 1)[self.node], posinf=0.0)
        highest = corner + self.is_loading * rise
        near = np.flatnonzero(self.is_loading & only & (highest > -_NEAR))
        highest[self.is_loading & ~only] = corner[self.is_loading & ~only]
        highest[near] = corner[near]
        for part in pieces(len(near), self.worst.connections.points_at_once):
            columns, is_behind = near[part], self._is_behind(self.node[near[part]])
            own_head = head[self.node[columns]]
            elsewhere = ~self._is_behind(np.maximum(own_head, 0)) & (own_head >= 0)[:, None]
            for exports in (is_behind, is_behind | elsewhere)[: 1 + bool(elsewhere.any())]:
                ((*_, excess),) = self.worst.batches(np.where(exports, widths[_EXPORT], -widths[_IMPORT]))
                highest[columns] = np.maximum(highest[columns], excess[np.arange(len(columns)), columns])
        return highest

    def _highest_voltages(self, widths: Array, corner: Array, only: Array) -> Array:
        """A voltage that is no local peak is taken at the points of those that are."""
        worst, parent = self.worst, self.paths.parent
        at_node = np.full(len(parent) + 1, -np.inf)
        np.maximum.at(at_node, self.node[self.is_upper_vm], corner[self.is_upper_vm])
        around = np.append(at_node[parent], -np.inf)
        np.maximum.at(around, parent, at_node[:-1])
        is_peak = (corner >= np.maximum(at_node, around)[self.node]) & (corner > -_MOST_VOLTAGE_RISE)
        columns = np.flatnonzero(self.is_upper_vm & only & (is_peak | ~only.all()) & (parent[self.node] < len(parent)))
        worst.highest, bounds = corner.copy(), np.full(len(corner), -np.inf)
        for part in pieces(len(columns), 4 * worst.connections.points_at_once):
            patterns = np.array(
                [self._peaks.get(column, np.ones(worst.count, np.float32)) for column in columns[part].tolist()], float
            )
            cases = worst.measure(columns[part], patterns, widths)
            for climbs_left in reversed(range(_CLIMBS + 1)):
                gain = (cases.sensitivities * cases.room_uphill(widths)).sum(axis=1)
                bounds[cases.columns] = cases.excess + gain
                self._peaks |= dict(zip(cases.columns.tolist(), cases.patterns.astype(np.float32), strict=True))
                cases = cases.rows((gain > _WORTH_A_CLIMB) & (cases.excess + gain > -_WORTH_A_CLIMB))
                if not (climbs_left and len(cases)):
                    break
                cases = worst.climbed(cases, widths, -np.inf, 1)
        return np.maximum(worst.highest, bounds)
