"""Power flows of many steps with a DistFlow model, by the backward and forward sweep in `kernels/sweep.py`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Shunts
from pp_linopf.kernels import power_flow, sweep
from pp_linopf.kernels.lanes import LANES, by_step, chunks_for, new_table
from pp_linopf.models import segments
from pp_linopf.models.base import VM_RANGE, Model
from pp_linopf.models.piecewise import STOP_PERCENT, SegmentModel
from pp_linopf.powerflow.kernel_flows import MOST_PASSES, TOLERANCE, KernelFlows, StepSum, both_parts

FORMS = {
    "lossless": sweep.LOSSLESS,
    "modified": sweep.MODIFIED,
    "losses at 1 pu": sweep.AT_1_PU,
    "exact losses": sweep.EXACT,
    "segments": sweep.SEGMENTS,
}
"""The kernel's number for each `Model.flow_form` that it takes."""


class Sweeps(KernelFlows):
    """Solves a grid's steps when it is made. The branch flows stay in the kernel's table until they are read."""

    def __init__(self, grid: Grid, model: Model) -> None:
        super().__init__(grid, exact=False)
        self._form = FORMS[str(model.flow_form)]
        self._exponent = 1 if self._form == sweep.MODIFIED else 2
        self._order, self._loop_admittance = _sweep_order(grid), _loop_admittance(grid)
        self._parameters, self._demands = self._branch_parameters(), self.demands(np.arange(grid.nodes))
        self._starts = StepSum(self.chunks, grid.nodes)
        at_roots = np.abs(grid.source_voltages()) ** self._exponent
        self._starts.add(np.ones((1, grid.nodes)), np.arange(grid.nodes))
        self._starts.add(at_roots - 1.0, grid.tree.roots)
        self._flows = new_table(chunks_for(grid.steps), sweep.FLOWS * len(self._order))
        self._segments = _Segments(grid, model, self.chunks) if isinstance(model, SegmentModel) else None
        with np.errstate(all="ignore"):
            self._solve()
        # Beyond this range a program has no solution. From 2 pu on, 2 - V cannot stand for 1 / V.
        self.converged &= (self.vm.min(axis=1) > VM_RANGE[0]) & (self.vm.max(axis=1) < 2.0)

    def _branch_parameters(self) -> StepSum:
        grid, data = self.grid, self.grid.branches
        # Angles are relative to no load, so only a tap's shift remains, and shifts that do not cancel round a loop.
        idle = grid.tree.along(-data.shift[None], grid.root_angles())
        left_open = np.angle(np.exp(1j * (idle[:, data.start] - idle[:, data.end] - data.shift)))
        parameters = {
            sweep.R: data.z.real,
            sweep.X: data.z.imag,
            sweep.G_START: data.y_start.real,
            sweep.B_START: data.y_start.imag,
            sweep.G_END: data.y_end.real,
            sweep.B_END: data.y_end.imag,
            sweep.GAIN_START: data.ratio_start**-self._exponent,
            sweep.GAIN_END: data.ratio_end**-self._exponent,
            sweep.SHIFT: data.tap_shift - left_open,
        }
        table = StepSum(self.chunks, sweep.PARAMETERS * len(data.start))
        for entry, values in parameters.items():
            table.add(values, sweep.PARAMETERS * np.arange(len(data.start)) + entry)
        return table

    def _solve(self) -> None:
        grid, chunks, branches, fitted = self.grid, self.chunks, len(self._order), self._segments
        angles, mismatches = new_table(chunks, grid.nodes), new_table(1, 2 * len(self._loop_admittance))
        level, drawn, current, totals = (
            new_table(chunks, entries) for entries in (grid.nodes, 2 * grid.nodes, 2 * branches, sweep.TOTALS)
        )
        pieces, estimates = (0, new_table(1, 0)) if fitted is None else (fitted.model.segments, fitted.estimates)
        every_end = np.arange(2 * branches, dtype=np.uint32)
        copies = [
            (level, np.arange(grid.nodes, dtype=np.uint32), self.vm),
            (drawn, both_parts(grid.tree.roots), self.supplied.view(float)),
            *((current, every_end[end::2].copy(), self.currents[end]) for end in (0, 1)),
        ]
        for first in range(0, grid.steps, chunks * LANES):
            flows = self._flows[first // LANES :][:chunks]
            level[...], angles[...] = self._starts.at(first), 0.0
            levels, parameters = level[: len(flows)], self._parameters.at(first)
            solve = partial(
                sweep.sweep, self._form, pieces, MOST_PASSES, TOLERANCE, self._order, self._loop_admittance,
                parameters, estimates, self._demands.at(first), angles, mismatches, levels, drawn, flows, totals,
            )  # fmt: skip
            if fitted is None:
                solve()
            else:
                fitted.in_passes(solve, first, self._order, parameters, levels, flows, totals)
            sweep.measure(self._form, self._order, levels, flows, current, totals)
            steps = slice(first, first + chunks * LANES)
            for table, entries, values in copies:
                power_flow.copy_steps(table, entries, values[steps])
            change, self.losses[steps], unsettled, outgrown = by_step(totals)[: grid.steps - first].T
            # Segments that fit badly may deserve a warning, so those steps are left to the model's program.
            self.converged[steps] = (change <= TOLERANCE**2) & (unsettled <= 0) & (outgrown <= 0)
        if self._form == sweep.MODIFIED:
            self.supplied /= 2.0 - self.vm[:, grid.tree.roots]

    def _complex(self, first: int) -> Array:
        """Of each branch, the result `first` plus j times the next."""
        real = first + sweep.FLOWS * np.arange(len(self.grid.branches.start))
        values = np.empty((self.grid.steps, len(real)), complex)
        power_flow.copy_steps(self._flows, (real[:, None] + np.arange(2)).ravel().astype(np.uint32), values.view(float))
        return values

    def _level_behind_ratio(self, end: int) -> Array:
        data = self.grid.branches
        node, ratio = (data.end, data.ratio_end) if end else (data.start, data.ratio_start)
        return np.asarray((self.vm.take(node, axis=1) / ratio) ** self._exponent)

    def _flow(self, end: int) -> Array:
        return self._complex(sweep.P_END if end else sweep.P_START)

    def angles(self) -> Array:
        """Each form has its own law for the angle across a branch, as the `Network` of its model has it."""
        grid, data = self.grid, self.grid.branches
        with np.errstate(all="ignore"):
            drop = data.z * self._complex(sweep.P).conj()
            if self._form == sweep.LOSSLESS:
                across = drop.imag
            elif self._form == sweep.MODIFIED:
                across = np.arcsin(np.clip(drop.imag / self._level_behind_ratio(1), -1.0, 1.0))
            else:
                across = np.arctan2(drop.imag, self._level_behind_ratio(0) - drop.real)
            return grid.tree.along(-(across + data.tap_shift + data.shift), grid.root_angles())

    def squared_voltages(self, node: Array) -> Array:
        return 2 * self.vm[:, node] - 1 if self._form == sweep.MODIFIED else super().squared_voltages(node)

    def shunt_power(self, shunts: Shunts) -> Array:
        if self._form != sweep.MODIFIED:
            return super().shunt_power(shunts)
        vm = self.vm[:, shunts.node]
        return np.asarray(shunts.power * vm / (2 - vm))


class _Segments:
    """The segments of a block of steps, and the passes in which a model fits them."""

    def __init__(self, grid: Grid, model: SegmentModel, chunks: int) -> None:
        self.model, self._loads = model, StepSum(chunks, 2 * grid.nodes)
        for part, node, most in segments.most_powers(grid):
            self._loads.add(most, 2 * node + part)
        self.estimates, self._renewals = (new_table(chunks, sweep.ESTIMATES * len(grid.branches.start)) for _ in "ab")
        self._load_sums = new_table(chunks, 2 * grid.nodes)

    def in_passes(
        self, solve: Callable[[], None], first: int, order: Array, parameters: Array, levels: Array, flows: Array,
        totals: Array,
    ) -> None:  # fmt: skip
        model = self.model
        self._load_sums[...] = self._loads.at(first)  # The kernel adds them up in place.
        alpha, whole_net = model.first_bounds
        stop = STOP_PERCENT / 100 if model.most_passes > 1 else np.inf
        sweep.first_segments(
            alpha, int(whole_net), segments.FLOOR, segments.IDLE_MVA, order, self._load_sums, self.estimates
        )
        for _ in range(model.most_passes):
            solve()
            sweep.refit_segments(
                alpha, segments.FLOOR, stop, model.segments, order, parameters, levels, flows, self._renewals,
                self.estimates, totals,
            )  # fmt: skip
            if not (totals[: len(levels), sweep.UNSETTLED] > 0).any():
                return


def _sweep_order(grid: Grid) -> Array:
    tree, data = grid.tree, grid.branches
    depth = tree.along(np.ones((1, len(data.start))), signed=False)[0]
    outward = np.argsort(depth[tree.child], kind="stable")
    branch = np.append(tree.branch[outward], tree.chords)
    is_reversed = np.append(tree.sign[outward] < 0, np.zeros(len(tree.chords), bool))
    return np.ascontiguousarray(np.column_stack((branch, data.start[branch], data.end[branch], is_reversed)), np.uint32)


def _loop_admittance(grid: Grid) -> Array:
    """The inverse of the loops' impedance matrix. It only sets the pace of the correction, so one step's serves all."""
    tree, data = grid.tree, grid.branches
    if not len(tree.chords):
        return np.empty((0, 0), complex)
    on_loop = tree.paths_between_ends(tree.chords)
    on_loop[:, tree.chords] = np.eye(len(tree.chords))
    return np.ascontiguousarray(np.linalg.pinv((on_loop * data.z[0]) @ on_loop.T))
