"""The generation that a curtailment study may cut, and what else it may move."""

from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.grid.data import Grid, Units
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.network import Reading


def for_curtailment(grid: Grid, rule: str) -> Grid:
    """The controllable sgens have their available power as their set point, and what the rule cannot use is held."""
    sgens = grid.units.get("sgen")
    if sgens is None or not sgens.controllable.any():
        raise InvalidInput("the net has no controllable sgen to curtail: see make_controllable(net, 'sgen')")
    if (unknown := sgens.controllable & ~np.isfinite(sgens.p_max).all(axis=0)).any():
        raise InvalidInput(
            f"sgen {listed(sgens.labels[unknown])}: needs max_p_mw or a p_mw profile, the power available"
        )
    available = np.where(sgens.controllable, _within_rating(sgens), sgens.p)
    # Curtailment ends at zero, also for a unit that could consume.
    sgens = replace(sgens, p=available, p_min=np.minimum(np.maximum(sgens.p_min, 0.0), available))
    grid = replace(grid, units=grid.units | {"sgen": sgens}).without_shedding()
    at_rest, free = grid.at_set_points(), [name for name, own in grid.units.items() if own.controllable.any()]
    if rule == "optimal":
        if "storage" in free:
            warn(
                "storage stays at its set point although controllable, since each step is curtailed on its own. "
                "run_multiperiod schedules it. Set controllable to False to silence this"
            )
            grid = replace(grid, units=grid.units | {"storage": at_rest.units["storage"]})
        return grid
    held = [*(name for name in free if name != "sgen"), *dict.fromkeys([*grid.taps.element, *grid.banks.element])]
    if held:
        warn(
            f"rule {rule!r} only curtails, so {listed(held)} stay at their set points although controllable. Set "
            "controllable to False to silence this"
        )
    cuttable = replace(at_rest.units["sgen"], controllable=sgens.controllable)
    return replace(at_rest, units=at_rest.units | {"sgen": cuttable})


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


def newest_first(reading: Reading, queue: Any, rule: str) -> Array:
    """The numbers of the controllable sgens among the grid's."""
    sgens, table = reading.grid.units["sgen"], reading.tables["sgen"]
    units = np.flatnonzero(sgens.controllable)
    if queue is None:
        return units[::-1]
    if isinstance(queue, str | set | dict) or not np.iterable(queue):
        raise InvalidInput(f"queue must be a list of sgen labels or names, the oldest first, not {queue!r}")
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
