"""Seeded nets with every device, and profiles for them."""

import numpy as np
import pandapower as pp
import pandas as pd

from tests.helpers import built_once, flexible, random_net

CABLE = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.15, "c_nf_per_km": 200.0, "max_i_ka": 0.4}


def _gen(net, rng, bus):
    ranges = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -6.0, "max_q_mvar": 6.0}
    gen = pp.create_gen(net, bus, 0.5, net.ext_grid.vm_pu[0], controllable=bool(rng.integers(2)), **ranges)
    pp.create_poly_cost(net, gen, "gen", rng.uniform(20, 70), cp2_eur_per_mw2=2.0)


def _zip_load(net, rng, bus):
    new = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.04)
    pp.create_line_from_parameters(net, bus, new, 1.0, **CABLE)
    shares = {f"const_{kind}_{power}_percent": rng.uniform(0, 50) for kind in "zi" for power in "pq"}
    pp.create_load(net, new, 0.8, 0.3, **shares)


def _exponential_load(net, rng, bus):
    net.load.loc[0, ["exponent_p", "exponent_q"]] = 1.1, 3.0


def _shedding(net, rng, bus):
    net.load.loc[[1, 2], "shedding_cost_eur_per_mw"] = rng.uniform(40, 3000, 2)


def _piecewise_cost(net, rng, bus):
    sgen = pp.create_sgen(net, bus, 0.0, **flexible(max_p_mw=3.0))
    pp.create_pwl_cost(net, sgen, "sgen", [[0.0, 1.0, 10.0], [1.0, 2.0, 45.0], [2.0, 3.0, 80.0]])


def _inverter(net, rng, bus):
    net.sgen.loc[0, "max_s_mva"] = 0.9 * net.sgen.max_p_mw[0]
    net.sgen.loc[1, "min_cos_phi"] = 0.95


def _curve(net, rng, bus):
    sgen = pp.create_sgen(net, bus, 0.0, **flexible(max_p_mw=2.0))
    points = {"p_mw": [0.0, 1.0, 2.0], "q_min_mvar": [-0.8, -0.7, -0.2], "q_max_mvar": [0.8, 0.7, 0.2]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    net.sgen.loc[sgen, ["reactive_capability_curve", "id_q_capability_characteristic"]] = True, 0


def _dc_line(net, rng, bus):
    far = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.04)
    pp.create_line_from_parameters(net, 0, far, 3.0, **CABLE)
    ranges = {f"{limit}_q_{end}_mvar": sign for end in ("from", "to") for limit, sign in (("min", -3.0), ("max", 3.0))}
    pp.create_dcline(net, far, bus, 0.3, 2.0, 0.005, 1.0, 1.0, max_p_mw=1.5, **ranges)


def _equivalents(net, rng, bus):
    pp.create_ward(net, bus, 0.1, 0.05, 0.1, -0.1)
    pp.create_xward(net, bus, 0.1, 0.0, 0.05, 0.0, 2.0, 40.0, 1.0)
    pp.create_shunt(net, bus, -0.2, 0.001)
    pp.create_motor(net, bus, 0.2, 0.85)


def _branch_limits(net, rng, bus):
    net.line.loc[0, "max_s_mva"] = rng.uniform(5, 8)
    net.line.loc[1, ["max_angle_degree", "min_p_mw", "max_p_mw"]] = 1.0, -5.0, 5.0


def _impedance(net, rng, bus):
    pp.create_impedance(net, 0, bus, 0.004, 0.006, 1.0, rtf_pu=0.005, xtf_pu=0.007)


def _flexible_load(net, rng, bus):
    load = pp.create_load(net, bus, 0.5, **flexible(max_p_mw=1.5))
    pp.create_poly_cost(net, load, "load", -rng.uniform(40, 60))


def _tap(net, rng, bus):
    net.ext_grid["bus"] = upstream = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    for _ in range(rng.integers(1, 3)):
        pp.create_transformer(net, upstream, 0, "25 MVA 110/20 kV", max_loading_percent=100.0)
    net.trafo["controllable"] = True


def _bank(net, rng, bus):
    net.shunt.loc[pp.create_shunt(net, bus, -0.3, max_step=3, step=0), "controllable"] = True


DEVICES = {
    function.__name__.lstrip("_"): function
    for function in (
        _gen, _zip_load, _exponential_load, _shedding, _piecewise_cost, _inverter, _curve, _dc_line, _equivalents,
        _branch_limits, _impedance, _flexible_load, _tap, _bank,
    )
}  # fmt: skip


def add_battery(net, rng, bus):
    power = rng.uniform(0.3, 1.5)
    pp.create_storage(
        net, bus, 0.0, power * rng.uniform(1, 4), soc_percent=rng.uniform(20, 80), min_e_mwh=0.1 * power,
        efficiency_percent=rng.uniform(85, 98), **flexible(min_p_mw=-power, max_p_mw=power),
    )  # fmt: skip


@built_once
def horizon(seed, steps=24, devices=None, batteries=0, peak=1.0):
    """A net with four of the devices, and its hourly profiles. With a `peak` above 1, some steps are overloaded."""
    rng = np.random.default_rng(seed)
    net = random_net(seed, buses=10, loops=seed % 3)
    chosen = rng.choice(list(DEVICES), 4, replace=False) if devices is None else devices
    for name, bus in zip(chosen, rng.permutation(np.arange(1, 10)), strict=False):
        DEVICES[name](net, rng, int(bus))
    for bus in rng.integers(1, 10, batteries):
        add_battery(net, rng, int(bus))
    hours = pd.date_range("2026-06-01", periods=steps, freq="h")
    demand = rng.uniform(0.3, 1.0, (steps, 1)) * np.where(rng.random((steps, 1)) < 0.2, peak, 1.0)
    sun = np.maximum(np.sin((np.arange(steps) - 6) * np.pi / 12), 0.0)[:, None]
    loads = net.load.index[:9]
    profiles = {
        ("load", "scaling"): pd.DataFrame(demand * rng.uniform(0.8, 1.2, (steps, len(loads))), hours, loads),
        ("sgen", "p_mw"): pd.DataFrame(sun * net.sgen.max_p_mw[:2].to_numpy(), hours, [0, 1]),
        ("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: rng.uniform(10, 90, steps)}, hours),
    }
    return net, profiles
