"""The keywords that studies share."""

import copy
import functools
import inspect
import pydoc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.contingency import run_contingency
from pandapower.timeseries import OutputWriter, run_timeseries

import pp_linopf as lo
from tests.helpers import assert_same_results, fails, feeder, solved, substation

POWER_FLOWS = ("run_pf", "run_rollout")
OPTIMISING = [name for name in lo.__all__ if name.startswith("run_") and not name.startswith(POWER_FLOWS)]


@pytest.mark.parametrize("name", OPTIMISING)
def test_shared_keywords_show_in_help(name):
    study = getattr(lo, name)
    for keyword in ("solver", "solver_options", "time_limit_s"):
        assert inspect.signature(study).parameters[keyword].default is None
        assert pydoc.render_doc(study).count(keyword) >= 2


def test_automatic_angles_follow_runpp():
    net = substation()
    for has_high_voltage_ring in (False, True):
        if has_high_voltage_ring:
            far = pp.create_bus(net, 110.0)
            pp.create_lines(net, [4, far], [far, 4], 5.0, "149-AL1/24-ST1A 110.0")
        lo.run_opf(net, calculate_voltage_angles="auto")
        reference = solved(net)
        pp.runpp(reference, calculate_voltage_angles="auto")
        assert (abs(reference.res_bus.va_degree[0]) > 100) == has_high_voltage_ring
        assert_same_results(net, reference)


def test_warm_lines_report_their_resistance():
    net = feeder()
    net.line["temperature_degree_celsius"] = [20.0, 50.0, 80.0]
    lo.run_opf(net, consider_line_temperature=True)
    reference = solved(net)
    pp.runpp(reference, consider_line_temperature=True)
    np.testing.assert_allclose(net.res_line.r_ohm_per_km, reference.res_line.r_ohm_per_km)


def test_an_array_is_no_flag():
    fails(feeder(), lo.InvalidInput, "run_control", run_control=np.array([1, 2]))


exact_flow = functools.partial(lo.run_pf, model="successive")


def with_second_line():
    net = feeder()
    net.line = pd.concat([net.line, net.line.iloc[:1]], ignore_index=True)
    return net


def test_run_contingency_passes_its_own_keywords_on():
    net, cases = with_second_line(), {"line": {"index": [0, 3]}}
    pp.set_user_pf_options(net, pf_options_nminus1={"trafo_model": "pi"})
    expected = run_contingency(copy.deepcopy(net), cases, raise_errors=True)
    found = run_contingency(net, cases, contingency_evaluation_function=exact_flow, raise_errors=True)
    np.testing.assert_allclose(found["line"]["max_loading_percent"], expected["line"]["max_loading_percent"], rtol=1e-5)


def test_run_timeseries_passes_its_own_keywords_on():
    net, cases = with_second_line(), {"line": {"index": [0]}}
    writer = OutputWriter(net, output_path=None, log_variables=[("res_line", "max_loading_percent")])
    in_each_step = {"run_control_fct": run_contingency, "contingency_evaluation_function": exact_flow, "recycle": False}
    run_timeseries(
        net, start_step=1, stop_step=2, verbose=False, nminus1_cases=cases, raise_errors=True, **in_each_step
    )
    expected = run_contingency(with_second_line(), cases)["line"]["max_loading_percent"]
    np.testing.assert_allclose(writer.output["res_line.max_loading_percent"].loc[2], expected, rtol=1e-5)
