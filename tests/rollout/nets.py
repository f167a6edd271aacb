"""Small LV feeders, and their exact probabilities by trying every placement under `runpp` and `runpp_3ph`."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd

import pp_linopf as lo
from tests.helpers import built_once, empty_net

PV = pd.DataFrame({"element": "sgen", "p_mw": 0.02}, ["pv"])
PV_AND_CARS = pd.DataFrame({"element": ["sgen", "load"], "p_mw": [0.02, 0.018]}, ["pv", "car"])
NOON_AND_EVENING = pd.DataFrame({"pv": [1.0, 0.0], "car": [0.1, 1.0]})


@built_once
def street(seed=0, houses=6):
    """A house at each of the buses from 2 on, in a random tree."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, houses + 2, [20.0] + [0.4] * (houses + 1))
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    parents = [rng.integers(max(bus - 2, 1), bus) for bus in range(2, houses + 2)]
    pp.create_lines(net, parents, range(2, houses + 2), rng.uniform(0.3, 0.6, houses) / houses * 1.5, "NAYY 4x50 SE")
    pp.create_loads(net, range(2, houses + 2), rng.uniform(0.001, 0.004, houses), 0.0005, type="wye")
    net.trafo["vector_group"] = "Dyn"
    lo.add_limits(net, (0.95, 1.04))
    return net


def shares(**by_technology):
    return pd.DataFrame(by_technology, 2030 + 5 * np.arange(len(next(iter(by_technology.values())))))


def two_cases(net):
    return {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, (0.3, 1.0)))}


def breaks_under_runpp(net):
    pp.runpp(net)
    loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    return loading > 100 or not net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all()


def breaks_under_runpp_3ph(net):
    pp.runpp_3ph(net)
    vm = net.res_bus_3ph.filter(regex="^vm_").to_numpy()
    loading = max(net.res_line_3ph.loading_percent.max(), net.res_trafo_3ph.loading_percent.max())
    is_outside = (vm.min(axis=1) < net.bus.min_vm_pu) | (vm.max(axis=1) > net.bus.max_vm_pu)
    return (
        loading > 100 or is_outside.any() or (net.res_bus_3ph.unbalance_percent > net.bus.max_unbalance_percent).any()
    )


def exact_probability(net, count, p_mw=0.02):
    """Of so many balanced plants. A subset is as likely as its orders are, each drawn by weight without return."""
    net, weights = copy.deepcopy(net), net.load.get("weight_pv", pd.Series(1.0, net.load.index)).to_numpy()
    plants, total = pp.create_sgens(net, net.load.bus, 0.0), 0.0
    for chosen in itertools.combinations(np.flatnonzero(weights), count):
        net.sgen.loc[plants, "p_mw"] = p_mw * np.isin(np.arange(len(plants)), chosen)
        if breaks_under_runpp(net):
            for order in map(list, itertools.permutations(chosen)):
                total += np.prod(weights[order] / (weights.sum() - np.cumsum([0, *weights[order][:-1]])))
    return total


def exact_probability_3ph(net, count, p_mw):
    net = copy.deepcopy(net)
    plants = [pp.create_asymmetric_sgen(net, bus, type="wye") for bus in net.load.bus]
    verdicts = []
    for chosen, phases in itertools.product(
        itertools.combinations(plants, count), itertools.product("abc", repeat=count)
    ):
        net.asymmetric_sgen[["p_a_mw", "p_b_mw", "p_c_mw"]] = 0.0
        for plant, phase in zip(chosen, phases, strict=True):
            net.asymmetric_sgen.loc[plant, f"p_{phase}_mw"] = p_mw
        verdicts.append(breaks_under_runpp_3ph(net))
    return np.mean(verdicts)
