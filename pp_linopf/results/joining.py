"""One result's tables from those of several cases, such as the switching states of a horizon or its outages."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Deferred
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.facts import COST, REDISPATCH_COST, TOTAL
from pp_linopf.results.record import ResultTables
from pp_linopf.results.tables import Columns

_SUMMED = ("charging.due_mwh",)
_NOT_BY_POINT = ("charging.efficiency", "storage.start_soc_percent", *_SUMMED)


def joined_records(records: Sequence[ResultTables], rows: Sequence[Array], points: pd.Index) -> ResultTables:
    """The points of each record go to its `rows` among `points`. A point that no record has is NaN.

    Each column is joined when it is first read, so those that nobody reads take no memory.
    """

    def joined(sources: Sequence[Mapping[Any, Array]], key: Any, vacant: float = np.nan) -> Array:
        """The points of a record that lacks the key are `vacant`."""
        parts = [(own, source[key]) for own, source in zip(rows, sources, strict=True) if key in source]
        is_complete = sum(len(own) for own, _ in parts) == len(points)
        kind = np.result_type(*{values.dtype for _, values in parts}) if is_complete else float
        table = np.full((len(points), parts[0][1].shape[1]), 0 if is_complete else np.nan, kind)
        if not is_complete:
            table[np.concatenate(rows)] = vacant
        for own, values in parts:
            table[own] = values
        return table

    def keys_of(sources: Sequence[Mapping[Any, Any]]) -> list[Any]:
        return list(dict.fromkeys(key for source in sources for key in source))

    def fact(name: str) -> Array:
        if name not in _NOT_BY_POINT:  # A total to which a case has nothing to add is zero there.
            return joined(facts, name, 0.0 if name.startswith(TOTAL) or name in (COST, REDISPATCH_COST) else np.nan)
        known = [own[name] for own in facts if name in own]
        return np.sum(known, axis=0) if name in _SUMMED else known[0]

    inputs, facts = [record.inputs for record in records], [record.facts or {} for record in records]
    columns: Columns = {}
    for element in records[0].columns:
        tables = [record.columns[element] for record in records]
        columns[element] = Deferred({key: partial(joined, tables, key) for key in keys_of(tables)})
    return replace(
        records[0],
        points=points,
        columns=columns,
        inputs={key: joined(inputs, key) for key in keys_of(inputs)},
        facts=Deferred({name: partial(fact, name) for name in keys_of(facts)}) if any(facts) else None,
        controlled=ControlRecord.joined([record.controlled for record in records], rows, len(points)),
    )
