"""`runpp_3ph` on an equivalent net, in which the units that it would ignore are asymmetric loads."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.checking.broken_limits import LOADING_TOLERANCE, VM_TOLERANCE, BrokenLimits
from pp_linopf.checking.replay import converges, warn_of_crash
from pp_linopf.grid.elements import subset
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables
from pp_linopf.results.tables_3ph import phase_voltages

_MOST_ROUNDS = 50
"""Of the fixed-point iteration for voltage-dependent loads. If it needs more, it does not converge."""


def replay_3ph(twin: pandapowerNet, case: Case, gen_q: pd.Series) -> Any | None:
    """The solved equivalent of a net with its set points applied, or None if the power flow does not converge.

    Every unit becomes an asymmetric load. `runpp_3ph` has no PV buses, so gens inject the fixed Q in `gen_q`.
    Voltage-dependent loads are iterated to a fixed point.
    """
    grid, phases = case.grid, case.grid.phases
    assert phases is not None
    groups = [units for name, units in grid.units.items() if name != "ext_grid"]
    buses, delta, powers = [np.empty(0, np.int64)], [np.empty(0, bool)], {"none": np.empty((0, 3), complex)}
    for units in groups:
        name, each = units.element, slice(None, None, 3 if units.element.startswith("asymmetric") else 1)
        rows = twin[name].index.get_indexer(units.labels[each])
        power = -units.sign * (units.p[0] + 1j * (gen_q.loc[units.labels].to_numpy() if name == "gen" else units.q[0]))
        powers[name] = power.reshape(-1, 3) if each.step == 3 else np.repeat(power[:, None] / 3, 3, axis=1)
        buses.append(twin[name]["bus"].to_numpy(np.int64)[rows])
        delta.append(phases.delta[name][each])
    net = copy.copy(twin)
    for name in (
        "load",
        "sgen",
        "gen",
        "storage",
        "motor",
        "asymmetric_sgen",
        "trafo3w",
        "impedance",
        "xward",
        "dcline",
    ):
        net[name] = twin[name].iloc[:0].copy()
    net["ward"] = twin["ward"].assign(ps_mw=0.0, qs_mvar=0.0)
    fixed = {
        "bus": np.concatenate(buses),
        "scaling": 1.0,
        "in_service": True,
        "type": np.where(np.concatenate(delta), "delta", "wye"),
    }
    rated, before = powers.get("load"), None
    for _ in range(_MOST_ROUNDS):
        power = np.concatenate(list(powers.values()))
        split = {
            f"{name}_{phase}_{unit}": part[:, i]
            for name, unit, part in (("p", "mw", power.real), ("q", "mvar", power.imag))
            for i, phase in enumerate("abc")
        }
        net["asymmetric_load"] = pd.DataFrame(fixed | split)
        crashes: list[str] = []
        if not converges(pp.runpp_3ph, net, crashes, max_iteration=100):
            warn_of_crash(crashes)
            return None
        if phases.demand is None or rated is None:
            return net if np.isfinite(net.res_bus_3ph["vm_a_pu"]).any() else None
        voltage = phase_voltages(net.res_bus_3ph.loc[twin["load"]["bus"].loc[grid.units["load"].labels]])
        w = (
            np.abs(
                np.where(phases.delta["load"][:, None], (voltage - np.roll(voltage, -1, axis=1)) / np.sqrt(3), voltage)
            )
            ** 2
        )
        if before is not None and np.abs(w - before).max() < 1e-8:
            return net
        demand, before = subset(phases.demand, np.arange(len(w))[:, None]), w
        powers["load"] = rated.real * demand.factor("p", w)[0] + 1j * rated.imag * demand.factor("q", w)[0]
    return None


def find_broken_limits_3ph(tables: Tables, solved: pandapowerNet) -> BrokenLimits:
    found, bus, res = BrokenLimits(), tables["bus"], solved.res_bus_3ph
    vm = np.abs(phase_voltages(res))
    found.beyond("bus", bus.labels, "min_vm_pu", bus.numbers("min_vm_pu"), vm.min(axis=1), VM_TOLERANCE)
    found.beyond("bus", bus.labels, "max_vm_pu", bus.numbers("max_vm_pu"), vm.max(axis=1), VM_TOLERANCE)
    unbalance = res["unbalance_percent"].to_numpy()
    found.beyond(
        "bus",
        bus.labels,
        "max_unbalance_percent",
        bus.numbers("max_unbalance_percent"),
        unbalance,
        LOADING_TOLERANCE / 10,
    )
    for name in ("line", "trafo"):
        if tables[name].size:
            found.loading(tables[name], solved[f"res_{name}_3ph"]["loading_percent"].to_numpy())
    source = tables["ext_grid"]
    for power, unit in (("p", "mw"), ("q", "mvar")):
        total = sum(solved.res_ext_grid_3ph[f"{power}_{phase}_{unit}"].to_numpy() for phase in "abc")
        limits = source.numbers(f"min_{power}_{unit}"), source.numbers(f"max_{power}_{unit}")
        found.powers("ext_grid", source.labels, f"{power}_{unit}", *limits, np.where(source.live, total, np.nan))
    return found
