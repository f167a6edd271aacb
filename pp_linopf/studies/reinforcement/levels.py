"""A program that is too large to solve at once, because an MV grid ties all its LV grids together.

The measures *upstream*, in the areas that feed others, are decided first. For that the LV grids may take fractions of
measures, which makes a linear program. With the upstream measures held, the program falls apart by LV grid.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.program.standard import StandardForm, linear_program
from pp_linopf.studies.reinforcement.candidates import CandidateMeasures
from pp_linopf.studies.reinforcement.program import PlanProgram, with_slacks

_PRICE_OF_EXCESS = 100.0
"""In dearest candidates. Limits may stay broken at this price, since some LV grids may have no plan at all."""


def upstream_columns(program: PlanProgram, candidates: CandidateMeasures) -> Array:
    feeders = candidates.feeders[candidates.site[program.number], 0]
    return np.asarray((program.number >= 0) & candidates.feeder_map.feeds_others[feeders])


def decided_upstream(
    program: PlanProgram, upstream: Array, barred: Array, solve: Callable[[StandardForm], Array | None]
) -> Array:
    """The present plan's x, with new values in the columns that are marked `upstream`. None takes a `barred` one."""
    limits, width = np.flatnonzero(program.is_limit), len(program.cost)
    matrix, cost = with_slacks(program.matrix, limits), program.cost / max(np.abs(program.cost).max(), 1.0)
    upper = np.append(np.where(barred, 0.0, program.upper), np.full(len(limits), np.inf))
    prices = np.append(cost, _PRICE_OF_EXCESS * program.weight[limits])
    relaxed = solve(
        linear_program(prices, matrix, row_lower=program.row_lower, row_upper=program.row_upper, upper=upper)
    )
    if relaxed is None:
        return program.present
    # Whole measures must give each limit at least the relief that the fractions gave it. So the rest is held.
    is_free = np.append(upstream, np.ones(len(limits), bool))
    held, rows = matrix @ np.where(is_free, 0.0, relaxed), np.flatnonzero(program.matrix[:, upstream].getnnz(axis=1))
    is_free[width:] = np.isin(limits, rows)
    whole = solve(
        linear_program(
            prices[is_free],
            matrix[rows][:, is_free],
            row_lower=(program.row_lower - held)[rows],
            row_upper=(program.row_upper - held)[rows],
            upper=upper[is_free],
            integer=np.flatnonzero(is_free) < width,
        )
    )
    x = program.present.copy()
    if whole is not None:
        x[upstream] = np.round(whole[: np.count_nonzero(upstream)])
    return x


def with_held(program: PlanProgram, columns: Array, x: Array) -> PlanProgram:
    """Without the entries of the marked columns, which stay at `x`. Rows that only they are in are dropped."""
    taken = program.matrix @ np.where(columns, x, 0.0)
    matrix = (program.matrix @ sparse.diags(1.0 * ~columns)).tocsr()
    matrix.eliminate_zeros()
    rows = (matrix.getnnz(axis=1) > 0) | program.is_limit
    by_row = {name: getattr(program, name)[rows] for name in ("is_limit", "weight", "feeder")}
    bounds = {name: (getattr(program, name) - taken)[rows] for name in ("row_lower", "row_upper")}
    return replace(program, matrix=matrix[rows], **by_row, **bounds)
