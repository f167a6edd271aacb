"""Which of a sheet's meters are taken, and the elements that they go to."""

from collections.abc import Iterable
from itertools import compress, takewhile
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.io.profile_files.columns import METER_WORD, Columns
from pp_linopf.io.profile_files.headers import Headers
from pp_linopf.io.profile_files.long_form import Meter, Readings
from pp_linopf.io.profile_files.stated_units import StatedUnits
from pp_linopf.io.profile_files.units import fits, kind_of
from pp_linopf.reading.names import rows_meant

_MOST_CHOICES = 8


class NoElement(InvalidInput):
    """Nothing in a sheet, or in its name, says which element it is about."""


class Taken(NamedTuple):
    """The `meters` that count, by their numbers. Each has a title for messages, and the `rows` of its elements."""

    meters: list[int]
    titles: list[str]
    rows: list[list[int]]


class Meters:
    """`names` and `alone` are as in `Wanted`."""

    def __init__(self, table: Columns, readings: Readings, units: StatedUnits, names: list[str], alone: bool) -> None:
        self.table, self.readings, self.units, self.alone = table, readings, units, alone
        self.headers, self.request, self.names = table.headers, table.request, names
        # A title such as "Meter;4711" names the sheet's meter, but the 15 of "Step;15" does not.
        titles = [cell for row in table.sheet.layout.titles for cell in row if len(cell) > 5 or cell.isalpha()]
        self.around = [*names, *titles] if not table.sheet.layout.known or self.request.columns else []
        parts = zip(*((*meter.cells, meter.header) for meter in readings.meters), strict=True)
        self._varying = [len(set(part)) > 1 for part in parts]

    def keys_found(self) -> set[str]:
        """Those of `columns=` that this sheet has."""
        texts = {text for meter in self.readings.meters for text in meter.cells} | {*self.table.header, *self.around}
        return {key for text in texts if (key := self.headers.chosen(text)) is not None}

    def taken(self) -> Taken:
        meters = self.readings.meters
        numbers = self._in_the_right_unit(self._chosen())
        given = {number: elements for number in numbers if (elements := self._given(meters[number]))}
        named = {n: name for n in numbers if n not in given and (name := self._name(meters[n])) is not None}
        rows = {number: self._rows_given(elements) for number, elements in given.items()}
        rows |= {number: [row] for number, row in zip(named, self._rows(named.values()), strict=True)}
        if not rows:
            rows = dict.fromkeys(numbers, self._rows_of_sheet(numbers))
        if (unknown := [number for number in numbers if number not in rows]) and self.request.unknown == "raise":
            raise InvalidInput(
                f"{self._lacks(unknown)}. Pass unknown='skip' to leave such meters out, or say whose they are in "
                f"columns=, which lists all that is taken, as in {self._example(unknown[0])}"
            )
        numbers = [number for number in numbers if number in rows]
        return Taken(numbers, [self.title(meters[number]) for number in numbers], [rows[number] for number in numbers])

    def _own_texts(self, meter: Meter) -> list[str]:
        """Its cells and its header, without those that all meters share."""
        return list(compress((*meter.cells, meter.header), self._varying))

    def title(self, meter: Meter) -> str:
        """What a message calls it."""
        own = self._own_texts(meter)
        return ", ".join(own) if own else meter.header or self._key(meter)

    def _key(self, meter: Meter) -> str:
        """The text by which `columns=` can take it."""
        if self.readings.naming is not None:
            return meter.cells[self.readings.naming]
        if own := self._own_texts(meter):
            return own[0]
        if not self.alone:
            return self.names[-1]
        headers = [self.table.header[number] for number in self.readings.keys]
        of_meters = [header and METER_WORD.fullmatch(header) for header in headers]
        return next(filter(None, compress(meter.cells, of_meters)), meter.header or self.names[-1])

    def _chosen(self) -> list[int]:
        """A key picks among the headers, or among the cells of one column. Keys of different columns must all hold."""
        meters, chosen = self.readings.meters, self.headers.chosen
        found = np.array([[chosen(text) is not None for text in (meter.header, *meter.cells)] for meter in meters])
        of_steps = {chosen(self.table.header[n]) for n in self.table.times + self.table.labels + self.table.counters}
        if not found.any() and set(self.request.columns) - of_steps and not any(map(chosen, self.around)):
            return []
        return np.flatnonzero(found[:, found.any(axis=0)].all(axis=1)).tolist()

    def _in_the_right_unit(self, numbers: list[int]) -> list[int]:
        """Of active and reactive power side by side, the column says which is wanted."""
        meters = self.readings.meters
        fitting = {n: [fits(unit, self.units.column) for unit in self.units.own(*meters[n])] for n in numbers}
        served = {self._name(meters[number]) for number in numbers if fitting[number] and all(fitting[number])}
        return [
            number
            for number in numbers
            if all(fitting[number]) or not served or self._name(meters[number]) not in {None, *served}
        ]

    def _given(self, meter: Meter) -> tuple[Any, ...]:
        keys = (self.headers.chosen(text) for text in (*meter.cells, meter.header, *self.around))
        return next((self.request.columns[key] for key in keys if key is not None and self.request.columns[key]), ())

    def _name(self, meter: Meter) -> str | None:
        naming = self.readings.naming
        return _spelt_as_in_net(self.headers, meter.header if naming is None else meter.cells[naming])

    def _rows(self, names: Iterable[str]) -> list[int]:
        names = list(names)
        return rows_meant(self.headers.table, names, "header").tolist() if names else []

    def _rows_given(self, elements: tuple[Any, ...]) -> list[int]:
        keys = [(_spelt_as_in_net(self.headers, key) or key) if isinstance(key, str) else key for key in elements]
        return rows_meant(self.headers.table, keys, "columns").tolist()

    def _rows_of_sheet(self, numbers: list[int]) -> list[int]:
        """For meters that name no element: the one that the file is named after, or the only one that can be meant."""
        table = self.headers.table
        if not numbers:
            return []
        if self.readings.naming is None:
            for text in self.around:
                if (name := _spelt_as_in_net(self.headers, text)) is not None:
                    return self._rows([name])
            is_price = table.name == "ext_grid" and kind_of(self.units.column) == "price"
            if self.alone and table.size and (table.size == 1 or is_price):
                return list(range(table.size))
        raise NoElement(
            f"{self._lacks(numbers)}. Correct the name, or say whose values these are, as in "
            f"{self._example(numbers[0])}" + ". unknown='skip' leaves such files out" * (not self.alone)
        )

    def _lacks(self, numbers: list[int]) -> str:
        return self.headers.lacks(dict.fromkeys(self._key(self.readings.meters[number]) for number in numbers))

    def _example(self, number: int) -> str:
        label = next(iter(self.headers.table.labels.tolist()), 0)
        return f"columns={{{quoted(self._key(self.readings.meters[number]))}: {label!r}}}"

    def refuse_two_for_one(self, row: int, numbers: list[int], present: Array) -> None:
        """`present` marks where each of the element's meters has a value. Day and night tariff make up one profile."""
        meters, table = [self.readings.meters[number] for number in numbers], self.headers.table
        if self.readings.group.any() and present.sum(axis=1).max() < 2:
            return
        parts = np.array([(*meter.cells, meter.header) for meter in meters], object)
        differing = (parts != parts[0]).any(axis=0)
        if not differing.any():
            raise InvalidInput(f"{table.name} {table.labels[row]} has {quoted(self.title(meters[0]))} twice: keep one")
        names = [", ".join(part[differing]) for part in parts]
        profiles = _profiles_among(names, present) if self.readings.group.any() else [[n] for n in range(len(names))]
        keys = [dict.fromkeys(quoted(text) for n in places for text in parts[n][differing]) for places in profiles]
        if has_elements := any(self.request.columns.values()):
            choices = [f"columns={{{listed(f'{key}: None' for key in own)}, ...}}" for own in keys]
        else:
            choices = [f"columns=[{listed(own)}]" for own in keys]
        more = f", or one of {len(choices) - _MOST_CHOICES} more" * (len(choices) > _MOST_CHOICES)
        raise InvalidInput(
            f"{table.name} {table.labels[row]} has two columns or more, and the file does not say which holds its "
            f"{self.units.column}. Choose one: {' or '.join(choices[:_MOST_CHOICES])}{more}"
            + ", beside the keys that it has"
            * has_elements
        )


def _profiles_among(names: list[str], present: Array) -> list[list[int]]:
    """Each meter together with any that have values only where it has none, as a night tariff has.

    Similar names are tried first, so that "Import day" is joined by "Import night" and not by "Export night".
    """
    left, profiles = list(range(len(names))), list[list[int]]()
    while left:
        together = left[:1]
        for place in sorted(left[1:], key=lambda place: -_shared_start(names[left[0]], names[place])):
            if len(profiles) < _MOST_CHOICES and present[:, [*together, place]].sum(axis=1).max() < 2:
                together.append(place)
        profiles.append(together)
        left = [place for place in left if place not in together]
    return profiles


def _shared_start(first: str, second: str) -> int:
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False)))


def _spelt_as_in_net(headers: Headers, text: str) -> str | None:
    if (header := headers.read(text)) is not None and len(header.keys) > 1:
        raise InvalidInput(f"{quoted(text)} could be {' or '.join(map(quoted, header.keys))}: spell it as the net does")
    return None if header is None else header.keys[0]
