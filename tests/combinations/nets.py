"""A small ring with a day of profiles, and the same inputs written out by hand."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

from tests.helpers import built_once, empty_net

TIE = 5
"""The label of the open switch, and of its line."""


@built_once
def ring():
    """A substation with two feeders of three buses, the tie between their ends, and a plant that may be curtailed."""
    net = empty_net()
    source, busbar, *buses = pp.create_buses(net, 8, [110.0] + [20.0] * 7, min_vm_pu=0.95, max_vm_pu=1.05)
    zero_sequence = {"s_sc_max_mva": 3000.0, "rx_max": 0.1, "r0x0_max": 0.1, "x0x_max": 1.0}
    pp.create_ext_grid(net, source, vm_pu=1.0, **zero_sequence)
    pp.create_transformer(net, source, busbar, "25 MVA 110/20 kV", max_loading_percent=100.0)
    net.trafo = net.trafo.assign(
        vector_group="Dyn", vk0_percent=12.0, vkr0_percent=0.3, mag0_percent=100.0, mag0_rx=0.0, si0_hv_partial=0.9
    )
    for start, end in ((1, 2), (2, 3), (3, 4), (1, 5), (5, 6), (4, 7), (6, 7)):
        line = pp.create_line_from_parameters(
            net, start, end, 4.0, 0.4, 0.35, 10.0, 0.2, max_loading_percent=100.0,
            r0_ohm_per_km=1.2, x0_ohm_per_km=1.0, c0_nf_per_km=5.0,
        )  # fmt: skip
        pp.create_switch(net, start, line, "l", closed=line != TIE)
    for line, end in net.line.to_bus.items():
        pp.create_switch(net, end, line, "l")
    pp.create_loads(net, buses, [0.5, 0.4, 0.6, 0.3, 0.5, 0.2], 0.1)
    pp.create_sgen(
        net, 4, 0.0, type="wye", controllable=True, min_p_mw=0.0, max_p_mw=6.0, min_q_mvar=0.0, max_q_mvar=0.0
    )
    net.ext_grid["import_eur_per_mw"], net.ext_grid["export_eur_per_mw"] = 80.0, 20.0
    return net


def with_battery(net):
    limits = {"min_p_mw": -0.5, "max_p_mw": 0.5, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "min_e_mwh": 0.0}
    pp.create_storage(net, 3, 0.0, 1.0, soc_percent=50.0, controllable=True, efficiency_percent=90.0, **limits)
    return net


def with_tap_controller(net):
    DiscreteTapControl(net, 0, 1.01, 1.03)
    return net


def day(net, steps=4, seed=0, most_load=1.3, most_sun=2.0):
    """Each load follows its own random course. The plant has its `p_mw` available."""
    rng = np.random.default_rng(seed)
    sun = pd.DataFrame({0: most_sun * rng.permutation(np.linspace(0.0, 1.0, steps))})
    scaling = most_load * rng.uniform(0.3, 1.0, (steps, 1)) * rng.uniform(0.7, 1.0, (steps, len(net.load)))
    return {
        ("load", "scaling"): pd.DataFrame(scaling, columns=net.load.index),
        ("sgen", "p_mw"): sun,
        ("sgen", "max_p_mw"): sun,
        ("ext_grid", "import_eur_per_mw"): pd.DataFrame({0: rng.uniform(40.0, 160.0, steps)}),
    }


def at_rows(profiles, rows):
    return {key: frame.iloc[rows].reset_index(drop=True) for key, frame in profiles.items()}


def as_periods(profiles, labels):
    """The steps in equal runs, one for each of the `labels`."""
    length = len(next(iter(profiles.values()))) // len(labels)
    index = pd.MultiIndex.from_product([labels, range(length)], names=["period", "hour"])
    return {key: frame.set_axis(index) for key, frame in profiles.items()}


def as_it_stands(net, profiles, step):
    """A copy of the net with one step's values in its tables."""
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.loc[step].to_numpy()
    return net


def moved_open_point(steps, at):
    """At some steps, line 2 is switched off for work, and the tie supplies the bus behind it."""
    is_normal = ~np.isin(np.arange(steps), at)
    return {("line", "in_service"): pd.DataFrame({2: is_normal}), ("switch", "closed"): pd.DataFrame({TIE: ~is_normal})}
