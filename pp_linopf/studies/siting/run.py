"""Where to build: an outer loop over sets of buses, around sizing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import count, option
from pp_linopf.engine.keywords import LongStudyKeywords, takes
from pp_linopf.engine.study import studying
from pp_linopf.errors import InvalidInput
from pp_linopf.models.base import Model
from pp_linopf.options import ModelName, SitingMethod, Taps
from pp_linopf.reading.sites import Candidates
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.naming import Names
from pp_linopf.studies.siting.search import Trials, search_exhaustively, search_genetically
from pp_linopf.studies.sizing.planner import Planner
from pp_linopf.studies.sizing.run import SizingResult
from pp_linopf.studies.sizing.sites import read_sites

_MOST_EXHAUSTIVE = 200
_MOST_SETS = 1_000_000
"""An exhaustive search lists its sets. This many take a gigabyte, and a day even on a small net."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SitingResult(SizingResult):
    """The plan of `run_siting`: a `SizingResult` for the best set of buses.

    Attributes
    ----------
    ranking : DataFrame
        A row for each set that was tried, the best first: its `buses`, `objective`, `investment_eur` and
        `losses_mwh`. `on_front` marks the sets that no other beats in both investment and losses. Sets for which
        there was no time are left out.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 0.9] for load in net.load.index})}
    >>> candidates = lo.Candidates([6, 18, 30], pv_profile=[0.0, 0.8], pv_mw=(0, 3), pv_eur_per_mw=100.0)
    >>> best = lo.run_siting(net, profiles, candidates, step_h=12.0, loss_weight=0.9)
    >>> [int(bus) for (bus,) in best.ranking.buses]
    [6, 30, 18]
    """

    ranking: pd.DataFrame

    def _summary(self) -> dict[str, Any]:
        return {"buses": self.sizes.index.tolist()} | super()._summary()


@takes(LongStudyKeywords)
def run_siting(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    candidates: Candidates,
    n_sites: int = 1,
    method: SitingMethod = "auto",
    seed: int = 0,
    n_jobs: int = 1,
    *,
    step_h: float | None = None,
    loss_weight: float | None = None,
    self_sufficiency: float | None = None,
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    charging: pd.DataFrame | None = None,
    weights: Weights = None,
    **keywords: Unpack[LongStudyKeywords],
) -> SitingResult:
    """Choose the buses at which new PV and storage do most good.

    It tries sets of `n_sites` candidate buses, sizes each set as `run_sizing` does, and returns the best. Under
    `time_limit_s` the most promising sets come first, so the time of one sizing is enough for an answer.

    Parameters
    ----------
    net : pandapowerNet
        The grid as it is today, with its limits and prices. It is not changed.
    n_sites : int, default 1
        How many of the candidate buses are built at.
    method : {"auto", "exhaustive", "genetic"}, default "auto"
        "exhaustive" tries every set. "genetic" searches among them, and proves nothing. "auto" is exhaustive for one
        site or up to 200 sets.

    Returns
    -------
    SitingResult
        The plan for the best set, and the `ranking` of all that were tried.

    Raises
    ------
    InvalidInput
        If the net, a profile, the candidates or an argument is wrong.
    Infeasible
        If no set that was tried keeps the limits.
    SolverFailed
        If time runs out before any set is sized, or the solver breaks down.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 0.9] for load in net.load.index})}
    >>> candidates = lo.Candidates([6, 18, 30], pv_profile=[0.0, 0.8], pv_mw=(0, 3), pv_eur_per_mw=100.0)
    >>> best = lo.run_siting(net, profiles, candidates, step_h=12.0, loss_weight=0.9)
    >>> best.sizes.index.tolist()
    [6]
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        method = option("method", method, SitingMethod)
        rng = np.random.default_rng(count("seed", seed, 0))
        horizon = study.horizon(profiles, step_h, weights, charging, keeps_sessions=True)
        sites = read_sites(study, horizon, candidates, priced=loss_weight is None)
        planner = Planner.of(study, sites, loss_weight, self_sufficiency)
        total = len(planner.sites.buses)
        if count("n_sites", n_sites, 1) > total:
            raise InvalidInput(f"n_sites is {n_sites}, but there are only {total} candidate buses")
        trials = Trials(planner, study.backend, study.workers)
        exhaustive = method == "exhaustive" or (
            method == "auto" and (n_sites == 1 or math.comb(total, n_sites) <= _MOST_EXHAUSTIVE)
        )
        if exhaustive and (sets := math.comb(total, n_sites)) > _MOST_SETS:
            raise InvalidInput(
                f"n_sites = {n_sites} of {total} candidates gives {sets:,} sets, and method='exhaustive' takes "
                f"{_MOST_SETS:,} at most: use 'genetic'"
            )
        if exhaustive:
            search_exhaustively(trials, n_sites)
        else:
            search_genetically(trials, n_sites, rng)
        best = trials.best()
        fields = planner.fields(study, best)
        fields["gap"] = fields["gap"] if exhaustive and not (trials.unsolved or trials.cut_short) else np.nan
        ranking, names = trials.ranking(), Names(fields["_record"]).in_table("bus")
        if names:
            ranking["names"] = [tuple(names.get(bus) for bus in buses) for buses in ranking["buses"]]
        return SitingResult(**fields, ranking=ranking)
