"""A valid net or profile with one thing disturbed gives the right answer, or an error that is true and names it."""

import contextlib
import copy
import functools
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import CABLE, assert_unchanged, flexible, substation, with_pv, within_limits

ODD_VALUES = [np.nan, None, pd.NA, np.inf, -np.inf, 1e12, -1e12, 1e300, 1e5, 1e-30, 0, -1, "1", "text", True, [1, 2]]
ODD_DTYPES = [object, str, "string", "category", "float32", "Float64", "Int64", "boolean", complex]
TABLES = [
    "bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "sgen", "load", "storage", "shunt",
    "ward", "xward", "motor", "dcline", "poly_cost", "pwl_cost",
]  # fmt: skip
UNREAD = ("name", "std_type", "geo", "zone")
STUDIES = {
    "pf": lambda net, profiles: lo.run_pf(net, "successive"),
    "opf": lambda net, profiles: lo.run_opf(net),
    "multiperiod": lambda net, profiles: lo.run_multiperiod(net, profiles),
    "hosting": lambda net, profiles: lo.run_hosting_capacity(net, [2], profiles=profiles, taps="continuous"),
    "envelopes": lambda net, profiles: lo.run_operating_envelopes(net, [2], profiles, "equal"),
    "area": lambda net, profiles: lo.run_capability_area(net, 3, taps="continuous"),
    "setpoint": lambda net, profiles: lo.run_setpoint(net, 3.0, 1.0, taps="continuous"),
    "reconfiguration": lambda net, profiles: lo.run_reconfiguration(net, taps="continuous"),
    "sizing": lambda net, profiles: lo.run_sizing(net, profiles, lo.Candidates([2], [0.2, 1.0], (0, 1))),
}
OVER_TIME = ("multiperiod", "hosting", "envelopes", "sizing")


@functools.cache
def valid_case():
    net = with_pv(substation())
    pp.create_switch(net, 3, pp.create_line(net, 0, 3, 3.0, CABLE), "l", closed=False)
    mv, lv, far, fused = pp.create_buses(net, 4, [20.0, 10.0, 20.0, 20.0])
    pp.create_transformer3w(net, 4, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_impedance(net, mv, far, 0.01, 0.02, 10.0)
    pp.create_switch(net, 1, fused, "b")
    pp.create_gen(net, far, 0.5, min_p_mw=0.0, max_p_mw=1.0, min_q_mvar=-5.0, max_q_mvar=5.0)
    pp.create_pwl_cost(net, 0, "gen", [[0.0, 0.5, 30.0], [0.5, 1.0, 70.0]])
    pp.create_storage(net, 2, 0.0, 1.0, soc_percent=50.0, **flexible(min_p_mw=-0.3, max_p_mw=0.3))
    pp.create_shunt(net, 2, -0.1, max_step=2)
    pp.create_ward(net, lv, 0.5, 0.1, 0.2, 0.1)
    pp.create_xward(net, mv, 0.5, 0.1, 0.2, 0.1, 2.0, 20.0, 1.0)
    pp.create_motor(net, fused, 0.1, 0.85)
    pp.create_dcline(net, lv, 1, 0.2, 1.0, 0.01, 1.0, 0.997, max_p_mw=0.5)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo3w["max_loading_percent"] = 100.0
    lo.make_controllable(net, "trafo")
    steps = pd.date_range("2026-06-01", periods=2, freq="h")
    metered = {
        ("load", "p_mw"): pd.DataFrame({0: [0.5, 1.0], 2: [1.0, 0.8]}, steps),
        ("sgen", "p_mw"): pd.DataFrame({0: [0.0, 2.0]}, steps),
    }
    return net, lo.keep_cos_phi(net, metered)


def disturb(rng, net, profiles):
    """Change one cell, column or row in place. Returns the table, the column, and how."""
    frames = [net[name] for name in TABLES] + list(profiles.values()) * 2
    number = rng.integers(len(frames))
    frame = frames[number]
    column = rng.choice([column for column in frame if column not in UNREAD])
    row, how = frame.index[rng.integers(len(frame))], rng.choice(["value"] * 6 + ["dtype"] * 2 + ["drop", "dead"])
    if how == "value":
        how = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        frame[column] = frame[column].astype(object)
        frame.at[row, column] = how
        frame[column] = frame[column].infer_objects()
    elif how == "dtype":
        how = ODD_DTYPES[rng.integers(len(ODD_DTYPES))]
        with contextlib.suppress(TypeError, ValueError):
            frame[column] = frame[column].astype(how)
    elif how == "drop":
        del frame[column]
    elif "in_service" in frame:
        frame.loc[row, "in_service"] = False
    table = (TABLES + list(profiles) * 2)[number]
    return (*table, how) if isinstance(table, tuple) else (table, column, how)


def is_harmless(how):
    """These types hold every value as it was."""
    return isinstance(how, type | str) and how in (object, "category", "Float64")


def check_refusal(message, table, column, how):
    assert not is_harmless(how), message
    if isinstance(how, str) and how == "dead":
        assert "the net has no slack" in message or "dcline 0: only one end is supplied" in message
    else:
        assert table in message and (column in message or column.endswith("dependency_table")), message


def runpp_keeps_the_limits(net, profiles):
    """At every step, with all at its set point. That would prove an `Infeasible` wrong."""
    for step in range(2):
        twin = copy.deepcopy(net)
        for (table, column), frame in profiles.items():
            twin[table].loc[frame.columns, column] = frame.iloc[step]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp(twin)
        except (pp.LoadflowNotConverged, TypeError, FloatingPointError):  # It takes no number that is given as text.
            return False
        if not within_limits(twin):
            return False
    return True


@functools.cache
def undisturbed_objective(name):
    return STUDIES[name](*copy.deepcopy(valid_case())).objective


def check(seed):
    rng = np.random.default_rng(seed)
    net, profiles = copy.deepcopy(valid_case())
    name = list(STUDIES)[seed % len(STUDIES)]
    print(name, *(change := disturb(rng, net, profiles)))
    before = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lo.LinopfWarning)
        try:
            result = STUDIES[name](net, profiles)
        except lo.InvalidInput as error:
            assert_unchanged(net, before)
            check_refusal(str(error), *change)
            return
        except lo.Infeasible:
            assert_unchanged(net, before)
            assert not is_harmless(change[2])
            assert not runpp_keeps_the_limits(net, profiles if name in OVER_TIME else {})
            return
        if is_harmless(change[2]):
            assert result.objective == pytest.approx(undisturbed_objective(name), rel=1e-6, abs=1e-9)
        verdict = lo.verify(net, result)
    assert_unchanged(net, before, results=False)
    assert verdict.max_vm_error_pu < 1e-5
    # A power flow enforces no limit, and a capacity of zero says that one is broken already.
    assert verdict.ok or name == "pf" or (name == "hosting" and result.objective == 0), verdict.violations


@pytest.mark.slow
def test_the_undisturbed_case_solves():
    assert runpp_keeps_the_limits(*valid_case())
    for name, study in STUDIES.items():
        net, profiles = copy.deepcopy(valid_case())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "envelopes must hold")
            warnings.filterwarnings("ignore", "sgen 0: the objective gives generation no worth")
            assert lo.verify(net, study(net, profiles)), name


@pytest.mark.parametrize(
    "seed", [*range(14), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(14, 360)), 523, 581]
)
@pytest.mark.quick_every(4)
def test_one_disturbance(seed):
    check(seed)
