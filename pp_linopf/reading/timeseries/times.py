"""The times behind the row labels of profiles, and the length of their step."""

import re

import numpy as np
import pandas as pd

from pp_linopf.arguments import number
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput

HOUR_S, DAY_S = 3600, 86_400

_DRIFT_S = 0.5
"""Loggers and spreadsheets round time stamps. Times this close together are the same time."""

_CLOCK = r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[AaPp][Mm])?"
_ZONE = r"\s*(?P<zone>Z|UTC|GMT|CES?T|MES?Z|[+-]\d\d(?::?\d\d)?)?"
_DATE = r"(?P<first>\d{1,4})(?P<mark>[./ -])\s?(?P<middle>\d{1,2}|[A-Za-zäÄ]{3,9})[./ -]\s?(?P<last>\d{1,4})(?![\d:])"
_STAMP = re.compile(rf"^\s*(?:{_DATE})?(?:(?:[T_]|,?\s*){_CLOCK}{_ZONE})?\s*$")
_ANY_TIME = re.compile(
    rf"\s*(?:{_DATE}(?![.,]\d)|\d\d?\.\d\d?\.(?!\d)|\d\d?/\d\d?(?![\d/])|\d\d?-[A-Za-z]{{3}}\b|\d\d?:\d\d"
    r"|[A-Za-z]{3} \d\d? \d\d?:\d\d|(?:19|20)\d{6}[T :_]\d\d)"
)
_WEEKDAY = re.compile(r"^\s*(?:Mo|Tu|We|Th|Fr|Sa|Su|Di|Mi|Do|So)[a-z]*\.?,? +")
_MONTH_FIRST = re.compile(r"^\s*([A-Za-z]{3,9})\.? (\d{1,2}),? (\d{4})")
_COMPACT = re.compile(r"^\s*((?:19|20)\d\d)(\d\d)(\d\d)[T :_]?(\d\d):?(\d\d)(?::?(\d\d))?")
_INTERVAL = re.compile(r"^(?P<start>.*?\d:\d\d(?::\d\d)?)\s*(?:-|\u2013|to|bis)\s*(?P<end>.*\d:\d\d.*?)\s*$")
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: str(number) for number, name in enumerate(_MONTH_NAMES, 1)}
_MONTHS |= {"mär": "3", "mrz": "3", "mai": "5", "okt": "10", "dez": "12"}
_ZONE_HOURS = {"CET": 1.0, "MEZ": 1.0, "CEST": 2.0, "MESZ": 2.0}


def step_hours(steps: pd.Index, step_h: float | None, what: str) -> float:
    """The length of a step: from the times of the steps, which must be even, or else from `step_h`."""
    if step_h is not None and number("step_h", step_h, 0.0, 1e6) == 0:
        raise InvalidInput("step_h must be a positive number, not 0")
    readings = possible_times(steps) if len(steps) > 1 else []
    if not readings:
        if step_h is None:
            raise InvalidInput("step_h is required, since the profiles have no dates and times to take it from")
        return float(step_h)
    even = [seconds for seconds in readings if not _uneven(seconds).any()]
    if not even:
        _refuse_uneven(what, steps, min(readings, key=lambda seconds: _uneven(seconds).sum()))
    lengths = list(dict.fromkeys(_step_seconds(seconds) for seconds in even))
    if step_h is not None:
        matching = [length for length in lengths if abs(length - 3600 * step_h) <= _tolerance(length)]
        if not matching:
            raise InvalidInput(
                f"step_h = {step_h} contradicts the profiles' index, whose step is {lengths[0] / 3600:g} h"
            )
        lengths = matching[:1]
    if len(lengths) > 1:
        raise InvalidInput(
            f"profiles: {steps[0]!r} and {steps[1]!r} can be read with the day or with the month first, which gives "
            f"steps of {lengths[0] / 3600:g} or {lengths[1] / 3600:g} h. Pass step_h, or use a DatetimeIndex"
        )
    return lengths[0] / 3600


def are_consecutive(seconds: Array, step_h: float) -> Array:
    """Marks each time but the first that comes one step after the time before it."""
    return np.abs(np.diff(seconds) - HOUR_S * step_h) <= _DRIFT_S


def same_times(first: pd.Index, second: pd.Index, what: str = "the series and the profiles") -> bool:
    """Whether two indexes name the same moments, in whatever spelling."""
    check_zones(first, second, what)
    if len(first) != len(second):
        return False
    others = possible_times(second)
    return any(np.abs(own - other).max() <= _DRIFT_S for own in possible_times(first) for other in others)


def check_zones(first: pd.Index, second: pd.Index, what: str) -> None:
    """A time without a zone could be local or UTC, so it is no match for one that has a zone."""
    if {_has_zone(first), _has_zone(second)} == {True, False}:
        raise InvalidInput(
            f"{what}: the times of one have a time zone, and those of the other have none. Give both their zone, with "
            "tz= in read_profiles or with tz_localize"
        )


def _has_zone(steps: pd.Index) -> bool | None:
    """None for labels that are no dates."""
    if isinstance(steps, pd.DatetimeIndex | pd.PeriodIndex):
        return getattr(steps, "tz", None) is not None
    parts = stamp_parts(pd.Series(steps[:4].to_flat_index().astype(str), dtype=object))
    return bool(parts["zone"].notna().any()) if parts["first"].notna().any() else None


def step_lengths(seconds: Array) -> Array:
    """How long each of two or more rising steps lasts. What is left until the next one starts is a gap.

    Markets and meters change their step, as from hours to quarter hours. So a spacing that is kept for a day is a step
    length of its own, and no series of gaps.
    """
    spacing = np.diff(seconds)
    run = np.append(0, np.cumsum(np.abs(np.diff(spacing)) > _DRIFT_S))
    count = np.bincount(run)[run]
    kept = pd.Series(spacing).where((count >= 3) & (count * spacing >= DAY_S - _DRIFT_S))
    lengths = kept.ffill().bfill().fillna(_usual_length(seconds)).to_numpy()
    # The shorter step need not be kept for a day, since gaps cannot explain it.
    lengths = np.where((count >= 3) & (spacing < lengths), spacing, lengths)
    return np.append(lengths, lengths[-1])


def held_rows(own: pd.Index, steps: pd.Index) -> Array | None:
    """For each of `steps`, the step of `own` that it lies in, as a quarter hour in its hour. None unless all do."""
    for starts in possible_times(own):
        for wanted in possible_times(steps):
            if len(starts) < 2 or (np.diff(starts) <= 0).any() or (np.diff(wanted) <= 0).any():
                continue
            rows = np.searchsorted(starts, wanted + _DRIFT_S, "right") - 1
            ends = wanted + (step_lengths(wanted) if len(wanted) > 1 else 2 * _DRIFT_S)
            if rows.min() >= 0 and (ends <= (starts + step_lengths(starts))[rows] + _DRIFT_S).all():
                return rows
    return None


def possible_times(steps: pd.Index) -> list[Array]:
    """The steps' times in seconds: none for plain labels, and two readings where day and month can be swapped."""
    if isinstance(steps, pd.PeriodIndex):
        steps = steps.to_timestamp()
    if steps.inferred_type in ("datetime", "datetime64", "date"):
        return [np.asarray((pd.to_datetime(steps, utc=True) - pd.Timestamp(0, tz="UTC")).total_seconds())]
    if steps.inferred_type in ("timedelta", "timedelta64"):
        return [np.asarray(pd.to_timedelta(steps).total_seconds())]
    if steps.inferred_type in ("string", "time", "mixed"):
        return _read_text(steps)
    return []


def single_spaced(text: pd.Series) -> pd.Series:
    """Collapse runs of spaces, on which the time stamp patterns would backtrack for a very long time."""
    return text.str.replace(r"\s{2,}", " ", regex=True)


def stamp_parts(text: pd.Series) -> pd.DataFrame:
    """The parts of each time stamp, as the groups of `_STAMP` name them. All are NaN for other text."""
    text = _starts_of_intervals(single_spaced(text)).str.replace(_WEEKDAY, "", regex=True)
    text = text.str.replace(_MONTH_FIRST, r"\2 \1 \3", regex=True)
    text = text.str.replace(_COMPACT, lambda at: f"{at[1]}-{at[2]}-{at[3]} {at[4]}:{at[5]}:{at[6] or '00'}", regex=True)
    return text.str.extract(_STAMP)


def looks_like_time(text: str) -> bool:
    """For one cell: whether it starts as a date or a time of day does, even one that cannot be read."""
    return bool(_ANY_TIME.match(_WEEKDAY.sub("", text)) or _MONTH_FIRST.match(_WEEKDAY.sub("", text)))


def _read_text(steps: pd.Index) -> list[Array]:
    parts = stamp_parts(pd.Series(steps.to_flat_index().astype(str)))
    dated, timed = parts["first"].notna().to_numpy(), parts["hour"].notna().to_numpy()
    understood = dated if dated.any() else timed
    if understood.mean() < 0.5:
        return []
    if not understood.all():
        raise InvalidInput(f"profiles: step {steps[np.argmin(understood)]!r} is no time like the others: drop that row")
    clock = seconds_of_day(parts) - zone_seconds(parts)
    if np.isnan(clock).any():
        raise InvalidInput(f"profiles: step {steps[np.argmax(np.isnan(clock))]!r} is no time of day")
    if not dated.any():
        return [through_midnight(clock)]
    readings = [days + clock for days in possible_days(parts)]
    valid = [seconds for seconds in readings if np.isfinite(seconds).all()]
    if not valid and any(np.isfinite(seconds).any() for seconds in readings):
        nearest = min(readings, key=lambda seconds: np.isnan(seconds).sum())
        raise InvalidInput(f"profiles: step {steps[np.argmax(np.isnan(nearest))]!r} is no date in the calendar")
    return valid


def are_intervals(text: pd.Series) -> bool:
    return not _starts_of_intervals(text).equals(text)


def _starts_of_intervals(text: pd.Series) -> pd.Series:
    """Exchanges and meters label a step "00:00-01:00", which could also be a time with an offset from UTC.

    An offset takes two values at most, for summer and winter, while each interval ends where the next one starts.
    """
    parts = text.str.extract(_INTERVAL).dropna()
    if len(parts) < 2 or not (parts["end"].nunique() > 2 or parts["start"].iloc[1].endswith(parts["end"].iloc[0])):
        return text
    return parts["start"].reindex(text.index).fillna(text)


def through_midnight(clock: Array) -> Array:
    """Times of day alone run on into the next day."""
    return clock + DAY_S * np.append(0, np.cumsum(np.diff(clock) < -DAY_S / 2))


def seconds_of_day(parts: pd.DataFrame) -> Array:
    """A missing time is midnight, as spreadsheets write it, and 24:00 is the day's end, as meters write it.

    NaN for what no clock shows, such as 22:61. Without a date the hours may run on, as those of a duration do.
    """
    hour, minute, second = (
        parts[name].fillna("0").str.replace(",", ".").to_numpy(float) for name in ("hour", "minute", "second")
    )
    half = parts["half"].fillna("").str.lower().to_numpy()
    impossible = (minute > 59) | (second > 60) | ((half == "am") & (hour > 12)) | ((half == "pm") & (hour > 23))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    seconds = 3600 * hour + 60 * minute + second
    return np.where(impossible | (parts["first"].notna().to_numpy() & (seconds > DAY_S + _DRIFT_S)), np.nan, seconds)


def zone_seconds(parts: pd.DataFrame) -> Array:
    """Ahead of UTC, and 0 where no zone is given."""
    zones = parts["zone"].fillna("")
    return 3600 * zones.map({zone: _offset_hours(zone) for zone in zones.unique()}).to_numpy(float)


def _offset_hours(zone: str) -> float:
    if not zone.startswith(("+", "-")):
        return _ZONE_HOURS.get(zone, 0.0)
    digits = zone[1:].replace(":", "")
    return (int(digits[:2]) + int(digits[2:] or 0) / 60) * (-1 if zone[0] == "-" else 1)


def possible_days(parts: pd.DataFrame) -> list[Array]:
    """Each step's midnight in seconds, for each order that the spelling allows. NaN where that gives no date."""
    named = parts["middle"].str.isalpha().to_numpy()
    months = parts["middle"].str[:3].str.lower().map(_MONTHS).where(named, parts["middle"])
    first, middle, last = (part.to_numpy(float) for part in (parts["first"], months, parts["last"]))
    year_first = first > 31
    year = np.where(year_first, first, last)
    year, day = np.where(year < 100, year + 2000, year), np.where(year_first, last, first)
    orders = [(middle, day)]
    # Dots are written with the day first. Slashes and hyphens are American as well as European.
    if (swappable := ~year_first & ~named & (parts["mark"] != ".").to_numpy()).any():
        orders.append((np.where(swappable, day, middle), np.where(swappable, middle, day)))
    dates = [
        pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
        for month, day in orders
    ]
    return [(date - pd.Timestamp(0)).dt.total_seconds().to_numpy() for date in dates]


def _tolerance(length: float) -> float:
    return min(_DRIFT_S, 0.05 * abs(length))


def _usual_length(seconds: Array) -> float:
    """The lower median, so that of one step and one gap the step counts as usual."""
    lengths = np.sort(np.diff(seconds))
    rising = lengths[lengths > 0]
    return float(rising[(len(rising) - 1) // 2]) if len(rising) else np.nan


def _uneven(seconds: Array) -> Array:
    usual = _usual_length(seconds)
    return ~(np.abs(np.diff(seconds) - usual) <= _tolerance(usual))


def _step_seconds(seconds: Array) -> float:
    mean = float(seconds[-1] - seconds[0]) / (len(seconds) - 1)
    return float(round(mean)) if abs(mean - round(mean)) <= _tolerance(mean) / (len(seconds) - 1) else mean


def _refuse_uneven(what: str, steps: pd.Index, seconds: Array) -> None:
    at, usual = int(np.argmax(_uneven(seconds))), _usual_length(seconds)
    most = "" if np.isnan(usual) else f", and the usual step is {usual / 3600:g} h"
    raise InvalidInput(
        f"{what}: steps must rise evenly, but {steps[at + 1]} comes {(seconds[at + 1] - seconds[at]) / 3600:g} h "
        f"after the one before{most}. Fill a gap, as read_profiles does with fill=; across a clock change, give the "
        "index its time zone. For chosen steps, pass weights and step_h"
    )
