"""Time stamps as text, or as a spreadsheet's numbers, made into an index."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.reading.times import possible_days, seconds_of_day, stamp_parts, through_midnight, zone_seconds

_HOUR_S, _DAY_S = 3600, 86_400
_COMMON = (
    (r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", "ISO8601"),
    (r"\d\d\.\d\d\.\d{4} \d\d:\d\d", "%d.%m.%Y %H:%M"),
    (r"\d\d\.\d\d\.\d{4} \d\d:\d\d:\d\d", "%d.%m.%Y %H:%M:%S"),
)
"""Spellings that pandas reads at once, and much faster than the general way."""

_ZONE_IN_HEADER = re.compile(r"(?<![a-z])(?:utc|gmt)\s*(?:([+-])\s*(\d\d?)(?::?(\d\d))?)?(?![a-z])", re.IGNORECASE)
_EXCEL_DAYS, _UNIX_SECONDS = (25_569, 80_000), (6e8, 5e9)
"""From 1970, and from 1989, until well into the next century."""


def given_zone(tz: Any) -> datetime.tzinfo | None:
    try:
        if tz is None or isinstance(tz, str | datetime.tzinfo):
            return None if tz is None else pd.Timestamp(0, tz=tz).tz
    except (KeyError, ValueError, TypeError, OSError, IndexError):
        pass
    raise InvalidInput(f"tz must be a time zone such as 'Europe/Berlin' or 'UTC', not {tz!r}")


def numbers_as_stamps(values: Array) -> pd.Series | None:
    """For a column that is headed as a time. None if these are just the steps' numbers."""
    low, high = values.min(), values.max()
    for digits, spelling in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if low >= 1970 * 10 ** (digits - 4) and high < 2100 * 10 ** (digits - 4):
            with suppress(ValueError):
                return pd.to_datetime(pd.Series(values.astype(np.int64).astype(str)), format=spelling).astype(str)
    if low > _EXCEL_DAYS[0] and high < _EXCEL_DAYS[1] and (values != np.round(values)).any():
        # A file keeps only some of the decimals.
        return pd.Series(pd.to_datetime(values, unit="D", origin="1899-12-30").round("min").astype(str))
    for unit, per_second in (("s", 1), ("ms", 1000)):
        if low > per_second * _UNIX_SECONDS[0] and high < per_second * _UNIX_SECONDS[1]:
            return pd.Series(pd.to_datetime(values, unit=unit, utc=True).astype(str), dtype=object)
    return None


def joined_stamps(columns: list[pd.Series]) -> pd.Series:
    """A date and a time of day make one stamp. Of a start and an end, the start counts."""
    is_clock = [bool(re.match(r"\s*\d{1,2}:\d\d", column.iloc[0])) for column in columns]
    if all(is_clock) or not any(is_clock):
        return columns[0]
    dates = columns[is_clock.index(False)].str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    return (
        columns[is_clock.index(False)] if dates.str.contains(":").any() else dates + " " + columns[is_clock.index(True)]
    )


def read_stamps(text: pd.Series, header: str, tz: datetime.tzinfo | None) -> pd.Index:
    """`text` has the rows' numbers as its index. The result is in the same order."""
    if (local := _by_common_spelling(text)) is not None:
        return _in_zone(local, text, header, tz)
    parts = stamp_parts(text.reset_index(drop=True).str.replace("[\u00a0\u202f]", " ", regex=True))
    dated, zoned = parts["first"].notna().to_numpy(), parts["zone"].notna().to_numpy()
    _refuse(text, ~(dated if dated.any() else parts["hour"].notna().to_numpy()), "is no time like the others")
    clock = np.round(seconds_of_day(parts))
    _refuse(text, (clock > _DAY_S) & dated | (parts["minute"].astype(float) > 59).to_numpy(), "is no time of day")
    if not dated.any():
        if tz is not None:
            warn("tz is not used, since the file has times of day but no dates")
        return pd.to_timedelta(through_midnight(clock), unit="s")
    _refuse(text, zoned != zoned[0], "has a time zone, or lacks one, unlike the first row")
    local = pd.to_datetime(_seconds(text, parts, clock).astype(np.int64), unit="s").as_unit("ns")
    if not zoned.any():
        return _in_zone(local, text, header, tz)
    ahead = zone_seconds(parts)
    own = datetime.timezone(datetime.timedelta(seconds=ahead[0] * (ahead == ahead[0]).all()))
    return (local - pd.to_timedelta(ahead, unit="s")).tz_localize("UTC").tz_convert(tz or own)


def _refuse(text: pd.Series, rows: Array, problem: str) -> None:
    if rows.any():
        raise InvalidInput(f"{text.iloc[rows.argmax()]!r} in row {text.index[rows.argmax()]} {problem}")


def _by_common_spelling(text: pd.Series) -> pd.DatetimeIndex | None:
    for pattern, spelling in _COMMON:
        if re.fullmatch(pattern, text.iloc[0]) and len(set(map(len, text))) == 1:
            with suppress(ValueError):
                return pd.DatetimeIndex(pd.to_datetime(text.to_numpy(), format=spelling)).as_unit("ns")
    return None


def _seconds(text: pd.Series, parts: pd.DataFrame, clock: Array) -> Array:
    """Where day, month and year can be taken in several orders, the order with the fewest gaps counts."""
    year_first = parts["first"].astype(float).to_numpy() > 31
    _refuse(text, year_first != year_first[0], "is written unlike the first row. Give all dates one format")
    days = possible_days(parts)
    if (parts["first"] + parts["mark"] + parts["middle"] + parts["last"]).str.fullmatch(r"\d\d-\d{4}").all():
        days += possible_days(parts.assign(first="20" + parts["first"]))  # 26-06-01 may have its year first.
    valid = [own + clock for own in days if np.isfinite(own).all()]
    if not valid:
        _refuse(text, np.isnan(min(days, key=lambda own: np.isnan(own).sum())), "is no date in the calendar")
    best, *others = sorted(valid, key=_gaps)
    for other in (other for other in others if _gaps(other) == _gaps(best)):
        row = int((other != best).argmax())
        first, second = (f"{pd.Timestamp(own[row], unit='s'):%Y-%m-%d}" for own in (best, other))
        _refuse(
            text,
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


def _in_zone(local: pd.DatetimeIndex, text: pd.Series, header: str, tz: datetime.tzinfo | None) -> pd.DatetimeIndex:
    if stated := _ZONE_IN_HEADER.search(header):
        ahead = datetime.timedelta(hours=int(stated[2] or 0), minutes=int(stated[3] or 0))
        zoned = local.tz_localize(datetime.timezone(-ahead if stated[1] == "-" else ahead))
        return zoned if tz is None else zoned.tz_convert(tz)
    if tz is None:
        _refuse(
            text,
            _at_clock_change(local),
            "comes after a change of the clocks, it seems. Give the file's time zone, as in tz='Europe/Berlin', or "
            "tz='UTC' if its clock never changes",
        )
        return local
    summer, winter = (local.tz_localize(tz, np.full(len(local), dst), "NaT") for dst in (True, False))
    never = f"If the file keeps standard time all year, give that offset instead of {tz}, as in tz='+01:00'"
    _refuse(text, summer.isna(), f"does not exist in {tz}, where the clocks skip it. {never}")
    twice = np.asarray(summer != winter)
    _refuse(text, twice & ~local.duplicated(keep=False), f"occurs twice in {tz}, but only once here. {never}")
    is_second = local.duplicated(keep="first" if local[0] <= local[-1] else "last")
    return summer.where(~is_second, winter)


def _at_clock_change(local: pd.DatetimeIndex) -> Array:
    """The rows that lie an hour off their place in the small hours of a Sunday, when most countries change."""
    lengths = np.diff(local.to_numpy().astype("datetime64[s]").astype(np.int64))
    usual = np.median(lengths) if len(lengths) > 2 else np.nan
    jumps = np.append(False, np.abs(lengths - usual) == _HOUR_S)
    return jumps & (local.dayofweek == 6) & (local.hour <= 4) & np.isin(local.month, (3, 4, 9, 10, 11))
