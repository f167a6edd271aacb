"""Catalogues and routes, good and bad, and limits that no plan can keep."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.reinforcement.enumerated import keeps_limits
from tests.reinforcement.nets import LARGE, THICK, built, cables, problem, scaled, with_rows

LINE = {"measure": "replace_line", "std_type": THICK, "cost_eur_per_km": 1.0}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (LINE | {"measure": "new_cable"}, "measure must be one of"),
        (LINE | {"std_type": "NAYY 9"}, "no line type 'NAYY 9'"),
        (LINE | {"std_type": None}, "needs a std_type"),
        (LINE | {"count": 1.5}, "count must be a whole number"),
        (LINE | {"cost_eur_per_km": -1.0}, "zero or more"),
        (LINE | {"cost_eur_per_km": np.nan}, "no cost"),
        (LINE | {"vn_kv": 0.0}, "vn_kv must be"),
        (LINE | {"measure": "replace_trafo", "std_type": LARGE}, "has no length"),
        ({"measure": "tap_changer", "std_type": LARGE, "cost_eur": 1.0}, "lacks one of tap_side"),
        ({"measure": "capacitor", "cost_eur": 1.0}, "needs its q_mvar"),
        (LINE | {"cost_eur_per_km": "dear"}, "is no number"),
    ],
)
def test_a_bad_row_is_named_and_the_net_is_left_alone(row, message):
    net, catalogue, _ = problem("replace_line")
    before = copy.deepcopy(net)
    with pytest.raises(lo.InvalidInput, match=f"row 2.*{message}"):
        lo.run_reinforcement(net, with_rows(catalogue, row))
    assert pp.toolbox.nets_equal(net, before)


@pytest.mark.parametrize(
    ("route", "message"),
    [((4, 99, 1.0), "99"), ((4, 4, 1.0), "ends where"), ((0, 4, 1.0), "different vn_kv"), ((4, 5, 0.0), "length_km")],
)
def test_a_bad_route_is_named(route, message):
    net, catalogue, _ = problem("new_line")
    with pytest.raises(lo.InvalidInput, match=f"routes row 0.*{message}"):
        lo.run_reinforcement(net, catalogue, routes=pd.DataFrame([route], columns=["from_bus", "to_bus", "length_km"]))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "greedy"},
        {"max_curtailment": 3},
        {"interest_percent": -1},
        {"loss_eur_per_mwh": "high"},
        {"stages": {"soon": None}},
        {"n_minus_1": "yes"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(lo.InvalidInput, match=next(iter(options))):
        lo.run_reinforcement(*problem("replace_line")[:2], **options)


@pytest.mark.parametrize(
    "write",
    [
        lambda table, path: table.to_csv(path),
        lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig"),
        lambda table, path: table.to_csv(path, sep="\t", index=False, encoding="utf-16"),
        lambda table, path: table.to_excel(path.with_suffix(".xlsx"), startrow=2, index=False),
    ],
)
def test_a_catalogue_file_gives_the_same_plan(write, tmp_path):
    net, catalogue, _ = problem("capacitor")
    write(catalogue, tmp_path / "prices.csv")
    from_file = lo.run_reinforcement(net, next(tmp_path.iterdir()))
    pd.testing.assert_frame_equal(from_file.measures, lo.run_reinforcement(net, catalogue).measures)


def test_what_has_no_effect_gets_a_warning():
    net, catalogue, _ = problem("replace_line")
    for message, table, options in (
        ("row 2: it can be built nowhere", with_rows(catalogue, LINE | {"vn_kv": 0.4}), {}),
        ("'price' is ignored", catalogue.assign(price=1.0), {}),
        ("open_points has no effect", catalogue, {"open_points": True}),
        ("curtailment has no effect", catalogue, {"max_curtailment": 0.03}),
    ):
        with pytest.warns(lo.LinopfWarning, match=message):
            lo.run_reinforcement(net, table, **options)


def test_a_factor_multiplies_a_cost_and_inf_rules_it_out():
    net, catalogue, _ = problem("replace_line")
    plain = lo.run_reinforcement(net, catalogue)
    net.line["reinforcement_factor"] = 2.0
    assert lo.run_reinforcement(net, catalogue).objective == pytest.approx(2 * plain.objective)
    net.line["reinforcement_factor"] = np.inf
    net.line.loc[3, "reinforcement_factor"] = 1.0
    with pytest.raises(lo.Infeasible, match="min_vm_pu"):
        lo.run_reinforcement(net, catalogue)


def test_a_limit_that_nothing_mends_is_named_and_the_rest_is_planned():
    net, catalogue, _ = problem("replace_trafo", 1)
    lines = catalogue.query("measure == 'replace_line'")
    with pytest.raises(lo.Infeasible, match="trafo 0: max_loading_percent") as error:
        lo.run_reinforcement(net, lines)
    assert error.value.violations.element.tolist() == ["trafo"]
    with pytest.warns(lo.LinopfWarning, match="no way was found"):
        result = lo.run_reinforcement(net, lines, on_failure="skip")
    assert result.failed.index.tolist() == [("trafo", 0, "max_loading_percent")]
    assert result.violations.element.tolist() == ["trafo"]
    net.trafo["max_loading_percent"] = np.nan
    assert result.objective == pytest.approx(lo.run_reinforcement(net, lines).objective)


def test_a_net_beyond_voltage_collapse_gets_a_plan():
    net, _, _ = problem("replace_line")
    net.line["r_ohm_per_km"] *= 8
    assert not keeps_limits(net) and not net.converged
    result = lo.run_reinforcement(net, cables("replace_line"), scaled(net, 0.1, 1.0))
    assert keeps_limits(built(net, result)) and result.violations_before.limit[0] == "power_flow_converged"


def test_a_net_that_holds_needs_nothing():
    net, catalogue, _ = problem("replace_line")
    net.load["scaling"] = 0.1
    result = lo.run_reinforcement(net, catalogue)
    assert result.measures.empty and (result.objective, result.gap, result.gap_of) == (0.0, 0.0, "exact")


def test_no_plan_is_returned_before_one_has_passed():
    with pytest.raises(lo.SolverFailed, match="time_limit_s"):
        lo.run_reinforcement(*problem("replace_line")[:2], time_limit_s=1e-6)


def test_the_example_catalogue_suits_each_level_and_says_what_it_is():
    catalogue = lo.example_catalogue(pp.networks.create_kerber_dorfnetz())
    assert set(catalogue.vn_kv) == {0.4} and catalogue.note.str.startswith("illustration").all()
    assert set(catalogue.std_type) == {"NAYY 4x150 SE", "0.63 MVA 10/0.4 kV"}


def test_a_cable_at_a_voltage_that_it_is_not_made_for_gets_a_warning():
    net, catalogue, _ = problem("replace_line")
    with pytest.warns(lo.LinopfWarning, match="row 2: 'NAYY 4x150 SE' is not made for its vn_kv"):
        lo.run_reinforcement(net, with_rows(catalogue, LINE | {"std_type": "NAYY 4x150 SE", "vn_kv": 20.0}))


def test_a_limit_that_is_skipped_in_one_stage_still_holds_in_the_others():
    net, catalogue, _ = problem("replace_line")
    stages = {2030: scaled(net, 1.0), 2040: scaled(net, 2.6)}
    with pytest.warns(lo.LinopfWarning, match="no way was found"):
        result = lo.run_reinforcement(net, catalogue, stages=stages, on_failure="skip")
    assert keeps_limits(built(net, result, 2030)) and set(result.violations.year) == {2040}
    for text, row in zip(
        result.failed.sort_index(), result.violations.sort_values(["element", "index"]).itertuples(), strict=True
    ):
        assert f"stays at {row.value:.6g}" in text


def test_a_marked_plant_that_is_out_of_service_does_not_stop_curtailment():
    net, catalogue, options = problem("free_curtailment")
    expected = lo.run_reinforcement(net, catalogue, **options)
    pp.create_sgen(net, 3, 1.0, controllable=True, in_service=False)
    assert lo.run_reinforcement(net, catalogue, **options).objective == expected.objective
    assert expected.curtailment.curtailed_mwh.sum() > 0


@pytest.mark.parametrize(("separator", "price"), [(";", "80,000"), (",", "80.000")])
def test_a_price_that_may_have_a_thousands_mark_is_refused(separator, price, tmp_path):
    rows = (("measure", "std_type", "cost_eur_per_km"), ("replace_line", THICK, price))
    (path := tmp_path / "prices.csv").write_text("".join(separator.join(own) + "\n" for own in rows))
    with pytest.raises(lo.InvalidInput, match="row 2.*ambiguous"):
        lo.run_reinforcement(problem("replace_line")[0], path)


def test_a_bus_that_is_ruled_out_gets_no_split_and_no_route():
    for family in ("split_feeder", "new_line"):
        net, catalogue, options = problem(family)
        assert family in set(lo.run_reinforcement(net, catalogue, **options).measures.measure)
        net.bus["reinforcement_factor"] = np.inf
        with pytest.warns(lo.LinopfWarning, match="can be built nowhere"):
            assert set(lo.run_reinforcement(net, catalogue, **options).measures.measure) == {"replace_line"}


def test_the_rule_moves_no_open_point_and_says_so():
    net, catalogue, options = problem("open_points")
    with pytest.warns(lo.LinopfWarning, match="open_points has no effect with method='rules'"):
        lo.run_reinforcement(net, catalogue, method="rules", **options)
