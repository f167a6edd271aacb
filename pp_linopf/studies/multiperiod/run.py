"""Operation over time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.devices.objective import Objective
from pp_linopf.engine.keywords import BatchKeywords, takes
from pp_linopf.engine.publishing import check_result_size, tabulate
from pp_linopf.engine.study import Study, studying
from pp_linopf.engine.switching_states import OverSteps, Solved
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import ModelName, Taps
from pp_linopf.reading.network import Case
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.charging import charging_table
from pp_linopf.results.result import Result
from pp_linopf.timeseries.scheduler import Windows, warn_of_fixed_storage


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
    charging_mw: pd.DataFrame | None = None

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
        optimise = partial(study.optimise, windows=Windows(cyclic, window, overlap, is_offered=True))
        read = partial(study.read, costs=study.uses_costs(objective), chooses_off_load=True)
        horizon = study.horizon(profiles, step_h, weights, charging, keeps_sessions=True)
        return scheduled(study, horizon, read, objective, optimise)


def scheduled(
    study: Study,
    horizon: Horizon,
    read: Callable[..., Case],
    objective: Objective,
    optimise: Callable[[Grid, ProblemSpec], Optimum],
) -> MultiperiodResult:
    """Optimise the horizon and build the result, for both the balanced and the three-phase study."""

    def schedule_of_state(part: Horizon) -> Solved:
        case = read(part)
        check_result_size(case, len(horizon.steps), "profiles")
        spec = study.spec(case, objective)
        _refuse_coupling_across_states(horizon, case.grid, spec)
        if horizon.switches_within_periods and case.grid.stores:
            case = read(part, couples_steps=False)  # The charge of a fixed battery would miss the other states' steps.
        optimum = optimise(case.grid, spec)
        warn_of_fixed_storage(case.grid, optimum.points)
        return Solved(case, optimum, tabulate(case, optimum.points))

    schedule = OverSteps(study, horizon, schedule_of_state)
    return MultiperiodResult(
        **study.fields(schedule.optimum, schedule.record),
        losses_mwh=schedule.losses_mwh,
        failed=schedule.failed,
        charging_mw=schedule.table(lambda part: charging_table(part.case, part.optimum.points)),
    )


def _refuse_coupling_across_states(horizon: Horizon, grid: Grid, spec: ProblemSpec) -> None:
    """Each switching state is a program of its own, so nothing can be carried from one to another."""
    if spec.couples_periods(grid) or grid.taps.off_load.any() or grid.banks.off_load.any():
        horizon.refuse_switching_states("a schedule with a peak charge, fixed_over_time or extra_constraints")
    if horizon.switches_within_periods and spec.couples_steps(grid):
        horizon.refuse_switching_states("a period with storage, charging, energy bands, ramps or tap costs")
