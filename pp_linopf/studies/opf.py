"""One operating point: power flow and optimal power flow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pp_linopf.devices.objective import Objective
from pp_linopf.models.base import Model
from pp_linopf.reading.network import read_net
from pp_linopf.results.result import Result
from pp_linopf.studies.keywords import Keywords
from pp_linopf.studies.problem import Recipe
from pp_linopf.studies.solving import solve
from pp_linopf.studies.study import ExtraConstraints, Study, publish, record, studying


def run_pf(net: Any, model: str | Model = "lindistflow", **keywords: Any) -> Result:
    """Solve the power flow of `model` and fill `net.res_*`. Nothing is optimised and no limit is enforced."""
    given = Keywords.read("run_pf", keywords)
    with studying(net, model) as study:
        reading = read_net(given.applied_to(net), optimise=False)
        outcome = solve(reading.grid, Recipe(study.model, limited=False), study.backend)
        point = replace(record(reading, outcome.points, optimised=False), options=given.for_verify)
        result = Result(**study.fields(outcome, point))
    publish(net, result, optimised=False)
    return result


def run_opf(
    net: Any,
    model: str | Model = "successive",
    objective: Objective = None,
    taps: str = "discrete",
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
    **keywords: Any,
) -> Result:
    """Optimise what is controllable, within the net's limits, and fill `net.res_*` and `net.res_cost`.

    `objective` is "cost", "losses", "voltage_deviation", "curtailment", "switching" or a dict of their
    weights; by default cost where the net has cost rows, else losses. `taps` is "discrete" or
    "continuous". Raises `InvalidInput`, `Infeasible` or `SolverFailed`, and never changes an input table.

    `runopp`'s keywords are taken: power flow options such as `trafo3w_losses` are honoured, and a warning lists
    those that only steer its solver.
    """
    given = Keywords.read("run_opf", keywords)
    with studying(net, model, solver, solver_options, time_limit_s, extra_constraints, taps) as study:
        reading = read_net(given.applied_to(net), costs=study.uses_costs(objective))
        outcome = solve(reading.grid, study.recipe(reading, objective), study.backend)
        result = Result(**study.fields(outcome, replace(record(reading, outcome.points), options=given.for_verify)))
    publish(net, result)
    return result


def build_model(
    net: Any,
    model: str | Model = "successive",
    objective: Objective = None,
    taps: str = "discrete",
    *,
    extra_constraints: ExtraConstraints = None,
) -> Any:
    """The problem of `run_opf` as an unsolved Pyomo `ConcreteModel`. The net is not changed.

    Non-linear rows are linearised at `run_opf`'s optimum, so for "successive" this is its last
    quadratic program.
    """
    from pp_linopf.studies.pyomo_model import pyomo_model

    study = Study(model, extra_constraints=extra_constraints, taps=taps)
    reading = read_net(net, costs=study.uses_costs(objective))
    return pyomo_model(reading.grid, study.recipe(reading, objective))
