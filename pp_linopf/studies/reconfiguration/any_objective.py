"""The choice of a tree for any objective, with loops that stay, and for one moment or for many steps.

Quick power flows rank the trees at given powers: at those that the objective would like, and then at those of the best
tree so far. The first few of each ranking are optimised in full, and all of them in a small net. A long horizon is
optimised on the ranking's sample of steps first, and only its best trees on all steps.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.search import solve_as_operated
from pp_linopf.engine.scheduler import Scheduler
from pp_linopf.errors import Infeasible, OutOfTime, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OBJECTIVE
from pp_linopf.opf.methods import has_nothing_to_decide
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.opf.step_groups import part_of
from pp_linopf.reading.elements.switchgear import Switchgear
from pp_linopf.reading.network import Reading
from pp_linopf.reading.tables import Overlay
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.reconfiguration.fixed_loops import without_chords
from pp_linopf.studies.reconfiguration.least_losses import Trees, refuse_too_few_operations
from pp_linopf.switching.branch_exchange import search
from pp_linopf.switching.ranking import Ranking
from pp_linopf.switching.sampling import TreeRanker
from pp_linopf.switching.screen import set_point_powers
from pp_linopf.switching.sections import Sections
from pp_linopf.work.workers import Failure

_ALL_TREES_WORK, _FINALISTS_WORK, _LEAST_WORK = 60_000, 6_000, 150
"""In nodes times steps: the most for all trees, or else for the finalists of one ranking; and the least for one."""

_FEWEST_FINALISTS, _MOST_FINALISTS = 3, 12
_ROUNDS = 3
_CAUTIONS = (1.0, 20.0)
"""The price of relief, as a multiple of the typical price: as if it were curtailed, and as if it were hard to get."""

_HORIZONS_TRIED = 6
"""Where the best trees on the sample fail on a long horizon, the search gives up after this many."""

_WORTH_A_HORIZON = 1e-4
"""A further tree is optimised on all steps only if it promises to gain this share of the objective."""


@dataclass(frozen=True, kw_only=True)
class ChosenTree:
    """`conducts` is for the branches of the switchgear. The optimum's objective includes the operations."""

    conducts: Array
    reading: Reading
    optimum: Optimum


Outcomes = dict[bytes, ChosenTree | Failure]
"""By the state of each tree, in the order of trying."""


class TreeChoice:
    """`read` gives the net under an overlay. A `scheduler` is needed for steps."""

    def __init__(
        self,
        gear: Switchgear,
        read: Callable[[Overlay], Reading],
        spec: ProblemSpec,
        scheduler: Scheduler | None,
        backend: Backend,
        most_operations: float,
    ) -> None:
        self.gear, self.read, self.spec, self.scheduler, self.backend = gear, read, spec, scheduler, backend
        self.grid, self.most_operations = gear.reading.grid, most_operations
        self.sections = Sections(self.grid, gear.switchable, gear.to_close)
        self.ranker = TreeRanker(self.grid, self.sections, gear.stays_on, spec.weights, backend, most_operations)
        self.is_flexible = not has_nothing_to_decide(self.grid) or self.grid.controllers is not None
        self.is_flexible |= any((units.regulates & ~units.slack).any() for units in self.grid.units.values())
        self.tried: Outcomes = {}
        """On the sample of steps, if the horizon is long enough to have one."""

    def best(self, rng: np.random.Generator) -> ChosenTree:
        start = self.sections.fewest_operations(np.abs(self.grid.branches.z[0, self.sections.gates].real))
        refuse_too_few_operations(float(self.sections.operations(start)), self.most_operations)
        starts, powers = np.vstack((start, *self._low_loss_trees(start, rng))), self._wanted_powers()
        cautions = _CAUTIONS if self.is_flexible else [None]
        for ranking in [self.ranker.ranked(powers, starts, caution) for caution in cautions]:
            self._try_first(ranking.states, ranking.is_complete)
        self._try(start)
        for _ in range(_ROUNDS * self.is_flexible):
            if (leader := self._leader()) is None or self.backend.out_of_time:
                break
            self._try_first(self._ranked_at_dispatch_of(leader).states, is_complete=False)
            if self._leader() is leader:
                break
        outcomes = self._on_all_steps() if self.ranker.samples else self.tried
        if trees := _feasible(outcomes):
            return trees[0]
        if self.backend.out_of_time:
            raise OutOfTime("time_limit_s ran out before a topology was found that meets the limits")
        # The tree that was ranked first comes nearest to keeping the limits.
        raise next(found for found in (*outcomes.values(), *self.tried.values()) if not isinstance(found, ChosenTree))

    def _low_loss_trees(self, start: Array, rng: np.random.Generator) -> list[Array]:
        """Exchanges alone can end in a valley. The search with restarts finds other places to start from."""
        steps = self.ranker.typical.steps
        grid = self.grid.window(steps[[len(steps) // 2]])
        gear, kept = without_chords(replace(self.gear, reading=replace(self.gear.reading, grid=grid)))
        spec = replace(self.spec, weights={"losses": 1.0})
        problem = Trees(gear.reading.tables.net, gear, spec, self.backend, self.most_operations).switching
        found = search(problem, self.sections.conducts(start)[kept], rng, False, lambda: not self.backend.out_of_time)
        conducts = np.ones((len(found[:_MOST_FINALISTS]), len(kept)), bool)
        conducts[:, kept] = [flow.closed for flow in found[:_MOST_FINALISTS]]
        return [self.sections.state_of(own) for own in conducts]

    def _wanted_powers(self) -> dict[str, Array]:
        """Where curtailing costs, an sgen would like to give all that it has."""
        powers, sgens = set_point_powers(self.grid), self.grid.units.get("sgen")
        if sgens is not None and {"cost", "curtailment"} & set(self.spec.weights):
            most = np.where(sgens.controllable & np.isfinite(sgens.p_max), sgens.p_max, powers["sgen"].real)
            powers["sgen"] = most + 1j * powers["sgen"].imag
        return powers

    def _ranked_at_dispatch_of(self, tree: ChosenTree) -> Ranking:
        """Rank the trees again, with the units at the powers of this tree's optimum.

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
        """A limit that the quick power flow does not see may fail the finalists. Then the next ones have a turn."""
        work = max(self.grid.nodes * len(self.ranker.typical.steps), _LEAST_WORK)
        count = (
            int(np.clip(_FINALISTS_WORK // work, _FEWEST_FINALISTS, _MOST_FINALISTS))
            if self.is_flexible
            else _FEWEST_FINALISTS
        )
        affordable = len(ranking) if is_complete and len(ranking) * work <= _ALL_TREES_WORK else 0
        for place, state in enumerate(ranking[: max(affordable, 2 * count)]):
            if place >= max(count, affordable * self.is_flexible) and self._leader() is not None:
                return
            self._try(state)

    def _try(self, state: Array) -> None:
        if state.tobytes() not in self.tried and not (self.backend.out_of_time and self.tried):
            self.tried[state.tobytes()] = self._optimised(self.sections.conducts(state), on_sample=True)

    def _optimised(self, conducts: Array, on_sample: bool) -> ChosenTree | Failure:
        reading = self.read(self.gear.overlay(conducts))
        grid, spec = reading.grid, self.spec
        try:
            with self.backend.overtime():
                if self.scheduler is None:
                    optimum = solve_as_operated(grid, spec, self.backend)
                elif not (on_sample and self.ranker.samples):
                    optimum = self.scheduler.solve(grid, spec)[0]
                else:
                    optimum = self._on_sample(self.scheduler, grid)
        except (Infeasible, SolverFailed) as error:
            return error
        switching = spec.weights.get("switching", 0.0) * float(
            self.sections.operations(self.sections.state_of(conducts))
        )
        return ChosenTree(
            conducts=conducts, reading=reading, optimum=replace(optimum, objective=optimum.objective + switching)
        )

    def _on_sample(self, scheduler: Scheduler, grid: Grid) -> Optimum:
        """Steps that lie far apart cannot hand on any energy, so here each unit is bounded by its power alone."""
        typical, hard, unlinked = self.ranker.typical, np.sort(self.ranker.hard), grid.without_links()
        spec = replace(self.spec, moves="free", extra_constraints=None, objective_by_step=True)
        parts = [scheduler.solve(*part_of(unlinked, spec, steps))[0] for steps in (hard, typical.steps) if len(steps)]
        objective = float(parts[-1].points[OBJECTIVE] @ typical.weights)
        if grid.peaks is not None:
            imported = np.vstack([part.points["ext_grid"].real for part in parts])
            objective += spec.weights.get("cost", 0.0) * float(grid.peaks.charge(imported))
        return replace(parts[-1], objective=objective)

    def _leader(self) -> ChosenTree | None:
        return next(iter(_feasible(self.tried)), None)

    def _on_all_steps(self) -> Outcomes:
        """The outcomes of the trees that did best on the sample, and of those that the best one's schedule favours."""
        outcomes: Outcomes = {}

        def optimise(states: Iterable[Array], wanted: int) -> None:
            """Until that many more have kept the limits."""
            fresh = [state for state in states if state.tobytes() not in outcomes]
            for state in fresh[: max(wanted, _HORIZONS_TRIED)]:
                if wanted and not (self.backend.out_of_time and _feasible(outcomes)):
                    outcomes[state.tobytes()] = found = self._optimised(self.sections.conducts(state), on_sample=False)
                    wanted -= isinstance(found, ChosenTree)

        if not self.is_flexible:
            # With nothing to decide, the ranking has compared its leaders on all steps. They were tried in its order.
            trees = [found for found in self.tried.values() if isinstance(found, ChosenTree)]
            wanted = np.clip(_ALL_TREES_WORK // (self.grid.nodes * self.grid.steps / 100), 1, _FEWEST_FINALISTS)
            optimise((self.sections.state_of(tree.conducts) for tree in trees), int(wanted))
            return outcomes
        wanted = max(_ALL_TREES_WORK // (self.grid.nodes * self.grid.steps), 1)
        optimise((self.sections.state_of(tree.conducts) for tree in _feasible(self.tried)), wanted)
        # The sample knows no stored energy, so it can favour the wrong tree. A whole schedule has the true powers.
        for _ in range(_ROUNDS):
            if not (trees := _feasible(outcomes)) or self.backend.out_of_time:
                break
            ranking = self._ranked_at_dispatch_of(trees[0])
            own = ranking.objective[(ranking.states == self.sections.state_of(trees[0].conducts)).all(axis=1)]
            promising = ranking.objective < own - _WORTH_A_HORIZON * abs(trees[0].optimum.objective)
            optimise(ranking.states[promising], 1)
            if _feasible(outcomes)[0] is trees[0]:
                break
        return outcomes


def _feasible(outcomes: Outcomes) -> list[ChosenTree]:
    """The best first."""
    trees = [tree for tree in outcomes.values() if isinstance(tree, ChosenTree)]
    return sorted(trees, key=lambda tree: tree.optimum.objective)
