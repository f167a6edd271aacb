"""Each bus's lowest and highest voltage, and each branch's highest loading, with the points at which they occur.

An extreme is an array of two rows and a column for each element: the value, and the number of the first point that has
it. Both are NaN for an element that never has a value.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.results.facts import BRANCHES, EXTREME
from pp_linopf.results.naming import Names
from pp_linopf.results.record import ResultTables


class Quantity(NamedTuple):
    """It is in the result columns of the `elements` that start with `prefix`. `sign` is -1 if its lowest is wanted."""

    name: str
    unit: str
    sign: float
    elements: tuple[str, ...]
    prefix: str


IN_SUMMARY = (
    Quantity("min_vm", "pu", -1.0, ("bus",), "vm_"),
    Quantity("max_vm", "pu", 1.0, ("bus",), "vm_"),
    Quantity("max_loading", "percent", 1.0, BRANCHES, "loading_percent"),
)
QUANTITIES = (*IN_SUMMARY, Quantity("max_unbalance", "percent", 1.0, ("bus",), "unbalance_percent"))


def extremes_of(record: ResultTables, quantity: Quantity) -> Iterator[tuple[str, Array]]:
    """For each table that has the quantity. In three phases it is that of the worst phase."""
    for element in quantity.elements:
        if record.has_overview:
            extreme = record.fact(fact_name(element, quantity))
        else:
            by_phase = [_of_column(values, quantity.sign) for values in record.starting_with(element, quantity.prefix)]
            extreme = most_extreme(by_phase, quantity.sign) if by_phase else None
        if extreme is not None:
            yield element, extreme


def fact_name(element: str, quantity: Quantity) -> str:
    return f"{EXTREME}{element}.{quantity.name}"


def _of_column(values: Array, sign: float) -> Array:
    furthest = np.fmax if sign > 0 else np.fmin
    if np.isinf(extreme := furthest.reduce(values)).any():  # The loading of an element without a rating.
        extreme = furthest.reduce(np.where(np.isinf(values), np.nan, values))
    return np.array([extreme, np.where(np.isnan(extreme), np.nan, (values == extreme).argmax(axis=0))])


def most_extreme(extremes: Sequence[Array], sign: float) -> Array:
    """Of several for the same elements. A tie goes to the earliest point."""
    values, points = np.stack(extremes, axis=1)
    value = (np.fmax if sign > 0 else np.fmin).reduce(values)
    return np.array([value, np.fmin.reduce(np.where(values == value, points, np.nan))])


def joined_extreme(name: str, extremes: Sequence[Array], rows: Sequence[Array]) -> Array:
    """The fact `name` of a whole result, from those of its parts. The points of each part are its `rows`."""
    renumbered = [
        np.array([value, np.append(own, np.nan)[np.nan_to_num(point, nan=-1).astype(np.intp)]])
        for (value, point), own in zip(extremes, rows, strict=True)
    ]
    return most_extreme(renumbered, next(own.sign for own in QUANTITIES if name.endswith(own.name)))


def extremes_table(record: ResultTables) -> pd.DataFrame:
    """A result's `extremes`."""
    found = {quantity: dict(extremes_of(record, quantity)) for quantity in QUANTITIES}
    elements = list(dict.fromkeys(element for own in found.values() for element in own))
    sizes = [len(record.labels[element]) for element in elements]
    labels = [label for element in elements for label in record.labels[element].tolist()]
    table = Names(record).beside_limits(
        pd.DataFrame({"element": np.repeat(elements, sizes).astype(object), "index": labels})
    )
    # Numbered steps stay integers beside the gaps, as objects.
    steps = record.points.to_flat_index()
    steps = steps if isinstance(steps, pd.DatetimeIndex) else steps.astype(object)
    for quantity, own in found.items():
        if own or quantity in IN_SUMMARY:
            parts = [
                own.get(element, np.full((2, size), np.nan)) for element, size in zip(elements, sizes, strict=True)
            ]
            table[f"{quantity.name}_{quantity.unit}"], point = np.hstack(parts)
            at = pd.Series(steps[np.nan_to_num(point).astype(np.intp)], dtype=steps.dtype)
            table[f"{quantity.name}_step"] = at.where(~np.isnan(point), None)
    return table
