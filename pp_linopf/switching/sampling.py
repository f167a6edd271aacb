"""Ranking radial topologies over a horizon that is too long to screen each of them at every step.

They are ranked on a sample of the steps. The leading ones are then screened at all steps, which corrects the sample in
two ways: the steps at which they break limits or set a peak join it, and the typical steps are chosen again, to
reproduce the true differences between those topologies. In the end the leaders are ordered by all steps.
"""

from collections.abc import Mapping

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.objective import typical_price
from pp_linopf.grid.data import Grid
from pp_linopf.search.screen_then_solve import least
from pp_linopf.search.typical_steps import TypicalSteps, typical_steps
from pp_linopf.solvers.backend import Backend
from pp_linopf.switching.ranking import Merit, Ranking, StepFigures, ranked_trees
from pp_linopf.switching.screen import Screen
from pp_linopf.switching.sections import Sections

_TYPICAL_STEPS, _HARD_STEPS, _MOST_SAMPLES = 16, 3, 5
"""The typical steps in a sample, the critical steps that are added to it in each round, and the most rounds."""

_ALL_STEPS_WORK, _FEWEST_LEADERS = 5e6, 2
"""The work allowed for screening the leading topologies at all steps, in nodes times steps; and their least number."""

_MOST_COMPARED = 5
"""The sample is fitted to the differences between at most this many topologies and the best."""


class TreeRanker:
    """`typical` are the steps that stand for the horizon, and `hard` those that are kept for their extremes."""

    def __init__(
        self,
        grid: Grid,
        sections: Sections,
        stays_on: Array,
        weights: Mapping[str, float],
        backend: Backend,
        most_operations: float,
    ) -> None:
        self.grid, self.sections, self.stays_on, self.weights = grid, sections, stays_on, weights
        self.backend, self.most_operations = backend, most_operations
        self.price = typical_price(grid, weights)
        self.samples = grid.steps > _TYPICAL_STEPS + _HARD_STEPS * _MOST_SAMPLES
        self.features = _demand_and_prices(grid) if self.samples else np.empty((grid.steps, 0))
        self.typical = (
            typical_steps(self.features, _TYPICAL_STEPS, grid.counts)
            if self.samples
            else TypicalSteps.all_of(grid.counts)
        )
        self.hard = np.empty(0, np.intp)
        self.is_fitted = False

    def ranked(self, powers: Mapping[str, Array], starts: Array, caution: float | None) -> Ranking:
        """A MW of relief costs `caution` times the typical price. With None, a topology that needs any ranks last.

        Only the first call changes the typical steps, so that optima on them stay comparable.
        """
        if not self.samples:
            return self._on_sample(powers, starts, caution)
        whole = self._merit(powers, np.arange(self.grid.steps), self.grid.counts, caution)
        leaders, screened = max(int(_ALL_STEPS_WORK // whole.screen.effort), _FEWEST_LEADERS), _Screened(whole)
        for _ in range(_MOST_SAMPLES):
            ranking = self._on_sample(powers, starts, caution)
            if self.backend.out_of_time:
                return ranking
            found_hard_steps = self._add_hard_steps(screened(ranking.states[:1]))
            if self.is_fitted and not found_hard_steps:
                break
            if not self.is_fitted:
                self._fit_to(screened(_varied(ranking, min(leaders, _MOST_COMPARED))), caution is not None)
            starts = np.vstack((starts, ranking.states[:1]))
        return _reordered(ranking, *whole.totals(ranking.states[:leaders], screened(ranking.states[:leaders])))

    def _on_sample(self, powers: Mapping[str, Array], starts: Array, caution: float | None) -> Ranking:
        hard = np.setdiff1d(self.hard, self.typical.steps)
        steps, weights = np.append(self.typical.steps, hard), np.append(self.typical.weights, np.zeros(len(hard)))
        return ranked_trees(self._merit(powers, steps, weights, caution), starts, self.most_operations, self.backend)

    def _merit(self, powers: Mapping[str, Array], steps: Array, weights: Array, caution: float | None) -> Merit:
        at_steps = {name: own[steps] if len(own) > 1 else own for name, own in powers.items()}
        return Merit(
            screen=Screen(self.grid.window(steps), self.sections, self.stays_on, at_steps, self.backend),
            weights=self.weights,
            price=self.price,
            hours=weights * self.grid.step_h,
            relief_price=None if caution is None else caution * self.price,
        )

    def _add_hard_steps(self, leader: StepFigures) -> bool:
        """Add the steps at which the leader needs more relief than on the sample, or sets a peak. True if any."""
        sample, relief = np.append(self.typical.steps, self.hard), leader.relief[0]
        harder = np.flatnonzero(relief > relief[sample].max())
        new = harder[np.argsort(-relief[harder], kind="stable")[:_HARD_STEPS]]
        if self.grid.peaks is not None:
            new = np.union1d(new, np.setdiff1d(leader.imported[0][:, self.grid.peaks.units].argmax(axis=0), sample))
        self.hard = np.append(self.hard, new)
        return bool(len(new))

    def _fit_to(self, trees: StepFigures, relief_is_bought: bool) -> None:
        """Choose the typical steps again. The first of the `trees` is the best."""
        features = [self.features, (trees.rate[1:] - trees.rate[0]).T, *[trees.relief.T] * relief_is_bought]
        self.typical = typical_steps(np.hstack(features), _TYPICAL_STEPS, self.grid.counts)
        self.is_fitted = True


class _Screened:
    """The figures of topologies at all steps. Each is screened once."""

    def __init__(self, merit: Merit) -> None:
        self.merit = merit
        self.known: dict[bytes, tuple[Array, ...]] = {}

    def __call__(self, states: Array) -> StepFigures:
        if new := [state for state in states if state.tobytes() not in self.known]:
            for state, *figures in zip(new, *self.merit.by_step(np.array(new)), strict=True):
                self.known[state.tobytes()] = tuple(figures)
        return StepFigures(*map(np.array, zip(*(self.known[state.tobytes()] for state in states), strict=True)))


def _demand_and_prices(grid: Grid) -> Array:
    """Steps x features. Losses grow with the square of the demand, and a bill with demand times price."""
    demand = grid.given_demand().real.sum(axis=1)
    features = [demand, demand**2]
    for units in grid.units.values():
        for cost in (units.p_cost, units.q_cost, units.redispatch_cost):
            for prices in () if cost is None else (cost.c1, cost.c2, cost.rise):
                if prices is not None and len(prices) > 1:
                    varies = np.ptp(prices, axis=0) > 0
                    features += [price * demand for price in prices[:, varies & units.slack].T]
                    features += [prices[:, varies].mean(axis=1)] if varies.any() else []
    return np.column_stack(features)


def _varied(ranking: Ranking, count: int) -> Array:
    """The best topology, and others from all along the ranking that keep the limits as well as it does."""
    alike = np.flatnonzero(ranking.relief <= ranking.relief[0])
    return ranking.states[np.unique(alike[np.linspace(0, len(alike) - 1, count).round().astype(int)])]


def _reordered(ranking: Ranking, relief: Array, objective: Array) -> Ranking:
    """The ranking with the true `relief` and `objective` of its first few topologies. The others stay behind them."""
    leaders = len(relief)
    relief, objective = np.append(relief, ranking.relief[leaders:]), np.append(objective, ranking.objective[leaders:])
    order = np.append(least(np.arange(leaders), leaders, relief, objective), np.arange(leaders, len(relief)))
    return Ranking(ranking.states[order], relief[order], objective[order], ranking.is_complete)
