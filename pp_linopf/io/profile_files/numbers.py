"""Numbers as text: with a decimal point or a decimal comma, and perhaps with their thousands grouped."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, quoted

_GAPS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_MISSING = frozenset(("", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "#n/a", "#nv", "n.a.", "null", "none"))
_TRUTH = {"true": "1", "false": "0", "wahr": "1", "falsch": "0"}
_INFINITE = ("inf", "+inf", "-inf")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    mark, group = re.escape(mark), re.escape(group)
    return re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


_WITH_MARK = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}


def _tidied(text: str) -> str:
    return _GAPS.sub("", text.strip().removeprefix("'").replace("\u2212", "-"))


def _marks(text: str) -> str:
    """The decimal marks with which a tidied cell is a number."""
    return "".join(mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(text))


def looks_like_number(text: str) -> bool:
    return bool(_marks(_tidied(text))) or text.lower() in _INFINITE


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def usual_mark(separator: str, dates: str) -> str | None:
    """Commas part the cells where the decimal mark is a point, and semicolons where it is a comma.

    That is no clue if the `dates` are written as in the other kind of country.
    """
    foreign = {",": r"\d\.\d\d?\.\d", ";": r"\d/\d"}
    return None if separator not in foreign or re.search(foreign[separator], dates) else {",": ".", ";": ","}[separator]


def evident_mark(cells: Iterable[str]) -> str | None:
    """By the first cell that can be read in one way only."""
    return next((marks for cell in cells if len(marks := _marks(_tidied(cell))) == 1), None)


def could_be_grouped(values: Array) -> bool:
    """Whether every number with decimals might be a whole one with a separator of thousands, as 1.234 might."""
    fractions = np.abs(values[np.isfinite(values) & (values != np.round(values))])
    thousandths = np.abs(1000 * fractions - np.round(1000 * fractions)) < 1e-6
    return bool(((fractions >= 1) & (fractions < 1000) & thousandths).all())


def usual_gaps() -> list[str]:
    """The words for no value, in the spellings in which pandas is to know them."""
    return sorted({spelt for word in _MISSING for spelt in (word, word.upper(), word.title())})


def as_numbers(
    cells: Array,
    usual: str | None,
    place: Callable[[int, int], str],
    gaps: Iterable[str] = (),
    takes_codes: bool = True,
) -> Array:
    """A table of numbers, text and gaps as floats.

    The `usual` decimal mark counts if no cell tells. `place` words a row and a column for a message. `gaps`
    are further words for no value, if the caller `takes_codes` for that.
    """
    codes, distinct = pd.factorize(cells.ravel())
    texts = {number: _tidied(cell) for number, cell in enumerate(distinct) if isinstance(cell, str)}
    missing = _MISSING | {_tidied(word).lower() for word in gaps}
    texts = {number: text for number, text in texts.items() if text.lower() not in missing}
    if all(text.lower() in _TRUTH for text in texts.values()):  # The states of switches, as a spreadsheet writes them.
        texts = {number: _TRUTH[text.lower()] for number, text in texts.items()}
    marks = {number: _marks(text) for number, text in texts.items() if text.lower() not in _INFINITE}

    def shown(number: int) -> str:
        first_line = distinct[number].strip().splitlines()[0]
        return f"{quoted(first_line)} in {place(*np.unravel_index((codes == number).argmax(), cells.shape))}"

    if (bad := next((number for number, own in marks.items() if not own), None)) is not None:
        if "\n" in texts[bad]:
            raise InvalidInput(f"{shown(bad)} goes on over several lines. Is a quote left open?")
        cure = (
            f"If it means no value, pass missing=[{quoted(distinct[bad])}]. Otherwise correct"
            if takes_codes
            else "Correct"
        )
        raise InvalidInput(f"{shown(bad)} is no number. {cure} it; a unit belongs in the header")
    mark = _decimal_mark(texts, marks, usual, shown)
    values = [
        float(texts[number].replace(_OTHER[mark], "").replace(mark, "."))
        if number in texts
        else np.nan
        if isinstance(cell, str)
        else float(cell)
        for number, cell in enumerate(distinct)
    ]
    return np.append(values, np.nan)[codes].reshape(cells.shape)


def _decimal_mark(texts: dict[int, str], marks: dict[int, str], usual: str | None, shown: Callable[[int], str]) -> str:
    evidence = {own: number for number, own in reversed(marks.items()) if len(own) == 1}
    if len(evidence) > 1:
        raise InvalidInput(
            f"{shown(evidence['.'])} has a decimal point, but {shown(evidence[','])} a decimal comma. Use one of them"
        )
    if evidence:
        return next(iter(evidence))
    for number in marks:
        if any(mark != usual and mark in texts[number] for mark in _OTHER):
            raise InvalidInput(
                f"{shown(number)} is ambiguous: its mark could start the decimals or group the thousands, and no other "
                "cell tells. Save the numbers without a thousands separator, and with four decimals"
            )
    return usual or "."
