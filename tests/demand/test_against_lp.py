"""Each device, in every model that carries time and on the fast path, against a linear program."""

import numpy as np
import pytest

import pp_linopf as lo
from pp_linopf.opf import methods
from tests.demand.plate import DEVICES, STEP_H, household, least_cost
from tests.helpers import CUT_STAYS, slow_but

pytestmark = CUT_STAYS

EVERYTHING = DEVICES[1:]
MODELS = (
    "lindistflow",
    "modified_distflow",
    "iterative_ldf",
    "piecewise_ldf",
    "quadratic_distflow",
    "socp",
    "quadratic",
)


@pytest.fixture(params=["sequential", "interior_point"])
def driver(request, monkeypatch):
    monkeypatch.setattr(methods, "LEAST_NODE_STEPS", 0 if request.param == "interior_point" else np.inf)
    return request.param


def assert_cheapest(net, profiles, charging, **options):
    result = lo.run_multiperiod(net, profiles, STEP_H, charging=charging, **options)
    assert result.objective == pytest.approx(least_cost(net, profiles, charging), rel=1e-4)
    return result


@pytest.mark.parametrize("device", ["tariff", *DEVICES])
def test_each_device(device, driver):
    result = assert_cheapest(*household(1, [device]))
    assert (result.solver == "interior_point") == (driver == "interior_point")


@pytest.mark.parametrize("device", ["cars", "heat_pump", "band", "ramp", "floor", "peak"])
def test_each_device_changes_the_cost(device):
    """So that the agreement above is no accident of a limit that never binds."""
    net, profiles, charging = household(1, [device])
    with_it = least_cost(net, profiles, charging)
    for table in ("sgen", "load", "ext_grid"):
        net[table] = net[table].drop(columns=["max_ramp_mw_per_h", "peak_cost_eur_per_mw"], errors="ignore")
    net.load["shedding_floor_mw"] = 0.0
    for key in set(profiles) & {("storage", "drain_mw"), ("load", "min_e_mwh")}:
        profiles[key] = profiles[key] / 2
    assert least_cost(net, profiles, None) < with_it - 0.01 * abs(with_it)


@pytest.mark.parametrize("seed", slow_but([0], range(30)))
def test_all_devices_together(seed, driver):
    net, profiles, charging = household(seed, EVERYTHING)
    result = assert_cheapest(net, profiles, charging)
    assert (result.solver == "interior_point") == (driver == "interior_point")
    summary = result.summary()
    assert summary["cost_eur"] + 150 * summary["shed_mwh"] == pytest.approx(result.objective)
    assert lo.verify(net, result, sample=2).ok


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:.*(not exact|not tight|cone)")
@pytest.mark.quick_every(3)
def test_every_model(model):
    assert_cheapest(*household(2, EVERYTHING), model=model)


@pytest.mark.parametrize(
    ("seed", "window", "overlap"), slow_but([0], [(seed, 5 + seed, seed % 4) for seed in range(12)])
)
def test_windows_keep_every_limit_and_pay_one_peak(seed, window, overlap):
    net, profiles, charging = household(seed, EVERYTHING)
    result = lo.run_multiperiod(net, profiles, STEP_H, window=window, overlap=overlap, charging=charging)
    summary = result.summary()
    assert result.objective >= least_cost(net, profiles, charging) - 1e-6
    assert summary["cost_eur"] + 150 * summary["shed_mwh"] == pytest.approx(result.objective, rel=1e-6)
    assert summary["peak_cost_eur"] == pytest.approx(
        net.ext_grid.peak_cost_eur_per_mw[0] * result.res_ext_grid.p_mw[0].clip(lower=0).max()
    )
    assert lo.verify(net, result, sample=1).ok
