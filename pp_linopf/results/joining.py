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
    for element in _keys_of([record.columns for record in records]):
        tables = [record.columns.get(element, {}) for record in records]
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


def at_points(record: ResultTables, rows: Array) -> ResultTables:
    """Some points of a result that has all its columns."""

    def cut(source: Mapping[Any, Array], key: Any) -> Array:
        return source[key][rows] if len(source[key]) == len(record.points) else source[key]

    controlled, facts = record.controlled, record.facts or {}
    return replace(
        record,
        points=record.points[rows],
        columns={name: Deferred({key: partial(cut, own, key) for key in own}) for name, own in record.columns.items()},
        inputs={key: cut(record.inputs, key) for key in record.inputs},
        facts=Deferred({key: partial(cut, facts, key) for key in facts}),
        controlled=controlled and replace(controlled, before=controlled.before[rows], after=controlled.after[rows]),
    )


def with_labels(record: ResultTables, labels: dict[str, pd.Index]) -> ResultTables:
    """For the same net with more or fewer rows at the end of its tables. Further rows are NaN."""

    def resized(source: Mapping[Any, Array], key: Any, element: str) -> Array:
        values, size = source[key], len(labels[element])
        more = size - values.shape[1]
        return values[:, :size] if more <= 0 else np.hstack((values, np.full((len(values), more), np.nan)))

    columns: Columns = {}
    for name in (name for name in labels if name in record.columns or not record.is_partial):
        own = record.columns.get(name, {})
        columns[name] = Deferred({key: partial(resized, own, key, name) for key in own})
    old = record.facts or {}
    facts = Deferred({key: partial(old.__getitem__, key) for key in old})
    for key in (key for key in old if key.startswith(EXTREME)):
        facts[key] = partial(resized, old, key, key.split(".")[1])  # type: ignore[assignment]
    inputs = {
        key: resized(record.inputs, key, key[0]) if key[0] in labels else own for key, own in record.inputs.items()
    }
    return replace(record, labels=labels, columns=columns, inputs=inputs, facts=facts)
