"""Periods, such as typical days, and how many times each step counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, runs_from, spread
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.reading.timeseries.times import HOUR_S, are_consecutive, possible_times, same_times, step_hours

Weights = Sequence[float] | Array | pd.Series | Mapping[Any, float] | None

_LARGEST_WEIGHT = 1e9


def has_periods(steps: pd.Index) -> bool:
    return steps.nlevels == 2


def period_starts(steps: pd.Index) -> Array | None:
    """Marks the first step of each period, for an index of (period, time). None for any other index."""
    return np.diff(steps.codes[0], prepend=-2) != 0 if has_periods(steps) else None


def step_length(
    steps: pd.Index, starts: Array | None, step_h: float | None, what: str, may_be_uneven: bool
) -> tuple[float, Array | None]:
    """The length of a step in hours. With it, where times are uneven, a mark on each step that follows a gap."""
    times = steps if starts is None else steps.get_level_values(1)
    periods = [slice(0, len(steps))] if starts is None else runs_from(starts)
    if may_be_uneven and step_h is not None:
        length = step_hours(times[:1], step_h, what)
        gaps = np.concatenate([_gaps(times[period], length, what) for period in periods])
        return length, gaps if gaps.any() else None
    periods = [period for period in periods if period.stop - period.start > 1] or periods
    lengths = {step_hours(times[period], step_h, what) for period in periods}
    if len(lengths) > 1:
        raise InvalidInput(
            f"{what}: all periods need steps of one length, but these have {min(lengths):g} to {max(lengths):g} h"
        )
    return lengths.pop(), None


def _gaps(times: pd.Index, step_h: float, what: str) -> Array:
    """Chosen steps may lie far apart and come in any order, but they must not overlap."""
    if len(times) < 2 or not (readings := possible_times(times)):
        return np.zeros(len(times), bool)
    seconds = min(readings, key=lambda own: np.count_nonzero(~are_consecutive(own, step_h)))
    if (shortest := np.diff(np.sort(seconds)).min() / HOUR_S) < 0.95 * step_h:
        raise InvalidInput(f"step_h = {step_h:g} contradicts {what}, some of whose steps are {shortest:g} h apart")
    return np.append(False, ~are_consecutive(seconds, step_h))


def read_weights(weights: Any, steps: pd.Index) -> Array:
    """A weight for each step, from one for each step or for each period. Labels count where they are given."""
    if steps.nlevels > 2:
        raise InvalidInput(
            f"weights need profiles with an index of time or of (period, time), and not of {steps.nlevels} levels. "
            "Segments of unequal length cannot be taken"
        )
    periods = steps.get_level_values(0) if has_periods(steps) else None
    if isinstance(weights, pd.DataFrame) and weights.shape[1] == 1:
        weights = weights.iloc[:, 0]
    given = pd.Series(weights) if isinstance(weights, Mapping) else weights
    is_numbered = isinstance(weights, pd.Series) and weights.index.identical(pd.RangeIndex(len(weights)))
    if isinstance(given, pd.Series) and (labelled := _by_label(given, steps, periods)) is not None:
        given = labelled
    elif isinstance(given, pd.Series) and not is_numbered:
        what, wanted = ("step", steps) if periods is None or given.index.nlevels > 1 else ("period", periods.unique())
        known = set(given.index.tolist())
        lacking = [label for label in wanted.tolist() if label not in known]
        cause = f"It has none for {what} {listed(lacking, 3)}" if lacking else "It has others, or some twice"
        raise InvalidInput(f"weights: its labels must be those of the profiles' {what}s. {cause}")
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InvalidInput(f"weights must be numbers, not {quoted(weights)}") from None
    if periods is not None and values.shape == (len(distinct := periods.unique()),):
        values = values[distinct.get_indexer(periods)]
    if values.shape not in ((), (len(steps),)):
        needed = f"one for each of the profiles' {len(steps):,} steps"
        needed += "" if periods is None else f", or for each of their {periods.nunique():,} periods"
        raise InvalidInput(f"weights has {values.size:,} values. It needs {needed}")
    values = spread(values, (len(steps),))
    if (bad := ~((values >= 0) & (values < _LARGEST_WEIGHT))).any():
        raise InvalidInput(
            f"weights must be numbers of zero or more, below {_LARGEST_WEIGHT:g}, "
            f"but step {steps[bad][0]} has {values[bad][0]}"
        )
    if not values.any():
        raise InvalidInput("weights: at least one must be positive")
    return values


def _by_label(weights: pd.Series, steps: pd.Index, periods: pd.Index | None) -> pd.Series | None:
    """In the order of the steps, if its labels are those of the periods or of the steps."""
    for labels in (periods, steps):
        if labels is None or not weights.index.is_unique or weights.index.nlevels != labels.nlevels:
            continue
        if labels.nunique() == len(weights) and ((rows := weights.index.get_indexer(labels)) >= 0).all():
            return weights.iloc[rows]
    return weights if periods is None and same_times(weights.index, steps, "weights and the profiles") else None
