"""What the fixed point iteration and Newton's method share: from a block's voltages to its currents and powers."""

from abc import abstractmethod

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.grid.data import Grid
from pp_linopf.kernels import power_flow
from pp_linopf.kernels.lanes import LANES, by_step, new_table
from pp_linopf.powerflow.admittances import Admittances, branch_powers
from pp_linopf.powerflow.kernel_flows import KernelFlows, both_parts

_MISMATCH_TOLERANCE = 1e-7
_LEAST_MW = 0.1
"""Powers must balance to `_MISMATCH_TOLERANCE` times the demand, or times `_LEAST_MW` in an unloaded grid. Rounding
spoils that where an impedance is next to zero, and such steps are left to the branch flow equations."""


class PhasorFlows(KernelFlows):
    """A method brings `_solve_batch`, which fills the tables `_voltages` and `_totals`, and calls `_measure`."""

    def __init__(self, grid: Grid, exact: bool, pv_nodes: Array | None = None) -> None:
        super().__init__(grid, exact, pv_nodes)
        self._network = network = Admittances.of(grid, self.chunks)
        self._demands = self.demands(network.place)
        self._holds_voltage = np.zeros(grid.nodes, np.uint32)
        self._holds_voltage[network.place[self.held_nodes]] = 1
        self._voltages, self._balances, self._magnitudes, self._currents, self._totals = (
            new_table(self.chunks, entries)
            for entries in (2 * grid.nodes, 2 * grid.nodes, grid.nodes, len(network.ends), 4)
        )
        self.phasors = self.voltage = np.empty((grid.steps, grid.nodes), complex)

    @abstractmethod
    def _solve_batch(self, first: int) -> None:
        """The `chunks` from the step `first` on."""

    def _measure(self, two_ports: Array, demands: Array, inverse_no_loads: Array) -> None:
        power_flow.measure(
            self._network.ends, self._holds_voltage, two_ports, demands, inverse_no_loads, self._voltages,
            self._magnitudes, self._currents, self._balances, self._totals,
        )  # fmt: skip

    def _solve(self, tolerance: float) -> None:
        place, every_end = self._network.place, np.arange(len(self._network.ends), dtype=np.uint32)
        copies = [
            (self._voltages, both_parts(place), self.voltage.view(float)),
            (self._magnitudes, place.astype(np.uint32), self.vm),
            (self._balances, both_parts(place[self.held_nodes]), self.supplied.view(float)),
            *((self._currents, every_end[end::2].copy(), self.currents[end]) for end in (0, 1)),
        ]
        with np.errstate(all="ignore"):
            for steps in pieces(self.grid.steps, self.chunks * LANES):
                self._solve_batch(steps.start)
                for table, entries, values in copies:
                    power_flow.copy_steps(table, entries, values[steps])
                change, mismatch, throughput, self.losses[steps] = by_step(self._totals)[: steps.stop - steps.start].T
                mismatch_is_small = mismatch <= _MISMATCH_TOLERANCE**2 * (throughput + _LEAST_MW**2)
                self.converged[steps] = (change <= tolerance**2) & mismatch_is_small

    def angles(self) -> Array:
        return np.angle(self.voltage)

    def _flow(self, end: int) -> Array:
        return branch_powers(self.grid.branches, self.voltage, end)
