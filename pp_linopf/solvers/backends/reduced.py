"""A large quadratic program with few decisions, as a small dense one.

The equations fix every other variable, so one sparse LU expresses them all in the decisions.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_linopf.arrays import Array
from pp_linopf.program.standard import SolverOutput, StandardForm

_VARIABLES_PER_DECISION = 50
"""With fewer variables than this to each decision, the dense program is no cheaper than the sparse one."""

Dense = Callable[[Array, Array, Array, Array, Array, Array, Array], tuple[Array, Array] | None]
"""Takes H, c, G with its two bounds, and the decisions' bounds. Returns the decisions and G's multipliers."""


def solve(standard: StandardForm, dense: Dense) -> SolverOutput | None:
    """None if the program does not have this shape, or the small one is not solved."""
    equal = standard.row_lower == standard.row_upper
    count = standard.size - np.count_nonzero(equal)
    if standard.decision is None or not 0 < count <= standard.size / _VARIABLES_PER_DECISION:
        return None
    chosen, rest = np.flatnonzero(standard.decision), np.flatnonzero(~standard.decision)
    if len(chosen) != count:
        return None
    equations = standard.matrix(equal)
    try:
        factors = splu(equations[:, rest], permc_spec="COLAMD", panel_size=1, relax=1)
    except RuntimeError:
        return None
    # x = basis[:, :-1] @ decisions + basis[:, -1]
    basis = np.zeros((standard.size, count + 1))
    basis[rest] = factors.solve(np.column_stack((-equations[:, chosen].toarray(), standard.row_lower[equal])))
    basis[chosen, np.arange(count)] = 1.0
    upper, cost = standard.quadratic()

    def curved(x: Array) -> Array:
        return upper @ x + upper.T @ x - (upper.diagonal() * x.T).T

    products = np.einsum("ij,ik->jk", basis[:, :-1], curved(basis), optimize=True)
    bounded = rest[np.isfinite(standard.lower[rest]) | np.isfinite(standard.upper[rest])]
    others = standard.matrix(~equal) if not equal.all() else sparse.csc_matrix((0, standard.size))
    rows = np.vstack((others @ basis, basis[bounded]))
    low = np.append(standard.row_lower[~equal], standard.lower[bounded]) - rows[:, -1]
    high = np.append(standard.row_upper[~equal], standard.upper[bounded]) - rows[:, -1]
    own_low, own_high = standard.lower[chosen], standard.upper[chosen]
    # Rows that no choice within the decisions' bounds can break are left out.
    ends = np.clip([own_low, own_high], -1e30, 1e30)[:, None] * rows[:, :-1]
    kept = (ends.min(axis=0).sum(axis=1) < low) | (ends.max(axis=0).sum(axis=1) > high)
    found = dense(
        products[:, :-1],
        cost @ basis[:, :-1] + products[:, -1],
        rows[kept, :-1],
        low[kept],
        high[kept],
        own_low,
        own_high,
    )
    if found is None:
        return None
    x, multipliers = basis @ np.append(found[0], 1.0), np.zeros(len(rows))
    multipliers[kept] = found[1]
    dual = np.zeros(len(equal))
    dual[~equal] = multipliers[: others.shape[0]]
    gradient = cost + curved(x) + others.T @ dual[~equal]
    gradient[bounded] += multipliers[others.shape[0] :]
    dual[equal] = -factors.solve(gradient[rest], "T")
    return (
        SolverOutput(status="optimal", x=x, dual=dual)
        if np.abs(equations @ x - standard.row_lower[equal]).max() < 1e-9
        else None
    )
