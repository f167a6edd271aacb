"""How solvers end: their statuses, their options, and interruptions."""

import shutil
import signal
import subprocess
import sys
import time

import clarabel
import highspy
import piqp
import pyomo.environ as pyo
import pytest

import pp_linopf as lo
from benchmarks import cases
from pp_linopf.solvers.backends import clarabel_solver, highs_solver, piqp_solver, pyomo_solver
from tests.helpers import assert_exact, fails, feeder, substation, with_pv


def test_every_documented_status_is_mapped():
    assert set(highs_solver._STATUS) >= set(highspy.HighsModelStatus.__members__)
    assert {*piqp_solver._STATUS, "PIQP_INVALID_SETTINGS"} >= {name for name in dir(piqp) if name.startswith("PIQP_")}
    assert set(clarabel_solver._STATUS) >= {name for name in dir(clarabel.SolverStatus) if name[0].isupper()}
    assert set(pyomo_solver._STATUS) >= {condition.name for condition in pyo.TerminationCondition}


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("piqp", {"eps_abs": 0.0}), ("piqp", {"max_iter": -1}), ("piqp", {"tau": "high"}),
        ("highs", {"presolve": "maybe"}), ("highs", {"threads": [2]}), ("highs", {3: 1}),
        ("clarabel", {"max_iter": -1}), ("clarabel", {"direct_solve_method": "guess"}),
        ("pyomo:highs", {"nothing": 1}), ("pyomo:scip", {"nothing": 1}),
    ],
)  # fmt: skip
def test_rejected_option(solver, options):
    fails(
        with_pv(feeder()), lo.InvalidInput, "solver_options", model="lindistflow", solver=solver, solver_options=options
    )


@pytest.mark.parametrize("options", [None, {"threads": 1}, {"threads": 2}, {"presolve": "off"}])
def test_harmless_options_keep_the_fallback_which_is_named(options, monkeypatch):
    net = with_pv(feeder())
    expected = lo.run_opf(net, "lindistflow").objective
    result = lo.run_opf(net, "lindistflow", solver="highs", solver_options=options)
    assert (result.solver, result.objective) == ("highs", pytest.approx(expected))
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda self: highspy.HighsModelStatus.kSolveError)
    result = lo.run_opf(net, "lindistflow", solver="highs", solver_options=options)
    assert (result.solver, result.objective) == ("clarabel", pytest.approx(expected, abs=1e-5))


@pytest.mark.parametrize(
    ("solver", "options", "text"),
    [
        ("piqp", {"max_iter": 2}, "PIQP_MAX_ITER_REACHED, at a limit in solver_options"),
        ("clarabel", {"max_iter": 2}, "MaxIterations, at a limit in solver_options"),
        ("clarabel", {"time_limit": 1e-9}, "^a limit in solver_options"),
        ("highs", {"qp_iteration_limit": 1}, "kIterationLimit"),
    ],
)
def test_a_limit_among_the_options_is_named_as_the_cause(solver, options, text):
    fails(cases.OPF_SET["33 congested"](), lo.SolverFailed, text, solver=solver, solver_options=options)


def test_loose_tolerances_give_no_wrong_answer():
    net = cases.OPF_SET["33 congested"]()
    lo.run_opf(net, solver="piqp", solver_options={"eps_abs": 1e6, "check_duality_gap": False})
    assert_exact(net)


@pytest.mark.skipif(not shutil.which("glpsol"), reason="GLPK is not installed")
def test_glpk_with_a_fraction_of_a_second():
    net = with_pv(substation())
    lo.make_controllable(net, "trafo")
    expected = lo.run_opf(net, "lindistflow").objective
    assert lo.run_opf(net, "lindistflow", solver="pyomo:glpk", time_limit_s=20.5).objective == pytest.approx(
        expected, abs=1e-5
    )


def test_glpk_gets_whole_seconds():
    assert [pyomo_solver._time_limit("glpk", seconds) for seconds in (0.01, 2.5)] == [
        {"timelimit": 1},
        {"timelimit": 3},
    ]


HOURS_OF_WORK = """
import pp_linopf as lo
from pp_linopf.studies.reconfiguration import least_losses
solve = least_losses.solve_integers
least_losses.solve_integers = lambda *arguments: print("solving", flush=True) or solve(*arguments)
lo.run_reconfiguration(lo.networks.case136ma(), method="miqp", solver={!r})
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("solver", ["highs", "pyomo:scip"])
def test_ctrl_c_stops_a_long_solve(solver):
    with subprocess.Popen(
        [sys.executable, "-c", HOURS_OF_WORK.format(solver)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:  # fmt: skip
        try:
            assert process.stdout.readline() == "solving\n"
            time.sleep(8)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
