"""The two short circuit checks of the connection rules, each as a ceiling on a plant's size.

- The highest fault level, with all plants feeding in, must stay within what each bus's switchgear takes.
- The lowest short circuit power at the plant's bus, without any plant, must be some multiple of its size.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import OutOfTime, listed, warn
from pp_linopf.grid.plant import Plant
from pp_linopf.limits.violations import LimitState
from pp_linopf.reading.tables import NO_LIMIT, STATE_COLUMNS, Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.search.first_limit import REACHED, crossings
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.capacity import Ceiling
from pp_linopf.studies.hosting.fault_levels import FaultLevels, ShortCircuitCase

FAULT_LEVEL, RATIO = "max_ikss_ka", "min_short_circuit_ratio"

_MOST_TRANSFER = 1.25
"""A plant adds no more to any bus's short circuit power than it feeds in, but for off-nominal transformer ratios."""


_MOST_RATED_KA = 250.0
"""No switchgear is rated higher, so a larger limit is likely in amperes."""

_ROUNDING = 1e-5


def has_ikss_limits(tables: Tables) -> bool:
    return bool(len(_limited_buses(tables)[0]))


def _limited_buses(tables: Tables) -> tuple[Array, Array]:
    """The rows of the buses with a `max_ikss_ka`, and those limits."""
    bus = tables["bus"]
    most_ka = bus.numbers(FAULT_LEVEL)
    bus.refuse(most_ka <= 0, f"{FAULT_LEVEL} must be a positive number, or empty")
    tables.raise_errors()
    rows = np.flatnonzero((most_ka < NO_LIMIT) & bus.live)
    return rows, most_ka[rows]


class ShortCircuits:
    """The checks for a net in each switching state of a horizon. Nothing is computed until it is asked for."""

    def __init__(self, net: pandapowerNet, horizon: Horizon) -> None:
        self.states = [
            Tables(net, {key: own for key, own in state.overlay_at(0).items() if key[1] in STATE_COLUMNS})
            for state in horizon.by_switching_state(in_order=False)
        ]

    @cached_property
    def _limits(self) -> list["_FaultLevelLimits"]:
        return [_FaultLevelLimits(tables) for tables in self.states if has_ikss_limits(tables)]

    def raised_beyond_limit(self, before: "ShortCircuits") -> list[Any]:
        """The buses whose fault level is above its limit here, and higher than in the net `before` it was built on."""
        raised = []
        for new, old in zip(self._limits, before._limits, strict=True):
            most_ka = pd.Series(old.most_ka, old.buses).reindex(new.buses).to_numpy()
            raised += new.buses[new.present_ka > np.fmax(most_ka, new.given_ka) * (1 + _ROUNDING)].tolist()
        return raised

    def by_fault_level(self, buses: Sequence[Any], p_mw: Array, plant: Plant, backend: Backend) -> list[Ceiling]:
        """For plants of `p_mw` at these buses, all at once: a ceiling for each, or none if they fit.

        All are cut by the same share.
        """
        if backend.out_of_time:
            raise OutOfTime()
        fault_mva = p_mw * plant.mva_per_mw * plant.fault_current_pu
        if not (found := [own for state in self._limits if (own := state.share_that_fits(buses, fault_mva))]):
            return []
        share, stop = min(found, key=lambda own: own[0])
        return [Ceiling(share * size, stop) for size in p_mw.tolist()]

    def by_ratio(self, buses: Sequence[Any], least_ratio: float) -> list[Ceiling]:
        """A ceiling for each bus. The net's weakest infeed counts, if it has one."""
        ext_grid = self.states[0]["ext_grid"]
        has_weakest = np.isfinite(ext_grid.numbers("s_sc_min_mva")[ext_grid.live]).any()
        case: ShortCircuitCase = "min" if has_weakest else "max"
        levels = [FaultLevels(tables, case, with_plants=False, needed_by=RATIO) for tables in self.states]
        if not has_weakest:
            warn(
                f"{RATIO} is taken at the highest short circuit power, which overrates it. For the lowest, set "
                "ext_grid.s_sc_min_mva and rx_min, and line.endtemp_degree"
            )
        power_mva = np.min([own.at(np.array(buses), "skss_mw") for own in levels], axis=0)
        return [
            Ceiling(mva / least_ratio, LimitState("bus", bus, RATIO, least_ratio, least_ratio, None, 0.0, 1.0))
            for bus, mva in zip(buses, np.nan_to_num(power_mva).tolist(), strict=True)
        ]


class _FaultLevelLimits:
    """The limited `buses` in one switching state. One whose limit is exceeded already must not get any more."""

    def __init__(self, tables: Tables) -> None:
        rows, self.given_ka = _limited_buses(tables)
        self.buses, self.levels = tables["bus"].labels[rows], FaultLevels(tables, "max", True, f"bus.{FAULT_LEVEL}")
        if (in_amperes := self.given_ka > _MOST_RATED_KA).any():
            warn(f"bus {listed(self.buses[in_amperes])}: {FAULT_LEVEL} is in kA, and this one looks like amperes")
        self.present_ka = np.nan_to_num(self.levels.at(self.buses, "ikss_ka"))
        if (exceeded := self.present_ka > self.given_ka * (1 + _ROUNDING)).any():
            first = exceeded.argmax()
            warn(
                f"bus {listed(self.buses[exceeded])}: the fault level is above {FAULT_LEVEL} already, so nothing that "
                f"adds to it fits. Bus {self.buses[first]} has {self.present_ka[first]:.4g} kA, and takes "
                f"{self.given_ka[first]:.4g}"
            )
        self.most_ka = np.maximum(self.given_ka, self.present_ka)
        self.least_room_mva = (
            np.sqrt(3) * tables["bus"].numbers("vn_kv")[rows] * (self.most_ka - self.present_ka)
        ).min()

    def share_that_fits(self, buses: Sequence[Any], fault_mva: Array) -> tuple[float, LimitState] | None:
        """The share of these plants that keeps every limit, and the limit that stops more. None if all of it fits."""

        def excess_at(_: Array | None, shares: Array) -> Array:
            level_ka = self.levels.at(self.buses, "ikss_ka", buses, shares[0] * fault_mva)
            return np.asarray(np.nan_to_num(level_ka) / self.most_ka - 1)[None]

        if _MOST_TRANSFER * fault_mva.sum() <= self.least_room_mva:
            return None
        if (at_full := excess_at(None, np.ones(1))).max() <= REACHED:
            return None
        at_none = (self.present_ka / self.most_ka - 1)[None]
        with np.errstate(all="ignore"):  # The level rises almost in a straight line, which tells who is first.
            first = int(np.where(at_full > REACHED, at_none / (at_none - at_full), np.inf).argmin())
        stop = LimitState(
            "bus", self.buses[first], FAULT_LEVEL, self.given_ka[first], self.most_ka[first], None, 0.0, 1.0
        )
        return float(crossings(excess_at, at_none, at_full)[0]), stop
