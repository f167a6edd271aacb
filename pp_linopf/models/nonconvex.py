"""The two exact formulations of Bolfek and Capuder, for a global solver. Numbers in brackets are their equations."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import VM_SCALE, Model, Network, Startable, TapSetting
from pp_linopf.models.successive import ExactFlow
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program, dot
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.dispatcher import SolveRequest
from pp_linopf.solvers.solution import Solution

_VM_BOX = (0.5, 1.5)
_FLOW_BOX = 4.0
"""A global solver needs a finite box: flows stay within this multiple of what the units behind a branch can draw."""


@dataclass(frozen=True)
class _GlobalModel(Model):
    """A non-convex model that goes to a global solver as it is, discrete positions included."""

    matches_runpp: ClassVar[bool] = True
    suits_interior_point: ClassVar[bool] = False

    def uses_milp(self, backend: Backend, *, in_a_hurry: bool = False) -> bool:
        return True

    def solve(self, program: Program, backend: Backend, request: SolveRequest) -> Solution:
        from pp_linopf.solvers.drivers.global_optimum import solve_globally

        return solve_globally(program, backend, *request.bounds_in(program), self.starts_at_closed_form)

    @property
    def linearised_for_pyomo(self) -> bool:
        return False


@dataclass(frozen=True)
class ExactBranchFlow(_GlobalModel):
    """The model "exact_branch_flow": the exact AC equations with a proven global optimum, for small radial nets.

    It needs the solver SCIP, from the extra "scip", and is practical up to a few dozen buses. Set `time_limit_s`, and
    read the result's `gap`. After Bolfek and Capuder.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_opf(net, lo.ExactBranchFlow())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9131 pu, 202.7 kW
    """

    name: ClassVar[str] = "exact_branch_flow"
    radial: ClassVar[bool] = True

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Boxed(program, grid, price)


@dataclass(frozen=True)
class Rectangular(_GlobalModel, Startable):
    """The model "rectangular": the exact AC equations with a proven global optimum, for small nets with loops.

    Voltages are written as real and imaginary parts. Like `ExactBranchFlow`, it needs the extra "scip". It cannot move
    a tap that shifts the angle. After Bolfek and Capuder.

    Parameters
    ----------
    start : {"setpoints", "analytical"}, default "setpoints"
        Where the search begins: at the net's set points, or at the dispatch that `Analytical` finds.

    Raises
    ------
    InvalidInput
        If an option is out of its range.

    Examples
    --------
    >>> import pandapower.networks as pn
    >>> import pp_linopf as lo
    >>> net = pn.simple_four_bus_system()
    >>> result = lo.run_opf(net, lo.Rectangular())
    >>> print(f"{1000 * result.objective:.2f} kW of losses, with a gap of {result.gap:.0%}")
    3.26 kW of losses, with a gap of 0%
    """

    name: ClassVar[str] = "rectangular"

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Phasors(program, grid, price)


class _Boxed(ExactFlow):
    def connect(self, taps: TapSetting | None) -> None:
        super().connect(taps)
        most = _FLOW_BOX * self.grid.sizes.branch
        self.program.boxes += [(self.p, -most, most), (self.q, -most, most), (self.l, 0.0, most**2)]
        self.program.boxes.append((self.w, _VM_BOX[0] ** 2, _VM_BOX[1] ** 2))


class _Phasors(_Boxed):
    """Voltages and series currents are phasors, each node's turned back by its no-load angle.

    The branch flow equations follow from these. The global solver gets them too, to tighten its bounds.
    """

    def _equate(self, name: str, expr: Expr, *factors: Expr, curvature: Any = None) -> None:
        """`expr = a b + c d`."""
        polynomial = lambda row, *args: dot(*args)[0] + row  # noqa: E731
        self.program.relate(name, expr, dot, factors, curvature=curvature, polynomial=polynomial)

    def _phasor(
        self, name: str, shape: tuple[int, ...], scale: Any, start: Any, most: Any, real_only: Any = False
    ) -> Expr:
        off_axis = np.where(real_only, 0.0, np.inf)
        real = self.program.variables(
            f"{name}_real", shape, np.where(real_only, 0.0, -np.inf), scale=scale, start=start
        )
        imag = self.program.variables(f"{name}_imag", shape, -off_axis, off_axis, scale=scale)
        self.program.boxes += [(real, -most, most), (imag, -most, most)]
        return real + imag * 1j

    def squared_current(self) -> Expr:
        size, z = self.grid.sizes.branch, self.grid.branches.z
        self.current = current = self._phasor("current", self.shape, size, 0.0, _FLOW_BOX * size)
        squared = self.program.variables("l", self.shape, scale=size**2, grows=True)

        def curvature(y: Array | None, *_: Array) -> list[tuple[Array, list[Any]]]:
            weight = np.maximum(self.price * z.real if y is None else y, 1e-3 * self.price * np.abs(z))
            return [(weight, [1.0, None, None, None]), (weight, [None, None, 1.0, None])]

        self._equate(
            "squared_current", squared, current.real, current.real, current.imag, current.imag, curvature=curvature
        )
        self.program.implied.append(([self.p, self.q, self.u, squared], lambda p, q, u, sq: p * p + q * q - u * sq))
        return squared

    def relate_voltages(self, drop: Expr) -> None:
        grid, branches, taps = self.grid, self.grid.branches, self.grid.taps
        if taps.law.turns:
            raise InvalidInput("model 'rectangular' cannot move a tap that shifts the angle: use 'successive'")
        self.program.implied.append(([drop], lambda row: row))
        is_root = np.isin(np.arange(grid.nodes), grid.tree.roots)
        voltage = self._phasor("voltage", self.w.shape, VM_SCALE, 1.0, _VM_BOX[1], is_root)
        self._equate("magnitude", self.w, voltage.real, voltage.real, voltage.imag, voltage.imag)
        idle = self._angles_from(branches.tap_shift)
        turn = np.exp(1j * (idle[:, branches.start] - idle[:, branches.end] - branches.shift - branches.tap_shift))
        inner = [
            voltage[:, branches.start] * (turn / branches.ratio_start),
            voltage[:, branches.end] / branches.ratio_end,
        ]
        for at_end, squared in enumerate((self.u, self.v)):
            tapped = taps.place[taps.at_end == at_end]
            if len(tapped):
                outer = inner[at_end][:, tapped]
                factor = self.program.variables("tap_factor", outer.shape, 0.0, scale=VM_SCALE, start=1.0)
                own = self._phasor("tap_voltage", outer.shape, VM_SCALE, 1.0, 2.0)
                none = Expr.constant(0.0, outer.shape)
                self.program.boxes.append((factor, 0.5, 2.0))
                self._equate("tap_real", own.real, factor, outer.real, none, none)
                self._equate("tap_imag", own.imag, factor, outer.imag, none, none)
                self._equate("tap_magnitude", squared[:, tapped], own.real, own.real, own.imag, own.imag)
                inner[at_end] = inner[at_end].replaced(tapped, own)
        ohm = inner[0] - inner[1] - self.current * branches.z
        self.program.constrain("ohm_real", ohm.real)
        self.program.constrain("ohm_imag", ohm.imag)
        sent, current = inner[0], self.current
        self._equate("power_real", self.p, sent.real, current.real, sent.imag, current.imag)
        self._equate("power_imag", self.q, sent.imag, current.real, -sent.real, current.imag)
