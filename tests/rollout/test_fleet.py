"""The draws of a fleet, its files and workers, bad input, and what becomes of the result."""

import copy
import os
import pickle
import signal

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import assert_unchanged
from tests.rollout.nets import NOON_AND_EVENING, PV, PV_AND_CARS, breaks_under_runpp_3ph, shares, street, two_cases
from tests.rollout.test_probabilities import with_loop

FORECAST = shares(pv=[1 / 3, 0.5])


def test_a_later_year_keeps_the_units_and_phases_of_an_earlier_one():
    net = street(houses=9)
    lo.add_zero_sequence(net)
    net.bus["max_unbalance_percent"], net.load["weight_pv"] = 1.0, [0.0] + [1.0] * 8
    result = lo.run_rollout({"a": net}, PV.assign(p_mw=0.003, phases=1), shares(pv=[0.3, 0.8]), samples=2)
    for sample in range(2):
        early, late = (result.net_of("a", year, sample) for year in (2030, 2035))
        units = [
            set(own.asymmetric_sgen[["bus", "p_a_mw", "p_b_mw", "p_c_mw"]].itertuples(index=False))
            for own in (early, late)
        ]
        assert (len(units[0]), len(units[1]), units[0] < units[1]) == (3, 7, True)
        assert 2 not in late.asymmetric_sgen.bus.tolist()
        assert breaks_under_runpp_3ph(late) == result.samples.broken["a", 2035, sample]


def test_a_grids_draws_depend_on_the_seed_and_its_name_alone():
    def verdicts(nets, **options):
        return lo.run_rollout(nets, PV, FORECAST, **options).samples.broken["a"].unstack().to_numpy()

    alone = verdicts({"a": street()})
    assert np.array_equal(alone, verdicts({"z": street(1), "a": street(), "b": street()}))
    assert np.array_equal(alone[:, :50], verdicts({"a": street()}, samples=50))
    assert not np.array_equal(alone, verdicts({"a": street()}, seed=1))
    assert not np.array_equal(alone, lo.run_rollout({"b": street()}, PV, FORECAST).samples.broken.unstack())


def test_a_grid_that_cannot_be_read_is_a_row_and_the_rest_goes_on(tmp_path):
    pp.to_json(street(), str(tmp_path / "good.json"))
    (tmp_path / "cut.json").write_text((tmp_path / "good.json").read_text()[:500])
    bad = street()
    bad.line.loc[0, "length_km"] = np.nan
    nets = {own: tmp_path / f"{own}.json" for own in ("cut", "good", "gone")} | {"bad": bad, "odd": 5}
    with pytest.warns(lo.LinopfWarning, match="grid cut, gone, bad, odd: it could not be studied"):
        result = lo.run_rollout(nets, PV, FORECAST)
    assert result.risk.probability.dropna().equals(lo.run_rollout({"good": street()}, PV, FORECAST).risk.probability)
    assert "length_km" in result.risk.reason["bad", 2030]
    assert result.fleet.loc[2035, ["grids", "failed"]].tolist() == [1, 4]
    with pytest.raises(lo.InvalidInput, match=r"grid cut: .*cut\.json"):
        lo.run_rollout(nets, PV, FORECAST, on_failure="raise")
    with pytest.raises(lo.InvalidInput, match=r"^line 0: length_km"):
        lo.run_rollout(bad, PV, FORECAST)


def test_grids_with_the_same_flaw_share_one_warning():
    nets = {seed: street(seed) for seed in range(3)}
    for net in nets.values():
        net.line = net.line.drop(columns="max_loading_percent")
    with pytest.warns(
        lo.LinopfWarning, match="^grid 0: .*line.max_loading_percent.*The like holds for grid 1, 2"
    ) as caught:
        lo.run_rollout(nets, PV, FORECAST)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="It kills a worker")
def test_two_workers_give_the_same_although_one_is_killed(tmp_path):
    nets, mark, caller = {seed: street(seed) for seed in range(8)}, tmp_path / "killed", os.getpid()

    def cases_or_death(net):
        if os.getpid() != caller and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, (0.3, 1.0)))}

    one, two = (lo.run_rollout(nets, PV, FORECAST, cases_or_death, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert mark.exists()
    pd.testing.assert_frame_equal(one.samples, two.samples)


def test_grids_that_time_leaves_out_are_rows():
    with pytest.warns(lo.LinopfWarning, match="time_limit_s ran out"):
        assert lo.run_rollout({"a": street()}, PV, FORECAST, time_limit_s=1e-9).risk.probability.isna().all()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"technologies": PV.assign(element="gen")}, "technology pv: element must be one of"),
        ({"technologies": PV.assign(p_mw=-0.01)}, "technology pv: p_mw must be a positive"),
        ({"technologies": PV.assign(phases=2)}, "technology pv: phases must be 1 or 3"),
        ({"technologies": PV.reset_index(drop=True)}, "needs a name"),
        ({"technologies": PV.assign(phases=1)}, "r0_ohm_per_km"),
        ({"technologies": PV.assign(phases=1), "catalogue": "x.csv"}, "balanced grid"),
        ({"shares": shares(pv=[30])}, "pv in 2030 must be from 0 to 1"),
        ({"shares": shares(sun=[0.3])}, "one column for each of pv"),
        ({"shares": shares(pv=[0.3]).set_axis(["soon"])}, "a row for each year"),
        ({"shapes": NOON_AND_EVENING[["car"]]}, "technology pv: the shape 'pv' is missing"),
        ({"shapes": -NOON_AND_EVENING}, "technology pv: shape must be zero or more"),
        ({"profiles": {"other": None}}, "profiles has none for grid net"),
        ({"samples": 0}, "samples must be"),
        ({"cost_samples": 5}, "cost_samples"),
        ({"nets": [1, 2]}, "nets must be"),
    ],
)
def test_a_bad_argument_is_named(options, named):
    net = street()
    before = copy.deepcopy(net)
    with pytest.raises(lo.InvalidInput, match=named):
        lo.run_rollout(**{"nets": net, "technologies": PV, "shares": FORECAST} | options)
    assert_unchanged(net, before)


@pytest.mark.parametrize(
    ("technologies", "forecast", "named"),
    [
        (PV, shares(pv=[0.5, 0.2]), "pv falls from one year to the next"),
        (PV_AND_CARS, shares(pv=[0.5], car=[0.5]), "hide each other"),
        (PV, shares(pv=[1.0]), "weight_pv leaves 5 of the 6 loads"),
    ],
)
def test_what_could_mislead_gets_a_warning(technologies, forecast, named):
    net = street()
    net.load["weight_pv"] = [0.0] + [1.0] * 5
    with pytest.warns(lo.LinopfWarning, match=named):
        lo.run_rollout(net, technologies, forecast)


def test_the_forecast_may_come_from_files(tmp_path):
    (tmp_path / "technologies.csv").write_text("Name;Element;P_MW\nRoof PV;sgen;0,02\n")
    (tmp_path / "shares.csv").write_text("Year;Roof PV\n2035;0,5\n2030;0,333\n")
    from_files = lo.run_rollout(street(), tmp_path / "technologies.csv", tmp_path / "shares.csv").risk
    assert from_files.equals(
        lo.run_rollout(street(), PV.set_axis(["Roof PV"]), FORECAST.set_axis(["Roof PV"], axis=1)).risk
    )


def test_a_stored_result_builds_its_draws_again(tmp_path):
    pp.to_json(street(1), str(tmp_path / "b.json"))
    nets, forecast = {"a": street(), "b": tmp_path / "b.json"}, shares(pv=[0.5], car=[0.3])
    result = lo.run_rollout(nets, PV_AND_CARS, forecast, lambda net: two_cases(net), shapes=NOON_AND_EVENING, samples=5)
    assert lo.verify(nets, result, sample=2).checked == 2
    result.save(tmp_path / "rollout.zip")
    result.to_excel(tmp_path / "rollout.xlsx")
    assert pd.read_excel(tmp_path / "rollout.xlsx", "risk").probability.tolist() == result.risk.probability.tolist()
    for stored in (lo.load_result(tmp_path / "rollout.zip"), pickle.loads(pickle.dumps(result))):
        assert stored.samples.astype(object).equals(result.samples.astype(object))
        assert stored.summary().equals(result.summary())
        assert stored.net_of("b", 2030, 3).load.equals(result.net_of("b", 2030, 3).load)
        assert stored.net_of("a", 2030, 3, street()).sgen.equals(result.net_of("a", 2030, 3).sgen)
        for call, named in (
            (lambda own: own.net_of("a", 2030, 3), "pass it as net"),
            (lambda own: own.net_of("a", 2030, 3, street(1)), "is not as it was in the study"),
            (lambda own: own.net_of("a", 2031, 3), "no year 2031"),
            (lambda own: own.profiles_of("b", 2030, 3), "pass them as profiles"),
        ):
            with pytest.raises(lo.InvalidInput, match=named):
                call(stored)


def test_verify_finds_a_verdict_that_is_wrong():
    net = street()
    result = lo.run_rollout(net, PV, shares(pv=[0.5]), samples=2)
    result.samples.iloc[1, 0] = not result.samples.broken.iloc[1]
    assert lo.verify(net, result).violations["index"].tolist() == [("net", 2030, 1)]


def test_the_plots_show_the_probabilities():
    result = lo.run_rollout({seed: street(seed) for seed in range(3)}, PV, FORECAST)
    percent = 100 * result.risk.probability
    assert lo.plotting.plot_risk(result, 1).lines[0].get_ydata().tolist() == percent[1].tolist()
    bars = [own.get_width() for own in lo.plotting.plot_fleet(result, year=2030).patches]
    assert bars == pytest.approx(sorted(percent[:, 2030], reverse=True))


def test_zero_sequence_fills_only_what_is_missing():
    net = street()
    net.trafo["vector_group"], net.line["r0_ohm_per_km"] = None, [9.0] + [np.nan] * 5
    lo.add_zero_sequence(net)
    assert net.line.r0_ohm_per_km.tolist() == [9.0] + [4 * 0.642] * 5
    assert (net.trafo.vector_group[0], net.ext_grid.s_sc_max_mva[0]) == ("Dyn", 250.0)
    lo.run_pf_3ph(net, "successive")
    assert lo.verify(net).max_vm_error_pu < 1e-6
    before = copy.deepcopy(net)
    lo.add_zero_sequence(net)
    assert_unchanged(net, before)


def test_a_grid_that_cannot_be_priced_keeps_its_place_in_the_ranking():
    cable = pd.DataFrame([{"measure": "replace_line", "std_type": "no such cable", "cost_eur_per_km": 60e3}])
    with pytest.warns(lo.LinopfWarning, match="it has its probabilities, but no costs"):
        result = lo.run_rollout({"a": street()}, PV, FORECAST, catalogue=cable)
    assert result.risk.probability.equals(lo.run_rollout({"a": street()}, PV, FORECAST).risk.probability)
    assert result.fleet.cost_p50_eur.isna().all()
    assert result.risk.reason.str.contains("no such cable").all()


def test_inputs_that_would_silently_lower_the_risk_are_named():
    net, long_shapes = street(), pd.DataFrame({"pv": [0.0, 0.1, 1.0]})
    with pytest.warns(lo.LinopfWarning, match="a share of pv rounds to no unit"):
        lo.run_rollout(net, PV, shares(pv=[0.05]))
    with pytest.warns(lo.LinopfWarning, match="the shapes have 3 steps and the profiles have 2"):
        lo.run_rollout(net, PV, FORECAST, two_cases(net), shapes=long_shapes)
    with pytest.raises(lo.InvalidInput, match="charging: there is no grid 'A'"):
        lo.run_rollout({"a": net}, PV, FORECAST, charging={"A": pd.DataFrame()})


@pytest.mark.parametrize(("table", "column", "value"), [("bus", "max_vm_pu", 1.1), ("line", "in_service", False)])
def test_no_draw_is_built_on_a_net_whose_limits_or_switching_have_changed(table, column, value):
    result = lo.run_rollout({"a": (net := with_loop(street()))}, PV, FORECAST)
    net[table].loc[6, column] = value
    with pytest.raises(lo.InvalidInput, match="not as it was in the study"):
        result.net_of("a", 2030, 0)


@pytest.mark.parametrize(
    ("change", "options", "named"),
    [
        ({"weight_PV": 1.0}, {}, "the column weight_PV is not used"),
        ({}, {"technologies": PV.assign(p_mw=10.0)}, "looks like kW"),
        ({}, {"shapes": pd.DataFrame({"pv": [0.01]})}, "looks like MW"),
        ({}, {"profiles": {("load", "scaling"): pd.DataFrame({0: [1.0]})}}, "all grids share the same profiles"),
    ],
)
def test_a_likely_slip_is_named(change, options, named):
    net = street()
    net.load = net.load.assign(**change)
    with pytest.warns(lo.LinopfWarning, match=named):
        lo.run_rollout({"a": net, "b": net}, **{"technologies": PV, "shares": FORECAST, "samples": 2} | options)


def test_a_balanced_study_of_an_unbalanced_net_says_so_and_three_phases_say_what_they_lack():
    pp.create_asymmetric_load(net := street(), 3, p_a_mw=0.003, type="wye")
    with pytest.warns(lo.LinopfWarning, match="spread evenly over the phases"):
        lo.run_rollout(net, PV, FORECAST, samples=2)
    with pytest.raises(lo.InvalidInput, match=r"add_zero_sequence\(net\) fills in"):
        lo.run_rollout(net, PV.assign(phases=1), FORECAST, samples=2)


def test_a_net_that_stands_still_beside_the_shapes_of_its_own_year_is_named():
    net = street()
    net["profiles"] = {"renewables": pd.DataFrame({"PV1": [0.0, 1.0]})}
    with pytest.warns(lo.LinopfWarning, match="the net's own loads and plants stand still"):
        lo.run_rollout(net, PV.assign(shape="PV1"), FORECAST, samples=2)


def test_a_cost_of_nothing_for_a_grid_that_can_break_is_named():
    cable = pd.DataFrame([{"measure": "replace_line", "std_type": "NAYY 4x150 SE", "cost_eur_per_km": 60e3}])
    forecast, net = shares(pv=[2 / 6]), street()
    seed = next(own for own in range(50) if not lo.run_rollout(net, PV, forecast, samples=1, seed=own).objective)
    with pytest.warns(lo.LinopfWarning, match="none of the priced samples does"):
        lo.run_rollout(net, PV, forecast, seed=seed, catalogue=cable, cost_samples=1)


def test_tables_come_back_as_pandas_writes_them(tmp_path):
    PV.to_csv(tmp_path / "technologies.csv")
    FORECAST.to_csv(tmp_path / "shares.csv")
    from_files = lo.run_rollout(street(), tmp_path / "technologies.csv", tmp_path / "shares.csv")
    assert from_files.risk.equals(lo.run_rollout(street(), PV, FORECAST).risk)
