"""One operating point: power flow and optimal power flow."""

from dataclasses import replace
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pp_linopf.devices.objective import Objective
from pp_linopf.engine.control.flows import operated_power_flow
from pp_linopf.engine.control.search import solve_as_operated
from pp_linopf.engine.keywords import ExtraConstraints, SolverKeywords, takes
from pp_linopf.engine.pandapower_keywords import PandapowerKeywords
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.publishing import publish, tabulate
from pp_linopf.engine.study import Study, studying
from pp_linopf.models.base import Model
from pp_linopf.reading.network import read_net
from pp_linopf.results.result import Result


def run_pf(net: pandapowerNet, model: str | Model = "lindistflow", **keywords: Any) -> Result:
    """Solve the power flow of `model` and fill `net.res_*`. Nothing is optimised and no limit is enforced.

    With `run_control=True` the net's controllers act on the model's power flows until they rest, as in `runpp`.
    """
    given = PandapowerKeywords.read("run_pf", net, keywords, optimises=False)
    with studying(net, model) as study:
        reading = read_net(given.applied_to(net), optimise=False, can_follow=True)
        optimum = operated_power_flow(reading.grid, ProblemSpec(model=study.model, limited=False), study.backend)
        point = replace(tabulate(reading, optimum.points, optimised=False), options=given.for_verify)
        result = Result(**study.fields(optimum, point))
    publish(net, result, optimised=False)
    return result


@takes(SolverKeywords)
def run_opf(
    net: pandapowerNet,
    model: str | Model = "successive",
    objective: Objective = None,
    taps: str = "discrete",
    **keywords: Any,
) -> Result:
    """Optimise what is controllable, within the net's limits, and fill `net.res_*` and `net.res_cost`.

    `objective` is "cost", "losses", "voltage_deviation", "curtailment", "switching" or a dict of their
    weights; by default cost where the net has cost rows, else losses. `taps` is "discrete" or
    "continuous". Raises `InvalidInput`, `Infeasible` or `SolverFailed`, and never changes an input table.

    `runopp`'s keywords are taken: power flow options such as `trafo3w_losses` are honoured, and a warning lists
    those that only steer its solver.
    """
    given = PandapowerKeywords.read("run_opf", net, keywords, optimises=True)
    with studying(net, model, taps, **given.shared) as study:
        reading = read_net(given.applied_to(net), costs=study.uses_costs(objective), can_follow=True)
        optimum = solve_as_operated(reading.grid, study.spec(reading, objective), study.backend)
        result = Result(**study.fields(optimum, replace(tabulate(reading, optimum.points), options=given.for_verify)))
    publish(net, result)
    return result


def build_model(
    net: pandapowerNet,
    model: str | Model = "successive",
    objective: Objective = None,
    taps: str = "discrete",
    *,
    extra_constraints: ExtraConstraints = None,
    run_control: bool | None = None,
) -> Any:
    """The problem of `run_opf` as an unsolved Pyomo `ConcreteModel`. The net is not changed.

    Non-linear rows are linearised at `run_opf`'s optimum, so for "successive" this is its last
    quadratic program. Taps and banks under a controller stand where they do at that optimum. The arguments are as
    for `run_opf`.
    """
    from pp_linopf.engine.pyomo_model import pyomo_model

    study = Study(model, taps, extra_constraints=extra_constraints, run_control=run_control)
    reading = read_net(study.view_of(net), costs=study.uses_costs(objective), can_follow=True)
    return pyomo_model(reading.grid, study.spec(reading, objective))
