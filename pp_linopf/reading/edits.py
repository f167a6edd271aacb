"""A net with some rows changed or added, as a view that leaves the net itself alone."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.compact import CompactProfile
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.shapes import ShapedProfile

Cells = dict[str, Any]
"""The values of one row, by column."""

Edits = dict[str, dict[Any, Cells]]
"""By table and label. A label that the table lacks is a new row, which goes to its end."""


def merged(*parts: Edits) -> Edits:
    edits: Edits = {}
    for part in parts:
        for name, rows in part.items():
            table = edits.setdefault(name, {})
            for label, cells in rows.items():
                table[label] = table[label] | cells if label in table else cells
    return edits


def edited(tables: Tables, edits: Edits) -> pandapowerNet:
    """A search does this for each plan, so it works on the arrays that `tables` has taken out of pandas already."""
    net: pandapowerNet = copy.copy(tables.net)
    for name, rows in edits.items():
        table, labels = tables[name], list(rows)
        places = table.positions(np.array(labels))
        is_new = places < 0
        places[is_new] = table.size + np.arange(is_new.sum())
        given: dict[str, dict[int, Any]] = {column: {} for column in table.frame.columns}
        for place, cells in zip(places.tolist(), rows.values(), strict=True):
            for column, value in cells.items():
                given.setdefault(column, {})[place] = value
        index = pd.Index(np.append(table.labels, np.array(labels)[is_new]).astype(np.int64), name=table.index.name)
        columns = {
            column: _column(_present(table.frame, column) if not table.size else table.raw(column), len(index), values)
            for column, values in given.items()
        }
        net[name] = pd.DataFrame(columns, index, copy=False)
    return net


def _present(empty: pd.DataFrame, column: str) -> Array:
    return empty[column].to_numpy() if column in empty else np.empty(0)


def _column(old: Array, size: int, values: Mapping[int, Any]) -> Array:
    """Of the narrowest type that holds all. A new row without a value gets False, NaN or None."""
    if size == len(old) and not values:
        return old
    kinds, kind = set(map(type, values.values())), old.dtype.kind
    is_complete = sum(place >= len(old) for place in values) == size - len(old)
    if kind == "b" and kinds <= {bool, np.bool_}:
        column = np.zeros(size, bool)
    elif kind in "iu" and is_complete and all(issubclass(own, Integral) for own in kinds):
        column = np.zeros(size, np.int64)
    elif kind in "fiu" and all(own is type(None) or (issubclass(own, Real) and own is not bool) for own in kinds):
        column = np.full(size, np.nan)
    else:
        column = np.full(size, None, object)
    column[: len(old)] = old
    for place, value in values.items():
        column[place] = value
    return column


def for_edited(horizon: Horizon, before: Tables, edits: Edits, copies: Mapping[tuple[str, Any], Any]) -> Horizon:
    """The profiles for the edited net.

    `copies` has, for some new rows, the label of the row whose profiles they take.
    """
    overlay, compact = dict(horizon.overlay), dict(horizon.compact)
    for key in (key for key in horizon.profiled if key[0] in edits):
        table = before[key[0]]
        new = [label for label in edits[table.name] if label not in table.index]
        # A new row that copies none takes the last column, which is NaN.
        sources = table.positions(np.array([copies.get((table.name, label), -1) for label in new], np.int64))
        columns = np.append(np.arange(table.size), sources)
        if key in overlay:
            overlay[key] = np.column_stack((overlay[key], np.full(len(overlay[key]), np.nan)))[:, columns]
        else:
            compact[key] = _with_columns(compact[key], columns)
    return replace(horizon, overlay=overlay, compact=compact)


def with_profiles(horizon: Horizon, tables: Tables, profiles: Mapping[tuple[str, str], Mapping[int, Array]]) -> Horizon:
    """`profiles` has the values of some rows that have none yet, by their places in the table."""
    compact = dict(horizon.compact)
    for key, by_row in profiles.items():
        rows, values = np.array(list(by_row)), np.column_stack(list(by_row.values()))
        compact[key] = (
            compact[key].with_rows(rows, values)
            if key in compact
            else CompactProfile(values, rows, tables[key[0]].size)
        )
    return replace(horizon, compact=compact)


def as_profiles(net: pandapowerNet, horizon: Horizon, given: Mapping[tuple[str, str], Any] | None) -> dict[Any, Any]:
    """A horizon's compact profiles as a user passes them: DataFrames, unless those `given` were from shapes."""
    profiles: dict[tuple[str, str], Any] = {}
    for key, own in horizon.compact.items():
        labels = net[key[0]].index[own.rows]
        if isinstance((given or {}).get(key), ShapedProfile) and own.shape_of is not None and own.factor is not None:
            profiles[key] = ShapedProfile(horizon.steps, labels, own.shapes.copy(), own.shape_of, own.factor)
        else:
            profiles[key] = pd.DataFrame(own.of_rows(), horizon.steps, labels, copy=True)
    return profiles


def _with_columns(profile: CompactProfile, columns: Array) -> CompactProfile:
    items = pd.Index(profile.rows).get_indexer(columns)
    rows = np.flatnonzero(items >= 0)
    if profile.shape_of is None or profile.factor is None:
        shape_of, factor = items[rows], np.ones(len(rows))
    else:
        shape_of, factor = profile.shape_of[items[rows]], profile.factor[items[rows]]
    return replace(profile, rows=rows, size=len(columns), shape_of=shape_of, factor=factor)
