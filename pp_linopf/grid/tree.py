"""A spanning forest, with sums along its paths and over its subtrees."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_linopf.arrays import Array, scatter


def graph(start: Array, end: Array, size: int) -> sparse.csr_matrix:
    """The adjacency matrix, with each edge in both directions."""
    tail, head = np.concatenate((start, end)), np.concatenate((end, start))
    pointers = np.concatenate(([0], np.cumsum(np.bincount(tail, minlength=size))))
    indices = head[np.argsort(tail, kind="stable")]
    return sparse.csr_matrix((np.ones(len(tail)), indices.astype(np.int32), pointers.astype(np.int32)), (size, size))


def components(start: Array, end: Array, size: int) -> Array:
    """The number of each node's connected component."""
    if not len(start):
        return np.arange(size)
    return csgraph.connected_components(graph(start, end, size), directed=False)[1].astype(np.intp)


def forest(start: Array, end: Array, size: int, roots: Array) -> "Tree":
    """A `Tree` for a graph with parts that no root reaches. Each of those gets a root of its own."""
    part = components(start, end, size)
    labels, first = np.unique(part, return_index=True)
    return Tree(start, end, size, np.append(roots, first[~np.isin(labels, part[roots])]))


class Tree:
    """One tree from each root. A path between two roots counts as a loop.

    `child` lists the nodes that have a parent, `branch` the branch to it, and `sign` is +1 where
    that branch points away from the root. `chords` are the other branches.
    """

    def __init__(self, start: Array, end: Array, size: int, roots: Array) -> None:
        self.start, self.end, self.size, self.roots = start, end, size, roots
        joined = graph(np.append(start, roots), np.append(end, np.full(len(roots), size)), size + 1)
        parent = csgraph.breadth_first_order(joined, size)[1].astype(np.intp)
        parent[parent < 0] = size
        self.parent = parent[:size]
        branch = np.full(size, -1)
        forward, backward = np.flatnonzero(parent[end] == start), np.flatnonzero(parent[start] == end)
        branch[end[forward]], branch[start[backward]] = forward, backward
        self.child = np.flatnonzero(branch >= 0)
        self.branch = branch[self.child]
        self.sign = np.where(end[self.branch] == self.child, 1.0, -1.0)
        spare = np.ones(len(start), bool)
        spare[self.branch] = False
        self.chords = np.flatnonzero(spare)
        # The ancestors 1, 2, 4, ... generations up: a sum over any depth takes a logarithmic number of rounds.
        self._ancestors = []
        while (parent < size).any():
            self._ancestors.append(parent)
            parent = parent[parent]

    def along(self, per_branch: Array, at_roots: Array | float = 0.0, *, signed: bool = True) -> Array:
        """For each node, its root's value plus the sum over its path. Arrays are steps x items."""
        steps = max(len(per_branch), len(np.atleast_2d(at_roots)))
        total = np.zeros((steps, self.size + 1), per_branch.dtype)
        total[:, self.roots] = at_roots
        total[:, self.child] = per_branch[:, self.branch] * (self.sign if signed else 1.0)
        for ancestor in self._ancestors:
            total += total[:, ancestor]
        return total[:, :-1]

    def below(self, per_node: Array) -> Array:
        """For each branch, the sum over the nodes that it feeds; zero for chords."""
        total = np.append(per_node, np.zeros((len(per_node), 1)), axis=1)
        for ancestor in self._ancestors:
            total += scatter(ancestor, total, self.size + 1)
        result = np.zeros((len(per_node), len(self.start)), total.dtype)
        result[:, self.branch] = total[:, self.child]
        return result

    @cached_property
    def on_loop(self) -> Array:
        """Whether a branch lies on a loop.

        Each chord puts a large random integer on one end and its negative on the other. They cancel below a branch
        unless a chord leaves its subtree.
        """
        on_loop = np.zeros(len(self.start), bool)
        if len(self.chords):
            marks = np.random.default_rng(0).integers(1, 2**36, (1, len(self.chords))).astype(float)
            ends = scatter(self.start[self.chords], marks, self.size) - scatter(self.end[self.chords], marks, self.size)
            on_loop = self.below(ends)[0] != 0
            on_loop[self.chords] = True
        return on_loop

    def loop(self, chord: int) -> Array:
        """The branches of the loop that a chord closes, the chord included."""
        return np.append(np.flatnonzero(self.paths_between_ends(np.array([chord]))[0]), chord)

    def near_and_far_ends(self) -> tuple[Array, Array]:
        """For each branch, its node towards the root and the other. A chord keeps its own direction."""
        is_reversed = self.parent[self.start] == self.end
        return np.where(is_reversed, self.end, self.start), np.where(is_reversed, self.start, self.end)

    def paths_between_ends(self, chords: Array) -> Array:
        """Chords x branches: 1 on the tree's path to each chord's start, and -1 on that to its end, where they part."""
        return self.paths_between(self.start[chords], self.end[chords])

    def paths_between(self, first: Array, second: Array) -> Array:
        """The same for any pairs of nodes."""
        one_each = np.eye(len(first))
        return self.below(scatter(first, one_each, self.size) - scatter(second, one_each, self.size))


class Paths:
    """A tree's nodes in depth-first order, in which those behind any one node follow it in a row.

    Sums over subtrees and along paths are then one running sum each, which pays where thousands are taken. Arrays are
    any rows x nodes, and a node counts as behind itself and on its own path.
    """

    def __init__(self, tree: Tree) -> None:
        self.size, self.parent = tree.size, tree.parent
        children = sparse.csr_matrix((np.ones(tree.size), (tree.parent, np.arange(tree.size))), (tree.size + 1,) * 2)
        self._order = csgraph.depth_first_order(children, tree.size, return_predecessors=False)[1:]
        self._first = np.argsort(self._order)
        counts = np.ones(tree.size + 1, np.intp)
        for node in self._order[::-1].tolist():
            counts[tree.parent[node]] += counts[node]
        self._end = self._first + counts[:-1]

    def subtree_sums(self, values: Array) -> Array:
        running = np.zeros((len(values), self.size + 1))
        np.cumsum(values.take(self._order, axis=1), axis=1, out=running[:, 1:])
        return np.asarray(running.take(self._end, axis=1) - running.take(self._first, axis=1))

    def path_sums(self, values: Array) -> Array:
        changes = values.take(self._order, axis=1) - scatter(self._end, values, self.size + 1)[:, :-1]
        return changes.cumsum(axis=1).take(self._first, axis=1)

    def is_behind(self, nodes: Array, others: Array) -> Array:
        """Nodes x others."""
        rank = self._first[others]
        return np.asarray((rank >= self._first[nodes, None]) & (rank < self._end[nodes, None]))
