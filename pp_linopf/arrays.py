"""The array type and two array helpers that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
