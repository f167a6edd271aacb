"""Seeded grids with controllers, and pandapower's own control loop as their reference."""

import copy

import numpy as np
import pandapower as pp
import pandapower.control as control
from pandapower.control.controller.DERController import PQVAreas as areas
from pandapower.control.controller.DERController import QModels as models

import pp_linopf as lo
from tests.helpers import Rerun, built_once, empty_net

CURVE = {"vm_points_pu": (0.92, 0.98, 1.02, 1.08), "q_points_pu": (0.44, 0.0, 0.0, -0.44)}
"""IEEE 1547's category B."""

FEEDER = list(range(2, 8))


def q_of_v():
    return models.QModelQVCurve(dict(CURVE))


@built_once
def substation_with_feeder(seed, windings=2, parallel=1, sun=None):
    """Bus 1 is the busbar, and `FEEDER` a random tree with three sgens. A third winding feeds bus 8."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_bus(net, 110.0)
    pp.create_buses(net, 7, 20.0)
    pp.create_ext_grid(net, 0, rng.uniform(0.98, 1.05))
    tap = {
        "tap_side": rng.choice(["hv", "lv" if windings == 2 else "mv"]),
        "tap_neutral": 0,
        "tap_min": -4,
        "tap_max": 4,
    }
    tap |= {"tap_step_percent": 1.5, "tap_pos": rng.integers(-2, 3), "tap_changer_type": "Ratio"}
    for _ in range(parallel * (windings == 2)):
        pp.create_transformer_from_parameters(net, 0, 1, 16.0 / parallel, 110, 20, 0.4, 12.0, 10, 0.1, 150, **tap)
    if windings == 3:
        pp.create_load(net, pp.create_bus(net, 10.0), 2.0, 0.8)
        rated = (110, 20, 10, 25, 16, 10, 11.0, 10.0, 12.0, 0.3, 0.3, 0.3, 15, 0.1)
        pp.create_transformer3w_from_parameters(net, 0, 1, 8, *rated, **tap)
    for bus in FEEDER:
        parent = rng.integers(max(bus - 2, 1), bus)
        pp.create_line_from_parameters(net, parent, bus, rng.uniform(1, 3), 0.3, 0.35, 10.0, 0.5)
        pp.create_load(net, bus, (p_mw := rng.uniform(0.1, 1.2)), 0.35 * p_mw)
    for bus in (4, 6, 7):
        pp.create_sgen(net, bus, 3.0 * (rng.uniform(0.0, 1.0) if sun is None else sun), sn_mva=3.0)
    return net


def discrete_tap(net, low=1.0, high=1.02, **options):
    for index in net.trafo.index.tolist():
        control.DiscreteTapControl(net, index, low, high, **options)
    for index in net.trafo3w.index.tolist():
        control.DiscreteTapControl(net, index, low, high, side="mv", element="trafo3w", **options)
    return net


def continuous_tap(net, vm_pu=1.02, **options):
    for index in net.trafo.index.tolist():
        control.ContinuousTapControl(net, index, vm_pu, tol=1e-8, **options)
    for index in net.trafo3w.index.tolist():
        control.ContinuousTapControl(net, index, vm_pu, tol=1e-8, side="mv", element="trafo3w", **options)
    return net


def inverters(net, q_model=None, sgens=(0, 1, 2), **options):
    control.DERController(net, list(sgens), q_model=q_of_v() if q_model is None else q_model, **options)
    return net


def compounded(net, variable="p_hv_mw", points=((-6, 0, 6), (0.99, 1.01, 1.04)), **options):
    """The last controller's set point follows the transformer's load."""
    curve = control.Characteristic(net, *points)
    control.VmSetTapControl(net, net.controller.index[-1], curve.index, variable, tol=1e-8, **options)
    return net


def bank(net, q_mvar=-0.8, vm_pu=1.02, **options):
    shunt = pp.create_shunt(net, 5, q_mvar, step=1, max_step=4)
    control.DiscreteShuntController(net, shunt, vm_pu, tol=0.012, **options)
    return net


def station(net, mode, set_point, table="res_trafo", column="q_hv_mvar", inputs=(0,), sgens=(1, 2), **options):
    on, shares = [True] * len(sgens), [1.0, 3.0][: len(sgens)]
    columns = [column] * len(inputs)
    return control.BinarySearchControl(
        net, True, "sgen", "q_mvar", list(sgens), on, shares, table, columns, list(inputs), set_point, mode, tol=1e-8,
        **options,
    )  # fmt: skip


def voltage_droop(net):
    search = station(net, "V_ctrl_Q_droop", 1.02, "res_trafo", "q_hv_mvar", [0], bus_idx=5)
    control.DroopControl(net, 100.0, search.index, "V_ctrl_Q_droop", bus_idx=5, tol=1e-8, vm_set_pu_bsc=1.02)


def reactive_droop(net):
    search = station(net, "Q_ctrl_V_droop", 0.5, bus_idx=5)
    band = {"vm_set_lb": 1.0, "vm_set_ub": 1.01, "q_set_mvar_bsc": 0.5}
    control.DroopControl(net, 10.0, search.index, "Q_ctrl_V_droop", bus_idx=5, tol=1e-8, **band)


def gen_with_droop(net):
    gen, mode = pp.create_gen(net, 5, 1.0, 1.01, controllable=False), "V_ctrl_Q_droop_local"
    search = control.BinarySearchControl(
        net, True, "gen", "vm_pu", [gen], [True], [1], "res_gen", "q_mvar", [gen], 1.02, mode, tol=1e-8, bus_idx=5
    )
    control.VDroopControl_local(net, 60.0, search.index, 5, mode, tol=1e-8, q_set_mvar=0.2, vm_set_pu_bsc=1.02)


def along_curve(net, column, points, reads=("res_bus", "vm_pu", 7), kind=control.Characteristic):
    control.CharacteristicControl(net, "sgen", column, 2, *reads, kind(net, *points).index, tol=1e-8)


def at_rating(net, **options):
    net.sgen["p_mw"] = 2.99
    inverters(net, saturate_sn_mva=3.0, **options)


def on_two_levels(net):
    discrete_tap(inverters(net), level=1)


COS_PHI_OF_V = {"vm_points_pu": (0.95, 0.99, 1.01, 1.07), "cosphi_points": (0.95, 1.0, 1.0, -0.95)}
COS_PHI_OF_P = {"p_points_pu": (0.0, 0.5, 1.0), "cosphi_points": (1.0, 1.0, -0.9)}
POLYGON = ((0.1, 0.2, 1, 1, 0.2, 0.1), (0.05, 0.3, 0.3, -0.2, -0.2, -0.05), (0.3, 0.3, 0, -0.3, -0.3, 0))

LAWS = {
    "discrete tap": discrete_tap,
    "discrete tap at its stop": lambda net: discrete_tap(net, 1.13, 1.15),
    "discrete tap by step": lambda net: control.DiscreteTapControl.from_tap_step_percent(net, [0], 1.01),
    "continuous tap": continuous_tap,
    "continuous tap at its stop": lambda net: continuous_tap(net, 0.88),
    "continuous tap without stops": lambda net: continuous_tap(net, 0.93, check_tap_bounds=False),
    "compounded discrete tap": lambda net: compounded(discrete_tap(net, vm_set_pu=1.01)),
    "compounded discrete tap, set first": lambda net: compounded(discrete_tap(net, vm_set_pu=1.01), order=-1),
    "compounded continuous tap": lambda net: compounded(continuous_tap(net)),
    "compounded by current": lambda net: compounded(continuous_tap(net), "loading_percent", ((0, 60), (1.0, 1.04))),
    "capacitor": bank,
    "reactor": lambda net: bank(net, 0.6, 1.0, bus_index=4, reset_at_init=True),
    "q of v": inverters,
    "q of v, strongly damped": lambda net: inverters(net, damping_coef=6),
    "constant q": lambda net: inverters(net, models.QModelConstQ([0.1, -0.2, 0.3])),
    "cos phi as sine": lambda net: inverters(net, models.QModelCosphiP(-0.9)),
    "cos phi": lambda net: inverters(net, models.QModelCosphiPQ(0.9)),
    "cos phi of p": lambda net: inverters(net, models.QModelCosphiPCurve(dict(COS_PHI_OF_P))),
    "cos phi of v": lambda net: inverters(net, models.QModelCosphiVCurve(dict(COS_PHI_OF_V)), damping_coef=4),
    "area 4120": lambda net: inverters(net, models.QModelConstQ(0.6), pqv_area=areas.PQVArea4120V2(2018, False)),
    "area 4130": lambda net: inverters(net, models.QModelConstQ(-0.6), pqv_area=areas.PQVArea4130V1(220, False)),
    "area 4110": lambda net: inverters(net, models.QModelConstQ(0.4), pqv_area=areas.PQArea4110()),
    "area 4105": lambda net: inverters(net, pqv_area=areas.PQArea4105(1)),
    "statcom": lambda net: inverters(net, pqv_area=areas.PQAreaSTATCOM(-0.1, 0.05)),
    "saturated, q first": at_rating,
    "saturated, p first": lambda net: at_rating(net, q_prio=False),
    "saturated at a power factor": lambda net: at_rating(net, q_model=models.QModelCosphiPQ(-0.9)),
    "remote voltage": lambda net: station(net, "V_ctrl", 1.02, "res_bus", "vm_pu", [5]),
    "remote q": lambda net: station(net, "Q_ctrl", 0.7, "res_trafo", "q_lv_mvar", [0], input_inverted=[True]),
    "remote cos phi": lambda net: station(net, "PF_ctrl_cap", 0.95),
    "remote tan phi": lambda net: station(net, "tan_phi_ctrl", 0.2),
    "voltage with droop": voltage_droop,
    "q with droop": reactive_droop,
    "gen with droop": gen_with_droop,
    "characteristic q of v": lambda net: along_curve(net, "q_mvar", ((0.96, 1.0, 1.08), (0.5, 0.0, -1.0))),
    "characteristic p of v": lambda net: along_curve(net, "p_mw", ((1.0, 1.12), (2.0, 0.0))),
    "spline q of p": lambda net: along_curve(
        net, "q_mvar", ((0, 1, 2, 3), (0, -0.1, -0.5, -1.2)), ("sgen", "p_mw", 2), control.SplineCharacteristic
    ),
    "discrete tap and q of v": lambda net: inverters(discrete_tap(net)),
    "continuous tap and q of v": lambda net: inverters(continuous_tap(net)),
    "tap, capacitor and saturation": lambda net: at_rating(bank(discrete_tap(net))),
    "tap and remote q": lambda net: station(discrete_tap(net), "Q_ctrl", 0.5),
    "two levels": on_two_levels,
}


def controlled(law, seed, **shape):
    net = substation_with_feeder(seed, **shape)
    LAWS[law](net)
    return net


def run_control(net, rounds=200):
    """pandapower's own loop. `Rerun` knows no shunt steps, and the searches of a station need their cold starts."""
    cold = control.DiscreteShuntController, control.BinarySearchControl
    if any(isinstance(controller, cold) for controller in net.controller.object):
        pp.runpp(net, run_control=True, max_iter=rounds)
    else:
        control.run_control(net, max_iter=rounds, run=Rerun(taps=True))


def operated(net, rounds=200):
    """A copy after pandapower's own loop, or None if that does not converge."""
    net = copy.deepcopy(net)
    try:
        run_control(net, rounds)
    except (pp.ControllerNotConverged, pp.LoadflowNotConverged):
        return None
    return net


def holds(net, tolerance=0.0):
    """Whether the controllers come to rest within the limits."""
    if (net := operated(net)) is None:
        return False
    vm, loadings = net.res_bus.vm_pu, [net[f"res_{name}"].loading_percent for name in ("line", "trafo", "trafo3w")]
    in_band = (vm <= net.bus.max_vm_pu + tolerance) & (vm >= net.bus.min_vm_pu - tolerance)
    return bool(in_band.all() and all((loading <= 100 + 100 * tolerance).all() for loading in loadings))


def with_plant(net, p_mw=8.0, q_mvar=0.0, bus=7, vm_pu=(0.94, 1.06)):
    """Limits, and a plant that may be curtailed."""
    lo.add_limits(net, vm_pu)
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    limits = {"min_p_mw": 0.0, "max_p_mw": p_mw, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
    if p_mw:
        plant = pp.create_sgen(net, bus, p_mw, **limits)
        net.sgen["controllable"] = net.sgen.index == plant
    return net
