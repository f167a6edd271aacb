"""Plans against enumeration with `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.studies.reinforcement import enumeration, proposing
from tests.reinforcement import enumerated
from tests.reinforcement.nets import FAMILIES, built, problem

SEEDS = range(20)
QUICK = ("parallel_line", "replace_trafo", "split_feeder", "open_points", "meshed")


def marked(families, seeds):
    return [
        pytest.param(family, seed, marks=[] if seed == 0 and family in QUICK else pytest.mark.slow)
        for family in families
        for seed in seeds
    ]


def objective_of(net, catalogue, **options):
    try:
        return (result := lo.run_reinforcement(net, catalogue, **options)).objective, result
    except lo.Infeasible:
        return np.inf, None


@pytest.mark.parametrize(("family", "seed"), marked(FAMILIES, SEEDS))
def test_the_cost_is_that_of_enumeration(family, seed, monkeypatch):
    net, catalogue, options = problem(family, seed)
    least, (found, result) = enumerated.least_cost(net, catalogue, **options), objective_of(net, catalogue, **options)
    assert found == pytest.approx(least, rel=0.01 if "curtailment" in family else 1e-7)
    by_rules = objective_of(net, catalogue, **options | {"method": "rules", "open_points": False})[0]
    assert found <= by_rules * (1 + 1e-9)
    if result is not None:
        assert lo.verify(net, result).ok and result.measures.limit.notna().all()
    if family in ("replace_line", "parallel_line", "replace_trafo", "parallel_trafo", "meshed", "losses", "stages"):
        # On larger nets the study cannot enumerate, and the linear model must find the optimum alone.
        monkeypatch.setattr(enumeration, "_MOST_NETS", 0)
        assert objective_of(net, catalogue, **options)[0] == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize(("family", "seed"), marked(["split_feeder", "new_line", "capacitor", "open_points"], range(6)))
def test_the_search_of_layouts_finds_what_enumeration_proves(family, seed, monkeypatch):
    net, catalogue, options = problem(family, seed)
    proven = lo.run_reinforcement(net, catalogue, **options)
    monkeypatch.setattr(enumeration, "_MOST_NETS", 0)
    searched = lo.run_reinforcement(net, catalogue, **options)
    assert searched.objective == pytest.approx(proven.objective)
    assert (proven.gap, proven.gap_of) == (0.0, "exact")
    assert (np.isnan(searched.gap) and searched.gap_of is None) or searched.objective == 0


def sagging(name="case33bw"):
    net = getattr(lo.networks, name)()
    net.bus["min_vm_pu"] = 0.94
    return net


@pytest.mark.parametrize("name", ["case33bw", pytest.param("case69", marks=pytest.mark.slow)])
@pytest.mark.parametrize("measures", ["line", pytest.param(".", marks=pytest.mark.slow)])
def test_no_measure_can_be_dropped(name, measures):
    catalogue = lo.example_catalogue(net := sagging(name)).query("measure.str.contains(@measures)")
    result = lo.run_reinforcement(net, catalogue)
    assert len(result.measures) > 1 and enumerated.keeps_limits(built(net, result))
    for row in result.measures.index:
        without = copy.copy(result)
        vars(without)["measures"] = result.measures.drop(row)
        assert not enumerated.keeps_limits(built(net, without))


def test_each_measure_names_a_limit_that_breaks_without_it():
    result = lo.run_reinforcement(net := sagging(), lo.example_catalogue(net).query("measure == 'parallel_line'"))
    for row in result.measures.itertuples():
        pp.runpp(twin := built(net, result))
        twin.line.loc[row.new_index, "in_service"] = False
        pp.runpp(twin)
        assert (row.limit_element, row.limit) == ("bus", "min_vm_pu") and twin.res_bus.vm_pu[row.limit_index] < 0.94


def test_two_circuits_carry_less_than_the_sum_of_their_ratings():
    """The old line has a third of the new one's impedance, and so takes three quarters of the current."""
    net, _, _ = problem("replace_line")
    net.bus["min_vm_pu"], net.line["max_i_ka"] = 0.8, 1.0
    net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km", "max_i_ka"]] = 0.1, 0.1, 0.1
    pp.create_std_type(net, {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.3, "c_nf_per_km": 0.0, "max_i_ka": 0.1}, "weak")
    offers = pd.DataFrame({"measure": "parallel_line", "std_type": "weak", "count": [1, 2], "cost_eur": [1.0, 2.0]})
    assert lo.run_reinforcement(net, offers).measures["count"].tolist() == [2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(off neutral|although controllable)")
def test_deciding_level_by_level_costs_little_more_than_at_once(monkeypatch):
    net = cases.utility_with_batteries(4)[0]
    net.storage["in_service"], net.sgen["scaling"], net.load["scaling"] = False, 0.0, 2.0
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.bus.loc[net.bus.vn_kv < 1, "min_vm_pu"] = 0.96
    catalogue = lo.example_catalogue(net).query("measure.str.contains('replace|parallel')")
    at_once = lo.run_reinforcement(net, catalogue)
    monkeypatch.setattr(proposing, "_MOST_COLUMNS", 1)
    by_levels = lo.run_reinforcement(net, catalogue)
    assert by_levels.objective == pytest.approx(at_once.objective, rel=0.05) and lo.verify(net, by_levels).ok
    assert (at_once.gap_of, by_levels.gap_of) == ("linearised", None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*off neutral")
def test_tap_changers_can_take_the_place_of_a_parallel_transformer():
    """Without them the plan costs 4.3 million EUR."""
    import simbench

    net = cases.get("1-MV-rural--2-sw")
    study_cases = {key: own for key, own in simbench.get_absolute_values(net, False).items() if own.shape[1]}
    result = lo.run_reinforcement(net, lo.example_catalogue(net), study_cases)
    assert "tap_changer" in set(result.measures.measure) and result.objective < 3.8e6
