"""The parts of a grid that no branch joins."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units, subset
from pp_linopf.grid.tree import Tree, components


def islands_of(grid: Grid) -> Array:
    """The number of each node's island."""
    return components(grid.branches.start, grid.branches.end, grid.nodes)


def loops_in(grid: Grid) -> int:
    """The number of closed loops. Parallel circuits make none."""
    ends = np.sort([grid.branches.start, grid.branches.end], axis=0)
    return len(np.unique(ends[0] * grid.nodes + ends[1])) - grid.nodes + len(grid.tree.roots)


def island_alone(grid: Grid, inside: Array) -> Grid:
    """The marked nodes as a grid for power flows. `grid` must have nothing to decide, and no controllers."""
    if inside.all():
        return grid
    number, size = np.cumsum(inside) - 1, int(inside.sum())
    buses, branches = subset(grid.buses, inside[grid.buses.node]), subset(grid.branches, inside[grid.branches.start])
    branches = replace(branches, start=number[branches.start], end=number[branches.end])
    shunts = {name: subset(part, inside[part.node]) for name, part in grid.shunts.items() if inside[part.node].any()}
    return replace(
        grid,
        nodes=size,
        buses=replace(buses, node=number[buses.node]),
        branches=branches,
        units={name: _units_in(part, inside, number) for name, part in grid.units.items() if inside[part.node].any()},
        shunts={name: replace(part, node=number[part.node]) for name, part in shunts.items()},
        dc_lines=None,
        tree=Tree(branches.start, branches.end, size, number[grid.tree.roots[inside[grid.tree.roots]]]),
    )


def _units_in(units: Units, inside: Array, number: Array) -> Units:
    kept = inside[units.node]
    own, place = subset(replace(units, idle=units.labels), kept), np.cumsum(kept) - 1
    return replace(
        own,
        idle=units.idle,
        node=number[own.node],
        curves=tuple(replace(curve, unit=int(place[curve.unit])) for curve in units.curves if kept[curve.unit]),
        demand=None if units.demand is None else subset(units.demand, kept),
        p_cost=None,
        q_cost=None,
    )
