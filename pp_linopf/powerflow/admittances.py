"""A network's branches as the kernels take them: two-ports, and the matrix Y that they add up to."""

import operator
from dataclasses import fields
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Branches, subset
from pp_linopf.grid.tree import Tree
from pp_linopf.kernels import elimination, power_flow
from pp_linopf.powerflow.kernel_flows import StepSum, as_reals, both_parts

_TIMED = ("z", "y_start", "y_end", "ratio_start", "ratio_end", "tap_shift")
_latest: "WeakKeyDictionary[Tree, tuple[list[Array], Admittances | None]]" = WeakKeyDictionary()
"""By the tree of a grid, which its windows and variants share: the latest admittances, and what they were made from."""


def two_ports(branches: Branches) -> Array:
    """The two-port admittances, as steps x branches x ends x 2: each end's self and transfer admittance."""
    ratio = branches.ratio_start * np.exp(1j * (branches.shift + branches.tap_shift))
    series, across, skew = 1 / branches.z, branches.ratio_end, branches.skew.conj()
    parts = np.broadcast_arrays(
        (series + branches.y_start) / np.abs(ratio) ** 2,
        -series / (ratio.conj() * across),
        (series * skew + branches.y_end) / across**2,
        -series * skew / (ratio * across),
    )
    return np.stack(parts, axis=-1).reshape(*parts[0].shape, 2, 2)


def branch_powers(branches: Branches, voltages: Array, end: int) -> Array:
    """The complex power that enters each branch at its start, which is 0, or at its end."""
    here, there = (voltages.take(node, axis=1) for node in (branches.start, branches.end)[:: -1 if end else 1])
    ports = two_ports(branches)[:, :, end]
    with np.errstate(all="ignore"):
        return np.asarray(here * (here * ports[..., 0] + there * ports[..., 1]).conj())


class Admittances:
    """The kernels number the nodes as `place` says. `sources` are the places of the nodes whose phasor is given.

    `ends` has each branch end's own node and the other one, the start first. `two_ports` has its two admittances.
    """

    def __init__(self, nodes: int, branches: Branches, sources: Array, chunks: int) -> None:
        self.plan = elimination.plan_or_pattern(nodes, branches.start, branches.end)
        self.place, self._chunks = self.plan.position, chunks
        self.sources = self.place[sources].astype(np.uint32)
        ends = self.place[np.column_stack((branches.start, branches.end, branches.end, branches.start))]
        self.ends = np.ascontiguousarray(ends.reshape(-1, 2), np.uint32)
        varies = _varies(branches)
        self._groups = [
            (which, as_reals(two_ports(_at_steps(subset(branches, which), steps))))
            for which, steps in ((np.flatnonzero(~varies), slice(1)), (np.flatnonzero(varies), slice(None)))
            if len(which)
        ]
        """The branches that stay the same and those that vary, each with their two-ports."""
        self.two_ports = StepSum(chunks, 8 * len(branches.start))
        for which, values in self._groups:
            self.two_ports.add(values, both_parts(4 * which[:, None] + np.arange(4)))

    @staticmethod
    def of(grid: Grid, chunks: int) -> "Admittances":
        """A search solves one grid again and again with other powers.

        So admittances that do not vary are remembered.
        """
        arrays = [getattr(grid.branches, name) for name in (*_TIMED, "start", "end", "shift", "skew")]
        known_arrays, known = _latest.get(grid.tree, ([], None))
        if known is not None and all(map(operator.is_, arrays, known_arrays)):
            return known
        new = Admittances(grid.nodes, grid.branches, grid.tree.roots, chunks)
        if all(len(getattr(grid.branches, name)) == 1 for name in _TIMED):
            _latest[grid.tree] = arrays, new
        return new

    @cached_property
    def constant_factors(self) -> Array:
        """Of a Y that does not vary."""
        factors = self.matrix().at(0)
        power_flow.factorise_admittance(self.plan.starts, self.plan.targets, factors)
        return factors

    def entries(self, row: Array, column: Array) -> Array:
        """Where the kernels keep these entries of a matrix: 2 e below the diagonal or on it, and 2 e + 1 above."""
        return np.asarray(2 * self.plan.entry(row, column) + (row < column))

    def matrix(self, to_earth: tuple[tuple[Array, Array], ...] = ()) -> StepSum:
        """Y, in which a source has the row of the identity. `to_earth` are nodes, each with further admittances."""
        matrix, is_free = StepSum(self._chunks, 4 * len(self.plan.rows)), np.ones(self.plan.size)
        is_free[self.sources] = 0.0
        row, column = np.repeat(self.ends[:, 0], 2).reshape(-1, 4), self.ends.reshape(-1, 4)
        for which, values in self._groups:
            entries = both_parts(self.entries(row[which], column[which]))
            matrix.add(values, entries, np.repeat(is_free[row[which]].ravel(), 2))
        for node, admittance in to_earth:
            place = self.place[node]
            matrix.add(as_reals(admittance), both_parts(self.entries(place, place)), np.repeat(is_free[place], 2))
        matrix.add(np.ones((1, len(self.sources))), 2 * self.entries(self.sources, self.sources))
        return matrix


def _varies(branches: Branches) -> Array:
    """Marks the branches whose admittances change over the steps."""
    varies = np.zeros(len(branches.start), bool)
    for name in _TIMED:
        values = getattr(branches, name)
        if len(values) > 1:
            varies |= (values != values[:1]).any(axis=0)
    return varies


def _at_steps(branches: Branches, steps: slice) -> Branches:
    cut = {field.name: getattr(branches, field.name) for field in fields(branches)}
    return Branches(**{name: values[steps] if values.ndim == 2 else values for name, values in cut.items()})
