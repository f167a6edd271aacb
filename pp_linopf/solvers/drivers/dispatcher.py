"""Solve any program: choose the driver for its integers."""

from dataclasses import dataclass

from pp_linopf.arrays import Array
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import mixed_integer, rounding, sequential
from pp_linopf.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class SolveRequest:
    """With `as_milp`, integers go to a mixed-integer solver; without, they are rounded within `search_limits`.

    `start` is a solution to begin from, and `bounds` stand in for the variables' own.
    """

    as_milp: bool = False
    search_limits: rounding.SearchLimits = rounding.THOROUGH
    start: Solution | None = None
    bounds: tuple[Array, Array] | None = None

    def bounds_in(self, program: Program) -> tuple[Array, Array]:
        return self.bounds or (program.columns["lower"], program.columns["upper"])

    def start_point(self, program: Program) -> Array:
        return program.columns["start"] if self.start is None or self.start.x is None else self.start.x


def solve(program: Program, backend: Backend, request: SolveRequest) -> Solution:
    lower, upper = request.bounds_in(program)
    if not (program.columns["integer"] & (lower < upper)).any():
        return sequential.solve(program, backend, lower, upper, request.start)
    if request.as_milp:
        return mixed_integer.solve(program, backend, lower, upper)
    return rounding.solve(program, backend, lower, upper, request.start, request.search_limits)
