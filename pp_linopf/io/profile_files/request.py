"""The keywords of `read_profiles`, checked."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import pandas as pd

from pp_linopf.arguments import flag, number, option
from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.io.profile_files.cells import cell_text
from pp_linopf.io.profile_files.units import Unit, given_unit
from pp_linopf.io.profile_files.zones import given_zone

FileLayout = Literal["wide", "long", "transposed", "days"]
StampedAt = Literal["start", "end"]
FillMethod = Literal["interpolate", "previous_week"]
OnUnknown = Literal["raise", "skip"]


@dataclass(frozen=True, kw_only=True)
class Request:
    """None leaves the answer to the file. `columns` has the elements, if any, that the user gives for each key."""

    unit: Unit | None
    tz: datetime.tzinfo | None
    columns: dict[str, tuple[Any, ...]]
    layout: FileLayout | None
    stamps: StampedAt | None
    registers: bool | None
    missing: tuple[str | float, ...] | None
    fill: FillMethod | float | None
    unknown: OnUnknown


def checked_request(
    *, unit: Any, tz: Any, columns: Any, layout: Any, stamps: Any, registers: Any, missing: Any, fill: Any, unknown: Any
) -> Request:
    if fill is not None:
        fill = (
            option("fill, unless it is a number,", fill, FillMethod) if isinstance(fill, str) else number("fill", fill)
        )
    return Request(
        unit=given_unit(unit),
        tz=given_zone(tz),
        columns=_columns(columns),
        layout=None if layout is None else option("layout", layout, FileLayout),
        stamps=None if stamps is None else option("stamps", stamps, StampedAt),
        registers=None if registers is None else flag("registers", registers),
        missing=None if missing is None else _cells("missing", missing),
        fill=fill,
        unknown=option("unknown", unknown, OnUnknown),
    )


def _cells(name: str, given: Any) -> tuple[Any, ...]:
    """One cell, or several."""
    cells = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(cell, str | Real) and not isinstance(cell, bool) for cell in cells):
        raise InvalidInput(f"{name} takes text or numbers, or a list of them, not {quoted(given)}")
    return cells


def _columns(columns: Any) -> dict[str, tuple[Any, ...]]:
    if columns is None:
        return {}
    pairs = dict(columns) if isinstance(columns, Mapping | pd.Series) else dict.fromkeys(_cells("columns", columns))
    if not pairs:
        raise InvalidInput("columns is empty: name what to take, or leave it out")
    return {cell_text(key): () if elements is None else _cells("columns", elements) for key, elements in pairs.items()}
