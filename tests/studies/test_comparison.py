"""`compare_models`, against `apply_setpoints` and `runpp` by hand."""

import copy
import sys
import types
import warnings
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf.checking import replay
from pp_linopf.studies.comparison import run as comparison
from tests.controllers.nets import discrete_tap, substation_with_feeder, with_plant
from tests.helpers import CABLE, assert_unchanged, feeder, flexible, losses, slow_but, solved, substation, with_pv

NUMBERS = ["objective", "true_objective", "max_vm_error_pu", "loss_error_percent", "seconds"]
PAIR = ["successive", "lindistflow"]
DEMAND = {("load", "scaling"): pd.DataFrame(dict.fromkeys(range(3), (0.4, 1.0, 1.6)))}


def assert_successive_agrees(table):
    row = table.loc["successive"]
    assert row.holds and row.true_objective == pytest.approx(row.objective, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("model", slow_but(["lindistflow"], ["lindistflow", "quadratic", "piecewise_ldf", "socp"]))
def test_a_row_against_runpp(model):
    net = with_pv(feeder(), 1.0)
    row = lo.compare_models(net, model).loc[model]
    result = lo.run_opf(net, model)
    flow = solved(net)
    assert row.objective == pytest.approx(result.objective)
    assert row.true_objective == pytest.approx(50 * flow.res_ext_grid.p_mw[0], rel=1e-7)
    assert row.max_vm_error_pu == pytest.approx((net.res_bus.vm_pu - flow.res_bus.vm_pu).abs().max(), abs=1e-8)
    assert row.loss_error_percent == pytest.approx(100 * abs(losses(net) / losses(flow) - 1), abs=1e-3)
    assert row.holds and row.seconds > 0 and row.refused is None


@pytest.mark.slow
def test_every_cost_over_time_against_runpp():
    net = substation(controllable=True, tap_cost_eur=0.5)
    net.trafo["tap_pos"] = 4  # The voltage is too low there, so the tap must move.
    pp.create_ext_grid(net, island := pp.create_bus(net, 20.0))
    pp.create_line(net, island, end := pp.create_bus(net, 20.0), 5.0, CABLE)
    pp.create_load(net, end, 2.0)
    pp.create_sgen(net, 3, 2.5, **flexible(max_p_mw=2.5))
    pp.create_poly_cost(net, 0, "sgen", 5.0, cp0_eur=1.0, cp2_eur_per_mw2=0.5)
    pp.create_storage(net, 2, 0.0, 1.0, soc_percent=50.0, **flexible(min_p_mw=-0.3, max_p_mw=0.3))
    net.load.loc[0, "shedding_cost_eur_per_mw"] = 70.0
    net.ext_grid["peak_cost_eur_per_mw"], net.ext_grid["export_eur_per_mw"] = [12.0, 3.0], 15.0
    prices = pd.DataFrame({0: [20.0, 50.0, 120.0], 1: 40.0})
    profiles = DEMAND | {("ext_grid", "import_eur_per_mw"): prices}
    table = lo.compare_models(net, PAIR, profiles, 2.0, objective={"cost": 2.0, "losses": 10.0})
    for model in PAIR:
        result = lo.run_multiperiod(net, profiles, 2.0, model, {"cost": 2.0, "losses": 10.0})
        flows = [solved(net, result, step) for step in range(3)]
        bought, made = (np.array([flow[name].p_mw for flow in flows]) for name in ("res_ext_grid", "res_sgen"))
        shed = DEMAND["load", "scaling"][0] - [flow.res_load.p_mw[0] for flow in flows]
        moves = np.abs(np.diff([4, *(flow.trafo.tap_pos[0] for flow in flows)])).sum()
        hourly = (
            (bought * np.where(bought > 0, prices, 15.0)).sum() + (1 + 5 * made + made**2 / 2).sum() + 70 * shed.sum()
        )
        cost = 2 * hourly + bought.max(axis=0) @ [12.0, 3.0] + 0.5 * moves
        assert moves and shed.max() > 0.1 and bought.min() < 0 and result.res_storage.p_mw[0].max() > 0.1
        assert table.true_objective[model] == pytest.approx(2 * cost + 10 * 2 * sum(map(losses, flows)), rel=1e-7)
    assert_successive_agrees(table)


def congested():
    net = with_pv(feeder((0.95, 1.01)), 12.0)
    pp.create_poly_cost(net, 0, "sgen", 0.0, redispatch_up_eur_per_mw=10.0, redispatch_down_eur_per_mw=30.0)
    return net


def with_positions():
    net = substation(controllable=True, tap_cost_eur=0.01)
    net.trafo["tap_pos"] = 4
    pp.create_shunt(net, 3, -0.3, step=0, max_step=4, controllable=True)
    return net


def shedding_zip_load():
    net = feeder((0.995, 1.05))
    net.load.loc[2, ["shedding_cost_eur_per_mw", "const_z_p_percent"]] = 500.0, 60.0
    net.bus["min_vm_pu"] = 0.9945
    return net


def with_hidden_losses():
    net = feeder()
    pp.create_xward(net, 2, 0.1, 0.05, 0.2, 0.1, 3.0, 5.0, 1.02)
    pp.create_switch(net, 3, beyond := pp.create_bus(net, 20.0), "b", z_ohm=1.0)
    pp.create_load(net, beyond, 1.0)
    return net


def two_sources_at_one_bus():
    net = feeder()
    pp.create_ext_grid(net, 0)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = 0.0, 2.5
    pp.create_poly_costs(net, [0, 1], "ext_grid", [30.0, 80.0])
    return net


def with_gen_and_dcline():
    net = feeder()
    pp.create_gen(net, 3, 0.5, min_p_mw=0.0, max_p_mw=1.0, min_q_mvar=-1.0, max_q_mvar=1.0, controllable=True)
    reactive = {f"{end}_q_{side}_mvar": sign for side in ("from", "to") for end, sign in (("min", -1.0), ("max", 1.0))}
    pp.create_dcline(net, 1, 2, 0.2, 1.0, 0.0, 1.0, 1.0, max_p_mw=1.0, **reactive)
    pp.create_pwl_cost(net, 0, "gen", [[0.0, 0.6, 20.0], [0.6, 1.0, 90.0]])
    pp.create_poly_cost(net, 0, "ext_grid", 50.0, cq2_eur_per_mvar2=3.0)
    pp.create_poly_cost(net, 0, "dcline", 0.01)
    return net


TERMS = {
    "curtailment": (congested, "curtailment"),
    "redispatch": (congested, "redispatch"),
    "voltages": (congested, {"voltage_deviation": 1e3, "curtailment": 0.1}),
    "moves": (with_positions, {"switching": 0.001, "losses": 3.0}),
    "shedding": (shedding_zip_load, "losses"),
    "hidden losses": (with_hidden_losses, "losses"),
    "shared bus": (two_sources_at_one_bus, "cost"),
    "gen and dcline": (with_gen_and_dcline, "cost"),
}


@pytest.mark.parametrize("name", slow_but(["shared bus"], TERMS))
def test_the_exact_model_keeps_its_promise(name):
    make, objective = TERMS[name]
    table = lo.compare_models(make(), "successive", objective=objective)
    assert table.objective.iloc[0] > 0
    assert_successive_agrees(table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_linopf.LinopfWarning")
def test_the_usual_models_share_one_objective():
    """With nothing to decide they all have one dispatch, and so one true cost."""
    net = feeder()
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    table = lo.compare_models(net)
    pp.runpp(net)
    assert len(table) == 9 and "analytical" in table.index and "rectangular" not in table.index
    np.testing.assert_allclose(table.true_objective, 50 * net.res_ext_grid.p_mw[0], rtol=1e-7)
    np.testing.assert_allclose(table.objective, table.true_objective, rtol=0.01)


def test_refusals_leave_the_other_rows_and_the_net_alone():
    net = feeder()
    pp.create_line(net, 0, 3, 6.0, CABLE, max_loading_percent=100.0)
    pp.runpp(net)
    before = copy.deepcopy(net)
    table = lo.compare_models(net, ["socp", "successive"])
    assert list(table) == [*NUMBERS[:4], "holds", "seconds", "refused"]
    assert "radial" in table.refused["socp"] and table.loc["socp", NUMBERS].isna().all()
    assert table[table.holds].index.tolist() == ["successive"]
    assert_unchanged(net, before)
    assert net.converged and not net.OPF_converged and "res_cost" not in net and not net.res_bus.attrs


@pytest.mark.slow
def test_a_dispatch_that_does_not_hold_and_a_model_without_an_answer():
    net = lo.networks.case33bw()
    net.bus["min_vm_pu"] = 0.915  # runpp finds 0.913 pu, and the lossless model 0.916.
    table = lo.compare_models(net, PAIR)
    assert "min_vm_pu" in table.refused["successive"] and table.refused["lindistflow"] is None
    assert not table.holds.any()


def test_the_closed_form_says_why_it_has_no_answer():
    assert (
        "made for objective='losses'"
        in lo.compare_models(congested(), "analytical", objective="curtailment").refused.iloc[0]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:voltages leave the range")
def test_a_power_flow_that_diverges_has_no_true_objective():
    net = feeder((0.3, 1.1))
    net.line["max_loading_percent"], net.load["scaling"] = np.nan, 60.0
    row = lo.compare_models(net, "lindistflow").iloc[0]
    assert np.isfinite(row.objective) and np.isnan(row.true_objective) and not row.holds


@pytest.mark.slow
def test_one_power_flow_for_each_checked_step(monkeypatch):
    calls, runpp = [], pp.runpp
    monkeypatch.setattr(replay.pp, "runpp", lambda *given, **options: calls.append(runpp(*given, **options)))
    assert_successive_agrees(lo.compare_models(feeder(), PAIR, DEMAND, 1.0, sample=3))
    assert len(calls) == 2 * 3
    with pytest.warns(lo.LinopfWarning, match="true_objective is NaN.*sample=1") as caught:
        table = lo.compare_models(feeder(), PAIR, DEMAND, 1.0, sample=1)
    assert len(calls) == 2 * 3 + 2 and len(caught) == 1
    assert table.true_objective.isna().all() and table.holds.all() and table.max_vm_error_pu.notna().all()


@pytest.mark.slow
def test_instances_and_duplicates():
    models = ["lindistflow", lo.LinDistFlow(), lo.LinDistFlow(sides=8), lo.IterativeLDF(segments=5), "lindistflow"]
    labels = lo.compare_models(feeder(), iter(models)).index.tolist()
    assert labels == ["lindistflow", "lindistflow(sides=8)", "iterative_ldf"]


@pytest.mark.slow
def test_warnings_come_once_and_name_their_model():
    net = congested()
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lo.compare_models(net, ["successive", "piecewise_ldf", "iterative_ldf"], objective="curtailment")
    of_net, of_models = (own for own in caught if own.category is lo.LinopfWarning)
    assert "successive" not in str(of_net.message) and of_models.filename == __file__
    assert str(of_models.message).startswith("with 'piecewise_ldf', 'iterative_ldf': ")


@pytest.mark.slow
def test_controllers_count_as_in_run_opf():
    net = substation_with_feeder(0)
    with_plant(net)
    discrete_tap(net, 1.03, 1.05)
    with pytest.warns(lo.LinopfWarning, match="controller") as caught:
        ignored = lo.compare_models(net, PAIR, objective="losses")
    pp.set_user_pf_options(net, run_control=True)
    followed = lo.compare_models(net, PAIR, objective="losses")
    assert len(caught) == 1 and followed.objective["successive"] != pytest.approx(ignored.objective["successive"])
    assert followed.objective["successive"] == pytest.approx(lo.run_opf(net, objective="losses").objective)
    assert_successive_agrees(followed)


def test_imports_are_not_charged_to_a_model(monkeypatch):
    def slow_at_first(*arguments):
        is_first = "a_slow_import" not in sys.modules
        monkeypatch.setitem(sys.modules, "a_slow_import", types.ModuleType("a_slow_import"))
        return replace(lo.run_opf(*arguments), seconds=9.0 if is_first else 1.0)

    monkeypatch.setattr(comparison, "run_opf", slow_at_first)
    assert lo.compare_models(feeder(), "lindistflow").seconds.tolist() == [1.0]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"models": []}, "empty"),
        ({"models": ["successive", "dc"]}, "'dc'"),
        ({"models": 3}, "model must be"),
        ({"models": lo.SOCP}, "instance"),
        ({"objective": "profit"}, "objective"),
        ({"objective": "redispatch"}, "redispatch"),
        ({"sample": 0}, "sample"),
        ({"step_h": 1.0}, "step_h"),
        ({"profiles": DEMAND}, "step_h"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({9: [1.0]})}, "step_h": 1.0}, "9"),
    ],
)
def test_bad_arguments_are_errors(arguments, text):
    with pytest.raises(lo.InvalidInput, match=text):
        lo.compare_models(feeder(), **arguments)


@pytest.mark.filterwarnings("ignore::pp_linopf.LinopfWarning")
@pytest.mark.parametrize(("column", "value"), [("bus", 99), ("max_p_mw", np.inf)])
def test_faults_in_the_net_are_errors(column, value):
    net = congested()
    net.sgen[column], net["converged"] = value, True
    with pytest.raises(lo.InvalidInput, match=column):
        lo.compare_models(net, objective="curtailment")
    assert net.converged
    with pytest.raises(lo.InvalidInput, match="net"):
        lo.compare_models(None)
