"""`keep`: a study that is solved in blocks of steps says the same as one that is held at once."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf.engine.parts import Blocks
from tests.combinations.nets import as_periods, day, moved_open_point, ring, with_battery, with_tap_controller

STEPS = 20

pytestmark = pytest.mark.filterwarnings("ignore:.*at (its|their) set points? although controllable")


@pytest.fixture
def in_blocks(monkeypatch):
    """Calls a study with blocks of eight steps, wherever it would split a long horizon."""

    def run(study, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(Blocks, "steps", lambda self, _, horizon: len(horizon.steps) if self.values is None else 8)
            return study(*arguments, **options)

    return run


def assert_same_answer(kept, full, tables, tolerance):
    """Without a tolerance, the worst of each limit must also be at the same step."""
    close = {"rtol": tolerance or 1e-9, "atol": tolerance or 1e-9, "check_dtype": False}
    figures, expected = kept.summary().drop("seconds", errors="ignore"), full.summary().drop("seconds", errors="ignore")
    assert list(figures.index) == list(expected.index)
    for name, value in expected.items():
        if isinstance(value, float):
            assert figures[name] == pytest.approx(value, rel=close["rtol"], abs=close["atol"], nan_ok=True), name
        elif not tolerance:
            assert figures[name] == value, name
    for name in ("extremes", *tables):
        own, theirs = getattr(kept, name), getattr(full, name)
        if name == "extremes" or tolerance:  # The source's voltage is the same at all steps but for rounding.
            own, theirs = own.select_dtypes(float), theirs.select_dtypes(float)
        pd.testing.assert_frame_equal(own, theirs, **close, obj=name)


def plain(net, profiles):
    return profiles, {}


def weighted_periods(net, profiles):
    return as_periods(profiles, ["winter", "summer"]), {"weights": [200, 165]}


def switching_states(net, profiles):
    return profiles | moved_open_point(STEPS, at=[3, 4, 5, 17]), {}


def a_stay_across_blocks(net, profiles):
    stays = {"load": [4, 2], "arrival": [6, 1], "departure": [11, 19], "e_mwh": [1.1, 2.0], "max_p_mw": 0.3}
    return profiles, {"charging": pd.DataFrame(stays)}


def tap_controller(net, profiles):
    with_tap_controller(net)
    return profiles, {"run_control": True}


def battery_on_a_profile(net, profiles):
    pp.create_storage(net, 3, 0.0, 10.0, soc_percent=50.0, min_e_mwh=0.0)
    return profiles | {("storage", "p_mw"): pd.DataFrame({0: 0.2 * np.sin(np.arange(STEPS) / 3)})}, {}


def envelopes(net, profiles, **options):
    return lo.run_operating_envelopes(net, [3, 7], profiles, **options)


STUDIES = {
    "series": (lo.run_pf_series, 8.0, ["violations"], 0.0),
    "series in three phases": (lo.run_pf_series_3ph, 8.0, ["violations"], 0.0),
    "curtailment": (lo.run_curtailment, 8.0, ["curtailment"], 1e-4),
    "schedule": (lo.run_multiperiod, 6.0, [], 1e-4),
    "schedule in three phases": (lo.run_multiperiod_3ph, 2.0, [], 1e-4),
    "envelopes": (envelopes, 2.0, ["export_mw", "import_mw"], 1e-4),
}
INPUTS = [plain, weighted_periods, switching_states, a_stay_across_blocks, tap_controller, battery_on_a_profile]


@pytest.mark.filterwarnings("ignore:.*runpp_3ph drops its power")
@pytest.mark.quick_every(5)
@pytest.mark.parametrize(
    ("name", "inputs"),
    [(name, own) for name in STUDIES for own in INPUTS if not ("three" in name and own is tap_controller)],
)
def test_keeping_nothing_leaves_the_summary_and_the_study_s_tables_whole(name, inputs, in_blocks):
    study, most_sun, tables, tolerance = STUDIES[name]
    profiles, options = inputs(net := ring(), day(net, STEPS, most_sun=most_sun))
    full = study(net, profiles, step_h=1.0, **options)
    kept = in_blocks(study, net, profiles, step_h=1.0, keep=[], **options)
    assert not kept.keys() and all(len(getattr(full, table)) for table in tables)
    assert_same_answer(kept, full, tables, tolerance)


@pytest.mark.parametrize("inputs", [tap_controller, battery_on_a_profile, a_stay_across_blocks])
@pytest.mark.parametrize("study", [lo.run_pf_series, lo.run_multiperiod])
@pytest.mark.quick_every(2)
def test_each_block_goes_on_from_where_the_one_before_ended(study, inputs, in_blocks):
    profiles, options = inputs(net := ring(), day(net, STEPS, most_load=2.0, most_sun=4.0))
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    full = study(net, profiles, 1.0, **options)
    kept = in_blocks(study, net, profiles, 1.0, keep=["res_trafo", "res_storage", ("res_bus", "vm_pu")], **options)
    assert {table for table, _ in kept.keys()} <= {"res_trafo", "res_storage", "res_bus"}  # noqa: SIM118
    for key in kept.keys():  # noqa: SIM118
        np.testing.assert_allclose(kept[key], full[key], atol=1e-4, err_msg=str(key))
    if "charging" in options:
        np.testing.assert_allclose(kept.charging_mw, full.charging_mw, atol=1e-4)


def peak_charge(net):
    net.ext_grid["peak_eur_per_mw"] = 500.0


def ramp(net):
    net.sgen["max_ramp_mw_per_h"] = 1.0


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("coupling", [None, peak_charge, ramp])
@pytest.mark.parametrize("windows", [{"window": 6, "overlap": 2}, {"window": 5}, {}])
def test_coupled_steps_get_the_same_schedule(windows, coupling, in_blocks):
    net = with_battery(ring())
    if coupling:
        coupling(net)
    full = lo.run_multiperiod(net, profiles := day(net, STEPS), 1.0, **windows)
    kept = in_blocks(lo.run_multiperiod, net, profiles, 1.0, keep=["res_storage"], **windows)
    assert_same_answer(kept, full, [], 1e-4)
    np.testing.assert_allclose(kept.res_storage.soc_percent, full.res_storage.soc_percent, atol=0.01)


@pytest.mark.parametrize("inputs", [plain, switching_states, a_stay_across_blocks])
@pytest.mark.quick_every(3)
def test_searches_for_the_worst_step_go_through_the_blocks(inputs, in_blocks):
    profiles, options = inputs(net := ring(), day(net, STEPS, most_load=1.5))
    options |= {"profiles": profiles, "step_h": 1.0}
    whole, split = (
        run(lo.run_hosting_capacity, net, [3, 7], "load", **options)
        for run in (lambda f, *a, **k: f(*a, **k), in_blocks)
    )
    pd.testing.assert_frame_equal(split.capacity, whole.capacity, rtol=1e-5)
    assert lo.verify(net, split).ok

    options["cases"] = {"line": [0, 3]}
    whole, split = lo.run_contingencies(net, **options), in_blocks(lo.run_contingencies, net, **options)
    pd.testing.assert_frame_equal(split.cases, whole.cases, rtol=1e-5, atol=1e-6)
    assert lo.verify(net, split).max_vm_error_pu < 1e-6

    net.bus["min_vm_pu"] = 0.97
    del options["cases"]
    assert len(steps := lo.critical_steps(net, **options)) and steps.equals(
        in_blocks(lo.critical_steps, net, **options)
    )


def test_extremes_are_those_of_the_tables():
    net = ring()
    times = pd.date_range("2026-06-01", periods=STEPS, freq="h")
    result = lo.run_pf_series(net, {key: own.set_axis(times) for key, own in day(net, STEPS).items()})
    extremes, vm = result.extremes.set_index(["element", "index"]), result.res_bus.vm_pu.iloc[:, 1:]
    buses = extremes.loc["bus"].iloc[1:]
    assert buses.min_vm_pu.tolist() == vm.min().tolist() and buses.min_vm_step.tolist() == vm.idxmin().tolist()
    assert buses.max_vm_pu.tolist() == vm.max().tolist() and buses.max_vm_step.tolist() == vm.idxmax().tolist()
    for element in ("line", "trafo"):
        loading = result[f"res_{element}", "loading_percent"]
        assert extremes.loc[element].max_loading_percent.tolist() == loading.max().tolist()
        assert extremes.loc[element].max_loading_step.tolist() == loading.idxmax().tolist()


@pytest.mark.parametrize("failing", [[11], list(range(8, 16))])
def test_a_failed_step_is_named_whatever_its_block(failing, in_blocks):
    profiles = day(net := ring(), STEPS)
    profiles["load", "scaling"].iloc[failing] = 15.0
    with pytest.raises(lo.Infeasible, match=rf"steps {failing[0]}\b"):
        in_blocks(lo.run_pf_series, net, profiles, 1.0, keep=[])
    with pytest.warns(lo.LinopfWarning, match="failed"):
        full = lo.run_pf_series(net, profiles, 1.0, on_failure="skip")
        kept = in_blocks(lo.run_pf_series, net, profiles, 1.0, on_failure="skip", keep=[("res_bus", "vm_pu")])
    assert kept.failed.index.tolist() == failing
    assert_same_answer(kept, full, ["violations"], 0.0)
    np.testing.assert_allclose(kept.res_bus.vm_pu, full.res_bus.vm_pu, atol=1e-9)


@pytest.mark.slow
def test_workers_share_out_the_blocks(in_blocks):
    profiles = day(net := ring(), STEPS, most_sun=8.0)
    kept = in_blocks(lo.run_pf_series, net, profiles, 1.0, 2, keep=[])
    assert_same_answer(kept, lo.run_pf_series(net, profiles, 1.0), ["violations"], 0.0)


def test_time_that_runs_out_between_blocks_is_no_result(in_blocks):
    with pytest.raises(lo.SolverFailed, match="time_limit_s"):
        in_blocks(lo.run_multiperiod, ring(), day(ring(), 400), 1.0, keep=[], time_limit_s=0.05)


def test_a_result_says_what_it_has_not_kept(tmp_path, in_blocks):
    net = ring()
    result = in_blocks(lo.run_pf_series, net, day(net, STEPS, most_sun=8.0), 1.0, keep=[("res_bus", "vm_pu")])
    result.save(tmp_path / "year.zip")
    for own in (result, lo.load_result(tmp_path / "year.zip"), pickle.loads(pickle.dumps(result))):
        assert_same_answer(own, result, ["violations"], 0.0)
        assert own.res_bus.vm_pu.equals(result.res_bus.vm_pu)
        with pytest.raises(KeyError, match="keep"):
            own["res_line", "loading_percent"]
        for call in (lo.verify, lambda net, result: lo.apply_setpoints(net, result, 0)):
            with pytest.raises(lo.InvalidInput, match="keep"):
                call(net, own)
    result.to_csv(tmp_path)
    assert len(pd.read_csv(tmp_path / "extremes.csv")) == len(result.extremes)


@pytest.mark.parametrize(
    "keep", [True, {"res_bus": ["vm_pu"]}, ["bus"], [("res_bus", "vm")], ["res_bus_3ph"], [("res_bus", "vm_pu", 0)]]
)
def test_a_wrong_keep_is_named(keep):
    with pytest.raises(lo.InvalidInput, match="keep"):
        lo.run_pf_series(ring(), day(ring()), 1.0, keep=keep)
