"""Over time: the linear DistFlow models, storage, and planning."""

import copy
from functools import partial

import numpy as np
import pandapower as pp

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import once, peak_mb, seconds, table, timed

BOUND_KWH = {24: 1432.07, 168: 10275.83, 720: 44344.02}


def runopp_per_step(net: cases.Net, profiles: cases.Profiles, sample: range) -> float:
    """The median time of `runopp` over some steps."""
    peer, times = cases.for_runopp(net), []
    if not len(peer.poly_cost):
        pp.create_poly_cost(peer, 0, "ext_grid", 1.0)
    for step in sample:
        for (name, column), frame in profiles.items():
            peer[name][column] = frame.iloc[step]
        if peer.sgen["controllable"].any():
            peer.sgen["max_p_mw"] = peer.sgen["p_mw"]
        times.append(once(partial(cases.runopp, peer)))
    return float(np.median(times))


def distflow() -> str:
    models = {
        "`iterative_ldf`": "iterative_ldf",
        "`piecewise_ldf`, total": lo.PiecewiseLDF(bounds="total"),
        "`piecewise_ldf`, downstream": "piecewise_ldf",
        "`quadratic_distflow`": "quadratic_distflow",
        "`socp`": "socp",
    }
    feeders = ("case33bw", "case69", "case85")
    rows = [["`iterative_ldf` in its paper", "0.5, 1.2, 1.3 (3)", "0.4, 1.7, 1.6 (3)", "0.8, 2.8, 3.0 (3)"]]
    rows += [
        [label, *("{:.2f}, {:.2f}, {:.2f} ({})".format(*cases.loss_errors(name, model)) for name in feeders)]
        for label, model in models.items()
    ]
    return (
        "## DistFlow models with losses\n\nEach cell has three errors, as normalised RMSE in %: of the voltage drop, "
        "of the active branch losses and of the reactive ones. The number of iterations is in brackets. This is the "
        "measure of Table 3 in [the iterative DistFlow paper](models.md#sources)."
        f"\n\n{table(('Model', *feeders), rows)}"
    )


def storage() -> str:
    peer = runopp_per_step(*cases.storage_69(24), range(1, 24, 3))
    rows, times = [], {}
    for model, hours in [
        *(("successive", hours) for hours in (24, 72, 168, 720)),
        *(("iterative_ldf", hours) for hours in (24, 168, 720)),
    ]:
        net, profiles = cases.storage_69(hours)
        taken, result = timed(partial(lo.run_multiperiod, net, profiles, 1.0, model, progress=False))
        times[model, hours] = taken
        if hours in BOUND_KWH:
            replay = copy.deepcopy(net)
            replay.storage["controllable"] = False
            schedule = profiles | {("storage", "p_mw"): result["res_storage", "p_mw"]}
            kwh = 1e3 * lo.run_multiperiod(replay, schedule, 1.0, progress=False).losses_mwh
            proven = f"{100 * result.gap:.2f}" if model == "successive" else ""
            rows.append(
                (
                    f"`{model}`",
                    hours,
                    f"{kwh:.1f}",
                    100 * (kwh / BOUND_KWH[hours] - 1),
                    proven,
                    taken,
                    hours * peer / taken,
                )
            )
    setup, call = "net, profiles = cases.storage_69({})", "lo.run_multiperiod(net, profiles, 1.0, {})"
    short, long, linear = (
        peak_mb(setup.format(hours), call.format(model))
        for hours, model in ((72, ""), (720, ""), (720, "'iterative_ldf'"))
    )
    corner: list[float] = []
    largest = partial(peak_mb, setup.format("90 * 24, 50"), call.format("'iterative_ldf'"))
    corner_s = once(lambda: corner.extend(largest()))
    header = (
        "Model",
        "Hours",
        "AC losses, kWh",
        "Above the bound, %",
        "`gap`, %",
        "Seconds",
        "One `runopp` an hour ÷ ours",
    )
    return (
        "## Storage on the 69-bus feeder\n\nLeast losses with 30 batteries. `runopp` is the median of eight steps. The "
        "bound is that "
        "of the cone relaxation in which a battery may charge and discharge at once, and so burn surplus PV. No real "
        "schedule reaches it: `gap` is the distance to the tighter bound that holds without "
        f"that.\n\n{table(header, rows)}\n\n"
        f"From 72 to 720 hours, time grows {times['successive', 720] / times['successive', 72]:.1f}-fold and memory "
        f"{long[1] / short[1]:.1f}-fold. At 720 hours the process takes {long[0]:.0f} MB, or {linear[0]:.0f} MB "
        "with `iterative_ldf`. The largest case in Table 5 of the iterative DistFlow paper, 50 units for 90 days, was "
        f"beyond that paper's limit of 600 s. With `iterative_ldf` its process takes {corner_s:.0f} s and "
        f"{corner[0]:,.0f} MB."
    )


def long_runs() -> str:
    year = "lo.run_multiperiod(net, profiles, 1.0, window=96, overlap=12)"
    memory: list[float] = []
    taken = seconds(lambda: memory.extend(peak_mb("net, profiles = cases.storage_69(8760)", year)))
    return (
        f"## Long horizons\n\nA year of the 69-bus feeder with its batteries, in windows of 96 hours, "
        f"takes {taken:.0f} s and "
        f"{memory[0]:.0f} MB."
    )


def planning() -> str:
    net = cases.get("case33bw")
    demand, sun = cases.sunny_day(6)
    sizes = {"pv_mw": (0, 2), "storage_mw": (0, 1), "storage_mwh": (0, 4)}
    candidates = lo.Candidates(
        range(3, 34, 2), sun, **sizes, pv_eur_per_mw=8e5, storage_eur_per_mw=2e5, storage_eur_per_mwh=2e5
    )
    rows = []
    for method in ("exhaustive", "genetic"):
        profiles = cases.scaled_profiles(net, demand, sun)
        options = {"step_h": 4.0, "loss_weight": 0.6, "progress": False}
        taken, result = timed(partial(lo.run_siting, net, profiles, candidates, 3, method, **options))
        rows.append((method, len(result.ranking), result.ranking["buses"][0], f"{result.objective:.5f}", taken))
    return (
        "## Siting\n\nPV and storage sized at three of 16 buses of the 33-bus feeder, over a day in six steps.\n\n"
        + table(("Method", "Sets tried", "Best buses", "Objective", "Seconds"), rows)
    )
