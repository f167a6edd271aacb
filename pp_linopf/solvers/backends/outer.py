"""Outer approximation: mixed-integer programs with squares or cones, as a sequence of MILPs in HiGHS."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.program.standard import SolverOutput, StandardForm
from pp_linopf.solvers.backends import highs_solver

GAP = 1e-4
_MOST_ROUNDS = 200
_ROOT_ROUNDS = 3
_PROVING = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
"""With a good solution in hand, HiGHS should spend its time on the proof."""


class _Master:
    """The MILP: the linear part, one variable above each square, and the tangent cuts found so far.

    A cut is left out where one in nearly the same direction exists.
    """

    def __init__(self, standard: StandardForm, typical: Array) -> None:
        self.standard = standard
        forms = [form.matrix(standard.size) for form in standard.squares]
        self.squares = sparse.vstack([sparse.csr_matrix((0, standard.size)), *forms], format="csr")
        self.offsets = np.concatenate([np.empty(0), *(form.offset for form in standard.squares)])
        self.count = len(self.offsets)
        self.unit = float(((self.squares @ typical + self.offsets) ** 2).sum()) / max(self.count, 1) or 1.0
        self.cones = [[form.matrix(standard.size) for form in cone] for cone in standard.cones]
        self.cuts: list[sparse.spmatrix] = [sparse.csr_matrix((0, standard.size + self.count))]
        self.sides: list[Array] = [np.empty(0)]
        self.touched: list[Array] = [np.zeros(self.count)]
        self.normals: list[list[Array]] = [[] for _ in standard.cones]

    def cut_at(self, x: Array, spacing: float = 3e-3) -> bool:
        """Add the squares' and cones' tangents at `x`. Say if there was any to add."""
        value = self.squares @ x + self.offsets
        new = np.abs(value - np.array(self.touched)).min(axis=0) > spacing * np.sqrt(self.unit)
        self.touched.append(value * new)
        above = sparse.hstack((sparse.diags(2 * value / self.unit) @ self.squares, -sparse.identity(self.count)))
        self.cuts.append(above.tocsr()[new])
        self.sides.append((value * (value - 2 * self.offsets) / self.unit)[new])
        added = bool(new.any())
        for (bound, *parts), (top, *matrices), known in zip(self.standard.cones, self.cones, self.normals, strict=True):
            values = np.array([part.value(x) for part in parts])
            length = np.linalg.norm(values, axis=0)
            normal = values / np.maximum(length, 1e-12)
            new = (length > 1e-6) & (length > 0.99 * bound.value(x))
            if known:
                new &= np.linalg.norm(normal - np.array(known), axis=1).min(axis=0) > spacing
            known.append(normal * new)
            rows, side = -top, bound.offset
            for share, part, matrix in zip(normal, parts, matrices, strict=True):
                rows, side = rows + sparse.diags(share) @ matrix, side - share * part.offset
            self.cuts.append(sparse.hstack((rows, sparse.csr_matrix((len(side), self.count))), format="csr")[new])
            self.sides.append(side[new])
            added |= bool(new.any())
        return added

    def linear(self, integers: bool) -> StandardForm:
        base, cuts, sides = self.standard, sparse.vstack(self.cuts, format="coo"), np.concatenate(self.sides)
        return StandardForm(
            cost=np.append(base.cost, np.full(self.count, self.unit)),
            lower=np.append(base.lower, np.zeros(self.count)),
            upper=np.append(base.upper, np.full(self.count, np.inf)),
            integer=np.append(base.integer & integers, np.zeros(self.count, bool)),
            row=np.append(base.row, cuts.row + len(base.row_lower)),
            column=np.append(base.column, cuts.col),
            coef=np.append(base.coef, cuts.data),
            row_lower=np.append(base.row_lower, np.full(len(sides), -np.inf)),
            row_upper=np.append(base.row_upper, sides),
            offset=base.offset,
        )

    def lifted(self, x: Array) -> Array:
        return np.append(x, (self.squares @ x + self.offsets) ** 2 / self.unit)


def solve(
    standard: StandardForm, options: Mapping[str, Any], seconds: float, convex: Callable[[StandardForm], SolverOutput]
) -> SolverOutput:
    """Alternate between the MILP and `convex` with the MILP's integers fixed, until they meet."""
    deadline = time.perf_counter() + seconds
    integer = standard.integer
    relaxation = replace(standard, integer=np.zeros(standard.size, bool))
    relaxed = convex(relaxation)
    highs_solver.configured(options)  # A bad option is an error even if no MILP turns out to be needed.
    if relaxed.x is None:
        return relaxed
    master = _Master(standard, relaxed.x)
    master.cut_at(relaxed.x)
    best, lowest, bound = None, np.inf, standard.objective(relaxed.x)

    def try_integers(values: Array, spacing: float) -> bool:
        nonlocal best, lowest
        lower, upper = standard.lower.copy(), standard.upper.copy()
        lower[integer] = upper[integer] = values
        x = convex(replace(relaxation, lower=lower, upper=upper)).x
        if x is not None and standard.objective(x) < lowest:
            best, lowest = x, standard.objective(x)
        return x is not None and master.cut_at(x, spacing)

    for rank, hint in enumerate(standard.hints):
        if not rank or time.perf_counter() < deadline:
            try_integers(hint, 2e-2 if rank else 1e-4)
    for _ in range(_ROOT_ROUNDS):
        root = highs_solver.solve(master.linear(False), {}, max(deadline - time.perf_counter(), 1e-3))
        if root.x is None or not master.cut_at(root.x[: standard.size], 2e-2):
            break
    gap = float(options.get("mip_rel_gap", GAP))
    for _ in range(_MOST_ROUNDS):
        if best is not None and lowest - bound <= gap * abs(lowest) + 1e-10:
            return SolverOutput(status="optimal", x=best, dual=None, bound=bound)
        if (left := deadline - time.perf_counter()) <= 0:
            break
        settings = {**({} if best is None else _PROVING), **options, "mip_rel_gap": gap / 2}
        output = highs_solver.solve(master.linear(True), settings, left, None if best is None else master.lifted(best))
        if output.x is None and best is None:
            return output
        bound = max(bound, -np.inf if output.bound is None or output.x is None else output.bound)
        if output.x is None:
            break
        x = output.x[: standard.size]
        refined = [try_integers(np.round(x[integer]), 1e-4), master.cut_at(x, 1e-4)]
        if not any(refined) and output.status == "optimal" and best is not None:
            return SolverOutput(status="optimal", x=best, dual=None, bound=bound)
        if output.status != "optimal":  # A limit stopped HiGHS, and would stop it again.
            break
    return SolverOutput(status="time_limit", x=best, dual=None, bound=bound)
