"""Which buses fuse, where branches end, and what is supplied."""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed
from pp_linopf.grid.tree import components
from pp_linopf.reading.tables import Tables

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "xward", "switch")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True, kw_only=True)
class Topology:
    """Nodes and branches, with -1 for a node that is not supplied.

    Branches run over all rows of `BRANCH_TABLES`, at `span[table]`; a trafo3w has three (all hv
    windings, then mv, then lv). `energised` lists those of the Grid. `switch_branch` is the branch
    that each switch sits on, or is.
    """

    nodes: int
    bus_node: Array
    start: Array
    end: Array
    kv_start: Array
    kv_end: Array
    energised: Array
    span: dict[str, slice]
    switch_branch: Array
    switch_at_end: Array
    roots: Array


def read_topology(tables: Tables, unfused: Array | None = None) -> Topology:
    """Closed bus-bus switches fuse their buses, unless they have an impedance or are in `unfused`.

    An open end, and a line's end at a bus that is out of service, gets a node of its own, so that the
    branch stays charged from its other end.
    """
    bus, switch = tables["bus"], tables["switch"]
    kv = bus.numbers("vn_kv", must="positive")
    unrated = np.flatnonzero(kv != bus.numbers("vn_kv"))
    kind, closed = switch.words("et"), switch.flags("closed", None)
    between = kind == "b"
    switch.refuse(~between & (kind != "l") & (kind != "t") & (kind != "t3"), "et must be 'b', 'l', 't' or 't3'")
    at = switch.rows_of("bus", "bus")
    other = np.where(between, switch.rows_of("element", "bus", between), at)
    star = bus.size + np.arange(tables["trafo3w"].size)
    inner = bus.size + len(star) + np.arange(tables["xward"].size)
    hv, mv, lv = (tables["trafo3w"].rows_of(f"{side}_bus", "bus") for side in ("hv", "mv", "lv"))
    ward_bus = tables["xward"].rows_of("bus", "bus")
    ends = {
        name: (tables[name].rows_of(first, "bus"), tables[name].rows_of(second, "bus"))
        for name, first, second in (
            ("line", "from_bus", "to_bus"),
            ("trafo", "hv_bus", "lv_bus"),
            ("impedance", "from_bus", "to_bus"),
        )
    }
    ends |= {"trafo3w": (np.concatenate((hv, star, star)), np.concatenate((star, mv, lv)))}
    ends |= {"xward": (ward_bus, inner), "switch": (at, other)}
    start, end = (np.concatenate([ends[name][side] for name in BRANCH_TABLES]) for side in (0, 1))
    edges = np.cumsum([0, *(len(ends[name][0]) for name in BRANCH_TABLES)])
    span = {name: slice(edges[i], edges[i + 1]) for i, name in enumerate(BRANCH_TABLES)}
    switch_branch, switch_at_end = _locate_switches(tables, kind, at, start, end, span)

    # The last entry takes dangling references, which are reported and count as out of service.
    alive = np.concatenate((bus.live, tables["trafo3w"].live, tables["xward"].live, [False]))
    kv = np.concatenate((kv, np.append(kv, 1.0)[hv], np.append(kv, 1.0)[ward_bus], [1.0]))
    joins = between & closed & alive[at] & alive[other]
    resistive = switch.numbers("z_ohm", 0.0, "not negative", joins) > 0
    as_branch = joins & (resistive if unfused is None else resistive | unfused)
    fused = joins & ~as_branch
    switch.refuse(joins & (np.abs(kv[at] / kv[other] - 1) > 1e-6), "it joins buses of different vn_kv")
    node = components(at[fused], other[fused], len(alive))
    live = np.concatenate([np.tile(tables[name].live, 3 if name == "trafo3w" else 1) for name in BRANCH_TABLES])
    live[span["switch"]] = as_branch

    cut = np.zeros((2, len(start)), bool)
    opened = ~closed & ~between & (switch_branch >= 0)
    cut[switch_at_end[opened].astype(np.intp), switch_branch[opened]] = True
    if tables.options.get("neglect_open_switch_branches"):
        live &= ~cut.any(axis=0)
    dead = ~alive[[start, end]]
    cut[:, span["line"]] |= dead[:, span["line"]] & live[span["line"]]
    live &= ~(dead & ~cut).any(axis=0)
    tips = node[[start, end]]
    tips[cut] = len(alive) + np.arange(np.count_nonzero(cut))
    count = len(alive) + int(cut.sum())

    sources = [tables["ext_grid"].rows_of("bus", "bus")[tables["ext_grid"].live]]
    sources.append(tables["gen"].rows_of("bus", "bus")[tables["gen"].live & tables["gen"].flags("slack", False)])
    slack = np.concatenate(sources)
    slack = node[slack[alive[slack]]]
    if not len(slack):
        tables.errors.append("the net has no slack: put an ext_grid, or a gen with slack=True, in service")
    island = components(tips[0, live], tips[1, live], count)
    fed = np.zeros(count, bool)
    fed[island[slack]] = True
    supplied = fed[island]
    number = np.where(supplied, np.cumsum(supplied) - 1, -1)
    energised = np.flatnonzero(live & supplied[tips[0]])
    if len(unrated):
        # An open-ended branch is still converted with the voltage of the dead bus at its end.
        needed = np.intersect1d(unrated[~supplied[node[unrated]]], np.append(start[energised], end[energised]))
        if len(needed):
            tables.errors.append(f"bus {listed(bus.labels[needed])}: vn_kv must be a positive number")
    return Topology(
        nodes=int(supplied.sum()),
        bus_node=number[node[: bus.size]],
        start=number[tips[0]],
        end=number[tips[1]],
        kv_start=kv[start],
        kv_end=kv[end],
        energised=energised,
        span=span,
        switch_branch=switch_branch,
        switch_at_end=switch_at_end,
        roots=np.unique(number[slack]),
    )


def _locate_switches(
    tables: Tables, kind: Array, at: Array, start: Array, end: Array, span: dict[str, slice]
) -> tuple[Array, Array]:
    """The branch of each switch, and whether it sits at that branch's end."""
    switch = tables["switch"]
    branch = np.where(kind == "b", span["switch"].start + np.arange(switch.size), -1)
    at_end = np.zeros(switch.size, bool)
    for code, name in _SWITCHED.items():
        mine = kind == code
        if not mine.any():
            continue
        rows = switch.rows_of("element", name, mine)
        known = np.flatnonzero(mine & (rows >= 0) & (at >= 0))
        for winding in reversed(range(3 if name == "trafo3w" else 1)):
            candidate = span[name].start + winding * tables[name].size + rows[known]
            touches = (start[candidate] == at[known]) | (end[candidate] == at[known])
            branch[known[touches]] = candidate[touches]
        at_end[known] = end[branch[known]] == at[known]
        switch.refuse(mine & (rows >= 0) & (at >= 0) & (branch < 0), f"bus is not an end of its {name}")
    return branch, at_end
