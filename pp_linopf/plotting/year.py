"""A long horizon at a glance."""

from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import option
from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.options import Across
from pp_linopf.plotting.canvas import axis, labels_meant, legend, literal
from pp_linopf.results.naming import Names

_ACROSS = {"max": "highest", "min": "lowest", "sum": "total", "mean": "mean"}
_VOLTAGE = ("res_bus", "vm_pu")


def _element(key: tuple[str, str]) -> str:
    return key[0].removeprefix("res_").removesuffix("_3ph")


def _values(result: Any, key: tuple[str, str], elements: Any) -> pd.DataFrame:
    if getattr(getattr(result, "_record", None), "step_h", None) is None:
        raise InvalidInput("this plot needs a result over time, such as that of run_pf_series or run_multiperiod")
    if key not in result:
        cure = ", since the study's keep did not name it" * result._record.is_partial
        cure += ". In three phases, pass one such as ('res_bus_3ph', 'vm_a_pu')" * bool(result._record.suffix)
        raise InvalidInput(f"key {quoted(key)} is not in this result{cure}. result.keys() lists what is")
    table, element = result[key].replace([np.inf, -np.inf], np.nan), _element(key)
    return table if elements is None else table[labels_meant(result, element, elements, table.columns, "elements")]


def _usual(key: tuple[str, str]) -> str:
    return "sum" if key[1].endswith(("_mw", "_mvar")) else "max"


def plot_duration_curve(result: Any, key: tuple[str, str] = _VOLTAGE, *, elements: Any = None, ax: Any = None) -> Any:
    """Draw for how many hours a value is exceeded.

    Parameters
    ----------
    result : Result
        Of a study over time, such as `run_multiperiod` or `run_pf_series`.
    key : tuple of two str, default ("res_bus", "vm_pu")
        The table and the column to show.
    elements : list or None, default None
        Labels or names that each get a curve. With None, one curve is for all: the total of a power, and otherwise
        the highest value at each step. Voltages also get the lowest.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is not over time, or lacks the key or an element.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 1.0, 1.3] for load in net.load.index})}
    >>> result = lo.run_pf_series(net, profiles, step_h=8.0)
    >>> ax = lo.plotting.plot_duration_curve(result, ("res_line", "pl_mw"))
    """
    table, names = _values(result, key, elements), Names(result._record)
    if elements is None:
        ways = [_usual(key), "min"] if key[1].startswith("vm_") else [_usual(key)]
        curves = {_ACROSS[way]: table.dropna(how="all").agg(way, axis=1) for way in ways}
    else:
        curves = {literal(names.described(_element(key), label)): own for label, own in table.items()}
    ax = axis(ax, xlabel="Hours at or above", ylabel=".".join(key))
    for label, values in curves.items():
        known = values.reindex(table.index).to_numpy()
        order = np.argsort(-known, kind="stable")[: np.count_nonzero(~np.isnan(known))]
        falling, hours = known[order], np.append(0.0, np.cumsum(result._record.hours[order]))
        if len(falling):
            ax.plot(hours, np.append(falling, falling[-1]), drawstyle="steps-post", label=label)
    ax.grid(color="0.9")
    legend(ax)
    return ax


def plot_heat_map(
    result: Any, key: tuple[str, str] = _VOLTAGE, *, elements: Any = None, across: Across | None = None, ax: Any = None
) -> Any:
    """Draw a value by day and by hour. Steps without times are counted from midnight.

    Parameters
    ----------
    result : Result
        Of a study over time, such as `run_multiperiod` or `run_pf_series`.
    key : tuple of two str, default ("res_bus", "vm_pu")
        The table and the column to show.
    elements : list or None, default None
        The labels or names to take. None takes all.
    across : {"max", "min", "sum", "mean"} or None, default None
        How the elements make one value. None takes the sum of a power, the voltage that is furthest from 1 pu, and
        otherwise the highest.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is not over time, or lacks the key or an element.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 1.0, 1.3] for load in net.load.index})}
    >>> result = lo.run_pf_series(net, profiles, step_h=8.0)
    >>> ax = lo.plotting.plot_heat_map(result)
    """
    table, step_h = _values(result, key, elements), result._record.step_h
    is_spread = across is None and key[1].startswith("vm_")
    way = _usual(key) if across is None else option("across", across, Across)
    if step_h > 24:
        raise InvalidInput(f"a map by day and hour needs steps of a day or less, and these have {step_h:g} h")
    if result._record.first_steps.sum() > 1:
        raise InvalidInput("a map by day and hour needs one run of time, not periods: use plot_duration_curve")
    dated = isinstance(table.index, pd.DatetimeIndex)
    # By the local clock, so that noon stays at noon. The hour that autumn repeats shows the more extreme of its two.
    clock = table.index.tz_localize(None) if dated else pd.to_datetime(np.arange(len(table)) * step_h, unit="h")
    day = (clock.normalize() - clock[0].normalize()).days
    slot = np.floor((clock - clock.normalize()) / pd.Timedelta(hours=step_h) + 1e-6).astype(int)
    cells = _by_cell(table, way, slot, day)
    if is_spread:
        lowest = _by_cell(table, "min", slot, day)
        cells = cells.where(cells - 1 > 1 - lowest, lowest)
    slots, days = np.arange(np.ceil(24 / step_h - 1e-6) + 1), np.arange(day.max() + 2)
    cells = cells.reindex(index=slots[:-1].astype(int), columns=days[:-1])

    ax = axis(ax, xlabel="Day", ylabel="Hour", yticks=range(0, 25, 6))
    edges = clock[0].normalize() + pd.to_timedelta(days, unit="D") if dated else days
    from matplotlib import colors, dates

    style = {"cmap": "RdBu_r", "norm": colors.CenteredNorm(1.0)} if is_spread else {}
    mesh = ax.pcolormesh(edges, np.minimum(slots * step_h, 24), cells.to_numpy(), rasterized=True, **style)
    if dated:
        ax.xaxis.set_major_locator(dates.DayLocator() if len(days) <= 10 else dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    how = "furthest from 1" if is_spread else _ACROSS[way]
    ax.figure.colorbar(mesh, ax=ax, label=".".join(key) + f", {how}" * (table.shape[1] > 1))
    return ax


def _by_cell(table: pd.DataFrame, across: str, slot: Any, day: Any) -> pd.DataFrame:
    values = table.agg(across, axis=1).where(table.notna().any(axis=1))
    return values.groupby([slot, day]).agg("min" if across == "min" else "max").unstack()
