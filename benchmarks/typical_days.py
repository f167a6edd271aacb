"""Sizing on weighted typical days, beside sizing on all the days that they stand for."""

from functools import partial

import numpy as np
import pandas as pd

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import table, timed

NET, WEEKS = "1-MV-rural--0-sw", 52


def _sized(net: cases.Net, profiles: cases.Profiles, weights: object) -> tuple[float, lo.SizingResult]:
    plant = net.sgen.index[net.sgen["type"] == "PV_MV"][0]
    sun = profiles["sgen", "p_mw"][plant] / net.sgen["p_mw"][plant]
    load = profiles["load", "p_mw"].sum(axis=1)
    prices = {("ext_grid", "import_eur_per_mw"): (60.0 + 40.0 * load / 5.0).to_frame(0)}
    sites = lo.Candidates([20, 60], sun, pv_mw=(0, 6), pv_eur_per_mw=14_000.0)
    return timed(partial(lo.run_sizing, net, profiles | prices, sites, 1.0, weights=weights, progress=False))


def section() -> str:
    net = cases.get(NET)
    lo.add_limits(net)
    net.bus["max_vm_pu"] = 1.1  # The year breaks SimBench's own limit even with no new PV.
    net.ext_grid["export_eur_per_mw"] = 10.0
    year = {key: frame.iloc[::4] for key, frame in cases.simbench_profiles(NET, 7 * WEEKS, 0).items()}
    whole, rows = _sized(net, year, None), []
    for count in (13, 52):
        # Evenly spaced days, each standing for those around it. Their distance is no multiple of a week.
        days = np.arange(count) * (7 * WEEKS - 7) // count + np.arange(count) % 7
        steps = pd.MultiIndex.from_product([days, range(24)])
        chosen = (24 * days[:, None] + np.arange(24)).ravel()
        profiles = {key: frame.iloc[chosen].set_axis(steps) for key, frame in year.items()}
        rows.append((count, *_sized(net, profiles, [7 * WEEKS / count] * count)))
    figures = [
        (count, taken, whole[0] / taken, plan.sizes["pv_mw"].sum(), plan.objective / 1e3)
        for count, taken, plan in (*rows, (7 * WEEKS, *whole))
    ]
    header = ("Days", "Seconds", "All days ÷ these", "PV, MW", "Cost, thousand EUR")
    return (
        f"## Typical days\n\nPV sized at two buses of `{NET}` in hourly steps: on evenly spaced days with weights, and "
        "on all days of the year. Days picked like this miss the net's windy spells, and so the cost. For a plan, "
        f"[cluster them](../guides/sizing.md#typical-days).\n\n{table(header, figures)}"
    )
