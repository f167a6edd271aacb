"""From the cells of one sheet to a profile: its steps, its elements, and its values in the column's unit."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.profile_files.headers import Header, Headers
from pp_linopf.reading.profile_files.numbers import as_numbers, is_missing, looks_like_number
from pp_linopf.reading.profile_files.sheets import Sheet
from pp_linopf.reading.profile_files.stamps import (
    joined_stamps,
    numbers_as_stamps,
    read_stamps,
    stated_zone,
    with_hours,
)
from pp_linopf.reading.profile_files.units import Unit, factor_to, fits, for_column, kind_of, unit_named, units_in
from pp_linopf.reading.times import looks_like_time, step_hours

_TIME_WORD = re.compile(r"(?<![a-z])(time|date|zeit|datum|uhrzeit|stamp|epoch|unix|utc)", re.IGNORECASE)
_HOUR_WORD = re.compile(r"hour|stunde|time|zeit", re.IGNORECASE)
_STEP_WORD = re.compile(
    r"|#|t|i|n|nr\.?|no\.?|id|unnamed: 0|(time.?|zeit)?(steps?|schritt)|index|hour|stunde|period|row|interval",
    re.IGNORECASE,
)
_REMARKS = re.compile(
    r"remarks?|notes?|comments?|status|bemerkung(en)?|kommentar|total|sum|summe|gesamt", re.IGNORECASE
)
_TOTAL = re.compile(r"(grand )?total|sum|summe|gesamt|mean|average|mittel|min|max", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What a sheet is read as. `units` are those stated for all of it: by `unit=`, or in its name."""

    source: str
    headers: Headers
    column: str
    units: tuple[Unit, ...]
    tz: datetime.tzinfo | None


def profile_from(sheet: Sheet, wanted: Wanted) -> pd.DataFrame:
    reader = _Reader(sheet, wanted)
    steps, values = reader.steps(), reader.values()
    if not steps.is_unique:
        row = int(steps.duplicated().argmax())
        cure = (
            "drop one of the two" if len(reader.times + reader.counters) < 2 else "write each time as 2026-06-13 12:00"
        )
        raise InvalidInput(f"row {reader.cells.index[row]} repeats the step {steps[row]}: {cure}")
    if isinstance(steps, pd.DatetimeIndex) and not steps.is_monotonic_increasing:
        values, steps = values[steps.argsort()], steps.sort_values()
    if isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex) and len(steps) > 2:
        steps = type(steps)(steps, freq="infer")
    values *= reader.factors(steps)
    order = np.argsort(rows := reader.rows())
    return pd.DataFrame(values[:, order], steps, wanted.headers.table.index[rows[order]], copy=False)


def _is_blank(column: pd.Series) -> Array:
    blank = column.isna().to_numpy()
    if column.dtype.kind == "O":
        return blank | np.fromiter((isinstance(cell, str) and not cell.strip() for cell in column.tolist()), bool)
    return blank


def _labels_a_figure(row: list[str], place: int) -> bool:
    """As in "Peak (kW);300", "Peak (kW): 300" and "Peak;300;kW"."""
    if unit_named(row[place]):
        return place > 0 and looks_like_number(row[place - 1])
    _, colon, rest = row[place].rpartition(":")
    if colon and rest.startswith(" ") and looks_like_number(rest.strip()):
        return True
    return place + 1 < len(row) and looks_like_number(row[place + 1])


class _Reader:
    """Sorts the columns into `elements`, `times` and `counters`, and drops the rows that hold no step."""

    def __init__(self, sheet: Sheet, wanted: Wanted) -> None:
        self.sheet, self.wanted, self.header = sheet, wanted, sheet.layout.header
        self.elements: dict[int, Header] = {}
        self.times: list[int] = []
        self.counters: list[int] = []
        self.notes: list[list[str]] = []
        """The rows below the table."""
        blank = np.column_stack([_is_blank(column) for _, column in sheet.cells.items()])
        self._sort_columns(blank)
        self.cells = self._rows_of_steps(blank)

    def _sort_columns(self, blank: Array) -> None:
        if blank.all():
            raise InvalidInput("it has no rows of values below its header")
        unknown = []
        for number, text in enumerate(self.header):
            first = str(self.sheet.cells.iat[blank[:, number].argmin(), number])
            if (header := self.wanted.headers.read(text)) is not None:
                self.elements[number] = header
            elif looks_like_time(first):
                self.times.append(number)
            elif not text and blank[:, number].all():
                continue
            elif _REMARKS.fullmatch(text):
                warn(f"{self.wanted.source}: column {text!r} is left out. Delete it to silence this")
            elif (_STEP_WORD.fullmatch(text) or _TIME_WORD.search(text)) and (text or not self.elements):
                self.counters.append(number)
            else:
                unknown.append(number)
        self._refuse_columns(unknown)

    def _refuse_columns(self, unknown: list[int]) -> None:
        if named := [self.header[number] for number in unknown if self.header[number]]:
            raise self.wanted.headers.unknown(named)
        if unknown:
            hint = ". If its commas are decimal commas, save it with semicolons" * (self.sheet.separator == ",")
            raise InvalidInput(f"column {unknown[0] + 1} has values but no header{hint}")
        for number, header in self.elements.items():
            if len(header.keys) > 1:
                raise InvalidInput(
                    f"{self.header[number]!r} could be {' or '.join(map(repr, header.keys))}: spell it as the net does"
                )

    def _rows_of_steps(self, blank: Array) -> pd.DataFrame:
        """Without empty rows, repeats of the header, and notes or totals below the table."""
        cells, kept = self.sheet.cells, np.asarray(~blank.all(axis=1))
        for row in np.flatnonzero(
            (cells[next(iter(self.elements))] == self.header[next(iter(self.elements))]).to_numpy()
        ):
            shown = ["" if gap else str(cell).strip() for cell, gap in zip(cells.iloc[row], blank[row], strict=True)]
            kept[row] = shown != self.header or all(looks_like_number(cell) for cell in shown if cell)
        for row in np.flatnonzero(kept)[::-1]:
            if not self._is_footer([str(cell).strip() for cell in cells.iloc[row][~blank[row]]], cells.index[row]):
                break
            kept[row] = False
            self.notes.append(cells.iloc[row][~blank[row]].astype(str).tolist())
        if not kept.any():
            raise InvalidInput("it has no rows of values below its header")
        if not (self.times or self.counters):
            self._refuse_empty_rows(np.append(self.sheet.layout.first, cells.index[kept]))
        return cells if kept.all() else cells[kept]

    def _refuse_empty_rows(self, rows: Array) -> None:
        """Unless one follows every row, as a file's line ends can cause."""
        if len(set(gaps := np.diff(rows))) > 1:
            raise InvalidInput(
                f"row {rows[(gaps > gaps.min()).argmax()] + 1} is empty. Without a column of times or steps, that "
                "could be a step with missing values or just a blank line: fill it or delete it"
            )

    def _is_footer(self, cells: list[str], row: int) -> bool:
        if looks_like_time(cells[0]) or looks_like_number(cells[0]) or is_missing(cells[0]):
            return False
        if (self.times or self.counters) and _TOTAL.match(cells[0]):
            warn(f"{self.wanted.source}: row {row}, {cells[0]!r}, is left out as no step. Delete it to silence this")
            return True
        is_note = not any(looks_like_number(cell) or looks_like_time(cell) for cell in cells)
        return is_note and (bool(self.times or self.counters) or len(cells) < len(self.elements))

    def _numbers(self, columns: list[int]) -> Array:
        part = self.cells[columns]
        if all(dtype.kind in "iuf" for dtype in part.dtypes):
            return np.array(part.to_numpy(float), order="C")

        def place(row: int, column: int) -> str:
            return f"row {part.index[row]}, column {self.header[columns[column]] or columns[column] + 1!r}"

        return as_numbers(part.to_numpy(object), self.sheet.usual_mark, place)

    def _refuse_gaps(self, column: int) -> None:
        if (blank := _is_blank(self.cells[column])).any():
            raise InvalidInput(
                f"row {self.cells.index[blank.argmax()]} has no time or step: fill it in, or delete the row"
            )

    def steps(self) -> pd.Index:
        for column in self.times or self.counters[:1]:
            self._refuse_gaps(column)
        layout, labelling = self.sheet.layout, self.times + self.counters
        notes = [" ".join(filter(None, row)) for row in layout.titles] + [cell for row in self.notes for cell in row]
        zone = stated_zone([row[number] for row in (self.header, *layout.subtitles) for number in labelling], notes)
        if self.times:
            return read_stamps(self._stamps(), zone, self.wanted.tz)
        header = "".join(self.header[column] for column in self.counters[:1])
        numbers = self._numbers(self.counters[:1])[:, 0] if self.counters else np.arange(len(self.cells))
        if _TIME_WORD.search(header) and (text := numbers_as_stamps(numbers)) is not None:
            return read_stamps(text.set_axis(self.cells.index), zone, self.wanted.tz)
        if self.counters and not header and not (np.diff(numbers) > 0).all():
            raise InvalidInput(f"column {self.counters[0] + 1} has no header, and holds neither times nor rising steps")
        if self.wanted.tz is not None:
            warn(f"{self.wanted.source}: tz is not used, since it has no times")
        if np.array_equal(numbers, np.arange(len(numbers))):
            return pd.RangeIndex(len(numbers))
        return pd.Index(numbers.astype(np.int64) if (numbers == np.round(numbers)).all() else numbers)

    def _stamps(self) -> pd.Series:
        text = joined_stamps({number: self.cells[number].astype(str).str.strip() for number in self.times}, self.header)
        hours = [number for number in self.counters if _HOUR_WORD.search(self.header[number])]
        if hours and not text.is_unique and not text.str.contains("[1-9]\\d?:\\d|:[1-9]").any():
            return with_hours(text, self._numbers(hours[:1])[:, 0], self.header[hours[0]])
        return text

    def values(self) -> Array:
        columns = list(self.elements)
        values = self._numbers(columns)
        if (gaps := np.isnan(values)).any():
            row, column = np.unravel_index(gaps.argmax(), gaps.shape)
            warn(
                f"{self.wanted.source}: {gaps.sum():,} values are missing, the first in row {self.cells.index[row]}, "
                f"column {self.header[columns[column]]!r}. They are NaN, which a study refuses for an element in use. "
                "Fill them in the file, or with the frame's interpolate()"
                + ". A formula has no value until a spreadsheet program has saved it"
                * (not self.sheet.separator)
            )
        return values

    def rows(self) -> Array:
        table = self.wanted.headers.table
        rows = rows_meant(table, [header.keys[0] for header in self.elements.values()], "header")
        if (twice := pd.Index(rows).duplicated()).any():
            same = [repr(self.header[number]) for number in np.array(list(self.elements))[rows == rows[twice][0]]]
            raise InvalidInput(f"{table.name} {table.labels[rows[twice][0]]} has two columns: {listed(same)}")
        return rows

    def factors(self, steps: pd.Index) -> Array:
        """For each element. What is stated in several places must agree."""
        column, overall = self.wanted.column, self._overall_units()
        own = [self._own_units(number) for number in self.elements]
        if not overall and any(own) and not all(own):
            bare = [repr(self.header[number]) for number, units in zip(self.elements, own, strict=True) if not units]
            raise InvalidInput(f"some columns state a unit, but not {listed(bare)}: give each its own")
        if not overall and not any(own):
            self._refuse_other_unit_of_a_figure()
        factors = []
        for number, units in zip(self.elements, own, strict=True):
            if len({unit[1:] for unit in (*units, *overall)}) > 1:
                stated = " and as ".join(sorted({unit.text for unit in (*units, *overall)}))
                raise InvalidInput(
                    f"the unit of {self.header[number]!r} is given as {stated}, by the file or by unit=: drop one"
                )
            unit = next(iter((*units, *overall)), None)
            if number in self.sheet.fractions and (unit is None or unit.kind == "ratio") and kind_of(column) == "ratio":
                unit = unit_named("pu")  # The cell that shows 50 % holds 0.5.
            per_step = unit is not None and unit.is_energy and kind_of(column) != "energy"
            factors.append((1.0 if unit is None else factor_to(column, unit), per_step))
        factor, is_energy = np.array(factors).T
        return factor / np.where(is_energy, _hours(steps) if is_energy.any() else 1.0, 1.0)

    def _own_units(self, number: int) -> list[Unit]:
        beside = [unit for row in self._unit_rows for unit in units_in(row[number])]
        units = [unit for unit in (self.elements[number].unit, *beside) if unit is not None]
        if wrong := [unit for unit in units if not fits(unit, self.wanted.column)]:
            raise InvalidInput(
                f"{self.header[number]!r} is in {wrong[0].text}, which is no unit of {self.wanted.column}. Is it the "
                "right column?"
            )
        return units

    @cached_property
    def _unit_rows(self) -> list[list[str]]:
        """Those with a cell for each element. Any other row speaks of the whole table."""
        layout = self.sheet.layout
        above = [
            row for row in layout.titles if sum(map(bool, row)) > 1 and all(units_in(row[n]) for n in self.elements)
        ]
        return above + [row for row in layout.subtitles if all(row[number] for number in self.elements)]

    def _remarks(self, *, on_figures: bool) -> list[str]:
        """The cells around the table: either those that label a figure of their own, or the others."""
        layout = self.sheet.layout
        rows = [row for row in (*layout.titles, *layout.subtitles, *self.notes) if row not in self._unit_rows]
        filled = [[cell.strip() for cell in row if cell] for row in rows]
        return [cell for row in filled for place, cell in enumerate(row) if _labels_a_figure(row, place) == on_figures]

    def _refuse_other_unit_of_a_figure(self) -> None:
        """A yearly total in kWh may stand above values in kW, kWh or MW. So it casts doubt, but settles nothing."""
        column = self.wanted.column
        for text in self._remarks(on_figures=True):
            for unit in units_in(text):
                if unit.kind != "ratio" and for_column(unit, column) and factor_to(column, unit) != 1.0:
                    raise InvalidInput(
                        f"{text!r} gives a figure in {unit.text}, but nothing states the unit of the values. Put it in "
                        "the headers, or pass unit="
                    )

    def _overall_units(self) -> list[Unit]:
        """Also from titles and notes, and from the header of the time column."""
        column = self.wanted.column
        texts = self._remarks(on_figures=False) + [self.header[number] for number in self.times + self.counters]
        stated = {unit for text in texts if text for unit in units_in(text)}
        fitting = [unit for unit in stated if fits(unit, column)]
        akin = [own for unit in stated if (own := for_column(unit, column))]
        if not (fitting or akin) and (other := [unit.text for unit in stated if unit.kind == "current or voltage"]):
            raise InvalidInput(f"it states its values in {other[0]}, which is no unit of {column}")
        return [*(fitting or akin), *self.wanted.units]


def _hours(steps: pd.Index) -> float:
    if len(steps) < 2 or not isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex):
        raise InvalidInput("its values are energies, and it has no times from which to take the length of a step")
    return step_hours(steps, None, "to turn energies into powers")
