"""The sets of sites that a siting study tried."""

from typing import Any

import numpy as np

from pp_linopf.plotting.canvas import axis, legend, require_of


def plot_ranking(result: Any, *, top: int = 15, ax: Any = None) -> Any:
    """The objective of the best sets of sites."""
    require_of(result, "ranking", "run_siting")
    ranking = result.ranking[np.isfinite(result.ranking["objective"])].head(top)
    ax = axis(ax, xlabel="Objective (lower is better)", ylabel="Buses")
    ax.plot(ranking["objective"], [", ".join(map(str, buses)) for buses in ranking["buses"]], "o")
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.9")
    return ax


def plot_front(result: Any, *, ax: Any = None) -> Any:
    """Investment against losses for every set tried, and those that no other beats in both."""
    require_of(result, "ranking", "run_siting")
    ranking = result.ranking
    front = ranking[ranking["on_front"]].sort_values("losses_mwh")
    ax = axis(ax, xlabel="Losses (MWh)", ylabel="Investment (EUR)")
    ax.plot(ranking["losses_mwh"], ranking["investment_eur"], ".", color="0.6", label="tried")
    ax.plot(front["losses_mwh"], front["investment_eur"], "o-", label="front")
    ax.plot(ranking["losses_mwh"].iloc[0], ranking["investment_eur"].iloc[0], "*", markersize=16, label="chosen")
    legend(ax)
    return ax
