"""Many steps at once, against outside peers."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd

import pp_linopf as lo
from benchmarks import cases, peers
from benchmarks.harness import median_of, peak_mb, seconds, table, timed
from benchmarks.horizon import runopp_per_step

MV, LV, SMALL_LV, HV = "1-MV-rural--2-sw", "1-LV-rural3--2-sw", "1-LV-semiurb4--2-sw", "1-HV-urban--2-sw"
QUARTER_DAYS = 91


def _feeder_141(days: int) -> tuple[cases.Net, cases.Profiles]:
    net, (demand, sun) = cases.get("case141"), cases.sunny_day()
    profiles = cases.scaled_profiles(net, np.tile(1.8 * demand, days), np.tile(sun, days))
    return net, {key: frame for key, frame in profiles.items() if key[0] == "load"}


def voltages_and_loadings(net: cases.Net, profiles: cases.Profiles) -> pd.DataFrame:
    result = lo.run_pf_series(net, profiles, 0.25, progress=False)
    for name in ("line", "trafo"):
        if len(net[name]):
            result[f"res_{name}", "loading_percent"]
    return result["res_bus", "vm_pu"]


def _error_against_runpp(net: cases.Net, profiles: cases.Profiles, step: int) -> float:
    result = lo.run_pf_series(net, {key: frame.iloc[[step]] for key, frame in profiles.items()}, 0.25)
    return lo.verify(net, result).max_vm_error_pu


def power_flows() -> str:
    nets = {"case141": _feeder_141(QUARTER_DAYS)}
    nets |= {code: (cases.get(code), cases.simbench_profiles(code, QUARTER_DAYS)) for code in (MV, LV, SMALL_LV)}
    rows = []
    for name, (net, profiles) in nets.items():
        grid = peers.grid_of(net, profiles, optimise=False)
        peer = peers.PowerGridModel(grid)
        update = peer.series_update()
        own = seconds(partial(voltages_and_loadings, net, profiles))
        theirs = min(seconds(partial(peer.series, update, method)) for method in peer.METHODS)
        apart = (
            voltages_and_loadings(net, profiles).to_numpy() - peer.series(update, peer.METHODS[0])[:, grid.buses.node]
        )
        assert np.abs(apart).max() < 1e-7, "the peer has solved another grid"
        rows.append((name, len(net.bus), 1e6 * own / grid.steps, theirs / own, _error_against_runpp(net, profiles, 50)))
    year = f"net, profiles = cases.get({MV!r}), cases.simbench_profiles({MV!r}, 366)"
    memory = peak_mb(
        year, "r = lo.run_pf_series(net, profiles, 0.25); r['res_bus', 'vm_pu'], r['res_line', 'loading_percent']"
    )
    header = ("Net", "Buses", "µs a step", "power-grid-model ÷ ours", "Voltage error, pu")
    return (
        f"## Power flows over time\n\n`run_pf_series` on {QUARTER_DAYS} days of quarter hours, from the net and its "
        "profiles to the tables of voltages and loadings. power-grid-model gets its input ready made, computes only "
        "those outputs, and counts with the faster of its Newton-Raphson and iterative current methods. Both use one "
        f"thread.\n\n{table(header, rows)}\n\nA process that solves a year of `{MV}` takes {memory[0]:,.0f} MB, of "
        "which "
        f"{memory[1]:,.0f} MB for the call.\n\n{_hosting()}"
    )


def _hosting() -> str:
    rows = []
    for name in ("oberrhein", "1-MV-rural--0-sw", "1-LV-urban6--0-sw"):
        net = cases.limited(name)
        grid = peers.grid_of(net)
        peer, capacity = peers.PowerGridModel(grid), lo.run_hosting_capacity(net).capacity["p_mw"].to_numpy()
        # The peer is told the range, and needs this many halvings to find the least capacity to 0.5 %.
        finite = capacity[np.isfinite(capacity)]
        halvings = int(np.ceil(np.log2(finite.max() / (0.005 * finite.min()))))
        bisect = partial(peer.capacities, grid.buses.node, finite.max(), halvings=halvings)
        own = seconds(partial(lo.run_hosting_capacity, net, progress=False))
        rows.append((name, len(capacity), own, min(seconds(partial(bisect, method)) for method in peer.METHODS) / own))
    net, year = cases.limited(MV), cases.simbench_profiles(MV, 366)
    over_a_year = seconds(partial(lo.run_hosting_capacity, net, profiles=year, progress=False))
    series = seconds(partial(lo.run_pf_series, net, year, 0.25, progress=False))
    return (
        f"The hosting capacity of all buses of `{MV}` over that year takes {over_a_year:.1f} s, or "
        f"{over_a_year / series:.1f} times its `run_pf_series`. "
        "The hosting capacity of every bus at one moment, with nothing controllable, against bisection to 0.5 % with "
        "one batch of power-grid-model for each halving:\n\n"
        + table(("Net", "Buses", "Seconds", "Bisection ÷ ours"), rows)
    )


def _optimise(net: cases.Net, profiles: cases.Profiles) -> float:
    return lo.run_multiperiod(net, profiles, 0.25, progress=False).objective


def independent_steps() -> str:
    rows = []
    for code in (MV, LV, SMALL_LV):
        net, profiles = cases.simbench_market(code, days=14)
        own = seconds(partial(_optimise, net, profiles)) / (14 * 96)
        rows.append((code, 1e3 * own, runopp_per_step(net, profiles, range(36, 64, 12)) / own))
    setup = "net, profiles = cases.simbench_market({!r}, {})"
    call = "lo.run_multiperiod(net, profiles, 0.25)['res_sgen', 'p_mw']"
    times = [seconds(partial(_optimise, *cases.simbench_market(MV, days))) for days in (36, 360)]
    tenth, year = (peak_mb(setup.format(MV, days), call) for days in (36, 360))
    return (
        "## Independent steps\n\nTwo weeks of quarter hours with curtailment and Q, through `run_multiperiod` on one "
        "worker. `runopp` is the median of three "
        f"steps.\n\n{table(('Net', 'ms a step', 'One `runopp` a step ÷ ours'), rows)}"
        f"\n\n360 days of `{MV}` take {times[1]:.0f} s, in a process of {year[0]:,.0f} MB. That is "
        f"{times[1] / times[0]:.1f} times the time of 36 days, and {year[1] / tenth[1]:.1f} times the memory that the "
        "call adds."
    )


def _by_ipopt(net: cases.Net, profiles: cases.Profiles) -> tuple[float, float]:
    """Ipopt's cost, and the seconds of its solve alone."""
    schedule, costs = peers.IpoptSchedule(peers.grid_of(net, profiles, costs=("cost",), step_h=0.25)), []

    def measure() -> float:
        cost, taken = schedule.solve()
        costs.append(cost)
        return taken

    taken = median_of(measure)
    return costs[-1], taken


def coupled_steps() -> str:
    rows = []
    for label, days, taps in (("A day", 1, False), ("A week", 7, False), ("A week, taps free", 7, True)):
        net, profiles = cases.simbench_week(days)
        net.trafo["controllable"] = taps
        own, cost = timed(partial(_optimise, net, profiles))
        peer: tuple[object, ...] = ("", "")
        if not taps:
            their_cost, theirs = _by_ipopt(net, profiles)
            peer = f"{their_cost:.2f}", theirs / own
        rows.append((label, f"{cost:.2f}", own, *peer))
    urban = seconds(partial(_optimise, *cases.simbench_market(HV, 1, storage=True)))
    header = ("Horizon", "Cost, EUR", "Seconds", "Ipopt's cost", "Ipopt ÷ ours")
    return (
        f"## Storage on a SimBench grid\n\n`{MV}` at 15 minutes, with curtailment, Q and 90 batteries. Ipopt, from the "
        "casadi wheel, solves the same branch flow model. Only its solve is timed, and it may charge and discharge at "
        f"once. It cannot choose discrete taps.\n\n{table(header, rows)}\n\nA day of `{HV}` with its 16 batteries "
        f"takes {urban:.1f} s."
    )


_LOAD_KERNELS = """
import time, pandapower, pp_linopf.studies.multiperiod.run
start = time.perf_counter()
from pp_linopf.kernels import barrier, battery, compiling, newton, power_flow, sweep, tree_flow
from pp_linopf.kernels import newton_raphson, three_phase_flow
assert compiling.ready({}, seconds_left=float("inf"))
print(time.perf_counter() - start)
"""


def _compile_and_load(modules: str) -> list[float]:
    """The seconds of a process that finds an empty cache, and of the one after it."""
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", _LOAD_KERNELS.format(modules)], {"NUMBA_CACHE_DIR": cache}
        return [float(subprocess.check_output(command, env=os.environ | environment, text=True)) for _ in range(2)]


def compiling() -> str:
    rows = []
    for study, modules in (
        ("`run_pf_series`", "power_flow"),
        ("`run_pf_series` with a DistFlow model", "power_flow, sweep"),
        ("`run_pf_series` with PV buses", "power_flow, newton_raphson"),
        ("`run_pf_series_3ph`", "power_flow, three_phase_flow"),
        ("`run_multiperiod`", "newton, barrier"),
        ("`run_restoration`", "tree_flow"),
        ("All", "newton, barrier, battery, power_flow, newton_raphson, three_phase_flow, sweep, tree_flow"),
    ):
        first, later = np.median([_compile_and_load(modules) for _ in range(3)], axis=0)
        rows.append((study, float(first), float(later)))
    return (
        "## Compiling\n\nSome studies use loops that numba compiles on first use and keeps on disk. These are the "
        "seconds until they are ready.\n\n" + table(("Loops of", "First process", "Later processes"), rows)
    )
