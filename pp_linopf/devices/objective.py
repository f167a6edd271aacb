"""The terms of the objective."""

from collections.abc import Mapping
from typing import get_args

import numpy as np

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.devices.units import Dispatch
from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Cost
from pp_linopf.options import ObjectiveTerm
from pp_linopf.program.expr import Expr

TERMS = get_args(ObjectiveTerm)
Objective = ObjectiveTerm | Mapping[str, float] | None


def weights_from(objective: Objective, has_costs: bool) -> dict[str, float]:
    if objective is None:
        objective = "cost" if has_costs else "losses"
    weights = {objective: 1.0} if isinstance(objective, str) else objective
    if not isinstance(weights, Mapping) or not weights or any(term not in TERMS for term in weights):
        raise InvalidInput(
            f"objective must be one of {', '.join(map(repr, TERMS))} or a dict of their weights, "
            f"not {quoted(objective)}"
        )
    for term, weight in weights.items():
        number(f"objective: the weight of {term!r}", weight, 0.0)
    if not any(weights.values()):
        raise InvalidInput("objective: at least one weight must be positive")
    return {term: float(weight) for term, weight in weights.items() if weight}


def typical_price(grid: Grid, weights: Mapping[str, float]) -> float:
    """Roughly what one MW is worth to the objective in one hour. It scales the program and its tie-breaks."""
    size = grid.sizes.total
    peak = 0.0 if grid.peaks is None else float(grid.peaks.price.max()) / (grid.steps * grid.step_h * grid.mean_weight)
    worth = {
        "cost": _median_price(grid, "p_cost") + peak,
        "redispatch": _median_price(grid, "redispatch_cost"),
        "losses": 1.0,
        "curtailment": 1.0,
        "voltage_deviation": 1e-3 * len(grid.buses.node) / size,
        "switching": 0.1 / size,
    }
    return sum(weight * worth[term] for term, weight in weights.items()) or 1.0


def _median_price(grid: Grid, kind: str) -> float:
    """The median marginal price of the slacks, or if they have none, of the controllable units."""
    prices = {True: [np.empty(0)], False: [np.empty(0)]}
    for units in grid.units.values():
        if (cost := getattr(units, kind)) is not None:
            slope = np.abs(cost.c1) if cost.rise is None else np.maximum(np.abs(cost.c1), np.abs(cost.c1 + cost.rise))
            marginal = (slope + 2 * cost.c2 * grid.sizes.node[units.node]).mean(axis=0)
            np.maximum.at(marginal, cost.line_unit, np.abs(cost.slope))
            prices[True].append(marginal[units.slack & (marginal > 0)])
            prices[False].append(marginal[units.controllable & (marginal > 0)])
    known = next((found for slack in (True, False) if len(found := np.concatenate(prices[slack]))), np.zeros(1))
    return float(np.median(known))


def add_objective(
    builder: ProgramBuilder, weights: Mapping[str, float], dispatches: Mapping[str, Dispatch], priced: bool
) -> None:
    """Every term is a rate, multiplied by the step's length. If `priced`, shedding costs under any objective."""
    grid, program, hours = builder.grid, builder.program, builder.grid.step_h
    for name, power in dispatches.items():
        units = grid.units[name]
        if "cost" in weights:
            for cost, expr in ((units.p_cost, power.p), (units.q_cost, power.q)):
                if cost is not None:
                    _add_cost(builder, cost, expr, power, weights["cost"] * hours)
        if "redispatch" in weights and units.redispatch_cost is not None:
            _add_cost(builder, units.redispatch_cost, power.p, power, weights["redispatch"] * hours)
        if power.shed is not None and priced:
            program.minimise(
                power.shed, weights.get("cost", 1.0) * hours * np.nan_to_num(units.shedding_cost) * units.p
            )
        if name.endswith("sgen") and "curtailment" in weights:
            on = units.controllable
            if not np.isfinite(units.p_max[:, on]).all():
                raise InvalidInput(
                    "objective 'curtailment' needs max_p_mw, the power available, on every controllable sgen"
                )
            program.minimise(units.p_max[:, on] - power.p[:, on], weights["curtailment"] * hours)
    if "losses" in weights:
        builder.network.minimise_losses(weights["losses"] * hours)
    if "voltage_deviation" in weights:
        nodes, count = np.unique(grid.buses.node, return_counts=True)
        vm = builder.network.phase_magnitudes(nodes, builder.exact)
        program.minimise(vm - 1.0, weights["voltage_deviation"] * hours * count[:, None] / vm.shape[-1], squared=True)


def objective_of_flows(grid: Grid, weights: Mapping[str, float], points: Mapping[str, Array]) -> Array:
    """The same terms at each step, for power flows. With nothing to decide, nothing is curtailed, shed or switched."""
    rate = weights.get("losses", 0.0) * points["losses"]
    if "voltage_deviation" in weights:
        rate += weights["voltage_deviation"] * ((points["vm"][:, grid.buses.node] - 1) ** 2).sum(axis=1)
    if "cost" in weights:
        rate += weights["cost"] * cost_rate(grid, points)
    return rate * grid.hours


def cost_rate(grid: Grid, points: Mapping[str, Array]) -> Array:
    """What each point costs in an hour, by the net's cost rows."""
    rate = np.zeros(len(points["vm"]))
    for name, units in grid.units.items():
        for cost, part in ((units.p_cost, np.real), (units.q_cost, np.imag)):
            if cost is not None:
                rate += cost_at(cost, part(points[name]))
    return rate


def cost_at(cost: Cost, power: Array) -> Array:
    """The hourly cost of all units together. The last two axes of `power` are steps and units."""
    total = (cost.c0 + (cost.c1 + cost.c2 * power) * power).sum(axis=-1)
    lines = power[..., cost.line_unit] * cost.slope + cost.intercept
    for unit in np.unique(cost.line_unit):
        total += lines[..., cost.line_unit == unit].max(axis=-1)
    if cost.rise is not None:
        total += (cost.rise * np.maximum(power - cost.corner, 0.0)).sum(axis=-1)
    return total


def _add_cost(builder: ProgramBuilder, cost: Cost, expr: Expr, power: Dispatch, weight: float) -> None:
    program = builder.program
    program.minimise(expr * cost.c1 + cost.c0, weight)
    squared = np.flatnonzero(cost.c2.any(axis=0))
    program.minimise(expr[:, squared], weight * cost.c2[:, squared], squared=True)
    if len(cost.line_unit):
        units, owner = np.unique(cost.line_unit, return_inverse=True)
        steepest = np.full(len(units), 1e-9)
        np.maximum.at(steepest, owner, np.abs(cost.slope))
        highest = program.variables("pwl_cost", (builder.grid.steps, len(units)), scale=steepest * power.size[units])
        program.constrain("pwl_cost", highest[:, owner] - expr[:, cost.line_unit] * cost.slope, cost.intercept, np.inf)
        program.minimise(highest, weight)
    if cost.rise is not None and cost.corner is not None:
        on = np.flatnonzero(cost.rise.any(axis=0))
        # Where `rise` is 0 no cost keeps the variable small, so there it is fixed at 0 and its row has no bound.
        lifted = np.where(cost.rise[:, on] > 0, 0.0, np.inf)
        beyond = program.variables(
            "beyond_corner", expr[:, on].shape, 0.0, np.where(lifted, 0.0, np.inf), scale=power.size[on]
        )
        program.constrain("beyond_corner", expr[:, on] - cost.corner[:, on] - beyond, -np.inf, lifted)
        program.minimise(beyond, weight * cost.rise[:, on])
