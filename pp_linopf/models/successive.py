"""The exact branch flow equations, solved by linearising them again and again."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import FlowForm, Network, Startable
from pp_linopf.models.branch_flow import BranchFlow
from pp_linopf.models.three_phase import ThreePhase
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program

_LEAST_CURVATURE = 1e-3
"""As a share of a branch's priced impedance. It keeps the step unique where losses are free or earn money."""


@dataclass(frozen=True)
class Successive(Startable):
    """The default model, "successive": the exact AC equations, on any topology.

    It solves a few quadratic programs, each linearised at the answer before, until the AC equations hold. The result
    is a true power flow. The optimum is local.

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
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, lo.Successive())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9131 pu, 202.7 kW
    """

    name: ClassVar[str] = "successive"
    exact: ClassVar[bool] = True
    matches_runpp: ClassVar[bool] = True
    unbalanced: ClassVar[bool] = True

    @property
    def flow_form(self) -> FlowForm | None:
        return "exact currents"

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return ExactFlow(program, grid, price) if grid.phases is None else ThreePhase(program, grid, price, True)


class ExactFlow(BranchFlow):
    def squared_current(self) -> Expr:
        """l = (P^2 + Q^2) / u. Its multiplier y weighs the curvature that the tangent drops."""
        z = self.grid.branches.z
        floor = _LEAST_CURVATURE * self.price * np.abs(z)
        first = self.price * z.real

        def law(p: Array, q: Array, u: Array) -> tuple[Array, list[Array]]:
            squared = (p * p + q * q) / u
            return squared, [2 * p / u, 2 * q / u, -squared / u]

        def curvature(y: Array | None, p: Array, q: Array, u: Array) -> list[tuple[Array, list[Any]]]:
            weight = np.maximum(first if y is None else y, floor) / u
            return [(weight, [1.0, None, -p / u]), (weight, [None, 1.0, -q / u])]

        squared = self.program.variables(
            "l", self.shape, scale=self.grid.sizes.branch**2, start=np.abs(self.first_guess) ** 2, grows=True
        )
        self.program.relate(
            "squared_current",
            squared,
            law,
            [self.p, self.q, self.u],
            curvature=curvature,
            polynomial=lambda row, p, q, u: p * p + q * q + row * u,
        )
        return squared

    def tie_angle(self, name: str, angle: Expr, branches: Array) -> None:
        """angle = atan2(x P - r Q, u - r P - x Q)."""
        z = self.grid.branches.z[:, branches]
        r, x = z.real, z.imag

        def law(p: Array, q: Array, u: Array) -> tuple[Array, list[Array]]:
            along, across = u - r * p - x * q, x * p - r * q
            norm = along * along + across * across
            slopes = [(along * x + across * r) / norm, (across * x - along * r) / norm, -across / norm]
            return np.arctan2(across, along), slopes

        self.program.relate(name, angle, law, [self.p[:, branches], self.q[:, branches], self.u[:, branches]])
