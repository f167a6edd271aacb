"""Taps and banks that are `fixed_over_time`, against a study at each of their positions."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import pp_linopf as lo
from pp_linopf.timeseries import scheduler
from tests.helpers import assert_exact, assert_same_results, built_once, empty_net, fails, slow_but, solved

LOW_VOLTAGE = "low voltage, but oltc is not set"


@built_once
def villages(count=1):
    """Along a line from a substation, each with an off-load tap, load and PV."""
    net = empty_net()
    high, near = pp.create_buses(net, 2, [110.0, 20.0])
    pp.create_ext_grid(net, high, 1.01)
    pp.create_transformer(net, high, near, "25 MVA 110/20 kV")
    for _ in range(count):
        medium, busbar, end = pp.create_buses(net, 3, [20.0, 0.4, 0.4])
        pp.create_line_from_parameters(net, near, medium, 9.0 / count, 0.9, 0.4, 10.0, 0.2)
        pp.create_transformer(net, medium, busbar, "0.4 MVA 20/0.4 kV")
        pp.create_line(net, busbar, end, 0.2, "NAYY 4x150 SE")
        pp.create_load(net, end, 0.12, 0.03)
        pp.create_sgen(net, end, 0.16)
        near = medium
    lo.add_limits(net, (0.92, 1.08))
    lo.make_controllable(net, "trafo", net.trafo.index[1:])
    net.trafo["fixed_over_time"] = net.trafo.index > 0
    return net


def days(net, steps):
    sun = np.sin((np.arange(steps) * 24 / min(steps, 24) - 6) * np.pi / 12).clip(0)
    load = np.random.default_rng(steps).uniform(0.6, 1.0, steps) * (1 - 0.8 * sun)
    return {
        (name, "scaling"): pd.DataFrame(dict.fromkeys(net[name].index, values))
        for name, values in (("load", load), ("sgen", sun))
    }


def least_by_position(net, cells, study):
    """`cells` maps (table, label, column) to the positions that it can have."""
    twin, found = copy.deepcopy(net), {}
    for positions in itertools.product(*cells.values()):
        for (table, label, column), position in zip(cells, positions, strict=True):
            twin[table].loc[label, [column, "controllable"]] = position, False
        try:
            found[positions] = study(twin).objective
        except lo.Infeasible:
            continue
    assert 1 < len(found) < np.prod([len(positions) for positions in cells.values()])  # Some break a limit.
    return min(found.values())


def with_battery(net):
    pp.create_storage(net, 4, 0.0, 0.04, sn_mva=0.02, soc_percent=50.0)
    lo.make_controllable(net, "storage")


def with_on_load_tap(net):
    net.trafo.loc[0, ["tap_min", "tap_max"]] = -1, 1
    lo.make_controllable(net, "trafo", 0)


def with_move_cost(net):
    net.trafo["tap_cost_eur"] = 1e-4


def with_tap_controller(net):
    DiscreteTapControl(net, 0, 0.99, 1.02)
    net.user_pf_options["run_control"] = True


def alone(net):
    pass


@pytest.mark.parametrize(
    ("change", "steps"),
    slow_but(
        [alone],
        itertools.product([alone, with_battery, with_on_load_tap, with_move_cost, with_tap_controller], [4, 48]),
    ),
)
@pytest.mark.quick_every(2)
def test_one_position_is_the_best_of_all(change, steps):
    net = villages()
    change(net)
    profiles = days(net, steps)
    best = least_by_position(net, {("trafo", 1, "tap_pos"): range(-2, 3)}, lambda n: lo.run_multiperiod(n, profiles, 1))
    result = lo.run_multiperiod(net, profiles, 1.0)
    (position,) = result.res_trafo.tap_pos[1].unique()
    assert position == round(position)
    assert result.objective == pytest.approx(best + 1e-4 * abs(position) * (change is with_move_cost), rel=5e-4)
    assert lo.verify(net, result, sample=4).ok


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lindistflow", "modified_distflow"])
def test_the_other_models(model):
    net = villages()
    profiles = days(net, 4)

    def study(twin):
        return lo.run_multiperiod(twin, profiles, 1.0, model, "losses")

    best = least_by_position(net, {("trafo", 1, "tap_pos"): range(-2, 3)}, study)
    assert (result := study(net)).res_trafo.tap_pos[1].nunique() == 1
    assert result.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("kind", slow_but(["tap"], ["tap", "tap and bank", "tap and curtailment", "too narrow"]))
@pytest.mark.slow
def test_a_long_horizon_needs_no_program_of_all_its_steps(monkeypatch, kind):
    net, cells = villages(), {("trafo", 1, "tap_pos"): range(-2, 3)}
    if kind == "tap and bank":
        pp.create_shunt(net, 4, -0.015, max_step=3, step=0, controllable=True, fixed_over_time=True)
        cells["shunt", 0, "step"] = range(4)
    if kind == "tap and curtailment":
        lo.make_controllable(net, "sgen")
        net.bus.loc[4, "min_vm_pu"] = 0.95
    profiles = days(net, 480)
    monkeypatch.delattr(scheduler, "solve_in_windows")
    if kind == "too narrow":
        net.bus.loc[4, ["min_vm_pu", "max_vm_pu"]] = 0.98, 1.03
        error = fails(net, lo.Infeasible, "bus 4", lo.run_multiperiod, profiles=profiles, step_h=1.0)
        assert (error.violations["value"] - error.violations["bound"]).abs().max() < 0.03
        return
    result = lo.run_multiperiod(net, profiles, 1.0)
    best = least_by_position(net, cells, lambda twin: lo.run_multiperiod(twin, profiles, 1.0))
    assert result.objective == pytest.approx(best, rel=1e-6) and result.res_trafo.tap_pos[1].nunique() == 1
    assert_same_results(result_at(net, result, 12), solved(net, result, 12))


def result_at(net, result, step):
    twin = solved(net, result, step)
    for table, column in result.keys():  # noqa: SIM118
        if column in twin[table]:
            twin[table][column] = result[table, column].loc[step]
    return twin


def test_a_continuous_tap_has_one_position_too():
    net = villages()
    result = lo.run_multiperiod(net, days(net, 4), 1.0, taps="continuous")
    assert result.res_trafo.tap_pos[1].nunique() == 1
    assert result.res_bus.vm_pu.max().max() == pytest.approx(1.08)
    assert_exact(net, result)


@pytest.mark.slow
def test_a_tap_and_a_bank():
    net = villages()
    pp.create_shunt(net, 4, -0.015, max_step=3, step=0, controllable=True, fixed_over_time=True)
    profiles, cells = days(net, 24), {("trafo", 1, "tap_pos"): range(-2, 3), ("shunt", 0, "step"): range(4)}
    best = least_by_position(net, cells, lambda twin: lo.run_multiperiod(twin, profiles, 1.0))
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert result.objective == pytest.approx(best, rel=5e-4) and result.res_shunt.step[0].nunique() == 1


@pytest.mark.slow
def test_many_villages_each_get_their_highest_voltage():
    """That has the least losses in the cables. No single move may gain."""
    net = villages(6)
    profiles = days(net, 24)
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert (result.res_trafo.tap_pos.nunique() == 1).all() and lo.verify(net, result, sample=4).ok
    lo.apply_setpoints(net, result, 0)
    net.trafo["controllable"] = False
    for trafo, move in itertools.product(net.trafo.index[1:], (-1, 1)):
        twin = copy.deepcopy(net)
        twin.trafo.loc[trafo, "tap_pos"] += move
        flows = lo.run_pf_series(twin, profiles, 1.0)
        assert len(flows.violations) or flows.losses_mwh > result.objective * (1 - 1e-3)


def test_where_no_one_position_suits_all_steps_the_limits_are_named():
    net = villages()
    net.bus.loc[4, ["min_vm_pu", "max_vm_pu"]] = 0.98, 1.03
    profiles = days(net, 4)
    error = fails(net, lo.Infeasible, "bus 4", lo.run_multiperiod, profiles=profiles, step_h=1.0)
    assert set(error.violations["index"]) == {4}
    net.trafo["fixed_over_time"] = False
    with pytest.warns(lo.LinopfWarning, match=f"trafo 1: .*{LOW_VOLTAGE}"):
        assert lo.run_multiperiod(net, profiles, 1.0).res_trafo.tap_pos[1].nunique() > 1
    net.trafo["oltc"] = True
    assert lo.run_multiperiod(net, profiles, 1.0).res_trafo.tap_pos[1].nunique() > 1


@pytest.mark.slow
def test_sizing_and_reconfiguration_choose_one_position():
    net = villages()
    net.ext_grid["import_eur_per_mw"], profiles = 50.0, days(net, 4)
    candidates = lo.Candidates([3], profiles["sgen", "scaling"][0].to_numpy(), (0.001, 0.1), pv_eur_per_mw=1.0)
    for study in (
        lambda twin: lo.run_sizing(twin, profiles, candidates, step_h=1.0),
        lambda twin: lo.run_reconfiguration(twin, profiles=profiles, step_h=1.0),
    ):
        best = least_by_position(net, {("trafo", 1, "tap_pos"): range(-2, 3)}, study)
        assert (result := study(net)).res_trafo.tap_pos[1].nunique() == 1
        assert result.objective == pytest.approx(best, rel=1e-3, abs=1e-6)


def test_studies_of_separate_points_leave_it_where_it_is():
    net = villages()
    lo.make_controllable(net, "sgen")
    with pytest.warns(lo.LinopfWarning, match="trafo 1: it is fixed_over_time.* keeps its position"):
        results = [lo.run_curtailment(net, days(net, 4), step_h=1.0), lo.run_capability_area(net, 4)]
    for result in results:
        lo.apply_setpoints(twin := copy.deepcopy(net), result, 2)
        assert twin.trafo.tap_pos[1] == 0 and lo.verify(net, result).max_vm_error_pu < 1e-6
    net.sgen["in_service"], net.bus.loc[4, "min_vm_pu"] = False, 0.98
    pp.create_line(net, 1, pp.create_bus(net, 20.0), 1.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    assert lo.run_opf(net).res_trafo.tap_pos[1].item() < 0
    with pytest.warns(lo.LinopfWarning, match="even without a fault"):
        assert not lo.run_contingencies(net, {"line": [2]}).cases.secure[0]


def test_a_parallel_transformer_stays_with_the_one_that_must():
    net = villages()
    lo.make_controllable(net, "sgen")
    net.trafo.loc[2] = net.trafo.loc[1]
    net.trafo["fixed_over_time"], net.bus.loc[4, "max_vm_pu"] = [False, True, False], 1.03
    with pytest.warns(lo.LinopfWarning, match="trafo 1, 2: it is fixed_over_time, or moves with one that is"):
        result = lo.run_curtailment(net, days(net, 4), step_h=1.0)
    net.trafo["controllable"] = False
    held = lo.run_curtailment(net, days(net, 4), step_h=1.0)
    assert result.objective == pytest.approx(held.objective) and held.objective > 0.01


@pytest.mark.parametrize(
    ("when", "study"),
    [
        ("between steps", lambda net: lo.run_hosting_capacity(net, [4], profiles=days(net, 4))),
        ("after a fault", lambda net: lo.run_contingencies(net, {"line": [1]})),
        ("in operation", lambda net: lo.run_capability_area(net, 4)),
    ],
)
@pytest.mark.quick_every(3)
def test_a_study_of_separate_points_names_a_tap_that_may_be_off_load(when, study):
    net = villages()
    lo.make_controllable(net, "sgen")
    net.trafo["fixed_over_time"] = False
    with pytest.warns(lo.LinopfWarning, match=f"trafo 1: the result counts on moving its tap {when}.*{LOW_VOLTAGE}"):
        doubtful = study(net)
    net.trafo["oltc"] = True
    assert study(net).objective == doubtful.objective


def test_what_cannot_go_with_it_is_refused():
    net = villages()
    options = {"profiles": days(net, 4), "step_h": 1.0}
    fails(net, lo.InvalidInput, "fixed_over_time .* window", lo.run_multiperiod, window=2, **options)
    fails(net, lo.InvalidInput, "fixed_over_time", lo.run_multiperiod, on_failure="skip", **options)
    net.trafo["controllable"] = False
    DiscreteTapControl(net, 1, 0.98, 1.03)
    fails(net, lo.InvalidInput, "trafo 1: .* a controller moves it", lo.run_multiperiod, run_control=True, **options)
