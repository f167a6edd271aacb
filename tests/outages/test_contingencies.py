"""`run_contingencies`, against pandapower's `run_contingency` and against single restorations."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import DiscreteTapControl

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import assert_exact, assert_unchanged, flexible, slow_but, solved, without_controls
from tests.outages.test_restoration import two_feeders


@pytest.mark.parametrize(
    "name",
    slow_but(["create_cigre_network_mv"], ["create_cigre_network_mv", "case14", "1-MV-rural--0-sw"]),
)
@pytest.mark.filterwarnings("ignore:the net breaks its limits even without")
@pytest.mark.slow
def test_without_restoring_the_loadings_are_those_of_run_contingency(name):
    net = without_controls(cases.get(name))
    if "cigre" in name:
        cases.close_ties(net).load["scaling"] = 0.7
    lo.add_limits(net, loading_percent=80.0)
    before, result = copy.deepcopy(net), lo.run_contingencies(net, restore=False)
    assert_unchanged(net, before)
    theirs = run_contingency(net, {table: {"index": net[table].index} for table in ("line", "trafo")})
    for table in ("line", "trafo"):
        ours = result[f"res_{table}", "loading_percent"].max()
        np.testing.assert_allclose(ours, theirs[table]["max_loading_percent"], atol=1e-3)
    np.testing.assert_allclose(result.res_bus.vm_pu.min(), theirs["bus"]["min_vm_pu"], atol=1e-6)
    broken = set(lo.verify(net, result).violations.step)
    for row in result.cases.to_dict("records"):
        assert row["secure"] == (row["lost_mw"] == 0 and (row["element"], row["index"]) not in broken)
        assert row["secure"] != bool(row["reason"]) and row["operations"] == 0


def test_each_case_is_a_restoration_and_a_point(tmp_path):
    net = two_feeders()
    result = lo.run_contingencies(net)
    assert result.cases.lost_mw.tolist() == [4.0, 0.0, 3.5, 0.0, 0.0, 0.0, 0.0]
    assert result.cases.operations.tolist() == [2, 1, 2, 1, 0, 0, 0]
    single = lo.run_restoration(two_feeders(), {"line": [2]})
    assert (
        result.changes.query("case_element == 'line' and case_index == 2").iloc[:, 2:].to_numpy().tolist()
        == single.changes.to_numpy().tolist()
    )
    result.save(tmp_path / "cases.zip")
    result.to_excel(tmp_path / "cases.xlsx", keys=[])
    loaded = lo.load_result(tmp_path / "cases.zip")
    assert loaded.cases.equals(result.cases) and loaded.summary()["secure_cases"] == 5
    assert_exact(net, loaded)
    assert solved(net, result, ("trafo", 1)).res_line.loading_percent.max() == pytest.approx(result.cases.value[6])
    for case in (("trafo", 1), ("line", 1)):  # The second must undo the first.
        lo.apply_setpoints(net, result, case)
    assert net.trafo.in_service.all() and net.line.in_service.tolist() == [True, False, True, True, True]
    assert "line 0: 4" in [text.get_text() for text in lo.plotting.plot_lost_load(net, result).texts]
    assert "not supplied" in [
        text.get_text() for text in lo.plotting.plot_switching(two_feeders(), single).get_legend().texts
    ]


def test_where_nothing_is_cut_off_the_controllable_elements_must_keep_the_limits():
    net = two_feeders()
    net.trafo["max_loading_percent_nminus1"] = 50.0
    row = lo.run_contingencies(net, {"trafo": {"index": [0]}}).cases.iloc[0]
    assert (row.secure, row.lost_mw, row.operations) == (False, 0.0, 0) and "trafo 1: max_loading_percent" in row.reason
    assert (row.limit_element, row.limit_index, row.limit, row.bound) == ("trafo", 1, "max_loading_percent", 50.0)
    assert row.value == pytest.approx(55.3, abs=0.3)
    assert lo.run_restoration(net, {"trafo": [0]}).lost_mw == 3.0
    pp.create_sgen(net, 3, 0.0, firm=True, **flexible(max_p_mw=2.0))
    assert lo.run_contingencies(net, {"trafo": [0]}).cases.secure.all()


def test_a_case_without_a_power_flow_is_a_row():
    net = two_feeders()
    net.switch["closed"], net.line["length_km"], net.line["max_i_ka"], net.bus["min_vm_pu"] = True, 28.0, 2.0, 0.5
    result = lo.run_contingencies(net, {"line": [0, 4], "bus": [0]}, restore=False)
    assert result.cases.secure.tolist() == [False, True, False] and "voltage collapse" in result.cases.reason[0]
    assert result.failed.index.tolist() == [("line", 0)] and result.cases.lost_mw[2] == pytest.approx(13.7)
    assert lo.verify(net, result).violations[["limit", "step"]].to_numpy().tolist() == [["solved", ("line", 0)]]
    assert lo.plotting.plot_lost_load(net, result).collections
    with pytest.raises(lo.Infeasible, match="line 0: the load is beyond"):
        lo.run_contingencies(net, {"line": [0]}, restore=False, on_failure="raise")


def test_cases_that_time_leaves_out_are_rows():
    with pytest.warns(lo.LinopfWarning, match="these cases could not be decided"):
        found = lo.run_contingencies(two_feeders(), time_limit_s=1e-3).cases
    assert len(found) == 7 and not found.secure.any() and found.reason.str.contains("time_limit_s").all()


def test_controllers_are_followed_in_each_case():
    net = two_feeders()
    net.trafo["tap_changer_type"] = "Ratio"
    for trafo in (0, 1):
        DiscreteTapControl(net, trafo, 1.02, 1.04)
    result = lo.run_contingencies(net, {"line": [1], "trafo": [0]}, run_control=True)
    assert (result.res_bus.vm_pu[1] > 1.02).all() and result.cases.secure.all()
    assert_exact(net, result)


@pytest.mark.slow
def test_workers_give_the_same_cases(capsys):
    net = two_feeders()
    assert lo.run_contingencies(net, n_jobs=2, progress=True).cases.equals(lo.run_contingencies(net).cases)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mv_oberrhein", "1-MV-comm--0-sw"])
def test_every_restored_state_of_a_real_net_holds(name):
    net = cases.get(name)
    lo.add_limits(net)
    net.line["max_loading_percent_nminus1"] = net.trafo["max_loading_percent_nminus1"] = 110.0
    result = lo.run_contingencies(net)
    assert len(result.cases) == len(net.line) + len(net.trafo) and result.cases.secure.mean() > 0.6
    check, kept = lo.verify(net, result), ~result.cases.reason.str.contains("no dispatch")
    assert set(check.violations.step) == set(result.res_bus.vm_pu.index[~kept]) and check.max_vm_error_pu < 1e-6
    assert (result.cases.lost_mw[~kept] == 0).all()  # Only where nothing is cut off is nothing switched.
    served = result.res_load.p_mw.sum(axis=1).to_numpy()
    np.testing.assert_allclose(served + result.cases.lost_mw, (net.load.p_mw * net.load.scaling).sum())
