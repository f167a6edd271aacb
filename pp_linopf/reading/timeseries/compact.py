"""A profile as the user gave it. It becomes a value for each step and row only for the steps that are being solved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array


def shaped(shapes: Array, shape_of: Array, factor: Array) -> Array:
    """Steps x elements: each one's column of `shapes`, times its factor."""
    values = shapes.take(shape_of, axis=1)
    values *= factor
    return values


@dataclass(frozen=True)
class CompactProfile:
    """For a table of `size` rows. Each of `rows` follows a column of `shapes`, which has a row for each step.

    That column is its `shape_of`, times its `factor`. Without those, each row has a column of its own, as it stands.
    `shapes` may be the user's own array, so it is never written to, and never becomes a part of a result.
    """

    shapes: Array
    rows: Array
    size: int
    shape_of: Array | None = None
    factor: Array | None = None
    steps: Array | None = None
    """The rows of `shapes` that count, if not all do."""

    def __len__(self) -> int:
        return len(self.shapes if self.steps is None else self.steps)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker is sent its own steps only."""
        return CompactProfile, (self._own_shapes(), self.rows, self.size, self.shape_of, self.factor)

    def at(self, steps: Array) -> "CompactProfile":
        return replace(self, steps=steps if self.steps is None else self.steps[steps])

    def with_rows(self, rows: Array, values: Array) -> "CompactProfile":
        """With further rows of the table, each of which has a column of `values`."""
        own = self._own_shapes()
        shapes, rows = np.hstack((own, values)), np.append(self.rows, rows)
        if self.shape_of is None or self.factor is None:
            return CompactProfile(shapes, rows, self.size)
        shape_of = np.append(self.shape_of, np.arange(own.shape[1], shapes.shape[1]))
        return CompactProfile(shapes, rows, self.size, shape_of, np.append(self.factor, np.ones(values.shape[1])))

    def _own_shapes(self) -> Array:
        if self.steps is None:
            return self.shapes
        is_run = len(self.steps) and (np.diff(self.steps) == 1).all()
        return self.shapes[self.steps[0] : self.steps[-1] + 1] if is_run else self.shapes[self.steps]

    def of_rows(self) -> Array:
        """Steps x `rows`."""
        return self._scaled(self._own_shapes())

    def _scaled(self, shapes: Array) -> Array:
        return shapes if self.shape_of is None or self.factor is None else shaped(shapes, self.shape_of, self.factor)

    def _in_table(self, values: Array) -> Array:
        if np.array_equal(self.rows, np.arange(self.size)):
            return np.array(values, order="C") if self.shape_of is None else values
        table = np.full((len(values), self.size), np.nan)
        table[:, self.rows] = values
        return table

    def expanded(self) -> Array:
        """Steps x all rows of the table, with NaN for those that it leaves out."""
        return self._in_table(self.of_rows())

    def of_row(self, row: int) -> Array:
        """At each step, for one row of the table."""
        (item,) = np.flatnonzero(self.rows == row)
        if self.shape_of is None or self.factor is None:
            return self._own_shapes()[:, item]
        return self._own_shapes()[:, self.shape_of[item]] * self.factor[item]

    def extremes(self, skips_nan: bool = True) -> Array:
        """Like two steps of `expanded`: each row's lowest value, and its highest."""
        shapes, (lower, higher) = self._own_shapes(), (np.fmin, np.fmax) if skips_nan else (np.minimum, np.maximum)
        ends = self._scaled(np.array([lower.reduce(shapes), higher.reduce(shapes)]))
        return self._in_table(np.sort(ends, axis=0))  # A negative factor swaps the two.
