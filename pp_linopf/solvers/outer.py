"""Outer approximation: mixed-integer programs with squares or cones, as a sequence of MILPs in HiGHS."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.program.standard import Answer, Standard
from pp_linopf.solvers import highs_solver

GAP = 1e-4
_MOST_ROUNDS = 200


class _Master:
    """The MILP: the linear part, one variable above each square, and the tangent cuts found so far."""

    def __init__(self, standard: Standard) -> None:
        self.standard = standard
        forms = [form.matrix(standard.size) for form in standard.squares]
        self.squares = sparse.vstack([sparse.csr_matrix((0, standard.size)), *forms], format="csr")
        self.offsets = np.concatenate([np.empty(0), *(form.offset for form in standard.squares)])
        self.count = len(self.offsets)
        self.unit = 1.0
        self.cuts: list[sparse.spmatrix] = []
        self.sides: list[Array] = []

    def cut_at(self, x: Array) -> None:
        """Add each square's and each cone's tangent at `x`."""
        value = self.squares @ x + self.offsets
        if not self.cuts and value.any():
            self.unit = float(np.mean(value**2))
        above = sparse.hstack((sparse.diags(2 * value / self.unit) @ self.squares, -sparse.identity(self.count)))
        self.cuts.append(above.tocsr()[value != 0])
        self.sides.append((value * (value - 2 * self.offsets) / self.unit)[value != 0])
        for bound, *parts in self.standard.cones:
            values = np.array([part.value(x) for part in parts])
            normal = values / np.maximum(np.linalg.norm(values, axis=0), 1e-12)
            rows, side = -bound.matrix(len(x)), bound.offset
            for share, part in zip(normal, parts, strict=True):
                rows, side = rows + sparse.diags(share) @ part.matrix(len(x)), side - share * part.offset
            self.cuts.append(sparse.hstack((rows, sparse.csr_matrix((len(side), self.count)))))
            self.sides.append(side)

    def milp(self) -> Standard:
        base, cuts, sides = self.standard, sparse.vstack(self.cuts, format="coo"), np.concatenate(self.sides)
        return Standard(
            np.append(base.cost, np.full(self.count, self.unit)),
            np.append(base.lower, np.zeros(self.count)),
            np.append(base.upper, np.full(self.count, np.inf)),
            np.append(base.integer, np.zeros(self.count, bool)),
            np.append(base.row, cuts.row + len(base.row_lower)),
            np.append(base.column, cuts.col),
            np.append(base.coef, cuts.data),
            np.append(base.row_lower, np.full(len(sides), -np.inf)),
            np.append(base.row_upper, sides),
            offset=base.offset,
        )

    def lifted(self, x: Array) -> Array:
        return np.append(x, (self.squares @ x + self.offsets) ** 2 / self.unit)


def solve(
    standard: Standard, options: Mapping[str, Any], seconds: float, convex: Callable[[Standard], Answer]
) -> Answer:
    """Alternate between the MILP and `convex` with the MILP's integers fixed, until they meet."""
    deadline = time.perf_counter() + seconds
    integer = standard.integer
    relaxation = replace(standard, integer=np.zeros(standard.size, bool))
    relaxed = convex(relaxation)
    if relaxed.x is None:
        return relaxed
    master = _Master(standard)
    master.cut_at(relaxed.x)
    best, lowest, bound = None, np.inf, standard.objective(relaxed.x)
    gap = float(options.get("mip_rel_gap", GAP))
    tried: set[bytes] = set()
    for _ in range(_MOST_ROUNDS):
        left = max(deadline - time.perf_counter(), 1e-3)
        start = None if best is None else master.lifted(best)
        answer = highs_solver.solve(master.milp(), {**options, "mip_rel_gap": gap / 2}, left, start)
        if answer.x is None:
            return answer if best is None else Answer("time_limit", best, None, bound)
        bound = max(bound, answer.bound or -np.inf)
        x = answer.x[: standard.size]
        whole = np.round(x) + 0.0
        fixed = convex(
            replace(
                relaxation,
                lower=np.where(integer, whole, standard.lower),
                upper=np.where(integer, whole, standard.upper),
            )
        )
        if fixed.x is not None and standard.objective(fixed.x) < lowest:
            best, lowest = fixed.x, standard.objective(fixed.x)
        repeated = fixed.x is not None and whole[integer].tobytes() in tried
        if (
            best is not None
            and answer.status == "optimal"
            and (repeated or lowest - bound <= gap * abs(lowest) + 1e-10)
        ):
            return Answer("optimal", best, None, bound)
        if answer.status == "time_limit":
            break
        tried.add(whole[integer].tobytes())
        master.cut_at(x)
        if fixed.x is not None:
            master.cut_at(fixed.x)
    return Answer("time_limit", best, None, bound)
