"""Users' own variables, constraints and costs: written in Pyomo, compiled back into the program."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from pp_linopf.arrays import Array
from pp_linopf.devices.build import Build, Watch
from pp_linopf.errors import InvalidInput
from pp_linopf.program.expr import Expr

_FIRMNESS = 1e-3
"""A report of what must give turns to the grid's limits before it turns to the user's constraints."""


def declare(model: Any, build: Build, steps: pd.Index | None) -> dict[int, tuple[str, int, int]]:
    """Give `model` the public variables. Return each one's export, step and column, by its id."""
    places = {}
    times = [None] if steps is None else steps.tolist()
    if steps is not None:
        model.steps = pyo.Set(initialize=times)
    for name, export in build.exports.items():
        labels = [*export.labels.tolist(), *np.asarray(export.idle).tolist()]
        variable = pyo.Var(labels) if steps is None else pyo.Var(labels, model.steps)
        model.add_component(name, variable)
        for number, entry in enumerate(variable.values()):
            column, step = divmod(number, len(times))
            if column < len(export.labels):
                places[id(entry)] = name, step, column
            else:
                entry.fix(0.0)
    model.extra_cost = pyo.Expression(expr=0.0)
    return places


def add_user_constraints(build: Build, callback: Callable[[Any], Any], steps: pd.Index | None) -> None:
    """Without `steps`, the variables have no time index, and the constraints hold at each step on its own."""
    for first in range(build.grid.steps if steps is None else 1):
        _add_once(build, callback, steps, first)


def _add_once(build: Build, callback: Callable[[Any], Any], steps: pd.Index | None, first: int) -> None:
    model = pyo.ConcreteModel()
    places = {key: (name, first + step, column) for key, (name, step, column) in declare(model, build, steps).items()}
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
    compiler = _Compiler(build, list(used.values()), places)
    compiler.add_constraints(constraints)
    compiler.add_cost(cost)


class _Compiler:
    def __init__(self, build: Build, variables: list[Any], places: dict[int, tuple[str, int, int]]) -> None:
        self.build, self.program = build, build.program
        self.number = {id(variable): i for i, variable in enumerate(variables)}
        self.steps = np.array([places.get(id(variable), ("", 0, 0))[1] for variable in variables], np.intp)
        low = np.array([v.value if v.fixed else -np.inf if v.lb is None else v.lb for v in variables], float)
        high = np.array([v.value if v.fixed else np.inf if v.ub is None else v.ub for v in variables], float)
        public = np.array([id(variable) in places for variable in variables], bool)
        self.scale, start = np.ones(len(variables)), np.array([variable.value or 0.0 for variable in variables], float)
        ties = []
        for name, export in build.exports.items():
            mine = np.array([i for i in np.flatnonzero(public) if places[id(variables[i])][0] == name], np.intp)
            if len(mine):
                columns, which = np.unique([places[id(variables[i])][2] for i in mine], return_inverse=True)
                expr = export.make(columns)[self.steps[mine], which]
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
            give=_FIRMNESS * self.scale[bounded],
            step=self.steps[bounded],
        )
        self._watch(names, expr.value, low[bounded], high[bounded], self.scale[bounded])

    def _watch(self, names: Array, value: Callable[[Array], Array], low: Any, high: Any, unit: Any) -> None:
        for limit, bound in (("lower", low), ("upper", high)):
            self.build.watches.append(
                Watch("constraint", names, limit, bound, limit == "upper", lambda x: value(x)[None], unit)
            )

    def _columns(self, variables: Any) -> list[int]:
        return [self.number[id(variable)] for variable in variables]

    def add_constraints(self, constraints: list[Any]) -> None:
        lists: list[list[Any]] = [[] for _ in range(6)]
        names, bounds, rows, columns, coefs, constants = lists
        for row in constraints:
            limits = -np.inf if row.lb is None else row.lb, np.inf if row.ub is None else row.ub
            form = generate_standard_repn(row.body, quadratic=False)
            if not form.is_linear():
                self._add_smooth(row, *limits)
                continue
            rows += [len(names)] * len(form.linear_vars)
            columns += self._columns(form.linear_vars)
            coefs += form.linear_coefs
            names.append(row.name)
            bounds.append(limits)
            constants.append(form.constant)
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
        self._watch(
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
        self.program.relate("user", Expr.constant(0.0, (1,)), law, args, lower=low, upper=high, give=_FIRMNESS * size)
        self._watch(np.array([row.name], object), lambda x: law(*(arg.value(x) for arg in args))[0], low, high, size)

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
        if not form.quadratic_vars:
            return
        pairs, coefs = (
            np.array([self._columns(pair) for pair in form.quadratic_vars]),
            np.array(form.quadratic_coefs, float),
        )
        alone = ~np.isin(pairs[:, 0], pairs[pairs[:, 0] != pairs[:, 1]])
        involved, position = np.unique(pairs[~alone], return_inverse=True)
        matrix = np.zeros((len(involved), len(involved)))
        np.add.at(matrix, tuple(position.reshape(-1, 2).T), coefs[~alone] / 2)
        weights, directions = np.linalg.eigh(matrix + matrix.T)
        if np.append(weights, coefs[alone]).min() < -1e-9 * np.abs(coefs).max():
            raise InvalidInput("extra_cost is not convex")
        self.program.minimise(self.x[pairs[alone, 0]], np.maximum(coefs[alone], 0.0), squared=True)
        if len(involved):
            self.program.minimise(
                (self.x[involved[None]] * directions.T).total(), np.maximum(weights, 0.0), squared=True
            )
