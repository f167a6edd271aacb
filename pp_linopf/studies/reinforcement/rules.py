"""The usual planning rule, for comparison. It looks at no cost but that of the next measure.

1. Each overloaded branch gets the cheapest upgrade that carries its current.
2. Each feeder with a voltage beyond its limit is split, at two thirds of the way to its worst bus.
3. If that is not enough, or the catalogue has no split, the lines to that bus are upgraded from the busbar outward.

A fault that is not resupplied gets the cheapest ties that its best switching needs, and then the same three steps.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.studies.reinforcement.linear_model import LinearModel
from pp_linopf.studies.reinforcement.planner import Planner, Unmendable
from pp_linopf.studies.reinforcement.plans import Plan, by_site, from_sites

_MOST_ROUNDS = 100
_PATIENCE, _LEAST_PROGRESS = 8, 0.01
"""The rule gives up once this many rounds have not taken this share off the violation."""

_SPLIT_AT = 2 / 3
_WORTH_IT = 0.05
"""An upgrade is passed over if a euro of it gives less than this share of the median relief for a euro."""


def by_rules(planner: Planner, plan: Plan) -> Plan:
    violations: list[float] = []
    for _ in range(_MOST_ROUNDS):
        outcomes = planner.outcomes(plan)
        if (stage := next((number for number, own in enumerate(outcomes) if own.violation > 0), None)) is None:
            return plan
        violations.append(planner.violation(plan))
        earlier = min(violations[:-_PATIENCE], default=np.inf)
        if violations[-1] == np.inf or min(violations) > (1 - _LEAST_PROGRESS) * earlier:
            break
        (step := _RuleStep(planner, plan, planner.models(plan)[stage], stage)).take()
        if (changed := from_sites(step.chosen, step.when)) == plan:
            break
        plan = changed
    raise Unmendable(plan)


class _RuleStep:
    """`chosen` and `when` are the plan by site. `excess` is what the model expects of each row by now."""

    def __init__(self, planner: Planner, plan: Plan, model: LinearModel, stage: int) -> None:
        self.candidates, self.model, self.stage = planner.candidates, model, stage
        self.chosen, self.when = by_site(plan, self.candidates)
        self.effects, self.excess = model.effects.tocsr(), model.excess.copy()
        self._changed: set[int] = set()
        line = self.candidates.base.tables["line"]
        self._distance = np.zeros(self.candidates.sites)
        self._distance[: line.size] = self.candidates.paths.summed(line.numbers("length_km"))
        self._distance[line.size :] = np.inf  # The transformer comes last.

    def take(self) -> None:
        rows = self._broken_rows()
        overloads = rows[self.model.by_row("rated_site")[rows] >= 0]
        for row in overloads.tolist():
            self._relieve_overload(row, int(self.model.by_row("rated_site")[row]))
        if not self._changed:
            feeders = self.model.by_row("feeder")
            for row in rows[np.unique(feeders[rows], return_index=True)[1]].tolist():
                if not self._split_towards(row):
                    self._upgrade_towards(row)

    def _broken_rows(self) -> Array:
        """The worst first: of the intact grid, or else of each fault's best switching."""
        model, outcome = self.model, self.model.outcome
        if model.cuts is not None and outcome.beyond_allowance.any():  # A plant beyond its allowance is not cut at all.
            self.excess += model.cuts.relief @ (model.cuts.present * (outcome.beyond_allowance[model.cuts.plant] > 0))
        counts = model.resupply_of < 0
        if not (self.excess[counts] > TOLERANCE).any():
            conditions = [id(own.condition) for own in model.parts[len(outcome.intact) :]]
            for best in filter(None, (own.best for own in outcome.faults if not own.is_secure)):
                if id(best.condition) in conditions:
                    counts |= model.resupply_of == conditions.index(id(best.condition))
                for site in (site for site in best.ties if self.chosen[site] == site or self.when[site] > self.stage):
                    self._build(
                        model.stage.problem.spare_ties[site] if self.chosen[site] == site else self.chosen[site]
                    )
        rows = np.flatnonzero(counts & (self.excess > TOLERANCE))
        return rows[np.argsort(-self.excess[rows], kind="stable")]

    def _build(self, number: int) -> None:
        site = int(self.candidates.site[number])
        self.when[site] = self.stage if self.chosen[site] == site else min(self.when[site], self.stage)
        self.chosen[site] = number
        self._changed.add(site)
        entries = slice(*self.model.effects.indptr[number : number + 2])
        self.excess[self.model.effects.indices[entries]] += self.model.effects.data[entries]

    def _upgrades(self, row: int) -> tuple[Array, Array]:
        """Those that relieve a row at sites that this step has not changed yet, and their relief."""
        entries = slice(*self.effects.indptr[row : row + 2])
        numbers, relief = self.effects.indices[entries], -self.effects.data[entries]
        on = (
            (relief > 1e-9)
            & (numbers >= self.candidates.sites)
            & ~np.isin(self.candidates.site[numbers], list(self._changed))
        )
        return numbers[on], relief[on]

    def _relieve_overload(self, row: int, site: int) -> None:
        numbers, relief = self._upgrades(row)
        numbers, relief = (own[self.candidates.site[numbers] == site] for own in (numbers, relief))
        if len(numbers) and self.excess[row] > TOLERANCE:
            cost = np.where(relief >= self.excess[row], self.candidates.cost[numbers], np.inf)
            self._build(numbers[cost.argmin() if cost.min() < np.inf else relief.argmax()])

    def _split_towards(self, row: int) -> bool:
        """A feeder is split only once."""
        candidates, paths, state = self.candidates, self.candidates.paths, self.model.state(row)[0]
        is_split, feeder = candidates.measure == "split_feeder", self.model.by_row("feeder")[row]
        if state.element != "bus" or is_split[self.chosen[candidates.feeders[:, 0] == feeder]].any():
            return False
        last, path = (
            np.flatnonzero(paths.far_bus == candidates.base.tables["bus"].index.get_loc(state.label)),
            list[int](),
        )
        line = int(last[0]) if len(last) else -1
        while line >= 0:
            path, line = [*path, line], paths.before[line]
        numbers = np.flatnonzero(is_split & np.isin(candidates.site, path))
        numbers = numbers[
            ~np.isin(
                candidates.site[numbers],
                [site for own in self.chosen.tolist() for site in candidates.claims.get(own, ())],
            )
        ]
        if not len(numbers):
            return False
        miss = np.abs(self._distance[candidates.site[numbers]] - _SPLIT_AT * self._distance[path[0]])
        # At the nearest place, one circuit of the strongest type is laid.
        rating = [
            candidates.offers[own].data["max_i_ka"] / candidates.offers[own].count for own in candidates.offer[numbers]
        ]
        self._build(numbers[np.lexsort((-np.array(rating), miss))[0]])
        return True

    def _upgrade_towards(self, row: int) -> None:
        numbers, relief = self._upgrades(row)
        sites = self.candidates.site[numbers]
        per_eur = relief / np.maximum(self.candidates.cost[numbers] - self.candidates.cost[self.chosen[sites]], 1.0)
        is_worth_it = (per_eur >= _WORTH_IT * np.median(per_eur)) if len(numbers) else numbers > 0
        for site in sorted(set(sites[is_worth_it].tolist()), key=lambda own: (self._distance[own], own)):
            if self.excess[row] > TOLERANCE:
                self._build(numbers[np.where(sites == site, per_eur, -np.inf).argmax()])
