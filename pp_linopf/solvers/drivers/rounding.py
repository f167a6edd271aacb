"""Integer variables of a program with smooth rows: relax, round, then search the neighbourhood."""

import heapq
import itertools
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import sequential
from pp_linopf.solvers.solution import Solution


@dataclass(frozen=True)
class SearchLimits:
    """The search ends after `nodes` branches, or when no open one promises more than `gap` of the objective."""

    nodes: int = 200
    gap: float = 3e-4


THOROUGH = SearchLimits()
_INTEGER_TOLERANCE = 1e-4
_BRANCH_TOLERANCE = 1e-4
"""The residual to which branches are solved; only the winner is solved in full."""


def solve(
    program: Program,
    backend: Backend,
    lower: Array,
    upper: Array,
    start: Solution | None,
    search_limits: SearchLimits,
    never_worse: bool = False,
) -> Solution:
    """With `never_worse`, the result is at least as good as the integer values that the program starts from."""
    search = _Search(program, backend, lower, upper)
    relaxed = sequential.solve(program, backend, lower, upper, start, tolerance=_BRANCH_TOLERANCE)
    if relaxed.x is None:
        return relaxed
    with backend.overtime():
        best = search.fixed(relaxed, relax=relaxed.status != "optimal" or not search_limits.nodes)
        if relaxed.status != "optimal":
            return best
        if best.status != "optimal":
            best = search.dive(relaxed)
    if never_worse and gap(program, best, relaxed.cost(program)) > 0:
        present = search.fixed(relaxed, relax=False, at=program.columns["start"])
        best = present if present.cost(program) < best.cost(program) else best
    return search.branch(relaxed, best, search_limits)


def gap_base(objective: float, cost_scale: float) -> float:
    """The base of a relative gap. An objective may be zero by chance, so a share of its typical size is the floor."""
    return max(abs(objective), 1e-4 * cost_scale)


def gap(program: Program, best: Solution, bound: float) -> float:
    cost = best.cost(program)
    return np.inf if np.isinf(cost) else max(cost - bound, 0.0) / gap_base(cost, program.cost_scale)


class _Search:
    def __init__(self, program: Program, backend: Backend, lower: Array, upper: Array) -> None:
        self.program, self.backend, self.lower, self.upper = program, backend, lower, upper
        self.ints = np.flatnonzero(program.columns["integer"] & (lower < upper))

    def within(self, low: Array, high: Array, start: Solution, tolerance: float, relax: bool) -> Solution:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.ints], upper[self.ints] = low, high
        return sequential.solve(self.program, self.backend, lower, upper, start, tolerance=tolerance, relax=relax)

    def fixed(self, near: Solution, relax: bool, at: Array | None = None) -> Solution:
        """Solve in full, from `near`, at the integers nearest to it or to `at`."""
        assert near.x is not None
        nearest = np.round((near.x if at is None else at)[self.ints])
        return self.within(nearest, nearest, near, sequential.TOLERANCE, relax)

    def dive(self, current: Solution) -> Solution:
        """Fix one variable of every step at a time. Where a limit then breaks, round the other way."""
        program = self.program
        steps = np.zeros(program.columns.size, np.intp)
        for _, ids in program.variable_blocks:
            if ids.ndim > 1:
                steps[ids] = np.arange(len(ids)).reshape(-1, *[1] * (ids.ndim - 1))
        steps = steps[self.ints]
        low, high = self.lower[self.ints], self.upper[self.ints]
        while (low < high).any() and current.x is not None:
            value = current.x[self.ints]
            loose = np.flatnonzero(low < high)
            loose = loose[np.argsort(-np.abs(value - np.round(value))[loose], kind="stable")]
            chosen = loose[np.unique(steps[loose], return_index=True)[1]]
            low[chosen] = high[chosen] = np.round(value[chosen])
            trial = self.within(low, high, current, _BRANCH_TOLERANCE, True)
            if trial.status != "optimal":
                before = self._excess_by_step(trial, steps)
                flip = chosen[before[chosen] > sequential.NEGLIGIBLE_SLACK]
                first = low.copy()
                low[flip] = high[flip] = first[flip] + np.sign(np.round(value - first, 6))[flip]
                other = self.within(low, high, current, _BRANCH_TOLERANCE, True)
                worse = flip[(self._excess_by_step(other, steps) > before)[flip]]
                low[worse] = high[worse] = first[worse]
                trial = self.within(low, high, current, _BRANCH_TOLERANCE, True) if len(worse) else other
            current = trial
        return current if current.x is None else self.fixed(current, relax=True)

    def _excess_by_step(self, solution: Solution, steps: Array) -> Array:
        if solution.slack is None:
            return np.full(len(steps), 0.0 if solution.status == "optimal" else np.inf)
        row_steps = self.program.rows["step"][: len(solution.slack)]
        for_all_steps = np.isin(self.ints, np.concatenate([[], *self.program.for_all_steps]))
        own = np.bincount(row_steps, solution.slack, steps.max() + 1)[steps]
        return np.where(for_all_steps, solution.slack.sum(), own)

    def branch(self, relaxed: Solution, best: Solution, search_limits: SearchLimits) -> Solution:
        """Split the ranges around the relaxed point, most promising first, until none can beat `best`."""
        order = itertools.count()
        queue = [(relaxed.cost(self.program), next(order), relaxed, self.lower[self.ints], self.upper[self.ints])]
        nodes = 0
        while (
            queue
            and gap(self.program, best, queue[0][0]) > search_limits.gap
            and nodes < search_limits.nodes
            and not self.backend.out_of_time
        ):
            node = heapq.heappop(queue)
            _, _, parent, low, high = node
            assert parent.x is not None
            value = parent.x[self.ints]
            distance = np.abs(value - np.round(value))
            if distance.max() < _INTEGER_TOLERANCE:
                with self.backend.overtime():
                    leaf = self.fixed(parent, relax=False)
                if leaf.status == "time_limit":
                    heapq.heappush(queue, node)
                best = leaf if leaf.cost(self.program) < best.cost(self.program) else best
                continue
            split = np.arange(len(value)) == np.argmax(distance)
            for bounds in ((low, np.where(split, np.floor(value), high)), (np.where(split, np.ceil(value), low), high)):
                child = self.within(*bounds, parent, _BRANCH_TOLERANCE, False)
                nodes += 1
                if child.status == "optimal":
                    heapq.heappush(queue, (child.cost(self.program), next(order), child, *bounds))
                elif child.status == "time_limit":  # That range is still open, and counts for the gap.
                    heapq.heappush(queue, (node[0], next(order), parent, *bounds))
        if best.status != "optimal":
            return Solution(status="time_limit") if self.backend.out_of_time else best
        left = gap(self.program, best, queue[0][0]) if queue else 0.0
        stopped = left > search_limits.gap and self.backend.out_of_time
        warnings = (f"time_limit_s ended the search for discrete positions, at a gap of {left:.2%}",) if stopped else ()
        return replace(best, gap=left, warnings=best.warnings + warnings)
