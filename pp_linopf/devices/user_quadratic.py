"""Users' quadratic expressions as weighted sums of squares, whose curvature the solver can then use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program

_ROUNDING = 1e-12
"""An eigenvalue below this share of the largest is zero."""

_NEAR_THE_TIP = 1e-3
"""A cone's curvature is infinite at its tip, so it is capped within this share of the cone's typical size."""


@dataclass(frozen=True)
class Squares:
    """The sum over k of `weights[k] * (coefs[k] . x[columns[k]])^2`. A negative weight bends the other way."""

    weights: Array
    columns: Array
    coefs: Array

    def roots(self, x: Expr) -> Expr:
        return (x[self.columns] * self.coefs).total()


def as_squares(pairs: Array, coefs: Array) -> list[Squares]:
    """Split the sum of `coefs * x[pairs[:, 0]] * x[pairs[:, 1]]`.

    Variables that are only multiplied by themselves are squares already. The others are turned to their principal axes.
    """
    alone = ~np.isin(pairs[:, 0], pairs[pairs[:, 0] != pairs[:, 1]])
    parts = [Squares(coefs[alone], pairs[alone, :1], np.ones((np.count_nonzero(alone), 1)))]
    involved, position = np.unique(pairs[~alone], return_inverse=True)
    if len(involved):
        matrix = np.zeros((len(involved), len(involved)))
        np.add.at(matrix, tuple(position.reshape(-1, 2).T), coefs[~alone] / 2)
        weights, axes = np.linalg.eigh(matrix + matrix.T)
        bends = np.abs(weights) > _ROUNDING * np.abs(weights).max()
        weights, axes = weights[bends], axes[:, bends]
        parts.append(Squares(weights, np.tile(involved, (len(weights), 1)), axes.T))
    return [part for part in parts if len(part.weights)]


@dataclass(frozen=True, kw_only=True)
class QuadraticRow:
    """`low <= constant + linear_coefs . x[linear_columns] + squares <= high`."""

    name: str
    low: float
    high: float
    constant: float
    linear_columns: Array
    linear_coefs: Array
    squares: list[Squares]

    @property
    def weights(self) -> Array:
        return np.concatenate([part.weights for part in self.squares])

    @property
    def pins_its_roots(self) -> bool:
        """Whether it says that a sum of squares is zero. Such a row has no tangent where it holds."""
        from_above = (self.weights > 0).all() and self.high == self.constant
        from_below = (self.weights < 0).all() and self.low == self.constant
        return bool(from_above or from_below) and not len(self.linear_columns)

    @property
    def cone_axis(self) -> int | None:
        """If the row is like `p**2 + q**2 <= s**2`, the position of s among its squares."""
        negative = np.flatnonzero(self.weights < 0)
        plain = self.high == self.constant and self.low == -np.inf and not len(self.linear_columns)
        return int(negative[0]) if plain and len(negative) == 1 < len(self.weights) else None

    @property
    def form(self) -> tuple[Any, ...]:
        """Rows of one form, as those of one indexed constraint mostly are, make one block of arrays."""
        return self.cone_axis, len(self.linear_columns), *(part.columns.shape for part in self.squares)


def add_quadratic_rows(
    program: Program, x: Expr, rows: list[QuadraticRow], steps: Array, firmness: float
) -> tuple[Callable[[Array], Array], Array]:
    """Add rows of one form as soft limits. Return the function for their values, and their typical sizes.

    `steps` has the step of each of the variables `x`.
    """
    low, high, constant = (
        np.array([getattr(row, name) for row in rows], float) for name in ("low", "high", "constant")
    )
    linear = Expr.constant(constant, constant.shape)
    if len(rows[0].linear_columns):
        columns, coefs = np.array([row.linear_columns for row in rows]), np.array([row.linear_coefs for row in rows])
        linear = linear + (x[columns] * coefs).total()
    weights, roots = [], []
    for parts in zip(*(row.squares for row in rows), strict=True):
        stacked = Squares(
            *(np.array([getattr(part, name) for part in parts]) for name in ("weights", "columns", "coefs"))
        )
        weights += list(stacked.weights.T)
        roots += [stacked.roots(x)[:, k] for k in range(stacked.weights.shape[1])]

    def law(*values: Array) -> tuple[Array, list[Array]]:
        slopes = [2 * weight * value for weight, value in zip(weights, values, strict=True)]
        return np.sum([slope * value / 2 for slope, value in zip(slopes, values, strict=True)], axis=0), slopes

    def curvature(y: Array | None, *_: Array) -> list[tuple[Array, list[Any]]]:
        """Only the squares that the multiplier makes convex."""
        alone = [[1.0 if other == k else None for other in range(len(roots))] for k in range(len(roots))]
        return [] if y is None else [(np.maximum(y * w, 0.0), only) for w, only in zip(weights, alone, strict=True)]

    # A row's size is that of its bound. Where that is zero, it is that of its squares at their variables' scale.
    scales = [np.abs(root.coef * program.columns["scale"][root.index]).max(axis=0) for root in roots]
    natural = np.max([np.abs(weight) * scale**2 for weight, scale in zip(weights, scales, strict=True)], axis=0)
    bound = np.nan_to_num(np.abs([low - constant, high - constant]), posinf=0.0).max(axis=0)
    size = np.where(bound > 0, bound, natural)
    step = steps[[row.squares[0].columns[0, 0] for row in rows]]
    if (axis := rows[0].cone_axis) is not None:
        legs = [root * np.sqrt(np.abs(weight)) for weight, root in zip(weights, roots, strict=True)]
        _add_cones(program, legs.pop(axis), legs, np.sqrt(size), firmness, step)
    else:
        program.relate(
            "user",
            -linear,
            law,
            roots,
            curvature=curvature,
            polynomial=lambda rest, *values: law(*values)[0] + rest,
            least_size=size,
            lower=low,
            upper=high,
            violation_unit=firmness * size,
            step=step,
        )
    return lambda point: linear.value(point) + law(*(root.value(point) for root in roots))[0], size


def _add_cones(program: Program, axis: Expr, legs: list[Expr], size: Array, firmness: float, step: Array) -> None:
    """Keep the length of `legs` within `|axis|`. Unlike their squares, lengths have a slope at the cone's tip."""

    def law(height: Array, *values: Array) -> tuple[Array, list[Array]]:
        length = np.maximum(np.linalg.norm(values, axis=0), _ROUNDING * size)
        return length - np.abs(height), [np.where(height < 0, 1.0, -1.0), *(value / length for value in values)]

    def curvature(y: Array | None, _: Array, *values: Array) -> list[tuple[Array, list[Any]]]:
        """A length bends only across its own direction."""
        if y is None:
            return []
        length = np.maximum(np.linalg.norm(values, axis=0), _NEAR_THE_TIP * size)
        along = [value / length for value in values]
        across = [[(j == k) - along[j] * along[k] for j in range(len(legs))] for k in range(len(legs))]
        return [(np.maximum(y, 0.0) / (2 * length), [None, *factors]) for factors in across]

    limits: dict[str, Any] = {"lower": -np.inf, "upper": 0.0, "violation_unit": firmness * size, "step": step}
    program.relate(
        "user",
        Expr.constant(0.0, size.shape),
        law,
        [axis, *legs],
        curvature=curvature,
        polynomial=lambda _, height, *values: sum(value * value for value in values) - height * height,
        least_size=size,
        **limits,
    )
    # One tangent cannot hold a point at the tip. Where the axis is never negative, a pyramid around the cone does.
    upright = ((axis.coef == 0) | (axis.coef > 0) & (program.columns["lower"][axis.index] >= 0)).all(axis=0)
    limits["upper"] = np.where(upright, 0.0, np.inf)
    for leg in legs:
        for side in (leg, -leg):
            program.constrain("user_pyramid", side - axis, **limits)
