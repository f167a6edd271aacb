"""A program's numbers in the kernels' tables, and its laws evaluated at the iterate."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.kernels import newton
from pp_linopf.kernels.lanes import LANES, new_table
from pp_linopf.program.expr import ONE
from pp_linopf.program.program import Program
from pp_linopf.solvers.drivers.interior_point.layout import Channels, Layout, NotStepwise, smooth_blocks

_NARROW = 1e-10
"""A range of less than this share of a variable's typical size has no interior worth the name, and is fixed."""


class StepTables:
    """What does not change from one iteration to the next. Tables over the nodes have one more entry for the constant.

    A slot that a step lacks, and every slot of a spare lane, is a fixed variable or a row without bounds.
    """

    def __init__(self, program: Program, layout: Layout, lower: Array, upper: Array) -> None:
        coef = program.terms["coef"]
        if coef[layout.stray_terms].any():
            raise NotStepwise
        self.program, self.layout, self.blocks = program, layout, smooth_blocks(program)
        self.linear_coefs = self._summed(layout.term_places, coef, len(layout.linear))
        coefs = [np.empty(0), *(arg.coef.ravel() for block in self.blocks for arg in block.args)]
        self.argument_coefs = self._summed(layout.argument_places, np.concatenate(coefs), len(layout.arguments))
        self.laws = new_table(layout.law_entries * layout.chunks, 1)
        self._by_entry = self.laws.reshape(layout.law_entries, layout.chunks * LANES)
        self._multipliers = [
            None if block.priced_by is None else np.asfortranarray(layout.row_places[block.priced_by])
            for block in self.blocks
        ]

        gradient = np.zeros(program.columns.size)
        for cost in program.costs:
            if not cost.squared:
                gradient += np.bincount(cost.expr.index.ravel(), (cost.expr.coef * cost.weight).ravel(), len(gradient))
        self.steepest_cost = float(np.abs(gradient * program.columns["scale"])[1:].max())
        self.lower, self.upper, self.contradictory = self._with_limits_as_bounds(lower, upper)
        self.offsets = self.over_nodes(gradient, self._constants(), 0.0)
        """The linear cost of each variable, and the constant of each row, less an equation's bound."""

    def _summed(self, where: Array, values: Array, entries: int) -> Array:
        """A table of coefficients and their spare one. Most are the same at all steps, and one chunk then serves."""
        layout = self.layout
        summed = np.bincount(where, values, layout.chunks * (entries + 1) * LANES).reshape(-1, entries + 1, LANES)
        summed[:, -1] = 0.0
        summed[-1, :, (layout.steps - 1) % LANES + 1 :] = summed[0, :, :1] if not layout.links else 0.0
        table = new_table(1 if (summed == summed[:1]).all() else layout.chunks, entries + 1)
        table[...] = summed[: len(table)]
        return table

    def over_nodes(self, of_variables: Array | float, of_rows: Array | float, elsewhere: float) -> Array:
        table = new_table(self.layout.chunks, self.layout.nodes + 1, elsewhere)
        table.ravel()[self.layout.row_places] = of_rows
        table.ravel()[self.layout.variable_places] = of_variables
        return table

    def _constants(self) -> Array:
        rows, terms, given = self.program.rows, self.program.terms, self.layout.constant_terms
        constants = np.bincount(terms["row"][given], terms["coef"][given], rows.size)
        return constants - np.where(rows["lower"] == rows["upper"], rows["lower"], 0.0)

    def _with_limits_as_bounds(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The variables' bounds, and the steps at which they cross."""
        program, layout = self.program, self.layout
        row, column, coef = (program.terms[name][layout.bounding_terms] for name in ("row", "column", "coef"))
        factor = np.bincount(row, coef, program.rows.size)[row]
        low, high = program.rows["lower"][row], program.rows["upper"][row]
        contradictory = np.zeros(layout.steps, bool)
        contradictory[layout.row_step[row[(factor == 0) & ((low > 0) | (high < 0))]]] = True
        used = factor != 0
        ends = low[used] / factor[used], high[used] / factor[used]
        lower, upper = lower.copy(), upper.copy()
        np.maximum.at(lower, column[used], np.minimum(*ends))
        np.minimum.at(upper, column[used], np.maximum(*ends))
        margin = _NARROW * program.columns["scale"]
        contradictory[layout.variable_step[lower > upper + margin]] = True
        upper = np.where(upper - lower <= margin, lower, upper)
        return lower, upper, contradictory

    def variables(self, point: Array) -> Array:
        x = np.clip(point.ravel()[self.layout.variable_places], self.lower, self.upper)
        x[ONE] = 1.0
        return x

    def multipliers(self, point: Array) -> Array:
        """As in the sequential driver, a limit that has become a bound has none."""
        return np.where(self.layout.is_bound, 0.0, point.ravel()[self.layout.row_places])

    def evaluate_laws(self, active: Array, point: Array, has_multipliers: bool) -> None:
        """Evaluate the non-linear rows at `point` by the devices' own functions, on arrays of steps x items."""
        layout = self.layout
        newton.evaluate_arguments(active, layout.arguments, self.argument_coefs, point, self.laws)
        for block, channels, multiplier in zip(self.blocks, layout.channels, self._multipliers, strict=True):
            values = [self._read(channels, first) for first in channels.args]
            result, slopes = block.law(*values)
            found: list[tuple[int | None, Any]] = [
                (channels.result, result),
                *zip(channels.slopes, slopes, strict=True),
            ]
            if block.curvature is not None:
                y = point.take(multiplier.T).T if has_multipliers and multiplier is not None else None
                # Without multipliers a law may leave its squares out.
                for (weight, factors), square in zip(channels.squares, block.curvature(y, *values), strict=False):
                    found += [(weight, square[0]), *zip(factors, square[1], strict=True)]
            for first, numbers in found:
                if first is not None:
                    self._write(channels, first, numbers)

    def _channel(self, channels: Channels, first: int) -> Array:
        return self._by_entry[first : first + channels.width, : self.layout.steps].T

    def _read(self, channels: Channels, first: int) -> Array:
        channel = self._channel(channels, first)
        return channel.reshape(channels.shape) if channels.place is None else channel[channels.place]

    def _write(self, channels: Channels, first: int, numbers: Array | float) -> None:
        channel = self._channel(channels, first)
        if channels.place is not None:
            channel[channels.place] = numbers
        elif channels.shape == channel.shape:
            channel[...] = numbers
        else:
            channel[...] = np.broadcast_to(numbers, channels.shape).reshape(channel.shape)

    def assemble(self, active: Array, point: Array, sums: Array, matrix: Array) -> None:
        layout = self.layout
        newton.assemble(
            active, layout.linear, layout.results, layout.slopes, layout.bends, self.linear_coefs, self.argument_coefs,
            self.laws, self.offsets, point, sums, matrix,
        )  # fmt: skip

    def least_sizes(self) -> tuple[Array, Array]:
        """For each node: the scale that the program gives it, and whether that follows a value which outgrows it."""
        layout, columns = self.layout, self.program.columns
        size, grows = np.zeros(layout.nodes + 1), np.zeros(layout.nodes + 1, bool)
        size[layout.variable_node], grows[layout.variable_node] = columns["scale"], columns["grows"]
        for block in self.program.smooth:
            size[layout.row_node[block.rows]] = block.least_size
        return size[:-1], grows[:-1]

    def with_row_sizes(self, size: Array, running: Array) -> Array:
        """A row is as large as its largest term, at the laws as they were last evaluated."""
        layout, size = self.layout, np.append(size, 0.0)
        slopes = np.abs(self._by_entry[layout.slopes[:, 3] // layout.chunks]).max(
            axis=1, where=running.ravel(), initial=0.0
        )
        slopes = np.nan_to_num(slopes) * _largest(self.argument_coefs)[layout.slopes[:, 4]]
        for terms, coef in ((layout.linear, _largest(self.linear_coefs)[:-1]), (layout.slopes, slopes)):
            np.maximum.at(size, terms[:, 0], coef * size[terms[:, 1]])
            size[-1] = 0.0
        return np.where(size > 0, size, 1.0)[:-1]


def _largest(table: Array) -> Array:
    """The largest magnitude of each entry over all steps."""
    return np.maximum(table.max(axis=0), -table.min(axis=0)).max(axis=1)
