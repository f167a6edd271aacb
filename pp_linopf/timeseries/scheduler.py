"""A whole horizon, by the method that suits it: as independent steps, in one program, or in rolling windows."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arguments import count, flag
from pp_linopf.control.flows import started_from
from pp_linopf.errors import Failure, InvalidInput, listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.opf.problem import ProblemSpec, ProgramTooLarge
from pp_linopf.opf.solving import Optimum
from pp_linopf.opf.step_groups import part_of
from pp_linopf.solvers.backend import Backend
from pp_linopf.timeseries.controlled_steps import optimise_controlled_steps
from pp_linopf.timeseries.coupled_steps import WindowByWindow, solve_in_windows
from pp_linopf.timeseries.independent_steps import solve_independent_steps
from pp_linopf.timeseries.positions.off_load import solve_off_load
from pp_linopf.work.workers import Workers


@dataclass(frozen=True)
class Windows:
    """The arguments of `run_multiperiod` that say how a horizon is taken."""

    cyclic: bool = True
    window: int | None = None
    overlap: int = 0
    is_offered: bool = False
    """Whether the user's call has these arguments, so that a message may advise them."""
    by_window: WindowByWindow | None = None

    def __post_init__(self) -> None:
        flag("cyclic", self.cyclic)
        if count("overlap", self.overlap, 0) >= (1 if self.window is None else count("window", self.window, 1)):
            raise InvalidInput(f"overlap must be shorter than window, but they are {self.overlap} and {self.window}")


def schedule(
    grid: Grid, spec: ProblemSpec, windows: Windows, backend: Backend, workers: Workers, skip: bool
) -> Optimum:
    """With `skip`, steps that fail are NaN."""
    grid = started_from(grid, chained=True)
    spec = replace(spec, final_energy=grid.stored_at_start if windows.cyclic else None)
    if not spec.couples_steps(grid):
        return solve_independent_steps(
            grid, spec, backend, workers, skip, None if grid.controllers is None else optimise_controlled_steps
        )
    if skip:
        raise InvalidInput(
            "on_failure='skip' needs independent steps, but storage, charging, energy bands, ramps, a peak charge, "
            "tap costs, fixed_over_time or extra_constraints couple these"
        )
    if len(grid.periods) > 1 and not spec.couples_periods(grid):
        outcomes = workers.map(_one_period, (grid, spec, windows), grid.periods, backend, "period")
        for failure in (found for found in outcomes if isinstance(found, Failure)):
            raise failure
        return Optimum.in_sequence([found for found in outcomes if isinstance(found, Optimum)])
    if spec.ties_positions(grid) and (found := solve_off_load(grid, spec, backend, workers)):
        return found
    try:
        length = int(windows.window or grid.steps)
        return solve_in_windows(grid, spec, backend, length, int(windows.overlap), workers.progress, windows.by_window)
    except ProgramTooLarge as error:
        if windows.is_offered and spec.extra_constraints is None and not spec.ties_positions(grid):
            error.args = (f"{error}, or a {'shorter' if windows.window else 'rolling'} window",)
        raise


def _one_period(shared: tuple[Grid, ProblemSpec, Windows], steps: slice, backend: Backend) -> Optimum:
    """A weight that all steps of the period share changes no schedule, so it only multiplies the objective."""
    grid, spec = part_of(shared[0], shared[1], steps)
    shared_weight = grid.counts[0] if np.ptp(grid.counts) == 0 else None
    grid = grid.weighted(grid.counts if shared_weight is None else None)
    optimum = schedule(grid, spec, shared[2], backend, Workers(1, False), skip=False)
    factor = 1.0 if shared_weight is None else float(shared_weight)
    return replace(optimum, objective=optimum.objective * factor, gap_base=optimum.gap_base * factor)


def warn_of_fixed_storage(grid: Grid, points: OperatingPoints) -> None:
    if (stores := grid.stores.get("storage")) is not None:
        energy = points["energy"]
        outside = ((energy < stores.e_min - 1e-6) | (energy > stores.e_max + 1e-6)).any(axis=0) & ~stores.free
        if outside.any():
            warn(
                f"storage {listed(grid.units['storage'].labels[outside])}: not controllable, and its given power takes "
                "soc_percent out of range. Correct its power or its energy, or empty its soc_percent"
            )
