"""`verify` always gives a verdict."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.checking import replay
from tests.helpers import P_ALONE, assert_exact, feeder, substation, two_bus, with_pv

pytestmark = P_ALONE


@pytest.mark.parametrize(
    "options",
    [{}, {"ac": False}, {"algorithm": "gs", "max_iteration": 1}, {"init": "results"}, {"tolerance_mva": 10.0},
     {"mode": "sc", "only_v_results": True}],
)  # fmt: skip
def test_it_is_an_ac_check_whatever_the_options(options):
    net = cases.get("case33bw")
    net.bus["min_vm_pu"] = 0.915
    lo.run_opf(net, "lindistflow")
    pp.set_user_pf_options(net, **options)
    check = lo.verify(net)
    assert not check and check.violations.value.min() == pytest.approx(0.91309, abs=1e-5)


def test_no_power_flow_is_a_verdict():
    net = cases.get("case33bw")
    net.load["scaling"] = 3.9
    pp.create_dcline(net, 2, 3, 0.01, 0.0, 0.0, 0.98, 0.97, in_service=False)
    with pytest.warns(lo.LinopfWarning, match="voltages leave the range"):
        lo.run_pf(net, "lindistflow")
    check = lo.verify(net)
    assert not check and check.violations.limit.tolist() == ["power_flow_converged"]


def test_an_exception_in_pandapower_is_a_verdict(monkeypatch):
    def runpp(net, **options):
        raise FloatingPointError("invalid value")

    net = feeder()
    lo.run_pf(net)
    monkeypatch.setattr(pp, "runpp", runpp)
    with pytest.warns(lo.LinopfWarning, match="runpp cannot check.*FloatingPointError") as caught:
        assert not lo.verify(net)
    assert len(caught) == 1


def test_a_power_flow_with_faulty_controls_gets_one():
    net = with_pv(substation())
    net.trafo["controllable"], net.trafo["tap_changer_type"], net.bus["min_vm_pu"] = True, None, 0.9999
    lo.run_pf(net, "successive")
    check = lo.verify(net)
    assert not check and check.max_vm_error_pu < 1e-6


def test_a_start_that_leads_runpp_to_a_low_voltage_is_no_alarm(monkeypatch):
    net = two_bus(20.0, length_km=5.0)
    lo.run_opf(net)
    misleading = {"init_vm_pu": np.array([1.0, 0.1]), "init_va_degree": np.array([0.0, -20.0])}
    pp.runpp(low := two_bus(20.0, length_km=5.0), max_iteration=30, **misleading)
    assert low.res_bus.vm_pu.min() < 0.5
    monkeypatch.setattr(replay, "_STARTS", (lambda twin, point: misleading, replay._result_as_start))
    assert_exact(net)


@pytest.mark.parametrize("passed", [False, True])
def test_an_exact_model_that_disagrees_is_named(passed):
    net = feeder()
    result = lo.run_opf(net)
    net.load["p_mw"] *= 1.5
    with pytest.warns(lo.LinopfWarning, match="'successive' is exact, but runpp differs"):
        lo.verify(net, result if passed else None)
    lo.run_opf(net, "lindistflow")
    assert lo.verify(net).max_vm_error_pu > 1e-6


def test_a_start_that_crashes_is_no_warning_if_another_succeeds():
    net = feeder()
    net.line.loc[1, "x_ohm_per_km"] = 0.0
    lo.run_opf(net)
    assert lo.verify(net).max_vm_error_pu < 1e-6


def stressed_day():
    """Of 40 steps, one has a low voltage and one a high one."""
    demand = np.full(40, 1.0)
    demand[[7, 31]] = 14.0, -30.0
    net = feeder()
    with pytest.warns(lo.LinopfWarning, match="far beyond"):
        return net, lo.run_pf_series(net, {("load", "p_mw"): pd.DataFrame({2: demand})}, 1.0)


@pytest.mark.slow
def test_sample_takes_the_most_stressed_steps_and_says_so():
    net, result = stressed_day()
    check = lo.verify(net, result, sample=2)
    assert (check.checked, check.points) == (2, 40) and "checked=2 of 40" in repr(check)
    assert set(check.violations.step) == {7, 31}
    assert check.violations.equals(lo.verify(net, result).violations)
    with pytest.raises(lo.InvalidInput, match="sample must be"):
        lo.verify(net, result, sample=0)


@pytest.mark.slow
def test_workers_give_the_same_verdict(capsys):
    net, result = stressed_day()
    alone, shared = lo.verify(net, result), lo.verify(net, result, n_jobs=2, progress=True)
    assert shared.violations.equals(alone.violations) and repr(shared) == repr(alone)
    assert "40/40" in capsys.readouterr().err
