"""Operation over time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.devices.objective import Objective
from pp_linopf.engine.keywords import BatchKeywords, takes
from pp_linopf.engine.study import Study, studying
from pp_linopf.models.base import Model
from pp_linopf.options import ModelName, Taps
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.result import Result
from pp_linopf.results.sessions import ChargingField
from pp_linopf.studies.multiperiod.scheduling import Scheduling
from pp_linopf.timeseries.scheduler import Windows


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultiperiodResult(Result):
    """What `run_multiperiod` and `run_multiperiod_3ph` found, with a row for each step.

    Attributes
    ----------
    losses_mwh : float
        The energy lost in branches.
    failed : Series
        The reason for each step that has no answer, with `on_failure="skip"`.
    charging_mw : DataFrame or None
        With `charging`: the mean power that each charging session takes from the grid in each step.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 1.0] for load in net.load.index})}
    >>> result = lo.run_multiperiod(net, profiles, step_h=12.0)
    >>> round(result.losses_mwh, 2), result.res_bus.vm_pu.shape
    (3.0, (2, 33))
    """

    losses_mwh: float
    failed: pd.Series
    charging_mw: ChargingField = ChargingField()  # noqa: RUF009

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"steps": len(self._record.points), "losses_mwh": self.losses_mwh}


@takes(BatchKeywords)
def run_multiperiod(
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
    """Find the best schedule of storage, vehicles, taps and generation over many time steps.

    Storage, vehicles, ramps, a peak charge, tap costs and `fixed_over_time` couple the steps, so all are optimised in
    one program. Without those, each step is an optimal power flow of its own. `net.res_*` is left alone: the result has
    the tables, with a row for each step.

    Parameters
    ----------
    net : pandapowerNet
        With its limits, prices and controllable elements. It is not changed.

    Returns
    -------
    MultiperiodResult
        `result.res_bus.vm_pu` has a row for each step. It also has `losses_mwh`, `failed` and `charging_mw`.

    Raises
    ------
    InvalidInput
        If the net, a profile, a charging session or an argument is wrong.
    Infeasible
        If no schedule keeps the limits. It names them, and the charging sessions that would get too little energy.
    SolverFailed
        If time runs out, or the solver breaks down.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> prices = {("ext_grid", "import_eur_per_mw"): pd.DataFrame({0: [90.0, 40.0, 60.0]})}
    >>> bus = pd.DataFrame({"load": [5], "arrival": [0], "departure": [3], "e_mwh": [0.4], "max_p_mw": [0.3]})
    >>> lo.run_multiperiod(net, prices, step_h=1.0, charging=bus).charging_mw[0].round(3).tolist()
    [0.0, 0.3, 0.1]
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        scheduling = Scheduling(Study.read, objective, Windows(cyclic, window, overlap, is_offered=True))
        return scheduled(
            study, study.horizon(profiles, step_h, weights, charging, keeps_sessions=True, in_parts=True), scheduling
        )


def scheduled(study: Study, horizon: Horizon, scheduling: Scheduling) -> MultiperiodResult:
    """Optimise the horizon and build the result, for both the balanced and the three-phase study."""
    schedule = scheduling.solve(study, horizon)
    return MultiperiodResult(
        **study.fields(schedule.optimum, schedule.record),
        losses_mwh=schedule.losses_mwh,
        failed=schedule.failed,
        charging_mw=schedule.charging,
    )
