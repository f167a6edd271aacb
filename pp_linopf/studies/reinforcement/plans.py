"""A plan is a set of candidates, each with the stage at which it is built.

Candidate number i is to do nothing at site i, for each site. So in a plan by site, `numbers[site] == site` says that
nothing is built there, and `numbers >= sites` marks the real measures.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.studies.reinforcement.candidates import CandidateMeasures
from pp_linopf.studies.reinforcement.economics import Economics

Plan = frozenset[tuple[int, int]]
EMPTY: Plan = frozenset()

_EUR_A_MEASURE, _EUR_A_STAGE_EARLY = 1e-2, 1e-3
"""These only break ties: of two plans that cost the same, the one with fewer and later measures is better."""


def built_by(plan: Plan, stage: int) -> frozenset[int]:
    return frozenset(number for number, when in plan if when <= stage)


def by_site(plan: Plan, candidates: CandidateMeasures) -> tuple[Array, Array]:
    """Each site's candidate and stage."""
    numbers, stages = np.arange(candidates.sites), np.zeros(candidates.sites, np.intp)
    chosen, when = np.array(list(plan), np.intp).reshape(-1, 2).T
    numbers[candidates.site[chosen]], stages[candidates.site[chosen]] = chosen, when
    return numbers, stages


def from_sites(numbers: Array, stages: Array) -> Plan:
    on = np.flatnonzero(numbers >= len(numbers))
    return frozenset(zip(numbers[on].tolist(), stages[on].tolist(), strict=True))


def present_values(numbers: Array, stages: Array, candidates: CandidateMeasures, economics: Economics) -> Array:
    """Of building these candidates at these stages, with what breaks ties."""
    tie_break_eur = _EUR_A_MEASURE + _EUR_A_STAGE_EARLY * (len(economics.discount) - 1 - stages)
    return np.asarray(
        candidates.cost[numbers] * economics.discount[stages] + tie_break_eur * (numbers >= candidates.sites)
    )


def investment(plan: Plan, candidates: CandidateMeasures, economics: Economics) -> float:
    numbers, stages = np.array(sorted(plan), np.intp).reshape(-1, 2).T
    return float(present_values(numbers, stages, candidates, economics).sum())
