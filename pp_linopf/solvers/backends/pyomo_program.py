"""A whole program as Pyomo components in natural units."""

from collections import Counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import InvalidInput
from pp_linopf.program.expr import Expr
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.program.program import Program
from pp_linopf.program.standard import Forms
from pp_linopf.solvers.backends.pyomo_solver import constraint, finite, linear_rows


class PyomoProgram:
    """The program in `block`. Smooth rows are linearised at `linearisation`, or without it written as polynomials."""

    def __init__(
        self,
        block: Any,
        program: Program,
        linearisation: Linearisation | None,
        bounds: tuple[Array, Array] | None = None,
    ) -> None:
        self.block, self.program = block, program
        self._names: Counter[str] = Counter()
        lower, upper = (array.copy() for array in bounds or (program.columns["lower"], program.columns["upper"]))
        for variable, low, high in program.boxes if linearisation is None else ():
            free = variable.index[0]
            lower[free], upper[free] = np.clip(low, lower[free], upper[free]), np.clip(high, lower[free], upper[free])
        self.variables = [
            v for name, ids in program.variable_blocks for v in self.add(name, pyo.Var(range(ids.size))).values()
        ]
        for variable, low, high, integer in zip(self.variables, lower, upper, program.columns["integer"], strict=True):
            variable.bounds, variable.domain = (finite(low), finite(high)), pyo.Integers if integer else pyo.Reals
            if low == high:
                variable.fix(low)
        bodies = self._polynomial_rows() if linearisation is None else self._linearised_rows(linearisation)
        for name, ids in program.row_blocks:
            rows = self.add(f"{name}_rows", pyo.ConstraintList())
            for row in ids.ravel():
                low, high = program.rows["lower"][row], program.rows["upper"][row]
                rows.add(constraint(bodies[row], low, high))
                _bound_too(bodies[row], low, high)
        for bound, *parts in program.cones:
            rows = self.add("cones", pyo.ConstraintList())
            for top, *others in zip(self.named(bound, 0.0), *map(self.named, parts), strict=True):
                rows.add(sum(other**2 for other in others) <= top**2)

    def add(self, name: str, component: Any) -> Any:
        self._names[name] += 1
        self.block.add_component(name if self._names[name] == 1 else f"{name}_{self._names[name]}", component)
        return component

    def _rows(self, triplets: tuple[Array, Array, Array]) -> sparse.csr_matrix:
        matrix = sparse.csr_matrix((triplets[2], triplets[:2]), (self.program.rows.size, len(self.variables)))
        matrix.eliminate_zeros()
        return matrix

    def _linearised_rows(self, linearisation: Linearisation) -> Array:
        matrix = self._rows((linearisation.row, linearisation.column, linearisation.coef))
        return _objects(
            linear_rows(
                matrix,
                np.where(linearisation.smooth_rows, linearisation.value - matrix @ linearisation.x, 0.0),
                self.variables,
            )
        )

    def _polynomial_rows(self) -> Array:
        program, terms = self.program, self.program.terms
        matrix = self._rows((terms["row"], terms["column"], terms["coef"]))
        bodies = _objects(linear_rows(matrix, np.zeros(program.rows.size), self.variables))
        for block in program.smooth:
            if block.polynomial is None:
                raise InvalidInput(
                    f"a globally solved model cannot carry this net's {block.name!r} rows: use 'successive'"
                )
            bodies[block.rows] = block.polynomial(bodies[block.rows], *map(self.entries, block.args))
        for args, implied in program.implied:
            rows = self.add("implied_rows", pyo.ConstraintList())
            for body in implied(*map(self.entries, args)).ravel():
                rows.add(body == 0)
        return bodies

    def entries(self, expr: Expr) -> Array:
        terms = len(expr.index)
        form = Forms(expr.index.reshape(terms, -1), expr.coef.reshape(terms, -1), np.zeros(expr.index[0].size))
        return _objects(linear_rows(form.matrix(len(self.variables)), form.offset, self.variables)).reshape(expr.shape)

    def named(self, expr: Expr, lower: float | None = None) -> list[Any]:
        """A variable for each entry, so that solvers see squares as separable and cones as cones."""
        parts, rows = self.add("part", pyo.VarList(bounds=(lower, None))), self.add("part_rows", pyo.ConstraintList())
        for entry in self.entries(expr).ravel():
            rows.add(parts.add() == entry)
        return list(parts.values())

    def squares(self, expr: Expr, weight: Array) -> Any:
        weight = spread(weight, expr.shape)
        return (
            pyo.quicksum(root**2 for root in self.named((expr * np.sqrt(weight))[weight > 0])) if weight.any() else 0.0
        )

    def objective(self) -> Any:
        return pyo.quicksum(
            self.squares(cost.expr, cost.weight)
            if cost.squared
            else pyo.quicksum(self.entries(cost.expr * cost.weight).ravel())
            for cost in self.program.costs
        )


def _bound_too(body: Any, low: float, high: float) -> None:
    """Repeat a row on one variable as its bounds. SCIP's presolve can otherwise return a point that breaks the row."""
    if low < high and list(getattr(body, "linear_coefs", ())) == [1.0] and body.constant == 0:
        variable = body.linear_vars[0]
        low = max(low, -np.inf if variable.lb is None else variable.lb)
        high = min(high, np.inf if variable.ub is None else variable.ub)
        if low <= high and not variable.fixed:
            variable.bounds = finite(low), finite(high)


def _objects(items: Any) -> Array:
    return np.fromiter(items, object)
