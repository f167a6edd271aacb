"""Rollouts against the same draws in a `runpp` loop and in power-grid-model, and a fleet of a thousand grids."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import once, peak_mb, seconds, table, timed
from benchmarks.peers import PowerGridModel, grid_of

SHARES = pd.DataFrame({"pv": [0.1, 0.2, 0.35, 0.5], "car": [0.05, 0.2, 0.4, 0.7]}, [2025, 2030, 2035, 2040])
SHAPES = pd.DataFrame({"pv": [0.85, 0.0], "car": [0.0, 0.3]})

_LV = "1-LV-rural2--0-sw"
_SAMPLES, _BY_RUNPP, _FILES = 200, 50, 60


def technologies(times: float = 1.0) -> pd.DataFrame:
    return pd.DataFrame({"element": ["sgen", "load"], "p_mw": [0.01 * times, 0.011 * times]}, ["pv", "car"])


def study_cases(net: cases.Net) -> cases.Profiles:
    return {("load", "scaling"): pd.DataFrame(np.repeat([[0.1], [0.5]], len(net.load), axis=1), None, net.load.index)}


def _load_of_each_point(net: cases.Net, result: lo.RolloutResult) -> np.ndarray:
    """Points x loads: the P of each customer with its new units, for every draw and study case."""
    points, scaling = [], study_cases(net)["load", "scaling"].to_numpy()
    first_load = net.load.reset_index(drop=True).reset_index().groupby("bus")["index"].first()
    for draw in result.samples.index:
        built, p_mw = result.net_of(*draw), scaling * net.load["p_mw"].to_numpy()
        for name, element, sign in (("pv", "sgen", -1), ("car", "load", 1)):
            new = built[element].iloc[len(net[element]) :].query("name == @name")
            added = np.bincount(first_load[new["bus"]], new["p_mw"], len(net.load))
            p_mw = p_mw + sign * np.outer(SHAPES[name], added)
        points.append(p_mw)
    return np.vstack(points)


def _against_peers(source: str, times: float) -> tuple[str, int, float, float, float]:
    net = cases.limited(source)
    net.pop("profiles", None)  # Each draw's net would copy them.
    rollout = partial(lo.run_rollout, net, technologies(times), SHARES, study_cases(net), shapes=SHAPES, progress=False)
    own, result = timed(partial(rollout, samples=_SAMPLES))
    p_mw = _load_of_each_point(net, result)
    q_mvar = np.tile(study_cases(net)["load", "scaling"] * net.load["q_mvar"], (len(p_mw) // 2, 1))
    net.load["scaling"] = 1.0

    def by_runpp() -> None:
        for p, q in zip(p_mw[:_BY_RUNPP], q_mvar, strict=False):
            net.load["p_mw"], net.load["q_mvar"] = p, q
            pp.runpp(net)

    points = {
        ("load", key): pd.DataFrame(own, None, net.load.index) for key, own in (("p_mw", p_mw), ("q_mvar", q_mvar))
    }
    peer = PowerGridModel(grid_of(net, points))
    vm_pu, draws = peer.series(peer.series_update(), peer.METHODS[0]), result.samples
    is_outside = ((vm_pu < 0.9 - 1e-5) | (vm_pu > 1.1 + 1e-5)).reshape(len(draws), -1).any(axis=1)
    if (is_outside & ~draws["broken"].to_numpy()).any():
        raise AssertionError("power-grid-model finds a broken voltage in a draw that holds")
    by_peer = min(seconds(partial(peer.series, peer.series_update(), method)) for method in peer.METHODS)
    return f"`{source}`", len(net.bus), own, seconds(by_runpp) * len(p_mw) / _BY_RUNPP / own, by_peer / own


def fleet_of(source: cases.Net | str, grids: int, n_jobs: int = 1) -> lo.RolloutResult:
    """The same net or file under each name, which is read anew and gets other draws each time."""
    nets = dict.fromkeys(range(grids), source)
    return lo.run_rollout(nets, technologies(), SHARES, study_cases, shapes=SHAPES, n_jobs=n_jobs, progress=False)


def _fleet() -> str:
    net = cases.limited(_LV)
    net.pop("profiles", None)
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, file := str(Path(folder) / "grid.json"))
        setup = f"import pandapower as pp\nfrom benchmarks.rollouts import fleet_of\nnet = pp.from_json({file!r})"
        peaks = [peak_mb(setup, f"fleet_of(net, {grids})")[0] for grids in (100, 1000)]
        in_memory = once(partial(fleet_of, net, _FILES))
        fleet_of(file, 8, 2)  # It starts the workers.
        one, two = (once(partial(fleet_of, file, _FILES, n_jobs)) for n_jobs in (1, 2))
    header = ("Peak for 100 grids, MB", "For 1,000, MB", "Seconds a grid", "From a file", "One worker ÷ two, on files")
    return (
        f"A fleet of copies of `{_LV}`, each with its own draws. The times are of one run on {_FILES} grids. Most of a "
        "file's time is pandapower's reading of it.\n\n"
        + table(header, [(*peaks, in_memory / _FILES, one / _FILES, one / two)])
    )


def section() -> str:
    rows = [_against_peers("mv_oberrhein", 30.0), _against_peers(_LV, 1.0)]
    header = ("Net", "Buses", "Seconds", "`runpp` loop ÷ ours", "power-grid-model ÷ ours")
    return (
        f"## Rollouts\n\n{_SAMPLES} samples of PV and cars, for four years and two study cases. Our time is "
        "that of the whole "
        f"call. The peers get the draws' powers ready made, and the `runpp` loop is scaled up from {_BY_RUNPP} "
        "of them.\n\n"
        f"{table(header, rows)}\n\n{_fleet()}"
    )
