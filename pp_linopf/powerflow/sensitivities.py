"""How limits respond to active power at some nodes, around given power flows.

Near a power flow, a limit's excess changes by the real part of a weighted sum of dV / V at a few nodes. One solve with
the transposed Jacobian turns those weights into its sensitivity at every node. Controllers are held fixed.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.grid.settings import as_controlled
from pp_linopf.limits.kinds import FlowLimit
from pp_linopf.solvers.backend import Backend

_VALUES_AT_ONCE = 1_000_000
"""Nodes times limits in one go, which bounds the memory."""

_NUDGE_MVA = 1e-6


class _Terms(NamedTuple):
    """Each of some `pairs` of a point and a limit has a weight at a node."""

    pairs: Array
    nodes: Array
    weights: Array


class Sensitivities:
    """`limits` are those of `grid`, and `points` its power flows."""

    def __init__(self, grid: Grid, points: OperatingPoints, limits: list[FlowLimit], backend: Backend) -> None:
        from pp_linopf.kernels import adjoint, compiling, elimination
        from pp_linopf.powerflow.admittances import two_ports

        self.grid = grid = as_controlled(grid, points)
        self.points, self.limits, branches = points, limits, grid.branches
        compiled = compiling.ready(adjoint, seconds_left=backend.seconds_left)
        self._kernels: list[Callable[..., None]] = [
            kernel.load() if compiled else kernel.interpreted
            for kernel in (adjoint.assemble, adjoint.factorise, adjoint.solve)
        ]
        self._plan = plan = elimination.plan_or_pattern(grid.nodes, branches.start, branches.end)
        self._voltage = points.voltages
        ports = two_ports(branches)
        self._ports = ports.reshape(len(ports), 2 * len(branches.start), 2)
        self._here = np.column_stack((branches.start, branches.end)).ravel()
        self._there = np.column_stack((branches.end, branches.start)).ravel()
        here, there = plan.position[self._here], plan.position[self._there]
        self._ends = np.column_stack((here, there, plan.entry(here, there))).astype(np.uint32)
        self._sharing = np.zeros((2, grid.nodes))
        """At each node, how many slacks share its P, and how many voltage-controlling units share its Q."""
        for units in grid.units.values():
            np.add.at(self._sharing[0], units.node[units.slack], 1.0)
            np.add.at(self._sharing[1], units.node[units.regulates], 1.0)
        order = np.argsort(plan.position)
        self._kinds = np.select(self._sharing[:, order] > 0, [adjoint.SLACK, adjoint.HELD], adjoint.FREE).astype(
            np.uint32
        )
        self._own, self._phasors = self._own_demand(), np.empty((len(points), 2, grid.nodes), complex)
        self._phasors[:, 0], self._phasors[:, 1] = self._voltage.take(order, axis=1), self._own.take(order, axis=1)

    def _own_demand(self) -> Array:
        """V dS/dV of each node's demand, from its shunts and voltage-dependent loads."""
        grid, vm = self.grid, self.points["vm"]
        own = np.zeros(vm.shape, complex)
        for shunts in grid.shunts.values():
            own += scatter(shunts.node, 2 * shunts.power * vm[:, shunts.node] ** 2, grid.nodes)
        for units in grid.units.values():
            if units.demand is not None and units.demand.varies.any():
                square = vm[:, units.node] ** 2
                sensitivities = (
                    units.p * units.demand.factor("p", square)[1] + 1j * units.q * units.demand.factor("q", square)[1]
                )
                own -= scatter(units.node, units.sign * 2 * square * sensitivities, grid.nodes)
        return own

    def of_limits(self, rows: Array, columns: Array, nodes: Array) -> Array:
        """For each pair of a point and a column of `excesses`: its change for 1 MW more fed in at each of `nodes`."""
        return self._in_pieces(rows, columns, nodes, with_q=False)

    def to_complex_power(self, rows: Array, columns: Array) -> Array:
        """The same at every node, with the change for 1 Mvar more as the imaginary part."""
        return self._in_pieces(rows, columns, np.arange(self.grid.nodes), with_q=True)

    def _in_pieces(self, rows: Array, columns: Array, nodes: Array, with_q: bool) -> Array:
        sensitivities = np.empty((len(rows), len(nodes)), complex if with_q else float)
        order = np.argsort(rows, kind="stable")
        length = max(_VALUES_AT_ONCE // self.grid.nodes, 1)
        with np.errstate(all="ignore"):
            for part in (order[first : first + length] for first in range(0, len(order), length)):
                sensitivities[part] = self._sensitivities(rows[part], columns[part], nodes, with_q)
        sensitivities[~np.isfinite(sensitivities)] = 0.0
        return sensitivities

    def _sensitivities(self, rows: Array, columns: Array, nodes: Array, with_q: bool) -> Array:
        from pp_linopf.powerflow.dense_meshes import solve_blocks

        (assemble, factorise, solve), plan = self._kernels, self._plan
        sides, direct = np.zeros((len(rows), self.grid.nodes), complex), []
        first = 0
        for limit in self.limits:
            pairs = np.flatnonzero((columns >= first) & (columns < first + len(limit.labels)))
            items, first = columns[pairs] - first, first + len(limit.labels)
            if len(pairs):
                unit = np.broadcast_to(limit.unit, (len(self.points), len(limit.labels)))[rows[pairs], items]
                outward = (1.0 if limit.is_upper else -1.0) / unit
                for own, at, weights in self._terms(limit, rows[pairs], items):
                    np.add.at(sides, (pairs[own], plan.position[at]), (weights * outward[own]).conj())
                if limit.of not in ("node", "branch"):  # Power that is fed in beside a slack is taken off that slack.
                    per_mva = self._per_mva(limit, rows[pairs], items).conj() * outward
                    direct.append((pairs, -per_mva[:, None] * (limit.places[items, None] == nodes)))
        blocks, edges = np.empty((len(plan.rows), 4), complex), np.flatnonzero(np.diff(rows, prepend=-1, append=-1))
        for begin, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            ports = self._ports[rows[begin] if len(self._ports) > 1 else 0]
            assemble(plan.starts, self._ends, self._kinds, self._phasors[rows[begin]], ports, blocks)
            if plan.pivots:
                factorise(plan.starts, plan.targets, blocks)
                solve(plan.starts, plan.rows, blocks, sides[begin:end])
            else:
                solve_blocks(plan, blocks, sides[begin:end])
        found = (sides if with_q else sides.real).take(plan.position[nodes], axis=1)
        found[:, self._sharing[0, nodes] > 0] = 0.0
        if with_q:
            found.imag[:, self._sharing[1, nodes] > 0] = 0.0
        for pairs, own in direct:
            found[pairs] += own if with_q else own.real
        return np.asarray(found)

    def _terms(self, limit: FlowLimit, rows: Array, items: Array) -> Iterator[_Terms]:
        every, places = np.arange(len(rows)), limit.places[items]
        if limit.of == "node":
            yield _Terms(every, places, self.points["vm"][rows, places])
        elif limit.of == "branch":
            yield from self._of_branches(limit.limit, rows, places)
        else:
            per_mva = self._per_mva(limit, rows, items)
            pairs, ends = np.nonzero(places[:, None] == self._here)
            yield from self._of_power(pairs, rows[pairs], ends, per_mva[pairs])
            yield _Terms(every, places, (per_mva * self._own[rows, places]).real)

    def _parts_of_current(self, rows: Array, ends: Array) -> tuple[Array, Array]:
        ports = self._ports[rows if len(self._ports) > 1 else 0, ends]
        return ports[:, 0] * self._voltage[rows, self._here[ends]], ports[:, 1] * self._voltage[rows, self._there[ends]]

    def _of_power(self, pairs: Array, rows: Array, ends: Array, factor: Any) -> Iterator[_Terms]:
        """The weights for the real part of `factor` times the power into some branch ends."""
        own, across = self._parts_of_current(rows, ends)
        turned = factor * self._voltage[rows, self._here[ends]]
        yield _Terms(pairs, self._here[ends], turned * (own + across).conj() + turned.conj() * own)
        yield _Terms(pairs, self._there[ends], turned.conj() * across)

    def _of_branches(self, name: str, rows: Array, which: Array) -> Iterator[_Terms]:
        branches, every = self.grid.branches, np.arange(len(rows))
        both = 2 * which + np.arange(2)[:, None]
        currents = np.array([sum(self._parts_of_current(rows, ends)) for ends in both])
        if name == "max_loading_percent":
            ratings = np.array([branches.rating_start[which], branches.rating_end[which]])
            per_current = 100 / np.where(ratings > 0, ratings, np.inf)
            worse = (np.abs(currents) * per_current).argmax(axis=0), every
            along = per_current[worse] * np.exp(-1j * np.angle(currents[worse]))
            own, across = self._parts_of_current(rows, both[worse])
            yield _Terms(every, self._here[both[worse]], along * own)
            yield _Terms(every, self._there[both[worse]], along * across)
        elif name == "max_s_mva":
            powers = self._voltage[rows, self._here[both]] * currents.conj()
            worse = np.abs(powers).argmax(axis=0), every
            yield from self._of_power(every, rows, both[worse], np.exp(-1j * np.angle(powers[worse])))
        elif name == "max_angle_degree":
            start, end = branches.start[which], branches.end[which]
            across = self._voltage[rows, start] / self._voltage[rows, end] * np.exp(-1j * branches.shift[which])
            yield _Terms(every, start, -1j * np.rad2deg(np.sign(np.angle(across))))
            yield _Terms(every, end, 1j * np.rad2deg(np.sign(np.angle(across))))
        else:
            yield from self._of_power(every, rows, both[0], 1.0 if name.endswith("p_mw") else -1j)

    def _per_mva(self, limit: FlowLimit, rows: Array, items: Array) -> Array:
        """A limit of units at a slack or PV bus changes by the real part of this times the change in bus power."""

        def beyond(nudge: complex) -> Array:
            at = OperatingPoints({limit.of: self.points[limit.of][rows] + nudge * self.grid.units[limit.of].sign})
            bound = limit.bound(at) if callable(limit.bound) else 0.0
            return spread(limit.value(at) - bound, (len(rows), len(limit.labels)))[np.arange(len(rows)), items]

        sharing = np.maximum(self._sharing[:, limit.places[items]], 1.0)
        per_p, per_q = ((beyond(_NUDGE_MVA * way) - beyond(0.0)) / _NUDGE_MVA for way in (1, 1j))
        return per_p / sharing[0] - 1j * per_q / sharing[1]
