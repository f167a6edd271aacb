"""The search over sets of sites, each of which is judged by sizing it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_linopf.algorithms.sizing import Plan, Planner
from pp_linopf.engine.workers import Failure, Workers
from pp_linopf.errors import SolverFailed, warn
from pp_linopf.solvers.backend import Backend

_CLUSTERS, _PER_CLUSTER = 3, 10
_POPULATION, _PATIENCE = 12, 4
_FIGURES = ["objective", "investment_eur", "losses_mwh", "self_sufficiency"]
_Set = tuple[int, ...]
"""Positions among the candidate buses, in rising order."""


class Trials:
    """The sets that were tried. Only the best keeps its schedules."""

    def __init__(self, planner: Planner, backend: Backend, workers: Workers) -> None:
        self.planner, self.backend, self.workers = planner, backend, workers
        self.figures: dict[_Set, list[float]] = {}
        self.leader: Plan | Failure | None = None
        self.unsolved = 0

    def run(self, sets: Iterable[_Set]) -> None:
        new = [chosen for chosen in dict.fromkeys(sets) if chosen not in self.figures]
        for chosen, plan in zip(new, self.workers.map(_size, self.planner, new, self.backend, "set"), strict=True):
            if isinstance(plan, Plan):
                self.figures[chosen] = [
                    plan.optimum.objective,
                    plan.investment_eur,
                    plan.losses_mwh,
                    plan.self_sufficiency,
                ]
                if not isinstance(self.leader, Plan) or plan.optimum.objective < self.leader.optimum.objective:
                    self.leader = plan
            else:
                self.figures[chosen] = [np.inf, np.nan, np.nan, np.nan]
                self.unsolved += isinstance(plan, SolverFailed)
                self.leader = self.leader or plan

    def score(self, chosen: _Set) -> float:
        return self.figures[chosen][0]

    def best(self) -> Plan:
        assert self.leader is not None
        if not isinstance(self.leader, Plan):
            if self.unsolved and self.backend.out_of_time:
                raise SolverFailed("time_limit_s ran out before any set of sites was found to work")
            self.leader.args = (f"none of the {len(self.figures)} sets of sites works. For the first, {self.leader}",)
            raise self.leader
        if self.unsolved:
            cause = "time_limit_s ran out" if self.backend.out_of_time else "the solver failed"
            warn(f"{self.unsolved} sets of sites were not solved, because {cause}, and rank last")
        return self.leader

    def ranking(self) -> pd.DataFrame:
        table = pd.DataFrame(list(self.figures.values()), columns=_FIGURES)
        table.insert(0, "buses", [tuple(self.planner.sites.buses[i] for i in chosen) for chosen in self.figures])
        by_cost = table.sort_values(["investment_eur", "losses_mwh"])["losses_mwh"]
        table["on_front"] = by_cost < by_cost.cummin().shift(fill_value=np.inf)
        return table.sort_values("objective", kind="stable", ignore_index=True)


def _size(planner: Planner, chosen: _Set, backend: Backend) -> Plan:
    return planner.size([planner.sites.buses[i] for i in chosen], backend)


def shortlist(trials: Trials) -> list[int]:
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


def evolve(trials: Trials, pool: list[int], size: int, rng: np.random.Generator) -> None:
    """A genetic search, whose winner is then improved by swapping one site at a time."""
    pool = pool if len(pool) >= size else list(range(len(trials.planner.sites.buses)))

    def drawn(genes: Iterable[int]) -> _Set:
        return tuple(sorted(rng.choice(sorted(set(genes)), size, replace=False).tolist()))

    def fittest(number: int) -> list[_Set]:
        return sorted(trials.figures, key=trials.score)[:number]

    trials.run([drawn(pool) for _ in range(_POPULATION)])
    stalled = 0
    while stalled < _PATIENCE and not trials.backend.out_of_time:
        population = fittest(_POPULATION)
        parents = rng.integers(len(population), size=(_POPULATION, 2, 2)).min(axis=2)
        trials.run([drawn([*population[a], *population[b], *rng.choice(pool, rng.integers(3))]) for a, b in parents])
        stalled = stalled + 1 if fittest(1) == population[:1] else 0
    best: list[_Set] = []
    while best != fittest(1) and not trials.backend.out_of_time:
        best = fittest(1)
        trials.run(tuple(sorted({*best[0], new} - {old})) for old in best[0] for new in pool if new not in best[0])
