"""Where limits are reached along some paths, for many paths at once."""

from collections.abc import Callable

import numpy as np

from pp_linopf.arrays import Array

REACHED = 1e-7
"""A limit is reached when it is met to this share of its typical range."""

_NARROW = 1e-5
"""A bracket that closes to this share of its path has found a jump, such as that of a tap."""

_BACK_OFF = 1e-4
"""From a jump, so that no rounding decides on which side a later power flow lands."""

_MOST_ROUNDS = 60
_SECANT_ROUNDS = 5
"""After this many rounds, every other one halves the bracket."""


def crossings(excess_at: Callable[[Array, Array], Array], holding: Array, broken: Array) -> Array:
    """The share of each path at which its first limit is reached, by the secant method within a bracket.

    `excess_at(paths, shares)` gives paths x limits, with NaN where there is no power flow. `holding` are those excesses
    at the start of each path, and `broken` at its end.
    """
    count = len(holding)
    low, high, found = np.zeros(count), np.ones(count), np.zeros(count)
    paths, last, before = np.arange(count), (high.copy(), broken), (low.copy(), holding)
    watched = ~(broken <= REACHED)
    for number in range(_MOST_ROUNDS):
        if not len(paths):
            break
        with np.errstate(all="ignore"):
            slopes = (last[1] - before[1]) / (last[0] - before[0])[:, None]
            guess = last[0] + np.where(watched & (slopes > 0), -last[1] / slopes, np.inf).min(axis=1)
        trusted = (guess >= low) & (guess < high) & (number < _SECANT_ROUNDS or number % 2 == 1)
        share = np.where(trusted, guess, (low + high) / 2)
        excess = excess_at(paths, share)
        holds = excess.max(axis=1) <= REACHED
        watched = np.where(holds[:, None], watched, ~(excess <= REACHED))
        low, high = np.where(holds, share, low), np.where(holds, high, share)
        reached = holds & (np.where(watched, excess, -np.inf).max(axis=1) >= -REACHED) & trusted
        jumps = ~reached & (high - low < _NARROW) & (number >= _SECANT_ROUNDS)
        found[paths] = np.where(jumps, np.maximum(low - _BACK_OFF, 0.0), low)
        going = ~(reached | jumps)
        before, last = (last[0][going], last[1][going]), (share[going], excess[going])
        paths, low, high, watched = paths[going], low[going], high[going], watched[going]
    return found
