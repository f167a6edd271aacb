"""A grid's feeders and areas, as it is switched before any measure.

A *busbar* is a source, or the side of a transformer that it feeds. A *feeder* is what hangs together once the busbars
are taken away, and each busbar counts as a feeder of its own. An *area* is what hangs together without the
transformers, such as one LV grid.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.tree import components
from pp_linopf.reading.network import Case


class Feeders:
    """`of_bus` is by row of the bus table; all buses that are not supplied share the last number.

    By feeder, `area` is its area's number, `is_busbar` says whether it is one, and `feeds_others` whether its area
    supplies another through a transformer.
    """

    def __init__(self, base: Case) -> None:
        grid, data, tree = base.grid, base.grid.branches, base.grid.tree
        is_trafo = (data.element == "trafo") | (data.element == "trafo3w")
        upper, lower = tree.near_and_far_ends()
        is_busbar = np.isin(np.arange(grid.nodes), np.append(tree.roots, lower[is_trafo]))
        inside = ~is_trafo & ~is_busbar[data.start] & ~is_busbar[data.end]
        feeder = components(data.start[inside], data.end[inside], grid.nodes)
        area = components(data.start[~is_trafo], data.end[~is_trafo], grid.nodes)
        self.count = int(feeder.max()) + 2
        self.of_bus: Array = np.append(feeder, self.count - 1)[base.topology.bus_node]
        self.area, self.is_busbar = np.full(self.count, area.max() + 1), np.zeros(self.count, bool)
        self.area[feeder], self.is_busbar[feeder] = area, is_busbar
        self.feeds_others: Array = np.isin(self.area, area[upper[is_trafo]])

    def between(self, first: Array, second: Array) -> Array:
        """Pairs x 2: the feeders of pairs of buses.

        A line from a busbar belongs to the feeder at its other end alone.
        """
        pairs = np.column_stack((self.of_bus[first], self.of_bus[second]))
        return np.where(self.is_busbar[pairs], pairs[:, ::-1], pairs)


class PathsFromBusbars:
    """For each line that is the only supply of what lies behind it: the path to it along lines from its busbar.

    Arrays are by row of the line table. `before` is the line before it on that path, or -1. `near_bus` and `far_bus`
    are the rows of its buses, and `far_bus` is -1 for any other line.
    """

    def __init__(self, base: Case) -> None:
        grid, tree, line = base.grid, base.grid.tree, base.tables["line"]
        ends = np.array([line.rows_of("from_bus", "bus"), line.rows_of("to_bus", "bus")])
        self.before, self.near_bus, self.far_bus = np.full((3, line.size), -1)
        depth = tree.along(np.ones((1, len(grid.branches.start))), signed=False)[0, tree.child]
        last_line = np.full(grid.nodes, -1)
        self.outward: list[int] = []
        """The lines in an order in which each comes after those before it."""
        for item in np.argsort(depth, kind="stable").tolist():
            node, branch, is_forward = tree.child[item], tree.branch[item], int(tree.sign[item] > 0)
            row, last_line[node] = base.topology.energised[branch], last_line[tree.parent[node]]
            if row < line.size:
                self.before[row], self.near_bus[row], last_line[node] = last_line[node], ends[1 - is_forward, row], row
                if not tree.on_loop[branch] and base.topology.bus_node[ends[is_forward, row]] == node:
                    self.far_bus[row] = ends[is_forward, row]
                self.outward.append(row)
            elif grid.branches.element[branch] != "switch":
                last_line[node] = -1

    def summed(self, by_line: Array) -> Array:
        """Over each line's path, itself included."""
        total = np.append(by_line, 0.0)
        for row in self.outward:
            total[row] += total[self.before[row]]
        return total[:-1]

    def buses_to(self, row: int) -> list[int]:
        """From the busbar to the far end of a line."""
        buses = [int(self.far_bus[row])]
        while row >= 0:
            buses, row = [int(self.near_bus[row]), *buses], self.before[row]
        return buses
