"""Reconfiguration as a mixed-integer program: the MIQP of Yang et al. (46-66), or their conic benchmark.

The feasible topologies and their costs are the paper's. The relaxation is much tighter than its big-M rows: each
direction of a branch is an arc with a binary y and its own copy of flow and voltage, which are zero unless the arc
feeds its head. Along branches in series, each direction's flow is conserved on its own.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.tree import Tree, components
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program
from pp_linopf.switching.arcs import Arcs, Bounds
from pp_linopf.switching.problem import SwitchingProblem, TreeFlow


class Formulation:
    """`level` is V, or V^2 if `conic`. Flows are P/V and Q/V, or P and Q if `conic`."""

    def __init__(self, problem: SwitchingProblem, known: list[TreeFlow], conic: bool) -> None:
        grid = problem.grid
        self.problem, self.conic, self.exponent = problem, conic, 2 if conic else 1
        self.program = program = Program()
        program.cost_scale = abs(known[0].objective) or max(problem.weights.values())
        self.arcs = arcs = Arcs(grid.tree)
        self.bounds = Bounds(problem, arcs, self.exponent)
        self.branch, self.sign, self.tail, self.head = arcs.branch, arcs.sign, arcs.tail, arcs.head
        self._variables()
        self._tree_rows()
        self._voltage_rows()
        self._balance_rows()
        self._limit_rows()
        self._objective()
        for flow in known:
            hint = program.columns["start"].copy()
            hint[self.y.index[0]] = flow.closed[self.branch] & (flow.tree.parent[self.head] == self.tail)
            program.hints.append(hint)

    def closed(self, x: Array) -> Array:
        return np.bincount(self.branch, self.y.value(x), len(self.arcs.bridge)) > 0.5

    def _sum(
        self, name: str, size: int, parts: list[tuple[Array, Expr]], lower: Array | float, upper: Array | float
    ) -> None:
        rows = self.program.open_rows(name, (size,), lower, upper, step=0)
        for index, expr in parts:
            self.program.add(rows[index], expr)

    def _variables(self) -> None:
        problem, program, grid = self.problem, self.program, self.problem.grid
        shape, branch = self.branch.shape, self.branch
        self.size = size = grid.sizes.branch[branch]
        self.y = program.variables("feeds", shape, ~self.arcs.looped, 1.0, integer=True)
        self.level = program.variables("level", (grid.nodes,), self.bounds.low, self.bounds.high, scale=0.05)
        self.sent = program.variables("level_sent", shape, 0.0, self.bounds.high[self.tail], scale=0.05)
        self.flows = [program.variables(name, shape, scale=size) for name in "pq"]
        self.squared = program.variables("squared_current", shape, 0.0, scale=size**2)
        # Ratios are moved to the tail, and the impedance referred to the head's side.
        data = grid.branches
        self.gain = problem.ratio[branch] ** -self.sign
        self.z = (
            data.z[0, branch]
            * np.where(self.sign > 0, data.ratio_end[0, branch], problem.ratio[branch] * data.ratio_end[0, branch]) ** 2
        )
        self.inner = self.sent * self.gain**self.exponent
        drop = (self.flows[0] * self.z.real + self.flows[1] * self.z.imag) * self.exponent
        self.received = self.inner - drop + (self.squared * np.abs(self.z) ** 2 if self.conic else 0.0)
        lost = (self.z.real, self.z.imag)
        self.arriving = [
            flow - self.squared * part if self.conic else flow for flow, part in zip(self.flows, lost, strict=True)
        ]
        self.leaving = [flow if self.conic else flow * self.gain for flow in self.flows]

    def _tree_rows(self) -> None:
        problem, program, grid, y = self.problem, self.program, self.problem.grid, self.y
        self._sum("one_parent", grid.nodes, [(self.head, y)], 1.0 - self.arcs.is_root, 1.0 - self.arcs.is_root)
        self._sum("one_direction", len(self.arcs.bridge), [(self.branch, y)], 1.0 - problem.switchable, 1.0)
        # (66): each set of overlapping loops has as many open branches as it has ties.
        loop = np.flatnonzero(self.arcs.bridge == 0)
        start, end = (
            np.where(self.arcs.is_root[at], grid.tree.roots[0], at) for at in (grid.tree.start, grid.tree.end)
        )
        group = components(start[loop], end[loop], grid.nodes)[start]
        closed = np.bincount(group[loop], minlength=grid.nodes) - np.bincount(
            group[grid.tree.chords], minlength=grid.nodes
        )
        self._sum("loops", grid.nodes, [(group[self.branch[self.arcs.looped]], y[self.arcs.looped])], closed, closed)
        self.operations = (y * problem.closing_cost[self.branch])[None].total() + float(
            np.count_nonzero(problem.to_close == 0)
        )
        program.constrain("max_switching", self.operations, -np.inf, problem.most_switching)
        # A ring without a source meets the rows above. Only demand on it rules it out, or a fictitious flow.
        idle = np.flatnonzero(
            (self.bounds.demand[0, 0, grid.tree.start] <= 0) & (self.bounds.demand[0, 0, grid.tree.end] <= 0)
        )
        part = components(grid.tree.start[idle], grid.tree.end[idle], grid.nodes)
        rings = Tree(
            grid.tree.start[idle], grid.tree.end[idle], grid.nodes, np.unique(part, return_index=True)[1]
        ).chords
        if len(rings) or self.bounds.demand[0, 0].min() < 0:
            token = program.variables("token", y.shape, 0.0, scale=grid.nodes / 10)
            program.constrain("token", token - y * grid.nodes, -np.inf, 0.0)
            self._sum(
                "connected",
                grid.nodes,
                [(self.head, token), (self.tail, -token)],
                np.where(self.arcs.is_root, -np.inf, 1.0),
                np.where(self.arcs.is_root, np.inf, 1.0),
            )

    def _between(self, name: str, expr: Expr, share: Expr, low: Array, high: Array) -> None:
        """`low * share <= expr <= high * share`, where those are finite."""
        for bound, limits in ((low, (0.0, np.inf)), (high, (-np.inf, 0.0))):
            on = np.flatnonzero(np.isfinite(bound))
            self.program.constrain(name, expr[on] - share[on] * bound[on], *limits, step=0)

    def _of_reverse(self, expr: Expr) -> Expr:
        return expr[self.arcs.reverse] * (self.arcs.reverse >= 0)

    def _voltage_rows(self) -> None:
        """(53-56, 64). What a node sends on an arc is what it received on any other."""
        y, tail, head = self.y, self.tail, self.head
        off = np.where(self.arcs.is_root, np.inf, 0.0)
        self._sum("voltage", len(off), [(head, self.received), (np.arange(len(off)), -self.level)], -off, off)
        self._between("sent", self.sent, y, self.bounds.low[tail], self.bounds.most_sent)
        self._between("received", self.received, y, self.bounds.low[head], self.bounds.most_received)
        kept = self.level[tail] - self.sent - self._of_reverse(self.received)
        self._between("kept", kept, 1.0 - y - self._of_reverse(y), self.bounds.low[tail], self.bounds.high[tail])

    def _balance_rows(self) -> None:
        """The power balances and flow bounds (49-52, 57-59)."""
        problem, grid, y, head = self.problem, self.problem.grid, self.y, self.head
        nodes, off = np.arange(grid.nodes), np.where(self.arcs.is_root, np.inf, 0.0)
        inverse = Expr.constant(1.0, nodes.shape) if self.conic else 2.0 - self.level
        series, onward = self.arcs.in_series()
        for part, unit in enumerate((1.0, 1j)):
            low, high = self.bounds.free[part]
            free = self.program.variables(
                "free",
                nodes.shape,
                *np.where((low != 0) | (high != 0), [[-np.inf], [np.inf]], 0.0),
                scale=grid.sizes.node,
            )
            self._between("free", free, inverse, low, high)
            demand = inverse * (self.bounds.fixed / unit).real + self.level * (problem.impedance / unit).real + free
            parts = [(head, self.arriving[part]), (self.tail, -self.leaving[part]), (nodes, -demand)]
            self._sum("balance", grid.nodes, parts, -off, off)

            taken, (least, most) = self.bounds.taken[part], self.bounds.total[part]
            loose = np.where(self.arcs.looped, 0.0, np.inf)
            self._between("flow", self.arriving[part], y, taken[0, head] + least - loose, most + loose)
            passed = self.arriving[part][series] - self.leaving[part][onward] * (onward >= 0)
            self._between("series", passed, y[series], taken[0, head[series]], taken[1, head[series]])

    def _limit_rows(self) -> None:
        """(61-63, 65), and the cone under each squared current."""
        data, branch, y = self.problem.grid.branches, self.branch, self.y
        p, q = self.flows
        weight = self.inner if self.conic else y
        self.program.rotated_cone([p, q], self.squared, weight, self.size)
        side = np.where(
            self.sign > 0, data.ratio_end[0, branch], self.problem.ratio[branch] * data.ratio_end[0, branch]
        )
        none = np.full(len(branch), -np.inf)
        self._between("current", self.squared, y, none, (self.problem.most_current[branch] / side) ** 2)
        if len(rated := np.flatnonzero(np.isfinite(data.s_max[0, branch]))):
            # These flows are divided by the voltage unless `conic`, and 2 - V stands for 1 / V.
            room = (y if self.conic else y * 2.0 - self.sent)[rated]
            self.program.cone(room, *(flow[rated] / data.s_max[0, branch[rated]] for flow in self.leaving))
        at_start = self.sent * (self.sign > 0) + self.received * (self.sign < 0)
        share = y if self.conic else y * 2.0 - at_start
        for part, low, high in ((0, data.p_min, data.p_max), (1, data.q_min, data.q_max)):
            flow = self.leaving[part] * (self.sign > 0) - self.arriving[part] * (self.sign < 0)
            self._between("flow_limit", flow, share, low[0, branch], high[0, branch])
        most, shift = data.max_angle[0, branch], data.tap_shift[0, branch] * self.sign
        sine = [
            np.where(np.isfinite(most), np.sin(np.clip(way * most - shift, -1.5, 1.5)), way * np.inf) for way in (-1, 1)
        ]
        self._between("angle_limit", p * self.z.imag - q * self.z.real, self.received, *sine)

    def _objective(self) -> None:  # The paper's (46, 47).
        problem, program, weights, data = self.problem, self.program, self.problem.weights, self.problem.grid.branches
        vm = (self.level + 1.0) / 2 if self.conic else self.level
        w = vm * 2.0 - 1.0
        program.minimise(self.squared, weights.get("losses", 0.0) * np.maximum(self.z.real, 0.0))
        program.minimise(
            w[data.start] * data.y_start[0].real + w[data.end] * data.y_end[0].real, weights.get("losses", 0.0)
        )
        program.minimise(self.operations, weights.get("switching", 0.0))
        program.minimise(vm - 1.0, weights.get("voltage_deviation", 0.0) * problem.bus_count, squared=True)
