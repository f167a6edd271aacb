"""Power flows of many steps by the fixed point iteration in `kernels/power_flow.py`."""

from dataclasses import fields
from functools import cache, partial

import numpy as np

from pp_linopf.arrays import Array, Deferred, spread
from pp_linopf.grid.data import Branches, Grid, Units, subset
from pp_linopf.kernels import compiling, elimination, power_flow
from pp_linopf.kernels.lanes import LANES, by_step, chunks_for, new_table
from pp_linopf.results.points import CURRENTS, OperatingPoints
from pp_linopf.results.sharing import share_as_runpp

_TOLERANCE = 1e-10
"""In per unit, on the root of the summed squares of a pass's changes. Each pass gains a digit or more."""

_MOST_PASSES = 50
"""A step that needs more is close to voltage collapse, where Newton's method is surer."""

_BALANCED = 1e-7
_LEAST_MW = 0.1
"""Powers must balance to this share of the demand, or of this much in an idle grid. Rounding spoils that where an
impedance is next to zero, and such steps are left to the branch flow equations."""

_NODE_STEPS = 8_000
"""A block of steps is about this large, so that its tables stay in the processor's cache."""


def is_ready(seconds_left: float) -> bool:
    return compiling.ready(power_flow, seconds_left=seconds_left)


def applies(grid: Grid) -> bool:
    """Whether only slacks hold a voltage, and no load follows it by an exponent."""
    holders = {node for units in grid.units.values() for node in units.node[units.regulates].tolist()}
    demands = [units.demand for units in grid.units.values() if units.demand is not None]
    exponents = any(demand.exponent_p.any() or demand.exponent_q.any() for demand in demands)
    return holders.issubset(grid.tree.roots.tolist()) and not exponents


def two_ports(branches: Branches) -> Array:
    """As steps x branches x ends x 2: the current into an end for each volt there, and for each at the other end."""
    ratio = branches.ratio_start * np.exp(1j * (branches.shift + branches.tap_shift))
    series, across, skew = 1 / branches.z, branches.ratio_end, branches.skew.conj()
    parts = np.broadcast_arrays(
        (series + branches.y_start) / np.abs(ratio) ** 2,
        -series / (ratio.conj() * across),
        (series * skew + branches.y_end) / across**2,
        -series * skew / (ratio * across),
    )
    return np.stack(parts, axis=-1).reshape(*parts[0].shape, 2, 2)


def _varying(branches: Branches) -> Array:
    """The branches whose admittances change over the steps."""
    varies = np.zeros(len(branches.start), bool)
    for name in ("z", "y_start", "y_end", "ratio_start", "ratio_end", "tap_shift"):
        values = getattr(branches, name)
        if len(values) > 1:
            varies |= (values != values[:1]).any(axis=0)
    return np.flatnonzero(varies)


def _reals(values: Array) -> Array:
    """Complex numbers as the kernels take them: a row a step, with real and imaginary parts in turn."""
    return np.ascontiguousarray(values, complex).reshape(len(values), -1).view(float)


def _pairs(entries: Array) -> Array:
    return (2 * entries.reshape(-1, 1) + np.arange(2)).ravel().astype(np.uint32)


class _Sum:
    """A table that is the sum of some arrays over time, block by block. What is constant is added up once."""

    def __init__(self, chunks: int, entries: int) -> None:
        self._constant, self._chunks = new_table(1, entries), chunks
        self._varying: list[tuple[Array, Array, Array]] = []
        self._table: Array | None = None

    @property
    def varies(self) -> bool:
        return bool(self._varying)

    def add(self, values: Array, entries: Array, factors: Array | float = 1.0) -> None:
        factors = spread(factors, entries.shape)
        part = np.asarray(values, float), entries.astype(np.uint32), factors
        if len(values) == 1:
            power_flow.add_steps(self._constant, part[0], 0, *part[1:])
        elif factors.any():
            self._varying.append(part)

    def at(self, first: int) -> Array:
        if not self._varying:
            return self._constant
        if self._table is None:
            self._table = new_table(self._chunks, self._constant.shape[1])
        self._table[...] = self._constant
        for values, entries, factors in self._varying:
            power_flow.add_steps(self._table, values, first, entries, factors)
        return self._table


class FixedPoint:
    """Solves a grid's steps when it is made. `converged` marks those that it could."""

    def __init__(self, grid: Grid) -> None:
        self.grid, branches = grid, grid.branches
        self._plan = elimination.plan(grid.nodes, branches.start, branches.end)
        self._place = self._plan.position
        self._chunks = min(max(_NODE_STEPS // (LANES * grid.nodes), 1), chunks_for(grid.steps))
        self._is_source = np.zeros(grid.nodes, np.uint32)
        self._is_source[self._place[grid.tree.roots]] = 1
        ends = self._place[np.column_stack((branches.start, branches.end, branches.end, branches.start))]
        self._ends = np.ascontiguousarray(ends.reshape(-1, 2), np.uint32)

        self.voltage = np.empty((grid.steps, grid.nodes), complex)
        self.vm = np.empty((grid.steps, grid.nodes))
        self.currents = np.empty((2, grid.steps, len(branches.start)))
        self.supplied = np.empty((grid.steps, len(grid.tree.roots)), complex)
        self.losses, self.converged = np.empty(grid.steps), np.empty(grid.steps, bool)
        with np.errstate(all="ignore"):
            self._solve()

    def _admittances(self) -> tuple[_Sum, _Sum]:
        """The branches' two-ports, and the matrix Y that they add up to."""
        branches, plan = self.grid.branches, self._plan
        ports, matrix = _Sum(self._chunks, 8 * len(branches.start)), _Sum(self._chunks, 4 * len(plan.rows))
        row, column = np.repeat(self._ends[:, 0], 2).reshape(-1, 4), self._ends.reshape(-1, 4)
        entry = 2 * plan.entry(row, column) + (row < column)
        varying = _varying(branches)
        for which, steps in ((np.setdiff1d(np.arange(len(row)), varying), slice(1)), (varying, slice(None))):
            if len(which):
                values = _reals(two_ports(_at_steps(subset(branches, which), steps)))
                ports.add(values, _pairs(4 * which[:, None] + np.arange(4)))
                matrix.add(values, _pairs(entry[which]), np.repeat(1.0 - self._is_source[row[which]].ravel(), 2))
        sources = np.flatnonzero(self._is_source)
        matrix.add(np.ones((1, len(sources))), 4 * plan.starts[sources])
        return ports, matrix

    def _demands(self) -> _Sum:
        """At each node: constant power, and where there is any, the parts that go with V and with its square."""
        grid = self.grid
        follows = any(units.demand is not None for units in grid.units.values()) or bool(grid.shunts)
        demand = _Sum(self._chunks, 2 * grid.nodes * (3 if follows else 1))
        for units in grid.units.values():
            for part, (power, given) in enumerate((("p", ~units.slack), ("q", ~units.regulates))):
                shares = [1.0]
                if units.demand is not None:
                    z, i = (getattr(units.demand, f"{kind}_{power}") for kind in "zi")
                    shares = [1 - z - i, i, z]
                for degree, share in enumerate(shares):
                    entries = 2 * (degree * grid.nodes + self._place[units.node]) + part
                    demand.add(getattr(units, power), entries, -units.sign * given * share)
        for shunts in grid.shunts.values():
            demand.add(_reals(shunts.power), _pairs(2 * grid.nodes + self._place[shunts.node]))
        return demand

    def _sources(self) -> _Sum:
        grid = self.grid
        held = np.empty((grid.steps, len(grid.tree.roots)), complex)
        for units in reversed(grid.units.values()):
            if units.slack.any():
                held[:, self._roots_of(units.node[units.slack])] = (units.vm * np.exp(1j * units.va))[:, units.slack]
        sources = _Sum(self._chunks, 2 * held.shape[1])
        sources.add(_reals(held), np.arange(2 * held.shape[1]))
        return sources

    def _roots_of(self, nodes: Array) -> Array:
        return (nodes[:, None] == self.grid.tree.roots).argmax(axis=1)

    def _solve(self) -> None:
        grid, plan, chunks = self.grid, self._plan, self._chunks
        (ports, admittance), demand, given = self._admittances(), self._demands(), self._sources()
        voltage, balance, side = (new_table(count, 2 * grid.nodes) for count in (chunks, chunks, 1))
        vm, current, totals = (new_table(chunks, entries) for entries in (grid.nodes, len(self._ends), 4))
        sources, every_end = self._place[grid.tree.roots].astype(np.uint32), np.arange(len(self._ends), dtype=np.uint32)
        copies = [
            (voltage, _pairs(self._place), self.voltage.view(float)),
            (vm, self._place.astype(np.uint32), self.vm),
            (balance, _pairs(sources), self.supplied.view(float)),
            *((current, every_end[end::2].copy(), self.currents[end]) for end in (0, 1)),
        ]
        for first in range(0, grid.steps, chunks * LANES):
            if not first or admittance.varies:
                matrix = admittance.at(first)
                power_flow.factorise_admittance(plan.starts, plan.targets, matrix)
            drawn = demand.at(first)
            power_flow.iterate(
                plan.starts, plan.rows, sources, _MOST_PASSES, _TOLERANCE, matrix, drawn, given.at(first), side,
                voltage, totals,
            )  # fmt: skip
            power_flow.measure(
                self._ends, self._is_source, ports.at(first), drawn, voltage, vm, current, balance, totals
            )
            steps = slice(first, first + chunks * LANES)
            for table, entries, values in copies:
                power_flow.copy_steps(table, entries, values[steps])
            change, mismatch, throughput, losses = by_step(totals)[: grid.steps - first].T
            self.losses[steps] = losses
            self.converged[steps] = (change <= _TOLERANCE**2) & (mismatch <= _BALANCED**2 * (throughput + _LEAST_MW**2))

    def points(self, limited: bool) -> OperatingPoints:
        """All but voltages and currents is computed when it is read. `limited` is as for `share_as_runpp`."""
        grid = self.grid
        holders = cache(partial(self._holders, limited))
        arrays = Deferred({"vm": self.vm, **dict(zip(CURRENTS, self.currents, strict=True)), "losses": self.losses})
        arrays["va"] = partial(np.angle, self.voltage)
        arrays["s_start"], arrays["s_end"] = partial(self._flow, 0), partial(self._flow, 1)
        arrays["price"] = partial(np.full, self.vm.shape, complex(np.nan, np.nan))
        arrays["taps"] = arrays["banks"] = np.empty((grid.steps, 0))
        for name, units in grid.units.items():
            holds = units.regulates.any()
            arrays[name] = partial(lambda name: holders()[name], name) if holds else partial(self._given_power, units)
        for name, shunts in grid.shunts.items():
            arrays[f"shunt:{name}"] = partial(lambda part: part.power * self.vm[:, part.node] ** 2, shunts)
        return OperatingPoints(arrays, self.voltage)

    def _flow(self, end: int) -> Array:
        branches = self.grid.branches
        here, there = (self.voltage[:, node] for node in (branches.start, branches.end)[:: -1 if end else 1])
        ports = two_ports(branches)[:, :, end]
        with np.errstate(all="ignore"):
            return here * (here * ports[..., 0] + there * ports[..., 1]).conj()

    def _given_power(self, units: Units) -> Array:
        power = np.empty((self.grid.steps, len(units.node)), complex)
        power.real, power.imag = units.p, units.q
        if units.demand is not None:
            with np.errstate(all="ignore"):
                square = self.vm[:, units.node] ** 2
                power.real *= units.demand.factor("p", square)[0]
                power.imag *= units.demand.factor("q", square)[0]
        return power

    def _holders(self, limited: bool) -> dict[str, Array]:
        """The first slack of a node supplies all, and then those who hold the node share it."""
        powers, served = {}, np.zeros(len(self.grid.tree.roots), bool)
        for name, units in self.grid.units.items():
            if units.regulates.any():
                power = powers[name] = spread(units.p * ~units.slack, (self.grid.steps, len(units.node)), complex)
                for unit, root in zip(
                    np.flatnonzero(units.slack), self._roots_of(units.node[units.slack]), strict=True
                ):
                    power[:, unit] += self.supplied[:, root] * units.sign * ~served[root]
                    served[root] = True
        with np.errstate(all="ignore"):
            share_as_runpp(self.grid, powers, limited)
        return powers


def _at_steps(branches: Branches, steps: slice) -> Branches:
    cut = {field.name: getattr(branches, field.name) for field in fields(branches)}
    return Branches(**{name: values[steps] if values.ndim == 2 else values for name, values in cut.items()})
