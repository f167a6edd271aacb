"""A horizon whose steps nothing couples but off-load positions. Once those are chosen, the steps are independent.

So a year needs no program of all its steps. What is not solved here goes to that program, in `coupled_steps.py`.
"""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import Infeasible
from pp_linopf.grid.data import Grid
from pp_linopf.grid.settings import with_banks_at, with_taps_at
from pp_linopf.opf.methods import interior_point_takes, is_large, position_search_takes, power_flows_take
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.solvers.backend import Backend
from pp_linopf.timeseries.independent_steps import solve_independent_steps
from pp_linopf.timeseries.positions.devices import Devices
from pp_linopf.timeseries.positions.shortest_path import shortest_path
from pp_linopf.work.workers import Workers

_MOST_SERIES = 125
"""Up to this many combinations of positions, each gets a series of power flows. Three distribution taps have 125."""


def solve_off_load(grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers) -> Optimum | None:
    """None if the steps are coupled in other ways too, or if the positions are too many to be chosen like this."""
    each_step = replace(spec, moves="free")
    moves_cost = any(spec.move_prices(controls).any() for controls in (grid.taps, grid.banks))
    if moves_cost or each_step.couples_steps(grid) or grid.controllers is not None:
        return None
    if not (is_large(grid) and position_search_takes(grid, spec) and interior_point_takes(grid, spec, backend)):
        return None
    devices = Devices(grid, spec)
    if not (devices.discrete.all() and devices.off_load.all() and devices.combinations):
        return None
    if devices.combinations <= _MOST_SERIES and power_flows_take(grid.with_positions_held(), spec, backend):
        return _best_series(grid, each_step, devices, backend, workers)
    if len(devices.settings) > 1:
        return None
    path = shortest_path(grid, devices, [spread(devices.present, (grid.steps, len(devices.present)))], backend)
    if path is None or backend.out_of_time:
        return None
    return _held_at(grid, each_step, path.positions[0], backend, workers)


def _best_series(grid: Grid, spec: ProblemSpec, devices: Devices, backend: Backend, workers: Workers) -> Optimum:
    """A power flow series for each combination. Ties go to the fewest moves; if all fail, raise the mildest error."""
    every = devices.every()
    best, failures, tried = None, [], 0
    for positions in every[np.argsort(np.abs(every - devices.present).sum(axis=1), kind="stable")]:
        if best is not None and backend.out_of_time:
            message = f"time_limit_s ended the search for discrete positions after {tried} of {len(every)} combinations"
            return replace(best, gap=np.nan, warnings=(*best.warnings, message))
        tried += 1
        try:
            found = _held_at(grid, spec, positions, backend, workers)
        except Infeasible as error:
            failures.append(error)
            continue
        if best is None or found.objective < best.objective - 1e-9 * abs(best.objective):
            best = found
    if best is None:
        raise min(failures, key=_worst_excess)
    return best


def _worst_excess(error: Infeasible) -> float:
    """As a share of the bound. A step without a power flow is worse than any broken limit."""
    table = error.violations
    if not len(table) or (table["limit"] == "voltage_collapse").any():
        return np.inf
    return float(((table["value"] - table["bound"]).abs() / table["bound"].abs().clip(lower=1e-3)).max())


def _held_at(grid: Grid, spec: ProblemSpec, positions: Array, backend: Backend, workers: Workers) -> Optimum:
    """`positions` are those of all taps and then all banks."""
    taps, banks = np.split(positions[None], [len(grid.taps.place)], axis=1)
    held = with_banks_at(with_taps_at(grid, grid.taps, grid.tap_impedances, taps), grid.banks, banks)
    optimum = solve_independent_steps(held.with_positions_held(), spec, backend, workers, skip=False)
    for name, own in (("taps", taps), ("banks", banks)):
        optimum.points.arrays[name] = spread(own, (grid.steps, own.shape[1]))
    return optimum
