"""Where the header and the values lie among the first rows of a table."""

import re
from dataclasses import dataclass
from itertools import compress

from pp_linopf.io.profile_files.headers import Headers
from pp_linopf.io.profile_files.numbers import is_missing, looks_like_number
from pp_linopf.io.profile_files.slots import counting_headers
from pp_linopf.io.profile_files.stamps import TIME_WORD, is_clock
from pp_linopf.io.profile_files.units import units_in
from pp_linopf.reading.timeseries.times import looks_like_time

HEAD_ROWS = 120
"""The header and the first values must be among this many rows."""

_TIME_COLUMNS = 10
"""A time is looked for in this many cells at either end of a row."""

_COMMAS = (
    "its rows could be two whole numbers, or one number with a decimal comma, and no header names an element. Correct "
    "the header, or add a column of times or steps"
)

_NEM12 = (
    "it is in the NEM12 format, which mixes several kinds of record and is not read. Export it as a plain table, with "
    "a header above its times and values"
)

Row = list[str]


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The values start at row `first`, counted from 0. `known` is the number of elements that the `header` names.

    `titles` are the rows above the header, and `subtitles` those between it and the values. All are equally wide.
    """

    titles: list[Row]
    header: Row
    subtitles: list[Row]
    first: int
    known: int
    problem: str = ""
    across: tuple[int, ...] = ()
    """The columns that are headed by their step, where the steps run across the table."""

    @property
    def width(self) -> int:
        return len(self.header)


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _time_columns(row: Row) -> list[int]:
    filled = [number for number, cell in enumerate(row) if cell]
    ends = sorted({*filled[:_TIME_COLUMNS], *filled[-_TIME_COLUMNS:]})
    return [number for number in ends if looks_like_time(row[number])]


def _is_value(cell: str) -> bool:
    return looks_like_number(cell) or is_missing(cell)


def _holds_numbers(row: Row) -> bool:
    return any(row) and all(map(_is_value, row))


def _first_timed_values(rows: list[Row]) -> int | None:
    """A title can have a date too. But it has no number, or text in front, or the rows below are unlike it."""
    filled = [number for number, row in enumerate(rows) if any(row)]
    widest = max(map(_filled, rows), default=0)
    for place, number in enumerate(filled):
        cells, own = [cell for cell in rows[number] if cell], _time_columns(rows[number])
        if not own or not any(map(_is_value, cells)):
            continue
        below = [_time_columns(rows[later]) for later in filled[place + 1 : place + 4]]
        if below and not below[0] and next(filter(None, below), own) != own:
            continue
        goes_on = len(cells) > 2 and (len(cells) == widest or below[:1] == [own])
        if looks_like_time(cells[0]) or looks_like_number(cells[0]) or goes_on:
            while place and _time_columns(rows[filled[place - 1]]) == own:  # The first rows may lack their values.
                place -= 1
            return filled[place]
    return None


def _first_untimed_values(rows: list[Row]) -> int:
    """A row of numbers. Failing that, the first of two rows that have their numbers in the same columns."""
    plain = next((number for number, row in enumerate(rows) if _holds_numbers(row)), None)
    if plain is not None:
        return plain
    numbers = [list(map(looks_like_number, row)) for row in rows]
    pairs = enumerate(zip(numbers, numbers[1:], numbers[2:] + numbers[-1:], strict=False))
    return next((number for number, (own, *below) in pairs if number and any(own) and below == [own] * 2), len(rows))


def _steps_across(rows: list[Row], headers: Headers, layout: str | None) -> tuple[int, list[int]] | None:
    """The header of a table whose steps run across it, and the columns of those steps."""
    for number, row in enumerate(rows):
        below = [later for later in rows[number + 1 : number + 4] if any(later)]
        if not below or _filled(row) < 2:
            continue
        columns = [column for column, cell in enumerate(row) if looks_like_time(cell)] if _time_columns(row) else []
        if len(columns) > 1 and not any(map(looks_like_number, row)):
            # Below "Period;01.06.2026;30.06.2026" comes a table with dates of its own.
            dates = {tuple(_time_columns(later)) for later in below if any(map(looks_like_number, later))}
            fits = len(dates) == 1 and (is_clock(row[columns[0]]) or dates == {()})
        else:
            columns = counting_headers(row).columns
            names = [cell for cell in below[-1][: min(columns, default=0)] if not looks_like_number(cell)]
            has_dates = any(map(_time_columns, below)) or any(
                TIME_WORD.search(header) and looks_like_number(cell)
                for header, cell in zip(row, below[-1], strict=True)
            )
            is_named = any(map(headers.knows, names)) and not has_dates
            fits = len(columns) > 1 and (layout == "transposed" or (is_named and len(columns) > _filled(row) / 2))
        values = ([later[column] for column in columns[:50]] for later in below)
        if fits and any(2 * sum(map(looks_like_number, cells)) > _filled(cells) for cells in values):
            return number, columns
    return None


def find_layout(rows: list[Row], headers: Headers, layout: str | None, separator: str = "") -> Layout:
    """`layout` is the user's keyword."""
    rows = [[cell.strip() for cell in row] for row in rows]
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    if rows and rows[0][:2] == ["100", "NEM12"]:
        return Layout(titles=[], header=[""] * width, subtitles=[], first=0, known=0, problem=_NEM12)
    timed = _first_timed_values(rows)
    head = rows[: 30 if timed is None else timed + 3]
    if layout not in ("wide", "long") and (found := _steps_across(head, headers, layout)):
        best, columns = found
        return _under(rows, best, None, known=0, across=tuple(columns))
    start = _first_untimed_values(rows) if timed is None else timed
    values = rows[start : start + 20]
    used = [any(cells) for cells in zip(*values, strict=True)] or [True] * width
    times = [] if timed is None else _time_columns(rows[timed])
    # A title such as "Meter;mill" is no header above times, nor is one that is wider than the table.
    beside = [column for column in range(width) if column not in times and (used[column] or not times)]
    last_dated = max((number for number in range(start) if _time_columns(rows[number])), default=-1)

    def known(number: int) -> set[str]:
        return {cell for column in beside if headers.knows(cell := rows[number][column])}

    def merit(number: int) -> tuple[float, ...]:
        """The header names most elements, and names weigh more than what may be labels. Or it fits the values best."""
        row = rows[number]
        named = sum(1.0 if looks_like_number(cell) else 2.01 for cell in known(number))
        covers = sum(compress(map(bool, row), used))
        heads_times = any(TIME_WORD.search(row[column]) for column in times)
        if named:
            return named, _filled(row), number
        # A row with dates between it and the values makes it the header of a title, such as the span of the export.
        return 0, covers, number > last_dated, heads_times, not _states_units(row), number

    candidates = [number for number in range(start) if any(rows[number])]
    problem = "it has no header: put the elements' names or labels above their columns"
    if timed is None and start < len(rows) and not any(map(known, candidates)) and _may_be_labels(rows, start):
        if separator == "," and _may_be_one_column(rows[start:]):
            candidates, problem = [], _COMMAS
        else:
            candidates = [start]
    if not candidates:
        problem = problem if any(map(any, rows)) else "it is empty"
        return Layout(titles=[], header=[""] * width, subtitles=[], first=0, known=0, problem=problem)
    best = max(candidates, key=merit)
    return _under(rows, best, timed, known=len(known(best)))


def _under(rows: list[Row], header: int, timed: int | None, *, known: int, across: tuple[int, ...] = ()) -> Layout:
    first = _first_values(rows, header, timed)
    subtitles = [row for row in rows[header + 1 : first] if any(row)]
    return Layout(
        titles=rows[:header], header=rows[header], subtitles=subtitles, first=first, known=known, across=across
    )


def _states_units(row: Row) -> bool:
    return not any(map(looks_like_number, row)) and any(map(units_in, row))


def _may_be_labels(rows: list[Row], number: int) -> bool:
    """Not below a full row of text: that is the header, even if a name in it is misspelt."""
    earlier = [row for row in rows[:number] if any(row)]
    is_wide = bool(earlier) and _filled(earlier[-1]) >= _filled(rows[number])
    is_below_header = is_wide and (any(rows[number - 1]) or _filled(earlier[-1]) > 1)
    return all(re.fullmatch(r"\d+(\.0)?", cell) for cell in rows[number] if cell) and not is_below_header


def _may_be_one_column(rows: list[Row]) -> bool:
    return all(re.fullmatch(r"-?\d+,\d*|,", ",".join(row)) for row in rows)


def _first_values(rows: list[Row], header: int, timed: int | None) -> int:
    """Rows below the header are passed over only where that cannot drop a step."""
    first = header + 1
    for number, row in enumerate(rows[first:], first):
        states_units = _states_units(row)
        if _time_columns(row) if timed is not None else any(row) and not states_units:
            break
        first = number + 1 if timed is not None or states_units else first
    return first
