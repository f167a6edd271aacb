"""Unbalanced grids: one operating point, or a horizon."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.devices.objective import Objective
from pp_linopf.engine.keywords import BatchKeywords, SolverKeywords, takes
from pp_linopf.engine.pandapower_keywords import PandapowerKeywords
from pp_linopf.engine.parts import Blocks
from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.engine.study import Study, studying
from pp_linopf.models.base import Model
from pp_linopf.options import ModelName, OnFailure, Taps
from pp_linopf.reading.additions import Additions
from pp_linopf.reading.elements.phases import read_three_phase
from pp_linopf.reading.network import Case
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.keeping import Keep
from pp_linopf.results.result import Result
from pp_linopf.studies.multiperiod.run import MultiperiodResult, scheduled
from pp_linopf.studies.multiperiod.scheduling import Scheduling
from pp_linopf.studies.opf.run import one_point
from pp_linopf.studies.pf_series.run import SeriesResult, given_or_from_controllers, power_flow_series
from pp_linopf.studies.three_phase.cable_runs import solve_on_cable_runs
from pp_linopf.studies.three_phase.phase_loads import on_their_phases
from pp_linopf.timeseries.scheduler import Windows


@with_shared_help
def run_pf_3ph(net: pandapowerNet, model: ModelName | Model = "quadratic", **keywords: Any) -> Result:
    """Solve an unbalanced power flow, and fill `net.res_*_3ph` as `runpp_3ph` does.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with the zero-sequence data that `runpp_3ph` needs. No input table is changed.
    model : {"successive", "quadratic", "analytical"} or model instance, default "quadratic"
        "successive" solves the exact three-phase AC equations. The other two are approximations.
    **keywords : dict
        Those of `runpp`, as for `run_pf`.

    Returns
    -------
    Result
        The same values as the net's result tables, with `summary()` and the exports.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong, or an element has no three-phase model.
    Infeasible
        If the load is beyond voltage collapse, so that no power flow exists.
    SolverFailed
        If the equations cannot be solved for another reason.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.ieee37()
    >>> _ = lo.run_pf_3ph(net, "successive")
    >>> print(f"{net.res_bus_3ph.unbalance_percent.max():.1f} %")
    1.1 %
    """
    given = PandapowerKeywords.read("run_pf_3ph", net, keywords, optimises=False)
    return one_point(net, given, model, three_phase=True)


@takes(SolverKeywords)
def run_opf_3ph(
    net: pandapowerNet,
    model: ModelName | Model = "successive",
    objective: Objective = None,
    *,
    taps: Taps = "discrete",
    **keywords: Any,
) -> Result:
    """Optimise an unbalanced grid, with limits in each phase and on the unbalance.

    It is `run_opf` on the data of `runpp_3ph`, and fills `net.res_*_3ph`. Each phase of a controllable
    `asymmetric_sgen` is set on its own, and `bus.max_unbalance_percent` limits the voltage unbalance.

    Parameters
    ----------
    net : pandapowerNet
        The grid, with the zero-sequence data that `runpp_3ph` needs. No input table is changed.
    model : {"successive", "quadratic", "analytical"} or model instance, default "successive"
        "successive" solves the exact three-phase AC equations. The other two are approximations.
    **keywords : dict
        Those of `runopp`, as for `run_opf`.

    Returns
    -------
    Result
        The same values as the net's result tables, with the `objective`, `summary()` and the exports.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong, or an element has no three-phase model.
    Infeasible
        If no dispatch keeps the limits. Its `violations` say which would have to give, and by how much.
    SolverFailed
        If time runs out, or the solver breaks down.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.ieee37()
    >>> _ = pp.create_sgen(net, 708, p_mw=3.0, type="wye")
    >>> lo.make_controllable(net, "sgen")
    >>> print(f"{1000 * lo.run_opf_3ph(net).objective:.0f} kW of losses")
    29 kW of losses
    """
    given = PandapowerKeywords.read("run_opf_3ph", net, keywords, optimises=True)
    return one_point(net, given, model, objective, taps, three_phase=True)


@takes(BatchKeywords)
def run_multiperiod_3ph(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    step_h: float | None = None,
    model: ModelName | Model = "successive",
    objective: Objective = None,
    taps: Taps = "discrete",
    cyclic: bool = True,
    window: int | None = None,
    overlap: int = 0,
    n_jobs: int = 1,
    *,
    charging: pd.DataFrame | None = None,
    weights: Weights = None,
    **keywords: Unpack[BatchKeywords],
) -> MultiperiodResult:
    """Optimise an unbalanced net over the steps of `profiles`, with limits in each phase and on unbalance.

    It is `run_multiperiod` on the data of `runpp_3ph`. Asymmetric loads and sgens take profiles by phase, such as
    `("asymmetric_load", "p_a_mw")`, and a vehicle charges on its `phase`. The net's controllers are not followed.

    Parameters
    ----------
    net : pandapowerNet
        With zero-sequence data. It is not changed.
    model : {"successive", "quadratic", "analytical"} or model instance, default "successive"
        "successive" solves the exact three-phase AC equations. The other two are approximations.

    Returns
    -------
    MultiperiodResult
        `result.res_bus_3ph.vm_a_pu` has a row for each step. It also has `losses_mwh`, `failed` and `charging_mw`.

    Raises
    ------
    InvalidInput
        If the net, a profile, a charging session or an argument is wrong, or an element has no three-phase model.
    Infeasible
        If no schedule keeps the limits. It names them, and the charging sessions that would get too little energy.
    SolverFailed
        If time runs out, or the solver breaks down.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.ieee37()
    >>> scaling = pd.DataFrame({load: [0.5, 1.0] for load in net.asymmetric_load.index})
    >>> result = lo.run_multiperiod_3ph(net, {("asymmetric_load", "scaling"): scaling}, step_h=1.0)
    >>> result.res_bus_3ph.unbalance_percent.shape, lo.verify(net, result).ok
    ((2, 36), True)
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        windows = Windows(cyclic, window, overlap, is_offered=True)
        horizon = study.horizon(profiles, step_h, weights, charging, keeps_sessions=True, in_parts=True)
        return scheduled(study, horizon, Scheduling(_read, objective, windows, solve_on_cable_runs, points_a_step=3))


@with_shared_help
def run_pf_series_3ph(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_h: float | None = None,
    n_jobs: int = 1,
    *,
    time_limit_s: float | None = None,
    progress: bool | None = None,
    on_failure: OnFailure = "raise",
    run_control: bool | None = None,
    charging: pd.DataFrame | None = None,
    model: ModelName | Model = "successive",
    weights: Weights = None,
    keep: Keep = None,
) -> SeriesResult:
    """Solve the unbalanced power flow of every time step, and list the limits that are broken.

    It is `run_pf_series` on the data of `runpp_3ph`. Voltage and loading limits count in each phase, and
    `bus.max_unbalance_percent` limits the voltage unbalance. Controllers are not followed. `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        With zero-sequence data. Controllable elements stay at their set points, or follow their profiles.
    profiles : dict or None, default None
        As for `run_pf_series`. Asymmetric loads and sgens take them by phase, such as `("asymmetric_load", "p_a_mw")`.
        None takes the data of each `ConstControl`.
    n_jobs : int, default 1
        The number of workers; -1 takes every core. They pay only with `keep`.
    time_limit_s : float or None, default None
        Seconds for the whole call. Steps that are not solved by then fail.
    run_control : bool or None, default None
        False ignores the net's controllers without the warning.
    charging : DataFrame or None, default None
        Charging sessions, as `run_multiperiod` takes them. Each vehicle charges on its `phase` from its arrival.
    model : {"successive", "quadratic", "analytical"} or model instance, default "successive"
        "successive" solves the exact three-phase AC equations. The other two are approximations, and slower here.

    Returns
    -------
    SeriesResult
        `result.res_bus_3ph.vm_a_pu` has a row for each step, and so has every other result column. `violations` has a
        row for each limit that is ever broken, with the `value` of its worst phase.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong, or an element has no three-phase model.
    Infeasible
        At the first step that is beyond voltage collapse. A broken limit is no error.
    SolverFailed
        If a step cannot be solved for another reason, or time runs out.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.ieee37()
    >>> net.bus["max_unbalance_percent"] = 1.0
    >>> scaling = pd.DataFrame({load: [0.5, 1.0] for load in net.asymmetric_load.index})
    >>> result = lo.run_pf_series_3ph(net, {("asymmetric_load", "scaling"): scaling}, step_h=1.0)
    >>> print(*result.violations.loc[0, ["limit", "step"]])
    max_unbalance_percent 1
    """
    keywords: dict[str, Any] = {"time_limit_s": time_limit_s, "progress": progress, "on_failure": on_failure}
    with studying(net, model, n_jobs=n_jobs, run_control=run_control, keep=keep, **keywords) as study:
        profiles = given_or_from_controllers(study, profiles)
        horizon = study.horizon(profiles, step_h, weights, charging, keeps_sessions=True, in_parts=True)
        return power_flow_series(study, horizon, _read, Blocks.for_keep(study, points_a_step=3))


def _read(study: Study, part: Horizon, **scope: Any) -> Case:
    sessions = on_their_phases(part.sessions, new := Additions(study.net, part.overlay))
    case = read_three_phase(new.net, replace(part, overlay=new.overlay, sessions=sessions), **scope)
    return replace(case, added=new.rows)
