"""Sequential quadratic programming (SQP): the driver for continuous programs, with or without non-linear rows.

Each pass linearises the rows at the present iterate and solves one convex subproblem for the step. Its Hessian is the
convex part of the Lagrangian's, plus a damping term that does the work of a trust region. Where the linearised limits
cannot be met, a restoration phase seeks the least violation, with a slack on every soft limit. That is the elastic
mode of SNOPT, the sparse SQP method of Gill, Murray and Saunders. A linear or conic program takes one pass, and one
more whenever a lazy limit turns out to be broken.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.expr import Expr
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.program.program import Program
from pp_linopf.program.standard import SolverOutput, Status
from pp_linopf.program.subproblem import LEAST_COST_WEIGHT, Subproblem
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.damping import Damping
from pp_linopf.solvers.solution import Solution

TOLERANCE = 1e-7
"""The largest residual of a non-linear row, relative to the typical size of its terms. A step that is worth less than
this share of the objective's typical size ends the passes."""

NEGLIGIBLE_SLACK = 1e-6
"""A limit exceeded by less than this share of its `violation_unit` counts as met."""

_POWER_FLOW_SHARPNESS = 1e-3
"""Passes by LU cost next to nothing, so a plain power flow is taken this much further: as far as `runpp` takes it."""

_SETTLED_VIOLATION = 1e-4
"""Restoration ends when a step is worth less than this share of the violation that is left."""

_FIRST_COST_WEIGHT = 30.0
_FADING = 0.03
"""The objective's weight against the violations when restoration starts, and the factor on it in each pass. So the
first step follows the objective, the second weighs both alike, and by the sixth only the violations count."""

_MOST_GRADUAL_STARTS = 3
"""Following the objective can lead back, again and again, to the point whose tangents misled the last restoration."""

_NEAR_MISS = 0.02
"""Passes that went astray end far outside the limits. A violation below this many `violation_unit` is believed."""

_OVERSHOOT = 10.0
"""A step is rejected if it makes the residual this many times worse, and as large as the rows' own terms."""

_MOST_PASSES = 120
_PATIENT_PASSES = 70
"""Ordinary nets take under ten passes, and the hardest transmission cases under this many. After that the passes are
going in circles, and damping is forced up until they stop."""

_MOST_REJECTIONS = 8
"""Each rejection raises the damping tenfold, so this many have tried all that it can do."""

_MOST_RETREATS = 8
"""Each retreat halves the last step, so after this many next to nothing is left of it."""

_CUT_SHORT = "time_limit_s ended the passes: the result is feasible, but may not be optimal"
SLOW = "the passes converged slowly and were damped: the result is feasible, but may not be optimal"


def solve(
    program: Program,
    backend: Backend,
    lower: Array,
    upper: Array,
    start: Solution | None = None,
    *,
    tolerance: float = TOLERANCE,
    relax: bool = True,
) -> Solution:
    """Linearise and solve until the non-linear rows hold and a further step would gain nothing.

    Without `relax` there is no restoration and no second try: a search that only asks "is this branch any good?"
    gets its no at once.
    """
    solution = _passes(_State(program, backend, lower, upper, start, tolerance, relax))
    near_miss = solution.slack is not None and solution.slack.max(initial=0.0) < _NEAR_MISS
    doubtful = relax and solution.status in ("infeasible", "failed") and not near_miss
    if not doubtful or not _starts_loaded(program, lower, upper):
        return solution
    # Set points near or beyond voltage collapse can lead the passes astray, although curtailing them is feasible.
    # If a least violation is known, the second try only looks for a feasible point, and so ends at once without one.
    state = _State(program, backend, lower, upper, None, tolerance, relax=solution.x is None)
    state.start_without_power()
    second = _passes(state)
    return second if second.x is not None else solution


def _starts_loaded(program: Program, lower: Array, upper: Array) -> bool:
    """Whether a non-linear program starts with power in a unit that could give less."""
    columns = program.columns
    reducible = np.clip(columns["start"], lower, upper) != np.clip(0.0, lower, upper)
    return bool(program.smooth) and bool((columns["decision"] & columns["grows"] & reducible).any())


def _passes(state: _State) -> Solution:
    backend = state.backend
    while state.next_pass():
        subproblem = state.subproblem()
        output = backend.solve(subproblem.standard) if subproblem.consistent else SolverOutput(status="infeasible")
        if output.x is None:
            if not state.recover(output.status):
                return state.give_up(output.status)
            continue
        trial = state.evaluate(subproblem, output)
        if state.overshoots(trial):
            state.reject()
            continue
        state.accept(subproblem, trial)
        if (solution := state.phase.conclude(state, trial)) is not None:
            return solution
    return Solution(status="failed")


@dataclass(kw_only=True)
class _Trial:
    """Where a step leads.

    `slack` is each soft limit's violation, and `residual` the largest scaled error of a non-linear row. A program that
    the subproblem represents exactly needs no new `linearisation`.
    """

    x: Array
    dual: Array | None
    slack: Array
    breaks_new_limit: bool
    linearisation: Linearisation | None = None
    residual: float = 0.0
    still_gains: bool = False


class _Optimisation:
    """The phase in which limits are hard, and the objective is minimised."""

    elastic = False
    cost_weight = 1.0

    def conclude(self, state: _State, trial: _Trial) -> Solution | None:
        if trial.residual <= state.tolerance and not trial.breaks_new_limit:
            state.last_feasible = Solution(status="optimal", x=trial.x, dual=trial.dual, warnings=(_CUT_SHORT,))
        if not state.has_converged(trial):
            return None
        warnings = (SLOW,) if state.passes > _PATIENT_PASSES else ()
        return Solution(status="optimal", x=trial.x, dual=trial.dual, warnings=warnings)


class _Restoration:
    """The phase in which soft limits may be broken, and the sum of their violations is minimised.

    From a cold start, the objective first outweighs them, and fades from pass to pass. Early tangents are often
    infeasible by accident, and a first step that ignored the objective could land near a poor local optimum.
    """

    elastic = True

    def __init__(self, gradual: bool) -> None:
        self.cost_weight = _FIRST_COST_WEIGHT if gradual else LEAST_COST_WEIGHT

    def conclude(self, state: _State, trial: _Trial) -> Solution | None:
        converged = state.has_converged(trial)
        if trial.slack.max(initial=0.0) > NEGLIGIBLE_SLACK:
            if self.cost_weight > LEAST_COST_WEIGHT:
                self._fade_objective(state, at_once=converged)
            elif converged:
                return Solution(status="infeasible", x=trial.x, slack=trial.slack)
            return None
        # What is left of the violation stays allowed, or the next subproblem would be infeasible by just that much.
        state.enter(_Optimisation(), allowed_violation=trial.slack + converged * NEGLIGIBLE_SLACK / 10)
        state.dual = None  # Those multipliers priced the violation, and not the objective.
        return None

    def _fade_objective(self, state: _State, at_once: bool) -> None:
        weight = LEAST_COST_WEIGHT if at_once else max(self.cost_weight * _FADING, LEAST_COST_WEIGHT)
        if state.dual is not None:  # Multipliers are in the objective's units, and mostly price the violations.
            state.dual = state.dual * (self.cost_weight / weight)
        self.cost_weight = weight
        state.damping.resume()


class _State:
    """The iterate, and all that one pass hands to the next."""

    def __init__(
        self,
        program: Program,
        backend: Backend,
        lower: Array,
        upper: Array,
        start: Solution | None,
        tolerance: float,
        relax: bool,
    ) -> None:
        self.program, self.backend, self.lower, self.upper = program, backend, lower, upper
        self.tolerance, self.relax = tolerance, relax
        given = None if start is None else start.x
        self.warm = given is not None
        self.iterate = Linearisation(
            program, np.clip(program.columns["start"] if given is None else given, lower, upper)
        )
        self.dual = start.dual if start is not None and start.status == "optimal" else None
        self.curvature: list[tuple[Expr, Array]] = []
        self.residual = np.inf
        self.previous_x: Array | None = None
        self.last_feasible: Solution | None = None
        self.phase: _Optimisation | _Restoration = _Optimisation()
        self.damping = Damping()
        self._allowed_violation = np.empty(0)
        self.passes = self.rejections = self.retreats = self.restorations = 0

    def start_without_power(self) -> None:
        """A flat start: the first pass then sees a lossless grid."""
        idle = np.where(self.program.columns["grows"], 0.0, self.iterate.x)
        self.iterate = Linearisation(self.program, np.clip(idle, self.lower, self.upper))

    def next_pass(self) -> bool:
        self.passes += 1
        return self.passes <= _MOST_PASSES

    def enter(self, phase: _Optimisation | _Restoration, allowed_violation: Array | None = None) -> None:
        self.phase, self.damping = phase, Damping(restoring=phase.elastic and bool(self.program.smooth))
        self._allowed_violation = np.empty(0) if allowed_violation is None else allowed_violation

    def allowed_violation(self, rows: int) -> Any:
        """For the first `rows` rows. Those that were added later are allowed none."""
        known = self._allowed_violation
        return np.append(known, np.zeros(rows - len(known))) if len(known) else 0.0

    def subproblem(self) -> Subproblem:
        self.curvature = self.iterate.curvature(self.dual)
        return Subproblem(
            self.iterate,
            self.lower,
            self.upper,
            curvature=self.curvature,
            damping=self.damping.value,
            elastic=self.phase.elastic,
            cost_weight=self.phase.cost_weight,
            allowed_violation=self.allowed_violation(self.program.rows.size),
        )

    def recover(self, status: Status) -> bool:
        """Change something after a subproblem without a solution. Say whether there was anything left to try."""
        if status == "unbounded" and self._add_all_lazy_limits():
            return True
        if status == "unbounded" and self.phase.elastic and self.phase.cost_weight > LEAST_COST_WEIGHT:
            self.enter(_Restoration(gradual=False))  # Breaking a limit earned more than it cost.
            return True
        if not self.relax or status == "time_limit":
            return False
        if status in ("infeasible", "failed") and not self.phase.elastic:
            self.restorations += 1
            fresh = not self.warm and self.restorations <= _MOST_GRADUAL_STARTS
            self.enter(_Restoration(gradual=bool(self.program.smooth) and fresh))
            return True
        if status in ("unbounded", "failed") and self.program.smooth and self.damping.stiffen():
            return True
        return self._retreat()

    def _add_all_lazy_limits(self) -> bool:
        rows = self.program.rows.size
        self.program.refine(None)
        if self.program.rows.size == rows:
            return False
        self.iterate, self._allowed_violation = Linearisation(self.program, self.iterate.x), np.empty(0)
        return True

    def _retreat(self) -> bool:
        """The last step led to a point whose tangents have no solution. Go half-way back."""
        if self.previous_x is None or self.retreats == _MOST_RETREATS:
            return False
        self.retreats += 1
        self.iterate = Linearisation(self.program, (self.previous_x + self.iterate.x) / 2)
        return True

    def give_up(self, status: Status) -> Solution:
        return self.last_feasible if status == "time_limit" and self.last_feasible else Solution(status=status)

    def evaluate(self, subproblem: Subproblem, output: SolverOutput) -> _Trial:
        assert output.x is not None
        program, x, rows = self.program, subproblem.point(output.x), self.program.rows.size
        trial = _Trial(
            x=x,
            dual=None if output.dual is None else subproblem.dual(output.dual),
            slack=subproblem.slack(output.x) if self.phase.elastic else np.zeros(rows),
            breaks_new_limit=program.refine(x),
        )
        if program.smooth or trial.breaks_new_limit or self.phase.elastic:
            trial.linearisation = Linearisation(program, x)
            trial.residual = trial.linearisation.residual(trial.slack + self.allowed_violation(rows))
        return trial

    def overshoots(self, trial: _Trial) -> bool:
        worse = trial.residual > max(_OVERSHOOT * self.residual, 1.0)
        return not np.isfinite(trial.residual) or (worse and self.rejections < _MOST_REJECTIONS)

    def reject(self) -> None:
        """Stay, and take a shorter step. The rejected point may have brought in lazy limits, hence the new tangents."""
        self.rejections += 1
        self.damping.after_overshoot()
        self.iterate = Linearisation(self.program, self.iterate.x)

    def accept(self, subproblem: Subproblem, trial: _Trial) -> None:
        if trial.linearisation is not None:
            worth = self.damping.adapt(subproblem, self.iterate, trial.linearisation, self.curvature, trial.dual)
            trial.still_gains = self._still_gains(worth, trial)
            if not trial.still_gains and self._may_finish(trial):
                self.damping.finish()
            if self.passes > _PATIENT_PASSES:
                self.damping.force(self.passes - _PATIENT_PASSES)
            self.previous_x = self.iterate.x if self.program.smooth else None
            self.iterate = trial.linearisation
        self.dual, self.residual = trial.dual, trial.residual

    def _may_finish(self, trial: _Trial) -> bool:
        """A first step from a cold start has no multipliers behind it, so its worth says nothing."""
        return not trial.breaks_new_limit and (self.warm or self.passes > 1)

    def _still_gains(self, worth: float, trial: _Trial) -> bool:
        steps = self.program.rows["step"].max(initial=0) + 1
        negligible = max(self.tolerance * steps, _SETTLED_VIOLATION * trial.slack.sum())
        return worth > (negligible if self._may_finish(trial) else 0.0)

    def has_converged(self, trial: _Trial) -> bool:
        tolerance = self.tolerance * (_POWER_FLOW_SHARPNESS if self.backend.tally.name == "lu" else 1.0)
        return trial.residual <= tolerance and not trial.still_gains and not trial.breaks_new_limit
