"""The damping of the SQP driver: a weight on the squared length of each step, as in the Levenberg-Marquardt method.

Variables and the objective arrive scaled to about 1, so a damping of 1 makes a step of typical size cost as much as
the whole objective.
"""

from pp_linopf.arrays import Array
from pp_linopf.program.expr import Expr
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.program.subproblem import Subproblem

_RESTORING = 1e-6
"""A sum of violations is linear, so restoration needs this little to keep its steps from jumping between vertices."""

_SLIGHT = 1e-4
"""Enough to bound a step in a direction that the objective does not see, and too little to slow down a real one."""

_AFTER_OVERSHOOT = 1e-3
"""The least damping that visibly shortens a step."""

_STIFF = 1e-2
"""A subproblem that fails with this much damping does not fail for lack of it."""

_GROWTH = 10.0
_TOO_FLAT, _TOO_CURVED = 1.5, 0.7
"""The damping changes when the true curvature along a step is outside these multiples of the modelled one."""

_FASTEST_DECAY = 3.0
"""A step can happen to miss the directions that needed the damping, so it is divided by no more than this in a pass."""


class Damping:
    def __init__(self, restoring: bool = False) -> None:
        self._least = _RESTORING if restoring else 0.0
        self.value = self._least
        self._finishing = 0.0
        self._forced = False

    def after_overshoot(self) -> None:
        self.value = max(_GROWTH * self.value, _AFTER_OVERSHOOT)

    def stiffen(self) -> bool:
        """After a subproblem that was unbounded or broke its solver. Say whether more damping is worth a try."""
        if self.value >= _STIFF:
            return False
        self.value = max(_GROWTH**2 * self.value, _SLIGHT)
        return True

    def finish(self) -> None:
        """Nothing is left to gain. Keep the solver's noise in flat directions from undoing feasibility."""
        self._finishing = max(_GROWTH * self._finishing, _SLIGHT)
        self.value = max(self.value, min(self._finishing, 1.0))

    def resume(self) -> None:
        """The objective has changed, so there may be something to gain again."""
        if self._finishing:
            self.value, self._finishing = self._least, 0.0

    def force(self, passes_too_many: int) -> None:
        self.value, self._forced = max(self.value, _SLIGHT * 2.0**passes_too_many), True

    def adapt(
        self,
        subproblem: Subproblem,
        old: Linearisation,
        new: Linearisation,
        curvature: list[tuple[Expr, Array]],
        dual: Array | None,
    ) -> float:
        """Make up for the curvature that the subproblem lacked along its step. Return what the step was worth.

        The Lagrangian is the merit function. The non-linear rows' departure from their tangents, weighted by their
        multipliers, is its true curvature along the step. At the subproblem's optimum, a step gains as much as its
        curvature costs, so that is also its worth.
        """
        move = new.x - old.x
        length = float(((move / old.scale)[old.curved] ** 2).sum())
        if not length:
            return 0.0
        modelled = subproblem.scaled(sum(float((weight * expr.value(move) ** 2).sum()) for expr, weight in curvature))
        damped = modelled + self.value * length
        if dual is None:
            return damped
        true = subproblem.scaled(float(dual[old.smooth_rows] @ old.departure(new)[old.smooth_rows]))
        squared_costs = [cost for cost in old.program.costs if cost.squared]
        own = subproblem.scaled(sum(float((cost.weight * cost.expr.value(move) ** 2).sum()) for cost in squared_costs))
        # A step that needless damping kept short would have been worth that much more without it.
        needed = max(true, modelled) + own + _SLIGHT * length
        understated = 1.0 if self._finishing or self._forced else max((damped + own) / needed, 1.0)
        lacking = (true - modelled) / length
        if true + own > _TOO_FLAT * (damped + own):
            self.value = max(lacking, self._least)
        elif true + own < _TOO_CURVED * (damped + own):
            self.value = max(lacking, self.value / _FASTEST_DECAY, self._least)
        return max(damped * understated, abs(true))
