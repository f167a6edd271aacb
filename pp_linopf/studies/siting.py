"""Where to build: an outer loop over sets of buses, around sizing."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.algorithms.site_search import Trials, evolve, shortlist
from pp_linopf.algorithms.sizing import Planner
from pp_linopf.arguments import choice, count
from pp_linopf.engine.keywords import LongStudyKeywords, takes
from pp_linopf.engine.study import studying
from pp_linopf.errors import InvalidInput
from pp_linopf.models.base import Model
from pp_linopf.reading.sites import Candidates, read_sites
from pp_linopf.results.naming import Names
from pp_linopf.studies.sizing import SizingResult

_MOST_EXHAUSTIVE = 200
_MOST_SETS = 1_000_000
"""An exhaustive search lists its sets. This many take a gigabyte, and a day even on a small net."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SitingResult(SizingResult):
    """Of `run_siting`: the sizing of the best set of buses, and the `ranking` of all sets that were tried."""

    ranking: pd.DataFrame

    def _summary(self) -> dict[str, Any]:
        return {"buses": self.sizes.index.tolist()} | super()._summary()


@takes(LongStudyKeywords)
def run_siting(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    candidates: Candidates,
    n_sites: int = 1,
    method: str = "auto",
    seed: int = 0,
    n_jobs: int = 1,
    *,
    step_h: float | None = None,
    loss_weight: float | None = None,
    self_sufficiency: float | None = None,
    model: str | Model = "successive",
    taps: str = "discrete",
    charging: pd.DataFrame | None = None,
    **keywords: Unpack[LongStudyKeywords],
) -> SitingResult:
    """Choose the `n_sites` candidate buses for which `run_sizing` does best.

    `method` is "exhaustive", "genetic", or "auto", which is exhaustive up to 200 sets. The result is that of
    the best set, and its `ranking` lists all sets tried.
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        method = choice("method", method, ("auto", "exhaustive", "genetic"))
        rng = np.random.default_rng(count("seed", seed, 0))
        planner = Planner.of(
            study,
            read_sites(study.view_of(net), profiles, candidates, step_h, charging, priced=loss_weight is None),
            loss_weight,
            self_sufficiency,
        )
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
            trials.run(itertools.combinations(range(total), n_sites))
        else:
            evolve(trials, shortlist(trials) if n_sites > 1 else list(range(total)), n_sites, rng)
        best = trials.best()
        fields = planner.fields(study, best)
        fields["gap"] = fields["gap"] if exhaustive and not trials.unsolved else np.nan
        ranking, names = trials.ranking(), Names(fields["_record"]).in_table("bus")
        if names:
            ranking["names"] = [tuple(names.get(bus) for bus in buses) for buses in ranking["buses"]]
        return SitingResult(**fields, ranking=ranking)
