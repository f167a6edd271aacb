"""Envelopes for many customers and on meshed nets, against power flows of random points."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from benchmarks.connections import town
from tests.helpers import assert_exact, feeder, slow_but, within_limits
from tests.studies.test_connections import envelope_case
from tests.studies.test_plants import two_islands


def highest_voltage_inside():
    net, day = cases.get("1-HV-urban--2-sw"), cases.simbench_profiles("1-HV-urban--2-sw", 1, 20)
    for (table, column), frame in day.items():
        net[table][column] = frame.iloc[72]
    lo.add_limits(net)
    net.gen["controllable"] = False
    return net, [172, 358, 269, 69, 220, 42, 186, 361, 290, 97, 351, 210]


def closed_oberrhein():
    net = cases.close_ties(cases.limited("oberrhein"))
    return net, net.load.bus.unique()[::6]


def transmission():
    net = cases.limited("case30")
    net.gen["controllable"], net.load["scaling"] = False, 0.6
    net.gen["p_mw"] *= 0.6
    return net, net.load.bus.unique()[::2]


NETS = {
    "closed 33": lambda: envelope_case("meshed"),
    "HV": highest_voltage_inside,
    "closed Oberrhein": closed_oberrhein,
    "case30": transmission,
    "town": lambda: (net := town(), net.load.bus),
}


def series_inside(net, buses, result, count):
    """Half of the points are corners. The power flows over time are pinned to runpp elsewhere."""
    export, taken, rng = result.export_mw.to_numpy(), result.import_mw.to_numpy(), np.random.default_rng(0)
    shares = rng.uniform(-1, 1, (count, len(buses))) + rng.uniform(-1, 1, (count, 1))
    shares = np.where(np.arange(count)[:, None] % 2, np.sign(shares), shares.clip(-1, 1))
    net = copy.deepcopy(net)
    units = pp.create_sgens(net, list(buses), 0.0, sn_mva=1e4, controllable=False)
    powers = pd.DataFrame(shares * np.where(shares > 0, export, taken), columns=units)
    return lo.run_pf_series(net, {("sgen", "p_mw"): powers}, 1.0)


@pytest.mark.filterwarnings("ignore:.*(stay at their set points|is controllable|has no)")
@pytest.mark.parametrize("fairness", ["proportional", "equal", "total"])
@pytest.mark.parametrize(("name",), slow_but(("closed 33",), NETS))
@pytest.mark.quick_every(3)
def test_no_point_inside_breaks_a_limit(name, fairness):
    net, buses = NETS[name]()
    result = lo.run_operating_envelopes(net, buses, fairness=fairness)
    assert result.iterations and np.isfinite(result.objective) and result.export_mw.sum().sum() > 0
    broken = series_inside(net, buses, result, 400 if name == "town" else 10_000).violations
    assert ((broken.value - broken.bound).abs() <= 2e-5 * np.maximum(broken.bound.abs(), 0.1)).all(), broken


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*stay at their set points")
def test_voltage_that_peaks_between_the_corners():
    net, buses = highest_voltage_inside()
    result, share = lo.run_operating_envelopes(net, buses), np.array([-1, 1, -1, 1, -1, 0, 0.5, 1, 1, 1, 1, 1])
    pp.create_sgens(net, buses, share * np.where(share > 0, result.export_mw.iloc[0], result.import_mw.iloc[0]))
    pp.runpp(net)
    assert within_limits(net, 1e-5)


@pytest.mark.parametrize("fairness", ["proportional", "equal", "total"])
@pytest.mark.parametrize(("name",), slow_but(("radial",), ["radial", "meshed", "oberrhein"]))
@pytest.mark.quick_every(3)
def test_tangents_agree_with_the_optimisation(name, fairness):
    net, buses = envelope_case(name)
    own, optimised = (lo.run_operating_envelopes(net, buses, fairness=fairness, solver=it) for it in (None, "piqp"))
    assert own.objective == pytest.approx(optimised.objective, rel=2e-3)
    if fairness == "proportional":
        np.testing.assert_allclose(own.export_mw, optimised.export_mw, rtol=5e-3)
    assert_exact(net, own)


@pytest.mark.parametrize("solver", [None, "piqp"])
def test_overloaded_export_side_keeps_its_import_limits(solver):
    net = feeder()
    pp.create_sgen(net, 3, 16.0)
    with pytest.raises(lo.Infeasible, match="broken_limits='tolerate'"):
        lo.run_operating_envelopes(net, [3], solver=solver)
    result = lo.run_operating_envelopes(net, [3], broken_limits="tolerate", solver=solver)
    net.line["max_loading_percent"] = lo.run_pf(net, "successive").res_line.loading_percent.loc[0].clip(lower=100)
    net.sgen["p_mw"] = 0.0
    expected = 16.0 + lo.run_hosting_capacity(net, [3], "load").objective
    assert result.export_mw.iloc[0, 0] < 1e-3 and result.import_mw.iloc[0, 0] == pytest.approx(expected, rel=1e-4)


def test_broken_limit_in_another_island_does_not_count():
    net = two_islands()
    export = lo.run_operating_envelopes(net, [3]).export_mw.iloc[0, 0]
    assert export == pytest.approx(lo.run_hosting_capacity(net, [3]).objective, rel=1e-5)


def test_the_largest_sum_does_not_swing_past_a_far_limit():
    """Bus 2 is next to the source, and its voltage peaks only at some 200 MW."""
    net = cases.limited("case33bw")
    result = lo.run_operating_envelopes(net, net.load.bus, fairness="total")
    assert result.objective == pytest.approx(219.2, rel=0.005)  # As solver="piqp" finds it.
