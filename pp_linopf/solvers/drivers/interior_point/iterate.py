"""The interior point method's iterate, and the Newton steps from it. `kernels/barrier.py` explains the names.

A number that belongs to a step is an array of chunks x lanes. Coupled steps are one program, and share one value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.kernels import barrier, newton
from pp_linopf.kernels.lanes import LANES, new_table
from pp_linopf.solvers.drivers.interior_point.layout import Layout
from pp_linopf.solvers.drivers.interior_point.links import Links
from pp_linopf.solvers.drivers.interior_point.tables import StepTables

_YIELDING = 2e-7
"""The regularisation of rows, in scaled terms. Like that of the variables, it slows the iteration, but does not move
the solution. The product of the two must stay above the rounding error, 1e-16, or the factorisation breaks down."""

_MOST_DAMPING = 0.1
"""As a regularisation of the variables. With this much, a step in a flat direction is as good as stopped."""


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """How the method treats a kind of program. The defaults suit independent steps with non-linear laws."""

    first_gap: float = 0.005
    """What the barrier costs a step at the start, as a share of the objective's typical size."""
    inside: float = 0.05
    """The share of a range, or of a typical size, that the start keeps away from each bound."""
    proximal: float = 1e-8
    """The regularisation of the variables."""
    corrector_weight: float = 1.0
    """The corrector's second-order term has this many times the predictor's step length as its weight, up to 1."""

    @staticmethod
    def of(is_linear: bool, is_coupled: bool, starts_far: bool) -> "Tuning":
        """Near a bound the first steps would be cut short, so start further inside where the optimum is far away.

        That is so in linear programs, capability areas and storage schedules. Linear programs also get less
        regularisation and a stronger corrector.
        """
        tuning = Tuning(first_gap=0.1, inside=0.4, corrector_weight=2.0) if starts_far else Tuning()
        if is_linear:
            tuning = Tuning(first_gap=0.3, inside=0.25, proximal=2e-9, corrector_weight=3.0)
        return replace(tuning, first_gap=0.03, inside=0.15) if is_coupled else tuning


_FAR = 1e8
"""A bound this many typical sizes away cannot bind."""

_OUTGROWN, _SAMPLED_STEPS = 3.0, 8
"""Sizes are taken anew when a flow is this many times larger than was thought, in the mean of a few steps."""


@dataclass(frozen=True, kw_only=True)
class Errors:
    """How far each step is from its optimum, in scaled terms. `multipliers` is relative to the steepest cost."""

    residual: Array
    slope: Array
    gap: Array
    multipliers: Array


class Iterate:
    """`point` has each variable's value and each row's multiplier. Only `running` lanes move."""

    def __init__(self, layout: Layout, tables: StepTables) -> None:
        self.layout, self.tables, self.cost_scale = layout, tables, tables.program.cost_scale
        self.links = Links(layout) if layout.links else None
        chunks, nodes = layout.chunks, layout.nodes
        self.tuning = Tuning.of(not tables.blocks, bool(layout.links), tables.program.starts_far)
        self.is_row = layout.is_row > 0
        self.real = (np.arange(chunks * LANES) < layout.steps).reshape(chunks, LANES)
        self.running, self.active = self.real.copy(), np.arange(chunks, dtype=np.uint32)
        self.matrix, self.sums = new_table(chunks, len(layout.plan.rows) + 1), new_table(chunks, nodes + 1)
        self.gain, self.pull, self.step = (new_table(chunks, nodes) for _ in range(3))
        self.damping, self.errors, self.reach = new_table(chunks, 1, 1.0), new_table(chunks, 4), new_table(chunks, 5)
        self.per_step = new_table(chunks, 2)

        self._start_variables()
        self.least_size, self.grows = tables.least_sizes()
        self.size = np.zeros(nodes)
        self.rescale()
        self._start_bounds()
        self.steepest = max(self.cost_scale, tables.steepest_cost)
        self.stop(np.pad(tables.contradictory, (0, self.real.size - layout.steps)).reshape(self.real.shape))

    def _start_variables(self) -> None:
        tables, columns = self.tables, self.tables.program.columns
        margin = self.tuning.inside * np.minimum(columns["scale"], tables.upper - tables.lower)
        self.point = tables.over_nodes(
            np.clip(columns["start"], tables.lower + margin, tables.upper - margin), 0.0, 0.0
        )
        self.point[:, -1] = 1.0
        tables.evaluate_laws(self.active, self.point, has_multipliers=False)
        self._assemble()

    def _assemble(self) -> None:
        self.tables.assemble(self.active, self.point, self.sums, self.matrix)
        if self.links:
            self.links.merge(self.sums)

    def rescale(self) -> None:
        """The method itself does not depend on scales, so only its tolerances and its regularisation take them."""
        chunk, lane = (where[:: max(len(where) // _SAMPLED_STEPS, 1)] for where in np.nonzero(self.running))
        typical = np.fmax(self.least_size, np.abs(self.point[chunk, :-1, lane]).mean(axis=0) * self.grows)
        if self.size.any() and (typical <= _OUTGROWN * self.size).all():
            return
        self.size = size = self.tables.with_row_sizes(typical, self.running)
        self.weight = np.where(self.is_row, 1 / size, size / self.cost_scale)
        relative = size**2 / self.cost_scale
        self.regularisation = np.where(self.is_row, -_YIELDING * relative, self.tuning.proximal / relative)
        if self.links:
            self.regularisation[self.links.next] = 0.0

    def _start_bounds(self) -> None:
        """Each bound starts with the same `slack * dual`, and a variable's dual also bears that variable's cost."""
        owner, side, limit = self._find_bounds()
        self.owner, self.sign = owner.astype(np.uint32), 1.0 - 2.0 * side
        self.limit, self.slack, self.dual, self.miss, self.slack_step, self.dual_step = (
            new_table(self.layout.chunks, len(owner)) for _ in range(6)
        )
        sign, of_row, size = self.sign[:, None], self.is_row[owner, None], self.size[owner, None]
        room = np.where(self.is_row[:, None], self.sums[:, :-1], self.point[:, :-1]).take(owner, axis=1)
        room -= limit
        room *= sign
        used = (room < _FAR * size) & (self.held == 0).take(owner, axis=1)
        self.slack[...] = 1.0
        np.copyto(self.limit, limit, where=used)
        np.maximum(room, self.tuning.inside * size * of_row, out=self.slack, where=used)
        self.bounds = np.maximum(self._pooled(used.sum(axis=1, dtype=float)), 1.0)
        aim = self.tuning.first_gap * self.cost_scale / self.bounds
        np.maximum(self.tables.offsets.take(owner, axis=1) * (sign * ~of_row), 0.0, out=self.dual)
        self.dual += aim[:, None] / self.slack
        self.dual *= used
        for mine in (of_row[:, 0] & (side == 0), of_row[:, 0] & (side == 1)):
            self.point[:, owner[mine]] -= sign[mine] * self.dual[:, mine]
        if self.links:
            self.links.share(self.point, self.links.gather(self.point))

    def _find_bounds(self) -> tuple[Array, Array, Array]:
        """Mark fixed variables and equations as `held`. Return each bound's node and side, and a table of limits."""
        tables, layout, rows = self.tables, self.layout, self.tables.program.rows
        low = tables.over_nodes(tables.lower, rows["lower"], -np.inf)
        high = tables.over_nodes(tables.upper, rows["upper"], np.inf)
        self.held = new_table(layout.chunks, layout.nodes)
        np.equal(low[:, :-1], high[:, :-1], out=self.held, casting="unsafe")
        self.held[-1, ~self.is_row] += ~self.real[-1]
        if self.links:
            self.held[:, self.links.next] = 1.0
        bounded = np.zeros((layout.nodes + 1, 2), bool)
        for node, lower, upper in (
            (layout.variable_node, tables.lower, tables.upper),
            (layout.row_node, rows["lower"], rows["upper"]),
        ):
            is_range = lower < upper
            bounded[node[is_range & (lower > -np.inf)], 0] = bounded[node[is_range & (upper < np.inf)], 1] = True
        owner, side = np.nonzero(bounded[:-1])
        limit = high.take(owner, axis=1)
        limit[:, side == 0] = low[:, owner[side == 0]]
        return owner, side, limit

    def _pooled(self, values: Array, how: Callable[[Array], float] = np.mean) -> Array:
        return np.full(values.shape, how(values[self.real])) if self.links else values

    def stop(self, lanes: Array) -> None:
        self.running &= ~self._pooled(lanes, np.any)
        if not self.links:
            self.active = np.flatnonzero(self.running.any(axis=1)).astype(np.uint32)

    def damp(self, lanes: Array) -> None:
        """Shorten the next steps tenfold in the directions that nothing else bounds."""
        most = _MOST_DAMPING / self.tuning.proximal
        self.damping[:, 0] = np.minimum(self.damping[:, 0] * np.where(lanes, 10.0, 1.0), most)

    def linearise(self, moved: bool) -> Errors:
        """Set up the Newton matrix. Unless the point has `moved`, its laws have been evaluated already."""
        if moved:
            self.tables.evaluate_laws(self.active, self.point, has_multipliers=True)
        self._assemble()
        layout = self.layout
        barrier.weigh(
            self.active, self.owner, self.sign, layout.is_row, layout.plan.starts, self.weight, self.regularisation,
            self.damping, self.limit, self.held, self.point, self.slack, self.dual, self.sums, self.miss,
            self.gain, self.matrix, self.errors,
        )  # fmt: skip
        return Errors(
            residual=np.sqrt(self._pooled(self.errors[:, barrier.PRIMAL], np.max)),
            slope=np.sqrt(self._pooled(self.errors[:, barrier.DUAL])),
            gap=self._pooled(self.errors[:, barrier.GAP]) / self.cost_scale,
            multipliers=np.sqrt(self._pooled(self.errors[:, barrier.MULTIPLIERS], np.max)) / self.steepest,
        )

    def factorise(self) -> bool:
        plan = self.layout.plan
        newton.factorise(self.active, plan.starts, plan.targets, self.regularisation[: plan.pivots], self.matrix)
        return self.links is None or self.links.factorise(self.matrix)

    def find_direction(self, gap: Array | float, second_order: Array | float) -> None:
        """Newton's step towards a scaled `gap`, with that weight on the second-order term of the last direction."""
        plan = self.layout.plan
        self.per_step[:, 0], self.per_step[:, 1] = gap * self.cost_scale / self.bounds, second_order
        barrier.pull_towards(
            self.active, self.owner, self.sign, self.per_step, self.slack, self.dual, self.miss,
            self.slack_step, self.dual_step, self.sums, self.gain, self.pull, self.step,
        )  # fmt: skip
        if self.links:
            newton.substitute(self.active, plan.starts, plan.rows, plan.pivots, 0, self.matrix, self.step)
            self.links.solve(self.step)
        forward = 0 if self.links else plan.pivots
        newton.substitute(self.active, plan.starts, plan.rows, forward, plan.pivots, self.matrix, self.step)
        barrier.follow(
            self.active, self.owner, self.sign, self.layout.is_row, self.slack, self.dual, self.miss,
            self.gain, self.pull, self.step, self.slack_step, self.dual_step, self.reach,
        )  # fmt: skip

    def lengths(self, share: float) -> tuple[Array, Array]:
        """For slacks and for duals: the length that goes this share of the way to the nearest bound, or 1."""
        primal, dual = (self._pooled(self.reach[:, rate], np.max) for rate in (barrier.PRIMAL_RATE, barrier.DUAL_RATE))
        return share / np.maximum(primal, share), share / np.maximum(dual, share)

    def change_of_gap(self, primal: Array, dual: Array) -> Array:
        reach = self.reach
        change = primal * reach[:, barrier.SLACK_PART] + dual * reach[:, barrier.DUAL_PART]
        return self._pooled(change + primal * dual * reach[:, barrier.BOTH_PARTS]) / self.cost_scale

    def advance(self, primal: Array, dual: Array) -> None:
        self.per_step[:, 0], self.per_step[:, 1] = (np.where(self.running, length, 0.0) for length in (primal, dual))
        barrier.advance(
            self.active, self.layout.is_row, self.per_step, self.step, self.slack_step, self.dual_step, self.point,
            self.slack, self.dual,
        )  # fmt: skip
