"""Warnings about what the figures of an outage leave out."""

import numpy as np

from pp_linopf.errors import listed
from pp_linopf.reading.network import Case
from pp_linopf.results.record import ResultTables
from pp_linopf.results.switching import overloaded_switches
from pp_linopf.studies.outages.outage import PostFaultState

_NOTICEABLE = 0.01
"""As a share of a load's set point."""


def cautions(intact: Case, after: PostFaultState, record: ResultTables) -> tuple[str, ...]:
    if after.case is None or after.optimum is None:
        return ()
    found = [*after.optimum.warnings, *overloaded_switches(record, intact.tables)]
    revived = (intact.topology.bus_node < 0) & (after.case.topology.bus_node >= 0)
    if revived.any():
        found.append(
            f"bus {listed(intact.tables['bus'].labels[revived])}: dead before the fault, but energised by the "
            "restoration, with its load. If it must stay dead, take it out of service"
        )
    loads = after.case.grid.units.get("load")
    if loads is not None and loads.controllable.any():
        served = after.optimum.points["load"][0].real
        lowered = loads.controllable & ~loads.sheddable & (served < loads.p[0] - _NOTICEABLE * np.abs(loads.p[0]))
        if lowered.any():
            found.append(
                f"load {listed(loads.labels[lowered])}: turned down below p_mw, as far as that saves losses, which "
                "does not count as lost load. To have it count, set controllable to False and give a "
                "shedding_cost_eur_per_mw"
            )
    return tuple(found)
