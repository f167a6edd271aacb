"""A problem written out as a Pyomo model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_linopf.control.search import build_as_operated
from pp_linopf.devices.limits import name_grid_quantities
from pp_linopf.devices.user import declare
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.program.expr import Expr
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.backends.pyomo_program import PyomoProgram
from pp_linopf.solvers.solution import Solution


def pyomo_model(grid: Grid, spec: ProblemSpec) -> Any:
    """Non-linear rows are linearised at the optimum of the same problem, the user's constraints included.

    An iterative model is written as in its last round. The non-convex models are not linearised.
    """
    public: dict[str, Expr] = {}

    def expose(problem: Problem) -> None:
        name_grid_quantities(problem.builder)
        public.update(
            {name: quantity.make(np.arange(len(quantity.labels))) for name, quantity in problem.builder.named.items()}
        )

    callback, spec, solution = spec.extra_constraints, replace(spec, extend=expose), Solution(status="failed")
    if spec.model.linearised_for_pyomo or grid.controllers is not None:
        solved, solution = build_as_operated(grid, spec, Backend())
        grid, spec = grid if grid.controllers is None else solved.grid, solved.spec
    # With a callback that adds nothing, the variables are those of the solved problem, less the user's at the end.
    problem = Problem(grid, replace(spec, extra_constraints=None if callback is None else lambda model: None))
    program = problem.program
    program.refine(None)
    if program.exclusive:
        warn("the Pyomo model does not forbid a unit to take and give active power at once")
    lower, upper = program.columns["lower"], program.columns["upper"]
    x = np.clip(program.columns["start"] if solution.x is None else solution.x[: len(lower)], lower, upper)
    linearisation = Linearisation(program, x) if spec.model.linearised_for_pyomo else None

    model = pyo.ConcreteModel(name=spec.model.name)
    model.network = pyo.Block()
    written = PyomoProgram(model.network, program, linearisation)
    declare(model, problem.builder, spec.steps)
    ties = written.add("public_rows", pyo.ConstraintList())
    for name, expr in public.items():
        for label, entry in zip(
            problem.builder.named[name].labels.tolist(), written.entries(expr).ravel(), strict=True
        ):
            ties.add(model.component(name)[label] == entry)
    objective = written.objective()
    if linearisation is not None and (spec.model.exact or problem.network.power_balance is not None):
        objective += sum(
            written.squares(expr - expr.value(x), weight) for expr, weight in linearisation.curvature(solution.dual)
        )
    if callback is not None:
        callback(model)
    model.objective = pyo.Objective(expr=objective + model.extra_cost)
    return model
