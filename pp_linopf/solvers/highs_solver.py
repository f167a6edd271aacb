"""HiGHS: small linear and quadratic programs, and all mixed-integer linear ones."""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.program.standard import Answer, Standard, Status

_COST_FACTOR = 1e3
"""Lifts tie-break costs above the dual feasibility tolerance."""

_SETTINGS = {"output_flag": False, "mip_rel_gap": 1e-6, "mip_abs_gap": 1e-7, "small_matrix_value": 1e-12}
_STATUS: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
    "kTimeLimit": "time_limit",
}


def solve(standard: Standard, options: Mapping[str, Any], seconds: float, start: Array | None = None) -> Answer:
    """Solve a program without cones, and without squares if it has integers."""
    highs: Any = highspy.Highs()
    for name, value in {**_SETTINGS, "time_limit": seconds, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InvalidInput(f"solver_options: highs does not take {name}={value!r}")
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
    highs.run()
    status = _STATUS.get(highs.getModelStatus().name, "failed")
    info, solution = highs.getInfo(), highs.getSolution()
    if standard.integer.any():
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible and status != "unbounded"
        if found and status == "failed":
            status = "time_limit"
        return Answer(status, np.array(solution.col_value) if found else None, None, info.mip_dual_bound / _COST_FACTOR)
    if status != "optimal":
        return Answer(status)
    return Answer(status, np.array(solution.col_value), -np.array(solution.row_dual) / _COST_FACTOR)
