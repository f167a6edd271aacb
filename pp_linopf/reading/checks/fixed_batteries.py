"""Batteries that a study leaves at their set points, without following their energy."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.reading.elements.firmness import sustained_power
from pp_linopf.reading.tables import Table, Tables


def warn_of_endless_storage(tables: Tables, hours: float, fixed: Array | bool = True) -> None:
    """Warn of `fixed` batteries whose constant `p_mw`, kept for all the `hours`, would exceed their capacity."""
    storage = tables["storage"]
    energy = np.abs(_constant_power(storage)) * hours
    if (endless := storage.live & fixed & (energy > storage.numbers("max_e_mwh"))).any():
        warn(
            f"storage {listed(storage.labels[endless])}: it has no profile, so it keeps its p_mw for all {hours:g} "
            "hours, which is more energy than its max_e_mwh. Set p_mw to 0, or give it a profile"
        )


def warn_of_spent_batteries(tables: Tables, fixed: Array | bool, *, discharging: bool, charging: bool) -> None:
    """Warn of `fixed` batteries too empty or too full for their set point, where that would flatter the result."""
    storage = tables["storage"]
    p_mw, (most_given, most_taken) = _constant_power(storage), sustained_power(storage)
    doubtful = storage.matters & fixed & ~storage.flags("firm", False)
    for helps, is_spent, state in (
        (discharging, -p_mw > most_given[0], "no energy to give at that rate"),
        (charging, p_mw > most_taken[0], "no room for more energy at that rate"),
    ):
        if helps and (spent := doubtful & is_spent).any():
            warn(
                f"storage {listed(storage.labels[spent])}: by its soc_percent it has {state}, but the result counts "
                "on its p_mw, since batteries that nobody dispatches stay at their set points. Correct either column, "
                "or set firm to True"
            )


def warn_of_fixed_batteries(tables: Tables, kind: str, hours: float) -> None:
    """For new connections, whose `kind` is "generation", "load" or "envelope", over a horizon of `hours`."""
    if tables["storage"].size:
        fixed = ~tables["storage"].flags("controllable", False) | (kind == "envelope")
        warn_of_endless_storage(tables, hours, fixed)
        warn_of_spent_batteries(tables, fixed, discharging=kind != "generation", charging=kind != "load")


def _constant_power(storage: Table) -> Array:
    """0 for a battery that follows a profile."""
    is_constant = ~storage.is_profiled("p_mw") & ~storage.is_profiled("scaling")
    return np.where(is_constant, storage.numbers("p_mw", 0.0) * storage.numbers("scaling", 1.0), 0.0)
