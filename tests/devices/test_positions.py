"""Whole taps and capacitor steps, against enumeration with runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import (
    assert_exact,
    assert_reproduces_runpp,
    empty_net,
    enumerate_positions,
    fails,
    losses,
    random_net,
    solved,
    two_bus,
    without_controls,
)

TAP = ("trafo", 0, "tap_pos")


def assert_optimal(net, choices, measure=losses, **options):
    best, _ = enumerate_positions(net, choices, measure)
    assert lo.run_opf(net, **options).objective == pytest.approx(best, rel=1e-3)
    assert_exact(net)


def small(seed=0, side="hv"):
    net = cases.add_substation(random_net(seed, buses=6, sgens=0), side=side)
    net.trafo["tap_min"], net.trafo["tap_max"] = -4, 4
    net.bus["max_vm_pu"] = np.where(net.bus.vn_kv > 100, 1.1, 1.04)
    return net


def test_reference_case():
    net = cases.add_substation(cases.get("case33bw"), (14, 30))
    assert lo.run_opf(net).objective == pytest.approx(0.130778, rel=1e-3)
    assert (net.res_trafo.tap_pos[0], *net.res_shunt.step) == (-6, 2, 5)
    assert_exact(net)
    assert lo.run_opf(net, taps="continuous").objective < 0.130778
    assert net.res_trafo.tap_pos[0] % 1
    assert_exact(net)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_cases(seed):
    rng = np.random.default_rng(seed)
    net = small(seed, rng.choice(["hv", "lv"]))
    net.bus["min_vm_pu"] = 0.97
    for bus in rng.integers(1, 6, 2):
        pp.create_shunt(net, bus, -rng.uniform(0.2, 0.9), max_step=3, step=0)
    net.shunt["controllable"] = True
    assert_optimal(net, {TAP: range(-4, 5), ("shunt", 0, "step"): range(4), ("shunt", 1, "step"): range(4)})


@pytest.mark.parametrize("solver", [None, "piqp"])
@pytest.mark.quick_every(2)
def test_lindistflow_against_its_own_enumeration(solver):
    net = cases.add_substation(cases.get("case33bw"), (30,))
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    result = lo.run_opf(net, "lindistflow", "voltage_deviation", solver=solver)
    chosen, values = (net.res_trafo.tap_pos[0], net.res_shunt.step[0]), {}
    for tap in range(-6, 0):
        for step in range(7):
            net.trafo["tap_pos"], net.shunt["step"] = tap, step
            lo.run_pf(net)
            if net.res_bus.vm_pu.between(0.95, 1.05).all():
                values[tap, step] = (((net.res_bus.vm_pu**2 - 1) / 2) ** 2).sum()
    assert chosen == min(values, key=values.get)
    assert result.objective == pytest.approx(values[chosen], rel=1e-6)
    assert result.solver == (solver or "highs")


def test_lindistflow_milp_moves_as_little_as_it_must():
    net = cases.add_substation(cases.market("case33bw"))
    net.bus["min_vm_pu"] = 0.94
    lo.run_opf(net, "lindistflow", taps="continuous")
    continuous = net.res_trafo.tap_pos[0]
    lo.run_opf(net, "lindistflow")
    assert net.res_trafo.tap_pos[0] == np.floor(continuous)
    assert net.res_bus.lam_p[18] == pytest.approx(50)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize("star", [False, True])
@pytest.mark.slow
def test_three_winding_tap(side, star):
    net = three_winding(side, star)
    assert_optimal(net, {("trafo3w", 0, "tap_pos"): range(-4, 5)})


def three_winding(side, star):
    net = empty_net()
    pp.create_buses(net, 3, [110.0, 20.0, 10.0], min_vm_pu=0.9, max_vm_pu=1.02)
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100.0)
    net.trafo3w = net.trafo3w.assign(
        controllable=True,
        tap_side=side,
        tap_at_star_point=star,
        tap_step_degree=0.0,
        tap_min=-4,
        tap_max=4,
        tap_changer_type="Ratio",
    )
    pp.create_loads(net, [1, 2], [18.0, 25.0], q_mvar=[4.0, 6.0])
    net.load["const_z_q_percent"] = 100.0
    return net


def tabulate(net, table, columns):
    steps = np.arange(-4, 5)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {
            "id_characteristic": 0,
            "step": steps,
            "voltage_ratio": 1 + 0.012 * steps + 4e-4 * steps**2,
            "angle_deg": 0.1 * steps,
        }
        | {column: net[table][column][0] * (1 - 0.06 * steps) for column in columns}
    )
    net[table]["tap_dependency_table"], net[table]["id_characteristic_table"] = True, 0
    return net


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.quick_every(2)
def test_tabulated_tap(side):
    net = tabulate(small(side=side), "trafo", ("vk_percent", "vkr_percent"))
    net.load["scaling"] = 3.0
    net.line["max_loading_percent"] = np.nan
    assert_optimal(net, {TAP: range(-4, 5)})
    with pytest.warns(lo.LinopfWarning, match="trafo 0: a tabulated tap"):
        lo.run_opf(net, taps="continuous")
    assert net.res_trafo.tap_pos[0] % 1 == 0
    net.trafo["tap_pos"] = 2
    assert_reproduces_runpp(without_controls(net))


@pytest.mark.parametrize("star", [False, True])
@pytest.mark.quick_every(2)
def test_tabulated_three_winding_tap(star):
    columns = [f"{kind}_{side}_percent" for kind in ("vk", "vkr") for side in ("hv", "mv", "lv")]
    assert_optimal(tabulate(three_winding("hv", star), "trafo3w", columns), {("trafo3w", 0, "tap_pos"): range(-4, 5)})


def test_tabulated_shunt():
    net = two_bus(load_mw=4.0, price=None)
    pp.create_shunt(net, 1, -1.0, max_step=3, step=1, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": range(4), "q_mvar": [0, -0.2, -0.9, -2.0], "p_mw": [0, 1e-3, 2e-3, 3e-3]}
    )
    net.shunt["controllable"] = True
    assert_optimal(net, {("shunt", 0, "step"): range(1, 4)})
    assert net.res_shunt.step[0] == 2


@pytest.mark.parametrize(
    ("kind", "percent", "degree"), [("Ideal", np.nan, 0.2), ("Ideal", 0.4, np.nan), ("Symmetrical", 0.4, 80.0)]
)
@pytest.mark.slow
def test_phase_shifter_relieves_a_loop(kind, percent, degree):
    net = two_bus(load_mw=8.0, price=None, length_km=5.0)
    middle = pp.create_bus(net, 20.0)
    pp.create_line_from_parameters(net, middle, 1, 4.0, 0.1, 0.4, 10.0, 0.4)
    pp.create_transformer_from_parameters(
        net,
        0,
        middle,
        20.0,
        20.0,
        20.0,
        0.2,
        8.0,
        0.0,
        0.0,
        tap_side="hv",
        tap_neutral=0,
        tap_pos=0,
        tap_min=-9,
        tap_max=9,
        tap_step_percent=percent,
        tap_step_degree=degree,
        tap_changer_type=kind,
    )
    net.trafo["controllable"] = True
    assert_optimal(net, {TAP: range(-9, 10)})
    exact = net.res_trafo.tap_pos[0]
    assert exact != 0
    for taps in ("discrete", "continuous"):
        lo.run_opf(net, "lindistflow", taps=taps)
        assert net.res_trafo.tap_pos[0] == pytest.approx(exact, abs=1)


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.parametrize("second_step", [1.5, 1.0])
def test_parallel_transformers_do_not_fight(model, second_step):
    """The price of Q rewards a circulating current, which would absorb reactive power."""
    net = small()
    net.trafo = pd.concat([net.trafo] * 2, ignore_index=True).assign(
        tap_step_percent=[1.5, second_step], tap_pos=[0, 3]
    )
    pp.create_poly_cost(net, 0, "ext_grid", 1.0, cq1_eur_per_mvar=-50.0)
    lo.run_opf(net, model)
    assert abs(np.diff(net.res_trafo.tap_pos * net.trafo.tap_step_percent)[0]) <= (0.75 if second_step != 1.5 else 0)
    net.trafo.loc[1, "controllable"] = False
    with pytest.warns(lo.LinopfWarning, match="parallel trafo 1"):
        lo.run_opf(net, model)


@pytest.mark.slow
def test_tap_cost_and_switching():
    net = small()
    net.trafo["tap_pos"] = 2
    pp.create_poly_cost(net, 0, "ext_grid", 5000.0)
    for price in (0.0, 0.5, 50.0):
        net.trafo["tap_cost_eur"] = price
        assert_optimal(
            net,
            {TAP: range(-4, 5)},
            lambda n, price=price: 5000 * n.res_ext_grid.p_mw[0] + price * abs(n.trafo.tap_pos[0] - 2),
        )
    assert net.res_trafo.tap_pos[0] == 2
    net.trafo["tap_cost_eur"] = np.nan
    net.bus["min_vm_pu"] = 1.0 - 0.01 * (net.bus.vn_kv > 100)
    assert_optimal(net, {TAP: range(-4, 5)}, lambda n: abs(n.trafo.tap_pos[0] - 2), objective="switching")


@pytest.mark.parametrize("model", ["successive", "lindistflow"])
@pytest.mark.quick_every(2)
def test_no_whole_position_fits_the_band(model):
    net = small()
    net.ext_grid["vm_pu"] = 1.0
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.996, 1.0
    lo.run_opf(copy.deepcopy(net), model, taps="continuous")
    error = fails(net, lo.Infeasible, "bus 0", model=model)
    net.bus.loc[0, error.violations.limit[0]] = error.violations.value[0]
    lo.run_opf(net, model)


def test_loading_limit_of_a_tapped_transformer():
    net = cases.add_substation(cases.market("case33bw", (2,), 30.0))
    net.trafo["max_loading_percent"] = 70.0
    lo.run_opf(net)
    assert solved(net).res_trafo.loading_percent[0] == pytest.approx(70, abs=1e-3)


@pytest.mark.slow
def test_simbench_tap_marked_controllable_gets_the_fix():
    net = cases.market("1-MV-rural--0-sw")
    net.trafo["controllable"] = True
    fails(net, lo.InvalidInput, r"trafo 0, 1: .*net.trafo\['tap_changer_type'\] = 'Ratio'")
    net.trafo["tap_changer_type"] = "Ratio"
    lo.run_opf(net)
    assert net.res_trafo.tap_pos.nunique() == 1
    assert_exact(net)


@pytest.mark.parametrize("column", ["tap_neutral", "tap_min", "tap_max", "tap_pos", "tap_step_percent", "tap_side"])
def test_incomplete_tap_data(column):
    net = small()
    net.trafo[column] = np.nan
    fails(net, lo.InvalidInput, f"trafo 0: .*{column}")
