"""Batteries that a study of new connections leaves at their set points, without following their energy."""

import copy
from typing import Any

import numpy as np

from pp_linopf.errors import listed, warn
from pp_linopf.reading.firmness import dependable_limits
from pp_linopf.reading.plausibility import warn_of_endless_storage
from pp_linopf.reading.tables import Tables


def warn_of_fixed_batteries(tables: Tables, kind: str, hours: float) -> None:
    """`kind` is "generation", "load" or "envelope", and `hours` the length of the horizon."""
    storage = tables["storage"]
    if not storage.size:
        return
    is_dispatched = storage.flags("controllable", False) & (kind != "envelope")
    is_fixed = storage.matters & ~is_dispatched & ~storage.is_profiled("p_mw") & ~storage.is_profiled("scaling")
    # The same batteries with no limit but their charge. Those that are not fixed stand still.
    p_mw = np.where(is_fixed, storage.numbers("p_mw", 0.0), 0.0)
    view: Any = copy.copy(tables.net)
    view["storage"] = storage.frame.assign(p_mw=p_mw, controllable=True, min_p_mw=np.nan, max_p_mw=np.nan)
    warn_of_endless_storage(unlimited := Tables(view), hours)
    limits, p_mw = dependable_limits(unlimited), p_mw * storage.numbers("scaling", 1.0)
    for column, sign, helped, state in (
        ("min_p_mw", -1, ("load", "envelope"), "no energy to give"),
        ("max_p_mw", 1, ("generation", "envelope"), "no room for more energy"),
    ):
        most = limits.get(("storage", column), np.full((1, storage.size), np.nan))[0]
        if kind in helped and (spent := (sign * p_mw > 0) & (sign * most <= 0)).any():
            warn(
                f"storage {listed(storage.labels[spent])}: by its soc_percent it has {state}, but the result counts "
                "on its p_mw, since batteries that nobody dispatches stay at their set points. Correct either column, "
                "or set firm to True"
            )
