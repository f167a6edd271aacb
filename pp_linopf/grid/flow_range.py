"""How far the units of a grid can move the flows in its branches."""

from collections.abc import Iterable

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.elements import DiscreteControls, Units
from pp_linopf.grid.tree import Tree

_UNLIMITED = 1e6
"""In MW. It stands in for a missing limit, so that the sums stay finite."""


def flow_range(tree: Tree, demand: Array, all_units: Iterable[Units], banks: DiscreteControls) -> tuple[Array, Array]:
    """The least and the most P + jQ that can enter each branch at its start, at any step: without losses, at 1 pu.

    `demand` is at the set points, and a loop can carry anything. This only serves to guess which limits matter.
    """
    lower, higher = np.zeros((2, *demand.shape), complex)
    for units in all_units:
        ranges = (
            (1.0, np.clip(units.p, units.p_min, units.p_max), units.p_min, units.p_max, units.controllable),
            (1j, units.q, units.q_min, units.q_max, units.controllable | units.regulates),
        )
        for axis, given, least, most, free in ranges:
            if (free := free & ~units.slack).any():
                down, up = (np.clip(room[:, free], 0.0, _UNLIMITED) for room in (given - least, most - given))
                less, more = (up, down) if units.sign > 0 else (down, up)
                lower += axis * scatter(units.node[free], less, tree.size)
                higher += axis * scatter(units.node[free], more, tree.size)
        if units.sheddable.any():
            lower += scatter(units.node, (units.p + 1j * units.q) * units.sheddable, tree.size)
    switched = spread(np.abs(banks.law(banks.high)) * 1j, (1, len(banks.place)), complex)
    switched = scatter(banks.place, switched, tree.size)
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
