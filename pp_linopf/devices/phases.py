"""What a three-phase study adds to the limits that are reported, and to the quantities that users can name."""

from collections.abc import Mapping

import numpy as np

from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.devices.units import Dispatch
from pp_linopf.models.three_phase import ThreePhase

_UNBALANCE_RANGE_PERCENT = 10.0
"""In a search for the least violation, this much unbalance weighs as much as 0.1 pu of voltage."""


def name_phase_quantities(builder: ProgramBuilder, dispatches: Mapping[str, Dispatch]) -> None:
    network, buses = builder.network, builder.grid.buses
    assert isinstance(network, ThreePhase)
    bound = 100 * network.data.max_unbalance
    if np.isfinite(bound).any():
        builder.monitor(
            "bus",
            buses.labels,
            "max_unbalance_percent",
            lambda x: 100 * network.unbalance(x)[:, buses.node],
            bound,
            _UNBALANCE_RANGE_PERCENT,
        )
    if (power := dispatches.get("asymmetric_sgen")) is not None:
        units = builder.grid.units["asymmetric_sgen"]
        for i, phase in enumerate("abc"):
            for name, expr in ((f"p_{phase}_mw", power.p), (f"q_{phase}_mvar", power.q)):
                builder.name_quantity(f"asymmetric_sgen_{name}", units.labels[::3], expr[:, i::3], units.idle[::3])
