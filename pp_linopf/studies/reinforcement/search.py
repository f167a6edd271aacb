"""The search for the cheapest plan.

Every plan is judged by exact power flows. A linear model around the latest one proposes the next:

1. *Mend*: from no measure at all, until a plan holds.
2. *Improve the upgrades*: take what the model says is cheaper, mend that, and keep the feeders on which it gains.
3. *Improve the layout*: the same, with trials of splits, new lines, open points, tap changers and capacitors.
4. *Compare with the usual rule*, and go on from its plan if that is cheaper.
5. *Enumerate*: if few plans are cheaper still, try them all. That proves the optimum.
6. *Drop* or put off each measure that is not needed.

After each of these the plan is checked at every step and after every fault. What it fails at joins the working set, and
it is mended.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pp_linopf.errors import OutOfTime
from pp_linopf.studies.reinforcement.enumeration import cheaper_plans
from pp_linopf.studies.reinforcement.improving import Improver
from pp_linopf.studies.reinforcement.layout_search import LayoutSearch
from pp_linopf.studies.reinforcement.mending import Mender
from pp_linopf.studies.reinforcement.necessity import without_needless
from pp_linopf.studies.reinforcement.planner import Planner, Unmendable
from pp_linopf.studies.reinforcement.plans import EMPTY, Plan
from pp_linopf.studies.reinforcement.rules import by_rules

EXACT, LINEARISED = "exact", "linearised"

_FEW_NODES = 60
"""The outage study may find switchings that the model lacks. Asking it early, for each measure, pays on small nets."""

_MOST_CHECKS = 60
_MOST_REPEATS = 4
"""The most times that a step of the search is taken, if the check of its plan has changed the working set."""


@dataclass(frozen=True)
class Found:
    """The true optimum of the model `gap_of` is at most `unproven_eur` below this plan's objective."""

    plan: Plan
    unproven_eur: float = np.nan
    gap_of: str | None = None
    ended_early: str = ""
    """Why, if it did."""


class Search:
    """`best` is the cheapest plan that has passed at every step and after every fault."""

    def __init__(self, planner: Planner) -> None:
        self.planner, self.mender = planner, Mender(planner)
        self.improver = Improver(self.mender)
        self.best, self._is_enumerated = EMPTY, False

    def by_rules(self) -> Found:
        return Found(self._checked(EMPTY, lambda plan: by_rules(self.planner, plan)))

    def cheapest(self) -> Found:
        planner, has_layouts = self.planner, self.mender.has_layouts
        self.best = self._first_plan()
        try:
            self._improve(self.improver.with_better_upgrades)
            if planner.faults and planner.candidates.base.grid.nodes < _FEW_NODES:
                self._improve(lambda plan: without_needless(planner, plan))
            if has_layouts:
                self._improve(LayoutSearch(self.improver).with_better_layout)
            self._improve(self._from_the_rules, repeats=1)
            self._enumerate(planner.true_objective(self.best))
            if self._is_enumerated:
                return Found(self.best, 0.0, EXACT)
            self._improve(self.improver.with_better_upgrades, repeats=1)
            self._improve(lambda plan: without_needless(planner, plan), repeats=_MOST_CHECKS)
            # The linear model knows only some of the layouts, and some of the switchings after a fault.
            unproven_eur = np.nan if has_layouts or planner.faults else self.improver.unproven_eur(self.best)
        except OutOfTime:
            return Found(self.best, ended_early="time_limit_s ran out")
        if np.isnan(unproven_eur):
            return Found(self.best)
        return Found(self.best, unproven_eur, LINEARISED)

    def _first_plan(self) -> Plan:
        try:
            return self._checked(EMPTY, self.mender.mended)
        except Unmendable:
            with suppress(Unmendable):
                return self.by_rules().plan
            if not self._enumerate(np.inf):
                raise
            return self.best

    def _checked(self, plan: Plan, mend: Callable[[Plan], Plan]) -> Plan:
        """Mended until it passes at every step and after every fault."""
        for _ in range(_MOST_CHECKS):
            if not self.planner.holds(plan, by_outage_study=self.planner.is_known_as_secure(plan)):
                plan = mend(plan)
            if self.planner.passes(plan):
                return plan
        raise Unmendable(plan)

    def _improve(self, step: Callable[[Plan], Plan], repeats: int = _MOST_REPEATS) -> None:
        for _ in range(repeats):
            revision = self.planner.revision
            if (plan := step(self.best)) == self.best:
                return
            try:
                plan = self._checked(plan, self.mender.mended)
            except Unmendable:
                continue
            self.best = min(self.best, plan, key=self.planner.true_objective)
            if revision == self.planner.revision:
                return

    def _from_the_rules(self, plan: Plan) -> Plan:
        """The usual rule may find a layout that the trials have missed."""
        try:
            other = by_rules(self.planner, EMPTY)
        except Unmendable:
            return plan
        return (
            self.improver.with_better_upgrades(other)
            if self.planner.objective(other) < self.planner.objective(plan)
            else plan
        )

    def _enumerate(self, most_eur: float) -> bool:
        """Try every plan whose investment alone is less, if those are few. Returns whether one of them is better."""
        planner, found = self.planner, False
        if (plans := cheaper_plans(planner, most_eur)) is None:
            return False
        for plan in plans:
            if planner.investment(plan) >= most_eur:
                break
            is_promising = (
                planner.holds(plan, by_outage_study=True) and planner.objective(plan, by_outage_study=True) < most_eur
            )
            if is_promising and planner.passes(plan) and planner.true_objective(plan) < most_eur:
                self.best, most_eur, found = plan, planner.true_objective(plan), True
        self._is_enumerated = planner.is_exact
        return found
