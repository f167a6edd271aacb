"""The same grid with some of its limits moved: lifted, or widened to where they already stand."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.limits import VM_UNIT
from pp_linopf.engine.flow_limits import power_range
from pp_linopf.grid.data import Branches, Grid, Units
from pp_linopf.results.points import CURRENTS, OperatingPoints


class _Bound(NamedTuple):
    """One array of the grid's limits. `unit` is their typical range, negative for lower limits.

    An item whose node is -1 is no limit of the grid, but a unit's own range.
    """

    values: Array
    nodes: Array
    unit: Array | float
    measure: Callable[[OperatingPoints], Array]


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


def widened(grid: Grid, steps: Array, points: OperatingPoints, margin: float) -> Grid:
    """Each limit that the power flows of some steps break, moved to its value there and a `margin` of its range on.

    A limit that cannot vary in time moves to its worst value.
    """

    def change(bound: _Bound) -> Array:
        if not np.isfinite(bound.values).any():
            return bound.values
        shape, outward = (grid.steps, len(bound.nodes)), np.sign(bound.unit)
        values, measured = spread(bound.values, shape), bound.measure(points)
        broken = ((measured - values[steps]) * outward > 0) & (bound.nodes >= 0)
        if not broken.any():
            return bound.values
        values[steps] = np.where(broken, measured + margin * np.broadcast_to(bound.unit, shape)[steps], values[steps])
        return values if bound.values.ndim == 2 else outward * (outward * values).max(axis=0)

    return _changed(grid, change)


def _changed(grid: Grid, change: _Change) -> Grid:
    buses = grid.buses

    def voltage(points: OperatingPoints) -> Array:
        return points["vm"][:, buses.node]

    low, high = _Bound(buses.vm_min, buses.node, -VM_UNIT, voltage), _Bound(buses.vm_max, buses.node, VM_UNIT, voltage)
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

    measures: dict[str, tuple[Array | float, Callable[[OperatingPoints], Array]]] = {
        "max_loading": (1.0, lambda at: np.maximum(at[CURRENTS[0]] / ratings[0], at[CURRENTS[1]] / ratings[1])),
        "s_max": (power_range(data.s_max), lambda at: np.maximum(np.abs(at["s_start"]), np.abs(at["s_end"]))),
        "max_angle": (VM_UNIT, across),
        "p_min": (-power_range(data.p_min), lambda at: at["s_start"].real),
        "p_max": (power_range(data.p_max), lambda at: at["s_start"].real),
        "q_min": (-power_range(data.q_min), lambda at: at["s_start"].imag),
        "q_max": (power_range(data.q_max), lambda at: at["s_start"].imag),
    }
    return replace(
        data, **{name: change(_Bound(getattr(data, name), data.start, *own)) for name, own in measures.items()}
    )


def _changed_units(units: Units, change: _Change) -> Units:
    if not (units.regulates.any() or units.element == "gen"):
        return units
    name, node = units.element, units.node
    slacks, holders = np.where(units.slack, node, -1), np.where(units.regulates, node, -1)
    bounds = {
        "p_min": _Bound(units.p_min, slacks, -power_range(units.p_min), lambda at: at[name].real),
        "p_max": _Bound(units.p_max, slacks, power_range(units.p_max), lambda at: at[name].real),
        "q_min": _Bound(units.q_min, holders, -power_range(units.q_min), lambda at: at[name].imag),
        "q_max": _Bound(units.q_max, holders, power_range(units.q_max), lambda at: at[name].imag),
        "s_max": _Bound(units.s_max, holders, power_range(units.s_max), lambda at: np.abs(at[name])),
        "vm_min": _Bound(units.vm_min, node, -VM_UNIT, lambda at: at["vm"][:, node]),
        "vm_max": _Bound(units.vm_max, node, VM_UNIT, lambda at: at["vm"][:, node]),
    }
    return replace(units, **{field: change(bound) for field, bound in bounds.items()})  # type: ignore[arg-type]
