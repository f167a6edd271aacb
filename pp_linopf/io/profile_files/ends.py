"""Whether one column of times holds the ends of the steps that another starts, judged by the times alone."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.io.profile_files.cells import Text, first_rows
from pp_linopf.io.profile_files.stamps import read_stamps
from pp_linopf.io.profile_files.zones import may_be_clock_change
from pp_linopf.reading.timeseries.times import DAY_S, HOUR_S, step_lengths

WIDEST_OFFSET_S = 14 * HOUR_S


def step_between(starts: Text, ends: Text) -> float | None:
    """The length of a step in seconds, if `ends` lie one step after `starts`. Otherwise None."""
    rows = first_rows(starts.codes)
    try:
        start, end = (_seconds(text.take(rows)) for text in (starts, ends))
    except InvalidInput:  # Times that cannot be read are refused later, with their row, if they are needed.
        return None
    if len(times := np.unique(start)) < 2:
        return None
    step, apart = step_lengths(times)[np.searchsorted(times, start)], end - start
    # Some exports end a step at 12:14 or 12:14:59, and the last one of a day at 00:00 of the same date.
    apart = np.where(apart < -DAY_S / 2, apart + DAY_S, apart)
    meets = (apart > 0) & (apart <= step) & (apart >= step - 60)
    is_end = meets.mean() > 0.5 and (meets | may_be_clock_change(start)).mean() > 0.9
    return float(np.median(apart[meets])) if is_end else None


def could_be_offset(seconds: float) -> bool:
    """Hourly times in UTC and in CET lie one step apart too."""
    return seconds % HOUR_S == 0 and seconds <= WIDEST_OFFSET_S


def _seconds(text: Text) -> Array:
    def refuse(marked: Array, problem: str) -> None:
        if marked.any():
            raise InvalidInput(problem)

    written = read_stamps(text.distinct, refuse)
    return (written.wall - (0 if written.ahead is None else written.ahead))[text.codes]
