"""Plans with `n_minus_1`, judged by `run_contingencies` on the built net."""

import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.studies.reinforcement import enumeration
from tests.combinations.nets import day, ring
from tests.reinforcement.nets import LARGE, SMALL, THICK, built, cables, problem, scaled, with_rows


@pytest.fixture(autouse=True)
def without_enumeration(monkeypatch):
    monkeypatch.setattr(enumeration, "_MOST_NETS", 0)


def insecure(net, **options):
    table = lo.run_contingencies(net, **options).cases
    return set(table.loc[~table.secure, ["element", "index"]].itertuples(index=False, name=None))


def spurs_of(result):
    return set(result.spurs[["element", "index"]].itertuples(index=False, name=None))


def fixed_ring():
    net = ring()
    net.sgen["controllable"] = False
    return net


@pytest.mark.slow
def test_a_ring_with_switches_is_made_secure_at_every_step():
    net = fixed_ring()
    profiles = {key: own for key, own in day(net, most_load=2.6).items() if key[1] in ("scaling", "p_mw")}
    result = lo.run_reinforcement(net, cables("replace_line", "parallel_line"), profiles, n_minus_1=True)
    assert insecure(net, profiles=profiles, step_h=1.0) > spurs_of(result) == {("trafo", 0)}
    assert insecure(built(net, result), profiles=profiles, step_h=1.0) == {("trafo", 0)}
    assert result.measures.outage.notna().all() and result.violations_before.empty


def test_spurs_are_listed_with_their_load():
    net, catalogue, options = problem("n_minus_1")
    result = lo.run_reinforcement(net, catalogue, n_minus_1=True, routes=options["routes"].iloc[1:])
    assert spurs_of(result) == {("trafo", 0), ("line", 3)} == insecure(built(net, result))
    assert result.spurs.lost_mw.tolist() == pytest.approx([net.load.p_mw.sum(), net.load.p_mw.iloc[-1]])


def test_a_second_transformer_stands_in_where_the_tie_is_too_weak():
    net, _, _ = problem("n_minus_1")
    net.bus["min_vm_pu"] = 0.9
    busbar = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_transformer(net, 0, busbar, SMALL, max_loading_percent=100.0)
    pp.create_line(net, busbar, 1, 30.0, THICK, in_service=False, max_loading_percent=10.0)
    catalogue = with_rows(cables("replace_line"), {"measure": "parallel_trafo", "std_type": LARGE, "cost_eur": 4e5})
    result = lo.run_reinforcement(net, catalogue, n_minus_1=True)
    assert result.measures[["measure", "index", "outage"]].to_numpy().tolist() == [["parallel_trafo", 0, ("trafo", 0)]]
    assert insecure(built(net, result)) == spurs_of(result)


def test_a_fault_that_nothing_mends_is_named_and_can_be_skipped():
    net = fixed_ring()
    net.load["scaling"], net.line["reinforcement_factor"] = 1.6, [1.0] + [float("inf")] * 6
    with pytest.raises(lo.Infeasible, match=r"line \d: its fault is not resupplied"):
        lo.run_reinforcement(net, cables("replace_line"), n_minus_1=True)
    with pytest.warns(lo.LinopfWarning, match="no way was found"):
        result = lo.run_reinforcement(net, cables("replace_line"), n_minus_1=True, on_failure="skip")
    assert insecure(built(net, result)) <= {key[:2] for key in result.failed.index} | spurs_of(result)


@pytest.mark.slow
def test_oberrheins_lines_are_made_secure():
    net = cases.limited("mv_oberrhein")
    net.load["scaling"] *= 0.7
    catalogue = lo.example_catalogue(net).query("measure.str.contains('parallel')")
    result = lo.run_reinforcement(net, catalogue, n_minus_1=True)
    twin = built(net, result)
    copies = dict(zip(result.measures.new_index, result.measures["index"], strict=True))
    left = {(name, label if label in net[name].index else copies[label]) for name, label in insecure(twin)}
    assert len(result.measures) and left <= spurs_of(result)
    assert isinstance(result.spurs, pd.DataFrame) and result.spurs.lost_mw.min() > 0


def test_a_load_that_only_charges_vehicles_counts_on_a_spur():
    net, catalogue, options = problem("n_minus_1")
    net.load.loc[3, ["p_mw", "q_mvar"]] = 0.0
    hub = pd.DataFrame({"load": [3], "arrival": [1], "departure": [2], "e_mwh": [0.4], "max_p_mw": [0.4]})
    options |= {"routes": options["routes"].iloc[1:], "charging": hub}
    result = lo.run_reinforcement(net, catalogue, scaled(net, 1.0, 1.0), 1.0, **options)
    assert result.spurs.set_index(["element", "index"]).lost_mw["line", 3] == pytest.approx(0.4)


def test_a_net_with_too_few_switches_gets_a_warning():
    net = cases.limited("create_cigre_network_mv")
    net.trafo["max_loading_percent"] = 110.0
    with pytest.warns(lo.LinopfWarning, match="switches are missing"):
        assert lo.run_reinforcement(net, cables("replace_line"), n_minus_1=True).summary()["spurs"] == 14
