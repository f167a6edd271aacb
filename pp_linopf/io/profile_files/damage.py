"""What a crash or a broken download leaves in a text file, and what a parser would pass over in silence."""

import csv
import re
from pathlib import Path

from pp_linopf.errors import InvalidInput, quoted, warn

_CHUNK = 4_000_000
_ROWS_COMPARED = 100
_NUMBER = re.compile(r"[-+]?(\d*)(?:[.,](\d*))?")


def checked_end(path: Path, encoding: str) -> str:
    """The end of the file's text, once all of it is known to be free of NUL bytes. pandas ends a cell at those."""
    before, last = "", ""
    with path.open(encoding=encoding, errors="replace", newline="") as text:
        while chunk := text.read(_CHUNK):
            if "\0" in chunk:
                raise InvalidInput(
                    f"line {_line_with_nul(path, encoding)} has NUL bytes, as a crash or a broken copy leaves them in "
                    "place of values. Export the file again, or delete that line"
                )
            before, last = last, chunk
    return before + last


def _line_with_nul(path: Path, encoding: str) -> int:
    with path.open(encoding=encoding, errors="replace") as text:
        return next(number for number, line in enumerate(text, 1) if "\0" in line)


def is_cut_off(end: str, separator: str, rows: int, source: str) -> bool:
    """Whether the last of the table's `rows` is to be left out. Many intact files lack a final line break too."""
    if end.endswith(("\n", "\r")) or rows < 2:
        return False
    lines = end.splitlines()[-min(rows, _ROWS_COMPARED) :]
    try:
        *above, last = [row for row in csv.reader(filter(str.strip, lines), delimiter=separator)] or [[]]
    except csv.Error:
        return False
    if not above or _is_note(last, above):
        return False
    cure = "Export it again, or end that row with a line break if it is complete"
    if len(last) < min(map(len, above)) or (not last[-1] and all(row[-1] for row in above)):
        warn(f"{source}: it is cut off in its last row, {quoted(lines[-1])}, which is left out. {cure}")
        return True
    if _has_fewer_digits(last[-1], [row[-1] for row in above]):
        warn(f"{source}: it seems cut off in its last value, {quoted(last[-1])}, which has fewer digits. {cure}")
    return False


def _is_note(last: list[str], above: list[list[str]]) -> bool:
    """As "Exported on 1 July" is. A row that starts with its meter starts as others do."""
    is_known = any(row[0].startswith(last[0]) for row in above)
    return last[0].strip()[:1].isalpha() and not is_known and (len(last) == 1 or not above[-1][0][:1].isalpha())


def _has_fewer_digits(last: str, above: list[str]) -> bool:
    """Than all values above it, if those have a fixed format or are many."""
    own, *others = (_NUMBER.fullmatch(cell.strip()) for cell in (last, *above))
    numbers = [number for number in others if number and number[0]]
    if own is None or not own[0] or not numbers:
        return False
    part = 2 if any(number[2] for number in numbers) else 1  # The decimals, or else the whole digits.
    digits = {len(number[part] or "") for number in numbers}
    is_rule = len(numbers) >= 20 or (part == 2 and len(digits) == 1 and len(numbers) >= 2)
    return is_rule and len(own[part] or "") < min(digits)
