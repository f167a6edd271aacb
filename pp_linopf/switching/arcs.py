"""The directions in which branches can feed, and bounds that hold for every radial topology."""

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.tree import Tree
from pp_linopf.switching.problem import SwitchingProblem

_WIDEST_BAND = (0.7, 1.3)
_LOSS_ALLOWANCE = 1.25
"""In the conic model, how far losses may raise a flow above the demand that it feeds."""


class Arcs:
    """Arc a runs along `branch[a]` from `tail` to `head`, with `sign` +1 in the branch's own direction.

    A bridge, which is on no loop, has one arc. `reverse` is the opposite arc, or -1.
    """

    def __init__(self, tree: Tree) -> None:
        self.is_root = np.isin(np.arange(tree.size), tree.roots)
        self.bridge = np.zeros(len(tree.start))
        self.bridge[tree.branch] = tree.sign * ~tree.on_loop[tree.branch]
        # No arc leads into a source, and none on a loop into a node that a bridge feeds.
        fed = self.is_root.copy()
        fed[np.where(self.bridge > 0, tree.end, tree.start)[self.bridge != 0]] = True
        looped = tree.on_loop & (tree.start != tree.end)
        ways = [
            np.flatnonzero((self.bridge == way) | looped & ~fed[head])
            for way, head in ((1, tree.end), (-1, tree.start))
        ]
        self.branch, self.sign = np.concatenate(ways), np.repeat([1.0, -1.0], [len(way) for way in ways])
        self.tail = np.where(self.sign > 0, tree.start[self.branch], tree.end[self.branch])
        self.head = np.where(self.sign > 0, tree.end[self.branch], tree.start[self.branch])
        self.looped = self.bridge[self.branch] == 0
        opposite = np.full((2, len(tree.start)), -1)
        opposite[(self.sign > 0).astype(np.intp), self.branch] = np.arange(len(self.branch))
        self.reverse = opposite[(self.sign < 0).astype(np.intp), self.branch]
        self._degree = np.bincount(np.append(tree.start[tree.on_loop], tree.end[tree.on_loop]), minlength=tree.size)

    def pairs(self) -> tuple[Array, Array]:
        """Each arc with each that can follow it."""
        order = np.argsort(self.tail, kind="stable")
        first, last = (np.searchsorted(self.tail[order], self.head, side) for side in ("left", "right"))
        before = np.repeat(np.arange(len(order)), last - first)
        after = order[np.arange(len(before)) - np.repeat(np.cumsum(last - first) - last, last - first)]
        return before[after != self.reverse[before]], after[after != self.reverse[before]]

    def in_series(self) -> tuple[Array, Array]:
        """The arcs on loops whose head has only one other branch on a loop, and for each the next arc, or -1."""
        before, after = self.pairs()
        onward = np.full(len(self.branch), -1)
        onward[before[self.looped[after]]] = after[self.looped[after]]
        series = np.flatnonzero(self.looped & (self._degree[self.head] == 2))
        return series, onward[series]


class Bounds:
    """Ranges as (least, most), for P and for Q: arrays are [part, end, node].

    `free` is the dispatchable part of a node's demand and `fixed` the rest. `demand` is their sum as a
    flow, `taken` adds all that hangs from the node by bridges, and `total` is the whole net's.
    """

    def __init__(self, problem: SwitchingProblem, arcs: Arcs, exponent: int) -> None:
        self.problem, self.arcs, self.exponent = problem, arcs, exponent
        grid = problem.grid
        self._split_demand()
        low, high = problem.voltage_band
        low, high = np.where(low > 0, low, _WIDEST_BAND[0]), np.where(np.isfinite(high), high, _WIDEST_BAND[1])
        held = grid.held_voltages()[0]
        held[grid.tree.roots] = problem.source_voltages
        self.low, self.high = (np.where(np.isnan(held), limit, held) ** exponent for limit in (low, high))
        self.most_sent, self.most_received = self.high[arcs.tail], self.high[arcs.head]
        self._bound_flows()
        z = grid.branches.z[0]
        if min(self.demand.min(), z.real.min(), z.imag.min()) >= 0 and (problem.ratio == 1).all():
            for _ in range(2):
                self._lower_ceilings()
                self._bound_flows()

    def _split_demand(self) -> None:
        problem, grid = self.problem, self.problem.grid
        self.fixed, self.free = problem.demand.copy(), np.zeros((2, 2, grid.nodes))
        reach = 3 * grid.sizes.total
        for name, units in grid.units.items():
            power = problem.powers[name] * units.sign
            active = (1.0, units.controllable & (not name.startswith("dcline")), units.p_min, units.p_max)
            reactive = (1j, units.controllable | units.regulates, units.q_min, units.q_max)
            for part, (unit, on, low, high) in enumerate((active, reactive)):
                on = on & ~self.arcs.is_root[units.node]
                self.fixed += scatter(units.node, (power / unit).real * unit * on, grid.nodes)[0]
                ends = np.sort(np.clip([low[0], high[0]], -reach, reach) * -units.sign, axis=0)
                self.free[part] += scatter(units.node, ends * on, grid.nodes)

    def _bound_flows(self) -> None:
        problem, arcs, conic = self.problem, self.arcs, self.exponent == 2
        given = np.array([self.fixed.real, self.fixed.imag])[:, None] + self.free
        shunt = np.array([problem.impedance.real, problem.impedance.imag])[:, None]
        corners = [given * (1.0 if conic else 2 - level) + shunt * level for level in (self.low, self.high)]
        self.demand = np.stack([np.minimum(*corners)[:, 0], np.maximum(*corners)[:, 1]], axis=1) * ~arcs.is_root
        outward = np.stack([np.minimum(self.demand[:, 0], 0.0), np.maximum(self.demand[:, 1], 0.0)], axis=1)
        size = np.abs(self.demand).max(axis=1, keepdims=True)
        if conic:
            allowance = (_LOSS_ALLOWANCE - 1) * size.sum(axis=0) * np.array([0.0, 1.0])[:, None]
        else:
            allowance = np.expm1(3 * np.abs(np.log(problem.ratio)).max()) * size * np.array([-1.0, 1.0])[:, None]
        self.total = (outward + allowance).sum(axis=-1)
        self.below = problem.grid.tree.below((self.demand + allowance).reshape(4, -1))[:, arcs.branch]
        hanging = scatter(arcs.tail, self.below * ~arcs.looped, problem.grid.nodes)
        self.taken = self.demand + hanging.reshape(self.demand.shape)

    def _lower_ceilings(self) -> None:
        """Tighten the upper voltage bounds. If all nodes consume, a path drops at least what its own loads cause."""
        arcs = self.arcs
        z = self.problem.grid.branches.z[0, arcs.branch] * self.problem.grid.branches.ratio_end[0, arcs.branch] ** 2
        own = np.array([z.real, z.imag]) * self.exponent
        load = np.where(arcs.looped, self.taken[:, 0, arcs.head], self.below[[0, 2]])
        before, after = arcs.pairs()
        from_root = arcs.is_root[arcs.tail]
        # By arc: minus the level at its tail, and the least r and x behind it that its own load must pass.
        behind = np.where(from_root, np.array([-self.high[arcs.tail], 0 * z.real, 0 * z.real]), 1e6)
        while True:
            path = behind[1:] * arcs.looped + own
            depth = behind[0] + (path * load).sum(axis=0)
            renewed = behind.copy()
            for row, values in zip(renewed, (depth, *(path * arcs.looped)), strict=True):
                np.minimum.at(row, after, values[before])
            if np.array_equal(renewed, behind):
                break
            behind = renewed
        self.most_sent = np.clip(-behind[0], self.low[arcs.tail], self.most_sent)
        self.most_received = np.clip(-depth, self.low[arcs.head], self.most_received)
        ceiling = np.where(arcs.is_root, self.high, 0.0)
        np.maximum.at(ceiling, arcs.head, self.most_received)
        self.high = ceiling
