"""The limits that a series of power flows breaks: how far, when, and for how long."""

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import measured


def worst_violations(grid: Grid, points: OperatingPoints, steps: pd.Index) -> pd.DataFrame:
    """A row for each limit that is ever broken, the worst first."""
    rows: list[tuple[object, ...]] = []
    for monitor, value, bound, unit in measured(flow_limits(grid), points):
        items = np.flatnonzero((value > bound if monitor.is_upper else value < bound).any(axis=0))
        excess = np.nan_to_num((value[:, items] - bound[:, items]) / unit[:, items], nan=-np.inf, neginf=-np.inf)
        elements = spread(monitor.element, monitor.labels.shape, object)
        for item, own in zip(items, excess.T, strict=True):
            if own[worst := own.argmax()] > TOLERANCE:
                limit = elements[item], monitor.labels[item], monitor.limit, bound[worst, item], value[worst, item]
                rows.append((*limit, worst, own[worst], own > TOLERANCE))
    return _one_row_each(rows, steps, grid.step_h)


def _one_row_each(rows: list[tuple], steps: pd.Index, step_h: float) -> pd.DataFrame:
    """The windings of a three-winding transformer share one limit."""
    merged: dict[tuple, tuple[tuple, Array]] = {}
    for row in sorted(rows, key=lambda row: -row[-2]):
        worst, broken = merged.get(row[:3], (row[:6], False))
        merged[row[:3]] = worst, broken | row[-1]
    element, index, limit, bound, value, step = (
        zip(*(row for row, _ in merged.values()), strict=True) if rows else [()] * 6
    )
    columns = {
        "element": np.array(element, object),
        "index": np.array(index, object),
        "limit": np.array(limit, object),
        "bound": np.array(bound, float),
        "value": np.array(value, float),
        "step": steps[np.array(step, np.intp)].to_flat_index(),
        "hours": np.array([broken.sum() for _, broken in merged.values()], float) * step_h,
    }
    return pd.DataFrame(columns).infer_objects()
