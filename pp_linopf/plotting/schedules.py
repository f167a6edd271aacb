"""Results over time. A step's value is drawn from its start to its end."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.plotting.canvas import LIMIT, axis, labels_meant, legend, literal, require_of
from pp_linopf.reading.timeseries.periods import period_starts
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.results.sessions import session_powers_of

_SUPPLY = {"ext_grid": "import", "gen": "gen", "sgen": "sgen", "load": "load", "storage": "storage, charging"}

_FEW = 6
"""More lines than this make a tangle, and are drawn as their range."""


def time_axis(ax: Any, steps: pd.Index, ylabel: str, step_h: float | None) -> tuple[Any, Any]:
    """The axes with a time scale, and the steps' edges: the start of each, and the end of the last."""
    steps = steps.to_timestamp() if isinstance(steps, pd.PeriodIndex) else steps
    if isinstance(steps, pd.DatetimeIndex) and steps.is_monotonic_increasing:
        ax = axis(ax, xlabel="Time", ylabel=ylabel)
        from matplotlib import dates

        locator = dates.AutoDateLocator(tz=steps.tz, minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        # The corner label dates the last tick. For a one-day horizon that is the next day, so show only the year.
        corner = ["", "%Y", "%Y-%b", "%Y", "%Y-%b-%d", "%Y-%b-%d %H:%M"]
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=steps.tz, offset_formats=corner))
        length = pd.Timedelta(hours=step_h or 1.0)
        return ax, steps.append(steps[-1:] + length)
    in_hours = isinstance(steps, pd.TimedeltaIndex)
    steps = steps / pd.Timedelta(hours=1) if in_hours else steps
    rising = pd.api.types.is_numeric_dtype(steps) and steps.is_monotonic_increasing
    starts = steps.to_numpy(float) if rising else np.arange(len(steps), dtype=float)
    edges = np.append(starts, starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else 1.0))
    ax = axis(ax, xlabel="Hour" if in_hours else "Step", ylabel=ylabel)
    if (is_first := period_starts(steps)) is not None:
        for edge in edges[:-1][is_first][1:]:
            ax.axvline(edge, color="grey", linewidth=0.8, linestyle=":")
    return ax, edges


def _held(values: Any) -> Array:
    return np.append(values, np.asarray(values)[-1])


def _stairs(ax: Any, edges: Any, values: Any, **style: Any) -> Any:
    return ax.plot(edges, _held(values), drawstyle="steps-post", **style)[0]


def _band(ax: Any, edges: Any, table: pd.DataFrame, label: str | None, colour: str = "tab:blue") -> None:
    """The range of the columns, and their median."""
    low, high = _held(table.min(axis=1)), _held(table.max(axis=1))
    ax.fill_between(edges, low, high, step="post", color=colour, alpha=0.3, linewidth=0, label=label)
    _stairs(ax, edges, table.median(axis=1), color=colour, label=label and "median")


def plot_schedule(result: Any, *, ax: Any = None) -> Any:
    """Draw the total active power of each kind of element over time.

    The phases are added up, and vehicles are a part of the load. A step's value is drawn from its start to its end.

    Parameters
    ----------
    result : Result
        Of a study over time, such as `run_multiperiod` or `run_pf_series`.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If it is given no result.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 1.0, 1.3] for load in net.load.index})}
    >>> result = lo.run_pf_series(net, profiles, step_h=8.0)
    >>> ax = lo.plotting.plot_schedule(result)
    """
    if not isinstance(result, Result):
        require_of(result, "res_bus", "a study over time")
    record = result._record
    _require_kept(result, [own for name in _SUPPLY for own in (name, f"asymmetric_{name}")], "p_")
    ax, edges = time_axis(ax, record.points, "Active power (MW)", record.step_h)
    for name, label in _SUPPLY.items():
        powers = [power for own in (name, f"asymmetric_{name}") for power in record.starting_with(own, "p_")]
        if powers:
            _stairs(ax, edges, pd.DataFrame(np.hstack(powers)).sum(axis=1, min_count=1), label=label)
    if (vehicles := session_powers_of(result)) is not None:
        _stairs(ax, edges, vehicles.total(), label="of the load: vehicles")
    ax.axhline(0.0, color="0.7", linewidth=0.8, zorder=0)
    legend(ax)
    return ax


def _require_kept(result: Any, elements: list[str], prefix: str) -> None:
    """A plot of what `keep` has left could pass for the whole."""
    if isinstance(result, Result) and (record := result._record).is_partial:
        for element in (element for element in elements if element in record.labels):
            has_phases = record.suffix and element not in ("load", "sgen", "storage")
            if len(record.starting_with(element, prefix)) < (3 if has_phases else 1):
                raise InvalidInput(f"this plot needs {record.table_of(element)}: add it to the study's keep")


def plot_soc(result: Any, *, ax: Any = None) -> Any:
    """Draw each storage unit's state of charge over time, with its limits.

    The curve begins at the starting charge. Each later point is the charge at the end of a step.

    Parameters
    ----------
    result : Result
        Of a study that schedules storage, such as `run_multiperiod`.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result has no state of charge.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_storage(net, 6, p_mw=0.0, max_e_mwh=2.0, soc_percent=50.0, sn_mva=0.5)
    >>> lo.make_controllable(net, "storage")
    >>> prices = {("ext_grid", "import_eur_per_mw"): pd.DataFrame({0: [30.0, 90.0]})}
    >>> ax = lo.plotting.plot_soc(lo.run_multiperiod(net, prices, step_h=1.0))
    """
    if not isinstance(result, Result) or "soc_percent" not in result._record.columns.get("storage", ()):
        raise InvalidInput("this plot needs a state of charge, as run_multiperiod gives it for a net with storage")
    record = result._record
    soc = result[record.table_of("storage"), "soc_percent"]
    ax, edges = time_axis(ax, soc.index, "State of charge (%)", record.step_h)
    # Results that earlier releases stored know neither the start nor the floor.
    start, floor = (record.fact(f"storage.{name}_soc_percent") for name in ("start", "min"))
    states = pd.DataFrame(np.vstack((soc.iloc[:1] * np.nan if start is None else start, soc)), columns=soc.columns)
    known = states.notna().any().to_numpy()
    states, floors = states.loc[:, known], np.empty(0) if floor is None or len(floor) > 1 else floor[0, known]
    if states.shape[1] <= _FEW:
        colours = [
            ax.plot(edges, values, label=literal(Names(record).described("storage", label)))[0].get_color()
            for label, values in states.items()
        ]
    else:
        ax.fill_between(edges, states.min(axis=1), states.max(axis=1), alpha=0.3, label=f"all {states.shape[1]}")
        colours = [ax.plot(edges, states.mean(axis=1), label="mean")[0].get_color()]
    ax.axhline(100.0, **LIMIT, label="limits")
    for moving in (floor, record.fact("storage.max_soc_percent")):
        if moving is not None and len(moving) > 1:
            ax.plot(edges[1:], np.unique(moving[:, known], axis=1), **LIMIT)
    if len(np.unique(floors.round(6))) == 1:
        ax.axhline(floors[0], **LIMIT)
    elif len(floors) > _FEW:
        ax.axhspan(floors.min(), floors.max(), color=LIMIT["color"], alpha=0.12, linewidth=0, label="range of floors")
    else:
        for own, colour in zip(floors, colours, strict=False):
            ax.axhline(own, **LIMIT | {"color": colour})
    legend(ax)
    return ax


def plot_voltage_band(net: pandapowerNet, result: Any, *, ax: Any = None) -> Any:
    """Draw the range and the median of the bus voltages over time, with the tightest limits.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied.
    result : Result
        Of a study over time, such as `run_multiperiod` or `run_pf_series`.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If it is given no result.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 1.0, 1.3] for load in net.load.index})}
    >>> result = lo.run_pf_series(net, profiles, step_h=8.0)
    >>> ax = lo.plotting.plot_voltage_band(net, result)
    """
    _require_kept(result, ["bus"], "vm_")
    if hasattr(result, "res_bus_3ph"):
        vm = pd.concat([result["res_bus_3ph", f"vm_{phase}_pu"] for phase in "abc"], axis=1)
    else:
        require_of(result, "res_bus", "a study over time")
        vm = result["res_bus", "vm_pu"]
    ax, edges = time_axis(ax, vm.index, "Voltage (pu)", result._record.step_h)
    _band(ax, edges, vm, "all buses")
    draw_voltage_limits(ax, net)
    legend(ax)
    return ax


def draw_voltage_limits(ax: Any, net: pandapowerNet) -> None:
    limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    tightest = [limit for limit in (limits["min_vm_pu"].max(), limits["max_vm_pu"].min()) if 0 < limit < 2]
    for number, limit in enumerate(tightest):
        ax.axhline(limit, **LIMIT, label=None if number else "limits")


def plot_envelopes(result: Any, *, buses: Any = None, ax: Any = None) -> Any:
    """Draw operating envelopes over time: export limits above zero, and import limits below.

    Parameters
    ----------
    result : EnvelopeResult
        Of `run_operating_envelopes`.
    buses : list or None, default None
        The buses that each get their own lines. With None, up to six do, and of more the range is drawn.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is of another study, or lacks one of the buses.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> ax = lo.plotting.plot_envelopes(lo.run_operating_envelopes(lo.networks.case33bw(), [18, 33]))
    """
    require_of(result, "export_mw", "run_operating_envelopes")
    known = result.export_mw.columns
    chosen = known.tolist() if buses is None else labels_meant(result, "bus", buses, known, "buses")
    export, imported = (table[chosen].replace(np.inf, np.nan) for table in (result.export_mw, result.import_mw))
    ax, edges = time_axis(ax, export.index, "Export (+) and import (−) limit (MW)", None)
    if buses is None and len(chosen) > _FEW:
        _band(ax, edges, export, f"all {len(chosen)} buses")
        _band(ax, edges, -imported, None)
    else:
        for bus in chosen:
            line = _stairs(ax, edges, export[bus], label=literal(Names(result._record).described("bus", bus)))
            _stairs(ax, edges, -imported[bus], color=line.get_color())
    ax.axhline(0.0, color="0.7", linewidth=0.8, zorder=0)
    legend(ax)
    return ax
