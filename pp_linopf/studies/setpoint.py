"""The dispatch that comes nearest to a requested exchange."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.devices.objective import typical_price
from pp_linopf.errors import VIOLATION_COLUMNS, Infeasible
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.reading.network import read_net
from pp_linopf.results.result import Result
from pp_linopf.studies.exchange import Approach, Hold, Interface
from pp_linopf.studies.problem import Problem
from pp_linopf.studies.solving import Outcome, conclude, settle, solve
from pp_linopf.studies.study import ExtraConstraints, Study, publish, record, studying

_FARTHEST = 1e13
_PLAYS = (1e-7, 1e-5)
"""How far the exchange may stray while the dispatch is chosen, as shares of the net's power. A corner of the
capability area leaves a solver no interior, and needs the second."""

_MOVEMENT_BESIDE_COST = 1e-3
"""Among dispatches of equal cost the one with least movement wins. This is its weight, as a share of the price."""

_STEP_AS_MOVEMENT = 1e-4
"""One step of a tap or a bank counts as much as a hundredth of the net's power moved, squared."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SetpointResult(Result):
    distance_mva: float

    def _summary(self) -> dict[str, Any]:
        return {"distance_mva": self.distance_mva}


def run_setpoint(
    net: Any,
    p_mw: float,
    q_mvar: float,
    ext_grid: Any = None,
    tolerance_mva: float | None = None,
    *,
    model: str | Model = "successive",
    taps: str = "discrete",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
) -> SetpointResult:
    """Dispatch the net to import `p_mw` and `q_mvar`, or as nearly as it can, and fill `net.res_*`.

    Of all dispatches that get there, the cheapest is chosen, or without costs the one nearest to the present set
    points. The objective is the squared distance. A distance beyond `tolerance_mva` raises `Infeasible`.
    """
    with studying(net, model, solver, solver_options, time_limit_s, extra_constraints, taps) as study:
        target = complex(number("p_mw", p_mw, -_FARTHEST, _FARTHEST), number("q_mvar", q_mvar, -_FARTHEST, _FARTHEST))
        allowed = None if tolerance_mva is None else number("tolerance_mva", tolerance_mva, 0.0)
        reading = read_net(net, costs=not study.model.closed_form)
        grid, interface = reading.grid, Interface.of(reading, ext_grid)
        price = max(grid.sizes.total, abs(target)) / 10
        recipe = replace(
            study.recipe(reading, "losses"), weights={}, price=price, priced=False, extend=Approach(interface, target)
        )
        outcome = solve(grid, recipe, study.backend)
        reached = complex(interface.reached(outcome.points)[0])
        distance = abs(reached - target)
        if allowed is not None and distance > allowed:
            row = ("ext_grid", grid.units["ext_grid"].labels[interface.columns[0]], "tolerance_mva", allowed, distance)
            raise Infeasible(
                f"the nearest exchange is {reached.real:.6g} MW and {reached.imag:.6g} Mvar, which misses the set "
                "point "
                f"by {distance:.6g} MVA, while tolerance_mva is {allowed:g}",
                pd.DataFrame([row], columns=VIOLATION_COLUMNS),
            )
        if not study.model.closed_form:
            spare = np.inf if allowed is None else allowed - distance
            outcome = _at_least_cost(study, grid, interface, outcome, spare)
            distance = abs(complex(interface.reached(outcome.points)[0]) - target)
        outcome = replace(outcome, objective=distance**2)
        result = SetpointResult(**study.fields(outcome, record(reading, outcome.points)), distance_mva=distance)
    publish(net, result)
    return result


def _at_least_cost(study: Study, grid: Grid, interface: Interface, nearest: Outcome, spare_mva: float) -> Outcome:
    """Many dispatches give the exchange that `nearest` reaches. Choose among them, straying by `spare_mva` at most."""
    point = complex(interface.reached(nearest.points)[0])
    if _has_priced_flexibility(grid, interface):
        price = typical_price(grid, {"cost": 1.0})
        weights, movement = {"cost": 1.0}, _MOVEMENT_BESIDE_COST * price
    else:
        price, weights, movement = 0.1, {}, 1.0
    weights["switching"] = _STEP_AS_MOVEMENT * movement * grid.sizes.total
    attempts = []
    for play in _PLAYS:
        hold = Hold(interface, point, min(play * grid.sizes.total, spare_mva / 2), movement)
        attempts.append(study.plain_recipe(weights=weights, price=price, extend=hold))
        if len(grid.taps.place) + len(grid.banks.place):
            # Rounding can miss the few whole positions that reach the point. Those of `nearest` are known to.
            attempts.append(replace(attempts[-1], extend=partial(_at_known_positions, hold, nearest)))
    for attempt in attempts:
        problem, solution = settle(grid, attempt, study.backend)
        if solution.status == "optimal":
            cheapest = conclude(problem, solution, study.backend)
            return replace(cheapest, gap=nearest.gap, notes=(*nearest.notes, *cheapest.notes))
    cause = "time_limit_s ran out" if study.backend.out_of_time else "no choice among the dispatches was found"
    return replace(nearest, notes=(*nearest.notes, f"{cause}: this one reaches the point, but may not be the cheapest"))


def _at_known_positions(hold: Hold, known: Outcome, problem: Problem) -> None:
    hold(problem)
    for key, positions in problem.positions.items():
        whole = known.points[key] == np.round(known.points[key])
        problem.program.constrain("known_positions", (positions.expr - known.points[key])[whole], step=0)


def _has_priced_flexibility(grid: Grid, interface: Interface) -> bool:
    """The cost of the exchange itself is the same for all dispatches, and does not count."""
    for name, units in grid.units.items():
        varies = units.controllable | units.regulates
        if name == "ext_grid":
            varies = ~np.isin(np.arange(len(units.node)), interface.columns) | (len(interface.columns) > 1)
        if (varies.any() and (units.p_cost or units.q_cost)) or not np.isnan(units.shedding_cost).all():
            return True
    return bool(grid.taps.move_cost.any())
