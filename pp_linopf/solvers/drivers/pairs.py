"""Either-or pairs of variables, such as charging and discharging."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import rounding
from pp_linopf.solvers.solution import Solution

_OVERLAP = 1e-6
_PAIR_WORK = 20_000
"""The search for a better choice may solve for this many variables in all."""


def resolve_pairs(
    program: Program, backend: Backend, root: Solution, solve: Callable[[Solution, tuple[Array, Array]], Solution]
) -> Solution:
    """Where both variables of a pair are positive in `root`, fix one at zero and solve again.

    A small program is then searched for a better choice. The gap is to the solution with both allowed.
    """
    if not program.exclusive:
        return root
    lower, scale = program.columns["lower"], program.columns["scale"]

    def within(upper: Array, near: Solution, floor: Array = lower) -> Solution:
        return solve(near, (floor, upper))

    first, second = np.concatenate(program.exclusive, axis=1)

    def overlap(x: Array) -> Array:
        return np.minimum(x[first], x[second]) / scale[first]

    large = program.columns.size > _PAIR_WORK
    best, floor, upper, rounds = root, lower.copy(), program.columns["upper"].copy(), 2 * large
    if large and root.x is not None and root.status == "optimal":
        whole = program.columns["integer"]
        floor[whole] = upper[whole] = root.x[whole]
    while best.x is not None and (both := overlap(best.x) > _OVERLAP).any():
        # Closing only the offenders can move the overlap to their neighbours, round after round. So the
        # net is cast wider each time, and in a large program over all pairs at once.
        active = best.x[first] + best.x[second] > 1e-3 * scale[first]
        closed = both | active & (rounds > 0) | (rounds > 1)
        upper[np.where(best.x[first] < best.x[second], first, second)[closed]] = 0.0
        with backend.overtime():
            best, rounds = within(upper, best, floor), rounds + 1
    if best is root or root.status != "optimal":
        return best
    order = itertools.count()
    queue = [(root.cost(program), next(order), root, program.columns["upper"])]
    budget = min(_PAIR_WORK // program.columns.size, rounding.THOROUGH.nodes)
    while (
        queue
        and rounding.gap(program, best, queue[0][0]) > rounding.THOROUGH.gap
        and budget > 1
        and not backend.out_of_time
    ):
        _, _, parent, upper = heapq.heappop(queue)
        assert parent.x is not None
        worst = np.argmax(overlap(parent.x))
        for closed in (first[worst], second[worst]):
            bound = np.where(np.arange(len(upper)) == closed, 0.0, upper)
            child, budget = within(bound, parent), budget - 1
            if child.status == "time_limit":  # That choice is still open, and counts for the gap.
                heapq.heappush(queue, (parent.cost(program), next(order), parent, bound))
            elif child.x is not None and child.cost(program) < best.cost(program):
                if overlap(child.x).max() > _OVERLAP:
                    heapq.heappush(queue, (child.cost(program), next(order), child, bound))
                else:
                    best = child
    left = rounding.gap(program, best, queue[0][0]) if queue else 0.0
    stopped = backend.out_of_time and left > rounding.THOROUGH.gap
    warnings = (f"time_limit_s ended the search for charging directions, at a gap of {left:.2%}",) if stopped else ()
    return replace(best, gap=max(best.gap, left), warnings=best.warnings + warnings)
