"""The table in docs/background/models.md says truly which model carries which device."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController.QModels import QModelQVCurve

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.models.registry import MODELS
from tests.helpers import flexible, two_bus


@pytest.fixture(scope="module")
def feeder():
    net = two_bus(2.0, price=None, length_km=8.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    return net


def generators(net, model):
    pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=5.0))
    lo.run_opf(net, model, {"voltage_deviation": 100} if model == "lindistflow" else "losses")
    return net.res_sgen.p_mw[0] > 1.5


def limits(net, model):
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=5.0)), "sgen", 90.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    net.bus["min_vm_pu"] = 0.995
    lo.run_opf(net, model)
    return net.res_bus.vm_pu[1] == pytest.approx(0.995, abs=1e-5)


def taps(net, model):
    cases.add_substation(net).bus.loc[1, "min_vm_pu"] = 1.02
    lo.run_opf(net, model)
    return net.res_trafo.tap_pos[0] <= -3


def shunt_steps(net, model):
    pp.create_shunt(net, 1, -0.5, step=0, max_step=4, controllable=True)
    net.bus["min_vm_pu"] = 0.989
    lo.run_opf(net, model)
    return net.res_shunt.step[0] in (2, 3, 4)


def shedding(net, model):
    net.load["shedding_cost_eur_per_mw"], net.bus["min_vm_pu"] = 1000.0, 0.993
    lo.run_opf(net, model)
    return 0.9 < net.res_load.p_mw[0] < 1.1


def zip_loads(net, model):
    net.load["const_z_p_percent"], net.ext_grid["vm_pu"] = 100.0, 1.04
    exact = copy.deepcopy(net)
    pp.runpp(exact)
    lo.run_opf(net, model)
    return net.res_load.p_mw[0] == pytest.approx(exact.res_load.p_mw[0], abs=0.01)


def storage(net, model):
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.create_storage(net, 1, 0.0, 1.0, soc_percent=50.0, **flexible(min_p_mw=-1.0, max_p_mw=1.0))
    result = lo.run_multiperiod(net, {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: [10.0, 90.0]})}, 1.0, model)
    return np.allclose(result["res_storage", "p_mw"][0], [0.5, -0.5], atol=1e-3)


def loops(net, model):
    net.line = pd.concat([net.line] * 2, ignore_index=True)
    lo.run_opf(net, model)
    return np.allclose(net.res_line.p_from_mw, 1.0, atol=0.02)


def stepping_controller(net, model):
    control.DiscreteTapControl(cases.add_substation(net), 0, 1.02, 1.04)
    net.trafo["controllable"] = False
    lo.run_opf(net, model, run_control=True)
    return net.res_trafo.tap_pos[0] == -2


def curve_controller(net, model):
    curve = QModelQVCurve({"vm_points_pu": (0.9, 1.0), "q_points_pu": (1.0, 0.0)})
    control.DERController(net, pp.create_sgen(net, 1, 0.1, sn_mva=2.0, controllable=False), q_model=curve)
    lo.run_opf(net, model, run_control=True)
    return net.res_sgen.q_mvar[0] == pytest.approx(20 * (1 - net.res_bus.vm_pu[1]), abs=1e-4)


def three_phases(net, model):
    net = cases.get("ieee37")
    lo.run_opf_3ph(net, model)
    return lo.verify(net).max_vm_error_pu < 1e-3


DEVICES = {
    "P and Q": generators,
    "Limits, costs": limits,
    "Taps": taps,
    "Shunt steps": shunt_steps,
    "Shedding": shedding,
    "ZIP loads": zip_loads,
    "Storage": storage,
    "Loops": loops,
    "Three phases": three_phases,
    "Stepping controllers": stepping_controller,
    "Curves": curve_controller,
}


def documented():
    text = (Path(__file__).parents[2] / "docs" / "background" / "models.md").read_text(encoding="utf-8")
    lines = text.split("## Which model carries what")[1].split("\n## ")[0].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|"))
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.quick_every(3)
def test_table(feeder, model, device):
    net = copy.deepcopy(feeder)
    if documented()[model][device] == "yes":
        assert DEVICES[device](net, model)
    else:
        with pytest.raises((lo.InvalidInput, lo.LinopfWarning), match=model):
            DEVICES[device](net, model)
