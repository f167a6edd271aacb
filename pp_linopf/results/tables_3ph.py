"""Three-phase operating points as the columns of the `res_*_3ph` tables. Arrays are points x rows x phases."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, Deferred, scatter, spread
from pp_linopf.grid.points import CURRENTS, PHASE_VOLTAGES, OperatingPoints
from pp_linopf.models.three_phase import TO_PHASES
from pp_linopf.reading.elements.units import SIGNS, node_of
from pp_linopf.reading.network import Case
from pp_linopf.results.charging import hosted
from pp_linopf.results.tables import Column, Columns, at_nodes, of_energised, once, parts, state_of_charge

ELEMENTS_3PH = ("bus", "line", "trafo", "shunt", *(name for name in SIGNS if name != "xward"))
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


def _by_phase(pattern: dict[str, Column]) -> dict[str, Column]:
    """Expand {"p_{}_mw": values} into a column for each phase, phase by phase."""
    return {
        name.format(phase): partial(lambda values, number: values()[..., number], values, number)
        for number, phase in enumerate("abc")
        for name, values in pattern.items()
    }


def _powers(power: Column, side: str = "") -> dict[str, Column]:
    return _by_phase(parts(f"p_{{}}{side}_mw", f"q_{{}}{side}_mvar", power))


def columns_3ph(case: Case, points: OperatingPoints, optimised: bool) -> Columns:
    """Each is computed when it is first read, as the balanced ones are."""
    tables, topology = case.tables, case.topology
    columns = {name: _branch(case, points, name, sides) for name, sides in _SIDES.items() if tables[name].size}
    injections, buses = [], tables["bus"].size
    for name, sign in (SIGNS | {"shunt": -1.0}).items():
        table = tables[name]
        if not table.size or name == "xward":
            continue
        node = node_of(table, topology)
        power = once(partial(_unit_power, case, points, name, node))
        injections.append((table.rows_of("bus", "bus"), sign, power))
        if name in ("load", "sgen", "storage", "motor", "ward", "shunt"):
            columns[name] = parts("p_mw", "q_mvar", partial(lambda power: power().sum(axis=-1), power))
        else:
            columns[name] = (_voltages(points, node) if name == "gen" else {}) | _powers(power)
        if name == "storage" and "energy" in points.arrays:
            given = table.numbers("soc_percent"), table.numbers("max_e_mwh")
            columns[name]["soc_percent"] = partial(state_of_charge, points, node >= 0, *given)

    @once
    def demand() -> Array:
        total = np.zeros((len(points), buses, 3), complex)
        for (bus, sign, power), phase in itertools.product(injections, range(3)):
            total[..., phase] -= sign * scatter(bus, power()[..., phase], buses)
        return total

    columns["bus"] = _voltages(points, topology.bus_node) | _powers(demand)
    columns["bus"]["unbalance_percent"] = lambda: 100 * at_nodes(points["unbalance"], topology.bus_node)
    if optimised:
        columns["bus"] |= parts("lam_p", "lam_q", once(lambda: at_nodes(points["price"], topology.bus_node)))
    if len((taps := case.grid.taps).place):
        positions = spread(tables["trafo"].series("tap_pos"), (len(points), tables["trafo"].size))
        positions[:, tables["trafo"].positions(taps.labels)] = points["taps"]
        columns["trafo"]["tap_pos"] = positions.view
    return {name: Deferred(own) for name, own in columns.items()}


def _unit_power(case: Case, points: OperatingPoints, name: str, node: Array) -> Array:
    on, power = node >= 0, np.zeros((len(points), len(node), 3), complex)
    voltage = points["v_abc"][:, node[on]]
    if name == "ext_grid":
        current = points["source_current"].copy()
        current[..., 1] = (points[name] / (voltage @ TO_PHASES.conj()[:, 1] / 3)).conj()
        power[:, on] = voltage * (current @ TO_PHASES.T).conj() / 3
    elif f"abc:{name}" in points.arrays:
        power[:, on] = points[f"abc:{name}"]
    if name in case.grid.shunts:
        power[:, on] += case.grid.shunts[name].power[..., None] * np.abs(voltage) ** 2 / 3
    vehicles = hosted(case, points, name)
    return power if vehicles is None else power + vehicles


def _voltages(points: OperatingPoints, node: Array) -> dict[str, Column]:
    phasors = once(lambda: at_nodes(points["v_abc"], node))
    columns = _by_phase(
        {"vm_{}_pu": once(lambda: np.abs(phasors())), "va_{}_degree": once(lambda: np.angle(phasors(), deg=True))}
    )
    for name in (name for name in PHASE_VOLTAGES if name in points.arrays):  # A power flow has them at hand.
        columns[f"{name}_pu"] = partial(lambda name: at_nodes(points[name], node), name)
    return columns


def _branch(case: Case, points: OperatingPoints, name: str, sides: tuple[str, str]) -> dict[str, Column]:
    """Here arrays have one more axis in front, for the two ends."""
    topology, data, span = case.topology, case.all_branches, case.topology.span[name]
    place = np.full(len(topology.start), -1)
    place[topology.energised] = np.arange(len(topology.energised))
    kv, rating = np.array([topology.kv_start, topology.kv_end]), np.array([data.rating_start, data.rating_end])

    def at_ends(keys: tuple[str, str]) -> Array:
        return np.array([of_energised(points[key], place[span]) for key in keys])

    def loading(current: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray((100 * current / rating[:, None, span, None]).max(axis=0))

    def highest_loading() -> Array:
        if CURRENTS[0] in points.arrays:  # A power flow has the current of the most loaded phase at hand.
            return loading(at_ends(CURRENTS)[..., None])[..., 0]
        return np.asarray(by_phase().max(axis=-1))

    current = once(partial(at_ends, ("i_start_abc", "i_end_abc")))
    voltage = once(
        lambda: np.nan_to_num([at_nodes(points["v_abc"], node[span]) for node in (topology.start, topology.end)])
    )
    power, by_phase = once(lambda: voltage() * current().conj() / 3), once(lambda: loading(np.abs(current())))
    ka = once(lambda: current() / (np.sqrt(3) * kv[:, None, span, None]))
    size, neutral = once(lambda: np.abs(ka())), once(lambda: np.abs(ka().sum(axis=-1)))
    own = _powers(lambda: power()[0], f"_{sides[0]}") | _powers(lambda: power()[1], f"_{sides[1]}")
    own |= _by_phase(parts("pl_{}_mw", "ql_{}_mvar", once(lambda: power().sum(axis=0))))
    own |= _by_phase({f"i_{{}}_{sides[0]}_ka": lambda: size()[0], f"i_{{}}_{sides[1]}_ka": lambda: size()[1]})
    if name == "line":
        own |= _by_phase({"i_{}_ka": once(lambda: size().max(axis=0))})
        own |= {"i_n_from_ka": lambda: neutral()[0], "i_n_to_ka": lambda: neutral()[1]}
        own["i_n_ka"] = lambda: neutral().max(axis=0)
    return own | _by_phase({"loading_{}_percent": by_phase}) | {"loading_percent": highest_loading}


def phase_voltages(columns: Any) -> Array:
    return np.stack(
        [
            np.asarray(columns[f"vm_{phase}_pu"]) * np.exp(1j * np.deg2rad(np.asarray(columns[f"va_{phase}_degree"])))
            for phase in "abc"
        ],
        axis=-1,
    )
