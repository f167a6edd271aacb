"""One tap position for all steps, against a study at each position."""

import copy
from functools import partial

import numpy as np

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import table, timed

LV = "1-LV-rural3--2-sw"


def _at_each_position(net: cases.Net, profiles: dict) -> float:
    held, least = copy.deepcopy(net), np.inf
    held.trafo["controllable"] = False
    for position in range(int(net.trafo.tap_min.iloc[0]), int(net.trafo.tap_max.iloc[0]) + 1):
        held.trafo["tap_pos"] = position
        flows = lo.run_pf_series(held, profiles, 0.25, progress=False)
        least = least if len(flows.violations) else min(least, flows.losses_mwh)
    return least


def section() -> str:
    net, rows = cases.limited(LV), []
    lo.make_controllable(net, "trafo")
    net.trafo["fixed_over_time"] = True
    for days in (7, 70):
        profiles = cases.simbench_profiles(LV, days)
        own, result = timed(partial(lo.run_multiperiod, net, profiles, 0.25, progress=False))
        by_hand, least = timed(partial(_at_each_position, net, profiles))
        rows.append((days, f"{result.objective:.5f}", f"{least:.5f}", own, own / by_hand))
    header = ("Days", "Losses, MWh", "Best of all positions", "Seconds", "Ours ÷ our `run_pf_series` at each position")
    return (
        f"## Off-load taps\n\nThe transformer of `{LV}` is `fixed_over_time`, and nothing else is controllable.\n\n"
        f"{table(header, rows)}"
    )
