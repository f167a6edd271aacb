"""Solve any program: choose the driver for its integers, and settle its either-or pairs."""

import heapq
import itertools
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.local import Local, Step
from pp_linopf.program.program import Program
from pp_linopf.program.standard import Answer
from pp_linopf.solvers import rounding, sequential
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.sequential import Solution

_OVERLAP = 1e-6
_MOST_ROUNDS = 20
_PAIR_WORK = 20_000
"""The search over either-or pairs may solve for this many variables in all."""


def solve(
    program: Program,
    backend: Backend,
    *,
    milp: bool = False,
    start: Solution | None = None,
    most_nodes: int = rounding.MOST_NODES,
) -> Solution:
    """With `milp`, integers go to a mixed-integer solver; without, they are relaxed and rounded.

    Where both variables of an either-or pair come out positive, the smaller is fixed at zero and the
    program is solved again. A small program is then searched for a better choice.
    """
    lower, scale = program.columns["lower"], program.columns["scale"]

    def within(upper: Array, near: Solution | None) -> Solution:
        if not (program.columns["integer"] & (lower < upper)).any():
            return sequential.solve(program, backend, lower, upper, near)
        if milp:
            return _mixed_integer(program, backend, lower, upper)
        return rounding.solve(program, backend, lower, upper, near, most_nodes)

    root = best = within(program.columns["upper"], start)
    if not program.exclusive:
        return root
    first, second = np.concatenate(program.exclusive, axis=1)

    def overlap(x: Array) -> Array:
        return np.minimum(x[first], x[second]) / scale[first]

    upper, rounds = program.columns["upper"].copy(), 0
    while best.x is not None and (both := overlap(best.x) > _OVERLAP).any():
        # Closing only the offenders can move the overlap to their neighbours, round after round.
        upper[np.where(best.x[first] < best.x[second], first, second)[both | (rounds > 1)]] = 0.0
        best, rounds = within(upper, best), rounds + 1
    if not rounds or root.status != "optimal":
        return best
    order = itertools.count()
    queue = [(root.cost(program), next(order), root, program.columns["upper"])]
    budget = min(_PAIR_WORK // program.columns.size, most_nodes)
    while queue and rounding.gap(program, best, queue[0][0]) > rounding.GAP and budget > 1 and backend.seconds_left > 0:
        _, _, parent, upper = heapq.heappop(queue)
        assert parent.x is not None
        worst = np.argmax(overlap(parent.x))
        for closed in (first[worst], second[worst]):
            bound = np.where(np.arange(len(upper)) == closed, 0.0, upper)
            child, budget = within(bound, parent), budget - 1
            if child.x is not None and child.cost(program) < best.cost(program):
                if overlap(child.x).max() > _OVERLAP:
                    heapq.heappush(queue, (child.cost(program), next(order), child, bound))
                else:
                    best = child
    return replace(best, gap=max(best.gap, rounding.gap(program, best, queue[0][0]) if queue else 0.0))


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
    gap = max(found - (found if answer.bound is None else answer.bound), 0.0) / max(abs(found), 1e-9)
    stopped = (
        f"time_limit_s or a solver option stopped the solver at a gap of {gap:.2%}: the result is not proven optimal",
    )
    return Solution("optimal", step.point(answer.x), gap=gap, notes=() if answer.status == "optimal" else stopped)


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
        backend.deadline, deadline = np.inf, backend.deadline
        fixed = np.where(integer, np.round(x), lower), np.where(integer, np.round(x), upper)
        solution = sequential.solve(program, backend, *fixed, chosen)
        backend.deadline = deadline
        if solution.status == "optimal":
            return replace(solution, gap=chosen.gap, notes=solution.notes + chosen.notes)
        if elastic or solution.x is None:
            break
        x = solution.x
    return solution
