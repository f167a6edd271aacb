"""The element, and the unit, that a column's header names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from pp_linopf.errors import listed, quoted
from pp_linopf.io.profile_files.cells import cell_text
from pp_linopf.io.profile_files.units import Unit, without_unit
from pp_linopf.reading.tables import Table

_INVISIBLE = re.compile("[\u200b-\u200f\ufeff\u00ad]")
_TYPOGRAPHY = str.maketrans("\u2010\u2011\u2013\u2014\u2018\u2019\u201c\u201d", "----''\"\"")
_WHOLE = re.compile(r"(\d+)\.0")


class Header(NamedTuple):
    """`keys` are the net's own spellings of what it names: one, or several that differ only in their letter case."""

    keys: tuple[str, ...]
    unit: Unit | None


def _folded(text: str) -> str:
    plain = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).translate(_TYPOGRAPHY)
    return " ".join(plain.casefold().split())


class Headers:
    """Reads headers as labels or names of one table, and finds the keys of `columns=` that they match."""

    def __init__(self, table: Table, chosen: Iterable[str] = ()) -> None:
        self.table = table
        self._chosen = {_folded(key): key for key in chosen} | {key: key for key in chosen}
        self._exact = {str(key).strip() for key in (*table.labels.tolist(), *table.words("name"))} - {""}
        self._by_folded: dict[str, list[str]] = defaultdict(list)
        for key in sorted(self._exact):
            self._by_folded[_folded(key)].append(key)
        self.read = cache(self._read)

    def chosen(self, text: str) -> str | None:
        """The key of `columns=` that this is, with or without a unit."""
        if not self._chosen:
            return None
        bare = (without_unit(text) or (text,))[0]
        spellings = (text, _folded(text), _folded(cell_text(bare).removeprefix("'")))
        return next((self._chosen[spelt] for spelt in spellings if spelt in self._chosen), None)

    def knows(self, text: str) -> bool:
        return bool(text) and (self.read(text) is not None or self.chosen(text) is not None)

    def lacks(self, texts: Iterable[str]) -> str:
        """The start of a message."""
        some = listed((quoted(str(name)) for name in self.table.words("name") if name != ""), 3)
        return (
            f"net.{self.table.name} has no element with the name or label {listed(map(quoted, texts), 5)}"
            + f" (its names are such as {some})" * bool(some)
        )

    def _keys(self, text: str) -> tuple[str, ...]:
        if text in self._exact:
            return (text,)
        if (whole := _WHOLE.fullmatch(text)) and whole[1] in self._exact:
            return (whole[1],)
        return tuple(self._by_folded.get(_folded(text), ()))

    def _read(self, text: str) -> Header | None:
        """A name may itself end like a unit, so the whole text is tried first. An apostrophe marks text in Excel."""
        if keys := self._keys(text) or self._keys(cell_text(text).removeprefix("'")):
            return Header(keys, None)
        parts = without_unit(text)
        return Header(keys, parts[1]) if parts and (keys := self._keys(parts[0].strip())) else None
