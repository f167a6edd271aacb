"""The grid's limits, measured on power flows, where no program exists to monitor them."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import MonitoredLimit
from pp_linopf.devices.limits import VM_UNIT
from pp_linopf.grid.data import Curve, Grid, Units
from pp_linopf.results.points import CURRENTS, OperatingPoints

_LEAST_RANGE_MW = 0.1

_Value = Callable[[OperatingPoints], Array]


def flow_limits(grid: Grid, like: Grid | None = None) -> list[MonitoredLimit]:
    """As the devices monitor them, but with `value` taking operating points.

    Kinds of limit that are off throughout are left out. With `like`, those are kept that any step of that grid has.
    """
    limits = _all_limits(grid)
    pattern = limits if like is None else _all_limits(like)
    used = (callable(other.bound) or np.isfinite(other.bound).any() for other in pattern)
    return list(itertools.compress(limits, used))


def _all_limits(grid: Grid) -> list[MonitoredLimit]:
    limits = [limit for units in grid.units.values() for limit in _of_holders(units)]
    buses, gens = grid.buses, grid.units.get("gen")
    limits += voltage_limits("bus", buses.labels, buses.node, buses.vm_min, buses.vm_max)
    if gens is not None:
        limits += voltage_limits("gen", gens.labels, gens.node, gens.vm_min[None], gens.vm_max[None])
    return [*limits, *_of_branches(grid)]


def _power_range(bound: Array) -> Array:
    """The typical range of a limit on power, whose bound may be zero."""
    return np.where(np.isfinite(bound), np.maximum(np.abs(bound), _LEAST_RANGE_MW), 1.0)


def voltage_limits(element: str, labels: Array, node: Array, low: Array, high: Array) -> list[MonitoredLimit]:
    return _between(element, labels, "vm_pu", lambda points: points["vm"].take(node, axis=1), low, high, VM_UNIT)


def _limit(element: Any, labels: Array, column: str, value: Any, bound: Any, unit: Any) -> MonitoredLimit:
    is_upper = "min_" not in column
    return MonitoredLimit(
        element=element, labels=labels, limit=column, bound=bound, is_upper=is_upper, value=value, unit=unit
    )


def _between(
    element: Any, labels: Array, column: str, value: _Value, low: Array, high: Array, unit: float | None = None
) -> list[MonitoredLimit]:
    sides = ((f"min_{column}", low), (f"max_{column}", high))
    return [_limit(element, labels, name, value, bound, unit or _power_range(bound)) for name, bound in sides]


def _of_branches(grid: Grid) -> Iterator[MonitoredLimit]:
    data = grid.branches
    per_current = [100 / np.where(rating > 0, rating, np.inf) for rating in (data.rating_start, data.rating_end)]

    def loading(points: OperatingPoints) -> Array:
        start, end = (points[name] * factor for name, factor in zip(CURRENTS, per_current, strict=True))
        return np.maximum(start, end, out=start)

    def apparent(points: OperatingPoints) -> Array:
        return np.maximum(np.abs(points["s_start"]), np.abs(points["s_end"]))

    def angle(points: OperatingPoints) -> Array:
        across = points["va"][:, data.start] - points["va"][:, data.end] - data.shift
        return np.abs(np.angle(np.exp(1j * across), deg=True))

    mine = partial(_limit, data.element, data.labels)
    yield mine("max_loading_percent", loading, 100 * data.max_loading, 100.0)
    yield mine("max_s_mva", apparent, data.s_max, np.where(np.isfinite(data.s_max), data.s_max, 1.0))
    for column, part, low, high in (
        ("p_mw", np.real, data.p_min, data.p_max),
        ("q_mvar", np.imag, data.q_min, data.q_max),
    ):
        yield from _between(
            data.element, data.labels, column, partial(_part_of, "s_start", part, slice(None)), low, high
        )
    yield mine("max_angle_degree", angle, np.rad2deg(data.max_angle), np.rad2deg(VM_UNIT))


def _part_of(name: str, part: Callable[[Array], Array], on: Any, points: OperatingPoints) -> Array:
    return part(points[name][:, on])


def _of_holders(units: Units) -> Iterator[MonitoredLimit]:
    """What the network demands of a slack, or of a unit that holds a voltage."""
    name, on = units.element, units.regulates
    if not on.any():
        return
    ranges = [
        ("p_mw", np.real, units.slack, units.p_min, units.p_max),
        ("q_mvar", np.imag, on, units.q_min, units.q_max),
    ]
    if name.startswith("dcline"):  # Its limits count Q as fed into the grid.
        ranges = [(f"q{name.removeprefix('dcline')}_mvar", lambda power: -power.imag, on, -units.q_max, -units.q_min)]
    table = "dcline" if name.startswith("dcline") else name
    for column, part, which, low, high in ranges:
        value = partial(_part_of, name, part, which)
        yield from _between(table, units.labels[which], column, value, low[:, which], high[:, which])
    rating = units.s_max[on]
    yield _limit(name, units.labels[on], "max_s_mva", partial(_part_of, name, np.abs, on), rating, _power_range(rating))
    if units.cos_phi_min[on].any():
        value = partial(_part_of, name, lambda power: np.abs(np.cos(np.angle(power))), on)
        yield _limit(name, units.labels[on], "min_cos_phi", value, units.cos_phi_min[on], 1.0)
    for curve in (curve for curve in units.curves if on[curve.unit]):
        unit = [curve.unit]
        for column, side in (("q_max_mvar", curve.q_max), ("q_min_mvar", curve.q_min)):
            bound = partial(_part_of, name, partial(_on_curve, curve, side), unit)
            value = partial(_part_of, name, np.imag, unit)
            yield _limit(name, units.labels[unit], column, value, bound, _power_range(np.abs(side).max()))


def _on_curve(curve: Curve, side: Array, power: Array) -> Array:
    return np.interp(power.real, curve.p, side)
