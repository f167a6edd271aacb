"""Integer variables, chosen by a mixed-integer solver."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.program.program import Program
from pp_linopf.program.standard import SolverOutput, Status
from pp_linopf.program.subproblem import LEAST_COST_WEIGHT, Subproblem
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import sequential
from pp_linopf.solvers.solution import Solution

_MOST_ROUNDS = 20
"""Each round solves one mixed-integer program at new tangents. This many end a search that goes in circles."""


def solve_integers(program: Program, backend: Backend) -> Solution:
    """One call to the mixed-integer solver, for a program with no smooth rows and no soft limits."""
    lower, upper = program.columns["lower"], program.columns["upper"]
    return _integer_step(
        Linearisation(program, np.clip(program.columns["start"], lower, upper)), backend, lower, upper, False
    )


def _integer_step(
    linearisation: Linearisation, backend: Backend, lower: Array, upper: Array, elastic: bool
) -> Solution:
    weight = LEAST_COST_WEIGHT if elastic else 1.0
    subproblem = Subproblem(linearisation, lower, upper, elastic=elastic, cost_weight=weight, integers=True)
    output = backend.solve(subproblem.standard) if subproblem.consistent else SolverOutput(status="infeasible")
    if output.x is None:
        return Solution(status=output.status)
    found = subproblem.standard.objective(output.x)
    bound = output.bound if output.bound is not None else found if output.status == "optimal" else -np.inf
    gap = max(found - bound, 0.0) / max(abs(found), 1e-9)
    return Solution(status="optimal", x=subproblem.point(output.x), gap=gap, warnings=unproven(output.status, gap))


def unproven(status: Status, gap: float) -> tuple[str, ...]:
    stopped = (
        f"time_limit_s or a solver option stopped the solver at a gap of {gap:.2%}: the result is not proven optimal"
    )
    return () if status == "optimal" else (stopped,)


def solve(program: Program, backend: Backend, lower: Array, upper: Array) -> Solution:
    """Choose the integers on the linearised program, then solve again with them fixed, for the multipliers."""
    integer = program.columns["integer"]
    x = np.clip(program.columns["start"], lower, upper)
    if program.smooth:
        relaxed = sequential.solve(program, backend, lower, upper)
        x = x if relaxed.x is None else relaxed.x
    solution = Solution(status="failed")
    for _ in range(_MOST_ROUNDS):
        linearisation = Linearisation(program, np.where(integer, np.round(x), x))
        chosen = _integer_step(linearisation, backend, lower, upper, False)
        if elastic := chosen.status == "infeasible":
            chosen = _integer_step(linearisation, backend, lower, upper, True)
        rows = program.rows.size
        if chosen.x is None:
            if chosen.status == "unbounded":
                program.refine(None)
            if program.rows.size == rows:
                return chosen
            continue
        x = chosen.x
        if program.refine(x) and not chosen.warnings:
            continue
        fixed = np.where(integer, np.round(x), lower), np.where(integer, np.round(x), upper)
        with backend.overtime():
            solution = sequential.solve(program, backend, *fixed, chosen)
        if solution.status == "time_limit" and not (elastic or program.smooth or program.refine(x)):
            return chosen  # It is a solution as it stands, and only lacks its prices.
        if solution.status == "optimal":
            return replace(solution, gap=chosen.gap, warnings=solution.warnings + chosen.warnings)
        if elastic or solution.x is None:
            break
        x = solution.x
    return solution
