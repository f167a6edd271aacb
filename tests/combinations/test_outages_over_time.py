"""N-1 over profiles, against N-1 at each step."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.combinations.nets import TIE, as_it_stands, day, moved_open_point, ring, with_tap_controller
from tests.helpers import slow_but

pytestmark = pytest.mark.filterwarnings("ignore:.*breaks its limits even without a fault")


def plain(net):
    net.sgen["controllable"] = False


def with_priorities(net):
    plain(net)
    net.load["priority"] = [1.0, 5.0, 1.0, 2.0, 0.5, 9.0]


def with_shedding(net):
    net.load["shedding_cost_eur_per_mw"] = [np.nan, 1e3, 1e3, np.nan, 1e3, np.nan]


def with_curtailment(net):
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"], net.sgen["max_s_mva"] = -0.5, 0.5, 7.0


def meshed(net):
    plain(net)
    net.switch["closed"] = True


KINDS = {kind.__name__: kind for kind in (plain, with_priorities, with_shedding, with_curtailment, meshed)}


def step_by_step(net, profiles, **options):
    steps = next(iter(profiles.values())).index
    tables = [lo.run_contingencies(as_it_stands(net, profiles, step), **options).cases for step in steps]
    return pd.concat(tables, keys=steps, names=["step", "case"])


def assert_worst_rows(net, profiles, **options):
    result, each = lo.run_contingencies(net, profiles=profiles, **options), step_by_step(net, profiles, **options)
    found, by_case = result.cases, each.groupby("case")
    assert found.secure.tolist() == by_case.secure.all().tolist()
    if "priority" not in net.load:
        assert found.lost_mw.to_numpy() == pytest.approx(by_case.lost_mw.max().to_numpy(), abs=1e-5)
    assert found.operations[found.secure].tolist() == by_case.operations.max()[found.secure].tolist()
    at_its_step = each.loc[list(zip(found.step, found.index, strict=True))]
    for column in ("lost_mw", "operations", "value", "lost_generation_mw"):
        assert found[column].to_numpy() == pytest.approx(at_its_step[column].to_numpy(), abs=1e-5, nan_ok=True)
    verdict = lo.verify(net, result)
    assert verdict.max_vm_error_pu < 1e-6
    assert not set(verdict.violations.step) & set(
        zip(found.element[found.secure], found["index"][found.secure], strict=True)
    )
    return found, each


@pytest.mark.parametrize("restore", [True, False])
@pytest.mark.parametrize(("seed", "kind"), slow_but({0}, enumerate([*KINDS, *KINDS, *KINDS])))
def test_it_equals_the_worst_of_the_steps(seed, kind, restore):
    KINDS[kind](net := ring())
    found, _ = assert_worst_rows(
        net, day(net, 5, seed, most_load=1.5 + seed / 6, most_sun=1.0 + seed % 7), restore=restore
    )
    assert not found.secure.all()


def test_without_switching_the_row_has_the_highest_loading_of_any_step():
    meshed(net := ring())
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = np.nan, np.nan
    found, each = assert_worst_rows(net, day(net, 6, most_load=3.0), cases={"line": [0, 1, 3]}, restore=False)
    assert found.value.to_numpy() == pytest.approx(each.groupby("case").value.max().to_numpy())


def test_the_weighted_loss_is_that_of_the_worst_step():
    with_priorities(net := ring())
    profiles = day(net, 6, seed=3, most_load=3.0)
    worst = max(lo.run_contingencies(as_it_stands(net, profiles, step), {"line": [0]}).objective for step in range(6))
    assert lo.run_contingencies(net, {"line": [0]}, profiles=profiles).objective == pytest.approx(worst) != 0


def test_a_fault_during_planned_work_finds_the_tie_in_use():
    plain(net := ring())
    profiles = day(net, most_load=0.8)
    assert lo.run_contingencies(net, {"line": [3]}, profiles=profiles).cases.secure.all()
    found, _ = assert_worst_rows(net, profiles | moved_open_point(4, at=[2]), cases={"line": [0, 3, 4]})
    assert (found.secure[1], found.step[1]) == (False, 2)


def test_a_step_beyond_voltage_collapse_is_the_worst():
    meshed(net := ring())
    profiles = {("load", "scaling"): pd.DataFrame({load: [1.0, 9.0, 1.2] for load in net.load.index})}
    result = lo.run_contingencies(net, {"line": [0]}, restore=False, profiles=profiles)
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(as_it_stands(net, profiles | {("line", "in_service"): pd.DataFrame({0: [False] * 3})}, 1))
    assert (result.cases.secure[0], result.cases.step[0], len(result.failed)) == (False, 1, 1)


@pytest.mark.parametrize("kind", slow_but({"with_curtailment"}, KINDS))
def test_a_long_horizon_equals_its_distinct_steps(kind):
    """Repeating the steps changes no answer, but takes them to the batches of the interior point driver."""
    KINDS[kind](net := ring())
    profiles = day(net, 6, seed=1, most_load=1.7, most_sun=6.0)
    long = {key: pd.concat([frame] * 400, ignore_index=True) for key, frame in profiles.items()}
    short, found = (
        lo.run_contingencies(net, {"line": [0, 4]}, profiles=own, exhaustive=True).cases for own in (profiles, long)
    )
    assert found.secure.tolist() == short.secure.tolist()
    assert found.lost_mw.to_numpy() == pytest.approx(short.lost_mw.to_numpy(), abs=1e-5)


def test_a_search_that_ends_early_says_so():
    plain(net := ring())
    options = {"cases": {"line": [0, 1, 3]}, "profiles": day(net, 60, seed=4, most_load=3.5, most_sun=9.0)}
    worst = lo.run_contingencies(net, **options).cases
    with pytest.warns(lo.LinopfWarning, match="not secure at their `step`, but another step may be worse") as caught:
        early = lo.run_contingencies(net, **options, exhaustive=False).cases
    assert early.secure.tolist() == worst.secure.tolist()
    named = " ".join(str(own.message).split(":")[0] for own in caught if "may be worse" in str(own.message))
    assert all(f"line {line}" in named for line in early["index"][early.lost_mw < worst.lost_mw - 1e-9])


def test_a_fault_finds_the_tap_where_the_steps_before_left_it():
    plain(net := with_tap_controller(ring()))
    profiles = day(net, 5, most_load=1.5)
    result = lo.run_contingencies(net, {"line": [0, 3]}, profiles=profiles, run_control=True)
    taps = lo.run_pf_series(net, profiles, 1.0).res_trafo.tap_pos[0].shift(fill_value=0)
    for case, step in result.cases.step.items():
        moment = as_it_stands(net, profiles | {("trafo", "tap_pos"): taps.to_frame()}, step)
        row = lo.run_contingencies(moment, {"line": [0, 3]}, run_control=True).cases.loc[case]
        assert result.cases.value[case] == pytest.approx(row.value)
    assert lo.verify(net, result).max_vm_error_pu < 1e-6


@pytest.mark.parametrize("keyword", [{"step_h": 1.0}, {"weights": [1.0]}, {"charging": pd.DataFrame()}])
def test_what_refers_to_steps_needs_profiles(keyword):
    with pytest.raises(lo.InvalidInput, match=f"{next(iter(keyword))} .* give profiles too"):
        lo.run_contingencies(ring(), **keyword)


def test_a_line_under_work_is_not_closed_to_restore_supply():
    """In a net without switches, any other line that is out of service is a tie."""
    net = lo.networks.case33bw()
    net.line["controllable"], net.bus["min_vm_pu"] = net.line.index.isin([6, 32]), 0.85
    work = {("line", "in_service"): pd.DataFrame({6: [True, False], 32: [False, True]})}
    assert lo.run_contingencies(as_it_stands(net, work, 1), {"line": [32]}).cases.secure[0]
    row = lo.run_contingencies(net, {"line": [32]}, profiles=work).cases.loc[0]
    assert (row.secure, row.step, row.operations) == (False, 1, 0)


def test_the_seasonal_rating_of_a_spare_line_counts_on_a_long_horizon():
    plain(net := ring())
    net.switch["closed"], net.line["controllable"], net.line["in_service"] = True, True, net.line.index != TIE
    profiles = day(net, 2400, most_load=0.8, most_sun=0.1)
    assert lo.run_contingencies(net, {"line": [0]}, profiles=profiles).cases.secure[0]
    profiles["line", "max_loading_percent"] = pd.DataFrame({TIE: np.where(np.arange(2400) == 1700, 1.0, 100.0)})
    row = lo.run_contingencies(net, {"line": [0]}, profiles=profiles).cases.loc[0]
    assert (row.secure, row.step) == (False, 1700)
