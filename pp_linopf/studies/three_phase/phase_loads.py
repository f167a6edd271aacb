"""A balanced load cannot hold power on one phase. So its single-phase vehicles get an asymmetric load beside it."""

import numpy as np

from pp_linopf.reading.additions import Additions
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.charging import Visits


def on_their_phases(visits: Visits | None, new: Additions) -> Visits | None:
    """The new loads go into `new`. Each has the bus, the connection and the state of the load that it stands beside."""
    if visits is None or not (moved := visits.active & (visits.table == "load") & (visits.phase >= 0)).any():
        return visits
    tables = Tables(new.net)
    loads, (rows, which) = tables["load"], np.unique(visits.row[moved], return_inverse=True)
    columns = {
        "name": [f"charging at load {label}" for label in loads.labels[rows]],
        "type": np.where(loads.words("type")[rows] == "delta", "delta", "wye"),
        "in_service": loads.live[rows],
    }
    first = tables["asymmetric_load"].size
    new.add("asymmetric_load", loads.raw("bus")[rows].tolist(), columns)
    return visits.at(moved, "asymmetric_load", first + which)
