"""A three-phase operating point as the columns of the `res_*_3ph` tables."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.models.three_phase import TO_PHASES
from pp_linopf.reading.network import Reading
from pp_linopf.reading.units import SIGNS, node_of
from pp_linopf.results.points import OperatingPoints
from pp_linopf.results.tables import Columns

ELEMENTS_3PH = ("bus", "line", "trafo", "shunt", *(name for name in SIGNS if name != "xward"))


def _by_phase(pattern: dict[str, Array]) -> dict[str, Array]:
    """Expand {"p_{}_mw": rows x 3} into a column for each phase, phase by phase."""
    return {name.format(phase): values[None, :, i] for i, phase in enumerate("abc") for name, values in pattern.items()}


def _powers(power: Array, side: str = "") -> dict[str, Array]:
    return _by_phase({f"p_{{}}{side}_mw": power.real, f"q_{{}}{side}_mvar": power.imag})


def columns_3ph(reading: Reading, points: OperatingPoints, optimised: bool) -> Columns:
    tables, topology = reading.tables, reading.topology
    voltage = np.append(points["v_abc"][0], np.full((1, 3), np.nan), axis=0)
    columns = _branches(reading, points, voltage)
    demand = np.zeros((tables["bus"].size, 3), complex)
    for name, sign in (SIGNS | {"shunt": -1.0}).items():
        table = tables[name]
        if not table.size or name == "xward":
            continue
        node = node_of(table, topology)
        on, power = node >= 0, np.zeros((table.size, 3), complex)
        if name == "ext_grid":
            current, at = points["source_current"][0].copy(), voltage[node[on]]
            current[:, 1] = (points[name][0] / (at @ TO_PHASES.conj()[:, 1] / 3)).conj()
            power[on] = at * (current @ TO_PHASES.T).conj() / 3
        elif f"abc:{name}" in points.arrays:
            power[on] = points[f"abc:{name}"][0]
        if name in reading.grid.shunts:
            power[on] += reading.grid.shunts[name].power[0, :, None] * np.abs(voltage[node[on]]) ** 2 / 3
        demand -= sign * scatter(table.rows_of("bus", "bus"), power.T, len(demand)).T
        if name in ("load", "sgen", "storage", "motor", "ward", "shunt"):
            columns[name] = {"p_mw": power.real.sum(axis=1)[None], "q_mvar": power.imag.sum(axis=1)[None]}
        else:
            columns[name] = (_voltages(voltage[node]) if name == "gen" else {}) | _powers(power)
    on_bus = {"unbalance_percent": 100 * points["unbalance"]}
    if optimised:
        on_bus |= {"lam_p": points["price"].real, "lam_q": points["price"].imag}
    columns["bus"] = _voltages(voltage[topology.bus_node]) | _powers(demand)
    for name, values in on_bus.items():
        columns["bus"][name] = np.append(values[0], np.nan)[None, topology.bus_node]
    return columns


def _voltages(voltage: Array) -> dict[str, Array]:
    return _by_phase({"vm_{}_pu": np.abs(voltage), "va_{}_degree": np.angle(voltage, deg=True)})


def _branches(reading: Reading, points: OperatingPoints, voltage: Array) -> Columns:
    topology, data = reading.topology, reading.all_branches
    current = np.zeros((2, len(topology.start), 3), complex)
    current[:, topology.energised] = points["i_start_abc"][0], points["i_end_abc"][0]
    power = np.nan_to_num(voltage[[topology.start, topology.end]]) * current.conj() / 3
    ka = current / (np.sqrt(3) * np.array([topology.kv_start, topology.kv_end]))[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        loading = (100 * np.abs(current) / np.array([data.rating_start, data.rating_end])[..., None]).max(axis=0)
    columns: Columns = {}
    for name, (first, second) in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        span = topology.span[name]
        if not reading.tables[name].size:
            continue
        lost, (start, end) = power[:, span].sum(axis=0), np.abs(ka[:, span])
        own = columns[name] = _powers(power[0, span], f"_{first}") | _powers(power[1, span], f"_{second}")
        own |= _by_phase({"pl_{}_mw": lost.real, "ql_{}_mvar": lost.imag})
        own |= _by_phase({f"i_{{}}_{first}_ka": start, f"i_{{}}_{second}_ka": end})
        if name == "line":
            neutral = np.abs(ka[:, span].sum(axis=-1))
            own |= _by_phase({"i_{}_ka": np.maximum(start, end)})
            own |= {"i_n_from_ka": neutral[:1], "i_n_to_ka": neutral[1:], "i_n_ka": neutral.max(axis=0)[None]}
        own |= _by_phase({"loading_{}_percent": loading[span]}) | {"loading_percent": loading[span].max(axis=1)[None]}
    return columns


def phase_voltages(columns: Any) -> Array:
    return np.stack(
        [
            np.asarray(columns[f"vm_{phase}_pu"]) * np.exp(1j * np.deg2rad(np.asarray(columns[f"va_{phase}_degree"])))
            for phase in "abc"
        ],
        axis=-1,
    )
