"""Studies of one moment around the net's controllers, against searches with `runpp(run_control=True)`."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest

import pp_linopf as lo
from tests.controllers import nets
from tests.controllers.nets import LAWS, controlled, holds, operated, with_plant
from tests.helpers import losses, slow_but

BOTH = "discrete tap and q of v"


def assert_holds(net, result=None):
    check = lo.verify(net, result)
    assert check.ok, check.violations
    assert check.max_vm_error_pu < 1e-5


def holds_at(net, table, label, p_mw):
    net[table].at[label, "p_mw"] = p_mw
    return holds(net)


def first_break(net, bus, kind="generation", stride=0.25):
    """Walk up from zero, and bisect the first stride that breaks a limit."""
    net, table = copy.deepcopy(net), "sgen" if kind == "generation" else "load"
    new = (pp.create_sgen if kind == "generation" else pp.create_load)(net, bus, 0.0)
    high = next(p_mw for p_mw in itertools.count(stride, stride) if not holds_at(net, table, new, p_mw))
    low = high - stride
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if holds_at(net, table, new, middle) else (low, middle)
    return low


@pytest.mark.parametrize(("law",), slow_but((BOTH, "continuous tap and q of v", "remote q", "capacitor"), LAWS))
@pytest.mark.quick_every(3)
def test_least_curtailment_holds(law):
    net = controlled(law, 1, sun=0.4)
    with_plant(net, 12.0, 1.0, vm_pu=(0.85, 1.17) if "stop" in law else (0.9, 1.07))
    lo.run_opf(net, objective="curtailment", run_control=True)
    assert_holds(net)


@pytest.mark.parametrize(("seed",), slow_but((), range(4)))
def test_least_curtailment_matches_a_grid_search(seed):
    net = with_plant(controlled(BOTH, seed, sun=0.5), 12.0, vm_pu=(0.94, 1.05))
    lo.run_opf(net, objective="curtailment", run_control=True)
    found, twin = net.res_sgen.p_mw[3], copy.deepcopy(net)
    assert holds_at(twin, "sgen", 3, found - 1e-4)
    assert not any(holds_at(twin, "sgen", 3, p_mw) for p_mw in np.arange(found + 0.01, 12.0, 0.3))


@pytest.mark.slow
def test_optimum_is_found_under_a_steep_curve():
    net = with_plant(nets.substation_with_feeder(1, sun=0.9), 6.0, vm_pu=(0.9, 1.06))
    net.sgen.loc[:2, "sn_mva"] = 12.0
    nets.inverters(net, damping_coef=8)
    lo.run_opf(net, objective="curtailment", run_control=True)
    assert_holds(net)


@pytest.mark.slow
def test_capacity_of_several_buses_does_not_jump_a_broken_range():
    net = with_plant(controlled("compounded discrete tap", 1, sun=0.2), 0.0, vm_pu=(0.92, 1.04))
    nets.at_rating(nets.bank(net))
    net.sgen["p_mw"] = 0.5
    alone, together = (lo.run_hosting_capacity(net, [7], simultaneous=it, run_control=True) for it in (False, True))
    assert together.objective == pytest.approx(alone.objective, rel=5e-3)


def test_optimiser_may_not_pick_a_tap_inside_the_dead_band():
    """Higher voltage means lower losses, and the band has room for several positions."""
    net = with_plant(nets.discrete_tap(nets.substation_with_feeder(2, sun=0.0), 0.9, 1.1), 0.5, 0.2, vm_pu=(0.85, 1.1))
    lo.run_opf(net, objective="losses", run_control=True)
    assert net.res_trafo.tap_pos[0] == net.trafo.tap_pos[0]
    local = losses(net)

    net.trafo["controllable"] = True
    with pytest.warns(
        lo.LinopfWarning, match="trafo 0: controllable, so it is optimised, and controller 0 is set aside"
    ):
        lo.run_opf(net, objective="losses", run_control=True)
    assert net.res_trafo.tap_pos[0] != net.trafo.tap_pos[0]
    assert losses(net) < 0.98 * local
    assert_holds(net)


def test_one_of_a_controllers_sgens_is_set_aside():
    net = with_plant(controlled("q of v", 1, sun=0.9), 0.0)
    net.sgen = net.sgen.assign(
        controllable=[False, True, False], min_p_mw=0.0, max_p_mw=2.7, min_q_mvar=-1.0, max_q_mvar=1.0
    )
    with pytest.warns(lo.LinopfWarning, match="sgen 1: controllable"):
        lo.run_opf(net, objective={"curtailment": 10.0, "losses": 1.0}, run_control=True)
    on_curve = np.interp(net.res_bus.vm_pu[net.sgen.bus], *nets.CURVE.values()) * net.sgen.sn_mva
    assert np.isclose(net.res_sgen.q_mvar, on_curve, atol=1e-5).tolist() == [True, False, True]
    assert_holds(net)


def test_limit_that_the_controllers_cannot_keep_is_named():
    net = with_plant(controlled("discrete tap at its stop", 0), 2.0)
    with pytest.raises(lo.Infeasible) as caught:
        lo.run_opf(net, objective="curtailment", run_control=True)
    assert caught.value.violations.limit[0] == "max_vm_pu"


@pytest.mark.parametrize(
    ("law", "seed", "kind"),
    slow_but(
        ("q of v",),
        [
            (BOTH, 1, "generation"),
            ("discrete tap", 0, "generation"),
            ("discrete tap", 2, "load"),
            ("q of v", 1, "generation"),
            ("continuous tap and q of v", 3, "load"),
            ("tap, capacitor and saturation", 2, "generation"),
            ("compounded discrete tap", 1, "generation"),
            ("remote q", 1, "generation"),
        ],
    ),
)
@pytest.mark.slow
def test_hosting_capacity_matches_bisection(law, seed, kind):
    net = with_plant(controlled(law, seed, sun=0.2), 0.0, vm_pu=(0.92, 1.08))
    result = lo.run_hosting_capacity(net, [3, 7], kind, run_control=True)
    assert result.capacity.p_mw[7] == pytest.approx(first_break(net, 7, kind, stride=1.0), rel=5e-3)
    assert_holds(net, result)


@pytest.mark.slow
def test_capacity_is_the_first_limit_of_a_broken_range():
    """The far end reaches its limit just before the busbar makes the tap step down, which mends it for a while."""
    net = nets.substation_with_feeder(1, sun=0.0)
    net.trafo["vkr_percent"] = 6.0
    with_plant(nets.discrete_tap(net), 0.0, vm_pu=(0.9, 1.1))
    twin = copy.deepcopy(net)
    plant, sizes, highest = pp.create_sgen(twin, 3, 0.0), np.arange(0.5, 9.0, 0.5), []
    for twin.sgen.at[plant, "p_mw"] in sizes:
        highest.append(operated(twin).res_bus.vm_pu[3])
    drop = int(np.diff(highest).argmin())
    assert highest[drop + 1] < highest[drop] - 0.005
    net.bus.loc[3, "max_vm_pu"] = highest[drop] - 0.001
    expected = first_break(net, 3, stride=0.5)
    assert expected < sizes[drop]
    assert lo.run_hosting_capacity(net, [3], run_control=True).capacity.p_mw[3] == pytest.approx(expected, rel=5e-3)
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.0, "min_q_mvar": -1e-3, "max_q_mvar": 1e-3}
    pp.create_sgen(net, 5, 0.0, controllable=True, **limits)
    assert lo.run_hosting_capacity(net, [3], run_control=True).capacity.p_mw[3] == pytest.approx(expected, rel=5e-3)


@pytest.mark.slow
def test_hosting_capacity_with_help_and_for_several_buses():
    net = with_plant(controlled(BOTH, 1, sun=0.2), 1.0, 0.5, bus=6)
    alone = lo.run_hosting_capacity(net, [3, 7], run_control=True)
    together = lo.run_hosting_capacity(net, [3, 7], simultaneous=True, run_control=True)
    assert together.objective >= alone.capacity.p_mw.max() * 0.999
    assert_holds(net, alone)
    assert_holds(net, together)
    net.sgen["controllable"] = False
    assert (lo.run_hosting_capacity(net, [3, 7], run_control=True).capacity.p_mw < alone.capacity.p_mw).all()


@pytest.mark.parametrize(("law",), slow_but((), [BOTH, "q of v", "continuous tap", "capacitor"]))
def test_no_point_inside_the_envelopes_breaks_a_limit(law):
    net = with_plant(controlled(law, 1, sun=0.2), 0.0)
    result = lo.run_operating_envelopes(net, [4, 7], run_control=True)
    low, high = -result.import_mw.to_numpy()[0], result.export_mw.to_numpy()[0]
    assert (high > 0.3).all() and (low < -0.1).all()
    customers = pp.create_sgens(net, [4, 7], 0.0)
    corners = list(itertools.product(*zip(low, high, strict=True)))
    for net.sgen.loc[customers, "p_mw"] in [*corners, *np.random.default_rng(0).uniform(low, high, (20, 2))]:
        assert holds(net, 1e-4)


def test_envelopes_follow_the_controllers():
    net = with_plant(controlled("q of v", 1, sun=0.2), 0.0)
    result = lo.run_operating_envelopes(net, [7], run_control=True)
    capacity = lo.run_hosting_capacity(net, [7], run_control=True).capacity.p_mw[7]
    assert result.export_mw.iloc[0, 0] == pytest.approx(capacity, rel=2e-3)
    assert_holds(net, result)


@pytest.mark.parametrize(("law",), slow_but(("q of v",), ["q of v", BOTH, "continuous tap"]))
def test_capability_area_and_set_point(law):
    net = with_plant(controlled(law, 1, sun=0.2), 4.0, 1.5)
    area = lo.run_capability_area(net, 6, run_control=True)
    assert_holds(net, area)
    p_mw, q_mvar = area.points[["p_mw", "q_mvar"]].mean()
    assert lo.run_setpoint(net, p_mw, q_mvar, run_control=True).distance_mva < 1e-4
    assert_holds(net)


@pytest.mark.parametrize(("law",), slow_but((BOTH,), [BOTH, "continuous tap", "remote voltage"]))
def test_reconfiguration_matches_enumeration(law):
    net = with_plant(controlled(law, 3, sun=0.9), 0.0, vm_pu=(0.9, 1.1))
    pp.create_line_from_parameters(net, 1, 7, 2.0, 0.3, 0.35, 10.0, 0.5, in_service=False, max_loading_percent=100)
    trees = []
    for opened in net.line.index:
        twin = copy.deepcopy(net)
        twin.line["in_service"] = twin.line.index != opened
        if not pp.topology.unsupplied_buses(twin) and (twin := operated(twin)) is not None:
            trees.append(losses(twin))
    lo.run_reconfiguration(net, run_control=True)
    assert losses(net) == pytest.approx(min(trees), rel=1e-4)
    assert_holds(net)


def test_linear_model_takes_a_stepping_tap_and_refuses_a_curve():
    net = with_plant(controlled("discrete tap", 1, sun=0.2))
    lo.run_opf(net, "lindistflow", "curtailment", run_control=True)
    assert lo.verify(net).max_vm_error_pu < 0.01
    with pytest.raises(lo.InvalidInput, match=r"'lindistflow' cannot optimise around controller 1 \(DERController"):
        lo.run_opf(nets.inverters(net), "lindistflow", "curtailment", run_control=True)
