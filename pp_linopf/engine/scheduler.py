"""A whole horizon, by the method that suits it: its steps apart, together, or in rolling windows."""

from dataclasses import dataclass, replace

import pandas as pd

from pp_linopf.arguments import count, flag
from pp_linopf.control.flows import started_from
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.opf.problem import ProblemSpec, ProgramTooLarge
from pp_linopf.opf.solving import Optimum
from pp_linopf.timeseries.controlled_steps import optimise_in_turn
from pp_linopf.timeseries.coupled_steps import solve_in_windows
from pp_linopf.timeseries.independent_steps import solve_apart
from pp_linopf.timeseries.positions.off_load import solve_off_load


@dataclass(frozen=True)
class Scheduler:
    """The arguments of `run_multiperiod` that say how a horizon is taken."""

    study: Study
    cyclic: bool
    window: int | None
    overlap: int
    offers_window: bool = False
    """Whether the user's call has that argument, so that a message may advise it."""

    def __post_init__(self) -> None:
        flag("cyclic", self.cyclic)
        if count("overlap", self.overlap, 0) >= (1 if self.window is None else count("window", self.window, 1)):
            raise InvalidInput(f"overlap must be shorter than window, but they are {self.overlap} and {self.window}")

    def solve(self, grid: Grid, spec: ProblemSpec) -> tuple[Optimum, pd.Series]:
        """The optimum, and the message of each step that failed."""
        study, grid = self.study, started_from(grid, chained=True)
        spec = replace(spec, final_energy=grid.stored_at_start if self.cyclic else None)
        if not spec.couples_steps(grid):
            optimise = None if grid.controllers is None else optimise_in_turn
            return solve_apart(grid, spec, study.backend, study.workers, study.skips_failures, optimise)
        if study.skips_failures:
            raise InvalidInput(
                "on_failure='skip' needs independent steps, but storage, charging, energy bands, ramps, a peak charge, "
                "tap costs, fixed_over_time or extra_constraints couple these"
            )
        if spec.ties_positions(grid) and (found := solve_off_load(grid, spec, study.backend, study.workers)):
            return found, pd.Series(dtype=object)
        window, overlap = int(self.window or grid.steps), int(self.overlap)
        try:
            optimum = solve_in_windows(grid, spec, study.backend, window, overlap, study.workers.progress)
        except ProgramTooLarge as error:
            if self.offers_window and spec.extra_constraints is None and not spec.ties_positions(grid):
                error.args = (f"{error}, or a {'shorter' if self.window else 'rolling'} window",)
            raise
        return optimum, pd.Series(dtype=object)


def warn_of_fixed_storage(grid: Grid, points: OperatingPoints) -> None:
    if (stores := grid.stores.get("storage")) is not None:
        energy = points["energy"]
        outside = ((energy < stores.e_min - 1e-6) | (energy > stores.e_max + 1e-6)).any(axis=0) & ~stores.free
        if outside.any():
            warn(
                f"storage {listed(grid.units['storage'].labels[outside])}: not controllable, and its given power takes "
                "soc_percent out of range. Correct its power or its energy, or empty its soc_percent"
            )
