"""A three-phase grid with its cable runs merged, which is exact and often several times smaller.

A low-voltage net from a GIS has a bus at every joint and bend. Where lines have no capacitance, one current flows
through all the sections between two junctions, and none into a spur without a customer.
"""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import subset
from pp_linopf.grid.tree import Tree


class CableRuns:
    """`merged` has the nodes that are `kept`, and the branches `stand_ins`. A run's stand-in is its weakest section.

    For each node, `anchor` is the nearest kept one on the way to the source, or itself. `drop` is the impedance from
    there in each sequence, as far as current flows, and `feeder` the section that carries that current. For each
    branch, `run` is the number of its run's stand-in, or -1 on a spur; `along` is 1 if it points away from the source.
    """

    def __init__(self, grid: Grid, watched: Array) -> None:
        """The `watched` nodes are never merged away."""
        assert grid.phases is not None
        tree, data = grid.tree, grid.branches
        busy = watched | _busy_nodes(grid)
        carries = tree.below(1.0 * busy[None])[0, tree.branch] > 0
        self.kept = busy | (np.bincount(tree.parent[tree.child[carries]], minlength=grid.nodes) > 1)
        self.along = np.ones(len(data.start))
        self.along[tree.branch] = tree.sign
        self.anchor, self.feeder = np.arange(grid.nodes), np.full(grid.nodes, -1)
        self.drop = np.zeros((grid.nodes, 3), complex)
        impedance = np.column_stack((grid.phases.z[0], data.z[0], data.z[0]))
        runs: dict[int, list[int]] = {}  # The sections from its anchor down to a node.
        depth = tree.along(np.ones((1, len(data.start))), signed=False)[0]
        for number in np.argsort(depth[tree.child], kind="stable").tolist():
            node, branch = tree.child[number], tree.branch[number]
            parent = tree.parent[node]
            if carries[number]:
                runs[node] = [branch] if self.kept[parent] else [*runs.pop(parent), branch]
            if not self.kept[node]:
                self.anchor[node] = self.anchor[parent]
                self.drop[node] = self.drop[parent] + impedance[branch] * carries[number]
                self.feeder[node] = branch if carries[number] else self.feeder[parent]
        self.merged = self._merge(grid, runs)

    def _merge(self, grid: Grid, runs: dict[int, list[int]]) -> Grid:
        data, phases, tree = grid.branches, grid.phases, grid.tree
        assert phases is not None
        start, end, z, z_zero = data.start.copy(), data.end.copy(), data.z.copy(), phases.z.copy()
        stand_in, limit = np.full(len(start), -1), data.max_current.min(axis=(0, 1))
        stand_in[tree.chords] = tree.chords
        for bottom, sections in runs.items():
            stand_in[sections] = weakest = sections[int(np.argmin(limit[sections]))]
            start[weakest], end[weakest] = (self.anchor[tree.parent[bottom]], bottom)[:: int(self.along[weakest])]
            z[:, weakest], z_zero[:, weakest] = data.z[:, sections].sum(axis=1), phases.z[:, sections].sum(axis=1)
        self.stand_ins = own = np.flatnonzero(stand_in == np.arange(len(start)))
        self.run = np.where(stand_in >= 0, np.searchsorted(own, stand_in), -1)
        number, nodes, on = np.cumsum(self.kept) - 1, int(self.kept.sum()), self.kept[grid.buses.node]
        branches = subset(replace(data, start=number[start], end=number[end], z=z), own)
        return replace(
            grid,
            nodes=nodes,
            buses=subset(replace(grid.buses, node=number[grid.buses.node]), on),
            branches=branches,
            units={name: replace(units, node=number[units.node]) for name, units in grid.units.items()},
            shunts={name: replace(shunts, node=number[shunts.node]) for name, shunts in grid.shunts.items()},
            taps=replace(grid.taps, place=self.run[grid.taps.place]),
            tree=Tree(branches.start, branches.end, nodes, number[tree.roots]),
            phases=replace(
                phases,
                z=z_zero[:, own],
                y_start=phases.y_start[:, own],
                y_end=phases.y_end[:, own],
                conducts=phases.conducts[own],
                source_zero=phases.source_zero[self.kept],
                source_negative=phases.source_negative[self.kept],
                max_unbalance=phases.max_unbalance[:, on],
            ),
        )


def _busy_nodes(grid: Grid) -> Array:
    """The nodes to keep: with a unit or a shunt, at a branch that is no plain impedance, or where limits change."""
    data, phases, buses = grid.branches, grid.phases, grid.buses
    assert phases is not None
    bare = (data.element == "line") & (data.max_loading == data.max_loading[:1]).all(axis=0)
    for shunt in (data.y_start, data.y_end, phases.y_start, phases.y_end, data.ratio_start - data.ratio_end):
        bare &= ~shunt.any(axis=0)
    bare[grid.tree.chords] = False
    for limit in (-buses.vm_min, buses.vm_max, phases.max_unbalance):
        tightest = np.full((grid.nodes, len(limit)), np.inf)
        np.minimum.at(tightest, buses.node, limit.T)
        bare &= (tightest[data.start] == tightest[data.end]).all(axis=1)
    busy = [data.start[~bare], data.end[~bare], *(units.node for units in grid.units.values())]
    busy += [shunts.node for shunts in grid.shunts.values()]
    return np.isin(np.arange(grid.nodes), np.concatenate(busy))
