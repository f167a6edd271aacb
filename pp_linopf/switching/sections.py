"""The grid divided into switchable sections, and the radial states that are one switching move away from another.

A section is a part of the grid that no switch can divide; it may contain loops. All sources lie in one section, so that
a path between two of them is a loop. A state is a row of flags: for each switchable branch, whether it feeds a section,
and then for each section whether it is energised.
"""

from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.tree import components, forest


def fixed_chords(grid: Grid, switchable: Array) -> Array:
    """One branch of each loop that no switch can open."""
    data, fixed = grid.branches, np.flatnonzero(~switchable)
    return fixed[forest(data.start[fixed], data.end[fixed], grid.nodes, grid.tree.roots).chords]


class Layout(NamedTuple):
    """A radial topology. Switchable branch `feeding[i]` feeds the sections with `first[i] <= rank < last[i]`."""

    state: Array
    rank: Array
    feeding: Array
    first: Array
    last: Array

    def below(self, which: Array | slice, sections: Array | slice) -> Array:
        """Some feeding branches x some sections: whether the branch supplies the section."""
        rank = self.rank[sections]
        return (rank >= self.first[which, None]) & (rank < self.last[which, None])


class Sections:
    """`switch_branches` are the numbers of the switchable branches, and `ends` their sections.

    `of_node` is each node's section. `to_close` counts the operations that close a branch, and is 0 for a closed one.
    """

    def __init__(self, grid: Grid, switchable: Array, to_close: Array) -> None:
        data, roots = grid.branches, grid.tree.roots
        start, end = np.append(data.start[~switchable], roots), np.append(data.end[~switchable], 0 * roots + roots[0])
        self.of_node = components(start, end, grid.nodes)
        self.count, self.source = int(self.of_node.max()) + 1, int(self.of_node[roots[0]])
        self.switchable, self.switch_branches = switchable, np.flatnonzero(switchable)
        self.ends = self.of_node[np.array([data.start, data.end])[:, self.switch_branches]]
        self.to_close = to_close[self.switch_branches]
        self._around: list[list[tuple[int, int]]] = [[] for _ in range(self.count)]
        for switch, (first, second) in enumerate(self.ends.T.tolist()):
            self._around[first].append((switch, second))
            self._around[second].append((switch, first))
        self._is_closed = (self.to_close == 0).tolist()

    def used(self, states: Array) -> Array:
        return states[..., : len(self.switch_branches)]

    def energised(self, states: Array) -> Array:
        return states[..., len(self.switch_branches) :]

    def closed(self, states: Array) -> Array:
        """Which switchable branches are closed. One between two de-energised sections stays as it is."""
        first, second = self._energised_at_ends(self.energised(states))
        return self.used(states) | (self.to_close == 0) & ~(first | second)

    def _energised_at_ends(self, energised: Array) -> list[Array]:
        """Uses `take`, since indexing the last axis leaves a memory order that slows all that follows."""
        return [energised.take(end, axis=-1) for end in self.ends]

    def conducts(self, state: Array) -> Array:
        """Which branches of the grid are closed, the fixed ones included."""
        conducts = np.ones(len(self.switchable), bool)
        conducts[self.switch_branches] = self.closed(state)
        return conducts

    def state_of(self, conducts: Array) -> Array:
        """The state of a radial topology that supplies every section."""
        return np.append(conducts[self.switch_branches], np.ones(self.count, bool))

    def operations(self, states: Array) -> Array:
        closed, is_open = self.closed(states), self.to_close > 0
        return closed[..., is_open] @ self.to_close[is_open] + np.count_nonzero(~closed & ~is_open, axis=-1)

    def fewest_operations(self, grid: Grid) -> Array:
        """The radial state that supplies all with the fewest operations (Kruskal). Ties go to the least resistance."""
        state = np.append(np.zeros(len(self.switch_branches), bool), np.ones(self.count, bool))
        group = np.arange(self.count)
        for switch in np.lexsort((np.abs(grid.branches.z[0, self.switch_branches].real), self.to_close)):
            first, second = group[self.ends[:, switch]]
            if first != second:
                state[switch], group[group == first] = True, second
        return state

    def only_source(self) -> Array:
        return np.arange(len(self.switch_branches) + self.count) == len(self.switch_branches) + self.source

    def present(self) -> Array:
        """The state without any switching. The closed switchable branches must form no loop."""
        return self._spread_from(self.only_source(), self.source)

    def _spread_from(self, state: Array, section: int) -> Array:
        """Energise all unsupplied sections that closed branches join to this one."""
        flags, offset, waiting = state.tolist(), len(self.switch_branches), [section]
        while waiting:
            for switch, other in self._around[waiting.pop()]:
                if self._is_closed[switch] and not flags[offset + other]:
                    flags[switch] = flags[offset + other] = True
                    waiting.append(other)
        return np.array(flags)

    def layout(self, state: Array) -> Layout:
        """Rank depth first, so the sections behind a branch have consecutive ranks. De-energised ones have -1."""
        used, rank, waiting = self.used(state).tolist(), [-1] * self.count, [(-1, self.source, 0)]
        visited: list[tuple[int, int]] = []
        while waiting:
            switch, section, parent = waiting.pop()
            rank[section] = len(visited)
            visited.append((switch, parent))
            waiting += [
                (own, other, rank[section]) for own, other in self._around[section] if used[own] and own != switch
            ]
        sizes = [1] * len(visited)
        for place in range(len(visited) - 1, 0, -1):
            sizes[visited[place][1]] += sizes[place]
        first, feeding = np.arange(1, len(visited)), np.array([switch for switch, _ in visited[1:]], np.intp)
        return Layout(state, np.array(rank), feeding, first, first + np.array(sizes[1:], np.intp))

    def exchanges(self, layout: Layout) -> Array:
        """The states from closing a branch between two energised sections, and opening another on that loop."""
        state = layout.state
        ties = np.flatnonzero(~self.used(state) & self.energised(state)[self.ends].all(axis=0))
        opened, closing = np.nonzero(np.not_equal(*(layout.below(slice(None), end[ties]) for end in self.ends)))
        states, rows = np.tile(state, (len(opened), 1)), np.arange(len(opened))
        states[rows, layout.feeding[opened]], states[rows, ties[closing]] = False, True
        return states

    def carried(self, layout: Layout, load: Array) -> Array:
        """For each feeding branch, the sum of the sections' `load` that it supplies."""
        energised = layout.rank >= 0
        total = np.append(0.0, np.cumsum(np.bincount(layout.rank[energised], load[energised])))
        return total[layout.last] - total[layout.first]

    def drops(self, layout: Layout, which: Array) -> Array:
        """The states from opening one of the feeding branches `which`, which de-energises all that it fed."""
        energised = self.energised(layout.state) & ~layout.below(which, slice(None))
        first, second = self._energised_at_ends(energised)
        return np.hstack((self.used(layout.state) & first & second, energised))

    def pickups(self, state: Array, singly: bool) -> Array:
        """Close onto an unsupplied section and all that is joined to it. With `singly`, also onto it alone."""
        at_ends, states = self.energised(state)[self.ends], []
        for switch in np.flatnonzero(at_ends[0] != at_ends[1]).tolist():
            section, grown = int(self.ends[int(at_ends[0, switch]), switch]), state.copy()
            grown[[switch, len(self.switch_branches) + section]] = True
            states += [self._spread_from(grown, section), *[grown] * singly]
        return np.array(states, bool).reshape(-1, len(state))
