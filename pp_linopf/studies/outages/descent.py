"""A switching that supplies all load and comes nearest to the limits, however many operations that takes.

1. Ties are closed until all load is supplied, in each way that there is.
2. Quick power flows give each state the excess of its worst limit.
3. The unexplored state with the least excess gives new ones, by a branch exchange, or by opening or closing onto
   sections without load. That goes on until one holds, or until for some time none has been better.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.search.screen_then_solve import Pool, least
from pp_linopf.switching.screen import Screen
from pp_linopf.switching.sections import Sections

_MOST_PICKUPS = 64
_MOST_IDLE_STATES, _PROGRESS = 8, 0.98
"""The search ends once so many states have been explored without the least excess falling to this share."""

_TRACE, _LEAST_TRACE = 0.03, 6e-4
"""A move that changes the excess by less than this share of it, plus the second figure, is far from the worst limit.
Its state is not explored. There are hundreds of those, which would crowd out every move that first makes it worse."""

_MOST_WORK = 4e6
"""In nodes of quick power flows."""


class Nearest(NamedTuple):
    """`excess` is that of its worst limit. The state holds if that is not above 0."""

    state: Array
    excess: float


def states_that_supply_all(sections: Sections, has_load: Array) -> Array:
    """Those that closing alone gives. There may be none."""
    return np.array(list(_pickups(sections, has_load)), bool).reshape(-1, len(sections.present()))


def _pickups(sections: Sections, has_load: Array) -> Iterator[Array]:
    states = sections.present()[None]
    while len(states):
        is_complete = sections.energised(states)[:, has_load].all(axis=1)
        yield from states[is_complete]
        grown = [sections.pickups(own, singly=False) for own in states[~is_complete]]
        states = np.unique(np.vstack([states[:0], *grown]), axis=0)[:_MOST_PICKUPS]


def nearest_to_limits(sections: Sections, screen: Screen, has_load: Array, most_operations: float) -> Nearest | None:
    """Of the states that hold, one with the fewest operations. None if none within `most_operations` supplies all."""
    pool = Pool(len(sections.present()), excess=np.inf, operations=0.0, explored=False)

    def add(states: Array) -> Array:
        if len(new := pool.add(states[sections.operations(states) <= most_operations])):
            pool["excess"][new] = screen(pool["states"][new]).worst[:, 0].clip(0.0)
            pool["operations"][new] = sections.operations(pool["states"][new])
        return new

    if not len(add(states_that_supply_all(sections, has_load))):
        return None
    record, idle = np.inf, 0
    while pool["excess"].min() > 0 and idle < _MOST_IDLE_STATES and pool.size * screen.effort < _MOST_WORK:
        if not len(waiting := np.flatnonzero(~pool["explored"])):
            break
        (number,) = least(waiting, 1, pool["excess"], pool["operations"])
        layout, excess = sections.layout(pool["states"][number]), pool["excess"][number]
        unloaded = np.flatnonzero(sections.carried(layout, 1.0 * has_load) == 0)
        moves = (
            sections.exchanges(layout),
            sections.drops(layout, unloaded),
            sections.pickups(layout.state, singly=True),
        )
        new = add(np.vstack(moves))
        pool["explored"][number] = True
        pool["explored"][new] = np.abs(pool["excess"][new] - excess) < _TRACE * excess + _LEAST_TRACE
        record, idle = (lowest, 0) if (lowest := pool["excess"].min()) < _PROGRESS * record else (record, idle + 1)
    (best,) = least(np.arange(pool.size), 1, pool["excess"], pool["operations"])
    return Nearest(pool["states"][best], float(pool["excess"][best]))
