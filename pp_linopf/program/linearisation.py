"""A program seen from one point: the values and the tangents of its rows."""

from __future__ import annotations

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program


class Linearisation:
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
        for block in program.smooth:
            self.row_size[block.rows] = np.maximum(self.row_size[block.rows], block.least_size)

    def excess(self) -> Array:
        """How far each row is outside its bounds."""
        rows = self.program.rows
        count = len(self.value)
        return np.maximum(np.maximum(rows["lower"][:count] - self.value, self.value - rows["upper"][:count]), 0.0)

    def residual(self, allowed: Array) -> float:
        """The largest scaled error of a non-linear row, beyond the violation that the first rows were `allowed`."""
        count = len(allowed)
        excess = self.excess()[:count] - allowed * self.program.rows["violation_unit"][:count]
        smooth = self.smooth_rows[:count]
        return float((excess[smooth] / self.row_size[:count][smooth]).max(initial=0.0))

    def departure(self, other: Linearisation) -> Array:
        """How far each row's value at another point is from its tangent here."""
        count, move = len(self.value), other.x - self.x
        return other.value[:count] - self.value - np.bincount(self.row, self.coef * move[self.column], count)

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
