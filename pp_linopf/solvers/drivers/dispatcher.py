"""Solve any program: choose its driver."""

from collections.abc import Callable
from dataclasses import dataclass

from pp_linopf.arrays import Array
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import mixed_integer, rounding, sequential
from pp_linopf.solvers.solution import Solution

_MOST_FOR_RESTORATION = 10_000
"""Up to this many variables, the sequential driver finds the least violation of coupled steps within seconds."""


@dataclass(frozen=True, kw_only=True)
class SolveRequest:
    """With `as_milp`, integers go to a mixed-integer solver; without, they are rounded within `search_limits`.

    `start` is a solution to begin from, and `bounds` stand in for the variables' own. With `batched_steps`, the number
    of steps, the interior point driver is tried first. Without `explain`, its failure is final. With `never_worse`, the
    integer values that the program starts from are tried too. `rough_will_do` says of a point near the optimum whether
    it is all that the caller needs.
    """

    as_milp: bool = False
    search_limits: rounding.SearchLimits = rounding.THOROUGH
    start: Solution | None = None
    bounds: tuple[Array, Array] | None = None
    batched_steps: int = 0
    explain: bool = True
    never_worse: bool = False
    rough_will_do: Callable[[Array], bool] | None = None

    def bounds_in(self, program: Program) -> tuple[Array, Array]:
        return self.bounds or (program.columns["lower"], program.columns["upper"])

    def start_point(self, program: Program) -> Array:
        return program.columns["start"] if self.start is None or self.start.x is None else self.start.x


def solve(program: Program, backend: Backend, request: SolveRequest) -> Solution:
    lower, upper = request.bounds_in(program)
    if not (program.columns["integer"] & (lower < upper)).any():
        return _continuous(program, backend, lower, upper, request)
    if request.as_milp:
        return mixed_integer.solve(program, backend, lower, upper)
    return rounding.solve(program, backend, lower, upper, request.start, request.search_limits, request.never_worse)


def _continuous(program: Program, backend: Backend, lower: Array, upper: Array, request: SolveRequest) -> Solution:
    if request.batched_steps:
        from pp_linopf.solvers.drivers.interior_point import iteration, least_violation

        found = iteration.solve(program, request.batched_steps, backend, lower, upper, request.rough_will_do)
        if found is not None and found.solved.all():
            return Solution(status="optimal", x=found.x, dual=found.dual, warnings=(sequential.SLOW,) * found.damped)
        if backend.seconds_left <= 0:
            return Solution(status="time_limit")
        if found is not None and not request.explain:
            return Solution(status="failed")
        is_large = found is not None and found.linked and program.columns.size > _MOST_FOR_RESTORATION
        if is_large and (verdict := least_violation.solve(program, request.batched_steps, backend, lower, upper)):
            return verdict
    return sequential.solve(program, backend, lower, upper, request.start)
