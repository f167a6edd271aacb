"""Arrays of affine expressions."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread

ONE = 0
"""The variable that every program fixes at 1, so that a constant is a term like any other."""


class Expr:
    """An array whose entries are `sum(coef[k] * x[index[k]])` over the first axis.

    Arithmetic and indexing follow NumPy. Coefficients may be complex; rows take `.real` or `.imag`.
    """

    __slots__ = ("coef", "index")
    __array_ufunc__ = None

    def __init__(self, index: Array, coef: Array) -> None:
        self.index = index
        self.coef = coef

    @staticmethod
    def constant(values: Any, shape: tuple[int, ...]) -> Expr:
        full = (1, *shape)
        return Expr(np.zeros(full, np.intp), spread(values, full, complex if np.iscomplexobj(values) else float))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape[1:]

    @property
    def real(self) -> Expr:
        return self._without_idle_terms(self.coef.real)

    @property
    def imag(self) -> Expr:
        return self._without_idle_terms(self.coef.imag)

    def _without_idle_terms(self, coef: Array) -> Expr:
        used: Any = coef.reshape(len(coef), coef[0].size).any(axis=1)
        used[0] |= not used.any()
        return Expr(self.index[used], coef[used])

    def conj(self) -> Expr:
        return Expr(self.index, self.coef.conj())

    def value(self, x: Array) -> Array:
        return (self.coef * x[self.index]).sum(axis=0)

    def replaced(self, columns: Array, other: Expr) -> Expr:
        """A copy with `other` in the given columns of the last axis."""
        shape = (max(len(self.index), len(other.index)), *self.shape)
        index, coef = np.zeros(shape, np.intp), np.zeros(shape, np.result_type(self.coef, other.coef))
        index[: len(self.index)], coef[: len(self.index)] = self.index, self.coef
        coef[..., columns] = 0.0
        index[: len(other.index), ..., columns] = other.index
        coef[: len(other.index), ..., columns] = other.coef
        return Expr(index, coef)

    def swapped(self) -> Expr:
        """With the last two axes exchanged."""
        return Expr(self.index.swapaxes(-1, -2), self.coef.swapaxes(-1, -2))

    def beside(self, other: Expr) -> Expr:
        """Joined along the last axis."""
        own, count = self.shape[-1], self.shape[-1] + other.shape[-1]
        blank = Expr.constant(0.0, (*self.shape[:-1], count))
        return blank.replaced(np.arange(own), self).replaced(np.arange(own, count), other)

    def total(self) -> Expr:
        """The sum over the last axis."""
        shape = (len(self.index) * self.shape[-1], *self.shape[:-1])
        return Expr(np.moveaxis(self.index, -1, 0).reshape(shape), np.moveaxis(self.coef, -1, 0).reshape(shape))

    def __getitem__(self, key: Any) -> Expr:
        key = (slice(None), *key) if isinstance(key, tuple) else (slice(None), key)
        return Expr(self.index[key], self.coef[key])

    def __add__(self, other: Any) -> Expr:
        if not isinstance(other, Expr):
            other = Expr.constant(other, self.shape)
        return Expr(np.concatenate((self.index, other.index)), np.concatenate((self.coef, other.coef)))

    def __mul__(self, factor: Any) -> Expr:
        coef = self.coef * factor
        return Expr(self.index if coef.shape == self.index.shape else spread(self.index, coef.shape, np.intp), coef)

    def __neg__(self) -> Expr:
        return Expr(self.index, -self.coef)

    def __sub__(self, other: Any) -> Expr:
        return self + -other

    def __rsub__(self, other: Any) -> Expr:
        return -self + other

    def __truediv__(self, divisor: Any) -> Expr:
        return self * (1.0 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__
