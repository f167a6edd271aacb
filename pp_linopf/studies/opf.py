"""One operating point: power flow and optimal power flow."""

from collections.abc import Mapping
from typing import Any

from pp_linopf.devices.objective import Objective
from pp_linopf.models.base import Model
from pp_linopf.reading.network import read_net
from pp_linopf.results.result import Result
from pp_linopf.studies.problem import Recipe
from pp_linopf.studies.solving import solve
from pp_linopf.studies.study import ExtraConstraints, Study, accept_loop_keywords, marking_failure, publish, record


def run_pf(net: Any, model: str | Model = "lindistflow", **loop_keywords: Any) -> Result:
    """Solve the power flow of `model` and fill `net.res_*`. Nothing is optimised and no limit is enforced."""
    accept_loop_keywords("run_pf", loop_keywords)
    with marking_failure(net):
        study = Study(model)
        reading = read_net(net, optimise=False)
        outcome = solve(reading.grid, Recipe(study.model, limited=False), study.backend)
        result = Result(**study.fields(outcome, record(reading, outcome.points, optimised=False)))
    publish(net, result._record, result.objective, optimised=False)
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
    **loop_keywords: Any,
) -> Result:
    """Optimise what is controllable, within the net's limits, and fill `net.res_*` and `net.res_cost`.

    `objective` is "cost", "losses", "voltage_deviation", "curtailment", "switching" or a dict of their
    weights; by default cost where the net has cost rows, else losses. `taps` is "discrete" or
    "continuous". Raises `InvalidInput`, `Infeasible` or `SolverFailed`, and never changes an input table.
    """
    accept_loop_keywords("run_opf", loop_keywords)
    with marking_failure(net):
        study = Study(model, solver, solver_options, time_limit_s, extra_constraints, taps)
        reading = read_net(net)
        outcome = solve(reading.grid, study.recipe(reading, objective), study.backend)
        result = Result(**study.fields(outcome, record(reading, outcome.points)))
    publish(net, result._record, result.objective)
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
    reading = read_net(net)
    return pyomo_model(reading.grid, study.recipe(reading, objective))
