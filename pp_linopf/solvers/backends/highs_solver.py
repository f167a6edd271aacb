"""HiGHS: small linear and quadratic programs, and all mixed-integer linear ones."""

import threading
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.program.standard import SolverOutput, StandardForm, Status

_COST_FACTOR = 1e3
"""Lifts tie-break costs above the dual feasibility tolerance."""

_SETTINGS = {"output_flag": False, "mip_rel_gap": 1e-6, "mip_abs_gap": 1e-7, "small_matrix_value": 1e-12}
_STOPPED_BY_OPTION = ("kIterationLimit", "kSolutionLimit", "kObjectiveBound", "kObjectiveTarget")
"""HiGHS's defaults set none of these limits."""

_STATUS: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "infeasible_or_unbounded",
    "kTimeLimit": "time_limit",
    **dict.fromkeys(_STOPPED_BY_OPTION, "failed"),
    **dict.fromkeys(("kLoadError", "kModelError", "kPresolveError", "kSolveError", "kPostsolveError"), "failed"),
    **dict.fromkeys(("kNotset", "kModelEmpty", "kUnknown", "kMemoryLimit", "kInterrupt", "kHighsInterrupt"), "failed"),
}
_QUICK_SIZE = 2000
"""A linear program of up to this many variables ends before anyone could press Ctrl-C."""

_PATIENCE_S = 1.0
"""After Ctrl-C, HiGHS gets this long to notice it before the interrupt is passed on."""


def solve(
    standard: StandardForm, options: Mapping[str, Any], seconds: float, start: Array | None = None
) -> SolverOutput:
    """Solve a program without cones, and without squares if it has integers."""
    highs = configured({**_SETTINGS, **options})
    highs.setOptionValue("time_limit", min(highs.getOptions().time_limit, seconds))
    matrix = standard.matrix()
    hessian, cost = standard.quadratic()
    hessian = hessian.T.tocsc() * _COST_FACTOR
    highs.passModel(
        standard.size, matrix.shape[0], matrix.nnz, hessian.nnz, 1, 1, 1,
        standard.objective(np.zeros(standard.size)) * _COST_FACTOR, cost * _COST_FACTOR,
        standard.lower, standard.upper, standard.row_lower, standard.row_upper,
        matrix.indptr, matrix.indices, matrix.data, hessian.indptr, hessian.indices, hessian.data,
        standard.integer.astype(np.int32),
    )  # fmt: skip
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    if options or standard.squares or standard.integer.any() or standard.size > _QUICK_SIZE:
        _run_in_a_thread(highs)
    else:
        highs.run()
    reason = highs.getModelStatus().name
    status, capped = _STATUS.get(reason, "failed"), reason in _STOPPED_BY_OPTION
    info, solution = highs.getInfo(), highs.getSolution()
    has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
    if standard.integer.any() and has_point and status in ("optimal", "time_limit", "failed"):
        proven: Status = "optimal" if status == "optimal" else "time_limit"
        return SolverOutput(
            status=proven,
            x=np.array(solution.col_value),
            dual=None,
            bound=info.mip_dual_bound / _COST_FACTOR,
            reason=reason,
            capped=capped,
        )
    if status != "optimal":
        return SolverOutput(status=status, reason=reason, capped=capped)
    return SolverOutput(status=status, x=np.array(solution.col_value), dual=-np.array(solution.row_dual) / _COST_FACTOR)


def configured(options: Mapping[str, Any]) -> Any:
    """A HiGHS instance with these options, or `InvalidInput` for the first that it rejects."""
    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    for name, value in options.items():
        try:
            accepted = highs.setOptionValue(name, value) == highspy.HighsStatus.kOk
        except TypeError:
            accepted = False
        if not accepted:
            raise InvalidInput(f"solver_options: highs does not take {name}={quoted(value)}")
    return highs


def _run_in_a_thread(highs: Any) -> None:
    """Leave this thread free to notice Ctrl-C, which HiGHS itself would not.

    HiGHS also keeps one pool of workers for each calling thread, and refuses to run with another number of `threads`
    than that pool has. A new thread starts with none.
    """
    interrupted, finished = threading.Event(), threading.Event()

    def stop_if_interrupted(event: Any) -> None:
        if interrupted.is_set():
            event.interrupt()

    def run() -> None:
        try:
            highs.run()
            highspy.Highs.resetGlobalScheduler(False)
        finally:
            finished.set()

    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        callback.subscribe(stop_if_interrupted)
    threading.Thread(target=run, daemon=True).start()
    try:
        while not finished.wait(0.1):  # On Windows, a wait without a timeout cannot be interrupted.
            pass
    except BaseException:
        interrupted.set()
        finished.wait(_PATIENCE_S)
        raise
