"""The schedule of a horizon, part by part. With `keep`, a long one is never held at once unless it is one program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.objective import Objective
from pp_linopf.devices.storage import given_energy
from pp_linopf.engine.over_steps import OverSteps, Solved, over_steps
from pp_linopf.engine.parts import Blocks
from pp_linopf.engine.publishing import tabulate
from pp_linopf.engine.study import Study
from pp_linopf.errors import collecting_warnings, warn_once_of_each_kind
from pp_linopf.grid.data import Grid
from pp_linopf.memory import freeing_promptly
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.profiles import expanded
from pp_linopf.timeseries.coupled_steps import WindowByWindow
from pp_linopf.timeseries.scheduler import Windows, warn_of_fixed_storage

_SET_POINTS = ("p_mw", "q_mvar", "scaling")


@dataclass(frozen=True)
class Scheduling:
    """`read` takes the arguments of `Study.read`.

    `solve_wrapper` may wrap each optimisation, as `solve_on_cable_runs` does.
    """

    read: Callable[..., Case]
    objective: Objective
    windows: Windows
    solve_wrapper: Callable[..., Optimum] | None = None
    points_a_step: int = 1

    def case(self, study: Study, part: Horizon, **scope: Any) -> Case:
        return self.read(study, part, costs=study.uses_costs(self.objective), chooses_off_load=True, **scope)

    def solve(self, study: Study, horizon: Horizon) -> OverSteps:
        blocks = Blocks.for_keep(study, self.points_a_step)
        if len(horizon.steps) > blocks.steps(study, horizon):
            with collecting_warnings():  # The parts give them again.
                outlines = [
                    self.case(study, _with_frozen_set_points(study, state))
                    for state in horizon.by_switching_state(False)
                ]
                spec, grids = study.spec(outlines[0], self.objective), [case.grid for case in outlines]
            if not any(map(spec.couples_steps, grids)):
                if any("storage" in grid.stores for grid in grids) and not horizon.switches_within_periods:
                    blocks = replace(blocks, energy_after=self._energy_after)
            elif self._rolls(grids, spec):
                return _ByWindow(self, study, horizon).solve()
            else:
                is_one_program = any(map(spec.couples_periods, grids))
                blocks = replace(blocks, values=None if is_one_program else blocks.values, splits_periods=False)
        return over_steps(study, horizon, partial(self._of_part, _CouplingCheck.of(horizon)), blocks)

    def _rolls(self, grids: list[Grid], spec: ProblemSpec) -> bool:
        """Whether one run of rolling windows covers the horizon. `grids` are its switching states."""
        window, (grid, *others) = self.windows.window, grids
        is_one_run = not others and len(grid.periods) == 1 and spec.is_stepwise and not spec.ties_positions(grid)
        return window is not None and window < grid.steps and is_one_run and self.solve_wrapper is None

    def _of_part(self, switching: "_CouplingCheck", study: Study, part: Horizon) -> Solved:
        case = self.case(study, part)
        spec = study.spec(case, self.objective)
        switching.refuse_coupling(case.grid, spec)
        if switching.within_periods and case.grid.stores:
            # The charge of a fixed battery would miss the other states' steps.
            case = self.case(study, part, couples_steps=False)
        grid, optimise = _from_stored_energy(case.grid, part), partial(study.optimise, windows=self.windows)
        optimum = optimise(grid, spec) if self.solve_wrapper is None else self.solve_wrapper(optimise, grid, spec)
        return _tabulated(case, optimum)

    def _energy_after(self, study: Study, part: Horizon) -> Array | None:
        with collecting_warnings():  # They are given when the part is solved.
            grid = _from_stored_energy(self.case(study, _with_frozen_set_points(study, part, but="storage")).grid, part)
        return given_energy(grid, "storage")[-1].copy() if "storage" in grid.stores else None


def _from_stored_energy(grid: Grid, part: Horizon) -> Grid:
    if part.stored_before is None or "storage" not in grid.stores:
        return grid
    return replace(grid, stores=grid.stores | {"storage": replace(grid.stores["storage"], e_start=part.stored_before)})


def _tabulated(case: Case, optimum: Optimum) -> Solved:
    warn_of_fixed_storage(case.grid, optimum.points)
    return Solved.series(case, optimum, tabulate(case, optimum.points))


@dataclass(frozen=True)
class _CouplingCheck:
    """Each switching state is a program of its own, so nothing can be carried from one to another.

    `states` is the whole horizon, with only the profiles that switch.
    """

    states: Horizon
    within_periods: bool

    @staticmethod
    def of(horizon: Horizon) -> "_CouplingCheck":
        compact = {key: horizon.compact[key] for key in horizon.switching_profiles}
        return _CouplingCheck(replace(horizon, compact=compact, sessions=None), horizon.switches_within_periods)

    def refuse_coupling(self, grid: Grid, spec: ProblemSpec) -> None:
        if spec.couples_periods(grid) or grid.taps.off_load.any() or grid.banks.off_load.any():
            self.states.refuse_switching_states("a schedule with a peak charge, fixed_over_time or extra_constraints")
        if self.within_periods and spec.couples_steps(grid):
            self.states.refuse_switching_states("a period with storage, charging, energy bands, ramps or tap costs")


def _with_frozen_set_points(study: Study, horizon: Horizon, but: str | None = None) -> Horizon:
    """All steps, with all that couples them, but with the units' set points held at those of the first step.

    Those set points are nearly all of a horizon's memory. Only a ramp looks ahead to them, as to the setting sun.
    The table `but` keeps its profiles.
    """
    tables, first = Tables(study.net), horizon.overlay_at(0)
    held = (key for key in horizon.compact if key[1] in _SET_POINTS and "max_ramp_mw_per_h" not in tables[key[0]])
    return expanded(study.net, horizon.changed({key: first[key] for key in held if key[0] != but}))


class _ByWindow(WindowByWindow):
    """Rolling windows over the horizon with frozen set points, its `outline`. Each gets its own when its turn comes."""

    def __init__(self, scheduling: Scheduling, study: Study, horizon: Horizon) -> None:
        self.scheduling, self.study, self.horizon = scheduling, study, horizon
        self.outline = scheduling.case(study, _with_frozen_set_points(study, horizon))
        self.kept: dict[int, tuple[Array, Solved]] = {}
        """By its first step, the steps of each window that count, and what is kept of them."""

    def solve(self) -> OverSteps:
        study, windows = self.study, replace(self.scheduling.windows, by_window=self)
        spec = study.spec(self.outline, self.scheduling.objective)
        with collecting_warnings() as messages, freeing_promptly() as self._free:
            study.optimise(self.outline.grid, spec, windows)
        warn_once_of_each_kind(messages)
        return OverSteps(study, self.horizon, list(self.kept.values()))

    def _case(self, steps: slice) -> Case:
        """What couples the steps is cut from the outline, as it would be from the whole horizon."""
        part = self.horizon.at(np.arange(len(self.horizon.steps))[steps])
        case = self.scheduling.case(self.study, expanded(self.study.net, replace(part, sessions=None)))
        outline = self.outline.grid.window(steps)
        units = outline.units | case.grid.units
        return replace(
            case,
            horizon=replace(case.horizon, sessions=part.sessions),
            grid=replace(outline, units=units, controllers=case.grid.controllers),
        )

    def grid_of(self, steps: slice) -> Grid:
        self._free()
        return self._case(steps).grid

    def take(self, steps: slice, started: Grid, optimum: Optimum) -> None:
        case = self._case(steps)
        solved = _tabulated(replace(case, grid=replace(case.grid, peaks=started.peaks)), optimum).reduced(self.study)
        # Any later windows were taken back.
        self.kept = {first: own for first, own in self.kept.items() if first < steps.start}
        self.kept[steps.start] = np.arange(steps.start, steps.stop), solved
