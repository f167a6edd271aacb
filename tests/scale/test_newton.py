"""Newton's method in the kernels, over time and for plain N-1, against runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.studies.outages.in_batches import PlainOutages
from tests.combinations.nets import as_it_stands
from tests.helpers import slow_but, without_controls


def with_dc_line():
    net = cases.get("case30")
    pp.create_dcline(net, 5, 29, 5.0, 2.0, 0.1, 1.0, 1.0)
    return net


def with_two_gens_at_a_bus():
    net = cases.get("case30")
    pp.create_gen(net, net.gen.bus[1], 4.0, net.gen.vm_pu[1], min_q_mvar=-5.0, max_q_mvar=20.0)
    return net


def with_zip_loads():
    net = cases.get("case30")
    alone = ~net.load.bus.isin(net.gen.bus)
    net.load.loc[alone, ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 30.0, 20.0, 50.0
    return net


NETS = {
    "case30": lambda: cases.get("case30"),
    "case118": lambda: cases.get("case118"),
    "case1354pegase": lambda: cases.get("case1354pegase"),
    "dcline": with_dc_line,
    "two gens at a bus": with_two_gens_at_a_bus,
    "ZIP loads": with_zip_loads,
}


def swinging(net, steps=72):
    rng = np.random.default_rng(0)
    swing = rng.uniform(0.8, 1.0, (steps, 1))
    return {
        ("load", "scaling"): pd.DataFrame(
            swing * rng.normal(1.0, 0.01, (steps, len(net.load))), columns=net.load.index
        ),
        ("gen", "p_mw"): pd.DataFrame(swing * net.gen.p_mw.to_numpy(), columns=net.gen.index),
        ("gen", "vm_pu"): pd.DataFrame(1.01 * swing**0.1 * net.gen.vm_pu.to_numpy(), columns=net.gen.index),
    }


@pytest.mark.parametrize(("name",), slow_but(["case30"], NETS))
def test_gens_hold_their_voltages_over_time(name):
    net = NETS[name]()
    result = lo.run_pf_series(net, profiles := swinging(net), 1.0)
    assert result.iterations == 1
    for step in (0, 71):
        pp.runpp(twin := as_it_stands(net, profiles, step), tolerance_mva=1e-9, max_iteration=50)
        np.testing.assert_allclose(result.res_bus.vm_pu.loc[step], twin.res_bus.vm_pu, atol=1e-8)
        for table, column in (
            ("gen", "q_mvar"),
            ("ext_grid", "p_mw"),
            ("line", "loading_percent"),
            ("bus", "va_degree"),
        ):
            np.testing.assert_allclose(
                result[f"res_{table}", column].loc[step], twin[f"res_{table}"][column], atol=1e-4
            )


def test_exponent_loads_take_what_their_voltage_gives():
    net = cases.get("case33bw")
    net.load[["exponent_p", "exponent_q"]] = 1.4, 3.2
    scaling = pd.DataFrame(dict.fromkeys(net.load.index, np.linspace(0.5, 1.5, 72)))
    result, twin = lo.run_pf_series(net, {("load", "scaling"): scaling}, 1.0), cases.get("case33bw")
    assert result.iterations == 1
    vm = result.res_bus.vm_pu.loc[71]
    twin.load["p_mw"] *= 1.5 * vm[twin.load.bus].to_numpy() ** 1.4
    twin.load["q_mvar"] *= 1.5 * vm[twin.load.bus].to_numpy() ** 3.2
    pp.runpp(twin, tolerance_mva=1e-10)
    np.testing.assert_allclose(vm, twin.res_bus.vm_pu, atol=1e-8)


def test_a_step_beyond_collapse_fails_alone():
    net = cases.get("case30")
    profiles = swinging(net)
    profiles["load", "scaling"].iloc[9] = 8.0
    with pytest.warns(lo.LinopfWarning, match="failed"):
        result = lo.run_pf_series(net, profiles, 1.0, on_failure="skip")
    assert result.failed.index.tolist() == [9] and result.res_bus.vm_pu.isna().any(axis=1).sum() == 1


def closed_oberrhein():
    return cases.close_ties(cases.get("oberrhein"))


def with_three_windings():
    net = cases.get("oberrhein")
    hv, mv = net.trafo.hv_bus.iloc[0], net.trafo.lv_bus.iloc[0]
    pp.create_transformer3w(net, hv, mv, lv := pp.create_bus(net, 10.0), "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["shift_mv_degree"] = net.trafo.shift_degree.iloc[0]
    pp.create_load(net, lv, 30.0)
    return net


OUTAGE_NETS = {
    "case57": lambda: cases.get("case57"),
    "case118": lambda: cases.get("case118"),
    "Oberrhein": lambda: cases.get("oberrhein"),
    "closed Oberrhein": closed_oberrhein,
    "three windings": with_three_windings,
}


@pytest.mark.filterwarnings("ignore::pp_linopf.LinopfWarning")
@pytest.mark.parametrize(("name",), slow_but([], OUTAGE_NETS))
def test_outages_in_batches_are_those_that_are_studied_one_by_one(name, monkeypatch):
    net = without_controls(OUTAGE_NETS[name]())
    lo.add_limits(net, (0.96, 1.06), 70.0)
    batched = lo.run_contingencies(net, restore=False)
    monkeypatch.setattr(PlainOutages, "of", lambda *_: None)
    single = lo.run_contingencies(net, restore=False)
    assert batched.iterations < single.iterations
    verdict = ["element", "index", "secure", "lost_mw", "lost_generation_mw", "limit", "bound", "value"]
    pd.testing.assert_frame_equal(batched.cases[verdict], single.cases[verdict], atol=1e-5)
    assert batched.keys() == single.keys()
    for key in (key for key in single.keys() if not key[1].startswith("lam_")):  # noqa: SIM118
        np.testing.assert_allclose(1.0 * batched[key], 1.0 * single[key], atol=1e-4, err_msg=str(key))


@pytest.mark.parametrize(("name",), slow_but(["case118"], ["case118", "case1354pegase"]))
@pytest.mark.filterwarnings("ignore::pp_linopf.LinopfWarning")
def test_outages_in_batches_are_those_of_runpp(name):
    net = cases.transmission(name, 1)[0]
    result = lo.run_contingencies(net, restore=False)
    cut_off = result.cases[result.cases.lost_mw > 0]
    for case in pd.concat([result.cases.sample(3, random_state=0), cut_off.head(2)]).to_dict("records"):
        twin = copy.deepcopy(net)
        twin[case["element"]].loc[case["index"], "in_service"] = False
        pp.runpp(twin, tolerance_mva=1e-8)
        np.testing.assert_allclose(
            result.res_bus.vm_pu.loc[case["element"], case["index"]], twin.res_bus.vm_pu, atol=1e-8
        )
        assert case["lost_mw"] == pytest.approx(net.load.p_mw.sum() - twin.res_load.p_mw.sum(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_linopf.LinopfWarning")
@pytest.mark.parametrize("name", ["case6470rte", "GBnetwork"])
def test_a_grid_far_from_a_flat_start_or_with_several_gens_at_a_bus_is_batched_too(name):
    net = cases.get(name)
    for table in ("gen", "sgen", "load", "ext_grid"):
        net[table]["controllable"] = False
    result = lo.run_contingencies(net, {"line": range(8)}, restore=False)
    assert result.iterations < 8
    net.line.loc[3, "in_service"] = False
    pp.runpp(net)
    np.testing.assert_allclose(result.res_bus.vm_pu.loc["line", 3], net.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(result.res_gen.q_mvar.loc["line", 3], net.res_gen.q_mvar, atol=1e-2)
