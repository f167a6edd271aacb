"""Reading requests, failures on the way, and what becomes of the result."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import assert_unchanged, fails
from tests.queue.nets import SHAPES, catalogue, random_queue, three_steps, two_feeders
from tests.queue.test_offers import run


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ({"p_mw": -1.0}, "p_mw must be a positive number"),
        ({"p_mw": None}, "p_mw must be a positive number"),
        ({"p_mw": "much"}, "p_mw"),
        ({"bus": 99}, "bus: net.bus has no label 99"),
        ({"bus": "3; 99"}, "bus: net.bus has no label '99'"),
        ({"bus": None}, "it needs a bus, or x and y"),
        ({"bus": None, "x": 1.0}, "a place needs both x and y"),
        ({"vn_kv": 20.0}, "vn_kv says among which buses"),
        ({"element": "gen"}, "element must be one of"),
        ({"shape": "tide"}, "the shape 'tide' is missing"),
        ({"cos_phi": 95}, "cos_phi must be a finite number from -1 to 1"),
        ({"max_curtailment": 3}, "max_curtailment is a share"),
    ],
)
def test_a_bad_request_is_named_by_its_row(cells, named):
    queue = pd.DataFrame([{"p_mw": 1.0, "bus": 2}, {"p_mw": 1.0, "bus": 3} | cells], ["first", "second"])
    fails(two_feeders(), lo.InvalidInput, f"row second.*{named}", run, requests=queue)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"grant": "reinforced"}, "needs a catalogue"),
        ({"grant": "all"}, "grant must be one of"),
        ({"extra_constraints": print}, "extra_constraints"),
        ({"requests": pd.DataFrame({"p_mw": []})}, "no rows"),
        ({"requests": pd.DataFrame({"p_mw": 1.0, "bus": 2}, [0, 0])}, "label 0 is used twice"),
        ({"requests": pd.DataFrame({"p_mw": [1.0], "bus": 2, "shape": "sun"})}, "shapes are required"),
    ],
)
def test_a_bad_argument_is_named(options, named):
    options = {"requests": pd.DataFrame({"p_mw": [1.0], "bus": 2})} | options
    fails(two_feeders(), lo.InvalidInput, named, lo.run_connections, **options)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_spreadsheet_may_list_buses_by_label_or_by_name(tmp_path, suffix):
    net, path = two_feeders(), tmp_path / f"requests{suffix}"
    net.bus["name"] = [f"Mill lane, {number}" for number in range(8)]
    table = pd.DataFrame(
        {"Name": ["a", "b", "c"], "P_MW": [5.5, 1.0, 1.0], "Bus": ["4, 2", "Mill lane, 7", "Mill lane, 6; 5"]}
    )
    table.to_excel(path, index=False) if suffix == ".xlsx" else table.to_csv(path, sep=";", decimal=",", index=False)
    offers = lo.run_connections(net, path).offers
    assert offers.bus.to_dict() == {2: 2, 3: 7, 4: 6}
    assert offers[["name", "p_mw", "bus_name"]].iloc[0].tolist() == ["a", 5.5, "Mill lane, 2"]


def test_a_request_that_fails_is_a_row_and_the_queue_goes_on():
    net = two_feeders()
    net.line.loc[2, "in_service"], net.load = False, net.load.drop(2)
    queue = pd.DataFrame({"p_mw": 1.0, "bus": [4, None, 7], "x": [None, 5e5, None], "y": [None, 0.0, None]})
    with pytest.warns(lo.LinopfWarning, match="row 0, 1: no answer, and the queue went on"):
        result = run(net, queue)
    assert result.offers.firm_mw.isna().tolist() == [True, True, False]
    assert "not supplied" in result.failed[0]
    assert "km from the nearest bus" in result.offers.reason[1]
    fails(net, lo.Infeasible, "row 0: bus 4 is not supplied", run, requests=queue, on_failure="raise")


def test_controllable_elements_are_named_and_left_alone():
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [9.0], "bus": 7})
    plain = run(net, queue).offers.firm_mw[0]
    lo.make_controllable(net, "sgen")
    with pytest.warns(lo.LinopfWarning, match="sgen stay at their set points"):
        assert run(net, queue).offers.firm_mw[0] == plain


@pytest.mark.parametrize("from_shapes", [False, True])
def test_the_built_net_with_its_profiles_gives_the_tables_of_the_result_also_from_a_file(tmp_path, from_shapes):
    net, queue = two_feeders(), random_queue(3)
    net.load["profile"], net.sgen["profile"] = "shift", "wind"
    profiles, before = lo.profiles_from_shapes(net, SHAPES) if from_shapes else three_steps(net), copy.deepcopy(net)
    result = lo.run_connections(net, queue, profiles, 1.0, shapes=SHAPES, catalogue=catalogue(), grant="flexible")
    assert_unchanged(net, before)
    result.save(tmp_path / "offers.zip")
    for stored in (lo.load_result(tmp_path / "offers.zip"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(stored.offers, result.offers)
        built = copy.deepcopy(net)
        for _ in range(2):  # Nothing is built twice.
            lo.apply_plan(built, stored)
        assert len(built.sgen) + len(built.load) == 7 + result.offers["index"].count()
        series = lo.run_pf_series(pp.from_json_string(pp.to_json(built)), stored.profiles, 1.0)
        assert series.res_bus.vm_pu.to_numpy() == pytest.approx(result.res_bus.vm_pu.to_numpy())
        assert lo.verify(net, stored).ok


def test_an_offer_that_is_dropped_is_not_built():
    net, result = two_feeders(), run(two_feeders(), pd.DataFrame({"p_mw": 1.0, "bus": [2, 5], "name": ["a", "b"]}))
    result.offers.drop(0, inplace=True)
    lo.apply_plan(net, result)
    assert net.sgen.name.tolist()[1:] == ["b"]


def test_the_workbook_and_the_map_have_the_offers(tmp_path):
    net, queue = two_feeders(), pd.DataFrame({"p_mw": [1.0, 3.0], "bus": [2, 4], "name": ["barn", "park"]})
    result = run(net, queue, catalogue=catalogue(), keep=[])
    result.to_excel(tmp_path / "offers.xlsx")
    sheets = pd.read_excel(tmp_path / "offers.xlsx", sheet_name=None)
    assert sheets["offers"].firm_mw.tolist() == pytest.approx(result.offers.firm_mw)
    assert sheets["measures"].cost_eur.sum() == result.offers.reinforcement_eur.sum() > 0
    ax = lo.plotting.plot_offers(net, result)
    assert [own.get_text() for own in ax.texts][1] == "barn: 1 of 1 MW"
    assert np.array_equal(ax.collections[-1].get_offsets(), [[9000.0, 0.0]])
