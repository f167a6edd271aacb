"""Result tables whose points are computed when they are read.

A hosting or outage result has a point for each bus or branch, so all its tables would grow with the square of the net.
It keeps only what tells its points apart, such as a plant's size, and solves their power flows again on demand.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Deferred, pieces
from pp_linopf.memory import refuse_unless_it_fits
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.extremes import QUANTITIES, fact_name
from pp_linopf.results.facts import SOLVED
from pp_linopf.results.joining import joined_facts, joined_table
from pp_linopf.results.keeping import overview_facts
from pp_linopf.results.record import ResultTables

_BUSES_IN_A_BLOCK = 300_000
"""Buses times points that are computed at once."""

_BLOCKS_KEPT = 10
"""Up to this many blocks are all kept once they are computed. Of more, only the latest is."""

Tabulate = Callable[[Array], ResultTables]
"""From the numbers of some points to their tables."""


@dataclass(frozen=True, kw_only=True)
class TablesOnDemand(ResultTables):
    """`point` gives one point's tables, so that reading it computes no other."""

    point: Callable[[int], ResultTables]

    def row_of(self, name: str, row: int) -> Deferred:
        return self.point(row).row_of(name, 0)

    def inputs_at(self, row: int) -> dict[tuple[str, str], Array]:
        # `verify` puts further inputs in, and then they are no longer deferred.
        return self.point(row).inputs_at(0) if isinstance(self.inputs, Deferred) else super().inputs_at(row)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (ResultTables,), vars(self.plain())


def on_demand(
    tabulate: Tabulate, points: pd.Index, solved: Array, samples: Array, controlled: ControlRecord | None
) -> ResultTables:
    """The points `samples` must between them have every column, input and fact that any point has."""
    if len(points) == 1:
        return tabulate(np.zeros(1, np.intp))
    sample = tabulate(samples)
    length = max(_BUSES_IN_A_BLOCK // len(sample.labels["bus"]), 1)
    rows = [np.arange(len(points))[part] for part in pieces(len(points), length)]
    block = lru_cache(len(rows) if len(rows) <= _BLOCKS_KEPT else 1)(lambda number: tabulate(rows[number]))

    def gathered(width: int, source: Callable[[ResultTables], Mapping[Any, Array]], key: Any) -> Array:
        cure = "Ask the study for fewer buses or cases, or read one point with apply_setpoints"
        refuse_unless_it_fits(2 * len(points) * width, f"{key} of all {len(points):,} points", cure)
        return joined_table([source(block(number)).get(key) for number in range(len(rows))], rows, len(points))

    @cache
    def overview() -> Deferred:
        return joined_facts([overview_facts(block(number)) for number in range(len(rows))], rows, len(points))

    def of_element(name: str) -> Deferred:
        column = partial(gathered, len(sample.labels[name]), lambda own: own.columns[name])
        return Deferred({key: partial(column, key) for key in sample.columns[name]})

    facts = Deferred({name: partial(gathered, 1, lambda own: own.facts or {}, name) for name in sample.facts or {}})
    for quantity in QUANTITIES:
        for element in quantity.elements:
            if any(column.startswith(quantity.prefix) for column in sample.columns.get(element, ())):
                name = fact_name(element, quantity)
                facts[name] = partial(lambda name: overview()[name], name)
    facts[SOLVED] = 1.0 * solved[:, None]
    inputs: Any = {
        key: partial(gathered, own.shape[1], lambda own: own.inputs, key) for key, own in sample.inputs.items()
    }
    own: dict[str, Any] = {
        "points": points,
        "columns": {name: of_element(name) for name in sample.columns},
        "inputs": Deferred(inputs),
        "facts": facts,
        "controlled": controlled,
    }
    return TablesOnDemand(**vars(sample) | own, point=lru_cache(1)(lambda row: tabulate(np.array([row]))))
