"""Time zones: the one that the user gives, the one that a file states, and their clock changes.

Times are seconds since 1970. A wall time counts them as if its clock showed UTC.
"""

import datetime
import re
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.reading.timeseries.times import DAY_S, HOUR_S

_ZONE_IN_NOTE = re.compile(r"(?:^|zone\W*|\bin )\(?(?:utc|gmt)(?![a-z])\s*(?:[+-]\s*[\d:]+)?", re.IGNORECASE)
_NAMED_ZONE = re.compile(r"\b(?:[A-Z]{1,2}[SD]T|[CEW]ET|MES?Z)\b")
_ZONE_IN_HEADER = re.compile(
    r"(?<![a-z])(?<!not )(?<!nicht )(?:utc|gmt)\s*(?:([+-])\s*(\d\d?)(?::?(\d\d))?)?(?![a-z])", re.IGNORECASE
)
_MONTHS_OF_CHANGES = (3, 4, 9, 10, 11)


def given_zone(tz: Any) -> datetime.tzinfo | None:
    """A named zone comes from `zoneinfo`. pandas 2 would take it from pytz, which has no summer time after 2037."""
    try:
        if tz is None:
            return None
        if isinstance(tz, str | datetime.tzinfo):
            zone = pd.Timestamp(0, tz=tz).tz
            return ZoneInfo(name) if (name := getattr(zone, "zone", None)) else zone
    except (KeyError, ValueError, TypeError, OSError, IndexError):
        pass
    raise InvalidInput(f"tz must be a time zone such as 'Europe/Berlin' or 'UTC', not {quoted(tz)}")


def as_index(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype(np.int64).astype("datetime64[s]")).as_unit("ns")


def as_seconds(times: pd.DatetimeIndex) -> Array:
    return np.where(times.isna(), np.nan, times.as_unit("s").asi8)


def in_zone(seconds: Array, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """With pandas' own zone of that name wherever it is right, since only then is it equal to a user's own index."""
    times = as_index(seconds).tz_localize("UTC")
    if isinstance(zone, ZoneInfo) and zone.key:
        usual = times.tz_convert(zone.key)
        if np.array_equal(as_seconds(usual.tz_localize(None)), wall_times(seconds, zone)):
            return usual
    return times.tz_convert(zone)


def _offsets(seconds: Array, zone: datetime.tzinfo) -> Array:
    """Ahead of UTC. Zones change at whole quarter hours, and are asked for those only on the days of a change."""

    def asked(moments: Array) -> Array:
        distinct, which = np.unique(moments, return_inverse=True)
        local = as_index(distinct).tz_localize("UTC").tz_convert(zone).tz_localize(None)
        return (as_seconds(local) - distinct)[which]

    midnight = seconds // DAY_S * DAY_S
    offsets = asked(midnight)
    changing = offsets != asked(midnight + DAY_S)
    offsets[changing] = asked(seconds[changing] // 900 * 900)
    return offsets


def wall_times(seconds: Array, zone: datetime.tzinfo) -> Array:
    return seconds + _offsets(seconds, zone)


def moments_of(wall: Array, zone: datetime.tzinfo) -> tuple[Array, Array]:
    """The first and the last moment at which the clock shows each time. NaN where it skips that time."""
    guesses = [wall - _offsets(wall + shift, zone) for shift in (-DAY_S, DAY_S)]
    before, after = (np.where(wall_times(guess, zone) == wall, guess, np.nan) for guess in guesses)
    return np.fmin(before, after), np.fmax(before, after)


def standard_offset(wall: float, zone: datetime.tzinfo) -> str:
    """As `tz=` takes it: that of the winter."""
    minutes = int(_offsets(wall + DAY_S * np.array([-120.0, 0.0, 120.0]), zone).min()) // 60
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def may_be_clock_change(wall: Array) -> Array:
    """The small hours of a Sunday in spring or autumn, when most countries change."""
    times = as_index(wall)
    return np.asarray((times.dayofweek == 6) & (times.hour <= 4) & np.isin(times.month, _MONTHS_OF_CHANGES))


def zone_in_notes(notes: list[str]) -> str:
    """The text in which the lines around a table say that its times are UTC, if they do."""
    return " ".join(match[0] for note in notes if (match := _ZONE_IN_NOTE.search(note)))


def stated_offset(text: str) -> float | None:
    """In seconds, as in "Time (UTC)" or "GMT+1"."""
    if not (stated := _ZONE_IN_HEADER.search(text)):
        return None
    return (int(stated[2] or 0) * HOUR_S + int(stated[3] or 0) * 60) * (-1.0 if stated[1] == "-" else 1.0)


def check_named_zone(text: str, wall: float, zone: datetime.tzinfo) -> None:
    if (named := _NAMED_ZONE.search(text)) and named[0] != "DST":
        year = pd.Timestamp(wall, unit="s").year
        own = {pd.Timestamp(year, month, 15).tz_localize(zone).tzname() for month in (1, 7)}
        if named[0].replace("MEZ", "CET").replace("MESZ", "CEST") not in own and len(own) > 1:
            raise InvalidInput(f"its times are headed {named[0]}, which {zone} is not. Give the file's own zone as tz")
