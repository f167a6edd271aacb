"""A profile in which many elements share a few shapes, as `profiles_from_shapes` gives it."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.memory import refuse_unless_it_fits
from pp_linopf.reading.timeseries.compact import shaped

_ON_ALL_VALUES = ("sum", "min", "max", "mean", "abs", "describe", "plot", "resample", "to_csv", "to_parquet")
"""These methods of a DataFrame are offered too. They expand the profile, and leave it as it is."""


@dataclass(eq=False, repr=False)
class ShapedProfile:
    """It stands for a DataFrame with a row for each step and a column for each element, and takes next to no memory.

    Each element's values are the column `shape_of` of `shapes`, times its `factor`. Rows can be chosen with `iloc` and
    `loc`, and the whole can be multiplied by a number. `to_frame()` gives the DataFrame.
    """

    index: pd.Index
    columns: pd.Index
    shapes: Array
    shape_of: Array
    factor: Array

    __array_priority__ = 2000
    """So that a NumPy number times a profile is a profile too."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.shapes), len(self.columns)

    @property
    def empty(self) -> bool:
        return 0 in self.shape

    def __len__(self) -> int:
        return len(self.shapes)

    def __repr__(self) -> str:
        steps, elements = self.shape
        return (
            f"<profile of {elements:,} elements over {steps:,} steps, from {len(set(self.shape_of.tolist()))} shapes>"
        )

    def to_numpy(self, dtype: Any = None) -> Array:
        refuse_unless_it_fits(
            self.shape[0] * self.shape[1], "this profile in full", "Choose some steps with iloc or loc"
        )
        return np.asarray(shaped(self.shapes, self.shape_of, self.factor), dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.to_numpy(dtype)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.to_numpy(), self.index, self.columns)

    def __getattr__(self, name: str) -> Any:
        if name not in _ON_ALL_VALUES:
            raise AttributeError(f"a profile from shapes has no {name!r}. Its to_frame() gives a DataFrame")
        return getattr(self.to_frame(), name)

    def __mul__(self, factor: Any) -> "ShapedProfile":
        if not isinstance(factor, Real):
            raise InvalidInput("a profile from shapes can be multiplied by one number. For more, take its to_frame()")
        return replace(self, factor=self.factor * float(factor))

    __rmul__ = __mul__

    def __neg__(self) -> "ShapedProfile":
        return self * -1.0

    def _refuse_change(self, *_: Any) -> Any:
        raise InvalidInput("a profile from shapes cannot be changed value by value. Its to_frame() can")

    __add__ = __radd__ = __sub__ = __rsub__ = __setitem__ = _refuse_change

    def __truediv__(self, divisor: Any) -> "ShapedProfile":
        return self * (1 / divisor)

    def set_axis(self, labels: Any) -> "ShapedProfile":
        """With other labels for its steps."""
        return replace(self, index=self._numbered_steps().set_axis(labels).index)

    def copy(self) -> "ShapedProfile":
        return replace(self)

    def head(self, n: int = 5) -> pd.DataFrame:
        return self.iloc[:n].to_frame()

    def _numbered_steps(self) -> pd.Series:
        return pd.Series(np.arange(len(self)), self.index)

    def _chosen(self, how: str, key: Any) -> Any:
        """pandas does the choosing, on the numbers of the steps and of the elements."""
        is_pair = isinstance(key, tuple) and len(key) == 2 and (how == "iloc" or self.index.nlevels == 1)
        steps = getattr(self._numbered_steps(), how)[key[0] if is_pair else key]
        items = getattr(pd.Series(np.arange(len(self.columns)), self.columns), how)[key[1] if is_pair else slice(None)]
        rows, columns = np.atleast_1d(steps), np.atleast_1d(items)
        index = steps.index if isinstance(steps, pd.Series) else self.index[rows]
        part = ShapedProfile(
            index, self.columns[columns], self.shapes[rows], self.shape_of[columns], self.factor[columns]
        )
        if isinstance(steps, pd.Series) and isinstance(items, pd.Series):
            return part
        return part.to_frame().iloc[tuple(slice(None) if isinstance(own, pd.Series) else 0 for own in (steps, items))]

    @property
    def iloc(self) -> "_Indexer":
        return _Indexer(self, "iloc")

    @property
    def loc(self) -> "_Indexer":
        return _Indexer(self, "loc")

    def __getitem__(self, key: Any) -> Any:
        """As for a DataFrame: a slice chooses steps, and labels choose elements."""
        if isinstance(key, slice):
            return self.iloc[self._numbered_steps()[key].to_numpy()]
        return self.iloc[:, pd.Series(np.arange(len(self.columns)), self.columns).loc[key]]

    def __iter__(self) -> Any:
        return iter(self.columns)


@dataclass(frozen=True)
class _Indexer:
    profile: ShapedProfile
    how: str

    def __getitem__(self, key: Any) -> Any:
        return self.profile._chosen(self.how, key)

    def __setitem__(self, *_: Any) -> None:
        self.profile._refuse_change()
