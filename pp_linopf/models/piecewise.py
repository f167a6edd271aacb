"""Linear DistFlow with piecewise linear losses, in one pass or iterated.

From a paper on an iterative linear DistFlow for planning with distributed generation, whose equation numbers are
in brackets. `BranchFlow` gives DistFlow (1-4), and this file the squared current.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from pp_linopf.arguments import count, number, option
from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import FlowForm, LinearModel, Model, Network, NextRound
from pp_linopf.models.branch_flow import BranchFlow
from pp_linopf.models.circle import Polygon
from pp_linopf.models.segments import Estimate, chords, on_chords
from pp_linopf.options import SegmentBounds
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program

_BASELINE_ALPHA = 1.1

_LOSS_WEIGHT = 1e-3
"""A slight price on losses keeps the squared current on its chords where the objective does not care."""

_MOST_SEGMENTS = 10_000
"""More would only exhaust the memory."""

_INSIDE = 0.15
"""Variables start this share of their typical size inside their limits, as an interior point method needs them."""

_FICTITIOUS, _OFF = 1e-4, 0.05
"""A warning is due for fictitious losses of this share of the net's power, or for losses that are off by this share."""

_NO_LOSSES_MW = 1e-6
"""An error of a watt is worth no warning, however small the losses are."""

STOP_PERCENT = 1.0
"""The iteration ends when the flows change by less than this, or after the model's `most_passes`."""


@dataclass(frozen=True)
class SegmentModel(LinearModel):
    """The base of `PiecewiseLDF` and `IterativeLDF`."""

    radial: ClassVar[bool] = True
    work_per_node: ClassVar[int] = 4
    most_passes: ClassVar[int] = 1
    segments: int = 3

    def __post_init__(self) -> None:
        count("segments", self.segments, 1, _MOST_SEGMENTS)

    @property
    def flow_form(self) -> FlowForm | None:
        return "segments"

    @property
    def size_per_branch(self) -> int:
        return max(self.segments, 3)

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Segmented(program, grid, price, self)

    @property
    @abstractmethod
    def first_bounds(self) -> tuple[float, bool]:
        """The factor on the load, and whether that is the whole net's and not the one behind each branch."""

    def estimate_for(self, grid: Grid) -> Estimate:
        return Estimate.from_load(grid, *self.first_bounds)

    def after(self, before: Estimate, flow: Array, w: Array, independent_steps: bool) -> NextRound | None:
        """The next pass, from this one's series flows and the squared voltages at their starts."""
        return None

    def warnings(
        self, grid: Grid, estimate: Estimate, flow: Array, w: Array, squared_current: Array, independent_steps: bool
    ) -> dict[str, Array]:
        """Far beyond its bound, a flow's square rises above the last chord. An optimiser gains by the difference."""
        z, axis = np.abs(grid.branches.z), 1 if independent_steps else None
        counted = z * squared_current * estimate.w
        missed = np.maximum(z * (flow.real**2 + flow.imag**2) - counted, 0.0).sum(axis)
        message = "flows are far beyond the range that the segments span, so the losses are too low: use 'successive'"
        return {message: spread(missed > _OFF * counted.sum(axis) + _NO_LOSSES_MW, (grid.steps,), bool)}


@dataclass(frozen=True)
class PiecewiseLDF(SegmentModel):
    """The model "piecewise_ldf": one linear program with piecewise linear losses, for radial nets.

    Its losses are rough: too high where a flow is far below the range that the pieces span, and too low where the
    voltage sags.

    Parameters
    ----------
    segments : int, default 3
        The number of straight pieces that stand for the square of each flow.
    bounds : {"downstream", "total"}, default "downstream"
        What the pieces span: the load behind each branch, or the load of the whole net.

    Raises
    ------
    InvalidInput
        If an option is out of its range.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, lo.PiecewiseLDF(segments=5))
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9133 pu, 192.3 kW
    """

    name: ClassVar[str] = "piecewise_ldf"
    near_nominal_only: ClassVar[bool] = True
    bounds: SegmentBounds = "downstream"

    def __post_init__(self) -> None:
        super().__post_init__()
        option("bounds", self.bounds, SegmentBounds)

    @property
    def first_bounds(self) -> tuple[float, bool]:
        return _BASELINE_ALPHA, self.bounds == "total"


@dataclass(frozen=True)
class IterativeLDF(SegmentModel):
    """The model "iterative_ldf": up to four linear programs with piecewise linear losses, for radial nets.

    Each program fits its pieces to the flows of the one before, so the losses come far nearer than in "piecewise_ldf".

    Parameters
    ----------
    segments : int, default 3
        The number of straight pieces that stand for the square of each flow.
    alpha : float, default 1.5
        The pieces span this many times the flow of the program before. At least 1.

    Raises
    ------
    InvalidInput
        If an option is out of its range.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, lo.IterativeLDF())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9131 pu, 202.8 kW
    """

    name: ClassVar[str] = "iterative_ldf"
    most_passes: ClassVar[int] = 4
    alpha: float = 1.5
    _estimate: Estimate | None = field(default=None, repr=False, compare=False, kw_only=True)
    _starts_from_whole_net: bool = field(default=True, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        number("alpha", self.alpha, 1.0)

    def at_steps(self, steps: Array) -> Model:
        return self if self._estimate is None else replace(self, _estimate=self._estimate.at_steps(steps))

    @property
    def first_bounds(self) -> tuple[float, bool]:
        return self.alpha, self._starts_from_whole_net

    def for_large_units(self) -> "IterativeLDF":
        """With first pieces that span the power behind each branch, and not that of the whole net.

        A strong bus may take a hundred times the net's load. Pieces that long would give every other branch such
        losses that the first program has no solution.
        """
        return replace(self, _starts_from_whole_net=False)

    def estimate_for(self, grid: Grid) -> Estimate:
        return self._estimate or super().estimate_for(grid)

    def after(self, before: Estimate, flow: Array, w: Array, independent_steps: bool) -> NextRound | None:
        """(15, 16). The flows include the losses downstream."""
        if not flow.size:
            return None
        p, q = (before.at_least_floor(self.alpha * np.abs(part)) for part in (flow.real, flow.imag))
        pairs, axis = ((p, before.p), (q, before.q), (w, before.w)), 1 if independent_steps else None
        change = np.max([np.sqrt(((new - old) ** 2).mean(axis)) / new.mean(axis) for new, old in pairs], axis=0)
        unsettled = (100 * change >= STOP_PERCENT) & (before.passes < self.most_passes)
        if not unsettled.any():
            return None
        if not unsettled.all():
            p, q, w = (np.where(unsettled[:, None], new, old) for new, old in pairs)
        estimate = replace(before, p=p, q=q, w=w, passes=before.passes + unsettled)
        return NextRound(replace(self, _estimate=estimate), unsettled)

    def warnings(
        self, grid: Grid, estimate: Estimate, flow: Array, w: Array, squared_current: Array, independent_steps: bool
    ) -> dict[str, Array]:
        """The last pass may differ from the one before and still be right, so its losses are checked themselves."""
        z, axis = np.abs(grid.branches.z), 1 if independent_steps else None
        true = z * (flow.real**2 + flow.imag**2) / w
        wrong = np.abs(z * squared_current - true).sum(axis) > _OFF * true.sum(axis) + _NO_LOSSES_MW
        message = f"iterative_ldf did not settle in {self.most_passes} passes: losses are more than {_OFF:.0%} off"
        return {message: (estimate.passes >= self.most_passes) & wrong}


class _Segmented(BranchFlow):
    rating_polygon = Polygon(48)  # At most 0.2 % inside the circle.

    def __init__(self, program: Program, grid: Grid, price: float, model: SegmentModel) -> None:
        super().__init__(program, grid, price)
        self.model, self.segments, self.estimate = model, model.segments, model.estimate_for(grid)
        self.magnitudes: dict[str, Expr] = {}
        # The order of segments on idle branches is worth next to nothing, and stalls an exact solve.
        program.accuracy, program.gap_per_step = 1e-4, 5e-8

    def minimise_losses(self, weight: float) -> None:
        """With a real price on the losses, a wider gap still leaves the squares on their chords."""
        super().minimise_losses(weight)
        self.program.gap_per_step = 3e-7

    def assumed_w(self) -> Array:
        return self.estimate.w

    def series_flow(self, name: str, start: Array) -> Expr:
        """(13): a flow is its forward part less its backward part, so that one set of chords serves both.

        An equation needs no such split. It keeps the variables, since one solution may start the search for another.
        """
        size = self.grid.sizes.branch
        parts = [(np.maximum(part, 0.0) + _INSIDE * size, 0.0, np.inf) for part in (start, -start)]
        if self.rewards_losses:
            parts = [(start, -np.inf, np.inf), (0.0 * start, 0.0, 0.0)]
        forward, backward = (
            self.program.variables(f"{name}_{way}", self.shape, low, high, scale=size, start=first, grows=True)
            for way, (first, low, high) in zip(("forward", "backward"), parts, strict=True)
        )
        self.magnitudes[name] = forward + backward
        return forward - backward

    def squared_current(self) -> Expr:
        """(14). Segments that fill in order give the highest chord, which needs fewer variables."""
        if self.rewards_losses:
            squares = self._squares_as_equation()
        else:
            squares = self._square("p", self.estimate.p) + self._square("q", self.estimate.q)
        current, z = squares / self.estimate.w, self.grid.branches.z
        # (6): without a cost on losses, segments would fill in any order.
        weight = self.price * (_LOSS_WEIGHT if self.optimises else 1.0)
        self.program.minimise(current, weight * (np.abs(z.real) + np.abs(z.imag)), tie_break=True)
        return current

    def _squares_as_equation(self) -> Expr:
        estimate, scale = self.estimate, self.grid.sizes.branch**2

        def law(p: Array, q: Array) -> tuple[Array, list[Array]]:
            (of_p, by_p), (of_q, by_q) = (
                on_chords(flow, bound, estimate.span, self.segments)
                for flow, bound in ((p, estimate.p), (q, estimate.q))
            )
            return of_p + of_q, [by_p, by_q]

        start = law(self.first_guess.real, self.first_guess.imag)[0]
        squares = self.program.variables("p_excess", self.shape, scale=scale, start=start, grows=True)
        self.program.variables("q_excess", self.shape, 0.0, 0.0, scale=scale)
        self.equate_squares(squares, law)
        return squares

    def _square(self, name: str, bound: Array) -> Expr:
        """The first chord, plus the most by which any other exceeds it."""
        program, magnitude, scale = self.program, self.magnitudes[name], self.grid.sizes.branch**2
        slopes, intercepts = chords(bound, self.estimate.span, self.segments)
        steeper, intercepts = slopes[..., 1:] - slopes[..., :1], intercepts[..., 1:]
        start = (magnitude.value(program.columns["start"])[..., None] * steeper + intercepts).max(axis=-1, initial=0.0)
        excess = program.variables(
            f"{name}_excess", self.shape, 0.0, scale=scale, start=start + _INSIDE * scale, grows=True
        )
        above = excess[..., None] * np.ones(self.segments) - magnitude[..., None] * steeper
        program.constrain(f"{name}_chords", above, intercepts, np.inf)
        return magnitude * slopes[..., 0] + excess

    def next_round(self, x: Array) -> NextRound | None:
        return self.model.after(self.estimate, self.series.value(x), self.u.value(x), self.independent_steps)

    def is_superseded(self, x: Array) -> bool:
        return self.next_round(x) is not None

    def warnings(self, x: Array) -> dict[str, Array]:
        estimate, flow = self.estimate, self.series.value(x)
        on_p, on_q = (
            on_chords(part, bound, estimate.span, self.segments)[0]
            for part, bound in ((flow.real, estimate.p), (flow.imag, estimate.q))
        )
        ordered = (on_p + on_q) / estimate.w
        fictitious = self.fictitious_power(x, ordered) >= _FICTITIOUS
        others = self.model.warnings(self.grid, estimate, flow, self.u.value(x), ordered, self.independent_steps)
        explained = fictitious if self.independent_steps else fictitious.any()
        message = "the objective or a limit rewards losses, so the result has fictitious ones: use 'successive'"
        return {message: fictitious} | {text: steps & ~explained for text, steps in others.items()}
