"""Users' own variables, constraints and costs: written in Pyomo, compiled back into the program."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.devices.user_quadratic import QuadraticRow, Squares, add_quadratic_rows, as_squares
from pp_linopf.errors import InvalidInput
from pp_linopf.program.expr import Expr

_FIRMNESS = 1e-3
"""Scales `violation_unit`: an infeasible case should relax the grid's limits before the user's constraints."""


def declare(model: Any, builder: ProgramBuilder, steps: pd.Index | None) -> dict[int, tuple[str, int, int]]:
    """Give `model` the public variables. Return each one's quantity name, step and column, by its id."""
    places = {}
    times = [None] if steps is None else steps.tolist()
    if steps is not None:
        model.steps = pyo.Set(initialize=times)
    for name, quantity in builder.named.items():
        labels = [*quantity.labels.tolist(), *np.asarray(quantity.idle).tolist()]
        variable = pyo.Var(labels) if steps is None else pyo.Var(labels, model.steps)
        model.add_component(name, variable)
        for number, entry in enumerate(variable.values()):
            column, step = divmod(number, len(times))
            if column < len(quantity.labels):
                places[id(entry)] = name, step, column
            else:
                entry.fix(0.0)
    model.extra_cost = pyo.Expression(expr=0.0)
    return places


def add_user_constraints(builder: ProgramBuilder, callback: Callable[[Any], Any], steps: pd.Index | None) -> None:
    """Without `steps`, the variables have no time index, and the constraints hold at each step on its own."""
    for first in range(builder.grid.steps if steps is None else 1):
        _add_once(builder, callback, steps, first)


def _add_once(builder: ProgramBuilder, callback: Callable[[Any], Any], steps: pd.Index | None, first: int) -> None:
    model = pyo.ConcreteModel()
    places = {key: (name, first + step, column) for key, (name, step, column) in declare(model, builder, steps).items()}
    callback(model)
    if any(True for _ in model.component_data_objects(pyo.Objective, active=True)):
        raise InvalidInput("extra_constraints must not add an Objective: add its terms to model.extra_cost")
    if any(True for _ in model.component_data_objects(pyo.SOSConstraint, active=True)):
        raise InvalidInput("extra_constraints: SOS constraints are not supported: write them with binary variables")
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    cost = model.extra_cost.expr if hasattr(model.extra_cost, "expr") else model.extra_cost
    used = {
        id(v): v
        for body in [cost, *(row.body for row in constraints)]
        for v in identify_variables(body, include_fixed=False)
    }
    for variable in model.component_data_objects(pyo.Var):
        if id(variable) in places and (
            variable.fixed or variable.has_lb() or variable.has_ub() or variable.is_integer()
        ):
            used[id(variable)] = variable
    _start_off_zero(constraints, places)
    compiler = _Compiler(builder, list(used.values()), places)
    compiler.add_constraints(constraints)
    compiler.add_cost(cost)


def _start_off_zero(constraints: list[Any], places: dict[int, tuple[str, int, int]]) -> None:
    """Give the user's own variables in non-linear rows a start. At 0 the tangent of `s**2` is flat, so s would stay."""
    for row in constraints:
        if row.body.polynomial_degree() in (0, 1):
            continue
        for variable in identify_variables(row.body, include_fixed=False):
            if id(variable) not in places and variable.value is None:
                low = -np.inf if variable.lb is None else variable.lb
                high = np.inf if variable.ub is None else variable.ub
                start = np.clip(1.0, low, high) or np.clip(-1.0, low, high)
                variable.set_value(float(start), skip_validation=True)


class _Compiler:
    def __init__(self, builder: ProgramBuilder, variables: list[Any], places: dict[int, tuple[str, int, int]]) -> None:
        self.builder, self.program = builder, builder.program
        self.variables = variables
        self.number = {id(variable): i for i, variable in enumerate(variables)}
        self.steps = np.array([places.get(id(variable), ("", 0, 0))[1] for variable in variables], np.intp)
        low = np.array([v.value if v.fixed else -np.inf if v.lb is None else v.lb for v in variables], float)
        high = np.array([v.value if v.fixed else np.inf if v.ub is None else v.ub for v in variables], float)
        public = np.array([id(variable) in places for variable in variables], bool)
        self.scale, start = np.ones(len(variables)), np.array([variable.value or 0.0 for variable in variables], float)
        ties = []
        for name, quantity in builder.named.items():
            mine = np.array([i for i in np.flatnonzero(public) if places[id(variables[i])][0] == name], np.intp)
            if len(mine):
                columns, which = np.unique([places[id(variables[i])][2] for i in mine], return_inverse=True)
                expr = quantity.make(columns)[self.steps[mine], which]
                size = np.abs(expr.coef * self.program.columns["scale"][expr.index]).max(axis=0)
                self.scale[mine], start[mine] = np.where(size > 0, size, 1.0), expr.value(self.program.columns["start"])
                ties.append((mine, expr))
        self.x = self.program.variables(
            "user", (len(variables),), np.where(public, -np.inf, low), np.where(public, np.inf, high),
            scale=self.scale, start=start, integer=np.array([variable.is_integer() for variable in variables], bool),
        )  # fmt: skip
        for mine, expr in ties:
            self.program.constrain("user_tie", self.x[mine] - expr, step=self.steps[mine])
        bounded = np.flatnonzero(public & (np.isfinite(low) | np.isfinite(high)))
        names = np.array([variables[i].name for i in bounded], object)
        expr = self.x[bounded]
        self.program.constrain(
            "user_bound",
            expr,
            low[bounded],
            high[bounded],
            violation_unit=_FIRMNESS * self.scale[bounded],
            step=self.steps[bounded],
        )
        self._monitor(names, expr.value, low[bounded], high[bounded], self.scale[bounded])

    def _monitor(self, names: Array, value: Callable[[Array], Array], low: Any, high: Any, unit: Any) -> None:
        for limit, bound in (("lower", low), ("upper", high)):
            self.builder.monitor(
                "constraint", names, limit, lambda x: value(x)[None], bound, unit, is_upper=limit == "upper"
            )

    def _columns(self, variables: Any) -> list[int]:
        return [self.number[id(variable)] for variable in variables]

    def add_constraints(self, constraints: list[Any]) -> None:
        linear, quadratic = [], defaultdict(list)
        for row in constraints:
            low, high = -np.inf if row.lb is None else row.lb, np.inf if row.ub is None else row.ub
            form = generate_standard_repn(row.body)
            if form.is_linear():
                linear.append((row.name, (low, high), form))
            elif form.is_quadratic():
                as_row = QuadraticRow(
                    name=row.name,
                    low=low,
                    high=high,
                    constant=form.constant,
                    linear_columns=np.array(self._columns(form.linear_vars), np.intp),
                    linear_coefs=np.array(form.linear_coefs, float),
                    squares=self._squares(form),
                )
                if as_row.pins_its_roots:
                    linear += [(row.name, (0.0, 0.0), root) for root in self._roots(as_row.squares)]
                else:
                    quadratic[as_row.form].append(as_row)
            else:
                self._add_smooth(row, low, high)
        for alike in quadratic.values():
            value, size = add_quadratic_rows(self.program, self.x, alike, self.steps, _FIRMNESS)
            names = np.array([row.name for row in alike], object)
            self._monitor(
                names, value, np.array([row.low for row in alike]), np.array([row.high for row in alike]), size
            )
        self._add_linear(linear)

    def _squares(self, form: Any) -> list[Squares]:
        pairs = np.array([self._columns(pair) for pair in form.quadratic_vars])
        return as_squares(pairs, np.array(form.quadratic_coefs, float))

    def _roots(self, squares: list[Squares]) -> list[Any]:
        """What is squared, as Pyomo's linear forms."""
        return [
            generate_standard_repn(sum(coef * self.variables[i] for i, coef in zip(columns, coefs, strict=True)))
            for part in squares
            for columns, coefs in zip(part.columns, part.coefs.tolist(), strict=True)
        ]

    def _add_linear(self, linear: list[tuple[str, tuple[float, float], Any]]) -> None:
        names, bounds, forms = zip(*linear, strict=True) if linear else ((), (), ())
        rows = [row for row, form in enumerate(forms) for _ in form.linear_vars]
        columns = [column for form in forms for column in self._columns(form.linear_vars)]
        coefs = [coef for form in forms for coef in form.linear_coefs]
        constants = [form.constant for form in forms]
        if not names:
            return
        (low, high), constant = np.array(bounds, float).T, np.array(constants, float)
        at, terms = np.array(rows, np.intp), self.x[np.array(columns, np.intp)] * np.array(coefs, float)
        size, steps = np.zeros(len(names)), np.zeros(len(names), np.intp)
        np.maximum.at(size, at, np.abs(terms.coef[0]) * self.scale[columns])
        size[size == 0] = 1.0
        steps[at] = self.steps[columns]
        ids = self.program.open_rows("user", (len(names),), low - constant, high - constant, _FIRMNESS * size, steps)
        self.program.add(ids[at], terms)
        self._monitor(
            np.array(names, object), lambda x: np.bincount(at, terms.value(x), len(names)) + constant, low, high, size
        )

    def _law(self, expression: Any) -> tuple[Callable[..., tuple[Array, list[float]]], list[Expr]]:
        """A non-linear expression as a smooth row's law and arguments, differentiated by Pyomo."""
        variables = list(identify_variables(expression, include_fixed=False))

        def law(*values: Array) -> tuple[Array, list[float]]:
            for variable, value in zip(variables, values, strict=True):
                variable.set_value(float(value[0]), skip_validation=True)
            try:
                slopes = differentiate(expression, wrt_list=variables, mode=Modes.reverse_numeric)
                return np.array([pyo.value(expression)], float), slopes
            except (ArithmeticError, ValueError, TypeError, RuntimeError) as error:
                raise InvalidInput(
                    f"extra_constraints: {expression} has no derivative at a point on the way: {error}"
                ) from error

        return law, [self.x[[column]] for column in self._columns(variables)]

    def _add_smooth(self, row: Any, low: float, high: float) -> None:
        law, args = self._law(row.body)
        size = max(abs(bound) for bound in (low, high, 1e-3) if np.isfinite(bound))
        self.program.relate(
            "user",
            Expr.constant(0.0, (1,)),
            law,
            args,
            least_size=size,
            lower=low,
            upper=high,
            violation_unit=_FIRMNESS * size,
        )
        self._monitor(np.array([row.name], object), lambda x: law(*(arg.value(x) for arg in args))[0], low, high, size)

    def add_cost(self, cost: Any) -> None:
        form = generate_standard_repn(cost)
        if form.nonlinear_expr is not None:
            raise InvalidInput(
                "extra_cost must be linear or convex quadratic: bound a new variable by a constraint instead"
            )
        self.program.minimise(Expr.constant(form.constant, (1,)))
        self.program.minimise(
            self.x[np.array(self._columns(form.linear_vars), np.intp)], np.array(form.linear_coefs, float)
        )
        for squares in self._squares(form) if form.quadratic_vars else ():
            if squares.weights.min() < -1e-9 * np.abs(form.quadratic_coefs).max():
                raise InvalidInput("extra_cost is not convex")
            self.program.minimise(squares.roots(self.x), np.maximum(squares.weights, 0.0), squared=True)
