"""The limits that a series of power flows breaks: how far, when, and for how long."""

from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import VIOLATION_COLUMNS
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import LimitState, measured, states_in


def worst_violations(grid: Grid, points: OperatingPoints, steps: pd.Index) -> pd.DataFrame:
    """A row for each limit that is ever broken, the worst first. The windings of a trafo3w share one limit."""
    found: list[tuple[LimitState, Array]] = []
    for limit, value, bound, unit in measured(flow_limits(grid), points):
        items = np.flatnonzero((value > bound if limit.is_upper else value < bound).any(axis=0))
        excess = np.nan_to_num((value[:, items] - bound[:, items]) / unit[:, items], nan=-np.inf, neginf=-np.inf)
        states = states_in(limit, value, bound, unit, (excess.argmax(axis=0), items))
        found += [
            (state, own > TOLERANCE) for state, own in zip(states, excess.T, strict=True) if state.excess > TOLERANCE
        ]
    merged: dict[tuple[Any, ...], tuple[LimitState, Array]] = {}
    for state, broken in sorted(found, key=lambda pair: -pair[0].excess):
        worst, earlier = merged.get(state[:3], (state, broken))
        merged[state[:3]] = worst, earlier | broken
    table = pd.DataFrame([state[:5] for state, _ in merged.values()], columns=VIOLATION_COLUMNS, dtype=object)
    table["step"] = steps[np.array([state.step for state, _ in merged.values()], np.intp)].to_flat_index()
    table["hours"] = np.array([broken.sum() for _, broken in merged.values()], float) * grid.step_h
    return table.astype({"bound": float, "value": float}).infer_objects()
