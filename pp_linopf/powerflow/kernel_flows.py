"""What the compiled power flows share: the nodal demands that go into the kernels, and the units' resulting powers."""

from abc import ABC, abstractmethod
from functools import cache, partial

import numpy as np

from pp_linopf.arrays import Array, Deferred, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Shunts, Units
from pp_linopf.grid.points import CURRENTS, OperatingPoints
from pp_linopf.kernels import power_flow
from pp_linopf.kernels.lanes import LANES, chunks_for, new_table
from pp_linopf.results.sharing import add_to_first_at_pv_buses, add_to_first_slacks, share_as_runpp

TOLERANCE = 1e-10
"""The convergence tolerance in per unit, on the 2-norm of a pass's changes. Each pass gains a digit or more."""

MOST_PASSES = 50
"""A step that needs more is close to voltage collapse, where Newton's method is surer."""

_NODE_STEPS = 8_000
"""A block of steps is about this large, so that its tables stay in the processor's cache."""


def as_reals(values: Array) -> Array:
    """Complex numbers as the kernels take them: a row a step, with real and imaginary parts in turn."""
    return np.ascontiguousarray(values, complex).reshape(len(values), -1).view(float)


def both_parts(entries: Array) -> Array:
    """The entries of some complex numbers' real and imaginary parts."""
    return (2 * entries.reshape(-1, 1) + np.arange(2)).ravel().astype(np.uint32)


class StepSum:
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


class KernelFlows(ABC):
    """The power flows of a grid's steps. `converged` marks those that were solved.

    Unless `exact`, loads follow the voltage by their tangent in V^2, as in every approximate model. `supplied` is the
    power that enters at the `held_nodes`: the roots of the grid's tree, and then any PV buses.
    """

    def __init__(self, grid: Grid, exact: bool, pv_nodes: Array | None = None) -> None:
        self.grid, self.exact = grid, exact
        self.held_nodes = grid.tree.roots if pv_nodes is None else np.append(grid.tree.roots, pv_nodes)
        self.chunks = min(max(_NODE_STEPS // (LANES * grid.nodes), 1), chunks_for(grid.steps))
        self.vm = np.empty((grid.steps, grid.nodes))
        self.currents = np.empty((2, grid.steps, len(grid.branches.start)))
        self.supplied = np.empty((grid.steps, len(self.held_nodes)), complex)
        self.losses, self.converged = np.empty(grid.steps), np.empty(grid.steps, bool)
        self.phasors: Array | None = None

    @abstractmethod
    def angles(self) -> Array: ...

    @abstractmethod
    def _flow(self, end: int) -> Array:
        """The complex power that enters each branch at its start, which is 0, or at its end."""

    def squared_voltages(self, node: Array) -> Array:
        """What the model takes for V^2."""
        return self.vm[:, node] ** 2

    def shunt_power(self, shunts: Shunts) -> Array:
        return np.asarray(shunts.power * self.squared_voltages(shunts.node))

    def demands(self, place: Array) -> StepSum:
        """At each node, in the order `place`: constant power, and if there is any, two parts that follow the voltage.

        If `exact`, those go with V and with its square. Otherwise they are those of the loads and of the shunts.
        """
        grid = self.grid
        follows = any(units.demand is not None for units in grid.units.values()) or bool(grid.shunts)
        demand = StepSum(self.chunks, 2 * grid.nodes * (3 if follows else 1))
        for units in grid.units.values():
            for part, (power, given) in enumerate((("p", ~units.slack), ("q", ~units.regulates))):
                for degree, share in enumerate(self._shares(units, power)):
                    entries = 2 * (degree * grid.nodes + place[units.node]) + part
                    demand.add(getattr(units, power), entries, -units.sign * given * share)
        for shunts in grid.shunts.values():
            demand.add(as_reals(shunts.power), both_parts(2 * grid.nodes + place[shunts.node]))
        return demand

    def _shares(self, units: Units, power: str) -> list[Array | float]:
        if units.demand is None:
            return [1.0]
        if self.exact:
            return units.demand.zip_shares(power)
        slope = units.demand.factor(power, np.ones(len(units.node)))[1]
        return [1 - slope, slope]

    def points(self, limited: bool) -> OperatingPoints:
        """All but voltages and currents is computed when it is read. `limited` is as for `share_as_runpp`."""
        grid = self.grid
        regulating = cache(partial(self._regulating_powers, limited))
        arrays = Deferred({"vm": self.vm, **dict(zip(CURRENTS, self.currents, strict=True)), "losses": self.losses})
        arrays["va"] = self.angles
        arrays["s_start"], arrays["s_end"] = partial(self._flow, 0), partial(self._flow, 1)
        arrays["price"] = partial(np.full, self.vm.shape, complex(np.nan, np.nan))
        arrays["taps"] = arrays["banks"] = np.empty((grid.steps, 0))
        for name, units in grid.units.items():
            holds = units.regulates.any()
            arrays[name] = partial(lambda key: regulating()[key], name) if holds else partial(self._given_power, units)
        for name, shunts in grid.shunts.items():
            arrays[f"shunt:{name}"] = partial(self.shunt_power, shunts)
        return OperatingPoints(arrays, self.phasors)

    def _given_power(self, units: Units) -> Array:
        power = np.empty((self.grid.steps, len(units.node)), complex)
        power.real, power.imag = units.p, units.q
        if units.demand is not None:
            with np.errstate(all="ignore"):
                square = self.squared_voltages(units.node)
                for name, part in (("p", power.real), ("q", power.imag)):
                    if self.exact:
                        part *= units.demand.factor(name, square)[0]
                    else:
                        constant, slope = self._shares(units, name)
                        part *= constant + slope * square
        return power

    def _regulating_powers(self, limited: bool) -> dict[str, Array]:
        """The powers of voltage-controlling units: each node's balance, shared among them as `runpp` does."""
        powers = {
            name: spread(units.p * ~units.slack, (self.grid.steps, len(units.node)), complex)
            for name, units in self.grid.units.items()
            if units.regulates.any()
        }
        roots = len(self.grid.tree.roots)
        with np.errstate(all="ignore"):
            add_to_first_slacks(self.grid, powers, self.supplied[:, :roots])
            add_to_first_at_pv_buses(self.grid, powers, self.held_nodes[roots:], self.supplied[:, roots:].imag)
            share_as_runpp(self.grid, powers, limited)
        return powers
