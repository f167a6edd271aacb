"""Result tables whose points are computed when they are read.

A hosting or outage result has a point for each bus or branch, so all its tables would grow with the square of the net.
It keeps only what tells its points apart, such as a plant's size, and solves their power flows again on demand.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from operator import attrgetter
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, Deferred, Unopened, pieces
from pp_linopf.memory import freeing_promptly, refuse_unless_it_fits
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
        return self.point(row).inputs_at(0) if isinstance(self.inputs, Unopened) else super().inputs_at(row)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (ResultTables,), vars(self.plain())


def on_demand(tabulate: Tabulate, outline: ResultTables, buses: int, solved: Array, samples: Array) -> ResultTables:
    """`outline` is the result without its columns, inputs and facts. Its net has so many `buses`.

    `solved` marks the points that have an answer. The `samples` among them must have every column, input and fact.
    """
    count, sample = len(outline.points), cache(partial(tabulate, samples))
    if count == 1:
        return sample()
    rows = [np.arange(count)[part] for part in pieces(count, max(_BUSES_IN_A_BLOCK // buses, 1))]
    block = lru_cache(len(rows) if len(rows) <= _BLOCKS_KEPT else 1)(lambda number: tabulate(rows[number]))

    def of_each_block(read: Callable[[ResultTables], Any]) -> list[Any]:
        if len(rows) <= _BLOCKS_KEPT:
            return [read(block(number)) for number in range(len(rows))]
        found = []
        with freeing_promptly() as free:
            for number in range(len(rows)):
                found.append(read(block(number)))
                free()
        return found

    def gathered(source: Callable[[ResultTables], Mapping[Any, Array]], key: Any) -> Array:
        cure = "Ask the study for fewer buses or cases, or take one point with apply_setpoints"
        refuse_unless_it_fits(
            2 * count * source(block(0)).get(key, solved[:1, None]).shape[1], f"{key} of all {count:,} points", cure
        )
        return joined_table(of_each_block(lambda own: source(own).get(key)), rows, count)

    def deferred(source: Callable[[ResultTables], Mapping[Any, Array]]) -> Deferred:
        return Deferred({key: partial(gathered, source, key) for key in source(sample())})

    @cache
    def overview() -> Deferred:
        return joined_facts(of_each_block(overview_facts), rows, count)

    def facts() -> Deferred:
        known = deferred(lambda own: own.facts or {})
        for quantity in QUANTITIES:
            for element in quantity.elements:
                if any(column.startswith(quantity.prefix) for column in sample().columns.get(element, ())):
                    name = fact_name(element, quantity)
                    known[name] = partial(lambda name: overview()[name], name)
        known[SOLVED] = 1.0 * solved[:, None]
        return known

    def columns() -> dict[str, Deferred]:
        return {name: deferred(partial(lambda name, own: own.columns[name], name)) for name in sample().columns}

    computed: dict[str, Any] = {
        "columns": Unopened(columns),
        "inputs": Unopened(partial(deferred, attrgetter("inputs"))),
        "facts": Unopened(facts),
    }
    return TablesOnDemand(**vars(outline) | computed, point=lru_cache(1)(lambda row: tabulate(np.array([row]))))
