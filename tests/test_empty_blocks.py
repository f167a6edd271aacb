"""Nets on which some block of a kernel is empty: no branches, no smooth rows, no limits, no units.

A kernel checks no index, so a fault here can end the interpreter. The studies therefore run in a child process, which
names each case before it starts. The reference is the same study without kernels, and where it can be, a sum by hand.
"""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from pp_linopf.kernels import compiling
from pp_linopf.opf import methods
from tests import shortcuts
from tests.helpers import built_once, empty_net

MODELS = (
    "successive", "lindistflow", "modified_distflow", "iterative_ldf", "piecewise_ldf", "quadratic_distflow", "socp",
    "quadratic",
)  # fmt: skip
NETS = {
    "one_bus": {"buses": 1},
    "fused": {"link": "switch"},
    "islands": {"link": None},
    "bare_bus": {"buses": 1, "limits": False, "costs": False},
    "bare_source": {"buses": 1, "limits": False, "costs": False, "load_mw": None},
    "no_units": {"load_mw": None},
    "no_limits": {"limits": False},
    "no_costs": {"costs": False},
    "idle": {"load_mw": 0.0},
}


@built_once
def degenerate(buses=2, link="line", limits=True, costs=True, load_mw=1.0):
    """A source at the first bus, and a load and a PV plant at the last. Without a link, each bus has a source."""
    net = empty_net()
    last = pp.create_buses(net, buses, 20.0, **({"min_vm_pu": 0.95, "max_vm_pu": 1.05} if limits else {}))[-1]
    for bus in (0,) if link else net.bus.index:
        source = pp.create_ext_grid(net, bus, s_sc_max_mva=1e3, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
        if costs:
            pp.create_poly_cost(net, source, "ext_grid", 50.0)
    if last and link == "switch":
        pp.create_switch(net, 0, 1, "b")
    if last and link == "line":
        zero_sequence = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.6, "c0_nf_per_km": 0.0}
        pp.create_line_from_parameters(net, 0, 1, 2.0, 0.3, 0.2, 0.0, 0.2, **zero_sequence)
        pp.create_switch(net, 0, 0, "l")
    if limits:
        net.line["max_loading_percent"] = 100.0
        net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -1.0, 5.0
    if load_mw is not None:
        pp.create_load(net, last, load_mw, q_mvar=load_mw / 4)
        pp.create_sgen(net, last, load_mw / 2)
    return net


def profiles(net, steps, price=50.0):
    wave = np.cos(np.arange(steps))
    found = {("ext_grid", "vm_pu"): 1.0 + 0.01 * wave, ("load", "scaling"): 0.8 + 0.2 * wave}
    found["sgen", "p_mw"] = net.sgen.p_mw.sum() * (0.6 - 0.4 * wave)
    if len(net.poly_cost):
        found["ext_grid", "import_eur_per_mw"] = found["ext_grid", "export_eur_per_mw"] = price + 20.0 * wave
    return {
        key: pd.DataFrame(dict.fromkeys(net[key[0]].index, values)) for key, values in found.items() if len(net[key[0]])
    }


def with_free_pv(net):
    net.sgen[["controllable", "min_p_mw", "min_q_mvar", "max_q_mvar"]] = True, 0.0, 0.0, 0.0
    net.sgen["max_p_mw"] = net.sgen.p_mw
    return net


def with_battery(net, p_mw=0.5, e_mwh=1.0, efficiency_percent=95.0):
    pp.create_storage(
        net, net.bus.index[-1], 0.0, e_mwh, soc_percent=50.0, controllable=True, min_p_mw=-p_mw, max_p_mw=p_mw,
        min_q_mvar=0.0, max_q_mvar=0.0, efficiency_percent=efficiency_percent,
    )  # fmt: skip
    return net


def balanced(net, result):
    """Without branches nothing is lost, so the sources supply what the units draw."""
    if not len(net.line):
        signs = {"ext_grid": 1, "sgen": 1, "load": -1, "storage": -1}
        left = sum(sign * result[f"res_{name}", "p_mw"].sum(axis=1) for name, sign in signs.items() if len(net[name]))
        np.testing.assert_allclose(left, 0.0, atol=1e-5)
    return result


# Each study returns the figures that are the same for all its optimal answers.


def pf_series(net, model, steps):
    result = balanced(net, lo.run_pf_series(net, profiles(net, steps), 1.0, model=model))
    return np.hstack([result["res_bus", "vm_pu"], result["res_bus", "va_degree"], result["res_ext_grid", "p_mw"]])


def multiperiod(net, model, steps, price=50.0, **options):
    result = lo.run_multiperiod(with_free_pv(net), profiles(net, steps, price=price), 1.0, model, **options)
    return balanced(net, result).objective


def storage(net, model, steps, price=50.0, **battery):
    return multiperiod(with_battery(net, **battery), model, steps, price)


def ramps(net, model, steps):
    with_battery(net).storage["max_ramp_mw_per_h"] = 0.1
    return multiperiod(net, model, steps)


def peak(net, model, steps):
    net.ext_grid["peak_cost_eur_per_mw"] = 100.0
    return storage(net, model, steps)


def cars(net, model, steps):
    stay = {"load": pp.create_load(net, net.bus.index[-1], 0.0), "arrival": 0, "departure": steps}
    return multiperiod(net, model, steps, charging=pd.DataFrame([stay | {"e_mwh": 0.2, "max_p_mw": 0.3}]))


def windows(net, model, steps):
    return multiperiod(with_battery(net), model, 2 * steps, window=steps)


def three_phases(net, model, steps, battery=False):
    net = with_battery(net) if battery else net
    return lo.run_multiperiod_3ph(with_free_pv(net), profiles(net, steps), 1.0, model).objective


def curtailment(net, _, steps, rule):
    """At times there is more sun than the source may take."""
    net.sgen["p_mw"] *= 8.0
    result = lo.run_curtailment(with_free_pv(net), profiles(net, steps), rule, step_h=1.0, on_failure="raise")
    return balanced(net, result)["res_ext_grid", "p_mw"]


def hosting(net, model, steps, **options):
    return lo.run_hosting_capacity(net, profiles=profiles(net, steps), step_h=1.0, model=model, **options).capacity.p_mw


def envelopes(net, model, steps):
    result = lo.run_operating_envelopes(net, net.bus.index[-1:], profiles(net, steps), step_h=1.0, model=model)
    return np.hstack([result.export_mw, result.import_mw])


def contingencies(net, model, _):
    return lo.run_contingencies(net, {"bus": net.bus.index}, model=model, on_failure="raise").cases.lost_mw


def restoration(net, model, _):
    return lo.run_restoration(net, {"line": [0]} if len(net.line) else {"bus": net.bus.index[-1:]}, model=model).lost_mw


def reconfiguration(net, model, steps):
    net.switch["controllable"] = True
    return lo.run_reconfiguration(net, model=model, profiles=profiles(net, steps), step_h=1.0).objective


def capability(net, model, _):
    with_free_pv(net).sgen["max_q_mvar"] = net.sgen.p_mw / 2
    result = lo.run_capability_area(net, 8, net.ext_grid.index[-1], model=model)
    return result.points[["p_mw", "q_mvar"]].agg(["min", "max"])


def sizing(net, model, steps):
    candidates = lo.Candidates(
        net.bus.index[-1:], np.full(steps, 0.5), pv_mw=(0, 1), storage_mw=(0, 1), storage_mwh=(0, 2),
        pv_eur_per_mw=10.0, storage_eur_per_mw=1.0, storage_eur_per_mwh=1.0,
    )  # fmt: skip
    return lo.run_sizing(net, profiles(net, steps), candidates, 1.0, model=model).objective


def comparison(net, model, steps):
    return lo.compare_models(with_free_pv(net), [model], profiles(net, steps), 1.0).true_objective


RULES = ("optimal", "pro_rata", "lifo")
WITH_EACH_MODEL = {
    **{study.__name__: study for study in (pf_series, multiperiod, storage, ramps, peak, cars, sizing)},
    **{study.__name__: study for study in (contingencies, restoration, reconfiguration)},
    "no_power": partial(storage, p_mw=0.0),
    "no_energy": partial(storage, e_mwh=0.0),
    "windows": windows,
}
SLOW_STUDIES = {"envelopes": envelopes, "comparison": comparison}
STUDIES = {
    **WITH_EACH_MODEL,
    # At negative prices a battery would charge and discharge at once, which brings in the kernels of `battery.py`.
    "negative_prices": partial(storage, price=-30.0),
    "negative_prices_no_energy": partial(storage, price=-30.0, e_mwh=0.0),
    "negative_prices_no_power": partial(storage, price=-30.0, p_mw=0.0),
    "three_phases": three_phases,
    "three_phases_storage": partial(three_phases, battery=True),
    **{rule: partial(curtailment, rule=rule) for rule in RULES},
    "hosting": hosting,
    "hosting_together": partial(hosting, simultaneous=True),
    "hosting_curtailed": partial(hosting, max_curtailment=0.05),
    "capability": capability,
    **SLOW_STUDIES,
}


def outcome(study, net, model, steps):
    return np.asarray(STUDIES[study](degenerate(**NETS[net]), model, steps), float)


def cases():
    """Each study on one bus and on every third other net, with the models and the numbers of steps in turn.

    Eight steps fill one chunk of a kernel, and nine leave spare lanes in a second.
    """
    for row, study in enumerate(STUDIES):
        for column, net in enumerate(NETS):
            if not column or ((row + column) % 3 == 0 and study not in SLOW_STUDIES):
                model = MODELS[(row + column) % len(MODELS)] if study in WITH_EACH_MODEL else "successive"
                yield study, net, model, (9, 8, 9, 7, 1)[(row * column) % 5]
    for model in MODELS:
        yield from (("pf_series", net, model, 9) for net in ("bare_source", "islands", "idle"))
        yield "storage", "one_bus", model, 9


def agree_without_kernels():
    methods.LEAST_NODE_STEPS = 0
    for study, net, model, steps in cases():
        print(study, net, model, steps, flush=True)
        if study in RULES and degenerate(**NETS[net]).sgen.empty:
            with pytest.raises(lo.InvalidInput, match="no controllable sgen"):
                outcome(study, net, model, steps)
            continue
        found = outcome(study, net, model, steps)
        with patch.object(compiling, "ready", return_value=False):
            expected = outcome(study, net, model, steps)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def collapse_without_limits():
    """The line cannot carry 5000 MW. No limit says so, and so none is the cause of the cut."""
    net = degenerate(limits=False)
    net.sgen["p_mw"] = 5000.0
    result = lo.run_curtailment(with_free_pv(net), profiles(net, 9), step_h=1.0, on_failure="raise")
    assert result.curtailment.curtailed_mwh.sum() > 0 and result.causes.empty
    for rule in ("pro_rata", "lifo"):
        by_rule = lo.run_curtailment(net, profiles(net, 9), rule, step_h=1.0, on_failure="raise")
        assert by_rule.objective == pytest.approx(result.objective, rel=1e-3) and by_rule.causes.empty


def battery_on_one_bus():
    """The net draws 0.5 MW. A lossless battery moves all of that from the dear hours to the cheap ones."""
    net, steps = with_battery(degenerate(buses=1, costs=False), efficiency_percent=100.0), methods.LEAST_NODE_STEPS
    price = pd.DataFrame({0: np.resize([30.0, 70.0], steps)})
    prices = {("ext_grid", "import_eur_per_mw"): price, ("ext_grid", "export_eur_per_mw"): price}
    result = lo.run_multiperiod(net, prices, 1.0)
    assert result.solver == "interior_point"
    assert result.objective == pytest.approx(30.0 * steps / 2, rel=1e-6)


def in_child(*checks):
    names = [check.__name__ for check in checks]
    command = [sys.executable, "-X", "faulthandler", "-m", "tests.test_empty_blocks", *names]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)


@pytest.mark.slow
def test_a_battery_on_a_net_of_one_bus():
    child = in_child(battery_on_one_bus)
    assert child.returncode == 0, child.stderr


@pytest.mark.slow
def test_every_study_on_nets_with_empty_blocks():
    child = in_child(collapse_without_limits, agree_without_kernels)
    assert child.returncode == 0, f"{child.stdout.splitlines()[-1:]}\n{child.stderr}"


if __name__ == "__main__":
    shortcuts.collect_garbage_seldom()
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", category=RuntimeWarning, module="pp_linopf")
    for name in sys.argv[1:]:
        globals()[name]()
