"""Columns of text, with each distinct cell kept once."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array

_EXCEL_TEXT = re.compile(r'="?(.*?)"?')
"""As in ="0123", by which an export keeps Excel from taking a meter number for a number."""


class Text(NamedTuple):
    """Row i holds `distinct[codes[i]]`, which is "" where it is empty. `distinct` is in the order of the rows.

    A long table repeats each time and each meter thousands of times, and so each is read only once.
    """

    codes: Array
    distinct: Array

    def take(self, rows: Array) -> "Text":
        codes, used = numbered(self.codes[rows])
        return Text(codes, self.distinct[used])


def numbered(values: Array) -> tuple[Array, Array]:
    """A number for each value, counted in the order in which they first occur, and the distinct values."""
    codes, distinct = pd.factorize(values, size_hint=1024)
    return codes.astype(np.int32), distinct


def first_rows(codes: Array) -> Array:
    """Where each of the codes of `numbered` first occurs."""
    highest = np.maximum.accumulate(codes)
    return np.searchsorted(highest, np.arange(highest[-1] + 1, dtype=codes.dtype))


def combined(columns: list[Array], rows: int) -> Array:
    """A number for each combination of the columns' codes."""
    codes = columns[0] if columns else np.zeros(rows, np.int32)
    for column in columns[1:]:
        if count := int(column.max()):
            codes = numbered(codes.astype(np.int64) * (count + 1) + column)[0]
    return codes


def cell_text(cell: object) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
    return wrapped[1] if text.startswith("=") and (wrapped := _EXCEL_TEXT.fullmatch(text)) else text


def as_text(cells: pd.Series | Iterable[object]) -> Text:
    column = cells if isinstance(cells, pd.Series) else pd.Series(list(cells), dtype=object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, distinct = pd.factorize(column.to_numpy())
    # An empty cell has the code -1, and so takes the last entry.
    same, tidied = numbered(np.array([*map(cell_text, distinct.tolist()), ""], object))
    return Text(same, tidied).take(codes)


def is_blank(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.array([not cell.strip() for cell in column.cat.categories] + [True])[column.cat.codes.to_numpy()]
    codes, distinct = pd.factorize(column.to_numpy())
    return np.array([isinstance(cell, str) and not cell.strip() for cell in distinct] + [True])[codes]
