"""A plan in the net, in files and in plots."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_linopf as lo
from tests.combinations.nets import ring
from tests.reinforcement.nets import built, cables, problem


def mapped_ring():
    net = ring()
    net.sgen["controllable"], net.load["scaling"] = False, 4.5
    net.bus["geo"] = [json.dumps({"coordinates": [bus, bus**2], "type": "Point"}) for bus in net.bus.index]
    return net


@pytest.mark.quick_every(2)
@pytest.mark.parametrize("measure", ["replace_line", "parallel_line", "split_feeder", "new_line"])
def test_the_built_net_is_an_ordinary_one(measure):
    net, route = mapped_ring(), pd.DataFrame({"from_bus": 1, "to_bus": [4, 7], "length_km": 5.0})
    before = copy.deepcopy(net)
    result = lo.run_reinforcement(net, cables(measure), routes=route if measure == "new_line" else None)
    assert pp.toolbox.nets_equal(net, before) and set(result.measures.measure) == {measure}
    lo.apply_plan(net, result)
    for name in ("line", "switch"):
        pd.testing.assert_series_equal(net[name].dtypes[before[name].columns], before[name].dtypes)
    new = net.line.drop(before.line.index)
    assert new.name.notna().all() and new.index.isin(net.switch.element).all()
    if measure in ("split_feeder", "new_line"):
        assert [json.loads(own)["coordinates"][0] for own in new.geo] == [[1, 1]] * len(new)
    pp.runpp(reopened := pp.from_json_string(pp.to_json(net)), numba=False)
    np.testing.assert_allclose(reopened.res_bus.vm_pu, result.res_bus.vm_pu.iloc[0], atol=1e-7)


def test_a_tap_changer_works_under_pandapowers_own_loop():
    net, catalogue, _ = problem("tap_changer")
    catalogue.loc[catalogue.measure == "tap_changer", "cost_eur"] = 1e3
    twin = pp.from_json_string(pp.to_json(built(net, result := lo.run_reinforcement(net, catalogue))))
    pp.runpp(twin, run_control=True, numba=False)
    assert twin.trafo.tap_pos[0] != 0 and twin.res_bus.vm_pu.min() >= 0.95
    np.testing.assert_allclose(twin.res_bus.vm_pu, result.res_bus.vm_pu.iloc[0], atol=1e-7)


def test_years_are_built_one_after_the_other_and_never_back():
    net, _, options = problem("stages", 1)
    result = lo.run_reinforcement(net, cables("parallel_line"), **options)
    whole = built(net, result)
    for year in (*options["stages"], None):
        lo.apply_plan(net, result, year)
    pd.testing.assert_frame_equal(net.line, whole.line)
    with pytest.raises(lo.InvalidInput, match="due after 2029"):
        lo.apply_plan(net, result, 2029)
    result.measures["year"] -= 1
    with pytest.raises(lo.InvalidInput, match="the year of parallel_line .* was changed"):
        lo.apply_plan(net, result)


def test_a_plan_is_refused_by_another_net():
    net, catalogue, _ = problem("replace_line")
    result = lo.run_reinforcement(net, catalogue)
    with pytest.raises(lo.InvalidInput, match="what run_reinforcement or run_connections returned"):
        lo.apply_plan(net, lo.run_pf(net))
    net.line["to_bus"] = net.line.to_bus.to_numpy()[::-1]
    with pytest.raises(lo.InvalidInput, match="not as it was in the study"):
        lo.apply_plan(net, result)


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("family", ["stages", "tap_changer", "n_minus_1"])
def test_a_saved_plan_builds_the_same_net(family, tmp_path):
    net, catalogue, options = problem(family)
    (result := lo.run_reinforcement(net, catalogue, **options)).save(tmp_path / "plan.zip")
    loaded = lo.load_result(tmp_path / "plan.zip")
    pd.testing.assert_frame_equal(loaded.measures, result.measures)
    pd.testing.assert_frame_equal(built(net, loaded).line, built(net, result).line)
    assert lo.verify(net, loaded).ok
    result.to_excel(tmp_path / "plan.xlsx")
    sheet = pd.read_excel(tmp_path / "plan.xlsx", "measures")
    assert sheet.cost_eur.sum() == pytest.approx(result.investment_eur)


def test_the_plots_show_each_measure_and_its_cost():
    net, catalogue, options = problem("stages", 1)
    result = lo.run_reinforcement(net, catalogue, **options)
    by_year = result.measures.groupby("year").cost_eur.sum().reindex(result.years, fill_value=0.0)
    bars = lo.plotting.plot_plan_costs(result).patches
    assert [1e3 * own.get_height() for own in bars] == pytest.approx(by_year.tolist())
    (drawn,) = (own for own in lo.plotting.plot_plan(net, result).lines if own.get_label() == "replace line")
    assert np.isnan(drawn.get_xdata()).sum() == len(result.measures)
    pyplot.close("all")


def test_tap_changers_on_one_busbar_are_built_together_or_not_at_all():
    net, catalogue, _ = problem("tap_changer")
    pp.create_transformer(net, 0, 1, net.trafo.std_type[0], max_loading_percent=100.0)
    catalogue.loc[catalogue.measure == "tap_changer", "cost_eur"] = 1e3
    result = lo.run_reinforcement(net, catalogue)
    assert len(built(net, result).controller) == 2
    result.measures.drop(result.measures.query("measure == 'tap_changer'").index[-1], inplace=True)
    with pytest.raises(lo.InvalidInput, match="are one measure"):
        lo.apply_plan(net, result)
