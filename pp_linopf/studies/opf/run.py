"""One operating point: power flow and optimal power flow."""

from dataclasses import replace
from functools import partial
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pp_linopf.devices.objective import Objective
from pp_linopf.engine.keywords import ExtraConstraints, SolverKeywords, takes
from pp_linopf.engine.pandapower_keywords import PandapowerKeywords
from pp_linopf.engine.publishing import publish, tabulate
from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.engine.study import Study, studying
from pp_linopf.models.base import Model
from pp_linopf.options import ModelName, Taps
from pp_linopf.reading.elements.phases import read_three_phase
from pp_linopf.results.result import Result


@with_shared_help
def run_pf(net: pandapowerNet, model: ModelName | Model = "lindistflow", **keywords: Any) -> Result:
    """Solve a power flow with one of the models, and fill `net.res_*` as `runpp` does.

    Nothing is optimised and no limit is enforced. Use it to see how near a linear model comes to `runpp`.

    Parameters
    ----------
    net : pandapowerNet
        The grid. Controllable elements stay at their set points. No input table is changed.
    **keywords : dict
        Those of `runpp`. Options that change the grid's equations, such as `trafo_model`, are honoured, and
        `run_control=True` follows the net's controllers. A warning lists those that only steer `runpp`'s solver.

    Returns
    -------
    Result
        The same values as the net's result tables, with `summary()` and the exports.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong.
    Infeasible
        If the load is beyond voltage collapse, so that no power flow exists.
    SolverFailed
        If a controller does not converge, or the equations cannot be solved for another reason.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, "modified_distflow")
    >>> print(f"{net.res_bus.vm_pu.min():.3f} pu")
    0.914 pu
    """
    return one_point(net, PandapowerKeywords.read("run_pf", net, keywords, optimises=False), model)


@takes(SolverKeywords)
def run_opf(
    net: pandapowerNet,
    model: ModelName | Model = "successive",
    objective: Objective = None,
    taps: Taps = "discrete",
    **keywords: Any,
) -> Result:
    """Find the best set points of all that is controllable, within the limits of the net.

    This is the optimal power flow. It reads the same columns as `runopp`, and can also move taps and capacitor
    banks. It fills `net.res_*` and `net.res_cost`.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with its limits, costs and `controllable` flags. No input table is changed.
    **keywords : dict
        Those of `runopp`. Options that change the grid's equations, such as `trafo3w_losses`, are honoured. A warning
        lists those that only steer `runopp`'s solver.

    Returns
    -------
    Result
        The same values as the net's result tables, with the `objective`, `summary()` and the exports.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong.
    Infeasible
        If no dispatch keeps the limits. Its `violations` say which would have to give, and by how much.
    SolverFailed
        If time runs out, the cost has no lower bound, or the solver breaks down.

    See Also
    --------
    verify : Check the result with `runpp`.
    apply_setpoints : Write the result into the input tables.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> park = pp.create_sgen(net, 18, p_mw=4.0)
    >>> lo.make_controllable(net, "sgen")
    >>> _ = lo.run_opf(net, objective="curtailment")
    >>> print(f"{net.res_sgen.p_mw[park]:.2f} MW at {net.res_bus.vm_pu.max():.2f} pu")
    3.05 MW at 1.10 pu
    """
    return one_point(net, PandapowerKeywords.read("run_opf", net, keywords, optimises=True), model, objective, taps)


@with_shared_help
def build_model(
    net: pandapowerNet,
    model: ModelName | Model = "successive",
    objective: Objective = None,
    taps: Taps = "discrete",
    *,
    extra_constraints: ExtraConstraints = None,
    run_control: bool | None = None,
) -> Any:
    """Build the problem of `run_opf` as a Pyomo model, for you to change and solve.

    Non-linear equations are linearised at the optimum of `run_opf`. So with "successive" you get a quadratic
    program that is exact only near that point. Taps and banks under a controller are fixed at their positions there.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with its limits, costs and `controllable` flags. It is not changed.

    Returns
    -------
    pyomo.environ.ConcreteModel
        Unsolved. Its variables, such as `sgen_p_mw` and `bus_vm_pu`, have pandapower's names, units and labels.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong.
    Infeasible
        If a non-linear model has no optimum at which to be linearised.
    SolverFailed
        If the solver breaks down in the search for that optimum.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pp_linopf as lo
    >>> model = lo.build_model(lo.networks.case33bw(), "lindistflow", "voltage_deviation")
    >>> _ = pyo.SolverFactory("highs").solve(model)
    >>> round(model.ext_grid_p_mw[0].value, 3)
    3.715
    """
    from pp_linopf.studies.opf.pyomo_model import pyomo_model

    study = Study(net, model, taps, extra_constraints=extra_constraints, run_control=run_control)
    case = study.read(costs=study.uses_costs(objective))
    return pyomo_model(case.grid, study.spec(case, objective))


def one_point(
    net: pandapowerNet,
    given: PandapowerKeywords,
    model: ModelName | Model,
    objective: Objective = None,
    taps: Taps = "discrete",
    three_phase: bool = False,
) -> Result:
    """Run a power flow or an optimal power flow, balanced or three-phase, and fill the net's result tables."""
    with studying(net, model, taps, **given.shared) as study:
        study.net = given.applied_to(net)
        read = partial(read_three_phase, study.net) if three_phase else study.read
        if given.optimises:
            case = read(costs=study.uses_costs(objective))
            optimum = study.optimise(case.grid, study.spec(case, objective))
        else:
            optimum = study.flows(case := read(optimise=False))
        record = replace(tabulate(case, optimum.points, optimised=given.optimises), options=given.for_verify)
        result = Result(**study.fields(optimum, record))
    publish(net, result, given.optimises)
    return result
