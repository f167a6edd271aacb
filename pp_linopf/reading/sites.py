"""Candidate sites for PV and storage, and the net with units added at some of them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.data import Grid
from pp_linopf.reading.network import Reading, read_net
from pp_linopf.reading.profiles import Horizon, read_profiles

SIZES = ("pv_mw", "storage_mw", "storage_mwh")
_PRICES = ("pv_eur_per_mw", "storage_eur_per_mw", "storage_eur_per_mwh")
Size = float | tuple[float, float]


@dataclass(frozen=True, eq=False)
class Candidates:
    """What may be built at each of `buses`. A size is a fixed number or a `(min, max)` pair.

    `pv_profile` is the output of one MW of PV at each step. `efficiency_percent` is the new storage's, one way.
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


@dataclass(frozen=True)
class Sites:
    """Checked candidates. `low`, `high` and `prices` follow `SIZES`; `base` is the net without new units."""

    net: Any
    horizon: Horizon
    base: Reading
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

    def grid_with(self, buses: Sequence[Any]) -> Grid:
        """The grid with controllable units of the largest sizes. Their storage may start at any energy."""
        grid = self._read(buses, np.outer(self.high, np.ones(len(buses))), True)[0].grid
        if grid.batteries is None or not self.has_storage:
            return grid
        start = grid.batteries.e_start.copy()
        start[-len(buses) :] = np.nan
        return replace(grid, batteries=replace(grid.batteries, e_start=start))

    def built(self, buses: Sequence[Any], sizes: Array) -> tuple[Reading, dict[str, pd.DataFrame]]:
        """The net with the chosen sizes, and its new rows. The PV is a fixed sgen that follows its profile."""
        return self._read(buses, sizes, False)

    def _read(self, buses: Sequence[Any], sizes: Array, free_pv: bool) -> tuple[Reading, dict[str, pd.DataFrame]]:
        pv, power, energy = sizes
        shared = {
            "bus": list(buses),
            "q_mvar": 0.0,
            "scaling": 1.0,
            "in_service": True,
            "min_q_mvar": 0.0,
            "max_q_mvar": 0.0,
        }
        rows: dict[str, dict[str, Any]] = {}
        if self.has_pv:
            rows["sgen"] = {
                "name": "new PV",
                "p_mw": pv,
                "sn_mva": pv,
                "controllable": free_pv,
                "min_p_mw": 0.0,
                "max_p_mw": pv * max(self.sun.max(), 1.0),
            }
        if self.has_storage:
            rows["storage"] = {
                "name": "new storage",
                "p_mw": 0.0,
                "controllable": True,
                "min_p_mw": -power,
                "max_p_mw": power,
                "min_e_mwh": 0.0,
                "max_e_mwh": energy,
                "soc_percent": 50.0,
                "efficiency_percent": self.efficiency_percent,
            }
        net, overlay, added = copy.copy(self.net), dict(self.horizon.overlay), {}
        for name, columns in rows.items():
            first = int(net[name].index.max()) + 1 if len(net[name]) else 0
            added[name] = pd.DataFrame(shared | columns, pd.Index(np.arange(first, first + len(buses))))
            net[name] = extended(net[name], added[name])
            blank = np.full((len(self.sun), len(buses)), np.nan)
            overlay |= {key: np.hstack((values, blank)) for key, values in overlay.items() if key[0] == name}
        if self.has_pv and not free_pv:
            output = overlay.get(("sgen", "p_mw"), np.full((len(self.sun), len(net["sgen"])), np.nan))
            output[:, -len(buses) :] = np.outer(self.sun, pv)
            overlay["sgen", "p_mw"] = output
        grid = self.base.grid
        return read_net(net, overlay=overlay, step_h=grid.step_h, steps=grid.steps, quiet=True), added


def extended(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The table with new rows. Flags that one of the two lacks are False there."""
    flags = [name for frame in (table, rows) for name, dtype in frame.dtypes.items() if dtype.kind == "b"]
    columns = table.columns.union(rows.columns, sort=False)
    parts = [
        frame.assign(**{name: False for name in flags if name not in frame}) for frame in (table, rows) if len(frame)
    ]
    return pd.concat([part.dropna(axis=1, how="all") for part in parts]).reindex(columns=columns)


def supplied_buses(reading: Reading, buses: Any, name: str = "buses") -> tuple[Any, ...]:
    """Check a list of bus labels."""
    if isinstance(buses, str) or not np.iterable(buses):
        raise InvalidInput(f"{name} must be a list of bus labels, not {buses!r}")
    labels = pd.Index(list(buses))
    known = labels.isin(reading.tables["bus"].index)
    for bad, text in (
        (~known, "not in net.bus"),
        (labels.duplicated(), "listed twice"),
        (~labels.isin(reading.grid.buses.labels), "not supplied"),
    ):
        if bad.any():
            raise InvalidInput(f"{name}: bus {listed(labels[bad])} is {text}")
    if not len(labels):
        raise InvalidInput(f"{name} is empty")
    return tuple(labels.tolist())


def read_sites(net: Any, profiles: Any, candidates: Candidates, step_h: float | None) -> Sites:
    if not isinstance(candidates, Candidates):
        raise InvalidInput(f"candidates must be a Candidates, not {type(candidates).__name__}")
    horizon = read_profiles(net, profiles)
    base = read_net(net, overlay=horizon.overlay, step_h=horizon.hours(step_h), steps=len(horizon.steps))
    ranges = []
    for name in SIZES:
        size = getattr(candidates, name)
        low, high = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
        ranges.append((number(f"candidates: {name}", low, 0.0), number(f"candidates: the most {name}", high, low)))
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
        net, horizon, base, supplied_buses(base, candidates.buses, "candidates"), sun, low, high, prices, efficiency
    )


def _sun(profile: Any, steps: pd.Index) -> Array:
    indexed = isinstance(profile, pd.Series | pd.DataFrame) and not isinstance(profile.index, pd.RangeIndex)
    try:
        sun = np.atleast_1d(np.asarray(profile, float).squeeze())
    except (TypeError, ValueError):
        sun = np.empty(0)
    if profile is None or sun.shape != (len(steps),) or (indexed and not profile.index.equals(steps)):
        raise InvalidInput(
            f"candidates: pv_profile must have one number for each of the profiles' {len(steps)} steps, in their order"
        )
    if (bad := ~(np.isfinite(sun) & (sun >= 0))).any():
        raise InvalidInput(
            f"candidates: pv_profile must be a number of zero or more, but is {sun[bad][0]} at step {steps[bad][0]}"
        )
    return sun
