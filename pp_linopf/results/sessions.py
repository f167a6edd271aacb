"""`charging_mw`: the power of each charging session at each step. A session is there for only a few steps of a year."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.memory import fits

_SMALL_TABLE = 2_000_000
"""Up to so many steps times sessions, a result holds the table itself."""

_LARGEST_DENSE_TABLE = 500_000_000
"""That is 4 GB. A larger table is handed out with sparse columns."""


@dataclass(frozen=True)
class SessionPowers:
    """`p_mw` at pairs of a `step` and a `session`, which number the labels `steps` and `sessions`. All else is 0.

    At the steps `unsolved`, every session is NaN.
    """

    steps: pd.Index
    sessions: pd.Index
    step: Array
    session: Array
    p_mw: Array
    unsolved: Array

    @staticmethod
    def joined(parts: Sequence["SessionPowers"], rows: Sequence[Array], steps: pd.Index) -> "SessionPowers":
        """The steps of each part go to its `rows`."""
        return SessionPowers(
            steps,
            parts[0].sessions,
            np.concatenate([own[part.step] for part, own in zip(parts, rows, strict=True)]),
            np.concatenate([part.session for part in parts]),
            np.concatenate([part.p_mw for part in parts]),
            np.setdiff1d(np.arange(len(steps)), np.concatenate(rows)),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), len(self.sessions)

    @property
    def fits_in_full(self) -> bool:
        cells = self.shape[0] * self.shape[1]
        return cells <= _LARGEST_DENSE_TABLE and fits(cells)

    def table(self) -> pd.DataFrame:
        if self.fits_in_full:
            values = np.zeros(self.shape)
            values[self.step, self.session], values[self.unsolved] = self.p_mw, np.nan
            return pd.DataFrame(values, self.steps, self.sessions)
        by_session, columns = sparse.csc_matrix((self.p_mw, (self.step, self.session)), self.shape), {}
        for number in range(len(self.sessions)):
            (column := by_session[:, number].toarray()[:, 0])[self.unsolved] = np.nan
            columns[number] = pd.arrays.SparseArray(column, fill_value=0.0)
        return pd.DataFrame(columns).set_axis(self.steps).set_axis(self.sessions, axis=1)

    def long_table(self) -> pd.DataFrame:
        """A row for each step at which a session is there."""
        labels = self.steps.to_flat_index()[self.step], self.sessions.to_flat_index()[self.session]
        return pd.DataFrame({"step": labels[0], "session": labels[1], "p_mw": self.p_mw})

    def total(self) -> pd.Series:
        return pd.Series(np.bincount(self.step, np.nan_to_num(self.p_mw), len(self.steps)), self.steps)


class ChargingField:
    """The attribute `charging_mw` of a result. It is given `SessionPowers`, and reads as their table.

    A large one is held as a dict of their arrays, which pickles and archives take as it is.
    """

    def __get__(self, result: Any, _: type | None = None) -> pd.DataFrame | None:
        held = None if result is None else vars(result).get("charging_mw")
        return SessionPowers(**held).table() if isinstance(held, dict) else held

    def __set__(self, result: Any, given: Any) -> None:
        if isinstance(given, SessionPowers):
            given = given.table() if given.shape[0] * given.shape[1] <= _SMALL_TABLE else dict(vars(given))
        vars(result)["charging_mw"] = given


def session_powers_of(result: Any) -> SessionPowers | None:
    held = getattr(result, "__dict__", {}).get("charging_mw")
    if not isinstance(held, pd.DataFrame):
        return None if held is None else SessionPowers(**held)
    step, session = np.nonzero(values := held.to_numpy())
    return SessionPowers(held.index, held.columns, step, session, values[step, session], step[:0])
