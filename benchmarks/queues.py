"""A queue of requests against the year's power flows, and firm capacity against the N-1 study."""

from functools import partial

import numpy as np
import pandas as pd

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import seconds, table, timed_once

MV = "1-MV-rural--0-sw"
_KINDS = [("sgen", "PV3"), ("sgen", "WP4"), ("sgen", "PV7"), ("load", "G0-A"), ("sgen", "WP7")]


def fifteen_requests(net: cases.Net, batteries: bool = False) -> pd.DataFrame:
    """Of 2 to 8 MW, with three buses each."""
    rng, buses = np.random.default_rng(0), net.load["bus"].unique()
    requests = pd.DataFrame(_KINDS * 3, columns=["element", "shape"]).assign(p_mw=rng.uniform(2, 8, 15))
    if batteries:
        requests.loc[[4, 9], ["element", "shape"]] = "storage", None
    return requests.assign(bus=[rng.choice(buses, 3, replace=False).tolist() for _ in range(15)])


def _queues() -> str:
    net, profiles = cases.get(MV), cases.simbench_profiles(MV, 366, 0)
    shapes = {
        name: frame.set_axis(next(iter(profiles.values())).index) for name, frame in net.profiles.items() if len(frame)
    }
    series, rows = seconds(partial(lo.run_pf_series, net, profiles, 0.25, progress=False)), []
    for label, batteries, options in (
        ("Firm", False, {}),
        ("Flexible", False, {"grant": "flexible"}),
        ("Firm, two of them batteries", True, {}),
        ("Firm, with a voltage change of 2 %", False, {"max_vm_change_pu": 0.02}),
    ):
        requests = fifteen_requests(net, batteries)
        own, result = timed_once(
            partial(lo.run_connections, net, requests, profiles, 0.25, shapes=shapes, progress=False, **options)
        )
        rows.append((label, result.objective, own, own / series))
    return (
        f"Fifteen requests for plants and loads, {requests['p_mw'].sum():.0f} MW in all and with three buses "
        f"each, over a year of quarter hours of `{MV}`.\n\n"
        + table(("Queue", "Granted, MW", "Seconds", "Ours ÷ our `run_pf_series` of that year"), rows)
    )


def _firm_capacity() -> str:
    net, rows = cases.get(MV), []
    contingencies = seconds(partial(lo.run_contingencies, net, progress=False))
    for kind in ("load", "generation"):
        own, result = timed_once(partial(lo.run_hosting_capacity, net, kind=kind, n_minus_1=True, progress=False))
        intact = lo.run_hosting_capacity(net, kind=kind).capacity["p_mw"]
        rows.append((f"`{MV}`", kind, float((result.capacity["p_mw"] / intact).median()), own, own / contingencies))
    header = ("Net", "Kind", "Firm ÷ intact capacity, median", "Seconds", "Ours ÷ our `run_contingencies`")
    return f"The firm capacity of every bus, with the net as it stands.\n\n{table(header, rows)}"


def section() -> str:
    return f"## Queues and firm capacity\n\nEach of these studies is run once.\n\n{_queues()}\n\n{_firm_capacity()}"
