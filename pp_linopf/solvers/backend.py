"""The choice of back end for each convex or mixed-integer program."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pp_linopf.errors import InvalidInput
from pp_linopf.program.standard import Answer, Standard
from pp_linopf.solvers import clarabel_solver, highs_solver, lu_solver, outer, piqp_solver

_LARGEST_SIMPLEX = 5000
_DIRECT: dict[str, Callable[..., Answer]] = {
    "highs": highs_solver.solve,
    "piqp": piqp_solver.solve,
    "clarabel": clarabel_solver.solve,
}


class Backend:
    """A user's `solver`, `solver_options` and `time_limit_s`. The clock starts when it is made."""

    def __init__(
        self, name: str | None = None, options: Mapping[str, Any] | None = None, time_limit_s: float | None = None
    ) -> None:
        if name is not None and not (isinstance(name, str) and (name in _DIRECT or name.startswith("pyomo:"))):
            raise InvalidInput(f"solver must be None, 'highs', 'piqp', 'clarabel' or 'pyomo:NAME', not {name!r}")
        if options is not None and not isinstance(options, Mapping):
            raise InvalidInput(f"solver_options must be a dict, not {options!r}")
        if time_limit_s is not None and not (isinstance(time_limit_s, Real) and time_limit_s > 0):
            raise InvalidInput(f"time_limit_s must be a positive number, not {time_limit_s!r}")
        self.name, self.options = name, dict(options or {})
        self.deadline = math.inf if time_limit_s is None else time.time() + float(time_limit_s)
        self.used = name or ""
        self.calls = 0
        self.closed_form = self._integers_solved = False
        self._memory: dict[str, Any] = {}
        self.tick: Callable[[], Any] = lambda: None
        """Called before each solve, for progress bars."""

    def fresh(self) -> "Backend":
        """The same choices and deadline, for a part of the work that is counted on its own."""
        twin = Backend(self.name, self.options)
        twin.deadline, twin.closed_form = self.deadline, self.closed_form
        return twin

    def absorb(self, used: str, calls: int) -> None:
        self.used = used if self.used in ("", "lu") and used else self.used
        self.calls += calls

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.time()

    @property
    def takes_integers(self) -> bool:
        return self.name not in ("piqp", "clarabel")

    def solve(self, standard: Standard) -> Answer:
        if self.seconds_left <= 0:
            return Answer("time_limit")
        self.calls += 1
        self.tick()
        if not standard.size:
            return Answer("optimal", np.empty(0), np.zeros(len(standard.row_lower)))
        if self.closed_form:
            self.used = "lu"
            if (answer := lu_solver.stationary_point(standard)) is None:
                raise InvalidInput(
                    "model 'analytical' has no closed form with shedding, pwl_cost, storage over time, inequalities in "
                    "extra_constraints, or this study: use 'quadratic'"
                )
            return answer
        if self.name is not None and self.name.startswith("pyomo:"):
            return self._through_pyomo(standard, self.name.removeprefix("pyomo:"))
        if standard.integer.any():
            self.used, self._integers_solved = "highs", True
            if standard.squares or standard.cones:
                return outer.solve(standard, self.options, self.seconds_left, _second_opinion)
            return highs_solver.solve(standard, self.options, self.seconds_left)
        if self.name is None and not self.options and (answer := lu_solver.solve(standard)) is not None:
            self.used = self.used or "lu"
            return answer
        return self._convex(standard)

    def _convex(self, standard: Standard) -> Answer:
        if standard.cones and self._integers_solved:
            # HiGHS chose the whole numbers, and any options are its own. It cannot solve the cones that remain.
            return _second_opinion(standard)
        if standard.cones and self.name not in (None, "clarabel"):
            raise InvalidInput(f"solver {self.name!r} takes no cones, which this model has: use 'clarabel' or None")
        simplex = not standard.squares and standard.size <= _LARGEST_SIMPLEX
        if self.options and self.used:
            name = self.used
        else:
            name = self.name or ("clarabel" if standard.cones else "highs" if simplex else "piqp")
        if self.used in ("", "lu"):
            self.used = name
        if name == "highs" and self.name is None and not simplex:
            return _second_opinion(standard)
        extra = (self._memory,) if name == "piqp" else ()
        answer = _DIRECT[name](standard, self.options, max(self.seconds_left, 1e-3), *extra)
        doubtful = answer.status in ("failed", "unbounded") or (name, answer.status) == ("piqp", "infeasible")
        if doubtful and not self.options and name != "clarabel":
            return clarabel_solver.solve(standard, {}, max(self.seconds_left, 1e-3))
        return answer

    def _through_pyomo(self, standard: Standard, name: str) -> Answer:
        from pp_linopf.solvers import pyomo_solver

        answer = pyomo_solver.solve(standard, name, self.options, self.seconds_left)
        if answer.status == "failed" and not standard.integer.any() and not self.options:
            return _second_opinion(standard)
        if answer.x is not None and not standard.integer.any():
            # Pyomo's interfaces differ in whether they return multipliers, and in their sign.
            return replace(answer, dual=_second_opinion(standard).dual)
        return answer


def _second_opinion(standard: Standard) -> Answer:
    """Solve a continuous program with the default solvers, whatever the user chose."""
    return Backend().solve(standard)
