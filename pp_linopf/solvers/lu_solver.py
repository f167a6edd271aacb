"""Sparse LU, for a program whose equations leave nothing to choose."""

import numpy as np
from scipy.sparse.linalg import splu

from pp_linopf.program.standard import Answer, Standard

_TOLERANCE = 1e-9


def solve(standard: Standard) -> Answer | None:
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
        return Answer("infeasible")
    hessian, cost = standard.quadratic()
    dual = np.zeros(len(equal))
    dual[equal] = -factors.solve(cost + hessian @ x + hessian.T @ x - hessian.diagonal() * x, "T")
    return Answer("optimal", x, dual)
