"""The grid's limits: voltages, currents, flows and angles."""

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.build import Build, Export, Watch
from pp_linopf.program.expr import Expr

_VM_UNIT = 0.1
"""In a least relaxation, this many per unit weigh as much as doubling a rating."""

_NEAR = 0.9
"""A current limit enters the program once a pass loads the branch to this share of it."""


def limit_grid(build: Build) -> None:
    buses = build.grid.buses
    _voltages(build, "bus", buses.labels, buses.node, buses.vm_min, buses.vm_max)
    gens = build.grid.units.get("gen")
    if gens is not None:
        _voltages(build, "gen", gens.labels, gens.node, gens.vm_min[None], gens.vm_max[None])
    if np.isfinite(build.grid.branches.max_loading).any():
        _currents(build)
    _flows(build)


def export_grid(build: Build) -> None:
    """Offer bus voltages and branch flows to users' constraints."""
    network, buses, branches = build.network, build.grid.buses, build.grid.branches
    build.exports["bus_vm_pu"] = Export(buses.labels, lambda columns: network.magnitude(buses.node[columns], True))
    for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        mine = np.flatnonzero(branches.element == table)
        for at_end, side in enumerate(sides):
            for name, part in ((f"p_{side}_mw", 1.0), (f"q_{side}_mvar", -1j)):

                def make(columns: Array, mine: Array = mine, at_end: int = at_end, part: complex = part) -> Expr:
                    return (network.terminal(bool(at_end), mine[columns]) * part).real

                build.exports[f"{table}_{name}"] = Export(branches.labels[mine], make)


def _voltages(build: Build, element: str, labels: Array, node: Array, low: Array, high: Array) -> None:
    if not (np.isfinite(low).any() or np.isfinite(high).any()):
        return
    network = build.network
    network.limit_voltage(node, low, high, _VM_UNIT)
    build.watches.append(
        Watch(element, labels, "min_vm_pu", low, False, lambda x: network.voltage_range(x)[0][:, node], _VM_UNIT)
    )
    build.watches.append(
        Watch(element, labels, "max_vm_pu", high, True, lambda x: network.voltage_range(x)[1][:, node], _VM_UNIT)
    )


def _currents(build: Build) -> None:
    network, branches = build.network, build.grid.branches
    ratings = np.array([branches.rating_start, branches.rating_end])[:, None]
    ratings = np.where(ratings > 0, ratings, np.inf)
    limits = spread(branches.max_current, (2, *network.shape))
    waiting = np.isfinite(limits)

    def refine(x: Array | None) -> bool:
        share = np.inf if x is None else np.array(network.currents(x)) / limits
        new = waiting & (share > _NEAR)
        if not new.any():
            return False
        for at_end in (0, 1):
            steps, which = np.nonzero(new[at_end])
            if len(steps):
                network.limit_current(bool(at_end), steps, which, limits[at_end, steps, which])
        waiting[new] = False
        return bool((new & (share > 1)).any())

    def loading(x: Array) -> Array:
        return 100 * (np.array(network.currents(x)) / ratings).max(axis=0)

    build.program.refiners.append(refine)
    bound = 100 * branches.max_loading
    build.watches.append(Watch(branches.element, branches.labels, "max_loading_percent", bound, True, loading, 100.0))


def _flows(build: Build) -> None:
    network, branches = build.network, build.grid.branches
    size = build.grid.sizes.branch
    for column, part, low, high in (
        ("p_mw", 1.0, branches.p_min, branches.p_max),
        ("q_mvar", -1j, branches.q_min, branches.q_max),
    ):
        on = np.flatnonzero((np.isfinite(low) | np.isfinite(high)).any(axis=0))
        if len(on):
            flow = (network.terminal(False, on) * part).real
            build.limit(branches.element[on], branches.labels[on], column, flow, low[:, on], high[:, on], size[on])
    on = np.flatnonzero(np.isfinite(branches.max_angle).any(axis=0))
    if len(on):
        angle, most = network.angle(on), branches.max_angle[:, on]
        build.program.constrain("angle_limit", angle, -most, most, give=_VM_UNIT)
        build.watches.append(
            Watch(
                branches.element[on], branches.labels[on], "max_angle_degree", np.rad2deg(most), True,
                lambda x: np.rad2deg(np.abs(angle.value(x))), np.rad2deg(_VM_UNIT),
            )
        )  # fmt: skip
