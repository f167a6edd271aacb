"""All plans below some cost, where those are few enough to try each by its exact power flows."""

import numpy as np

from pp_linopf.studies.reinforcement.planner import Planner
from pp_linopf.studies.reinforcement.plans import Plan, built_by, present_values

_MOST_NETS = 1200
"""So many built nets of a few buses take some seconds to judge."""

_SMALL_NODE_STEPS, _SMALL_NODES = 2000, 20
_EFFORT_OF_CURTAILMENT, _EFFORT_OF_FAULTS = 3, 3
_PLANS_FOR_A_NET = 20
"""With stages, many plans have the same nets."""


def cheaper_plans(planner: Planner, most_eur: float) -> list[Plan] | None:
    """By their investment, the cheapest first. None if they are too many."""
    candidates, count = planner.candidates, len(planner.stages)
    nodes, steps = (
        candidates.base.grid.nodes,
        max(sum(len(own.numbers) for own in stage.steps) for stage in planner.stages),
    )
    effort = max(1, nodes / _SMALL_NODES, nodes * steps / _SMALL_NODE_STEPS)
    effort *= (_EFFORT_OF_CURTAILMENT if planner.problem.plants else 1) * (_EFFORT_OF_FAULTS if planner.faults else 1)
    most_nets = _MOST_NETS / effort
    numbers, stages = np.divmod(np.arange(candidates.sites * count, len(candidates.site) * count), count)
    cost = present_values(numbers, stages, candidates, planner.economics)
    order = np.flatnonzero(cost < most_eur)
    if len(np.unique(numbers[order])) > most_nets:
        return None
    order = order[np.argsort(cost[order], kind="stable")]
    choices = list(zip(numbers[order].tolist(), stages[order].tolist(), cost[order].tolist(), strict=True))
    # Each plan is extended by the choices that come after its last one.
    plans: list[tuple[float, tuple[tuple[int, int], ...], int]] = [(0.0, (), 0)]
    for spent, measures, first in plans:
        for place in range(first, len(choices)):
            number, stage, eur = choices[place]
            if spent + eur >= most_eur:
                break
            if not candidates.conflict([number, *(own for own, _ in measures)]):
                plans.append((spent + eur, (*measures, (number, stage)), place + 1))
        if len(plans) > most_nets * (_PLANS_FOR_A_NET if count > 1 else 1):
            return None
    found = [frozenset(measures) for _, measures, _ in sorted(plans)]
    return found if len({built_by(plan, count) for plan in found}) <= most_nets else None
