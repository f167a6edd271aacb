"""A problem written out as a Pyomo model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_linopf.devices.limits import export_grid
from pp_linopf.devices.user import declare
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.program.expr import Expr
from pp_linopf.program.local import Local
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.pyomo_program import Written
from pp_linopf.solvers.sequential import Solution
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.solving import settle


def pyomo_model(grid: Grid, recipe: Recipe) -> Any:
    """Smooth rows are linearised where the solve of the same problem, the user's constraints included, ends.

    A model that works in rounds gives its last. The non-convex models stay as they are.
    """
    public: dict[str, Expr] = {}

    def expose(problem: Problem) -> None:
        export_grid(problem.build)
        public.update(
            {name: export.make(np.arange(len(export.labels))) for name, export in problem.build.exports.items()}
        )

    callback, recipe, solution = recipe.extra_constraints, replace(recipe, extend=expose), Solution("failed")
    if not recipe.model.solved_globally:
        solved, solution = settle(grid, recipe, Backend())
        recipe = solved.recipe
    # With a callback that adds nothing, the variables are those of the solved problem, less the user's at the end.
    problem = Problem(grid, replace(recipe, extra_constraints=None if callback is None else lambda model: None))
    program = problem.program
    program.refine(None)
    if program.exclusive:
        warn("the Pyomo model does not forbid a unit to take and give active power at once")
    lower, upper = program.columns["lower"], program.columns["upper"]
    x = np.clip(program.columns["start"] if solution.x is None else solution.x[: len(lower)], lower, upper)
    local = None if recipe.model.solved_globally else Local(program, x)

    model = pyo.ConcreteModel(name=recipe.model.name)
    model.network = pyo.Block()
    written = Written(model.network, program, local)
    declare(model, problem.build, recipe.steps)
    ties = written.add("public_rows", pyo.ConstraintList())
    for name, expr in public.items():
        for label, entry in zip(
            problem.build.exports[name].labels.tolist(), written.entries(expr).ravel(), strict=True
        ):
            ties.add(model.component(name)[label] == entry)
    objective = written.objective()
    if local is not None and recipe.model.exact:
        objective += sum(
            written.squares(expr - expr.value(x), weight) for expr, weight in local.curvature(solution.dual)
        )
    if callback is not None:
        callback(model)
    model.objective = pyo.Objective(expr=objective + model.extra_cost)
    return model
