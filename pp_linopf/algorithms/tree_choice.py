"""The choice of a tree for any objective, with loops that stay, and for one moment or for many steps.

Quick power flows rank the trees at given powers: at those that the objective would like, and then at those of the best
tree so far. The first few of each ranking are optimised in full, and all of them in a small net. A long horizon is
ranked on a sample of its steps, to which those are added that the leading tree finds hardest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.algorithms.fixed_loops import without_chords
from pp_linopf.algorithms.schedule import Scheduler
from pp_linopf.algorithms.switching.ranking import Merit, ranked_trees
from pp_linopf.algorithms.switching.screen import Screen, set_point_powers
from pp_linopf.algorithms.switching.search import search
from pp_linopf.algorithms.switching.sections import Sections
from pp_linopf.algorithms.tree_search import Trees, refuse_too_few_operations
from pp_linopf.arrays import Array, spread
from pp_linopf.devices.objective import typical_price
from pp_linopf.engine.batches import part_of
from pp_linopf.engine.control.search import solve_as_operated
from pp_linopf.engine.power_flows import has_nothing_to_decide
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.solving import Optimum
from pp_linopf.engine.workers import Failure
from pp_linopf.errors import Infeasible, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.reading.network import Reading
from pp_linopf.reading.switching import Switchgear
from pp_linopf.reading.tables import Overlay
from pp_linopf.solvers.backend import Backend

_TYPICAL_STEPS, _HARD_STEPS, _MOST_SAMPLES = 16, 3, 5
"""A sample has so many steps that stand for the others. So many hard ones are added at a time, at most so often."""

_ALL_TREES_WORK, _FINALISTS_WORK, _LEAST_WORK = 60_000, 6_000, 150
"""In nodes times steps: the most for all trees, or else for the finalists of one ranking; and the least for one."""

_FEWEST_FINALISTS, _MOST_FINALISTS = 3, 12
_ROUNDS = 3
_CAUTIONS = (1.0, 20.0)
"""The price of relief, as a multiple of the typical price: as if it were curtailed, and as if it were hard to get."""

_MOST_HORIZONS = 6
"""Of the trees that do best on the sample, at most this many are tried on a long horizon."""


@dataclass(frozen=True, kw_only=True)
class ChosenTree:
    """`conducts` is for the branches of the switchgear. The optimum's objective includes the operations."""

    conducts: Array
    reading: Reading
    optimum: Optimum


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
        self.price = typical_price(self.grid, spec.weights)
        self.is_flexible = not has_nothing_to_decide(self.grid) or self.grid.controllers is not None
        self.is_flexible |= any((units.regulates & ~units.slack).any() for units in self.grid.units.values())
        self.typical = _typical_steps(self.grid)
        self.hard = np.empty(0, np.intp)
        self.tried: dict[bytes, ChosenTree | Failure] = {}
        """Each tree's optimum on the sample, in the order of trying."""

    def best(self, rng: np.random.Generator) -> ChosenTree:
        start = self.sections.fewest_operations(np.abs(self.grid.branches.z[0, self.sections.gates].real))
        refuse_too_few_operations(float(self.sections.operations(start)), self.most_operations)
        starts, powers = np.vstack((start, *self._low_loss_trees(start, rng))), self._wanted_powers()
        rankings = [self._ranked(powers, starts, caution) for caution in (_CAUTIONS if self.is_flexible else [None])]
        for ranking, is_complete in rankings:
            self._try_first(ranking, is_complete)
        self._try(start)
        for _ in range(_ROUNDS * self.is_flexible):
            if (leader := self._leader()) is None or self.backend.out_of_time:
                break
            ranking, _ = self._ranked(
                self._powers_of(leader), self.sections.state_of(leader.conducts)[None], _CAUTIONS[0]
            )
            self._try_first(ranking, is_complete=False)
            if self._leader() is leader:
                break
        return self._on_all_steps()

    def _low_loss_trees(self, start: Array, rng: np.random.Generator) -> list[Array]:
        """Exchanges alone can end in a valley. The search with restarts finds other places to start from."""
        grid = self.grid.window(self.typical[[len(self.typical) // 2]])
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

    def _powers_of(self, tree: ChosenTree) -> dict[str, Array]:
        """Those of its optimum at the typical steps, and the set points at the others."""
        powers = {}
        for name, given in set_point_powers(self.grid).items():
            powers[name] = spread(given, (self.grid.steps, given.shape[1]), complex)
            powers[name][self.typical] = tree.optimum.points[name]
        return powers

    def _screen(self, powers: dict[str, Array], steps: Array) -> Screen:
        at_steps = {name: own[steps] if len(own) > 1 else own for name, own in powers.items()}
        return Screen(self.grid.window(steps), self.sections, self.gear.stays_on, at_steps, self.backend)

    def _ranked(self, powers: dict[str, Array], starts: Array, caution: float | None) -> tuple[Array, bool]:
        grid, every = self.grid, np.arange(self.grid.steps)
        for _ in range(_MOST_SAMPLES):
            steps = np.append(self.typical, self.hard)
            merit = Merit(
                screen=self._screen(powers, steps),
                weights=self.spec.weights,
                price=self.price,
                hours=np.where(np.isin(steps, self.typical), grid.steps * grid.step_h / len(self.typical), 0.0),
                relief_price=None if caution is None else caution * self.price,
            )
            ranking, is_complete = ranked_trees(merit, starts, self.most_operations, self.backend)
            if len(steps) == grid.steps or self.backend.out_of_time:
                break
            relief = self._screen(powers, every)(ranking[:1]).relief[0]
            harder = np.flatnonzero(relief > relief[steps].max())
            if not len(harder):
                break
            self.hard = np.append(self.hard, harder[np.argsort(-relief[harder], kind="stable")[:_HARD_STEPS]])
            starts = np.vstack((starts, ranking[:1]))
        return ranking, is_complete

    def _try_first(self, ranking: Array, is_complete: bool) -> None:
        """A limit that the quick power flow does not see may fail the finalists. Then the next ones have a turn."""
        work = max(self.grid.nodes * len(self.typical), _LEAST_WORK)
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
                elif not on_sample or len(self.typical) == grid.steps:
                    optimum = self.scheduler.solve(grid, spec)[0]
                else:
                    optimum = self._on_sample(self.scheduler, grid.without_links(), replace(spec, moves="free"))
        except (Infeasible, SolverFailed) as error:
            return error
        switching = spec.weights.get("switching", 0.0) * float(
            self.sections.operations(self.sections.state_of(conducts))
        )
        return ChosenTree(
            conducts=conducts, reading=reading, optimum=replace(optimum, objective=optimum.objective + switching)
        )

    def _on_sample(self, scheduler: Scheduler, grid: Grid, spec: ProblemSpec) -> Optimum:
        """Steps that lie far apart cannot hand on any energy, so here each unit is bounded by its power alone."""
        spec = replace(spec, extra_constraints=None)
        if len(self.hard):
            scheduler.solve(*part_of(grid, spec, np.sort(self.hard)))
        optimum = scheduler.solve(*part_of(grid, spec, self.typical))[0]
        return replace(optimum, objective=optimum.objective * grid.steps / len(self.typical))

    def _feasible(self) -> list[ChosenTree]:
        trees = [tree for tree in self.tried.values() if isinstance(tree, ChosenTree)]
        return sorted(trees, key=lambda tree: tree.optimum.objective)

    def _leader(self) -> ChosenTree | None:
        return next(iter(self._feasible()), None)

    def _on_all_steps(self) -> ChosenTree:
        """Where no tree keeps the limits, the error is that of the one which was ranked first."""
        trees, failures = (
            self._feasible(),
            [found for found in self.tried.values() if not isinstance(found, ChosenTree)],
        )
        if len(self.typical) < self.grid.steps:
            work = self.grid.nodes * self.grid.steps / (1 if self.is_flexible else 100)
            wanted, finalists, trees = int(np.clip(_ALL_TREES_WORK // work, 1, _MOST_HORIZONS)), trees, []
            for tree in finalists[:_MOST_HORIZONS]:
                if len(trees) < wanted and not (trees and self.backend.out_of_time):
                    found = self._optimised(tree.conducts, on_sample=False)
                    trees, failures = (
                        ([*trees, found], failures) if isinstance(found, ChosenTree) else (trees, [found, *failures])
                    )
        if trees:
            return min(trees, key=lambda tree: tree.optimum.objective)
        if self.backend.out_of_time:
            raise SolverFailed("time_limit_s ran out before a topology was found that meets the limits")
        raise failures[0]


def _typical_steps(grid: Grid) -> Array:
    """In order of time. Each is the middle one of an equal share of the steps, sorted by their demand."""
    if grid.steps <= _TYPICAL_STEPS + _HARD_STEPS * _MOST_SAMPLES:
        return np.arange(grid.steps)
    by_demand = np.argsort(grid.given_demand().real.sum(axis=1), kind="stable")
    return np.sort([share[len(share) // 2] for share in np.array_split(by_demand, _TYPICAL_STEPS)])
