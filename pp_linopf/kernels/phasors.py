"""Complex numbers in the kernels. Each is a pair of `Lanes`, and takes two entries of a table."""

from typing import Any

from pp_linopf.kernels.compiling import Table, helper
from pp_linopf.kernels.lanes import LANES

Complex = tuple[Any, Any]


@helper
def read(chunk: Any, entry: int) -> Complex:
    return chunk[2 * entry], chunk[2 * entry + 1]


@helper
def write(chunk: Any, entry: int, value: Complex) -> None:
    chunk[2 * entry], chunk[2 * entry + 1] = value


@helper
def times(first: Complex, second: Complex) -> Complex:
    return first[0] * second[0] - first[1] * second[1], first[0] * second[1] + first[1] * second[0]


@helper
def subtract_from(chunk: Any, entry: int, value: Complex) -> None:
    chunk[2 * entry] -= value[0]
    chunk[2 * entry + 1] -= value[1]


@helper
def squared_magnitude(value: Complex) -> Any:
    return value[0] * value[0] + value[1] * value[1]


@helper
def is_above(table: Table, chunk: int, entry: int, bound: float) -> bool:
    """Whether any lane is. A step that has diverged to NaN is not, and so keeps no iteration going."""
    above = False
    for lane in range(LANES):
        above |= table[chunk, entry, lane] > bound
    return above
