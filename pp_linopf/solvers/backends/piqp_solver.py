"""PIQP: interior point for quadratic and large linear programs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import piqp

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.program.standard import SolverOutput, StandardForm, Status
from pp_linopf.solvers.backends import reduced

_COST_FACTOR = 100.0
"""Lifts the cost of a small unit in a large net above PIQP's regularisation."""

_SETTINGS = {
    "eps_abs": 1e-9,
    "eps_rel": 1e-10,
    "eps_duality_gap_abs": 1e-9 * _COST_FACTOR,
    "eps_duality_gap_rel": 1e-9,
    "max_iter": 100,
    "preconditioner_iter": 0,  # Programs arrive scaled.
}
_STATUS: dict[str, Status] = {
    "PIQP_SOLVED": "optimal",
    "PIQP_PRIMAL_INFEASIBLE": "infeasible",
    "PIQP_DUAL_INFEASIBLE": "unbounded",
    "PIQP_MAX_ITER_REACHED": "failed",
    "PIQP_NUMERICS": "failed",
    "PIQP_UNSOLVED": "failed",
}


def solve(
    standard: StandardForm, options: Mapping[str, Any], seconds: float, memory: dict[str, Any] | None = None
) -> SolverOutput:
    """Solve to the end: PIQP has no time limit, so `seconds` only counts between calls.

    `memory` keeps the solver, whose ordering and symbolic factors serve a next program with the same pattern.
    """
    if not options and (output := reduced.solve(standard, _dense)) is not None:
        return output
    low, high = standard.row_lower, standard.row_upper
    equal = low == high
    hessian, cost = standard.quadratic()
    hessian.data *= _COST_FACTOR
    equations, others = standard.matrix(equal), None if equal.all() else standard.matrix(~equal)
    ranged = (None, None, None) if others is None else (others, low[~equal], high[~equal])
    data = (hessian, cost * _COST_FACTOR, equations, low[equal], *ranged, standard.lower, standard.upper)
    pattern = [
        part
        for matrix in (hessian, equations, others)
        if matrix is not None
        for part in (matrix.indptr, matrix.indices)
    ]
    pattern += [equal, np.isfinite(low), np.isfinite(high), np.isfinite(standard.lower), np.isfinite(standard.upper)]
    memory = {} if memory is None else memory
    if len(memory.get("pattern", ())) == len(pattern) and all(map(np.array_equal, memory["pattern"], pattern)):
        solver = memory["solver"]
        solver.update(*data)
    else:
        solver = memory["solver"] = piqp.SparseSolver()
        looser = {"eps_duality_gap_rel": standard.accuracy, "eps_abs": max(1e-2 * standard.accuracy, 1e-9)}
        configure(solver.settings, {**_SETTINGS, **looser, **options}, "piqp")
        solver.setup(*data)
        memory["pattern"] = pattern
    reason = solver.solve().name
    if reason == "PIQP_INVALID_SETTINGS":
        raise InvalidInput(f"solver_options: piqp rejects the values in {dict(options)}")
    status = _STATUS.get(reason, "failed")
    result = solver.result
    info = result.info
    # With large multipliers PIQP stalls just short of its tolerances, at a point that serves.
    stalled = (
        info.primal_res < 1e-8
        and info.dual_res_rel < 1e-6
        and info.duality_gap < 1e-6 * max(_COST_FACTOR, abs(info.primal_obj))
    )
    if reason in ("PIQP_MAX_ITER_REACHED", "PIQP_NUMERICS") and info.iter > 0 and stalled:
        status = "optimal"
    if status != "optimal":
        return SolverOutput(
            status=status, reason=reason, capped=reason == "PIQP_MAX_ITER_REACHED" and "max_iter" in options
        )
    dual = np.empty(len(low))
    dual[equal], dual[~equal] = result.y, result.z_u - result.z_l
    return SolverOutput(status=status, x=np.array(result.x), dual=dual / _COST_FACTOR)


def _dense(
    hessian: Array, cost: Array, rows: Array, low: Array, high: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    solver = piqp.DenseSolver()
    configure(solver.settings, _SETTINGS | {"max_iter": 50}, "piqp")
    ranged = (np.asfortranarray(rows), low, high) if len(rows) else (None, None, None)
    solver.setup(np.asfortranarray(hessian * _COST_FACTOR), cost * _COST_FACTOR, None, None, *ranged, lower, upper)
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    return np.array(solver.result.x), (solver.result.z_u - solver.result.z_l) / _COST_FACTOR


def configure(settings: Any, options: Mapping[str, Any], solver: str) -> None:
    """Set options that a solver keeps as attributes."""
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise InvalidInput(f"solver_options: {solver} does not take {name}={quoted(value)}") from error
