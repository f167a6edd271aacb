"""How much PV and storage to build."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.engine.keywords import LongStudyKeywords, takes
from pp_linopf.engine.study import studying
from pp_linopf.models.base import Model
from pp_linopf.options import ModelName, Taps
from pp_linopf.reading.sites import Candidates
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.results.sessions import ChargingField
from pp_linopf.studies.sizing.planner import Planner
from pp_linopf.studies.sizing.sites import read_sites


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SizingResult(Result):
    """The plan of `run_sizing`. Its result tables have a row for each time step, with the new units last.

    Attributes
    ----------
    sizes : DataFrame
        A row for each bus: `pv_mw`, `storage_mw` and `storage_mwh`.
    investment_eur : float
        The sizes times the candidates' prices, in EUR.
    losses_mwh : float
        The energy lost in lines and transformers, in MWh.
    self_sufficiency : float
        The share of the loads' energy that is not imported.
    charging_mw : DataFrame or None
        The mean power in MW that each charging session takes in each step. None without `charging`.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 0.9] for load in net.load.index})}
    >>> candidates = lo.Candidates([6, 18, 30], pv_profile=[0.0, 0.8], pv_mw=(0, 3), pv_eur_per_mw=100.0)
    >>> plan = lo.run_sizing(net, profiles, candidates, step_h=12.0, loss_weight=0.9)
    >>> round(plan.self_sufficiency, 1)
    0.4
    """

    sizes: pd.DataFrame
    investment_eur: float
    losses_mwh: float
    self_sufficiency: float
    charging_mw: ChargingField = ChargingField()  # noqa: RUF009

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        """Add the bus names for export only. `sizes` itself stays numeric, so that users can compute with it."""
        return super()._own_tables() | {
            "sizes": Names(self._record).beside(self.sizes, "name", "bus", self.sizes.index)
        }

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"investment_eur": self.investment_eur, "losses_mwh": self.losses_mwh}


@takes(LongStudyKeywords)
def run_sizing(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    candidates: Candidates,
    step_h: float | None = None,
    loss_weight: float | None = None,
    self_sufficiency: float | None = None,
    *,
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    charging: pd.DataFrame | None = None,
    weights: Weights = None,
    **keywords: Unpack[LongStudyKeywords],
) -> SizingResult:
    """Choose the size of new PV and storage at every candidate bus.

    The sizes are optimised together with the operation over `profiles`. `net.res_*` is left alone, and
    `apply_setpoints` adds the new units to the net.

    Parameters
    ----------
    net : pandapowerNet
        The grid as it is today, with its limits and prices. It is not changed.

    Returns
    -------
    SizingResult
        With the `sizes`, their `investment_eur`, and the operation at each step.

    Raises
    ------
    InvalidInput
        If the net, a profile, the candidates or an argument is wrong.
    Infeasible
        If no sizes keep the limits, or reach `self_sufficiency`.
    SolverFailed
        If time runs out, or the solver breaks down.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 0.9] for load in net.load.index})}
    >>> candidates = lo.Candidates([6, 18, 30], pv_profile=[0.0, 0.8], pv_mw=(0, 3), pv_eur_per_mw=100.0)
    >>> plan = lo.run_sizing(net, profiles, candidates, step_h=12.0, loss_weight=0.9)
    >>> plan.sizes.pv_mw.round(1).tolist()
    [1.3, 0.5, 0.9]
    """
    with studying(net, model, taps, **keywords) as study:
        horizon = study.horizon(profiles, step_h, weights, charging, keeps_sessions=True)
        sites = read_sites(study, horizon, candidates, priced=loss_weight is None)
        planner = Planner.of(study, sites, loss_weight, self_sufficiency)
        with study.counting_passes():
            plan = planner.size(planner.sites.buses, study.backend)
        return SizingResult(**planner.fields(study, plan))
