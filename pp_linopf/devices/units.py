"""Generators, loads, storage and DC line ends: their power, fixed or free."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.grid.elements import DcLines, Demand, Units, subset
from pp_linopf.grid.over_time import Stores
from pp_linopf.program.expr import Expr


@dataclass(frozen=True, kw_only=True)
class Dispatch:
    """The power of one table's units, in that table's sign.

    For the units `two_way`, `p = forward - backward`, of which only one is positive. `shed` is the
    share of each load's set point that is not served.
    """

    p: Expr
    q: Expr
    size: Array
    two_way: Array
    forward: Expr | None
    backward: Expr | None
    shed: Expr | None


def dispatch(
    builder: ProgramBuilder, units: Units, share: Expr | None, followed: Mapping[str, tuple[Array, Expr]]
) -> Dispatch:
    """Connect a table's units. `share` scales all fixed powers, for the search for the point of collapse.

    `followed` has, under "p" or "q", some units and the power that their controllers set.

    A controllable unit's P and Q limits are hard bounds. Those of a slack, and the Q limits at a PV bus, are soft
    limits, because the network sets these powers. So an infeasible case can report them as violated.
    """
    program, grid = builder.program, builder.grid
    shape = (grid.steps, len(units.node))
    size = _sizes(builder, units)
    served = Expr.constant(1.0, shape) if share is None else share * np.ones(shape)
    shed = None
    sheddable = ~np.isnan(units.shedding_cost) & (units.p > units.shedding_floor)
    if sheddable.any():
        columns = np.flatnonzero(sheddable.any(axis=0))
        most = np.where(sheddable, 1 - units.shedding_floor / np.where(sheddable, units.p, 1.0), 0.0)
        cut = program.variables("shed", (grid.steps, len(columns)), 0.0, most[:, columns])
        served, shed = served.replaced(columns, 1.0 - cut), Expr.constant(0.0, shape).replaced(columns, cut)
    p, q = (_unless_followed(served * getattr(units, power), followed.get(power)) for power in "pq")
    if units.demand is not None:
        columns = np.flatnonzero(units.demand.varies & ~units.controllable)
        exact = builder.exact or share is not None or bool(followed) or bool(sheddable[:, columns].any())
        demand, w = subset(units.demand, columns), builder.network.w[:, units.node[columns]]
        p = p.replaced(columns, _follow_voltage(builder, demand, "p", p[:, columns], w, size[columns], exact))
        q = q.replaced(columns, _follow_voltage(builder, demand, "q", q[:, columns], w, size[columns], exact))

    def free(name: str, columns: Array, low: Array, high: Array, start: Any) -> Expr:
        bounds = low[:, columns], high[:, columns]
        return program.variables(
            f"{units.element}_{name}",
            (grid.steps, len(columns)),
            *bounds,
            scale=size[columns],
            start=start,
            grows=True,
            decision=(q_boxed if name.startswith("q") else boxed)[columns],
        )

    boxed = units.controllable & ~units.slack
    q_boxed = boxed & ~units.holds_voltage
    if not builder.boxes:
        units = _unboxed(units, boxed)
    splits = boxed & _direction_matters(units, grid.stores.get(units.element))
    columns = np.flatnonzero((units.controllable | units.slack) & ~splits)
    if len(columns):
        low, high = np.where(boxed, units.p_min, -np.inf), np.where(boxed, units.p_max, np.inf)
        p = p.replaced(columns, free("p", columns, low, high, units.p[:, columns]))
    two_way, forward, backward = np.flatnonzero(splits), None, None
    if len(two_way):
        forward = free("forward", two_way, np.maximum(units.p_min, 0.0), np.maximum(units.p_max, 0.0), 0.0)
        backward = free("backward", two_way, np.maximum(-units.p_max, 0.0), np.maximum(-units.p_min, 0.0), 0.0)
        program.exclude(forward, backward)
        reach = units.p_max[:, two_way], -units.p_min[:, two_way]
        shares = [np.where(most > 0, 1 / np.maximum(most, 1e-300), 0.0) for most in reach]
        program.constrain("one_way_hull", forward * shares[0] + backward * shares[1], -np.inf, 1.0)
        p = p.replaced(two_way, forward - backward)
    columns = np.flatnonzero(units.controllable | units.regulates)
    if len(columns):
        low, high = np.where(q_boxed, units.q_min, -np.inf), np.where(q_boxed, units.q_max, np.inf)
        q_cost = builder.network.q_tie_break * builder.network.price
        if q_cost and boxed.any():
            # Rossi et al. (21): Q is injection less absorption, and both have a small cost.
            priced, columns = np.flatnonzero(boxed), columns[~boxed[columns]]
            gives = free("q_up", priced, np.maximum(low, 0.0), np.maximum(high, 0.0), 0.0)
            takes = free("q_down", priced, np.maximum(-high, 0.0), np.maximum(-low, 0.0), 0.0)
            program.minimise(gives + takes, q_cost, tie_break=True)
            q = q.replaced(priced, gives - takes)
        q = q.replaced(columns, free("q", columns, low, high, units.q[:, columns]))
        _limit_slack_and_pv(builder, units, p, q, q_boxed)

    if not builder.boxes:
        given = builder.grid.units[units.element]
        for column, expr, low, high in (("p_mw", p, given.p_min, given.p_max), ("q_mvar", q, given.q_min, given.q_max)):
            value, bounds = expr[:, boxed].value, (low[:, boxed], high[:, boxed])
            builder.monitor_range(units.element, units.labels[boxed], column, value, *bounds, size[boxed])
    builder.network.connect_units(units, (p + q * 1j) * units.sign)
    table, _, side = units.element.partition("_") if units.element.startswith("dcline") else (units.element, "", "")
    if table in ("ext_grid", "gen", "sgen", "load", "storage", "dcline"):
        side = side and f"_{side}"
        builder.name_quantity(f"{table}_p{side}_mw", units.labels, p, units.idle)
        builder.name_quantity(f"{table}_q{side}_mvar", units.labels, q, units.idle)
    return Dispatch(p=p, q=q, size=size, two_way=two_way, forward=forward, backward=backward, shed=shed)


def _direction_matters(units: Units, stores: Stores | None) -> Array:
    """The units that need one variable for each direction: for their losses, or for their power factor."""
    if stores is not None and units.element == "storage":
        return np.ones(len(units.node), bool)
    gives = (units.p_min < 0).any(axis=0)
    if stores is not None:
        return gives & (stores.gain != stores.cost).any(axis=0)
    return gives & (units.cos_phi_min > 0) & (units.p_max > 0).any(axis=0)


def _unless_followed(given: Expr, followed: tuple[Array, Expr] | None) -> Expr:
    return given if followed is None else given.replaced(*followed)


def connect_dc_lines(builder: ProgramBuilder, dc_lines: DcLines, start: Dispatch, end: Dispatch) -> None:
    free = builder.grid.units["dcline_from"].controllable
    builder.program.constrain("dcline_losses", (end.p + start.p * dc_lines.gain - dc_lines.loss)[:, free])


def _unboxed(units: Units, boxed: Array) -> Units:
    """Without the ranges of P and Q, except for those that are a single value."""
    p_free, q_free = boxed & (units.p_min < units.p_max), boxed & (units.q_min < units.q_max)
    return replace(
        units,
        p_min=np.where(p_free, -np.inf, units.p_min),
        p_max=np.where(p_free, np.inf, units.p_max),
        q_min=np.where(q_free, -np.inf, units.q_min),
        q_max=np.where(q_free, np.inf, units.q_max),
        cos_phi_min=0 * units.cos_phi_min,
    )


def _sizes(builder: ProgramBuilder, units: Units) -> Array:
    at_node = builder.grid.sizes.node[units.node]
    own = np.hypot(units.p, units.q).max(axis=0)
    if units.controllable.any():
        reach = np.maximum(np.maximum(-units.p_min, units.p_max), np.maximum(-units.q_min, units.q_max)).max(axis=0)
        own = np.where(units.controllable, reach, own)
    return np.where(
        (own > 0) & ~units.slack & (units.controllable | ~units.regulates), np.minimum(own, at_node), at_node
    )


def _follow_voltage(
    builder: ProgramBuilder, demand: Demand, power: str, rated: Expr, w: Expr, size: Array, exact: bool
) -> Expr:
    """The power of ZIP and exponential loads; unless `exact`, by its tangent in V^2 at 1 pu."""
    if not exact:
        return rated + (w - 1.0) * (rated.coef.sum(axis=0) * demand.factor(power, np.ones(len(size)))[1])

    def law(rated: Array, w: Array) -> tuple[Array, list[Array]]:
        factor, slope = demand.factor(power, np.maximum(w, 1e-2))
        return rated * factor, [factor, rated * slope]

    drawn = builder.program.variables(f"load_{power}", w.shape, scale=size)
    builder.program.relate(f"load_{power}", drawn, law, [rated, w])
    return drawn


def _limit_slack_and_pv(builder: ProgramBuilder, units: Units, p: Expr, q: Expr, q_boxed: Array) -> None:
    unit = builder.grid.sizes.total
    if units.slack.any():
        on = units.slack
        builder.limit(units.element, units.labels[on], "p_mw", p[:, on], units.p_min[:, on], units.p_max[:, on], unit)
    on = units.regulates & ~q_boxed
    if not on.any():
        return
    low, high = units.q_min[:, on], units.q_max[:, on]
    if units.element.startswith("dcline"):
        column = f"q_{units.element.removeprefix('dcline_')}_mvar"
        builder.limit("dcline", units.labels[on], column, q[:, on], -high, -low, unit, factor=-1.0)
    else:
        builder.limit(units.element, units.labels[on], "q_mvar", q[:, on], low, high, unit)
