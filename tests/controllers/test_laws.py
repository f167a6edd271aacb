"""Every law comes to the rest that pandapower's own control loop reaches."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.control as control
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.controllers import nets
from tests.controllers.nets import LAWS, controlled, operated, substation_with_feeder
from tests.helpers import assert_exact, assert_unchanged, fails, slow_but


def assert_rests_as_runpp(net, tolerance=1e-5):
    """Say whether there was a rest to compare."""
    if (reference := operated(net)) is None:
        return False
    lo.run_pf(net, "successive", run_control=True)
    np.testing.assert_allclose(net.res_bus.vm_pu, reference.res_bus.vm_pu, atol=tolerance)
    for column in ("p_mw", "q_mvar"):
        np.testing.assert_allclose(net.res_sgen[column], reference.res_sgen[column], atol=100 * tolerance)
    for name, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
        if len(net[name]):
            np.testing.assert_allclose(net[f"res_{name}"][column], reference[name][column], atol=100 * tolerance)
    return True


def test_q_of_v_on_case33bw():
    net = cases.get("case33bw")
    nets.inverters(net, sgens=pp.create_sgens(net, [18, 25, 33], 2.0, sn_mva=2.2).tolist())
    for study in (lambda: lo.run_pf(net, "successive", run_control=True), lambda: lo.run_opf(net, run_control=True)):
        study()
        assert net.res_bus.vm_pu.max() == pytest.approx(1.048974, abs=1e-5)
        np.testing.assert_allclose(net.res_sgen.q_mvar, [-0.467449, 0.0, -0.077923], atol=1e-5)
        assert_exact(net)
    lo.run_pf(net, "successive", run_control=False)
    assert net.res_bus.vm_pu.max() == pytest.approx(1.076767, abs=1e-6)


@pytest.mark.parametrize("law", LAWS)
def test_law(law):
    assert any(assert_rests_as_runpp(controlled(law, seed)) for seed in range(4))


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_law_on_random_nets(law):
    assert sum(assert_rests_as_runpp(controlled(law, seed)) for seed in range(10, 16)) >= 3


@pytest.mark.parametrize("shape", [{"windings": 3}, {"parallel": 2}], ids=str)
@pytest.mark.parametrize(
    "law", ["discrete tap and q of v", pytest.param("continuous tap and q of v", marks=pytest.mark.slow)]
)
@pytest.mark.quick_every(2)
def test_three_windings_and_parallel_transformers(law, shape):
    assert all(assert_rests_as_runpp(controlled(law, seed, **shape)) for seed in range(2))


@pytest.mark.parametrize("source_vm_pu", [1.02, 0.98, 1.08])
@pytest.mark.quick_every(3)
def test_at_a_kink_of_the_curve(source_vm_pu):
    net = substation_with_feeder(0, sun=0.0)
    net.load["in_service"], net.line["c_nf_per_km"] = False, 0.0
    net.trafo = net.trafo.assign(tap_pos=0, pfe_kw=0.0, i0_percent=0.0)
    net.ext_grid["vm_pu"] = source_vm_pu
    assert assert_rests_as_runpp(nets.inverters(net))


@pytest.mark.parametrize(("model",), slow_but(("lindistflow", "quadratic"), ["lindistflow", "quadratic", "socp"]))
def test_approximate_model_follows_with_its_own_voltages(model):
    net = controlled("discrete tap and q of v", 1)
    lo.run_pf(net, model, run_control=True)
    on_curve = np.interp(net.res_bus.vm_pu[net.sgen.bus], *nets.CURVE.values()) * net.sgen.sn_mva
    np.testing.assert_allclose(net.res_sgen.q_mvar, on_curve, atol=1e-3)
    assert 1.0 <= net.res_bus.vm_pu[1] <= 1.02


@pytest.mark.parametrize("law", ["tap, capacitor and saturation", "compounded discrete tap", "voltage with droop"])
@pytest.mark.quick_every(3)
def test_tables_and_controllers_stay_as_they_were(law):
    net = nets.with_plant(controlled(law, 1))
    before, objects = copy.deepcopy(net), pickle.dumps(net.controller.object.tolist())
    lo.run_opf(net, objective="curtailment", run_control=True)
    assert lo.verify(net).ok
    assert pickle.dumps(net.controller.object.tolist()) == objects
    for name in ("controller", "characteristic", "OPF_controllers", "OPF_options"):
        net.pop(name, None), before.pop(name, None)
    assert_unchanged(net, before, results=False)


def test_default_is_to_ignore_them_with_a_warning_unless_the_net_says_otherwise():
    net = controlled("discrete tap at its stop", 0)
    with pytest.warns(lo.LinopfWarning, match="1 DiscreteTapControl not followed.*run_control=True"):
        lo.run_opf(net)
    assert net.res_trafo.tap_pos[0] == net.trafo.tap_pos[0]
    pp.set_user_pf_options(net, run_control=True)
    lo.run_opf(net)
    assert abs(net.res_trafo.tap_pos[0]) == 4
    lo.run_opf(net, run_control=False)
    assert net.res_trafo.tap_pos[0] == net.trafo.tap_pos[0]
    assert_exact(net)


class MyTapControl(control.DiscreteTapControl):
    pass


def test_subclass_is_refused_by_name_unless_it_is_out_of_service():
    net = substation_with_feeder(0)
    MyTapControl(net, 0, 1.13, 1.15)
    with pytest.raises(lo.InvalidInput, match=r"controller 0 \(MyTapControl\): its law is not known"):
        lo.run_opf(net, run_control=True)
    net.controller["in_service"] = False
    lo.run_opf(net, run_control=True)
    assert net.res_trafo.tap_pos[0] == net.trafo.tap_pos[0]


@pytest.mark.parametrize("study", [lo.run_pf, lo.run_opf])
@pytest.mark.quick_every(2)
def test_hunting_tap_is_named(study):
    net = nets.discrete_tap(substation_with_feeder(0), 1.0, 1.0001)
    assert operated(net, rounds=12) is None
    with pytest.raises(
        pp.ControllerNotConverged, match=r"controller 0 \(DiscreteTapControl of trafo 0\) hunts"
    ) as caught:
        study(net, run_control=True)
    assert isinstance(caught.value, lo.SolverFailed)


@pytest.mark.slow
def test_swinging_curve_is_named():
    net = substation_with_feeder(0, sun=0.5)
    steep = nets.models.QModelQVCurve({"vm_points_pu": (0.9995, 1.0005), "q_points_pu": (1.0, -1.0)})
    nets.inverters(nets.discrete_tap(net, 0.8, 1.2), steep, damping_coef=1)
    assert operated(net, rounds=20) is None
    with pytest.raises(lo.SolverFailed, match=r"controller 1 \(DERController of sgen.*never settles"):
        lo.run_pf(net, "successive", run_control=True)


def test_two_controllers_of_one_tap_are_refused():
    net = nets.discrete_tap(substation_with_feeder(0))
    control.ContinuousTapControl(net, 0, 1.0, drop_same_existing_ctrl=False)
    with pytest.raises(lo.InvalidInput, match="and so does controller 0"):
        lo.run_pf(net, run_control=True)


def test_run_control_must_be_a_flag():
    fails(substation_with_feeder(0), lo.InvalidInput, "run_control", run_control="yes")


@pytest.mark.slow
def test_result_remembers_its_setting_through_json():
    net = nets.with_plant(controlled("discrete tap and q of v", 1))
    lo.run_opf(net, objective="curtailment", run_control=True)
    loaded = pp.from_json_string(pp.to_json(net))
    if isinstance(loaded.controller.object[1].q_model, str):
        with pytest.raises(lo.InvalidInput, match="its q_model is only the text 'QModelQVCurve'"):
            lo.verify(loaded)
        loaded.controller.object[1].q_model = nets.q_of_v()
    assert_exact(loaded)
    loaded.controller.object[0].vm_lower_pu, loaded.controller.object[0].vm_upper_pu = 1.05, 1.07
    assert lo.verify(loaded).max_vm_error_pu > 0.01


def test_set_points_include_what_the_controllers_did():
    net = nets.with_plant(controlled("discrete tap and q of v", 1))
    lo.run_opf(net, objective="curtailment", run_control=True)
    planned = net.res_bus.vm_pu.copy()
    lo.apply_setpoints(net)
    for run_control in (False, True):
        pp.runpp(net, run_control=run_control)
        np.testing.assert_allclose(net.res_bus.vm_pu, planned, atol=1e-5)
