"""Power flows of many steps by the fixed point iteration in `kernels/power_flow.py`."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Branches, subset
from pp_linopf.kernels import elimination, power_flow
from pp_linopf.kernels.lanes import LANES, as_table, by_step, new_table
from pp_linopf.models.phasor import no_load_voltages
from pp_linopf.powerflow.dense_meshes import AdmittanceFactors
from pp_linopf.powerflow.kernel_flows import MOST_PASSES, TOLERANCE, KernelFlows, StepSum, as_reals, both_parts

_BALANCED = 1e-7
_LEAST_MW = 0.1
"""Powers must balance to `_BALANCED` times the demand, or times `_LEAST_MW` in an unloaded grid. Rounding spoils that
where an impedance is next to zero, and such steps are left to the branch flow equations."""


def two_ports(branches: Branches) -> Array:
    """The two-port admittances, as steps x branches x ends x 2: each end's self and transfer admittance."""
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


class FixedPoint(KernelFlows):
    """Solves a grid's steps when it is made. Unless `exact`, with the linear currents of the model `quadratic`."""

    def __init__(self, grid: Grid, exact: bool = True) -> None:
        super().__init__(grid, exact)
        branches = grid.branches
        self._plan = elimination.plan_or_pattern(grid.nodes, branches.start, branches.end)
        self._place = self._plan.position
        self._is_source = np.zeros(grid.nodes, np.uint32)
        self._is_source[self._place[grid.tree.roots]] = 1
        ends = self._place[np.column_stack((branches.start, branches.end, branches.end, branches.start))]
        self._ends = np.ascontiguousarray(ends.reshape(-1, 2), np.uint32)
        self._no_load = np.empty((1, 0)) if exact else no_load_voltages(grid, grid.source_voltages())
        self.phasors = self.voltage = np.empty((grid.steps, grid.nodes), complex)
        with np.errstate(all="ignore"):
            self._solve()

    def _admittances(self) -> tuple[StepSum, StepSum]:
        """The branches' two-ports, and the matrix Y that they add up to."""
        branches, plan = self.grid.branches, self._plan
        ports, matrix = StepSum(self.chunks, 8 * len(branches.start)), StepSum(self.chunks, 4 * len(plan.rows))
        row, column = np.repeat(self._ends[:, 0], 2).reshape(-1, 4), self._ends.reshape(-1, 4)
        entry = 2 * plan.entry(row, column) + (row < column)
        varying = _varying(branches)
        for which, steps in ((np.setdiff1d(np.arange(len(row)), varying), slice(1)), (varying, slice(None))):
            if len(which):
                values = as_reals(two_ports(_at_steps(subset(branches, which), steps)))
                ports.add(values, both_parts(4 * which[:, None] + np.arange(4)))
                matrix.add(values, both_parts(entry[which]), np.repeat(1.0 - self._is_source[row[which]].ravel(), 2))
        sources = np.flatnonzero(self._is_source)
        matrix.add(np.ones((1, len(sources))), 4 * plan.starts[sources])
        return ports, matrix

    def _solve(self) -> None:
        grid, plan, chunks = self.grid, self._plan, self.chunks
        (ports, admittance), demand = self._admittances(), self.demands(self._place)
        given, inverse = StepSum(chunks, 2 * len(grid.tree.roots)), StepSum(chunks, 2 * self._no_load.shape[1])
        given.add(as_reals(grid.source_voltages()), np.arange(2 * len(grid.tree.roots)))
        if not self.exact:
            inverse.add(as_reals(1 / self._no_load), both_parts(self._place))
        voltage, balance, side = (new_table(count, 2 * grid.nodes) for count in (chunks, chunks, 1))
        vm, current, totals = (new_table(chunks, entries) for entries in (grid.nodes, len(self._ends), 4))
        sources, every_end = self._place[grid.tree.roots].astype(np.uint32), np.arange(len(self._ends), dtype=np.uint32)
        copies = [
            (voltage, both_parts(self._place), self.voltage.view(float)),
            (vm, self._place.astype(np.uint32), self.vm),
            (balance, both_parts(sources), self.supplied.view(float)),
            *((current, every_end[end::2].copy(), self.currents[end]) for end in (0, 1)),
        ]
        for first in range(0, grid.steps, chunks * LANES):
            if not first or admittance.varies:
                matrix = admittance.at(first)
                if plan.pivots:
                    power_flow.factorise_admittance(plan.starts, plan.targets, matrix)
                else:
                    factors = AdmittanceFactors(plan, _complex_by_step(matrix))
            drawn, no_load, held = demand.at(first), inverse.at(first), given.at(first)
            measure = partial(
                power_flow.measure,
                self._ends, self._is_source, ports.at(first), drawn, no_load, voltage, vm, current, balance, totals,
            )  # fmt: skip
            if plan.pivots:
                power_flow.iterate(
                    plan.starts, plan.rows, sources, MOST_PASSES, TOLERANCE, matrix, drawn, no_load, held, side,
                    voltage, totals,
                )  # fmt: skip
            else:
                _iterate_dense_mesh(factors, sources, held, measure, voltage, balance, totals)
            measure()
            steps = slice(first, first + chunks * LANES)
            for table, entries, values in copies:
                power_flow.copy_steps(table, entries, values[steps])
            change, mismatch, throughput, losses = by_step(totals)[: grid.steps - first].T
            self.losses[steps] = losses
            self.converged[steps] = (change <= TOLERANCE**2) & (mismatch <= _BALANCED**2 * (throughput + _LEAST_MW**2))

    def angles(self) -> Array:
        return np.angle(self.voltage)

    def squared_voltages(self, node: Array) -> Array:
        if self.exact:
            return super().squared_voltages(node)
        no_load = self._no_load[:, node]
        return np.asarray(2 * (self.voltage[:, node] * no_load.conj()).real - np.abs(no_load) ** 2)

    def _flow(self, end: int) -> Array:
        branches = self.grid.branches
        here, there = (self.voltage[:, node] for node in (branches.start, branches.end)[:: -1 if end else 1])
        ports = two_ports(branches)[:, :, end]
        with np.errstate(all="ignore"):
            return here * (here * ports[..., 0] + there * ports[..., 1]).conj()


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


def _at_steps(branches: Branches, steps: slice) -> Branches:
    cut = {field.name: getattr(branches, field.name) for field in fields(branches)}
    return Branches(**{name: values[steps] if values.ndim == 2 else values for name, values in cut.items()})
