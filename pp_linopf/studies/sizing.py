"""How much PV and storage to build."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.devices.build import Watch
from pp_linopf.devices.objective import typical_price
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.models.successive import Successive
from pp_linopf.program.expr import Expr
from pp_linopf.reading.network import read_net
from pp_linopf.reading.sites import SIZES, Candidates, Sites, read_sites
from pp_linopf.results.result import Result
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.multiperiod import lost_energy
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.solving import Outcome, conclude, settle, solve
from pp_linopf.studies.study import ExtraConstraints, Study, record, studying
from pp_linopf.studies.workers import progress_bar

_LEAST_LOSS_WEIGHT = 1e-4
"""Losses keep this weight at `loss_weight=0`, so that operation stays well defined."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SizingResult(Result):
    sizes: pd.DataFrame
    investment_eur: float
    losses_mwh: float
    self_sufficiency: float

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"investment_eur": self.investment_eur, "losses_mwh": self.losses_mwh}


def run_sizing(
    net: Any,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    candidates: Candidates,
    step_h: float | None = None,
    loss_weight: float | None = None,
    self_sufficiency: float | None = None,
    *,
    model: str | Model = "successive",
    taps: str = "discrete",
    progress: bool | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
) -> SizingResult:
    """Size PV and storage at every candidate bus, together with their operation over `profiles`.

    With `loss_weight` w, the objective is w losses / base losses + (1 - w) investment / largest investment;
    without, energy cost plus investment. `self_sufficiency` caps imports at that much less than consumption.
    """
    with studying(net, model, solver, solver_options, time_limit_s, extra_constraints, taps) as study:
        planner = Planner.of(
            study,
            read_sites(net, profiles, candidates, step_h, costs=loss_weight is None),
            loss_weight,
            self_sufficiency,
        )
        with progress_bar(progress, None, "pass") as bar:
            study.backend.tick = bar.update
            plan = planner.size(planner.sites.buses, study.backend)
        return SizingResult(**planner.fields(study, plan))


@dataclass(frozen=True)
class Plan:
    """`sizes` has a row for each of `SIZES` and a column for each bus."""

    buses: tuple[Any, ...]
    sizes: Array
    outcome: Outcome
    investment_eur: float
    losses_mwh: float
    self_sufficiency: float


@dataclass(frozen=True)
class Planner:
    """Sizes any set of the candidate buses under one objective."""

    sites: Sites
    recipe: Recipe
    loss_weight: float | None
    base_losses: float
    self_sufficiency: float | None

    @staticmethod
    def of(study: Study, sites: Sites, loss_weight: float | None, self_sufficiency: float | None) -> "Planner":
        base, losses = sites.base, 1.0
        recipe = study.recipe(base, "losses", steps=sites.horizon.steps)
        if loss_weight is None:
            recipe = study.recipe(base, "cost", steps=sites.horizon.steps)
        else:
            loss_weight = number("loss_weight", loss_weight, 0.0, 1.0)
            as_given = read_net(
                sites.net, optimise=False, overlay=sites.horizon.overlay, steps=base.grid.steps, quiet=True
            ).grid
            flow = solve(
                as_given, Recipe(Successive(), limited=False, steps=sites.horizon.steps), study.backend.with_defaults()
            )
            losses = lost_energy(base.grid, flow.points)
            if losses <= 0:
                raise InvalidInput("loss_weight weighs losses against those of the net as it is, but it has none")
            recipe = replace(recipe, weights={"losses": max(loss_weight, _LEAST_LOSS_WEIGHT) / losses})
        if self_sufficiency is not None:
            self_sufficiency = number("self_sufficiency", self_sufficiency, 0.0, 1.0)
        return Planner(sites, recipe, loss_weight, losses, self_sufficiency)

    def size(self, buses: Sequence[Any], backend: Backend) -> Plan:
        sites = self.sites
        grid = sites.grid_with(buses)
        largest = float(sites.prices @ sites.high) * len(buses)
        weight = 1.0 if self.loss_weight is None else (1 - self.loss_weight) / (largest or 1.0)
        sizer = _Sizer(sites, len(buses), weight, self.self_sufficiency)
        price = max(
            typical_price(grid, self.recipe.weights),
            0.1 * weight * largest / (grid.sizes.total * grid.steps * grid.step_h),
        )
        final = None if grid.batteries is None else grid.batteries.e_start
        problem, solution = settle(grid, replace(self.recipe, extend=sizer, price=price, final_energy=final), backend)
        outcome = conclude(problem, solution, backend)
        assert solution.x is not None
        sizes = sizer.variables[0].value(solution.x)
        sizes = np.where(sizes - sites.low[:, None] < 1e-7 * sites.high[:, None], sites.low[:, None], sizes)
        investment, losses = float(sites.prices @ sizes.sum(axis=1)), lost_energy(grid, outcome.points)
        if self.loss_weight is not None:
            outcome = replace(outcome, objective=self.loss_weight * losses / self.base_losses + weight * investment)
        reached = _self_sufficiency(problem, solution.x)
        return Plan(tuple(buses), sizes, outcome, investment, losses, reached)

    def fields(self, study: Study, plan: Plan) -> dict[str, Any]:
        reading, added = self.sites.built(plan.buses, plan.sizes)
        points = replace(record(reading, plan.outcome.points, self.sites.horizon.steps), added=added)
        return study.fields(plan.outcome, points) | {
            "sizes": pd.DataFrame(plan.sizes.T, pd.Index(plan.buses, name="bus"), list(SIZES)),
            "investment_eur": plan.investment_eur,
            "losses_mwh": plan.losses_mwh,
            "self_sufficiency": plan.self_sufficiency,
        }


def _exchange(problem: Problem) -> tuple[Expr, Expr]:
    """The power that each slack supplies, and that the loads consume, at each step."""
    grid: Grid = problem.grid
    slacks = [
        power.p[:, grid.units[name].slack].total()
        for name, power in problem.dispatches.items()
        if grid.units[name].slack.any()
    ]
    consumers = [
        problem.dispatches[name].p.total() for name in ("load", "motor", "asymmetric_load") if name in grid.units
    ]
    return sum(slacks[1:], slacks[0]), sum(consumers, Expr.constant(0.0, (grid.steps,)))


def _self_sufficiency(problem: Problem, x: Array) -> float:
    supplied, consumed = (part.value(x) for part in _exchange(problem))
    return float(1 - np.maximum(supplied, 0.0).sum() / consumed.sum()) if consumed.sum() > 0 else np.nan


@dataclass
class _Sizer:
    """Adds the sizes to a problem whose last sgens and storage units are the candidates'."""

    sites: Sites
    count: int
    weight: float
    self_sufficiency: float | None
    variables: list[Expr] = field(default_factory=list)

    def __call__(self, problem: Problem) -> None:
        program, sites, steps = problem.program, self.sites, np.ones((problem.grid.steps, 1))
        low, high = sites.low[:, None], sites.high[:, None]
        sizes = program.variables(
            "size", (3, self.count), low, high, scale=np.where(high > 0, high, 1.0), start=(low + high) / 2
        )
        self.variables[:] = [sizes]
        program.minimise(sizes, self.weight * sites.prices[:, None])
        pv, power, energy = (sizes[[row]] * steps for row in range(3))
        if sites.has_pv:
            program.constrain("pv", problem.dispatches["sgen"].p[:, -self.count :] - pv * sites.sun[:, None])  # (18)
        if sites.has_storage:
            storage = problem.dispatches["storage"]
            assert storage.forward is not None and storage.backward is not None and problem.energy is not None
            program.constrain(
                "storage_power", (storage.forward + storage.backward)[:, -self.count :] - power, -np.inf, 0.0
            )  # (19)
            program.constrain("storage_energy", problem.energy[:, -self.count :] - energy, -np.inf, 0.0)  # (23)
            if (sites.low < sites.high)[1:].any():
                program.constrain("storage_rate", sizes[[1]] - sizes[[2]], -np.inf, 0.0)  # (22)
        if self.self_sufficiency:
            self._cap_imports(problem, self.self_sufficiency)

    @staticmethod
    def _cap_imports(problem: Problem, ratio: float) -> None:
        """(24)."""
        program, grid = problem.program, problem.grid
        supplied, consumed = _exchange(problem)
        imported = program.variables("imported", (grid.steps,), 0.0, scale=grid.sizes.total)
        program.constrain("imported", imported - supplied, 0.0, np.inf)
        balance = (imported - consumed * (1 - ratio))[None].total()
        program.constrain("self_sufficiency", balance, -np.inf, 0.0, give=grid.sizes.total * grid.steps)
        watch = Watch(
            "net",
            np.array([None]),
            "self_sufficiency",
            ratio,
            False,
            lambda x: np.array([[_self_sufficiency(problem, x)]]),
            1.0,
        )
        problem.build.watches.append(watch)
