"""`read_profiles`: each file and sheet is read, and the parts of each profile are joined."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.io.profile_files.columns import NoTable
from pp_linopf.io.profile_files.frames import Part, Wanted, profile_from
from pp_linopf.io.profile_files.headers import Headers
from pp_linopf.io.profile_files.joining import joined, side_by_side
from pp_linopf.io.profile_files.meters import NoElement
from pp_linopf.io.profile_files.request import (
    FileLayout,
    FillMethod,
    OnUnknown,
    Request,
    StampedAt,
    checked_request,
)
from pp_linopf.io.profile_files.sources import Key, Source, about, by_profile, sources_in
from pp_linopf.io.profile_files.units import Unit, for_column
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.profiles import VARYING, held_over, is_price
from pp_linopf.writing import PathLike, as_path

__all__ = ["read_profiles", "side_by_side"]


def read_profiles(
    path: PathLike,
    net: pandapowerNet,
    table: str | None = None,
    column: str | None = None,
    *,
    unit: str | None = None,
    tz: Any = None,
    columns: Iterable[Any] | Mapping[Any, Any] | None = None,
    layout: FileLayout | None = None,
    stamps: StampedAt | None = None,
    registers: bool | None = None,
    missing: Iterable[str | float] | str | float | None = None,
    fill: FillMethod | float | None = None,
    unknown: OnUnknown = "raise",
) -> dict[Key, pd.DataFrame]:
    """Read time series from CSV or Excel files, as meter portals and markets export them.

    The layout, the separator, the decimal mark, the encoding, the date format and any title are found from the file. A
    clear file needs no keyword. For an unclear one, the message names the keyword that settles it, or else what to
    change in the file.

    Parameters
    ----------
    path : str or Path
        One CSV file, a workbook, or a folder of such files. Sheets and files may be named like `load.p_mw`, or after
        their meter, and so may a folder or its subfolders.
    net : pandapowerNet
        The net whose elements the meters name: by label, or by name in any letter case. It is not changed. A single
        series needs no name if the table has one element, and a single price goes to every ext_grid.
    table : str or None, default None
        The table that the file is about, such as "load". None takes it from the names of the files or sheets. If
        those are named like `load.p_mw`, giving it picks some of them.
    column : str or None, default None
        The column that the file holds, such as "p_mw". None works as for `table`.
    unit : str or None, default None
        Such as "kW", "kWh", "%" or "ct/kWh", if the file does not state it. "kW" also means kvar for reactive power.
        With None and no unit in the file, the values are in the column's own unit.
    tz : str, tzinfo or None, default None
        The time zone, such as "Europe/Berlin". Local times across a clock change need it.
    columns : list, dict or None, default None
        What to take: headers, meter numbers, kinds of reading such as "Import", or names of files. A dict also gives
        each one's element, a list of elements, or None to only pick it. The header of a column of times picks that
        one among several. None takes all.
    layout : {"wide", "long", "transposed", "days"} or None, default None
        A column for each meter, a row for each meter and time, a row for each meter, or a row for each day. None finds
        it.
    stamps : {"start", "end"} or None, default None
        Which end of its step a time marks. None takes the start, unless the file says otherwise. The result always
        labels a step by its start.
    registers : bool or None, default None
        True for meter readings, whose differences are the energies. A reset leaves a gap. None refuses what looks
        like such readings.
    missing : list, str, float or None, default None
        Codes that mean no value, such as -9999 or "n/e". Others that look like one get a warning, except with `[]`.
    fill : {"interpolate", "previous_week"}, float or None, default None
        What gaps and missing rows get. A number is in the file's unit. None leaves them.
    unknown : {"raise", "skip"}, default "raise"
        What to do with meters that the net lacks.

    Returns
    -------
    dict
        A DataFrame for each (table, column), as the studies take it. Its columns are labels, and its index the times.

    Raises
    ------
    InvalidInput
        If a file cannot be read, is ambiguous or damaged, names an unknown element, or is larger than 8 GB.

    Warns
    -----
    LinopfWarning
        If values are missing or were filled, the stamps seem to be ends, a value seems to be a code, or a file, a
        sheet or a row is left out.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pp_linopf as lo
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "meters.csv")
    ...     _ = file.write_text("Zeit;0 [kW]\\n13.06.2026 12:00;85,5\\n13.06.2026 12:15;90,0")
    ...     profiles = lo.read_profiles(file, lo.networks.case33bw(), "load", "p_mw")
    >>> profiles["load", "p_mw"][0].round(4).tolist()
    [0.0855, 0.09]
    """
    tables = Tables(net)
    request = checked_request(
        unit=unit, tz=tz, columns=columns, layout=layout, stamps=stamps, registers=registers, missing=missing,
        fill=fill, unknown=unknown,
    )  # fmt: skip
    _check_key(table, column)
    file, profiles, keys_found = as_path("path", path), {}, set[str]()
    on_offer: dict[str, None] = {}
    with ExitStack() as stack:
        chosen = by_profile(list(sources_in(file, stack)), table, column, file)
        if request.unit is not None and not any(for_column(request.unit, key[1]) for key in chosen):
            raise InvalidInput(f"unit={unit!r} is no unit of {listed('.'.join(key) for key in chosen)}")
        for key, sources in chosen.items():
            reader = _Reader(Headers(tables[key[0]], request.columns), key[1], request, keys_found)
            parts = reader.parts(sources)
            on_offer |= reader.on_offer
            if parts:
                title = next(iter(parts)) if len(parts) == 1 else str(file)
                frame, labels = joined(key, parts, request.fill, title), tables[key[0]].index
                # Files with the elements in their headers keep their order, which released calls rely on.
                in_order = frame.columns if reader.has_named_headers else labels[labels.isin(frame.columns)]
                profiles[key] = frame if frame.columns.equals(in_order) else frame[in_order]
    if lacking := [quoted(key) for key in request.columns if key not in keys_found]:
        raise InvalidInput(
            f"{file} has no header, meter or file {listed(lacking)}, which columns= names. It has "
            f"{listed(map(quoted, filter(None, on_offer)), 12)}"
        )
    if not profiles:
        raise InvalidInput(f"{file}: no values are left, since no row has all that columns= names")
    return _with_prices_held(profiles)


class _Reader:
    """Reads the files and sheets of one profile."""

    def __init__(self, headers: Headers, column: str, request: Request, keys_found: set[str]) -> None:
        self.headers, self.column, self.request, self.keys_found = headers, column, request, keys_found
        self.has_named_headers = False
        self.on_offer: dict[str, None] = {}
        """The names of files and the headers that `columns=` could take, in their order."""

    def parts(self, sources: list[tuple[Source, Unit | None]]) -> dict[str, Part]:
        """Tables that name no element are left out beside those that do. On their own, they may be one price."""
        self.on_offer |= dict.fromkeys(source.series for source, _ in sources if len(sources) > 1)
        if by_name := [own for own in sources if any(map(self.headers.chosen, own[0].names))]:
            self._warn_of_other_months([source for source, _ in sources])
            sources = by_name
        parts, unnamed = self._read_all(sources, alone=len(sources) == 1)
        if not parts and len(sources) > 1 and any(isinstance(error, NoElement) for error in unnamed.values()):
            parts, named = self._read_all(sources, alone=True)
            unnamed = named if parts else unnamed
        errors = sorted(unnamed.values(), key=lambda error: isinstance(error, NoTable))
        if errors and not parts:
            raise InvalidInput(str(errors[0]))
        if self.request.unknown == "skip":
            unnamed = {title: error for title, error in unnamed.items() if not isinstance(error, NoElement)}
        for error in unnamed.values():
            is_a_meter = isinstance(error, NoElement) and not self.has_named_headers
            if is_a_meter or not (self.has_named_headers or isinstance(error, NoTable)):
                raise InvalidInput(str(error))
        if unnamed:
            warn(f"{listed(unnamed)}: left out, since no header names a {self.headers.table.name}")
        return parts

    def _warn_of_other_months(self, sources: list[Source]) -> None:
        """Whoever gives one month's file its element means the meter's other months too."""
        keys = {source: list(filter(None, map(self.headers.chosen, source.names))) for source in sources}
        given = {source.series for source in sources if any(self.request.columns[key] for key in keys[source])}
        if others := [source for source in sources if source.series in given and not keys[source]]:
            warn(
                f"{listed(source.title for source in others)}: left out, since columns= names only another part of "
                f"{quoted(others[0].series)}. Use that name as the key to take all parts, or read one file alone"
            )

    def _how_to_leave_out(self, source: Source, error: InvalidInput, sources: list[Source]) -> str:
        """For what may be a sheet of notes among those of meters."""
        others = dict.fromkeys(own.series for own in sources if own.series != source.series)
        names = [name for name in others if self.headers.knows(name)] or list(others) * isinstance(error, NoTable)
        if not names or self.headers.knows(source.series):
            return ""
        return f". To leave it out, name what to take, as in columns=[{listed(map(quoted, names))}]"

    def _read_all(
        self, sources: list[tuple[Source, Unit | None]], *, alone: bool
    ) -> tuple[dict[str, Part], dict[str, InvalidInput]]:
        """Also why tables that name no element could not be read."""
        parts, unnamed = dict[str, Part](), dict[str, InvalidInput]()
        for source, named in sources:
            units = tuple(filter(None, (for_column(each, self.column) for each in (self.request.unit, named) if each)))
            wanted = Wanted(
                source=source.title, names=[*source.names, source.series], alone=alone, headers=self.headers,
                column=self.column, units=units, request=self.request, keys_found=self.keys_found,
            )  # fmt: skip
            with about(source.title):
                sheet = source.read(self.headers, self.request)
            across = set(sheet.layout.across)
            self.on_offer |= {header: None for n, header in enumerate(sheet.layout.header) if n not in across}
            self.has_named_headers |= any(map(self.headers.read, sheet.layout.header)) and not sheet.layout.across
            try:
                with about(source.title):
                    part = profile_from(sheet, wanted)
            except InvalidInput as error:
                is_named = sheet.layout.known or any(map(self.headers.knows, (source.name, source.series)))
                if is_named and not isinstance(error, NoElement):
                    cure = self._how_to_leave_out(source, error, [own for own, _ in sources])
                    raise InvalidInput(f"{error}{cure}") from None
                unnamed[source.title] = error
            else:
                parts |= {} if part is None else {source.title: part}
        return parts, unnamed


def _check_key(table: Any, column: Any) -> None:
    if table is not None and (not isinstance(table, str) or table not in VARYING):
        raise InvalidInput(f"table must be one of {listed(VARYING, 20)}, not {quoted(table)}")
    if column is not None and (table is None or column not in VARYING[table]):
        choices = "needs a table too" if table is None else f"must be one of {listed(VARYING[table], 20)}"
        raise InvalidInput(f"column {choices}, and is {quoted(column)}")


def _with_prices_held(profiles: dict[Key, pd.DataFrame]) -> dict[Key, pd.DataFrame]:
    """Over the steps of the meters that came with them. A study does the same for prices from another call."""
    steps = next((frame.index for key, frame in profiles.items() if not is_price(key)), None)
    for key in [key for key in profiles if is_price(key) and steps is not None]:
        profiles[key] = held_over(profiles[key], steps, f"{'.'.join(key)} and the other profiles")
    return profiles
