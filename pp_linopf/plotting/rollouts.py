"""The risk of a rollout: over the years for one grid, and for the grids of a fleet side by side."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pp_linopf.arguments import count
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.plotting.canvas import axis, legend, literal, require_of

_LABEL = "Probability of a broken limit (%)"


def plot_risk(result: Any, grid: Hashable | None = None, *, ax: Any = None) -> Any:
    """Draw one grid's probability of a broken limit against the year, with its 95 % interval.

    Parameters
    ----------
    result : RolloutResult
        Of `run_rollout`.
    grid : str, int or None, default None
        Its name. None takes the grid that `plot_fleet` ranks first.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is of another study, or has no figures for that grid.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> cars, shares = pd.DataFrame({"element": "load", "p_mw": 0.1}, ["car"]), pd.DataFrame({"car": [0.1]}, [2030])
    >>> ax = lo.plotting.plot_risk(lo.run_rollout(lo.networks.case33bw(), cars, shares))
    """
    ranked = _ranked(result, None).index.tolist()
    grid = ranked[0] if grid is None else grid
    if grid not in ranked:
        raise InvalidInput(f"the result has no figures for grid {quoted(grid)}, but for {listed(map(repr, ranked))}")
    risk = result.risk.xs(grid, level="grid")
    title = literal(str(grid)) + ", which is broken already" * bool(risk["already_broken"].any())
    ax = axis(ax, xlabel="Year", ylabel=_LABEL, title=title, ylim=(-2, 102), xticks=risk.index)
    (line,) = ax.plot(risk.index, 100 * risk["probability"], "o-", label="share of the draws")
    ax.fill_between(
        risk.index, 100 * risk["low"], 100 * risk["high"], color=line.get_color(), alpha=0.2, label="95 % interval"
    )
    legend(ax)
    return ax


def plot_fleet(result: Any, *, year: int | None = None, top: int = 30, ax: Any = None) -> Any:
    """Draw the grids that are likeliest to break by one year, the likeliest on top.

    Among equals, the one that breaks earlier comes first.

    Parameters
    ----------
    result : RolloutResult
        Of `run_rollout`. Grids that have failed are counted in the title.
    year : int or None, default None
        None takes the last.
    top : int, default 30
        How many grids are drawn.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is of another study, or has no such year.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> cars, shares = pd.DataFrame({"element": "load", "p_mw": 0.1}, ["car"]), pd.DataFrame({"car": [0.1]}, [2030])
    >>> nets = {"33 buses": lo.networks.case33bw(), "69 buses": lo.networks.case69()}
    >>> ax = lo.plotting.plot_fleet(lo.run_rollout(nets, cars, shares))
    """
    risk = _ranked(result, year).head(count("top", top, 1))
    title = f"{result.shares.index[-1] if year is None else year}: the top {len(risk)} of {len(result.grids)} grids"
    title += f" ({len(result.failed)} could not be studied)" * bool(len(result.failed))
    ax = axis(ax, size=(7.5, 1.4 + 0.22 * len(risk)), xlabel=_LABEL, title=title, xlim=(0, 102))
    rows, percent = np.arange(len(risk)), 100 * risk[["low", "probability", "high"]].to_numpy()
    for is_broken, label, colour in ((False, "holds today", "tab:blue"), (True, "broken already", "tab:red")):
        if (these := (risk["already_broken"] == is_broken).to_numpy()).any():
            errors = np.diff(percent[these], axis=1).T.clip(0.0)
            ax.barh(rows[these], percent[these, 1], xerr=errors, color=colour, label=label, ecolor="0.3")
    ax.set(yticks=rows, yticklabels=[literal(str(own)) for own in risk.index], ylim=(len(risk) - 0.4, -0.6))
    legend(ax)
    return ax


def _ranked(result: Any, year: Any) -> Any:
    """The rows of `risk` for one year, by grid."""
    require_of(result, "risk", "run_rollout")
    years, probability = result.shares.index.tolist(), result.risk["probability"].to_numpy()
    if year is not None and year not in years:
        raise InvalidInput(f"the rollout has no year {quoted(year)}, but {listed(years)}")
    risk = result.risk.xs(years[-1] if year is None else year, level="year")
    order = np.lexsort(
        (-probability.reshape(-1, len(years)).sum(axis=1), ~risk["already_broken"], -risk["probability"])
    )
    if not len(risk := risk.iloc[order].dropna(subset="probability")):
        raise InvalidInput("no grid of this rollout could be studied: see its `failed`")
    return risk
