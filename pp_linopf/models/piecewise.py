"""Linear DistFlow with piecewise linear losses, in one pass or iterated.

From a paper on an iterative linear DistFlow for planning with distributed generation, whose equation numbers are
in brackets. `BranchFlow` gives DistFlow (1-4), and this file the squared current.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from pp_linopf.arguments import count, number, option
from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import LinearModel, Model, Network, NextRound
from pp_linopf.models.branch_flow import BranchFlow
from pp_linopf.models.circle import Polygon
from pp_linopf.options import SegmentBounds
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program

_BASELINE_ALPHA = 1.1
_FLOOR = 1e-3
"""The least bound on a flow, as a share of the branch's typical one."""

_LOSS_WEIGHT = 1e-3
"""A slight price on losses keeps the squared current on its chords where the objective does not care."""

_MOST_SEGMENTS = 10_000
"""More would only exhaust the memory."""

_START_ABOVE = 0.2
"""A square starts this share of its typical size above its chords, so that an interior point method starts inside."""

_MOST_PASSES = 4
_STOP_PERCENT = 1.0
"""The iteration ends after so many passes, or when the flows change by less than this."""


@dataclass(frozen=True, kw_only=True)
class _Estimate:
    """The bounds on P and Q that the segments span, and the squared voltage, for each step and branch.

    `passes` counts each step's programs, this one included.
    """

    p: Array
    q: Array
    w: Array
    passes: Array

    def at_steps(self, steps: Array) -> "_Estimate":
        return _Estimate(p=self.p[steps], q=self.q[steps], w=self.w[steps], passes=self.passes[steps])


@dataclass(frozen=True)
class PiecewiseLDF(LinearModel):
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
    radial: ClassVar[bool] = True
    segments: int = 3
    bounds: SegmentBounds = "downstream"

    def __post_init__(self) -> None:
        count("segments", self.segments, 1, _MOST_SEGMENTS)
        option("bounds", self.bounds, SegmentBounds)

    @property
    def size_per_branch(self) -> int:
        return max(self.segments, 3)

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Segmented(
            program, grid, price, self.segments, _from_load(grid, _BASELINE_ALPHA, self.bounds == "total")
        )


@dataclass(frozen=True)
class IterativeLDF(LinearModel):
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
    radial: ClassVar[bool] = True
    segments: int = 3
    alpha: float = 1.5
    _estimate: _Estimate | None = field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        count("segments", self.segments, 1, _MOST_SEGMENTS)
        number("alpha", self.alpha, 1.0)

    @property
    def size_per_branch(self) -> int:
        return max(self.segments, 3)

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return _Iterated(program, grid, price, self)

    def at_steps(self, steps: Array) -> Model:
        return self if self._estimate is None else replace(self, _estimate=self._estimate.at_steps(steps))


def _reach(grid: Grid) -> Array:
    """The most P and Q that each node can take or give: [P or Q, step, node]."""
    total = np.zeros((2, grid.steps, grid.nodes))
    for units in grid.units.values():
        ranges = (
            (units.p, units.p_min, units.p_max, units.controllable),
            (units.q, units.q_min, units.q_max, units.controllable | units.regulates),
        )
        for part, (given, low, high, free) in enumerate(ranges):
            most = np.minimum(np.maximum(-low, high), grid.sizes.node[units.node] * 2)
            total[part] += scatter(units.node, np.where(free, most, np.abs(given)) * ~units.slack, grid.nodes)
    passive = [(shunts.node, shunts.power) for shunts in grid.shunts.values()] + [
        (grid.banks.place, grid.banks.law(grid.banks.high)[None])
    ]
    for node, power in (
        *passive,
        (grid.branches.start, grid.branches.y_start),
        (grid.branches.end, grid.branches.y_end),
    ):
        total += np.array([scatter(node, np.abs(part), grid.nodes) for part in (power.real, power.imag)])
    return total


def _from_load(grid: Grid, alpha: float, whole_net: bool) -> _Estimate:
    shape = (grid.steps, len(grid.branches.start))
    p, q = (
        spread(alpha * (part.sum(axis=1, keepdims=True) if whole_net else grid.tree.below(part)), shape)
        for part in _reach(grid)
    )
    floor = _FLOOR * grid.sizes.branch
    return _Estimate(p=np.maximum(p, floor), q=np.maximum(q, floor), w=np.ones(shape), passes=np.ones(grid.steps))


class _Segmented(BranchFlow):
    rating_polygon = Polygon(48)  # At most 0.2 % inside the circle.

    def __init__(self, program: Program, grid: Grid, price: float, segments: int, estimate: _Estimate) -> None:
        super().__init__(program, grid, price)
        self.segments, self.estimate = segments, estimate
        # The order of segments on idle branches is worth next to nothing, and stalls an exact solve.
        program.accuracy = 1e-4

    def _chords(self, bound: Array) -> tuple[Array, Array]:
        """The chords of x^2 on both sides, as slopes and intercepts. A last one lets a flow outgrow its bound."""
        count, bound = self.segments, bound[..., None]
        starts = np.arange(count + 1) / count * bound
        ends = starts + bound / count
        ends[..., -1] = bound[..., 0] + np.maximum(bound[..., 0], self.grid.sizes.branch) / count
        return np.concatenate((starts + ends, -starts - ends), axis=-1), np.tile(-starts * ends, 2)

    def squared_current(self) -> Expr:
        """(13, 14). Segments that fill in order give the highest chord, which takes fewer variables to say."""
        program, size = self.program, self.grid.sizes.branch
        current = Expr.constant(0.0, self.shape)
        for name, flow, bound in (("p", self.p, self.estimate.p), ("q", self.q, self.estimate.q)):
            slopes, intercepts = self._chords(bound)
            scale = size * np.maximum(bound, 0.1 * size)
            start = (flow.value(program.columns["start"])[..., None] * slopes + intercepts).max(
                axis=-1
            ) + _START_ABOVE * size**2
            square = program.variables(f"{name}_squared", self.shape, scale=scale, start=start, grows=True)
            program.constrain(
                f"{name}_chords",
                square[..., None] * np.ones(slopes.shape[-1]) - flow[..., None] * slopes,
                intercepts,
                np.inf,
            )
            current = current + square / self.estimate.w
        # (6): without a cost on losses, segments would fill in any order.
        z = self.grid.branches.z
        weight = self.price * (_LOSS_WEIGHT if self.optimises else 1.0)
        program.minimise(current, weight * (np.abs(z.real) + np.abs(z.imag)), tie_break=True)
        return current

    def warnings(self, x: Array) -> dict[str, Array]:
        ordered = 0.0
        for flow, bound in ((self.p, self.estimate.p), (self.q, self.estimate.q)):
            slopes, intercepts = self._chords(bound)
            ordered = ordered + (flow.value(x)[..., None] * slopes + intercepts).max(axis=-1)
        message = "the objective or a limit rewards losses, so the result has fictitious ones: use 'successive'"
        return {message: self.fictitious_power(x, ordered / self.estimate.w) >= 1e-4}


class _Iterated(_Segmented):
    def __init__(self, program: Program, grid: Grid, price: float, model: IterativeLDF) -> None:
        super().__init__(program, grid, price, model.segments, model._estimate or _from_load(grid, model.alpha, True))
        self.model = model

    def next_round(self, x: Array) -> NextRound | None:
        """(15, 16). Flows here include the losses downstream."""
        before, floor = self.estimate, _FLOOR * self.grid.sizes.branch
        if not before.p.size:
            return None
        p, q = (np.maximum(self.model.alpha * np.abs(flow.value(x)), floor) for flow in (self.p, self.q))
        pairs, axis = ((p, before.p), (q, before.q), (self.u.value(x), before.w)), 1 if self.independent_steps else None
        change = np.max([np.sqrt(((new - old) ** 2).mean(axis)) / new.mean(axis) for new, old in pairs], axis=0)
        unsettled = (100 * change >= _STOP_PERCENT) & (before.passes < _MOST_PASSES)
        if not unsettled.any():
            return None
        p, q, w = (np.where(unsettled[:, None], new, old) for new, old in pairs)
        after = _Estimate(p=p, q=q, w=w, passes=before.passes + unsettled)
        return NextRound(replace(self.model, _estimate=after), unsettled)

    def warnings(self, x: Array) -> dict[str, Array]:
        z, axis = np.abs(self.grid.branches.z), 1 if self.independent_steps else None
        true = z * np.abs(self.series.value(x)) ** 2 / self.u.value(x)
        error = np.abs(z * self.l.value(x) - true).sum(axis) / np.maximum(true.sum(axis), 1e-6 * self.grid.sizes.total)
        found = super().warnings(x)
        (fictitious,) = found.values()
        message = f"iterative_ldf did not settle in {_MOST_PASSES} passes: losses are more than 5% off"
        return found | {message: (self.estimate.passes >= _MOST_PASSES) & (error >= 0.05) & ~fictitious}
