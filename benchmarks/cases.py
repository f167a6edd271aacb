"""The nets behind the benchmarks and the tests."""

import copy
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_linopf as lo
from pp_linopf import networks

Net = Any
Profiles = dict[tuple[str, str], pd.DataFrame]


@cache
def _simbench_table(path: str, sep: str, tablename: str) -> pd.DataFrame:
    import simbench

    return simbench.read_csv_data(path, sep, tablename)


def _simbench_net(code: str) -> Net:
    """SimBench would read the files of all its grids again for each net, which takes seconds."""
    from simbench.networks import extract_simbench_grids_from_csv as grids

    with mock.patch.object(grids, "read_csv_data", lambda *path, **table: _simbench_table(*path, **table).copy()):
        return grids.get_simbench_net(code)


@cache
def _built(source: str) -> Net:
    if source[0].isdigit():
        return _simbench_net(source)
    special = {
        "create_empty_network": pp.create_empty_network,
        "cigre_mv": partial(pn.create_cigre_network_mv, "pv_wind"),
        "oberrhein": partial(pn.mv_oberrhein, "generation"),
    }
    return (special.get(source) or getattr(networks, source, None) or getattr(pn, source))()


def get(source: str, vm_pu: float | None = None) -> Net:
    """A fresh copy of a bundled feeder, a net of pandapower's, or a SimBench code."""
    net = copy.deepcopy(_built(source))
    if vm_pu is not None:
        net.ext_grid["vm_pu"] = vm_pu
    return net


def close_ties(net: Net) -> Net:
    net.line["in_service"] = net.switch["closed"] = True
    return net


def market(source: str, pv: Sequence[int] = (), pv_mw: float = 1.0, max_vm_pu: float = 1.1, ties: bool = False) -> Net:
    """Energy costs 50 EUR/MW either way. Every sgen may curtail, and give or take 0.33 Mvar for each MW."""
    net = close_ties(get(source)) if ties else get(source)
    if pv:
        pp.create_sgens(net, list(pv), pv_mw)
    sgen = net.sgen
    sgen["p_mw"] = sgen["max_p_mw"] = sgen["p_mw"] * sgen["scaling"]
    sgen["max_q_mvar"] = 0.33 * sgen["p_mw"]
    sgen["min_q_mvar"] = -sgen["max_q_mvar"]
    sgen["scaling"], sgen["min_p_mw"], sgen["controllable"] = 1.0, 0.0, True
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, max_vm_pu
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    for index in net.ext_grid.index:
        pp.create_poly_cost(net, index, "ext_grid", cp1_eur_per_mw=50.0)
    return net


PV_33 = (18, 22, 25, 33)
OPF_SET: dict[str, Callable[[], Net]] = {
    "33": partial(market, "case33bw", PV_33),
    "33 congested": partial(market, "case33bw", PV_33, 3.0, 1.05),
    "33 meshed": partial(market, "case33bw", PV_33, 3.0, 1.03, ties=True),
    "141 congested": partial(market, "case141", (30, 52, 80, 87, 130, 141), 6.0, 1.03),
    "533 congested": partial(market, "case533mt", range(100, 501, 100), 8.0, 1.03),
    "CIGRE MV": partial(market, "cigre_mv"),
    "Oberrhein": partial(market, "oberrhein"),
    **{
        code: partial(market, code)
        for code in ("1-LV-urban6--0-sw", "1-MV-rural--0-sw", "1-MV-urban--1-sw", "1-HV-mixed--0-sw")
    },
}
LARGE = "1-MVLV-rural-all-0-sw"


def add_substation(net: Net, capacitors: Sequence[int] = (), side: str = "hv") -> Net:
    """Put a 16 MVA transformer with 21 tap positions before the feeder, and add banks of six 0.2 Mvar steps."""
    busbar = int(net.ext_grid["bus"].iloc[0])
    net.ext_grid["bus"] = upstream = pp.create_bus(net, vn_kv=110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer_from_parameters(
        net, upstream, busbar, sn_mva=16.0, vn_hv_kv=110.0, vn_lv_kv=net.bus.at[busbar, "vn_kv"], vk_percent=12.0,
        vkr_percent=0.5, pfe_kw=12.0, i0_percent=0.1, shift_degree=150.0, tap_changer_type="Ratio", tap_side=side,
        tap_step_percent=1.5, tap_min=-10, tap_neutral=0, tap_max=10, tap_pos=0,
    )  # fmt: skip
    for bus in capacitors:
        pp.create_shunt(net, bus, q_mvar=-0.2, max_step=6, step=0)
    net.trafo["controllable"] = net.shunt["controllable"] = True
    return net


def sunny_day(steps: int = 96) -> tuple[np.ndarray, np.ndarray]:
    """Demand and sun over one day, as shares of their peaks."""
    hour = np.arange(steps) * 24 / steps
    return 0.4 + 0.15 * np.sin((hour - 13) * np.pi / 12), np.maximum(np.sin((hour - 6) * np.pi / 12), 0.0) ** 1.5


def scaled_profiles(net: Net, demand: np.ndarray, sun: np.ndarray) -> Profiles:
    return {
        (table, column): pd.DataFrame(shape[:, None] * net[table][column].to_numpy(), columns=net[table].index)
        for table, column, shape in (("load", "p_mw", demand), ("load", "q_mvar", demand), ("sgen", "p_mw", sun))
    }


def for_runopp(net: Net) -> Net:
    """A copy with the one change without which `runopp` fails on SimBench nets."""
    peer = copy.deepcopy(net)
    peer.ext_grid["controllable"] = False
    return peer


def runopp(net: Net) -> None:
    """Without voltage angles, since `runopp` fails on a 150 degree shift."""
    pp.runopp(net, calculate_voltage_angles=False)


def runpp(net: Net) -> None:
    """With the tolerance that case141's near-zero impedance needs, and by pandapower's own solver."""
    pp.runpp(net, tolerance_mva=1e-6, lightsim2grid=False)


def relative_errors(name: str, load: float, model: str) -> tuple[float, ...]:
    """A model's largest errors in V, P and Q in percent, with the source at 1.05 pu, as Yang et al. measure them."""
    net, exact = get(name, 1.05), get(name, 1.05)
    net.load["scaling"] = exact.load["scaling"] = load
    lo.run_pf(net, model)
    runpp(exact)
    errors = []
    for table, column in (("res_bus", "vm_pu"), ("res_line", "p_from_mw"), ("res_line", "q_from_mvar")):
        true = exact[table][column]
        errors.append(100 * float((net[table][column] / true - 1)[true.abs() > 1e-5].abs().max()))
    return tuple(errors)


def yang_33(case: int, load: float = 1.0) -> Net:
    """The three cases of Yang et al.: as it is, with one generator, and with two and a reactive source."""
    net = get("case33bw", 1.05)
    net.load["scaling"] = load
    for bus, p_mw, q_mvar in {1: [], 2: [(10, 0.8, 0.5)], 3: [(16, 0.5, 0.25), (30, 0.5, 0.25)]}[case]:
        pp.create_sgen(net, bus, p_mw, q_mvar, controllable=False)
    if case == 3:
        pp.create_sgen(net, 22, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.0, min_q_mvar=-0.5, max_q_mvar=0.5)
    return net


def seven_feeders() -> Net:
    """Seven 141-bus feeders at different loads, each with its own source, joined in a row by six ties."""
    single = get("case141", 1.05)
    net = pp.create_empty_network(sn_mva=10)
    for number, load in enumerate((1.3, 0.4, 1.1, 0.6, 1.5, 0.3, 1.0)):
        first = 1000 * number
        pp.create_buses(
            net, 141, single.bus["vn_kv"].to_numpy(), index=single.bus.index + first, min_vm_pu=0.9, max_vm_pu=1.1
        )
        pp.create_ext_grid(net, first + 1, vm_pu=1.05)
        pp.create_loads(
            net,
            single.load["bus"] + first,
            single.load["p_mw"].to_numpy(),
            single.load["q_mvar"].to_numpy(),
            scaling=load,
        )
        lines = single.line.assign(from_bus=single.line["from_bus"] + first, to_bus=single.line["to_bus"] + first)
        net.line = pd.concat([net.line, lines], ignore_index=True) if number else lines
        if number:
            pp.create_line_from_parameters(
                net, first - 1000 + 52, first + 130, 1.0, 0.5, 0.4, 0.0, 99.0, in_service=False
            )
    return net


def storage_69(hours: int, units: int = 30) -> tuple[Net, Profiles]:
    """The 69-bus feeder with 0.15 MW of PV and a 0.1 MW, 0.3 MWh battery at each of `units` buses, by the hour."""
    net = get("case69")
    sites = [*range(10, 70, 2), *range(69, 9, -2)][:units]
    pp.create_sgens(net, sites, 0.15)
    limits = {"min_p_mw": -0.1, "max_p_mw": 0.1, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storages(net, sites, 0.0, 0.3, soc_percent=50.0, controllable=True, efficiency_percent=95.0, **limits)
    t = np.arange(hours)
    daylight, clouds = np.maximum(np.sin(np.pi * (t % 24 - 6) / 12), 0.0), 0.7 + 0.3 * np.cos(2.3 * (t // 24))
    return net, scaled_profiles(net, 0.6 - 0.25 * np.sin(np.pi * t / 12) + 0.05 * np.sin(1.7 * t), daylight * clouds)


@cache
def _year(code: str) -> Profiles:
    import simbench

    year = simbench.get_absolute_values(_built(code), profiles_instead_of_study_cases=True)
    return {key: frame for key, frame in year.items() if frame.shape[1]}


def simbench_profiles(code: str, days: int, first_day: int = 145) -> Profiles:
    """Quarter hours, by default from early summer on. SimBench's year has 366 days."""
    first = 96 * min(first_day, 366 - days)
    return {key: frame.iloc[first : first + 96 * days] for key, frame in _year(code).items()}


def simbench_market(
    code: str, days: int, first_day: int = 145, *, storage: bool = False, max_vm_pu: float | None = None
) -> tuple[Net, Profiles]:
    """With curtailment and Q. Storage follows its profile, or with `storage` is free."""
    net = market(code, max_vm_pu=max_vm_pu or (1.1 if "HV" in code else 1.05))
    profiles = simbench_profiles(code, days, first_day)
    if storage:
        power = net.storage["sn_mva"]
        net.storage = net.storage.assign(
            controllable=True, min_p_mw=-power, max_p_mw=power, min_q_mvar=0.0, max_q_mvar=0.0, soc_percent=50.0
        )
        del profiles["storage", "p_mw"]
    return net, profiles


def simbench_week(days: int = 7) -> tuple[Net, Profiles]:
    """Early summer in `1-MV-rural--2-sw` at 15 minutes, with curtailment, both taps and all storage free."""
    net, profiles = simbench_market("1-MV-rural--2-sw", days, storage=True)
    net.trafo = net.trafo.assign(controllable=True, tap_changer_type="Ratio", tap_cost_eur=0.5)
    return net, profiles


def loss_errors(name: str, model: Any) -> tuple[float, float, float, int]:
    """Normalised RMSE in percent of voltage drop, active and reactive branch losses, and the number of passes."""
    net, exact = get(name), get(name)
    passes = lo.run_pf(net, model).iterations
    runpp(exact)
    on = net.line["in_service"]
    pairs = [(1 - net.res_bus["vm_pu"], 1 - exact.res_bus["vm_pu"])]
    pairs += [(net.res_line.loc[on, column], exact.res_line.loc[on, column]) for column in ("pl_mw", "ql_mvar")]
    drop, active, reactive = (100 * float(np.sqrt(((own - true) ** 2).mean()) / true.mean()) for own, true in pairs)
    return drop, active, reactive, passes


def add_flexibility(net: Net, buses: Sequence[int], scale: float = 1.0) -> Net:
    """Generators with the ranges of Bolfek and Capuder's 33-bus case."""
    ranges = {"min_p_mw": 0.1, "max_p_mw": 1.0, "min_q_mvar": -0.2, "max_q_mvar": 0.1}
    pp.create_sgens(
        net, list(buses), 0.1 * scale, controllable=True, **{name: scale * limit for name, limit in ranges.items()}
    )
    return net


def flexible_33() -> Net:
    return add_flexibility(get("case33bw"), (7, 14, 18, 22, 25, 31))


def small_flexible(seed: int = 0) -> Net:
    """Five buses in a row behind a tap changer, with two generators, a bank, and voltage-dependent load."""
    rng = np.random.default_rng(seed)
    net = get("create_empty_network")
    pp.create_buses(net, 5, 12.66, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, range(4), range(1, 5), rng.uniform(1, 3, 4), 0.4, 0.35, 10.0, 0.4)
    pp.create_loads(net, range(1, 5), rng.uniform(0.4, 0.9, 4), rng.uniform(0.1, 0.4, 4))
    net.load["exponent_p"], net.load["exponent_q"] = 1.1, 3.0
    add_substation(add_flexibility(net, (2, 4), 1.5), (3,))
    net.trafo["tap_min"], net.trafo["tap_max"] = -4, 4
    return net


def large_flexible() -> Net:
    """The paper's largest size: 533 buses and one for each of nine tap changers, eight banks and exponential loads."""
    net = add_substation(add_flexibility(get("case533mt"), range(20, 533, 25)), range(60, 533, 60))
    for line in net.line.index[net.line["in_service"]][np.arange(8) * 60 + 30]:
        start = net.line.at[line, "from_bus"]
        net.line.at[line, "from_bus"] = regulated = pp.create_bus(net, 12.0, min_vm_pu=0.9, max_vm_pu=1.1)
        regulator = net.trafo.loc[[0]].assign(
            hv_bus=start, lv_bus=regulated, vn_hv_kv=12.0, shift_degree=0.0, vk_percent=2.0, pfe_kw=1.0, i0_percent=0.01
        )
        net.trafo = pd.concat([net.trafo, regulator], ignore_index=True)
    net.trafo.loc[0, "sn_mva"] = 40.0
    net.load["exponent_p"], net.load["exponent_q"] = 1.1, 3.0
    return net


def garces_37(limit: float, balanced: bool = True) -> Net:
    """IEEE 37 with the paper's three generators. Its balanced equivalent has no line charging."""
    net = get("ieee37")
    if balanced:
        net.line["c_nf_per_km"] = 0.0
    ranges = {"min_p_mw": 0.0, "max_p_mw": limit, "min_q_mvar": -limit, "max_q_mvar": limit}
    pp.create_sgens(net, [708, 732, 744], 0.0, controllable=True, type="wye", **ranges)
    return net


def garces_random(seed: int) -> Net:
    """A feeder from Garces's Table 4, in per unit on 1 MVA and 1 kV.

    He does not say how trees are drawn: here each bus hangs from any earlier one.
    """
    rng = np.random.default_rng(seed)
    size = int(rng.integers(30, 61))
    net = get("create_empty_network")
    pp.create_buses(net, size, 1.0)
    pp.create_ext_grid(net, 0)
    fed = np.arange(1, size)
    r, x, b = rng.uniform([1e-3, 1e-3, 0.0], [0.017, 0.017, 2e-4], (size - 1, 3)).T
    pp.create_lines_from_parameters(net, rng.integers(fed), fed, 1.0, r, x, b * 1e9 / (100 * np.pi), 99.0)
    power, cos_phi = rng.uniform(0.0, 0.2, size - 1), rng.uniform(0.7, 1.0, size - 1)
    pp.create_loads(net, fed, power * cos_phi, power * np.sqrt(1 - cos_phi**2))
    kind = rng.choice(3, size - 1, p=[0.5, 0.25, 0.25])
    for number, name in ((1, "i"), (2, "z")):
        net.load[f"const_{name}_p_percent"] = net.load[f"const_{name}_q_percent"] = 100.0 * (kind == number)
    pp.create_sgens(net, rng.choice(fed, round(0.05 * size), replace=False), 0.0, controllable=True)
    return net


def european(scenario: str = "on_peak_566") -> Net:
    return pn.ieee_european_lv_asymmetric(scenario)


def european_with_pv() -> Net:
    """Single-phase PV of 9 kW at every house on phase a, on a quiet day, with limits that it breaks."""
    net = european("off_peak_1")
    net.ext_grid["vm_pu"] = 1.03
    for bus in net.asymmetric_load["bus"][net.asymmetric_load["p_a_mw"] > 0]:
        pp.create_asymmetric_sgen(net, bus, p_a_mw=0.009, type="wye")
    ranges = dict.fromkeys(("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"), 0.0)
    net.asymmetric_sgen = net.asymmetric_sgen.assign(
        controllable=True, max_p_a_mw=0.009, min_q_a_mvar=-0.003, max_q_a_mvar=0.003, **ranges
    )
    net.bus = net.bus.assign(min_vm_pu=0.9, max_vm_pu=1.1, max_unbalance_percent=1.5)
    return net


def evening_stays(loads: Sequence[int], days: int, seed: int = 0, max_p_mw: float = 0.011) -> pd.DataFrame:
    """A car at each load comes home every evening, needs 4 to 18 kWh, and leaves in the morning.

    Times are in quarter hours from the first noon.
    """
    rng, count = np.random.default_rng(seed), len(loads) * days
    noon = 96 * np.repeat(np.arange(days), len(loads))
    return pd.DataFrame(
        {
            "load": np.tile(loads, days),
            "arrival": noon + 4 * np.clip(rng.normal(6.0, 1.0, count), 2.0, 10.0),
            "departure": noon + 4 * rng.uniform(18.0, 20.5, count),
            "e_mwh": rng.uniform(0.004, 0.018, count),
            "max_p_mw": max_p_mw,
            "efficiency_percent": 92.0,
        }
    )


def day_ahead_prices(steps: pd.Index, first_hour: float = 12.0) -> Profiles:
    """Hourly prices with a dear evening and a cheap night. Selling earns 40 EUR/MWh."""
    hour = np.floor(first_hour + np.arange(len(steps)) / 4)
    buying = 180 + 70 * np.cos(2 * np.pi * (hour - 17) / 24) + 30 * np.cos(2 * np.pi * (hour - 19) / 12)
    return {
        ("ext_grid", "import_eur_per_mw"): pd.DataFrame({0: buying}, steps),
        ("ext_grid", "export_eur_per_mw"): pd.DataFrame({0: 40.0}, steps),
    }


def village(days: int = 1, heat_pumps: int = 30, batteries: bool = False) -> tuple[Net, Profiles, pd.DataFrame | None]:
    """`1-LV-rural2--0-sw` in winter from noon on, with a car at each of its 99 houses, and heat pumps with tanks.

    With `batteries`, as many of those stand in for the cars and the heat pumps.
    """
    net, year = limited("1-LV-rural2--0-sw"), _year("1-LV-rural2--0-sw")
    steps = pd.RangeIndex(96 * days)
    profiles = {key: frame.iloc[48 : 48 + len(steps)].set_axis(steps) for key, frame in year.items() if frame.shape[1]}
    profiles |= day_ahead_prices(steps)
    houses = net.load["bus"].to_numpy()
    heated = houses[:: len(houses) // max(heat_pumps, 1)][:heat_pumps]
    common = {"soc_percent": 50.0, "controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    if batteries:
        buses = np.append(houses, heated)
        pp.create_storages(net, buses, 0.0, 0.01, min_p_mw=-0.005, max_p_mw=0.005, efficiency_percent=95.0, **common)
        return net, profiles, None
    if heat_pumps:
        tanks = pp.create_storages(net, heated, 0.0, 0.02, min_p_mw=0.0, max_p_mw=0.004, **common)
        cold = np.cos(2 * np.pi * (steps.to_numpy() / 4 + 12 - 4) / 24)
        profiles["storage", "drain_mw"] = pd.DataFrame(dict.fromkeys(tanks, 0.004 + 0.001 * cold), steps)
        profiles["storage", "cop"] = pd.DataFrame(dict.fromkeys(tanks, 3.0 - 0.4 * cold), steps)
    return net, profiles, evening_stays(net.load.index, days)


def european_day() -> tuple[Net, Profiles, pd.DataFrame]:
    """`european_with_pv` from noon on, with a 3.7 kW car on the phase of every house, and 1 % of unbalance."""
    net, steps = european_with_pv(), pd.RangeIndex(96)
    net.bus["max_unbalance_percent"] = 1.0
    demand, sun = (np.roll(shape, 48) for shape in sunny_day())
    houses = net.asymmetric_load
    houses["sn_mva"] = 0.005
    phase = houses[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().argmax(axis=1)
    profiles = day_ahead_prices(steps)
    for number, name in enumerate("abc"):
        power = np.outer(demand, 0.0012 * (phase == number))
        profiles["asymmetric_load", f"p_{name}_mw"] = pd.DataFrame(power, steps, houses.index)
    profiles["asymmetric_sgen", "p_a_mw"] = pd.DataFrame(dict.fromkeys(net.asymmetric_sgen.index, 0.009 * sun), steps)
    return net, profiles, evening_stays(houses.index, 1, max_p_mw=0.0037).assign(phase=np.array(list("abc"))[phase])


def limited(source: str) -> Net:
    """With 0.9 to 1.1 pu and 100 % loading as limits, and nothing controllable."""
    net = get(source)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.sgen["controllable"] = net.load["controllable"] = False
    return net


def side_by_side(copies: int) -> Net:
    """Copies of the congested 533-bus feeder that share its source bus."""
    net = OPF_SET["533 congested"]()
    source = net.ext_grid["bus"].iloc[0]
    others = net.bus.drop(source)
    net.bus = pd.concat([net.bus, *(others.set_axis(others.index + 1000 * i) for i in range(1, copies))])
    for name, columns in (("line", ["from_bus", "to_bus"]), ("load", ["bus"]), ("sgen", ["bus"])):
        table = net[name]
        moved = [table.assign(**(table[columns] + 1000 * i * (table[columns] != source))) for i in range(copies)]
        net[name] = pd.concat(moved, ignore_index=True)
    return net


UTILITY = "1-MVLV-rural-all-2-sw"


def utility(days: int) -> tuple[Net, Profiles]:
    """An MV grid with its 90 LV grids, and its quarter hours from early summer on, as shapes."""
    net, first = get(UTILITY), 96 * min(145, 366 - days)
    return net, {key: own.iloc[first : first + 96 * days] for key, own in lo.profiles_from_shapes(net).items()}


def curtailable_utility(days: int) -> tuple[Net, Profiles]:
    """With all plants controllable, and limits that curtailing them can always keep."""
    net, profiles = utility(days)
    lo.make_controllable(net, "sgen")
    net.trafo["max_loading_percent"], net.bus["max_vm_pu"] = 150.0, 1.1
    return net, profiles


def lightly_loaded_utility() -> Net:
    """As it comes it has all loads and plants at their peaks, which breaks its limits."""
    net = get(UTILITY)
    net.load["scaling"], net.sgen["scaling"], net.storage["scaling"] = 0.3, 0.3, 0.0
    return net


def utility_with_batteries(lv_grids: int, days: int = 1) -> tuple[Net, Profiles]:
    """The first so many of its LV grids, with curtailment, Q and their batteries free. The others are left out."""
    net, profiles = market(UTILITY), utility(days)[1]
    subnets = net.bus["subnet"][net.bus["vn_kv"] < 1]
    pp.toolbox.drop_buses(net, subnets.index[~subnets.isin(subnets.unique()[:lv_grids])])
    power = net.storage["sn_mva"]
    net.storage = net.storage.assign(
        controllable=True, min_p_mw=-power, max_p_mw=power, min_q_mvar=0.0, max_q_mvar=0.0, soc_percent=50.0
    )
    return net, {key: own[net[key[0]].index] for key, own in profiles.items() if key[0] != "storage"}


def more_generation(days: int) -> tuple[Net, Profiles]:
    """`1-MV-rural--2-sw` with its generation raised by half."""
    net, profiles = get("1-MV-rural--2-sw"), simbench_profiles("1-MV-rural--2-sw", days)
    return net, profiles | {("sgen", "p_mw"): 1.5 * profiles["sgen", "p_mw"]}


def transmission(name: str, days: int = 10) -> tuple[Net, Profiles]:
    """A transmission case with nothing controllable. Loads and gens swing by 10 % a day, each with 1 % of noise."""
    net, random = get(name), np.random.default_rng(0)
    net.gen["controllable"] = False
    swing = 0.9 + 0.1 * np.sin(2 * np.pi * np.arange(96 * days) / 96)[:, None]
    return net, {
        (table, column): pd.DataFrame(
            swing * net[table][column].to_numpy() * random.normal(1.0, 0.01, (len(swing), len(net[table]))),
            columns=net[table].index,
        )
        for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("gen", "p_mw"))
    }


def european_minutes(steps: int = 1440) -> tuple[Net, Profiles]:
    """The European LV feeder, where each house draws a random multiple of its load in each minute."""
    net = european()
    factors = np.random.default_rng(0).gamma(4.0, 0.15, (steps, len(net.asymmetric_load)))
    return net, {("asymmetric_load", "scaling"): pd.DataFrame(factors, columns=net.asymmetric_load.index)}
