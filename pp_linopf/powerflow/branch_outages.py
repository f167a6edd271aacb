"""The power flows of a grid after each of many branch outages, as variants that share one elimination plan."""

from dataclasses import replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array, Deferred
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import CURRENTS, OperatingPoints
from pp_linopf.kernels.lanes import LANES, new_table
from pp_linopf.powerflow.newton_raphson import NewtonRaphson


class BranchOutages(NewtonRaphson):
    """For a grid of one step. `branches[i]` is out in case i, unless it is -1. Each starts from the voltages `intact`.

    `is_dead` marks the nodes that each outage cuts off, and `is_off` the branches that then carry nothing.
    """

    def __init__(self, grid: Grid, branches: Array, intact: Array) -> None:
        data, tree = grid.branches, grid.tree
        is_out = branches[:, None] == np.arange(len(data.start))
        bridges = np.flatnonzero(np.append(~tree.on_loop, False)[branches])
        self.is_dead = np.zeros((len(branches), grid.nodes), bool)
        if len(bridges):
            self.is_dead[bridges] = tree.along(1.0 * is_out[bridges], signed=False) > 0
        self.is_off, self._branches = is_out | self.is_dead.take(data.start, axis=1), branches
        super().__init__(replace(grid, steps=len(branches)), intact)

    def _start_batch(self, first: int) -> Array:
        steps, two_ports = slice(first, first + self.chunks * LANES), new_table(self.chunks, 8 * self.is_off.shape[1])
        two_ports[...] = super()._start_batch(first)
        (case,) = np.nonzero(self._branches[steps] >= 0)
        by_branch = two_ports.reshape(self.chunks, -1, 8, LANES)
        by_branch[case // LANES, self._branches[steps][case], :, case % LANES] = 0.0
        case, node = np.nonzero(self.is_dead[steps])
        self._voltages.reshape(self.chunks, -1, 2, LANES)[case // LANES, self._network.place[node], :, case % LANES] = (
            0.0
        )
        return two_ports

    def points(self, limited: bool) -> OperatingPoints:
        """As `runpp` has them: what is cut off has no voltage, and zero power."""
        solved, grid = super().points(limited), self.grid

        def blanked(name: str, marks: Array, blank: float) -> Array:
            return np.where(marks, blank, solved[name])

        arrays = Deferred({name: partial(solved.__getitem__, name) for name in solved.arrays})
        for name in ("vm", "va"):
            arrays[name] = partial(blanked, name, self.is_dead, np.nan)
        for name in ("s_start", "s_end"):
            arrays[name] = partial(blanked, name, self.is_off, 0.0)
        for name, part in (grid.units | {f"shunt:{name}": own for name, own in grid.shunts.items()}).items():
            arrays[name] = partial(blanked, name, self.is_dead.take(part.node, axis=1), 0.0)
        for name, node in zip(CURRENTS, (grid.branches.start, grid.branches.end), strict=True):
            arrays[name] = partial(blanked, name, self.is_dead.take(node, axis=1), np.nan)
        return OperatingPoints(arrays)
