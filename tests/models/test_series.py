"""`run_pf_series` with each model, against `run_pf` with it. The first has kernels, and the second a program."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import P_ALONE, built_once, fails, feeder, random_net, slow_but, substation

ANY_TOPOLOGY = ["lindistflow", "quadratic", "analytical"]
RADIAL = ["modified_distflow", "quadratic_distflow", "socp", "piecewise_ldf", "iterative_ldf"]
WITH_OPTIONS = [lo.PiecewiseLDF(5, "total"), lo.IterativeLDF(2, 2.0), lo.Quadratic(max_deviation=0.3)]

pytestmark = [pytest.mark.filterwarnings("ignore:.*(ZIP loads share|negative losses)"), P_ALONE]


@built_once
def varied_net(seed, loops=0):
    """Lines that point either way, taps on both sides, a shift, shunts, and loads that follow the voltage."""
    net = random_net(seed, buses=9, loops=loops, sgens=0)
    net.ext_grid["bus"] = upstream = pp.create_bus(net, 110.0)
    for number in range(1 + bool(loops)):
        pp.create_transformer(net, upstream, 0, "25 MVA 110/20 kV", tap_pos=number - 2)
    low = pp.create_bus(net, 0.4)
    pp.create_transformer(net, 5, low, "0.63 MVA 20/0.4 kV", tap_pos=1, tap_side="lv")
    pp.create_load(net, low, 0.3, 0.1, const_z_p_percent=40.0, const_i_q_percent=60.0)
    net.load.loc[0, ["exponent_p", "exponent_q"]] = 1.1, 3.0
    pp.create_shunt(net, 3, -0.4, 0.01)
    pp.create_ward(net, 4, 0.1, 0.05, 0.1, -0.1)
    pp.create_sgens(net, [6, 7], 2.5, -0.3)
    pp.create_load(net, upstream, 1.0, 0.5)
    rng = np.random.default_rng(seed)
    return net, {
        ("load", "scaling"): pd.DataFrame(rng.uniform(0.2, 1.3, (11, len(net.load)))),
        ("sgen", "p_mw"): pd.DataFrame(rng.uniform(0, 4, (11, 2)) * (np.arange(11) % 2)[:, None]),
        ("ext_grid", "vm_pu"): pd.DataFrame(rng.uniform(0.98, 1.03, 11)),
    }


def assert_equals_run_pf(net, profiles, model, steps, tolerance=1e-6):
    series, twin = lo.run_pf_series(net, profiles, 1.0, model=model), copy.deepcopy(net)
    for step in steps:
        for (table, column), frame in profiles.items():
            twin[table].loc[frame.columns, column] = frame.iloc[step]
        assert lo.run_pf(twin, model).model == series.model
        for table, column in series.keys():  # noqa: SIM118
            if not column.startswith("lam_"):
                scale = 1000 if column == "loading_percent" else 100 if column.endswith("degree") else 1
                np.testing.assert_allclose(
                    series[table, column].iloc[step],
                    twin[table][column],
                    atol=scale * tolerance,
                    rtol=0,
                    err_msg=column,
                )
    return series


@pytest.mark.parametrize("model", ANY_TOPOLOGY + RADIAL + WITH_OPTIONS, ids=str)
@pytest.mark.quick_every(3)
def test_every_column_of_a_radial_net(model):
    # The conic solver of `run_pf` is the less exact of the two.
    tolerance = 2e-5 if model in ("quadratic_distflow", "socp") else 1e-6
    series = assert_equals_run_pf(*varied_net(0), model, (0, 9), tolerance)
    assert series.solver == "lu" or model in WITH_OPTIONS
    lost = series.res_line.pl_mw.to_numpy().sum() + series.res_trafo.pl_mw.to_numpy().sum()
    assert series.losses_mwh == pytest.approx(lost)


@pytest.mark.parametrize(
    ("seed", "model"), slow_but({1}, [(s, model) for s in range(1, 5) for model in ANY_TOPOLOGY[:2]])
)
def test_loops_with_unequal_taps_and_a_second_source(seed, model):
    net, profiles = varied_net(seed, loops=seed)
    pp.create_ext_grid(net, 8, 1.02, va_degree=-150.5)
    assert assert_equals_run_pf(net, profiles, model, (3, 10)).iterations == 1


@pytest.mark.parametrize("model", slow_but({"lindistflow"}, ANY_TOPOLOGY + RADIAL))
def test_a_gen_that_holds_its_voltage(model):
    net, profiles = varied_net(0)
    pp.create_gen(net, 2, 1.0, 1.02)
    del profiles["ext_grid", "vm_pu"]
    net.ext_grid["vm_pu"] = 1.0
    assert_equals_run_pf(net, profiles, model, (1,), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["exact_branch_flow", "rectangular"])
def test_the_global_models_give_the_exact_power_flow(model):
    profiles = {("load", "scaling"): pd.DataFrame({0: [0.5, 1.0]})}
    own, exact = (lo.run_pf_series(feeder(), profiles, 1.0, model=name) for name in (model, "successive"))
    np.testing.assert_allclose(own.res_bus.vm_pu, exact.res_bus.vm_pu, atol=1e-6)


@pytest.mark.parametrize("model", slow_but({"modified_distflow"}, ["modified_distflow", "quadratic", "iterative_ldf"]))
def test_controllers_see_the_models_voltages(model):
    net, scalings = substation(), [0.5, 2.5, 2.5, 0.1]
    control.DiscreteTapControl(net, 0, 1.012, 1.03)
    scaling = pd.DataFrame(dict.fromkeys(net.load.index, scalings))
    series = lo.run_pf_series(net, {("load", "scaling"): scaling}, 1.0, model=model)
    for step, net.load["scaling"] in enumerate(scalings):
        lo.apply_setpoints(net, lo.run_pf(net, model, run_control=True))
        assert series.res_trafo.tap_pos[0][step] == net.trafo.tap_pos[0] != 0
        np.testing.assert_allclose(series.res_bus.vm_pu.iloc[step], net.res_bus.vm_pu, atol=1e-7)


def test_violations_are_the_models_own():
    net = cases.get("case33bw")
    net.bus["min_vm_pu"] = 0.915  # Between the true 0.9131 and the lossless 0.9159.
    profiles = {("load", "scaling"): pd.DataFrame({0: [1.0]})}
    assert lo.run_pf_series(net, profiles, 1.0, model="lindistflow").violations.empty
    assert len(lo.run_pf_series(net, profiles, 1.0).violations)


@pytest.mark.parametrize(("model", "cause"), [("socp", "radial"), ("dc", "model must be one of")])
def test_a_model_that_cannot_take_the_net_is_refused(model, cause):
    profiles = {("load", "scaling"): pd.DataFrame({0: [1.0]})}
    net = cases.close_ties(cases.get("case33bw"))
    fails(net, lo.InvalidInput, cause, lo.run_pf_series, profiles=profiles, step_h=1.0, model=model)


def test_a_step_beyond_the_models_collapse_fails_alone():
    net = cases.get("case33bw")
    profiles = {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, (1.0, 9.0, 0.5)))}
    with pytest.warns(lo.LinopfWarning, match="1 of 3 failed"):
        result = lo.run_pf_series(net, profiles, 1.0, model="lindistflow", on_failure="skip")
    assert "collapse" in result.failed[1] and result.res_bus.vm_pu.notna().all(axis=1).tolist() == [True, False, True]
