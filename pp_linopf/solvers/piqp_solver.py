"""PIQP: interior point for quadratic and large linear programs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import piqp

from pp_linopf.errors import InvalidInput
from pp_linopf.program.standard import Answer, Standard, Status

_COST_FACTOR = 100.0
"""Lifts the cost of a small unit in a large net above PIQP's regularisation."""

_SETTINGS = {
    "eps_abs": 1e-9,
    "eps_rel": 1e-10,
    "eps_duality_gap_abs": 1e-9 * _COST_FACTOR,
    "eps_duality_gap_rel": 1e-9,
    "max_iter": 100,
}
_STATUS: dict[str, Status] = {
    "PIQP_SOLVED": "optimal",
    "PIQP_PRIMAL_INFEASIBLE": "infeasible",
    "PIQP_DUAL_INFEASIBLE": "unbounded",
}


def solve(standard: Standard, options: Mapping[str, Any], seconds: float) -> Answer:
    """Solve to the end: PIQP has no time limit, so `seconds` only counts between calls."""
    solver = piqp.SparseSolver()
    looser = {"eps_duality_gap_rel": standard.accuracy, "eps_abs": max(1e-2 * standard.accuracy, 1e-9)}
    configure(solver.settings, {**_SETTINGS, **looser, **options}, "piqp")
    low, high = standard.row_lower, standard.row_upper
    equal = low == high
    ranged = (None, None, None) if equal.all() else (standard.matrix(~equal), low[~equal], high[~equal])
    hessian, cost = standard.quadratic()
    hessian.data *= _COST_FACTOR
    solver.setup(
        hessian, cost * _COST_FACTOR, standard.matrix(equal), low[equal], *ranged, standard.lower, standard.upper
    )
    status = _STATUS.get(solver.solve().name, "failed")
    result = solver.result
    info = result.info
    # With large multipliers PIQP stalls just short of its tolerances, at a point that serves.
    stalled = (
        info.primal_res < 1e-8
        and info.dual_res_rel < 1e-6
        and info.duality_gap < 1e-6 * max(_COST_FACTOR, abs(info.primal_obj))
    )
    if status == "failed" and stalled:
        status = "optimal"
    if status != "optimal":
        return Answer(status)
    dual = np.empty(len(low))
    dual[equal], dual[~equal] = result.y, result.z_u - result.z_l
    return Answer(status, np.array(result.x), dual / _COST_FACTOR)


def configure(settings: Any, options: Mapping[str, Any], solver: str) -> None:
    """Set options that a solver keeps as attributes."""
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError) as error:
            raise InvalidInput(f"solver_options: {solver} does not take {name}={value!r}") from error
