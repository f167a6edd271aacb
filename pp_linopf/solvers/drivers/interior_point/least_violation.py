"""Why a large program of coupled steps has no solution. The sequential driver would take minutes to say it.

Every soft limit gets a variable for its excess, and their sum is minimised, as in that driver's restoration.
"""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.program.program import Program
from pp_linopf.program.subproblem import LEAST_COST_WEIGHT
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.interior_point import iteration
from pp_linopf.solvers.drivers.interior_point.layout import ranks
from pp_linopf.solvers.solution import Solution

_CLEARLY_BROKEN = 1e-4
"""As a share of a limit's `violation_unit`. A smaller excess is left for the sequential driver to judge."""

_TYPICAL_EXCESS = 0.1


def solve(program: Program, steps: int, backend: Backend, lower: Array, upper: Array) -> Solution | None:
    """The point of least violation. None if there is no clear verdict."""
    program.refine(None)
    elastic, known = _copy_with_faint_costs(program), program.columns.size
    excesses = [found for _, rows in program.row_blocks for found in _add_excesses(elastic, rows.ravel(), steps)]
    lower, upper = (np.append(own, elastic.columns[side][known:]) for side, own in (("lower", lower), ("upper", upper)))
    found = iteration.solve(elastic, steps, backend, lower, upper)
    if found is None or not found.solved.all():
        return None
    slack = np.zeros(program.rows.size)
    for rows, variables in excesses:
        slack[rows] += found.x[variables]
    return Solution(status="infeasible", x=found.x[:known], slack=slack) if slack.max() > _CLEARLY_BROKEN else None


def _copy_with_faint_costs(program: Program) -> Program:
    elastic = program.copy()
    elastic.costs = [replace(cost, weight=cost.weight * LEAST_COST_WEIGHT) for cost in program.costs]
    return elastic


def _add_excesses(program: Program, block: Array, steps: int) -> list[tuple[Array, Array]]:
    """For each side of a block of rows: the soft ones, and their new variables."""
    added, rows = [], program.rows
    step, unit = rows["step"][block], rows["violation_unit"][block]
    slot = ranks(step)
    for side, sign in (("lower", 1.0), ("upper", -1.0)):
        soft = (unit > 0) & np.isfinite(rows[side][block])
        if soft.any():
            used, column = np.unique(slot[soft], return_inverse=True)
            most = np.zeros((steps, len(used)))
            most[step[soft], column] = np.inf
            excess = program.variables("excess", most.shape, 0.0, most, scale=_TYPICAL_EXCESS)
            program.minimise(excess, program.cost_scale)
            program.add(block[soft], excess[step[soft], column] * (sign * unit[soft]))
            added.append((block[soft], excess.index[0, step[soft], column]))
    return added
