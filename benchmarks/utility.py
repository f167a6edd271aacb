"""A whole utility's grid, and the power flows of transmission and unbalanced grids beside the fastest peers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pp_linopf as lo
from benchmarks import cases, peers
from benchmarks.harness import cpu_seconds, median_of, peak_mb, table
from benchmarks.many_steps import voltages_and_loadings
from benchmarks.more_peers import AsymmetricPowerGridModel, Lightsim

_CPU = "Times in this section are CPU time on one thread."


def _cpu(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    return median_of(partial(cpu_seconds, partial(call, *arguments, **keywords)))


def _series() -> str:
    net, week = cases.utility(7)
    peer = peers.PowerGridModel(peers.grid_of(net, week, optimise=False))
    own = _cpu(lo.run_pf_series, net, week, 0.25, keep=[], progress=False)
    theirs = min(_cpu(peer.series, peer.series_update(), method) for method in peer.METHODS)
    year = cpu_seconds(partial(lo.run_pf_series, *cases.utility(366), 0.25, keep=[], progress=False))
    return (
        f"`run_pf_series` with `keep=[]` takes {own:.2f} s for a week of quarter hours, from the shapes to the "
        f"violations, extremes and summary. power-grid-model takes {theirs / own:.1f} times as long for the voltages "
        f"and loadings alone. The year takes {year:.0f} s."
    )


def _memory() -> str:
    studies = {
        "`run_pf_series`": ("net, profiles = cases.utility({})", "lo.run_pf_series(net, profiles, 0.25, keep=[])", 366),
        "`run_curtailment`": (
            "net, profiles = cases.curtailable_utility({})",
            "lo.run_curtailment(net, profiles, step_h=0.25, keep=[])",
            30,
        ),
        "`run_multiperiod`, independent steps": (
            "net, profiles = cases.curtailable_utility({})",
            "lo.run_multiperiod(net, profiles, 0.25, objective='curtailment', keep=[])",
            30,
        ),
        "`run_multiperiod`, 8 of the LV grids with batteries, windows of a day": (
            "net, profiles = cases.utility_with_batteries(8, {})",
            "lo.run_multiperiod(net, profiles, 0.25, window=96, keep=[])",
            30,
        ),
    }
    rows = [
        (name, peak_mb(setup.format(3), call)[0], days, peak_mb(setup.format(days), call)[0])
        for name, (setup, call, days) in studies.items()
    ]
    return "The process's peak memory with `keep=[]`:\n\n" + table(
        ("Study", "MB for 3 days", "Days", "MB for those"), rows
    )


def _one_moment() -> str:
    net, setup = cases.lightly_loaded_utility(), "net = cases.lightly_loaded_utility()"
    flow, customers = _cpu(cases.runpp, net), net.load["bus"].unique()
    hosting = cpu_seconds(partial(lo.run_hosting_capacity, net, progress=False))
    envelopes = _cpu(lo.run_operating_envelopes, net, customers, progress=False)
    mv_lines = net.line.index[net.bus["vn_kv"][net.line["from_bus"]].to_numpy() > 1]
    restorations = [partial(lo.run_restoration, net, {"line": [line]}, 3) for line in mv_lines]
    # A single run may have compiled a kernel, so the slowest are timed again.
    slowest = max(map(_cpu, sorted(restorations, key=cpu_seconds)[-5:]))
    rows = [
        (
            "Hosting capacity of all buses",
            hosting,
            hosting / flow,
            peak_mb(setup, "lo.run_hosting_capacity(net).summary()")[0],
        ),
        (
            f"Envelopes for {len(customers):,} customers",
            envelopes,
            envelopes / flow,
            peak_mb(setup, "lo.run_operating_envelopes(net, net.load.bus.unique())")[0],
        ),
        (f"The slowest of {len(mv_lines)} MV faults, `max_switching=3`", slowest, slowest / flow, ""),
    ]
    return f"One moment, at 30 % of the peaks. `runpp` takes {1e3 * flow:.0f} ms.\n\n" + table(
        ("Study", "Seconds", "Ours ÷ `runpp`", "MB"), rows
    )


def _batteries() -> str:
    rows = []
    for lv_grids in (28, 90):
        net, profiles = cases.utility_with_batteries(lv_grids)
        rows.append((len(net.bus), len(net.storage), _cpu(lo.run_multiperiod, net, profiles, 0.25, progress=False)))
    (buses, _, small), (more_buses, _, large) = rows
    return (
        f"A day's schedule of all batteries, with 28 of the LV grids and with all. {more_buses / buses:.0f} times the "
        f"buses take {large / small:.0f} times the time.\n\n{table(('Buses', 'Batteries', 'Seconds'), rows)}"
    )


def section() -> str:
    return (
        f"## A whole utility\n\n`{cases.UTILITY}` is an MV grid with its 90 LV grids: 5,481 buses and 8,615 units. "
        f"{_CPU}\n\n{_series()}\n\n{_memory()}\n\n{_one_moment()}\n\n{_batteries()}"
    )


def _read_by_phase(net: cases.Net, profiles: cases.Profiles) -> Any:
    result = lo.run_pf_series_3ph(net, profiles, 1 / 60, progress=False)
    result["res_line_3ph", "loading_percent"], result["res_trafo_3ph", "loading_percent"]
    return [result["res_bus_3ph", f"vm_{phase}_pu"] for phase in "abc"], result


def peers_section() -> str:
    rows = []
    for name in ("case118", "case1354pegase"):
        net, profiles = cases.transmission(name)
        peer, own = Lightsim(cases.get(name)), _cpu(voltages_and_loadings, net, profiles)
        error = lo.verify(net, lo.run_pf_series(net, profiles, 0.25), sample=3).max_vm_error_pu
        rows.append(
            (f"{name}, 960 steps", own, "lightsim2grid", _cpu(peer.series, peer.series_input(profiles)) / own, error)
        )
    own, result = _cpu(lo.run_contingencies, net, restore=False), lo.run_contingencies(net, restore=False)
    error = lo.verify(net, result, sample=3).max_vm_error_pu
    rows.append((f"{name}, {len(result.cases):,} outages", own, "lightsim2grid", _cpu(peer.contingencies) / own, error))
    solved = peer.contingencies()

    net, profiles = cases.european_minutes()
    unbalanced, own = AsymmetricPowerGridModel(net), _cpu(_read_by_phase, net, profiles)
    update, (voltages, result) = (
        unbalanced.series_update(profiles["asymmetric_load", "scaling"].to_numpy()),
        _read_by_phase(net, profiles),
    )
    apart = np.stack(voltages, axis=-1) - unbalanced.series(update, unbalanced.METHODS[0])
    assert np.abs(apart).max() < 1e-3, "the peer has solved another grid"
    theirs = min(_cpu(unbalanced.series, update, method) for method in unbalanced.METHODS)
    error = lo.verify(net, result, sample=3).max_vm_error_pu
    rows.append(("European LV feeder in three phases, 1,440 steps", own, "power-grid-model", theirs / own, error))
    return (
        "## PV buses, plain N-1 and three phases\n\n`run_pf_series` and `run_pf_series_3ph` from the net to the tables "
        "of voltages and loadings, and `run_contingencies` with `restore=False` and nothing controllable, to its "
        f"verdicts. Each peer gets its input ready made. lightsim2grid solves {solved:,} of the outages, since it "
        "skips those that cut anything off. "
        f"{_CPU}\n\n{table(('Study', 'Seconds', 'Peer', 'Peer ÷ ours', 'Voltage error, pu'), rows)}"
    )
