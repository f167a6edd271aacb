"""The interior point method's iterate, and the Newton steps from it. `kernels/barrier.py` explains the names.

A number that belongs to a step is an array of chunks x lanes. Linked steps are one program, and all get the same.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.kernels import barrier, newton
from pp_linopf.kernels.lanes import LANES, new_table
from pp_linopf.solvers.drivers.interior_point.layout import Layout
from pp_linopf.solvers.drivers.interior_point.links import Links
from pp_linopf.solvers.drivers.interior_point.tables import StepTables

_PROXIMAL, _YIELDING = 1e-8, 2e-7
"""The regularisation of variables and of rows, in scaled terms. It slows the iteration, but does not move its limit.
Their product must stay well above the rounding error, 1e-16, or the factorisation breaks down."""

_MOST_DAMPING = 1e7
"""As a factor on `_PROXIMAL`. With this much, a step in a flat direction is as good as stopped."""

_INSIDE = 0.1
"""The start keeps this share of a range, or of a typical size, away from each bound."""

_FIRST_GAP = 0.03
"""What the barrier costs a step at the start, as a share of the objective's typical size."""

_FAR = 1e8
"""A bound this many typical sizes away cannot bind."""

_OUTGROWN = 3.0
"""Sizes are taken anew when a flow has become this many times larger than was thought."""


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
        slopes = np.abs(tables.offsets[:, :-1]).max(axis=0).max(axis=1) * self.size
        self.steepest = max(self.cost_scale, slopes[~self.is_row].max())
        self.stop(np.pad(tables.contradictory, (0, self.real.size - layout.steps)).reshape(self.real.shape))

    def _start_variables(self) -> None:
        tables, columns = self.tables, self.tables.program.columns
        margin = _INSIDE * np.minimum(columns["scale"], tables.upper - tables.lower)
        self.point = tables.over_nodes(np.clip(columns["start"], tables.lower + margin, tables.upper - margin), 0.0, 0.0)
        self.point[:, -1] = 1.0
        tables.evaluate_laws(self.active, self.point, has_multipliers=False)
        self._assemble()

    def _assemble(self) -> None:
        self.tables.assemble(self.active, self.point, self.sums, self.matrix)
        if self.links:
            self.links.merge(self.sums)

    def rescale(self) -> None:
        """The method itself does not depend on scales, so only its tolerances and its regularisation take them."""
        growing = np.flatnonzero(self.grows)
        reached = (np.abs(self.point[:, growing]) * self.running[:, None]).sum(axis=0).sum(axis=1)
        typical = self.least_size.copy()
        typical[growing] = np.fmax(typical[growing], reached / max(self.running.sum(), 1))
        if self.size.any() and (typical <= _OUTGROWN * self.size).all():
            return
        self.size = size = self.tables.with_row_sizes(typical, self.active)
        self.weight = np.where(self.is_row, 1 / size, size / self.cost_scale)
        relative = size**2 / self.cost_scale
        self.regularisation = np.where(self.is_row, -_YIELDING * relative, _PROXIMAL / relative)
        if self.links:
            self.regularisation[self.links.next] = 0.0

    def _start_bounds(self) -> None:
        """Each bound starts with the same `slack * dual`, and a variable's dual also bears that variable's cost."""
        low, high = self._find_held()
        value = np.where(self.is_row[:, None], self.sums[:, :-1], self.point[:, :-1])
        far = _FAR * self.size[:, None]
        on = np.array([value - low < far, high - value < far]) & (self.held == 0)
        owner, side = np.nonzero(on.any(axis=1).any(axis=-1).T)
        self.owner, self.sign = owner.astype(np.uint32), 1.0 - 2.0 * side
        self.on, self.limit, self.slack, self.dual, self.miss, self.slack_step, self.dual_step = (
            new_table(self.layout.chunks, len(owner)) for _ in range(7)
        )
        sign, of_row = self.sign[:, None], self.is_row[owner, None]
        used = np.where(sign > 0, on[0][:, owner], on[1][:, owner])
        self.on[...], self.limit[...] = used, np.where(used, np.where(sign > 0, low[:, owner], high[:, owner]), 0.0)
        room = np.maximum(sign * (value[:, owner] - self.limit), _INSIDE * self.size[owner, None] * of_row)
        self.slack[...] = np.where(used, room, 1.0)
        self.bounds = np.maximum(self._pooled(self.on.sum(axis=1)), 1.0)
        borne = np.maximum(sign * self.tables.offsets[:, owner] * ~of_row, 0.0)
        self.dual[...] = self.on * ((_FIRST_GAP * self.cost_scale / self.bounds)[:, None] / self.slack + borne)
        for mine in (of_row[:, 0] & (side == 0), of_row[:, 0] & (side == 1)):
            self.point[:, owner[mine]] -= sign[mine] * self.dual[:, mine]
        if self.links:
            self.links.share(self.point, self.links.gather(self.point))

    def _find_held(self) -> tuple[Array, Array]:
        """Mark the fixed variables and the equations, and return the nodes' bounds."""
        tables, rows = self.tables, self.tables.program.rows
        low = tables.over_nodes(tables.lower, rows["lower"], -np.inf)[:, :-1]
        high = tables.over_nodes(tables.upper, rows["upper"], np.inf)[:, :-1]
        self.held = new_table(*low.shape[:2])
        self.held[...] = low == high
        self.held[-1, ~self.is_row] += ~self.real[-1]
        if self.links:
            self.held[:, self.links.next] = 1.0
        return low, high

    def _pooled(self, values: Array, how: Callable[[Array], float] = np.mean) -> Array:
        return np.full(values.shape, how(values[self.real])) if self.links else values

    def stop(self, lanes: Array) -> None:
        self.running &= ~self._pooled(lanes, np.any)
        if not self.links:
            self.active = np.flatnonzero(self.running.any(axis=1)).astype(np.uint32)

    def damp(self, lanes: Array) -> None:
        """Shorten the next steps tenfold in the directions that nothing else bounds."""
        self.damping[:, 0] = np.minimum(self.damping[:, 0] * np.where(lanes, 10.0, 1.0), _MOST_DAMPING)

    def linearise(self, moved: bool) -> Errors:
        """Set up the Newton matrix. Unless the point has `moved`, its laws have been evaluated already."""
        if moved:
            self.tables.evaluate_laws(self.active, self.point, has_multipliers=True)
        self._assemble()
        layout = self.layout
        barrier.weigh(
            self.active, self.owner, self.sign, layout.is_row, layout.plan.starts, self.weight, self.regularisation,
            self.damping, self.limit, self.on, self.held, self.point, self.slack, self.dual, self.sums, self.miss,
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
            self.active, self.owner, self.sign, self.per_step, self.on, self.slack, self.dual, self.miss,
            self.slack_step, self.dual_step, self.sums, self.gain, self.pull, self.step,
        )  # fmt: skip
        if self.links:
            newton.substitute(self.active, plan.starts, plan.rows, plan.pivots, 0, self.matrix, self.step)
            self.links.solve(self.step)
        forward = 0 if self.links else plan.pivots
        newton.substitute(self.active, plan.starts, plan.rows, forward, plan.pivots, self.matrix, self.step)
        barrier.follow(
            self.active, self.owner, self.sign, self.layout.is_row, self.on, self.slack, self.dual, self.miss,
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
