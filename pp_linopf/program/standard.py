"""The form in which back ends take a convex program, and in which they answer."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array

Status = Literal["optimal", "infeasible", "unbounded", "infeasible_or_unbounded", "time_limit", "failed"]
"""How a solve ended. "time_limit" also stands for any other limit that leaves an integer solution unproven."""


@dataclass(frozen=True)
class Forms:
    """Affine forms `sum(coef[k] * x[column[k]]) + offset`, one for each entry of `offset`."""

    column: Array
    coef: Array
    offset: Array

    def value(self, x: Array) -> Array:
        return (self.coef * x[self.column]).sum(axis=0) + self.offset

    def matrix(self, size: int) -> sparse.csr_matrix:
        term, row = np.nonzero(self.coef)
        return sparse.csr_matrix((self.coef[term, row], (row, self.column[term, row])), (len(self.offset), size))


@dataclass(frozen=True, kw_only=True)
class StandardForm:
    """Minimise `cost . x + sum(squares^2)` over `row_lower <= A x <= row_upper`, bounds and cones.

    A is given by the triplets `row`, `column`, `coef`, which may repeat. A cone's first form bounds the norm of its
    others. `offset` completes the objective, for relative gaps. `hints` are promising values of the integer variables.
    """

    cost: Array
    lower: Array
    upper: Array
    integer: Array
    row: Array
    column: Array
    coef: Array
    row_lower: Array
    row_upper: Array
    squares: list[Forms] = field(default_factory=list)
    cones: list[list[Forms]] = field(default_factory=list)
    offset: float = 0.0
    hints: list[Array] = field(default_factory=list)
    accuracy: float = 1e-9
    decision: Array | None = None

    @property
    def size(self) -> int:
        return len(self.cost)

    def matrix(self, rows: Array | None = None) -> sparse.csc_matrix:
        """A, or its rows under a mask. Indices come sorted, which PIQP silently relies on."""
        if rows is None:
            return sparse.csc_matrix((self.coef, (self.row, self.column)), (len(self.row_lower), self.size))
        kept = rows[self.row]
        row = (np.cumsum(rows) - 1)[self.row[kept]]
        return sparse.csc_matrix((self.coef[kept], (row, self.column[kept])), (np.count_nonzero(rows), self.size))

    def quadratic(self) -> tuple[sparse.csc_matrix, Array]:
        """The upper triangle of H, and c, in the objective's form `x' H x / 2 + c . x`."""
        linear = self.cost.copy()
        rows, columns, values = [np.empty(0, np.intp)], [np.empty(0, np.intp)], [np.empty(0)]
        for form in self.squares:
            linear += np.bincount(form.column.ravel(), (2 * form.coef * form.offset).ravel(), self.size)
            product = 2 * form.coef[:, None] * form.coef
            first, second, entry = np.nonzero((form.column[:, None] <= form.column) & (product != 0))
            rows.append(form.column[first, entry])
            columns.append(form.column[second, entry])
            values.append(product[first, second, entry])
        triplets = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csc_matrix(triplets, (self.size, self.size)), linear

    def violation(self, x: Array) -> float:
        """By how much `x` breaks the rows and the bounds, at most."""
        rows = np.bincount(self.row, self.coef * x[self.column], len(self.row_lower))
        excess = (self.row_lower - rows, rows - self.row_upper, self.lower - x, x - self.upper)
        return float(np.concatenate(excess).max(initial=0.0))

    def objective(self, x: Array) -> float:
        return float(self.cost @ x + sum((form.value(x) ** 2).sum() for form in self.squares) + self.offset)


@dataclass(frozen=True, kw_only=True)
class SolverOutput:
    """A back end's reply. `dual` holds the multipliers y of the Lagrangian `objective + y . A x`.

    `bound` is a proven lower bound on the objective of an integer program. `reason` is the status in the solver's own
    word, and `capped` says that a limit among the user's options ended the solve.
    """

    status: Status
    x: Array | None = None
    dual: Array | None = None
    bound: float | None = None
    reason: str = ""
    capped: bool = False


def linear_program(
    cost: Array,
    matrix: Any,
    *,
    row_upper: Array,
    upper: Array,
    row_lower: Array | None = None,
    integer: Array | None = None,
) -> StandardForm:
    """For variables of zero or more, and a SciPy `matrix`."""
    entries = sparse.coo_matrix(matrix)
    return StandardForm(
        cost=cost,
        lower=np.zeros(len(cost)),
        upper=upper,
        integer=np.zeros(len(cost), bool) if integer is None else integer,
        row=entries.row,
        column=entries.col,
        coef=entries.data,
        row_lower=np.full(len(row_upper), -np.inf) if row_lower is None else row_lower,
        row_upper=row_upper,
    )
