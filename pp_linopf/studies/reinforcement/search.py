"""The search for the cheapest plan.

Every plan is judged by exact power flows. A linear model around the latest one proposes the next:

1. *Mend*: from no measure at all, until a plan holds.
2. *Improve the upgrades*: take what the model says is cheaper, mend that, and keep the feeders on which it gains.
3. *Improve the layout*: the same, with trials of splits, new lines, open points, tap changers and capacitors.
4. *Enumerate*: if few plans are cheaper still, try them all. That proves the optimum.
5. *Drop* or put off each measure that is not needed.

After each of these the plan is checked at every step and after every fault. What it fails at joins the working set, and
it is mended.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import OutOfTime
from pp_linopf.grid.tree import components
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.studies.reinforcement.enumeration import cheaper_plans
from pp_linopf.studies.reinforcement.linear_model import LinearModel, watch_near_limits
from pp_linopf.studies.reinforcement.necessity import without_needless
from pp_linopf.studies.reinforcement.planner import Planner, Unmendable
from pp_linopf.studies.reinforcement.plans import EMPTY, Plan, by_site, from_sites, present_values
from pp_linopf.studies.reinforcement.program import PlanProgram, plan_program
from pp_linopf.studies.reinforcement.proposing import Proposal, Proposer
from pp_linopf.studies.reinforcement.rules import by_rules

EXACT, LINEARISED, LINEARISED_IN_LAYOUT = "exact", "linearised", "linearised, in this layout"

_MOST_MENDINGS, _MENDINGS_OF_A_TRY, _MOST_CHECKS = 60, 6, 60
_FREE_MENDINGS = 2
_MOST_REPEATS = 4
"""So often a step of the search is taken again, if the check of its plan has changed the working set."""

_LARGE_NODES = 1000
_TRIES, _TRIES_IF_LARGE = 10, 2
_LAYOUT_ROUNDS, _IDLE_LAYOUT_ROUNDS, _TRIES_OF_A_ROUND = 12, 3, 4

_LENIENCE = 2e-3
"""The model errs by up to this excess for a plan nearby, and may reject one that holds. So it is asked again with that
much more room, and with less each time that its answer fails."""

_LENIENT_FAILURES, _LESS_LENIENCE = 4, 0.4


@dataclass(frozen=True)
class Found:
    """The true optimum of the model `gap_of` is at most `unproven_eur` below this plan's objective."""

    plan: Plan
    unproven_eur: float = np.nan
    gap_of: str | None = None
    is_cut_short: bool = False


class Search:
    def __init__(self, planner: Planner) -> None:
        self.planner, self.candidates = planner, planner.candidates
        self.proposer, self._lessons = Proposer(self.candidates, planner.setting.study.backend), 0
        self.has_layouts = bool(self.candidates.is_layout.any())
        self.is_large = self.candidates.base.grid.nodes >= _LARGE_NODES
        self._unproven_eur, self._is_enumerated = np.inf, False
        self._improved: tuple[Plan, int] | None = None
        """The last plan whose upgrades could not be improved, and the state of the working set then."""
        self.best = EMPTY

    def by_rules(self) -> Found:
        return Found(self._checked(EMPTY, lambda plan: by_rules(self.planner, plan)))

    def cheapest(self) -> Found:
        self.best = self._first_plan()
        try:
            self._improve(self._with_better_upgrades)
            if self.has_layouts:
                self._improve(self._with_better_layout)
            if self.has_layouts or self.planner.faults or self.planner.setting.plants is not None:
                self._improve(self._from_the_rules, repeats=1)
            self._enumerate(self.planner.true_objective(self.best))
            if not self._is_enumerated:
                self._improve(self._with_better_upgrades, repeats=1)
                self._improve(lambda plan: without_needless(self.planner, plan), repeats=_MOST_CHECKS)
        except OutOfTime:
            return Found(self.best, is_cut_short=True)
        if self._is_enumerated:
            return Found(self.best, 0.0, EXACT)
        return Found(self.best, self._unproven_eur, LINEARISED_IN_LAYOUT if self.has_layouts else LINEARISED)

    def _first_plan(self) -> Plan:
        try:
            return self._checked(EMPTY, self._mended)
        except Unmendable:
            if not self._enumerate(np.inf):
                raise
            return self.best

    def _checked(self, plan: Plan, mend: Callable[[Plan], Plan]) -> Plan:
        """Mended until it passes at every step and after every fault."""
        for _ in range(_MOST_CHECKS):
            if self.planner.passes(
                plan := plan if self.planner.holds(plan, thorough=self._is_known(plan)) else mend(plan)
            ):
                return plan
        raise Unmendable(plan)

    def _is_known(self, plan: Plan) -> bool:
        numbers = frozenset(number for number, _ in plan)
        return any(numbers in fault.secure_with for stage in self.planner.stages for fault in stage.faults)

    def _improve(self, step: Callable[[Plan], Plan], repeats: int = _MOST_REPEATS) -> None:
        for _ in range(repeats):
            lessons = self.planner.lessons
            if (plan := step(self.best)) == self.best:
                return
            try:
                plan = self._checked(plan, self._mended)
            except Unmendable:
                continue
            self.best = min(self.best, plan, key=self.planner.true_objective)
            if lessons == self.planner.lessons:
                return

    def _program(self, plan: Plan, models: list[LinearModel], margins: list[Array]) -> PlanProgram:
        if self._lessons != self.planner.lessons:
            self._lessons = self.planner.lessons
            self.proposer.forget()
        refuted = self.planner.rounds.refuted.copy()
        refuted[by_site(plan, self.candidates)[0]] = False
        return plan_program(plan, models, margins, refuted)

    def _mending(self, plan: Plan, attempt: int, layouts: Array | None = None) -> Proposal:
        """The model is too hopeful about a plan far away, so two plans that fail can each propose the other.

        So later attempts only add strength, and then keep a growing margin from the broken limits too.
        """
        models = self.planner.models(plan, layouts)
        share = max(attempt - _FREE_MENDINGS, 0) * 0.25
        margins = [share * np.clip(own.excess, 0.0, _LENIENCE) * (own.excess > TOLERANCE) for own in models]
        return self.proposer.mending(plan, self._program(plan, models, margins), attempt >= _FREE_MENDINGS)

    def _violation(self, plan: Plan) -> float:
        return sum(own.violation for own in self.planner.outcomes(plan))

    def _mended(self, plan: Plan) -> Plan:
        """By upgrades where those suffice, and else with the layout."""
        planner, seen, last_solved = self.planner, dict[Plan, float](), None
        for attempt in range(_MOST_MENDINGS):
            if planner.holds(plan):
                return plan
            if self._lacks_power_flow(plan):
                if plan in seen or (stronger := self._stronger(plan, last_solved)) == plan:
                    break
                seen[plan], plan = self._violation(plan), stronger
                continue
            is_repeated, seen[plan], last_solved = plan in seen, self._violation(plan), plan
            proposal = self._mending(plan, attempt)
            if proposal.hopeless and self.has_layouts:
                proposal = self._mending(plan, attempt, self._layouts_to_try(plan, np.concatenate(proposal.hopeless)))
            is_stuck = proposal.plan == plan or (is_repeated and proposal.hopeless)
            if is_stuck and not (self.has_layouts and planner.rounds.has_untried):
                if planner.holds(plan, thorough=True):
                    return plan
                break
            plan = proposal.plan
        raise Unmendable(min(seen, key=seen.__getitem__, default=plan))

    def _lacks_power_flow(self, plan: Plan) -> bool:
        """Also after a fault, if under none of its switchings."""
        faults = [
            fault
            for own in self.planner.outcomes(plan)
            for fault in own.faults
            if fault.resupplies and not fault.is_secure
        ]
        return self._violation(plan) == np.inf or any(
            min(own.violation for own in fault.resupplies) == np.inf for fault in faults
        )

    def _stronger(self, plan: Plan, last_solved: Plan | None) -> Plan:
        """For a plan without a power flow, around which nothing can be linearised.

        It goes back to the layout of the last plan that had one, with the stronger of their upgrades. If that does not
        help, every site gets its strongest upgrade, and all the voltages are watched as the search comes down from
        there.
        """
        candidates, strength = self.candidates, np.abs(self.planner.circuits.y)
        numbers, stages = by_site(plan, candidates)
        if last_solved is not None:
            old, when = by_site(last_solved, candidates)
            is_back = candidates.is_layout[numbers] | candidates.is_layout[old] | (strength[old] > strength[numbers])
            if (both := from_sites(np.where(is_back, old, numbers), np.where(is_back, when, stages))) not in (
                plan,
                last_solved,
            ):
                return both
            if both == last_solved:
                self.proposer.rule_out(plan, np.arange(candidates.sites))
                self.planner.rounds.refuted[numbers[candidates.is_layout[numbers] & (numbers != old)]] = True
                self._watch_all_voltages(last_solved)
                return last_solved
        upgrades = np.flatnonzero(~candidates.is_layout & ~candidates.is_tie)
        upgrades = upgrades[np.argsort(strength[upgrades], kind="stable")]
        strongest = np.arange(candidates.sites)
        strongest[candidates.site[upgrades]] = upgrades
        is_kept = candidates.is_layout[numbers] | candidates.is_tie[numbers]
        is_kept[[site for number in numbers[is_kept].tolist() for site in candidates.claims.get(number, ())]] = True
        self._watch_all_voltages(stronger := from_sites(np.where(is_kept, numbers, strongest), stages * is_kept))
        return stronger

    def _watch_all_voltages(self, plan: Plan) -> None:
        for stage, outcome in zip(self.planner.stages, self.planner.outcomes(plan), strict=True):
            for condition in outcome.conditions() if outcome.violation < np.inf else ():
                watch_near_limits(stage, condition, least=-0.999)

    def _layouts_to_try(self, plan: Plan, feeders: Array | None = None) -> Array:
        """Those that could help some `feeders`. Without any, those that could replace what the plan spends."""
        candidates, topology, economics = self.candidates, self.candidates.topology, self.planner.economics
        numbers, _ = by_site(plan, candidates)
        its_feeders, most_eur = candidates.feeders[candidates.site], np.inf
        if feeders is None:
            models = self.planner.models(plan)
            watched = [own.by_row("feeder")[~own.by_row("is_guard")] for own in models]
            feeders = np.concatenate([candidates.feeders[numbers >= candidates.sites].ravel(), *watched])
            feeders = np.arange(topology.count) if economics.loss_eur_per_mwh else feeders
            spent = np.bincount(
                topology.area[candidates.feeders[:, 0]], candidates.cost[numbers], topology.area.max() + 1
            )
            is_local = ~topology.feeds_others[its_feeders[:, 0]] & (not economics.has_yearly_costs)
            most_eur = np.where(
                is_local, spent[topology.area[its_feeders[:, 0]]], self.planner.objective(plan) / economics.discount[-1]
            )
        # What stands at a busbar acts on its whole area, and all in an area can relieve its transformer.
        in_area, at_busbar = (
            np.isin(topology.area, topology.area[feeders]),
            np.isin(topology.area, topology.area[feeders[topology.is_busbar[feeders]]]),
        )
        may_help = np.isin(np.arange(topology.count), feeders) | (topology.is_busbar & in_area) | at_busbar
        may_help |= topology.feeds_others & (~topology.feeds_others[feeders]).any()
        is_wanted = may_help[its_feeders].any(axis=1) & (candidates.cost < most_eur)
        return self.planner.rounds.next_round(
            numbers[candidates.is_layout[numbers]], is_wanted, self.planner.outcomes(plan)
        )

    def _improving(self, plan: Plan, models: list[LinearModel], lenience: float, purpose: Hashable) -> Proposal:
        margins = [np.full(len(own.excess), -lenience) for own in models]
        return self.proposer.improving(plan, self._program(plan, models, margins), purpose)

    def _with_better_upgrades(self, plan: Plan, tries: int | None = None) -> Plan:
        if self._violation(plan) == np.inf or not self.planner.holds(plan, self._is_known(plan)):
            return plan  # A sample of the steps can reject a plan that the whole horizon has passed.
        if self._improved == (plan, self.planner.lessons):
            return plan
        for _ in range(tries or (_TRIES_IF_LARGE if self.is_large else _TRIES)):
            proposal = self._improving(plan, models := self.planner.models(plan), 0.0, "upgrades")
            before = self.planner.objective(plan)
            plan = self._best_of(plan, proposal, models) if proposal.plan != plan else plan
            if not tries:
                self._unproven_eur = max(proposal.unproven_eur - (before - self.planner.objective(plan)), 0.0)
            if not proposal.links:
                break
        if not tries:
            plan = plan if self.is_large else self._past_the_models_error(plan)
            self._improved = plan, self.planner.lessons
        return plan

    def _past_the_models_error(self, plan: Plan) -> Plan:
        failures = 0
        for _ in range(_TRIES):
            lenience, before = _LENIENCE * _LESS_LENIENCE**failures, plan
            proposal = self._improving(plan, models := self.planner.models(plan), lenience, ("lenient", failures))
            if not proposal.links:
                break
            plan = self._best_of(plan, proposal, models, mendings=1)
            if (failures := failures + (plan == before)) == _LENIENT_FAILURES:
                break
        return plan

    def _with_better_layout(self, plan: Plan) -> Plan:
        rounds, idle = self.planner.rounds, 0
        for number in range(_LAYOUT_ROUNDS if self.planner.holds(plan) else 0):
            models, before = self.planner.models(plan, self._layouts_to_try(plan)), plan
            is_exhausted = False
            for _ in range(_TRIES_OF_A_ROUND):
                proposal = self._improving(plan, models, 0.0, ("layout", number, int(rounds.refuted.sum())))
                if is_exhausted := proposal.plan == plan:
                    break
                plan = self._best_of(plan, proposal, models, changes_layout=True)
                proposed, now = (by_site(own, self.candidates)[0] for own in (proposal.plan, plan))
                rounds.refuted[proposed[self.candidates.is_layout[proposed] & (proposed != now)]] = True
                if plan != before:
                    break
            idle = 0 if plan != before else idle + 1
            if idle >= _IDLE_LAYOUT_ROUNDS or (idle and is_exhausted and not rounds.has_untried):
                break
        return plan

    def _best_of(
        self,
        plan: Plan,
        proposal: Proposal,
        models: list[LinearModel],
        changes_layout: bool = False,
        mendings: int = _MENDINGS_OF_A_TRY,
    ) -> Plan:
        """The plan, the proposal once it is mended, or a mixture that has the cheaper of the two on each feeder.

        Feeders that the `mendings` leave broken go back to the plan's measures.
        """
        planner, trial, links = self.planner, proposal.plan, list(proposal.links)
        for attempt in range(mendings + 2):
            if trial == plan or planner.holds(trial):
                break
            if self._violation(trial) == np.inf:
                trial = self._mixed(trial, plan, links, links[len(links) // 2 :] if attempt < 2 else links)
                continue
            # The first attempts are skipped where the model around the plan has had its say.
            mending = self._mending(trial, attempt + (_FREE_MENDINGS if mendings == 1 else 0))
            links += mending.links
            given_up = mending.links if attempt >= mendings or mending.plan == trial else mending.hopeless
            trial = self._mixed(mending.plan, plan, links, given_up)
        if trial == plan or not planner.holds(trial):
            return plan
        if changes_layout:
            trial = self._with_better_upgrades(trial, tries=2)
        mixture = self._mixed(trial, plan, links, self._losing_feeders(plan, trial, links, models))
        return min(
            (own for own in (plan, trial, mixture) if own in (plan, trial) or planner.holds(own)), key=planner.objective
        )

    def _groups(self, links: list[Array]) -> Array:
        """By feeder, the number of the group that `links` join it into."""
        pairs = np.array([(own[0], other) for own in links for other in own], np.intp).reshape(-1, 2)
        return components(pairs[:, 0], pairs[:, 1], self.candidates.topology.count)

    def _mixed(self, trial: Plan, plan: Plan, links: list[Array], given_up: list[Array]) -> Plan:
        """The trial, but with the plan's measures in all that is linked to the feeders that are given up."""
        group = self._groups(links)
        is_back = np.isin(group[self.candidates.feeders], group[np.concatenate([np.empty(0, np.intp), *given_up])]).any(
            axis=1
        )
        mixed = from_sites(*np.where(is_back, by_site(plan, self.candidates), by_site(trial, self.candidates)))
        return plan if self.candidates.conflict([number for number, _ in mixed]) else mixed

    def _losing_feeders(self, plan: Plan, trial: Plan, links: list[Array], models: list[LinearModel]) -> list[Array]:
        candidates, economics = self.candidates, self.planner.economics
        new, old = by_site(trial, candidates), by_site(plan, candidates)
        change = present_values(*new, candidates, economics) - present_values(*old, candidates, economics)
        for stage, model in enumerate(models):
            change += (
                economics.annuity[stage]
                * model.yearly_eur[np.where(new[1] <= stage, new[0], np.arange(candidates.sites))]
            )
        group = self._groups(links)
        return [np.flatnonzero(np.bincount(group[candidates.feeders[:, 0]], change, len(group))[group] > 0)]

    def _from_the_rules(self, plan: Plan) -> Plan:
        """The planner's rule may find a layout that the trials have missed. So no plan is dearer than the rule's."""
        try:
            other = by_rules(self.planner, EMPTY)
        except Unmendable:
            return plan
        return (
            self._with_better_upgrades(other) if self.planner.objective(other) < self.planner.objective(plan) else plan
        )

    def _enumerate(self, most_eur: float) -> bool:
        """Try every plan whose investment alone is less, if those are few. Returns whether one of them is better."""
        planner, found = self.planner, False
        if (plans := cheaper_plans(planner, most_eur)) is None:
            return False
        for plan in plans:
            if planner.investment(plan) >= most_eur:
                break
            is_promising = planner.holds(plan, thorough=True) and planner.objective(plan, thorough=True) < most_eur
            if is_promising and planner.passes(plan) and planner.true_objective(plan) < most_eur:
                self.best, most_eur, found = plan, planner.true_objective(plan), True
        self._is_enumerated = planner.is_exact
        return found
