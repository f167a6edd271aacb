"""Independent steps, many of them in each call of the interior point driver."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.models.base import VM_RANGE
from pp_linopf.opf.methods import LEAST_STEPS
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.pairs import overlapping_steps

_NODE_STEPS = 8_000
"""The size of a batch. Smaller ones spend their time in Python, and larger ones in waiting for memory."""


def batch_length(grid: Grid) -> int:
    return LEAST_STEPS * max(round(_NODE_STEPS / grid.nodes / LEAST_STEPS), 1)


@dataclass(frozen=True, kw_only=True)
class StepOptima:
    """Each step's own optimum. `cost` has the tie-breaks, and is infinite where the driver found no solution.

    `positions` are those of the taps and then the banks, and `cost_scale` is the objective's typical size at a step.
    `overlaps` marks the steps at which both variables of an either-or pair are positive, which is no solution yet.
    `figures` and `warnings` are the model's own, for each step. Like `points`, they are there only on request.
    `declined` says that the driver did not even try some steps, as in a grid that is too densely meshed for it.
    """

    cost: Array
    objective: Array
    positions: Array
    overlaps: Array
    cost_scale: float
    points: OperatingPoints | None
    figures: dict[str, Array]
    warnings: dict[str, Array]
    declined: bool = False

    @property
    def solved(self) -> Array:
        return np.isfinite(self.cost)

    def rows(self, rows: Array) -> "StepOptima":
        return replace(
            self,
            cost=self.cost[rows],
            objective=self.objective[rows],
            positions=self.positions[rows],
            overlaps=self.overlaps[rows],
            points=None if self.points is None else self.points.rows(rows),
            figures={name: values[rows] for name, values in self.figures.items()},
            warnings={message: steps[rows] for message, steps in self.warnings.items()},
        )

    def unsolved(self, count: int) -> "StepOptima":
        """`count` unsolved steps of the same shape, for those that the time limit cut off."""
        return replace(self.rows(np.zeros(count, np.intp)), cost=np.full(count, np.inf))

    @staticmethod
    def joined(parts: list["StepOptima"]) -> "StepOptima":
        if len(parts) == 1:
            return parts[0]
        first, points = parts[0], [part.points for part in parts if part.points is not None]
        return StepOptima(
            cost=np.concatenate([part.cost for part in parts]),
            objective=np.concatenate([part.objective for part in parts]),
            positions=np.concatenate([part.positions for part in parts]),
            overlaps=np.concatenate([part.overlaps for part in parts]),
            cost_scale=max(part.cost_scale for part in parts),
            points=OperatingPoints.stacked(points) if points else None,
            figures={name: np.concatenate([part.figures[name] for part in parts]) for name in first.figures},
            warnings={text: np.concatenate([part.warnings[text] for part in parts]) for text in first.warnings},
            declined=any(part.declined for part in parts),
        )


def solve_in_batches(
    grid: Grid,
    spec: ProblemSpec,
    backend: Backend,
    steps: Array | None = None,
    ranges: tuple[Array, Array] | None = None,
    *,
    with_points: bool = True,
) -> StepOptima:
    """Solve some `steps`, which may repeat. Positions are continuous within `ranges`; NaN leaves a bound as it is."""
    steps = np.arange(grid.steps) if steps is None else steps
    parts: list[StepOptima] = []
    length = batch_length(grid)
    for first in range(0, len(steps), length):
        if backend.seconds_left <= 0 and parts:
            parts.append(parts[0].unsolved(len(steps) - first))
            break
        # Pad with the last step: spare SIMD lanes cost nothing, and batches of similar length then share a layout.
        count = min(length, len(steps) - first)
        batch = first + np.minimum(np.arange(count + -count % LEAST_STEPS), count - 1)
        narrowed = None if ranges is None else (ranges[0][batch], ranges[1][batch])
        its_spec = replace(spec.at_steps(steps[batch]), as_milp=False)
        found = _solve_batch(grid.sample(steps[batch]), its_spec, backend, narrowed, with_points)
        parts.append(found if count == len(batch) else found.rows(np.arange(count)))
    return StepOptima.joined(parts)


def _solve_batch(
    grid: Grid, spec: ProblemSpec, backend: Backend, ranges: tuple[Array, Array] | None, with_points: bool
) -> StepOptima:
    """Steps for which the model asks for another round are solved again, without the others."""
    from pp_linopf.solvers.drivers.interior_point import iteration

    problem = Problem(grid, spec) if ranges is None else Problem.within(grid, spec, *ranges)
    program, steps = problem.program, grid.steps
    found = iteration.solve(program, steps, backend, program.columns["lower"], program.columns["upper"])
    x, dual = (program.columns["start"], None) if found is None else (found.x, found.dual)
    vm = problem.network.voltages(x)
    solved = np.zeros(steps, bool) if found is None else found.solved
    solved = solved & ((vm > VM_RANGE[0] * 1.001) & (vm < VM_RANGE[1] * 0.999)).all(axis=1)
    again = None if spec.one_round else problem.network.next_round(x)
    unsettled = np.flatnonzero(solved & (again is not None and again.unsettled))
    if again is None or not len(unsettled):
        return replace(_optima(problem, x, dual, solved, with_points), declined=found is None)

    next_spec = replace(spec, model=again.model)
    settled = None if len(unsettled) == steps else _optima(problem, x, dual, solved, with_points)
    narrowed = None if ranges is None else (ranges[0][unsettled], ranges[1][unsettled])
    later = solve_in_batches(grid, next_spec, backend, unsettled, narrowed, with_points=with_points)
    if settled is None:
        return later
    rows = np.arange(steps)
    rows[unsettled] = steps + np.arange(len(unsettled))
    return StepOptima.joined([settled, later]).rows(rows)


def _optima(problem: Problem, x: Array, dual: Array | None, solved: Array, with_points: bool) -> StepOptima:
    program, steps = problem.program, problem.grid.steps
    points = problem.points(x, dual) if with_points else None
    return StepOptima(
        cost=np.where(solved, program.objective_by_step(x, steps, tie_breaks=True), np.inf),
        objective=program.objective_by_step(x, steps),
        positions=x[problem.position_variables],
        overlaps=overlapping_steps(program, x, steps),
        cost_scale=program.cost_scale,
        points=points,
        figures={} if points is None else problem.network.figures(x),
        warnings={} if points is None else problem.warnings(x, points),
    )
