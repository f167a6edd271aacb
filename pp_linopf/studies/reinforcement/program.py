"""The mixed-integer program that chooses a plan by the linear models of its stages.

It has a binary for each candidate at each stage, and one for doing nothing at each site. After a fault, a binary picks
the switching whose limits must hold. The cuts of plants are continuous.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.studies.reinforcement.linear_model import LinearModel
from pp_linopf.studies.reinforcement.plans import Plan, by_site, present_values

BROKEN = 1e-6

_WEIGHT_OF_AN_ALLOWANCE = 0.01
"""Where no plan keeps all limits, a plant's allowance gives way before those of the grid."""


@dataclass(frozen=True)
class PlanProgram:
    """`row_lower <= matrix x <= row_upper`, for x from 0 to `upper`. The present plan is x = `present`.

    By column: the `number` and `stage` of its candidate, or -1. By row: its `feeder` or -1, whether it `is_limit` that
    could be left broken, and the `weight` of doing so.
    """

    matrix: sparse.csr_matrix
    row_lower: Array
    row_upper: Array
    is_limit: Array
    weight: Array
    feeder: Array
    cost: Array
    upper: Array
    is_integer: Array
    present: Array
    number: Array
    stage: Array

    def broken_rows(self) -> Array:
        """Marks the limits that the present plan breaks."""
        return np.asarray(self.is_limit & (self.matrix @ self.present > self.row_upper + BROKEN))

    def weakening(self, is_broken: Array) -> Array:
        """Marks the candidates' columns that would make one of the marked rows worse."""
        return np.asarray(((self.matrix[is_broken] > BROKEN).getnnz(axis=0) > 0) & (self.number >= 0))


def with_slacks(matrix: sparse.csr_matrix, rows: Array) -> sparse.csr_matrix:
    """With a further column for each of these rows, by which it may be exceeded."""
    slacks = sparse.csr_matrix((-np.ones(len(rows)), (rows, np.arange(len(rows)))), (matrix.shape[0], len(rows)))
    return sparse.hstack((matrix, slacks), "csr")


class _Assembly:
    """Unlike `program.Program`, it keeps labels with each row and column, by which `proposing.py` parts the program."""

    def __init__(self) -> None:
        self._entries: list[tuple[Array, Array, Array]] = []
        self._rows: list[list[Array]] = []
        self._columns: list[list[Array]] = []
        self.height = self.width = 0

    def columns(
        self, cost: Array, present: Array, upper: Any = 1.0, is_integer: bool = True, number: Any = -1, stage: Any = -1
    ) -> Array:
        self._columns.append(list(np.broadcast_arrays(cost, upper, is_integer, present, number, stage)))
        self.width += len(cost)
        return np.arange(self.width - len(cost), self.width)

    def rows(
        self, upper: Array, lower: Any = -np.inf, is_limit: bool = False, weight: Any = 1.0, feeder: Any = -1
    ) -> Array:
        self._rows.append(list(np.broadcast_arrays(lower, upper, is_limit, weight, feeder)))
        self.height += len(upper)
        return np.arange(self.height - len(upper), self.height)

    def enter(self, rows: Any, columns: Any, values: Any = 1.0) -> None:
        self._entries.append(tuple(np.broadcast_arrays(rows, columns, values)))  # type: ignore[arg-type]

    def program(self) -> PlanProgram:
        row, column, value = (np.concatenate(own) for own in zip(*self._entries, strict=True))
        (matrix := sparse.csr_matrix((value, (row, column)), (self.height, self.width))).eliminate_zeros()
        by_row, by_column = (
            [np.concatenate(own) for own in zip(*parts, strict=True)] for parts in (self._rows, self._columns)
        )
        return PlanProgram(matrix, *by_row, *by_column)


class _Formulation(_Assembly):
    """`number` and `stage` are those of the candidates' columns, which come first."""

    def __init__(self, plan: Plan, models: list[LinearModel], refuted: Array) -> None:
        super().__init__()
        problem = models[0].stage.problem
        self.models, self.candidates, self.economics = models, problem.builder.candidates, problem.economics
        self.chosen, self.when = by_site(plan, self.candidates)
        self.number, self.stage = self._choices(refuted)
        self.site = self.candidates.site[self.number]
        cost = present_values(self.number, self.stage, self.candidates, self.economics)
        for stage, model in enumerate(models):
            cost += self.economics.annuity[stage] * model.yearly_eur[self._standing(stage)]
        is_present = (self.number == self.chosen[self.site]) & (self.stage == self.when[self.site])
        choices = self.columns(cost, 1.0 * is_present, number=self.number, stage=self.stage)
        sites, place = np.unique(self.site, return_inverse=True)
        self.enter(self.rows(np.ones(len(sites)), 1.0)[place], choices)

    def _standing(self, stage: int) -> Array:
        """For each column, the candidate that stands at its site at a stage."""
        return np.where(self.stage <= stage, self.number, self.site)

    def _choices(self, refuted: Array) -> tuple[Array, Array]:
        candidates, economics, sites = self.candidates, self.economics, np.arange(self.candidates.sites)
        offered = np.all([own.offered for own in self.models], axis=0) & ~refuted
        is_free = offered[sites] & offered[self.chosen]
        for number in self.chosen[~is_free & candidates.is_layout[self.chosen]].tolist():
            is_free[list(candidates.claims.get(number, ()))] = False
        gains = sum(
            np.minimum(own.yearly_eur, 0.0) * annuity
            for own, annuity in zip(self.models, economics.annuity, strict=True)
        )
        is_worth_it = np.any([own.helpful for own in self.models], axis=0) | (
            candidates.cost * economics.discount[-1] + gains < 0
        )
        needed_ties = [site for own in self.models for _, ties in own.resupplies for site in ties]
        is_worth_it |= (candidates.is_tie & np.isin(candidates.site, needed_ties)) | (self.chosen != sites)[
            candidates.site
        ]
        numbers = np.flatnonzero(offered & is_worth_it & is_free[candidates.site])
        numbers = numbers[numbers >= len(sites)]
        used, count = np.unique(candidates.site[numbers]), len(self.models)
        return np.append(used, np.repeat(numbers, count)), np.append(0 * used, np.tile(np.arange(count), len(numbers)))

    def share_no_site(self) -> None:
        """For candidates that take up a further site."""
        candidates, is_fixed = self.candidates, ~np.isin(np.arange(self.candidates.sites), self.site)
        claiming: dict[int, list[int]] = {}
        for column in np.flatnonzero(candidates.is_layout[self.number]).tolist():
            for site in candidates.claims.get(self.number[column], ()):
                claiming.setdefault(site, []).append(column)
        held = {site for number in self.chosen[is_fixed].tolist() for site in candidates.claims.get(number, ())}
        for site, columns in claiming.items():
            is_taken = site in held or (is_fixed[site] and self.chosen[site] != site)
            own = np.flatnonzero((self.site == site) & (self.number != site))
            self.enter(self.rows(np.array([1.0 - is_taken])), np.append(columns, own))

    def change_layouts_singly(self) -> None:
        """The effects of two on one feeder do not add up, unless they are capacitors.

        So each feeder gains one at most, and loses one at most.
        """
        candidates = self.candidates
        is_other = self.number != self.chosen[self.site]
        for numbers in (self.number, self.chosen[self.site]):
            changes = candidates.is_layout[numbers] & (candidates.element[self.site] != "bus")
            columns = np.flatnonzero(is_other & changes)
            pairs = np.unique(
                np.column_stack((candidates.feeders[self.site[columns]].ravel(), np.repeat(columns, 2))), axis=0
            )
            feeders, place = np.unique(pairs[:, 0], return_inverse=True)
            self.enter(self.rows(np.ones(len(feeders)))[place], pairs[:, 1])

    def keep_limits(self, stage: int, margin: Array, optimism: float) -> None:
        """`margin` is kept from each limit, by row. A negative one is allowed beyond it.

        Where plants are curtailed, what helps counts by the share `optimism` more, and what harms by that much less.
        """
        model = self.models[stage]
        effects = model.effects[:, self._standing(stage)].tocoo()
        if model.cuts is not None and model.cuts.present.any():
            effects.data = effects.data * np.where(effects.data < 0, 1 + optimism, 1 / (1 + optimism))
        room = np.where((model.excess > 0) & (model.excess <= TOLERANCE), 0.0, -model.excess) - margin
        # The most that a row can come to, with the worst candidate at every site and no cut.
        pairs, place = np.unique(
            effects.row.astype(np.int64) * self.candidates.sites + self.site[effects.col], return_inverse=True
        )
        np.maximum.at(worst := np.zeros(len(pairs)), place, effects.data)
        most = np.bincount(pairs // self.candidates.sites, worst, len(room))
        if model.cuts is not None:
            room -= model.cuts.relief @ model.cuts.present
        can_bind, is_conditional = most > room, model.resupply_of >= 0
        slack = np.where(is_conditional, most - room, 0.0)
        rows = np.full(len(room), -1)
        weight = 1 / (1 + np.maximum(model.excess, 0.0))
        rows[can_bind] = self.rows(
            (room + slack)[can_bind], is_limit=True, weight=weight[can_bind], feeder=model.by_row("feeder")[can_bind]
        )
        on = can_bind[effects.row]
        self.enter(rows[effects.row[on]], effects.col[on], effects.data[on])
        picked, on = self._pick_switchings(stage), can_bind & is_conditional
        self.enter(rows[on], picked[model.resupply_of[on]], slack[on])
        if model.cuts is not None:
            self._cut_plants(stage, rows)

    def _pick_switchings(self, stage: int) -> Array:
        """One for each fault, among those whose ties are built. Returns their columns."""
        model, faults = self.models[stage], np.array([fault for fault, _ in self.models[stage].resupplies], np.intp)
        best = {id(own.best.condition) for own in model.outcome.faults if own.best is not None}
        conditions = [own.condition for own in model.parts[len(model.outcome.intact) :]]
        picked = self.columns(np.zeros(len(faults)), np.array([1.0 * (id(own) in best) for own in conditions]))
        numbers, place = np.unique(faults, return_inverse=True)
        one_each = self.rows(np.ones(len(numbers)), 1.0)
        self.enter(one_each[place], picked)
        for fault, site in model.single_circuits.items():
            self.enter(one_each[np.searchsorted(numbers, fault)], self._by_second_circuit(stage, site))
        is_tie = self.candidates.is_tie[self._standing(stage)]
        for column, (_, ties) in zip(picked.tolist(), model.resupplies, strict=True):
            for site in (site for site in ties if site in self.site or not self.candidates.is_tie[self.chosen[site]]):
                row = self.rows(np.zeros(1), is_limit=True, feeder=self.candidates.feeders[site, 0])
                self.enter(row, column)
                self.enter(row, np.flatnonzero(is_tie & (self.site == site)), -1.0)
        return picked

    def _by_second_circuit(self, stage: int, site: int) -> Array:
        """The column for meeting a fault with a parallel circuit, and no switching.

        The feeder's other lines can fail as well, and are not watched yet. So the column bears the cost of theirs.
        """
        candidates, cheapest = self.candidates, np.full(self.candidates.sites, np.inf)
        np.minimum.at(cheapest, candidates.site[candidates.is_parallel], candidates.cost[candidates.is_parallel])
        others = (candidates.feeders[:, 0] == candidates.feeders[site, 0]) & (candidates.element == "line")
        others[site] = False
        column = self.columns(cheapest[others & (cheapest < np.inf)].sum(keepdims=True), np.zeros(1))
        self.enter(row := self.rows(np.zeros(1)), column)
        self.enter(row, np.flatnonzero(candidates.is_parallel[self._standing(stage)] & (self.site == site)), -1.0)
        return column

    def _cut_plants(self, stage: int, rows: Array) -> None:
        model, price = self.models[stage], self.economics.annuity[stage] * self.economics.curtailment_eur_per_mwh
        cuts = model.cuts
        assert cuts is not None
        columns, relief = (
            self.columns(price * cuts.hours, cuts.present, cuts.room, is_integer=False),
            cuts.relief.tocoo(),
        )
        on = rows[relief.row] >= 0
        self.enter(rows[relief.row[on]], columns[relief.col[on]], -relief.data[on])
        allowance = model.stage.allowance
        capped = np.flatnonzero(np.isfinite(allowance[cuts.plant]))
        plants, place = np.unique(cuts.plant[capped], return_inverse=True)
        share = cuts.hours[capped] / np.maximum(allowance[cuts.plant[capped]], 1e-9)
        self.enter(
            self.rows(np.ones(len(plants)), is_limit=True, weight=_WEIGHT_OF_AN_ALLOWANCE)[place],
            columns[capped],
            share,
        )


def plan_program(
    plan: Plan, models: list[LinearModel], margins: list[Array], refuted: Array, optimism: float
) -> PlanProgram:
    formulation = _Formulation(plan, models, refuted)
    formulation.share_no_site()
    formulation.change_layouts_singly()
    for stage, margin in enumerate(margins):
        formulation.keep_limits(stage, margin, optimism)
    return formulation.program()
