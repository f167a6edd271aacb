"""The convex program for one step away from a point."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.program.expr import Expr
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.program.standard import Forms, StandardForm

LEAST_COST_WEIGHT = 1e-5
"""The objective's weight in a search for the least violation. It only breaks ties between equal violations."""

_ROUNDING = 1e-9
"""Limits that cross by no more than this still count as consistent."""

_FAR = 1e8
"""A bound this many typical sizes away cannot bind, but an interior point method would still scale itself by it."""


def _unless_far(bounds: Array, side: float) -> Array:
    """`side` is -1 for lower bounds and 1 for upper ones."""
    return np.where(bounds * side > _FAR, side * np.inf, bounds)


class Subproblem:
    """The scaled convex program for the step from a point, and the way back from its solver's output.

    Fixed variables and rows without bounds are left out, and limits on one variable become its bounds. With `elastic`,
    soft limits may be broken, and their violations are added to `cost_weight` times the objective.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        lower: Array,
        upper: Array,
        *,
        curvature: list[tuple[Expr, Array]] | None = None,
        damping: float = 0.0,
        elastic: bool = False,
        cost_weight: float = 1.0,
        integers: bool = False,
        allowed_violation: Any = 0.0,
    ) -> None:
        program, x = linearisation.program, linearisation.x
        self._linearisation, self._bounds = linearisation, (lower, upper)
        self._free = free = lower < upper
        integer = program.columns["integer"] & integers
        self._scale = np.where(integer, 1.0, linearisation.scale) * free
        self._position = np.maximum(np.cumsum(free) - 1, 0)
        self._cost_factor = cost_weight / program.cost_scale
        self.consistent = True
        """False if the limits contradict each other so plainly that no solver need be asked."""

        scale = self._scale[free]
        low, high = (lower - x)[free] / scale, (upper - x)[free] / scale
        cost, squares, offset = self._objective(curvature or [], damping)
        decision = program.columns["decision"][free]
        self.standard = StandardForm(
            cost=cost,
            integer=integer[free],
            squares=squares,
            cones=[[self._forms(part, 1.0, part.value(x)) for part in cone] for cone in program.cones],
            offset=offset,
            hints=[(hint - x)[free & integer] for hint in program.hints] if integers else [],
            accuracy=program.accuracy,
            decision=None if elastic or decision.sum() > program.few_decisions else decision,
            **self._rows_and_bounds(low, high, allowed_violation, elastic),
        )
        self._slack_rows = np.empty(0, np.intp)
        if elastic:
            self._add_slacks()

    def _rows_and_bounds(self, low: Array, high: Array, allowed_violation: Any, elastic: bool) -> dict[str, Any]:
        """The rows that are kept, each divided by its typical size, and the variables' bounds."""
        at, rows = self._linearisation, self._linearisation.program.rows
        unit = rows["violation_unit"]
        row_low = rows["lower"] - at.value - allowed_violation * unit
        row_high = rows["upper"] - at.value + allowed_violation * unit
        bounded = np.isfinite(row_low) | np.isfinite(row_high)
        coef = at.coef * self._scale[at.column]
        used = np.flatnonzero((coef != 0) & bounded[at.row])
        row, column, coef = at.row[used], self._position[at.column[used]], coef[used]

        terms = np.bincount(row, minlength=len(unit))
        self._soft = soft = (unit > 0) & bounded
        self._kept = kept = (terms > 1) | (terms == 1) & ~soft | soft & elastic
        constant = (terms == 0) & ~kept
        self.consistent &= bool((np.maximum(row_low[constant], -row_high[constant]) <= _ROUNDING).all())
        if (single := ~kept[row]).any():
            # A limit on one variable is cheaper as its bound.
            ends = row_low[row[single]] / coef[single], row_high[row[single]] / coef[single]
            np.maximum.at(low, column[single], np.minimum(*ends))
            np.minimum.at(high, column[single], np.maximum(*ends))
            self.consistent &= bool((low <= high + _ROUNDING).all())
            high = np.maximum(low, high)
            row, column, coef = row[~single], column[~single], coef[~single]

        self._row_size = size = np.where(terms > 0, at.row_size, unit)[kept]
        row = (np.cumsum(kept) - 1)[row]
        return {
            "lower": _unless_far(low, -1),
            "upper": _unless_far(high, 1),
            "row": row,
            "column": column,
            "coef": coef / size[row],
            "row_lower": _unless_far(row_low[kept] / size, -1),
            "row_upper": _unless_far(row_high[kept] / size, 1),
        }

    def _add_slacks(self) -> None:
        """Give each side of each soft limit a variable for its violation, at a cost of 1 for each `violation_unit`."""
        hard, rows = self.standard, self._linearisation.program.rows
        below, above = (np.flatnonzero(self._soft & np.isfinite(rows[side])) for side in ("lower", "upper"))
        self._slack_rows = np.concatenate((below, above))
        count, row = len(self._slack_rows), (np.cumsum(self._kept) - 1)[self._slack_rows]
        sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.standard = replace(
            hard,
            cost=np.append(hard.cost, np.ones(count)),
            lower=np.append(hard.lower, np.zeros(count)),
            upper=np.append(hard.upper, np.full(count, np.inf)),
            integer=np.append(hard.integer, np.zeros(count, bool)),
            row=np.append(hard.row, row),
            column=np.append(hard.column, hard.size + np.arange(count)),
            coef=np.append(hard.coef, sign * rows["violation_unit"][self._slack_rows] / self._row_size[row]),
        )

    def with_either_or(self, first: Array, second: Array) -> StandardForm:
        """As a MILP, with squared costs as their tangents, and a binary that closes one variable of each pair.

        The rows are `first <= its upper bound * binary` and `second <= its upper bound * (1 - binary)`.
        """
        plain, count = self.standard, len(first)
        both, rows = np.concatenate((first, second)), len(plain.row_lower) + np.arange(2 * count)
        most, sign = self._bounds[1][both], np.repeat([-1.0, 1.0], count)
        return replace(
            plain,
            cost=np.append(plain.quadratic()[1], np.zeros(count)),
            squares=[],
            offset=plain.objective(np.zeros(plain.size)),
            decision=None,
            lower=np.append(plain.lower, np.zeros(count)),
            upper=np.append(plain.upper, np.ones(count)),
            integer=np.append(plain.integer, np.ones(count, bool)),
            row=np.concatenate((plain.row, rows, rows)),
            column=np.concatenate((plain.column, self._position[both], plain.size + np.tile(np.arange(count), 2))),
            coef=np.concatenate((plain.coef, self._scale[both] / most, sign)),
            row_lower=np.append(plain.row_lower, np.full(2 * count, -np.inf)),
            row_upper=np.append(plain.row_upper, (sign > 0) - self._linearisation.x[both] / most),
        )

    def _forms(self, expr: Expr, factor: Any, value: Any) -> Forms:
        terms = len(expr.index)
        coef = expr.coef * self._scale[expr.index] * factor
        offset = spread(value * factor, expr.shape).ravel()
        return Forms(self._position[expr.index].reshape(terms, -1), coef.reshape(terms, -1), offset)

    def _objective(self, curvature: list[tuple[Expr, Array]], damping: float) -> tuple[Array, list[Forms], float]:
        linearisation, factor = self._linearisation, self._cost_factor
        linear = np.zeros(len(linearisation.x))
        squares = [self._forms(expr, np.sqrt(weight * factor), 0.0) for expr, weight in curvature]
        for cost in linearisation.program.costs:
            if cost.squared:
                squares.append(self._forms(cost.expr, np.sqrt(cost.weight * factor), cost.expr.value(linearisation.x)))
            else:
                linear += np.bincount(cost.expr.index.ravel(), (cost.expr.coef * cost.weight).ravel(), len(linear))
        if damping:
            damped = self._position[linearisation.curved & self._free]
            squares.append(Forms(damped[None], np.full((1, len(damped)), np.sqrt(damping)), np.zeros(len(damped))))
        return (linear * self._scale * factor)[self._free], squares, float(linear @ linearisation.x * factor)

    def point(self, output: Array) -> Array:
        """The program's variables after the step."""
        x = self._linearisation.x.copy()
        x[self._free] += output[: np.count_nonzero(self._free)] * self._scale[self._free]
        return np.clip(x, *self._bounds)

    def dual(self, output: Array) -> Array:
        """The multipliers of the program's rows, in the objective's units."""
        dual = np.zeros(len(self._kept))
        dual[self._kept] = output / self._row_size / self._cost_factor
        return dual

    def slack(self, output: Array) -> Array:
        """Each row's excess after an elastic step, as a multiple of its `violation_unit`."""
        return np.bincount(self._slack_rows, output[np.count_nonzero(self._free) :], len(self._kept))

    def scaled(self, objective: float) -> float:
        return objective * self._cost_factor
