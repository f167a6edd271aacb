"""Three-phase results."""

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.plotting.canvas import axis, legend
from pp_linopf.plotting.schedules import draw_voltage_limits
from pp_linopf.reading.network import read_net


def plot_phase_voltages(net: pandapowerNet, *, ax: Any = None) -> Any:
    """Each phase's voltage in `net.res_bus_3ph`, over the length of line from the source."""
    grid = read_net(net, optimise=False, quiet=True).grid
    is_line = grid.branches.element == "line"
    length = np.zeros((1, len(is_line)))
    length[0, is_line] = net.line["length_km"].loc[grid.branches.labels[is_line]]
    distance = grid.tree.along(length, signed=False)[0, grid.buses.node]
    ax = axis(ax, xlabel="Distance from the source (km)", ylabel="Voltage (pu)")
    for phase in "abc":
        ax.plot(
            distance,
            net.res_bus_3ph[f"vm_{phase}_pu"].loc[grid.buses.labels],
            ".",
            markersize=4,
            label=f"phase {phase}",
        )
    draw_voltage_limits(ax, net)
    legend(ax)
    return ax
