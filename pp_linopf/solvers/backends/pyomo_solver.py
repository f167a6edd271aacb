"""Any solver that Pyomo drives."""

import math
import subprocess
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import LinearExpression
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.program.standard import Forms, SolverOutput, StandardForm, Status
from pp_linopf.solvers.backends import highs_solver

_ALIASES = {"scip": "scip_direct", "highs": "highs", "appsi_highs": "highs"}
# SCIP must be silent: a long log fills the pipe through which Pyomo reads it, and both then wait for ever.
_SETTINGS: dict[str, dict[str, Any]] = {
    "scip_direct": {"limits/gap": 1e-6, "limits/absgap": 1e-3, "display/verblevel": 0}
}
_COST_FACTOR = 1e3
_NEVER_S = 1e6
"""A longer time limit is not passed on: GLPK counts milliseconds in 32 bits."""

_STOPPED_EARLY = (
    "maxIterations", "maxEvaluations", "minFunctionValue", "minStepLength", "feasible", "resourceInterrupt", "other",
    "unknown",
)  # fmt: skip
"""After these a solver may hold a point that is feasible, but not proven optimal."""

_BROKE_DOWN = (
    "invalidProblem", "intermediateNonInteger", "noSolution", "solverFailure", "internalSolverError", "error",
    "licensingProblems", "userInterrupt",
)  # fmt: skip
_STATUS: dict[str, Status] = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), "optimal"),
    "infeasible": "infeasible",
    "infeasibleOrUnbounded": "infeasible_or_unbounded",
    "unbounded": "unbounded",
    "maxTimeLimit": "time_limit",
    **dict.fromkeys((*_STOPPED_EARLY, *_BROKE_DOWN), "failed"),
}


def finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def linear_rows(matrix: sparse.csr_matrix, offsets: Array, variables: list[Any]) -> Iterator[Any]:
    """Each row of `matrix @ variables + offsets` as a Pyomo expression."""
    values, columns, pointers = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()
    for offset, first, last in zip(offsets.tolist(), pointers, pointers[1:], strict=False):
        yield LinearExpression(
            constant=offset, linear_coefs=values[first:last], linear_vars=[variables[i] for i in columns[first:last]]
        )


def constraint(body: Any, low: float, high: float) -> Any:
    if low == high:
        return body == float(low)
    return pyo.Constraint.Skip if finite(low) is None and finite(high) is None else (finite(low), body, finite(high))


def open_solver(name: str) -> tuple[str, Any]:
    with LoggingIntercept():
        for candidate in dict.fromkeys(
            (name, _ALIASES.get(name, name)) if name == "scip" else (_ALIASES.get(name, name),)
        ):
            solver = pyo.SolverFactory(candidate)
            if solver.available(exception_flag=False):
                return candidate, solver
    hint = ": install pp_linopf with the extra 'scip', or run `pip install pyscipopt`" if "scip" in name else ""
    raise InvalidInput(f"solver 'pyomo:{name}' is not available to Pyomo{hint}")


def solve(standard: StandardForm, name: str, options: Mapping[str, Any], seconds: float) -> SolverOutput:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(standard.size))
    x = list(model.x.values())
    for variable, low, high, integer in zip(x, standard.lower, standard.upper, standard.integer, strict=True):
        variable.bounds = finite(low), finite(high)
        variable.domain = pyo.Integers if integer else pyo.Reals
    model.rows = pyo.ConstraintList()
    bodies = linear_rows(standard.matrix().tocsr(), np.zeros(len(standard.row_lower)), x)
    for body, low, high in zip(bodies, standard.row_lower, standard.row_upper, strict=True):
        model.rows.add(constraint(body, low, high))
    model.parts = pyo.VarList()

    def named(form: Forms, lower: float | None = None) -> list[Any]:
        """A variable for each form, so that solvers see the squares as separable and the cones as cones."""
        parts = []
        for body in linear_rows(form.matrix(standard.size), form.offset, x):
            parts.append(model.parts.add())
            parts[-1].setlb(lower)
            model.rows.add(parts[-1] == body)
        return parts

    for bound, *forms in standard.cones:
        for top, *parts in zip(named(bound, 0.0), *map(named, forms), strict=True):
            model.rows.add(sum(part**2 for part in parts) <= top**2)
    root = math.sqrt(_COST_FACTOR)
    squares = [
        part**2 for form in standard.squares for part in named(Forms(form.column, form.coef * root, form.offset * root))
    ]
    linear = next(
        linear_rows(sparse.csr_matrix(standard.cost * _COST_FACTOR), np.array([standard.offset * _COST_FACTOR]), x)
    )
    model.objective = pyo.Objective(expr=linear + pyo.quicksum(squares))
    ending, found = run(model, name, options, seconds)
    if not found or (ending.status != "optimal" and not standard.integer.any()):
        return replace(ending, status="failed") if found and ending.capped else ending
    values = np.clip([variable.value or 0.0 for variable in x], standard.lower, standard.upper)
    return replace(ending, x=values, bound=None if ending.bound is None else ending.bound / _COST_FACTOR)


def run(model: Any, name: str, options: Mapping[str, Any], seconds: float) -> tuple[SolverOutput, bool]:
    """Solve, and load the solution into the model. Return how the solve ended, and whether there is a solution."""
    name, solver = open_solver(name)
    if name == "highs":
        highs_solver.configured(options)  # Pyomo would drop an option that HiGHS rejects.
    try:
        with LoggingIntercept():
            settings = {**_SETTINGS.get(name, {}), **options}
            results = solver.solve(model, load_solutions=False, options=settings, **_time_limit(name, seconds))
    except subprocess.TimeoutExpired:
        return SolverOutput(status="time_limit", reason="killed at its time limit"), False
    except (LookupError, ValueError, TypeError, RuntimeError, ApplicationError, PyomoException) as error:
        raise InvalidInput(
            f"solver 'pyomo:{name}' does not take this program or these solver_options: {error}"
        ) from error
    reason = results.solver.termination_condition.name
    if reason == "userInterrupt" or (reason == "resourceInterrupt" and name.startswith(("scip", "highs"))):
        raise KeyboardInterrupt  # These solvers catch Ctrl-C themselves, and only report it.
    status, capped = _STATUS.get(reason, "failed"), bool(options) and reason in _STOPPED_EARLY
    if len(results.solution) and reason in _STOPPED_EARLY:
        status = "time_limit"
    if not len(results.solution) or status not in ("optimal", "time_limit"):
        return SolverOutput(status="failed" if status == "optimal" else status, reason=reason, capped=capped), False
    with LoggingIntercept():
        results.solver.status = pyo.SolverStatus.ok  # Pyomo loads no point from a solve that it counts as aborted.
        model.solutions.load_from(results)
    bound = results.problem.lower_bound
    proven = bound if isinstance(bound, float) and math.isfinite(bound) else None
    return SolverOutput(status=status, bound=proven, reason=reason, capped=capped), True


def _time_limit(name: str, seconds: float) -> dict[str, float]:
    if not seconds < _NEVER_S:
        return {}
    return {"timelimit": max(math.ceil(seconds), 1) if name == "glpk" else max(seconds, 1e-3)}  # GLPK: whole seconds
