"""Operation over time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.algorithms.apart import solve_apart
from pp_linopf.algorithms.horizon import lost_energy, solve_in_windows, steps_are_coupled
from pp_linopf.algorithms.in_turn import optimise_in_turn
from pp_linopf.arguments import count, flag
from pp_linopf.devices.objective import Objective
from pp_linopf.engine.control.flows import started_from
from pp_linopf.engine.keywords import BatchKeywords, takes
from pp_linopf.engine.publishing import check_result_size, tabulate
from pp_linopf.engine.study import studying
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.reading.network import Reading, read_net
from pp_linopf.reading.profiles import read_horizon
from pp_linopf.results.points import OperatingPoints
from pp_linopf.results.result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultiperiodResult(Result):
    """Of `run_multiperiod`: with the `losses_mwh` in branches, and the reason for each step that `failed`."""

    losses_mwh: float
    failed: pd.Series

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"steps": len(self._record.points), "losses_mwh": self.losses_mwh}


@takes(BatchKeywords)
def run_multiperiod(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    step_h: float | None = None,
    model: str | Model = "successive",
    objective: Objective = None,
    taps: str = "discrete",
    cyclic: bool = True,
    window: int | None = None,
    overlap: int = 0,
    n_jobs: int = 1,
    **keywords: Unpack[BatchKeywords],
) -> MultiperiodResult:
    """Optimise the net over the steps of `profiles`. `net.res_*` is left alone; index the result instead.

    With `cyclic`, storage ends where `soc_percent` began. `window` steps are solved at a time, of which the
    last `overlap` only look ahead. Steps that nothing couples are solved apart, on `n_jobs` workers; with
    `on_failure="skip"`, those that fail are marked in `failed` and the rest are kept.
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        overlap = count("overlap", overlap, 0)
        if overlap >= (1 if window is None else count("window", window, 1)):
            raise InvalidInput(f"overlap must be shorter than window, but they are {overlap} and {window}")
        reading, steps = _read_net_over_time(study.view_of(net), profiles, step_h, study.uses_costs(objective))
        check_result_size(reading, len(steps), "profiles")
        grid = started_from(reading.grid, chained=True)
        final = grid.batteries.e_start if flag("cyclic", cyclic) and grid.batteries is not None else None
        spec = study.spec(reading, objective, steps=steps, final_energy=final)
        failed = pd.Series(dtype=object)
        if not steps_are_coupled(grid, spec):
            optimise = None if grid.controllers is None else optimise_in_turn
            optimum, failed = solve_apart(grid, spec, study.backend, study.workers, study.skips_failures, optimise)
        elif study.skips_failures:
            raise InvalidInput(
                "on_failure='skip' needs independent steps, but storage, tap costs or extra_constraints couple these"
            )
        else:
            optimum = solve_in_windows(grid, spec, study.backend, window or grid.steps, overlap, study.workers.progress)
        result = tabulate(reading, optimum.points, steps, over_time=True)
        _warn_of_fixed_storage(grid, optimum.points)
        return MultiperiodResult(
            **study.fields(optimum, result), losses_mwh=lost_energy(grid, optimum.points), failed=failed
        )


def _read_net_over_time(
    net: pandapowerNet, profiles: Any, step_h: float | None, costs: bool
) -> tuple[Reading, pd.Index]:
    horizon = read_horizon(net, profiles)
    reading = read_net(
        net,
        costs=costs,
        overlay=horizon.overlay,
        step_h=horizon.hours(step_h),
        steps=len(horizon.steps),
        can_follow=True,
    )
    return reading, horizon.steps


def _warn_of_fixed_storage(grid: Grid, points: OperatingPoints) -> None:
    if grid.batteries is not None:
        units, energy = grid.units["storage"], points["energy"]
        outside = ((energy < grid.batteries.e_min - 1e-6) | (energy > grid.batteries.e_max + 1e-6)).any(
            axis=0
        ) & ~units.controllable
        if outside.any():
            warn(
                f"storage {listed(units.labels[outside])}: not controllable, and its given power takes soc_percent "
                "out of range. Correct its power or its energy, or empty its soc_percent"
            )
