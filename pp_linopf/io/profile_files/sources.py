"""Which files and sheets there are, and which profile each of them holds."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.io.profile_files.headers import Headers
from pp_linopf.io.profile_files.request import Request
from pp_linopf.io.profile_files.sheets import Sheet, read_text_file, read_worksheet
from pp_linopf.io.profile_files.units import Unit, fits, for_column, unit_named, units_in, without_unit
from pp_linopf.reading.timeseries.profiles import VARYING
from pp_linopf.writing import require

MOST_BYTES = 8 * 10**9
"""For one call, with workbooks unpacked. A year of quarter hours for 5,000 meters is about 1.4 GB of CSV."""

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")

_PERIOD = re.compile(r"(?<!\d)(?:(?:\d\d[-_.]){1,2}20[1-5]\d(?![-_.]\d)|20[1-5]\d(?:[-_.]?(?:\d\d|Q[1-4])){0,2})(?!\d)")
"""The year, quarter, month or day in a name such as "Mill_2026-01"."""

Key = tuple[str, str]


@dataclass(frozen=True)
class Source:
    """A CSV file or a sheet. Its `name`, or its `file`'s or `folder`'s, may say what it holds.

    `title` is for messages.
    """

    name: str
    file: str
    title: str
    read: Callable[[Headers, Request], Sheet]
    folder: str = ""

    @property
    def series(self) -> str:
        """The name that it shares with the files or sheets for other months."""
        if not _PERIOD.search(self.name):
            return self.name
        return _undated(self.name) or _undated(self.file) or self.folder or self.name

    @property
    def names(self) -> list[str]:
        """All that may name its meter, the closest first."""
        names = (self.name, _undated(self.name), self.file, _undated(self.file), self.folder)
        return list(dict.fromkeys(filter(None, names)))


def _undated(name: str) -> str:
    """A number of one or two digits is no name either: it may be a month, and would be taken for a label."""
    rest = _PERIOD.sub("", name).strip(" _-.")
    return "" if re.fullmatch(r"\d\d?", rest) else rest


@contextmanager
def about(title: object) -> Iterator[None]:
    """Every message starts with the file that it is about."""
    try:
        yield
    except InvalidInput as error:
        raise type(error)(f"{title}: {error}") from None
    except OSError as error:
        raise InvalidInput(f"cannot read {title}: {error.strerror or error}") from error


def sources_in(path: Path, stack: ExitStack) -> Iterator[Source]:
    with about(path):
        files = _files_in(path) or _files_in_subfolders(path) if path.is_dir() else [path]
        _refuse_if_too_large(total := sum(file.stat().st_size for file in files))
    folders = _folders_of_one_meter(files) if path.is_dir() else {}
    for file in files:
        folder = folders.get(file, "")
        with about(file):
            if not file.is_file():
                raise InvalidInput("it is not a regular file")
            with file.open("rb") as stream:
                start = stream.read(4)
            if start == b"\xd0\xcf\x11\xe0":
                raise InvalidInput(
                    "it is an old .xls workbook, or has a password. Save it as .xlsx or CSV, without one"
                )
            if start != b"PK\x03\x04":
                yield Source(file.stem, file.stem, str(file), partial(read_text_file, file), folder)
                continue
            with damage_named(), zipfile.ZipFile(file) as archive:
                _refuse_if_too_large(total := total + sum(member.file_size for member in archive.infolist()))
            yield from (replace(sheet, folder=folder) for sheet in _sheets_of(file, stack))


def _files_in(folder: Path) -> list[Path]:
    """Without hidden files, and without those by which Excel locks a workbook."""
    files = sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~$")) and not file.is_dir())
    tabular = [file for file in files if file.suffix.lower() in _TEXT_SUFFIXES + _WORKBOOK_SUFFIXES]
    if others := [file.name for file in files if file not in tabular and _key_named(file.name.split(".csv")[0])]:
        raise InvalidInput(f"{listed(others)} is named like a profile, but is not a .csv or .xlsx file")
    return tabular


def _files_in_subfolders(folder: Path) -> list[Path]:
    subfolders = sorted(own for own in folder.iterdir() if own.is_dir() and not own.name.startswith((".", "__")))
    return [file for subfolder in subfolders for file in _files_in(subfolder)]


def _folders_of_one_meter(files: list[Path]) -> dict[Path, str]:
    """The name of each file's folder, where the file's own is a date, or differs from the others only in digits."""
    stems = defaultdict(set)
    for file in files:
        stems[file.parent].add(re.sub(r"\d+", "", file.stem) or file.stem)
    alike = [file for file in files if len(stems[file.parent]) == 1 or _PERIOD.fullmatch(file.stem)]
    return {file: _undated(file.absolute().parent.name) for file in alike}


def _refuse_if_too_large(size: int) -> None:
    if size > MOST_BYTES:
        raise InvalidInput(
            f"it is too large: {size / 1e9:,.1f} GB, and the limit is {MOST_BYTES / 1e9:g} GB. Split it by time or "
            "by feeder"
        )


@contextmanager
def damage_named() -> Iterator[None]:
    try:
        yield
    except (InvalidInput, MemoryError):
        raise
    except Exception as error:  # Each of zip, XML and openpyxl has its own ways to fail.
        raise InvalidInput(
            f"it is not an .xlsx workbook, or is damaged ({type(error).__name__}: {quoted(str(error))}). "
            "Save it as .xlsx or CSV"
        ) from error


def _sheets_of(file: Path, stack: ExitStack) -> list[Source]:
    require("openpyxl", "reading a workbook")
    import openpyxl

    with damage_named():
        book = openpyxl.load_workbook(stack.enter_context(file.open("rb")), read_only=True, data_only=True)
        sheets = [
            sheet
            for sheet in book.worksheets
            if any(any(cell is not None for cell in row) for row in _rows(sheet, values_only=True))
        ]
    # The only sheet of a workbook that is named like a profile is that profile.
    by_file = len(sheets) == 1 and _key_named(file.stem) and not _key_named(sheets[0].title)
    return [
        Source(
            file.stem if by_file else sheet.title,
            file.stem,
            f"{file}, sheet {sheet.title!r}",
            partial(read_worksheet, partial(_rows, sheet)),
        )
        for sheet in sheets
    ]


def _rows(sheet: Any, **options: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # The size that a sheet states can be wrong, either way.
    with damage_named():
        yield from sheet.iter_rows(**options)


def _key_named(name: str) -> tuple[Key, Unit | None] | None:
    """As "load.p_mw", "Load p_mw" or "load_p_kw" name it, perhaps with a unit behind."""
    for text, unit in ((name, None), without_unit(name.strip()) or (name, None)):
        words = "_".join(re.findall(r"[^\W_]+", text.lower()))
        stem, _, ending = words.rpartition("_")
        for table, column in ((table, column) for table, columns in VARYING.items() for column in columns):
            if words == f"{table}_{column}" and (unit is None or for_column(unit, column)):
                return (table, column), unit
            if stem == f"{table}_{column}".rpartition("_")[0] and (own := unit_named(ending)) and fits(own, column):
                return (table, column), own
    return None


def by_profile(
    sources: list[Source], table: str | None, column: str | None, path: Path
) -> dict[Key, list[tuple[Source, Unit | None]]]:
    """The sources of each profile, with the units in their names."""
    named = [(source, *found) for source in sources if (found := _key_named(source.name))]
    if table is not None and column is not None and sources and not named:
        return {(table, column): [(source, _unit_in(source.name)) for source in sources]}
    chosen: dict[Key, list[tuple[Source, Unit | None]]] = {}
    for source, key, unit in named:
        if table in (None, key[0]) and column in (None, key[1]):
            chosen.setdefault(key, []).append((source, unit))
    if not chosen:
        present = listed(repr(source.name) for source in sources) or "no table"
        cure = ", or pass both, as in table='load', column='p_mw'" * (column is None)
        raise InvalidInput(
            f"{path} has {present}, and nothing named like '{table or 'load'}.{column or 'p_mw'}'. Name each file or "
            f"sheet by its table and column{cure}"
        )
    if column is None and (others := [source.title for source in sources if not _key_named(source.name)]):
        warn(f"{listed(others)}: left out, since the name is not a table and a column that can vary, like 'load.p_mw'")
    return chosen


def _unit_in(name: str) -> Unit | None:
    """As in "meters_kW". A letter or two at the end of a name may be anything."""
    units = [unit for unit in units_in(name) if unit.text[0] in "kM"]
    return units[0] if len(units) == 1 else None
