"""One unbalanced operating point."""

from dataclasses import replace
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pp_linopf.devices.objective import Objective
from pp_linopf.engine.keywords import SolverKeywords, takes
from pp_linopf.engine.pandapower_keywords import PandapowerKeywords
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.publishing import publish, record_of
from pp_linopf.engine.solving import solve
from pp_linopf.engine.study import Study, studying
from pp_linopf.models.base import Model
from pp_linopf.reading.network import Reading
from pp_linopf.reading.phases import read_three_phase
from pp_linopf.results.result import Result
from pp_linopf.results.tables_3ph import columns_3ph


def run_pf_3ph(net: pandapowerNet, model: str | Model = "quadratic", **keywords: Any) -> Result:
    """Solve the unbalanced power flow of `model` and fill `net.res_*_3ph`."""
    given = PandapowerKeywords.read("run_pf_3ph", net, keywords, optimises=False)
    with studying(net, model) as study:
        reading = read_three_phase(given.applied_to(net), optimise=False)
        result = _solved(study, reading, ProblemSpec(model=study.model, limited=False), given)
    publish(net, result, optimised=False)
    return result


@takes(SolverKeywords)
def run_opf_3ph(
    net: pandapowerNet,
    model: str | Model = "successive",
    objective: Objective = None,
    **keywords: Any,
) -> Result:
    """Optimise an unbalanced net, with limits in each phase and on unbalance, and fill `net.res_*_3ph`."""
    given = PandapowerKeywords.read("run_opf_3ph", net, keywords, optimises=True)
    with studying(net, model, **given.shared) as study:
        reading = read_three_phase(given.applied_to(net), costs=study.uses_costs(objective))
        result = _solved(study, reading, study.spec(reading, objective), given)
    publish(net, result)
    return result


def _solved(study: Study, reading: Reading, spec: ProblemSpec, given: PandapowerKeywords) -> Result:
    optimum = solve(reading.grid, spec, study.backend)
    columns = columns_3ph(reading, optimum.points, optimised=spec.limited)
    point = replace(record_of(reading, optimum.points, columns), suffix="_3ph", options=given.for_verify)
    return Result(**study.fields(optimum, point))
