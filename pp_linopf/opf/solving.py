"""Building a problem and solving it, in as many rounds as its model and its devices need."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import Failure
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.violations import described
from pp_linopf.models.base import VM_RANGE, Model
from pp_linopf.models.quadratic import Analytical
from pp_linopf.opf.charging_directions import advisers_on_directions
from pp_linopf.opf.explaining import explain_failure, refuse_unphysical_voltages, violations
from pp_linopf.opf.methods import interior_point_takes
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.solvers.backend import Backend, ClosedFormBackend
from pp_linopf.solvers.drivers.dispatcher import SolveRequest
from pp_linopf.solvers.drivers.pairs import resolve_pairs
from pp_linopf.solvers.drivers.rounding import gap_base
from pp_linopf.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """A solved problem in the grid's terms. `figures` are the model's own fields of the result.

    `gap` is a share of `gap_base`, which is about the size of the objective. `failures` has the steps that were
    skipped, by their labels.
    """

    points: OperatingPoints
    objective: float = 0.0
    gap: float = 0.0
    gap_base: float = 0.0
    warnings: tuple[str, ...] = ()
    figures: dict[str, float] = field(default_factory=dict)
    failures: dict[Hashable, Failure] = field(default_factory=dict)

    def blank(self) -> "Optimum":
        """One point of NaN, in place of a step or a bus that failed."""
        return Optimum(points=self.points.blank())

    @staticmethod
    def joined(parts: list["Optimum"]) -> "Optimum":
        """Several optima as one. Figures and the gap are the worst part's."""
        return Optimum(
            points=OperatingPoints.stacked([part.points for part in parts]),
            objective=sum(part.objective for part in parts),
            gap=max(part.gap for part in parts),
            warnings=tuple(dict.fromkeys(message for part in parts for message in part.warnings)),
            failures={label: error for part in parts for label, error in part.failures.items()},
            figures={
                name: max(part.figures.get(name, 0.0) for part in parts) for part in parts for name in part.figures
            },
        )

    @staticmethod
    def in_sequence(parts: list["Optimum"]) -> "Optimum":
        """Parts of one horizon, as one. A step whose objective is next to zero must not inflate the gap."""
        whole = Optimum.joined(parts)
        shortfall = sum(part.gap * part.gap_base for part in parts)
        base = max(abs(whole.objective), min((part.gap_base for part in parts if part.gap), default=1.0))
        return replace(whole, gap=shortfall and shortfall / base, gap_base=base)


def solve(grid: Grid, spec: ProblemSpec, backend: Backend) -> Optimum:
    return optimum_or_error(*build_and_solve(grid, spec, backend), backend)


def build_and_solve(
    grid: Grid, spec: ProblemSpec, backend: Backend, start: Solution | None = None
) -> tuple[Problem, Solution]:
    """Build and solve, in as many rounds as the model asks for, without raising if there is no answer."""
    if start is None and spec.model.starts_at_closed_form:
        grid = _at_closed_form(grid, backend)

    def solved(model: Model, start: Solution | None = None) -> tuple[Problem, Solution]:
        problem = Problem(grid, replace(spec, model=model))
        return problem, solve_program(problem, backend, start, rough_will_do=problem.network.is_superseded)

    problem, solution = through_rounds(solved(spec.model, start), solved)
    solution = without_overlap(problem, backend, solution)
    if grid.tap_impedances and solution.x is not None:
        return _with_true_impedances(problem, solution, backend)
    return problem, solution


def through_rounds(
    first: tuple[Problem, Solution], solved: Callable[[Model], tuple[Problem, Solution] | None]
) -> tuple[Problem, Solution]:
    """Solve again while an iterative model asks for it. If time runs out, the last round is kept, even if inexact."""
    problem, solution = first
    while solution.x is not None and (again := problem.network.next_round(solution.x)) is not None:
        found = solved(again.model)
        if found is None or (found[1].status == "time_limit" and solution.status == "optimal"):
            cause = "a failed search for discrete positions" if found is None else "time_limit_s"
            return problem, replace(solution, warnings=(*solution.warnings, f"{cause} ended the model's rounds early"))
        problem, solution = found
    return problem, solution


def _at_closed_form(grid: Grid, clock: Backend) -> Grid:
    """The grid with controllable units at the closed-form loss minimum. It only serves as the solver's start."""
    backend = ClosedFormBackend().on_clock_of(clock)
    plain = grid.with_positions_held().without_shedding().without_time_coupling()
    points = solve(plain, ProblemSpec(model=Analytical(), weights={"losses": 1.0}), backend).points
    moved = {}
    for name, units in grid.units.items():
        p = np.clip(points[name].real, units.p_min, units.p_max)
        q = np.clip(points[name].imag, units.q_min, units.q_max)
        moved[name] = replace(
            units, p=np.where(units.controllable, p, units.p), q=np.where(units.controllable, q, units.q)
        )
    return replace(grid, units=moved)


def solve_program(
    problem: Problem,
    backend: Backend,
    start: Solution | None = None,
    bounds: tuple[Array, Array] | None = None,
    *,
    explain: bool = True,
    rough_will_do: Callable[[Array], bool] | None = None,
) -> Solution:
    """Solve, allowing simultaneous charge and discharge. Without `explain`, a large infeasible program fails fast."""
    grid, spec = problem.grid, problem.spec
    lower, upper = bounds or (problem.program.columns["lower"], problem.program.columns["upper"])
    continuous = not (problem.program.columns["integer"] & (lower < upper)).any()
    request = SolveRequest(
        as_milp=spec.as_milp,
        # A branch-and-bound node over many steps costs as much as that many nodes of a snapshot.
        search_limits=replace(spec.search_limits, nodes=spec.search_limits.nodes // grid.steps),
        start=start,
        bounds=bounds,
        batched_steps=grid.steps * (continuous and interior_point_takes(grid, spec, backend)),
        explain=explain,
        never_worse=spec.steps is not None,
        rough_will_do=rough_will_do,
    )
    return spec.model.solve(problem.program, backend, request)


def without_overlap(problem: Problem, backend: Backend, solution: Solution) -> Solution:
    """Solve again as needed, so that no battery charges and discharges at once."""
    solve = partial(solve_program, problem, backend)
    return resolve_pairs(problem.program, backend, solution, solve, advisers_on_directions(problem, backend))


def optimum_or_error(problem: Problem, solution: Solution, backend: Backend) -> Optimum:
    """The optimum of a solved problem, or the exception that explains an unsolved one."""
    if solution.status != "optimal" or solution.x is None:
        explain_failure(problem, solution, backend)
    points = problem.points(solution.x, solution.dual)
    if points["vm"].min() < VM_RANGE[0] * 1.001 or points["vm"].max() > VM_RANGE[1] * 0.999:
        refuse_unphysical_voltages(problem, points["vm"])
    warnings = (
        *solution.warnings,
        *(message for message, steps in problem.warnings(solution.x, points).items() if steps.any()),
    )
    if not problem.spec.model.enforces_limits and len(broken := violations(problem, solution.x, margin=False)):
        warnings += (
            f"model {problem.spec.model.name!r} ignores limits, and breaks these:{described(broken, 'against')}",
        )
    objective = problem.objective(solution.x)
    return Optimum(
        points=points,
        objective=objective,
        gap=solution.gap,
        gap_base=gap_base(objective, problem.program.cost_scale * problem.grid.mean_weight),
        warnings=warnings,
        figures={name: float(values.max()) for name, values in problem.network.figures(solution.x).items()},
    )


def _with_true_impedances(problem: Problem, solution: Solution, backend: Backend) -> tuple[Problem, Solution]:
    """Taps were chosen with their present impedances. Solve with the tabulated ones, and try neighbouring positions."""
    assert solution.x is not None
    grid, spec = problem.grid, problem.spec
    taps = problem.positions["taps"].read(solution.x)

    def at(positions: Array) -> tuple[Problem, Solution, float]:
        held = np.full(problem.position_variables.shape, np.nan)
        held[:, tabulated] = positions[:, tabulated]
        trial = Problem.within(grid, spec, held, held)
        found = without_overlap(trial, backend, solve_program(trial, backend))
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
