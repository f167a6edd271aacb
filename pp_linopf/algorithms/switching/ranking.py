"""Trees in the order of their merit at given powers, over some steps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pp_linopf.algorithms.switching.pool import Pool, least
from pp_linopf.algorithms.switching.screen import Screen
from pp_linopf.arrays import Array
from pp_linopf.solvers.backend import Backend

_EXHAUSTIVE_WORK, _EXHAUSTIVE_TREES = 1e7, 3000
"""In nodes of quick power flows, and in trees. Until one of them is reached, no tree is passed over."""

_MOST_WORK = 2e8
_FAVOURITES, _IDLE_ROUNDS = 2, 3

_FAINT = 1e-3
"""The weight of the losses where the objective does not see them. It chooses among equals."""


@dataclass(frozen=True, kw_only=True)
class Merit:
    """The objective by quick power flows. Each of the screen's steps stands for `hours`, which may be 0.

    A MW of relief costs `relief_price` for those hours. With None, trees that need any rank last.
    """

    screen: Screen
    weights: Mapping[str, float]
    price: float
    hours: Array
    relief_price: float | None

    def __call__(self, states: Array) -> tuple[Array, Array]:
        """The relief that cannot be bought, and the objective."""
        found, weights = self.screen(states), self.weights
        rate = (weights.get("losses", 0.0) + _FAINT * self.price * ("losses" not in weights)) * found.losses
        rate += weights.get("voltage_deviation", 0.0) * found.deviation + weights.get("cost", 0.0) * found.bought
        objective = rate @ self.hours + weights.get("switching", 0.0) * self.screen.sections.operations(states)
        if self.relief_price is None:
            return found.relief.max(axis=1), objective
        return np.zeros(len(states)), objective + self.relief_price * found.relief @ np.maximum(
            self.hours, self.hours.max() / 100
        )


def ranked_trees(merit: Merit, starts: Array, most_operations: float, backend: Backend) -> tuple[Array, bool]:
    """The trees that exchanges from `starts` have met, the best first; and whether these are all that there are."""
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
    return pool["states"][in_order(np.arange(pool.size), pool.size)], not len(waiting)
