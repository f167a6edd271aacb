"""Solving a plan's program. It falls apart into independent parts, often one for each feeder or LV grid."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.errors import OutOfTime, SolverFailed
from pp_linopf.grid.tree import components
from pp_linopf.program.standard import SolverOutput, StandardForm, linear_program
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.reinforcement.candidates import CandidateMeasures
from pp_linopf.studies.reinforcement.effort import Effort
from pp_linopf.studies.reinforcement.levels import decided_upstream, upstream_columns, with_held
from pp_linopf.studies.reinforcement.plans import Plan, by_site, from_sites
from pp_linopf.studies.reinforcement.program import BROKEN, PlanProgram, with_slacks

_MOST_COLUMNS, _MOST_DENSE_ENTRIES = 2500, 5_000_000
_LEAST_GAIN_EUR, _LEAST_GAIN_SHARE = 5e-4, 1e-7

_COST_BESIDE_EXCESS = 1e-4
"""Where limits must stay broken, the dearest candidate weighs as much as this excess."""

_HIGHS = {"mip_max_nodes": 3000, "mip_rel_gap": 1e-7, "mip_allow_restart": False}
_HIGHS |= {"mip_heuristic_run_rins": False, "mip_heuristic_run_root_reduced_cost": False}
"""A limit on nodes, unlike one on time, gives the same plan on every machine. The heuristics only cost time here."""

_ROUGH, _MANY_CHOICES = {"mip_max_nodes": 100, "mip_rel_gap": 3e-3}, 150
"""For many choices together with cuts or layouts. The model errs by more than this gap there."""


@dataclass
class Proposal:
    """`links` are groups of feeders whose changes depend on each other.

    In the `infeasible` ones no plan keeps the limits.

    `unproven_eur` is what the linear model might yet save, or has just saved, in the parts that were solved.
    """

    plan: Plan
    links: list[Array] = field(default_factory=list)
    infeasible: list[Array] = field(default_factory=list)
    unproven_eur: float = 0.0


@dataclass
class _Part:
    """The rows and columns of one part, with its own matrix."""

    rows: Array
    columns: Array
    matrix: sparse.csr_matrix
    row_lower: Array
    row_upper: Array
    is_rough: bool


def _with_options(backend: Backend, options: dict[str, Any]) -> Backend:
    """A solver of the user's choice is taken as it is."""
    if not backend.is_default:
        return backend
    highs = Backend("highs", options).on_clock_of(backend)
    highs.tally = backend.tally
    return highs


def _part_of_each(program: PlanProgram) -> Array:
    """For each row, and then for each column."""
    entries, (height, width) = program.matrix.tocoo(), program.matrix.shape
    return components(entries.row, height + entries.col, height + width)


class Proposer:
    """It remembers the parts that are settled, and the plans that are `ruled_out`, each with the sites concerned."""

    def __init__(self, candidates: CandidateMeasures, backend: Backend, effort: Effort) -> None:
        self.candidates, self.effort = candidates, effort
        self._precise, self._rough = (_with_options(backend, own) for own in (_HIGHS, _HIGHS | _ROUGH))
        self.ruled_out: list[tuple[Array, Array, Array]] = []
        self._settled: dict[Hashable, float] = {}

    def forget(self) -> None:
        """For when the working set has changed."""
        self._settled.clear()

    def rule_out(self, plan: Plan, sites: Array) -> None:
        self.ruled_out.append((*by_site(plan, self.candidates), np.isin(np.arange(self.candidates.sites), sites)))

    def mending(self, plan: Plan, program: PlanProgram, only_stronger: bool) -> Proposal:
        """The cheapest that keeps the limits, in the parts where this plan breaks one.

        With `only_stronger`, nothing is taken away that helps a broken limit, if the limit can be mended without that.
        """
        is_broken = program.broken_rows()
        if (upstream := self._upstream_of_a_large_part(program)) is None:
            return self._mending(plan, program, only_stronger, by_site(plan, self.candidates))
        if only_stronger:  # Small errors are mostly mended within their own LV grids.
            held = with_held(program, upstream, program.present)
            if not (proposal := self._mending(plan, held, True, by_site(plan, self.candidates))).infeasible:
                return proposal
        # A tap changer upstream worsens some broken limit in any large grid, and may yet be what the others need.
        barred = program.weakening(is_broken) & ~self.candidates.is_layout[program.number] & only_stronger
        held, chosen, links = self._after_upstream(plan, program, upstream, barred)
        proposal = self._mending(plan, held, only_stronger, chosen)
        proposal.links += links
        return proposal

    def _mending(self, plan: Plan, program: PlanProgram, only_stronger: bool, chosen: tuple[Array, Array]) -> Proposal:
        proposal, failed = Proposal(plan), []
        weakens = program.weakening(is_broken := program.broken_rows())
        for part in self._parts(program, is_broken):
            feeders, barred = self._feeders(program, part), weakens[part.columns]
            failed.append(self._sites(program, part))
            self._without_ruled_out(program, part, plan)
            x = self._cheapest(program, part, barred)[0] if only_stronger and barred.any() else None
            if x is None and (x := self._cheapest(program, part)[0]) is None:
                x = self._least_broken(program, part)
                proposal.infeasible.append(feeders)
            proposal.links.append(feeders)
            self._take(program, part, x, chosen)
        self.rule_out(plan, np.concatenate([np.empty(0, np.intp), *failed]))
        proposal.plan = from_sites(*chosen)
        return proposal

    def _upstream_of_a_large_part(self, program: PlanProgram) -> Array | None:
        """The columns to decide first, if any part is too large to be solved at once."""
        upstream = upstream_columns(program, self.candidates)
        if len(upstream) < _MOST_COLUMNS or upstream.all():
            return None
        part = _part_of_each(program)[program.matrix.shape[0] :]
        upstream &= np.bincount(part, ~upstream)[part] > _MOST_COLUMNS
        return upstream if upstream.any() else None

    def _after_upstream(
        self, plan: Plan, program: PlanProgram, upstream: Array, barred: Array
    ) -> tuple[PlanProgram, tuple[Array, Array], list[Array]]:
        """The program that is left, the plan by site with the new measures upstream, and the link that these make."""

        def solve(standard: StandardForm) -> Array | None:
            return self._output(standard, is_rough=True).x

        x, chosen = decided_upstream(program, upstream, barred, solve), by_site(plan, self.candidates)
        self._choose(program, np.flatnonzero(upstream & (x > 0.5)), chosen)
        links = [] if np.array_equal(x, program.present) else [np.arange(self.candidates.feeder_map.count)]
        return with_held(program, upstream, x), chosen, links

    def improving(self, plan: Plan, program: PlanProgram, purpose: Hashable) -> Proposal:
        """For a plan that holds. A part that has nothing to gain is not solved again for the same `purpose`."""
        chosen, proposal, changed = by_site(plan, self.candidates), Proposal(plan), []
        if (upstream := self._upstream_of_a_large_part(program)) is not None:
            proposal.unproven_eur = np.nan  # Deciding level by level proves nothing.
            if (decision := (purpose, "upstream")) in self._settled:
                program = with_held(program, upstream, program.present)
            else:
                self._settled[decision] = np.nan
                program, chosen, proposal.links = self._after_upstream(plan, program, upstream, np.zeros_like(upstream))
        is_broken = program.broken_rows()
        for part in self._parts(program, np.ones(len(program.is_limit), bool)):
            number, present = program.number[part.columns], program.present[part.columns]
            is_choice = number >= 0
            key = purpose, number[is_choice].tobytes(), present[is_choice].tobytes()
            must_change = bool(upstream is not None and is_broken[part.rows].any())
            if (must_change or key not in self._settled) and is_choice.any():
                self._without_ruled_out(program, part, plan)
                (x, bound), now = self._cheapest(program, part), float(program.cost[part.columns] @ present)
                gain = 0.0 if x is None else now - float(program.cost[part.columns] @ x)
                if (
                    x is not None
                    and (must_change or gain > _LEAST_GAIN_EUR + _LEAST_GAIN_SHARE * abs(now))
                    and (np.abs(x - present)[is_choice] > 0.5).any()
                ):
                    self._take(program, part, x, chosen)
                    changed.append(self._sites(program, part))
                    proposal.links.append(self._feeders(program, part))
                    proposal.unproven_eur += now - bound
                    continue
                self._settled[key] = np.nan if bound == np.inf else max(now - max(gain, 0.0) - bound, 0.0)
            proposal.unproven_eur += self._settled.get(key, 0.0)
        proposal.plan = from_sites(*chosen)
        if changed:
            self.rule_out(proposal.plan, np.concatenate(changed))
        return proposal

    def _parts(self, program: PlanProgram, wanted: Array) -> Iterator[_Part]:
        """Those with any of the `wanted` rows."""
        part, height = _part_of_each(program), program.matrix.shape[0]
        rows, columns = np.argsort(part[:height], kind="stable"), np.argsort(part[height:], kind="stable")
        row_edges, column_edges = (
            np.searchsorted(own, np.arange(part.max(initial=0) + 2)) for own in (part[rows], part[height + columns])
        )
        ordered = program.matrix[rows][:, columns]
        for number in np.unique(part[:height][wanted]).tolist():
            down, across = slice(*row_edges[number : number + 2]), slice(*column_edges[number : number + 2])
            numbers = program.number[columns[across]]
            is_rough = (numbers < 0).any() or (
                self.candidates.is_layout[numbers] > program.present[columns[across]]
            ).any()
            yield _Part(
                rows[down],
                columns[across],
                ordered[down, across],
                program.row_lower[rows[down]],
                program.row_upper[rows[down]],
                bool(is_rough and np.count_nonzero(numbers >= 0) > _MANY_CHOICES),
            )

    def _sites(self, program: PlanProgram, part: _Part) -> Array:
        number = program.number[part.columns]
        return np.unique(self.candidates.site[number[number >= 0]])

    def _feeders(self, program: PlanProgram, part: _Part) -> Array:
        of_rows = program.feeder[part.rows]
        return np.union1d(self.candidates.feeders[self._sites(program, part)], of_rows[of_rows >= 0])

    def _take(self, program: PlanProgram, part: _Part, x: Array, chosen: tuple[Array, Array]) -> None:
        is_taken = (self._with_central_set_points(program, part, x) > 0.5) & (program.number[part.columns] >= 0)
        self._choose(program, part.columns[is_taken], chosen)

    def _choose(self, program: PlanProgram, columns: Array, chosen: tuple[Array, Array]) -> None:
        """Writes the candidates of these columns into the plan by site."""
        sites = self.candidates.site[program.number[columns]]
        chosen[0][sites], chosen[1][sites] = program.number[columns], program.stage[columns]

    def _with_central_set_points(self, program: PlanProgram, part: _Part, x: Array) -> Array:
        """All set points of a tap changer cost the same.

        The one that leaves most room is likeliest to hold all year.
        """
        candidates, number, stage = self.candidates, program.number[part.columns], program.stage[part.columns]
        is_tap, x, cost = (number >= 0) & ~np.isnan(candidates.set_point[number]), x.copy(), program.cost[part.columns]
        for column in np.flatnonzero(is_tap & (x > 0.5) & (program.present[part.columns] == 0)).tolist():
            same = [own[number] == own[number[column]] for own in (candidates.site, candidates.offer)]
            others = np.flatnonzero(
                is_tap & same[0] & same[1] & (stage == stage[column]) & (cost <= cost[column] + _LEAST_GAIN_EUR)
            )
            x[column] = 0.0
            effects = part.matrix[:, others].toarray()
            excess = (part.matrix @ x - part.row_upper)[:, None] + effects
            counts = np.ptp(effects, axis=1) > 0
            x[others[excess[counts].max(axis=0, initial=-np.inf).argmin()]] = 1.0
        return x

    def _without_ruled_out(self, program: PlanProgram, part: _Part, plan: Plan) -> None:
        """Adds a row to the part for each plan that is ruled out there."""
        number, stage, sites = program.number[part.columns], program.stage[part.columns], self._sites(program, part)
        present, when = by_site(plan, self.candidates)
        site, rows = self.candidates.site[number], {}
        for numbers, stages, _ in (own for own in self.ruled_out if own[2][sites].any()):
            differs = (numbers != present) | (stages != when)
            marks = (number >= 0) & (number == numbers[site]) & (stage == stages[site])
            other_layout = differs & (self.candidates.is_layout[numbers] | self.candidates.is_layout[present])
            if differs[sites].any() and marks.sum() == len(sites) and other_layout.sum() == other_layout[sites].sum():
                rows[marks.tobytes()] = marks
        if rows:
            part.matrix = sparse.vstack((part.matrix, sparse.csr_matrix(np.array(list(rows.values()), float))), "csr")
            part.row_lower = np.append(part.row_lower, np.full(len(rows), -np.inf))
            part.row_upper = np.append(part.row_upper, np.full(len(rows), len(sites) - 1.0))

    def _cheapest(self, program: PlanProgram, part: _Part, barred: Array | bool = False) -> tuple[Array | None, float]:
        """The solution without the `barred` columns, if there is one, and a lower bound on its cost."""
        cost, number = program.cost[part.columns], program.number[part.columns]
        if not len(cost):
            return None, np.inf
        if (number >= 0).all() and np.ptp(self.candidates.site[number]) == 0:  # One site, as for most overloads.
            holds = (part.matrix.toarray() <= part.row_upper[:, None] + BROKEN).all(axis=0)
            allowed = np.where(holds & np.logical_not(barred), cost, np.inf)
            cheapest = float(allowed.min())
            return (1.0 * (np.arange(len(cost)) == allowed.argmin()) if cheapest < np.inf else None), cheapest
        upper = np.where(barred | self._dominated(program, part), 0.0, program.upper[part.columns])
        return self._solved(cost, part.matrix, part, upper, program.is_integer[part.columns])

    def _dominated(self, program: PlanProgram, part: _Part) -> Array:
        """Marks each column whose site has another that is better in its cost or in a row, and worse in none."""
        cost, number = program.cost[part.columns], program.number[part.columns]
        marks, choices = np.zeros(len(cost), bool), np.flatnonzero(number >= 0)
        if part.matrix.shape[0] * len(choices) > _MOST_DENSE_ENTRIES:
            return marks
        entries, site = part.matrix[:, choices].toarray().T, self.candidates.site[number[choices]]
        for own in (np.flatnonzero(site == each) for each in np.unique(site)):
            effects, prices = entries[own][:, np.ptp(entries[own], axis=0) > 0], cost[choices[own]]
            is_no_worse = (effects[:, None] <= effects[None]).all(axis=2)
            is_no_worse &= prices[:, None] <= prices[None]
            marks[choices[own]] = (is_no_worse & ~is_no_worse.T).any(axis=0)
        return marks

    def _least_broken(self, program: PlanProgram, part: _Part) -> Array:
        rows, cost = np.flatnonzero(program.is_limit[part.rows]), program.cost[part.columns]
        if not len(cost):
            return cost
        x = self._solved(
            np.append(_COST_BESIDE_EXCESS * cost / max(np.abs(cost).max(), 1.0), program.weight[part.rows[rows]]),
            with_slacks(part.matrix, rows),
            part,
            np.append(program.upper[part.columns], np.full(len(rows), np.inf)),
            np.append(program.is_integer[part.columns], np.zeros(len(rows), bool)),
        )[0]
        return program.present[part.columns] if x is None else x[: len(cost)]

    def _solved(
        self, cost: Array, matrix: sparse.spmatrix, part: _Part, upper: Array, is_integer: Array
    ) -> tuple[Array | None, float]:
        scale = max(float(np.abs(cost).max()), 1e-9)
        standard = linear_program(
            cost / scale, matrix, row_lower=part.row_lower, row_upper=part.row_upper, upper=upper, integer=is_integer
        )
        output = self._output(standard, part.is_rough)
        if output.x is None:
            return None, np.inf if output.status == "infeasible" else -np.inf
        return output.x, float(cost @ output.x) if output.bound is None else scale * output.bound

    def _output(self, standard: StandardForm, is_rough: bool) -> SolverOutput:
        backend = self._rough if is_rough else self._precise
        output = backend.solve(standard)
        self.effort.add_program(len(standard.coef), is_rough)
        if output.x is None and backend.out_of_time:
            raise OutOfTime()
        if output.x is None and output.status == "failed" and not output.capped:
            raise SolverFailed(f"the choice of measures broke down: {backend.last_failure}")
        return output
