"""Inputs that are valid but do not mean what a planner thinks, and messages that must be true."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import Characteristic, CharacteristicControl, DERController
from pandapower.control.controller.DERController.QModels import QModelCosphiP

import pp_linopf as lo
from pp_linopf.opf import problem
from tests.helpers import built_once, fails, feeder

HOURS = pd.date_range("2027-02-01", periods=24, freq="h")


@built_once
def town():
    return pn.create_cigre_network_mv("pv_wind")


def warnings_of(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in seen]


def test_keep_cos_phi_gives_what_scaling_gives():
    net, factors = town(), np.random.default_rng(0).uniform(0.1, 1.0, (24, 18))
    metered = {("load", "p_mw"): pd.DataFrame(factors * net.load.p_mw.to_numpy(), HOURS, net.load.name)}
    with pytest.warns(lo.LinopfWarning, match=r"load 0, 1, .*q_mvar has none .* keep_cos_phi\(net, profiles\)"):
        left_behind = lo.run_pf_series(net, metered)
    followed = lo.run_pf_series(net, lo.keep_cos_phi(net, metered))
    net.load["scaling"] = factors[5]
    pp.runpp(net)
    assert followed.res_bus.vm_pu.iloc[5].to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert (left_behind.res_bus.vm_pu.iloc[5] - net.res_bus.vm_pu).min() < -0.005
    assert list(metered) == [("load", "p_mw")]


def test_keep_cos_phi_fills_only_what_is_missing():
    net = town()
    net.load.loc[3, "p_mw"], net.sgen["q_mvar"] = 0.0, -0.25 * net.sgen.p_mw
    DERController(net, [1], q_model=QModelCosphiP(-0.95))
    given = {
        ("load", "p_mw"): pd.DataFrame(0.1, HOURS, [1, 2, 3]),
        ("load", "q_mvar"): pd.DataFrame(0.007, HOURS, [net.load.name[2], net.load.name[5]]),
        ("sgen", "p_mw"): pd.DataFrame(0.004, HOURS, [0, 1]),
    }
    with pytest.warns(lo.LinopfWarning, match="load 3: p_mw is 0 in the table"):
        completed = lo.keep_cos_phi(net, given)
    following = 0.1 * net.load.q_mvar[1] / net.load.p_mw[1]
    assert completed["load", "q_mvar"].iloc[0].to_dict() == pytest.approx({1: following, 2: 0.007, 5: 0.007})
    assert completed["sgen", "q_mvar"].iloc[0].to_dict() == pytest.approx({0: -0.001})
    assert lo.run_pf_series(net, completed, run_control=True).losses_mwh > 0
    with pytest.raises(lo.InvalidInput, match="no label 99"):
        lo.keep_cos_phi(net, {("load", "p_mw"): pd.DataFrame(0.1, HOURS, [99])})


def test_only_a_controller_that_sets_q_and_is_followed_spares_the_warning():
    net, given = town(), {("sgen", "p_mw"): pd.DataFrame({1: 0.02 * SUN}, HOURS)}
    net.sgen["q_mvar"] = -0.25 * net.sgen.p_mw
    of_p = copy.deepcopy(net)
    DERController(net, [1], q_model=QModelCosphiP(-0.95))
    with pytest.warns(lo.LinopfWarning, match="sgen 1: .* sets Q only with run_control=True"):
        lo.run_pf_series(net, given, run_control=False)
    assert lo.run_pf_series(net, given).res_sgen.q_mvar[1].iloc[0] == pytest.approx(0.0, abs=1e-6)
    curve = Characteristic(of_p, [1.0, 1.1], [0.02, 0.0])
    CharacteristicControl(of_p, "sgen", "p_mw", 1, "res_bus", "vm_pu", 4, curve.index)
    assert ("sgen", "q_mvar") in lo.keep_cos_phi(of_p, given)


def test_each_phase_keeps_its_own_power_factor():
    net = feeder()
    pp.create_asymmetric_load(net, 2, p_a_mw=0.2, q_a_mvar=0.1, p_b_mw=0.2)
    given = {("asymmetric_load", f"p_{phase}_mw"): pd.DataFrame({0: [0.2, 0.02]}) for phase in "ab"}
    with pytest.warns(lo.LinopfWarning, match="p_a_mw has a profile, but q_a_mvar has none"):
        lo.run_pf_series(net, given, 1.0)
    completed = lo.keep_cos_phi(net, given)
    assert completed["asymmetric_load", "q_a_mvar"][0].tolist() == pytest.approx([0.1, 0.01]) and len(completed) == 3


@pytest.mark.parametrize(
    ("column", "value"),
    [("tap_changer_type", None), ("tap_side", None), ("tap_neutral", np.nan), ("tap_step_percent", np.nan)],
)
@pytest.mark.quick_every(3)
def test_a_tap_position_that_runpp_ignores_is_named_with_its_cause(column, value):
    net = pn.example_simple()
    neutral = copy.deepcopy(net)
    net.trafo["tap_pos"], net.trafo[column] = 3, value
    (message,) = warnings_of(lambda: lo.run_pf(net, "successive"))
    assert message.startswith("trafo 0: tap_pos is off neutral, but has no effect") and column in message
    pp.runpp(neutral)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(neutral.res_bus.vm_pu.to_numpy(), abs=1e-6)
    net.trafo["tap_pos"] = 0
    assert not warnings_of(lambda: lo.run_pf(net, "successive"))


@pytest.mark.parametrize(("arrival", "departure"), [(-4, 4), (20, 28)])
def test_a_stay_that_the_horizon_cuts_gets_both_energies_named(arrival, departure):
    net, prices = feeder(), {("ext_grid", "import_eur_per_mw"): pd.DataFrame({0: np.full(24, 50.0)})}
    stays = pd.DataFrame({"load": 0, "arrival": [8, arrival], "departure": [16, departure], "e_mwh": 0.03})
    stays["max_p_mw"], energies = 0.011, []
    for study in (lo.run_pf_series, lo.run_multiperiod):
        with pytest.warns(lo.LinopfWarning, match="charging 1: the horizon cuts the session") as caught:
            energies.append(study(net, prices, 1.0, charging=stays).charging_mw[1].sum())
    assert f"{energies[0]:.4g} MWh if they charge on arrival" in str(caught[0].message)
    assert f"but {energies[1]:.4g} MWh" in str(caught[0].message)
    stays["e_mwh"] = 8 * 0.011  # It charges at full power throughout, either way.
    assert not warnings_of(lambda: lo.run_pf_series(net, prices, 1.0, charging=stays))


SUN = np.sin((np.arange(24) - 8) * np.pi / 8).clip(0) * (np.arange(24) < 16)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (np.where(np.arange(24) == 7, -0.5, 0.02 * SUN), "some steps have -0.5, .* code for a missing value"),
        (np.where(np.arange(24) > 11, -0.999, 0.01), "some steps have -0.999"),
        (np.where(np.arange(24) == 3, 0.999, 0.02 * SUN), "some steps have 0.999"),
        (np.where(np.arange(24) == 3, -0.02, 0.0), "some steps have -0.02"),
        (np.where(np.arange(24) > 17, -0.3, 0.01 * SUN), "some steps have -0.3"),
        (-0.02 * SUN, "negative throughout"),
        (-0.02 * (SUN > 0), "negative throughout"),
        (2.0 * SUN, "in kW"),
        (2.0 * (SUN > 0), "in kW"),
    ],
)
def test_a_missing_value_code_is_told_from_a_wrong_sign_or_unit(values, said):
    with pytest.warns(lo.LinopfWarning, match=said) as caught:
        lo.run_pf_series(town(), {("sgen", "p_mw"): pd.DataFrame({0: values}, HOURS)})
    assert len(caught) == 1


def test_only_a_study_with_a_window_advises_one(monkeypatch):
    monkeypatch.setattr(problem, "MOST_VARIABLES", 100)
    net, profiles = feeder(), {("load", "scaling"): pd.DataFrame({0: 1.0}, HOURS)}
    net.ext_grid["peak_cost_eur_per_mw"] = 1.0
    candidates = lo.Candidates([2], SUN, (0, 1.0), pv_eur_per_mw=1.0)
    for study, options in (
        (lo.run_sizing, {"candidates": candidates}),
        (lo.run_reconfiguration, {"objective": "cost"}),
    ):
        assert "window" not in str(fails(net, lo.InvalidInput, "fewer steps", study, profiles=profiles, **options))
    fails(net, lo.InvalidInput, "or a rolling window", lo.run_multiperiod, profiles=profiles)


def test_sizing_asks_for_prices_only_where_their_lack_decides():
    net, profiles = feeder(), {("load", "scaling"): pd.DataFrame({0: 1.0}, HOURS)}
    net.poly_cost = net.poly_cost.iloc[:0]
    candidates = lo.Candidates([2], SUN, (0, 9.0), pv_eur_per_mw=10.0)
    plan = lo.run_sizing(net, profiles, candidates, self_sufficiency=0.1)
    assert plan.objective == pytest.approx(10.0 * plan.sizes.pv_mw[2]) and plan.self_sufficiency == pytest.approx(0.1)
    with pytest.warns(lo.LinopfWarning, match="nothing is built, since the net has no energy prices"):
        lo.run_sizing(net, profiles, candidates)
    with pytest.warns(lo.LinopfWarning, match="the sizes are arbitrary"):
        lo.run_sizing(net, profiles, lo.Candidates([2], SUN, (0, 9.0)))


def test_whole_labels_stay_whole_beside_a_limit_on_the_whole_horizon():
    net, limit = feeder(), np.where(np.arange(24) == 5, 1.2, 0.5)
    profiles = {("bus", "min_vm_pu"): pd.DataFrame({2: limit}), ("bus", "max_vm_pu"): pd.DataFrame({2: limit + 1})}
    options = {"profiles": profiles, "candidates": lo.Candidates([2], SUN, (0, 0.1)), "step_h": 1.0}
    error = fails(net, lo.Infeasible, "at steps 5\\. ", lo.run_sizing, self_sufficiency=0.9, **options)
    assert "bus 2: " in str(error) and "net: self_sufficiency" in str(error) and "step 5.0" not in str(error)


LONG = "x" * 50_000


@pytest.mark.parametrize(
    "call",
    [
        lambda net: lo.run_opf(net, LONG),
        lambda net: lo.run_opf(net, objective=list(range(9999))),
        lambda net: lo.run_opf(net, time_limit_s=pd.DataFrame(np.ones((50, 9)))),
        lambda net: lo.run_pf_series(net, {("load", "p_mw"): pd.DataFrame({LONG: [0.1]})}, 1.0),
        lambda net: lo.run_pf_series(net, {("load", "p_mw"): pd.DataFrame({0: [LONG]})}, 1.0),
        lambda net: lo.run_pf_series(net, {LONG: pd.DataFrame({0: [0.1]})}, 1.0),
        lambda net: lo.run_contingencies(net, {LONG: [0]}),
        lambda net: lo.run_contingencies(net, {"line": [[list(range(9999))]]}),
        lambda net: lo.make_controllable(net, "load", LONG),
    ],
)
def test_no_message_quotes_more_than_a_line(call):
    with pytest.raises(lo.InvalidInput) as caught:
        call(feeder())
    assert len(str(caught.value)) < 500 and "\n" not in str(caught.value)


def test_the_charged_peak_is_each_paying_ext_grids_own():
    net = feeder()
    far = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, far)
    other = pp.create_load(net, far, 1.0)
    profiles = {("load", "scaling"): pd.DataFrame({0: [3.0, 1.0], other: [1.0, 2.0]})}
    for prices in ([70.0, np.nan], [70.0, 70.0]):
        net.ext_grid["peak_cost_eur_per_mw"] = prices
        result = lo.run_multiperiod(net, profiles, 1.0)
        peaks, summary = result.res_ext_grid.p_mw.max()[net.ext_grid.peak_cost_eur_per_mw > 0], result.summary()
        assert summary.charged_peak_mw == pytest.approx(peaks.sum()) != summary.peak_import_mw
        assert summary.peak_cost_eur == pytest.approx(70.0 * summary.charged_peak_mw)
