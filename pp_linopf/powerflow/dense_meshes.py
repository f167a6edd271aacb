"""SciPy's sparse LU for the matrices of a grid that is too densely meshed for the kernels' own elimination.

The kernels still fill in the matrix. Each of its entries is a pair: a value below the diagonal or on it, and the one
that mirrors it above.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_linopf.arrays import Array
from pp_linopf.kernels.elimination import Elimination


def _matrix(pattern: Elimination, below: Array, above: Array) -> Any:
    shape = pattern.size, pattern.size
    lower, upper = (sparse.csc_matrix((values, pattern.rows, pattern.starts), shape) for values in (below, above))
    return lower + upper.T


class _Factors:
    """A singular matrix solves to NaN, as in the kernels."""

    def __init__(self, matrix: Any) -> None:
        try:
            # The pattern is symmetric. Pivots from the diagonal, where they are large enough, keep the factors sparse.
            self._lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        except RuntimeError:
            self._lu = None

    def solve(self, side: Array) -> Array:
        return side * np.nan if self._lu is None else self._lu.solve(side)


class AdmittanceFactors:
    """Of Y at some steps. Steps with the same Y share their factors."""

    def __init__(self, pattern: Elimination, entries: Array) -> None:
        """`entries` has a row for each step, or one for all, in the order of `kernels/power_flow.py`."""
        distinct: dict[bytes, _Factors] = {}
        for own in entries:
            if own.tobytes() not in distinct:
                distinct[own.tobytes()] = _Factors(_matrix(pattern, own[0::2], own[1::2]))
        self._of_step = [distinct[own.tobytes()] for own in entries]

    def solve(self, currents: Array) -> Array:
        """Y^-1 times each row."""
        return np.array([self._of_step[step % len(self._of_step)].solve(own) for step, own in enumerate(currents)])


def solve_blocks(pattern: Elimination, blocks: Array, sides: Array) -> None:
    """What `factorise` and `solve` of `kernels/adjoint.py` do, with real and imaginary parts as unknowns of their own.

    A block (a, b) takes z = x + jy to a z + b conj(z), which is (a + b) x + j (a - b) y.
    """
    a, b = (_matrix(pattern, blocks[:, part], blocks[:, part + 2]) for part in (0, 1))
    real_form = sparse.bmat([[(a + b).real, -(a - b).imag], [(a + b).imag, (a - b).real]])
    x, y = np.split(_Factors(real_form).solve(np.hstack((sides.real, sides.imag)).T), 2)
    sides[...] = (x + 1j * y).T
