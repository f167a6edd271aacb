"""The study of one grid, wherever a worker takes it. Only its verdicts and costs come back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.connections.requests import horizon_of
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, InvalidInput, SolverFailed, collecting_warnings, warn
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.reinforcement.catalogue import read_catalogue
from pp_linopf.studies.rollout import cautions
from pp_linopf.studies.rollout.building import BuiltDraw, fingerprint
from pp_linopf.studies.rollout.costs import costs_of
from pp_linopf.studies.rollout.draws import Draws
from pp_linopf.studies.rollout.fleet import FleetGrid
from pp_linopf.studies.rollout.forecast import Forecast
from pp_linopf.studies.rollout.verdicts import LimitName, verdicts_of


@dataclass(frozen=True, kw_only=True)
class RolloutOptions:
    """What all grids share. `catalogue` is a table or a function of the net, and prices the first `cost_samples`."""

    forecast: Forecast
    samples: int
    step_h: float | None
    weights: Any
    catalogue: Any
    cost_samples: int
    run_control: bool
    skips_failures: bool

    def horizon(self, study: Study, grid: FleetGrid, net: pandapowerNet) -> tuple[Horizon, Array]:
        """With the technologies' shapes at its steps."""
        named = self.forecast.named_shapes(net)
        profiles = grid.profiles_of(net)
        horizon = horizon_of(
            study, profiles, self.step_h, self.weights, grid.charging, named and named.steps_beside(profiles)
        )
        return horizon, self.forecast.shapes_at(horizon.steps, named)


@dataclass(frozen=True, kw_only=True)
class GridVerdicts:
    """`limit`, `step` and `cost_eur` are years x samples. The first two are places in `limits` and `steps`, or -1."""

    limit: Array
    step: Array
    limits: list[LimitName]
    steps: list[Any]
    most_frequent: list[LimitName | None]
    already_broken: bool
    customers: int
    cost_eur: Array | None
    why_no_costs: str
    fingerprint: str


class Outcome(NamedTuple):
    found: GridVerdicts | Exception
    warnings: list[str]


def study_grid(options: RolloutOptions, grid: FleetGrid, backend: Backend) -> Outcome:
    with collecting_warnings() as messages:
        found: GridVerdicts | Exception
        try:
            found = _judged_and_priced(options, grid, backend)
        except (InvalidInput, Infeasible, SolverFailed) as error:
            found = type(error)(str(error))  # Anew, since its traceback would keep the grid's arrays.
        except Exception as error:  # Such as one in a user's own function, or a lack of memory.
            if not options.skips_failures:
                raise
            found = SolverFailed(f"{type(error).__name__}: {error}")
    return Outcome(found, list(dict.fromkeys(messages)))


def _judged_and_priced(options: RolloutOptions, grid: FleetGrid, backend: Backend) -> GridVerdicts:
    net, forecast, samples = grid.net(), options.forecast, options.samples
    study = Study(net, "successive", run_control=options.run_control, progress=False)
    study.backend, tables = backend, Tables(study.net)
    horizon, shapes = options.horizon(study, grid, net)
    draws = Draws.of(tables, grid.name, forecast, samples)
    verdicts, years = verdicts_of(study, horizon, forecast, draws, shapes), len(forecast.shares)
    cautions.warn_of_grid(tables, horizon, forecast, draws)
    if grid.shares_profiles:
        cautions.warn_of_rows_left_out(tables, grid.profiles)
    limit, cost_eur, why_no_costs = verdicts.limit[:-1].reshape(years, samples), None, ""
    if options.catalogue is not None:
        is_priced = np.broadcast_to(np.arange(samples) < options.cost_samples, limit.shape)
        cost_eur, to_mend = np.where(is_priced, 0.0, np.nan), np.flatnonzero(is_priced & (limit >= 0))
        built = [BuiltDraw(tables, forecast, draws, number) for number in to_mend.tolist()]
        try:
            catalogue = options.catalogue(net) if callable(options.catalogue) else options.catalogue
            cost_eur.flat[to_mend] = costs_of(study, horizon, shapes, read_catalogue(tables, catalogue), built)
        except (InvalidInput, SolverFailed) as error:
            if not options.skips_failures:
                raise
            # The grids that need a plan are the worst, and must not drop out of the ranking for want of one.
            cost_eur[:], why_no_costs = np.nan, "no costs: " + " ".join(str(error).split())
            warn(f"it has its probabilities, but {why_no_costs}. So the fleet has no total cost")
        cautions.warn_of_costs(cost_eur, limit >= 0)
    # Only the labels of steps that decide go back. The -1 of a draw that holds sorts first, and so stays -1.
    used, step = np.unique(np.append(-1, verdicts.step[:-1]), return_inverse=True)
    return GridVerdicts(
        limit=limit.astype(np.int16 if len(verdicts.names) < 2**15 else np.int32),
        step=(step[1:] - 1).astype(np.int32).reshape(limit.shape),
        limits=list(verdicts.names),
        steps=pd.Index(horizon.steps)[used[1:]].tolist(),
        most_frequent=[verdicts.most_frequent(slice(year * samples, (year + 1) * samples)) for year in range(years)],
        already_broken=bool(verdicts.limit[-1] >= 0),
        customers=len(draws.buses),
        cost_eur=cost_eur,
        why_no_costs=why_no_costs,
        fingerprint=fingerprint(tables, draws),
    )
