"""Results drawn on the grid."""

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import count
from pp_linopf.checking.twin import private_copy
from pp_linopf.errors import InvalidInput
from pp_linopf.plotting.canvas import labels_meant, legend, require_of
from pp_linopf.plotting.grid_drawing import buses_of, described_in, draw_grid, spot_of
from pp_linopf.plotting.tags import tag
from pp_linopf.reading.tables import Tables
from pp_linopf.results.setpoints import apply_setpoints

_OPENED, _CLOSED = "tab:red", "tab:green"

_MOST_TAGS = 12


def plot_switching(net: pandapowerNet, result: Any, *, ax: Any = None) -> Any:
    """Draw the grid after switching, with what was opened and closed.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied.
    result : ReconfigurationResult or RestorationResult
        Of `run_reconfiguration` or `run_restoration`.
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
    >>> ax = lo.plotting.plot_switching(net, lo.run_reconfiguration(net, max_switching=2))
    """
    require_of(result, "changes", "run_reconfiguration or run_restoration")
    if hasattr(result, "cases"):
        raise InvalidInput("this plot shows one case: pass what run_restoration gives for it, or use plot_lost_load")
    after = private_copy(net)
    apply_setpoints(after, result, result._record.points[0])
    ax, place = draw_grid(ax, after)
    tables, changes = Tables(after), result.changes
    changed = list(zip(changes["element"], changes["index"], strict=True))
    spots, closed = (
        np.array([spot_of(tables, place, *each) for each in changed], complex),
        changes["closed"].to_numpy(bool),
    )
    for these, label, marker, colour in ((~closed, "opened", "X", _OPENED), (closed, "closed", "o", _CLOSED)):
        if these.any():
            ax.scatter(spots[these].real, spots[these].imag, s=70, zorder=4, label=label, marker=marker, color=colour)
    if len(unsupplied := getattr(result, "unsupplied", ())):
        at = place[net.bus.index.get_indexer(unsupplied)]
        ax.scatter(at.real, at.imag, s=30, zorder=3, label="not supplied", color="tab:orange")
    legend(ax)
    colours = [_CLOSED if own else _OPENED for own in closed]
    tag(ax, spots.tolist(), [described_in(net, *each) + _ends_of(net, *each) for each in changed], place, colours)
    return ax


def _ends_of(net: pandapowerNet, element: str, label: Any) -> str:
    return ", buses {} and {}".format(*net.line.loc[label, ["from_bus", "to_bus"]]) if element == "line" else ""


def plot_capacity_map(net: pandapowerNet, result: Any, *, buses: Any = None, ax: Any = None) -> Any:
    """Draw the grid with each bus coloured by its hosting capacity.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied.
    result : HostingResult
        Of `run_hosting_capacity`.
    buses : list or None, default None
        The buses whose name and capacity are written beside them. None takes up to twelve, from the weakest to the
        strongest.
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
    >>> net = lo.networks.case33bw()
    >>> ax = lo.plotting.plot_capacity_map(net, lo.run_hosting_capacity(net, [10, 18, 33]))
    """
    require_of(result, "capacity", "run_hosting_capacity")
    ax, place = draw_grid(ax, net)
    from matplotlib.colors import LogNorm

    p_mw = result.capacity["p_mw"]
    limited = p_mw[np.isfinite(p_mw)]
    spots = place[net.bus.index.get_indexer(limited.index)]
    wide = len(limited) and limited.min() > 0 and limited.max() > 30 * limited.min()
    dots = ax.scatter(spots.real, spots.imag, c=limited, s=36, zorder=4, norm=LogNorm() if wide else None)
    ax.figure.colorbar(dots, ax=ax, label="Hosting capacity (MW)", location="bottom", shrink=0.6)
    legend(ax)
    named = _across_range(p_mw) if buses is None else labels_meant(result, "bus", buses, p_mw.index, "buses")
    texts = [f"{described_in(net, 'bus', bus)}: {p_mw[bus]:.3g}" for bus in named]
    tag(ax, place[net.bus.index.get_indexer(named)].tolist(), texts, place)
    return ax


def plot_lost_load(net: pandapowerNet, result: Any, *, top: int = 5, ax: Any = None) -> Any:
    """Draw the grid with each element coloured by the load that is lost when it fails.

    Secure cases are green. A cross marks those that lose no load, but break a limit or have no answer.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied.
    result : ContingencyResult
        Of `run_contingencies`.
    top : int, default 5
        How many of the worst cases are named.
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
    >>> ax = lo.plotting.plot_lost_load(net, lo.run_contingencies(net, {"line": [0, 9]}))
    """
    require_of(result, "cases", "run_contingencies")
    ax, place = draw_grid(ax, net)
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    cases = result.cases
    keys = list(zip(cases["element"], cases["index"], strict=True))
    ends = [place[net.bus.index.get_indexer(buses_of(net, *key))] for key in keys]
    spots, lost, secure = (
        np.array([own.mean() for own in ends]),
        cases["lost_mw"].to_numpy(),
        cases["secure"].to_numpy(),
    )
    scale = ScalarMappable(Normalize(-0.25 * (most := np.fmax.reduce(lost, initial=0.0) or 1.0), most), "YlOrRd")
    colours, shown = np.where(secure[:, None], (0.45, 0.75, 0.5, 1.0), scale.to_rgba(lost)), secure | (lost > 0)
    is_line = (cases["element"] == "line").to_numpy()
    lines = np.flatnonzero(shown & is_line)
    paths = [np.column_stack((ends[case].real, ends[case].imag)) for case in lines]
    ax.add_collection(
        LineCollection(paths, colors=colours[lines], linewidths=np.where(secure[lines], 2.0, 4.0), zorder=3)
    )
    ax.scatter(
        spots[shown & ~is_line].real,
        spots[shown & ~is_line].imag,
        130,
        colours[shown & ~is_line],
        "D",
        edgecolors="0.25",
        zorder=4,
    )
    ax.plot([], [], color=(0.45, 0.75, 0.5), linewidth=2.0, label="secure")
    if not shown.all():
        ax.scatter(
            spots[~shown].real, spots[~shown].imag, 60, "tab:purple", "X", zorder=5, label="otherwise not secure"
        )
    ax.figure.colorbar(scale, ax=ax, label="Lost load (MW)", location="bottom", shrink=0.6).ax.set_xlim(0.0, most)
    legend(ax)
    worst = [case for case in np.argsort(-np.nan_to_num(lost), kind="stable")[: count("top", top, 0)] if lost[case] > 0]
    tag(ax, spots[worst].tolist(), [f"{described_in(net, *keys[case])}: {lost[case]:.3g}" for case in worst], place)
    return ax


def _across_range(p_mw: Any) -> list[Any]:
    known = p_mw.dropna()
    rising = (known if len(known) <= _MOST_TAGS else known[np.isfinite(known)]).sort_values(kind="stable").index
    return rising[np.linspace(0, len(rising) - 1, min(len(rising), _MOST_TAGS)).round().astype(int)].tolist()
