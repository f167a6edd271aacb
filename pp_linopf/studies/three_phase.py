"""One unbalanced operating point."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.devices.build import Watch
from pp_linopf.devices.objective import Objective
from pp_linopf.models.base import Model
from pp_linopf.models.three_phase import ThreePhase
from pp_linopf.reading.network import Reading
from pp_linopf.reading.phases import read_three_phase
from pp_linopf.results.result import Record, Result
from pp_linopf.results.tables_3ph import columns_3ph
from pp_linopf.studies.keywords import Keywords
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.solving import solve
from pp_linopf.studies.study import ExtraConstraints, Study, publish, studying


def run_pf_3ph(net: Any, model: str | Model = "quadratic", **keywords: Any) -> Result:
    """Solve the unbalanced power flow of `model` and fill `net.res_*_3ph`."""
    given = Keywords.read("run_pf_3ph", keywords)
    with studying(net, model) as study:
        reading = read_three_phase(given.applied_to(net), optimise=False)
        result = _solved(study, reading, Recipe(study.model, limited=False), given)
    publish(net, result, optimised=False)
    return result


def run_opf_3ph(
    net: Any,
    model: str | Model = "successive",
    objective: Objective = None,
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
    **keywords: Any,
) -> Result:
    """Optimise an unbalanced net, with limits in each phase and on unbalance, and fill `net.res_*_3ph`."""
    given = Keywords.read("run_opf_3ph", keywords)
    with studying(net, model, solver, solver_options, time_limit_s, extra_constraints) as study:
        reading = read_three_phase(given.applied_to(net), costs=study.uses_costs(objective))
        result = _solved(study, reading, replace(study.recipe(reading, objective), extend=_name_phases), given)
    publish(net, result)
    return result


def _solved(study: Study, reading: Reading, recipe: Recipe, given: Keywords) -> Result:
    outcome = solve(reading.grid, recipe, study.backend)
    columns = columns_3ph(reading, outcome.points, optimised=recipe.limited)
    labels = {name: reading.tables[name].index for name in columns}
    point = Record(pd.RangeIndex(1), labels, columns, suffix="_3ph", options=given.for_verify)
    return Result(**study.fields(outcome, point))


def _name_phases(problem: Problem) -> None:
    """Name the unbalance limit for reports, and each phase's power for users' constraints."""
    network, buses = problem.network, problem.grid.buses
    assert isinstance(network, ThreePhase)
    bound = 100 * network.data.max_unbalance
    if np.isfinite(bound).any():
        watch = Watch(
            "bus",
            buses.labels,
            "max_unbalance_percent",
            bound,
            True,
            lambda x: 100 * network.unbalance(x)[:, buses.node],
            10.0,
        )
        problem.build.watches.append(watch)
    if (power := problem.dispatches.get("asymmetric_sgen")) is not None:
        units = problem.grid.units["asymmetric_sgen"]
        for i, phase in enumerate("abc"):
            for name, expr in ((f"p_{phase}_mw", power.p), (f"q_{phase}_mvar", power.q)):
                problem.build.export(f"asymmetric_sgen_{name}", units.labels[::3], expr[:, i::3], units.idle[::3])
