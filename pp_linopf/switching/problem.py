"""The reconfiguration problem at a fixed dispatch, and the power flow of one of its radial topologies."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.data import Grid
from pp_linopf.grid.tree import Tree
from pp_linopf.limits.kinds import VM_UNIT

_SWEEPS = 30
"""The most backward-forward sweeps for one topology. Only one near voltage collapse needs them all."""


@dataclass(frozen=True, kw_only=True)
class TreeFlow:
    """The power flow of one radial topology. `hat` is each branch's P/V + jQ/V, from its start to its end."""

    closed: Array
    tree: Tree
    vm: Array
    hat: Array
    objective: float
    excess: float


@dataclass(frozen=True, kw_only=True)
class SwitchingProblem:
    """`grid` has every candidate closed. `powers` is each group of units' dispatch, in its own sign.

    `ratio` is each branch's V_start / V_end at no load, and `impedance` each node's shunt power at 1 pu.
    `elsewhere` is the power that each node gives to branches which the grid leaves out.
    """

    grid: Grid
    switchable: Array
    to_close: Array
    stays_on: Array
    weights: Mapping[str, float]
    most_switching: float
    powers: Mapping[str, Array]
    ratio: Array
    impedance: Array
    elsewhere: Array | complex = 0j

    @cached_property
    def demand(self) -> Array:
        total = np.zeros(self.grid.nodes, complex) + self.elsewhere
        for name, units in self.grid.units.items():
            total -= scatter(units.node, self.powers[name] * units.sign, self.grid.nodes)[0]
        total[self.grid.tree.roots] = 0.0
        return total

    @cached_property
    def voltage_band(self) -> tuple[Array, Array]:
        low, high = self.grid.voltage_band()
        return np.maximum(low[0], 0.0), high[0]

    @cached_property
    def bus_count(self) -> Array:
        return np.bincount(self.grid.buses.node, minlength=self.grid.nodes)

    @cached_property
    def most_current(self) -> Array:
        """Each branch's limit on its series current."""
        data = self.grid.branches
        most = np.minimum(data.rating_start * self.ratio / data.ratio_end[0], data.rating_end * data.ratio_end[0])
        return np.where(
            np.isfinite(data.max_loading[0]),
            np.nan_to_num(most, nan=1.0, posinf=1e9).clip(1e-9) * data.max_loading[0],
            np.inf,
        )

    @cached_property
    def closing_cost(self) -> Array:
        """By how much the count of operations is higher with a branch closed than with it open."""
        return np.where(self.to_close > 0, self.to_close, -1.0)

    def operations(self, closed: Array) -> float:
        return float(self.to_close[closed].sum() + np.count_nonzero(~closed & (self.to_close == 0)))

    def voltage_excess(self, vm: Array) -> Array:
        low, high = self.voltage_band
        return (np.maximum(low - vm, 0.0) + np.maximum(vm - high, 0.0)).sum(axis=-1) / VM_UNIT

    def flow_excess(self, hat: Array, vm: Array, which: Array, closed: Array) -> Array:
        """By how much the branches `which` exceed their limits, summed over the last axis."""
        data, size = self.grid.branches, self.grid.sizes.branch[which]
        excess = np.maximum(np.abs(hat) / self.most_current[which] - 1, 0.0)
        power = hat * vm[data.start[which]]
        for value, low, high in ((power.real, data.p_min, data.p_max), (power.imag, data.q_min, data.q_max)):
            if np.isfinite(low).any() or np.isfinite(high).any():
                excess += np.maximum(np.maximum(low[0, which] - value, value - high[0, which]), 0.0) / size
        if np.isfinite(data.s_max).any():
            larger_end = np.abs(hat) * np.maximum(vm[data.start[which]], vm[data.end[which]])
            excess += np.maximum(larger_end / data.s_max[0, which] - 1, 0.0)
        if np.isfinite(data.max_angle).any():
            angle = (data.z[0, which] * hat.conj()).imag / vm[data.end[which]] + data.tap_shift[0, which]
            excess += np.maximum(np.abs(angle) - data.max_angle[0, which], 0.0) / VM_UNIT
        return (excess * closed).sum(axis=-1)

    def flow(self, closed: Array) -> TreeFlow:
        """The AC power flow of a radial topology by backward-forward sweeps, referred to its sources' voltage level."""
        grid, data, which = self.grid, self.grid.branches, np.flatnonzero(closed)
        tree = Tree(data.start[which], data.end[which], grid.nodes, grid.tree.roots)
        gain = np.exp(tree.along(-np.log(self.ratio[None, which])))[0]
        inside = gain[tree.end] / data.ratio_end[0, which]
        z = data.z[:, which] / inside**2
        # An open branch is charged from the end that stays connected, if any.
        ends, own = np.array([data.start, data.end]), np.vstack((data.y_start, data.y_end))
        shunts = np.where(closed, own, own.sum(axis=0) * self.stays_on)
        admittance = self.impedance.conj() + scatter(ends.ravel(), (shunts - own).reshape(1, -1), grid.nodes)
        source = self.source_voltages[None]
        v = tree.along(np.zeros_like(z), source)
        for _ in range(_SWEEPS):
            current = tree.below(np.conj(self.demand / v) + admittance * gain**2 * v)
            v, before = tree.along(-z * current, source, signed=False), v
            # A topology that cannot carry its load makes the sweeps diverge. It only has to rank last.
            v = np.where(np.abs(v) < 0.3, 0.3, np.where(np.abs(v) > 3.0, 3.0, v))
            if np.abs(v - before).max() < 1e-7:
                break
        vm, hat = np.abs(v[0]) * gain, np.zeros(len(closed), complex)
        hat[which] = np.conj(current[0]) * np.exp(1j * np.angle(v[0, tree.start])) / inside
        hat[which[tree.branch]] *= tree.sign
        iron = (shunts.real * vm[ends] ** 2).sum()
        terms = {
            "losses": data.z[0].real @ np.abs(hat) ** 2 + iron,
            "voltage_deviation": self.bus_count @ (vm - 1) ** 2,
            "switching": self.operations(closed),
        }
        excess = self.voltage_excess(vm) + self.flow_excess(hat, vm, np.arange(len(hat)), closed)
        return TreeFlow(
            closed=closed,
            tree=tree,
            vm=vm,
            hat=hat,
            objective=sum(weight * terms[name] for name, weight in self.weights.items()),
            excess=float(excess),
        )

    @cached_property
    def source_voltages(self) -> Array:
        vm = np.ones(self.grid.nodes)
        for name, units in self.grid.units.items():
            vm[units.node[units.slack]] = self.powers.get(f"vm:{name}", units.vm)[0, units.slack]
        return vm[self.grid.tree.roots]
