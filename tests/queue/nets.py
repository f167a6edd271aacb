"""Small nets and queues, and their offers by bisection with `runpp`, one request after the other."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from tests.helpers import CABLE, built_once, empty_net

SHAPES = pd.DataFrame({"sun": [0.0, 1.0, 0.6], "wind": [0.9, 0.3, 0.7], "shift": [0.4, 0.8, 1.0]})


@built_once
def two_feeders(seed=0):
    """Buses 2 to 4 and 5 to 7 behind the busbar 1, with all that `calc_sc` needs. Their places are in metres."""
    rng, net = np.random.default_rng(seed), empty_net()
    places = [(0, -300), (0, 0), *((x, 0) for x in (3e3, 6e3, 9e3, -3e3, -6e3, -9e3))]
    pp.create_buses(net, 8, [110.0] + [20.0] * 7, geodata=places, min_vm_pu=0.96, max_vm_pu=1.04)
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=3000.0, rx_max=0.1, s_sc_min_mva=1500.0, rx_min=0.1)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100.0)
    pp.create_lines(net, [1, 2, 3, 1, 5, 6], range(2, 8), rng.uniform(3, 6, 6), "NA2XS2Y 1x95 RM/25 12/20 kV")
    net.line = net.line.assign(max_loading_percent=100.0, endtemp_degree=80.0)
    pp.create_loads(net, range(2, 8), rng.uniform(0.2, 0.7, 6), 0.1)
    pp.create_sgen(net, 6, 1.0, sn_mva=1.1, k=1.2)
    return net


def three_steps(net):
    return {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, (0.3, 0.6, 1.0)))}


def random_queue(seed, elements=("sgen", "sgen", "load", "sgen")):
    rng = np.random.default_rng(seed)
    is_load = np.array(elements) == "load"
    return pd.DataFrame(
        {
            "element": elements,
            "p_mw": rng.uniform(2, 9, len(elements)),
            "bus": [rng.choice(np.arange(2, 8), 2, replace=False).tolist() for _ in elements],
            "shape": np.where(is_load, "shift", rng.choice(["sun", "wind"], len(elements))),
            "cos_phi": np.where(is_load, -0.95, rng.choice([1.0, -0.98], len(elements))),
        }
    )


def catalogue():
    rows = [
        ("replace_line", CABLE, 0.0, 70e3),
        ("parallel_line", CABLE, 0.0, 90e3),
        ("new_line", CABLE, 5e3, 100e3),
        ("replace_trafo", "40 MVA 110/20 kV", 900e3, 0.0),
    ]
    return pd.DataFrame(rows, columns=["measure", "std_type", "cost_eur", "cost_eur_per_km"])


def largest(holds, most, rounds=13):
    if holds(most):
        return most
    low, high = 0.0, most
    for _ in range(rounds):
        low, high = ((low + high) / 2, high) if holds((low + high) / 2) else (low, (low + high) / 2)
    return low


class ByHand:
    """The net at each step, with a plant for each of `placed`: its bus, and the P + jQ that it feeds in by step."""

    def __init__(self, net, profiles, run_control=False):
        self.net, self.profiles, self.run_control = copy.deepcopy(net), profiles, run_control
        self.units = dict(zip(net.bus.index, pp.create_sgens(self.net, net.bus.index, 0.0), strict=True))
        self.steps = range(len(next(iter(profiles.values()))))

    def solved(self, placed, step):
        net = self.net
        for (table, column), frame in self.profiles.items():
            net[table].loc[frame.columns, column] = frame.iloc[step].to_numpy()
        power = dict.fromkeys(self.units, 0j)
        for bus, by_step in placed:
            power[bus] += by_step[step]
        net.sgen.loc[list(self.units.values()), ["p_mw", "q_mvar"]] = [(s.real, s.imag) for s in power.values()]
        pp.runpp(net, run_control=self.run_control)
        return net

    def excess(self, placed, step):
        """In pu of voltage, with a point of loading counting as 0.001."""
        net = self.solved(placed, step)
        vm, branches = net.res_bus.vm_pu, (net[f"res_{own}"].loading_percent - 100 for own in ("line", "trafo"))
        return max(
            (vm - net.bus.max_vm_pu).max(), (net.bus.min_vm_pu - vm).max(), *(own.max() / 1e3 for own in branches)
        )

    def change(self, without, placed, step):
        before = self.solved(without, step).res_bus.vm_pu.to_numpy().copy()
        return np.abs(self.solved(placed, step).res_bus.vm_pu.to_numpy() - before).max()

    def holds(self, placed, steps=None):
        return all(self.excess(placed, step) <= 1e-7 for step in steps or self.steps)


def fed_in(request, p_mw, direction=None):
    """By step. `p_mw` is a size, or the MW at each step."""
    direction = direction or (-1 if request.element == "load" else 1)
    cos_phi = getattr(request, "cos_phi", 1.0)
    output = p_mw * SHAPES[request.shape].to_numpy() if np.isscalar(p_mw) else p_mw
    return output * complex(direction, np.sqrt(1 - cos_phi**2) / cos_phi)
