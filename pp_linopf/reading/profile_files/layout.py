"""Where the header and the values lie among the first rows of a table."""

import re
from dataclasses import dataclass

from pp_linopf.errors import InvalidInput
from pp_linopf.reading.profile_files.headers import Headers
from pp_linopf.reading.profile_files.numbers import looks_like_number
from pp_linopf.reading.profile_files.units import unit_named
from pp_linopf.reading.times import looks_like_time

HEAD_ROWS = 120
"""The header and the first values must be among this many rows."""

_TIME_COLUMNS = 4
"""A time is looked for in this many cells at either end of a row."""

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

    @property
    def width(self) -> int:
        return len(self.header)

    def check(self) -> None:
        if self.problem:
            raise InvalidInput(self.problem)


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _is_timed(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return any(map(looks_like_time, cells[:_TIME_COLUMNS] + cells[-_TIME_COLUMNS:]))


def _holds_values(row: Row, widest: int) -> bool:
    """A title can have a date too, but then it has text before that, or nothing but dates."""
    cells = [cell for cell in row if cell]
    if len(cells) < min(widest, 2):
        return False
    if looks_like_time(cells[0]) or (_is_timed(row) and looks_like_number(cells[0])):
        return not all(map(looks_like_time, cells))
    return all(map(looks_like_number, cells)) or (
        _is_timed(row) and len(cells) == widest > 2 and looks_like_number(cells[-1])
    )


def find_layout(rows: list[Row], headers: Headers) -> Layout:
    """The header is the row that names most elements. Labels are numbers, so it may itself look like values."""
    rows = [[cell.strip() for cell in row] for row in rows]
    width, widest = max(map(len, rows), default=0), max(map(_filled, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    start = next((number for number, row in enumerate(rows) if _holds_values(row, max(widest, 1))), len(rows))
    candidates = [number for number in range(start) if any(rows[number])]
    if start < len(rows) and _may_be_labels(rows, start):
        candidates.append(start)

    def known(number: int) -> int:
        return sum(headers.read(cell) is not None for cell in set(rows[number]) if cell)

    if not candidates:
        problem = "it has no header: put the elements' names or labels above their columns" if widest else "it is empty"
        return Layout(titles=[], header=[""] * width, subtitles=[], first=0, known=0, problem=problem)
    best = max(candidates, key=lambda number: (known(number), _filled(rows[number]), number * bool(known(number))))
    first = _first_values(rows, best, start)
    return Layout(
        titles=rows[:best],
        header=rows[best],
        subtitles=[row for row in rows[best + 1 : first] if any(row)],
        first=first,
        known=known(best),
    )


def _may_be_labels(rows: list[Row], number: int) -> bool:
    """Not below a full row of text: that is the header, even if a name in it is misspelt."""
    above = rows[number - 1] if number else []
    earlier = [row for row in rows[:number] if any(row)]
    is_below_header = (
        bool(earlier) and _filled(earlier[-1]) >= _filled(rows[number]) and (any(above) or _filled(earlier[-1]) > 1)
    )
    whole = all(re.fullmatch(r"\d+(\.0)?", cell) for cell in rows[number] if cell)
    return whole and not is_below_header


def _first_values(rows: list[Row], header: int, start: int) -> int:
    """Rows of text below the header are passed over only where that cannot drop a step."""
    timed = start < len(rows) and _is_timed(rows[start])
    for number in range(header + 1, len(rows)):
        cells = [cell for cell in rows[number] if cell]
        states_units = any(map(unit_named, cells)) and not any(map(looks_like_number, cells))
        is_remark = timed and number < start and not _is_timed(rows[number])
        if cells and not (states_units or is_remark):
            return number
    return len(rows)
