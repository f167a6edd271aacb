"""The search over sets of sites, each of which is judged by sizing it.

A sizing is slow, and time may run out after any of them. So a search starts from a complete set, picked by loss
sensitivities, and moves one site at a time. The exhaustive or genetic search comes after that.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_linopf.errors import Failure, Infeasible, OutOfTime, SolverFailed, warn
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.siting.loss_sensitivity import LossSensitivity, SiteSet, moved
from pp_linopf.studies.sizing.planner import Plan, Planner
from pp_linopf.work.workers import Workers

_CLUSTERS, _PER_CLUSTER = 3, 10
_POPULATION, _PATIENCE = 12, 4
_FEW_MOVES = 8
"""Once this many of the most promising moves have gained nothing, the estimate has little more to offer."""

_USUAL_SIZINGS = 200
"""About as many sets as a genetic search tries."""

_FIGURES = ["objective", "investment_eur", "losses_mwh", "self_sufficiency"]


class Trials:
    """The sets that were tried. Only the best keeps its schedules.

    A set for which time ran out is not among them: nothing is known of it, and it must not pass for a bad one.
    """

    def __init__(self, planner: Planner, backend: Backend, workers: Workers) -> None:
        self.planner, self.backend, self.workers = planner, backend, workers
        self.figures: dict[SiteSet, list[float]] = {}
        self.leader: Plan | None = None
        self.first_failure: Failure | None = None
        self.unsolved = 0
        """At how many sets the solver broke down."""
        self.cut_short = False
        """Whether the time limit has ended a sizing, or the search."""

    def run(self, sets: Iterable[SiteSet]) -> None:
        new = [chosen for chosen in dict.fromkeys(sets) if chosen not in self.figures]
        for chosen, plan in zip(new, self.workers.map(_size, self.planner, new, self.backend, "set"), strict=True):
            if isinstance(plan, Plan):
                self._note_plan(chosen, plan)
            elif isinstance(plan, OutOfTime):
                self.cut_short = True
            else:
                self.figures[chosen] = [np.inf, np.nan, np.nan, np.nan]
                self.unsolved += isinstance(plan, SolverFailed)
                self.first_failure = self.first_failure or plan

    def _note_plan(self, chosen: SiteSet, plan: Plan) -> None:
        self.figures[chosen] = [plan.optimum.objective, plan.investment_eur, plan.losses_mwh, plan.self_sufficiency]
        self.cut_short |= plan.cut_short
        if self.leader is None or self._rank(chosen) < self._rank(self.set_of(self.leader)):
            self.leader = plan

    def set_of(self, plan: Plan) -> SiteSet:
        return tuple(self.planner.sites.buses.index(bus) for bus in plan.buses)

    def score(self, chosen: SiteSet) -> float:
        return self.figures[chosen][0] if chosen in self.figures else np.inf

    def _rank(self, chosen: SiteSet) -> tuple[float, SiteSet]:
        """Of equal sets the first among the candidates wins, in whichever order they were tried."""
        return self.score(chosen), chosen

    def best(self) -> Plan:
        tried = len(self.figures)
        if self.leader is None:
            if self.cut_short:
                failure = f". For the first of the {tried} that were tried, {self.first_failure}" if tried else ""
                raise OutOfTime(f"time_limit_s ran out before any set of sites was found to work{failure}")
            assert self.first_failure is not None
            self.first_failure.args = (f"none of the {tried} sets of sites works. For the first, {self.first_failure}",)
            raise self.first_failure
        if self.unsolved:
            warn(f"{self.unsolved} sets of sites were not solved, because the solver failed, and rank last")
        possible = math.comb(len(self.planner.sites.buses), len(self.leader.buses))
        if self.cut_short and tried == possible:
            warn("time_limit_s cut a sizing short, so `ranking` may be off. More time may find a better set")
        elif self.cut_short:
            warn(
                f"time_limit_s ended the search after {tried:,} of the {possible:,} sets of sites. The result is the "
                "best of these, and `ranking` has no others. More time may find a better one"
            )
        return self.leader

    def ranking(self) -> pd.DataFrame:
        sets = sorted(self.figures, key=self._rank)
        table = pd.DataFrame([self.figures[chosen] for chosen in sets], columns=_FIGURES)
        table.insert(0, "buses", [tuple(self.planner.sites.buses[i] for i in chosen) for chosen in sets])
        by_cost = table.sort_values(["investment_eur", "losses_mwh"])["losses_mwh"]
        table["on_front"] = by_cost < by_cost.cummin().shift(fill_value=np.inf)
        return table


def _size(planner: Planner, chosen: SiteSet, backend: Backend) -> Plan:
    try:
        return planner.size([planner.sites.buses[i] for i in chosen], backend)
    except (Infeasible, SolverFailed) as error:
        if backend.out_of_time:  # An interrupted solve proves nothing against its set.
            raise OutOfTime() from error
        raise


def search_exhaustively(trials: Trials, size: int) -> None:
    """Every set. Their order matters only under a time limit: without one, the workers get all of them at once."""
    if trials.backend.seconds_left < np.inf:
        _improve(trials, LossSensitivity(trials.planner, size), patience=np.inf)
    if not trials.backend.out_of_time:
        trials.run(itertools.combinations(range(len(trials.planner.sites.buses)), size))
    trials.cut_short |= len(trials.figures) < math.comb(len(trials.planner.sites.buses), size)


def search_genetically(trials: Trials, size: int, rng: np.random.Generator) -> None:
    """The paper's shortlist and genetic search, after a few moves that give a good answer early."""
    backend, total, estimate = trials.backend, len(trials.planner.sites.buses), LossSensitivity(trials.planner, size)
    seconds_at_start = backend.seconds_left
    _improve(trials, estimate, _FEW_MOVES)
    if seconds_at_start < np.inf:
        seconds_per_set = (seconds_at_start - backend.seconds_left) / max(len(trials.figures), 1)
        if (total + _USUAL_SIZINGS) * seconds_per_set > backend.seconds_left:
            # A shortlist and random sets pay only if the genetic search can finish. Further moves may pay at once.
            _improve(trials, estimate, patience=np.inf)
    if not backend.out_of_time:
        _evolve(trials, _shortlist(trials) if size > 1 else list(range(total)), size, rng)
        _improve(trials, estimate, _FEW_MOVES)
    trials.cut_short |= backend.out_of_time


def _improve(trials: Trials, estimate: LossSensitivity, patience: float) -> None:
    """Move one site of the best set at a time, until `patience` moves in a row have gained nothing, or none is left."""
    first = estimate.first_set()
    trials.run([first])
    while True:
        leader, misses = trials.leader, 0
        moves = estimate.moves(first if leader is None else trials.set_of(leader), leader)
        untried = (chosen for chosen in moves if chosen not in trials.figures)
        while trials.leader is leader:
            # The first moves go one by one, and so need no worker to have started. Later ones seldom gain, and go in
            # growing batches that workers can share.
            batch = list(itertools.islice(untried, 1 if misses < _FEW_MOVES else misses))
            if not batch or misses >= patience or trials.backend.out_of_time:
                return
            trials.run(batch)
            misses += len(batch)


def _shortlist(trials: Trials) -> list[int]:
    """The paper's shortlist: try each bus alone, split the buses into three ranges of merit, and keep ten of each."""
    total, length = len(trials.planner.sites.buses), _CLUSTERS * _PER_CLUSTER
    if total <= length:
        return list(range(total))
    planner = replace(
        trials.planner,
        self_sufficiency=None,
        spec=replace(trials.planner.spec, limited=False, extra_constraints=None),
    )
    alone = Trials(planner, trials.backend, trials.workers)
    alone.run((i,) for i in range(total))
    scores = pd.Series([alone.score((i,)) for i in range(total)]).sort_values(kind="stable")
    finite = scores[np.isfinite(scores)]
    kept = (
        finite.groupby(pd.cut(finite, _CLUSTERS, labels=False)).head(_PER_CLUSTER).index.tolist() if len(finite) else []
    )
    return sorted(list(dict.fromkeys([*kept, *scores.index]))[:length])


def _evolve(trials: Trials, pool: list[int], size: int, rng: np.random.Generator) -> None:
    """A genetic search, whose winner is then improved by swapping one site at a time.

    It breeds only from its own sets: those from `_improve` are much alike, and would crowd out all variety.
    """
    pool = pool if len(pool) >= size else list(range(len(trials.planner.sites.buses)))
    bred: dict[SiteSet, None] = {}

    def drawn(genes: Iterable[int]) -> SiteSet:
        return tuple(sorted(rng.choice(sorted(set(genes)), size, replace=False).tolist()))

    def judge(sets: list[SiteSet]) -> None:
        bred.update(dict.fromkeys(sets))
        trials.run(sets)

    def fittest(number: int) -> list[SiteSet]:
        return sorted(bred, key=trials.score)[:number]

    judge([drawn(pool) for _ in range(_POPULATION)])
    stalled = 0
    while stalled < _PATIENCE and not trials.backend.out_of_time:
        population = fittest(_POPULATION)
        parents = rng.integers(len(population), size=(_POPULATION, 2, 2)).min(axis=2)
        judge([drawn([*population[a], *population[b], *rng.choice(pool, rng.integers(3))]) for a, b in parents])
        stalled = stalled + 1 if fittest(1) == population[:1] else 0
    best: list[SiteSet] = []
    while best != fittest(1) and not trials.backend.out_of_time:
        best = fittest(1)
        judge([moved(best[0], old, new) for old in best[0] for new in pool if new not in best[0]])
