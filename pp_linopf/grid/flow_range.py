"""How far the units of a grid can move the flows in its branches."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_linopf.arrays import Array, scatter, spread

if TYPE_CHECKING:
    from pp_linopf.grid.data import Grid

_UNLIMITED = 1e6
"""In MW. It stands in for a missing limit, so that the sums stay finite."""


def flow_range(grid: Grid) -> tuple[Array, Array]:
    """The least and the most P + jQ that can enter each branch at its start, at any step: without losses, at 1 pu.

    The flow on a loop can be anything. This serves to guess which limits matter, and proves nothing.
    """
    shape, tree = (grid.steps, grid.nodes), grid.tree
    demand = grid.given_demand()
    lower, higher = np.zeros((2, *shape), complex)
    for units in grid.units.values():
        ranges = (
            (1.0, np.clip(units.p, units.p_min, units.p_max), units.p_min, units.p_max, units.controllable),
            (1j, units.q, units.q_min, units.q_max, units.controllable | units.regulates),
        )
        for axis, given, least, most, free in ranges:
            if (free := free & ~units.slack).any():
                down, up = (np.clip(room[:, free], 0.0, _UNLIMITED) for room in (given - least, most - given))
                less, more = (up, down) if units.sign > 0 else (down, up)
                lower += axis * scatter(units.node[free], less, grid.nodes)
                higher += axis * scatter(units.node[free], more, grid.nodes)
        if units.sheddable.any():
            lower += scatter(units.node, (units.p + 1j * units.q) * units.sheddable, grid.nodes)
    switched = spread(np.abs(grid.banks.law(grid.banks.high)) * 1j, (1, len(grid.banks.place)), complex)
    switched = scatter(grid.banks.place, switched, grid.nodes)
    least, most = demand - lower - switched, demand + higher + switched
    extremes = [
        least.real.min(axis=0) + 1j * least.imag.min(axis=0),
        most.real.max(axis=0) + 1j * most.imag.max(axis=0),
    ]
    low, high = tree.below(np.array(extremes))
    against = tree.branch[tree.sign < 0]
    low[against], high[against] = -high[against], -low[against]
    low[tree.on_loop], high[tree.on_loop] = -_UNLIMITED * (1 + 1j), _UNLIMITED * (1 + 1j)
    return low, high
