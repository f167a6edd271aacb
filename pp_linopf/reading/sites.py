"""Candidate sites for PV and storage, and the net with units added at some of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.grid.data import Grid
from pp_linopf.reading.additions import Additions, supplied_buses
from pp_linopf.reading.network import Reading, read_net
from pp_linopf.reading.tables import NO_LIMIT
from pp_linopf.reading.timeseries.charging import Visits, read_visits
from pp_linopf.reading.timeseries.profiles import Horizon, read_horizon
from pp_linopf.reading.timeseries.times import same_times

SIZES = ("pv_mw", "storage_mw", "storage_mwh")
_PRICES = ("pv_eur_per_mw", "storage_eur_per_mw", "storage_eur_per_mwh")
_MOST_SUN = 1.5
"""Clouds' edges can lift PV above its rating for a moment, but not this far."""

_ROOM_TO_GROW = 10.0
"""New units are seldom larger than this many times all that the net already has."""

Size = float | tuple[float, float]


@dataclass(frozen=True, eq=False)
class Candidates:
    """What `run_sizing` and `run_siting` may build, where, and at which price.

    A size is a fixed number, or a `(min, max)` pair to choose from. It applies at each bus. Give the prices for the
    period that is simulated, and not for the life of the units. The study checks these values, and raises
    `InvalidInput` if one is wrong.

    Parameters
    ----------
    buses : list
        The candidate buses, by label or unique name.
    pv_profile : list, Series or None, default None
        The output of one MW of PV at each time step, in MW. It is needed if PV may be built.
    pv_mw : float or pair of floats, default 0.0
        The peak power of the PV, in MW.
    storage_mw : float or pair of floats, default 0.0
        The power of the storage, in MW.
    storage_mwh : float or pair of floats, default 0.0
        Its energy capacity, in MWh.
    pv_eur_per_mw : float, default 0.0
        The price of PV, in EUR for each MW.
    storage_eur_per_mw : float, default 0.0
        The price of storage power, in EUR for each MW.
    storage_eur_per_mwh : float, default 0.0
        The price of storage capacity, in EUR for each MWh.
    efficiency_percent : float, default 95.0
        The efficiency of the storage, in percent, for charging and for discharging each.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> candidates = lo.Candidates([6, 18], storage_mw=(0, 1), storage_mwh=(0, 4), storage_eur_per_mwh=30.0)
    >>> candidates.storage_mwh
    (0, 4)
    """

    buses: Sequence[Any]
    pv_profile: Any = None
    pv_mw: Size = 0.0
    storage_mw: Size = 0.0
    storage_mwh: Size = 0.0
    pv_eur_per_mw: float = 0.0
    storage_eur_per_mw: float = 0.0
    storage_eur_per_mwh: float = 0.0
    efficiency_percent: float = field(default=95.0, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class Sites:
    """Checked candidates. `low`, `high` and `prices` follow `SIZES`; `base` is the net without new units."""

    net: pandapowerNet
    horizon: Horizon
    base: Reading
    buses: tuple[Any, ...]
    sun: Array
    low: Array
    high: Array
    prices: Array
    efficiency_percent: float
    costs: tuple[str, ...]
    visits: Visits | None

    @property
    def has_pv(self) -> bool:
        return bool(self.high[0] > 0)

    @property
    def has_storage(self) -> bool:
        return bool(self.high[1:].min() > 0)

    @property
    def typical(self) -> Array:
        """The largest sizes, or less if those only stand for "as much as pays". They set the scale."""
        grid = self.base.grid
        hours = np.array([1.0, 1.0, max(grid.steps * grid.step_h, 1.0)])
        return np.clip(_ROOM_TO_GROW * grid.sizes.total * hours, self.low, self.high)

    def grid_with(self, buses: Sequence[Any]) -> Grid:
        """The grid with controllable units of the largest sizes. Their storage may start at any energy."""
        grid = self._read(buses, np.outer(self.high, np.ones(len(buses))), True)[0].grid
        if not self.has_storage:
            return grid
        stores = grid.stores["storage"]
        start = stores.e_start.copy()
        start[-len(buses) :] = np.nan
        return replace(grid, stores=grid.stores | {"storage": replace(stores, e_start=start)})

    def built(self, buses: Sequence[Any], sizes: Array) -> tuple[Reading, dict[str, pd.DataFrame]]:
        """The net with the chosen sizes, and its new rows. The PV is a fixed sgen that follows its profile."""
        return self._read(buses, sizes, False)

    def _read(self, buses: Sequence[Any], sizes: Array, free_pv: bool) -> tuple[Reading, dict[str, pd.DataFrame]]:
        pv, power, energy = sizes
        new = Additions(self.net, self.horizon.overlay)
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
        grid = self.base.grid
        reading = read_net(
            new.net,
            costs=self.costs,
            overlay=new.overlay,
            step_h=grid.step_h,
            steps=grid.steps,
            visits=self.visits,
            quiet=True,
            chooses_off_load=True,
        )
        return reading, new.rows


def read_sites(
    net: pandapowerNet, profiles: Any, candidates: Candidates, step_h: float | None, charging: Any, priced: bool
) -> Sites:
    if not isinstance(candidates, Candidates):
        raise InvalidInput(f"candidates must be a Candidates, not {type(candidates).__name__}")
    horizon = read_horizon(net, profiles)
    costs, hours = ("cost",) * priced, horizon.hours(step_h)
    visits = read_visits(net, charging, horizon.steps, hours)
    base = read_net(
        net,
        costs=costs,
        overlay=horizon.overlay,
        step_h=hours,
        steps=len(horizon.steps),
        visits=visits,
        chooses_off_load=True,
    )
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
    return Sites(
        net=net,
        horizon=horizon,
        base=base,
        buses=supplied_buses(base, candidates.buses, "candidates"),
        sun=sun,
        low=low,
        high=high,
        prices=prices,
        efficiency_percent=efficiency,
        costs=costs,
        visits=visits,
    )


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
