"""Workers, net size and import time."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import peak_mb, seconds, table, timed


def workers() -> str:
    import joblib
    from distributed import Client, LocalCluster

    net, profiles = cases.curtailable_utility(30)
    options = {"objective": "curtailment", "keep": [], "progress": False}

    def run(n_jobs: int) -> float:
        lo.run_hosting_capacity(cases.flexible_33(), [18, 33], n_jobs=n_jobs, progress=False)  # Starts the workers.
        return seconds(partial(lo.run_multiperiod, net, profiles, 0.25, n_jobs=n_jobs, **options))

    one, two = run(1), run(2)
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        dask = run(2)
    rows = [("1 worker", one, 1.0), ("2 workers", two, one / two), ("2 Dask workers", dask, one / dask)]
    return (
        "## Workers\n\nA month of the 5,481-bus utility at 15 minutes, as independent optimisations with `keep=[]`. "
        "Starting the workers takes a few seconds more, once in a "
        f"process.\n\n{table(('Run on', 'Seconds', 'One worker ÷ this'), rows)}"
    )


def size() -> str:
    rows = []
    for copies in (1, 10):
        net = cases.side_by_side(copies)
        memory = peak_mb(f"net = cases.side_by_side({copies}); lo.run_opf(cases.OPF_SET['33']())", "lo.run_opf(net)")[1]
        rows.append((len(net.bus), seconds(partial(lo.run_opf, net)), memory))
    code = (
        "import time; start = time.perf_counter(); import pandapower; middle = time.perf_counter(); import pp_linopf; "
        "end = time.perf_counter(); pp_linopf.run_opf; print(middle - start, end - middle, time.perf_counter() - "
        "middle)"
    )
    runs = [
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
        for _ in range(5)
    ]
    base, bare, loaded = np.median(np.array(runs, float), axis=0)
    return (
        "## Size and import\n\n`run_opf` on one and on ten copies of the congested 533-bus feeder, on a common "
        "busbar. Time "
        f"grows {rows[1][1] / rows[0][1]:.1f}-fold and the memory that the call adds "
        f"{rows[1][2] / rows[0][2]:.1f}-fold.\n\n"
        f"{table(('Buses', 'Seconds', 'MB'), rows)}\n\nImporting `pp_linopf` adds {bare / base:.1%} to importing "
        "pandapower, "
        f"and {loaded / base:.1%} once `run_opf` is loaded."
    )


def _outcome(call: Callable[..., Any], limit: float) -> str:
    try:
        call(time_limit_s=limit)
    except lo.SolverFailed:
        return "`SolverFailed`"
    return "A result"


def time_limits() -> str:
    """How far each study overruns a limit that is much too short for it."""
    limit = 0.5
    banks = cases.add_substation(cases.limited("case33bw"), (8, 14, 18, 24, 30, 33))
    oberrhein, flexible = cases.limited("oberrhein"), cases.flexible_33()
    year = cases.scaled_profiles(flexible, *cases.sunny_day(8760))
    day = cases.scaled_profiles(flexible, *cases.sunny_day(6))
    sites = lo.Candidates(range(2, 34), cases.sunny_day(6)[1], (0, 2))
    battery, week = cases.storage_69(168)
    calls = {
        "Reconfiguration with a tap changer and six banks": partial(lo.run_reconfiguration, banks),
        "Proof of a reconfiguration, 136 buses": partial(lo.run_reconfiguration, cases.get("case136ma"), method="miqp"),
        "8,760 independent steps": partial(lo.run_multiperiod, flexible, year, 1.0, on_failure="skip"),
        "The same on two workers": partial(lo.run_multiperiod, flexible, year, 1.0, n_jobs=2, on_failure="skip"),
        "A week with 30 batteries": partial(lo.run_multiperiod, battery, week, 1.0),
        "Siting three of 32 buses": partial(lo.run_siting, flexible, day, sites, 3, step_h=4.0, loss_weight=1.0),
        "Capability area, 500 rays": partial(lo.run_capability_area, flexible, 500, directions="rays"),
        "Hosting capacity of 179 buses": partial(lo.run_hosting_capacity, oberrhein, on_failure="skip"),
    }
    rows = []
    for name, call in calls.items():
        taken, outcome = timed(partial(_outcome, call, limit))
        rows.append((name, f"{taken - limit:.2f}", outcome))
    return f"## Time limits\n\nEach call has `time_limit_s={limit}`.\n\n" + table(
        ("Study", "Seconds over the limit", "Ends with"), rows
    )
