"""The choice of back end for each convex or mixed-integer program."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.program.standard import SolverOutput, StandardForm
from pp_linopf.solvers.backends import clarabel_solver, highs_solver, lu_solver, outer, piqp_solver

_LARGEST_SIMPLEX = 5000
"""Up to this many variables HiGHS's simplex is faster on a linear program than PIQP."""

_BREAKDOWNS_TO_SWITCH = 2
"""A breakdown costs PIQP all its iterations. After this many in a row, large programs go to Clarabel first."""

_OVERTIME_S = 0.6
"""After the time limit, this much is allowed for turning the best point of a search into a full answer."""

_LOOSEST = 1e-4
"""A point that breaks the scaled program by more than this is no solution, whatever its solver says."""

_DIRECT: dict[str, Callable[..., SolverOutput]] = {
    "highs": highs_solver.solve,
    "piqp": piqp_solver.solve,
    "clarabel": clarabel_solver.solve,
}


@dataclass
class Tally:
    """The calls that were made, and how many of the answers that were used each solver gave."""

    calls: int = 0
    answers: Counter[str] = field(default_factory=Counter)

    def credit(self, solver: str, answers: int = 1) -> None:
        self.answers[solver] += answers

    def add(self, other: "Tally") -> None:
        self.calls += other.calls
        self.answers.update(other.answers)

    @property
    def name(self) -> str:
        """The solver that gave most answers. Power flows by LU accompany most studies, and count only on their own."""
        return max(self.answers, key=lambda solver: (solver != "lu", self.answers[solver]), default="")


class Backend:
    """A user's `solver`, `solver_options` and `time_limit_s`. The clock starts when it is made."""

    def __init__(
        self, name: str | None = None, options: Mapping[str, Any] | None = None, time_limit_s: float | None = None
    ) -> None:
        if name is not None and not (isinstance(name, str) and (name in _DIRECT or name.startswith("pyomo:"))):
            raise InvalidInput(f"solver must be None, 'highs', 'piqp', 'clarabel' or 'pyomo:NAME', not {quoted(name)}")
        if options is not None and not (isinstance(options, Mapping) and all(isinstance(key, str) for key in options)):
            raise InvalidInput(f"solver_options must be a dict of option names and values, not {quoted(options)}")
        if time_limit_s is not None and not (isinstance(time_limit_s, Real) and time_limit_s > 0):
            raise InvalidInput(f"time_limit_s must be a positive number, not {quoted(time_limit_s)}")
        self.name, self.options = name, dict(options or {})
        self.options_owner = name
        """The solver that `options` are for: the one that was named, or else the first that is chosen."""
        self.deadline = math.inf if time_limit_s is None else time.time() + float(time_limit_s)
        self.tally = Tally()
        self.last_failure = ""
        """How the latest solve ended, if it gave no point."""
        self._integers_solved = False
        self._piqp_breakdowns = 0
        """How often in a row Clarabel has solved what PIQP could not."""
        self._overtime_s = 0.0
        self._memory: dict[str, Any] = {}
        self.tick: Callable[[], Any] = lambda: None
        """Called before each solve, for progress bars."""

    def fresh(self) -> "Backend":
        """The same choices and deadline, for a part of the work that is counted on its own."""
        return type(self)(self.name, self.options).on_clock_of(self)

    def with_defaults(self) -> "Backend":
        """The same deadline with the default solvers, for programs that the user's choice was not meant for."""
        return Backend().on_clock_of(self)

    def on_clock_of(self, other: "Backend") -> "Backend":
        self.deadline, self._overtime_s = other.deadline, other._overtime_s
        return self

    @property
    def out_of_time(self) -> bool:
        """Whether searches must stop."""
        return time.time() >= self.deadline

    @property
    def seconds_left(self) -> float:
        """How long a solver may still run."""
        return self.deadline + self._overtime_s - time.time()

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Let solvers run a little beyond the time limit, so that what a search has found is not lost."""
        before, self._overtime_s = self._overtime_s, _OVERTIME_S
        try:
            yield
        finally:
            self._overtime_s = before

    @property
    def is_default(self) -> bool:
        """Whether the user has left the choice of solver to us. Options are meant for one of the back ends."""
        return self.name is None and not self.options

    @property
    def takes_integers(self) -> bool:
        return self.name not in ("piqp", "clarabel")

    def solve(self, standard: StandardForm) -> SolverOutput:
        if self.seconds_left <= 0:
            return SolverOutput(status="time_limit")
        self.tally.calls += 1
        self.tick()
        if not standard.size:
            return SolverOutput(status="optimal", x=np.empty(0), dual=np.zeros(len(standard.row_lower)))
        return self._solve(standard)

    def _solve(self, standard: StandardForm) -> SolverOutput:
        if self.is_default and (output := lu_solver.solve(standard)) is not None:
            self.tally.credit("lu")
            return output
        if standard.integer.any():
            return self._mixed_integer(standard)
        return self._continuous(standard)

    def _mixed_integer(self, standard: StandardForm) -> SolverOutput:
        solver = self.name if self.name is not None and self.name.startswith("pyomo:") else "highs"
        self._integers_solved = solver == "highs"
        self.tally.credit(solver)
        output = self._call(solver, standard)
        if output.status == "infeasible_or_unbounded":
            # Without an objective a program cannot be unbounded, so this tells the two apart.
            check = self._call(solver, replace(standard, cost=0 * standard.cost, squares=[]))
            return replace(output, status="infeasible" if check.x is None else "unbounded")
        return output

    def _continuous(self, standard: StandardForm) -> SolverOutput:
        """Ask the chosen solver. Where it breaks down, or its verdict is not to be trusted, ask another."""
        solver = first = self._choose(standard)
        output = self._call(solver, standard)
        broke_down = output.status == "failed"
        doubtful = broke_down or output.status in ("unbounded", "infeasible_or_unbounded")
        doubtful |= (solver, output.status) == ("piqp", "infeasible")
        if doubtful and not output.capped and solver != "clarabel":
            solver, output = "clarabel", self._call("clarabel", standard)
        if first == "piqp" and (output.x is not None or not broke_down):
            self._piqp_breakdowns = self._piqp_breakdowns + 1 if broke_down else 0
        elif first == "clarabel" and broke_down and self._piqp_breakdowns:
            self._piqp_breakdowns = 0
            return self._continuous(standard) if self._choose(standard) == "piqp" else output
        if output.x is not None and solver.startswith("pyomo:"):
            # Pyomo's interfaces differ in whether they return multipliers, and in their sign.
            output = replace(output, dual=self.with_defaults().solve(standard).dual)
        # Once HiGHS has chosen the integers, the result is its own, whoever computes the rest.
        if output.x is not None and not self._integers_solved:
            self.tally.credit(solver)
        return output

    def _choose(self, standard: StandardForm) -> str:
        if self.name is not None and self.name.startswith("pyomo:"):
            return self.name
        if standard.cones:
            if self.name not in (None, "clarabel") and not self._integers_solved:
                raise InvalidInput(f"solver {self.name!r} takes no cones, which this model has: use 'clarabel' or None")
            return "clarabel"
        if self.name is not None:
            return self.name
        if self._piqp_breakdowns >= _BREAKDOWNS_TO_SWITCH and standard.size > _LARGEST_SIMPLEX:
            return "clarabel"
        if self.options and self.options_owner in ("piqp", "clarabel"):
            return self.options_owner
        return "highs" if not standard.squares and standard.size <= _LARGEST_SIMPLEX else "piqp"

    def _call(self, solver: str, standard: StandardForm) -> SolverOutput:
        self.options_owner = self.options_owner or solver
        options = self.options if solver == self.options_owner else {}
        seconds = max(self.seconds_left, 1e-3)
        if solver.startswith("pyomo:"):
            from pp_linopf.solvers.backends import pyomo_solver

            output = pyomo_solver.solve(standard, solver.removeprefix("pyomo:"), options, seconds)
        elif standard.integer.any() and (standard.squares or standard.cones):
            output = outer.solve(standard, options, seconds, lambda convex: self.with_defaults().solve(convex))
        else:
            output = _DIRECT[solver](standard, options, seconds, *([self._memory] if solver == "piqp" else []))
        # Options can loosen a solver's tolerances until it calls anything solved.
        unchecked = bool(options) or solver.startswith("pyomo:")
        if unchecked and output.x is not None and not standard.violation(output.x) <= _LOOSEST:
            output = SolverOutput(status="failed", reason="a point that breaks the constraints")
        self.note_ending(solver, output)
        return output

    def note_ending(self, solver: str, output: SolverOutput) -> None:
        limit = ", at a limit in solver_options" if output.capped else ""
        self.last_failure = (
            "" if output.x is not None else f"{solver!r} ended with {output.reason or output.status}{limit}"
        )


class ClosedFormBackend(Backend):
    """Solves a program that has equations only, from its optimality conditions."""

    def _solve(self, standard: StandardForm) -> SolverOutput:
        self.tally.credit("lu")
        if (output := lu_solver.stationary_point(standard)) is None:
            raise InvalidInput(
                "model 'analytical' has no closed form with shedding, pwl_cost, storage over time, inequalities in "
                "extra_constraints, or this study: use 'quadratic'"
            )
        return output
