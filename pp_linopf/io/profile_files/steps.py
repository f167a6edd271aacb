"""From the stamps of a long table to the moment at which each row's step starts."""

import datetime
import re
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted, warn
from pp_linopf.io.profile_files import zones
from pp_linopf.io.profile_files.cells import combined, first_rows
from pp_linopf.io.profile_files.ends import WIDEST_OFFSET_S
from pp_linopf.io.profile_files.long_form import Readings
from pp_linopf.io.profile_files.request import Request
from pp_linopf.io.profile_files.stamps import Written, read_stamps
from pp_linopf.io.profile_files.time_columns import Stamps
from pp_linopf.reading.timeseries.times import (
    DAY_S,
    HOUR_S,
    seconds_of_day,
    stamp_parts,
    step_lengths,
    through_midnight,
)

NEEDS_ZONE = (
    "comes after a change of the clocks, it seems. Give the file's time zone, as in tz='Europe/Berlin', or tz='UTC' if "
    "its clock never changes"
)
_TWO_TABLES = (
    "it holds two tables side by side, whose times differ. Put each into a file or a sheet of its own, and read the "
    "folder or the workbook"
)
_ENDS_COMPARED = 200
_HOUR_24 = re.compile(r"(^|[ T])24:")


class Steps(NamedTuple):
    """Row i belongs to `index[of_row[i]]`, or to no step if that is -1. `have_ends` tells of stamps at their ends."""

    of_row: Array
    index: pd.Index
    have_ends: bool = False


def steps_of(readings: Readings, request: Request, source: str) -> Steps:
    if readings.counted is None:
        return _Clock(readings, request, source).steps()
    if request.tz is not None:
        warn(f"{source}: tz is not used, since it has no times")
    if request.stamps == "end":
        warn(f"{source}: stamps='end' is not used, since it has no times. Its steps keep their numbers")
    of_row, numbers = pd.factorize(readings.counted, sort=readings.group.any())
    if np.array_equal(numbers, np.arange(len(numbers))):
        return Steps(of_row, pd.RangeIndex(len(numbers)))
    return Steps(of_row, pd.Index(numbers.astype(np.int64) if (numbers == np.round(numbers)).all() else numbers))


class _Clock:
    """Works on the distinct stamps. Only the hour that autumn repeats needs the rows, whose order tells it apart."""

    def __init__(self, readings: Readings, request: Request, source: str) -> None:
        self.readings, self.request, self.source, self.tz = readings, request, source, request.tz
        self.stamps, *self.others = readings.stamps
        self.codes = self.stamps.text.codes
        self.written = read_stamps(self.stamps.text.distinct, self._refuse)
        self.has_values = np.zeros(len(self.written.wall), bool)
        self.has_values[self.codes[~np.isnan(readings.values).all(axis=1)]] = True
        # Where each step has both its start and its end, there is nothing to ask.
        has_column_of_ends = self.stamps.marks != "end" and any(other.marks == "end" for other in self.others)
        self.has_both = self.written.of_intervals or has_column_of_ends
        is_settled = self.has_both or self.stamps.numbers is not None
        self.marks = "start" if is_settled else request.stamps or self.stamps.marks

    def _refuse(self, marked: Array, problem: str) -> None:
        _refuse_stamp(self.stamps, self.readings.rows, marked, problem)

    def steps(self) -> Steps:
        if not self.written.is_dated:
            return self._without_dates()
        wall = self._with_midnight_at_the_end(self.written.wall)
        if self.marks is None:
            self._ask_for_ends(wall[self.has_values] if self.has_values.any() else wall)
        ahead = _own_offsets(self.stamps, self.written)
        # Before the zone is applied, since the wrong column of times may have some that the zone lacks.
        moments = [self._compared(other, wall, ahead is not None) for other in self.others]
        if ahead is not None:
            # Without `tz`, times keep their one offset. With several they come in UTC.
            own = datetime.timezone(datetime.timedelta(seconds=ahead[0] * (ahead == ahead[0]).all()))
            zone, starts = self.tz or own, self._starts(wall - ahead)[self.codes]
        elif self.tz is None:
            self._refuse_clock_changes(wall)
            zone, starts = None, self._starts(wall)[self.codes]
        else:
            zones.check_named_zone(self.stamps.zone, wall[0], self.tz)
            zone, starts = self.tz, self._in_zone(wall, self.tz)
        if self.stamps.numbers is not None and (ahead is not None or zone is None):
            is_extra = self.stamps.numbers >= self.stamps.per_day
            self._refuse(is_extra & self.has_values, "is in a step beyond the 24 hours of its day. Is tz right?")
            starts[is_extra[self.codes]] = np.nan
        for other, (rows, theirs) in zip(self.others, moments, strict=True):
            if zone is not None and self.marks != "end":
                self._refuse_other(other, rows[np.nan_to_num(theirs - starts[rows]) != 0])
        of_row, distinct = pd.factorize(starts, sort=True, size_hint=len(wall))
        index = zones.as_index(distinct) if zone is None else zones.in_zone(distinct, zone)
        return Steps(of_row.astype(np.int32), index, self.marks == "end" or self.has_both)

    def _without_dates(self) -> Steps:
        if self.tz is not None:
            warn(f"{self.source}: tz is not used, since the file has times of day but no dates")
        clock = pd.Series(self.written.wall[self.codes]).groupby(self.readings.group)
        running = clock.transform(lambda own: through_midnight(own.to_numpy())).to_numpy()
        of_row, seconds = pd.factorize(running, sort=self.readings.group.any())
        if self.marks is None:
            self._ask_for_ends(seconds)
        return Steps(of_row, pd.to_timedelta(self._starts(seconds), unit="s"), self.marks == "end" or self.has_both)

    def _with_midnight_at_the_end(self, wall: Array) -> Array:
        """Some meters end a day at 00:00 of the same date."""
        group = self.readings.group[first_rows(self.codes)]
        follows = (
            (wall[1:] == wall[:-1] // DAY_S * DAY_S) & (wall[:-1] % DAY_S >= DAY_S / 2) & (group[1:] == group[:-1])
        )
        is_back = np.append(False, follows & (wall[0] != wall.max()))
        if self.marks != "end":
            self._refuse(is_back, "follows the end of that day. If the stamps are the ends of steps, pass stamps='end'")
        return wall + DAY_S * is_back

    def _ask_for_ends(self, wall: Array) -> None:
        """Whole days that run from 00:15 to 24:00 are stamped at the ends. With 00:00 instead, they probably are."""
        times = np.unique(wall)
        starts_late = len(times) >= 3 and times[0] % DAY_S != 0
        is_whole = starts_late and times[0] % DAY_S == times[1] - times[0] and times[-1] % DAY_S == 0
        has_24 = starts_late and any(map(_HOUR_24.search, self.stamps.text.distinct))
        if is_whole and has_24:
            self.marks = "end"
        elif (is_whole or has_24 or self.stamps.may_be_ends) and not self.request.registers:
            if is_whole:
                evidence = "run from one step after midnight to midnight"
            else:
                evidence = "include 24:00" if has_24 else self.stamps.may_be_ends
            warn(
                f"{self.source}: its times {evidence}, as if each were the end of its step, but they are read as the "
                "starts. Pass stamps='end' if they are ends, or stamps='start' to silence this"
            )

    def _lengths_before(self, ends: Array) -> Array:
        """Of the step that each of them ends."""
        times, which = np.unique(ends, return_inverse=True)
        if len(times) < 2:
            raise InvalidInput("it has one stamp only, at the end of a step of unknown length. Write the step's start")
        lengths = step_lengths(-times[::-1])[::-1]
        if lengths.max() >= 28 * DAY_S:
            raise InvalidInput("its stamps are the ends of months or years, which differ in length. Write their starts")
        return lengths[which]

    def _starts(self, seconds: Array) -> Array:
        return seconds - self._lengths_before(seconds) if self.marks == "end" else seconds

    def _refuse_clock_changes(self, wall: Array) -> None:
        """Spring shows as an hour without rows or without values, or as a day whose steps end an hour early."""
        times = np.unique(wall[self.has_values])
        spacing = np.diff(times)
        if len(spacing) < 3:
            return
        after = times[1:][spacing - np.median(spacing) == HOUR_S]
        self._refuse(np.isin(wall, after[zones.may_be_clock_change(after)]), NEEDS_ZONE)
        if (numbers := self.stamps.numbers) is not None:
            self._refuse((numbers >= self.stamps.per_day) & self.has_values, NEEDS_ZONE)
            last = pd.Series(times).groupby(times // DAY_S).max().to_numpy()
            is_short = last % DAY_S == DAY_S - HOUR_S - DAY_S / self.stamps.per_day
            self._refuse(np.isin(wall, last[is_short & zones.may_be_clock_change(last - last % DAY_S)]), NEEDS_ZONE)

    def _in_zone(self, wall: Array, zone: datetime.tzinfo) -> Array:
        first, last, alone = self._possible_starts(wall, zone)
        if_standard_time = (
            f"If the file keeps standard time all year, give that offset instead of {zone}, as in "
            f"tz='{zones.standard_offset(wall[0], zone)}'"
        )
        if_ends = ". If the stamps are the ends of steps, pass stamps='end'" * (self.marks is None)
        self._refuse(
            np.isnan(first) & self.has_values,
            f"does not exist in {zone}, where the clocks skip it{if_ends}. {if_standard_time}",
        )
        starts = first[self.codes]
        if not len(rows := np.flatnonzero((first < last)[self.codes])):
            return starts
        rows = rows[::-1] if wall[self.codes[0]] > wall[self.codes[-1]] else rows
        codes, group = self.codes[rows], self.readings.group[rows]
        same = pd.Series(rows).groupby([group, wall[codes]])
        is_lone, is_second = same.transform("size").to_numpy() == 1, same.cumcount().to_numpy() > 0
        is_unclear = is_lone & np.isnan(alone[codes])
        if self.request.fill is None:
            marked = np.isin(np.arange(len(wall)), codes[is_unclear])
            lacks = "If it just lacks the rows of that hour, pass fill='interpolate'"
            self._refuse(marked, f"occurs twice in {zone}, but only once here{if_ends}. {if_standard_time}. {lacks}")
        # A time that is there only once belongs to the second hour if the clock has gone back before it.
        night = [group, wall[codes] // DAY_S]
        has_gone_back = pd.Series(wall[codes]).groupby(night).diff().le(0).groupby(night).cummax().to_numpy()
        is_second = np.where(is_unclear, has_gone_back, is_second)
        starts[rows] = np.where(is_lone & ~is_unclear, alone[codes], np.where(is_second, last[codes], first[codes]))
        return starts

    def _possible_starts(self, wall: Array, zone: datetime.tzinfo) -> tuple[Array, Array, Array]:
        """For each stamp: the first and the last start that it can mean, and which it means if it occurs once."""
        first, last = zones.moments_of(wall, zone)
        if self.stamps.numbers is not None:
            first, last = self._by_number(wall, zone, first, last)
        if self.marks != "end":
            return first, last, np.where(first == last, first, np.nan)
        # The step before the clocks go forward ends at 02:00 for some meters, and at 03:00 for others.
        length = self._lengths_before(wall)
        early, late = zones.moments_of(wall - length, zone)
        # Of those two, one without a value is part of the skipped hour.
        is_skipped = (np.isnan(early) | np.isnan(first)) & ~self.has_values
        first, last = (np.where(length <= HOUR_S, own - length, np.nan) for own in (first, last))
        alone = np.where(early == late, early, np.where(first == last, first, np.nan))
        return np.where(is_skipped, np.nan, np.fmin(early, first)), np.fmax(late, last), alone

    def _by_number(self, wall: Array, zone: datetime.tzinfo, first: Array, last: Array) -> tuple[Array, Array]:
        """A day of 23 or 25 hours numbers its steps as they pass, unless it has a value for each hour of the clock."""
        numbers, per_day = np.asarray(self.stamps.numbers), self.stamps.per_day
        midnight, length = wall // DAY_S * DAY_S, DAY_S / per_day
        start, end = (_start_of_day(own, zone) for own in (midnight, midnight + DAY_S))
        highest = pd.Series(np.where(self.has_values, numbers, -1)).groupby(midnight).transform("max").to_numpy()
        by_clock = (end - start != DAY_S) & (highest == per_day - 1)
        passed = np.where(start + numbers * length < end, start + numbers * length, np.nan)
        self._refuse(np.isnan(passed) & ~by_clock & self.has_values, f"is in a step that its day lacks in {zone}")
        first, last = (np.where(numbers < per_day, own, np.nan) for own in (first, last))
        return np.where(by_clock, first, passed), np.where(by_clock, last, passed)

    def _compared(self, other: Stamps, wall: Array, has_offsets: bool) -> tuple[Array, Array]:
        """A second column of times shows the same clock, unless one of the two says in which zone it is.

        Returns the rows that were compared, and the moments that it gives for them, which are NaN without its zone.
        """
        if (other.marks == "end") != (self.stamps.marks == "end"):
            self._check_ends(other, wall)
            return np.empty(0, int), np.empty(0)
        rows = first_rows(combined([self.codes, other.text.codes], len(self.codes)))
        if not len(rows := rows[other.text.distinct[other.text.codes[rows]] != ""]):
            return rows, np.empty(0)
        part = other.take(rows)
        written = read_stamps(part.text.distinct, partial(_refuse_stamp, part, self.readings.rows[rows]))
        ahead, theirs = _own_offsets(part, written), written.wall[part.text.codes]
        apart = theirs - wall[self.codes[rows]]
        is_offset = (np.abs(apart) <= WIDEST_OFFSET_S) & (apart % 900 == 0) & (np.abs(apart - apart[0]) <= HOUR_S)
        self._refuse_other(other, rows[~is_offset if has_offsets or ahead is not None else apart != 0])
        return rows, theirs - (np.nan if ahead is None else ahead[part.text.codes])

    def _check_ends(self, ends: Stamps, wall: Array) -> None:
        """Each step ends where the next starts, or a minute before. Only the times of day are compared.

        The first rows tell whether the column holds ends at all. Before gaps are filled, every row is looked at.
        """
        rows = first_rows(self.codes)[: _ENDS_COMPARED if self.request.fill is None else None]
        if len(times := np.unique(wall)) < 2:
            return
        parts = stamp_parts(pd.Series(ends.text.distinct[ends.text.codes[rows]], dtype=object))
        starts = wall[self.codes[rows]]
        place, clock = np.searchsorted(times, starts), seconds_of_day(parts)
        is_off = parts["hour"].notna().to_numpy() & ~_is_same_clock(clock, starts + step_lengths(times)[place])
        if is_off.mean() > 0.9:
            if ends.of_two_tables:
                raise InvalidInput(_TWO_TABLES)
            raise InvalidInput(
                f"the step that starts in row {self.readings.rows[rows[is_off][0]]} does not end, by column "
                f"{quoted(ends.header)}, where the next one starts. If rows are missing, add them; if that column is "
                f"no end, pass columns=[{quoted(self.stamps.header)}]"
            )
        # A step that is longer than those around it looks like a step and a gap, and filling that would add energy.
        is_longer = is_off & _is_same_clock(clock, np.append(times[1:], np.nan)[place])
        is_longer &= self.has_values[self.codes[rows]] & ~zones.may_be_clock_change(starts)
        if self.request.fill is not None and is_longer.any():
            raise InvalidInput(
                f"the step in row {self.readings.rows[rows[is_longer][0]]} is longer than those around it, by column "
                f"{quoted(ends.header)}, so there is no gap to fill. Split it into steps of the usual length"
            )

    def _refuse_other(self, other: Stamps, rows: Array) -> None:
        if len(rows):
            own, theirs = (
                f"{quoted(each.header)} is {quoted(each.text.distinct[each.text.codes[rows[0]]])}"
                for each in (self.stamps, other)
            )
            raise InvalidInput(
                f"its columns of times disagree: in row {self.readings.rows[rows[0]]}, {own} and {theirs}. "
                + _cure_for_two_clocks(self.stamps, other)
            )


def _cure_for_two_clocks(first: Stamps, second: Stamps) -> str:
    one, other = (f"columns=[{quoted(own.header)}]" for own in (first, second))
    if first.header == second.header:
        cure = "Both have the same header: delete the one that does not hold the starts of the steps"
    elif second.may_be_ends:
        cure = (
            f"If these are the start and the end of a step, pass {one}. If they are the clocks of two zones, pass that "
            f"or {other} with stamps='start', and give its zone as tz"
        )
    else:
        cure = f"Name the one that holds the starts of the steps, with {other} or {one}, and give its zone as tz"
    if first.of_two_tables:
        return f"It seems that {_TWO_TABLES}" + f". If it is one table: {cure}" * (first.header != second.header)
    return cure


def _is_same_clock(first: Array, second: Array) -> Array:
    """Within a minute, since some exports end a step at 12:14 or 12:14:59."""
    apart = (first - second) % DAY_S
    return np.minimum(apart, DAY_S - apart) <= 60


def _refuse_stamp(stamps: Stamps, rows: pd.Index, marked: Array, problem: str) -> None:
    if marked.any():
        row = rows[first_rows(stamps.text.codes)[marked.argmax()]]
        raise InvalidInput(f"{quoted(stamps.text.distinct[marked.argmax()])} in row {row} {problem}")


def _own_offsets(stamps: Stamps, written: Written) -> Array | None:
    """From each stamp, or else from what the file says of all."""
    stated = zones.stated_offset(stamps.zone)
    return written.ahead if written.ahead is not None or stated is None else np.full(len(written.wall), stated)


def _start_of_day(midnight: Array, zone: datetime.tzinfo) -> Array:
    """Some countries skip midnight itself."""
    start = zones.moments_of(midnight, zone)[0]
    return np.where(np.isnan(start), zones.moments_of(midnight + HOUR_S, zone)[0], start)
