"""From a plan that holds to a cheaper one with the same layout, and the choice between a plan and a proposal."""

from collections.abc import Hashable

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.tree import components
from pp_linopf.studies.reinforcement.linear_model import LARGE_NODES, LinearModel
from pp_linopf.studies.reinforcement.mending import FREE_ATTEMPTS, MODEL_ERROR, Mender
from pp_linopf.studies.reinforcement.plans import Plan, by_site, from_sites, present_values
from pp_linopf.studies.reinforcement.proposing import Proposal

_TRIES, _TRIES_IF_LARGE, _TRIES_AFTER_A_NEW_LAYOUT = 10, 2, 2
_MENDINGS_OF_A_TRY = 6

_PATIENCE, _REAL_GAIN = 200_000, 0.01
"""No further try begins once this effort has been spent since the objective last fell by this share."""

_OPTIMISM = 0.6
"""The model holds the plants' currents as they are curtailed, and so undervalues an upgrade by up to this share."""

_LENIENT_FAILURES, _LESS_LENIENT = 4, 0.4


class Improver:
    def __init__(self, mender: Mender) -> None:
        self.mender, self.planner, self.candidates = mender, mender.planner, mender.candidates
        self.is_large = self.candidates.base.grid.nodes >= LARGE_NODES
        self._finished: tuple[Plan, int] | None = None
        """The last plan whose upgrades were improved, and the planner's `revision` then."""

    def proposal(self, plan: Plan, models: list[LinearModel], purpose: Hashable, lenience: float = 0.0) -> Proposal:
        """With a `lenience` of 1, the model is as hopeful as its largest errors warrant."""
        margins = [np.full(len(own.excess), -lenience * MODEL_ERROR) for own in models]
        program = self.mender.program(plan, models, margins, lenience * _OPTIMISM)
        return self.mender.proposer.improving(plan, program, (purpose, lenience))

    def can_start_from(self, plan: Plan) -> bool:
        """A sample of the steps can reject a plan that the whole horizon has passed."""
        planner = self.planner
        return planner.violation(plan) < np.inf and planner.holds(plan, planner.is_known_as_secure(plan))

    def unproven_eur(self, plan: Plan) -> float:
        """By how much the linear model's optimum could be below this plan. NaN if the model cannot say.

        Nor can it where the working set keeps a margin from the limits, and so is a tighter problem than the user's.
        """
        if not self.can_start_from(plan) or any(own.margin for own in self.planner.stages):
            return np.nan
        return self.proposal(plan, self.planner.models(plan), "upgrades").unproven_eur

    def with_better_upgrades(self, plan: Plan) -> Plan:
        if self._finished == (plan, self.planner.revision) or not self.can_start_from(plan):
            return plan
        plan = self._to_the_models_optimum(plan, _TRIES_IF_LARGE if self.is_large else _TRIES)
        plan = plan if self.is_large else self._past_the_models_error(plan)
        self._finished = plan, self.planner.revision
        return plan

    def _to_the_models_optimum(self, plan: Plan, tries: int) -> Plan:
        effort = self.planner.problem.effort
        last_gain = effort.spent
        for _ in range(tries):
            if not (proposal := self.proposal(plan, models := self.planner.models(plan), "upgrades")).links:
                break
            before, plan = self.planner.objective(plan), self.best_of(plan, proposal, models)
            if self.planner.objective(plan) < (1 - _REAL_GAIN) * before:
                last_gain = effort.spent
            if effort.spent > last_gain + _PATIENCE:
                break
        return plan

    def _past_the_models_error(self, plan: Plan) -> Plan:
        """The model may reject a plan that holds. So it is asked leniently, and less so after each failure."""
        failures, effort = 0, self.planner.problem.effort
        started = effort.spent
        for _ in range(_TRIES):
            before, models = plan, self.planner.models(plan)
            if not (proposal := self.proposal(plan, models, "upgrades", _LESS_LENIENT**failures)).links:
                break
            plan = self.best_of(plan, proposal, models, mendings=1)
            failures += plan == before
            if failures == _LENIENT_FAILURES or effort.spent > started + _PATIENCE:
                break
        return plan

    def best_of(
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
            if planner.violation(trial) == np.inf:
                trial = self._mixed(trial, plan, links, links[len(links) // 2 :] if attempt < 2 else links)
                continue
            # The first attempts are skipped where the model around the plan has had its say.
            mending = self.mender.proposal(trial, attempt + (FREE_ATTEMPTS if mendings == 1 else 0))
            if mending.infeasible and attempt < mendings and planner.finds_new_switchings(trial):
                continue
            links += mending.links
            given_up = mending.links if attempt >= mendings or mending.plan == trial else mending.infeasible
            trial = self._mixed(mending.plan, plan, links, given_up)
        if trial == plan or not planner.holds(trial):
            return plan
        if changes_layout:
            trial = self._to_the_models_optimum(trial, _TRIES_AFTER_A_NEW_LAYOUT)
        mixture = self._mixed(trial, plan, links, self._losing_feeders(plan, trial, links, models))
        return min(
            (own for own in (plan, trial, mixture) if own in (plan, trial) or planner.holds(own)), key=planner.objective
        )

    def _groups(self, links: list[Array]) -> Array:
        """By feeder, the number of the group that `links` join it into."""
        pairs = np.array([(own[0], other) for own in links for other in own], np.intp).reshape(-1, 2)
        return components(pairs[:, 0], pairs[:, 1], self.candidates.feeder_map.count)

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
