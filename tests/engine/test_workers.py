"""One worker, two processes, threads and a Dask cluster give the same numbers."""

import os
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster

import pp_linopf as lo
from benchmarks import cases


def studies(n_jobs):
    net, flexible = cases.limited("case33bw"), cases.flexible_33()
    demand, sun = cases.sunny_day(40)
    profiles, short = cases.scaled_profiles(flexible, demand, sun), cases.scaled_profiles(net, demand[:3], sun[:3])
    areas = lo.run_capability_areas(
        flexible, cases.scaled_profiles(flexible, demand[:9], 5 + sun[:9]), n_jobs, n_points=4
    )
    candidates = lo.Candidates([6, 18, 30], [0.2, 0.5, 1.0], (0, 2))
    return [
        lo.run_hosting_capacity(net, range(2, 8), n_jobs=n_jobs, extra_constraints=lambda model: None).capacity.p_mw,
        lo.run_operating_envelopes(net, [18, 33], short, n_jobs=n_jobs).export_mw,
        lo.run_multiperiod(flexible, profiles, 1.0, n_jobs=n_jobs)["res_bus", "vm_pu"],
        lo.run_siting(net, short, candidates, n_jobs=n_jobs, step_h=1.0, loss_weight=1.0).ranking.objective,
        [area.area for area in areas.values()],
    ]


@pytest.fixture(scope="module")
def expected():
    return studies(1)


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local, Client(local) as client:
        yield client


def assert_same(found, expected):
    for mine, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(mine, other)


@pytest.mark.slow
def test_two_workers(expected):
    assert_same(studies(2), expected)


@pytest.mark.slow
def test_threads(expected):
    with joblib.parallel_config(backend="threading"):
        assert_same(studies(2), expected)


def capacities(**keywords):
    net = cases.limited("case33bw")
    return lo.run_hosting_capacity(net, [5, 20], extra_constraints=lambda model: None, **keywords).capacity.p_mw


@pytest.mark.filterwarnings("error:.*timeout")
@pytest.mark.parametrize(("name", "n_jobs"), [("sequential", 2), ("multiprocessing", None)])
def test_a_back_end_with_one_worker(name, n_jobs):
    with joblib.parallel_config(backend=name, n_jobs=1):
        assert capacities(n_jobs=n_jobs, time_limit_s=600.0).equals(capacities())


def test_a_back_end_that_holds_results_back_is_refused_by_name():
    class Batchwise(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = False

    for backend, name in (("multiprocessing", "multiprocessing"), (Batchwise(), "Batchwise")):
        with joblib.parallel_config(backend=backend), pytest.raises(lo.InvalidInput, match=f"'{name}'.*'loky'"):
            capacities(n_jobs=2)


@pytest.mark.slow
def test_dask(expected, cluster):
    with joblib.parallel_config(backend="dask"):
        assert_same(studies(2), expected)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_killed_dask_worker_loses_nothing(cluster, victim):
    net = cases.limited("oberrhein")
    # With nothing to decide, one batch of power flows would answer, and no worker would be busy.
    net.trafo["controllable"] = True
    buses = net.bus.index[::5]
    cluster.wait_for_workers(2)
    pid = sorted(cluster.run(os.getpid).values())[victim]
    killed = []

    def kill_once_busy():
        deadline = time.time() + 60
        while not killed and time.time() < deadline:
            if any(cluster.processing().values()):
                time.sleep(0.5)
                os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
                killed.append(time.time())
            time.sleep(0.01)

    killer = threading.Thread(target=kill_once_busy)
    killer.start()
    with joblib.parallel_config(backend="dask"):
        found = lo.run_hosting_capacity(net, buses, n_jobs=2, taps="continuous").capacity
    finished = time.time()
    killer.join()
    assert killed and killed[0] < finished
    assert found.equals(lo.run_hosting_capacity(net, buses, taps="continuous").capacity)
