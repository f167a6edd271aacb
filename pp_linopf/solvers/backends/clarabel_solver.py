"""Clarabel: interior point for cones, and the second opinion on quadratic programs."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pp_linopf.errors import InvalidInput
from pp_linopf.program.standard import SolverOutput, StandardForm, Status
from pp_linopf.solvers.backends.piqp_solver import configure

_SETTINGS = {
    "verbose": False,
    "tol_feas": 1e-9,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "reduced_tol_feas": 1e-6,
    "reduced_tol_gap_abs": 1e-6,
    "reduced_tol_gap_rel": 1e-6,
}
_STATUS: dict[str, Status] = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",  # Within the reduced tolerances above.
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "time_limit",
    "MaxIterations": "failed",
    "NumericalError": "failed",
    "InsufficientProgress": "failed",
    "CallbackTerminated": "failed",
    "Unsolved": "failed",
}


def solve(standard: StandardForm, options: Mapping[str, Any], seconds: float) -> SolverOutput:
    settings = clarabel.DefaultSettings()
    configure(settings, {**_SETTINGS, **options}, "clarabel")
    settings.time_limit = min(settings.time_limit, seconds)
    rows = sparse.vstack((standard.matrix(), sparse.identity(standard.size)), format="csr")
    low, high = np.append(standard.row_lower, standard.lower), np.append(standard.row_upper, standard.upper)
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    blocks, sides = [rows[equal], rows[above], -rows[below]], [high[equal], high[above], -low[below]]
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
    for forms in standard.cones:
        count = len(forms[0].offset)
        by_cone = np.arange(len(forms) * count).reshape(len(forms), count).T.ravel()
        blocks.append(-sparse.vstack([form.matrix(standard.size) for form in forms], format="csr")[by_cone])
        sides.append(np.concatenate([form.offset for form in forms])[by_cone])
        cones += [clarabel.SecondOrderConeT(len(forms))] * count
    matrix = sparse.vstack(blocks, format="csc")
    try:
        solver = clarabel.DefaultSolver(*standard.quadratic(), matrix, np.concatenate(sides), cones, settings)
    except Exception as error:  # Clarabel raises a bare Exception for a setting that it does not know.
        if not options:
            raise
        raise InvalidInput(f"solver_options: clarabel rejects {dict(options)}: {error}") from error
    result = solver.solve()
    reason = str(result.status)
    status = _STATUS.get(reason, "failed")
    if status != "optimal":
        return SolverOutput(status=status, reason=reason, capped=reason == "MaxIterations" and "max_iter" in options)
    on_equal, on_above, on_below, _ = np.split(np.array(result.z), np.cumsum([equal.sum(), above.sum(), below.sum()]))
    dual = np.zeros(len(low))
    dual[equal] = on_equal
    dual[above] += on_above
    dual[below] -= on_below
    return SolverOutput(status=status, x=np.array(result.x), dual=dual[: len(standard.row_lower)])
