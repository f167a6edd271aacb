"""The grid's limits, measured on power flows, where no program exists to monitor them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Buses, Curve, Phases, Units
from pp_linopf.grid.points import PHASE_VOLTAGES, OperatingPoints
from pp_linopf.limits.kinds import (
    ACTIVE_POWER,
    APPARENT_POWER,
    CONVERTER_Q,
    OF_BRANCHES,
    REACTIVE_POWER,
    UNBALANCE,
    VOLTAGE,
    FlowLimit,
    MonitoredLimit,
    place_of,
    power_range,
)
from pp_linopf.limits.violations import measured


def flow_limits(grid: Grid, like: Grid | None = None) -> list[FlowLimit]:
    """Every limit of the grid, with a `value` that takes operating points.

    Kinds of limit that are off throughout are left out. With `like`, those are kept that any step of that grid has.
    """
    limits = _all_limits(grid)
    pattern = limits if like is None else _all_limits(like)
    used = (callable(other.bound) or np.isfinite(other.bound).any() for other in pattern)
    return list(itertools.compress(limits, used))


def excesses(limits: Sequence[MonitoredLimit], points: OperatingPoints) -> Array:
    """Points x limits: the violations, as shares of the limits' typical ranges. A limit that is not set gives -1."""
    parts = [(value - bound) / unit for _, value, bound, unit in measured(limits, points)]
    excess = np.hstack([np.empty((len(points), 0)), *parts])
    excess[excess == -np.inf] = -1.0
    return excess


def column_names(limits: Sequence[MonitoredLimit]) -> list[tuple[Any, Any, str]]:
    """The element, the label and the limit of each column of `excesses`."""
    return [
        (element, label, limit.limit)
        for limit in limits
        for element, label in zip(spread(limit.element, limit.labels.shape, object), limit.labels.tolist(), strict=True)
    ]


def _all_limits(grid: Grid) -> list[FlowLimit]:
    limits = [limit for units in grid.units.values() if units.regulates.any() for limit in _of_voltage_sources(units)]
    limits += voltage_limits(grid, grid.buses)
    if grid.phases is not None:
        limits.append(_unbalance_limit(grid.buses, grid.phases))
    if "gen" in grid.units:
        limits += VOLTAGE.limits(grid.units["gen"])
    return limits + [limit for kind in OF_BRANCHES for limit in kind.limits(grid.branches)]


def voltage_limits(grid: Grid, buses: Buses) -> list[FlowLimit]:
    """The lower and the upper limit of some `buses`. In three phases each is measured in the phase that is nearest."""
    limits = VOLTAGE.limits(buses)
    if grid.phases is None:
        return limits
    return [replace(limit, value=partial(_phase_voltage, buses, grid.phases, limit.is_upper)) for limit in limits]


def _phase_voltage(buses: Buses, phases: Phases, highest: bool, points: OperatingPoints) -> Array:
    before = phases.vm_before
    by_phase = (points[name] if before is None else 1 + points[name] - before[name] for name in PHASE_VOLTAGES)
    return np.asarray(reduce(np.maximum if highest else np.minimum, by_phase).take(buses.node, axis=1))


def _unbalance_limit(buses: Buses, phases: Phases) -> FlowLimit:
    """The one limit whose bounds are not kept with the part of the grid that it is on."""
    bound = UNBALANCE.scale * phases.max_unbalance
    where: dict[str, Any] = place_of(buses, slice(None), at_nodes=True) | {"part": "phases"}
    return FlowLimit(
        **where,
        limit=f"max_{UNBALANCE.quantity}",
        value=partial(UNBALANCE.measure, buses, slice(None)),
        bound=bound,
        unit=UNBALANCE.typical_range(bound),
        is_upper=True,
        kind=UNBALANCE,
    )


def _of_voltage_sources(units: Units) -> Iterator[FlowLimit]:
    """A slack or a unit at a PV bus supplies whatever the grid demands, so its power limits are limits of the grid."""
    name, on = units.element, units.regulates
    if name.startswith("dcline"):
        yield from CONVERTER_Q.limits(units, on)
    else:
        yield from ACTIVE_POWER.limits(units, units.slack) + REACTIVE_POWER.limits(units, on)
    yield from APPARENT_POWER.limits(units, on)
    if units.cos_phi_min[on].any():
        value = partial(_of_power, name, lambda power: np.abs(np.cos(np.angle(power))), on)
        where = place_of(units, on)
        yield FlowLimit(
            **where, limit="min_cos_phi", is_upper=False, value=value, bound=units.cos_phi_min[on], unit=1.0
        )
    for curve in (curve for curve in units.curves if on[curve.unit]):
        where = place_of(units, unit := np.array([curve.unit])) | {"value": partial(_of_power, name, np.imag, unit)}
        for column, side in (("q_max_mvar", curve.q_max), ("q_min_mvar", curve.q_min)):
            bound = partial(_of_power, name, partial(_on_curve, curve, side), unit)
            size = power_range(np.abs(side).max())
            yield FlowLimit(**where, limit=column, is_upper="max" in column, bound=bound, unit=size)


def _of_power(name: str, function: Callable[[Array], Array], on: Array, points: OperatingPoints) -> Array:
    return function(points[name][:, on])


def _on_curve(curve: Curve, side: Array, power: Array) -> Array:
    return np.interp(power.real, curve.p, side)


def are_movable(grid: Grid, limits: Sequence[FlowLimit]) -> Array:
    """Marks the columns of `excesses`, except voltages at slack and PV buses, which are often set right at a limit."""
    is_free = np.ones(grid.nodes, bool)
    for units in grid.units.values():
        is_free[units.node[units.holds_voltage]] = False
    marks = (is_free[own.places] if own.of == "node" else np.ones(len(own.labels), bool) for own in limits)
    return np.concatenate([np.empty(0, bool), *marks])


def peaks(grid: Grid, limits: Sequence[FlowLimit], excess: Array, marked: Array) -> Array:
    """The `marked` limits, less the voltage limits of buses that have a marked neighbour with a larger excess."""
    kept, first = marked.copy(), 0
    here, there = np.append(grid.branches.start, grid.branches.end), np.append(grid.branches.end, grid.branches.start)
    for limit in limits:
        own, first = slice(first, first + len(limit.labels)), first + len(limit.labels)
        rows, items = np.nonzero(marked[:, own]) if limit.of == "node" else ((), ())
        if len(rows):
            by_node, values = np.full((grid.nodes, len(excess)), -np.inf), excess[:, own][rows, items]
            np.maximum.at(by_node.ravel(), limit.places[items] * len(excess) + rows, values)
            is_peak = by_node > -np.inf
            end, step = np.nonzero(is_peak[here] & (by_node[here] < by_node[there]))
            is_peak[here[end], step] = False
            kept[:, own][rows, items] = is_peak[limit.places[items], rows] & (
                values >= by_node[limit.places[items], rows]
            )
    return kept
