"""From a plan that holds to a cheaper one with another layout.

The linear model adds the effect of a layout candidate to those of the upgrades. That serves where the candidate stands
in for some of them. But a moved open point may call for quite other upgrades, which the model cannot see. So the
candidates that would help most without any upgrade are also built, with their upgrades chosen anew.
"""

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.studies.reinforcement.candidates import OPEN_POINT
from pp_linopf.studies.reinforcement.improving import Improver
from pp_linopf.studies.reinforcement.linear_model import LinearModel
from pp_linopf.studies.reinforcement.plans import Plan, by_site
from pp_linopf.studies.reinforcement.proposing import Proposal

_ROUNDS, _IDLE_ROUNDS, _TRIES_OF_A_ROUND = 12, 3, 4
_PASSES, _PROBES, _PROBES_IF_LARGE = 4, 6, 2
"""A pass ranks the candidates, and then builds so many of each feeder, one after the other."""

_EFFORT, _NODES_FOR_THAT_EFFORT, _SHARE_OF_PROBING = 1_200_000, 1000, 0.35
"""The budget for each stage, or for so many nodes. Faults or curtailment double it."""

_MOST_COST_TO_SAVING = 2.0
"""A candidate is not built if it costs this many times what it is expected to save."""


class LayoutSearch:
    def __init__(self, improver: Improver) -> None:
        self.improver, self.planner, self.candidates = improver, improver.planner, improver.candidates
        problem = self.planner.problem
        size = max(len(self.planner.stages), self.candidates.base.grid.nodes / _NODES_FOR_THAT_EFFORT)
        self._effort = problem.effort
        self._budget = _EFFORT * size * (2 if problem.n_minus_1 or problem.plants is not None else 1)
        self._last_effort = self._effort.spent + self._budget

    def with_better_layout(self, plan: Plan) -> Plan:
        if self.planner.holds(plan):
            plan = self._by_the_model(plan)
            plan = self._by_probing(plan)
        return plan

    def _has_left(self, share: float) -> bool:
        """Of the budget."""
        return self._effort.spent < self._last_effort - share * self._budget

    def _by_the_model(self, plan: Plan) -> Plan:
        rounds, idle = self.planner.rounds, 0
        for number in range(_ROUNDS):
            if not self._has_left(_SHARE_OF_PROBING):
                break
            models, before = self.planner.models(plan, self.planner.layouts_to_try(plan)), plan
            is_exhausted = False
            for _ in range(_TRIES_OF_A_ROUND):
                proposal = self.improver.proposal(plan, models, ("layout", number, int(rounds.refuted.sum())))
                if is_exhausted := proposal.plan == plan:
                    break
                plan = self.improver.best_of(plan, proposal, models, changes_layout=True)
                proposed, now = (by_site(own, self.candidates)[0] for own in (proposal.plan, plan))
                rounds.refuted[proposed[self.candidates.is_layout[proposed] & (proposed != now)]] = True
                if plan != before or not self._has_left(_SHARE_OF_PROBING):
                    break
            idle = 0 if plan != before else idle + 1
            if idle >= _IDLE_ROUNDS or (idle and is_exhausted and not rounds.has_untried):
                break
        return plan

    def _by_probing(self, plan: Plan) -> Plan:
        for _ in range(_PASSES):
            start, plan = plan, self._after_a_pass(plan, self._without_upgrades(plan))
            if plan == start:
                break
        # Beside the best open point, all others look worse without upgrades. Yet one may need cheaper upgrades.
        bare = self._without_upgrades(plan)
        unmoved = frozenset(own for own in bare if self.candidates.measure[own[0]] != OPEN_POINT)
        return plan if unmoved == bare else self._after_a_pass(plan, unmoved)

    def _without_upgrades(self, plan: Plan) -> Plan:
        """But with its ties, without which no fault could be judged."""
        return frozenset(own for own in plan if self.candidates.is_layout[own[0]] or self.candidates.is_tie[own[0]])

    def _after_a_pass(self, plan: Plan, bare: Plan) -> Plan:
        start, ranked = plan, self._ranked(plan, bare) if self._has_left(_SHARE_OF_PROBING / 3) else []
        for _ in range(_PROBES_IF_LARGE if self.improver.is_large else _PROBES):
            if not self._has_left(0.0) or (proposal := self._probe(plan, start, ranked)).plan == plan:
                break
            plan = self.improver.best_of(plan, proposal, self.planner.models(plan), changes_layout=True)
        return plan

    def _ranked(self, plan: Plan, bare: Plan) -> list[tuple[int, int]]:
        """Candidates, each with the first stage at which it helps. The one that promises to save most comes first.

        One that takes away half of its feeders' violations under `bare`, which is a part of the plan, is expected to
        save half of what the rest of the plan spends on them.
        """
        planner, candidates = self.planner, self.candidates
        if (bare == plan and not planner.economics.has_yearly_costs) or planner.violation(bare) == np.inf:
            return []
        numbers = planner.layouts_to_try(bare, spending=plan)
        numbers = numbers[candidates.is_layout[numbers] & ~np.isin(numbers, [number for number, _ in plan])]
        models = planner.models(bare, numbers)
        count = candidates.feeder_map.count
        shares = np.array([_share_mended(own, numbers, count) for own in models])
        upgrades = np.array([number for number, _ in plan - bare], np.intp)
        spent = np.bincount(candidates.feeders[candidates.site[upgrades], 0], candidates.cost[upgrades], count)
        spent = spent.astype(float)  # Of no upgrade at all, NumPy gives integers.
        is_broken = shares[-1].any(axis=0)
        spent[is_broken] += (planner.objective(plan) - planner.investment(plan)) / max(is_broken.sum(), 1)
        saving = shares[-1] @ spent + candidates.cost[by_site(plan, candidates)[0][candidates.site[numbers]]]
        helps = (shares.max(axis=2, initial=0.0) > 0) & np.array([own.offered[numbers] for own in models])
        places = np.flatnonzero(helps[-1] & (candidates.cost[numbers] < _MOST_COST_TO_SAVING * saving))
        places = places[np.argsort((candidates.cost[numbers] - saving)[places], kind="stable")]
        return list(zip(numbers[places].tolist(), helps.argmax(axis=0)[places].tolist(), strict=True))

    def _probe(self, plan: Plan, start: Plan, ranked: list[tuple[int, int]]) -> Proposal:
        """The plan with the next candidate of each feeder, which leave `ranked`.

        They were ranked for the plan at the `start`, so they replace what earlier probes have put on their feeders.
        """
        candidates, feeder_map = self.candidates, self.candidates.feeder_map
        proposal, is_taken = Proposal(plan), np.zeros(feeder_map.count, bool)
        for number, stage in list(ranked):
            feeders = candidates.feeders[candidates.site[number]]
            if feeder_map.is_busbar[feeders].any():
                feeders = np.flatnonzero(np.isin(feeder_map.area, feeder_map.area[feeders]))
            if is_taken[feeders].any():
                continue
            ranked.remove((number, stage))
            kept = [
                own
                for own in proposal.plan
                if not candidates.conflict([number, own[0]])
                and (
                    own in start
                    or not candidates.is_layout[own[0]]
                    or candidates.feeders[candidates.site[own[0]], 0] not in feeders
                )
            ]
            is_taken[feeders], proposal.plan = True, frozenset([*kept, (number, stage)])
            proposal.links.append(feeders)
        return proposal


def _share_mended(model: LinearModel, numbers: Array, feeders: int) -> Array:
    """Candidates x feeders: the share of a feeder's violations at full output that each candidate takes away.

    What it adds to another feeder's counts against it, as a share of all violations on the feeders that it relieves.
    """
    excess = model.excess + (0.0 if model.cuts is None else model.cuts.relief @ model.cuts.present)
    effects, feeder = model.effects[:, numbers].tocoo(), model.by_row("feeder")
    before = np.maximum(excess, 0.0)
    change = before[effects.row] - np.maximum(excess[effects.row] + effects.data, 0.0)
    mended = sparse.coo_matrix((change, (effects.col, feeder[effects.row])), (len(numbers), feeders)).toarray()
    total, gained = np.bincount(feeder, before, feeders), np.maximum(mended, 0.0)
    net_share = mended.sum(axis=1) / np.maximum(gained.sum(axis=1), 1e-12)
    return np.asarray(gained / np.maximum(total, 1e-12) * np.maximum(net_share, 0.01)[:, None])
