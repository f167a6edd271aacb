"""Why each measure of a plan is there: what would break without it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.studies.reinforcement.linear_model import LinearModel
from pp_linopf.studies.reinforcement.planner import SUPPLY, Planner
from pp_linopf.studies.reinforcement.plans import Plan

_CLEARLY_BROKEN = 0.002
_MODEL_ERROR = 0.2
"""A measure is surely needed if without it the model has this excess, and this share of the measure's own effect."""


@dataclass(frozen=True)
class Cause:
    """The limit that a measure relieves and that is worst without it, with its `excess` then and the `relief`."""

    element: str
    label: Any
    limit: str
    excess: float
    relief: float = 0.0
    step: int | None = None
    outage: tuple[str, Any] | None = None


def causes(planner: Planner, plan: Plan) -> dict[tuple[int, int], Cause | None]:
    """By the linear model of the stage at which it is built. None if it relieves no limit there."""
    candidates = planner.candidates
    layouts = np.array([candidates.site[number] for number, _ in sorted(plan) if candidates.is_layout[number]], np.intp)
    models = planner.models(plan, layouts if len(layouts) else None)
    return {(number, stage): _cause(models[stage], int(candidates.site[number])) for number, stage in plan}


def _cause(model: LinearModel, site: int) -> Cause | None:
    """A limit of the intact grid if one would break, and else the worst of all."""
    relief = model.effects[:, site].toarray().ravel()  # What doing nothing at the site would add to each excess.
    intact = _worst_limit(model, relief, -1)
    if intact is not None and intact.excess > 0:
        return intact
    after_faults = [_after_fault(model, relief, site, number) for number in range(len(model.outcome.faults))]
    return max(filter(None, [intact, *after_faults]), key=lambda own: own.excess, default=None)


def _worst_limit(model: LinearModel, relief: Array, resupply: int) -> Cause | None:
    """Among those that the measure relieves, under one of the model's `resupplies`, or with -1 in the intact grid."""
    rows, excess = np.flatnonzero((model.resupply_of == resupply) & (relief > 0)), model.excess + relief
    if not len(rows):
        return None
    state, condition = model.state(row := int(rows[excess[rows].argmax()]))
    outage = None if resupply < 0 else condition.name[0]  # type: ignore[index]
    return Cause(state.element, state.label, state.limit, excess[row], relief[row], state.step, outage)


def _after_fault(model: LinearModel, relief: Array, site: int, number: int) -> Cause | None:
    """The measure may be the fault's second circuit or its tie. Or each switching that serves may lean on it."""
    builder, fault = model.stage.problem.builder, model.outcome.faults[number]
    name, step, candidates = fault.watched.name, fault.watched.step, builder.candidates
    built = {int(candidates.site[own]): own for own in model.outcome.built.numbers}
    is_doubled = site in built and candidates.is_parallel[built[site]]
    if is_doubled and fault.isolated_alone and builder.site_of_branch(name) == site:
        old = name[0], builder.copies.get(name, name[1])
        return Cause(*old, SUPPLY, 1.0, 1.0, step, old)
    serving = {
        place: ties
        for place, (own, ties) in enumerate(model.resupplies)
        if own == number and set(ties) <= set(built)
        if model.excess[model.resupply_of == place].max(initial=0.0) <= _CLEARLY_BROKEN
    }
    if any(site in ties for ties in serving.values()):
        return Cause(*name, SUPPLY, 1.0, 1.0, step, name)
    limits = [_worst_limit(model, relief, place) for place in serving]
    # Without the measure, the operator would take the switching that suffers least.
    return min(filter(None, limits), key=lambda own: own.excess, default=None) if all(limits) else None


def without_needless(planner: Planner, plan: Plan) -> Plan:
    """Drop each measure that the plan holds without, unless that raises the objective. Or else put it off by a stage.

    One that is surely needed gets no power flow. Other switching, or more curtailment, can always stand in for one.
    """
    if planner.violation(plan) == np.inf:
        return plan
    while True:
        before, known = plan, causes(planner, plan)
        for number, stage in sorted(plan, key=lambda own: (-planner.candidates.cost[own[0]], own)):
            cause = known[number, stage]
            if (
                cause
                and not (cause.outage or planner.problem.plants)
                and cause.excess > _CLEARLY_BROKEN + _MODEL_ERROR * cause.relief
            ):
                continue
            trials = [plan - {(number, stage)}]
            if stage + 1 < len(planner.stages):
                trials.append(trials[0] | {(number, stage + 1)})
            for trial in trials:
                if planner.holds(trial, by_outage_study=True) and planner.objective(trial, True) < planner.objective(
                    plan, True
                ):
                    plan = trial
                    break
        if plan == before:
            return plan
