"""The sets of sites that a siting study tried."""

from typing import Any

import numpy as np

from pp_linopf.plotting.canvas import axis, legend, require_of


def plot_ranking(result: Any, *, top: int = 15, ax: Any = None) -> Any:
    """Draw the objective of the best sets of sites.

    Parameters
    ----------
    result : SitingResult
        Of `run_siting`.
    top : int, default 15
        How many sets are shown.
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
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 0.9] for load in net.load.index})}
    >>> candidates = lo.Candidates([6, 18, 30], pv_profile=[0.0, 0.8], pv_mw=(0, 3), pv_eur_per_mw=100.0)
    >>> best = lo.run_siting(net, profiles, candidates, step_h=12.0, loss_weight=0.9)
    >>> ax = lo.plotting.plot_ranking(best)
    """
    require_of(result, "ranking", "run_siting")
    ranking = result.ranking[np.isfinite(result.ranking["objective"])].head(top)
    ax = axis(ax, xlabel="Objective (lower is better)", ylabel="Buses")
    ax.plot(ranking["objective"], [", ".join(map(str, buses)) for buses in ranking["buses"]], "o")
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.9")
    return ax


def plot_front(result: Any, *, ax: Any = None) -> Any:
    """Draw investment against losses for every set of sites that was tried, with a line along the Pareto front.

    Parameters
    ----------
    result : SitingResult
        Of `run_siting`.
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
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 0.9] for load in net.load.index})}
    >>> candidates = lo.Candidates([6, 18, 30], pv_profile=[0.0, 0.8], pv_mw=(0, 3), pv_eur_per_mw=100.0)
    >>> best = lo.run_siting(net, profiles, candidates, step_h=12.0, loss_weight=0.9)
    >>> ax = lo.plotting.plot_front(best)
    """
    require_of(result, "ranking", "run_siting")
    ranking = result.ranking
    front = ranking[ranking["on_front"]].sort_values("losses_mwh")
    ax = axis(ax, xlabel="Losses (MWh)", ylabel="Investment (EUR)")
    ax.plot(ranking["losses_mwh"], ranking["investment_eur"], ".", color="0.6", label="tried")
    ax.plot(front["losses_mwh"], front["investment_eur"], "o-", label="front")
    ax.plot(ranking["losses_mwh"].iloc[0], ranking["investment_eur"].iloc[0], "*", markersize=16, label="chosen")
    legend(ax)
    return ax
