"""The check of a rollout: each draw is built as a net, and its verdict compared with that of `runpp`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import count
from pp_linopf.checking.verify import check_result, joined
from pp_linopf.errors import VIOLATION_COLUMNS, InvalidInput, collecting_warnings, listed
from pp_linopf.results.verify import Verification
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.pf_series.run import run_pf_series
from pp_linopf.studies.rollout.fleet import FleetGrid, read_fleet
from pp_linopf.studies.three_phase.run import run_pf_series_3ph
from pp_linopf.work.workers import Workers

_SAME_VM_PU = 1e-6

_STRESSED_STEPS = 2
"""All steps of a draw get this package's power flow, and the most stressed of them `runpp` too."""


def verified(result: Any, nets: Any, sample: int | None, workers: Workers) -> Verification:
    """`ok` if each draw that is checked has the same verdict as a net of its own, and `runpp` agrees with that."""
    if result._fleet is None:
        raise InvalidInput("a stored rollout has neither nets nor profiles: check its draws by net_of and profiles_of")
    given = {own.name: own for own in read_fleet(nets, None)}
    if len(given) == len(result._fleet) == 1:
        given = dict(zip(result._fleet, given.values(), strict=True))
    if unknown := [name for name in given if name not in result._fleet]:
        raise InvalidInput(f"the rollout has no grid {listed(unknown)}: pass the nets that were studied")
    draws = result.samples[result.samples.index.get_level_values("grid").isin(list(given))]
    if not len(draws):
        raise InvalidInput("none of these grids has any draw: see the result's `failed`")
    rows = np.arange(len(draws))
    if sample is not None and count("sample", sample, 1) < len(rows):
        rows = np.sort(np.random.default_rng(0).choice(rows, sample, replace=False))
    grids = {name: result._fleet[name]._replace(source=own.source) for name, own in given.items()}
    items = [(grids[label[0]], *label[1:], broken) for label, broken in draws["broken"].iloc[rows].items()]
    verdicts = workers.map(_check_draw, result, items, Backend(), "draw")
    if failures := [own for own in verdicts if not isinstance(own, Verification)]:
        raise failures[0]
    found = joined([own for own in verdicts if isinstance(own, Verification)])
    return replace(found, points=len(draws))


def _check_draw(result: Any, item: tuple[FleetGrid, int, int, bool], _: Backend) -> Verification:
    grid, year, sample, is_broken = item
    with collecting_warnings():  # The study gave them.
        net = grid.net()
        built = result.net_of(grid.name, year, sample, net)
        profiles = result.profiles_of(grid.name, year, sample, grid.profiles_of(net), net)
        options = result._series_options | {"charging": grid.charging, "on_failure": "skip", "progress": False}
        options["step_h"] = options["step_h"] or (
            None if isinstance(next(iter(profiles.values())).index, pd.DatetimeIndex) else 1.0
        )
        series = (run_pf_series_3ph if result._forecast.is_unbalanced else run_pf_series)(built, profiles, **options)
        verdict = check_result(built, series, _STRESSED_STEPS, Workers(1, False))[0]
    # A limit that is broken by less than runpp's check allows still counts, if runpp has the same voltages.
    runpp_agrees = verdict.ok != is_broken or (is_broken and verdict.max_vm_error_pu < _SAME_VM_PU)
    agrees = runpp_agrees and is_broken == bool(len(series.violations) or len(series.failed))
    rows = [("net", (grid.name, year, sample), "same_verdict", float(is_broken), float(not is_broken))] * (not agrees)
    violations = pd.DataFrame(rows, columns=VIOLATION_COLUMNS)
    return replace(verdict, ok=bool(agrees), violations=violations, checked=1, points=1)
