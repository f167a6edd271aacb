"""Solving a problem, and saying why when there is no answer."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import Infeasible, SolverFailed, listed
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import VM_RANGE, Model, Startable
from pp_linopf.models.quadratic import Analytical
from pp_linopf.models.successive import Successive
from pp_linopf.results.point import Points
from pp_linopf.solvers import driver
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.pairs import settle_pairs
from pp_linopf.solvers.sequential import Solution
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.violations import described, infeasible, violations

_NO_POWER_FLOW = (
    "the net has no power flow even without load: check the ratios, shifts and impedances of its branches, its "
    "shunts, and the units of its powers"
)


@dataclass(frozen=True)
class Outcome:
    points: Points
    objective: float
    gap: float
    notes: tuple[str, ...]
    figures: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def joined(parts: list["Outcome"]) -> "Outcome":
        """Parts of one horizon, as one. Figures and the gap are the worst part's."""
        return Outcome(
            Points.stacked([part.points for part in parts]),
            sum(part.objective for part in parts),
            max(part.gap for part in parts),
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            {name: max(part.figures.get(name, 0.0) for part in parts) for part in parts for name in part.figures},
        )


def solve(grid: Grid, recipe: Recipe, backend: Backend) -> Outcome:
    return conclude(*settle(grid, recipe, backend), backend)


def settle(grid: Grid, recipe: Recipe, backend: Backend, start: Solution | None = None) -> tuple[Problem, Solution]:
    """Build and solve, in as many rounds as the model asks for, without raising if there is no answer."""
    if start is None and _starts_analytically(recipe.model):
        grid = _at_closed_form(grid, backend)
    problem = Problem(grid, recipe)
    solution = attempt(problem, backend, start)
    while solution.x is not None and (model := problem.network.refined(solution.x)) is not None:
        refined = Problem(grid, replace(recipe, model=model))
        found = attempt(refined, backend)
        if found.status == "time_limit" and solution.status == "optimal":
            solution = replace(solution, notes=(*solution.notes, "time_limit_s ended the model's rounds early"))
            break
        problem, solution = refined, found
    solution = _without_overlap(problem, backend, solution)
    if grid.tap_impedances and solution.x is not None:
        return _with_true_impedances(problem, solution, backend)
    return problem, solution


def _starts_analytically(model: Model) -> bool:
    return isinstance(model, Startable) and model.start == "analytical"


def _at_closed_form(grid: Grid, clock: Backend) -> Grid:
    """The grid with its controllable units' set points, which are only where the solve starts, at least losses."""
    backend = clock.with_defaults()
    backend.closed_form = True
    plain = replace(grid.with_positions_held().without_shedding(), batteries=None)
    points = solve(plain, Recipe(Analytical(), {"losses": 1.0}), backend).points
    moved = {}
    for name, units in grid.units.items():
        p, q = (
            np.clip(points[name].real, units.p_min, units.p_max),
            np.clip(points[name].imag, units.q_min, units.q_max),
        )
        moved[name] = replace(
            units, p=np.where(units.controllable, p, units.p), q=np.where(units.controllable, q, units.q)
        )
    return replace(grid, units=moved)


def attempt(
    problem: Problem, backend: Backend, start: Solution | None = None, bounds: tuple[Array, Array] | None = None
) -> Solution:
    """Solve, with either-or pairs left as they come."""
    program, recipe = problem.program, problem.recipe
    if recipe.model.solved_globally:
        from pp_linopf.solvers.pyomo_program import solve_globally

        lower, upper = bounds or (program.columns["lower"], program.columns["upper"])
        return solve_globally(program, backend, lower, upper, _starts_analytically(recipe.model))
    program.refine(start.x if start is not None and start.x is not None else program.columns["start"])
    effort = replace(recipe.effort, nodes=recipe.effort.nodes // problem.grid.steps)
    return driver.solve(program, backend, milp=recipe.one_hot, start=start, effort=effort, bounds=bounds)


def _without_overlap(problem: Problem, backend: Backend, solution: Solution) -> Solution:
    return settle_pairs(problem.program, backend, solution, partial(attempt, problem, backend))


def conclude(problem: Problem, solution: Solution, backend: Backend) -> Outcome:
    """The outcome of a solved problem, or the exception that explains an unsolved one."""
    if solution.status != "optimal" or solution.x is None:
        _explain(problem, solution, backend)
    points = problem.points(solution.x, solution.dual)
    if points["vm"].min() < VM_RANGE[0] * 1.001 or points["vm"].max() > VM_RANGE[1] * 0.999:
        _refuse_unphysical_voltages(problem, points["vm"])
    notes = (*solution.notes, *problem.network.doubts(solution.x))
    if problem.recipe.model.closed_form and len(broken := violations(problem, solution.x, margin=False)):
        notes += (
            f"model {problem.recipe.model.name!r} ignores limits, and breaks these:{described(broken, 'against')}",
        )
    return Outcome(
        points, problem.program.objective(solution.x), solution.gap, notes, problem.network.figures(solution.x)
    )


def _refuse_unphysical_voltages(problem: Problem, vm: Array) -> NoReturn:
    buses = problem.grid.buses
    at_buses = vm[:, buses.node]
    step, bus = np.unravel_index(np.abs(np.log(at_buses)).argmax(), at_buses.shape)
    raise SolverFailed(
        f"voltages leave any physical range, to {at_buses[step, bus]:.2f} pu at bus {buses.labels[bus]}, so the "
        "problem "
        f"is as good as unbounded. Give the buses their limits, as add_limits(net) does{_unlimited_units(problem.grid)}"
    )


def _unlimited_units(grid: Grid) -> str:
    """The end of a sentence, which names the units whose P has no limit."""
    names = [
        f"{name} {label}"
        for name, units in grid.units.items()
        for label in units.labels[
            (units.controllable | units.slack) & (np.isinf(units.p_min) | np.isinf(units.p_max)).any(axis=0)
        ]
    ]
    return f"; and these have no min_p_mw or no max_p_mw: {listed(names)}" if len(names) > 1 else ""


def _explain(problem: Problem, solution: Solution, backend: Backend) -> NoReturn:
    ending = backend.last_failure and f" ({backend.last_failure})"
    if solution.status == "time_limit":
        limit = (
            "time_limit_s ran out"
            if backend.out_of_time or not backend.options
            else "a limit in solver_options was reached"
        )
        raise SolverFailed(f"{limit} before a solution was found")
    if solution.status == "unbounded":
        raise SolverFailed(
            f"the problem is unbounded: something with a cost, or in extra_constraints, lacks a limit"
            f"{_unlimited_units(problem.grid)}"
        )
    if solution.x is not None and len(table := violations(problem, solution.x)):
        raise infeasible(table)
    carries_load = _check_collapse(problem, backend)
    if backend.out_of_time and solution.status != "infeasible":
        raise SolverFailed("time_limit_s ran out before a solution was found")
    if solution.status == "infeasible":
        raise Infeasible(
            "no dispatch exists even with the grid's limits lifted: the limits of the controllable elements, "
            "or voltages held at nearby buses, contradict each other"
            + ("" if carries_load else f", or {_NO_POWER_FLOW}")
        )
    solver = backend.tally.name or backend.options_owner or "lu"
    if not carries_load:
        raise SolverFailed(f"solver {solver!r} did not converge{ending}. It may be that {_NO_POWER_FLOW}")
    raise SolverFailed(
        f"solver {solver!r} did not converge, although the net can carry its load{ending}. Check that controllable "
        "elements and buses have limits, or try another solver"
    )


def _check_collapse(problem: Problem, clock: Backend) -> bool:
    """Find the largest share of the fixed powers for which a power flow exists, limits aside.

    Raise if it is short of all. Otherwise return whether the net was shown to carry them.
    """
    if clock.out_of_time:
        return False

    def most_load(loaded: Problem) -> None:
        assert loaded.share is not None
        loaded.program.minimise(loaded.share, -loaded.program.cost_scale)

    steps = problem.recipe.steps
    recipe = Recipe(Successive(), whole_taps=False, limited=False, loadability=True, extend=most_load)
    loaded = Problem(replace(problem.grid, batteries=None), recipe)
    loaded.program.columns["integer"][:] = False
    solution = driver.solve(loaded.program, clock.with_defaults())
    if solution.status != "optimal" or solution.x is None or loaded.share is None or solution.notes:
        return False
    share = loaded.share.value(solution.x)[:, 0]
    short = np.flatnonzero(share < 1 - 1e-6)
    if not len(short):
        return True
    buses = problem.grid.buses
    weakest = buses.labels[loaded.network.voltages(solution.x)[:, buses.node].argmin(axis=1)]
    table = pd.DataFrame(
        {"element": "bus", "index": weakest[short], "limit": "voltage_collapse", "bound": 1.0, "value": share[short]}
    )
    at = "" if steps is None else f" at steps {listed(steps[short])}"
    raise Infeasible(
        f"the load is beyond voltage collapse{at}: no power flow exists. The net carries at most {share.min():.1%} of "
        f"its fixed loads and generation, and bus {weakest[share.argmin()]} is the weakest",
        table if steps is None else table.assign(step=steps[short]),
    )


def _with_true_impedances(problem: Problem, solution: Solution, backend: Backend) -> tuple[Problem, Solution]:
    """Taps were chosen with the impedances of their present positions. Use the tabulated ones, and look around."""
    assert solution.x is not None
    grid, recipe = problem.grid, problem.recipe
    taps = problem.positions["taps"].read(solution.x)

    def at(positions: Array) -> tuple[Problem, Solution, float]:
        sections = [
            spread(getattr(grid.branches, name), problem.network.shape, complex) for name in ("z", "y_start", "y_end")
        ]
        for table in grid.tap_impedances:
            for step, position in enumerate(positions[:, table.tap]):
                for section, values in zip(sections, table.by_position[round(position)], strict=True):
                    section[step, table.branches] = values
        branches = replace(grid.branches, z=sections[0], y_start=sections[1], y_end=sections[2])
        trial = Problem(replace(grid, branches=branches), recipe)
        held = trial.positions["taps"].expr.index[0][:, tabulated]
        trial.program.columns["lower"][held] = trial.program.columns["upper"][held] = positions[:, tabulated]
        found = _without_overlap(trial, backend, attempt(trial, backend))
        return trial, found, found.cost(trial.program)

    tabulated = [table.tap for table in grid.tap_impedances]
    with backend.overtime():
        best, tried = at(taps), {taps.tobytes()}
    groups = [*([tap] for tap in tabulated), tabulated]
    moves = [np.isin(np.arange(taps.shape[1]), moved) * sign for moved in groups for sign in (1, -1)]
    improved = grid.steps == 1
    while improved and not backend.out_of_time:
        improved = False
        for move in moves:
            trial = taps + move
            if trial.tobytes() not in tried and ((trial >= grid.taps.low) & (trial <= grid.taps.high)).all():
                tried.add(trial.tobytes())
                if (found := at(trial))[2] < best[2]:
                    best, taps, improved = found, trial, True
    return best[:2]
