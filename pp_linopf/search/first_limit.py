"""The first limit that is reached as something grows, such as a new plant, or the output of curtailed ones.

A path is one such question, and all paths are searched together, so that each round is one batch of power flows:

1. Probe a size, and measure the excess of every limit. The size becomes the path's `holding` or its `broken` end.
2. Draw a secant through the last two probes of each limit. The next probe is where the first of them reaches zero.
3. Until a size is broken, grow by no more than a factor. After that, halve the bracket if the secants do not converge.

A path ends when a limit is reached, or when its bracket closes on a jump, such as voltage collapse or a tap's move.
"""

from collections.abc import Callable

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.solvers.backend import Backend

REACHED = 1e-7
"""A search has arrived at a limit when the excess is this near to zero."""

_RESOLUTION = 1e-5
"""A bracket is closed when its ends differ by this share of the size."""

_BACK_OFF = 1e-4
"""The share of its path by which an answer stays away from a jump, so that no rounding puts it on the other side."""

_GROWTH, _MOST_ROUNDS = 4.0, 400

ExcessAt = Callable[[Array, Array], Array]
"""For the numbers of some paths and a size on each: paths x limits, with NaN where there is no power flow."""

Passage = Callable[[Array, Array, Array], tuple[Array, Array]]
"""With automatic taps, a limit can be violated just before a tap moves and be met again after it, so one feasible probe
proves nothing. This takes some paths, their proven sizes, and larger sizes just found feasible. It returns for each
path whether all sizes in between are safe, and whether a tap has moved between the two."""


def rounding_of(excess: Array) -> Array:
    """The offset for a limit that is met only within the tolerance, as at a PV bus. Its excess counts from there."""
    return np.clip(np.nan_to_num(excess), 0.0, TOLERANCE)


def are_close(low: Array, high: Array, typical: Array | float) -> Array:
    return high - low <= _RESOLUTION * np.maximum(low, 1e-3 * typical)


def crossings(excess_at: ExcessAt, at_start: Array, at_end: Array) -> Array:
    """For paths from 0 to 1 whose start holds and whose end is broken: the share of each that holds."""
    search = FirstLimits(excess_at, at_start, typical=np.ones(len(at_start)), reach=np.ones(len(at_start)))
    search.note(np.arange(len(at_start)), search.reach, at_end)
    search.run()
    return np.where(search.reached, search.holding, np.maximum(search.holding - _BACK_OFF, 0.0))


class FirstLimits:
    """For each path, the sizes from 0 to `reach`. `at_zero` are its excesses at 0, and `typical` sets its scale.

    No probe goes further than `stride` beyond a size that holds. With a `passage`, a path always ends on a closed
    bracket. After `run`, a path that is still `open` has no answer. Any other has `reached` a limit at `holding`, has a
    jump between that and `broken`, or holds as far as its reach.
    """

    def __init__(
        self,
        excess_at: ExcessAt,
        at_zero: Array,
        *,
        typical: Array,
        reach: Array,
        stride: float = np.inf,
        passage: Passage | None = None,
    ) -> None:
        self.excess_at, self.typical, self.reach, self.stride, self.passage = excess_at, typical, reach, stride, passage
        self.rounding = rounding_of(at_zero)
        self.excess, self.slope = at_zero - self.rounding, np.zeros(at_zero.shape)
        """Each limit's excess and its sensitivity to the size, at `_last`: the latest size that had a power flow."""
        self.open, self.reached = self.excess.max(axis=1) <= REACHED, np.zeros(len(reach), bool)
        self.holding, self._last, self._next = np.zeros((3, len(reach)))
        self.broken = np.where(self.open, np.inf, 0.0)
        self._unproven = np.full(len(reach), np.inf)
        """A feasible size below which there may still be a violation."""
        self._moves = np.full((2, len(reach)), np.inf)
        """The distances between the last probes within a bracket."""

    def run(self, first: Array | None = None, backend: Backend | None = None) -> "FirstLimits":
        """Start with the sizes `first`, and go on while the back end has time."""
        self._next = self._next if first is None else np.minimum(first, self.reach)
        for _ in range(_MOST_ROUNDS):
            if not len(paths := np.flatnonzero(self.open)) or (backend is not None and backend.out_of_time):
                break
            self.note(paths, self._next[paths], self.excess_at(paths, self._next[paths]))
        return self

    def rising(self, paths: Array | slice = slice(None)) -> Array:
        """Marks the limits that a larger size brings nearer, beyond rounding."""
        return self.slope[paths] * self.typical[paths, None] > REACHED

    def note(self, paths: Array, size: Array, excess: Array) -> None:
        """Take in one probe of each of some paths."""
        excess = excess - self.rounding[paths]
        holds = proven = excess.max(axis=1) <= REACHED
        if self.passage is not None:
            proven, has_moved = np.zeros((2, len(paths)), bool)
            proven[holds], has_moved[holds] = self.passage(paths[holds], self.holding[paths[holds]], size[holds])
            self._unproven[paths[proven & (has_moved | (size >= self._unproven[paths]))]] = np.inf
            self._unproven[paths[holds & ~proven]] = size[holds & ~proven]
        self.holding[paths[proven]], self.broken[paths[~holds]] = size[proven], size[~holds]
        solved = ~np.isnan(excess).any(axis=1)
        with np.errstate(all="ignore"):
            slope = (excess - self.excess[paths]) / (size - self._last[paths])[:, None]
            self.slope[paths[solved]], self.excess[paths[solved]] = slope[solved], excess[solved]
            self._last[paths[solved]] = size[solved]
            ahead = np.where(rising := self.rising(paths), -excess / slope, np.inf).min(axis=1)
        guess = np.where(solved, size + ahead, np.nan)
        if self.passage is None:
            at_once = (self.holding[paths] == 0) & (np.abs(guess) <= REACHED * self.typical[paths] / 10)
            self.reached[paths] = at_once | holds & (rising & (excess >= -REACHED)).any(axis=1)
        self._choose_next(paths, size, guess)

    def _choose_next(self, paths: Array, size: Array, guess: Array) -> None:
        low, ceiling = self.holding[paths], np.minimum(self.broken[paths], self._unproven[paths])
        # To close a bracket, a probe must get past the limit, however near the one before has come to it.
        least = (self.passage is not None) * _RESOLUTION / 2 * np.maximum(low, 1e-3 * self.typical[paths])
        # As in Brent's method, the secants converge as long as each move is at most half the one before the last.
        converges = np.maximum(np.abs(guess - size), least) <= self._moves[0, paths] / 2
        trusted = (guess > low - least) & (guess < ceiling + least) & converges
        outward = np.minimum(np.where(guess > low - least, guess, np.inf), _GROWTH * low)
        wanted = np.where(np.isinf(ceiling), outward, np.where(trusted, guess, (low + ceiling) / 2))
        wanted = np.where(ceiling - low <= 2 * least, ceiling, np.clip(wanted, low + least, ceiling - least))
        self._next[paths] = np.minimum(wanted, np.minimum(self.reach[paths], low + self.stride))
        self._moves[:, paths] = self._moves[1, paths], np.where(np.isinf(ceiling), np.inf, np.abs(wanted - size))
        is_closed = are_close(low, self.broken[paths], self.typical[paths]) & (~trusted | (self.passage is not None))
        self.open[paths] = ~(self.reached[paths] | is_closed) & (low < self.reach[paths])
