"""Solve any program: choose the driver for its integers."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.local import Local, Step
from pp_linopf.program.program import Program
from pp_linopf.program.standard import Answer, Status
from pp_linopf.solvers import rounding, sequential
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.sequential import Solution

_MOST_ROUNDS = 20


def solve(
    program: Program,
    backend: Backend,
    *,
    milp: bool = False,
    start: Solution | None = None,
    effort: rounding.Effort = rounding.THOROUGH,
    bounds: tuple[Array, Array] | None = None,
) -> Solution:
    """With `milp`, integers go to a mixed-integer solver; without, they are relaxed and rounded."""
    lower, upper = bounds or (program.columns["lower"], program.columns["upper"])
    if not (program.columns["integer"] & (lower < upper)).any():
        return sequential.solve(program, backend, lower, upper, start)
    if milp:
        return _mixed_integer(program, backend, lower, upper)
    return rounding.solve(program, backend, lower, upper, start, effort)


def solve_integers(program: Program, backend: Backend) -> Solution:
    """One call to the mixed-integer solver, for a program with no smooth rows and no limits that give."""
    lower, upper = program.columns["lower"], program.columns["upper"]
    return _integer_step(Local(program, np.clip(program.columns["start"], lower, upper)), backend, lower, upper, False)


def _integer_step(local: Local, backend: Backend, lower: Array, upper: Array, elastic: bool) -> Solution:
    step = Step(local, lower, upper, elastic=elastic, integers=True)
    answer = backend.solve(step.standard) if step.consistent else Answer("infeasible")
    if answer.x is None:
        return Solution(answer.status)
    found = step.standard.objective(answer.x)
    bound = answer.bound if answer.bound is not None else found if answer.status == "optimal" else -np.inf
    gap = max(found - bound, 0.0) / max(abs(found), 1e-9)
    return Solution("optimal", step.point(answer.x), gap=gap, notes=unproven(answer.status, gap))


def unproven(status: Status, gap: float) -> tuple[str, ...]:
    stopped = (
        f"time_limit_s or a solver option stopped the solver at a gap of {gap:.2%}: the result is not proven optimal"
    )
    return () if status == "optimal" else (stopped,)


def _mixed_integer(program: Program, backend: Backend, lower: Array, upper: Array) -> Solution:
    """Choose the integers on the linearised program, then solve again with them fixed, for the multipliers."""
    integer = program.columns["integer"]
    x = np.clip(program.columns["start"], lower, upper)
    if program.smooth:
        relaxed = sequential.solve(program, backend, lower, upper)
        x = x if relaxed.x is None else relaxed.x
    solution = Solution("failed")
    for _ in range(_MOST_ROUNDS):
        local = Local(program, np.where(integer, np.round(x), x))
        chosen = _integer_step(local, backend, lower, upper, False)
        if elastic := chosen.status == "infeasible":
            chosen = _integer_step(local, backend, lower, upper, True)
        rows = program.rows.size
        if chosen.x is None:
            if chosen.status == "unbounded":
                program.refine(None)
            if program.rows.size == rows:
                return chosen
            continue
        x = chosen.x
        if program.refine(x) and not chosen.notes:
            continue
        fixed = np.where(integer, np.round(x), lower), np.where(integer, np.round(x), upper)
        with backend.overtime():
            solution = sequential.solve(program, backend, *fixed, chosen)
        if solution.status == "time_limit" and not (elastic or program.smooth or program.refine(x)):
            return chosen  # It is a solution as it stands, and only lacks its prices.
        if solution.status == "optimal":
            return replace(solution, gap=chosen.gap, notes=solution.notes + chosen.notes)
        if elastic or solution.x is None:
            break
        x = solution.x
    return solution
