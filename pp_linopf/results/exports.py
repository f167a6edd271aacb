"""Tables as a workbook or as CSV files, in which text stays text."""

import csv
import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.errors import InvalidInput
from pp_linopf.writing import PathLike, as_path, drafting, require, write_files

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_SHEET_NAME = 1_048_576, 16_384, 31
_FIRST_EXCEL_YEAR = 1901

EXCEL_TEXT = 32_767
"""The characters that a cell holds."""

_MOST_CELLS = 20_000_000
"""A workbook of this many takes minutes to write, and Excel hardly opens a larger one."""

_STARTS_FORMULA = re.compile(r"(?:^|[;\t\r\n])(?=\s*[=+\-@])")
"""Also behind what another country's Excel takes for the end of a cell."""

_ALTERNATIVES = "Use to_csv or save, or choose fewer columns with keys="


class Sheets:
    """Named tables. Each is computed only when it is written, so that sizes can be refused at once."""

    def __init__(self) -> None:
        self.shapes: dict[str, tuple[int, int]] = {}
        self._makers: dict[str, Callable[[], pd.DataFrame]] = {}

    @staticmethod
    def of(tables: Mapping[str, pd.DataFrame]) -> "Sheets":
        sheets = Sheets()
        for name, table in tables.items():
            sheets.add(name, table.shape, table.copy)
        return sheets

    def add(self, name: str, shape: tuple[int, int], make: Callable[[], pd.DataFrame]) -> None:
        self.shapes[name], self._makers[name] = shape, make

    def __iter__(self) -> Iterator[tuple[str, pd.DataFrame]]:
        return ((name, make()) for name, make in self._makers.items())


def write_csv_files(sheets: Sheets, folder: PathLike) -> None:
    write_files(as_path("folder", folder), ((f"{name}.csv", partial(_write_csv, table)) for name, table in sheets))


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """With a byte-order mark, without which Excel garbles names that are not ASCII."""
    has_text = any(dtype.kind == "O" for dtype in (table.index.dtype, table.columns.dtype, *table.dtypes))
    quoting = csv.QUOTE_NONNUMERIC if has_text else csv.QUOTE_MINIMAL
    _defused(table).to_csv(path, encoding="utf-8-sig", quoting=quoting)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula. After an apostrophe it shows it."""
    return _STARTS_FORMULA.sub(r"\g<0>'", cell) if isinstance(cell, str) else cell


def _defused(table: pd.DataFrame) -> pd.DataFrame:
    def mapped(values: Any) -> Any:
        if isinstance(values, pd.MultiIndex):
            return values.set_levels([mapped(level) for level in values.levels]).rename(map(_as_text, values.names))
        if values.dtype.kind != "O":
            return values.rename(_as_text(values.name))
        cells = np.fromiter(map(_as_text, values), object, len(values))
        return pd.Index(cells, object, name=_as_text(values.name), tupleize_cols=False)

    safe = table.set_axis(mapped(table.index)).set_axis(mapped(table.columns), axis=1)
    for place in np.flatnonzero([dtype.kind == "O" for dtype in table.dtypes]).tolist():
        safe.isetitem(place, pd.Series(mapped(table.iloc[:, place]), safe.index, object))
    return safe


def check_workbook_path(path: Path) -> None:
    if path.suffix.lower() != ".xlsx":
        raise InvalidInput(f"cannot write {path}: Excel opens such a workbook only if its name ends in .xlsx")
    require("xlsxwriter", f"writing {path}")


def write_workbook(sheets: Sheets, path: PathLike) -> None:
    check_workbook_path(target := as_path("path", path))
    _refuse_if_too_large(sheets.shapes)
    import xlsxwriter

    with drafting(target) as draft:
        options = {"constant_memory": True, "tmpdir": str(draft.parent), "use_zip64": False}
        with xlsxwriter.Workbook(str(draft), options) as book:
            styles = book.add_format({"bold": True}), book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
            for name, table in sheets:
                short = name if len(name) <= _EXCEL_SHEET_NAME else name.removeprefix("res_")
                _SheetWriter(book.add_worksheet(short), *styles).write(table)


def _refuse_if_too_large(shapes: Mapping[str, tuple[int, int]]) -> None:
    for name, (rows, columns) in shapes.items():
        if rows >= _EXCEL_ROWS or columns >= _EXCEL_COLUMNS - 2:  # The labels take up to three columns.
            raise InvalidInput(
                f"{name} has {rows:,} rows and {columns:,} columns, and a sheet in Excel holds {_EXCEL_ROWS:,} and "
                f"{_EXCEL_COLUMNS:,}, with its labels. {_ALTERNATIVES}"
            )
    if (cells := sum(rows * columns for rows, columns in shapes.values())) > _MOST_CELLS:
        raise InvalidInput(
            f"the workbook would have {cells:,} cells, which is too large for Excel: the limit is {_MOST_CELLS:,}. "
            f"{_ALTERNATIVES}"
        )


class _SheetWriter:
    """Writes each cell by its own type. A writer that guesses would make a formula of a name that starts with "="."""

    def __init__(self, sheet: Any, bold: Any, date: Any) -> None:
        self.sheet, self.bold, self.date = sheet, bold, date

    def write(self, table: pd.DataFrame) -> None:
        levels, sheet = table.index.nlevels, self.sheet
        sheet.freeze_panes(1, levels)
        sheet.set_column(0, levels - 1, 25)
        sheet.set_column(levels, levels + table.shape[1], 25 if table.shape[1] == 1 else 16)
        for column, header in enumerate([*table.index.names, *table.columns.tolist()]):
            self._cell(0, column, header, self.bold)
        plain = all(dtype.kind == "f" for dtype in table.dtypes)
        cells = table.to_numpy(float if plain else object)
        for row, (label, values) in enumerate(zip(table.index.tolist(), cells, strict=True), 1):
            for column, part in enumerate(label if levels > 1 else [label]):
                self._cell(row, column, part)
            write = sheet.write_number if plain and np.isfinite(values).all() else self._cell
            for column, value in enumerate(values.tolist(), levels):
                write(row, column, value)

    def _cell(self, row: int, column: int, value: Any, style: Any = None) -> None:
        """Excel has no NaN, no infinity and no time zone. The first stays empty, and the others become text."""
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return
        if isinstance(value, bool | np.bool_):
            self.sheet.write_boolean(row, column, bool(value), style)
        elif isinstance(value, Real) and np.isfinite(float(value)):
            self.sheet.write_number(row, column, float(value), style)
        elif isinstance(value, datetime.datetime) and value.tzinfo is None and value.year >= _FIRST_EXCEL_YEAR:
            self.sheet.write_datetime(row, column, value, self.date)
        else:
            write_text(self.sheet, row, column, str(value)[: EXCEL_TEXT - 1], style)


def write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> Any:
    """Into a cell of an xlsxwriter sheet, as plain text and never as a formula or a link."""
    is_markup = text.startswith("<r>") and text.endswith("</r>")  # xlsxwriter would pass this on unescaped.
    return sheet.write_string(row, column, text + " " * is_markup, style)
