"""A balanced load cannot draw power on one phase, so its single-phase vehicles get an asymmetric load beside it."""

import numpy as np

from pp_linopf.reading.additions import Additions
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.charging import ChargingSessions


def on_their_phases(sessions: ChargingSessions | None, new: Additions) -> ChargingSessions | None:
    """The new loads go into `new`. Each has the bus, the connection and the state of the load that it stands beside."""
    if sessions is None or not (moved := sessions.active & (sessions.table == "load") & (sessions.phase >= 0)).any():
        return sessions
    tables = Tables(new.net)
    loads, (rows, which) = tables["load"], np.unique(sessions.row[moved], return_inverse=True)
    columns = {
        "name": [f"charging at load {label}" for label in loads.labels[rows]],
        "type": np.where(loads.words("type")[rows] == "delta", "delta", "wye"),
        "in_service": loads.live[rows],
    }
    first = tables["asymmetric_load"].size
    new.add("asymmetric_load", loads.raw("bus")[rows].tolist(), columns)
    return sessions.at(moved, "asymmetric_load", first + which)
