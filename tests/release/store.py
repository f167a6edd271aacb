"""Record what a release offers and stores, for `test_release.py` to hold later releases to.

Run it with that release installed: `python tests/release/store.py FOLDER`. It records the signatures, and for each
study the net, the pickled result and the archive of `save`. A recorded folder is never rewritten.
"""

import gzip
import inspect
import json
import pickle
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd

import pp_linopf as lo

PROFILES = {
    ("load", "scaling"): pd.DataFrame(
        {0: [0.5, 1.0, 0.8]}, pd.date_range("2026-03-29 01:00", periods=3, freq="h", tz="Europe/Berlin")
    )
}
CANDIDATES = {"buses": [2, 3], "pv_profile": [0.0, 1.0, 0.4], "pv_mw": (0, 1), "pv_eur_per_mw": 30.0}


def ring():
    """A substation and an open ring, with a tap changer, a bank, PV and a battery."""
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 5, [20.0] * 4 + [110.0], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 4, s_sc_max_mva=1e3, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.create_transformer_from_parameters(
        net, 4, 0, 25.0, 110.0, 20.0, 0.3, 12.0, 14.0, 0.07, 150.0, tap_side="hv", tap_neutral=0, tap_min=-2,
        tap_max=2, tap_step_percent=1.5, tap_pos=0, tap_changer_type="Ratio", max_loading_percent=100.0,
        vector_group="Dyn", vk0_percent=12.0, vkr0_percent=0.3, mag0_percent=100.0, mag0_rx=0.0, si0_hv_partial=0.9,
    )  # fmt: skip
    for line in range(4):
        pp.create_line_from_parameters(
            net, line, (line + 1) % 4, 2.0, 0.2, 0.12, 250.0, 0.3, max_loading_percent=100.0,
            r0_ohm_per_km=0.6, x0_ohm_per_km=0.4, c0_nf_per_km=200.0,
        )  # fmt: skip
        pp.create_switch(net, line, line, "l", closed=line < 3)
    pp.create_loads(net, [1, 2, 3], 1.0, 0.3)
    ranges = {"controllable": True, "max_p_mw": 0.5, "min_q_mvar": -0.1, "max_q_mvar": 0.1}
    pp.create_sgen(net, 3, 0.5, min_p_mw=0.0, type="wye", **ranges)
    pp.create_storage(net, 2, 0.0, 1.0, soc_percent=50.0, min_p_mw=-0.5, **ranges)
    pp.create_shunt(net, 2, -0.2, max_step=3, step=0)
    net.trafo["controllable"] = net.shunt["controllable"] = True
    return net


def held(net):
    net.trafo["controllable"] = net.shunt["controllable"] = net.storage["in_service"] = False
    return net


STUDIES = {
    "pf": lambda net: lo.run_pf(net, "successive"),
    "opf": lo.run_opf,
    "pf_3ph": lambda net: lo.run_pf_3ph(held(net), "successive"),
    "opf_3ph": lambda net: lo.run_opf_3ph(held(net)),
    "reconfiguration": lo.run_reconfiguration,
    "setpoint": lambda net: lo.run_setpoint(net, 2.8, 0.5),
    "multiperiod": lambda net: lo.run_multiperiod(net, PROFILES),
    "sizing": lambda net: lo.run_sizing(net, PROFILES, lo.Candidates(**CANDIDATES)),
    "siting": lambda net: lo.run_siting(net, PROFILES, lo.Candidates(**CANDIDATES)),
    "capability_area": lambda net: lo.run_capability_area(net, 5),
    "capability_areas": lambda net: lo.run_capability_areas(held(net), PROFILES, n_points=4),
    "hosting_capacity": lambda net: lo.run_hosting_capacity(net, [2, 3], profiles=PROFILES),
    "operating_envelopes": lambda net: lo.run_operating_envelopes(held(net), [2, 3], PROFILES),
}


def operated(net):
    net.bus["name"] = ["Süd", None, "=2", 3, "HV"]
    pp.control.DiscreteTapControl(held(net), 0, 1.005, 1.03)
    return net


def named(net):
    net.line["name"] = ["north", "east", "south", "tie"]
    return held(net)


STAYS = pd.DataFrame(
    {"load": [1], "arrival": PROFILES["load", "scaling"].index[:1], "e_mwh": 0.1, "max_p_mw": 0.2}
).assign(departure=PROFILES["load", "scaling"].index[2:])

LATER_STUDIES = {
    "pf_series": lambda net: lo.run_pf_series(net, PROFILES, charging=STAYS),
    "controlled_series": lambda net: lo.run_pf_series(operated(net), PROFILES),
    "controlled_opf": lambda net: lo.run_opf(operated(net), run_control=True),
    "controlled_hosting": lambda net: lo.run_hosting_capacity(
        operated(net), [2, 4], profiles=PROFILES, run_control=True
    ),
    "charging": lambda net: lo.run_multiperiod(net, PROFILES, charging=STAYS),
    "multiperiod_3ph": lambda net: lo.run_multiperiod_3ph(held(net), PROFILES),
    "curtailment": lambda net: lo.run_curtailment(held(net), PROFILES),
    "restoration": lambda net: lo.run_restoration(named(net), {"line": [1]}),
    "contingencies": lambda net: lo.run_contingencies(named(net), {"line": [0, 1, 2]}),
}
"""What the first release did not have."""


def public_callables():
    for module, prefix in ((lo, ""), (lo.plotting, "plotting."), (lo.networks, "networks.")):
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and item not in (lo.InvalidInput, lo.SolverFailed, lo.LinopfWarning, lo.CapabilityAreas):
                yield prefix + name, item


def parameters(item):
    """Each public parameter's name, kind and default."""
    return [
        [parameter.name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for parameter in inspect.signature(item).parameters.values()
        if not parameter.name.startswith("_")
    ]


def attributes(result):
    """A result's public attributes, as JSON holds them."""
    found = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return {
        name: value.to_csv() if isinstance(value, pd.DataFrame | pd.Series) else repr(value)
        for name, value in found.items()
    }


def contents(result):
    record = result._record
    keys = [(f"res_{name}{record.suffix}", column) for name, columns in record.columns.items() for column in columns]
    return {"attributes": attributes(result), "tables": {" ".join(key): result[key].to_csv() for key in keys}}


def other_objects(net):
    """What else users can have pickled beside their results."""
    lo.run_opf(net)
    check = lo.verify(net)
    net.bus["min_vm_pu"] = 1.04
    try:
        lo.run_opf(net)
    except lo.Infeasible as error:
        infeasible = error
    models = [item() for _, item in public_callables() if inspect.isclass(item) and hasattr(item, "network")]
    return {"check": check, "infeasible": infeasible, "models": models, "candidates": lo.Candidates(**CANDIDATES)}


def store(folder):
    folder.mkdir()
    signatures = {name: parameters(item) for name, item in public_callables()}
    lines = [f" {json.dumps(name)}: {json.dumps(listed)}" for name, listed in signatures.items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, study in (STUDIES | LATER_STUDIES).items():
        net = ring()
        result = study(net)
        result.save(folder / f"{name}.zip")
        parts = list(result.values()) if isinstance(result, dict) else [result]
        stored = {"net": pp.to_json(net), "contents": [contents(part) for part in parts]}
        (folder / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(stored).encode(), mtime=0))
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(result, 4), mtime=0))
    (folder / "others.pickle.gz").write_bytes(gzip.compress(pickle.dumps(other_objects(ring()), 4)))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
