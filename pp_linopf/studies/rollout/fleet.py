"""The grids of a fleet, each studied on its own wherever a worker takes it. Only its verdicts come back."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.connections.requests import horizon_of
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure, InvalidInput, collecting_warnings, listed, quoted, warn
from pp_linopf.io.net_files import read_net_file
from pp_linopf.reading.checks.fixed_batteries import warn_of_endless_storage
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.reinforcement.catalogue import read_catalogue
from pp_linopf.studies.rollout.building import BuiltDraw, costs_of
from pp_linopf.studies.rollout.draws import Draws
from pp_linopf.studies.rollout.forecast import Forecast
from pp_linopf.studies.rollout.verdicts import LimitName, verdicts_of

_OF_FINGERPRINT = {
    "load": ("bus", "p_mw", "q_mvar"),
    "asymmetric_load": ("bus",),
    "sgen": ("bus", "p_mw"),
    "line": ("r_ohm_per_km", "length_km", "max_i_ka", "parallel"),
    "trafo": ("sn_mva",),
}


class FleetGrid(NamedTuple):
    """`source` is the net or its file, and `profiles` its own, or a function of the net."""

    name: Hashable
    source: Any
    profiles: Any

    def net(self) -> pandapowerNet:
        return read_net_file(self.source)[0] if isinstance(self.source, Path) else self.source

    def profiles_of(self, net: pandapowerNet) -> Any:
        return self.profiles(net) if callable(self.profiles) else self.profiles


def read_fleet(nets: Any, profiles: Any) -> list[FleetGrid]:
    """One net, or one file, is a fleet of one under its own name."""
    if isinstance(nets, pandapowerNet):
        nets = {nets.get("name") or "net": nets}
    elif isinstance(nets, str) or hasattr(nets, "__fspath__"):
        nets = {Path(nets).stem: nets}
    if not isinstance(nets, Mapping) or not nets:
        raise InvalidInput(f"nets must be a pandapower net, or a dict of nets or of their files, not {quoted(nets)}")
    if len({str(name) for name in nets}) < len(nets) or not all(
        isinstance(name, str | int | np.integer) for name in nets
    ):
        raise InvalidInput("nets: each grid needs a name of its own, which is text or a whole number")
    is_by_grid = isinstance(profiles, Mapping) and any(not isinstance(key, tuple) for key in profiles)
    if is_by_grid and (missing := [name for name in nets if name not in profiles]):
        raise InvalidInput(
            f"profiles has none for grid {listed(missing)}. Give None for one that is studied as it stands"
        )
    return [
        FleetGrid(
            name,
            Path(own).absolute() if isinstance(own, str) or hasattr(own, "__fspath__") else own,
            profiles[name] if is_by_grid else profiles,
        )
        for name, own in nets.items()
    ]


def fingerprint(tables: Tables, draws: Draws) -> str:
    """By which a net is known again when one of its draws is built. A file keeps about ten digits of each number."""
    arrays = [tables[name].numbers(column, 0.0) for name, columns in _OF_FINGERPRINT.items() for column in columns]
    arrays += [draws.buses, draws.place[:, 0], draws.counts]
    return hashlib.sha256(b"".join(np.asarray(own, np.float32).tobytes() for own in arrays)).hexdigest()[:16]


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What all grids share. `catalogue` is a table or a function of the net, and prices the first `cost_samples`."""

    forecast: Forecast
    samples: int
    step_h: float | None
    weights: Any
    charging: Any
    catalogue: Any
    cost_samples: int
    run_control: bool

    def horizon(self, study: Study, grid: FleetGrid, net: pandapowerNet) -> tuple[Horizon, Array]:
        """With the technologies' shapes at its steps."""
        named = self.forecast.named_shapes(net)
        charging = self.charging.get(grid.name) if isinstance(self.charging, Mapping) else self.charging
        steps = None if named is None else named.steps
        horizon = horizon_of(study, grid.profiles_of(net), self.step_h, self.weights, charging, steps)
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
    fingerprint: str


class Outcome(NamedTuple):
    found: GridVerdicts | Exception
    warnings: list[str]


def study_grid(setting: Setting, grid: FleetGrid, backend: Backend) -> Outcome:
    with collecting_warnings() as messages:
        found: GridVerdicts | Exception
        try:
            found = _verdicts(setting, grid, backend)
        except (InvalidInput, MemoryError) as error:  # Anew, since a traceback would keep the grid's arrays.
            found = InvalidInput(str(error) or "the memory ran out")
        except Exception as error:  # Such as one of the user's own functions.
            kind = type(error) if isinstance(error, Failure) else InvalidInput
            found = kind(str(error) if isinstance(error, Failure) else f"{type(error).__name__}: {error}")
    return Outcome(found, list(dict.fromkeys(messages)))


def _verdicts(setting: Setting, grid: FleetGrid, backend: Backend) -> GridVerdicts:
    net, forecast, samples = grid.net(), setting.forecast, setting.samples
    study = Study(net, "successive", run_control=setting.run_control, progress=False)
    study.backend, tables = backend, Tables(study.net)
    horizon, shapes = setting.horizon(study, grid, net)
    catalogue = setting.catalogue(net) if callable(setting.catalogue) else setting.catalogue
    offers = None if catalogue is None else read_catalogue(tables, catalogue)
    draws = Draws.of(tables, grid.name, forecast, samples)
    verdicts, years = verdicts_of(study, horizon, forecast, draws, shapes), len(forecast.shares)
    if tables.has_rows("storage"):
        warn_of_endless_storage(Tables(study.net, horizon.overlay_at(0)), horizon.longest_period_h)
    limit, cost_eur = verdicts.limit[:-1].reshape(years, samples), None
    if offers is not None:
        cost_eur = np.where(np.arange(samples) < setting.cost_samples, np.zeros(limit.shape), np.nan)
        priced = np.flatnonzero((limit >= 0) & (cost_eur == 0))
        built = [BuiltDraw(tables, forecast, draws, number) for number in priced.tolist()]
        cost_eur.flat[priced] = costs_of(study, horizon, shapes, offers, built)
        if np.isinf(cost_eur).any():
            warn("for some draws no plan was found with this catalogue. They cost inf: add stronger measures to it")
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
        fingerprint=fingerprint(tables, draws),
    )
