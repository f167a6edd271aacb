"""What each column of a sheet holds, and which of its rows are values."""

import re

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted, warn
from pp_linopf.io.profile_files.cells import Text, as_text, cell_text, is_blank
from pp_linopf.io.profile_files.headers import Headers
from pp_linopf.io.profile_files.numbers import as_numbers, is_missing, looks_like_number
from pp_linopf.io.profile_files.request import Request
from pp_linopf.io.profile_files.sheets import Sheet
from pp_linopf.io.profile_files.slots import counting_headers, steps_a_day
from pp_linopf.io.profile_files.stamps import TIME_WORD, has_time_of_day, numbers_as_stamps
from pp_linopf.io.profile_files.units import units_of_header
from pp_linopf.reading.timeseries.times import looks_like_time

METER_WORD = re.compile(
    r"(meter(ing)?|z[äa]e?hl(er|punkt)|customer|kunde|account|house(hold)?|site|device|element|load|sgen)?[ _-]*"
    r"(point)?[ _-]*(id|no\.?|nr\.?|number|nummer|name|code|label)?"
    r"|.*\b(mprn|mpan|nmi|ean|cups|prm|pod|malo|lclid)\b.*",
    re.IGNORECASE,
)
FLAG_WORD = re.compile(
    r"(?<![a-z])(status|qualit|flag|valid|estimated$|ersatzwert|serial|serien|postcode|plz$|version$|sequence$)",
    re.IGNORECASE,
)
_STEP_WORD = re.compile(
    r"|#|t|i|n|nr\.?|no\.?|id|unnamed: 0|(time.?|zeit)?(steps?|schritt)|index|row|year|jahr|month|monat|day|tag|minute"
    r"|(hour|stunde|hora|heure|he|(settlement|trading)?.?periodo?|interval)(.?(ending|beginning|number|no\.?))?"
    r"|start|end|from|to|von|bis",
    re.IGNORECASE,
)
_HEADS_TIMES = re.compile(rf"{TIME_WORD.pattern}|^(start|end|from|to|von|bis)$", re.IGNORECASE)
REMARKS = re.compile(r"remarks?|notes?|comments?|bemerkung(en)?|kommentar", re.IGNORECASE)
_SUMS = re.compile(r"total|sum|summe|gesamt", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?total|sum|summe|gesamt|mean|average|mittel|min|max", re.IGNORECASE)
_SERIAL_NUMBER = re.compile(r"\d{8,}")
_OBIS_CODE = re.compile(r"\d\.\d\d?\.\d")
"""As 1.8.0, which says what a meter measures, and is no date."""

_HOUR_RANGE = re.compile(r"\d\d\s*-\s*\d\d")
_SAMPLE = 100


class NoTable(InvalidInput):
    """A sheet of notes, which does not refuse the workbook or folder that it is in."""


def _is_id(header: str) -> bool:
    """Not where it could head values or times as well."""
    return bool(METER_WORD.fullmatch(header)) and header.lower() not in ("load", "sgen", "name", "label", "id")


class Columns:
    """Sorts the columns, by their numbers, and drops the rows that hold no values.

    `values` hold numbers, under a header that may name an element. `times` hold stamps, and `counters` the numbers of
    steps. `labels` hold meter numbers, units, flags and other text. `across` are headed by their step.
    """

    def __init__(self, sheet: Sheet, headers: Headers, request: Request, source: str) -> None:
        self.sheet, self.headers, self.request, self.source = sheet, headers, request, source
        self.header, self.cells = sheet.layout.header, sheet.cells
        self.across = list(sheet.layout.across)
        self.values: list[int] = []
        self.times: list[int] = []
        self.counters: list[int] = []
        self.labels: list[int] = []
        self.notes: list[list[str]] = []
        """The rows below the table."""
        self._texts: dict[int, Text] = {}
        if sheet.layout.problem:
            raise NoTable(sheet.layout.problem)
        blank = sheet.cells.isna().to_numpy(copy=True)
        for number in np.flatnonzero([dtype.kind == "O" for dtype in sheet.cells.dtypes]):
            blank[:, number] = is_blank(sheet.cells[number])
        if blank.all():
            raise NoTable("it has no rows of values below its header")
        self._sort(blank)
        self.cells = self._rows_of_values(blank)
        self._find_times_among_counters()
        self._find_numbered_steps_of_a_day()

    def text(self, column: int) -> Text:
        if column not in self._texts:
            self._texts[column] = as_text(self.cells[column])
        return self._texts[column]

    def numbers(self, columns: list[int]) -> Array:
        """With NaN for the words that mean no value."""
        part = self.cells[columns]
        if all(dtype.kind in "iuf" for dtype in part.dtypes):
            return np.array(part.to_numpy(float), order="C")

        def place(row: int, column: int) -> str:
            return f"row {part.index[row]}, column {quoted(self.header[columns[column]] or columns[column] + 1)}"

        words = [code for code in self.request.missing or () if isinstance(code, str)]
        return as_numbers(part.to_numpy(object), self.sheet.usual_mark, place, words)

    def _sort(self, blank: Array) -> None:
        for number in sorted(set(range(len(self.header))).difference(self.across)):
            header = self.header[number]
            if self.headers.read(header) is not None and self.request.layout != "long" and not self.across:
                self.values.append(number)
            elif len(rows := np.flatnonzero(~blank[:, number])):
                rows = rows[:: len(rows) // _SAMPLE + 1]
                cells = [cell_text(cell) for cell in self.cells[number].iloc[rows]]
                self._kind_of(number, header, [cell for cell in cells if cell != header]).append(number)
            elif header and self.headers.chosen(header) is not None:
                self.values.append(number)
        # "id" numbers the steps only where nothing else does.
        ids = [number for number in self.counters if self.header[number].lower() == "id"]
        if self.times or self.across or len(ids) < len(self.counters):
            self.counters, self.labels = [n for n in self.counters if n not in ids], sorted(self.labels + ids)

    def _kind_of(self, number: int, header: str, cells: list[str]) -> list[int]:
        """The list in which a column belongs, by its header and its first cells."""
        cells = [cell for cell in cells if not is_missing(cell) and cell not in (self.request.missing or ())]
        first = cells[0] if cells else ""
        if looks_like_time(first) and not (_OBIS_CODE.fullmatch(first) or (header and _is_id(header))):
            return self.times
        if _HOUR_RANGE.fullmatch(first) and re.search("hour|stunde", header, re.IGNORECASE):
            return self.counters
        words = [cell for cell in cells if not looks_like_number(cell)]
        if _SUMS.fullmatch(header) and self.headers.chosen(header) is None:
            warn(f"{self.source}: column {quoted(header)} is left out. Delete it to silence this")
            return []
        is_text = (cells and words == cells and not units_of_header(header)) or any(map(self.headers.knows, words))
        if is_text or (self.across and not TIME_WORD.search(header)):
            return self.labels
        if (_STEP_WORD.fullmatch(header) or TIME_WORD.search(header)) and (header or not self.values):
            return self.counters
        if not header:
            hint = ". If its commas are decimal commas, save it with semicolons" * (self.sheet.separator == ",")
            raise InvalidInput(f"column {number + 1} has values but no header{hint}")
        is_whole = all(cell.isdigit() or cell in words for cell in cells)
        is_serial = len(set(cells)) == 1 and _SERIAL_NUMBER.fullmatch(cells[0])
        is_label = REMARKS.fullmatch(header) or (is_whole and (_is_id(header) or is_serial or FLAG_WORD.search(header)))
        return self.labels if is_label else self.values

    def _rows_of_values(self, blank: Array) -> pd.DataFrame:
        """Without empty rows, repeats of the header, and notes or totals below the table."""
        cells, kept = self.cells, np.asarray(~blank.all(axis=1))
        if not (holding := self.values + self.across + self.counters):
            raise NoTable(
                "it has no column of numbers below its header. A unit belongs in the header, not in the cells"
            )
        if cells[holding[0]].dtype.kind == "O":
            for row in np.flatnonzero((cells[holding[0]] == self.header[holding[0]]).to_numpy()):
                shown = [
                    "" if gap else str(cell).strip() for cell, gap in zip(cells.iloc[row], blank[row], strict=True)
                ]
                kept[row] = shown != self.header or all(looks_like_number(cell) for cell in shown if cell)
        for last in range(len(kept) - 1, -1, -1):
            if kept[last]:
                filled = {number: str(cell).strip() for number, cell in cells.iloc[last][~blank[last]].items()}
                if not self._is_footer(filled, cells.index[last]):
                    break
                kept[last] = False
                self.notes.append(list(filled.values()))
        if not kept.any():
            raise NoTable("it has no rows of values below its header")
        if not (self.times or self.counters or self.across):
            self._refuse_empty_rows(np.append(self.sheet.layout.first, cells.index[kept]))
        return cells if kept.all() else cells[kept]

    def _refuse_empty_rows(self, rows: Array) -> None:
        """Unless one follows every row, as a file's line ends can cause."""
        if len(set(gaps := np.diff(rows))) > 1:
            raise InvalidInput(
                f"row {rows[(gaps > gaps.min()).argmax()] + 1} is empty. Without a column of times or steps, that "
                "could be a step with missing values or just a blank line: fill it or delete it"
            )

    def _is_footer(self, filled: dict[int, str], row: int) -> bool:
        cells = list(filled.values())
        starts = [cells[0], *(filled[number] for number in self.times or self.counters if number in filled)]
        if any(looks_like_time(cell) or looks_like_number(cell) or is_missing(cell) for cell in starts):
            return False
        if self.labels and self.headers.knows(cells[0]):
            return False
        has_steps = bool(self.times or self.counters)
        if _TOTAL.match(cells[0]) if has_steps else self.across and _TOTAL.fullmatch(cells[0]):
            warn(f"{self.source}: row {row}, {quoted(cells[0])}, is left out as no step. Delete it to silence this")
            return True
        is_note = not any(looks_like_number(cell) or looks_like_time(cell) for cell in cells)
        return is_note and (has_steps or len(cells) < len(self.values + self.across))

    def _find_times_among_counters(self) -> None:
        """Unix times, Excel's days and 20260613 are times, under a header that says so."""
        if any(":" not in self.text(number).distinct[0][:3] for number in self.times):
            return
        for number in [n for n in self.counters if _HEADS_TIMES.search(self.header[n])]:
            text = self.text(number)
            if all(map(looks_like_number, text.distinct)):
                numbers = as_numbers(text.distinct[:, None], self.sheet.usual_mark, lambda *_: "its times")[:, 0]
                if (stamps := numbers_as_stamps(numbers, self.header[number])) is not None:
                    self._texts[number] = Text(text.codes, stamps.to_numpy(object))
                    self.counters.remove(number)
                    self.times = sorted([*self.times, number])

    def _find_numbered_steps_of_a_day(self) -> None:
        """A date, and then headers from 1 to 24: those are hours, or else the labels of 24 elements."""
        layout = self.request.layout
        if self.across or layout not in (None, "days") or not self.times:
            return
        columns, numbers = counting_headers(self.header)
        has_clocks = any(map(has_time_of_day, self.text(self.times[0]).distinct[:50]))
        if has_clocks or (per_day := steps_a_day(numbers)) is None:
            return
        named = [self.header[number] for number in columns if self.headers.knows(self.header[number])]
        has_meters = any(self.headers.knows(self.text(number).distinct[0]) for number in self.labels)
        if layout is None and not has_meters:
            is_short = len(columns) < per_day and len(self.cells) > 1
            if is_short or any(not looks_like_number(header) or self.headers.chosen(header) for header in named):
                return
            if len(named) == len(columns):
                raise InvalidInput(
                    f"its headers {quoted(named[0])} to {quoted(named[-1])} could be the steps of each day, or labels "
                    f"of net.{self.headers.table.name}. Pass layout='days' for the one, or layout='wide' for the other"
                )
        self.across, self.labels = columns, sorted(set(self.labels + self.values + self.counters).difference(columns))
        self.values, self.counters = [], []
