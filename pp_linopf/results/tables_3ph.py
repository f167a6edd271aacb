"""Three-phase operating points as the columns of the `res_*_3ph` tables. Arrays are points x rows x phases."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.models.three_phase import TO_PHASES
from pp_linopf.reading.elements.units import SIGNS, node_of
from pp_linopf.reading.network import Case
from pp_linopf.results.charging import hosted
from pp_linopf.results.tables import Columns, state_of_charge

ELEMENTS_3PH = ("bus", "line", "trafo", "shunt", *(name for name in SIGNS if name != "xward"))


def _by_phase(pattern: dict[str, Array]) -> dict[str, Array]:
    """Expand {"p_{}_mw": values} into a column for each phase, phase by phase."""
    return {name.format(phase): values[..., i] for i, phase in enumerate("abc") for name, values in pattern.items()}


def _powers(power: Array, side: str = "") -> dict[str, Array]:
    return _by_phase({f"p_{{}}{side}_mw": power.real, f"q_{{}}{side}_mvar": power.imag})


def _with_unsupplied_node(values: Array) -> Array:
    """Node -1 is not supplied, and reads NaN."""
    return np.append(values, values[:, :1] * np.nan, axis=1)


def columns_3ph(case: Case, points: OperatingPoints, optimised: bool) -> Columns:
    tables, topology, voltage = case.tables, case.topology, _with_unsupplied_node(points["v_abc"])
    columns, buses = _branches(case, points, voltage), tables["bus"].size
    demand = np.zeros((len(points), buses, 3), complex)
    for name, sign in (SIGNS | {"shunt": -1.0}).items():
        table = tables[name]
        if not table.size or name == "xward":
            continue
        node = node_of(table, topology)
        power = _unit_power(case, points, name, node)
        for phase in range(3):
            demand[..., phase] -= sign * scatter(table.rows_of("bus", "bus"), power[..., phase], buses)
        if name in ("load", "sgen", "storage", "motor", "ward", "shunt"):
            columns[name] = {"p_mw": power.real.sum(axis=-1), "q_mvar": power.imag.sum(axis=-1)}
        else:
            columns[name] = (_voltages(voltage[:, node]) if name == "gen" else {}) | _powers(power)
        if name == "storage" and "energy" in points.arrays:
            given = table.numbers("soc_percent"), table.numbers("max_e_mwh")
            columns[name]["soc_percent"] = state_of_charge(points, node >= 0, *given)
    on_bus = {"unbalance_percent": 100 * points["unbalance"]}
    if optimised:
        on_bus |= {"lam_p": points["price"].real, "lam_q": points["price"].imag}
    columns["bus"] = _voltages(voltage[:, topology.bus_node]) | _powers(demand)
    for name, values in on_bus.items():
        columns["bus"][name] = _with_unsupplied_node(values)[:, topology.bus_node]
    if len((taps := case.grid.taps).place):
        columns["trafo"]["tap_pos"] = spread(tables["trafo"].series("tap_pos"), (len(points), tables["trafo"].size))
        columns["trafo"]["tap_pos"][:, tables["trafo"].positions(taps.labels)] = points["taps"]
    return columns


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


def _voltages(voltage: Array) -> dict[str, Array]:
    return _by_phase({"vm_{}_pu": np.abs(voltage), "va_{}_degree": np.angle(voltage, deg=True)})


def _branches(case: Case, points: OperatingPoints, voltage: Array) -> Columns:
    """Here arrays have one more axis in front, for the two ends."""
    topology, data = case.topology, case.all_branches
    current = np.zeros((2, len(points), len(topology.start), 3), complex)
    current[:, :, topology.energised] = points["i_start_abc"], points["i_end_abc"]
    power = np.nan_to_num([voltage[:, topology.start], voltage[:, topology.end]]) * current.conj() / 3
    ka = current / (np.sqrt(3) * np.array([topology.kv_start, topology.kv_end]))[:, None, :, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        loading = (100 * np.abs(current) / np.array([data.rating_start, data.rating_end])[:, None, :, None]).max(axis=0)
    columns: Columns = {}
    for name, (first, second) in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        span = topology.span[name]
        if not case.tables[name].size:
            continue
        lost, (start, end) = power[:, :, span].sum(axis=0), np.abs(ka[:, :, span])
        own = columns[name] = _powers(power[0, :, span], f"_{first}") | _powers(power[1, :, span], f"_{second}")
        own |= _by_phase({"pl_{}_mw": lost.real, "ql_{}_mvar": lost.imag})
        own |= _by_phase({f"i_{{}}_{first}_ka": start, f"i_{{}}_{second}_ka": end})
        if name == "line":
            neutral = np.abs(ka[:, :, span].sum(axis=-1))
            own |= _by_phase({"i_{}_ka": np.maximum(start, end)})
            own |= {"i_n_from_ka": neutral[0], "i_n_to_ka": neutral[1], "i_n_ka": neutral.max(axis=0)}
        own |= _by_phase({"loading_{}_percent": loading[:, span]}) | {"loading_percent": loading[:, span].max(axis=-1)}
    return columns


def phase_voltages(columns: Any) -> Array:
    return np.stack(
        [
            np.asarray(columns[f"vm_{phase}_pu"]) * np.exp(1j * np.deg2rad(np.asarray(columns[f"va_{phase}_degree"])))
            for phase in "abc"
        ],
        axis=-1,
    )
