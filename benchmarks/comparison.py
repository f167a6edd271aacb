"""`compare_models` against the same job by hand: each study, and then a loop of `apply_setpoints` and `runpp`."""

import copy
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import table, timed

MODELS = ("successive", "lindistflow", "modified_distflow", "socp", "quadratic")


def by_hand(net: Any, profiles: Any, step_h: float | None) -> list[tuple[float, float, bool]]:
    """For each model: the true losses, the largest voltage error, and whether voltages and lines keep their limits."""
    rows = []
    for model in MODELS:
        own = copy.deepcopy(net)
        if profiles is None:
            result = lo.run_opf(own, model, "losses")
            claimed = {None: own.res_bus.vm_pu.copy()}
        else:
            result = lo.run_multiperiod(own, profiles, step_h, model, "losses", progress=False)
            claimed = dict(result.res_bus.vm_pu.iterrows())
        lost, error, holds = 0.0, 0.0, True
        for step, vm in claimed.items():
            lo.apply_setpoints(own, result, step)
            pp.runpp(own)
            lost += (own.res_line.pl_mw.sum() + own.res_trafo.pl_mw.sum()) * (step_h or 1.0)
            error = max(error, (own.res_bus.vm_pu - vm).abs().max())
            holds &= own.res_bus.vm_pu.between(own.bus.min_vm_pu - 1e-4, own.bus.max_vm_pu + 1e-4).all()
            holds &= not (own.res_line.loading_percent > own.line.max_loading_percent + 0.1).any()
        rows.append((lost, error, holds))
    return rows


def section() -> str:
    rows = []
    for name, steps in (("33", 1), ("141 congested", 1), ("33", 24)):
        net = cases.OPF_SET[name]()
        horizon = (None, None) if steps == 1 else (cases.scaled_profiles(net, *cases.sunny_day(steps)), 24 / steps)
        ours, found = timed(partial(lo.compare_models, net, MODELS, *horizon, objective="losses"))
        theirs, expected = timed(partial(by_hand, net, *horizon))
        apart = np.abs(found.true_objective.to_numpy() / [lost for lost, *_ in expected] - 1).max()
        rows.append((name, steps, ours, ours / theirs, float(apart)))
    return (
        f"## Comparing models\n\n`compare_models` for the least losses, with {len(MODELS)} models. By hand, each study "
        "is followed by `apply_setpoints` and `runpp` for every step, and only voltages and line loadings are checked. "
        "The last column is the largest relative difference between the true losses of the two.\n\n"
        + table(("Net", "Steps", "Seconds", "Ours ÷ by hand", "Difference"), rows)
    )
