"""Branch flow with the squared current relaxed to a cone.

`SOCP` is that of Bolfek and Capuder, Int. J. Electr. Power Energy Syst. 131 (2021) 106935, whose equation numbers
are in brackets. `BranchFlow` gives its pi branches and taps (22-32).
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import numpy as np

from pp_linopf.arguments import number
from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import FlowForm, Model, Network, NextRound
from pp_linopf.models.branch_flow import BranchFlow
from pp_linopf.models.circle import squared_modulus
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend

_RAISE, _WIDTH, _HIGHEST = 0.5, 0.1, 100.0
_RESIDUAL = 1e-3
_FICTITIOUS = 1e-5
"""The relaxation counts as exact while the cone's residual, and the power that it hides, stay below these."""

_TIE_BREAK = 1e-4
"""A slight price on losses keeps the current on the cone where the objective does not care."""


@dataclass(frozen=True)
class _ConicModel(Model):
    radial: ClassVar[bool] = True

    def uses_milp(self, backend: Backend, *, in_a_hurry: bool = False) -> bool:
        """Cones with integers take outer approximation, which is slow. So only a named solver gets them."""
        return backend.name is not None and backend.takes_integers and not in_a_hurry


@dataclass(frozen=True)
class QuadraticDistFlow(_ConicModel):
    """The model "quadratic_distflow": one convex program with the losses at 1 pu, for radial nets.

    On a feeder whose voltage sags, its losses are too low.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, lo.QuadraticDistFlow())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9134 pu, 190.6 kW
    """

    name: ClassVar[str] = "quadratic_distflow"
    near_nominal_only: ClassVar[bool] = True

    @property
    def flow_form(self) -> FlowForm | None:
        return "losses at 1 pu"

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Conic(program, grid, price)


@dataclass(frozen=True)
class _Bracket:
    """The penalty on trial, the highest that was inexact and the lowest that was exact: for all steps, or for each."""

    trial: Array | float = 0.0
    inexact: Array | float = -np.inf
    exact: Array | float = np.inf


@dataclass(frozen=True)
class SOCP(_ConicModel):
    """The model "socp": the second-order cone relaxation of the AC equations, for radial nets.

    Where the relaxation is exact without a penalty, the result is a true power flow and the global optimum. The
    result's `cone_residual` and `penalty` tell. After Bolfek and Capuder.

    Parameters
    ----------
    penalty : float or "bisect", default "bisect"
        A cost on the reactive losses, which pulls the relaxation towards a true power flow. It is relative to the
        objective's typical price of a MW. "bisect" finds the least that does so.

    Raises
    ------
    InvalidInput
        If an option is out of its range.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_opf(net, lo.SOCP())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9131 pu, 202.7 kW
    """

    name: ClassVar[str] = "socp"
    penalty: float | Literal["bisect"] = "bisect"
    _bracket: _Bracket = field(default=_Bracket(), repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.penalty != "bisect":
            number("penalty, unless it is 'bisect',", self.penalty, 0.0)

    @property
    def flow_form(self) -> FlowForm | None:
        return "exact losses"

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Penalised(program, grid, price, self)

    def resumed(self, figures: dict[str, float]) -> Model:
        return replace(self, _bracket=_Bracket(figures.get("penalty", 0.0)))

    def at_steps(self, steps: Array) -> Model:
        cut = (penalty[steps] if np.ndim(penalty) else penalty for penalty in vars(self._bracket).values())
        return replace(self, _bracket=_Bracket(*cut))


class _Conic(BranchFlow):
    def __init__(self, program: Program, grid: Grid, price: float, penalty: Array | float = 0.0) -> None:
        super().__init__(program, grid, price)
        self.penalty = spread(penalty, (grid.steps,))

    def assumed_w(self) -> float | None:
        return 1.0

    def divisor(self) -> Expr:
        assumed = self.assumed_w()
        return self.u if assumed is None else Expr.constant(assumed, self.shape)

    def squared_current(self) -> Expr:
        """(41): P^2 + Q^2 <= u l."""
        size, z = self.grid.sizes.branch, self.grid.branches.z
        current = self.program.variables("l", self.shape, scale=size**2, start=np.abs(self.first_guess) ** 2)
        if self.rewards_losses and self.assumed_w() is not None:  # `socp` has its penalty for that.
            self.equate_squares(current, squared_modulus)
        else:
            self.program.rotated_cone([self.p, self.q], current, self.divisor(), size)
        weight = self.penalty[:, None] * np.abs(z.imag) + (_TIE_BREAK if self.optimises else 1.0) * np.abs(z)
        self.program.minimise(current, self.price * weight, tie_break=True)
        return current

    def residual(self, x: Array) -> Array:
        """(42) at each step, on the base of the net's total power."""
        slack = self.l.value(x) * self.divisor().value(x) - np.abs(self.series.value(x)) ** 2
        return np.asarray(slack.max(axis=1, initial=0.0) / self.grid.sizes.total**2)

    def exact_steps(self, x: Array) -> Array:
        """The residual depends on the base power, so the power that it hides must be small too."""
        hidden = self.fictitious_power(x, np.abs(self.series.value(x)) ** 2 / self.divisor().value(x))
        return (hidden < _FICTITIOUS) & ((self.residual(x) < _RESIDUAL) | (hidden < 1e-2 * _FICTITIOUS))

    def figures(self, x: Array) -> dict[str, Array]:
        return {"cone_residual": self.residual(x), "penalty": self.penalty}

    def warnings(self, x: Array) -> dict[str, Array]:
        message = (
            "the cone relaxation is not exact, so the result has fictitious losses and is no power flow: see "
            "`cone_residual`, or use 'successive'"
        )
        return {message: ~self.exact_steps(x)}


class _Penalised(_Conic):
    def __init__(self, program: Program, grid: Grid, price: float, model: SOCP) -> None:
        super().__init__(program, grid, price, model._bracket.trial if model.penalty == "bisect" else model.penalty)
        self.model = model

    def assumed_w(self) -> float | None:
        return None

    def next_round(self, x: Array) -> NextRound | None:
        """Algorithm 1: raise the penalty until the cones are tight, then bisect, and end on an exact one."""
        if self.model.penalty != "bisect":
            return None
        bracket, exact = self.model._bracket, self.exact_steps(x)
        if not self.independent_steps:
            exact[:] = exact.all()
        low, high = np.where(exact, bracket.inexact, bracket.trial), np.where(exact, bracket.trial, bracket.exact)
        narrow = high - low <= _WIDTH
        settled = (high == 0) | exact & narrow | (low >= np.minimum(high, _HIGHEST))
        if settled.all():
            return None
        raised, lowered = low + np.maximum(_RAISE, low - 2), np.maximum(high - _RAISE, 0.0)
        trial = np.select(
            [settled, np.isinf(high), np.isinf(low), narrow], [self.penalty, raised, lowered, high], (low + high) / 2
        )
        return NextRound(replace(self.model, _bracket=_Bracket(trial, low, high)), ~settled)
