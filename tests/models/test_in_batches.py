"""The papers' models on the interior point driver, against the same models solved one step at a time."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.opf import methods
from pp_linopf.studies.capability import tracing
from tests.helpers import assert_exact, built_once, feeder, flexible, slow_but
from tests.random_horizons import DEVICES, horizon

MODELS = [
    "lindistflow",
    "modified_distflow",
    "quadratic",
    "quadratic_distflow",
    "socp",
    "piecewise_ldf",
    "iterative_ldf",
]

pytestmark = pytest.mark.filterwarnings("ignore:.*(fictitious|ZIP loads share|negative losses|did not settle)")


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0)


def step_by_step(net, profiles, model, **options):
    """The result of `run_opf` for each step."""
    twin, results = copy.deepcopy(net), []
    for step in range(len(next(iter(profiles.values())))):
        for (table, column), frame in profiles.items():
            twin[table].loc[frame.columns, column] = frame.iloc[step]
            if (table, column) == ("sgen", "p_mw"):
                twin.sgen.loc[frame.columns, "max_p_mw"] = frame.iloc[step]
        results.append(lo.run_opf(twin, model, **options))
    return results


@built_once
def congested_day():
    """Curtailment and Q against a voltage limit and a rating, which bind around noon only."""
    net = cases.market("case33bw", (18, 25, 33), 3.0, 1.05)
    net.line.loc[[0, 21], "max_i_ka"] = 0.22, 0.11
    demand, sun = (shape[3:12] for shape in cases.sunny_day(16))
    return net, cases.scaled_profiles(net, demand, sun)


@pytest.mark.parametrize("model", slow_but({"lindistflow", "socp", "iterative_ldf"}, MODELS))
@pytest.mark.quick_every(3)
def test_independent_steps_agree_with_run_opf(model):
    net, profiles = congested_day()
    batch, alone = lo.run_multiperiod(net, profiles, 1.0, model), step_by_step(net, profiles, model)
    assert batch.solver == "interior_point" != alone[0].solver
    assert batch.res_line.loading_percent.max(axis=None) > 95 and batch.res_bus.vm_pu.max(axis=None) > 1.0499
    assert batch.objective == pytest.approx(sum(result.objective for result in alone), rel=1e-4)


def test_each_step_of_socp_gets_its_own_penalty_and_is_a_power_flow():
    net, profiles = congested_day()
    result = lo.run_multiperiod(net, profiles, 1.0, "socp", "curtailment")
    assert result.penalty > 0 and result.cone_residual < 1e-3
    assert lo.verify(net, result, sample=3).max_vm_error_pu < 1e-5
    with pytest.warns(lo.LinopfWarning, match="fictitious"):
        lo.run_multiperiod(net, profiles, 1.0, lo.SOCP(penalty=0.0), "curtailment")


@pytest.mark.parametrize("model", slow_but({"modified_distflow"}, MODELS))
def test_storage_agrees_with_a_general_solver(model):
    net, profiles = horizon(3, steps=12, devices=("zip_load",), batteries=2)
    net.bus["max_vm_pu"] = 1.1
    general = "clarabel" if model in ("socp", "quadratic_distflow") else "piqp"
    batch, reference = (lo.run_multiperiod(net, profiles, model=model, solver=name) for name in (None, general))
    assert batch.solver == "interior_point" != reference.solver and batch.res_storage.p_mw.abs().max(axis=None) > 0.1
    assert batch.objective == pytest.approx(reference.objective, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "device"), itertools.product(MODELS[:3] + MODELS[4:6], DEVICES))
def test_each_device(model, device):
    net, profiles = horizon(0, steps=9, devices=(device,))
    net.bus["max_vm_pu"] = 1.1
    general = "clarabel" if model == "socp" else "highs" if model == "lindistflow" else "piqp"
    try:
        reference = lo.run_multiperiod(net, profiles, model=model, solver=general)
    except lo.InvalidInput as refusal:
        assert "radial" in str(refusal) or "cannot move" in str(refusal)
        with pytest.raises(lo.InvalidInput):
            lo.run_multiperiod(net, profiles, model=model)
        return
    batch = lo.run_multiperiod(net, profiles, model=model)
    assert batch.solver == "interior_point"
    # Whole positions come from a search, which stops at a gap of 3e-4.
    assert batch.objective == pytest.approx(reference.objective, rel=4e-4 if device in ("tap", "bank") else 1e-4)


@pytest.mark.parametrize("model", slow_but({"lindistflow"}, ["lindistflow", "modified_distflow"]))
def test_a_side_of_a_polygon_that_was_thought_out_of_reach_still_holds(model, monkeypatch):
    net, profiles = congested_day()
    expected = lo.run_multiperiod(net, profiles, 1.0, model).objective
    monkeypatch.setattr("pp_linopf.grid.data.flow_range", lambda tree, *_: np.zeros((2, len(tree.start)), complex))
    result = lo.run_multiperiod(net, profiles, 1.0, model)
    assert result.solver == "interior_point" and result.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("model", slow_but({}, ["lindistflow", "socp", "iterative_ldf"]))
def test_storage_with_a_tap_changer_is_no_worse_than_with_the_tap_held(model):
    net, profiles = horizon(0, steps=12, devices=("tap",), batteries=1)
    net.trafo = net.trafo.iloc[:1].assign(tap_cost_eur=0.1, controllable=False)
    net.bus.loc[:9, "min_vm_pu"] = 0.95
    held = lo.run_multiperiod(net, profiles, model=model)
    net.trafo["controllable"] = True
    free = lo.run_multiperiod(net, profiles, model=model)
    assert free.solver == "interior_point" and (free.res_trafo.tap_pos % 1 == 0).all(axis=None)
    # Each run of iterative_ldf ends on chords of its own, so its two objectives are not quite the same function.
    assert free.objective <= held.objective * (1.005 if model == "iterative_ldf" else 1.0001)


def test_a_step_that_fails_is_named_and_the_rest_is_solved():
    net = feeder()
    pp.create_sgen(net, 3, 0.5, **flexible(max_p_mw=0.5))
    scaling = pd.DataFrame(dict.fromkeys(net.load.index, [1.0] * 4 + [9.0] + [1.0] * 4))
    with pytest.warns(lo.LinopfWarning, match="1 of 9 failed"):
        result = lo.run_multiperiod(net, {("load", "scaling"): scaling}, 1.0, "iterative_ldf", on_failure="skip")
    assert result.solver == "interior_point" and "max_loading_percent" in result.failed[4]


@pytest.mark.parametrize(
    ("directions", "method"), slow_but({"adaptive"}, [("adaptive", "two_step"), ("rays", "direct")])
)
@pytest.mark.slow
def test_an_area_in_batches_holds_and_is_no_smaller_than_one_direction_after_another(directions, method):
    net = cases.small_flexible()
    batch, in_turn = (
        lo.run_capability_area(net, 12, directions=directions, method=method, solver=name) for name in (None, "piqp")
    )
    assert batch.solver == "interior_point" != in_turn.solver
    assert batch.area >= 0.99 * in_turn.area and len(batch.points) <= 12
    assert_exact(net, batch)


def test_an_area_in_batches_has_an_outline_when_time_runs_out_before_its_corners_are_known(monkeypatch):
    trace = tracing._Tracer._directions_of_relaxed_area

    def and_run_out(tracer):
        directions, tracer.backend.deadline = trace(tracer), 0.0
        return directions

    monkeypatch.setattr(tracing._Tracer, "_directions_of_relaxed_area", and_run_out)
    with pytest.warns(lo.LinopfWarning, match="time_limit_s ran out after 4 directions"):
        result = lo.run_capability_area(cases.small_flexible(), method="two_step", time_limit_s=100)
    assert result.area > 0


@pytest.mark.slow
@pytest.mark.parametrize("model", ["successive", "lindistflow", "socp", "quadratic"])
def test_rays_in_a_batch_reach_as_far_with_each_model(model):
    net, general = cases.flexible_33(), "clarabel" if model == "socp" else "piqp"
    batch, in_turn = (
        lo.run_capability_area(net, 8, directions="rays", model=model, solver=name) for name in (None, general)
    )
    assert batch.solver == "interior_point"
    # The most import is a local optimum, which the two drivers need not share.
    assert batch.area > 0.98 * in_turn.area and lo.verify(net, batch).max_vm_error_pu < 0.02
