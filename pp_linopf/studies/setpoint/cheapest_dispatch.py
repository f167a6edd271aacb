"""Choosing among the dispatches that give one exchange with the upstream grid."""

from dataclasses import replace
from functools import partial

import numpy as np

from pp_linopf.control.search import build_as_operated
from pp_linopf.devices.objective import typical_price
from pp_linopf.engine.study import Study
from pp_linopf.grid.data import Grid
from pp_linopf.opf.exchange import Hold, Interface
from pp_linopf.opf.problem import Problem
from pp_linopf.opf.solving import Optimum, optimum_or_error

_PLAYS = (1e-7, 1e-5)
"""How far the exchange may deviate while the dispatch is chosen, as shares of the net's power. At a corner of the
capability area the feasible set has almost no interior, and the solver needs the second."""

_MOVEMENT_BESIDE_COST = 1e-3
"""Of dispatches of equal cost, the nearest to the set points wins. This weighs that distance, as a share of price."""

_STEP_AS_MOVEMENT = 1e-4
"""One step of a tap or a bank counts as much as a hundredth of the net's power moved, squared."""


def at_least_cost(study: Study, grid: Grid, interface: Interface, nearest: Optimum, spare_mva: float) -> Optimum:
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
        hold = Hold(
            interface=interface,
            point=point,
            play_mva=min(play * grid.sizes.total, spare_mva / 2),
            movement_weight=movement,
        )
        attempts.append(study.plain_spec(weights=weights, price=price, extend=hold, holds_exchange=True))
        if len(grid.taps.place) + len(grid.banks.place):
            # Rounding can miss the few discrete positions that reach the point. Those of `nearest` are known to.
            attempts.append(replace(attempts[-1], extend=partial(_at_known_positions, hold, nearest)))
    for spec in attempts:
        problem, solution = build_as_operated(grid, spec, study.backend, near=nearest.points)
        if solution.status == "optimal":
            cheapest = optimum_or_error(problem, solution, study.backend)
            return replace(cheapest, gap=nearest.gap, warnings=(*nearest.warnings, *cheapest.warnings))
    cause = "time_limit_s ran out" if study.backend.out_of_time else "no choice among the dispatches was found"
    return replace(
        nearest, warnings=(*nearest.warnings, f"{cause}: this one reaches the point, but may not be the cheapest")
    )


def _at_known_positions(hold: Hold, known: Optimum, problem: Problem) -> None:
    hold(problem)
    for key, positions in problem.positions.items():
        discrete = known.points[key] == np.round(known.points[key])
        problem.program.constrain("known_positions", (positions.expr - known.points[key])[discrete], step=0)


def _has_priced_flexibility(grid: Grid, interface: Interface) -> bool:
    """The cost of the exchange itself is the same for all dispatches, and does not count."""
    for name, units in grid.units.items():
        varies = units.controllable | units.regulates
        if name == "ext_grid":
            varies = ~np.isin(np.arange(len(units.node)), interface.columns) | (len(interface.columns) > 1)
        if (varies.any() and (units.p_cost or units.q_cost)) or not np.isnan(units.shedding_cost).all():
            return True
    return bool(grid.taps.move_cost.any())
