"""The same grid with other limits: removed, widened to the values of given power flows, or the same at all steps."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import FlowLimit
from pp_linopf.limits.measuring import flow_limits


def lifted_at(grid: Grid, nodes: Array) -> Grid:
    """Without any limit at the nodes that are marked, or on their branches."""
    for limit in flow_limits(grid):
        marked = nodes[grid.branches.start[limit.places] if limit.of == "branch" else limit.places]
        grid = _with_bounds(grid, limit, np.where(marked, np.inf if limit.is_upper else -np.inf, np.nan)[None])
    units = {
        name: replace(
            part,
            cos_phi_min=np.where(free := part.regulates & nodes[part.node], 0.0, part.cos_phi_min),
            curves=tuple(curve for curve in part.curves if not free[curve.unit]),
        )
        for name, part in grid.units.items()
    }
    return replace(grid, units=units)


def at_tightest(grid: Grid) -> Grid:
    """Each limit that varies, at its tightest step throughout."""
    for limit in flow_limits(grid):
        if limit.kind is not None and len(limit.bound) > 1:
            part = _part_of(grid, limit)
            name, is_upper = str(limit.kind.upper if limit.is_upper else limit.kind.lower), limit.is_upper
            tightest = (np.min if is_upper == (limit.kind.scale > 0) else np.max)(
                getattr(part, name), axis=0, keepdims=True
            )
            grid = _with_part(grid, limit, replace(part, **{name: tightest}))
    return grid


def widened(
    grid: Grid, steps: Array, points: OperatingPoints, margin: float, quantities: Collection[str] | None = None
) -> Grid:
    """Widen each limit that `points` violate at `steps` to the value there, plus `margin` times its typical range.

    With `quantities`, only the limits on those are widened.
    """

    def beyond_value(_: str, bound: Array, value: Array, unit: Array) -> Array:
        return np.where((value - bound) * unit > 0, value + margin * unit, bound)

    return _moved_outward(grid, steps, points, quantities, beyond_value)


def with_room(grid: Grid, points: OperatingPoints, room: Mapping[str, float], nodes: Array | None = None) -> Grid:
    """Each limit at least the `room` for its quantity away from its value in the power flows of all steps.

    A value beyond its limit counts as if it were at that limit. If some `nodes` are marked, only their limits get room,
    and those of the branches that end at one.
    """

    def away_from_value(quantity: str, bound: Array, value: Array, unit: Array) -> Array:
        return np.where((value - bound) * unit > 0, bound, value) + np.sign(unit) * room[quantity]

    return _moved_outward(grid, np.arange(grid.steps), points, room, away_from_value, nodes)


def _moved_outward(
    grid: Grid,
    steps: Array,
    points: OperatingPoints,
    quantities: Collection[str] | None,
    target: Callable[[str, Array, Array, Array], Array],
    nodes: Array | None = None,
) -> Grid:
    """Each limit at some steps moved to its `target`, if that is wider. `points` has a row for each of those steps."""
    for limit in flow_limits(grid):
        if limit.kind is not None and (quantities is None or limit.kind.quantity in quantities):
            shape = (grid.steps, len(limit.labels))
            bound, unit = (np.broadcast_to(own, shape)[steps] for own in (limit.bound, limit.unit))
            unit = unit if limit.is_upper else -unit
            wanted, moved = target(limit.kind.quantity, bound, limit.value(points), unit), np.full(shape, np.nan)
            moved[steps] = np.where(wanted * unit > bound * unit, wanted, np.nan)
            if nodes is not None:
                ends = (grid.branches.start, grid.branches.end) if limit.of == "branch" else (np.arange(grid.nodes),)
                moved[:, ~np.any([nodes[end[limit.places]] for end in ends], axis=0)] = np.nan
            grid = _with_bounds(grid, limit, moved)
    return grid


def _with_bounds(grid: Grid, limit: FlowLimit, bounds: Array) -> Grid:
    """NaN keeps a bound. One that cannot vary in time takes the widest of its steps."""
    if (kind := limit.kind) is None or np.isnan(bounds).all():
        return grid
    part = _part_of(grid, limit)
    old = getattr(part, name := str(kind.upper if limit.is_upper else kind.lower))
    if old.ndim == 1:
        new, bounds = old.copy(), (np.fmax if limit.is_upper else np.fmin).reduce(bounds)
    else:
        new = spread(old, (max(len(old), len(bounds)), old.shape[1]))
    new[..., limit.items] = np.where(np.isnan(bounds), new[..., limit.items], bounds / kind.scale)
    return _with_part(grid, limit, replace(part, **{name: new}))


def _part_of(grid: Grid, limit: FlowLimit) -> Any:
    return grid.units[limit.part] if limit.part in grid.units else getattr(grid, limit.part)


def _with_part(grid: Grid, limit: FlowLimit, part: Any) -> Grid:
    return replace(
        grid, **{"units": grid.units | {limit.part: part}} if limit.part in grid.units else {limit.part: part}
    )
