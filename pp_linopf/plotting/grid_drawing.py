"""The grid as the background of a map, and where its elements lie on it."""

from itertools import pairwise
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet
from scipy.sparse import csgraph

from pp_linopf.arrays import Array
from pp_linopf.grid.tree import graph
from pp_linopf.plotting.canvas import axis
from pp_linopf.reading.elements.switchgear import switched_off
from pp_linopf.reading.geodata import places_of_buses
from pp_linopf.reading.tables import Tables
from pp_linopf.results.naming import as_name, described

_MAP_INCHES = (8.5, 6.0)

_ENDS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
)


def described_in(net: pandapowerNet, element: str, label: Any) -> str:
    return described(element, label, as_name(net[element].at[label, "name"]) if "name" in net[element] else None)


def spot_of(tables: Tables, place: Array, name: str, label: Any) -> complex:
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
        buses = buses_of(net, name, label)
    return complex(place[net.bus.index.get_indexer(buses)].mean())


def buses_of(net: pandapowerNet, name: str, label: Any) -> list[Any]:
    columns = dict.fromkeys(column for own, *ends in _ENDS if own == name for column in ends)
    return [label] if name == "bus" else [net[name].at[label, column] for column in columns]


def draw_grid(ax: Any, net: pandapowerNet) -> tuple[Any, Array]:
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
    place = places_of_buses(tables)
    if not (geographic := not np.isnan(place).any()):
        place = _tree_layout(start[closed], end[closed], tables["bus"].size, sources)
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
