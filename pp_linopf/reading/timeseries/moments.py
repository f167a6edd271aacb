"""Times such as a vehicle's arrival, as fractional step numbers within a horizon."""

from datetime import date, time, timedelta
from numbers import Real

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.reading.timeseries.times import (
    DAY_S,
    possible_days,
    possible_times,
    seconds_of_day,
    stamp_parts,
    zone_seconds,
)

_SAME = 1e-6
"""In steps. A time this near to the start of a step is rounded to it, so that no sliver of a step is left."""


def places_of(moments: Array, steps: pd.Index, step_h: float, what: str) -> Array:
    """0 is the start of the first step, and 1.5 the middle of the second. NaN where a moment cannot be read.

    Moments are given as the steps are: as times, as numbers that may lie between the labels, or as other labels.
    """
    times = _readings(steps, step_h)
    if times:
        readings = [(own - seconds[0]) / (3600 * step_h) for seconds in times for own in _seconds(moments, steps, what)]
        places = _only_reading(readings, len(steps), what)
    elif steps.dtype.kind in "iuf" and (len(steps) == 1 or _is_even(steps.to_numpy(float), None)):
        numbers = np.array([cell if isinstance(cell, Real) else _number(cell) for cell in moments], float)
        places = (numbers - steps[0]) / (steps[1] - steps[0] if len(steps) > 1 else 1)
    else:
        found = steps.to_flat_index().get_indexer(pd.Index(moments, tupleize_cols=False))
        places = np.where(found >= 0, found, np.nan)
    return _snapped(np.where(np.isfinite(places), places, np.nan))


def clock_of(steps: pd.Index, step_h: float) -> Array:
    """Where each step starts, on the scale of `places_of`. That is 0, 1, 2 and so on, unless the times have gaps."""
    times = _readings(steps, step_h)
    if not times or _is_even(times[0], step_h):
        return np.arange(len(steps), dtype=float)
    return _snapped((times[0] - times[0][0]) / (3600 * step_h))


def _readings(steps: pd.Index, step_h: float) -> list[Array]:
    """The steps' times in seconds. Where day and month can be swapped, a reading with even steps is preferred."""
    times = possible_times(steps)
    return [seconds for seconds in times if _is_even(seconds, step_h)] or times[:1]


def _snapped(places: Array) -> Array:
    return np.where(np.abs(places - np.round(places)) < _SAME, np.round(places), places)


def _number(cell: object) -> float:
    return float(pd.to_numeric(cell, errors="coerce")) if isinstance(cell, str) else np.nan


def _is_even(values: Array, step_h: float | None) -> bool:
    lengths = np.diff(values)
    if step_h is None:
        return bool(lengths[0] > 0 and np.allclose(lengths, lengths[0]))
    return bool(np.allclose(lengths, 3600 * step_h, rtol=0.05))


def _only_reading(readings: list[Array], steps: int, what: str) -> Array:
    """Where day and month can be swapped, the reading that puts the most moments into the horizon."""
    inside = [np.count_nonzero((places >= 0) & (places <= steps)) for places in readings]
    best = [places for places, count in zip(readings, inside, strict=True) if count == max(inside)]
    if not all(np.allclose(places, best[0], equal_nan=True) for places in best):
        raise InvalidInput(f"{what} can be read with the day or with the month first: convert them with pd.to_datetime")
    return best[0]


def _seconds(moments: Array, steps: pd.Index, what: str) -> list[Array]:
    """On the scale of `possible_times`, for each way in which the dates can be read."""
    parts = stamp_parts(pd.Series([_as_text(cell) for cell in moments], dtype=object))
    of_steps = stamp_parts(pd.Series([_as_text(step) for step in steps[:1]], dtype=object))
    dated, zoned = parts["first"].notna().to_numpy(), parts["zone"].notna().to_numpy()
    clock = seconds_of_day(parts) - zone_seconds(parts)
    if of_steps["first"].isna().all():
        # Steps that have only a time of day go on through midnight, and so do the moments.
        start = possible_times(steps)[0][0]
        clock = np.where(dated | parts["hour"].isna().to_numpy(), np.nan, np.where(clock < start, clock + DAY_S, clock))
        return [np.array([_duration(cell, own) for cell, own in zip(moments, clock, strict=True)])]
    if not dated.any():
        return [np.full(len(moments), np.nan)]
    readings = []
    for days in possible_days(parts[dated]):
        readings.append(np.full(len(moments), np.nan))
        readings[-1][dated] = days + clock[dated]
    if of_steps["zone"].isna().all():
        if zoned.any():
            raise InvalidInput(f"{what} have a time zone, but the profiles' steps have none: give both the same")
        return readings
    zone = getattr(steps, "tz", None)
    if zone is None and (dated & ~zoned).any():
        raise InvalidInput(f"{what} have no time zone, but the profiles' steps have one: give both the same")
    if (dated & ~zoned).any():
        warn(
            f"{what} have no time zone, and are taken to be in that of the profiles' steps, {zone}. Give them their "
            "own with dt.tz_localize to silence this"
        )
    return [own if zone is None else np.where(zoned, own, _from_local(own, zone)) for own in readings]


def _as_text(cell: object) -> str:
    if isinstance(cell, pd.Period):
        cell = cell.to_timestamp()
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    return cell.isoformat() if isinstance(cell, date | time) else cell if isinstance(cell, str) else ""


def _duration(cell: object, otherwise: float) -> float:
    return pd.Timedelta(cell).total_seconds() if isinstance(cell, timedelta | np.timedelta64) else otherwise


def _from_local(seconds: Array, zone: object) -> Array:
    """A local time that a clock change skips or repeats becomes NaN."""
    local = pd.to_datetime(seconds, unit="s").tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return np.asarray((local - pd.Timestamp(0, tz="UTC")).total_seconds())
