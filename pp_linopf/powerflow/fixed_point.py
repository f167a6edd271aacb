"""Power flows of many steps by the fixed point iteration in `kernels/power_flow.py`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.kernels import power_flow
from pp_linopf.kernels.lanes import LANES, as_table, by_step, new_table
from pp_linopf.models.phasor import no_load_voltages
from pp_linopf.powerflow.dense_meshes import AdmittanceFactors
from pp_linopf.powerflow.kernel_flows import MOST_PASSES, TOLERANCE, StepSum, as_reals, both_parts
from pp_linopf.powerflow.phasor_flows import PhasorFlows


class FixedPoint(PhasorFlows):
    """Solves a grid's steps when it is made. Unless `exact`, with the linear currents of the model `quadratic`."""

    def __init__(self, grid: Grid, exact: bool = True) -> None:
        super().__init__(grid, exact)
        network, self._sides, roots = self._network, new_table(1, 2 * grid.nodes), len(grid.tree.roots)
        self._matrix = network.matrix() if network.two_ports.varies or not network.plan.pivots else None
        self._given = StepSum(self.chunks, 2 * roots)
        self._given.add(as_reals(grid.source_voltages()), np.arange(2 * roots))
        self._no_load = np.empty((1, 0)) if exact else no_load_voltages(grid, grid.source_voltages())
        self._inverse_no_load = StepSum(self.chunks, 2 * self._no_load.shape[1])
        if not exact:
            self._inverse_no_load.add(as_reals(1 / self._no_load), both_parts(self._network.place))
        self._solve(TOLERANCE)

    def _solve_batch(self, first: int) -> None:
        network, plan = self._network, self._network.plan
        if self._matrix is None:
            self._factors = network.constant_factors
        elif not first or self._matrix.varies:
            self._factors = self._matrix.at(first)
            if plan.pivots:
                power_flow.factorise_admittance(plan.starts, plan.targets, self._factors)
            else:
                self._dense_factors = AdmittanceFactors(plan, _complex_by_step(self._factors))
        drawn, no_load, held = self._demands.at(first), self._inverse_no_load.at(first), self._given.at(first)
        measure = partial(self._measure, network.two_ports.at(first), drawn, no_load)
        if plan.pivots:
            power_flow.iterate(
                plan.starts, plan.rows, network.sources, MOST_PASSES, TOLERANCE, self._factors, drawn, no_load, held,
                self._sides, self._voltages, self._totals,
            )  # fmt: skip
        else:
            _iterate_dense_mesh(
                self._dense_factors, network.sources, held, measure, self._voltages, self._balances, self._totals
            )
        measure()

    def squared_voltages(self, node: Array) -> Array:
        if self.exact:
            return super().squared_voltages(node)
        no_load = self._no_load[:, node]
        return np.asarray(2 * (self.voltage[:, node] * no_load.conj()).real - np.abs(no_load) ** 2)


def _complex_by_step(table: Array) -> Array:
    return np.ascontiguousarray(by_step(table)).view(complex)


def _iterate_dense_mesh(
    factors: AdmittanceFactors,
    sources: Array,
    held: Array,
    measure: Callable[[], None],
    voltage: Array,
    balance: Array,
    totals: Array,
) -> None:
    """The passes of the kernel `iterate`, on SciPy's factors. They fill the tables `voltage` and `totals`.

    `measure` puts the power that each node lacks at `voltage` into `balance`. A pass takes off the change of voltage
    that the lacking current causes, which comes to V = Y^-1 conj(S / V) again.
    """
    idle = np.zeros_like(_complex_by_step(voltage))
    idle[:, sources] = np.resize(_complex_by_step(held), (len(idle), len(sources)))
    phasors = factors.solve(idle)
    voltage[...] = as_table(as_reals(phasors))
    for _ in range(MOST_PASSES):
        measure()
        lacking = (_complex_by_step(balance) / phasors).conj()
        lacking[:, sources] = 0.0
        phasors -= (change := factors.solve(lacking))
        voltage[...] = as_table(as_reals(phasors))
        totals[:, power_flow.CHANGE] = (np.abs(change) ** 2).sum(axis=1).reshape(-1, LANES)
        if not (totals[:, power_flow.CHANGE] > TOLERANCE**2).any():
            break
