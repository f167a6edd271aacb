"""The candidate sites, checked, and the case with units added at some of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.control.flows import started_from
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.grid.data import Grid
from pp_linopf.reading.additions import Additions, supplied_buses
from pp_linopf.reading.checks.weighted_steps import warnings_of_weights
from pp_linopf.reading.network import Case
from pp_linopf.reading.sites import Candidates
from pp_linopf.reading.tables import NO_LIMIT
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.times import same_times

SIZES = ("pv_mw", "storage_mw", "storage_mwh")
_PRICES = ("pv_eur_per_mw", "storage_eur_per_mw", "storage_eur_per_mwh")

_MOST_SUN = 1.5
"""Clouds' edges can lift PV above its rating for a moment, but not this far."""

_ROOM_TO_GROW = 10.0
"""New units are seldom larger than this many times all that the net already has."""


@dataclass(frozen=True, kw_only=True)
class Sites:
    """Checked candidates. `low`, `high` and `prices` follow `SIZES`; `base` is the net without new units."""

    base: Case
    buses: tuple[Any, ...]
    sun: Array
    low: Array
    high: Array
    prices: Array
    efficiency_percent: float

    @property
    def has_pv(self) -> bool:
        return bool(self.high[0] > 0)

    @property
    def has_storage(self) -> bool:
        return bool(self.high[1:].min() > 0)

    @property
    def typical(self) -> Array:
        """The sizes by which the variables are scaled: the upper bounds, or less where those are unrealistic."""
        grid = self.base.grid
        hours = np.array([1.0, 1.0, max(self.base.horizon.longest_period_h, 1.0)])
        return np.clip(_ROOM_TO_GROW * grid.sizes.total * hours, self.low, self.high)

    def grid_with(self, buses: Sequence[Any]) -> Grid:
        """The grid with controllable units of the largest sizes. Their storage may start at any energy."""
        grid = started_from(self._with_units(buses, np.outer(self.high, np.ones(len(buses))), True).grid, chained=True)
        if not self.has_storage:
            return grid
        stores = grid.stores["storage"]
        start = stores.e_start.copy()
        start[-len(buses) :] = np.nan
        return replace(grid, stores=grid.stores | {"storage": replace(stores, e_start=start)})

    def built(self, buses: Sequence[Any], sizes: Array) -> Case:
        """The case with the chosen sizes. The PV is a fixed sgen that follows its profile."""
        return self._with_units(buses, sizes, False)

    def _with_units(self, buses: Sequence[Any], sizes: Array, free_pv: bool) -> Case:
        pv, power, energy = sizes
        new = Additions(self.base.tables.net, self.base.horizon.overlay)
        if self.has_pv:
            plant = {
                "name": "new PV",
                "p_mw": self.low[0] if free_pv else pv,
                "sn_mva": pv,
                "controllable": free_pv,
                "min_p_mw": 0.0,
                "max_p_mw": pv * max(self.sun.max(), 1.0),
            }
            new.add("sgen", buses, plant, None if free_pv else np.outer(self.sun, pv))
        if self.has_storage:
            rates = {"name": "new storage", "controllable": True, "min_p_mw": -power, "max_p_mw": power}
            store = {
                "min_e_mwh": 0.0,
                "max_e_mwh": energy,
                "soc_percent": 50.0,
                "efficiency_percent": self.efficiency_percent,
            }
            new.add("storage", buses, rates | store)
        return self.base.with_units(new)


def read_sites(study: Study, horizon: Horizon, candidates: Candidates, priced: bool) -> Sites:
    if not isinstance(candidates, Candidates):
        raise InvalidInput(f"candidates must be a Candidates, not {type(candidates).__name__}")
    base = study.read(horizon, costs=("cost",) * priced, chooses_off_load=True)
    ranges = []
    for name in SIZES:
        size = getattr(candidates, name)
        low, high = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
        ranges.append(
            (number(f"candidates: {name}", low, 0.0, NO_LIMIT), number(f"candidates: the most {name}", high, low))
        )
    low, high = np.array(ranges).T
    if (high[1] > 0) != (high[2] > 0):
        raise InvalidInput("candidates: storage needs both storage_mw and storage_mwh")
    if low[1] > high[2] and (low < high)[1:].any():
        raise InvalidInput(
            "candidates: storage_mw cannot exceed storage_mwh per hour, but its least is above the most of that"
        )
    if not high.any():
        raise InvalidInput("candidates: all sizes are zero; set pv_mw, or storage_mw and storage_mwh")
    prices = np.array([number(f"candidates: {name}", getattr(candidates, name), 0.0) for name in _PRICES])
    efficiency = number("candidates: efficiency_percent", candidates.efficiency_percent, 1e-3, 100.0)
    sun = _sun(candidates.pv_profile, horizon.steps) if high[0] else np.zeros(len(horizon.steps))
    sites = Sites(
        base=base,
        buses=supplied_buses(base.tables, base.grid, candidates.buses, "candidates"),
        sun=sun,
        low=low,
        high=high,
        prices=prices,
        efficiency_percent=efficiency,
    )
    if sites.has_storage and horizon.weights is not None:  # The net may have had no storage to warn of.
        known = set(warnings_of_weights(base.grid, horizon))
        for message in warnings_of_weights(sites.grid_with(sites.buses[:1]), horizon):
            if message not in known:
                warn(message)
    return sites


def _sun(profile: Any, steps: pd.Index) -> Array:
    indexed = isinstance(profile, pd.Series | pd.DataFrame) and not isinstance(profile.index, pd.RangeIndex)
    try:
        sun = np.atleast_1d(np.asarray(profile, float).squeeze())
    except (TypeError, ValueError):
        sun = np.empty(0)
    if profile is None or sun.shape != (len(steps),) or (indexed and not _same_steps(profile.index, steps)):
        raise InvalidInput(
            f"candidates: pv_profile must have one number for each of the profiles' {len(steps)} steps, in their order"
        )
    if (bad := ~(np.isfinite(sun) & (sun >= 0))).any():
        raise InvalidInput(
            f"candidates: pv_profile must be a number of zero or more, but is {sun[bad][0]} at step {steps[bad][0]}"
        )
    if sun.max() > _MOST_SUN:
        warn(
            f"candidates: pv_profile reaches {sun.max():.4g}, but it is the output of one MW of PV. Is it in percent "
            "or in kW? Scale it to a peak of about 1"
        )
    return sun


def _same_steps(index: pd.Index, steps: pd.Index) -> bool:
    return index.equals(steps) or same_times(index, steps)
