"""The taps and banks with discrete positions, and the combinations that are open to them."""

import copy
import itertools
import math
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.parallel import Tie, parallel_ties
from pp_linopf.grid.data import Grid
from pp_linopf.opf import batched
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.solvers.backend import Backend

_MOST_IN_A_BOX = 3
"""Up to this many groups, a neighbourhood has every combination of single moves. Beyond, one group moves at a time."""


class Devices:
    """Positions have the taps and then the banks on their last axis. Continuous taps are left out.

    Parallel transformers move as one group. `settings` lists, for each group, its members and their joint positions.
    """

    def __init__(self, grid: Grid, spec: ProblemSpec) -> None:
        both, taps = (grid.taps, grid.banks), len(grid.taps.place)
        self.discrete = np.append(np.full(taps, spec.discrete_taps), np.ones(len(grid.banks.place), bool))

        def joined(name: str) -> Array:
            return np.concatenate([getattr(controls, name) for controls in both])[self.discrete]

        self.low, self.high, self.before = np.ceil(joined("low")), np.floor(joined("high")), joined("before")
        prices = [
            np.broadcast_to(spec.weighted_move_prices(grid, controls), (grid.steps, len(controls.place)))
            for controls in both
        ]
        self.off_load = joined("off_load") & spec.ties_positions(grid)
        self.move_prices = np.hstack(prices)[:, self.discrete]
        self.settings = self._groups(list(parallel_ties(grid, True)) if taps and spec.discrete_taps else [])
        self.present = self.nearest(joined("position")[None])[0] if self.combinations else joined("position")

        self.search_limits = spec.search_limits
        self._spec = replace(spec, moves="free", final_energy=None)

    def moving_directly(self) -> "Devices":
        """The same, but each step pays for reaching its positions straight from those before the horizon."""
        other = copy.copy(self)
        other._spec = replace(self._spec, moves="direct")
        return other

    def _groups(self, ties: list[Tie]) -> list[tuple[list[int], Array]]:
        groups: list[tuple[list[int], Array]] = []
        for device, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            own = np.arange(low, high + 1)
            tie = next((tie for tie in ties if tie.taps[1] == device), None)
            if tie is None:
                groups.append(([device], own[:, None]))
                continue
            number = next(number for number, (members, _) in enumerate(groups) if tie.taps[0] in members)
            members, settings = groups[number]
            level = settings[:, [members.index(tie.taps[0])]] * tie.weights[0] + own * tie.weights[1]
            old, new = np.nonzero((level >= tie.low - 1e-9) & (level <= tie.high + 1e-9))
            groups[number] = [*members, device], np.column_stack((settings[old], own[new]))
        return groups

    @property
    def combinations(self) -> int:
        return math.prod(len(settings) for _, settings in self.settings)

    def _numbers(self, positions: Array) -> Array:
        distances = [np.abs(positions[:, None, members] - settings).sum(axis=-1) for members, settings in self.settings]
        return np.column_stack([distance.argmin(axis=1) for distance in distances])

    def _at(self, numbers: Array) -> Array:
        positions = np.empty((*numbers.shape[:-1], len(self.low)))
        for group, (members, settings) in enumerate(self.settings):
            positions[..., members] = settings[np.clip(numbers[..., group], 0, len(settings) - 1)]
        return positions

    def nearest(self, positions: Array) -> Array:
        return self._at(self._numbers(positions))

    def held_at_extremes(self, path: Array) -> list[Array]:
        """The path with its off-load positions at their lowest, their median and their highest throughout."""
        if not self.off_load.any():
            return []
        return [self.nearest(np.where(self.off_load, held, path)) for held in np.quantile(path, (0, 0.5, 1), axis=0)]

    def every(self) -> Array:
        return self._at(np.array(list(itertools.product(*(range(len(settings)) for _, settings in self.settings)))))

    def around(self, path: Array) -> Array:
        """For each step of a path, its own combination and the neighbouring ones."""
        count = len(self.settings)
        if count <= _MOST_IN_A_BOX:
            moves = np.array(list(itertools.product((0, -1, 1), repeat=count)))
        else:
            moves = np.vstack((np.zeros(count, int), np.eye(count, dtype=int), -np.eye(count, dtype=int)))
        return self._at(self._numbers(path)[:, None] + moves)

    def padded(self, positions: Array) -> Array:
        """With NaN for the continuous taps, as `Problem.within` takes them."""
        padded = np.full((len(positions), len(self.discrete)), np.nan)
        padded[:, self.discrete] = positions
        return padded

    def solve(
        self, grid: Grid, backend: Backend, steps: Array, low: Array, high: Array, *, with_points: bool = False
    ) -> batched.StepOptima:
        """Some steps, each on its own, with positions anywhere from `low` to `high`."""
        ranges = self.padded(low), self.padded(high)
        return batched.solve_in_batches(grid, self._spec, backend, steps, ranges, with_points=with_points)
