"""From the columns or headers that hold times to one stamp for each value, still as text."""

import re
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted, warn
from pp_linopf.io.profile_files.cells import Text, as_text, combined, first_rows
from pp_linopf.io.profile_files.columns import Columns
from pp_linopf.io.profile_files.ends import could_be_offset, step_between
from pp_linopf.io.profile_files.slots import counting_headers, steps_a_day
from pp_linopf.io.profile_files.stamps import TIME_WORD, has_time_of_day, is_clock
from pp_linopf.io.profile_files.zones import stated_offset, zone_in_notes
from pp_linopf.reading.timeseries.times import DAY_S, looks_like_time

_START = re.compile(r"(?<![a-z])(start|begin|beginn|beginning|from|von|van|ab|d[ée]but)(?![a-z])", re.IGNORECASE)
_END = re.compile(r"(?<![a-z])(end|ending|ende|bis|until|to|tot|fin)(?![a-z])", re.IGNORECASE)
_COMPOUND = re.compile(
    r"(?<=[a-z])(?=[A-Z])|"
    r"(?i:(?:(?<=\bend)|(?<=\bstart))(?=time|date|zeit|uhrzeit|datum)|(?<=intervall)(?=ende|beginn))"
)
_IN_A_REMARK = re.compile(r"\b(to|from)(?= \w[^()\[\]]*[)\]])", re.IGNORECASE)
"""As in "time (converted to UTC)", where the word says nothing of starts and ends."""

_WORD_OF_A_STAMP = re.compile(
    r".*(time|date|zeit|datum|stamp|interval|period).*|hour|stunde|heure|tijd|step|utc|gmt|ces?t|mes?z|local|lokal"
    r"|valid|gültig|read(ing)?|delivery|settlement|of|the|at|and|de[rs]?",
    re.IGNORECASE,
)
_LOCAL = re.compile("lo[ck]al", re.IGNORECASE)
_HOUR_WORD = re.compile(r"hour|stunde|hora|heure|^he$|period|interval|time|zeit", re.IGNORECASE)
_DATE_PARTS = ("year|jahr", "month|monat", "day|tag")
_MIDNIGHT = re.compile(r"[ T]00:00(:00)?$")
_OFFSET_OF_A_DATE = re.compile(r"(?<=\d{4}-\d\d-\d\d)(?:[ T]00:00(?::00(?:\.0+)?)?)? ?(Z|[+-]\d\d:?\d\d)$")


@dataclass(frozen=True, kw_only=True)
class Stamps:
    """One set of times. `marks` is "start" or "end" if the file tells, and `zone` is what it says of their zone.

    `may_be_ends` words a sign of ends that settles nothing, for a warning. `of_two_tables` marks tables side by side.
    Steps that are numbered within their day have those `numbers`, from 0, for each distinct stamp.
    """

    text: Text
    header: str = ""
    zone: str = ""
    marks: str | None = None
    may_be_ends: str = ""
    of_two_tables: bool = False
    numbers: Array | None = None
    per_day: int = 0

    def take(self, rows: Array) -> "Stamps":
        codes, used = Text(self.text.codes, np.arange(len(self.text.distinct))).take(rows)
        numbers = None if self.numbers is None else self.numbers[used]
        return replace(self, text=Text(codes, self.text.distinct[used]), numbers=numbers)


def stamps_of_rows(table: Columns) -> list[Stamps]:
    """The times that count come first. Any others are the ends of the steps, or must agree."""
    found = _telling(_joined_columns(table, table.times) or _from_date_parts(table))
    if not found:
        return []
    ends = None if _has_two_tables(table) else _ends_by_their_times(found)
    if named := _named_in_columns(table):
        found = _telling(_joined_columns(table, named))
    if len(found) == 1 and found[0].marks == "end" and not _plainly_says_end(found[0].header):
        found = [replace(found[0], marks=None, may_be_ends=f"are headed {quoted(found[0].header)}")]
    if ends is not None:
        found = [ends if _are_the_same(own, ends, by_header=len(found) == 1) else own for own in found]
    found.sort(key=lambda own: own.marks == "end" or bool(own.may_be_ends))
    if (blank := found[0].text.distinct == "").any():
        row = table.cells.index[first_rows(found[0].text.codes)[blank.argmax()]]
        raise InvalidInput(f"row {row} has no time or step: fill it in, or delete the row")
    hours = [number for number in table.counters if _HOUR_WORD.search(table.header[number])]
    if hours and len(found[0].text.distinct) < len(table.cells) and not _has_clocks(found[0].text):
        return [_with_hours(table, found[0], hours[0])]
    return found


def _named_in_columns(table: Columns) -> list[int]:
    """A time of day brings its date with it."""
    times = [number for number in table.times if table.headers.chosen(table.header[number]) is not None]
    if times and all(is_clock(_first(table, number)) for number in times):
        return sorted(times + [number for number in table.times if _is_date(table, number)][:1])
    return times


def _telling(found: list[Stamps]) -> list[Stamps]:
    """A time that never changes is that of the export, and a date beside full stamps adds nothing."""
    for tells in (lambda own: len(own.text.distinct) > 1, lambda own: _has_clocks(own.text)):
        found = list(filter(tells, found)) or found
    return found


def _has_two_tables(table: Columns) -> bool:
    """Times and their values, and then further times and their values."""
    if not (table.values and table.times):
        return False
    return any(table.times[0] < table.values[0] < number < table.values[-1] for number in table.times)


def _ends_by_their_times(found: list[Stamps]) -> Stamps | None:
    """Where no header says which column holds the ends: the one that lies a step after another, marked as such."""
    if any(own.marks == "end" for own in found):
        return None
    for starts, ends in permutations(found, 2):
        if (step := step_between(starts.text, ends.text)) is None:
            continue
        zones = {(stated_offset(own.zone), bool(_LOCAL.search(own.header))) for own in (starts, ends)}
        if not could_be_offset(step) or (starts.marks == "start" and ends.marks is None and len(zones) == 1):
            return replace(ends, marks="end")
        if len(zones) == 1:
            return replace(ends, may_be_ends=f"lie one step after those of {quoted(starts.header)}")
    return None


def _are_the_same(own: Stamps, other: Stamps, *, by_header: bool) -> bool:
    """Two columns may share their header, but not one that `columns=` has singled out."""
    return own.header == other.header and (by_header or np.array_equal(own.text.distinct, other.text.distinct))


def _first(table: Columns, number: int) -> str:
    return next(filter(None, table.text(number).distinct), "")


def _has_clocks(text: Text) -> bool:
    return any(has_time_of_day(re.sub(r"\+\d\d:\d\d$", "", _OFFSET_OF_A_DATE.sub("", cell))) for cell in text.distinct)


def _is_date(table: Columns, number: int) -> bool:
    return not any(":" in _MIDNIGHT.sub("", cell) for cell in table.text(number).distinct)


def _in_words(header: str) -> str:
    """As "End Time UTC" for "EndTimeUTC", and "End zeit" for "Endzeit"."""
    return _COMPOUND.sub(" ", header)


def _plainly_says_end(header: str) -> bool:
    """As "Valid to" and "Time (end of interval)" do, but not "West End time". A wrong guess would shift every value."""
    for phrase in filter(_END.search, re.split(r"[()\[\],;]", _in_words(header))):
        others = re.findall(r"[^\W\d_]+", _END.sub("", phrase))
        has_date = re.search(r"\d[./-]\d", phrase)  # As in "01.06. bis 30.06.", which is the span of the file.
        if all(map(_WORD_OF_A_STAMP.fullmatch, others)) and not has_date:
            return True
    return False


def _stamps(table: Columns, text: Text, columns: list[int], header: str) -> Stamps:
    """`header` is the one that can tell start from end."""
    layout, words = table.sheet.layout, _IN_A_REMARK.sub("", _in_words(header))
    said = [_in_words(row[number]) for row in (table.header, *layout.subtitles) for number in columns]
    if not _LOCAL.search(header):
        notes = [" ".join(filter(None, row)) for row in layout.titles] + [cell for row in table.notes for cell in row]
        others = [table.header[number] for number in table.counters]
        cells = [_first(table, n) for n in table.labels if re.search("zone|^tz$", table.header[n], re.IGNORECASE)]
        said += [zone_in_notes(notes + [cell for cell in cells if cell == "UTC"]), *others]
    marks = "start" if _START.search(words) else "end" if _END.search(words) else None
    return Stamps(text=text, header=header, zone=" ".join(said), marks=marks, of_two_tables=_has_two_tables(table))


def _joined_columns(table: Columns, times: list[int]) -> list[Stamps]:
    """A time of day goes with the date before it, or else with the one behind it."""
    clocks = [number for number in times if is_clock(_first(table, number))]
    dates = [number for number in times if clocks and number not in clocks and _is_date(table, number)]
    found, is_dated = list[Stamps](), len(clocks) < len(times)
    for number in times:
        if number in clocks and dates:
            date = max((own for own in dates if own < number), default=dates[0])
            if _END.search(table.header[date]) and not _END.search(table.header[number]):
                date = dates[0]
            text = _side_by_side(table.text(date), table.text(number))
            header = table.header[number] or table.header[date]
            own = _stamps(table, text, [date, number], header)
            # Two times of day under one header are the start and the end.
            is_twin = bool(found) and table.header[number] in ("", found[-1].header) and not own.of_two_tables
            found.append(replace(own, marks="end") if is_twin else own)
        elif number not in dates and not (number in clocks and is_dated):
            found.append(_stamps(table, table.text(number), [number], table.header[number]))
    return found


def _side_by_side(dates: Text, clocks: Text, between: str = " ") -> Text:
    codes = combined([dates.codes, clocks.codes], len(dates.codes))
    rows = first_rows(codes)
    days = np.array([_MIDNIGHT.sub("", cell) for cell in dates.distinct], object)
    pairs = zip(days[dates.codes[rows]], clocks.distinct[clocks.codes[rows]], strict=True)
    return Text(codes, np.array([f"{day}{between}{clock}" if day and clock else "" for day, clock in pairs], object))


def _counter(table: Columns, words: str) -> int | None:
    return next((number for number in table.counters if re.fullmatch(words, table.header[number], re.I)), None)


def _from_date_parts(table: Columns) -> list[Stamps]:
    """Year, month and day in a column each, as weather data has them."""
    parts = [number for words in _DATE_PARTS if (number := _counter(table, words)) is not None]
    if len(parts) < len(_DATE_PARTS):
        return []
    year, month, day = map(table.text, parts)
    text = _side_by_side(_side_by_side(year, month, "-"), day, "-")
    hour, minute = _counter(table, "hour|stunde"), _counter(table, "minute")
    if hour is not None and minute is not None:
        minutes = table.text(minute)
        minutes = Text(minutes.codes, np.array([cell.zfill(2) for cell in minutes.distinct], object))
        text = _side_by_side(text, _side_by_side(table.text(hour), minutes, ":"))
    return [_stamps(table, text, parts, "")]


def _with_hours(table: Columns, dates: Stamps, column: int) -> Stamps:
    text = table.text(column)
    starts = [re.sub(r"\s*-\s*\d\d$", "", cell).replace(",", ".") for cell in text.distinct]  # As in "13 - 14".
    numbers = pd.to_numeric(starts, errors="coerce")[text.codes]
    if np.isnan(numbers).any() or (per_day := steps_a_day(numbers)) is None:
        raise InvalidInput(
            f"its dates repeat, and column {quoted(table.header[column])} does not count the hours from 0 to 23 or "
            "from 1 to 24, nor the half or quarter hours. Write the time of day as 13:00"
        )
    return _numbered(table, dates, numbers, per_day)


def _numbered(table: Columns, dates: Stamps, numbers: Array, per_day: int) -> Stamps:
    """The text is that of a day without a clock change. `numbers` count from 0 or from 1."""
    if table.request.stamps == "end" and numbers.min() == 0:
        warn(f"{table.source}: stamps='end' is not used, since its steps are numbered: 0 is the first of its day")
    numbers = (numbers - numbers.min()).astype(np.int32)
    days, offset = _without_offset(dates.text)
    minutes = np.minimum(np.arange(numbers.max() + 1), per_day - 1) * DAY_S // 60 // per_day
    text = _side_by_side(days, Text(numbers, np.array([f"{m // 60:02}:{m % 60:02}{offset}" for m in minutes], object)))
    return replace(dates, text=text, marks="start", numbers=numbers[first_rows(text.codes)], per_day=per_day)


def _without_offset(dates: Text) -> tuple[Text, str]:
    """Databases write a date as its midnight, with the offset from UTC."""
    offset, *others = {found[1] if (found := _OFFSET_OF_A_DATE.search(cell)) else "" for cell in dates.distinct}
    if others:
        raise InvalidInput(
            "its dates have several offsets from UTC, and do not say at which numbered step the clocks change. Write "
            "them without, as 2026-06-13, and give their zone as tz"
        )
    return Text(dates.codes, np.array([_OFFSET_OF_A_DATE.sub("", cell) for cell in dates.distinct], object)), offset


def stamps_across(table: Columns) -> Stamps | None:
    """For a row for each meter. None if the headers only number the steps."""
    headers = [table.header[number] for number in table.across]
    corner = [number for number in table.labels if TIME_WORD.search(table.header[number])]
    return _stamps(table, as_text(headers), corner, "") if looks_like_time(headers[0]) else None


def stamps_of_days(table: Columns, dates: Stamps) -> tuple[Stamps, Array]:
    """For a row for each day: a stamp for each cell, row after row. Also the columns that repeat an earlier one."""
    headers, count = [table.header[number] for number in table.across], len(table.across)
    days = replace(dates, text=Text(np.repeat(dates.text.codes, count), dates.text.distinct), marks=None)
    if is_clock(headers[0]):
        at_end = bool(re.match(r"(0?0|24):00(:00)?$", headers[-1])) and not re.match(r"0?0:00", headers[0])
        at_end &= headers[0].zfill(len(headers[-2])) == min(header.zfill(len(headers[-2])) for header in headers[:-1])
        clocks = as_text([*headers[:-1], "24:00"] if at_end else headers)
        text = _side_by_side(days.text, Text(np.tile(clocks.codes, len(table.cells)), clocks.distinct))
        stamps, order = replace(days, text=text, marks="end" if at_end else None), clocks.codes
    else:
        order = counting_headers(headers).numbers
        if len(order) < count or (per_day := steps_a_day(order)) is None:
            raise InvalidInput(f"it has dates both in its rows and in its headers, such as {quoted(headers[0])}")
        stamps = _numbered(table, days, np.tile(order, len(table.cells)), per_day)
    return stamps, np.append(False, order[1:] <= np.maximum.accumulate(order)[:-1])
