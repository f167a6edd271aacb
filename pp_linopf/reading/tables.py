"""Defensive access to a net's tables, which collects what is wrong with them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, warn

Overlay = Mapping[tuple[str, str], Array]
"""Values that stand in for columns, as steps x rows arrays; NaN keeps the table's own value."""

_TRUTH = {True: 1.0, False: 0.0, "true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0, "": np.nan}
_RULES = {
    "finite": (lambda values: ~np.isfinite(values), "must be a finite number"),
    "positive": (lambda values: ~(np.isfinite(values) & (values > 0)), "must be a positive number"),
    "not negative": (lambda values: ~(np.isfinite(values) & (values >= 0)), "must be a number of zero or more"),
}


class Tables:
    """A net's tables with their overlay, and the findings so far."""

    def __init__(self, net: Any, overlay: Overlay | None = None) -> None:
        if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
            raise InvalidInput(f"net must be a pandapower net, not {type(net).__name__}")
        self.net = net
        self.overlay = overlay or {}
        self.options: Mapping[str, Any] = net.get("user_pf_options") or {}
        self.findings: list[str] = []
        self.doubts: list[str] = []
        self._tables: dict[str, Table] = {}

    def __getitem__(self, name: str) -> Table:
        if name not in self._tables:
            self._tables[name] = Table(self, name)
        return self._tables[name]

    def raise_findings(self) -> None:
        findings = list(dict.fromkeys(self.findings))
        if len(findings) == 1:
            raise InvalidInput(findings[0])
        if findings:
            raise InvalidInput(f"{len(findings)} problems in the input:\n- " + "\n- ".join(findings))

    def issue_warnings(self) -> None:
        for doubt in dict.fromkeys(self.doubts):
            warn(doubt)


class Table:
    """One table. Missing columns, None, NA and any dtype read as NaN or as the default."""

    def __init__(self, tables: Tables, name: str) -> None:
        self.tables, self.name = tables, name
        frame = tables.net.get(name)
        self.frame: pd.DataFrame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame()
        self.index = self.frame.index
        self.labels: Array = self.index.to_numpy()
        self.size = len(self.labels)
        self._columns = set(self.frame.columns.tolist()) if self.size else set()
        self._cache: dict[str, Array] = {}
        self._rows: dict[tuple[str, str], Array] = {}
        self.live: Array = np.ones(self.size, bool)
        """The rows whose values matter, and so are checked."""
        if self.size and not self.index.is_unique:
            self.complain(self.index.duplicated(), "the label is used twice: give each row its own")
            tables.raise_findings()
        if len(self._columns) < len(self.frame.columns) and self.size:
            raise InvalidInput(
                f"{name}: columns {listed(self.frame.columns[self.frame.columns.duplicated()])} occur twice"
            )
        if "in_service" in self._columns:
            self.live = self.flags("in_service", None)

    def __contains__(self, column: str) -> bool:
        return column in self._columns or (self.name, column) in self.tables.overlay

    def complain(self, rows: Any, text: str) -> None:
        if (message := self._about(rows, text)) is not None:
            self.tables.findings.append(message)

    def doubt(self, rows: Array, text: str) -> None:
        if (message := self._about(rows, text)) is not None:
            self.tables.doubts.append(message)

    def _about(self, rows: Array, text: str) -> str | None:
        if not rows.any():
            return None
        rows = (rows if rows.ndim == 1 else rows.any(axis=0)) & self.live
        return f"{self.name} {listed(self.labels[rows])}: {text}" if rows.any() else None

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
                values[~missing] = pd.to_numeric(raw[~missing], errors="coerce")
                self.complain(np.isnan(values) & ~missing, f"{column} must be a number")
        return self._checked(column, np.where(np.isnan(values), default, values), must, where)

    def series(self, column: str, default: Any = np.nan, must: str | None = None, where: Any = True) -> Array:
        """The column over time: steps x rows where it has a profile, else 1 x rows."""
        values = self.numbers(column, default)[None]
        profile = self.tables.overlay.get((self.name, column))
        if profile is not None:
            values = np.where(np.isnan(profile), values, profile)
        return self._checked(column, values, must, where)

    def _checked(self, column: str, values: Array, must: str | None, where: Any) -> Array:
        if must is None:
            return values
        breaks, text = _RULES[must]
        bad = breaks(values)
        if not bad.any():
            return values
        self.complain(bad & where, f"{column} {text}")
        return np.where(bad, 1.0, values)

    def span(self, low: str, high: str, where: Any = True) -> tuple[Array, Array]:
        """A pair of limits over time, infinite where they are off."""
        lower, upper = self.series(low, -np.inf), self.series(high, np.inf)
        if low in self or high in self:
            bad = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
            self.complain(bad & where, f"{low} is above {high}: lower the one or raise the other")
        return lower, upper

    def flags(self, column: str, default: Any) -> Array:
        """The column as booleans. With no default, a missing value is a finding."""
        raw = self.raw(column)
        if raw.dtype.kind == "b" and (self.name, column) not in self.tables.overlay:
            return raw.copy()
        if raw.dtype.kind in "fiub":
            values = raw.astype(float)
        else:
            keys = ["" if gone else cell for cell, gone in zip(raw, pd.isna(raw), strict=True)]
            values = np.array([_TRUTH.get(key.strip().lower() if isinstance(key, str) else key, 2.0) for key in keys])
        if (self.name, column) in self.tables.overlay:
            stand_in = self.tables.overlay[self.name, column][0]
            values = np.where(np.isnan(stand_in), values, stand_in)
        missing = np.isnan(values)
        self.complain((values != 0) & (values != 1) & (~missing | (default is None)), f"{column} must be True or False")
        return np.where(missing, False if default is None else default, values == 1)

    def words(self, column: str) -> Array:
        """The column as objects, with "" where it is empty."""
        raw = self.raw(column).astype(object)
        raw[pd.isna(raw)] = ""
        return raw

    def positions(self, labels: Array) -> Array:
        """The row of each label, or -1."""
        if not self.size or labels.dtype.kind not in "iu" or self.labels.dtype.kind not in "iu":
            return self.index.get_indexer(labels).astype(np.intp)
        own, order = self.labels.astype(np.int64), np.argsort(self.labels)
        rows = order[np.searchsorted(own, labels.astype(np.int64), sorter=order) % self.size]
        return np.where(own[rows] == labels, rows, -1)

    def rows_of(self, column: str, target: str, where: Any = True) -> Array:
        """The row of `target` to which each entry refers, or -1."""
        if not self.size:
            return np.empty(0, np.intp)
        if (column, target) not in self._rows:
            self._rows[column, target] = self.tables[target].positions(self.raw(column))
        rows = self._rows[column, target]
        self.complain((rows < 0) & where, f"{column} refers to a {target} that does not exist")
        return rows
