"""A charge on the highest import."""

import numpy as np

from pp_linopf.devices.builder import ProgramBuilder, TimeCoupling, step_before
from pp_linopf.devices.units import Dispatch
from pp_linopf.grid.over_time import Peaks
from pp_linopf.program.expr import Expr


def charge_peaks(builder: ProgramBuilder, peaks: Peaks, power: Dispatch, weight: float) -> Expr | None:
    """Add the demand charge, and return the variables of the peak import.

    There is one peak for the whole horizon. But each step has a copy that equals the one before, so that rows couple
    neighbouring steps only. The charge is booked at the first step.
    """
    program, imported = builder.program, power.p[:, peaks.units]
    if builder.pays_for_coupling("peak", imported):
        return None
    first, size = np.arange(builder.grid.steps)[:, None] == 0, power.size[peaks.units]
    least = np.where(first, peaks.before, -np.inf)
    peak = program.variables("peak", imported.shape, least, scale=size, start=np.maximum(peaks.before, size))
    either_way = np.where(first, np.inf, 0.0)
    program.constrain("same_peak", peak - step_before(peak, peaks.before), -either_way, either_way)
    rows = program.constrain("peak", imported - peak, -np.inf, 0.0)
    charge = (peak - peaks.before) * (weight * peaks.price * first)
    program.minimise(charge)
    builder.couplings["peak"] = TimeCoupling(imported, lambda dual: dual[rows], charge)
    return peak
