"""Curtailment by the rules that operators use, from power flows and their sensitivities.

Both rules cut the units that relieve a limit which is still broken, and no others. Cutting goes on until one of those
units relieves no broken limit any more. Then it continues with the remaining ones.
"""

from collections.abc import Callable

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.limits.measuring import peaks
from pp_linopf.search.first_limit import REACHED, crossings
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.curtailment.fleet import Fleet, relative

_LEAST_RELIEF = 1e-3
"""A unit relieves a limit if a MW less of it does at least this share of what a MW at the best place does."""

_SAFE = 3 * REACHED
"""A rule aims this far inside a limit, so that rounding never makes it look better than the optimum."""

_MOST_PASSES = 40
"""A pass mends the limits that are broken at its start. It can break others: a cut on one feeder lessens the
transformer's reactive losses, and so lifts the voltage of the next. Two such feeders take turns, with ever smaller
cuts, and need a dozen passes or more to get within the tolerance."""

_LEVELS = 8
"""The outputs that are tried, evenly from full to the least, before a step counts as beyond a rule."""

_HALVINGS = 8
"""A step with no power flow at full output takes its sensitivities at a lower one, halved up to this many times."""


def curtailed_by_rule(fleet: Fleet, rule: str, backend: Backend) -> Array:
    """The units' powers. A step that the rule cannot mend still breaks a limit with them."""
    cutting, steps = _Cutting(fleet, rule, backend), np.arange(fleet.grid.steps)
    for _ in range(_MOST_PASSES):
        before = cutting.p_mw[steps]
        cutting.mend(steps)
        if not len(steps := steps[(cutting.p_mw[steps] != before).any(axis=1)]) or backend.out_of_time:
            break
    cutting.mend_by_trial(np.flatnonzero(~cutting.holds & (cutting.least < cutting.available).any(axis=1)))
    return cutting.p_mw


class _Cutting:
    """Each step watches some limits. `relief` is steps x limits x units: the effect of a MW less, or 0 if no help."""

    def __init__(self, fleet: Fleet, rule: str, backend: Backend) -> None:
        self.fleet, self.rule, self.backend = fleet, rule, backend
        self.least, self.available = fleet.range()
        self.p_mw = self.available.copy()
        self.holds, self.is_grid_limit = np.zeros(len(self.p_mw), bool), fleet.is_grid_limit()

    def _watch(self, steps: Array) -> tuple[Array, Array, Array]:
        """By step: the broken limits' columns, their excesses (padded with -inf), and each unit's relief of them."""
        p_mw, collapsed = self.p_mw[steps], None
        for _ in range(_HALVINGS):
            grid, flows, excess = self.fleet.excesses(steps, p_mw, self.backend)
            collapsed = ~flows.solved if collapsed is None else collapsed
            if flows.solved.all():
                break
            p_mw = np.where(flows.solved[:, None], p_mw, (p_mw + self.least[steps]) / 2)
        assert collapsed is not None
        broken = excess > REACHED
        self.holds[steps] = ~collapsed & ~broken.any(axis=1)
        nearest = np.flatnonzero(collapsed & flows.solved & ~broken.any(axis=1))
        if self.is_grid_limit.any():  # A net may have no limit at all.
            broken[nearest, self._nearest(excess[nearest])] = True
        rows, columns = np.nonzero(peaks(grid, self.fleet.limits(grid), excess, broken))
        place = np.arange(len(rows)) - np.searchsorted(rows, rows)
        shape = len(steps), place.max(initial=0) + 1
        watched, values = np.zeros(shape, np.intp), np.full(shape, -np.inf)
        relief, sensitivities = (
            np.zeros((*shape, len(self.fleet.units))),
            self.fleet.sensitivities(grid, flows.points, (rows, columns), self.backend),
        )
        watched[rows, place], values[rows, place] = (
            columns,
            np.where(collapsed[rows], np.inf, excess[rows, columns] + _SAFE),
        )
        relief[rows, place] = np.where(relative(sensitivities) >= _LEAST_RELIEF, sensitivities, 0.0)
        return watched, values, relief

    def _nearest(self, excess: Array) -> Array:
        return np.where(self.is_grid_limit, excess, -np.inf).argmax(axis=1)

    def mend(self, steps: Array) -> None:
        watched, values, relief = self._watch(steps)
        for _ in range(2 * watched.shape[1] + 2):
            if not (going := (values > REACHED).any(axis=1)).any() or self.backend.out_of_time:
                break
            steps, watched, values, relief = steps[going], watched[going], values[going], relief[going]
            relief *= (values > REACHED)[..., None] & (self.p_mw[steps] > self.least[steps])[:, None]
            values[~(on := relief.any(axis=(1, 2)))] = -np.inf
            if on.any():
                values[on] = self._cut(steps[on], watched[on], values[on], relief[on])

    def _cut(self, steps: Array, watched: Array, values: Array, relief: Array) -> Array:
        """Cut until some unit has no broken limit left to relieve. Return the watched limits' excesses there."""
        start, kinds, every = self.p_mw[steps], _kinds_of_units(relief > 0), np.arange(len(steps))
        end = np.where(relief.any(axis=1), self.least[steps], start)
        powers = self._path(steps, start, end, relief.max(axis=1))
        seen = np.where(np.isinf(values), values, -np.inf)

        def of_least_needed(rows: Array, own: Array) -> Array:
            needs = np.where(kinds[rows], own[:, None], -np.inf).max(axis=2)
            least = np.where(kinds[rows].any(axis=2), needs, np.inf).min(axis=1, keepdims=True)
            return np.where(np.isinf(least), np.nan, least)

        def excess_at(rows: Array, left: Array) -> Array:
            own = np.take_along_axis(
                self.fleet.excesses(steps[rows], powers(rows, left), self.backend)[2], watched[rows], axis=1
            )
            least = of_least_needed(rows, own := np.where(np.isnan(own), np.inf, own + _SAFE))
            holds = (least[:, 0] <= REACHED) | (left == 0)
            seen[rows[holds]] = own[holds]
            return least

        at_end, left = excess_at(every, np.zeros(len(steps))), np.zeros(len(steps))
        on = np.flatnonzero(at_end[:, 0] <= REACHED)
        left[on] = crossings(
            lambda rows, shares: excess_at(on[rows], shares), at_end[on], of_least_needed(on, values[on])
        )
        self.p_mw[steps] = powers(every, left)
        return np.where(values > REACHED, seen, values)

    def _path(self, steps: Array, start: Array, end: Array, relief: Array) -> "_Path":
        if self.rule == "pro_rata":
            return _pro_rata(start, end, self.available[steps])
        return _last_in_first_out(start, end, relief)

    def mend_by_trial(self, steps: Array) -> None:
        """For steps where the sensitivities mislead: near voltage collapse, more output can lower a voltage.

        All units are cut by the rule until the limits hold. The sensitivities there show which units relieve the
        binding limit, and the cut is made again among those alone.
        """
        steps = self._cut_until_all_holds(steps, np.ones((len(steps), len(self.fleet.units)), bool))
        if len(steps) and self.is_grid_limit.any():
            grid, flows, excess = self.fleet.excesses(steps, self.p_mw[steps], self.backend)
            pairs = np.arange(len(steps)), self._nearest(excess)
            relief = relative(self.fleet.sensitivities(grid, flows.points, pairs, self.backend))
            self._cut_until_all_holds(steps, relief >= _LEAST_RELIEF)

    def _cut_until_all_holds(self, steps: Array, units: Array) -> Array:
        """From full output, among the `units` that are marked for each step. Return the steps that this mends."""
        start = self.available[steps]
        powers = self._path(steps, start, np.where(units, self.least[steps], start), np.ones(start.shape))

        def excess_at(rows: Array, left: Array) -> Array:
            _, flows, excess = self.fleet.excesses(steps[rows], powers(rows, left), self.backend)
            own = np.where(self.is_grid_limit, excess + _SAFE, excess)
            return np.where(flows.solved, own.max(axis=1, initial=-1.0), np.nan)[:, None]

        left, excess = np.ones(len(steps)), np.full((len(steps), 1), np.nan)
        before = excess.copy()
        for level in range(_LEVELS - 1, -1, -1):
            if not len(rows := np.flatnonzero(~(excess[:, 0] <= REACHED))) or self.backend.out_of_time:
                break
            left[rows], before[rows] = level / _LEVELS, excess[rows]
            excess[rows] = excess_at(rows, left[rows])
        on = np.flatnonzero(excess[:, 0] <= REACHED)
        rise = crossings(
            lambda rows, shares: excess_at(on[rows], left[on[rows]] + shares / _LEVELS), excess[on], before[on]
        )
        self.p_mw[steps[on]] = powers(on, left[on] + rise / _LEVELS)
        return steps[on]


_Path = Callable[[Array, Array], Array]
"""The units' powers at some rows, with a share of the way left to go: 1 at its start, and 0 at its end."""


def _pro_rata(start: Array, end: Array, available: Array) -> _Path:
    """All keep the same share of what they have available, as far as they may go down."""
    kept = np.where(start > end, start / np.maximum(available, 1e-300), 0.0).max(axis=1)
    return lambda rows, left: np.clip(available[rows] * (kept[rows] * left)[:, None], end[rows], start[rows])


def _last_in_first_out(start: Array, end: Array, relief: Array) -> _Path:
    """Progress along the path is measured in relief, not in MW, so that the excess falls nearly linearly."""
    reach, per_relief = np.cumsum((start - end) * relief, axis=1), 1 / np.maximum(relief, 1e-100)

    def powers(rows: Array, left: Array) -> Array:
        ahead = reach[rows] - (reach[rows, -1] * (1 - left))[:, None]
        return np.minimum(end[rows] + np.maximum(ahead, 0.0) * per_relief[rows], start[rows])

    return powers


def _kinds_of_units(relieves: Array) -> Array:
    """Steps x kinds x limits. Units that relieve the same limits are of one kind, and there are usually few kinds."""
    weights = np.random.default_rng(0).random(relieves.shape[1])
    keys = np.einsum("slu,l->su", relieves, weights)
    kinds, every = [], np.arange(len(keys))
    while keys.any():
        unit = keys.argmax(axis=1)
        kinds.append(relieves[every, :, unit] & (keys[every, unit] > 0)[:, None])
        keys[keys == keys[every, unit, None]] = 0.0
    return np.stack(kinds, axis=1)
