"""Why each measure of a plan is there: what would break without it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
    entries = slice(*model.effects.indptr[site : site + 2])
    relief = np.zeros(len(model.excess))
    relief[model.effects.indices[entries]] = model.effects.data[entries]
    excess = np.where(relief > 0, model.excess + relief, -np.inf)

    def worst_of(resupply: int) -> Cause | None:
        rows = np.flatnonzero((model.resupply_of == resupply) & (relief > 0))
        if not len(rows):
            return None
        state, condition = model.state(row := int(rows[excess[rows].argmax()]))
        outage = None if resupply < 0 else condition.name[0]  # type: ignore[index]
        return Cause(state.element, state.label, state.limit, excess[row], relief[row], state.step, outage)

    found, builder = [worst_of(-1)], model.stage.setting.builder
    candidates, numbers = builder.candidates, np.array(list(model.outcome.built.numbers), np.intp)
    built, doubled = set(candidates.site[numbers].tolist()), candidates.site[numbers[candidates.is_parallel[numbers]]]
    if found[0] is not None and found[0].excess > 0:
        return found[0]
    for number, fault in enumerate(model.outcome.faults):
        holding = [
            (place, ties)
            for place, (own, ties) in enumerate(model.resupplies)
            if own == number
            and built.issuperset(ties)
            and model.excess[model.resupply_of == place].max(initial=0.0) <= _CLEARLY_BROKEN
        ]
        is_second_circuit = site in doubled and builder.site_of_branch(fault.watched.name) == site
        if is_second_circuit and fault.isolated_alone:
            old = fault.watched.name[0], builder.copies.get(fault.watched.name, fault.watched.name[1])
            found.append(Cause(*old, SUPPLY, 1.0, 1.0, fault.watched.step, old))
        elif any(site in ties for _, ties in holding):
            found.append(Cause(*fault.watched.name, SUPPLY, 1.0, 1.0, fault.watched.step, fault.watched.name))
        elif (
            all(each := [worst_of(place) for place, _ in holding]) and each
        ):  # It takes the switching that suffers least.
            found.append(min(filter(None, each), key=lambda own: own.excess))
    return max(filter(None, found), key=lambda own: own.excess, default=None)


def without_needless(planner: Planner, plan: Plan) -> Plan:
    """Drop each measure that the plan holds without, unless that raises the objective. Or else put it off by a stage.

    One that is surely needed gets no power flow. Other switching, or more curtailment, can always stand in for one.
    """
    if sum(own.violation for own in planner.outcomes(plan)) == np.inf:
        return plan
    while True:
        before, known = plan, causes(planner, plan)
        for number, stage in sorted(plan, key=lambda own: (-planner.candidates.cost[own[0]], own)):
            cause = known[number, stage]
            if (
                cause
                and not (cause.outage or planner.setting.plants)
                and cause.excess > _CLEARLY_BROKEN + _MODEL_ERROR * cause.relief
            ):
                continue
            rest = plan - {(number, stage)}
            for trial in (rest, rest | {(number, stage + 1)})[: 1 + (stage + 1 < len(planner.stages))]:
                if planner.holds(trial, thorough=True) and planner.objective(trial, True) < planner.objective(
                    plan, True
                ):
                    plan = trial
                    break
        if plan == before:
            return plan
