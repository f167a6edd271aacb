"""The array type, and the array helpers that every layer shares."""

import itertools
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

Array = NDArray[Any]


def spread(values: Any, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Broadcast `values` into a new array. For small arrays this is faster than `np.broadcast_to`."""
    out = np.empty(shape, dtype)
    out[...] = values
    return out


def scatter(index: Array, values: Array, size: int) -> Array:
    """Sum the columns of `values` (steps x items) into `size` bins, step by step."""
    if np.iscomplexobj(values):
        return scatter(index, values.real, size) + 1j * scatter(index, values.imag, size)
    steps = len(values)
    bins = index if steps == 1 else (index + size * np.arange(steps)[:, None]).ravel()
    return np.bincount(bins, values.ravel(), steps * size).astype(float, copy=False).reshape(steps, size)


class Deferred(MutableMapping[str, Array]):
    """Named arrays, each computed when it is first read. A copy or a pickle is a plain dict of them all."""

    def __init__(self, entries: Mapping[str, Array | Callable[[], Array]]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Array:
        entry = self._entries[name]
        if callable(entry):
            entry = self._entries[name] = entry()
        return entry

    def __setitem__(self, name: str, entry: Array | Callable[[], Array]) -> None:
        self._entries[name] = entry

    def __delitem__(self, name: str) -> None:
        del self._entries[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Unopened(Mapping[Any, Any]):
    """A mapping that is made when it is first looked into. A copy or a pickle is a plain dict."""

    def __init__(self, make: Callable[[], Mapping[Any, Any]]) -> None:
        self._made = cache(make)

    def __getitem__(self, key: Any) -> Any:
        return self._made()[key]

    def __contains__(self, key: object) -> bool:
        return key in self._made()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._made())

    def __len__(self) -> int:
        return len(self._made())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def pieces(count: int, length: int) -> list[slice]:
    """`count` rows, cut into runs of at most `length`."""
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


def runs_of(marked: Array) -> list[Array]:
    """Split the row numbers into groups: one for each run of consecutive marked rows, and one for each other row."""
    return np.split(np.arange(len(marked)), np.flatnonzero(~marked[1:] | ~marked[:-1]) + 1)


def runs_from(starts: Array) -> list[slice]:
    """The rows from each marked one up to the next. The first row always starts a run."""
    edges = [0, *(np.flatnonzero(starts[1:]) + 1).tolist(), len(starts)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


class Rows:
    """For a dataclass whose fields are all arrays with the same first axis."""

    def rows(self, rows: Array | slice) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    def plus(self, *others: Self) -> Self:
        return type(self)(**{name: np.concatenate([vars(own)[name] for own in (self, *others)]) for name in vars(self)})
