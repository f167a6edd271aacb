"""Defensive access to a net's tables, which collects what is wrong with them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted, warn

Overlay = Mapping[tuple[str, str], Array]
"""Values that stand in for columns, as steps x rows arrays; NaN keeps the table's own value."""

STATE_COLUMNS = ("in_service", "closed")

IDLING_TABLES = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")
"""A unit of these tables that is out of service at some steps stays in the grid, with no power at those steps. Any
other element changes the grid itself when it goes out."""

_POWER_COLUMN = re.compile(r"scaling|(min|max)_[pq](_[abc])?_(mw|mvar)")

NO_LIMIT = 1e6
"""Limits from this size on stand for "none", as in MATPOWER's files. As numbers, they would spoil the scaling."""

_ABSURD = 1e13
"""No quantity of a grid is this large in pandapower's units, and products of such numbers would overflow."""

_ROUNDING = 1e-9
"""A lower limit may pass the upper one by this much, as when both were computed from one number."""

_TRUTH = {True: 1.0, False: 0.0, "true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0, "": np.nan}
_RULES = {
    "finite": (lambda values: ~(np.abs(values) < _ABSURD), "must be a finite number of a realistic size"),
    "positive": (lambda values: ~((values > 1 / _ABSURD) & (values < _ABSURD)), "must be a positive number"),
    "not negative": (lambda values: ~((values >= 0) & (values < _ABSURD)), "must be a number of zero or more"),
}


@dataclass(frozen=True)
class Remark:
    """What is wrong or doubtful about some rows. Only later is it known which of them matter."""

    table: Table
    rows: Array
    text: str


def messages(remarks: list[str | Remark]) -> list[str]:
    texts = []
    for remark in remarks:
        if isinstance(remark, str):
            texts.append(remark)
        elif (rows := remark.rows & remark.table.matters).any():
            texts.append(f"{remark.table.name} {listed(remark.table.labels[rows])}: {remark.text}")
    return list(dict.fromkeys(texts))


def overlaid(below: Overlay, above: Overlay) -> dict[tuple[str, str], Array]:
    """The columns of `above`, with the values of `below` where they have none."""
    return {key: np.where(np.isnan(own), below.get(key, np.nan), own) for key, own in above.items()}


class Tables:
    """A net's tables with their overlay. `errors` become one error, and each of `warnings` a warning."""

    def __init__(self, net: pandapowerNet, overlay: Overlay | None = None) -> None:
        if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
            raise InvalidInput(f"net must be a pandapower net, not {type(net).__name__}")
        options = net.get("user_pf_options")
        if options is not None and not isinstance(options, Mapping):
            raise InvalidInput(f"net.user_pf_options must be a dict, not {quoted(options)}")
        self.net = net
        self.overlay = overlay or {}
        self.options: Mapping[str, Any] = options or {}
        self.errors: list[str | Remark] = []
        self.warnings: list[str | Remark] = []
        self._tables: dict[str, Table] = {}
        self.arrays: dict[str, dict[Any, Array]] = {}
        """By table, the columns that have been taken out of pandas. Variants share them."""

    def variant(self, overlay: Overlay, net: pandapowerNet | None = None) -> Tables:
        """The same arrays under another overlay. Of a `net` with added rows, only the tables that grew are read."""
        other = Tables(self.net if net is None else net, overlay)
        other.arrays = {name: own for name, own in self.arrays.items() if other.net.get(name) is self.net.get(name)}
        return other

    def __getitem__(self, name: str) -> Table:
        if name not in self._tables:
            self._tables[name] = Table(self, name)
        return self._tables[name]

    def has_rows(self, name: str) -> bool:
        """Quicker than opening a table that most nets leave empty."""
        frame = self.net.get(name)
        return frame is not None and (not isinstance(frame, pd.DataFrame) or len(frame.index) > 0)

    def raise_errors(self) -> None:
        errors = messages(self.errors)
        if len(errors) == 1:
            raise InvalidInput(errors[0])
        if errors:
            raise InvalidInput(f"{len(errors)} problems in the input:\n- " + "\n- ".join(errors))

    def issue_warnings(self) -> None:
        for message in messages(self.warnings):
            warn(message)

    def excused_rows(self) -> dict[str, Array]:
        """By table, the rows with a bad value that cannot matter."""
        excused: dict[str, Array] = {}
        for remark in self.errors:
            if isinstance(remark, Remark) and (rows := remark.rows & ~remark.table.matters).any():
                excused[remark.table.name] = rows | excused.get(remark.table.name, False)
        return excused


class Table:
    """One table. Missing columns, None, NA and any dtype read as NaN or as the default."""

    def __init__(self, tables: Tables, name: str) -> None:
        self.tables, self.name = tables, name
        frame = tables.net.get(name)
        if frame is not None and not isinstance(frame, pd.DataFrame):
            raise InvalidInput(f"net.{name} must be a DataFrame, not {type(frame).__name__}")
        self.frame: pd.DataFrame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame()
        self.index = self.frame.index
        self.labels: Array = self.index.to_numpy()
        self.size = len(self.labels)
        self._columns = set(self.frame.columns.tolist()) if self.size else set()
        self._cache = tables.arrays.setdefault(name, {})
        self.live: Array = np.ones(self.size, bool)
        """The rows that are in service."""
        self.matters = self.live
        """The rows whose values can change the result. Remarks on the others are dropped."""
        self.metered: set[int] = set()
        """The rows whose result a controller reads."""
        if self.size and not self.index.is_unique:
            twice = listed(self.labels[self.index.duplicated()])
            raise InvalidInput(f"{name} {twice}: the label is used twice: give each row its own")
        if len(self._columns) < len(self.frame.columns) and self.size:
            raise InvalidInput(
                f"{name}: columns {listed(self.frame.columns[self.frame.columns.duplicated()])} occur twice"
            )
        if self.size and "in_service" in self:
            known = len(tables.errors)
            live = self.flags("in_service", None)
            # A row that is neither in nor out of service always matters, so that error is worded at once.
            tables.errors[known:] = messages(tables.errors[known:])
            self.live = self.matters = live

    def __contains__(self, column: str) -> bool:
        return column in self._columns or (self.name, column) in self.tables.overlay

    def refuse(self, rows: Any, text: str) -> None:
        if rows.any():
            self.tables.errors.append(Remark(self, rows if rows.ndim == 1 else rows.any(axis=0), text))

    def warn(self, rows: Any, text: str) -> None:
        if rows.any():
            self.tables.warnings.append(Remark(self, rows if rows.ndim == 1 else rows.any(axis=0), text))

    def raw(self, column: str) -> Array:
        if column not in self._columns:
            return np.full(self.size, np.nan)
        if column not in self._cache:
            self._cache[column] = self.frame[column].to_numpy()
        return self._cache[column]

    def numbers(self, column: str, default: Any = np.nan, must: str | None = None, where: Any = True) -> Array:
        """The column as floats. `must` names a rule that the rows `where` have to meet."""
        raw = self.raw(column)
        if raw.dtype.kind in "fiub":
            values = raw.astype(float)
        else:
            missing = pd.isna(raw)
            values = np.full(self.size, np.nan)
            if not missing.all():
                values[~missing] = [as_number(cell) for cell in raw[~missing].astype(object)]
                self.refuse(np.isnan(values) & ~missing, f"{column} must be a number")
        return self._checked(column, np.where(np.isnan(values), default, values), must, where)

    def series(self, column: str, default: Any = np.nan, must: str | None = None, where: Any = True) -> Array:
        """The column over time: steps x rows where it has a profile, else 1 x rows."""
        values = self.numbers(column, default)[None]
        profile = self.tables.overlay.get((self.name, column))
        if profile is not None:
            if column in ("p_mw", "q_mvar") and _is_complete_and_valid(profile, must):
                return np.broadcast_to(profile, profile.shape)  # Read-only, to save copying a year of it.
            values = np.where(np.isnan(profile), values, profile)
        if (self.name, "in_service") in self.tables.overlay and _POWER_COLUMN.fullmatch(column):
            values = np.where(self.idles, 0.0, values)
        return self._checked(column, values, must, where)

    @property
    def idles(self) -> Array:
        """Steps x rows: where a profile takes a unit out of service."""
        profile = self.tables.overlay.get((self.name, "in_service"))
        if profile is None or self.name not in IDLING_TABLES:
            return np.zeros((1, self.size), bool)
        return np.asarray((profile == 0) & self.live)

    def is_profiled(self, column: str) -> Array:
        profile = self.tables.overlay.get((self.name, column))
        return np.zeros(self.size, bool) if profile is None else ~np.isnan(profile[0])

    def _checked(self, column: str, values: Array, must: str | None, where: Any) -> Array:
        if must is None:
            return values
        breaks, text = _RULES[must]
        bad = breaks(values)
        if not bad.any():
            return values
        self.refuse(bad & where, f"{column} {text}")
        return np.where(bad, 1.0, values)

    def limit(self, column: str, off: float = np.inf) -> Array:
        """A limit over time. It is `off`, plus or minus infinity, where it is missing or huge."""
        values = self.series(column, off)
        return np.where(values * np.sign(off) >= NO_LIMIT, off, values) if column in self else values

    def span(self, low: str, high: str, where: Any = True) -> tuple[Array, Array]:
        """A pair of limits over time, infinite where they are off."""
        lower, upper = self.limit(low, -np.inf), self.limit(high)
        if low in self or high in self:
            crossed = lower > upper
            bad = (lower > upper + _ROUNDING) | (lower >= _ABSURD) | (upper <= -_ABSURD)
            self.refuse(bad & where, f"{low} is above {high}: lower the one or raise the other")
            if crossed.any():
                lower = np.minimum(lower, upper)
        return lower, upper

    def flags(self, column: str, default: Any) -> Array:
        """The column as booleans. With no default, a missing value is an error."""
        raw = self.raw(column)
        if raw.dtype.kind == "b" and (self.name, column) not in self.tables.overlay:
            return raw.copy()
        if raw.dtype.kind in "fiub":
            values = raw.astype(float)
        else:
            values = np.array(
                [np.nan if gone else as_truth(cell) for cell, gone in zip(raw, pd.isna(raw), strict=True)]
            )
        if (self.name, column) in self.tables.overlay:
            stand_in = self.tables.overlay[self.name, column].max(axis=0)  # True if it is so at any step.
            if column == "in_service" and self.name in IDLING_TABLES:
                # Such a unit stays in the grid, and `idles` zeroes its power. So all parts of a horizon have it.
                stand_in = np.where(np.isnan(stand_in), np.nan, 1.0)
            values = np.where(np.isnan(stand_in), values, stand_in)
        missing = np.isnan(values)
        self.refuse((values != 0) & (values != 1) & (~missing | (default is None)), f"{column} must be True or False")
        return np.where(missing, False if default is None else default, values == 1)

    def words(self, column: str) -> Array:
        """The column as objects, with "" where it is empty."""
        if (column, str) not in self._cache:
            words = self._cache[column, str] = self.raw(column).astype(object)
            words[pd.isna(words)] = ""
        return self._cache[column, str].copy()

    def positions(self, labels: Array) -> Array:
        """The row of each label, or -1."""
        if labels.dtype.kind not in "iuf":
            labels = np.fromiter((cell if isinstance(cell, Real | str) else None for cell in labels), object)
        if not self.size or labels.dtype.kind not in "iu" or self.labels.dtype.kind not in "iu":
            return self.index.get_indexer(labels).astype(np.intp)
        own, order = self.labels.astype(np.int64), np.argsort(self.labels)
        rows = order[np.searchsorted(own, labels.astype(np.int64), sorter=order) % self.size]
        return np.where(own[rows] == labels, rows, -1)

    def rows_of(self, column: str, target: str, where: Any = True) -> Array:
        """The row of `target` to which each entry refers, or -1."""
        if not self.size:
            return np.empty(0, np.intp)
        if (column, target) not in self._cache:
            self._cache[column, target] = self.tables[target].positions(self.raw(column))
        rows = self._cache[column, target]
        self.refuse((rows < 0) & where, f"{column} refers to a {target} that does not exist")
        return rows


def _is_complete_and_valid(profile: Array, must: str | None) -> bool:
    extremes = np.array([profile.min(initial=np.inf), profile.max(initial=-np.inf)])
    return not np.isnan(extremes).any() and (must is None or not _RULES[must][0](extremes).any())


def as_number(cell: Any) -> float:
    """A cell of any type as a number, or NaN."""
    try:
        return np.nan if isinstance(cell, complex) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def as_truth(cell: Any) -> float:
    """1 for true, 0 for false, NaN for empty text, and 2 for anything else."""
    key = cell.strip().lower() if isinstance(cell, str) else cell
    return _TRUTH.get(key, 2.0) if pd.api.types.is_scalar(key) else 2.0
