"""Limits that hold a new connection back although it barely moves them.

A line on the next feeder that is loaded to exactly 100 % allows no new plant anywhere behind the same transformer,
since each shifts the busbar's voltage a little. That is true to the letter, but hardly a reason to refuse a plant.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.model_flows import flows_where_solvable
from pp_linopf.connections.negligible import quantity_of
from pp_linopf.connections.new_units import Connections, are_tight
from pp_linopf.control.flows import with_starts_of_horizon
from pp_linopf.limits.measuring import column_names
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.solvers.backend import Backend

BARELY = 0.01
"""As a share of a limit's typical range: 0.001 pu, or one point of loading."""

_FURTHER = 0.05
"""A limit is barely moved if it stays within `BARELY` even for a connection that is larger by this share of its rough
capacity. That would move the limits on its own feeder about five times as far."""


class SlightEffect(NamedTuple):
    """How a connection of `p_mw` moves one limit's quantity, in the units of the net's column."""

    element: str
    label: object
    limit: str
    p_mw: float
    change: float
    typical_range: float

    def __str__(self) -> str:
        quantity = quantity_of(self.limit)
        return (
            f"{self.element} {self.label} is at or near its {self.limit} already, and {self.p_mw:.3g} MW would move "
            f"its {quantity} by only {self.change:.2g}"
        )


class LimitEffects:
    """How far the limits are moved by given sizes of the connections, while all else is at its set point."""

    def __init__(self, connections: Connections, spec: ProblemSpec, backend: Backend) -> None:
        self.further = _FURTHER * connections.estimate
        self.connections = replace(connections, grid=with_starts_of_horizon(connections.grid.at_set_points(), backend))
        self.spec, self.backend = spec, backend

    @cached_property
    def names(self) -> list[tuple[str, object, str]]:
        """The element, label and limit name of each column of `excesses`."""
        return column_names(self.connections.limits(self.connections.grid.window(np.arange(1))))

    def excesses(self, steps: Array, sizes: Array) -> Array:
        """The limits' excesses, as trials x limits. A trial is a step and a row of sizes; NaN if it has no flow."""
        connections, parts = self.connections, []
        for part in pieces(len(steps), connections.points_at_once):
            grid = connections.fixed(steps[part], sizes[part])
            parts.append(connections.excesses(grid, flows_where_solvable(self.spec, self.backend, connections, grid)))
        return np.vstack(parts)

    def present(self, steps: Array) -> Array:
        """The excesses without any new connection."""
        return self.excesses(steps, np.zeros((len(steps), len(self.connections.buses))))

    def tight_steps(self) -> Array:
        every = np.arange(self.connections.grid.steps)
        parts = (self.present(every[part]) for part in pieces(len(every), self.connections.points_at_once))
        return every[np.concatenate([are_tight(self.connections, excess) for excess in parts])]

    def slight_effect(self, column: int, step: int, sizes: Array, bus: int, moved: float) -> SlightEffect | None:
        """The effect of a row of `sizes` on the limit in `column`, or None if that limit truly holds `bus` back.

        `moved` is the change of the limited quantity, as a share of its typical range.

        A branch or a source that carries the new power is a true bottleneck, unless it is so large that even the whole
        rough capacity barely moves it, as one house does a substation.
        """
        if not abs(moved) < BARELY:
            return None
        connections, p_mw = self.connections, float(sizes.sum())
        typical_range, range_mva = self._range_of(column, step)
        output = p_mw * connections.plant.shape_at(np.array([step])).item()
        carries_it = abs(moved) * range_mva > 0.5 * output
        if carries_it and abs(moved) * connections.estimate[bus] / p_mw >= BARELY:
            return None
        return SlightEffect(*self.names[column], p_mw, abs(moved) * typical_range, typical_range)

    def _range_of(self, column: int, step: int) -> tuple[float, float]:
        """A limit's typical range in its own unit, and in MVA. That is 0 unless it limits a power or a current."""
        grid = self.connections.grid.window(np.array([step]))
        for limit in self.connections.limits(grid):
            if column < len(limit.labels):
                break
            column -= len(limit.labels)
        typical_range = float(np.broadcast_to(limit.unit, (1, len(limit.labels)))[0, column])
        if (quantity := quantity_of(limit.limit)) == "loading_percent":
            return typical_range, float(grid.branches.rating_start[column])
        return typical_range, typical_range if quantity in ("s_mva", "p_mw") else 0.0
