"""The plan of a Gaussian elimination, which every step shares because all have one pattern.

No rows are exchanged, so the order depends on the pattern alone. It is the minimum degree order of Tinney and Walker,
which takes a radial grid from its leaves inward, and then adds no entries.
"""

import heapq
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pp_linopf.arrays import Array

_MOST_UPDATES = 30_000_000
"""Beyond this many updates a step, the factors are so dense that a general sparse solver does better."""


class TooDense(Exception):
    """The pattern fills in too much for a list of single updates."""


@dataclass(frozen=True, kw_only=True)
class Elimination:
    """For a matrix with a symmetric pattern, whose unknowns are renumbered as `position` says.

    The lower triangle of the factors is stored by columns: column k has the entries from `starts[k]`, its diagonal,
    up to `starts[k + 1]`, in the rows `rows`. Eliminating it updates one entry for each pair of entries below its
    diagonal; `targets` lists those, column after column. Only the first `pivots` columns are eliminated.
    """

    position: Array
    starts: Array
    rows: Array
    targets: Array
    pivots: int
    keys: Array

    @property
    def size(self) -> int:
        return len(self.position)

    def entry(self, first: Array, second: Array) -> Array:
        """The entries that join pairs of renumbered unknowns."""
        return np.searchsorted(self.keys, _keys(self.size, first, second))


def _keys(size: int, first: Array, second: Array) -> Array:
    """One number for each pair. From 46,341 unknowns on it passes 32 bits, the default of NumPy 1 on Windows."""
    return np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second).astype(np.int64)


def plan(size: int, first: Array, second: Array, kept: int = 0) -> Elimination:
    """Plan for entries that join `first` to `second`. The last `kept` unknowns stay last, and are not eliminated."""
    if (found := _plan(size, np.unique(_keys(size, first, second)).tobytes(), kept)) is None:
        raise TooDense
    return found


def plan_or_pattern(size: int, first: Array, second: Array) -> Elimination:
    """If the factors would be too dense, a plan without `pivots`, which only says where the matrix's entries are."""
    try:
        return plan(size, first, second)
    except TooDense:
        return plan(size, first, second, kept=size)


@lru_cache(maxsize=8)
def _plan(size: int, pairs: bytes, kept: int) -> Elimination | None:
    """None if it is too dense. That takes long to find out, and so it is remembered as well."""
    try:
        order, below = _minimum_degree(size, np.frombuffer(pairs, np.int64), size - kept)
    except TooDense:
        return None
    position = np.argsort(order)
    counts = np.array([len(column) for column in below], np.int64) + 1
    members = [unknown for pivot, column in zip(order, below, strict=True) for unknown in (pivot, *column)]
    columns = np.repeat(np.arange(size, dtype=np.int64), counts)
    keys = np.sort(_keys(size, columns, position[members]))
    starts, rows = np.append(0, np.cumsum(counts)), keys % size

    # Each entry below a diagonal pairs with itself and with those that follow it in its column.
    entries = np.flatnonzero((rows != columns) & (columns < size - kept))
    partners = starts[columns[entries] + 1] - entries
    one = np.repeat(entries, partners)
    other = one + np.arange(len(one)) - np.repeat(np.cumsum(partners) - partners, partners)
    return Elimination(
        position=position,
        starts=starts.astype(np.uint32),
        rows=rows.astype(np.uint32),
        targets=np.searchsorted(keys, _keys(size, rows[one], rows[other])).astype(np.uint32),
        pivots=size - kept,
        keys=keys,
    )


def _minimum_degree(size: int, pairs: Array, pivots: int) -> tuple[list[int], list[set[int]]]:
    """The order of the unknowns, and the later ones that each is joined to when its turn comes."""
    joined: list[set[int]] = [set() for _ in range(size)]
    for first, second in zip((pairs // size).tolist(), (pairs % size).tolist(), strict=True):
        if first != second:
            joined[first].add(second)
            joined[second].add(first)
    queue = [(len(joined[unknown]), unknown) for unknown in range(pivots)]
    heapq.heapify(queue)
    order: list[int] = []
    done, updates = [False] * size, 0
    while queue:
        degree, pivot = heapq.heappop(queue)
        if done[pivot] or degree != len(joined[pivot]):
            continue
        done[pivot] = True
        order.append(pivot)
        if (updates := updates + degree * (degree + 1) // 2) > _MOST_UPDATES:
            raise TooDense
        for neighbour in joined[pivot]:
            others = joined[neighbour]
            others |= joined[pivot]
            others.discard(neighbour)
            others.discard(pivot)
            if neighbour < pivots:
                heapq.heappush(queue, (len(others), neighbour))
    kept = [{other for other in joined[unknown] if other > unknown} for unknown in range(pivots, size)]
    return [*order, *range(pivots, size)], [*(joined[pivot] for pivot in order), *kept]
