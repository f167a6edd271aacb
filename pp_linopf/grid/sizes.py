"""The typical powers in a grid."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.elements import Branches, DiscreteControls, Shunts, Units
from pp_linopf.grid.tree import Tree

_PV_SHARE = 0.1
"""The Q at a PV bus is not known in advance. It is guessed as this share of the power that the bus can take."""


@dataclass(frozen=True)
class Sizes:
    """Typical powers, by which programs are scaled, so that 400 V and 400 kV parts are solved equally well."""

    branch: Array
    node: Array
    total: float


def sizes_of(
    tree: Tree, branches: Branches, all_units: Iterable[Units], all_shunts: Iterable[Shunts], banks: DiscreteControls
) -> Sizes:
    z = np.abs(branches.z[:1])
    strength = 0.1 / np.maximum(tree.along(z, signed=False)[0], 1e-12)
    own, unlimited = np.zeros(tree.size), np.zeros(tree.size)
    for units in all_units:
        size = np.hypot(units.p, units.q).max(axis=0)
        if units.controllable.any():
            reach = np.abs(
                [limit.max(axis=0) for limit in map(np.abs, (units.p_min, units.p_max, units.q_min, units.q_max))]
            )
            reach = np.where(np.isfinite(reach), reach, 0.0).max(axis=0) * (units.controllable & ~units.slack)
            size = np.maximum(size, np.minimum(reach, strength[units.node]))
            unlimited[units.node[units.controllable & ~units.slack & (size == 0)]] = 1.0
        pv_nodes = units.node[units.regulates & ~units.controllable & ~units.slack]
        unlimited[pv_nodes] = np.maximum(unlimited[pv_nodes], _PV_SHARE)
        own += np.bincount(units.node, size, tree.size)
    for shunts in all_shunts:
        own += np.bincount(shunts.node, np.abs(shunts.power).max(axis=0), tree.size)
    if len(banks.place):
        own += np.bincount(banks.place, np.abs(banks.law(banks.high)), tree.size)
    own += np.bincount(branches.start, np.abs(branches.y_start[0]), tree.size)
    own += np.bincount(branches.end, np.abs(branches.y_end[0]), tree.size)
    total = float(own.sum()) or 1.0
    own += unlimited * np.minimum(strength, total)
    flow = tree.below(own[None])[0]
    # Losses and shifted flows reach even branches that feed nothing.
    level = np.minimum(np.minimum(strength[branches.start], strength[branches.end]), total)
    flow = np.maximum(
        flow, np.where(tree.on_loop, np.minimum(0.02 / np.maximum(z[0], 1e-12), 0.05 * total), 1e-3 * level)
    )
    if len(tree.chords):
        flow = np.where(tree.on_loop, np.maximum(flow, np.median(flow[tree.on_loop])), flow)
    flow = np.minimum(flow, 0.3 / np.maximum(z[0], 1e-12))
    node = own + (scatter(branches.start, flow[None], tree.size) + scatter(branches.end, flow[None], tree.size))[0] / 2
    return Sizes(flow, np.where(node > 0, node, total), total)
