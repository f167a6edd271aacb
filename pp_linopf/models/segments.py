"""The chords that stand for the square of a flow, and the range of flows that they span."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.data import Grid

FLOOR = 1e-3
"""The least bound on a flow, as a share of all that its branch feeds."""

IDLE_MVA = 1e-5
"""A branch that feeds nothing counts as feeding this much, so that its chords have a length."""

_PV_SHARE = 0.5
"""The Q at a PV bus is not known in advance. The chords span this share of the net's power for it."""


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The bounds on P and Q that the segments span, and the squared voltage, for each step and branch.

    `span` is the apparent power of all that a branch feeds, and `passes` counts each step's programs so far. They
    follow from each step's own powers, so that a step has the same answer in any horizon.
    """

    p: Array
    q: Array
    w: Array
    span: Array
    passes: Array

    @staticmethod
    def from_load(grid: Grid, alpha: float, whole_net: bool) -> "Estimate":
        """The bounds are `alpha` times the load behind each branch, or that of the whole net."""
        shape, at_nodes = (grid.steps, len(grid.branches.start)), np.zeros((2, grid.steps, grid.nodes))
        for part, node, most in most_powers(grid):
            at_nodes[part] += scatter(node, most, grid.nodes)
        fed = [grid.tree.below(part) for part in at_nodes]
        span = np.sqrt(fed[0] ** 2 + fed[1] ** 2) + IDLE_MVA
        bounds = at_nodes.sum(axis=2, keepdims=True) if whole_net else fed
        p, q = (spread(np.maximum(alpha * bound, FLOOR * span), shape) for bound in bounds)
        return Estimate(p=p, q=q, w=np.ones(shape), span=span, passes=np.ones(grid.steps))

    def at_least_floor(self, bound: Array) -> Array:
        """Without a floor, a flow that was zero in one pass could not grow in the next."""
        return np.asarray(np.maximum(bound, FLOOR * self.span))

    def at_steps(self, steps: Array) -> "Estimate":
        return Estimate(**{name: values[steps] for name, values in vars(self).items()})


def chords(bound: Array, span: Array, segments: int) -> tuple[Array, Array]:
    """The slopes and intercepts of the chords of x^2, along a last axis. One more lets a flow outgrow its bound."""
    bound = bound[..., None]
    starts = np.arange(segments + 1) / segments * bound
    ends = starts + bound / segments
    ends[..., -1] = bound[..., 0] + np.maximum(bound[..., 0], span) / segments
    return starts + ends, -starts * ends


def on_chords(flow: Array, bound: Array, span: Array, segments: int) -> tuple[Array, Array]:
    """What stands for the square of a flow, and its slope."""
    slopes, intercepts = chords(bound, span, segments)
    values = np.abs(flow)[..., None] * slopes + intercepts
    slope = np.take_along_axis(slopes, values.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return values.max(axis=-1), slope * np.sign(flow)


def _total_power(grid: Grid) -> Array:
    """Of all set points together, as steps x 1."""
    powers = (np.hypot(units.p, units.q).sum(axis=1, keepdims=True) for units in grid.units.values())
    return sum(powers, np.zeros((1, 1)))


def most_powers(grid: Grid) -> Iterator[tuple[int, Array, Array]]:
    """For each kind of element, and for P (0) and Q (1): the nodes, and the most that each element takes or gives."""
    for units in grid.units.values():
        ranges = ((units.p, units.p_min, units.p_max), (units.q, units.q_min, units.q_max))
        free, holds = units.controllable & ~units.slack, units.regulates & ~units.controllable & ~units.slack
        for part, (given, low, high) in enumerate(ranges):
            most = np.abs(given)
            if free.any():
                most = np.where(free, np.minimum(np.maximum(-low, high), grid.sizes.node[units.node] * 2), most)
            if part == 1 and holds.any():
                most = np.where(holds, np.minimum(np.maximum(-low, high), _PV_SHARE * _total_power(grid)), most)
            yield part, units.node, most * ~units.slack if units.slack.any() else most
    passive = [(shunts.node, shunts.power) for shunts in grid.shunts.values()]
    passive += [(grid.banks.place, grid.banks.law(grid.banks.high)[None])]
    passive += [(grid.branches.start, grid.branches.y_start), (grid.branches.end, grid.branches.y_end)]
    for node, power in passive:
        yield 0, node, np.abs(power.real)
        yield 1, node, np.abs(power.imag)
