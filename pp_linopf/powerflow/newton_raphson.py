"""Power flows of many steps by Newton's method in `kernels/newton_raphson.py`."""

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.data import Grid
from pp_linopf.kernels import newton_raphson, power_flow
from pp_linopf.kernels.lanes import new_table
from pp_linopf.powerflow.impedances import NodalImpedances
from pp_linopf.powerflow.kernel_flows import StepSum, as_reals, both_parts
from pp_linopf.powerflow.phasor_flows import PhasorFlows

_TOLERANCE = 1e-7
"""On the 2-norm of the last iteration's changes, in per unit. The error that is left is about its square."""

_MOST_ITERATIONS = 15
"""A flat start takes four to six. A step that needs more is at or beyond voltage collapse."""

LEAST_VM = 0.5
"""From a poor start Newton's method can end on the lower half of a nose curve. A lower voltage is taken for that."""


class NewtonRaphson(PhasorFlows):
    """Solves a grid's steps when it is made, from the phasors `start` or else from a flat start.

    In a grid that is too densely meshed for the kernel, none is solved.
    """

    def __init__(self, grid: Grid, start: Array | None = None) -> None:
        super().__init__(grid, True, grid.pv_nodes)
        network = self._network
        self._kinds = np.full(grid.nodes, newton_raphson.PQ, np.uint32)
        self._kinds[network.place[self.held_nodes]] = newton_raphson.PV
        self._kinds[network.sources] = newton_raphson.SLACK
        self._ends = np.column_stack((network.ends, network.entries(*network.ends.T))).astype(np.uint32)
        self._read_exponent_loads()
        self._drawn, self._slopes = (new_table(self.chunks, 2 * grid.nodes) for _ in range(2))
        self._jacobian, self._sides = new_table(1, 8 * len(network.plan.rows)), new_table(1, 2 * grid.nodes)
        self._solve_from(_flat_start(grid) if start is None else start)
        if start is None and network.plan.pivots and len(grid.tree.chords) and not self.converged.any():
            self._solve_from(_dc_start(grid))

    def _solve_from(self, start: Array) -> None:
        self._start = StepSum(self.chunks, 2 * self.grid.nodes)
        self._start.add(as_reals(start), both_parts(self._network.place))
        self._solve(_TOLERANCE)
        self.converged &= ~((self.vm < LEAST_VM) & (self.vm != 0)).any(axis=1)

    def _read_exponent_loads(self) -> None:
        """As the kernel `evaluate_loads` takes them: the P and the Q of a load are two of them."""
        loads, exponents, rated = [np.empty((0, 2))], [np.empty(0)], []
        for units in (units for units in self.grid.units.values() if units.demand is not None):
            for part, power in enumerate("pq"):
                on = np.flatnonzero(exponent := getattr(units.demand, f"exponent_{power}"))
                loads.append(np.column_stack((self._network.place[units.node[on]], np.full(len(on), part))))
                rated.append((getattr(units, power)[:, on], sum(map(len, exponents)) + np.arange(len(on)), -units.sign))
                exponents.append(exponent[on])
        self._exponent_loads, self._exponents = np.vstack(loads).astype(np.uint32), np.concatenate(exponents)
        self._rated = StepSum(self.chunks, len(self._exponents))
        for values, entries, sign in rated:
            self._rated.add(values, entries, sign)

    def _start_batch(self, first: int) -> Array:
        """Set the voltages from which the block starts, and return its two-ports."""
        self._voltages[...] = self._start.at(first)
        return self._network.two_ports.at(first)

    def _solve_batch(self, first: int) -> None:
        plan, two_ports = self._network.plan, self._start_batch(first)
        loads = self._exponent_loads, self._exponents, self._rated.at(first), self._demands.at(first)
        self._totals[:, power_flow.CHANGE] = np.inf
        newton_raphson.evaluate_loads(*loads, self._voltages, self._drawn, self._slopes)
        for _ in range(_MOST_ITERATIONS if plan.pivots else 0):
            moving = newton_raphson.newton_step(
                plan.starts, plan.rows, plan.targets, self._ends, self._kinds, _TOLERANCE, two_ports, self._drawn,
                self._slopes, self._jacobian, self._sides, self._voltages, self._totals,
            )  # fmt: skip
            newton_raphson.evaluate_loads(*loads, self._voltages, self._drawn, self._slopes)
            if not moving:
                break
        self._measure(two_ports, self._drawn, new_table(1, 0))


def _flat_start(grid: Grid) -> Array:
    """The set points, or else 1 pu, turned by the transformers' shifts. A single row, unless they vary."""
    angles = grid.tree.along(-(grid.branches.shift + grid.branches.tap_shift), grid.root_angles())
    holding = [units for units in grid.units.values() if units.regulates.any()]
    vm = np.ones((max(len(units.vm) for units in holding), grid.nodes))
    for units in reversed(holding):
        vm[:, units.node[units.regulates]] = units.vm[:, units.regulates]
    return np.asarray(vm * np.exp(1j * angles))


def _dc_start(grid: Grid) -> Array:
    """With the angles of the first step's DC power flow. A large transmission grid is too far from a flat start."""
    first = grid.window(slice(1))
    data, flat = first.branches, _flat_start(first)
    susceptance = 1 / np.abs(data.z[0])
    # What flows at the flat start's angles: around each loop, its phase shifters need not add up to zero.
    flow = susceptance * np.angle(flat[:, data.start] / flat[:, data.end] / np.exp(1j * (data.shift + data.tap_shift)))
    surplus = scatter(data.end, flow, grid.nodes) - scatter(data.start, flow, grid.nodes) - first.given_demand().real
    return np.asarray(flat * np.exp(1j * NodalImpedances(first, susceptance).response(surplus[0])))
