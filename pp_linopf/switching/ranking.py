"""Ranking radial topologies at given powers, over some steps. Relief is the power to shed or curtail for the limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.objective import cost_at
from pp_linopf.search.screen_then_solve import Pool, least
from pp_linopf.solvers.backend import Backend
from pp_linopf.switching.screen import Screen

_EXHAUSTIVE_WORK, _EXHAUSTIVE_TREES = 1e7, 3000
"""In nodes of quick power flows, and in topologies. Until one of the two is reached, the search is exhaustive."""

_MOST_WORK = 2e8
_FAVOURITES, _IDLE_ROUNDS = 2, 3

_FAINT = 1e-3
"""The weight of the losses in an objective that has none. It breaks ties."""


class StepFigures(NamedTuple):
    """States x steps: the relief in MW, and the objective for one hour. `imported` has a last axis of ext_grids."""

    relief: Array
    rate: Array
    imported: Array


@dataclass(frozen=True, kw_only=True)
class Merit:
    """The objective by quick power flows. Each of the screen's steps stands for `hours`, which may be 0.

    At given powers a topology changes only what the slacks supply, so the costs of the other units are left out. A MW
    of relief costs `relief_price` for those hours. With None, topologies that need any relief rank last.
    """

    screen: Screen
    weights: Mapping[str, float]
    price: float
    hours: Array
    relief_price: float | None

    def __call__(self, states: Array) -> tuple[Array, Array]:
        return self.totals(states, self.by_step(states))

    def by_step(self, states: Array) -> StepFigures:
        found, weights, grid = self.screen(states), self.weights, self.screen.grid
        rate = (weights.get("losses", 0.0) + _FAINT * self.price * ("losses" not in weights)) * found.losses
        rate += weights.get("voltage_deviation", 0.0) * found.deviation
        supplied = self.screen.slack_powers(found)
        for name, power in supplied.items():
            units = grid.units[name]
            for cost, part in ((units.p_cost, power.real), (units.q_cost, power.imag)):
                if "cost" in weights and cost is not None:
                    rate += weights["cost"] * cost_at(cost, part)
        imported = np.empty((*rate.shape, 0)) if grid.peaks is None else supplied["ext_grid"].real
        return StepFigures(found.relief, rate, imported)

    def totals(self, states: Array, figures: StepFigures) -> tuple[Array, Array]:
        """For each state, the largest relief (zero if relief has a price), and the objective."""
        weights, peaks = self.weights, self.screen.grid.peaks
        objective = figures.rate @ self.hours + weights.get("switching", 0.0) * self.screen.sections.operations(states)
        if peaks is not None:
            objective += weights.get("cost", 0.0) * peaks.charge(figures.imported)
        if self.relief_price is None:
            return figures.relief.max(axis=1), objective
        # A step with no hours is in the sample because it is critical, so its relief must count a little.
        hours = np.maximum(self.hours, self.hours.max() / 100)
        return np.zeros(len(states)), objective + self.relief_price * figures.relief @ hours


@dataclass(frozen=True)
class Ranking:
    """Radial topologies with their `Merit`, the best first. If `is_complete`, there are no others."""

    states: Array
    relief: Array
    objective: Array
    is_complete: bool


def ranked_trees(merit: Merit, starts: Array, most_operations: float, backend: Backend) -> Ranking:
    """Rank the topologies that branch exchanges reach from `starts`."""
    sections, effort = merit.screen.sections, merit.screen.effort
    pool = Pool(starts.shape[1], relief=0.0, objective=0.0, widened=False)

    def add(states: Array) -> None:
        new = pool.add(states[sections.operations(states) <= most_operations])
        pool["relief"][new], pool["objective"][new] = merit(pool["states"][new])

    def in_order(among: Array, count: int) -> Array:
        return least(among, count, pool["relief"], pool["objective"])

    add(starts)
    leader, idle_rounds = -1, 0
    while len(waiting := np.flatnonzero(~pool["widened"])) and not backend.out_of_time:
        thorough = pool.size <= min(_EXHAUSTIVE_TREES, _EXHAUSTIVE_WORK / effort)
        if pool.size * effort > _MOST_WORK or (idle_rounds >= _IDLE_ROUNDS and not thorough):
            break
        chosen = in_order(waiting, _FAVOURITES)
        pool["widened"][chosen] = True
        add(np.vstack([sections.exchanges(sections.layout(state)) for state in pool["states"][chosen]]))
        (best,) = in_order(np.arange(pool.size), 1)
        leader, idle_rounds = best, (idle_rounds + 1) * (best == leader)
    order = in_order(np.arange(pool.size), pool.size)
    return Ranking(pool["states"][order], pool["relief"][order], pool["objective"][order], not len(waiting))
