"""Nets and comparisons that several test files share."""

import contextlib
import copy
import functools
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"

P_ALONE = pytest.mark.filterwarnings("ignore:.*has none and stays at the table's value")
"""For tests that vary P and mean Q to stay."""

CUT_STAYS = pytest.mark.filterwarnings("ignore:.*the horizon cuts the session")
IDLE_TAPS = pytest.mark.filterwarnings("ignore:.*is off neutral, but has no effect")


def built_once(build):
    """Copying a net is many times faster than pandapower's create functions."""
    built = functools.cache(build)
    return functools.wraps(build)(lambda *arguments, **keywords: copy.deepcopy(built(*arguments, **keywords)))


def slow_but(quick, cases):
    """Parameters of which only those in `quick` are in the README's test run."""
    listed = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*case, marks=[] if case[0] in quick else pytest.mark.slow) for case in listed]


@built_once
def empty_net(sn_mva=1.0):
    net = cases.get("create_empty_network")
    net.sn_mva = sn_mva
    return net


def solved(net, result=None, step=None):
    """A copy with the set points applied and runpp run."""
    twin = copy.deepcopy(net)
    lo.apply_setpoints(twin, result, step)
    pp.runpp(twin, tolerance_mva=1e-7, max_iteration=30)
    return twin


class Rerun:
    """`runpp`, for many calls on one net. From the second on, pandapower's `recycle` makes it several times faster.

    Between calls, only the powers of loads, sgens and storage may change. With `taps`, so may the taps and the sources'
    voltages, if no switch at a transformer is open.
    """

    def __init__(self, taps=False, **options):
        self.recycle, self.options, self.solved = {"bus_pq": True, "trafo": taps, "gen": taps}, options, None

    def __call__(self, net, **_):
        """`run_control` passes options of its own, which do not count."""
        last, self.solved = self.solved, None
        if last is net:
            with contextlib.suppress(pp.LoadflowNotConverged):
                pp.runpp(net, recycle=self.recycle)
                self.solved = net
        if self.solved is None:
            pp.runpp(net, **self.options)
            self.solved = net


def losses(net):
    return sum(net[f"res_{name}"].pl_mw.sum() for name in ("line", "trafo", "trafo3w", "impedance"))


def assert_same_results(net, reference, tolerance=1e-6):
    """Every table and column that runpp filled in `reference` is in `net`, with the same index and NaNs."""
    compared = 0
    for key, expected in reference.items():
        if key.startswith("res_") and isinstance(expected, pd.DataFrame) and len(expected):
            assert list(net[key].columns[: expected.shape[1]]) == list(expected.columns), key
            assert net[key].index.equals(expected.index), key
            for column in expected:
                unit = 100 if column == "loading_percent" else net.sn_mva if column.endswith(("mw", "mvar")) else 1
                np.testing.assert_allclose(
                    net[key][column], expected[column], atol=tolerance * max(unit, 1), rtol=0, err_msg=f"{key}.{column}"
                )
                compared += 1
    assert compared


def assert_reproduces_runpp(net, tolerance_mva=1e-8):
    reference = copy.deepcopy(net)
    pp.runpp(reference, max_iteration=30, tolerance_mva=tolerance_mva)
    lo.run_opf(net)
    assert_same_results(net, reference)


def assert_exact(net, result=None):
    check = lo.verify(net, result)
    assert check.ok, check.violations
    assert check.max_vm_error_pu < 1e-6
    assert check.max_va_error_degree < 1e-4


def identical(frame, other):
    """Stricter than assert_frame_equal and much faster, but without its report."""
    return frame.index.identical(other.index) and frame.columns.identical(other.columns) and frame.equals(other)


def assert_unchanged(net, before, results=True):
    assert set(net) - {"res_cost"} == set(before) - {"res_cost"}
    for key, table in before.items():
        if (
            isinstance(table, pd.DataFrame)
            and (results or not key.startswith("res_"))
            and not identical(net[key], table)
        ):
            pd.testing.assert_frame_equal(net[key], table, obj=key)


def fails(net, error, match, study=lo.run_opf, **options):
    """Run a study that must raise and leave the net alone. Returns the exception."""
    before = copy.deepcopy(net)
    net.OPF_converged = True
    with pytest.raises(error, match=match) as caught:
        study(net, **options)
    assert net.OPF_converged is False
    assert_unchanged(net, before)
    return caught.value


def without_controls(net):
    for name in ("bus", "line", "trafo", "trafo3w", "gen", "sgen", "ext_grid", "load", "storage", "dcline"):
        for column in net[name]:
            if column.startswith(("min_", "max_")) and column != "max_i_ka":
                net[name][column] = np.nan
        if name not in ("bus", "line"):
            net[name]["controllable"] = False
    return net


def relax(net, violations):
    for row in violations.to_dict("records"):
        net[row["element"]].loc[row["index"], row["limit"]] = row["value"]


def within_limits(net, tolerance=0.0):
    def limit(table, column, default):
        assert net[f"res_{table}"].index.equals(net[table].index)
        return np.asarray(net[table].get(column, default), float)

    vm = net.res_bus.vm_pu.to_numpy()
    broken = [vm < limit("bus", "min_vm_pu", 0) - tolerance, vm > limit("bus", "max_vm_pu", 9) + tolerance]
    for name in ("line", "trafo", "trafo3w"):
        loading = net[f"res_{name}"].loading_percent.to_numpy()
        broken.append(loading > limit(name, "max_loading_percent", np.inf) + 100 * tolerance)
    return not any(map(np.any, broken))


def enumerate_positions(net, choices, objective=losses):
    """The least objective under runpp over all combinations of {(table, label, column): positions}."""
    twin, best = copy.deepcopy(net), (np.inf, None)
    simple = [table == "trafo" and not len(net.switch) for table, _, _ in choices]

    def others(positions):
        """Those that `Rerun` cannot follow."""
        return [position for position, is_simple in zip(positions, simple, strict=True) if not is_simple]

    last = runpp = None
    for positions in sorted(itertools.product(*choices.values()), key=others):
        for (table, label, column), position in zip(choices, positions, strict=True):
            twin[table].at[label, column] = position
        if others(positions) != last:
            last, runpp = others(positions), Rerun(taps=True)
        runpp(twin)
        if within_limits(twin):
            best = min(best, (objective(twin), positions))
    return best


@built_once
def two_bus(load_mw=1.0, vm_pu=1.0, price=50.0, length_km=2.0):
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=vm_pu)
    pp.create_line_from_parameters(net, 0, 1, length_km, 0.3, 0.2, 10.0, 0.2)
    pp.create_load(net, 1, load_mw, q_mvar=load_mw / 4)
    if price is not None:
        pp.create_poly_cost(net, 0, "ext_grid", price)
    return net


@built_once
def feeder(vm_pu=(0.95, 1.05)):
    """Three loaded cable sections in a row, with every limit set."""
    net = empty_net()
    pp.create_buses(net, 4, 20.0, name=["source", "mill", "school", "farm"])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 2], [1, 2, 3], 2.0, CABLE)
    pp.create_loads(net, [1, 2, 3], 1.0, 0.3, name=["mill", "school", "farm"])
    lo.add_limits(net, vm_pu)
    return net


@built_once
def substation(**trafo):
    """The feeder behind a transformer."""
    net = feeder()
    net.ext_grid["bus"] = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 4, 0, "25 MVA 110/20 kV", max_loading_percent=100.0, **trafo)
    return net


def with_pv(net, p_mw=3.0):
    pp.create_sgen(net, 3, p_mw, **flexible(max_p_mw=p_mw))
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    return net


def flexible(**limits):
    return {"controllable": True, "min_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0} | limits


def random_net(seed, buses=8, loops=0, sn_mva=1.0, sgens=2):
    rng = np.random.default_rng(seed)
    net = empty_net(sn_mva)
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.9, max_vm_pu=1.04)
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(0.99, 1.03))
    pairs = [(rng.integers(bus), bus) for bus in range(1, buses)] + [
        rng.choice(buses, 2, replace=False) for _ in range(loops)
    ]
    start, end = np.array([rng.permutation(pair) for pair in pairs]).T
    size = len(pairs)
    pp.create_lines_from_parameters(
        net,
        start,
        end,
        rng.uniform(0.5, 4, size),
        rng.uniform(0.1, 0.6, size),
        rng.uniform(0.1, 0.4, size),
        rng.uniform(0, 250, size),
        rng.uniform(0.25, 0.4, size),
        max_loading_percent=100.0,
    )
    pp.create_loads(net, range(1, buses), rng.uniform(0.1, 0.9, buses - 1), q_mvar=rng.uniform(0, 0.4, buses - 1))
    if sgens:
        pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    for bus in rng.integers(1, buses, sgens):
        unit = pp.create_sgen(net, bus, 0.0, **flexible(max_p_mw=rng.uniform(1, 12), min_q_mvar=-1.0, max_q_mvar=1.0))
        pp.create_poly_cost(net, unit, "sgen", rng.uniform(0, 45), cp2_eur_per_mw2=rng.uniform(0.1, 1))
    return net
