"""Capability areas."""

from typing import Any

import numpy as np

from pp_linopf.plotting.canvas import axis, legend

_LABELS = {"xlabel": "Imported active power (MW)", "ylabel": "Imported reactive power (Mvar)"}


def _closed(result: Any) -> Any:
    corners = result.points[["p_mw", "q_mvar"]].to_numpy()
    return np.vstack((corners, corners[:1])).T


def plot_capability_area(result: Any, *, label: str = "area", ax: Any = None) -> Any:
    """The polygon and its least-loss point."""
    ax = axis(ax, **_LABELS)
    colour = ax.plot(*_closed(result), ".-", label=label)[0].get_color()
    ax.fill(*_closed(result), color=colour, alpha=0.12)
    ax.plot(*result.base, "*", color=colour, markersize=12, label=f"{label}, least losses")
    legend(ax)
    return ax


def plot_capability_areas(areas: Any, *, ax: Any = None) -> Any:
    """Each step's polygon, coloured by step."""
    ax = axis(ax, **_LABELS)
    from matplotlib import cm, colors

    steps = list(areas)
    shades = cm.ScalarMappable(colors.Normalize(0, max(len(steps) - 1, 1)), "viridis")
    for number, step in enumerate(steps):
        ax.plot(*_closed(areas[step]), color=shades.to_rgba(np.array(number)), linewidth=1.0)
    ticks = np.unique(np.linspace(0, len(steps) - 1, 5).round().astype(int))
    ax.figure.colorbar(shades, ax=ax, label="Step").set_ticks(ticks, labels=[str(steps[tick]) for tick in ticks])
    return ax
