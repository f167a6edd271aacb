"""What each unit that may be cut loses at each step, and to which limit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.grid.controlled_units import inverters_that_may_be_cut
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.curtailment.causes import NO_LIMIT, blamed_limits, by_limit
from pp_linopf.studies.curtailment.fleet import Fleet
from pp_linopf.studies.curtailment.other_generation import fed_in

_NOTICEABLE = 1e-5
"""As a share of what a unit has available, or of a kW: less than this is a solver's noise, and no curtailment."""


class Accounts:
    """Arrays are steps x units, in MW: first the sgens in the order of their table, and then the `others`."""

    def __init__(self, fleet: Fleet, others: dict[str, Array]) -> None:
        self.fleet, self.units, grid = fleet, {"sgen": np.sort(fleet.units)} | others, fleet.grid
        self.nodes = np.concatenate([grid.units[name].node[on] for name, on in self.units.items()])
        powers = {name: grid.units[name].p if name == "sgen" else fed_in(grid.units[name]) for name in self.units}
        self.available = np.hstack(
            [np.broadcast_to(powers[name].take(on, axis=1), (grid.steps, len(on))) for name, on in self.units.items()]
        )
        self.taken = np.zeros(self.available.shape)
        self.blamed = np.full(self.available.shape, NO_LIMIT, np.int32)
        self.mended = np.zeros(grid.steps, bool)
        saturates = any(law.saturates for law, _, _ in inverters_that_may_be_cut(grid))
        self._given_up = np.zeros(self.available.shape) if saturates else None
        """What inverters give up by themselves at full output, to make room for their Q."""

    def _lost(self, steps: Array, points: OperatingPoints) -> Array:
        """The MW by which each unit's output at `points` is below its available power.

        A voltage-dependent load is counted by its set point, which is what the study decides.
        """
        given = []
        for name, on in self.units.items():
            units, p_mw = self.fleet.grid.units[name], points[name].real
            if units.demand is not None:
                p_mw = p_mw / units.demand.factor("p", points["vm"][:, units.node] ** 2)[0]
            given.append(units.sign * p_mw.take(on, axis=1))
        available = self.available[steps]
        lost = np.minimum(available - np.hstack(given), available)
        return np.where(lost >= _noise(available), lost, 0.0)

    def reset(self, steps: Array, full: OperatingPoints) -> None:
        """Start some steps afresh, from their power flows at `full` output."""
        self.taken[steps], self.blamed[steps], self.mended[steps] = 0.0, NO_LIMIT, False
        if self._given_up is not None:
            self.taken[steps] = self._given_up[steps] = self._lost(steps, full)

    def would_gain(self, steps: Array, points: OperatingPoints) -> Array:
        """Marks the steps that have no feasible dispatch yet, or that would lose less at `points`."""
        if not self.mended[steps].any():
            return np.ones(len(steps), bool)
        return ~self.mended[steps] | (self._lost(steps, points).sum(axis=1) < self.taken[steps].sum(axis=1))

    def enter(self, steps: Array, grid: Grid, points: OperatingPoints, backend: Backend) -> None:
        """Record the curtailment at some feasible steps. `grid` has only those, and `points` are its power flows."""
        self.taken[steps], self.mended[steps] = self._lost(steps, points), True
        blamed = blamed_limits(self.fleet, grid, points, self.nodes, backend)
        if self._given_up is not None:
            blamed[self.taken[steps] <= self._given_up[steps] + _noise(self.available[steps])] = NO_LIMIT
        self.blamed[steps] = blamed

    def by_unit(self, hours: Array) -> pd.DataFrame:
        """By element and label. Each step stands for its `hours`."""
        units = self.fleet.grid.units
        rows = [(name, label) for name, on in self.units.items() for label in units[name].labels[on].tolist()]
        columns = {"available_mwh": self.available, "curtailed_mwh": self.taken, "hours": self.taken != 0}
        return pd.DataFrame({name: hours @ own for name, own in columns.items()}, pd.Index(rows, tupleize_cols=False))

    def by_limit(self, hours: Array) -> pd.DataFrame:
        return by_limit(self.fleet, self.taken, self.blamed, hours)


def totals_by_unit(parts: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, list[str], list[Any]]:
    """The result's `curtailment`, and each row's element and label. Rows other than sgens read like "gen 0"."""
    table = pd.concat(parts).groupby(level=0, sort=False).sum()
    table.insert(2, "share", table["curtailed_mwh"] / table["available_mwh"].where(table["available_mwh"] > 0, np.inf))
    elements, labels = map(list, zip(*table.index, strict=True))
    rows = [label if name == "sgen" else f"{name} {label}" for name, label in table.index]
    return table.set_axis(pd.Index(rows, name="sgen")), elements, labels


def totals_by_limit(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The result's `causes`, the worst first. The windings of a trafo3w share one limit."""
    table = pd.concat(parts)
    table = table[table["curtailed_mwh"] > 0].groupby(["element", "index", "limit"], as_index=False, sort=False).sum()
    return table.sort_values("curtailed_mwh", ascending=False, kind="stable", ignore_index=True)


def _noise(available: Array) -> Array:
    return _NOTICEABLE * np.maximum(available, 1e-3)
