"""From a plan that breaks limits to one that holds on the working set."""

from dataclasses import dataclass, field

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.studies.reinforcement.conditions import NO_LIMIT_EXCESS
from pp_linopf.studies.reinforcement.linear_model import LinearModel, watch_near_limits
from pp_linopf.studies.reinforcement.planner import Planner, Unmendable
from pp_linopf.studies.reinforcement.plans import Plan, by_site, from_sites
from pp_linopf.studies.reinforcement.program import PlanProgram, plan_program
from pp_linopf.studies.reinforcement.proposing import Proposal, Proposer

MODEL_ERROR = 2e-3
"""The linear model errs by up to this excess for a plan nearby."""

FREE_ATTEMPTS, _MOST_ATTEMPTS = 2, 60

_PROGRESS, _MOST_STALLS = 0.95, 10
"""Where the model sees no plan that holds, an attempt has stalled if it leaves more than this share of the least
violation so far."""

_MARGIN_AN_ATTEMPT = 0.25
"""After the free attempts, the margin from a broken limit grows by this share of its excess with each."""


@dataclass
class _Attempts:
    """The `violations` of the plans that were tried, the `least` of them, and the last plan that had a power flow.

    An `overbuilt` plan was only made to get one. If it holds it is the `fallback`, and a cheaper one is sought.
    """

    violations: dict[Plan, float] = field(default_factory=dict)
    least: float = np.inf
    stalls: int = 0
    last_solved: Plan | None = None
    overbuilt: Plan | None = None
    fallback: Plan | None = None


class Mender:
    def __init__(self, planner: Planner) -> None:
        self.planner, self.candidates = planner, planner.candidates
        self.proposer, self._revision = (
            Proposer(self.candidates, planner.problem.study.backend, planner.problem.effort),
            0,
        )
        self.has_layouts = bool(self.candidates.is_layout.any())

    def program(
        self, plan: Plan, models: list[LinearModel], margins: list[Array], optimism: float = 0.0
    ) -> PlanProgram:
        if self._revision != self.planner.revision:
            self._revision = self.planner.revision
            self.proposer.forget()
        refuted = self.planner.rounds.refuted.copy()
        refuted[by_site(plan, self.candidates)[0]] = False
        return plan_program(plan, models, margins, refuted, optimism)

    def proposal(self, plan: Plan, attempt: int, layouts: Array | None = None) -> Proposal:
        """The model is too hopeful about a plan far away, so two plans that fail can each propose the other.

        So later attempts only add strength, and then keep a growing margin from the broken limits too.
        """
        models = self.planner.models(plan, layouts)
        share = max(attempt - FREE_ATTEMPTS, 0) * _MARGIN_AN_ATTEMPT
        margins = [share * np.clip(own.excess, 0.0, MODEL_ERROR) * (own.excess > TOLERANCE) for own in models]
        return self.proposer.mending(plan, self.program(plan, models, margins), attempt >= FREE_ATTEMPTS)

    def mended(self, plan: Plan) -> Plan:
        """By upgrades where those suffice, and else with the layout."""
        planner, attempts = self.planner, _Attempts()
        for attempt in range(_MOST_ATTEMPTS):
            if planner.holds(plan):
                if plan != attempts.overbuilt or attempts.fallback is not None:
                    return plan
                attempts.fallback = plan
                following: Plan | None = self._trimmed(plan)
            elif self._lacks_power_flow(plan):
                following = self._towards_a_power_flow(plan, attempts)
            else:
                following = self._by_the_model(plan, attempt, attempts)
            if following is None:
                break
            plan = following
        nearest = min(attempts.violations, key=attempts.violations.__getitem__, default=plan)
        for own in (plan, nearest):
            if planner.holds(own, by_outage_study=True):
                return own
        if attempts.fallback is None:
            raise Unmendable(nearest)
        return attempts.fallback

    def _towards_a_power_flow(self, plan: Plan, attempts: _Attempts) -> Plan | None:
        if plan in attempts.violations or (stronger := self._stronger(plan, attempts.last_solved)) == plan:
            return None
        attempts.violations[plan], attempts.overbuilt = self.planner.violation(plan), stronger
        return stronger

    def _by_the_model(self, plan: Plan, attempt: int, attempts: _Attempts) -> Plan | None:
        """The next plan to try. None if there is no point in another, also if the outage study passes this one."""
        planner, is_repeated, violation = self.planner, plan in attempts.violations, self.planner.violation(plan)
        attempts.violations[plan], attempts.last_solved, attempts.overbuilt = violation, plan, None
        proposal = self.proposal(plan, attempt)
        if proposal.infeasible and planner.finds_new_switchings(plan):
            return plan
        has_stalled = proposal.plan == plan or (bool(proposal.infeasible) and violation > _PROGRESS * attempts.least)
        attempts.least, attempts.stalls = min(attempts.least, violation), attempts.stalls + has_stalled
        if has_stalled and (attempts.stalls > _MOST_STALLS or planner.holds(plan, by_outage_study=True)):
            return None
        # Far from a plan that holds, the model can be wrong that upgrades do not suffice. So they must stall first.
        if proposal.infeasible and self.has_layouts and has_stalled:
            proposal = self.proposal(plan, attempt, planner.layouts_to_try(plan, np.concatenate(proposal.infeasible)))
        is_stuck = proposal.plan == plan or (is_repeated and has_stalled)
        return None if is_stuck and not (proposal.infeasible and planner.rounds.has_untried) else proposal.plan

    def _trimmed(self, plan: Plan) -> Plan:
        """The model's optimum, from a plan that holds."""
        models = self.planner.models(plan)
        program = self.program(plan, models, [np.zeros(len(own.excess)) for own in models])
        return self.proposer.improving(plan, program, "trimming").plan

    def _lacks_power_flow(self, plan: Plan) -> bool:
        """Also after a fault, if under none of its switchings."""
        faults = [
            fault
            for own in self.planner.outcomes(plan)
            for fault in own.faults
            if fault.resupplies and not fault.is_secure
        ]
        return self.planner.violation(plan) == np.inf or any(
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
        # A second circuit would hide a fault, and all that its neighbours need. So it is the last resort.
        builder, is_faulted = self.planner.problem.builder, np.zeros(candidates.sites, bool)
        faulted = (builder.site_of_branch(fault.name) for stage in self.planner.stages for fault in stage.faults)
        is_faulted[[site for site in faulted if site is not None]] = True
        for stays in (is_kept | is_faulted, is_kept):
            if (stronger := from_sites(np.where(stays, numbers, strongest), stages * stays)) != plan:
                break
        self._watch_all_voltages(stronger)
        return stronger

    def _watch_all_voltages(self, plan: Plan) -> None:
        for stage, outcome in zip(self.planner.stages, self.planner.outcomes(plan), strict=True):
            for condition in outcome.conditions() if outcome.violation < np.inf else ():
                watch_near_limits(stage, condition, least=np.nextafter(NO_LIMIT_EXCESS, 0.0))
