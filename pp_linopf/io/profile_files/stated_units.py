"""The unit of each meter, from wherever a sheet states it. What is stated in several places must agree."""

import re
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.io.profile_files.columns import FLAG_WORD, REMARKS, Columns
from pp_linopf.io.profile_files.numbers import looks_like_number
from pp_linopf.io.profile_files.units import (
    Unit,
    factor_to,
    fits,
    for_column,
    kind_of,
    unit_named,
    units_in,
    units_of_header,
)

_UNIT_WORD = re.compile(r"units?|uom|unit.of.measure(ment)?|(ma(ß|ss))?einheit|eenheid|unit[ée]|unidad", re.IGNORECASE)
OTHER_MONEY = re.compile(
    r"(?<![A-Z])(GBP|USD|CHF|[DNS][KOE]K|PLN|CZK|HUF|RON|BGN|AUD|CAD|NZD|JPY)(?![A-Z])|[$£]|\bp/kWh"
)
_PER_ENERGY = re.compile(r"(/|per|pro)[ _]*[kmg]?wh", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"[\[(][^\])]*[\])]\s*$")


class Scale(NamedTuple):
    """For each meter: the `factor` to the column's unit, and whether that gives the energy of a step."""

    factor: Array
    is_energy: Array
    is_stated: Array


def _units_of_cell(header: str, cell: str) -> set[Unit]:
    """A lone "A", "V" or "W" is more often a flag than a unit."""
    if _UNIT_WORD.fullmatch(header):
        return units_of_header(cell)
    if REMARKS.fullmatch(header) or FLAG_WORD.search(header):
        return set()
    return {unit for unit in units_of_header(cell) if len(unit.text) > 1 and unit.kind != "angle"}


def states_units(header: str, cells: Array) -> bool:
    """Whether a column of text has the unit of each row, as "kWh" or "Active Import (kW)"."""
    filled = [cell for cell in cells[:50] if cell]
    return bool(_UNIT_WORD.fullmatch(header)) or (
        2 * sum(bool(_units_of_cell(header, cell)) for cell in filled) > len(cells[:50])
    )


def _labels_a_figure(row: list[str], place: int) -> bool:
    """As in "Peak (kW);300", "Peak (kW): 300" and "Peak;300;kW"."""
    if unit_named(row[place]):
        return place > 0 and looks_like_number(row[place - 1])
    _, colon, rest = row[place].rpartition(":")
    if colon and rest.startswith(" ") and looks_like_number(rest.strip()):
        return True
    return place + 1 < len(row) and looks_like_number(row[place + 1])


class StatedUnits:
    """Of one sheet. `holding` are its columns of values, and `given` the units from `unit=` and from its name."""

    def __init__(
        self, table: Columns, keys: list[int], holding: list[int], column: str, given: tuple[Unit, ...]
    ) -> None:
        self.table, self.keys, self.holding, self.column, self.given = table, keys, holding, column, given
        self._of_text = cache(self._units_of_text)

    def own(self, number: int, header: str, cells: tuple[str, ...]) -> list[Unit]:
        """Those of one meter: in its header, in a row of units, or in the cells of its rows."""
        units = [*self._of_text(None, header), *(unit for row in self._unit_rows for unit in units_in(row[number]))]
        return units + [unit for key, cell in zip(self.keys, cells, strict=True) for unit in self._of_text(key, cell)]

    def _units_of_text(self, key: int | None, text: str) -> list[Unit]:
        if (named := self.table.headers.read(text)) is not None:
            return [] if named.unit is None else [named.unit]
        units = units_of_header(text) if key is None else _units_of_cell(self.table.header[key], text)
        return [unit for unit in units if fits(unit, self.column)] or sorted(units)

    def scale(self, meters: Sequence[tuple[int, str, tuple[str, ...]]], titles: list[str]) -> Scale:
        column, overall = self.column, self._overall_units()
        own = [self._checked(meter, title, bool(overall)) for meter, title in zip(meters, titles, strict=True)]
        if not overall and any(own) and not all(own):
            bare = [quoted(title) for title, units in zip(titles, own, strict=True) if not units]
            raise InvalidInput(f"some columns state a unit, but not {listed(bare)}: give each its own, or pass unit=")
        if not overall and not any(own):
            self._refuse_other_unit_of_a_figure()
        found = []
        for (number, *_), title, units in zip(meters, titles, own, strict=True):
            if len({unit[1:] for unit in (*units, *overall)}) > 1:
                stated = " and as ".join(sorted({unit.text for unit in (*units, *overall)}))
                raise InvalidInput(
                    f"the unit of {quoted(title)} is given as {stated}, by the file or by unit=: drop one"
                )
            unit = next(iter((*units, *overall)), None)
            is_share = (unit is None or unit.kind == "ratio") and kind_of(column) == "ratio"
            if number in self.table.sheet.fractions and is_share:
                unit = unit_named("pu")  # The cell that shows 50 % holds 0.5.
            per_step = unit is not None and unit.is_energy and kind_of(column) != "energy"
            found.append((1.0 if unit is None else factor_to(column, unit), per_step, unit is not None))
        factor, is_energy, is_stated = np.array(found).T
        return Scale(factor, is_energy > 0, is_stated > 0)

    def _checked(self, meter: tuple[int, str, tuple[str, ...]], title: str, has_overall: bool) -> list[Unit]:
        units, (_, header, cells) = self.own(*meter), meter
        unnamed = [text for text in (header, *cells) if self.table.headers.read(text) is None]
        if kind_of(self.column) == "price" and not any(fits(unit, self.column) for unit in units):
            if self.table.request.unit is not None:
                units = [unit for unit in units if not unit.is_energy]  # It is the MWh of "GBP/MWh".
            elif money := next((text for text in unnamed if OTHER_MONEY.search(text) or _PER_ENERGY.search(text)), ""):
                raise InvalidInput(
                    f"{quoted(money)} is not in euros, or does not say so. If all costs of the net are in its "
                    "currency, pass the unit as if it were euros: unit='EUR/MWh', 'EUR/kWh', or 'ct/kWh' for its cents "
                    "or pence"
                )
        if wrong := [unit for unit in units if not fits(unit, self.column)]:
            raise InvalidInput(
                f"{quoted(title)} is in {wrong[0].text}, which is no unit of {self.column}. Is it the right column?"
            )
        if not (units or has_overall) and kind_of(self.column):
            of_units = [
                cell for n, cell in zip(self.keys, cells, strict=True) if _UNIT_WORD.fullmatch(self.table.header[n])
            ]
            if strange := [
                text
                for text in unnamed
                if text and (text in of_units or (text == header and _IN_BRACKETS.search(text)))
            ]:
                example = {"price": "EUR/MWh", "ratio": "%"}.get(kind_of(self.column), "kW")
                raise InvalidInput(f"{quoted(strange[0])} states no known unit: pass one, as in unit={example!r}")
        return units

    @cached_property
    def _unit_rows(self) -> list[list[str]]:
        """Those with a cell for each column of values. Any other row speaks of the whole table."""
        layout = self.table.sheet.layout
        above = [
            row for row in layout.titles if sum(map(bool, row)) > 1 and all(units_in(row[n]) for n in self.holding)
        ]
        return above + [row for row in layout.subtitles if all(row[number] for number in self.holding)]

    def _remarks(self, *, on_figures: bool) -> list[str]:
        """The cells around the table: either those that label a figure of their own, or the others."""
        layout = self.table.sheet.layout
        rows = [row for row in (*layout.titles, *layout.subtitles, *self.table.notes) if row not in self._unit_rows]
        filled = [[cell.strip() for cell in row if cell] for row in rows]
        return [cell for row in filled for place, cell in enumerate(row) if _labels_a_figure(row, place) == on_figures]

    def _refuse_other_unit_of_a_figure(self) -> None:
        """A yearly total in kWh may stand above values in kW, kWh or MW. So it casts doubt, but settles nothing."""
        column = self.column
        for text in self._remarks(on_figures=True):
            for unit in units_in(text):
                if unit.kind != "ratio" and for_column(unit, column) and factor_to(column, unit) != 1.0:
                    raise InvalidInput(
                        f"{quoted(text)} gives a figure in {unit.text}, but nothing states the unit of the values. Put "
                        "it in the headers, or pass unit="
                    )

    def _overall_units(self) -> list[Unit]:
        """Also from titles and notes, and from the header of the time column."""
        table, column = self.table, self.column
        beside = [number for number in table.times + table.counters if number not in self.holding]
        beside += self.keys[:1] + table.across[:1] if table.across else []
        texts = self._remarks(on_figures=False) + [table.header[number] for number in beside]
        stated = {unit for text in texts if text for unit in units_in(text)}
        fitting = [unit for unit in stated if fits(unit, column)]
        akin = [own for unit in stated if (own := for_column(unit, column))]
        if not (fitting or akin) and (other := [unit.text for unit in stated if unit.kind == "current or voltage"]):
            raise InvalidInput(f"it states its values in {other[0]}, which is no unit of {column}")
        return [*(fitting or akin), *self.given]
