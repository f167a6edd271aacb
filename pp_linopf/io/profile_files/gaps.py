"""Values and rows that are missing: how they are found, and how they are filled on request."""

import re

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.reading.timeseries.times import DAY_S, possible_times, step_lengths

FILL = "Pass fill='interpolate', 'previous_week' or a number"

_USUAL_CODE = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?|-32768|32767|65535|-2147483648|2147483647|4294967295")
_MOST_FILLED = 20
"""Filling may make a file this many times as long. A wider gap comes from a mistyped date."""


def drop_codes(values: Array, codes: tuple[str | float, ...] | None, titles: list[str], source: str) -> None:
    """Put NaN for the user's codes, and warn of others that look like one. An empty list says that there are none."""
    for code in codes or ():
        # A word such as "n/e" equals no value here: it became NaN when the cells were read.
        number = pd.to_numeric(code.replace(",", "."), errors="coerce") if isinstance(code, str) else code
        values[values == number] = np.nan
    if codes != () and (suspects := _suspected_codes(values)):
        found = listed(f"{code} in {quoted(titles[meter])}" for code, meter in suspects.items())
        every = ", ".join([*map(repr, codes or ()), *suspects])
        otherwise = "filter this warning" if codes else "missing=[] to silence this"
        warn(
            f"{source}: {found} looks like a code for no value, but is read as a value. Pass missing=[{every}] if it "
            f"is a code, or {otherwise}"
        )


def _suspected_codes(values: Array) -> dict[str, int]:
    """Each value such as -9999 that is far from all others of its meter, with the first meter that has it."""
    suspects: dict[str, int] = {}
    for extremes in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for meter in np.flatnonzero(np.abs(extremes) >= 99):
            if _USUAL_CODE.fullmatch(code := f"{extremes[meter]:.12g}") and code not in suspects:
                others = values[np.isfinite(values[:, meter]) & (values[:, meter] != extremes[meter]), meter]
                is_lone = extremes[meter] < 0 <= others.min(initial=0)
                if len(others) and (is_lone or abs(extremes[meter]) > 10 * np.abs(others).max()):
                    suspects[code] = int(meter)
    return suspects


def seconds_of(steps: pd.Index) -> Array | None:
    """None for steps that have no times, or are too few to have a length."""
    is_timed = isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex) and steps.is_monotonic_increasing
    return possible_times(steps)[0] if is_timed and len(steps) > 1 else None


def off_the_grid(seconds: Array) -> Array:
    """The times that lie between the steps of all others."""
    rest = seconds % step_lengths(seconds).min()
    usual, count = np.unique(rest, return_counts=True)
    return rest != usual[count.argmax()]


def step_seconds(steps: pd.Index, purpose: str) -> Array:
    """The length of each step. Rows may be missing, but all times must lie on one grid."""
    if (seconds := seconds_of(steps)) is None:
        raise InvalidInput(f"it has no times from which to take the length of a step, which is needed {purpose}")
    lengths = step_lengths(seconds)
    if (stray := off_the_grid(seconds) | np.append(False, np.diff(seconds) < lengths[:-1])).any():
        cure = "For whole days, leave tz out" if lengths.min() == DAY_S else "Bring its times to even steps"
        raise InvalidInput(
            f"its steps must be even {purpose}, but {steps[stray.argmax()]} lies between those of "
            f"{lengths.min() / 3600:g} h. {cure}"
        )
    return lengths


def with_every_step(frame: pd.DataFrame, purpose: str) -> pd.DataFrame:
    """With a row of NaN for each that is missing. Where the step changes, the longer ones are held."""
    lengths = step_seconds(frame.index, purpose)
    own, step = possible_times(frame.index)[0], lengths.min()
    if (count := round((own[-1] + lengths[-1] - own[0]) / step)) == len(own):
        return frame
    if count > _MOST_FILLED * (lengths / step).sum():
        after = frame.index[np.diff(own).argmax()]
        raise InvalidInput(f"it lacks nearly all of its {count:,} steps, most of them after {after}. Is a date wrong?")
    seconds = own[0] + step * np.arange(count)
    rows = np.searchsorted(own, seconds, "right") - 1
    values = frame.to_numpy()[rows]
    values[seconds >= (own + lengths)[rows]] = np.nan
    return pd.DataFrame(values, frame.index[0] + pd.to_timedelta(seconds - own[0], unit="s"), frame.columns, copy=False)


def warn_of_missing_rows(steps: pd.Index, source: str) -> None:
    """Not where most are missing, as in a choice of typical days."""
    if (seconds := seconds_of(steps)) is None or off_the_grid(seconds).any():
        return
    lengths = step_lengths(seconds)[:-1]
    lacking = np.maximum(np.diff(seconds) / lengths - 1, 0)
    if lengths.max() < 28 * DAY_S and 0 < lacking.sum() < len(seconds):
        warn(
            f"{source}: {lacking.sum():,.0f} steps have no row, the first of them after "
            f"{steps[(lacking > 0).argmax()]}. A study refuses such gaps. {FILL}"
        )


def refuse_longer_steps(values: Array, titles: list[str]) -> None:
    """An hourly meter among quarter hours has no gaps, and its energies are not those of quarter hours."""
    for meter in np.flatnonzero(2 * np.isnan(values).sum(axis=0) >= len(values) - 1):
        spacing = np.diff(np.flatnonzero(~np.isnan(values[:, meter])))
        if len(spacing) >= 3 and spacing.min() > 1 and (spacing == spacing.min()).mean() > 0.9:
            raise InvalidInput(
                f"{quoted(titles[meter])} has a value only at one of every {spacing.min()} steps, so its step seems to "
                "be longer than the table's. Read it from a file of its own, without the empty rows"
            )


def filled(frame: pd.DataFrame, fill: str | float, factors: pd.Series, title: str) -> pd.DataFrame:
    """`factors` take a number in the file's unit to each column's own."""
    if seconds_of(frame.index) is not None:
        frame = with_every_step(frame, "to fill its gaps")
    gaps = frame.isna().to_numpy()
    if not gaps.any():
        return frame
    values = frame.to_numpy(copy=True)
    for column in np.flatnonzero(gaps.any(axis=0)):
        own, known = gaps[:, column], np.flatnonzero(~gaps[:, column])
        if not isinstance(fill, str):
            values[own, column] = fill * factors[frame.columns[column]]
        elif fill == "interpolate" and len(known):
            values[own, column] = np.interp(np.flatnonzero(own), known, values[known, column])
    if fill == "previous_week":
        values = _from_other_weeks(values, frame.index)
    left = np.isnan(values)
    if (done := gaps & ~left).any():
        step, column = np.unravel_index(done.argmax(), done.shape)
        warn(
            f"{title}: {done.sum():,} of {done.size:,} values were missing, and are filled with fill={fill!r}. The "
            f"first is that of element {frame.columns[column]} at step {frame.index[step]}"
        )
    if left.any():
        step, column = np.unravel_index(left.argmax(), left.shape)
        cure = "a number" if fill == "interpolate" else "'interpolate' or a number"
        warn(
            f"{title}: {left.sum():,} values stay NaN, since fill={fill!r} finds nothing to take them from, first for "
            f"element {frame.columns[column]} at step {frame.index[step]}. Pass {cure} as fill"
        )
    return pd.DataFrame(values, frame.index, frame.columns, copy=False)


def _from_other_weeks(values: Array, steps: pd.Index) -> Array:
    """At the same time on the clock, from the last week that has a value. The first week takes from a later one."""
    if not isinstance(steps, pd.DatetimeIndex):
        raise InvalidInput("fill='previous_week' needs dates, and it has none: pass 'interpolate' or a number")
    time_of_week = steps.tz_localize(None).as_unit("s").asi8 % (7 * DAY_S)
    earlier = pd.DataFrame(values).groupby(time_of_week).ffill()
    return earlier.groupby(time_of_week).bfill().to_numpy()
