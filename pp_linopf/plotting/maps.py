"""Results drawn on the grid."""

import json
from itertools import pairwise
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet
from scipy.sparse import csgraph

from pp_linopf.arguments import count
from pp_linopf.arrays import Array
from pp_linopf.checking.twin import private_copy
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.tree import graph
from pp_linopf.plotting.canvas import axis, labels_meant, legend, require_of
from pp_linopf.plotting.tags import tag
from pp_linopf.reading.elements.switchgear import switched_off
from pp_linopf.reading.tables import Tables
from pp_linopf.results.naming import as_name, described
from pp_linopf.results.setpoints import apply_setpoints

_OPENED, _CLOSED = "tab:red", "tab:green"
_MAP_INCHES = (8.5, 6.0)

_MOST_TAGS = 12

_ENDS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
)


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
    ax, place = _draw_grid(ax, after)
    tables, changes = Tables(after), result.changes
    changed = list(zip(changes["element"], changes["index"], strict=True))
    spots, closed = (
        np.array([_spot(tables, place, *each) for each in changed], complex),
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
    tag(ax, spots.tolist(), [_described(net, *each) + _ends_of(net, *each) for each in changed], place, colours)
    return ax


def _ends_of(net: pandapowerNet, element: str, label: Any) -> str:
    return ", buses {} and {}".format(*net.line.loc[label, ["from_bus", "to_bus"]]) if element == "line" else ""


def _described(net: pandapowerNet, element: str, label: Any) -> str:
    return described(element, label, as_name(net[element].at[label, "name"]) if "name" in net[element] else None)


def _spot(tables: Tables, place: Array, name: str, label: Any) -> complex:
    net: pandapowerNet = tables.net
    if name == "switch":
        kind, element, bus = (net.switch.at[label, column] for column in ("et", "element", "bus"))
        ends = {
            "l": ("line", "from_bus", "to_bus"),
            "t": ("trafo", "hv_bus", "lv_bus"),
            "t3": ("trafo3w", "hv_bus", "mv_bus"),
        }
        buses = [bus, element] if kind == "b" else [bus, *net[ends[kind][0]].loc[element, list(ends[kind][1:])]]
    else:
        buses = _buses_of(net, name, label)
    return complex(place[net.bus.index.get_indexer(buses)].mean())


def _buses_of(net: pandapowerNet, name: str, label: Any) -> list[Any]:
    columns = dict.fromkeys(column for own, *ends in _ENDS if own == name for column in ends)
    return [label] if name == "bus" else [net[name].at[label, column] for column in columns]


def _draw_grid(ax: Any, net: pandapowerNet) -> tuple[Any, Array]:
    """Draw branches and sources. Return the axis and each bus's place, as x + jy."""
    tables = Tables(net)
    switch = tables["switch"]
    couplers = switch.words("et") == "b"
    parts = [
        (
            switch.rows_of("bus", "bus")[couplers],
            switch.rows_of("element", "bus", couplers)[couplers],
            switch.flags("closed", True)[couplers],
        )
    ]
    for name, first, second in _ENDS:
        table = tables[name]
        parts.append(
            (
                table.rows_of(first, "bus"),
                table.rows_of(second, "bus"),
                table.live & ~(switched_off(tables) if name == "line" else np.False_),
            )
        )
    start, end, closed = map(np.concatenate, zip(*parts, strict=True))
    sources = tables["ext_grid"].rows_of("bus", "bus")
    place = _geodata(tables)
    geographic = place is not None
    place = _tree_layout(start[closed], end[closed], tables["bus"].size, sources) if place is None else place
    ax = axis(ax, size=_MAP_INCHES)
    for on, style in (
        (~closed, {"linestyle": ":", "color": "0.6", "label": "open"}),
        (closed, {"color": "0.25", "label": "in use"}),
    ):
        if on.any():
            path = np.column_stack((place[start[on]], place[end[on]], np.full(on.sum(), np.nan * 1j))).ravel()
            ax.plot(path.real, path.imag, linewidth=1.0, **style)
    ax.scatter(place.real, place.imag, s=6, color="0.25", zorder=2)
    ax.scatter(
        place[sources].real,
        place[sources].imag,
        s=70,
        marker="s",
        color="gold",
        edgecolor="black",
        zorder=3,
        label="source",
    )
    ax.set_axis_off()
    if geographic:
        ax.set_aspect("equal", adjustable="datalim")
    return ax, place


def _geodata(tables: Tables) -> Array | None:
    try:
        return np.array([complex(*json.loads(point)["coordinates"][:2]) for point in tables["bus"].raw("geo")])
    except (TypeError, ValueError, KeyError):
        return None


def _tree_layout(start: Array, end: Array, size: int, sources: Array) -> Array:
    """Depth from the source to the right; each branching starts a new row."""
    island = csgraph.connected_components(graph(start, end, size), directed=False)[1]
    first = np.unique(island, return_index=True)[1]
    roots = np.append(sources, first[~np.isin(island[first], island[sources])])
    joined = graph(np.append(start, roots), np.append(end, np.full(len(roots), size)), size + 1)
    order, parent = csgraph.depth_first_order(csgraph.breadth_first_tree(joined, size), size)
    place, row = np.zeros(size + 1, complex), 0
    for before, bus in pairwise(order):
        row += parent[bus] != before
        place[bus] = place[parent[bus]].real + 1 - 1j * row
    return place[:size]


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
    ax, place = _draw_grid(ax, net)
    from matplotlib.colors import LogNorm

    p_mw = result.capacity["p_mw"]
    limited = p_mw[np.isfinite(p_mw)]
    spots = place[net.bus.index.get_indexer(limited.index)]
    wide = len(limited) and limited.min() > 0 and limited.max() > 30 * limited.min()
    dots = ax.scatter(spots.real, spots.imag, c=limited, s=36, zorder=4, norm=LogNorm() if wide else None)
    ax.figure.colorbar(dots, ax=ax, label="Hosting capacity (MW)", location="bottom", shrink=0.6)
    legend(ax)
    named = _across_range(p_mw) if buses is None else labels_meant(result, "bus", buses, p_mw.index, "buses")
    texts = [f"{_described(net, 'bus', bus)}: {p_mw[bus]:.3g}" for bus in named]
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
    ax, place = _draw_grid(ax, net)
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    cases = result.cases
    keys = list(zip(cases["element"], cases["index"], strict=True))
    ends = [place[net.bus.index.get_indexer(_buses_of(net, *key))] for key in keys]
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
    tag(ax, spots[worst].tolist(), [f"{_described(net, *keys[case])}: {lost[case]:.3g}" for case in worst], place)
    return ax


def _across_range(p_mw: Any) -> list[Any]:
    known = p_mw.dropna()
    rising = (known if len(known) <= _MOST_TAGS else known[np.isfinite(known)]).sort_values(kind="stable").index
    return rising[np.linspace(0, len(rising) - 1, min(len(rising), _MOST_TAGS)).round().astype(int)].tolist()
