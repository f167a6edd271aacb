"""Time stamps as text, or as a spreadsheet's numbers, made into the times that their clock shows."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.io.profile_files.zones import as_seconds
from pp_linopf.reading.timeseries.times import (
    are_intervals,
    possible_days,
    seconds_of_day,
    single_spaced,
    stamp_parts,
    zone_seconds,
)

TIME_WORD = re.compile(r"(?<![a-z])(time|date|zeit|datum|uhrzeit|stamp|epoch|unix|utc)", re.IGNORECASE)
_COMMON = (
    (r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", "ISO8601"),
    (r"\d\d\.\d\d\.\d{4} \d\d:\d\d", "%d.%m.%Y %H:%M"),
    (r"\d\d\.\d\d\.\d{4} \d\d:\d\d:\d\d", "%d.%m.%Y %H:%M:%S"),
)
"""Spellings that pandas reads at once, and much faster than the general way."""

_RESPELLINGS: tuple[tuple[str, Any], ...] = (
    ("[\u00a0\u202f]", " "),
    (r"\s*Uhr", ""),
    (r"\(UTC\)", "UTC"),
    (r"(?i)([ap])\.\s?m\.", r"\1m"),
    (r"(\.\d{4} +\d\d?)\.(\d\d)$", r"\1:\2"),
    (r"(?:UTC|GMT)\s*([+-])(\d\d?)(?!\d)", lambda match: f"{match[1]}{match[2]:0>2}"),
)
_ZONE_IN_BRACKETS = re.compile(r"\s*\((?:CES?T|CET/CEST|EES?T|WES?T|MES?Z)\)")
"""Markets add these to some rows only, as at a clock change. The order of the rows tells the same."""

_EXCEL_DAYS, _UNIX_SECONDS = (25_569, 80_000), (6e8, 5e9)
"""From 1970, and from 1989, until well into the next century."""

_YEARS = (-7e9, 7e9)
"""In seconds since 1970: what pandas can hold, with room to spare."""

Refuse = Callable[[Array, str], None]
"""Raises an error about the first of the stamps that are marked, if any is."""


class Written(NamedTuple):
    """`wall` is in seconds since 1970, or since midnight for times without a date. `ahead` is each offset from UTC."""

    wall: Array
    ahead: Array | None = None
    is_dated: bool = True
    of_intervals: bool = False


def is_clock(text: str) -> bool:
    """Whether a time has no date."""
    return bool(re.match(r"\d{1,2}:\d\d", text))


def has_time_of_day(text: str) -> bool:
    """Other than midnight, which spreadsheets add to a plain date."""
    return bool(re.search(r"[1-9]\d?:\d|:\d?[1-9]", text))


def numbers_as_stamps(values: Array, header: str) -> pd.Series | None:
    """For a column that is headed as a time. None if these are just the steps' numbers."""
    low, high = values.min(), values.max()
    for digits, spelling in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if low >= 1970 * 10 ** (digits - 4) and high < 2100 * 10 ** (digits - 4):
            with suppress(ValueError):
                return pd.to_datetime(pd.Series(values.astype(np.int64).astype(str)), format=spelling).astype(str)
    may_be_days = (values != np.round(values)).any() or re.search("date|datum", header, re.IGNORECASE)
    if low > _EXCEL_DAYS[0] and high < _EXCEL_DAYS[1] and may_be_days:
        # A file keeps only some of the decimals.
        return pd.Series(pd.to_datetime(values, unit="D", origin="1899-12-30").round("min").astype(str))
    for unit, per_second in (("s", 1), ("ms", 1000)):
        if low > per_second * _UNIX_SECONDS[0] and high < per_second * _UNIX_SECONDS[1]:
            return pd.Series(pd.to_datetime(values, unit=unit, utc=True).astype(str), dtype=object)
    return None


def read_stamps(stamps: Array, refuse: Refuse) -> Written:
    text = pd.Series(stamps, dtype=object)
    if (local := _by_common_spelling(text)) is not None:
        written = Written(as_seconds(local))
    else:
        written = _with_offsets(text) or _in_any_spelling(text, refuse)
    refuse(~((written.wall > _YEARS[0]) & (written.wall < _YEARS[1])), "is no date in the calendar")
    return written


def _in_any_spelling(text: pd.Series, refuse: Refuse) -> Written:
    text = _respelt(single_spaced(text).str.replace(_ZONE_IN_BRACKETS, "", regex=True))
    parts = stamp_parts(text)
    dated, zoned = parts["first"].notna().to_numpy(), parts["zone"].notna().to_numpy()
    unread = ~(dated if dated.any() else parts["hour"].notna().to_numpy())
    refuse(unread, "cannot be read as a time. Write it like 2026-06-13 12:00, with its year")
    clock, of_intervals = np.round(seconds_of_day(parts)), are_intervals(text[:8])
    refuse(np.isnan(clock), "is no time of day")
    if not dated.any():
        return Written(clock, None, False, of_intervals)
    refuse(zoned != zoned[0], "has a time zone, or lacks one, unlike the first row")
    return Written(_seconds(parts, clock, refuse), zone_seconds(parts) if zoned[0] else None, True, of_intervals)


def _respelt(text: pd.Series) -> pd.Series:
    for pattern, replacement in _RESPELLINGS:
        if re.search(pattern, text.iloc[0]):
            text = text.str.replace(pattern, replacement, regex=True)
    return text


def _by_common_spelling(text: pd.Series) -> pd.DatetimeIndex | None:
    for pattern, spelling in _COMMON:
        if re.fullmatch(pattern, text.iloc[0]) and len(set(map(len, text))) == 1:
            with suppress(ValueError):
                return pd.DatetimeIndex(pd.to_datetime(text.to_numpy(), format=spelling)).as_unit("ns")
    return None


def _with_offsets(text: pd.Series) -> Written | None:
    """As pandas writes times that have a zone. The few distinct offsets are read apart from the times."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[+-]\d\d:\d\d", text.iloc[0]):
        return None
    which, offsets = pd.factorize(np.array([cell[-6:] for cell in text], object))
    local = _by_common_spelling(pd.Series([cell[:-6] for cell in text]))
    if local is None or not all(re.fullmatch(r"[+-]\d\d:\d\d", offset) for offset in offsets):
        return None
    return Written(as_seconds(local), zone_seconds(pd.DataFrame({"zone": offsets}))[which])


def _seconds(parts: pd.DataFrame, clock: Array, refuse: Refuse) -> Array:
    """Where day, month and year can be taken in several orders, the order with the fewest gaps counts."""
    year_first = parts["first"].astype(float).to_numpy() > 31
    refuse(year_first != year_first[0], "is written unlike the first row. Give all dates one format")
    days = possible_days(parts)
    if (parts["first"] + parts["mark"] + parts["middle"] + parts["last"]).str.fullmatch(r"\d\d-\d{4}").all():
        days += possible_days(parts.assign(first="20" + parts["first"]))  # 26-06-01 may have its year first.
    valid = [own + clock for own in days if np.isfinite(own).all()]
    if not valid:
        refuse(np.isnan(min(days, key=lambda own: np.isnan(own).sum())), "is no date in the calendar")
    best, *others = sorted(valid, key=_gaps)
    for other in (other for other in others if _gaps(other) == _gaps(best)):
        row = int((other != best).argmax())
        first, second = (f"{pd.Timestamp(own[row], unit='s'):%Y-%m-%d}" for own in (best, other))
        refuse(
            other != best,
            f"is ambiguous: the day or the month could come first, which gives {first} or {second}, and no other row "
            f"tells. Write the dates year first, as {first}",
        )
    return best


def _gaps(seconds: Array) -> int:
    """Months are uneven, but one row a month is as good a table as one a day."""
    times = np.unique(seconds)
    months = times.astype(np.int64).astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    lengths = np.diff(months if len(np.unique(months)) == len(months) else times)
    return int((lengths != lengths.min(initial=np.iinfo(np.int64).max)).sum())
