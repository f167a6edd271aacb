"""The generation that a curtailment study may cut, and what else it may move."""

from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.grid.controlled_units import inverters_that_may_be_cut, under_control, with_available_power_set
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.network import Case

_OTHER_GENERATION = ("gen", "load")


def for_curtailment(case: Case, rule: str) -> Grid:
    """Set the controllable sgens to their available power, and fix at its set point what the rule cannot move."""
    grid = case.grid
    sgens = grid.units.get("sgen")
    if sgens is None or not sgens.controllable.any():
        if case.horizon.state_in_words and case.tables["sgen"].flags("controllable", False).any():
            raise InvalidInput(
                "no controllable sgen is supplied, so there is nothing to curtail: leave out those steps"
            )
        raise InvalidInput("the net has no controllable sgen to curtail: see make_controllable(net, 'sgen')")
    if (unknown := sgens.controllable & ~np.isfinite(sgens.p_max).all(axis=0)).any():
        raise InvalidInput(
            f"sgen {listed(sgens.labels[unknown])}: needs max_p_mw or a p_mw profile, the power available"
        )
    grid = replace(grid, units=grid.units | {"sgen": _at_available_power(grid)})
    grid = with_available_power_set(grid.without_shedding())
    at_set_points = grid.at_set_points()
    free = [name for name, own in grid.units.items() if (own.controllable & ~under_control(grid, name)).any()]
    if rule == "optimal":
        if "storage" in free:
            warn(
                "storage stays at its set point although controllable, since each step is curtailed on its own. "
                "run_multiperiod schedules it. Set controllable to False to silence this"
            )
        units = {name: at_set_points.units[name] if name == "storage" else own for name, own in grid.units.items()}
        units |= {name: _generating(units[name], case) for name in _OTHER_GENERATION if name in units}
        return replace(grid, units=units)
    held = [*(name for name in free if name != "sgen"), *dict.fromkeys([*grid.taps.element, *grid.banks.element])]
    if held:
        warn(
            f"rule {rule!r} only curtails, so {listed(held)} stay at their set points although controllable. Set "
            "controllable to False to silence this"
        )
    cuttable = replace(at_set_points.units["sgen"], controllable=sgens.controllable)
    return replace(at_set_points, units=at_set_points.units | {"sgen": cuttable})


def _at_available_power(grid: Grid) -> Units:
    sgens = _with_q_left_to_controllers(grid)
    available = _within_rating(replace(sgens, s_max=grid.units["sgen"].s_max))
    for law, units, slots in inverters_that_may_be_cut(grid):
        assert grid.controllers is not None
        available, scaling = spread(available, (grid.steps, len(sgens.node))), grid.controllers.scaling[:, slots]
        rating = np.where(scaling > 0, law.rating * law.sn_mva, 0.0) * scaling
        available[:, units] = np.clip(available[:, units], 0.0, rating)
        sgens = replace(sgens, p_max=np.where(np.isin(np.arange(len(sgens.node)), units), available, sgens.p_max))
    available = np.where(sgens.controllable, available, sgens.p)
    # Curtailment ends at zero, also for a unit that could consume.
    return replace(sgens, p=available, p_min=np.minimum(np.maximum(sgens.p_min, 0.0), available))


def _with_q_left_to_controllers(grid: Grid) -> Units:
    """A plant's controller knows none of the table's limits on Q, so they do not bind in a program either."""
    sgens, followed = grid.units["sgen"], under_control(grid, "sgen", "q")
    if not followed.any():
        return sgens
    return replace(
        sgens,
        q=np.where(followed, 0.0, sgens.q),
        q_min=np.where(followed, -np.inf, sgens.q_min),
        q_max=np.where(followed, np.inf, sgens.q_max),
        s_max=np.where(followed, np.inf, sgens.s_max),
        cos_phi_min=np.where(followed, 0.0, sgens.cos_phi_min),
        curves=tuple(curve for curve in sgens.curves if not followed[curve.unit]),
    )


def _generating(units: Units, case: Case) -> Units:
    """Bound the dispatched gens and loads that feed in: none goes past zero, and no gen above its profile."""
    dispatched = units.controllable & ~units.slack
    if not dispatched.any():
        return units
    p = np.where(dispatched, np.clip(units.p, units.p_min, units.p_max), units.p)
    feeds_in = dispatched & (units.sign * p > 0)
    if units.sign < 0:
        return replace(units, p=p, p_max=np.where(feeds_in, np.minimum(units.p_max, 0.0), units.p_max))
    p_max, rows = units.p_max, case.tables[units.element].positions(units.labels)
    for column in ("p_mw", "scaling"):
        if (profile := case.tables.overlay.get((units.element, column))) is not None:
            p_max = np.where(dispatched & ~np.isnan(profile[:, rows]), p, p_max)
    return replace(units, p=p, p_min=np.where(feeds_in, np.maximum(units.p_min, 0.0), units.p_min), p_max=p_max)


def other_generation(grid: Grid) -> dict[str, Array]:
    """By table, the units besides the sgens that can be turned down from what they feed in at their set points."""
    found = {}
    for own in (grid.units[name] for name in _OTHER_GENERATION if name in grid.units):
        can_give_less = (own.sign * own.p > 0) & (own.p != (own.p_min if own.sign > 0 else own.p_max))
        found[own.element] = np.flatnonzero(own.controllable & ~own.slack & can_give_less.any(axis=0))
    return {name: units for name, units in found.items() if len(units)}


def _within_rating(sgens: Units) -> Array:
    """An inverter cannot deliver more than its rating, whatever the grid takes. So that is not available."""
    outside = sgens.controllable & ((sgens.q < sgens.q_min) | (sgens.q > sgens.q_max)).any(axis=0)
    if outside.any():
        warn(
            f"sgen {listed(sgens.labels[outside])}: q_mvar is outside min_q_mvar and max_q_mvar, so the nearer of "
            "those is its set point. Widen them to keep it"
        )
    if not np.isfinite(sgens.s_max[sgens.controllable]).any():
        return sgens.p_max
    q = np.clip(sgens.q, sgens.q_min, sgens.q_max)
    return np.minimum(sgens.p_max, np.sqrt(np.maximum(sgens.s_max**2 - q**2, 0.0)))


def newest_first(case: Case, queue: Any, rule: str) -> Array:
    """The numbers of the controllable sgens among the grid's."""
    sgens, table = case.grid.units["sgen"], case.tables["sgen"]
    units = np.flatnonzero(sgens.controllable)
    if queue is None:
        return units[::-1]
    if isinstance(queue, str | set | dict) or not np.iterable(queue):
        raise InvalidInput(f"queue must be a list of sgen labels or names, the oldest first, not {quoted(queue)}")
    labels = table.index[rows := rows_meant(table, queue, "queue")]
    for bad, text in (
        (labels[labels.duplicated()], "listed twice"),
        (labels[~table.flags("controllable", False)[rows]], "not controllable"),
        (sgens.labels[units][~np.isin(sgens.labels[units], labels)], "controllable, but missing"),
    ):
        if len(bad):
            raise InvalidInput(f"queue: sgen {listed(bad)} is {text}")
    if rule != "lifo":
        warn(f"queue is not used by rule {rule!r}. Leave it out to silence this")
    return units[np.argsort(-labels.get_indexer(sgens.labels[units]))]
