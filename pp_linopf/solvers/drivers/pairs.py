"""Either-or pairs of variables, such as charging and discharging."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.program.program import Program
from pp_linopf.program.subproblem import Subproblem
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import rounding
from pp_linopf.solvers.solution import Solution

_OVERLAP = 1e-6
_PAIR_WORK = 20_000
"""The search for a better choice may solve for this many variables in all."""

_MOST_BINARIES = 400
_MOST_INEQUALITIES = 8_000
"""The many rows of piecewise linear losses make each of the MILP's branches take seconds."""

_MILP_OPTIONS = {"mip_rel_gap": 2e-4, "mip_max_nodes": 300}
"""Steps with one price are interchangeable, so a proof takes far longer than a schedule that cannot be bettered."""

_Solve = Callable[[Solution, tuple[Array, Array]], Solution]


@dataclass(frozen=True)
class Advice:
    """A cost that no choice can beat, and for each pair whether its first variable is the one that may be positive."""

    bound: float
    first_open: Array | None


Adviser = Callable[[Solution], Advice]
"""Takes the solution in which both variables of a pair may be positive."""


def resolve_pairs(
    program: Program, backend: Backend, root: Solution, solve: _Solve, advisers: Sequence[Adviser] = ()
) -> Solution:
    """Where both variables of a pair are positive in `root`, fix one at zero and solve again.

    The larger one stays at first. While a gap is left, each adviser's choice is tried, and then a small program is
    searched. The gap is to the best bound that any of them gives.
    """
    if not program.exclusive:
        return root
    pairs = _Pairs(program, backend, root, solve)
    best = pairs.keep_larger()
    if best is root or root.status != "optimal":
        return best
    bound = root.cost(program)
    for adviser in advisers:
        if pairs.is_settled(best, bound):
            break
        advice = adviser(root)
        bound = max(bound, advice.bound)
        if advice.first_open is not None and not pairs.is_settled(best, bound):
            best = min(best, pairs.chosen(advice.first_open), key=lambda solution: solution.cost(program))
    best, bound = pairs.branch(best, bound)
    left = rounding.gap(program, best, bound)
    stopped = backend.out_of_time and left > rounding.THOROUGH.gap
    warnings = (f"time_limit_s ended the search for charging directions, at a gap of {left:.2%}",) if stopped else ()
    return replace(best, gap=max(best.gap, root.gap + left), warnings=best.warnings + warnings)


def overlapping_steps(program: Program, x: Array, steps: int) -> Array:
    overlaps = np.zeros(steps, bool)
    for first, second in program.exclusive:
        both = np.minimum(x[first], x[second]) > _OVERLAP * program.columns["scale"][first]
        overlaps |= both.reshape(steps, -1).any(axis=1)
    return overlaps


class _Pairs:
    def __init__(self, program: Program, backend: Backend, root: Solution, solve: _Solve) -> None:
        self.program, self.backend, self.root, self.solve = program, backend, root, solve
        self.first, self.second = np.concatenate(program.exclusive, axis=1)
        self.scale = program.columns["scale"][self.first]
        self.is_large = program.columns.size > _PAIR_WORK
        self.lower, self.upper = program.columns["lower"].copy(), program.columns["upper"].copy()
        if self.is_large and root.x is not None and root.status == "optimal":
            integer = program.columns["integer"]
            self.lower[integer] = self.upper[integer] = root.x[integer]

    def overlap(self, x: Array) -> Array:
        return np.minimum(x[self.first], x[self.second]) / self.scale

    def is_settled(self, best: Solution, bound: float) -> bool:
        return self.backend.out_of_time or rounding.gap(self.program, best, bound) <= rounding.THOROUGH.gap

    def keep_larger(self) -> Solution:
        best, upper, rounds = self.root, self.upper.copy(), 2 * self.is_large
        while best.x is not None and (both := self.overlap(best.x) > _OVERLAP).any():
            # Fixing only the overlapping pairs can move the overlap to their neighbours, round after round. So each
            # round fixes more pairs, and a large program fixes all at once.
            first, second = best.x[self.first], best.x[self.second]
            closed = both | (first + second > 1e-3 * self.scale) & (rounds > 0) | (rounds > 1)
            upper[np.where(first < second, self.first, self.second)[closed]] = 0.0
            with self.backend.overtime():
                best, rounds = self.solve(best, (self.lower, upper)), rounds + 1
        return best

    def chosen(self, first_open: Array) -> Solution:
        """A variable that must be positive stays open, whatever the advice."""
        first_open = (first_open | (self.lower[self.first] > 0)) & ~(self.lower[self.second] > 0)
        upper = self.upper.copy()
        upper[np.where(first_open, self.second, self.first)] = 0.0
        return self.solve(self.root, (self.lower, upper))

    def branch(self, best: Solution, known_bound: float) -> tuple[Solution, float]:
        """Branch and bound on which variable of the worst pair is zero. Return the best choice and a bound."""
        program, order = self.program, itertools.count()
        queue = [(self.root.cost(program), next(order), self.root, program.columns["upper"])]
        budget = min(_PAIR_WORK // program.columns.size, rounding.THOROUGH.nodes)
        while queue and budget > 1 and not self.is_settled(best, max(queue[0][0], known_bound)):
            _, _, parent, upper = heapq.heappop(queue)
            assert parent.x is not None
            worst = np.argmax(self.overlap(parent.x))
            for closed in (self.first[worst], self.second[worst]):
                bound = np.where(np.arange(len(upper)) == closed, 0.0, upper)
                child, budget = self.solve(parent, (program.columns["lower"], bound)), budget - 1
                if child.status == "time_limit":  # That choice is still open, and counts for the gap.
                    heapq.heappush(queue, (parent.cost(program), next(order), parent, bound))
                elif child.x is not None and child.cost(program) < best.cost(program):
                    if self.overlap(child.x).max() > _OVERLAP:
                        heapq.heappush(queue, (child.cost(program), next(order), child, bound))
                    else:
                        best = child
        return best, max(queue[0][0], known_bound) if queue else best.cost(program)


def advice_by_milp(program: Program, backend: Backend, root: Solution) -> Advice:
    """A binary for each pair, on the program's tangents at `root`. It sees the grid's limits, which prices do not."""
    assert root.x is not None
    first, second = np.concatenate(program.exclusive, axis=1)
    lower, upper = program.columns["lower"].copy(), program.columns["upper"].copy()
    integer = program.columns["integer"]
    lower[integer] = upper[integer] = root.x[integer]
    free = (lower[first] < upper[first]) & (lower[second] < upper[second])
    if free.sum() > _MOST_BINARIES or program.columns.size > _PAIR_WORK or program.cones:
        return Advice(-np.inf, None)
    if np.count_nonzero(program.rows["lower"] < program.rows["upper"]) > _MOST_INEQUALITIES:
        return Advice(-np.inf, None)
    if not np.isfinite(upper[first[free]] + upper[second[free]]).all():
        return Advice(-np.inf, None)
    program.refine(None)
    subproblem = Subproblem(Linearisation(program, root.x), lower, upper)
    highs = Backend("highs", _MILP_OPTIONS).on_clock_of(backend)
    output = highs.solve(subproblem.with_either_or(first[free], second[free]))
    if output.x is None:
        return Advice(-np.inf, None)
    x = subproblem.point(output.x)
    first_open = upper[first] > 0
    idle = np.maximum(x[first], x[second]) <= _OVERLAP * program.columns["scale"][first]
    first_open[free] = np.where(idle, root.x[first] >= root.x[second], x[first] > x[second])[free]
    return Advice(-np.inf if output.bound is None else output.bound / subproblem.scaled(1.0), first_open)
