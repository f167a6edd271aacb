"""A reinforcement plan on the map, and what it costs."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import count
from pp_linopf.arrays import Array
from pp_linopf.checking.twin import private_copy
from pp_linopf.plotting.canvas import axis, legend, require_of
from pp_linopf.plotting.grid_drawing import buses_of, described_in, draw_grid, spot_of
from pp_linopf.plotting.tags import tag
from pp_linopf.reading.tables import Tables
from pp_linopf.results.plans import apply_plan

_STYLES = {
    "replace_line": ("tab:blue", None),
    "parallel_line": ("tab:cyan", None),
    "split_feeder": ("tab:purple", None),
    "new_line": ("tab:green", None),
    "replace_trafo": ("tab:orange", "D"),
    "parallel_trafo": ("tab:brown", "D"),
    "tap_changer": ("tab:pink", "^"),
    "capacitor": ("tab:olive", "P"),
    "open_point": ("tab:red", "X"),
}
"""Each measure's colour in both plots, and its marker. One without a marker is drawn as a line."""


def plot_plan(net: pandapowerNet, result: Any, *, year: int | None = None, top: int = 5, ax: Any = None) -> Any:
    """Draw the grid with the measures of a plan, coloured by their kind.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied. It is not changed.
    result : ReinforcementResult
        Of `run_reinforcement`.
    year : int or None, default None
        For a plan with `stages`: show what is built up to and including this year. None shows all.
    top : int, default 5
        How many of the dearest measures are named.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is of another study or another net.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.92
    >>> ax = lo.plotting.plot_plan(net, lo.run_reinforcement(net, lo.example_catalogue(net)))
    """
    require_of(result, "investment_eur", "run_reinforcement")
    top = count("top", top, 0)
    apply_plan(built := private_copy(net), result, year)
    measures = result.measures if year is None else result.measures[result.measures["year"] <= year]
    ax, place = draw_grid(ax, built)
    rows = measures.to_dict("records")
    ends = np.array([_ends_of(built, place, row) for row in rows], complex).reshape(-1, 2)
    spots = ends.mean(axis=1)
    for measure, (colour, marker) in _STYLES.items():
        if not (these := (measures["measure"] == measure).to_numpy()).any():
            continue
        style = {"color": colour, "label": _in_words(measure), "zorder": 4}
        if marker is None:
            path = np.column_stack((ends[these], np.full(these.sum(), np.nan * 1j))).ravel()
            ax.plot(path.real, path.imag, linewidth=3.0, **style)
        else:
            ax.scatter(spots[these].real, spots[these].imag, s=80, marker=marker, **style)
    legend(ax)
    dearest = np.argsort(-measures["cost_eur"].to_numpy(), kind="stable")[:top]
    texts = [_tag_of(built, rows[own]) for own in dearest]
    tag(ax, spots[dearest].tolist(), texts, place, [_STYLES[rows[own]["measure"]][0] for own in dearest])
    return ax


def _in_words(measure: str) -> str:
    return measure.replace("_", " ")


def _drawn_element(row: dict[str, Any]) -> tuple[str, Any]:
    return (
        ("line", row["new_index"]) if row["measure"] in ("split_feeder", "new_line") else (row["element"], row["index"])
    )


def _ends_of(net: pandapowerNet, place: Array, row: dict[str, Any]) -> Array:
    element, label = _drawn_element(row)
    if element == "line":
        return place[net.bus.index.get_indexer(buses_of(net, element, label))]
    return np.full(2, spot_of(Tables(net), place, element, label))


def _tag_of(net: pandapowerNet, row: dict[str, Any]) -> str:
    year = "" if pd.isna(row["year"]) else f" in {row['year']}"
    return f"{described_in(net, *_drawn_element(row))}: {row['cost_eur']:,.0f} EUR{year}"


def plot_plan_costs(result: Any, *, ax: Any = None) -> Any:
    """Draw what a plan invests in each year, by kind of measure. The costs are not discounted.

    Parameters
    ----------
    result : ReinforcementResult
        Of `run_reinforcement`. Without `stages` there is one bar.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is of another study.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.92
    >>> ax = lo.plotting.plot_plan_costs(lo.run_reinforcement(net, lo.example_catalogue(net)))
    """
    require_of(result, "investment_eur", "run_reinforcement")
    measures, years = result.measures, [str(own) for own in result.years] or ["now"]
    year = measures["year"].astype(str) if len(result.years) else pd.Series("now", measures.index)
    ax, below = axis(ax, xlabel="Year", ylabel="Investment (1,000 EUR)"), np.zeros(len(years))
    for measure, (colour, _) in _STYLES.items():
        costs = measures["cost_eur"].where(measures["measure"] == measure, 0.0) / 1e3
        if costs.any():
            heights = costs.groupby(year).sum().reindex(years, fill_value=0.0).to_numpy()
            ax.bar(range(len(years)), heights, 0.6, below, color=colour, label=_in_words(measure))
            below = below + heights
    ax.set(xticks=range(len(years)), xticklabels=years, xlim=(-0.7, len(years) - 0.3))
    if below.any():
        legend(ax)
    return ax
