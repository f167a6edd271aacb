"""Between rolling windows: how one must end so that later steps stay feasible, and what the next starts from."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.control.flows import started_from
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OperatingPoints, energy_key
from pp_linopf.opf.problem import ProblemSpec


def continued_from(part: Grid, kept: list[OperatingPoints]) -> Grid:
    """The window `part`, starting where the steps that were kept so far ended."""
    if not kept:
        return part
    last, peaks = kept[-1], part.peaks
    if peaks is not None:
        peaks = replace(peaks, before=peaks.reached(np.vstack([points["ext_grid"].real for points in kept])))
    stores = {name: replace(own, e_start=last[energy_key(name)][-1]) for name, own in part.stores.items()}
    ramps = {name: replace(own, before=last[name][-1, own.units].real) for name, own in part.ramps.items()}
    taps, banks = replace(part.taps, before=last["taps"][-1]), replace(part.banks, before=last["banks"][-1])
    part = replace(part, stores=stores, ramps=ramps, peaks=peaks, taps=taps, banks=banks)
    return part if part.controllers is None else started_from(part, last[OUTPUTS][-1:], chained=True)


def carried(part: Grid, points: OperatingPoints) -> OperatingPoints:
    """No more of a window's points than `continued_from` needs. An empty "vm" still tells how many they were."""
    last = [*map(energy_key, part.stores), *part.ramps, "taps", "banks", *[OUTPUTS] * (part.controllers is not None)]
    return OperatingPoints(
        {name: points[name][-1:].copy() for name in last}
        | {"ext_grid": points["ext_grid"].copy(), "vm": np.empty((len(points), 0))}
    )


class Outlook:
    """The energy and power that each unit needs at every step to meet its later limits, ignoring the grid's.

    A window sees nothing beyond its end. Left to itself it would put off every kWh that is not yet due.
    """

    def __init__(self, grid: Grid, final_energy: Array | None) -> None:
        self.energy = {name: _energy_that_suffices(grid, name, final_energy) for name in grid.stores}
        self.power = {name: _power_within_reach(grid, name) for name in grid.ramps}
        self.pace = (
            {}
            if grid.charge_points is None
            else {"charging": np.where(grid.charge_points.due, np.nan, grid.charge_points.pace)}
        )
        if "load" in grid.stores:
            self.pace["load"] = _even_pace(spread(grid.stores["load"].e_min, self.energy["load"][0].shape))

    def ending(self, part: Grid, spec: ProblemSpec, step: int) -> tuple[Grid, ProblemSpec]:
        """The window `part`, whose last step is `step` of the horizon, with targets for its end.

        They are soft targets, so that a failure only ever names a limit that the user has set.
        """
        stores, units = dict(part.stores), dict(part.units)
        for name, (low, high) in self.energy.items():
            own = stores[name]
            e_min, e_max = _with_last_step(own.e_min, own.e_max, low[step], high[step], part.steps)
            least = np.fmax(e_min[-1], np.minimum(self.pace[name][step], e_max[-1])) if name in self.pace else e_min[-1]
            if name == "storage" and spec.final_energy is not None:
                spec = replace(spec, final_energy=np.clip(spec.final_energy, e_min[-1], e_max[-1]))
            elif name == "charging":  # A session's bounds are hard, so they must stay within its charger's reach.
                stores[name] = replace(own, e_min=e_min, e_max=e_max, aim_min=least)
            else:
                aim_min, aim_max = _where(least > own.e_min[-1], least), _where(e_max[-1] < own.e_max[-1], e_max[-1])
                stores[name] = replace(own, aim_min=aim_min, aim_max=aim_max)
        for name, (low, high) in self.power.items():
            p_min, p_max = _with_last_step(units[name].p_min, units[name].p_max, low[step], high[step], part.steps)
            units[name] = replace(units[name], p_min=p_min, p_max=p_max)
        return replace(part, stores=stores, units=units), spec


def _where(needed: Array, aim: Array) -> Array | None:
    return np.where(needed, aim, np.nan) if needed.any() else None


def _with_last_step(low: Array, high: Array, last_low: Array, last_high: Array, steps: int) -> tuple[Array, Array]:
    """Narrow the last step's range, within its own bounds. A need beyond those fails in the window where it is due."""
    low, high = (spread(bound, (steps, len(last_low))) for bound in (low, high))
    low[-1] = np.clip(last_low, low[-1], high[-1])
    high[-1] = np.clip(last_high, low[-1], high[-1])
    return low, high


def _energy_that_suffices(grid: Grid, name: str, final: Array | None) -> tuple[Array, Array]:
    """The range of energy at each step from which all later bounds can be kept."""
    stores, units = grid.stores[name], grid.units[name]
    shape = (grid.steps, len(units.node))
    low, high, kept = spread(stores.e_min, shape), spread(stores.e_max, shape), np.broadcast_to(stores.retention, shape)
    least, most = (np.broadcast_to(stores.added(p, grid.step_h), shape) for p in (units.p_min, units.p_max))
    if name == "storage" and final is not None:
        low[-1] = high[-1] = final
    for step in range(grid.steps - 1, 0, -1):
        on = stores.free & (kept[step] > 0)
        low[step - 1, on] = np.maximum(low[step - 1, on], (low[step, on] - most[step, on]) / kept[step, on])
        high[step - 1, on] = np.minimum(high[step - 1, on], (high[step, on] - least[step, on]) / kept[step, on])
    return low, high


def _power_within_reach(grid: Grid, name: str) -> tuple[Array, Array]:
    """The range from which a ramp can reach all later ranges, as when the sun sets."""
    ramps, units = grid.ramps[name], grid.units[name]
    low, high = (spread(bound, (grid.steps, len(units.node))) for bound in (units.p_min, units.p_max))
    on, change = ramps.units, ramps.most * grid.step_h
    for step in range(grid.steps - 1, 0, -1):
        low[step - 1, on] = np.maximum(low[step - 1, on], low[step, on] - change)
        high[step - 1, on] = np.minimum(high[step - 1, on], high[step, on] + change)
    return low, high


def _even_pace(due: Array) -> Array:
    """A load's least energy rises evenly from each step at which more falls due to the next."""
    pace, steps = np.full(due.shape, np.nan), np.arange(len(due))
    for load in np.flatnonzero((due > 0).any(axis=0)):
        least = np.maximum.accumulate(np.maximum(due[:, load], 0.0))
        rises = np.flatnonzero(np.diff(least, prepend=0.0) > 0)
        pace[:, load] = np.interp(steps, np.append(-1, rises), np.append(0.0, least[rises]), right=np.nan)
    return pace
