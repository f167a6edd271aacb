"""A charge on the highest import."""

import numpy as np

from pp_linopf.devices.builder import ProgramBuilder, TimeCoupling
from pp_linopf.devices.units import Dispatch
from pp_linopf.grid.over_time import Peaks
from pp_linopf.program.expr import Expr


def charge_peaks(builder: ProgramBuilder, peaks: Peaks, power: Dispatch, weight: float) -> Expr | None:
    """Return the peak. There is one for all steps and periods, and it is paid once, whatever their weights."""
    program, grid, imported = builder.program, builder.grid, power.p[:, peaks.units]
    if builder.pays_for_coupling("peak", imported):
        return None
    size = power.size[peaks.units]
    peak = builder.time_invariant_variables("peak", peaks.before, np.inf, size, np.maximum(peaks.before, size))
    rows = program.constrain("peak", imported - peak, -np.inf, 0.0)
    charge = (peak - peaks.before) * (weight * peaks.price * grid.horizon_start / grid.mean_weight)
    program.minimise_unweighted(charge)
    builder.couplings["peak"] = TimeCoupling(imported, lambda dual: dual[rows], charge)
    return peak
