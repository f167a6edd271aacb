"""Loops that no switch can open. Methods that need a radial net leave out one branch of each, its chord."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.elements import subset
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.grid.tree import Tree
from pp_linopf.reading.elements.switchgear import Switchgear
from pp_linopf.reading.network import Case
from pp_linopf.switching.sections import fixed_chords


def without_chords(gear: Switchgear) -> tuple[Switchgear, Array]:
    """The switchgear without those chords, and the mask of the branches that are left."""
    grid = gear.case.grid
    kept = ~np.isin(np.arange(len(gear.switchable)), fixed_chords(grid, gear.switchable))
    if kept.all():
        return gear, kept
    branches, tapped = subset(grid.branches, kept), np.flatnonzero(kept[grid.taps.place])
    taps = replace(
        subset(replace(grid.taps, place=np.cumsum(kept)[grid.taps.place] - 1), tapped), law=grid.taps.law.take(tapped)
    )
    tree = Tree(branches.start, branches.end, grid.nodes, grid.tree.roots)
    grid = replace(grid, branches=branches, taps=taps, tap_impedances=(), tree=tree, controllers=None)
    by_branch = {
        name: getattr(gear, name)[..., kept] for name in ("branches", "switchable", "to_close", "opener", "stays_on")
    }
    return replace(gear, case=replace(gear.case, grid=grid), **by_branch), kept


def drawn_by_chords(gear: Switchgear, solved: Case, points: OperatingPoints) -> Array:
    """At each node, the power that enters the chords left out of `gear`, taken from one solved topology."""
    topology = gear.case.topology
    chords = np.setdiff1d(topology.energised, gear.branches)
    place, nodes = (
        np.searchsorted(solved.topology.energised, chords),
        np.append(topology.start[chords], topology.end[chords]),
    )
    return scatter(nodes, np.hstack((points["s_start"][:, place], points["s_end"][:, place])), topology.nodes)[0]
