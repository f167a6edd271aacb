"""How far all that is controllable could go, so that a switching state can be ruled out without an optimisation."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units
from pp_linopf.solvers.backend import Backend
from pp_linopf.switching.screen import Screen, set_point_powers
from pp_linopf.switching.sections import Sections

_CLEAR = 1e-3
"""An excess beyond this (1e-4 pu, or 0.1 % of a rating) is too large to be an error of the quick power flow."""

_UNSEEN = 0.2
"""The margin, in per unit, for voltage controls that the quick power flow does not model."""

_VOLTAGE_DEPENDENCE = 0.005
_TAP_LEVERAGE = 1.5
"""A tap moves the far end of a loaded feeder by more than its own ratio."""


class StateScreen:
    """Screens states at the set points. Those that break a limit there are screened again with all possible help."""

    def __init__(self, grid: Grid, sections: Sections, stays_on: Array, backend: Backend) -> None:
        nominal, leeway = set_point_powers(grid), _leeway(grid)
        self.screen = Screen(grid, sections, stays_on, nominal, backend)
        extremes = {name: _extremes(grid, units, nominal[name]) for name, units in grid.units.items()}
        self.is_flexible = leeway > _VOLTAGE_DEPENDENCE or any(
            (extremes[name] != nominal[name]).any() for name in nominal
        )
        self._helped = None
        if self.is_flexible or leeway:
            self._helped = Screen(replace(grid, steps=2), sections, stays_on, extremes, backend, np.full(2, leeway))

    def __call__(self, states: Array) -> dict[str, Array]:
        found = self.screen(states)
        worst, hopeless = found.worst[:, 0], found.worst[:, 0] > _CLEAR
        if self._helped is not None and hopeless.any():
            helped = self._helped(states[hopeless])
            hopeless[hopeless] = np.maximum(helped.by_load[:, 0], helped.by_generation[:, 1]) > _CLEAR
        return {"losses": found.losses[:, 0], "relief": found.relief[:, 0], "holds": worst <= 0, "hopeless": hopeless}


def _extremes(grid: Grid, units: Units, nominal: Array) -> Array:
    """Two rows of the units' powers: those that give the least net demand, and those that give the most."""
    reach, free = grid.sizes.node[units.node], units.controllable & ~units.slack
    gives_q = (units.controllable | units.regulates) & ~units.slack
    p, q = (
        np.where(on, np.clip(np.vstack((low, high)), given - reach, given + reach), given)
        for on, low, high, given in (
            (free, units.p_min, units.p_max, nominal.real),
            (gives_q, units.q_min, units.q_max, nominal.imag),
        )
    )
    if (cut := units.sheddable & (units.p[0] > units.shedding_floor[0])).any():
        kept = units.shedding_floor[0, cut] / units.p[0, cut]
        p[0, cut], q[0, cut] = p[0, cut] * kept, q[0, cut] * kept
    return (p + 1j * q)[:: -int(units.sign)]


def _leeway(grid: Grid) -> float:
    units = grid.units.values()
    holds_voltage = any((own.regulates & (own.controllable | ~own.slack)).any() for own in units)
    if holds_voltage or len(grid.banks.place) or grid.controllers is not None:
        return _UNSEEN
    taps = grid.taps
    reach = np.abs(taps.law(np.array([taps.low, taps.high])) / taps.law(taps.position) - 1).max(initial=0.0)
    return float(_TAP_LEVERAGE * reach + _VOLTAGE_DEPENDENCE * any(own.demand is not None for own in units))
