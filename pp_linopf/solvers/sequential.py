"""Sequential convex programming: the driver for continuous programs, with or without smooth rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.expr import Expr
from pp_linopf.program.local import Local, Step
from pp_linopf.program.program import Program
from pp_linopf.program.standard import Answer, Status
from pp_linopf.solvers.backend import Backend

TOLERANCE = 1e-7
"""The largest residual of a smooth row, relative to the typical size of its terms."""

NEGLIGIBLE_SLACK = 1e-6
"""A limit exceeded by less than this share of its `give` counts as met."""

_MOST_PASSES = 120
_PATIENT_PASSES = 70
_MOST_REJECTIONS = 8
_MOST_RETREATS = 8
_FINAL_DAMPING = 1e-4
_ELASTIC_DAMPING = 1e-6
_CUT_SHORT = "time_limit_s ended the passes: the result is feasible, but may not be optimal"


@dataclass(frozen=True)
class Solution:
    """Where a driver ended. If `status` is "infeasible", `x` is the least relaxation, when one was found."""

    status: Status
    x: Array | None = None
    dual: Array | None = None
    slack: Array | None = None
    gap: float = 0.0
    notes: tuple[str, ...] = ()

    def cost(self, program: Program) -> float:
        """The objective with its tie-breaks; infinite unless the solution is one."""
        return program.objective(self.x, tie_breaks=True) if self.status == "optimal" and self.x is not None else np.inf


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
    """Linearise and solve until the smooth rows hold and a further step would gain nothing.

    Limits are hard as long as the linearised program can meet them. Where it cannot, and `relax`
    allows, passes seek the least excess until that vanishes or settles. A pass that
    overshoots is repeated with more damping, and a point whose tangents have no solution is pulled back.
    """
    warm = start is not None and start.x is not None
    x = np.clip(start.x if start is not None and start.x is not None else program.columns["start"], lower, upper)
    dual = start.dual if start is not None and start.status == "optimal" else None
    local = Local(program, x)
    leeway: Any = 0.0
    damping, elastic, rejections, residual = 0.0, False, 0, np.inf
    before, retreats, finishing, feasible = None, 0, 0.0, None
    steps = program.rows["step"].max(initial=0) + 1
    for passes in range(_MOST_PASSES):
        curvature = local.curvature(dual)
        step = Step(local, lower, upper, curvature=curvature, damping=damping, elastic=elastic, leeway=leeway)
        answer = backend.solve(step.standard) if step.consistent else Answer("infeasible")
        if answer.x is None:
            rows = program.rows.size
            if answer.status == "unbounded":
                program.refine(None)
            if program.rows.size > rows:
                local, leeway = Local(program, local.x), 0.0
            elif answer.status in ("infeasible", "failed") and relax and not elastic:
                elastic, leeway, damping = True, 0.0, _ELASTIC_DAMPING * bool(program.smooth)
            elif answer.status in ("unbounded", "failed") and program.smooth and damping < 1e-2 and relax:
                damping = max(100 * damping, 1e-4)
            elif answer.status != "time_limit" and before is not None and retreats < _MOST_RETREATS and relax:
                local, retreats = Local(program, (before + local.x) / 2), retreats + 1
            elif answer.status == "time_limit" and feasible is not None:
                return feasible
            else:
                return Solution(answer.status)
            continue

        x = step.point(answer.x)
        rows = program.rows.size
        broken = program.refine(x)
        slack = step.slack(answer.x) if elastic else np.zeros(rows)
        new_dual = None if answer.dual is None else step.dual(answer.dual)
        if program.rows.size > rows:
            leeway = np.append(np.broadcast_to(leeway, rows), np.zeros(program.rows.size - rows))
        gain = 0.0
        if program.smooth or broken or elastic:
            trial = Local(program, x)
            miss = _miss(trial, slack + np.broadcast_to(leeway, program.rows.size)[:rows])
            if not np.isfinite(miss) or (miss > max(10 * residual, 1.0) and rejections < _MOST_REJECTIONS):
                damping, rejections = max(10 * damping, 1e-3), rejections + 1
                local = Local(program, local.x)
                continue
            gain, damping = _weigh(step, local, trial, curvature, new_dual, damping)
            if gain <= max(tolerance * steps, 1e-4 * slack.sum()) and not broken and (warm or passes):
                # Nothing is left to gain. Damping keeps solver noise in flat directions from undoing feasibility.
                finishing = max(10 * finishing, _FINAL_DAMPING)
                damping, gain = max(damping, min(finishing, 1.0)), 0.0
            elif elastic and program.smooth:
                damping = max(damping, _ELASTIC_DAMPING)
            if passes > _PATIENT_PASSES:
                damping = max(damping, 1e-4 * 2.0 ** (passes - _PATIENT_PASSES))
            before, local, residual = local.x if program.smooth else None, trial, miss
        else:
            residual = 0.0
        dual = new_dual
        # Passes by LU cost next to nothing, so a plain power flow is taken as far as runpp takes it.
        settled = residual <= tolerance * (1e-3 if backend.tally.name == "lu" else 1.0) and not gain and not broken
        if residual <= tolerance and not broken and not elastic:
            feasible = Solution("optimal", x, dual, notes=(_CUT_SHORT,))
        if elastic and slack.max(initial=0.0) <= NEGLIGIBLE_SLACK:
            elastic, dual, damping, finishing = False, None, 0.0, 0.0
            leeway = np.append(slack, np.zeros(program.rows.size - rows)) + (0.1 * NEGLIGIBLE_SLACK if settled else 0.0)
        elif settled and elastic:
            return Solution("infeasible", x, slack=slack)
        elif settled:
            slow = ("the passes converged slowly and were damped: the result is feasible, but may not be optimal",)
            return Solution("optimal", x, dual, notes=slow if passes > _PATIENT_PASSES else ())
    return Solution("failed")


def _miss(local: Local, allowed: Array) -> float:
    """The largest scaled residual of a smooth row, beyond the excess that its limit was allowed."""
    count = len(allowed)
    excess = local.excess()[:count] - allowed * local.program.rows["give"][:count]
    smooth = local.smooth_rows[:count]
    return float((excess[smooth] / local.row_size[:count][smooth]).max(initial=0.0))


def _weigh(
    step: Step, old: Local, new: Local, curvature: list[tuple[Expr, Array]], dual: Array | None, damping: float
) -> tuple[float, float]:
    """What the step's curvature was worth, and the damping for the next step.

    The Lagrangian is the merit function. The smooth rows' departure from their tangents, weighted by
    their multipliers, is its true curvature along the step. Damping makes up what the model lacked.
    """
    program, move = old.program, new.x - old.x
    length = float(((move / old.scale)[old.curved] ** 2).sum())
    if not length:
        return 0.0, damping
    modelled = step.scaled(sum(float((weight * expr.value(move) ** 2).sum()) for expr, weight in curvature))
    if dual is None:
        return modelled + damping * length, damping
    count = len(old.value)
    departure = new.value[:count] - old.value - np.bincount(old.row, old.coef * move[old.column], count)
    actual = step.scaled(float(dual[old.smooth_rows] @ departure[old.smooth_rows]))
    own = step.scaled(sum(float((c.weight * c.expr.value(move) ** 2).sum()) for c in program.costs if c.squared))
    gain = max(modelled + damping * length, abs(actual))
    if actual + own > 1.5 * (modelled + own + damping * length):
        return gain, (actual - modelled) / length
    if actual + own < 0.7 * (modelled + own + damping * length):
        return gain, max((actual - modelled) / length, damping / 3)
    return gain, damping
