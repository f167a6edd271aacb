"""Every net that pandapower bundles, and SimBench's."""

import copy
import inspect

import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import IDLE_TAPS, assert_exact, assert_reproduces_runpp, fails, relax, without_controls

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*grid equivalent")]

TOO_LARGE = {"case3120sp", "case6470rte", "case6495rte", "case6515rte", "case9241pegase"}
BUNDLED = [
    name
    for name, function in inspect.getmembers(pn, inspect.isfunction)
    if function.__module__.startswith("pandapower.networks")
    and all(
        p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values()
    )
    and name not in TOO_LARGE | {"case11_iwamoto"}  # runpp does not converge on the last
]
SIMBENCH = [
    f"1-{grid}--{scenario}-sw"
    for grid in (
        "LV-rural1",
        "LV-semiurb4",
        "LV-urban6",
        "MV-rural",
        "MV-semiurb",
        "MV-urban",
        "MV-comm",
        "HV-mixed",
        "HV-urban",
    )
    for scenario in range(3)
]


def holds_or_can_be_relaxed(net):
    try:
        lo.run_opf(net)
    except lo.Infeasible as error:
        relax(net, error.violations)
        lo.run_opf(net)
    assert_exact(net)


@pytest.mark.parametrize("name", BUNDLED)
@pytest.mark.filterwarnings("ignore:gen .*with no min_p_mw")
def test_bundled(name):
    net = getattr(pn, name)()
    # runpp applies its tolerance in per unit, which on a 100 MVA base is coarse for a low-voltage net.
    assert_reproduces_runpp(without_controls(copy.deepcopy(net)), 1e-10 if net.bus.vn_kv.max() < 20 else 1e-8)
    if name == "case145":  # The exception that docs/background/algorithms.md lists.
        fails(net, lo.Infeasible, "max_loading_percent")
        return
    if not len(net.poly_cost):
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
        net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
        net.trafo["controllable"] = (
            (net.trafo.tap_changer_type == "Ratio") & (net.trafo.tap_step_percent > 0) & net.trafo.tap_min.notna()
        )
        pp.create_sgen(
            net,
            net.bus.index[-1],
            0.0,
            controllable=True,
            min_p_mw=0.0,
            max_p_mw=0.02,
            min_q_mvar=-0.01,
            max_q_mvar=0.01,
        )
    holds_or_can_be_relaxed(net)


@pytest.mark.parametrize("code", SIMBENCH)
@IDLE_TAPS
def test_simbench(code):
    assert_reproduces_runpp(without_controls(cases.get(code)))
    net = cases.market(code, max_vm_pu=1.07)
    net.trafo["tap_changer_type"], net.trafo["controllable"] = "Ratio", True
    holds_or_can_be_relaxed(net)
