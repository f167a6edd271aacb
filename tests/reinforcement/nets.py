"""Seeded small nets that break their limits, each with a catalogue: one family for each kind of measure."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

import pp_linopf as lo
from tests.helpers import built_once, empty_net

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
SMALL, LARGE, REGULATED = "5 MVA", "10 MVA", "10 MVA, on-load taps"


@built_once
def _substation(buses):
    net = empty_net()
    pp.create_buses(net, buses, [110.0] + [20.0] * (buses - 1), min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.0)
    plate = {"vn_hv_kv": 110.0, "vn_lv_kv": 20.0, "vkr_percent": 0.5, "pfe_kw": 5.0, "i0_percent": 0.1}
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_step_percent": 1.5}
    taps |= {"tap_step_degree": 0.0, "tap_changer_type": "Ratio"}
    for name, sn_mva, more in ((SMALL, 5.0, {}), (LARGE, 10.0, {}), (REGULATED, 10.0, taps)):
        pp.create_std_type(
            net, plate | {"sn_mva": sn_mva, "vk_percent": 7.0, "shift_degree": 0.0} | more, name, "trafo"
        )
    pp.create_transformer(net, 0, 1, LARGE, max_loading_percent=100.0)
    pp.create_loads(net, range(2, buses), 0.0)
    return net


def grid(rng, parents, load_mw=5.0, km=5.0):
    """Bus 1 is the busbar, and each further bus hangs on its entry in `parents`."""
    net, count = _substation(len(parents) + 2), len(parents)
    pp.create_lines_from_parameters(
        net, parents, range(2, count + 2), km * rng.uniform(0.5, 1.5, count), rng.uniform(0.45, 0.8, count), 0.35, 10.0,
        rng.uniform(0.13, 0.22, count), max_loading_percent=100.0,
    )  # fmt: skip
    net.load["p_mw"] = load_mw * rng.dirichlet(np.full(count, 4.0))
    net.load["q_mvar"] = 0.3 * net.load.p_mw
    return net


def branched(rng, **sizes):
    return grid(rng, [1, 2, int(rng.integers(2, 4)), int(rng.integers(3, 5))], **sizes)


def two_feeders(rng, **sizes):
    """They end at the buses 4 and 5."""
    return grid(rng, [1, 2, 3, 1], **sizes)


def cables(*measures, types=(THIN, THICK)):
    prices = {THIN: 70e3, THICK: 95e3}
    rows = [
        (measure, name, prices[name] * (1 + 0.1 * place)) for place, measure in enumerate(measures) for name in types
    ]
    return pd.DataFrame(rows, columns=["measure", "std_type", "cost_eur_per_km"])


def with_rows(catalogue, *rows):
    return pd.concat([catalogue, pd.DataFrame(rows)], ignore_index=True)


def with_plant(net, p_mw, bus=5):
    """Returns the profiles of a day on which it gives `p_mw`, and the load is the lower the more it gives."""
    pp.create_sgen(net, bus, 0.0)
    scaling = 1.0 - 0.7 * np.array(p_mw) / max(p_mw)
    return {
        ("sgen", "p_mw"): pd.DataFrame({0: p_mw}),
        ("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, scaling)),
    }


def scaled(net, *factors):
    return {("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, factors))}


def replace_line(rng):
    return branched(rng, km=3.5), cables("replace_line"), {}


def parallel_line(rng):
    return branched(rng, km=3.5), cables("parallel_line"), {}


def _transformers(measure, rng):
    net = two_feeders(rng, load_mw=rng.uniform(5.0, 6.5), km=2.5)
    pp.change_std_type(net, 0, SMALL, "trafo")
    offers = [(SMALL, 1, 300e3), (SMALL, 2, 560e3), (LARGE, 1, 450e3), (LARGE, 2, 700e3)]
    rows = [{"measure": measure, "std_type": name, "count": count, "cost_eur": eur} for name, count, eur in offers]
    return net, with_rows(cables("replace_line", types=[THICK]), *rows), {}


def replace_trafo(rng):
    return _transformers("replace_trafo", rng)


def parallel_trafo(rng):
    return _transformers("parallel_trafo", rng)


def split_feeder(rng):
    net, catalogue = branched(rng, km=3.5), cables("split_feeder", "replace_line", types=[THICK])
    catalogue.loc[0, "cost_eur_per_km"] = 50e3
    return net, catalogue, {}


def _routes(rng, *ends):
    return pd.DataFrame(ends, columns=["from_bus", "to_bus"]).assign(length_km=rng.uniform(2.0, 7.0, len(ends)))


def new_line(rng):
    routes = _routes(rng, (4, 5), (3, 5), (1, 4))
    return two_feeders(rng, load_mw=5.5), cables("new_line", "replace_line", types=[THICK]), {"routes": routes}


def tap_changer(rng):
    net = branched(rng, load_mw=4.0, km=4.5)
    row = {"measure": "tap_changer", "std_type": REGULATED, "cost_eur": 400e3}
    profiles = with_plant(net, [0.0, rng.uniform(3.5, 5.0)])
    return net, with_rows(cables("replace_line", types=[THICK]), row), {"profiles": profiles}


def capacitor(rng):
    row = {"measure": "capacitor", "q_mvar": 1.2, "cost_eur": 150e3}
    return branched(rng, load_mw=4.2, km=4.0), with_rows(cables("replace_line", types=[THICK]), row), {}


def open_points(rng):
    net = two_feeders(rng, load_mw=7.0, km=4.5)
    pp.create_line(net, 4, 5, 3.0, THIN, in_service=False, max_loading_percent=100.0)
    return net, cables("replace_line", types=[THICK]), {"open_points": True}


def meshed(rng):
    net = two_feeders(rng, load_mw=7.5, km=4.5)
    pp.create_line(net, 4, 5, 3.0, THIN, max_loading_percent=100.0)
    return net, cables("replace_line", "parallel_line", types=[THICK]), {}


def losses(rng):
    net = grid(rng, [1, 2, 2], km=3.5)
    return (
        net,
        cables("replace_line"),
        {"loss_eur_per_mwh": rng.uniform(30.0, 120.0), "profiles": scaled(net, 1.0, 0.6)},
    )


def n_minus_1(rng):
    net, routes = two_feeders(rng, load_mw=3.6, km=3.5), _routes(rng, (4, 5), (1, 4))
    return net, cables("new_line", "replace_line", types=[THICK]), {"routes": routes, "n_minus_1": True}


def stages(rng):
    net = branched(rng, km=3.5)
    by_year = {2030: scaled(net, 0.8), 2035: scaled(net, 0.95), 2045: scaled(net, 1.1)}
    return net, cables("replace_line"), {"stages": by_year}


def _sunny(rng):
    net = grid(rng, [1, 2, 3], load_mw=1.5, km=4.0)
    profiles = with_plant(net, rng.uniform(5.0, 6.5) * np.array([1.0, 0.8, 0.4, 0.1]), bus=4)
    return net, cables("replace_line", types=[THICK]), {"profiles": profiles}


def priced_curtailment(rng):
    net, catalogue, options = _sunny(rng)
    return net, catalogue, options | {"curtailment_eur_per_mwh": rng.uniform(3.0, 20.0)}


def free_curtailment(rng):
    net, catalogue, options = _sunny(rng)
    return net, catalogue, options | {"max_curtailment": rng.uniform(0.03, 0.15)}


FAMILIES = {
    own.__name__: own
    for own in (
        replace_line, parallel_line, replace_trafo, parallel_trafo, split_feeder, new_line, tap_changer, capacitor,
        open_points, meshed, losses, n_minus_1, stages, priced_curtailment, free_curtailment,
    )
}  # fmt: skip


def problem(family, seed=0):
    """The net, the catalogue and the keywords of `run_reinforcement`."""
    return FAMILIES[family](np.random.default_rng(seed))


def built(net, result, year=None):
    lo.apply_plan(twin := copy.deepcopy(net), result, year)
    return twin
