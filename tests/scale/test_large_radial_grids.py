"""The methods that only large grids and long horizons get, against the general ones and against power flows."""

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from benchmarks import cases
from benchmarks.connections import town
from pp_linopf.studies.envelopes import on_trees
from pp_linopf.studies.hosting.screening import StepScreen
from pp_linopf.studies.outages import restoring
from tests.helpers import IDLE_TAPS, slow_but, solved, within_limits
from tests.outages.enumeration import ring_net
from tests.studies.test_envelopes import series_inside

pytestmark = IDLE_TAPS


def customers_of(net):
    return net, net.load.bus.unique()


RADIAL = {
    "33": lambda: customers_of(cases.limited("case33bw")),
    "Oberrhein": lambda: customers_of(cases.limited("oberrhein")),
    "town": lambda: customers_of(town()),
}


def assert_no_point_inside_breaks_a_limit(net, buses, result, count):
    broken = series_inside(net, buses, result, count).violations
    assert ((broken.value - broken.bound).abs() <= 2e-5 * np.maximum(broken.bound.abs(), 0.1)).all(), broken


@pytest.mark.filterwarnings("ignore:.*(at their set points|barely)")
@pytest.mark.quick_every(3)
@pytest.mark.parametrize("fairness", ["proportional", "equal", "total"])
@pytest.mark.parametrize(("name",), slow_but(["33"], RADIAL))
def test_envelopes_along_the_tree_are_safe_and_nearly_as_wide(name, fairness, monkeypatch):
    net, buses = RADIAL[name]()
    monkeypatch.setattr(on_trees, "LEAST_CONNECTIONS", 10**9)
    by_tangents = lo.run_operating_envelopes(net, buses, fairness=fairness)
    monkeypatch.setattr(on_trees, "LEAST_CONNECTIONS", 1)
    result = lo.run_operating_envelopes(net, buses, fairness=fairness)
    assert_no_point_inside_breaks_a_limit(net, buses, result, 1000)
    mean = (lambda widths: np.exp(np.log(widths).mean())) if fairness == "proportional" else np.mean
    own, best = (mean(np.append(it.export_mw, it.import_mw)) for it in (result, by_tangents))
    # The largest sum puts power where most of it is lost on its way to the bottleneck, which the tree does not see.
    assert own != best and own == pytest.approx(best, rel=0.05 if fairness == "total" else 0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*barely")
def test_envelopes_for_a_whole_utility():
    net, buses = customers_of(cases.lightly_loaded_utility())
    result = lo.run_operating_envelopes(net, buses)
    assert result.export_mw.min().min() > 0 and result.import_mw.min().min() > 0
    assert_no_point_inside_breaks_a_limit(net, buses, result, 200)
    pp.runpp(corner := solved(net, result, (0, "export")))
    assert within_limits(corner, 1e-5) and corner.res_trafo.loading_percent.max() > 90


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*barely")
@pytest.mark.parametrize("options", [{}, {"kind": "load", "cos_phi": -0.95}, {"shape": True}])
@pytest.mark.parametrize("code", ["1-MV-rural--2-sw", "1-LV-rural2--2-sw"])
def test_ruling_steps_out_changes_no_capacity(code, options, monkeypatch):
    net, profiles = cases.get(code), cases.simbench_profiles(code, 60, 60)
    lo.add_limits(net)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    if "shape" in options:
        options = {"shape": (sun := profiles["sgen", "p_mw"].iloc[:, -1]) / sun.max()}
    screens, screen_of = [], StepScreen.of
    monkeypatch.setattr(StepScreen, "of", lambda *arguments: screens.append(screen_of(*arguments)) or screens[-1])
    screened = lo.run_hosting_capacity(net, profiles=profiles, step_h=0.25, **options).capacity
    assert screens and all(screens)
    monkeypatch.setattr(StepScreen, "of", lambda *_: None)
    expected = lo.run_hosting_capacity(net, profiles=profiles, step_h=0.25, **options).capacity
    assert (expected.p_mw > 0).all()
    np.testing.assert_allclose(screened.p_mw, expected.p_mw, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:the net breaks its limits even without")
@pytest.mark.quick_every(10)
@pytest.mark.parametrize("seed", range(10))
def test_the_gap_of_a_large_restoration_covers_what_it_has_not_tried(seed, monkeypatch):
    best = lo.run_restoration(ring_net(seed, 14), {"line": [0]}, 3)
    monkeypatch.setattr(restoring, "_LARGE_GRID", 1)
    monkeypatch.setattr(restoring, "_MOST_WORK_IF_LARGE", 100)
    result = lo.run_restoration(net := ring_net(seed, 14), {"line": [0]}, 3)
    assert within_limits(solved(net, result), 1e-4) and result.operations <= 3
    assert result.objective * (1 - result.gap) - 1e-6 <= best.objective <= result.objective + 1e-6
