"""Sparse LU, for programs that are one linear system."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_linopf.program.standard import SolverOutput, StandardForm

_TOLERANCE = 1e-9
"""In scaled units. A factorisation that leaves a larger residual was as good as singular."""


def solve(standard: StandardForm) -> SolverOutput | None:
    """Solve the square system. None if the program is not one."""
    equal = standard.row_lower == standard.row_upper
    if np.count_nonzero(equal) != standard.size or standard.cones or standard.integer.any():
        return None
    try:
        factors = splu(standard.matrix(equal))
    except RuntimeError:
        return None
    x = factors.solve(standard.row_lower[equal])
    rows = np.bincount(standard.row, standard.coef * x[standard.column], len(equal))
    if not np.isfinite(x).all() or np.abs(rows - standard.row_lower)[equal].max() > _TOLERANCE:
        return None
    outside = np.concatenate(
        (standard.lower - x, x - standard.upper, standard.row_lower - rows, rows - standard.row_upper)
    )
    if outside.max() > _TOLERANCE:
        return SolverOutput(status="infeasible")
    hessian, cost = standard.quadratic()
    dual = np.zeros(len(equal))
    dual[equal] = -factors.solve(cost + hessian @ x + hessian.T @ x - hessian.diagonal() * x, "T")
    return SolverOutput(status="optimal", x=x, dual=dual)


def stationary_point(standard: StandardForm) -> SolverOutput | None:
    """Minimise under equations alone, from the optimality conditions. None if the program has more than that."""
    bounded = np.isfinite([standard.lower, standard.upper]).any()
    if (standard.row_lower != standard.row_upper).any() or bounded or standard.cones or standard.integer.any():
        return None
    upper, cost = standard.quadratic()
    rows, size = standard.matrix(), standard.size
    # A trace of curvature shares power evenly among units that the objective cannot tell apart.
    hessian = upper + upper.T - sparse.diags(upper.diagonal() - 1e-11)
    try:
        solution = splu(sparse.bmat([[hessian, rows.T], [rows, None]], format="csc")).solve(
            np.append(-cost, standard.row_lower)
        )
    except RuntimeError:
        return SolverOutput(status="failed")
    return (
        SolverOutput(status="optimal", x=solution[:size], dual=solution[size:])
        if np.abs(solution[:size]).max() < 1e6
        else SolverOutput(status="unbounded")
    )
