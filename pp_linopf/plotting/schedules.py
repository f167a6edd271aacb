"""Results over time."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.plotting.canvas import LIMIT, axis, legend

_SUPPLY = {"ext_grid": "import", "gen": "gen", "sgen": "sgen", "load": "load", "storage": "storage, charging"}


def time_axis(ax: Any, steps: pd.Index, ylabel: str) -> tuple[Any, Any]:
    timed = isinstance(steps, pd.DatetimeIndex)
    ax = axis(ax, xlabel="Time" if timed else "Step", ylabel=ylabel)
    if timed:
        from matplotlib import dates

        locator = dates.AutoDateLocator(tz=steps.tz)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=steps.tz, show_offset=False))
    return ax, steps if timed or pd.api.types.is_numeric_dtype(steps) else np.arange(len(steps))


def plot_schedule(result: Any, *, ax: Any = None) -> Any:
    """The total active power of each kind of element."""
    ax, time = time_axis(ax, result["res_bus", "vm_pu"].index, "Active power (MW)")
    for name, label in _SUPPLY.items():
        if name in result._record.columns:
            ax.plot(time, result[f"res_{name}", "p_mw"].sum(axis=1, min_count=1), label=label, drawstyle="steps-mid")
    ax.axhline(0.0, color="0.7", linewidth=0.8, zorder=0)
    legend(ax)
    return ax


def plot_soc(result: Any, *, ax: Any = None) -> Any:
    """Each storage unit's state of charge at the end of each step."""
    soc = result["res_storage", "soc_percent"]
    ax, time = time_axis(ax, soc.index, "State of charge (%)")
    few = soc.shape[1] <= 8
    for label, values in soc.items():
        ax.plot(time, values, **({"label": f"storage {label}"} if few else {"color": "0.75", "linewidth": 0.7}))
    if not few:
        ax.plot(time, soc.mean(axis=1), label=f"mean of {soc.shape[1]}")
    ax.axhline(0.0, **LIMIT, label="limits")
    ax.axhline(100.0, **LIMIT)
    legend(ax)
    return ax


def plot_voltage_band(net: pandapowerNet, result: Any, *, ax: Any = None) -> Any:
    """The range and the median of the bus voltages, with the tightest limits."""
    vm = result["res_bus", "vm_pu"]
    ax, time = time_axis(ax, vm.index, "Voltage (pu)")
    ax.fill_between(time, vm.min(axis=1), vm.max(axis=1), alpha=0.3, label="all buses")
    ax.plot(time, vm.median(axis=1), label="median")
    draw_voltage_limits(ax, net)
    legend(ax)
    return ax


def draw_voltage_limits(ax: Any, net: pandapowerNet) -> None:
    limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    tightest = [limit for limit in (limits["min_vm_pu"].max(), limits["max_vm_pu"].min()) if 0 < limit < 2]
    for number, limit in enumerate(tightest):
        ax.axhline(limit, **LIMIT, label=None if number else "limits")


def plot_envelopes(result: Any, *, buses: Any = None, ax: Any = None) -> Any:
    """Each bus's export limit above zero, and its import limit below."""
    ax, time = time_axis(ax, result.export_mw.index, "Export (+) and import (−) limit (MW)")
    style = {"drawstyle": "steps-mid", "marker": "o" if len(time) == 1 else None}
    for bus in result.export_mw.columns if buses is None else buses:
        colour = ax.plot(time, result.export_mw[bus], label=f"bus {bus}", **style)[0].get_color()
        ax.plot(time, -result.import_mw[bus], color=colour, **style)
    ax.axhline(0.0, color="0.7", linewidth=0.8, zorder=0)
    legend(ax)
    return ax
