"""How fast a unit's power may change."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder, TimeCoupling, step_before
from pp_linopf.devices.units import Dispatch

_FIRMNESS = 1e-2
"""Scales `violation_unit`: an infeasible case should relax the grid's limits before a unit's ramp rate."""


def limit_ramps(builder: ProgramBuilder, name: str, power: Dispatch) -> None:
    """The first step is free, unless the power before it is known."""
    grid, ramps = builder.grid, builder.grid.ramps[name]
    p, size = power.p[:, ramps.units], power.size[ramps.units] / grid.step_h
    if builder.pays_for_coupling(f"{name}_ramp", p):
        return
    rate = (p - step_before(p, np.nan_to_num(ramps.before), grid.first_steps)) / grid.step_h
    most = np.where(grid.first_steps & np.isnan(ramps.before), np.inf, ramps.most)
    rows = builder.program.constrain(f"{name}_ramp", rate, -most, most, violation_unit=_FIRMNESS * size)

    def price(dual: Array) -> Array:
        """A step's power raises its own rate, and lowers that of the next."""
        return -np.diff(dual[rows], axis=0, append=0.0) / grid.step_h

    builder.couplings[f"{name}_ramp"] = TimeCoupling(p, price)
    builder.monitor(
        name, grid.units[name].labels[ramps.units], "max_ramp_mw_per_h", lambda x: np.abs(rate.value(x)), most, size
    )
