"""The sizes of new PV and storage at given buses, together with their operation.

Numbers in brackets are the equations of the paper behind `models/piecewise.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.control.search import build_as_operated
from pp_linopf.devices.builder import step_before
from pp_linopf.devices.objective import typical_price
from pp_linopf.engine.publishing import tabulate
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.opf.methods import has_discrete_positions, interior_point_takes
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import Optimum, optimum_or_error
from pp_linopf.powerflow.power_flows import EXACT
from pp_linopf.program.expr import Expr
from pp_linopf.reading.elements.pricing import has_cost_rows
from pp_linopf.reading.network import Case
from pp_linopf.results.charging import session_powers
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.sizing.sites import SIZES, Sites
from pp_linopf.timeseries.coupled_steps import lost_energy
from pp_linopf.timeseries.flow_series import by_label, flows_over_time
from pp_linopf.work.failures import raise_unless_skipped
from pp_linopf.work.workers import Workers

_LEAST_LOSS_WEIGHT = 1e-4
"""Losses keep this weight at `loss_weight=0`, so that operation stays well defined."""

_NOTHING = 1e-7
"""A size below this share of the typical one counts as zero, which an interior point method never quite reaches."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """`sizes` has a row for each of `SIZES` and a column for each bus. `output_mw` is their feed-in at each step."""

    buses: tuple[Any, ...]
    sizes: Array
    output_mw: Array
    optimum: Optimum
    investment_eur: float
    losses_mwh: float
    self_sufficiency: float
    cut_short: bool


@dataclass(frozen=True, kw_only=True)
class Planner:
    """Sizes any set of the candidate buses under one objective."""

    sites: Sites
    spec: ProblemSpec
    loss_weight: float | None
    base_losses: float
    self_sufficiency: float | None

    @staticmethod
    def of(study: Study, sites: Sites, loss_weight: float | None, self_sufficiency: float | None) -> "Planner":
        base, losses = sites.base, 1.0
        spec = study.spec(base, "losses")
        if loss_weight is None:
            spec = replace(spec, weights={"cost": 1.0})  # The investment is a cost, so the net needs no prices.
        else:
            loss_weight = number("loss_weight", loss_weight, 0.0, 1.0)
            losses = _losses_as_it_is(study, base)
            if losses <= 0:
                raise InvalidInput("loss_weight weighs losses against those of the net as it is, but it has none")
            spec = replace(spec, weights={"losses": max(loss_weight, _LEAST_LOSS_WEIGHT) / losses})
        if self_sufficiency is not None:
            self_sufficiency = number("self_sufficiency", self_sufficiency, 0.0, 1.0)
        return Planner(
            sites=sites, spec=spec, loss_weight=loss_weight, base_losses=losses, self_sufficiency=self_sufficiency
        )

    def size(self, buses: Sequence[Any], backend: Backend) -> Plan:
        sites = self.sites
        grid = sites.grid_with(buses)
        largest = float(sites.prices @ sites.high) * len(buses)
        weight = 1.0 if self.loss_weight is None else (1 - self.loss_weight) / (largest or 1.0)
        sizer = _Sizer(sites=sites, count=len(buses), weight=weight, self_sufficiency=self.self_sufficiency)
        price = max(
            typical_price(grid, self.spec.weights),
            0.1 * weight * float(sites.prices @ sites.typical) * len(buses) / (grid.sizes.total * grid.hours.sum()),
        )
        spec = replace(self.spec, extend=sizer, price=price, final_energy=grid.stored_at_start)
        is_batched = not has_discrete_positions(grid, spec) and interior_point_takes(grid, spec, backend)
        problem, solution = build_as_operated(grid, replace(spec, copies_by_step=is_batched), backend)
        optimum = optimum_or_error(problem, solution, backend)
        assert solution.x is not None
        sizes = np.array([optimum.points[name][0] for name in SIZES])
        optimum = replace(
            optimum,
            points=OperatingPoints({name: own for name, own in optimum.points.arrays.items() if name not in SIZES}),
        )
        sizes = np.where(sizes - sites.low[:, None] < _NOTHING * sites.typical[:, None], sites.low[:, None], sizes)
        investment, losses = float(sites.prices @ sizes.sum(axis=1)), lost_energy(grid, optimum.points)
        if self.loss_weight is not None:
            optimum = replace(optimum, objective=self.loss_weight * losses / self.base_losses + weight * investment)
        reached = _self_sufficiency(problem, solution.x)
        output = np.zeros((grid.steps, len(buses)))
        for name, is_built in (("sgen", sites.has_pv), ("storage", sites.has_storage)):
            if is_built:
                output += grid.units[name].sign * optimum.points[name][:, -len(buses) :].real
        return Plan(
            buses=tuple(buses),
            sizes=sizes,
            output_mw=output,
            optimum=optimum,
            investment_eur=investment,
            losses_mwh=losses,
            self_sufficiency=reached,
            cut_short=backend.out_of_time and bool(optimum.warnings),
        )

    def _warn_if_prices_are_missed(self, plan: Plan) -> None:
        """In a net without energy prices, the investment alone is minimised."""
        sites, cure = self.sites, "Set import_eur_per_mw on the ext_grid, or use loss_weight"
        is_open = sites.low < sites.high
        if is_open.any() and not sites.prices[is_open].any():
            warn(f"the sizes are arbitrary, since neither the candidates nor the energy have a price. {cure}")
        elif not plan.sizes.any():
            warn(f"nothing is built, since the net has no energy prices from which a plant could pay. {cure}")

    def fields(self, study: Study, plan: Plan) -> dict[str, Any]:
        case = self.sites.built(plan.buses, plan.sizes)
        if self.loss_weight is None and not has_cost_rows(case.tables):
            self._warn_if_prices_are_missed(plan)
        points = tabulate(case, plan.optimum.points)
        return study.fields(plan.optimum, points) | {
            "sizes": pd.DataFrame(plan.sizes.T, pd.Index(plan.buses, name="bus"), list(SIZES)),
            "investment_eur": plan.investment_eur,
            "losses_mwh": plan.losses_mwh,
            "self_sufficiency": plan.self_sufficiency,
            "charging_mw": session_powers(case, plan.optimum.points),
        }


def _losses_as_it_is(study: Study, base: Case) -> float:
    """In MWh, by exact power flows, whichever model the study has."""
    exact = ProblemSpec(model=EXACT, limited=False, steps=base.horizon.steps)
    grid, backend = base.variant(optimise=False).grid, study.backend.with_defaults()
    flows, failures = flows_over_time(grid, exact, backend, Workers(1, False), most_failures=1)
    raise_unless_skipped(by_label(failures, base.horizon.steps), grid.steps, skip=False)
    return lost_energy(grid, flows.points)


def _exchange(problem: Problem) -> tuple[Expr, Expr]:
    """The power that each slack supplies, and that the loads consume, at each step."""
    grid: Grid = problem.grid
    slacks = [
        power.p[:, grid.units[name].slack].total()
        for name, power in problem.dispatches.items()
        if grid.units[name].slack.any()
    ]
    consumers = [
        problem.dispatches[name].p.total()
        for name in ("load", "motor", "asymmetric_load", "charging")
        if name in grid.units
    ]
    return sum(slacks[1:], slacks[0]), sum(consumers, Expr.constant(0.0, (grid.steps,)))


def _self_sufficiency(problem: Problem, x: Array) -> float:
    supplied, consumed = (part.value(x) * problem.grid.counts for part in _exchange(problem))
    return float(1 - np.maximum(supplied, 0.0).sum() / consumed.sum()) if consumed.sum() > 0 else np.nan


@dataclass(frozen=True, kw_only=True)
class _Sizer:
    """Adds the sizes to a problem whose last sgens and storage units are the candidates'."""

    sites: Sites
    count: int
    weight: float
    self_sufficiency: float | None

    def __call__(self, problem: Problem) -> None:
        program, sites = problem.program, self.sites
        pv, power, energy = (self._sizes(problem, kind) for kind in range(len(SIZES)))
        if sites.has_pv:
            program.constrain("pv", problem.dispatches["sgen"].p[:, -self.count :] - pv * sites.sun[:, None])  # (18)
        if sites.has_storage:
            storage = problem.dispatches["storage"]
            assert storage.forward is not None and storage.backward is not None
            program.constrain(
                "storage_power", (storage.forward + storage.backward)[:, -self.count :] - power, -np.inf, 0.0
            )  # (19)
            stored = problem.energies["storage"][:, -self.count :]
            program.constrain("storage_size", stored - energy, -np.inf, 0.0)  # (23)
            if (sites.low < sites.high)[1:].any():
                once = np.where(problem.grid.horizon_start, 0.0, np.inf)
                program.constrain("storage_rate", power - energy, -np.inf, once)  # (22)
        if self.self_sufficiency:
            self._cap_imports(problem, self.self_sufficiency)

    def _sizes(self, problem: Problem, kind: int) -> Expr:
        """One of `SIZES`, as steps x candidates. Its price is paid once."""
        sites, name, each = self.sites, SIZES[kind], np.ones(self.count)
        low, high = sites.low[kind], sites.high[kind]
        sizes = Expr.constant(0.0, (problem.grid.steps, self.count))
        if high > 0:
            sizes = problem.builder.time_invariant_variables(name, low, high, each * sites.typical[kind], low)
            problem.program.minimise(sizes, self.weight * sites.prices[kind] * problem.grid.horizon_start)
        problem.recorded[name] = sizes
        return sizes

    @staticmethod
    def _cap_imports(problem: Problem, ratio: float) -> None:
        """(24): import no more than the share `1 - ratio` of the energy that the loads consume."""
        program, grid = problem.program, problem.grid
        supplied, consumed = _exchange(problem)
        imported = program.variables("imported", (grid.steps, 1), 0.0, scale=grid.sizes.total)
        program.constrain("imported", imported - supplied[:, None], 0.0, np.inf)
        beyond = (imported - consumed[:, None] * (1 - ratio)) * (grid.counts / grid.mean_weight)[:, None]
        whole = grid.sizes.total * grid.steps
        if problem.spec.copies_by_step:  # The interior point driver takes a running total, but no row of all steps.
            # It is scaled like one step, or each step's tolerance would add up to a visible error.
            total = program.variables("imported_so_far", (grid.steps, 1), scale=grid.sizes.total)
            program.constrain("imported_so_far", total - step_before(total, np.zeros(1), grid.horizon_start) - beyond)
            most = np.where(grid.horizon_start[::-1], 0.0, np.inf)
            program.constrain("self_sufficiency", total, -np.inf, most, violation_unit=whole)
        else:
            program.constrain("self_sufficiency", beyond[:, 0][None].total(), -np.inf, 0.0, violation_unit=whole)
        problem.builder.monitor(
            "net",
            np.array([None]),
            "self_sufficiency",
            lambda x: np.array([[_self_sufficiency(problem, x)]]),
            ratio,
            1.0,
            is_upper=False,
        )
