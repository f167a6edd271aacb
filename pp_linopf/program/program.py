"""A program under construction: variables, rows, cones, smooth rows and a quadratic cost."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.program.expr import Expr

Law = Callable[..., tuple[Any, Sequence[Any]]]
"""Maps the values of a smooth row's arguments to its value and its partial derivatives."""

Curvature = Callable[..., Sequence[tuple[Any, Sequence[Any]]]]
"""Maps the row's multiplier (None at first) and its arguments' values to (weight, coefficients) pairs.

Each pair adds `weight * (coefficients . step of the arguments)^2` to the next quadratic program.
"""

LazyRows = Callable[[Array | None], bool]
"""Adds the rows that a point makes relevant (all of them for None), and says if it breaks one."""


def dot(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, list[Array]]:
    """The law a b + c d."""
    return a * b + c * d, [b, a, d, c]


LEAST_WEIGHT = 1e-4
"""A step that counts for nothing keeps this weight as a tie-break, so that its dispatch is still well defined."""


class Columns:
    """Equally long named arrays that grow block by block and are joined on demand."""

    def __init__(self, **dtypes: Any) -> None:
        self._dtypes = dtypes
        self._parts: dict[str, list[Array]] = {name: [np.empty(0, dtype)] for name, dtype in dtypes.items()}
        self.size = 0

    def append(self, shape: tuple[int, ...], **values: Any) -> Array:
        """Add a block and return the numbers of its entries."""
        for name, dtype in self._dtypes.items():
            self._parts[name].append(spread(values[name], shape, dtype).ravel())
        first, self.size = self.size, self.size + math.prod(shape)
        return np.arange(first, self.size).reshape(shape)

    def copy(self) -> Columns:
        """A copy that can grow on its own. It shares the present entries."""
        other = Columns(**self._dtypes)
        other._parts, other.size = {name: list(parts) for name, parts in self._parts.items()}, self.size
        return other

    def __getitem__(self, name: str) -> Array:
        parts = self._parts[name]
        if len(parts) > 1:
            parts[:] = [np.concatenate(parts)]
        return parts[0]


@dataclass(frozen=True, kw_only=True)
class NonlinearRows:
    """The term `law(*args)` in each of `rows`.

    For global solvers, `polynomial(linear part, *args)` is the whole row without fractions, on arrays of symbols.
    A row is scaled by the size of its tangent's terms. That of a square vanishes at zero, so `least_size` is a floor.
    """

    name: str
    rows: Array
    args: Sequence[Expr]
    law: Law
    curvature: Curvature | None
    polynomial: Callable[..., Array] | None
    least_size: Any


@dataclass(frozen=True, kw_only=True)
class PricedCurvature:
    """A square of the step in `expr`. Its `weight` follows from the multipliers of `rows`, which are None at first."""

    expr: Expr
    rows: Array
    weight: Callable[[Array | None], Array]


@dataclass(frozen=True, kw_only=True)
class RotatedCone:
    """`sum(part^2) <= product * divisor`, entry by entry, with a divisor near 1."""

    parts: Sequence[Expr]
    product: Expr
    divisor: Expr


@dataclass(frozen=True, kw_only=True)
class CostTerm:
    """The sum of `weight * expr`, or of `weight * expr^2`. A tie-break is left out of the reported objective."""

    expr: Expr
    weight: Array
    squared: bool
    tie_break: bool

    def terms(self, x: Array) -> Array:
        values = self.expr.value(x)
        return np.atleast_1d(self.weight * (values * values if self.squared else values))

    def value(self, x: Array, steps: slice = slice(None)) -> float:
        return float(self.terms(x)[steps].sum())


class Program:
    """Minimise the costs subject to `lower <= row <= upper`, variable bounds and cones.

    Quantities keep their natural units. Each variable carries its typical size as `scale`, and the
    objective its own as `cost_scale`; solvers see the program divided by them.
    """

    def __init__(self) -> None:
        self.columns = Columns(
            lower=float, upper=float, scale=float, start=float, integer=bool, grows=bool, decision=bool
        )
        self.rows = Columns(lower=float, upper=float, violation_unit=float, step=np.intp)
        self.terms = Columns(row=np.intp, column=np.intp, coef=float)
        self.variable_blocks: list[tuple[str, Array]] = []
        self.row_blocks: list[tuple[str, Array]] = []
        self.smooth: list[NonlinearRows] = []
        self.cones: list[Sequence[Expr]] = []
        self.rotated_cones: list[RotatedCone] = []
        """Those of the `cones` that the interior point driver can take, in the form that it needs."""
        self.costs: list[CostTerm] = []
        self.lazy_rows: list[LazyRows] = []
        self.exclusive: list[tuple[Array, Array]] = []
        self.for_all_steps: list[Array] = []
        """Variables of the first step that rows hand on to every later one, so that they bear on all steps."""
        self.curvature: list[tuple[Expr, Array]] = []
        """Weighted squares of the step that stand in for the curvature of smooth rows that have none."""
        self.priced_curvature: list[PricedCurvature] = []
        """A closer estimate of it for the interior point driver, which has no damping to make up for a poor weight."""
        self.boxes: list[tuple[Expr, Any, Any]] = []
        self.implied: list[tuple[Sequence[Expr], Callable[..., Array]]] = []
        """For global solvers only: bounds on variables, and polynomials that vanish wherever the rows hold."""
        self.uniform_steps = False
        """Whether a lazy limit that one step needs is added at all steps, so that they share one sparsity pattern."""
        self.hints: list[Array] = []
        """Points whose integer values are worth trying first, the best one first."""
        self.cost_scale = 1.0
        self.weighting: Array | float = 1.0
        """Multiplies each cost that is added from now on. An array has an entry for each step."""
        self.accuracy = 1e-9
        """The relative gap at which an interior point method may stop."""
        self.gap_per_step = 1e-8
        """The same for the interior point driver: what its barrier may cost a step, as a share of `cost_scale`."""
        self.starts_far = False
        """Whether the optimum is known to lie far from the variables' `start`."""
        self.few_decisions = 20
        """Up to this many decisions, a dense program in them alone is faster than the sparse one."""
        self.variables("one", (1,), 1.0, 1.0, start=1.0)

    def copy(self) -> Program:
        """A copy that takes further variables, rows and costs without changing this program. It has no lazy rows."""
        other = copy.copy(self)
        for name, held in vars(self).items():
            if isinstance(held, Columns | list):
                setattr(other, name, held.copy())
        other.lazy_rows = []
        return other

    def variables(
        self,
        name: str,
        shape: tuple[int, ...],
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        scale: Any = 1.0,
        start: Any = 0.0,
        integer: Any = False,
        grows: bool = False,
        decision: Any = False,
    ) -> Expr:
        """A block of variables. With `grows`, the scale follows a value that outgrows it.

        `decision` marks those that can be chosen freely, while equations then fix the rest. It is a hint for speed.
        """
        ids = self.columns.append(
            shape, lower=lower, upper=upper, scale=scale, start=start, integer=integer, grows=grows, decision=decision
        )
        self.variable_blocks.append((name, ids))
        return Expr(ids[None], np.ones((1, *shape)))

    def open_rows(
        self,
        name: str,
        shape: tuple[int, ...],
        lower: Any = 0.0,
        upper: Any = 0.0,
        violation_unit: Any = 0.0,
        step: Any = None,
    ) -> Array:
        """Reserve rows for `add` to fill. The first axis is time, unless `step` says otherwise."""
        if step is None:
            step = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))
        ids = self.rows.append(shape, lower=lower, upper=upper, violation_unit=violation_unit, step=step)
        self.row_blocks.append((name, ids))
        return ids

    def add(self, rows: Array, expr: Expr) -> None:
        """Add `expr` to `rows`, which broadcast against it and may repeat."""
        self.terms.append(expr.index.shape, row=rows, column=expr.index, coef=expr.coef)

    def constrain(
        self, name: str, expr: Expr, lower: Any = 0.0, upper: Any = 0.0, *, violation_unit: Any = 0.0, step: Any = None
    ) -> Array:
        """Require `lower <= expr <= upper`; by default `expr == 0`.

        Rows with `violation_unit > 0` are soft limits. If nothing meets them all, the solver returns the point with
        the least sum of `excess / violation_unit`. So a limit with a small unit is the last to be broken.
        """
        rows = self.open_rows(name, expr.shape, lower, upper, violation_unit, step)
        self.add(rows, expr)
        return rows

    def relate(
        self,
        name: str,
        expr: Expr,
        law: Law,
        args: Sequence[Expr],
        *,
        curvature: Curvature | None = None,
        polynomial: Callable[..., Array] | None = None,
        least_size: Any = 0.0,
        lower: Any = 0.0,
        upper: Any = 0.0,
        violation_unit: Any = 0.0,
        step: Any = None,
    ) -> None:
        """Require `lower <= law(*args) - expr <= upper`; by default `expr == law(*args)`."""
        rows = self.constrain(name, -expr, lower, upper, violation_unit=violation_unit, step=step)
        if rows.size:
            self.smooth.append(
                NonlinearRows(
                    name=name,
                    rows=rows,
                    args=args,
                    law=law,
                    curvature=curvature,
                    polynomial=polynomial,
                    least_size=least_size,
                )
            )

    def cone(self, bound: Expr, *parts: Expr) -> None:
        """Require `sqrt(sum(part^2)) <= bound`, entry by entry."""
        if bound.index.size:
            self.cones.append((bound, *parts))

    def rotated_cone(self, parts: Sequence[Expr], product: Expr, divisor: Expr, size: Array) -> None:
        """Require `sum(part^2) <= product * divisor`, entry by entry. `size` is the typical size of the parts."""
        if product.index.size:
            scaled = product / size**2
            self.cone(scaled + divisor, *(part * (2 / size) for part in parts), scaled - divisor)
            self.rotated_cones.append(RotatedCone(parts=parts, product=product, divisor=divisor))

    def minimise(self, expr: Expr, weight: Any = 1.0, *, squared: bool = False, tie_break: bool = False) -> None:
        parts = [(self.weighting, tie_break)]
        if isinstance(self.weighting, np.ndarray):
            by_step = self.weighting.reshape(-1, *[1] * (len(expr.shape) - 1))
            parts = [(by_step, tie_break), (np.maximum(LEAST_WEIGHT - by_step, 0.0), True)]
        for factor, is_tie_break in parts:
            if (own := spread(weight * factor, expr.shape)).any():
                self.costs.append(CostTerm(expr=expr, weight=own, squared=squared, tie_break=is_tie_break))

    def minimise_unweighted(self, expr: Expr, weight: Any = 1.0) -> None:
        """For a cost to which the `weighting` does not apply, such as a charge that is paid once."""
        weighting, self.weighting = self.weighting, 1.0
        self.minimise(expr, weight)
        self.weighting = weighting

    def magnitude(self, name: str, expr: Expr, scale: Any, most: Any = np.inf) -> Expr:
        """An expression that equals `|expr|` as long as it has a positive cost.

        If that cost is tiny, give a `most` that it never reaches: a barrier would push both its parts far out.
        """
        up = self.variables(f"{name}_up", expr.shape, 0.0, most, scale=scale)
        down = self.variables(f"{name}_down", expr.shape, 0.0, most, scale=scale)
        self.constrain(name, expr - up + down)
        return up + down

    def exclude(self, first: Expr, second: Expr) -> None:
        """Allow only one of two non-negative variables to be positive, entry by entry."""
        self.exclusive.append((first.index.ravel(), second.index.ravel()))

    def lift_limits(self) -> None:
        """Drop every soft limit."""
        soft = self.rows["violation_unit"] > 0
        self.rows["lower"][soft], self.rows["upper"][soft] = -np.inf, np.inf
        self.lazy_rows.clear()

    def refine(self, x: Array | None) -> bool:
        broken = [add_rows(x) for add_rows in self.lazy_rows]
        return any(broken)

    def objective(self, x: Array, *, tie_breaks: bool = False, steps: slice = slice(None)) -> float:
        return float(sum(cost.value(x, steps) for cost in self.costs if tie_breaks or not cost.tie_break))

    def objective_by_step(self, x: Array, steps: int, *, tie_breaks: bool = False) -> Array:
        """For a program in which every cost belongs to a step."""
        counted = [cost for cost in self.costs if tie_breaks or not cost.tie_break]
        return sum((cost.terms(x).reshape(steps, -1).sum(axis=1) for cost in counted), np.zeros(steps))

    def slope(self, x: Array) -> Array:
        """The gradient of the objective with its tie-breaks."""
        slope = np.zeros(self.columns.size)
        for cost in self.costs:
            weight = 2 * cost.weight * cost.expr.value(x) if cost.squared else cost.weight
            slope += np.bincount(cost.expr.index.ravel(), (cost.expr.coef * weight).ravel(), len(slope))
        return slope
