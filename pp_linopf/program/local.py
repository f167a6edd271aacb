"""A program seen from one point: its tangents there, and the convex program for the step away from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program
from pp_linopf.program.standard import Forms, Standard

ELASTIC_COST_WEIGHT = 1e-5
"""The share of the objective that stays while limits give. It only chooses among equal relaxations."""

_ROUNDING = 1e-9


class Local:
    """The rows' values and derivatives at `x`."""

    def __init__(self, program: Program, x: Array) -> None:
        self.program, self.x = program, x
        self.scale = np.maximum(program.columns["scale"], np.abs(x) * program.columns["grows"])
        terms, count = program.terms, program.rows.size
        rows, columns, coefs = [terms["row"]], [terms["column"]], [terms["coef"]]
        self.value = np.bincount(rows[0], coefs[0] * x[columns[0]], count).astype(float, copy=False)
        self.smooth_rows = np.zeros(count, bool)
        self.curved = np.zeros(len(x), bool)
        self._arguments = []
        for block in program.smooth:
            values = [arg.value(x) for arg in block.args]
            result, slopes = block.law(*values)
            self.value[block.rows] += result
            self.smooth_rows[block.rows] = True
            self._arguments.append(values)
            for arg, slope in zip(block.args, slopes, strict=True):
                self.curved[arg.index] = True
                rows.append(spread(block.rows, arg.index.shape, np.intp).ravel())
                columns.append(arg.index.ravel())
                coefs.append((arg.coef * slope).ravel())
        self.row, self.column, self.coef = np.concatenate(rows), np.concatenate(columns), np.concatenate(coefs)
        self.row_size = np.full(count, 1e-300)
        np.maximum.at(self.row_size, self.row, np.abs(self.coef) * self.scale[self.column] * (self.column > 0))

    def excess(self) -> Array:
        """How far each row is outside its bounds."""
        rows = self.program.rows
        count = len(self.value)
        return np.maximum(np.maximum(rows["lower"][:count] - self.value, self.value - rows["upper"][:count]), 0.0)

    def curvature(self, dual: Array | None) -> list[tuple[Expr, Array]]:
        """The smooth rows' convex curvature, as weighted squares of expressions in the step."""
        squares = list(self.program.curvature)
        for block, values in zip(self.program.smooth, self._arguments, strict=True):
            if block.curvature is None:
                continue
            for weight, factors in block.curvature(
                None if dual is None or block.rows.max() >= len(dual) else dual[block.rows], *values
            ):
                parts = [arg * factor for arg, factor in zip(block.args, factors, strict=True) if factor is not None]
                squares.append((sum(parts[1:], parts[0]), weight))
        return squares


class Step:
    """The scaled convex program for the step from a point, and the way back from its answer.

    Fixed variables and rows without bounds are left out, and limits on one variable become its
    bounds. With `elastic`, limits may be exceeded and the least excess is sought.
    """

    def __init__(
        self,
        local: Local,
        lower: Array,
        upper: Array,
        *,
        curvature: list[tuple[Expr, Array]] | None = None,
        damping: float = 0.0,
        elastic: bool = False,
        integers: bool = False,
        leeway: Any = 0.0,
    ) -> None:
        program, x = local.program, local.x
        self._local, self._bounds = local, (lower, upper)
        self._free = free = lower < upper
        integer = program.columns["integer"] & integers
        self._scale = np.where(integer, 1.0, local.scale) * free
        self._position = np.maximum(np.cumsum(free) - 1, 0)
        self._cost_factor = (ELASTIC_COST_WEIGHT if elastic else 1.0) / program.cost_scale
        self._dual_factor = 1.0 / self._cost_factor
        scale = self._scale[free]
        low, high = (lower - x)[free] / scale, (upper - x)[free] / scale

        give = program.rows["give"]
        row_low = program.rows["lower"] - local.value - leeway * give
        row_high = program.rows["upper"] - local.value + leeway * give
        bounded = np.isfinite(row_low) | np.isfinite(row_high)
        coef = local.coef * self._scale[local.column]
        used = np.flatnonzero((coef != 0) & bounded[local.row])
        row, column, coef = local.row[used], self._position[local.column[used]], coef[used]
        count = np.bincount(row, minlength=len(give))
        soft = (give > 0) & bounded
        self._kept = kept = (count > 1) | (count == 1) & ~soft | soft & elastic
        idle = (count == 0) & ~kept
        self.consistent = bool((np.maximum(row_low[idle], -row_high[idle]) <= _ROUNDING).all())
        single = ~kept[row]
        if single.any():
            ends = row_low[row[single]] / coef[single], row_high[row[single]] / coef[single]
            np.maximum.at(low, column[single], np.minimum(*ends))
            np.minimum.at(high, column[single], np.maximum(*ends))
            self.consistent &= bool((low <= high + _ROUNDING).all())
            high = np.maximum(low, high)
            row, column, coef = row[~single], column[~single], coef[~single]

        self._row_size = np.where(count > 0, local.row_size, give)[kept]
        number = np.cumsum(kept) - 1
        row = number[row]
        row_low, row_high = row_low[kept] / self._row_size, row_high[kept] / self._row_size
        coef = coef / self._row_size[row]
        cost, squares, offset = self._objective(curvature or [], damping)
        integer = integer[free]

        self._slack_rows = np.empty(0, np.intp)
        if elastic:
            below = np.flatnonzero(soft & np.isfinite(program.rows["lower"]))
            above = np.flatnonzero(soft & np.isfinite(program.rows["upper"]))
            self._slack_rows = slack = np.concatenate((below, above))
            sign = np.repeat([1.0, -1.0], [len(below), len(above)])
            row, column = np.append(row, number[slack]), np.append(column, len(cost) + np.arange(len(slack)))
            coef = np.append(coef, sign * give[slack] / self._row_size[number[slack]])
            cost, integer = np.append(cost, np.ones(len(slack))), np.append(integer, np.zeros(len(slack), bool))
            low, high = np.append(low, np.zeros(len(slack))), np.append(high, np.full(len(slack), np.inf))
        cones = [[self._forms(part, 1.0, part.value(x)) for part in cone] for cone in program.cones]
        hints = [(hint - x)[free][integer[: len(scale)]] for hint in program.hints] if integers else []
        decision = program.columns["decision"][free]
        self.standard = Standard(
            cost,
            low,
            high,
            integer,
            row,
            column,
            coef,
            row_low,
            row_high,
            squares,
            cones,
            offset,
            hints,
            program.accuracy,
            None if elastic or decision.sum() > program.few_decisions else decision,
        )

    def _forms(self, expr: Expr, factor: Any, value: Any) -> Forms:
        terms = len(expr.index)
        coef = expr.coef * self._scale[expr.index] * factor
        offset = spread(value * factor, expr.shape).ravel()
        return Forms(self._position[expr.index].reshape(terms, -1), coef.reshape(terms, -1), offset)

    def _objective(self, curvature: list[tuple[Expr, Array]], damping: float) -> tuple[Array, list[Forms], float]:
        local, factor = self._local, self._cost_factor
        linear = np.zeros(len(local.x))
        squares = [self._forms(expr, np.sqrt(weight * factor), 0.0) for expr, weight in curvature]
        for cost in local.program.costs:
            if cost.squared:
                squares.append(self._forms(cost.expr, np.sqrt(cost.weight * factor), cost.expr.value(local.x)))
            else:
                linear += np.bincount(cost.expr.index.ravel(), (cost.expr.coef * cost.weight).ravel(), len(linear))
        if damping:
            damped = self._position[local.curved & self._free]
            squares.append(Forms(damped[None], np.full((1, len(damped)), np.sqrt(damping)), np.zeros(len(damped))))
        return (linear * self._scale * factor)[self._free], squares, float(linear @ local.x * factor)

    def point(self, answer: Array) -> Array:
        """The program's variables after the step."""
        x = self._local.x.copy()
        x[self._free] += answer[: np.count_nonzero(self._free)] * self._scale[self._free]
        return np.clip(x, *self._bounds)

    def dual(self, answer: Array) -> Array:
        """The multipliers of the program's rows, in the objective's units."""
        dual = np.zeros(len(self._kept))
        dual[self._kept] = answer / self._row_size * self._dual_factor
        return dual

    def slack(self, answer: Array) -> Array:
        """Each row's excess after an elastic step, as a multiple of its `give`."""
        return np.bincount(self._slack_rows, answer[np.count_nonzero(self._free) :], len(self._kept))

    def scaled(self, objective: float) -> float:
        return objective * self._cost_factor
