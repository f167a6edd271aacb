"""Choosing a radial topology (a tree) for any objective, for one or many steps. Loops without a switch stay closed.

Quick power flows rank the topologies at fixed powers: first at those that the objective favours, then at the dispatch
of the best topology so far. The first few of each ranking get a full OPF, and in a small net all do. A long horizon is
optimised on the ranking's sample of steps first, and only its best topologies on all steps.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure, OutOfTime
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OBJECTIVE
from pp_linopf.opf.methods import has_nothing_to_decide
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.opf.step_groups import part_of
from pp_linopf.reading.elements.switchgear import Switchgear
from pp_linopf.reading.network import Case
from pp_linopf.search.screen_then_solve import Shortlist
from pp_linopf.studies.reconfiguration.fixed_loops import without_chords
from pp_linopf.studies.reconfiguration.least_losses import Trees, refuse_too_few_operations
from pp_linopf.switching.branch_exchange import search
from pp_linopf.switching.ranking import Ranking
from pp_linopf.switching.sampling import TreeRanker
from pp_linopf.switching.screen import set_point_powers
from pp_linopf.switching.sections import Sections

_ALL_TREES_WORK, _FINALISTS_WORK, _LEAST_WORK = 60_000, 6_000, 150
"""In nodes times steps: the budget for optimising all topologies, that for a ranking's best, and the least for one."""

_FEWEST_FINALISTS, _MOST_FINALISTS = 3, 12
_ROUNDS = 3
_CAUTIONS = (1.0, 20.0)
"""The price of a MW that must be moved to keep the limits, in typical prices: if curtailed, and if hard to get."""

_HORIZONS_TRIED = 6
"""If the best topologies on the sample are infeasible on the full horizon, the search gives up after this many."""

_WORTH_A_HORIZON = 1e-4
"""A further topology is optimised on all steps only if it promises to gain this share of the objective."""


@dataclass(frozen=True, kw_only=True)
class ChosenTree:
    """`conducts` marks the closed branches of the switchgear. The objective includes the cost of switching."""

    conducts: Array
    case: Case
    optimum: Optimum


class TreeChoice:
    def __init__(self, study: Study, gear: Switchgear, spec: ProblemSpec, most_operations: float) -> None:
        self.study, self.gear, self.spec, self.backend = study, gear, spec, study.backend
        self.grid, self.most_operations = gear.case.grid, most_operations
        self.sections = Sections(self.grid, gear.switchable, gear.to_close)
        self.ranker = TreeRanker(self.grid, self.sections, gear.stays_on, spec.weights, self.backend, most_operations)
        self.is_flexible = not has_nothing_to_decide(self.grid) or self.grid.controllers is not None
        self.is_flexible |= any((units.regulates & ~units.slack).any() for units in self.grid.units.values())
        self.tried = Shortlist(partial(self._optimised, on_sample=self.ranker.samples), _is_cheaper, self.backend)
        """The topologies optimised so far: on the sample of steps, if the horizon is long enough to have one."""

    def best(self, rng: np.random.Generator) -> ChosenTree:
        start = self.sections.fewest_operations(self.grid)
        refuse_too_few_operations(float(self.sections.operations(start)), self.most_operations)
        starts, powers = np.vstack((start, *self._low_loss_trees(start, rng))), self._wanted_powers()
        cautions = _CAUTIONS if self.is_flexible else [None]
        for ranking in [self.ranker.ranked(powers, starts, caution) for caution in cautions]:
            self._try_first(ranking.states, ranking.is_complete)
        self._try(start)
        for _ in range(_ROUNDS * self.is_flexible):
            if (leader := self.tried.best) is None or self.backend.out_of_time:
                break
            self._try_first(self._ranked_at_dispatch_of(leader).states, is_complete=False)
            if self.tried.best is leader:
                break
        finalists = self._on_all_steps() if self.ranker.samples else self.tried
        if finalists.best is not None:
            return finalists.best
        if self.backend.out_of_time:
            raise OutOfTime("time_limit_s ran out before a topology was found that meets the limits")
        # The topology that was ranked first comes nearest to keeping the limits.
        outcomes = (*finalists.outcomes.values(), *self.tried.outcomes.values())
        raise next(found for found in outcomes if isinstance(found, Failure))

    def _low_loss_trees(self, start: Array, rng: np.random.Generator) -> list[Array]:
        """Further starts, from the loss search with restarts: branch exchange alone can end in a local optimum."""
        steps = self.ranker.typical.steps
        grid = self.grid.window(steps[[len(steps) // 2]]).weighted(None)
        gear, kept = without_chords(replace(self.gear, case=replace(self.gear.case, grid=grid)))
        spec = replace(self.spec, weights={"losses": 1.0})
        problem = Trees(gear, spec, self.backend, self.most_operations).switching
        found = search(problem, self.sections.conducts(start)[kept], rng, False, lambda: not self.backend.out_of_time)
        conducts = np.ones((len(found[:_MOST_FINALISTS]), len(kept)), bool)
        conducts[:, kept] = [flow.closed for flow in found[:_MOST_FINALISTS]]
        return [self.sections.state_of(own) for own in conducts]

    def _wanted_powers(self) -> dict[str, Array]:
        """The set points, but with controllable sgens at full output if the objective counts curtailment."""
        powers, sgens = set_point_powers(self.grid), self.grid.units.get("sgen")
        if sgens is not None and {"cost", "curtailment"} & set(self.spec.weights):
            most = np.where(sgens.controllable & np.isfinite(sgens.p_max), sgens.p_max, powers["sgen"].real)
            powers["sgen"] = most + 1j * powers["sgen"].imag
        return powers

    def _ranked_at_dispatch_of(self, tree: ChosenTree) -> Ranking:
        """Rank the topologies again, with the units at the powers of this one's optimum.

        If that optimum covers only the typical steps, each other step takes the dispatch of the one that stands for it.
        """
        powers, points = set_point_powers(self.grid), tree.optimum.points
        for name, units in self.grid.units.items():
            if len(points) == self.grid.steps:
                powers[name] = points[name]
                continue
            chosen = points[name][self.ranker.typical.stand_in]
            chosen = chosen.real.clip(units.p_min, units.p_max) + 1j * chosen.imag
            powers[name] = np.where(units.controllable | units.regulates, chosen, powers[name])
            powers[name][self.ranker.typical.steps] = points[name]
        return self.ranker.ranked(powers, self.sections.state_of(tree.conducts)[None], _CAUTIONS[0])

    def _try_first(self, ranking: Array, is_complete: bool) -> None:
        """Optimise the best of a ranking. If all break a limit that the quick power flow misses, try the next ones."""
        work = max(self.grid.nodes * len(self.ranker.typical.steps), _LEAST_WORK)
        count = (
            int(np.clip(_FINALISTS_WORK // work, _FEWEST_FINALISTS, _MOST_FINALISTS))
            if self.is_flexible
            else _FEWEST_FINALISTS
        )
        affordable = len(ranking) if is_complete and len(ranking) * work <= _ALL_TREES_WORK else 0
        for place, state in enumerate(ranking[: max(affordable, 2 * count)]):
            if place >= max(count, affordable * self.is_flexible) and self.tried.best is not None:
                return
            self._try(state)

    def _try(self, state: Array) -> None:
        if not (self.backend.out_of_time and self.tried.outcomes):
            self.tried.add(state)

    def _optimised(self, state: Array, on_sample: bool) -> ChosenTree:
        case = self.gear.switched(conducts := self.sections.conducts(state))
        optimum = self._on_sample(case.grid) if on_sample else self.study.optimise(case.grid, self.spec)
        switching = self.spec.weights.get("switching", 0.0) * float(self.sections.operations(state))
        return ChosenTree(
            conducts=conducts, case=case, optimum=replace(optimum, objective=optimum.objective + switching)
        )

    def _on_sample(self, grid: Grid) -> Optimum:
        """Sampled steps are not consecutive, so time coupling is dropped and storage is bounded by its power alone."""
        typical, hard, uncoupled = (
            self.ranker.typical,
            np.sort(self.ranker.hard),
            grid.without_time_coupling().weighted(None),
        )
        spec = replace(self.spec, moves="free", extra_constraints=None, objective_by_step=True)
        parts = [self.study.optimise(*part_of(uncoupled, spec, steps)) for steps in (hard, typical.steps) if len(steps)]
        objective = float(parts[-1].points[OBJECTIVE] @ typical.weights)
        if grid.peaks is not None:
            imported = np.vstack([part.points["ext_grid"].real for part in parts])
            objective += spec.weights.get("cost", 0.0) * float(grid.peaks.charge(imported))
        return replace(parts[-1], objective=objective)

    def _on_all_steps(self) -> Shortlist[ChosenTree]:
        """Optimise on all steps the best topologies on the sample, and those that the best schedule then favours."""
        finalists = Shortlist(partial(self._optimised, on_sample=False), _is_cheaper, self.backend)
        trees, work = self.tried.answers, self.grid.nodes * self.grid.steps
        if self.is_flexible:
            trees, wanted = sorted(trees, key=lambda tree: tree.optimum.objective), max(_ALL_TREES_WORK // work, 1)
        else:  # With nothing to decide, the ranking has compared its leaders on all steps. That order stays.
            wanted = int(np.clip(_ALL_TREES_WORK // (work / 100), 1, _FEWEST_FINALISTS))
        finalists.add_until(
            (self.sections.state_of(tree.conducts) for tree in trees), wanted, max(wanted, _HORIZONS_TRIED)
        )
        # The sample ignores stored energy, so it can favour the wrong topology. A full schedule has the true powers.
        for _ in range(_ROUNDS * self.is_flexible):
            if (leader := finalists.best) is None or self.backend.out_of_time:
                break
            ranking = self._ranked_at_dispatch_of(leader)
            own = ranking.objective[(ranking.states == self.sections.state_of(leader.conducts)).all(axis=1)]
            promising = ranking.objective < own - _WORTH_A_HORIZON * abs(leader.optimum.objective)
            finalists.add_until(ranking.states[promising], 1, _HORIZONS_TRIED)
            if finalists.best is leader:
                break
        return finalists


def _is_cheaper(tree: ChosenTree, other: ChosenTree) -> bool:
    return tree.optimum.objective < other.optimum.objective
