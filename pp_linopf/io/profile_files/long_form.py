"""Every layout as one long table: a row for each time and group of meters."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.io.profile_files.cells import Text, cell_text, combined, first_rows, numbered
from pp_linopf.io.profile_files.columns import FLAG_WORD, METER_WORD, Columns, NoTable
from pp_linopf.io.profile_files.slots import counting_headers
from pp_linopf.io.profile_files.stamps import TIME_WORD
from pp_linopf.io.profile_files.stated_units import OTHER_MONEY, states_units
from pp_linopf.io.profile_files.time_columns import Stamps, stamps_across, stamps_of_days, stamps_of_rows
from pp_linopf.io.profile_files.units import units_of_header

_MONEY = re.compile(r"(?<![a-z])(costs?|kosten)(?![a-z])", re.IGNORECASE)
_IDENTIFIER = re.compile(r"'?\d{6,}(?<!000)")
_STAMPS_COMPARED = 60
_LAYOUTS = {
    "long": "a column of times or steps, one of meters and one of values",
    "transposed": "a header of times or step numbers, and the meter at the start of each row",
    "days": "a date in each row, and a header of times of day, or of numbers such as 1 to 24",
}


class Meter(NamedTuple):
    """One series of values: from the sheet's `column`, in the rows that have these `cells` in the key columns."""

    column: int
    header: str
    cells: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Readings:
    """`values[i, j]` belongs to row i's time, and to meter `group[i] * values.shape[1] + j`.

    A table with a column for each element is one group, so that its times are not repeated for each. `keys` are the
    sheet's columns that tell the groups apart, and `naming` the place among them of that which names elements.
    Without `stamps`, the steps are `counted`. `rows` are the numbers of the rows as an editor shows them.
    """

    stamps: list[Stamps]
    counted: Array | None
    group: Array
    values: Array
    rows: pd.Index
    meters: list[Meter]
    keys: list[int]
    naming: int | None

    def take(self, rows: Array) -> "Readings":
        """`rows` is a mask. The groups keep their numbers."""
        if rows.all():
            return self
        return replace(
            self,
            stamps=[own.take(rows) for own in self.stamps],
            counted=None if self.counted is None else self.counted[rows],
            group=self.group[rows],
            values=self.values[rows],
            rows=self.rows[rows],
        )


def long_form(table: Columns, column: str) -> Readings:
    stamps = stamps_of_rows(table)
    if table.across:
        layout, readings = ("days", _from_days(table, stamps[0])) if stamps else ("transposed", _from_meter_rows(table))
    else:
        readings = _from_rows_of_steps(table, stamps, column)
        layout = "long" if readings.keys and table.request.layout == "long" else "wide"
    if (asked := table.request.layout) not in (None, layout):
        raise InvalidInput(f"layout={asked!r} needs {_LAYOUTS[str(asked)]}. Leave layout out to have it found")
    return readings


def _from_rows_of_steps(table: Columns, stamps: list[Stamps], column: str) -> Readings:
    """Both the wide and the long layout: they differ only in whether any column tells rows of one time apart."""
    counted = None if stamps else _counted(table)
    step = stamps[0].text.codes if counted is None else numbered(counted)[0]
    values = _value_columns(table, column)
    # Meter numbers under any header look like values, until the times repeat.
    unnamed = [n for n in values if not table.headers.knows(table.header[n]) and len(values) > 1]
    keys, naming = _key_columns(table, step, unnamed[:2] if step.max() + 1 < 0.7 * len(step) else [])
    values = [number for number in values if number not in keys]
    values = [number for number in values if table.headers.chosen(table.header[number]) is not None] or values
    if not values:
        raise NoTable("it has no column of values beside its times and meters")
    if not (stamps or table.counters):
        _refuse_text_without_steps(table)
    group, cells = _groups(table, keys)
    meters = [Meter(number, table.header[number], own) for own in cells for number in values]
    return Readings(
        stamps=stamps, counted=counted, group=group, values=table.numbers(values), rows=table.cells.index,
        meters=meters, keys=keys, naming=naming,
    )  # fmt: skip


def _value_columns(table: Columns, column: str) -> list[int]:
    chosen = [number for number in table.counters[1:] if table.headers.chosen(table.header[number]) is not None]
    # "Real time price" is no counter, if it is all that a table has.
    values = table.values + chosen or table.counters[0 if table.times else 1 :][-1:]
    if not any(table.headers.knows(table.header[number]) for number in values):
        values = [number for number in values if not _is_identifier(table, number)] or values
    # What the energy cost is no profile of power, and a price in another currency none of one that is there in euros.
    has_euros = any(re.search("EUR|€", table.header[number]) for number in values)
    aside = _MONEY if "eur" not in column else OTHER_MONEY if has_euros else None
    return [
        n for n in values if not (aside and aside.search(table.header[n])) or table.headers.knows(table.header[n])
    ] or values


def _is_identifier(table: Columns, number: int) -> bool:
    """The same long whole number in every row, and no unit: that is the number of an installation or a contract."""
    cells = table.cells[number]
    is_long = len(cells) > 1 and bool(_IDENTIFIER.fullmatch(cell_text(cells.iloc[0])))
    return is_long and cells.nunique() == 1 and not units_of_header(table.header[number])


def _counted(table: Columns) -> Array:
    for number in table.labels:
        if TIME_WORD.search(table.header[number]) and (first := table.text(number).distinct[0]):
            raise InvalidInput(
                f"{quoted(first)} in row {table.cells.index[0]} cannot be read as a time. Write it like "
                "2026-06-13 12:00, with its year"
            )
    if not table.counters:
        return np.arange(len(table.cells), dtype=float)
    numbers = table.numbers(table.counters[:1])[:, 0]
    if (blank := np.isnan(numbers)).any():
        raise InvalidInput(
            f"row {table.cells.index[blank.argmax()]} has no time or step: fill it in, or delete the row"
        )
    if not table.header[table.counters[0]] and not (np.diff(numbers) > 0).all():
        raise InvalidInput(f"column {table.counters[0] + 1} has no header, and holds neither times nor rising steps")
    return numbers


def _refuse_text_without_steps(table: Columns) -> None:
    """A column of text that differs in each row may be the times, or the meters."""
    for number in table.labels:
        text = table.text(number)
        if (
            len(text.distinct) == len(text.codes) > 1
            and "" not in text.distinct
            and not FLAG_WORD.search(table.header[number])
        ):
            raise InvalidInput(
                f"column {number + 1}, which starts with {quoted(text.distinct[0])}, holds neither times nor numbers. "
                "Write times like 2026-06-13 12:00. A row for each meter needs its steps as headers, and "
                "layout='transposed'"
            )


def _key_columns(table: Columns, step: Array, numeric: list[int]) -> tuple[list[int], int | None]:
    """The columns that say whose value a row holds, and of what. Also the place of the one that names elements."""
    headers, is_wide = table.headers, table.request.layout == "wide"
    numeric = [n for n in numeric if all(cell.isdigit() for cell in table.text(n).distinct[:1000])]
    numeric = sorted(numeric, key=lambda number: len(table.text(number).distinct))[:1]
    names = {number: _elements_named(table, number) for number in table.labels}
    best = max(names, key=names.__getitem__, default=None)
    names_in_header = table.request.layout != "long" and any(
        headers.read(table.header[number]) for number in table.values
    )
    naming = best if best is not None and names[best] and not (names_in_header or is_wide) else None
    keys = [] if naming is None else [naming]
    # All rows of some of the times are enough to see which columns tell them apart.
    sample = np.flatnonzero((np.arange(step.max() + 1) % (step.max() // _STAMPS_COMPARED + 1) == 0)[step])
    by_merit = sorted(table.labels, key=lambda number: (not _is_meter(table, number), len(table.text(number).distinct)))
    for number in by_merit + numeric:
        text = table.text(number)
        if (
            number not in keys
            and not is_wide
            and _tells_apart(step[sample], [table.text(n) for n in keys], text, sample)
        ):
            keys.append(number)
            if names_in_header and names.get(number, 0) > 1:
                raise InvalidInput(
                    f"both its headers and column {quoted(table.header[number])} name elements. If the headers are the "
                    "steps of a day, they must count up without a break, as from 1 to 24. Otherwise pass layout='long'"
                )
            if naming is None and number in numeric and not names_in_header:
                naming = number
    for number in by_merit:
        cells = table.text(number).distinct
        is_chosen = bool(table.request.columns) and any(headers.chosen(cell) is not None for cell in cells)
        if number not in keys and (len(cells) == 1 or is_chosen or states_units(table.header[number], cells)):
            keys.append(number)
    return keys, None if naming is None else keys.index(naming)


def _is_meter(table: Columns, number: int) -> bool:
    return bool(METER_WORD.fullmatch(table.header[number]))


def _elements_named(table: Columns, number: int) -> int:
    """A flag of 0 or 1 names no element, and nor does any other small number unless its header says so."""
    is_flag, is_meter = FLAG_WORD.search(table.header[number]), _is_meter(table, number)
    cells = table.text(number).distinct[:100_000].tolist()
    if not (is_meter or (table.across and not is_flag and number == table.labels[0])):
        cells = [cell for cell in cells if len(cell) > 5 or not (is_flag or cell.isdigit())]
    return sum(table.headers.read(cell) is not None for cell in cells)


def _tells_apart(step: Array, keys: list[Text], text: Text, sample: Array) -> bool:
    """Whether it does so at many times. A flag can differ by chance in the hour that autumn repeats."""
    known = combined([step, *(key.codes[sample] for key in keys)], len(step))
    kinds = pd.Series(text.codes[sample]).groupby(known).transform("nunique").to_numpy()
    return 3 * len(np.unique(step[kinds > 1])) > len(np.unique(step))


def _groups(table: Columns, keys: list[int]) -> tuple[Array, list[tuple[str, ...]]]:
    """The group of each row, and the cells that each group has in the key columns."""
    texts = [table.text(number) for number in keys]
    group = combined([text.codes for text in texts], len(table.cells))
    return group, [tuple(text.distinct[text.codes[row]] for text in texts) for row in first_rows(group)]


def _from_meter_rows(table: Columns) -> Readings:
    """Turned over, it has a column for each meter."""
    if not table.labels:
        raise InvalidInput("its headers are times, but no column says which meter or which day a row holds")
    keys, naming = _key_columns(table, np.zeros(len(table.cells), np.int32), [])
    group, cells = _groups(table, keys)
    stamps, headers = stamps_across(table), [table.header[number] for number in table.across]
    return Readings(
        stamps=[stamps] if stamps else [],
        counted=None if stamps else counting_headers(headers).numbers.astype(float),
        group=np.zeros(len(headers), np.int32),
        values=np.ascontiguousarray(table.numbers(table.across).T),
        rows=pd.Index(np.full(len(headers), len(table.sheet.layout.titles) + 1)),
        meters=[Meter(table.across[0], "", cells[own]) for own in group],
        keys=keys,
        naming=naming,
    )


def _from_days(table: Columns, dates: Stamps) -> Readings:
    keys, naming = _key_columns(table, dates.text.codes, [])
    group, cells = _groups(table, keys)
    (stamps, repeats), values = stamps_of_days(table, dates), table.numbers(table.across)
    readings = Readings(
        stamps=[stamps],
        counted=None,
        group=np.repeat(group, len(table.across)),
        values=values.reshape(-1, 1),
        rows=table.cells.index.repeat(len(table.across)),
        meters=[Meter(table.across[0], "", own) for own in cells],
        keys=keys,
        naming=naming,
    )
    # The columns for the hour that autumn repeats are empty on all other days.
    return readings.take(~(np.isnan(values) & repeats).ravel())
