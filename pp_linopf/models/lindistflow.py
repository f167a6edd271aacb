"""LinDistFlow with closed loops and tap changers.

Rossi, Viganò and Rossini, "Linear Optimal Power Flow Model for Modern Distribution Systems: Management of
Normally Closed Loop Grids and On-Load Tap Changers". Numbers in brackets are its equations. With l = 0,
`BranchFlow` gives the drop (14), the loop angle (15) and the balance (22). The tap (16, 17), shedding
(19, 20) and generators (21) are devices.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pp_linopf.arguments import count, number
from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import FlowForm, LinearModel, Network
from pp_linopf.models.branch_flow import BranchFlow
from pp_linopf.models.circle import Polygon
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program

_MOST_SIDES = 10_000
"""This many match the circle to 5e-8, which is finer than the solvers resolve."""


@dataclass(frozen=True, kw_only=True)
class LinDistFlow(LinearModel):
    """The model "lindistflow": one linear program without losses, on any topology.

    Its voltages are a little too high, so a lower limit can be broken under `runpp`. After Rossi, Viganò and Rossini.

    Parameters
    ----------
    sides : int, default 24
        A rating is a circle in the P-Q plane, and is replaced by a polygon with this many sides.
    inscribed : bool, default True
        Whether the polygon lies inside the circle, which is safe. The paper's octagon lies outside.
    q_cost : float, default 1e-5
        A small cost on each Mvar, as a share of the typical energy price. It keeps Q from moving without need.
    tap_cost : float, default 1e-5
        The same for each tap step, as a share of that price times the net's total power.

    Raises
    ------
    InvalidInput
        If an option is out of its range.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, lo.LinDistFlow(sides=8))
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9159 pu, 0.0 kW
    """

    name: ClassVar[str] = "lindistflow"
    near_nominal_only: ClassVar[bool] = True
    sides: int = 24
    inscribed: bool = True
    q_cost: float = 1e-5
    tap_cost: float = 1e-5

    def __post_init__(self) -> None:
        count("sides", self.sides, 4, _MOST_SIDES)
        number("q_cost", self.q_cost, 0.0)
        number("tap_cost", self.tap_cost, 0.0)

    @property
    def flow_form(self) -> FlowForm | None:
        return "lossless"

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Lossless(program, grid, price, self)


class _Lossless(BranchFlow):
    additive_taps = True

    def __init__(self, program: Program, grid: Grid, price: float, options: LinDistFlow) -> None:
        super().__init__(program, grid, price)
        self.q_tie_break, self.tap_tie_break = options.q_cost, options.tap_cost
        self.rating_polygon = self._rating = Polygon(options.sides, options.inscribed)

    def squared_current(self) -> Expr:
        return Expr.constant(0.0, self.shape)

    def shunt_power(self, admittance: Array, w: Expr) -> Expr:
        """Iron losses are drawn at rated voltage: without copper losses, the model would otherwise lower every tap."""
        return w * (-1j * admittance.imag) + admittance.real

    def series_angles(self, x: Array) -> Array:
        """(15)."""
        return (self.grid.branches.z * self.series.value(x).conj()).imag

    def limit_current(self, at_end: bool, steps: Array, branches: Array, limit: Array) -> None:
        """(18), with the rating as a current: it grows with V, taken as (1 + w) / 2."""
        data = self.grid.branches
        power = (self.s_end if at_end else self.s_start)[steps, branches]
        vm = (self.w[steps, (data.end if at_end else data.start)[branches]] + 1.0) / 2
        self.limit_by_polygon(self._rating, at_end, steps, branches, power, limit, vm)

    def currents(self, x: Array) -> tuple[Array, Array]:
        vm, data, (start, end) = (1 + self.w.value(x)) / 2, self.grid.branches, self.flows(x)
        return self._rating.gauge(start) / vm[:, data.start], self._rating.gauge(end) / vm[:, data.end]

    def minimise_losses(self, weight: float) -> None:
        """The flows are lossless, but r (P^2 + Q^2) estimates what they would lose."""
        super().minimise_losses(weight)
        for flow in (self.p, self.q):
            self.program.minimise(flow, weight * np.maximum(self.grid.branches.z.real, 0.0), squared=True)
