"""One result's tables from those of several cases, such as the blocks or switching states of a horizon."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Deferred
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.extremes import joined_extreme
from pp_linopf.results.facts import CHARGED_PEAK, COST, EXTREME, PEAK_COST, REDISPATCH_COST, TOTAL
from pp_linopf.results.record import ResultTables
from pp_linopf.results.tables import Columns

_SUMMED = ("charging.due_mwh",)
_SAME_IN_ALL = ("charging.efficiency", "storage.start_soc_percent")


def joined_records(records: Sequence[ResultTables], rows: Sequence[Array], points: pd.Index) -> ResultTables:
    """The points of each record go to its `rows` among `points`. A point that no record has is NaN.

    Each column is joined when it is first read, so those that nobody reads take no memory.
    """

    def joined(sources: Sequence[Mapping[Any, Array]], key: Any) -> Array:
        return joined_table([source.get(key) for source in sources], rows, len(points))

    inputs, facts = [record.inputs for record in records], [record.facts or {} for record in records]
    columns: Columns = {}
    for element in records[0].columns:
        tables = [record.columns[element] for record in records]
        columns[element] = Deferred({key: partial(joined, tables, key) for key in _keys_of(tables)})
    return replace(
        records[0],
        points=points,
        columns=columns,
        inputs={key: joined(inputs, key) for key in _keys_of(inputs)},
        facts=joined_facts(facts, rows, len(points)) if any(facts) else None,
        controlled=ControlRecord.joined([record.controlled for record in records], rows, len(points)),
    )


def joined_table(parts: Sequence[Array | None], rows: Sequence[Array], count: int, vacant: float = np.nan) -> Array:
    """Of `count` points. Those of a part that is None are `vacant`."""
    given = [(own, values) for own, values in zip(rows, parts, strict=True) if values is not None]
    is_complete = sum(len(own) for own, _ in given) == count
    kind = np.result_type(*{values.dtype for _, values in given}) if is_complete else float
    table = np.full((count, given[0][1].shape[1]), 0 if is_complete else np.nan, kind)
    if not is_complete:
        table[np.concatenate(rows)] = vacant
    for own, values in given:
        table[own] = values
    return table


def joined_facts(facts: Sequence[Mapping[str, Array]], rows: Sequence[Array], count: int) -> Deferred:
    def fact(name: str) -> Array:
        parts = [own.get(name) for own in facts]
        known = [values for values in parts if values is not None]
        if name in _SAME_IN_ALL:
            return known[0]
        if name in _SUMMED:
            return np.sum(known, axis=0)
        if name in (PEAK_COST, CHARGED_PEAK):  # Each rolling window counts the peaks of those before it.
            return np.max(known, axis=0)
        if name.startswith(EXTREME):
            return joined_extreme(name, known, [own for own, part in zip(rows, parts, strict=True) if part is not None])
        # A total to which a case has nothing to add is zero there.
        return joined_table(
            parts, rows, count, 0.0 if name.startswith(TOTAL) or name in (COST, REDISPATCH_COST) else np.nan
        )

    return Deferred({name: partial(fact, name) for name in _keys_of(facts)})


def _keys_of(sources: Sequence[Mapping[Any, Any]]) -> list[Any]:
    return list(dict.fromkeys(key for source in sources for key in source))
