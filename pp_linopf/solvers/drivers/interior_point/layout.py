"""Where each variable, row and term of a program lies in the pattern that all its steps share.

A slot is the same variable, or the same row, at every step. Each slot becomes a node of the Newton matrix. A row that
reaches back to the step before is a linking row, or link. It has a second node there, for that step's terms.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.kernels import elimination
from pp_linopf.kernels.lanes import chunks_for, places
from pp_linopf.program.expr import ONE, Expr
from pp_linopf.program.program import CostTerm, Curvature, Law, PricedCurvature, Program

_REMEMBERED_TERMS = 1_500_000
"""The batches of a long horizon repeat one layout. One of up to this many terms is kept for the next program."""

_recent: deque["Layout"] = deque(maxlen=2)

_of_large_programs: WeakKeyDictionary[Program, "Layout"] = WeakKeyDictionary()
"""A larger one is kept only as long as its program, which may be solved again, or be followed by another round."""


class NotStepwise(Exception):
    """The program has cones, variables of the whole horizon, or rows that reach further than the step before."""


@dataclass(frozen=True, kw_only=True)
class Smooth:
    """A block of non-linear rows, or without `rows`, of squared costs or of curvature alone."""

    args: Sequence[Expr]
    law: Law
    curvature: Curvature | None
    rows: Array | None
    priced_by: Array | None = None
    """The rows whose multipliers the curvature takes."""


@dataclass(frozen=True, kw_only=True)
class Channels:
    """Where a `Smooth` block's numbers lie in the table of laws.

    That table is entries x steps, so that a law can work on it in place. Each quantity has a channel of `width`
    entries. A square has a channel for its weight, and one for each factor that it uses. A block that is not
    steps x items has the `place` of each of its items.
    """

    shape: tuple[int, ...]
    place: tuple[Array, Array] | None
    width: int
    args: list[int]
    result: int
    slopes: list[int]
    squares: list[tuple[int, list[int | None]]]


def smooth_blocks(program: Program) -> list[Smooth]:
    def squared(cost: CostTerm, value: Array) -> tuple[Array, list[Array]]:
        return cost.weight * value * value, [2 * cost.weight * value]

    def nothing(_: Array) -> tuple[float, list[float]]:
        return 0.0, [0.0]

    def bent(weight: Array, *_: Array | None) -> list[tuple[Array, list[float]]]:
        return [(weight, [1.0])]

    def priced(own: PricedCurvature, y: Array | None, _: Array) -> list[tuple[Array, list[float]]]:
        return [(own.weight(y), [1.0])]

    blocks = [
        Smooth(args=own.args, law=own.law, curvature=own.curvature, rows=own.rows, priced_by=own.rows)
        for own in program.smooth
    ]
    blocks += [
        Smooth(args=[cost.expr], law=partial(squared, cost), curvature=partial(bent, cost.weight), rows=None)
        for cost in program.costs
        if cost.squared
    ]
    return blocks + [
        Smooth(args=[own.expr], law=nothing, curvature=partial(priced, own), rows=None, priced_by=own.rows)
        for own in program.priced_curvature
    ]


def layout_of(program: Program, steps: int) -> "Layout":
    outline = _outline(program, steps)
    known = (*_recent, *list(_of_large_programs.values()))
    layout = next((other for other in known if other.has_outline(outline)), None)
    if layout is None:
        try:
            layout = Layout(program, steps, outline)
        except elimination.TooDense:
            raise NotStepwise from None
    if program.terms.size > _REMEMBERED_TERMS:
        _of_large_programs[program] = layout
    elif layout not in _recent:
        _recent.append(layout)
    return layout


def _outline(program: Program, steps: int) -> list[Array]:
    """All that a layout depends on."""
    if program.cones:
        raise NotStepwise
    blocks = smooth_blocks(program)
    return [
        np.array([steps, *(ids.size for _, ids in (*program.variable_blocks, *program.row_blocks))]),
        np.array([name for name, _ in (*program.variable_blocks, *program.row_blocks)]),
        program.rows["step"],
        program.rows["violation_unit"] > 0,
        program.terms["row"],
        program.terms["column"],
        *(arg.index for block in blocks for arg in block.args),
    ]


def ranks(step: Array) -> Array:
    """Number the items of each step from zero."""
    order = np.argsort(step, kind="stable")
    rank = np.empty(len(step), np.intp)
    rank[order] = np.arange(len(step)) - np.searchsorted(step[order], step[order])
    return rank


def _distinct(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The number of each pair among the distinct pairs, and those, in order."""
    span = int(second.max(initial=0)) + 1
    number, keys = pd.factorize(first.astype(np.int64) * span + second, sort=True)
    return number, keys // span, keys % span


def _pairs_of_equals(values: Array) -> tuple[Array, Array]:
    """The positions of all ordered pairs of equal values. Each also pairs with itself."""
    order = np.argsort(values, kind="stable")
    first, end = (np.searchsorted(values[order], values, side) for side in ("left", "right"))
    one = np.repeat(np.arange(len(values)), end - first)
    return one, order[first[one] + ranks(one)]


def _listed(*columns: Array) -> Array:
    return np.ascontiguousarray(np.column_stack(columns), np.uint32)


class Layout:
    """The lists by which the kernels work, and the places in their tables of the program's own numbers.

    `linear` has (row, variable, entry of the matrix) for each linear coefficient, and `arguments` (argument, variable)
    for each coefficient within a law's argument. `results` has (row, result), and `slopes` (row, variable, entry,
    slope, coefficient). `bends` has (entry, weight) and twice (factor, coefficient).

    The constant 1 is the node after the last. It also stands for the objective, as a row whose multiplier is 1. Its
    entries all go to a spare one after the matrix.
    """

    def __init__(self, program: Program, steps: int, outline: list[Array]) -> None:
        self.steps, self.chunks, self.outline = steps, chunks_for(steps), outline
        self._number_variables(program)
        self._number_rows(program)
        term_step, term_coef, (row, column, reaches_back) = self._collect_linear_terms(program)
        self._number_nodes(program, row, column, reaches_back)
        row = self._row_node[row] + self.links * reaches_back
        kept = (row < self.nodes) & (column < self._variables)
        # Constants, and the terms of limits that have become bounds, go to a spare coefficient after the last.
        self.constant_terms = np.flatnonzero(program.terms["column"] == ONE)
        coef = np.where(kept, np.cumsum(kept) - 1, kept.sum())
        self.term_places = places(term_step, coef[term_coef], int(kept.sum()) + 1)
        self._lay_out_laws(program)
        self._plan_elimination(row[kept], self._variable_node[column[kept]])

    def has_outline(self, outline: list[Array]) -> bool:
        return len(self.outline) == len(outline) and all(map(np.array_equal, self.outline, outline))

    def _number_variables(self, program: Program) -> None:
        """The constant has the slot after the last."""
        self.variable_step, self._variable_slot = np.zeros((2, program.columns.size), np.intp)
        self._variables = 0
        for _, ids in program.variable_blocks[1:]:
            if ids.ndim < 2 or len(ids) != self.steps:
                raise NotStepwise
            by_step = ids.reshape(self.steps, ids.size // self.steps)
            self.variable_step[by_step] = np.arange(self.steps)[:, None]
            self._variable_slot[by_step] = self._variables + np.arange(by_step.shape[1])
            self._variables += by_step.shape[1]
        self._variable_slot[ONE] = self._variables

    def _number_rows(self, program: Program) -> None:
        self.row_step, self._row_slot = program.rows["step"], np.zeros(program.rows.size, np.intp)
        self._rows = 0
        for _, ids in program.row_blocks:
            rank = ranks(self.row_step[ids.ravel()])
            self._row_slot[ids.ravel()] = self._rows + rank
            self._rows += int(rank.max(initial=-1)) + 1

    def _collect_linear_terms(self, program: Program) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """Terms with the same slots share a coefficient.

        Return each term's step and coefficient; and each coefficient's row, its variable, and whether it reaches back.
        """
        row, column = program.terms["row"], program.terms["column"]
        lag = np.where(column == ONE, 0, self.row_step[row] - self.variable_step[column])
        self.stray_terms = np.flatnonzero((lag < 0) | (lag > 1))
        """They fit no step. A horizon's first step has some, whose coefficients are zero."""
        column = self._variable_slot[column]
        lag[self.stray_terms], column[self.stray_terms] = 0, self._variables
        number, lagged_row, column = _distinct(2 * self._row_slot[row] + lag, column)
        return self.row_step[row] - lag, number, (lagged_row // 2, column, lagged_row % 2 == 1)

    def _number_nodes(self, program: Program, row: Array, column: Array, reaches_back: Array) -> None:
        """Variables, rows, links, and the links of the next step. A limit on one variable becomes its bound."""
        is_link, is_smooth, is_hard = np.zeros((3, self._rows), bool)
        is_link[row[reaches_back]] = True
        is_hard[self._row_slot[program.rows["violation_unit"] == 0]] = True
        for block in program.smooth:
            is_smooth[self._row_slot[block.rows]] = True
        if (is_link & is_smooth).any():
            raise NotStepwise
        varies = column < self._variables
        is_bound = (np.bincount(row[varies], minlength=self._rows) == 1) & ~(is_link | is_smooth | is_hard)
        is_bound[row[~varies]] = False
        kept = np.concatenate((np.flatnonzero(~is_bound & ~is_link), np.flatnonzero(is_link)))
        self.links = int(is_link.sum())
        self.nodes = self._variables + len(kept) + self.links
        self._variable_node = np.append(np.arange(self._variables), self.nodes)
        self._row_node = np.full(self._rows, self.nodes)
        self._row_node[kept] = self._variables + np.arange(len(kept))

        self.is_bound = is_bound[self._row_slot]
        self.bounding_terms = np.flatnonzero(self.is_bound[program.terms["row"]])

    def _lay_out_laws(self, program: Program) -> None:
        blocks = smooth_blocks(program)
        located = [self._locate(block) for block in blocks]
        widths = [int(slot.max(initial=-1)) + 1 for _, slot, _ in located]
        self.law_entries = 0

        def channel(width: int) -> int:
            self.law_entries += width
            return self.law_entries - width

        args = [[channel(width) for _ in block.args] for block, width in zip(blocks, widths, strict=True)]
        quantities = [
            {
                "result": channel(width),
                "slopes": [channel(width) for _ in block.args],
                "squares": [
                    (channel(width), [None if factor is None else channel(width) for factor in factors])
                    for _, factors in self._sample_curvature(program, block)
                ],
            }
            for block, width in zip(blocks, widths, strict=True)
        ]
        self.channels = [
            Channels(shape=slot.shape, place=self._place(step, slot, width), width=width, args=own, **rest)  # type: ignore[arg-type]
            for (step, slot, _), width, own, rest in zip(located, widths, args, quantities, strict=True)
        ]
        self._law_rows = [rows for _, _, rows in located]

        terms = [np.empty((3, 0), np.intp)]
        for block, (step, slot, _), own in zip(blocks, located, args, strict=True):
            for arg, first in zip(block.args, own, strict=True):
                if ((self.variable_step[arg.index] != step) & (arg.index != ONE)).any():
                    raise NotStepwise
                parts = np.broadcast_arrays(step, first + slot, self._variable_slot[arg.index])
                terms.append(np.reshape(parts, (3, -1)))
        step, argument, variable = np.concatenate(terms, axis=1)
        number, self._argument, self._argument_variable = _distinct(argument, variable)
        self.argument_places = places(step, number, len(self._argument) + 1)

    def _place(self, step: Array, slot: Array, width: int) -> tuple[Array, Array] | None:
        in_order = np.array_equal((step * width + slot).ravel(), np.arange(self.steps * width))
        return None if in_order else (step, slot)

    def _locate(self, block: Smooth) -> tuple[Array, Array, Array]:
        """The step of each item of a block and its slot within the block, and the node of each such slot's row."""
        if block.rows is not None:
            slot = self._row_slot[block.rows]
            return self.row_step[block.rows], slot - slot.min(), self._row_node[slot.min() : slot.max() + 1]
        shape = block.args[0].shape
        if len(shape) < 2 or shape[0] != self.steps:
            raise NotStepwise
        width = int(np.prod(shape[1:]))
        step, slot = np.divmod(np.arange(self.steps * width).reshape(shape), width)
        return step, slot, np.full(width, self.nodes)

    @staticmethod
    def _sample_curvature(program: Program, block: Smooth) -> Sequence[tuple[object, Sequence[object]]]:
        if block.curvature is None:
            return []
        values = [arg.value(program.columns["start"]) for arg in block.args]
        with np.errstate(all="ignore"):
            return block.curvature(None if block.priced_by is None else np.zeros(block.priced_by.shape), *values)

    def _terms_of(self, channels: Channels, argument: int) -> tuple[Array, Array, Array]:
        """Slot, variable and coefficient of one argument's terms, but for its constant."""
        slot = self._argument - channels.args[argument]
        mine = np.flatnonzero((slot >= 0) & (slot < channels.width) & (self._argument_variable < self._variables))
        return slot[mine], self._argument_variable[mine], mine

    def _derivatives(self) -> tuple[Array, Array]:
        """The chain rule, with unknowns in place of the matrix's entries: slopes, and pairs of terms in a square."""
        slopes, bends = [np.empty((4, 0), np.intp)], [np.empty((7, 0), np.intp)]
        for channels, rows in zip(self.channels, self._law_rows, strict=True):
            terms = [self._terms_of(channels, argument) for argument in range(len(channels.args))]
            for first, (slot, variable, coef) in zip(channels.slopes, terms, strict=True):
                slopes.append(np.array([rows[slot], variable, first + slot, coef]))
            for weight, factors in channels.squares:
                used = [
                    np.array([slot, variable, first + slot, coef])
                    for first, (slot, variable, coef) in zip(factors, terms, strict=True)
                    if first is not None
                ]
                table = np.concatenate(used, axis=1)
                one, other = _pairs_of_equals(table[0])
                slot, *pair = *table[:, one], *table[1:, other]
                both = np.array([pair[0], pair[3], weight + slot, pair[1], pair[2], pair[4], pair[5]])
                bends.append(both[:, pair[0] >= pair[3]])
        return np.concatenate(slopes, axis=1), np.concatenate(bends, axis=1)

    def _plan_elimination(self, row: Array, variable: Array) -> None:
        """From here on, nodes are numbered in the order in which they are eliminated."""
        slopes, bends = self._derivatives()
        first, second = np.concatenate(([row, variable], slopes[:2], bends[:2]), axis=1)
        inside = np.maximum(first, second) < self.nodes
        self.plan = plan = elimination.plan(self.nodes, first[inside], second[inside], 2 * self.links)
        node, spare = np.append(plan.position, self.nodes), len(plan.rows)

        def entry(first: Array, second: Array) -> Array:
            return np.where(np.maximum(first, second) < self.nodes, plan.entry(node[first], node[second]), spare)

        self.linear = _listed(node[row], node[variable], entry(row, variable))
        # For the kernels, the table of laws is a row of single entries, among which each chunk has its own start.
        stride = self.chunks
        self.arguments = _listed(stride * self._argument, node[self._variable_node[self._argument_variable]])
        self.slopes = _listed(node[slopes[0]], node[slopes[1]], entry(*slopes[:2]), stride * slopes[2], slopes[3])
        self.bends = _listed(
            entry(*bends[:2]), stride * bends[2], stride * bends[3], bends[4], stride * bends[5], bends[6]
        )
        results = [
            (node[rows], stride * (channels.result + np.arange(channels.width)))
            for channels, rows in zip(self.channels, self._law_rows, strict=True)
        ]
        self.results = _listed(*np.concatenate([np.empty((2, 0), np.intp), *results], axis=1))
        self.is_row = (np.argsort(plan.position) >= self._variables).astype(np.uint32)
        self.variable_node = node[self._variable_node[self._variable_slot]]
        self.row_node = node[self._row_node[self._row_slot]]
        self.variable_places = places(self.variable_step, self.variable_node, self.nodes + 1)
        self.row_places = places(self.row_step, self.row_node, self.nodes + 1)

        left = np.arange(plan.starts[plan.pivots], spare)
        column = plan.keys[left] // self.nodes
        self.border = _listed(column - plan.pivots, plan.rows[left] - column)
