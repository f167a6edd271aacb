"""A small table with a header, such as a catalogue: from a DataFrame, a CSV file or a workbook."""

import csv
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.io.profile_files.damage import checked_end
from pp_linopf.io.profile_files.numbers import as_numbers, usual_mark
from pp_linopf.io.profile_files.sheets import SEPARATORS, encodings_of
from pp_linopf.io.profile_files.sources import about, damage_named
from pp_linopf.writing import as_path, require

_MOST_BYTES = 50_000_000
_HEAD_ROWS = 20
"""The header is looked for among so many rows, since a title may stand above it."""

_LIKE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

_REMARKS = ("name", "note", "notes", "comment", "description", "source")
"""These columns are for people, and get no warning."""


def read_plain_table(
    what: str, given: Any, required: Collection[str], numeric: Collection[str], text: Collection[str], labels: str = ""
) -> pd.DataFrame:
    """With all `numeric` columns as floats and all `text` columns as objects, NaN where they are empty or missing.

    The index names each row for messages: by its label in a DataFrame, and in a file by the number that an editor
    shows. In a file, a first column without a header is taken as the column `labels`, since pandas writes its index so.
    """
    mark: str | None
    if isinstance(given, pd.DataFrame):
        table, mark = given.set_axis([as_header(column) for column in given.columns], axis=1), "."
    elif isinstance(given, str) or hasattr(given, "__fspath__"):
        with about(f"{what} {(path := as_path(what, given))}"):
            table, mark = _from_file(path, required, labels)
    else:
        raise InvalidInput(f"{what} must be a DataFrame, or the path of a CSV file or a workbook, not {quoted(given)}")
    known = [*numeric, *text]
    if len(twice := table.columns[table.columns.duplicated()].intersection(known)):
        raise InvalidInput(f"{what}: the column {listed(twice)} occurs twice")
    if missing := [column for column in required if column not in table]:
        raise InvalidInput(f"{what}: it needs the column {listed(missing)}, and has {listed(table.columns) or 'none'}")
    if unknown := [column for column in table.columns if column not in (*known, *_REMARKS, "")]:
        warn(f"{what}: the column {listed(map(repr, unknown))} is ignored. The columns are {listed(known, 20)}")
    cells, headers = np.full((len(table), len(known)), np.nan, object), table.columns.tolist()
    for place, column in enumerate(known):
        for row, cell in enumerate(table.iloc[:, headers.index(column)].tolist() if column in headers else ()):
            cells[row, place] = (cell.strip() or np.nan) if isinstance(cell, str) else cell
    cells[pd.isna(cells)] = np.nan
    columns = list(numeric)
    prices = cells[:, [place for place, column in enumerate(columns) if column.startswith("cost_")]].ravel()
    if any(isinstance(cell, str) and _LIKE_THOUSANDS.fullmatch(cell) for cell in prices):
        mark = None  # No price has three decimals, so the file's usual mark is no safe guess.
    with about(what):
        numbers = as_numbers(
            np.vectorize(_as_number_or_text, [object])(cells[:, : len(columns)]),
            mark,
            lambda row, column: f"row {table.index[row]}, {columns[column]}",
            takes_codes=False,
        )
    words = {column: pd.Series(cells[:, known.index(column)], table.index, object) for column in text}
    return pd.DataFrame(dict(zip(columns, numbers.T, strict=True)) | words, table.index)


def _as_number_or_text(cell: Any) -> Any:
    return cell if isinstance(cell, int | float | np.number) and not isinstance(cell, bool) else str(cell)


def as_header(cell: Any) -> str:
    name = "" if cell is None else re.sub(r"\s+", "_", str(cell).strip().lower())
    return "" if name.startswith("unnamed:") else name


def _from_file(path: Path, required: Collection[str], labels: str) -> tuple[pd.DataFrame, str | None]:
    """The cells below the header, and the decimal mark that counts if no cell tells."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InvalidInput(f"it is larger than {_MOST_BYTES // 10**6} MB, which no such table is")
        content = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"it cannot be read: {error.strerror}") from error
    readings = _sheets(content) if content.startswith(b"PK") else _splittings(path, content)
    found = [
        (rows, first, mark)
        for rows, mark in readings
        for first, row in enumerate(rows[:_HEAD_ROWS])
        if set(required) <= set(_headers(row, labels))
    ]
    if not found:
        raise InvalidInput(f"it has no header with the column {listed(required)}. Save it as CSV or .xlsx, with those")
    rows, first, mark = found[0]
    if content.startswith(b"PK") and any(other is not rows for other, _, _ in found):
        raise InvalidInput("several of its sheets have such a table: keep one")
    header = _headers(rows[first], labels)
    body = {number: row for number, row in enumerate(rows[first + 1 :], first + 2) if _is_filled(row)}
    if wide := [number for number, row in body.items() if _is_filled(row[len(header) :])]:
        raise InvalidInput(
            f"row {listed(wide)} has more cells than the header. Is a decimal comma taken for a separator?"
        )
    cells = [[*row, *[None] * len(header)][: len(header)] for row in body.values()]
    return pd.DataFrame(cells, list(body), header, dtype=object), mark


def _headers(row: list[Any], labels: str) -> list[str]:
    headers = [as_header(cell) for cell in row]
    return [labels, *headers[1:]] if headers[:1] == [""] and labels not in headers else headers


def _is_filled(row: list[Any]) -> bool:
    return any(cell is not None and str(cell).strip() for cell in row)


def _splittings(path: Path, content: bytes) -> list[tuple[list[list[Any]], str | None]]:
    """The rows under each separator. Under the wrong ones the header is not found."""
    encoding = encodings_of(content)[0]
    checked_end(path, encoding)
    text = content.decode(encoding, errors="replace")
    try:
        return [
            (
                list(csv.reader(io.StringIO(text, newline=None), delimiter=own, skipinitialspace=True)),
                usual_mark(own, ""),
            )
            for own in SEPARATORS
            if own in text or own == ","
        ]
    except csv.Error as error:
        raise InvalidInput("it cannot be split into cells. Save it as CSV or .xlsx") from error


def _sheets(content: bytes) -> list[tuple[list[list[Any]], str | None]]:
    require("openpyxl", "reading a workbook")
    import openpyxl

    with damage_named():
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
        return [([list(row) for row in sheet.iter_rows(values_only=True)], None) for sheet in book.worksheets]
