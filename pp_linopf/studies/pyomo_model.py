"""A problem written out as a Pyomo model."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.limits import export_grid
from pp_linopf.devices.user import declare
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.program.expr import Expr
from pp_linopf.program.local import Local
from pp_linopf.program.standard import Forms
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.pyomo_solver import constraint, finite, linear_rows
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.solving import attempt


def pyomo_model(grid: Grid, recipe: Recipe) -> Any:
    """Smooth rows are linearised where the solve of the same problem, the user's constraints included, ends."""
    public: dict[str, Expr] = {}

    def expose(problem: Problem) -> None:
        export_grid(problem.build)
        public.update(
            {name: export.make(np.arange(len(export.labels))) for name, export in problem.build.exports.items()}
        )

    recipe = replace(recipe, extend=expose)
    solution = attempt(Problem(grid, recipe), Backend())
    problem = Problem(
        grid, replace(recipe, extra_constraints=None if recipe.extra_constraints is None else lambda model: None)
    )
    program = problem.program
    program.refine(None)
    if program.exclusive:
        warn("the Pyomo model does not forbid a unit to take and give active power at once")
    lower, upper = program.columns["lower"], program.columns["upper"]
    x = np.clip(program.columns["start"] if solution.x is None else solution.x[: len(lower)], lower, upper)
    local = Local(program, x)

    model = pyo.ConcreteModel(name=recipe.model.name)
    model.network = pyo.Block()
    names: Counter[str] = Counter()

    def add(name: str, component: Any) -> Any:
        names[name] += 1
        model.network.add_component(name if names[name] == 1 else f"{name}_{names[name]}", component)
        return component

    variables = [v for name, ids in program.variable_blocks for v in add(name, pyo.Var(range(ids.size))).values()]
    for variable, low, high, integer in zip(variables, lower, upper, program.columns["integer"], strict=True):
        variable.bounds, variable.domain = (finite(low), finite(high)), pyo.Integers if integer else pyo.Reals
        if low == high:
            variable.fix(low)
    matrix = sparse.csr_matrix((local.coef, (local.row, local.column)), (program.rows.size, len(x)))
    matrix.eliminate_zeros()
    offsets = local.value - matrix @ x
    bodies = list(linear_rows(matrix, np.where(local.smooth_rows, offsets, 0.0), variables))
    for name, ids in program.row_blocks:
        rows = add(f"{name}_rows", pyo.ConstraintList())
        for row in ids.ravel():
            rows.add(constraint(bodies[row], program.rows["lower"][row], program.rows["upper"][row]))

    def entries(expr: Expr, shift: Any = 0.0) -> list[Any]:
        terms = len(expr.index)
        form = Forms(expr.index.reshape(terms, -1), expr.coef.reshape(terms, -1), spread(shift, expr.shape).ravel())
        return list(linear_rows(form.matrix(len(x)), form.offset, variables))

    def weighted(expr: Expr, weight: Array, power: int, shift: Any = 0.0) -> Any:
        pairs = zip(spread(weight, expr.shape).ravel().tolist(), entries(expr, shift), strict=True)
        if power == 1:
            return pyo.quicksum(factor * entry for factor, entry in pairs if factor)
        # A variable for each square lets solvers see at once that the objective is convex.
        roots, rows = add("square_root", pyo.VarList()), add("square_root_rows", pyo.ConstraintList())
        for factor, entry in pairs:
            if factor:
                rows.add(roots.add() == factor**0.5 * entry)
        return pyo.quicksum(root**2 for root in roots.values())

    for bound, *parts in program.cones:
        rows = add("cones", pyo.ConstraintList())
        for top, *others in zip(entries(bound), *map(entries, parts), strict=True):
            rows.add(sum(other**2 for other in others) <= top**2)
    declare(model, problem.build, recipe.steps)
    ties = add("public_rows", pyo.ConstraintList())
    for name, expr in public.items():
        for label, entry in zip(problem.build.exports[name].labels.tolist(), entries(expr), strict=True):
            ties.add(model.component(name)[label] == entry)
    terms = [weighted(cost.expr, cost.weight, 2 if cost.squared else 1) for cost in program.costs]
    if recipe.model.exact:
        terms += [weighted(expr, weight, 2, -expr.value(x)) for expr, weight in local.curvature(solution.dual)]
    if recipe.extra_constraints is not None:
        recipe.extra_constraints(model)
    model.objective = pyo.Objective(expr=pyo.quicksum(terms) + model.extra_cost)
    return model
