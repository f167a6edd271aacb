"""Operation over time."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import count, flag
from pp_linopf.devices.objective import Objective
from pp_linopf.devices.storage import given_energy
from pp_linopf.errors import Infeasible, InvalidInput, SolverFailed, listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.reading.network import Reading, read_net
from pp_linopf.reading.profiles import read_profiles
from pp_linopf.results.point import Points
from pp_linopf.results.result import Result
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.batches import keeps_going, settle_failures, step_groups
from pp_linopf.studies.problem import Recipe
from pp_linopf.studies.solving import Outcome, conclude, settle, solve
from pp_linopf.studies.study import ExtraConstraints, check_result_size, record, studying
from pp_linopf.studies.workers import Failure, Workers, progress_bar


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultiperiodResult(Result):
    losses_mwh: float
    failed: pd.Series

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"steps": len(self._record.points), "losses_mwh": self.losses_mwh}


def run_multiperiod(
    net: Any,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    step_h: float | None = None,
    model: str | Model = "successive",
    objective: Objective = None,
    taps: str = "discrete",
    cyclic: bool = True,
    window: int | None = None,
    overlap: int = 0,
    n_jobs: int = 1,
    *,
    on_failure: str = "raise",
    progress: bool | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
) -> MultiperiodResult:
    """Optimise the net over the steps of `profiles`. `net.res_*` is left alone; index the result instead.

    With `cyclic`, storage ends where `soc_percent` began. `window` steps are solved at a time, of which the
    last `overlap` only look ahead. Steps that nothing couples are solved apart, on `n_jobs` workers; with
    `on_failure="skip"`, those that fail are marked in `failed` and the rest are kept.
    """
    with studying(net, model, solver, solver_options, time_limit_s, extra_constraints, taps) as study:
        workers, skip = Workers(n_jobs, progress), keeps_going(on_failure)
        overlap = count("overlap", overlap, 0)
        if overlap >= (1 if window is None else count("window", window, 1)):
            raise InvalidInput(f"overlap must be shorter than window, but they are {overlap} and {window}")
        reading, steps = read_horizon(net, profiles, step_h, study.uses_costs(objective))
        check_result_size(reading, len(steps), "profiles")
        grid = reading.grid
        final = grid.batteries.e_start if flag("cyclic", cyclic) and grid.batteries is not None else None
        recipe = study.recipe(reading, objective, steps=steps, final_energy=final)
        failed = pd.Series(dtype=object)
        if not _coupled(grid, recipe):
            outcome, failed = _apart(grid, recipe, study.backend, workers, skip)
        elif skip:
            raise InvalidInput(
                "on_failure='skip' needs independent steps, but storage, tap costs or extra_constraints couple these"
            )
        else:
            outcome = _rolling(grid, recipe, study.backend, window or grid.steps, overlap, progress)
        result = record(reading, outcome.points, steps)
        _doubt_fixed_storage(grid, outcome.points)
        return MultiperiodResult(
            **study.fields(outcome, result), losses_mwh=lost_energy(grid, outcome.points), failed=failed
        )


def read_horizon(net: Any, profiles: Any, step_h: float | None, costs: bool) -> tuple[Reading, pd.Index]:
    horizon = read_profiles(net, profiles)
    reading = read_net(
        net, costs=costs, overlay=horizon.overlay, step_h=horizon.hours(step_h), steps=len(horizon.steps)
    )
    return reading, horizon.steps


def lost_energy(grid: Grid, points: Points) -> float:
    return float(np.nansum((points["s_start"] + points["s_end"]).real) * grid.step_h)


def _coupled(grid: Grid, recipe: Recipe) -> bool:
    stores = "storage" in grid.units and grid.units["storage"].controllable.any()
    moves = grid.taps.move_cost.any() or (
        "switching" in recipe.weights and len(grid.taps.place) + len(grid.banks.place)
    )
    return bool(stores or moves or recipe.extra_constraints)


def _part(grid: Grid, recipe: Recipe, steps: slice) -> tuple[Grid, Recipe]:
    assert recipe.steps is not None
    return grid.window(steps), replace(recipe, steps=recipe.steps[steps])


def _rolling(grid: Grid, recipe: Recipe, backend: Backend, window: int, overlap: int, progress: bool | None) -> Outcome:
    """Each window starts from the stored energy and positions that the kept steps left."""
    firsts = range(0, max(grid.steps - overlap, 1), window - overlap)
    if len(firsts) > 1 and recipe.extra_constraints is not None:
        raise InvalidInput("extra_constraints speak of the whole horizon, so they cannot be combined with window")
    parts: list[Outcome] = []
    with progress_bar(
        progress, len(firsts) if len(firsts) > 1 else None, "window" if len(firsts) > 1 else "pass"
    ) as bar:
        if len(firsts) == 1:
            backend.tick = bar.update
        for first in firsts:
            part, its_recipe = _part(grid, recipe, slice(first, first + window))
            if parts:
                last = parts[-1].points
                batteries = None if part.batteries is None else replace(part.batteries, e_start=last["energy"][-1])
                taps, banks = replace(part.taps, before=last["taps"][-1]), replace(part.banks, before=last["banks"][-1])
                part = replace(part, batteries=batteries, taps=taps, banks=banks)
            problem, solution = settle(part, its_recipe, backend)
            if first != firsts[-1] and recipe.final_energy is not None and solution.status in ("infeasible", "failed"):
                # An inner window's end target only stands in for the future. The user's limits come first.
                problem, solution = settle(part, replace(its_recipe, final_energy_gives=True), backend)
            outcome = conclude(problem, solution, backend)
            assert solution.x is not None
            if first != firsts[-1]:
                kept = slice(window - overlap)
                outcome = replace(
                    outcome,
                    points=outcome.points.rows(kept),
                    objective=problem.program.objective(solution.x, steps=kept),
                )
            parts.append(outcome)
            bar.update(len(firsts) > 1)
    return Outcome.joined(parts)


def _apart(grid: Grid, recipe: Recipe, backend: Backend, workers: Workers, skip: bool) -> tuple[Outcome, pd.Series]:
    assert recipe.steps is not None
    groups = step_groups(grid, recipe)
    unit = "step" if len(groups) == grid.steps else "group of steps"
    parts: list[Outcome | Failure] = []
    for group, found in zip(
        groups, workers.map(_solve_steps, (replace(grid, batteries=None), recipe), groups, backend, unit), strict=True
    ):
        parts += found if isinstance(found, list) else [found] * (group.stop - group.start)
    lengths = [len(part.points) if isinstance(part, Outcome) else 1 for part in parts]
    starts = np.cumsum([0, *lengths])
    labels = recipe.steps.tolist()
    failures: dict[Hashable, Failure] = {
        labels[first]: part for first, part in zip(starts, parts, strict=False) if not isinstance(part, Outcome)
    }
    failed = settle_failures(failures, grid.steps, skip, "step")
    solved = next(part for part in parts if isinstance(part, Outcome))
    blank = Outcome(solved.points.blank(), 0.0, 0.0, ())
    outcome = Outcome.joined([part if isinstance(part, Outcome) else blank for part in parts])
    if grid.batteries is not None:
        outcome.points.arrays["energy"] = given_energy(grid, grid.batteries)
    return outcome, failed


def _solve_steps(shared: tuple[Grid, Recipe], steps: slice, backend: Backend) -> list[Outcome | Failure]:
    """A group that fails is solved again step by step, to tell the bad steps from the good."""
    grid, recipe = shared

    def tried(part: slice) -> Outcome | Failure:
        if backend.out_of_time:
            return SolverFailed("time_limit_s ran out before it was solved")
        try:
            return solve(*_part(grid, recipe, part), backend)
        except (Infeasible, SolverFailed) as error:
            return error

    outcomes = [tried(steps)]
    if not isinstance(outcomes[0], Outcome) and steps.stop - steps.start > 1:
        outcomes = [tried(slice(step, step + 1)) for step in range(steps.start, steps.stop)]
    return outcomes


def _doubt_fixed_storage(grid: Grid, points: Points) -> None:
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
