"""How much PV and storage to build."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.algorithms.sizing import Planner
from pp_linopf.engine.keywords import LongStudyKeywords, takes
from pp_linopf.engine.study import studying
from pp_linopf.models.base import Model
from pp_linopf.reading.sites import Candidates, read_sites
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SizingResult(Result):
    """Of `run_sizing`: the `sizes` at each bus, and their `investment_eur`, `losses_mwh` and `self_sufficiency`.

    With `charging`, `charging_mw` has each stay's power at each step.
    """

    sizes: pd.DataFrame
    investment_eur: float
    losses_mwh: float
    self_sufficiency: float
    charging_mw: pd.DataFrame | None = None

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        """`sizes` itself holds numbers only, since programs compute with it as a whole."""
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
    model: str | Model = "successive",
    taps: str = "discrete",
    charging: pd.DataFrame | None = None,
    **keywords: Unpack[LongStudyKeywords],
) -> SizingResult:
    """Size PV and storage at every candidate bus, together with their operation over `profiles`.

    With `loss_weight` w, the objective is w losses / base losses + (1 - w) investment / largest investment;
    without, energy cost plus investment. `self_sufficiency` caps imports at that much less than consumption.
    """
    with studying(net, model, taps, **keywords) as study:
        planner = Planner.of(
            study,
            read_sites(study.view_of(net), profiles, candidates, step_h, charging, priced=loss_weight is None),
            loss_weight,
            self_sufficiency,
        )
        with study.counting_passes():
            plan = planner.size(planner.sites.buses, study.backend)
        return SizingResult(**planner.fields(study, plan))
