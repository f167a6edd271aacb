"""The branch flow equations, which most formulations share.

For a branch i -> j with impedance z = r + jx, S = P + jQ enters the series impedance, l is its squared current, and u
and v are the squared voltages at its two ends, behind any ratio. Subclasses say how l follows from S and u.
"""

from abc import abstractmethod

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.tree import components
from pp_linopf.models.base import Network, TapSetting
from pp_linopf.models.circle import LEAST_CURVATURE, loss_curvature
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Law, Program


class BranchFlow(Network):
    def __init__(self, program: Program, grid: Grid, price: float) -> None:
        super().__init__(program, grid, price)
        self.level = self.w = self._levels("w")

    @abstractmethod
    def squared_current(self) -> Expr:
        """Define l and return it."""

    def equate_squares(self, squares: Expr, law: Law) -> None:
        """`squares = law(P, Q)`, for a law that bends about as P^2 + Q^2 does."""
        z = self.grid.branches.z
        curvature = loss_curvature(self.price * z.real, LEAST_CURVATURE * self.price * np.abs(z))
        self.program.relate("squared_current", squares, law, [self.p, self.q], curvature=curvature)

    def series_flow(self, name: str, start: Array) -> Expr:
        """Define P or Q and return it."""
        return self.program.variables(name, self.shape, scale=self.grid.sizes.branch, start=start, grows=True)

    def assumed_w(self) -> Array | float | None:
        """The squared voltage by which the model divides P^2 + Q^2, if that is a constant."""
        return None

    def shunt_power(self, admittance: Array, w: Expr) -> Expr:
        """If copper losses are computed at a fixed voltage, lowering the voltage seems to save iron losses at no cost.

        So where a tap or a source sets the voltage, iron losses use that fixed voltage too.
        """
        assumed = self.assumed_w()
        if assumed is None or not (self.optimises and self.grid.chooses_voltage):
            return w * admittance.conj()
        return w * (-1j * admittance.imag) + admittance.real * assumed

    def connect(self, taps: TapSetting | None) -> None:
        branches = self.grid.branches
        z = branches.z
        self.taps = taps
        self.u, self.v = self._behind_ratio(False, taps), self._behind_ratio(True, taps)
        self.first_guess = self._first_guess()
        self.p, self.q = self.series_flow("p", self.first_guess.real), self.series_flow("q", self.first_guess.imag)
        self.l = self.squared_current()
        self.series = self.p + self.q * 1j
        self.series_end = (self.l * z - self.series) * branches.skew
        self.s_start = self.series + self.shunt_power(branches.y_start, self.u)
        self.s_end = self.series_end + self.shunt_power(branches.y_end, self.v)

        self.inject(branches.start, -self.s_start)
        self.inject(branches.end, -self.s_end)
        drop = self.p * (2 * z.real) + self.q * (2 * z.imag) - self.l * np.abs(z) ** 2
        self.relate_voltages(self.u - self.v - drop)

    def relate_voltages(self, drop: Expr) -> None:
        self.program.constrain("voltage_drop", drop)
        if len(self.grid.tree.chords):
            self._close_loops()

    def _first_guess(self) -> Array:
        """Lossless flows at the set points, on radial parts, and within what the branch can carry."""
        tree = self.grid.tree
        flow = tree.below(self.grid.given_demand())
        flow[:, tree.branch] *= tree.sign
        return np.where(tree.on_loop | (np.abs(flow) > 2 * self.grid.sizes.branch), 0.0, flow)

    def _close_loops(self) -> None:
        """The angle equation, for branches on loops only.

        Its variables are the departures from the no-load angles, so that rated shifts drop out.
        """
        grid, branches, tree = self.grid, self.grid.branches, self.grid.tree
        loop = np.flatnonzero(tree.on_loop)
        nodes, ends = np.unique(np.concatenate((branches.start[loop], branches.end[loop])), return_inverse=True)
        start, end = ends.reshape(2, -1)
        pinned = np.isin(nodes, tree.roots)
        mesh = components(start, end, len(nodes))
        pinned[np.unique(mesh, return_index=True)[1][np.bincount(mesh, pinned) == 0]] = True
        bound = np.where(pinned, 0.0, np.inf)
        typical = float(np.clip(np.abs(branches.z[0, loop] * grid.sizes.branch[loop]).max(), 1e-3, 0.1))
        theta = self.program.variables("theta", (grid.steps, len(nodes)), -bound, bound, scale=typical)
        idle = self._angles_from(np.zeros((1, self.shape[1])))
        mismatch = np.angle(np.exp(1j * (idle[:, branches.start] - idle[:, branches.end] - branches.shift)))
        across = theta[:, start] - theta[:, end] + mismatch[:, loop]
        self.tie_angle("loop_angle", across - self._tap_shift(self.taps)[:, loop], loop)

    def tie_angle(self, name: str, angle: Expr, branches: Array) -> None:
        """Make `angle` the angle across the series impedance: x P - r Q."""
        z = self.grid.branches.z[:, branches]
        self.program.constrain(name, angle - self.p[:, branches] * z.imag + self.q[:, branches] * z.real)

    def series_angles(self, x: Array) -> Array:
        product = self.grid.branches.z * self.series.value(x).conj()
        return np.arctan2(product.imag, self.u.value(x) - product.real)

    def angle(self, branches: Array) -> Expr:
        angle = self.program.variables("angle", (self.grid.steps, len(branches)), scale=0.05)
        self.tie_angle("angle", angle - self._tap_shift(self.taps)[:, branches], branches)
        return angle

    def angles(self, x: Array) -> Array:
        shift = self.grid.branches.tap_shift if self.taps is None else self._tap_shift(self.taps).value(x)
        return self._angles_from(self.series_angles(x) + shift)

    def terminal(self, at_end: bool, branches: Array) -> Expr:
        return (self.s_end if at_end else self.s_start)[:, branches]

    def flows(self, x: Array) -> tuple[Array, Array]:
        return self.s_start.value(x), self.s_end.value(x)

    def limit_current(self, at_end: bool, steps: Array, branches: Array, limit: Array) -> None:
        """A terminal's squared current, `l + |y|^2 u + 2 Re(y S)`, is linear."""
        data, at = self.grid.branches, (steps, branches)
        y = np.broadcast_to(data.y_end if at_end else data.y_start, self.shape)[at]
        series, w = (self.series_end, self.v) if at_end else (self.series, self.u)
        skew = np.abs(data.skew[branches]) ** 2 if at_end else 1.0
        squared = self.l[at] * skew + w[at] * np.abs(y) ** 2 + (series[at] * (2 * y)).real
        room = self._ratio_squared(at_end, self.taps)[at] * limit**2
        self.program.constrain("current", squared - room, -np.inf, 0.0, violation_unit=2 * limit**2, step=steps)

    def fictitious_power(self, x: Array, true_l: Array) -> Array:
        """The power that l loses beyond `true_l`, at each step, as a share of the net's total."""
        excess = np.abs(self.grid.branches.z) * np.maximum(self.l.value(x) - true_l, 0.0)
        return np.asarray(excess.sum(axis=1) / self.grid.sizes.total)

    def minimise_losses(self, weight: float) -> None:
        branches = self.grid.branches
        losses = self.l * (branches.z * branches.skew).real + (self.series * (1 - branches.skew)).real
        shunts = self.shunt_power(branches.y_start, self.u) + self.shunt_power(branches.y_end, self.v)
        self.program.minimise(losses + shunts.real, weight)
