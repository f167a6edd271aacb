"""Which grids will break, when nobody knows which customers will get PV, a car or a heat pump."""

import time
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import count, flag, option
from pp_linopf.engine.shared_help import with_shared_help
from pp_linopf.errors import InvalidInput, kind_of_warning, listed, warn
from pp_linopf.models.registry import model_from
from pp_linopf.options import OnFailure
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.record import ResultTables
from pp_linopf.studies.reinforcement.catalogue import catalogue_table
from pp_linopf.studies.rollout import tables
from pp_linopf.studies.rollout.fleet import FleetGrid, read_fleet
from pp_linopf.studies.rollout.forecast import Forecast, read_forecast
from pp_linopf.studies.rollout.one_grid import GridVerdicts, Outcome, RolloutOptions, study_grid
from pp_linopf.studies.rollout.result import Profiles, RolloutResult
from pp_linopf.work.workers import Workers
from pp_linopf.writing import PathLike

_MOST_SAMPLES = 1_000_000


@with_shared_help
def run_rollout(
    nets: pandapowerNet | Mapping[Any, pandapowerNet | PathLike],
    technologies: pd.DataFrame | PathLike,
    shares: pd.DataFrame | PathLike,
    profiles: Profiles | Mapping[Any, Profiles | None] | Callable[[pandapowerNet], Profiles | None] | None = None,
    step_h: float | None = None,
    *,
    shapes: pd.DataFrame | None = None,
    samples: int = 200,
    seed: int = 0,
    catalogue: pd.DataFrame | PathLike | Callable[[pandapowerNet], pd.DataFrame] | None = None,
    cost_samples: int | None = None,
    weights: Weights = None,
    charging: pd.DataFrame | Mapping[Any, pd.DataFrame] | None = None,
    n_jobs: int = 1,
    time_limit_s: float | None = None,
    progress: bool | None = None,
    on_failure: OnFailure = "skip",
    run_control: bool | None = None,
) -> RolloutResult:
    """Find how likely each grid is to break a limit in each year, as random customers get PV, cars or heat pumps.

    Each sample draws an order of the customers for each technology, so a later year keeps the units of an earlier one.
    Each draw gets the exact power flow, with the net's controllers acting and all else at its set point. No net is
    changed.

    Parameters
    ----------
    nets : pandapowerNet or dict
        One net with its limits, or a dict of nets or of their files by name. A file is JSON or a workbook, as
        pandapower writes them. The customers are the loads. A load's `weight_<name>` makes that technology likelier,
        and 0 rules it out.
    technologies : DataFrame or path
        A row for each, with its name as the label or in a column `name`: its `element` ("sgen" or "load") and the
        `p_mw` of one unit. Optional columns are `cos_phi`, `cos_phi_mode`, `shape` and `phases`, which is 3 or 1. With
        any of one phase the study runs in three phases, and each such unit gets a random one.
    shares : DataFrame or path
        A row for each year and a column for each technology: the share of a grid's loads that have got a new unit
        by then, on top of those in the net.
    profiles : dict, function or None, default None
        Study cases or a year, as for `run_pf_series`. For a fleet also a dict of those by grid, or a function that
        takes a net and returns them, such as `profiles_from_shapes`. None takes each net as it stands.
    step_h : float or None, default None
        The length of a time step in hours. Only `charging` needs it.
    shapes : DataFrame or None, default None
        A column for each technology, with the power of a unit for each MW of its size at each step. None is full power,
        or for a technology that names a `shape`, that one of SimBench's `net.profiles`.
    samples : int, default 200
        For each grid. With 200 the interval of a probability is at most 0.07 to either side.
    seed : int, default 0
        A grid's draws depend on this and on its name alone.
    catalogue : DataFrame, path, function or None, default None
        As for `run_reinforcement`, or a function that takes a net and returns one. Each draw that breaks a limit then
        gets the cost of its cheapest plan. That takes far longer than the rest.
    cost_samples : int or None, default None
        With a catalogue, only this many of the samples are priced. None prices all.
    weights : list, Series, dict or None, default None
        As for `run_pf_series`. They let times be uneven, and change nothing else: a limit must hold at every step.
    charging : DataFrame, dict or None, default None
        The sessions of vehicles that are there already, or a dict of them by grid. They charge on arrival.
    n_jobs : int, default 1
        The number of workers, each of which takes whole grids and reads their files; -1 takes every core.
    time_limit_s : float or None, default None
        Seconds for the whole call. Grids that are not done by then fail.
    on_failure : {"raise", "skip"}, default "skip"
        With "skip", a grid of a dict that cannot be read or solved is a row with its `reason`, and the rest goes on.
    run_control : bool or None, default None
        Whether the nets' controllers act. None is True here. In three phases they cannot, with a warning.

    Returns
    -------
    RolloutResult
        `risk` has the `probability` for each grid and year, `fleet` the totals, and `samples` the verdict of each draw.

    Raises
    ------
    InvalidInput
        If an argument is wrong. Also if a net is, where it is the only one and not in a dict, or with
        `on_failure="raise"`.
    SolverFailed
        In those two cases, if time runs out.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> cars = pd.DataFrame({"element": "load", "p_mw": 0.1}, ["car"])
    >>> shares = pd.DataFrame({"car": [0.1, 0.2]}, [2030, 2040])
    >>> risk = lo.run_rollout(lo.networks.case33bw(), cars, shares).risk
    >>> (risk.low <= risk.probability).all().item(), risk.probability.is_monotonic_increasing
    (True, True)
    """
    started, model = time.perf_counter(), model_from("successive")
    backend, workers = model.backend(None, None, time_limit_s), Workers(n_jobs, progress)
    is_fleet = isinstance(nets, Mapping) and not isinstance(nets, pandapowerNet)
    skips_failures = option("on_failure", on_failure, OnFailure) == "skip" and is_fleet
    forecast = read_forecast(technologies, shares, shapes, count("seed", seed, 0))
    _check_costs(forecast, catalogue, cost_samples)
    options = RolloutOptions(
        forecast=forecast,
        samples=count("samples", samples, 1, _MOST_SAMPLES),
        step_h=step_h,
        weights=weights,
        skips_failures=skips_failures,
        catalogue=catalogue if catalogue is None or callable(catalogue) else catalogue_table(catalogue),
        cost_samples=samples if cost_samples is None else count("cost_samples", cost_samples, 1),
        run_control=run_control is None or flag("run_control", run_control),
    )
    fleet = read_fleet(nets, profiles, charging)
    outcomes = workers.map(study_grid, options, fleet, backend, "grid")
    by_grid = {
        grid.name: own if isinstance(own, Outcome) else Outcome(own, [])
        for grid, own in zip(fleet, outcomes, strict=True)
    }
    found = {name: own.found for name, own in by_grid.items()}
    failed = _reported(found, skips_failures, is_fleet)
    _warn_once_of_each_kind(by_grid, is_fleet)
    years, has_costs = forecast.shares.index.tolist(), catalogue is not None
    totals = tables.fleet_table(found, years, has_costs)
    result = RolloutResult(
        objective=float(totals["expected_broken"].iloc[-1]),
        model=model.name,
        solver=backend.tally.name,
        iterations=backend.tally.calls,
        gap=0.0,
        _record=ResultTables(points=pd.RangeIndex(0), labels={}, columns={}),
        risk=tables.risk_table(found, years, samples, has_costs),
        fleet=totals,
        samples=tables.samples_table(found, years, samples, has_costs),
        failed=failed,
        technologies=forecast.technologies,
        shares=forecast.shares,
        shapes=forecast.shapes,
        seed=forecast.seed,
        grids=_grids_table(fleet, found),
        seconds=time.perf_counter() - started,
    )
    of_series = {"step_h": step_h, "weights": weights, "run_control": options.run_control}
    vars(result).update(_given_fleet={own.name: own for own in fleet}, _given_options=of_series)
    return result


def _check_costs(forecast: Forecast, catalogue: Any, cost_samples: Any) -> None:
    if catalogue is None and cost_samples is not None:
        raise InvalidInput("cost_samples says how many samples a catalogue prices: give one, or leave it out")
    if catalogue is not None and forecast.is_unbalanced:
        raise InvalidInput(
            "a plan is made for the balanced grid, and could not be trusted with single-phase units. Leave out the "
            "catalogue, or set phases to 3"
        )


def _reported(found: tables.Found, skips_failures: bool, is_fleet: bool) -> pd.Series:
    failures = {name: own for name, own in found.items() if not isinstance(own, GridVerdicts)}
    for name, error in failures.items():
        if not skips_failures:
            error.args = (f"grid {name}: {error}",) if is_fleet else error.args
            raise error
    if failures:
        warn(
            f"grid {listed(failures)}: it could not be studied, and is missing from the fleet's totals. See `failed`. "
            f"The first: {next(iter(failures.values()))}"
        )
    return pd.Series({name: " ".join(str(error).split()) for name, error in failures.items()}, dtype=object)


def _warn_once_of_each_kind(outcomes: dict[Hashable, Outcome], is_fleet: bool) -> None:
    """Name the grids that each concerns, since a thousand grids from one source have the same flaws."""
    by_kind: dict[str, tuple[str, dict[Hashable, None]]] = {}
    for name, outcome in outcomes.items():
        for message in outcome.warnings:
            by_kind.setdefault(kind_of_warning(message) if is_fleet else message, (message, {}))[1][name] = None
    for message, (first, *others) in by_kind.values():
        also = f". The like holds for grid {listed(others)}" * bool(others)
        warn(f"grid {first}: {message}{also}" if is_fleet else message)


def _grids_table(fleet: list[FleetGrid], found: tables.Found) -> pd.DataFrame:
    rows = [
        (
            str(grid.source) if isinstance(grid.source, Path) else None,
            getattr(own, "fingerprint", None),
            grid.profiles is not None,
        )
        for grid, own in zip(fleet, found.values(), strict=True)
    ]
    return pd.DataFrame(rows, pd.Index(list(found), name="grid"), ["file", "fingerprint", "has_profiles"], dtype=object)
