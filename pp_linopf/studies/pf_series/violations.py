"""The limits that a series of power flows breaks: how far, when, and for how long."""

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, spread
from pp_linopf.engine.over_steps import OverSteps
from pp_linopf.errors import VIOLATION_COLUMNS
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import measured

_LIMIT = VIOLATION_COLUMNS[:3]
_COLUMNS = [*VIOLATION_COLUMNS, "step", "hours", "excess"]


def broken_limits(grid: Grid, points: OperatingPoints) -> pd.DataFrame:
    """A row for each limit that some step of one part breaks, with the `excess` and the number of its worst `step`."""
    tables = []
    for limit, value, bound, unit in measured(flow_limits(grid), points):
        items = np.flatnonzero((value > bound if limit.is_upper else value < bound).any(axis=0))
        excess = np.fmax((value[:, items] - bound[:, items]) / unit[:, items], -np.inf)
        step, is_broken = excess.argmax(axis=0), excess > TOLERANCE
        element, labels = spread(limit.element, limit.labels.shape, object)[items], limit.labels[items].astype(object)
        # The windings of a trafo3w share one limit, so its hours are counted once.
        for label in set(labels[element == "trafo3w"]):
            first, *others = np.flatnonzero((element == "trafo3w") & (labels == label))
            is_broken[:, first] |= is_broken[:, others].any(axis=1)
            is_broken[:, others] = False
        columns = {"element": element, "index": labels, "limit": np.full(len(items), limit.limit, object)}
        columns |= {"bound": bound[step, items], "value": value[step, items], "step": step}
        tables.append(columns | {"hours": grid.hours @ is_broken, "excess": excess[step, np.arange(len(items))]})
    return pd.DataFrame({name: np.concatenate([own[name] for own in tables] or [[]]) for name in _COLUMNS})


def worst_violations(series: OverSteps) -> pd.DataFrame:
    """A row for each limit that is ever broken, the worst first. Each part's `extra` are its `broken_limits`."""
    return with_step_labels(worst_of_parts([part.extra for part in series.parts], series.rows), series.steps)


def with_step_labels(table: pd.DataFrame, steps: pd.Index) -> pd.DataFrame:
    return table.assign(step=steps[table["step"].to_numpy(np.intp)].to_flat_index()).infer_objects()


def worst_of_parts(parts: list[pd.DataFrame], rows_of_parts: list[Array]) -> pd.DataFrame:
    """From the `broken_limits` of parts, whose steps lie at these rows of the horizon. `step` is such a row."""
    tables = [
        own.assign(step=rows[own["step"].to_numpy(np.intp)]) for own, rows in zip(parts, rows_of_parts, strict=True)
    ]
    table = pd.concat([own for own in tables if len(own)] or tables[:1], ignore_index=True)
    table["hours"] = table.groupby(_LIMIT, sort=False)["hours"].transform("sum")
    table = table[table["excess"] > TOLERANCE].sort_values("excess", ascending=False, kind="stable")
    table = table.drop_duplicates(_LIMIT, ignore_index=True).drop(columns="excess")
    return table.astype(
        dict.fromkeys(_LIMIT, object) | dict.fromkeys(("bound", "value", "hours"), float)
    ).infer_objects()
