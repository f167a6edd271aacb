"""How much more generation or load each bus can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import choice, flag
from pp_linopf.arrays import Array
from pp_linopf.models.base import Model
from pp_linopf.results.result import Result
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.sequential import NEGLIGIBLE_SLACK
from pp_linopf.studies.batches import keeps_going, settle_failures, step_groups
from pp_linopf.studies.connections import REACH, Connections, Request, binding
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.solving import Outcome, conclude, settle
from pp_linopf.studies.study import ExtraConstraints, studying
from pp_linopf.studies.violations import Standing, standings
from pp_linopf.studies.workers import Failure, Workers

NO_LIMIT = "no limit in reach"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HostingResult(Result):
    capacity: pd.DataFrame
    failed: pd.Series

    def _summary(self) -> dict[str, Any]:
        return {"buses": len(self.capacity), "least_mw": float(self.capacity["p_mw"].min())}


def run_hosting_capacity(
    net: Any,
    buses: Sequence[Any] | None = None,
    kind: str = "generation",
    simultaneous: bool = False,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    n_jobs: int = 1,
    *,
    step_h: float | None = None,
    model: str | Model = "successive",
    taps: str = "discrete",
    on_failure: str = "raise",
    progress: bool | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
) -> HostingResult:
    """The most "generation" or "load" that each bus can take on top of what it has, and the limit that stops it.

    Buses are taken alone, or `simultaneous`ly for the largest sum. Whatever is controllable helps. With
    `profiles` the capacity holds at every step. A unit's missing limit is taken to be its set point.
    A bus with no limit in reach has an infinite `p_mw`.
    """
    with studying(net, model, solver, solver_options, time_limit_s, extra_constraints, taps) as study:
        workers, skip = Workers(n_jobs, progress), keeps_going(on_failure)
        simultaneous = flag("simultaneous", simultaneous)
        request = Request.read(net, buses, choice("kind", kind, ("generation", "load")), profiles, step_h)
        connections, labels = request.connections, pd.Index(request.connections.buses, name="bus")
        host = _Host(connections, study.plain_recipe(price=1.0, priced=False))
        broken, idle = host.check(np.zeros(len(labels)), study.backend)
        groups = [np.arange(len(labels))] if simultaneous else list(np.arange(len(labels))[:, None])
        answers: list[_Answer | Failure]
        if broken:
            answers = [replace(idle, p_mw=np.zeros(len(group)), stops=[broken[0]] * len(group)) for group in groups]
        else:
            answers = workers.map(_answer, (host, idle), groups, study.backend, "bus")
        names = pd.RangeIndex(1) if simultaneous else labels
        failures = {
            name: answer for name, answer in zip(names, answers, strict=True) if not isinstance(answer, _Answer)
        }
        failed = settle_failures(failures, len(answers), skip, "bus")
        blank = _Answer(np.array([np.nan]), [None], 0, Outcome(idle.outcome.points.blank(), 0.0, 0.0, ()))
        solved = [answer if isinstance(answer, _Answer) else blank for answer in answers]
        capacity = _capacity(solved, labels, request.horizon.steps if request.has_profiles else None)
        outcome = replace(
            Outcome.joined([answer.outcome for answer in solved]), objective=float(capacity["p_mw"].sum())
        )
        points = request.record(outcome.points, np.array([answer.step for answer in solved]), names)
        return HostingResult(**study.fields(outcome, points), capacity=capacity, failed=failed)


@dataclass(frozen=True)
class _Answer:
    """The capacity of a group of buses, what stops each, and the operating point at the critical step."""

    p_mw: Array
    stops: list[Standing | None]
    step: int
    outcome: Outcome


def _capacity(answers: list[_Answer], labels: pd.Index, steps: pd.Index | None) -> pd.DataFrame:
    rows = []
    for answer in answers:
        for p_mw, stop in zip(answer.p_mw, answer.stops, strict=True):
            named = (None, None, NO_LIMIT if np.isinf(p_mw) else "failed") if stop is None else stop[:3]
            rows.append((p_mw, *named, None if steps is None or stop is None else steps[stop.step or 0]))
    table = pd.DataFrame(rows, labels, ["p_mw", "element", "index", "limit", "step"], dtype=object).astype(
        {"p_mw": float}
    )
    return table.drop(columns="step") if steps is None else table


def _answer(shared: tuple["_Host", _Answer], group: Array, backend: Backend) -> _Answer:
    host, idle = shared
    return host.most(group, idle, backend)


@dataclass(frozen=True)
class _Host:
    connections: Connections
    recipe: Recipe

    def _recipe(self, **changes: Any) -> Recipe:
        batteries = self.connections.grid.batteries
        return replace(self.recipe, final_energy=None if batteries is None else batteries.e_start, **changes)

    def _answer_at(
        self, problem: Problem, x: Array, steps: Array, step: int, outcome: Outcome | None = None
    ) -> _Answer:
        outcome = outcome or Outcome(problem.points(x, None), 0.0, 0.0, ())
        return _Answer(
            np.empty(0), [], step, replace(outcome, points=outcome.points.rows(np.flatnonzero(steps == step)))
        )

    def check(self, p_mw: Array, backend: Backend, steps: Array | None = None) -> tuple[list[Standing], _Answer]:
        """The limits that fixed connections break, the worst first, and the operating point at the worst step."""
        grid = self.connections.grid
        every = np.arange(grid.steps)
        parts = [every] if grid.batteries is not None else [every[part] for part in step_groups(grid, self.recipe)]
        broken: list[Standing] = []
        worst = None
        for part in parts if steps is None else [steps]:
            problem, solution = settle(self.connections.at(part, p_mw), self._recipe(weights={"losses": 1.0}), backend)
            found = [] if solution.x is None else standings(problem, solution.x, 10 * NEGLIGIBLE_SLACK)
            if solution.x is None:
                conclude(problem, solution, backend)
            assert solution.x is not None
            found = [row._replace(step=int(part[row.step or 0])) for row in found]
            if worst is None or (found and (not broken or found[0].excess > broken[0].excess)):
                worst = self._answer_at(problem, solution.x, part, found[0].step or 0 if found else int(part[0]))
            broken = sorted(broken + found, key=lambda row: -row.excess)
        assert worst is not None
        return broken, worst

    def most(self, group: Array, idle: _Answer, backend: Backend) -> _Answer:
        """Solve over the steps that are likely to be critical, check all the others, and add the worst of those."""
        connections, grid = self.connections, self.connections.grid
        free = np.isin(np.arange(len(connections.buses)), group)
        demand = grid.given_demand().real.sum(axis=1)
        steps = np.arange(grid.steps) if grid.batteries is not None else np.unique([demand.argmin(), demand.argmax()])
        while free.any():
            start = connections.estimate * free / free.sum()
            problem, solution = settle(
                connections.at(steps, start, free), self._recipe(extend=partial(self._maximise, free)), backend
            )
            outcome = conclude(problem, solution, backend)
            assert solution.x is not None
            p_mw = np.maximum(outcome.points[connections.table][0, -len(free) :].real, 0.0)
            reached = [row._replace(step=int(steps[row.step or 0])) for row in binding(problem, solution.x)]
            endless = free & ((p_mw > 0.999 * REACH * connections.estimate) | (not reached))
            broken = [] if len(steps) == grid.steps or endless.any() else self.check(p_mw, backend)[0]
            missed = [row.step or 0 for row in broken if row.step not in steps]
            if endless.any():
                free = free & ~endless
            elif missed:
                steps = np.append(steps, missed[:1])
            else:
                stops = [self._stop(p_mw, bus, steps, reached, backend) if free[bus] else None for bus in group]
                step = next(stop.step or 0 for stop in stops if stop is not None)
                answer = self._answer_at(problem, solution.x, steps, step, outcome)
                return replace(answer, p_mw=np.where(free, p_mw, np.inf)[group], stops=stops)
        return replace(idle, p_mw=np.full(len(group), np.inf), stops=[None] * len(group))

    def _maximise(self, free: Array, problem: Problem) -> None:
        program, estimate = problem.program, self.connections.estimate[free]
        size = program.variables(
            "capacity", (1, len(estimate)), 0.0, REACH * estimate, scale=estimate, start=estimate / len(estimate)
        )
        program.constrain(
            "capacity", self.connections.power(problem)[:, free] - size * np.ones((problem.grid.steps, 1))
        )
        program.minimise(size, -1.0)

    def _stop(self, p_mw: Array, bus: int, steps: Array, reached: list[Standing], backend: Backend) -> Standing:
        """Of several limits that are reached, the one that a little more power at this bus breaks."""
        if len({(row.limit, row.step, round(row.value, 12)) for row in reached}) == 1:
            return reached[0]
        more = p_mw + (np.arange(len(p_mw)) == bus) * 4e-3 * max(p_mw[bus], 0.1 * self.connections.estimate[bus])
        return next(iter(self.check(more, backend, steps)[0]), reached[0])
