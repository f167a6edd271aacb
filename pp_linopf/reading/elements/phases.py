"""What a three-phase study needs beyond the balanced Grid: zero-sequence data and connections."""

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Phases, Units
from pp_linopf.reading.checks.missing_limits import warn_of_open_ranges
from pp_linopf.reading.checks.shared_buses import MIXED_ZIP
from pp_linopf.reading.elements.units import NOT_DISPATCHED, SIGNS, make_units, node_of, within_available
from pp_linopf.reading.network import Case, read_net
from pp_linopf.reading.pandapower_version import pandapower_is_before
from pp_linopf.reading.tables import NO_LIMIT, Remark, Table, Tables
from pp_linopf.reading.timeseries.horizon import MOMENT, Horizon
from pp_linopf.reading.topology import Topology

_BALANCED_ONLY = ("trafo3w", "impedance", "xward", "dcline")
_FLOW_LIMITS = ("max_s_mva", "max_angle_degree", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_TYPED = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
_VOLTAGE_FACTOR = 1.1
"""IEC 60909's factor c, with which `runpp_3ph` turns a short-circuit power into an impedance."""

_LEAK = 1e-9
"""An admittance to earth that defines a floating voltage, and is too small to show in any result."""


def read_three_phase(net: pandapowerNet, horizon: Horizon = MOMENT, *, quiet: bool = False, **scope: Any) -> Case:
    return in_three_phases(read_net(net, horizon, quiet=True, **scope), quiet)


_OF_ZERO_SEQUENCE = {"line": "r0_ohm_per_km", "trafo": "vk0_percent", "ext_grid": "x0x_max"}
"""A table that lacks this column has had no zero-sequence data entered."""


def unbalance_limits(tables: Tables, topology: Topology) -> Array:
    """For each supplied bus, as a share."""
    percent = tables["bus"].limit("max_unbalance_percent")
    tables["bus"].refuse(percent < 0, "max_unbalance_percent must be a number of zero or more")
    return percent[:, topology.bus_node >= 0] / 100


def in_three_phases(case: Case, quiet: bool = True) -> Case:
    """Asymmetric units get three columns each, a to c, and voltage dependence moves from the loads to `Phases`."""
    tables, topology, grid, optimise = case.tables, case.topology, case.grid, case.scope.optimise
    tables.warnings[:] = [remark for remark in tables.warnings if not _only_if_balanced(remark)]
    _check_scope(tables, grid, optimise)
    units, delta, phase = dict(grid.units), {}, {}
    for name in (name for name in SIGNS if name in units and name != "ext_grid"):
        table = tables[name]
        node, kind = node_of(table, topology), table.words("type")
        delta[name], phase[name] = (kind == "delta")[node >= 0], np.full(len(units[name].node), -1)
        if name in _TYPED:
            table.warn(
                (node >= 0) & (kind != "wye") & (kind != "delta"),
                "type is not 'wye' or 'delta'. It counts as wye here, while runpp_3ph drops it: set type to silence "
                "this",
            )
        elif name != "gen":
            scheduled = table.flags("controllable", False) & (name in grid.stores)  # A load cannot replace storage.
            table.warn(
                (node >= 0) & ~scheduled,
                "it counts here and in verify, while runpp_3ph drops its power. Enter it as a load to silence this",
            )
        if name.startswith("asymmetric"):
            units[name], delta[name] = _per_phase(table, node, optimise), np.repeat(delta[name], 3)
            phase[name] = np.arange(len(delta[name])) % 3
    if grid.charge_points is not None:
        hosts = zip(grid.charge_points.table, grid.charge_points.row, strict=True)
        delta["charging"] = np.array([tables[name].words("type")[row] == "delta" for name, row in hosts], bool)
        phase["charging"] = grid.charge_points.phase
    if "asymmetric_sgen" in units:
        warn_of_open_ranges(tables, {"asymmetric_sgen": units["asymmetric_sgen"]})
    demand = units["load"].demand if "load" in units else None
    if demand is not None:
        loads = units["load"]
        rows = np.isin(tables["load"].labels, loads.labels[demand.varies])
        tables["load"].warn(
            rows,
            "its voltage dependence counts here and in verify, while runpp_3ph ignores it. Set it to 0 to silence this",
        )
        if (loads.controllable | loads.sheddable).any():
            tables["load"].refuse(
                rows, "in three phases, voltage-dependent loads cannot be combined with controllable or sheddable ones"
            )
        units["load"] = replace(loads, demand=None)

    shape = (len(case.all_branches.ratio_end), len(topology.start))  # A tap's profile changes the impedance.
    z, y_start, y_end = np.ones(shape, complex), np.zeros(shape, complex), np.zeros(shape, complex)
    conducts = np.zeros(shape[1], bool)
    for name, read in (("line", _lines), ("trafo", _transformers)):
        if tables[name].size:
            span = topology.span[name]
            z[:, span], y_start[:, span], y_end[:, span], conducts[span] = read(
                case, tables[name], topology.kv_start[span], topology.kv_end[span]
            )
    on = topology.energised
    zero, negative = _sources(tables["ext_grid"], node_of(tables["ext_grid"], topology), grid.nodes)
    # A part with no path to earth, such as an open delta winding, needs one to have a defined voltage.
    zero[grid.branches.start[~conducts[on]]] += _LEAK
    most = unbalance_limits(tables, topology)
    try:
        tables.raise_errors()
    except InvalidInput as error:
        if any(tables.has_rows(name) and column not in tables[name] for name, column in _OF_ZERO_SEQUENCE.items()):
            error.args = (f"{error}\nadd_zero_sequence(net) fills in typical values for those that are missing",)
        raise
    if not quiet:
        tables.issue_warnings()
    phases = Phases(
        z=z[:, on],
        y_start=y_start[:, on],
        y_end=y_end[:, on],
        conducts=conducts[on],
        source_zero=zero,
        source_negative=negative,
        max_unbalance=most if optimise else np.full((1, len(grid.buses.node)), np.inf),
        delta=delta,
        phase=phase,
        demand=demand,
    )
    return replace(case, grid=replace(grid, units=units, phases=phases))


def _only_if_balanced(remark: str | Remark) -> bool:
    if isinstance(remark, str):
        return False
    return remark.text == MIXED_ZIP or (remark.table.name, remark.text) == ("asymmetric_sgen", NOT_DISPATCHED)


def _check_scope(tables: Tables, grid: Grid, optimise: bool) -> None:
    for name in _BALANCED_ONLY:
        tables[name].refuse(tables[name].live, "it has no three-phase model: take it out of service")
    tables["gen"].refuse(tables["gen"].flags("slack", False), "a slack gen has no three-phase model: use an ext_grid")
    switch = tables["switch"]
    resistive = (switch.words("et") == "b") & switch.flags("closed", None) & (switch.numbers("z_ohm", 0.0) > 0)
    switch.refuse(resistive, "z_ohm has no three-phase model: set it to 0")
    if tables.options.get("trafo_model", "t") != "t":
        tables.errors.append("user_pf_options: three phases need trafo_model='t'")
    shunt, trafo, taps = tables["shunt"], tables["trafo"], grid.taps
    shunt.refuse(
        shunt.flags("controllable", False) & optimise,
        "its steps cannot be optimised in three phases: set controllable to False",
    )
    trafo.refuse(
        np.isin(trafo.labels, taps.labels[[table.tap for table in grid.tap_impedances]]),
        "a tap whose impedance is tabulated cannot be optimised in three phases: set controllable to False",
    )
    earthed = (trafo.numbers("rn_ohm", 0.0) != 0) | (trafo.numbers("xn_ohm", 0.0) != 0)
    trafo.refuse(
        np.isin(trafo.labels, taps.labels[taps.at_end]) & earthed,
        "an lv tap cannot be optimised in three phases together with rn_ohm or xn_ohm: set controllable to False",
    )
    for name in ("line", "trafo") if optimise else ():
        for column in _FLOW_LIMITS:
            tables[name].refuse(
                np.abs(tables[name].series(column)) < NO_LIMIT, f"{column} is not supported in three phases"
            )


def _per_phase(table: Table, node: Array, optimise: bool) -> Units:
    """A limit such as `max_p_mw` holds for each phase, unless `max_p_a_mw` and the like say otherwise.

    As for an sgen, a profile of a controllable unit's power says what is available.
    """

    def interleaved(columns: list[Array]) -> Array:
        return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 3 * table.size)

    def limit(end: str, power: str, unit: str, off: float) -> Array:
        own = interleaved([table.series(f"{end}_{power}_{phase}_{unit}") for phase in "abc"])
        values = np.where(np.isnan(own), np.repeat(table.series(f"{end}_{power}_{unit}", off), 3, axis=1), own)
        return np.where(values * np.sign(off) >= NO_LIMIT, off, values)

    scaling = table.series("scaling", 1.0)
    given = {
        power: interleaved([table.series(f"{power}_{phase}_{unit}") * scaling for phase in "abc"])
        for power, unit in (("p", "mw"), ("q", "mvar"))
    }
    if optimise and table.name == "asymmetric_sgen":
        free = table.flags("controllable", False)
        given["controllable"] = np.repeat(free, 3)
        for power, unit in (("p", "mw"), ("q", "mvar")):
            low = given[f"{power}_min"] = limit("min", power, unit, -np.inf)
            high = given[f"{power}_max"] = limit("max", power, unit, np.inf)
            table.refuse(
                (low > high).any(axis=0).reshape(-1, 3).any(axis=1) & free,
                f"min_{power}_{unit} is above max_{power}_{unit} in a phase",
            )
        profiled = interleaved([table.is_profiled(f"p_{phase}_mw") | table.is_profiled("scaling") for phase in "abc"])
        if profiled.any():
            given["p_min"], given["p_max"] = within_available(given["p_min"], given["p_max"], given["p"], profiled)
        given["s_max"] = np.repeat(np.where(free, table.limit("max_s_mva")[0], np.inf), 3)
        given["cos_phi_min"] = np.repeat(table.numbers("min_cos_phi", 0.0, "not negative").clip(max=1.0) * free, 3)
    return make_units(table.name, SIGNS[table.name], np.repeat(table.labels, 3), np.repeat(node, 3), **given)


def _lines(case: Case, table: Table, kv: Array, _: Array) -> tuple[Array, Array, Array, Array]:
    r, x, c = (
        table.numbers(column, must="not negative") for column in ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")
    )
    table.refuse((r == 0) & (x == 0), "r0_ohm_per_km and x0_ohm_per_km are both zero")
    length, parallel = table.numbers("length_km"), table.numbers("parallel", 1.0)
    y = 1j * np.pi * float(table.tables.net["f_hz"]) * c * 1e-9 * length * parallel * kv**2
    return (r + 1j * x) * length / parallel / kv**2, y, y, np.ones(table.size, bool)


def _transformers(case: Case, table: Table, kv_hv: Array, kv_lv: Array) -> tuple[Array, Array, Array, Array]:
    """The zero-sequence T, as a pi on the lv side. The factors for Yzn are those of `runpp_3ph`."""
    group = np.array([str(name).lower() for name in table.words("vector_group")])
    table.refuse(
        ~np.isin(group, ("dyn", "ynyn", "yzn")),
        "vector_group must be 'Dyn', 'YNyn' or 'Yzn', with its angle in shift_degree",
    )
    vk, vkr = (table.numbers(f"{name}0_percent", must="not negative") for name in ("vk", "vkr"))
    vk, vkr = np.where(vk > 0, vk, table.numbers("vk_percent")), np.where(vkr > 0, vkr, table.numbers("vkr_percent"))
    table.refuse(vkr > vk, "vkr0_percent must not exceed vk0_percent")
    magnetising, rx = table.numbers("mag0_percent", must="positive"), table.numbers("mag0_rx", must="not negative")
    share = table.numbers("si0_hv_partial", must="not negative")
    tapped = table.numbers("vn_lv_kv") * case.all_branches.ratio_end[:, case.topology.span["trafo"]]
    base = (tapped / kv_lv) ** 2 / 100 / table.numbers("sn_mva") / table.numbers("parallel", 1.0)
    earthing = _neutral_ohm(table) / np.where(group == "ynyn", kv_hv, kv_lv) ** 2
    leakage = (vkr + 1j * np.sqrt(np.maximum(vk**2 - vkr**2, 0.0))) * base + earthing
    # Before 3.4, runpp_3ph takes mag0_percent as a plain ratio to the short-circuit impedance.
    core = vk * base * magnetising / (1 if pandapower_is_before(3, 4) else 100) * (rx + 1j) / np.hypot(rx, 1.0)
    series = leakage + share * (1 - share) * leakage**2 / core
    y_hv, y_lv = (1 - share) * leakage / core / series, share * leakage / core / series
    zigzag = (y_hv / (1 + series * y_hv) + y_lv) * 1.1547 * float(table.tables.net["sn_mva"])
    through = group == "ynyn"
    return series, y_hv * through, np.where(through, y_lv, np.where(group == "dyn", 1 / series + y_lv, zigzag)), through


def _neutral_ohm(table: Table) -> Array:
    """The impedance between each transformer's star point and earth, as `runpp_3ph` counts it."""
    ohm = table.numbers("rn_ohm", 0.0, "finite") + 1j * table.numbers("xn_ohm", 0.0, "finite")
    if pandapower_is_before(3, 5, 2):
        table.warn(
            ohm != 0,
            "rn_ohm and xn_ohm are ignored and the star point is solidly earthed, as in runpp_3ph before pandapower "
            "3.5.2. Upgrade pandapower to have them count",
        )
        return np.zeros_like(ohm)
    table.warn(
        ohm != 0,
        "rn_ohm and xn_ohm enter the zero sequence once, as in runpp_3ph, although a neutral impedance acts three "
        "times there. Enter three times the real value, and filter this warning",
    )
    return ohm


def _sources(table: Table, node: Array, nodes: int) -> tuple[Array, Array]:
    """Each node's admittance to earth through its ext_grids, in the zero and the negative sequence."""
    power, rx = table.numbers("s_sc_max_mva", must="positive"), table.numbers("rx_max", must="not negative")
    x = _VOLTAGE_FACTOR / power / np.hypot(rx, 1.0)
    x_zero = x * table.numbers("x0x_max", must="positive")
    totals = np.zeros((2, nodes), complex)
    for total, z in zip(
        totals, (x_zero * (table.numbers("r0x0_max", must="not negative") + 1j), x * (rx + 1j)), strict=True
    ):
        np.add.at(total, node[node >= 0], 1 / z[node >= 0])
    return totals[0], totals[1]
