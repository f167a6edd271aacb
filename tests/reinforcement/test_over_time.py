"""Plans for horizons that are longer than the working set, and with the options of other studies."""

import numpy as np
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData

import pp_linopf as lo
from benchmarks import cases
from tests.combinations.nets import moved_open_point, ring
from tests.reinforcement.nets import THICK, built, cables, problem, scaled, with_plant


def long_horizon(net, steps=600):
    """Each load has its own course, so that no two limits need be worst at one step."""
    rng = np.random.default_rng(0)
    return {("load", "scaling"): pd.DataFrame(rng.uniform(0.2, 1.2, (steps, len(net.load))), columns=net.load.index)}


def sunny():
    net, catalogue, _ = problem("replace_line")
    net.load["p_mw"] *= 0.3
    sun = np.maximum(np.sin(np.arange(720) * np.pi / 12), 0.0) * np.random.default_rng(0).uniform(0.3, 1.0, 720)
    return net, catalogue, with_plant(net, 9.0 * sun)


def test_a_plan_holds_at_every_step_and_costs_what_its_critical_steps_do():
    net, catalogue, _ = problem("replace_line")
    result = lo.run_reinforcement(net, catalogue, profiles := long_horizon(net), 1.0)
    twin = built(net, result)
    assert lo.run_pf_series(twin, profiles, 1.0).violations.empty
    pd.testing.assert_frame_equal(result.violations_before, lo.run_pf_series(net, profiles, 1.0).violations)
    np.testing.assert_allclose(result.res_bus.vm_pu, lo.run_pf_series(twin, profiles, 1.0).res_bus.vm_pu, atol=1e-9)
    heaviest = profiles["load", "scaling"].dot(net.load.p_mw).nlargest(100).index
    few = {key: own.loc[heaviest] for key, own in profiles.items()}
    assert result.objective == pytest.approx(lo.run_reinforcement(net, catalogue, few).objective)


def test_losses_are_those_of_all_steps():
    net, catalogue, _ = problem("replace_line")
    result = lo.run_reinforcement(net, catalogue, profiles := long_horizon(net), loss_eur_per_mwh=100.0)
    mwh = lo.run_pf_series(built(net, result), profiles, 8760 / 600).losses_mwh
    assert result.yearly_costs_eur == pytest.approx(100.0 * mwh * (1 - 1.05**-40) / 0.05)
    assert result.objective == pytest.approx(result.investment_eur + result.yearly_costs_eur)


@pytest.mark.slow
def test_three_percent_are_kept_and_save_money():
    net, catalogue, profiles = sunny()
    result = lo.run_reinforcement(net, catalogue, profiles, max_curtailment=0.03)
    given = result.res_sgen.p_mw.sum().sum() / profiles["sgen", "p_mw"].sum().sum()
    assert result.curtailment.share.tolist() == pytest.approx([1 - given]) and 0.97 <= given < 1
    assert lo.verify(net, result, sample=10).ok
    assert result.objective < lo.run_reinforcement(net, catalogue, profiles).objective


@pytest.mark.slow
def test_a_tap_changer_is_followed_through_all_steps():
    net, catalogue, _ = problem("tap_changer")
    catalogue.loc[catalogue.measure == "tap_changer", "cost_eur"] = 1e3
    profiles = with_plant(net, 3.0 * np.random.default_rng(0).random(300))
    profiles["sgen", "p_mw"].columns = [1]
    result = lo.run_reinforcement(net, catalogue, profiles)
    assert "tap_changer" in set(result.measures.measure)
    assert lo.run_pf_series(built(net, result), profiles, 1.0, run_control=True).violations.empty


def test_the_nets_own_controller_acts_unless_it_is_switched_off():
    net = ring()
    net.sgen["controllable"], net.load["scaling"] = False, 4.5
    DiscreteTapControl(net, 0, 1.03, 1.05)
    catalogue = cables("replace_line")
    without = lo.run_reinforcement(net, catalogue, run_control=False)
    assert lo.run_reinforcement(net, catalogue).objective < without.objective


def test_planned_work_and_cars_call_for_measures():
    net = ring()
    net.sgen["controllable"], profiles = False, scaled(net, 1.0, 2.2, 1.0, 1.0)
    assert lo.run_reinforcement(net, cables("replace_line"), profiles).measures.empty
    bus = pd.DataFrame({"load": [2], "arrival": [1], "departure": [3], "e_mwh": [3.0], "max_p_mw": [2.0]})
    for more, options in ((moved_open_point(4, at=[1]), {}), ({}, {"charging": bus})):
        result = lo.run_reinforcement(net, cables("replace_line"), profiles | more, 1.0, **options)
        assert set(result.measures.step) == {1}
        assert lo.run_pf_series(built(net, result), profiles | more, 1.0, **options).violations.empty


def test_each_stage_holds_and_nothing_is_built_early():
    net, catalogue, options = problem("stages", 1)
    result, stages = lo.run_reinforcement(net, catalogue, **options), options["stages"]
    assert result.measures.year.nunique() > 1
    for before, year in zip([2000, *stages], stages, strict=False):
        assert lo.run_pf_series(built(net, result, year), stages[year], 1.0).violations.empty
        is_enough = lo.run_pf_series(built(net, result, before), stages[year], 1.0).violations.empty
        assert is_enough == (year not in set(result.measures.year))
    assert result.objective == pytest.approx(result.measures.eval("cost_eur / 1.05 ** (year - 2030)").sum())


def test_keep_changes_no_plan():
    net, catalogue, _ = problem("replace_line")
    full, kept = (lo.run_reinforcement(net, catalogue, long_horizon(net), keep=keep) for keep in (None, []))
    pd.testing.assert_frame_equal(full.measures, kept.measures)
    assert list(kept.keys()) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(off neutral|has none and stays)")
@pytest.mark.parametrize("options", [{}, {"max_curtailment": 0.03}, {"curtailment_eur_per_mwh": 60.0}], ids=str)
def test_a_month_of_a_simbench_grid(options):
    net, profiles = cases.more_generation(30)
    catalogue = pd.DataFrame({"measure": ["replace_line", "parallel_line"], "std_type": THICK, "cost_eur_per_km": 9e4})
    catalogue = pd.concat([catalogue, catalogue.assign(count=2, cost_eur_per_km=11e4)], ignore_index=True)
    result, rule = (
        lo.run_reinforcement(net, catalogue, profiles, method=own, **options) for own in ("optimal", "rules")
    )
    assert result.objective < rule.objective and lo.verify(net, result, sample=5).ok
    assert (result.curtailment.share <= options.get("max_curtailment", 1.0) + 1e-6).all()


def test_a_parallel_circuit_of_a_switched_line_asks_for_its_profile():
    net = ring()
    net.sgen["controllable"], profiles = False, scaled(net, 4.0, 0.5) | moved_open_point(2, at=[1])
    net.line["reinforcement_factor"] = [1, 1, 1e-3, 1, 1, 1, 1]
    net.line.loc[2, "max_i_ka"] = 0.05
    with pytest.warns(lo.LinopfWarning, match=r"give line \d+ that of line 2"):
        lo.run_reinforcement(net, cables("parallel_line"), profiles)


def test_data_of_a_const_control_that_is_not_used_gets_a_warning():
    net, catalogue, _ = problem("replace_line")
    ConstControl(net, "load", "p_mw", 0, "farm", DFData(pd.DataFrame({"farm": [0.1, 3.0]})))
    with pytest.warns(lo.LinopfWarning, match="data_source is not among the profiles"):
        lo.run_reinforcement(net, catalogue)


def test_a_grid_that_needs_nothing_still_has_its_yearly_costs():
    net, catalogue, _ = problem("capacitor")
    net.load["scaling"] = 0.1
    result = lo.run_reinforcement(net, catalogue, loss_eur_per_mwh=50.0, interest_percent=0.0, lifetime_years=1)
    assert result.measures.empty
    assert result.objective == pytest.approx(50.0 * lo.run_pf_series(net, scaled(net, 0.1), 8760.0).losses_mwh)
