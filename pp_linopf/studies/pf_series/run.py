"""Power flows over time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.engine.over_steps import Solved, over_steps
from pp_linopf.engine.parts import Blocks
from pp_linopf.engine.publishing import tabulate
from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.engine.study import Study, studying
from pp_linopf.errors import InvalidInput
from pp_linopf.models.base import Model
from pp_linopf.options import ModelName, OnFailure
from pp_linopf.reading.checks.fixed_batteries import warn_of_endless_storage
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.const_controls import profiles_from_controllers, without_const_controls
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.keeping import Keep
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.results.sessions import ChargingField
from pp_linopf.studies.pf_series.violations import broken_limits, worst_violations


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SeriesResult(Result):
    """The power flows of `run_pf_series` or `run_pf_series_3ph`, with a row for each time step.

    Attributes
    ----------
    losses_mwh : float
        The energy lost in lines and transformers, in MWh.
    failed : Series
        The reason for each step that has no answer.
    violations : DataFrame
        A row for each limit that is ever broken, the worst first: its `element`, `index`, `limit` and `bound`, its
        worst `value`, the `step` of that, and the `hours` for which it is broken.
    charging_mw : DataFrame or None
        The mean power in MW that each charging session takes in each step. None without `charging`.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 1.0, 1.3] for load in net.load.index})}
    >>> result = lo.run_pf_series(net, profiles, step_h=1.0)
    >>> result.violations.loc[0, ["element", "limit"]].tolist()
    ['bus', 'min_vm_pu']
    """

    losses_mwh: float
    failed: pd.Series
    violations: pd.DataFrame
    charging_mw: ChargingField = ChargingField()  # noqa: RUF009

    def summary(self) -> pd.Series:
        return super().summary().drop("objective")

    def _figures(self) -> dict[str, Any]:
        return {"broken_limits": len(self.violations)}

    def _summary(self) -> dict[str, Any]:
        return {"steps": len(self._record.points), "losses_mwh": self.losses_mwh, "violations": len(self.violations)}


@with_shared_help
def run_pf_series(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_h: float | None = None,
    n_jobs: int = 1,
    *,
    time_limit_s: float | None = None,
    progress: bool | None = None,
    on_failure: OnFailure = "raise",
    run_control: bool | None = True,
    charging: pd.DataFrame | None = None,
    model: ModelName | Model = "successive",
    weights: Weights = None,
    keep: Keep = None,
) -> SeriesResult:
    """Solve the power flow of every time step, and list the limits that are broken.

    Nothing is optimised, and `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        Any net that `run_pf` takes. Controllable elements stay at their set points, or follow their profiles.
    profiles : dict or None, default None
        A DataFrame for each (table, column) that varies, such as `("load", "p_mw")`, in the unit of that column. It
        has a row for each time step and a column for each element. None takes the data of each `ConstControl`.
    n_jobs : int, default 1
        The number of workers; -1 takes every core. They pay only with `keep`, and where no controller acts.
    time_limit_s : float or None, default None
        Seconds for the whole call. Steps that are not solved by then fail.
    run_control : bool or None, default True
        Whether the net's controllers act, as in `run_timeseries`: each step starts from where the one before ended.
        None takes it from the net's `user_pf_options`.
    charging : DataFrame or None, default None
        Charging sessions, as `run_multiperiod` takes them. Here each vehicle charges at full power from its arrival.
    model : str or model instance, default "successive"
        Any model that `run_pf` takes. "successive" is the exact power flow. With another, such as "lindistflow", every
        step has that model's voltages and flows, as `run_pf` gives them, and `violations` has that model's verdict.

    Returns
    -------
    SeriesResult
        `result.res_bus.vm_pu` has a row for each step, and so has every other result column. `losses_mwh` is the
        energy lost in branches. `violations` has a row for each limit that is ever broken, with its worst `value`,
        the `step` of that, and the `hours` for which it is broken.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong.
    Infeasible
        At the first step that is beyond voltage collapse. A broken limit is no error.
    SolverFailed
        If a controller does not converge, a step cannot be solved for another reason, or time runs out.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> scaling = pd.DataFrame({load: [0.5, 1.0, 1.3] for load in net.load.index})
    >>> result = lo.run_pf_series(net, {("load", "scaling"): scaling}, step_h=1.0)
    >>> result["res_bus", "vm_pu"].min(axis=1).round(3).tolist()
    [0.958, 0.913, 0.884]
    """
    keywords: dict[str, Any] = {"time_limit_s": time_limit_s, "progress": progress, "on_failure": on_failure}
    with studying(net, model, n_jobs=n_jobs, run_control=run_control, keep=keep, **keywords) as study:
        profiles = given_or_from_controllers(study, profiles)
        horizon = study.horizon(profiles, step_h, weights, charging, keeps_sessions=True, in_parts=True)
        return power_flow_series(study, horizon, Study.read, Blocks.for_keep(study))


def power_flow_series(study: Study, horizon: Horizon, read: Callable[..., Case], blocks: Blocks) -> SeriesResult:
    """For both the balanced and the three-phase study. `read` takes the arguments of `Study.read`."""
    series = over_steps(study, horizon, partial(_series_of_part, read), blocks)
    warn_of_endless_storage(Tables(study.net, horizon.overlay_at(0)), horizon.longest_period_h)
    return SeriesResult(
        **study.fields(series.optimum, series.record),
        losses_mwh=series.losses_mwh,
        failed=series.failed,
        violations=Names(series.record).beside_limits(worst_violations(series)),
        charging_mw=series.charging,
    )


def given_or_from_controllers(study: Study, profiles: Any) -> Any:
    """Without `profiles`, the data of each `ConstControl` stand in for them, and those controllers are dropped."""
    if profiles is None:
        if not (profiles := profiles_from_controllers(study.net)):
            raise InvalidInput("profiles are required, since the net has no ConstControl with a data source")
        study.net = without_const_controls(study.net)
    return profiles


def _series_of_part(read: Callable[..., Case], study: Study, part: Horizon) -> Solved:
    case = read(study, part, optimise=False)
    limited, flows = with_limits(case), study.flows(case)
    record = tabulate(case, flows.points, optimised=False)
    return Solved.series(case, flows, record, extra=broken_limits(limited, flows.points))
