"""The grid's limits as rows of a program. `limits/kinds.py` lists them."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.builder import NamedQuantity, ProgramBuilder
from pp_linopf.grid.elements import Buses, Units
from pp_linopf.limits.kinds import ANGLE, APPARENT_FLOW, LOADING, VM_UNIT, VOLTAGE
from pp_linopf.program.expr import Expr

_NEAR = 0.9
"""A rating enters the program once a pass loads the branch to this share of it."""

_IN_REACH = 0.7
"""Where all steps are solved at once, a rating that comes in late costs a second solve. So it is there from the start
if the peak powers downstream of its branch add up to this share of it."""


def _due(
    builder: ProgramBuilder, branches: Array | slice, limits: Array, share: Array | float, waiting: Array
) -> Array:
    """The ratings of some branches, by end, step and branch, that enter the program now."""
    near = waiting & (share > _NEAR)
    if not builder.program.uniform_steps:
        return near
    grid = builder.grid
    in_reach = grid.tree.on_loop[branches] | (grid.sizes.branch[branches] > _IN_REACH * limits)
    return waiting & (near | in_reach).any(axis=1, keepdims=True)


def limit_grid(builder: ProgramBuilder) -> None:
    _voltages(builder, builder.grid.buses)
    if "gen" in builder.grid.units:
        _voltages(builder, builder.grid.units["gen"])
    if np.isfinite(builder.grid.branches.max_loading).any():
        _currents(builder)
    if np.isfinite(builder.grid.branches.s_max).any():
        _apparent_flows(builder)
    _flows(builder)


def name_grid_quantities(builder: ProgramBuilder) -> None:
    """Offer bus voltages and branch flows to users' constraints."""
    network, buses, branches = builder.network, builder.grid.buses, builder.grid.branches
    builder.named["bus_vm_pu"] = NamedQuantity(
        buses.labels, lambda columns: network.magnitude(buses.node[columns], True)
    )
    for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        mine = np.flatnonzero(branches.element == table)
        for at_end, side in enumerate(sides):
            for name, part in ((f"p_{side}_mw", 1.0), (f"q_{side}_mvar", -1j)):

                def make(columns: Array, mine: Array = mine, at_end: int = at_end, part: complex = part) -> Expr:
                    return (network.terminal(bool(at_end), mine[columns]) * part).real

                builder.named[f"{table}_{name}"] = NamedQuantity(branches.labels[mine], make)


def _voltages(builder: ProgramBuilder, part: Buses | Units) -> None:
    if not (np.isfinite(part.vm_min).any() or np.isfinite(part.vm_max).any()):
        return
    network, (lower, upper) = builder.network, VOLTAGE.limits(part)
    network.limit_voltage(part.node, lower.bound, upper.bound, VM_UNIT)
    builder.monitored.append(replace(lower, value=lambda x: network.voltage_range(x)[0][:, part.node]))
    builder.monitored.append(replace(upper, value=lambda x: network.voltage_range(x)[1][:, part.node]))


def _currents(builder: ProgramBuilder) -> None:
    network, branches = builder.network, builder.grid.branches
    ratings = np.array([branches.rating_start, branches.rating_end])[:, None]
    ratings = np.where(ratings > 0, ratings, np.inf)
    limits = spread(branches.max_current, (2, *network.shape))
    waiting = np.isfinite(limits)

    def refine(x: Array | None) -> bool:
        share = np.inf if x is None else np.array(network.currents(x)) / limits
        new = _due(builder, slice(None), limits, share, waiting)
        if not new.any():
            return False
        for at_end in (0, 1):
            steps, which = np.nonzero(new[at_end])
            if len(steps):
                network.limit_current(bool(at_end), steps, which, limits[at_end, steps, which])
        waiting[new] = False
        return bool((new & (share > 1)).any())

    def loading(x: Array) -> Array:
        return 100 * (np.array(network.currents(x)) / ratings).max(axis=0)

    builder.program.lazy_rows.append(refine)
    builder.monitored += LOADING.limits(branches, value=loading)


def _apparent_flows(builder: ProgramBuilder) -> None:
    network, branches = builder.network, builder.grid.branches
    rated = np.flatnonzero(np.isfinite(branches.s_max).any(axis=0))
    limits = spread(branches.s_max[:, rated], (builder.grid.steps, len(rated)))
    ends = [network.terminal(at_end, rated) for at_end in (False, True)]
    waiting = np.array([np.isfinite(limits)] * 2)

    def carried(x: Array) -> Array:
        return np.array([network.apparent_power(flow[:, rated]) for flow in network.flows(x)])

    def add_rows(x: Array | None) -> bool:
        share = np.inf if x is None else carried(x) / limits
        new = _due(builder, rated, limits, share, waiting)
        for power, new_here in zip(ends, new, strict=True):
            if new_here.any():
                steps, which = np.nonzero(new_here)
                network.limit_apparent_power(power[steps, which], limits[steps, which], steps)
        waiting[new] = False
        return bool((new & (share > 1)).any())

    builder.program.lazy_rows.append(add_rows)
    builder.monitored += APPARENT_FLOW.limits(branches, rated, value=lambda x: carried(x).max(axis=0))


def _flows(builder: ProgramBuilder) -> None:
    network, branches = builder.network, builder.grid.branches
    size = builder.grid.sizes.branch
    for column, part, low, high in (
        ("p_mw", 1.0, branches.p_min, branches.p_max),
        ("q_mvar", -1j, branches.q_min, branches.q_max),
    ):
        on = np.flatnonzero((np.isfinite(low) | np.isfinite(high)).any(axis=0))
        if len(on):
            flow = (network.terminal(False, on) * part).real
            builder.limit(branches.element[on], branches.labels[on], column, flow, low[:, on], high[:, on], size[on])
    on = np.flatnonzero(np.isfinite(branches.max_angle).any(axis=0))
    if len(on):
        angle, most = network.angle(on), branches.max_angle[:, on]
        builder.program.constrain("angle_limit", angle, -most, most, violation_unit=VM_UNIT)
        builder.monitored += ANGLE.limits(branches, on, value=lambda x: np.rad2deg(np.abs(angle.value(x))))
