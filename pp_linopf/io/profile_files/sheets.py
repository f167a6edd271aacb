"""A CSV file or a sheet of a workbook, as its layout and the cells below its header."""

import codecs
import csv
import datetime
import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.io.profile_files.damage import checked_end, is_cut_off
from pp_linopf.io.profile_files.headers import Headers
from pp_linopf.io.profile_files.layout import HEAD_ROWS, Layout, Row, find_layout
from pp_linopf.io.profile_files.numbers import (
    could_be_grouped,
    evident_mark,
    is_missing,
    looks_like_number,
    usual_gaps,
    usual_mark,
)
from pp_linopf.io.profile_files.request import Request
from pp_linopf.reading.timeseries.times import looks_like_time

SEPARATORS = (";", "\t", "|", ",")
"""Of two that fit equally well, the first counts. The comma is last, since it can be a decimal mark too."""

_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256", "cp850", "mac_roman", "cp932",
    "gbk", "cp949", "cp950",
)  # fmt: skip
"""A file does not say which of these it has. They differ only in the names, so the net's own names decide."""

_MANY_COLUMNS = 1000
"""pandas spends time on each column's own settings, and again for each chunk of rows."""

_HEAD_BYTES = 4_000_000
_BINARY = re.compile("[\x01-\x08\x0e-\x19]")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_EXCEL_DAY_ZERO = datetime.datetime(1899, 12, 31)


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """`cells` has the rows from the first values on, by their numbers as an editor shows them.

    A column has floats, categories of text, or else text, numbers and gaps as objects. A workbook has no
    `separator`, but may have columns of `fractions`, which Excel shows as percentages.
    """

    layout: Layout
    cells: pd.DataFrame
    separator: str = ""
    usual_mark: str | None = None
    fractions: frozenset[int] = frozenset()


def read_text_file(path: Path, headers: Headers, request: Request) -> Sheet:
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    encoding, separator, rows, layout = _best_reading(head, headers, request.layout)
    end = checked_end(path, encoding)
    if layout.problem:
        return Sheet(layout=layout, cells=pd.DataFrame(), separator=separator)

    def read(numbers: type, gaps: list[str], **options: Any) -> pd.DataFrame:
        dtypes = {number: "category" if number in texts else numbers for number in range(layout.width)}
        if len(layout.across) > _MANY_COLUMNS:
            options |= {"na_values": gaps, "low_memory": False}
        else:  # A meter may be called "NA".
            options["na_values"] = {number: [""] if number in texts else gaps for number in dtypes}
        with path.open(encoding=encoding, errors="replace") as text:
            for _ in islice(_records(text, separator), layout.first):
                pass
            return _parsed(text, separator, layout, options | {"dtype": dtypes, "keep_default_na": False})

    first_rows = [row for row in rows[layout.first :] if any(row)]
    times = [cell for row in first_rows[:3] for cell in row if looks_like_time(cell)]
    usual = usual_mark(separator, " ".join(times or layout.header[-1:] * bool(layout.across)))
    usual = usual if layout.width > 1 else None
    texts = _text_columns(first_rows, layout, headers)
    mark = evident_mark(cell for row in first_rows for n, cell in enumerate(row) if n not in texts) or usual
    words = [code for code in request.missing or () if isinstance(code, str) and not looks_like_number(code)]
    # pandas' own conversion is many times faster, and serves where it converts all and leaves no doubt.
    cells = None
    with suppress(ValueError):
        cells = read(float, usual_gaps() + words, decimal=mark if mark and mark != separator else ".")
    hides_rows = cells is not None and not times and cells.isna().all(axis=1).any()  # "n/a" is no empty row.
    if cells is None or hides_rows or (mark is None and could_be_grouped(cells.drop(columns=list(texts)).to_numpy())):
        cells = read(str, [""])
    cells.index += layout.first + 1
    if is_cut_off(end, separator, len(cells), str(path)):
        cells = cells.iloc[:-1]
    return Sheet(layout=layout, cells=cells, separator=separator, usual_mark=usual)


def _text_columns(rows: list[Row], layout: Layout, headers: Headers) -> set[int]:
    """Times, words, and whole numbers that could be meter numbers, of which a float would lose digits."""
    texts = set()
    for number in set(range(layout.width)).difference(layout.across):
        header = layout.header[number]
        cells = (cell for row in rows if number < len(row) and not is_missing(cell := row[number].strip()))
        first = next(cells, "")
        if headers.read(header) is not None and not looks_like_time(first):
            continue
        if not looks_like_number(first) or (header and first.isdigit() and all(map(str.isdigit, cells))):
            texts.add(number)
    return texts


def _records(text: TextIO, separator: str) -> Iterator[Row]:
    """Line by line, so that the rest of the stream is left for pandas."""
    return csv.reader(iter(text.readline, ""), delimiter=separator, skipinitialspace=separator != "\t")


def _parsed(text: TextIO, separator: str, layout: Layout, options: dict[str, Any]) -> pd.DataFrame:
    try:
        return pd.read_csv(
            text, sep=separator, header=None, names=range(layout.width), skip_blank_lines=False,
            skipinitialspace=separator != "\t", **options,
        )  # fmt: skip
    except pd.errors.EmptyDataError:
        return pd.DataFrame(columns=range(layout.width))
    except pd.errors.ParserError as error:
        if not (line := re.search(r"fields in line (\d+)", str(error))):
            raise InvalidInput(
                f"it cannot be split into cells. Is a quote left open? ({quoted(str(error).strip())})"
            ) from None
        raise InvalidInput(
            f"row {int(line[1]) + layout.first} has more cells than the header. A {separator!r} inside a cell "
            "needs quotes"
        ) from None


def encodings_of(head: bytes) -> tuple[str, ...]:
    """JSON's rule knows the byte-order marks, and UTF-16 and UTF-32 without one."""
    marked = json.detect_encoding(head)
    if marked != "utf-8" or head.isascii():
        return (marked,)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ("utf-8",)


def _best_reading(head: bytes, headers: Headers, layout: str | None) -> tuple[str, str, list[Row], Layout]:
    """The encoding and the separator under which the header names most elements."""
    readings = []
    for encoding in encodings_of(head):
        text = head.decode(encoding, errors="replace")
        if _BINARY.search(text, 0, 10_000):
            raise InvalidInput("it is neither text nor an .xlsx workbook. Save it as CSV or .xlsx")
        stated = _SEPARATOR_LINE.fullmatch(text[:20].splitlines()[0]) if text else None
        for separator in [stated[1]] if stated else _possible_separators(text):
            try:
                rows = list(islice(_records(io.StringIO(text.replace("\0", ""), newline=None), separator), HEAD_ROWS))
            except csv.Error:  # With the wrong separator, a whole long row is one cell.
                continue
            rows = [[] if stated and not number else row for number, row in enumerate(rows)]
            readings.append((encoding, separator, rows, find_layout(rows, headers, layout, separator)))
    if not readings:
        raise InvalidInput("it cannot be split into cells. Is a quote left open?")
    return max(readings, key=lambda reading: _merit(reading, headers))


def _possible_separators(text: str) -> list[str]:
    """A single column has none, and is read with semicolons, which leave its decimal commas alone."""
    present = [mark for mark in SEPARATORS if mark in text]
    lines = (line.strip('" ') for line in text[:100_000].splitlines()[:HEAD_ROWS])
    is_single = ";" not in present and (not present or any(map(looks_like_number, lines)))
    return [";"] * is_single + present


def _merit(reading: tuple[str, str, list[Row], Layout], headers: Headers) -> tuple[int, ...]:
    """Where the header names no element, the right separator gives the widest table. Names decide the code page."""
    _, _, rows, layout = reading
    cells = {cell.strip() for row in rows[layout.first :] for cell in row[:20]}
    values = [row for row in rows[layout.first :] if any(row)] or [[]]
    middle = values[len(values) // 2]
    names = sum(headers.knows(cell) for cell in cells if not cell.isascii())
    return layout.known, 0 if layout.known else len(middle), names


def read_worksheet(rows: Callable[..., Iterator[tuple[Any, ...]]], headers: Headers, request: Request) -> Sheet:
    """`rows` takes the keywords of openpyxl's `iter_rows`."""
    plain = [
        [cell if type(cell) in (float, int) else _as_cell(cell) for cell in _trimmed(row)]
        for row in rows(values_only=True)
    ]
    head = [["" if cell is None else str(cell) for cell in row] for row in plain[:HEAD_ROWS]]
    layout = find_layout(head, headers, request.layout)
    if layout.problem:
        return Sheet(layout=layout, cells=pd.DataFrame())
    numbered = {number: row for number, row in enumerate(plain[layout.first :], layout.first + 1) if row}
    if (wide := next((number for number, row in numbered.items() if len(row) > layout.width), None)) is not None:
        raise InvalidInput(f"row {wide} has a value in a column without a header: name the column, or clear it")
    cells = pd.DataFrame(list(numbered.values()), np.array(list(numbered), int))
    fractions = frozenset(
        number
        for row in rows(min_row=layout.first + 1, max_row=layout.first + HEAD_ROWS)
        for number, cell in enumerate(row)
        if isinstance(cell.value, float | int) and "%" in re.sub(r'".*?"|\\.', "", cell.number_format)
    )
    return Sheet(layout=layout, cells=cells.reindex(columns=range(layout.width)), fractions=fractions)


def _trimmed(row: tuple[Any, ...]) -> tuple[Any, ...]:
    end = len(row)
    while end and row[end - 1] is None:
        end -= 1
    return row[:end]


def _as_cell(value: Any) -> str | None:
    """Times become text, and so go the way of those in a CSV file. To Excel, 24:00 is a day in 1900."""
    if isinstance(value, datetime.datetime) and value.year <= 1900:
        value = value - _EXCEL_DAY_ZERO
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):
        return str(pd.Timestamp(value).round("s"))
    return None if value is None else str(value)
