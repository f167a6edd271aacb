"""The limits that a series of power flows breaks: how far, when, and for how long."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.engine.switching_states import OverSteps
from pp_linopf.errors import VIOLATION_COLUMNS
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import LimitState, measured, states_in


def worst_violations(series: OverSteps) -> pd.DataFrame:
    """A row for each limit that is ever broken, the worst first. The windings of a trafo3w share one limit."""
    found: list[tuple[LimitState, Array]] = []
    hours = np.zeros(len(series.steps))
    for rows, part in zip(series.rows, series.parts, strict=True):
        hours[rows] = part.case.grid.hours
        for state, is_broken in _broken_limits(part.extra, part.optimum.points):
            found.append((state._replace(step=int(rows[state.step])), rows[is_broken]))
    merged: dict[tuple[Any, ...], tuple[LimitState, Array]] = {}
    for state, broken in sorted(found, key=lambda pair: -pair[0].excess):
        worst, earlier = merged.get(state[:3], (state, None))
        merged[state[:3]] = worst, broken if earlier is None else np.union1d(earlier, broken)
    table = pd.DataFrame([state[:5] for state, _ in merged.values()], columns=VIOLATION_COLUMNS, dtype=object)
    table["step"] = series.steps[np.array([state.step for state, _ in merged.values()], np.intp)].to_flat_index()
    table["hours"] = np.array([hours[broken].sum() for _, broken in merged.values()], float)
    return table.astype({"bound": float, "value": float}).infer_objects()


def _broken_limits(grid: Grid, points: OperatingPoints) -> Iterator[tuple[LimitState, Array]]:
    """Each limit that is ever broken: at its worst step, and with a mark on each step that breaks it."""
    for limit, value, bound, unit in measured(flow_limits(grid), points):
        items = np.flatnonzero((value > bound if limit.is_upper else value < bound).any(axis=0))
        excess = np.nan_to_num((value[:, items] - bound[:, items]) / unit[:, items], nan=-np.inf, neginf=-np.inf)
        states = states_in(limit, value, bound, unit, (excess.argmax(axis=0), items))
        for state, own in zip(states, excess.T, strict=True):
            if state.excess > TOLERANCE:
                yield state, own > TOLERANCE
