"""Modified DistFlow.

Yang, Guo, Deng, Sun and Wu, IEEE Trans. Smart Grid 12(3), 2021. Numbers in brackets are its equations. Flows
are divided by voltage, Ŝ = S / V, and W = 2 - V stands for 1 / V. Ŝ is conserved, so losses show in the
flows S = Ŝ / W although the equations are linear.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.models.balance import PowerBalance
from pp_linopf.models.base import FlowForm, Model, Network, TapSetting
from pp_linopf.models.circle import Polygon
from pp_linopf.program.expr import ONE, Expr
from pp_linopf.program.program import Law, Program

_RATING = Polygon(48)


@dataclass(frozen=True)
class ModifiedDistFlow(Model):
    """The model "modified_distflow": a linear power flow with losses, for radial nets.

    A power flow is one linear system, and is far nearer to `runpp` than "lindistflow" is. After Yang et al.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, lo.ModifiedDistFlow())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9137 pu, 182.7 kW
    """

    name: ClassVar[str] = "modified_distflow"
    radial: ClassVar[bool] = True
    near_nominal_only: ClassVar[bool] = True

    @property
    def flow_form(self) -> FlowForm | None:
        return "modified"

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Modified(program, grid, price)


def _over_inverse(hat: Array, inverse: Array) -> tuple[Array, list[Array]]:
    """The law S = Ŝ / W."""
    return hat / inverse, [1 / inverse, -hat / inverse**2]


class _Modified(Network):
    exponent = 1

    def __init__(self, program: Program, grid: Grid, price: float) -> None:
        super().__init__(program, grid, price)
        self.level = self._levels("vm")
        self.w = self.level * 2.0 - 1.0
        self.inverse = 2.0 - self.level

    def connect(self, taps: TapSetting | None) -> None:
        program, branches, size = self.program, self.grid.branches, self.grid.sizes.branch
        self.taps = taps
        self.u, self.v = self._behind_ratio(False, taps), self._behind_ratio(True, taps)
        self.p, self.q = (program.variables(name, self.shape, scale=size) for name in ("p_hat", "q_hat"))
        series = self.p + self.q * 1j
        program.constrain("voltage_drop", self.u - self.v - self.p * branches.z.real - self.q * branches.z.imag)  # (35)
        self.hats = (
            self._through_ratio(False, series + self.u * branches.y_start.conj()),
            self._through_ratio(True, self.v * branches.y_end.conj() - series * branches.skew),
        )
        super().inject(branches.start, -self.hats[0])  # (33, 34)
        super().inject(branches.end, -self.hats[1])
        if self.optimises:
            self.power_balance = self._balance_with_losses(series)

    def _balance_with_losses(self, series: Expr) -> PowerBalance:
        """The series losses are (47), and their like for Q."""
        grid, branches, balance = self.grid, self.grid.branches, PowerBalance(self.program, self.grid, self.price)
        error_p, error_q = balance.mismatch
        super().inject(grid.tree.roots, error_p + error_q * 1j)
        balance.draw_squared(branches.end, branches.z * branches.skew, series, grid.sizes.branch, in_branches=True)
        balance.draw(branches.end, self._shunt_losses() + series * (1 - branches.skew), in_branches=True)
        return balance

    def _shunt_losses(self) -> Expr:
        """By the tangent of V^2."""
        branches = self.grid.branches
        return (self.u * 2.0 - 1.0) * branches.y_start.conj() + (self.v * 2.0 - 1.0) * branches.y_end.conj()

    def _complex(self, name: str, hat: Expr, law: Law, others: list[Expr], size: Array) -> Expr:
        """Variables for `law(hat, *others)`, where the law is real and linear in `hat`."""
        parts = [self.program.variables(name, hat.shape, scale=size) for _ in range(2)]
        for result, part in zip(parts, (hat.real, hat.imag), strict=True):
            self.program.relate(name, result, law, [part, *others])
        return parts[0] + parts[1] * 1j

    def _through_ratio(self, at_end: bool, hat: Expr) -> Expr:
        """Ŝ is a current, so an ideal transformer divides it by its ratio."""
        branches, free = self.grid.branches, self.grid.taps
        outer = hat / (branches.ratio_end if at_end else branches.ratio_start)
        tapped = free.place[free.at_end == at_end]
        if not len(tapped):
            return outer
        inner = (self.v if at_end else self.u)[:, tapped]
        vm = self.level[:, (branches.end if at_end else branches.start)[tapped]]
        law: Law = lambda s, u, v: (s * u / v, [u / v, s / v, -s * u / v**2])  # noqa: E731
        return outer.replaced(
            tapped, self._complex("tap_current", hat[:, tapped], law, [inner, vm], self.grid.sizes.branch[tapped])
        )

    def inject(self, node: Array, power: Expr) -> None:
        """(36, 37): Ŝ = S W, which is linear for given S."""
        if self.power_balance is not None:
            self.power_balance.draw(node, -power)
        given = power.index == ONE
        hat = self.inverse[:, node] * (power.coef * given).sum(axis=0)
        free = np.flatnonzero((~given & (power.coef != 0)).any(axis=(0, 1)))
        if len(free):
            inverse, size = self.inverse[:, node[free]], self.grid.sizes.node[node[free]]
            hat = hat.replaced(
                free, self._complex("injection", power[:, free], lambda s, w: (s * w, [w, s]), [inverse], size)
            )
        super().inject(node, hat)

    def draw(self, node: Array, load: Expr) -> None:
        super().inject(node, -load)
        if self.power_balance is not None:
            size = self.grid.sizes.node[node]
            self.power_balance.draw(node, self._complex("shunt", load, _over_inverse, [self.inverse[:, node]], size))

    def drawn(self, x: Array, node: Array, load: Expr) -> Array:
        return load.value(x) / self.inverse.value(x)[:, node]

    def terminal(self, at_end: bool, branches: Array) -> Expr:
        """(38)."""
        node = (self.grid.branches.end if at_end else self.grid.branches.start)[branches]
        hat, size = self.hats[at_end][:, branches], self.grid.sizes.branch[branches]
        return self._complex("flow", hat, _over_inverse, [self.inverse[:, node]], size)

    def flows(self, x: Array) -> tuple[Array, Array]:
        branches = self.grid.branches
        return self.drawn(x, branches.start, self.hats[0]), self.drawn(x, branches.end, self.hats[1])

    def _across(self) -> Expr:
        return self.p * self.grid.branches.z.imag - self.q * self.grid.branches.z.real

    def angle(self, branches: Array) -> Expr:
        """(20, 65): V_j sin(angle) = x P̂ - r Q̂."""
        angle = self.program.variables("angle", (self.grid.steps, len(branches)), scale=0.05)
        law: Law = lambda a, v: (v * np.sin(a), [v * np.cos(a), np.sin(a)])  # noqa: E731
        self.program.relate("angle", self._across()[:, branches], law, [angle, self.v[:, branches]])
        return angle + self._tap_shift(self.taps)[:, branches]

    def angles(self, x: Array) -> Array:
        sine = np.clip(self._across().value(x) / self.v.value(x), -1.0, 1.0)
        return self._angles_from(np.arcsin(sine) + self._tap_shift(self.taps).value(x))

    def limit_current(self, at_end: bool, steps: Array, branches: Array, limit: Array) -> None:
        """(63), as an inscribed polygon."""
        self.limit_by_polygon(_RATING, at_end, steps, branches, self.hats[at_end][steps, branches], limit)

    def currents(self, x: Array) -> tuple[Array, Array]:
        return _RATING.gauge(self.hats[0].value(x)), _RATING.gauge(self.hats[1].value(x))

    def minimise_losses(self, weight: float) -> None:
        """(47), and the shunt losses by their tangent."""
        branches = self.grid.branches
        for flow in (self.p, self.q):
            self.program.minimise(flow, weight * np.maximum(branches.z.real, 0.0), squared=True)
        self.program.minimise(self._shunt_losses().real, weight)

    def prices(self, x: Array, dual: Array) -> Array:
        return super().prices(x, dual) * self.inverse.value(x)
