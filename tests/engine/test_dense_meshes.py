"""A grid that is too densely meshed for the kernels' elimination gets the same answers by SciPy's factors."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf.kernels import elimination
from pp_linopf.solvers.drivers.interior_point import layout
from tests.helpers import built_once, empty_net

SHAPE = np.linspace(0.4, 1.0, 11)


@built_once
def mesh(buses=14, lines=40):
    rng, net = np.random.default_rng(3), empty_net()
    pp.create_buses(net, buses + 1, [20.0] * buses + [110.0])
    pp.create_ext_grid(net, buses, 1.02)
    pp.create_transformer(net, buses, 0, "40 MVA 110/20 kV")
    start = np.append(np.arange(buses - 1), rng.integers(buses, size=lines))
    end = np.append(np.arange(1, buses), (start[buses - 1 :] + rng.integers(1, buses, size=lines)) % buses)
    pp.create_lines_from_parameters(net, start, end, rng.uniform(4, 9, len(start)), 0.5, 0.35, 0.0, 0.2)
    pp.create_loads(net, range(1, buses), 7.0 / buses, 2.0 / buses)
    pp.create_sgens(net, [5, 9], 1.0, sn_mva=30.0)
    lo.add_limits(net, (0.9, 1.04))
    return net


@pytest.fixture
def make_dense(monkeypatch):
    """From this call on, any elimination counts as too dense."""

    def forget():
        elimination._plan.cache_clear()
        layout._recent.clear()

    def make_dense():
        monkeypatch.setattr(elimination, "_MOST_UPDATES", 0)
        forget()

    yield make_dense
    forget()


def assert_flows_as_runpp(net, profiles, steps):
    result = lo.run_pf_series(net, profiles, 1.0)
    for step in steps:
        twin = copy.deepcopy(net)
        for (table, column), frame in profiles.items():
            twin[table].loc[frame.columns, column] = frame.loc[step]
        pp.runpp(twin)
        for table, column in (("res_bus", "vm_pu"), ("res_line", "p_from_mw"), ("res_ext_grid", "q_mvar")):
            np.testing.assert_allclose(result[table, column].loc[step], twin[table][column], atol=1e-6)
    return result


def test_power_flows_with_a_moving_tap_and_source_and_loads_that_follow_the_voltage(make_dense):
    make_dense()
    net = mesh()
    net.load.loc[0, "const_z_p_percent"], net.trafo["oltc"] = 60.0, True
    profiles = {
        ("load", "scaling"): pd.DataFrame({2: 4 * SHAPE}),
        ("trafo", "tap_pos"): pd.DataFrame({0: np.arange(11) % 3}),
        ("ext_grid", "vm_pu"): pd.DataFrame({0: 1 + SHAPE / 50}),
    }
    assert assert_flows_as_runpp(net, profiles, [0, 4, 10]).solver == "lu"


def with_gen(net):
    pp.create_gen(net, 7, 1.0, 1.01, controllable=False)
    return net


def curtailed(net, rule):
    net.sgen["p_mw"] = 30.0
    lo.make_controllable(net, "sgen")
    sun = {("sgen", "p_mw"): pd.DataFrame({0: [1.0, 30.0], 1: [1.0, 25.0]})}
    return lo.run_curtailment(net, sun, rule, step_h=1.0).res_sgen.p_mw.sum(axis=1)


def controlled_flows(net):
    pp.control.DiscreteTapControl(net, 0, 0.98, 1.0)
    return lo.run_pf_series(net, PROFILES, 1.0, run_control=True).res_bus.vm_pu


PROFILES = {("load", "scaling"): pd.DataFrame({2: [1.0, 5.0]})}
STUDIES = {
    "linear currents": lambda net: lo.run_pf_series(net, PROFILES, 1.0, model="quadratic").res_bus.vm_pu,
    "controllers": controlled_flows,
    "hosting": lambda net: lo.run_hosting_capacity(net, [4, 11]).capacity.p_mw,
    "envelopes": lambda net: lo.run_operating_envelopes(net, [4, 11]).export_mw,
    "pro rata": lambda net: curtailed(net, "pro_rata"),
    "least energy": lambda net: curtailed(net, "optimal"),
}


@pytest.mark.slow
@pytest.mark.parametrize("prepare", [copy.copy, with_gen], ids=["slack alone", "with a gen"])
@pytest.mark.parametrize("study", STUDIES)
def test_studies_agree_with_the_kernels(make_dense, study, prepare):
    expected = STUDIES[study](prepare(mesh()))
    make_dense()
    np.testing.assert_allclose(STUDIES[study](prepare(mesh())), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_mesh_that_really_is_too_dense():
    net = mesh(800, 12_000)
    with pytest.raises(elimination.TooDense):
        elimination.plan(800, net.line.from_bus.to_numpy(), net.line.to_bus.to_numpy())
    assert_flows_as_runpp(net, PROFILES, [1])
