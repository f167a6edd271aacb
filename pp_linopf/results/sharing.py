"""How units that control the same node's voltage share its power, where nothing else decides it."""

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.data import Grid

_UNLIMITED = 1e9
"""Stands in for a missing Q limit, so that shares in proportion to the ranges stay finite."""


def add_to_first_slacks(grid: Grid, powers: dict[str, Array], supplied: Array) -> None:
    """`supplied` has a column for each root of the grid's tree. The first slack at that node takes it all."""
    served: set[int] = set()
    for name, units in grid.units.items():
        for unit in np.flatnonzero(units.slack):
            if (root := int(np.argmax(grid.tree.roots == units.node[unit]))) not in served:
                powers[name][:, unit] += supplied[:, root] * units.sign
                served.add(root)


def add_to_first_at_pv_buses(grid: Grid, powers: dict[str, Array], nodes: Array, q_mvar: Array) -> None:
    """`q_mvar` has a column for each of the PV buses `nodes`. The first unit that holds its voltage takes it all."""
    column_of = np.full(grid.nodes, -1)
    column_of[nodes] = np.arange(len(nodes))
    for name, units in grid.units.items() if len(nodes) else ():
        waiting = np.flatnonzero(units.regulates & (column_of[units.node] >= 0))
        if len(first := waiting[np.unique(units.node[waiting], return_index=True)[1]]):
            powers[name].imag[:, first] += q_mvar[:, column_of[units.node[first]]] * units.sign
            column_of[units.node[first]] = -1


def share_as_runpp(grid: Grid, powers: dict[str, Array], limited: bool) -> None:
    """Share Q in proportion to the units' ranges, and slack P by weight, as `runpp` does.

    A node keeps the solver's split if one of those units is controllable or priced. So does one where the shares
    would break a limit, if the problem is `limited`.
    """
    groups = [units for units in grid.units.values() if units.regulates.any()]
    node = np.concatenate([units.node for units in groups])
    if len(np.unique(node)) == len(node):
        return

    def joined(values: list[Array]) -> Array:
        return np.hstack(
            [spread(part, (grid.steps, len(units.node))) for part, units in zip(values, groups, strict=True)]
        )

    def at_node(values: Array) -> Array:
        return scatter(node, values, grid.nodes)[:, node]

    power = np.hstack([powers[units.element] * units.sign for units in groups])
    decided = joined(
        [
            units.controllable | np.isfinite(units.s_max) | (units.cos_phi_min > 0) | bool(units.curves)
            for units in groups
        ]
    )
    q_min = joined([units.q_min if units.sign > 0 else -units.q_max for units in groups])
    q_max = joined([units.q_max if units.sign > 0 else -units.q_min for units in groups])
    ranged = joined([np.array(units.element != "ext_grid") for units in groups])
    low, high = np.maximum(q_min, -_UNLIMITED) * ranged, np.minimum(q_max, _UNLIMITED) * ranged
    middle, span = (low + high) / 2, high - low
    span = np.where(at_node(span) > 0, span, 1.0)
    q = middle + at_node(power.imag - middle) * span / at_node(span)
    priced = joined([np.array(units.q_cost is not None) for units in groups])
    q = np.where(at_node(decided + priced + limited * ((q < q_min) | (q > q_max))) > 0, power.imag, q)

    slack, given = joined([units.slack for units in groups]), joined([units.p for units in groups])
    weight = joined([units.slack_weight for units in groups]) * slack
    given = given * (at_node(weight) > 0)
    weight = np.where(at_node(weight) > 0, weight, slack)
    p = given + at_node((power.real - given) * slack) * weight / np.maximum(at_node(weight), 1e-300)
    outside = (p < joined([units.p_min for units in groups])) | (p > joined([units.p_max for units in groups]))
    priced = joined([np.array(units.p_cost is not None) for units in groups])
    p = np.where((slack > 0) & (at_node((decided + priced + limited * outside) * slack) == 0), p, power.real)

    parts = np.split(p + 1j * q, np.cumsum([len(units.node) for units in groups])[:-1], axis=1)
    for units, part in zip(groups, parts, strict=True):
        powers[units.element] = part * units.sign
