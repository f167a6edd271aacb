"""The rows that a user means by labels or by names."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.reading.tables import Table

_MISSING, _AMBIGUOUS = -1, -2


def rows_meant(table: Table, keys: Iterable[Any], what: str) -> Array:
    """The row of each key, which is a label, a label as text, or a `name` that one row alone has.

    Keys that are all labels are read as labels. `what` opens the messages.
    """
    if (
        isinstance(keys, pd.Index)
        and keys.dtype.kind == "i"
        and (rows := table.positions(keys.to_numpy())).min(initial=0) >= 0
    ):
        return rows  # The usual profile, which is worth a short cut.
    given = np.fromiter(keys, object)
    text = np.array([as_text(key) for key in given], object)
    by_label = _find(np.array([as_text(label) for label in table.labels], object), text)
    is_text = np.array([isinstance(key, str) for key in given], bool)
    if (by_label >= 0).all() and not is_text.any():
        return by_label
    by_name = np.where(is_text, _find(np.array([as_text(name) for name in table.words("name")], object), text), -1)
    conflict = (by_label >= 0) & (by_name >= 0) & (by_label != by_name)
    if (by_label >= 0).all():
        if conflict.any() and (by_name >= 0).all():
            warn(
                f"{what}: {_shown(given[conflict])} are labels of net.{table.name}, and names of other rows. They are "
                "read as labels; give them as whole numbers to silence this"
            )
        return by_label
    if (by_name >= 0).all():
        return by_name
    for bad, problem in (
        ((by_label < 0) & (by_name == _MISSING), "net.{table} has no label {keys}, and no {table} {keys} by name"),
        ((by_label < 0) & (by_name == _AMBIGUOUS), "several rows of net.{table} are named {keys}: use their labels"),
        (conflict, "{keys} is the label of one {table} and the name of another: use labels only, or names only"),
    ):
        if bad.any():
            raise InvalidInput(f"{what}: " + problem.format(table=table.name, keys=_shown(given[bad])))
    return np.where(by_label >= 0, by_label, by_name)


def as_text(key: Any) -> str:
    """Files give the label 3 as "3", " 3" or "3.0"."""
    text = str(key).strip()
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


def _find(known: Array, wanted: Array) -> Array:
    rows = pd.Series(np.arange(len(known)), known, int)
    rows[rows.index.duplicated(keep=False)] = _AMBIGUOUS
    rows = rows[~rows.index.duplicated() & (rows.index != "")]
    return rows.reindex(wanted, fill_value=_MISSING).to_numpy(np.intp)


def _shown(keys: Array) -> str:
    return listed(repr(key.item() if isinstance(key, np.generic) else key) for key in keys)
