"""Cones, exact models, capability areas and set points."""

import copy
import sys

import numpy as np
import pandapower as pp
import pytest
from matplotlib.path import Path

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import assert_exact, assert_unchanged, fails, random_net, slow_but, solved

slow = pytest.mark.slow


def corners(result):
    return result.points.p_mw.to_numpy() + 1j * result.points.q_mvar.to_numpy()


def radii(result):
    return np.abs(corners(result) - complex(*result.base))


def test_socp_is_inexact_without_the_penalty_and_exact_with_it():
    net = cases.OPF_SET["33 congested"]()
    with pytest.warns(lo.LinopfWarning, match="not exact"):
        loose = lo.run_opf(net, lo.SOCP(penalty=0), "curtailment")
    assert loose.cone_residual > 1e-3 and loose.penalty == 0 and not lo.verify(net).ok
    tight = lo.run_opf(net, "socp", "curtailment")
    assert tight.cone_residual < 1e-3 and tight.penalty > 0 and tight.solver == "clarabel"
    assert lo.verify(net).ok and lo.verify(net).max_vm_error_pu < 1e-5
    with pytest.warns(lo.LinopfWarning, match="not exact"):
        lo.run_opf(net, lo.SOCP(penalty=max(tight.penalty - 0.1, 0)), "curtailment")


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "clarabel"}, {"solver": "highs"}, {"solver": "highs", "solver_options": {"mip_rel_gap": 1e-5}}],
)
@slow
def test_socp_with_whole_positions_needs_no_scip(options):
    net = cases.add_substation(cases.get("case33bw"), (14, 30))
    assert lo.run_opf(net, "socp", **options).objective == pytest.approx(0.130778, rel=2e-4)
    assert (net.res_trafo.tap_pos[0], *net.res_shunt.step) == (-6, 2, 5)


@pytest.mark.parametrize("model", ["exact_branch_flow", "rectangular"])
@pytest.mark.parametrize("taps", ["discrete", "continuous"])
@slow
def test_global_models_confirm_the_local_optimum(model, taps):
    net = cases.small_flexible()
    net.load[["exponent_p", "exponent_q"]] = np.nan
    local = lo.run_opf(net, taps=taps).objective
    result = lo.run_opf(net, model, taps=taps)
    assert result.objective == pytest.approx(local, rel=4e-4) and result.gap < 1e-3 and result.solver == "pyomo:scip"
    assert_exact(net)


@pytest.mark.slow
def test_rectangular_on_a_loop():
    net = random_net(2, buses=4, loops=1)
    local, prices = lo.run_opf(net).objective, net.res_bus.lam_p.copy()
    assert lo.run_opf(net, "rectangular").objective == pytest.approx(local, rel=1e-4)
    assert net.res_bus.lam_p.tolist() == pytest.approx(prices.tolist(), rel=1e-2)
    assert_exact(net)


def test_global_model_reports_infeasibility():
    net = random_net(2, buses=4, sgens=0)
    net.line["max_loading_percent"] = 1.0
    fails(net, lo.Infeasible, "max_loading_percent", model="exact_branch_flow")


@slow
def test_missing_scip_says_how_to_install_it():
    import subprocess

    code = (
        "import sys; sys.modules['pyscipopt'] = None; import pp_linopf as lo; lo.run_opf(lo.networks.case33bw(), "
        "'rectangular')"
    )
    assert "extra 'scip'" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


@pytest.fixture(scope="module")
def area():
    return lo.run_capability_area(cases.flexible_33())


@pytest.mark.slow
def test_reference_area(area):
    net, points = cases.flexible_33(), corners(area)
    assert len(points) == 20 and 10.2 < area.area == pytest.approx((points.conj() * np.roll(points, -1)).imag.sum() / 2)
    extremes = [points.real.min(), points.real.max(), points.imag.min(), points.imag.max()]
    assert extremes == pytest.approx([-2.1147, 3.3634, 1.7264, 3.7151], abs=5e-3)
    for vertex, point in enumerate(points):
        assert complex(*solved(net, area, vertex).res_ext_grid.iloc[0]) == pytest.approx(point, abs=1e-6)
    assert_exact(net, area)
    assert area.area > lo.run_capability_area(net, directions="rays").area


def test_setpoints_inside_are_met_and_one_outside_is_nearest(area):
    net, points, rng = cases.flexible_33(), corners(area), np.random.default_rng(0)
    drawn = rng.uniform(area.points.min(), area.points.max(), (200, 2))
    inside = drawn[Path(area.points.to_numpy()).contains_points(drawn)][:50] @ [1, 1j]
    diameter = np.abs(points[:, None] - points).max()
    for target in [*inside, *(points + np.roll(points, 1)) / 2]:
        assert lo.run_setpoint(net, target.real, target.imag).distance_mva < 0.005 * diameter
    result = lo.run_setpoint(net, -4.0, 1.0)
    assert result.distance_mva == pytest.approx(np.abs(points - (-4 + 1j)).min(), abs=5e-3)
    assert abs(complex(*solved(net).res_ext_grid.iloc[0]) - (-4 + 1j)) == pytest.approx(result.distance_mva)
    fails(net, lo.Infeasible, "tolerance_mva", study=lo.run_setpoint, p_mw=-4.0, q_mvar=1.0, tolerance_mva=0.1)


@pytest.mark.parametrize(("seed", "rays"), [(0, 6), *((seed, 20) for seed in range(3))])
@slow
def test_rays_against_the_global_optimum(seed, rays):
    net = cases.small_flexible(seed)
    exact, local, conic = (
        lo.run_capability_area(net, rays, directions="rays", model=model)
        for model in ("exact_branch_flow", "successive", "socp")
    )
    assert np.angle(
        (corners(local) - complex(*local.base)) * np.exp(-2j * np.pi * np.arange(rays) / rays)
    ) == pytest.approx(0, abs=1e-5)
    assert radii(local) == pytest.approx(radii(exact), rel=0.01)
    assert np.median(np.abs(radii(conic) / radii(exact) - 1)) < 0.01
    assert_exact(net, local)


@slow
def test_two_step_is_near_direct():
    net = cases.small_flexible()
    direct, rounded = (lo.run_capability_area(net, method=method) for method in ("direct", "two_step"))
    assert rounded.area == pytest.approx(direct.area, rel=0.05)
    assert (rounded["res_trafo", "tap_pos"] % 1 == 0).all().all()
    assert_exact(net, rounded)


@pytest.mark.parametrize("name", slow_but(["33 meshed"], ["Oberrhein", "1-MV-rural--0-sw", "33 meshed"]))
def test_real_and_meshed_nets(name):
    net = cases.OPF_SET[name]()
    net.trafo["max_loading_percent"] = 25.0
    before = copy.deepcopy(net)
    result = lo.run_capability_area(net, 8)
    assert_unchanged(net, before)
    assert_exact(net, result)
    assert result.area > 1 and (
        not len(net.trafo) or result["res_trafo", "loading_percent"].max().max() == pytest.approx(25)
    )


@pytest.mark.slow
def test_one_of_several_ext_grids():
    net = cases.OPF_SET["Oberrhein"]()
    one, both = lo.run_capability_area(net, 6, ext_grid=1), lo.run_capability_area(net, 6, ext_grid=[0, 1])
    assert one.points.p_mw.tolist() == one["res_ext_grid", "p_mw"][1].tolist() and one.area < both.area
    fails(net, lo.InvalidInput, "ext_grid", study=lo.run_capability_area, ext_grid=7)


@pytest.mark.parametrize("directions", ["adaptive", "rays"])
def test_no_flexibility_is_a_point(directions):
    result = lo.run_capability_area(cases.get("case33bw"), directions=directions)
    assert result.area == 0 and corners(result).tolist() == pytest.approx([3.91768 + 2.43514j], abs=1e-5)


def test_loads_and_storage_are_flexibility():
    net = cases.get("case33bw")
    net.load.loc[0, "shedding_cost_eur_per_mw"] = 1e4
    pp.create_storage(net, 2, 0.0, 1.0, controllable=True, min_p_mw=-0.5, max_p_mw=0.5, min_q_mvar=0.0, max_q_mvar=0.0)
    assert lo.run_capability_area(net).area == pytest.approx(1.0 * 0.06, rel=0.02)


@pytest.mark.parametrize("model", ["successive", "socp"])
@slow
def test_a_day_equals_its_steps(model):
    net = cases.flexible_33()
    profiles = cases.scaled_profiles(net, np.array([0.5, 0.55, 0.9]), np.array([4.0, 5.0, 10.0]))
    areas = lo.run_capability_areas(net, profiles, n_points=10, model=model)
    assert list(areas) == [0, 1, 2] and lo.verify(net, areas[1]).ok
    net.load["scaling"], net.sgen["max_p_mw"] = 0.55, 0.5
    alone = lo.run_capability_area(net, 10, model=model)
    assert areas[1].area == pytest.approx(alone.area, rel=0.01)
    assert areas[1].iterations <= alone.iterations


@slow
def test_largest_case():
    net = cases.large_flexible()
    result = lo.run_capability_area(net)
    assert len(result.points) == 20 and result["res_trafo", "tap_pos"].shape[1] == 9
    assert_exact(net, result)
