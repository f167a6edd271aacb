"""The keywords that studies share."""

import inspect
import pydoc

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from tests.helpers import assert_same_results, fails, feeder, solved, substation

OPTIMISING = [name for name in lo.__all__ if name.startswith("run_") and not name.startswith("run_pf")]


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
