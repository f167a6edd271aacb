"""The grid's limits, measured on power flows, where no program exists to monitor them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.builder import MonitoredLimit
from pp_linopf.devices.limits import VM_UNIT
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Curve, Units
from pp_linopf.grid.points import CURRENTS, OperatingPoints
from pp_linopf.limits.violations import measured

_LEAST_RANGE_MW = 0.1

_Value = Callable[[OperatingPoints], Array]


@dataclass(frozen=True, kw_only=True)
class FlowLimit(MonitoredLimit):
    """`places` are branches if it is `of` "branch", and else nodes. It can also be of "node", or of some units' key."""

    of: str
    places: Array


def flow_limits(grid: Grid, like: Grid | None = None) -> list[FlowLimit]:
    """As the devices monitor them, but with `value` taking operating points.

    Kinds of limit that are off throughout are left out. With `like`, those are kept that any step of that grid has.
    """
    limits = _all_limits(grid)
    pattern = limits if like is None else _all_limits(like)
    used = (callable(other.bound) or np.isfinite(other.bound).any() for other in pattern)
    return list(itertools.compress(limits, used))


def excesses(limits: Sequence[MonitoredLimit], points: OperatingPoints) -> Array:
    """Points x limits, as shares of the limits' typical ranges. A limit that is off is a whole range away."""
    parts = [(value - bound) / unit for _, value, bound, unit in measured(limits, points)]
    excess = np.hstack([np.empty((len(points), 0)), *parts])
    excess[excess == -np.inf] = -1.0
    return excess


def worst_excess(limits: Sequence[MonitoredLimit], points: OperatingPoints) -> Array:
    """At each point, without a table of them all."""
    worst = np.full(len(points), -np.inf)
    for _, value, bound, unit in measured(limits, points):
        worst = np.maximum(worst, ((value - bound) / unit).max(axis=1, initial=-np.inf))
    return worst


def column_names(limits: Sequence[MonitoredLimit]) -> list[tuple[Any, Any, str]]:
    """The element, the label and the limit of each column of `excesses`."""
    return [
        (element, label, limit.limit)
        for limit in limits
        for element, label in zip(spread(limit.element, limit.labels.shape, object), limit.labels.tolist(), strict=True)
    ]


def _all_limits(grid: Grid) -> list[FlowLimit]:
    limits = [limit for units in grid.units.values() for limit in _of_holders(units)]
    buses, gens = grid.buses, grid.units.get("gen")
    limits += voltage_limits("bus", buses.labels, buses.node, buses.vm_min, buses.vm_max)
    if gens is not None:
        limits += voltage_limits("gen", gens.labels, gens.node, gens.vm_min[None], gens.vm_max[None])
    return [*limits, *_of_branches(grid)]


def power_range(bound: Array) -> Array:
    """The typical range of a limit on power, whose bound may be zero."""
    return np.where(np.isfinite(bound), np.maximum(np.abs(bound), _LEAST_RANGE_MW), 1.0)


def voltage_limits(element: str, labels: Array, node: Array, low: Array, high: Array) -> list[FlowLimit]:
    items = _Items(element, labels, "node", node)
    return items.between("vm_pu", lambda points: points["vm"].take(node, axis=1), low, high, VM_UNIT)


class _Items(NamedTuple):
    element: Any
    labels: Array
    of: str
    places: Array

    def limit(self, column: str, value: Any, bound: Any, unit: Any) -> FlowLimit:
        is_upper = "min_" not in column
        return FlowLimit(**self._asdict(), limit=column, bound=bound, is_upper=is_upper, value=value, unit=unit)

    def between(
        self, column: str, value: _Value, low: Array, high: Array, unit: float | None = None
    ) -> list[FlowLimit]:
        sides = ((f"min_{column}", low), (f"max_{column}", high))
        return [self.limit(name, value, bound, unit or power_range(bound)) for name, bound in sides]


def _of_branches(grid: Grid) -> Iterator[FlowLimit]:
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

    items = _Items(data.element, data.labels, "branch", np.arange(len(data.start)))
    yield items.limit("max_loading_percent", loading, 100 * data.max_loading, 100.0)
    yield items.limit("max_s_mva", apparent, data.s_max, np.where(np.isfinite(data.s_max), data.s_max, 1.0))
    for column, part, low, high in (
        ("p_mw", np.real, data.p_min, data.p_max),
        ("q_mvar", np.imag, data.q_min, data.q_max),
    ):
        yield from items.between(column, partial(_part_of, "s_start", part, slice(None)), low, high)
    yield items.limit("max_angle_degree", angle, np.rad2deg(data.max_angle), np.rad2deg(VM_UNIT))


def _part_of(name: str, part: Callable[[Array], Array], on: Any, points: OperatingPoints) -> Array:
    return part(points[name][:, on])


def _of_holders(units: Units) -> Iterator[FlowLimit]:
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

    def items(which: Any) -> _Items:
        return _Items(table, units.labels[which], name, units.node[which])

    for column, part, which, low, high in ranges:
        yield from items(which).between(column, partial(_part_of, name, part, which), low[:, which], high[:, which])
    rating = units.s_max[on]
    yield items(on).limit("max_s_mva", partial(_part_of, name, np.abs, on), rating, power_range(rating))
    if units.cos_phi_min[on].any():
        value = partial(_part_of, name, lambda power: np.abs(np.cos(np.angle(power))), on)
        yield items(on).limit("min_cos_phi", value, units.cos_phi_min[on], 1.0)
    for curve in (curve for curve in units.curves if on[curve.unit]):
        unit = [curve.unit]
        for column, side in (("q_max_mvar", curve.q_max), ("q_min_mvar", curve.q_min)):
            bound = partial(_part_of, name, partial(_on_curve, curve, side), unit)
            value = partial(_part_of, name, np.imag, unit)
            yield items(unit).limit(column, value, bound, power_range(np.abs(side).max()))


def _on_curve(curve: Curve, side: Array, power: Array) -> Array:
    return np.interp(power.real, curve.p, side)
