"""The same grid with some of its limits moved: lifted, or widened to where they already stand."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.limits import VM_UNIT
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Branches, Units
from pp_linopf.grid.points import CURRENTS, OperatingPoints
from pp_linopf.limits.measuring import power_range


class _Bound(NamedTuple):
    """One array of the grid's limits. `unit` is their typical range, negative for lower limits.

    An item whose node is -1 is no limit of the grid, but a unit's own range. `quantity` is what is limited, as the
    net's columns call it. They count it in `scale` times these values: in percent, or in degrees.
    """

    values: Array
    nodes: Array
    quantity: str
    unit: Array | float
    measure: Callable[[OperatingPoints], Array]
    scale: float = 1.0


_Change = Callable[[_Bound], Array]


def lifted_at(grid: Grid, nodes: Array) -> Grid:
    """Without any limit at the nodes that are marked, or on their branches."""
    marked = np.append(nodes, False)
    lifted = _changed(grid, lambda bound: np.where(marked[bound.nodes], np.sign(bound.unit) * np.inf, bound.values))
    units = {
        name: replace(
            part,
            cos_phi_min=np.where(free := part.regulates & nodes[part.node], 0.0, part.cos_phi_min),
            curves=tuple(curve for curve in part.curves if not free[curve.unit]),
        )
        for name, part in lifted.units.items()
    }
    return replace(lifted, units=units)


def widened(
    grid: Grid, steps: Array, points: OperatingPoints, margin: float, quantities: Collection[str] | None = None
) -> Grid:
    """Each limit that the power flows of some steps break, moved to its value there and a `margin` of its range on.

    With `quantities`, only the limits on those.
    """

    def beyond_value(bound: _Bound, limit: Array, value: Array, unit: Array) -> Array:
        return np.where((value - limit) * unit > 0, value + margin * unit, limit)

    return _moved_outward(grid, steps, points, quantities, beyond_value)


def with_room(grid: Grid, points: OperatingPoints, room: Mapping[str, float]) -> Grid:
    """Each limit at least the `room` for its quantity away from its value in the power flows of all steps.

    A value beyond its limit counts as if it were at that limit.
    """

    def away_from_value(bound: _Bound, limit: Array, value: Array, unit: Array) -> Array:
        present = np.where((value - limit) * unit > 0, limit, value)
        return present + np.sign(unit) * room[bound.quantity] / bound.scale

    return _moved_outward(grid, np.arange(grid.steps), points, room, away_from_value)


def _moved_outward(
    grid: Grid,
    steps: Array,
    points: OperatingPoints,
    quantities: Collection[str] | None,
    target: Callable[[_Bound, Array, Array, Array], Array],
) -> Grid:
    """Each limit at some steps moved to its `target`, if that is wider.

    A limit that cannot vary in time moves to the widest of its targets.
    """

    def change(bound: _Bound) -> Array:
        if not np.isfinite(bound.values).any() or (quantities is not None and bound.quantity not in quantities):
            return bound.values
        shape, outward = (grid.steps, len(bound.nodes)), np.sign(bound.unit)
        values, unit = spread(bound.values, shape), np.broadcast_to(bound.unit, shape)[steps]
        wanted = target(bound, values[steps], bound.measure(points), unit)
        is_wider = (wanted * unit > values[steps] * unit) & (bound.nodes >= 0)
        if not is_wider.any():
            return bound.values
        values[steps] = np.where(is_wider, wanted, values[steps])
        return values if bound.values.ndim == 2 else outward * (outward * values).max(axis=0)

    return _changed(grid, change)


def _changed(grid: Grid, change: _Change) -> Grid:
    buses = grid.buses

    def voltage(points: OperatingPoints) -> Array:
        return points["vm"][:, buses.node]

    low = _Bound(buses.vm_min, buses.node, "vm_pu", -VM_UNIT, voltage)
    high = _Bound(buses.vm_max, buses.node, "vm_pu", VM_UNIT, voltage)
    return replace(
        grid,
        buses=replace(buses, vm_min=change(low), vm_max=change(high)),
        branches=_changed_branches(grid.branches, change),
        units={name: _changed_units(units, change) for name, units in grid.units.items()},
    )


def _changed_branches(data: Branches, change: _Change) -> Branches:
    ratings = [np.where(rating > 0, rating, np.inf) for rating in (data.rating_start, data.rating_end)]

    def across(at: OperatingPoints) -> Array:
        return np.abs(np.angle(np.exp(1j * (at["va"][:, data.start] - at["va"][:, data.end] - data.shift))))

    def loading(at: OperatingPoints) -> Array:
        return np.maximum(at[CURRENTS[0]] / ratings[0], at[CURRENTS[1]] / ratings[1])

    def apparent(at: OperatingPoints) -> Array:
        return np.maximum(np.abs(at["s_start"]), np.abs(at["s_end"]))

    start = data.start
    bounds = {
        "max_loading": _Bound(data.max_loading, start, "loading_percent", 1.0, loading, 100.0),
        "s_max": _Bound(data.s_max, start, "s_mva", power_range(data.s_max), apparent),
        "max_angle": _Bound(data.max_angle, start, "angle_degree", VM_UNIT, across, np.rad2deg(1.0)),
        "p_min": _Bound(data.p_min, start, "p_mw", -power_range(data.p_min), lambda at: at["s_start"].real),
        "p_max": _Bound(data.p_max, start, "p_mw", power_range(data.p_max), lambda at: at["s_start"].real),
        "q_min": _Bound(data.q_min, start, "q_mvar", -power_range(data.q_min), lambda at: at["s_start"].imag),
        "q_max": _Bound(data.q_max, start, "q_mvar", power_range(data.q_max), lambda at: at["s_start"].imag),
    }
    return replace(data, **{field: change(bound) for field, bound in bounds.items()})


def _changed_units(units: Units, change: _Change) -> Units:
    if not (units.regulates.any() or units.element == "gen"):
        return units
    name, node = units.element, units.node
    slacks, holders = np.where(units.slack, node, -1), np.where(units.regulates, node, -1)
    bounds = {
        "p_min": _Bound(units.p_min, slacks, "p_mw", -power_range(units.p_min), lambda at: at[name].real),
        "p_max": _Bound(units.p_max, slacks, "p_mw", power_range(units.p_max), lambda at: at[name].real),
        "q_min": _Bound(units.q_min, holders, "q_mvar", -power_range(units.q_min), lambda at: at[name].imag),
        "q_max": _Bound(units.q_max, holders, "q_mvar", power_range(units.q_max), lambda at: at[name].imag),
        "s_max": _Bound(units.s_max, holders, "s_mva", power_range(units.s_max), lambda at: np.abs(at[name])),
        "vm_min": _Bound(units.vm_min, node, "vm_pu", -VM_UNIT, lambda at: at["vm"][:, node]),
        "vm_max": _Bound(units.vm_max, node, "vm_pu", VM_UNIT, lambda at: at["vm"][:, node]),
    }
    return replace(units, **{field: change(bound) for field, bound in bounds.items()})  # type: ignore[arg-type]
