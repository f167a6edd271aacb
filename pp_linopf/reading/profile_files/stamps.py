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

_RESPELLINGS: tuple[tuple[str, Any], ...] = (
    ("[\u00a0\u202f]", " "),
    (r"\s*Uhr", ""),
    (r"(?i)([ap])\.\s?m\.", r"\1m"),
    (r"(\.\d{4} +\d\d?)\.(\d\d)$", r"\1:\2"),
    (r"(?:UTC|GMT)\s*([+-])(\d\d?)(?!\d)", lambda match: f"{match[1]}{match[2]:0>2}"),
)
_START = re.compile(r"(?<![a-z])(start|begin|beginn|from|von)(?![a-z])", re.IGNORECASE)
_END = re.compile(r"(?<![a-z])(end|ending|ende|bis|until|to)(?![a-z])", re.IGNORECASE)
_ZONE_IN_NOTE = re.compile(r"(?:^|zone\W*|\bin )\(?(?:utc|gmt)(?![a-z])\s*(?:[+-]\s*[\d:]+)?", re.IGNORECASE)
_NAMED_ZONE = re.compile(r"\b(?:[A-Z]{1,2}[SD]T|[CEW]ET|MES?Z)\b")
_ZONE_IN_HEADER = re.compile(
    r"(?<![a-z])(?<!not )(?<!nicht )(?:utc|gmt)\s*(?:([+-])\s*(\d\d?)(?::?(\d\d))?)?(?![a-z])", re.IGNORECASE
)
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


def joined_stamps(columns: dict[int, pd.Series], headers: list[str]) -> pd.Series:
    """A date and a time of day make one stamp. Of a start and an end, the start counts."""
    starts_first = sorted(columns, key=lambda number: bool(_END.search(headers[number])))
    clocks = [number for number in starts_first if re.match(r"\d{1,2}:\d\d", columns[number].iloc[0])]
    dated = [number for number in starts_first if number not in clocks]
    if dated and clocks:
        dates = columns[dated[0]].str.replace(r"[ T]00:00(:00)?$", "", regex=True)
        if not dates.str.contains(":").any():
            return dates + " " + _as_start(columns[clocks[0]], headers[clocks[0]])
    return _as_start(columns[(dated or clocks)[0]], headers[(dated or clocks)[0]])


def _as_start(text: pd.Series, header: str) -> pd.Series:
    if _END.search(header) and not _START.search(header):
        warn(f"column {header!r} seems to give each step's end, but is read as its start. Shift the index by one step")
    return text


def with_hours(dates: pd.Series, hours: Array, header: str) -> pd.Series:
    """For a column that numbers the hours of each date: from 0 to 23, or by their ends from 1 to 24."""
    if (hours.min(), hours.max()) not in ((0, 23), (1, 24)) or (hours != np.round(hours)).any():
        raise InvalidInput(
            f"its dates repeat, and column {header!r} does not count the hours from 0 to 23 or from 1 to 24. Write the "
            "time of day as 13:00"
        )
    return dates.str.replace(r"[ T]00:00(:00)?$", "", regex=True) + [
        f" {hour:02.0f}:00" for hour in hours - hours.min()
    ]


def stated_zone(time_headers: list[str], notes: list[str]) -> str:
    """The text in which the file says which zone its times have, if it does."""
    return " ".join([*time_headers, *(match[0] for note in notes if (match := _ZONE_IN_NOTE.search(note)))])


def _respelt(text: pd.Series) -> pd.Series:
    for pattern, replacement in _RESPELLINGS:
        if re.search(pattern, text.iloc[0]):
            text = text.str.replace(pattern, replacement, regex=True)
    return text


def read_stamps(text: pd.Series, header: str, tz: datetime.tzinfo | None) -> pd.Index:
    """`text` has the rows' numbers as its index. The result is in the same order."""
    if (local := _by_common_spelling(text)) is not None:
        return _in_zone(local, text, header, tz)
    if (zoned_times := _with_offsets(text, tz)) is not None:
        return zoned_times
    parts = stamp_parts(_respelt(text).reset_index(drop=True))
    dated, zoned = parts["first"].notna().to_numpy(), parts["zone"].notna().to_numpy()
    unread = ~(dated if dated.any() else parts["hour"].notna().to_numpy())
    _refuse(text, unread, "cannot be read as a time. Write it like 2026-06-13 12:00, with its year")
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
    return _from_offsets(local, zone_seconds(parts), tz)


def _refuse(text: pd.Series, rows: Array, problem: str) -> None:
    if rows.any():
        raise InvalidInput(f"{text.iloc[rows.argmax()]!r} in row {text.index[rows.argmax()]} {problem}")


def _by_common_spelling(text: pd.Series) -> pd.DatetimeIndex | None:
    for pattern, spelling in _COMMON:
        if re.fullmatch(pattern, text.iloc[0]) and len(set(map(len, text))) == 1:
            with suppress(ValueError):
                return pd.DatetimeIndex(pd.to_datetime(text.to_numpy(), format=spelling)).as_unit("ns")
    return None


def _with_offsets(text: pd.Series, tz: datetime.tzinfo | None) -> pd.DatetimeIndex | None:
    """As pandas writes times that have a zone. The few distinct offsets are read apart from the times."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[+-]\d\d:\d\d", text.iloc[0]):
        return None
    which, offsets = pd.factorize(np.array([cell[-6:] for cell in text], object))
    local = _by_common_spelling(pd.Series([cell[:-6] for cell in text]))
    if local is None or not all(re.fullmatch(r"[+-]\d\d:\d\d", offset) for offset in offsets):
        return None
    return _from_offsets(local, zone_seconds(pd.DataFrame({"zone": offsets}))[which], tz)


def _from_offsets(local: pd.DatetimeIndex, ahead: Array, tz: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Without `tz`, times keep their one offset. With several they come in UTC."""
    own = datetime.timezone(datetime.timedelta(seconds=ahead[0] * (ahead == ahead[0]).all()))
    return (local - pd.to_timedelta(ahead, unit="s")).tz_localize("UTC").tz_convert(tz or own)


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
    is_back = np.append(False, (local[1:] == local[:-1].normalize()) & (local[:-1].hour >= 12))
    _refuse(text, is_back & (local[0] != local.max()), "follows the end of that day. Write 24:00, or the next date")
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
    if (named := _NAMED_ZONE.search(header)) and named[0] != "DST":
        own = {pd.Timestamp(local[0].year, month, 15).tz_localize(tz).tzname() for month in (1, 7)}
        if named[0].replace("MEZ", "CET").replace("MESZ", "CEST") not in own and len(own) > 1:
            raise InvalidInput(f"its times are headed {named[0]}, which {tz} is not. Give the file's own zone as tz")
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
