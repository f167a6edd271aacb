"""The tables behind a result."""

from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Deferred, spread
from pp_linopf.reading.tables import Overlay
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.facts import CHARGING, PERIOD_STARTS, SOLVED, WEIGHTS
from pp_linopf.results.tables import Columns

Key = tuple[str, str]
"""A result table and one of its columns, such as ("res_bus", "vm_pu")."""


@dataclass(frozen=True, kw_only=True)
class ResultTables:
    """The result tables of some points, with the inputs that differed from the net's at each.

    `added` holds the rows of units that the study placed, by table. `options` are the power flow options that the
    call itself gave, and `controlled` is what the controllers did that it followed. `names` has the `name` column of
    each table, and `facts` what else a summary or a plot needs without the net: see `results/facts.py`. `step_h` is
    given if the points are steps in time. One that `is_partial` has only the columns that `keep` named, and no inputs.

    Stored tables of earlier releases lack newer fields, so these need plain defaults.
    """

    points: pd.Index
    labels: dict[str, pd.Index]
    columns: Columns
    inputs: Overlay = field(default_factory=dict)
    added: dict[str, pd.DataFrame] = field(default_factory=dict)
    suffix: str = ""
    options: dict[str, Any] | None = None
    controlled: ControlRecord | None = None
    names: dict[str, Array] | None = None
    facts: MutableMapping[str, Array] | None = None
    step_h: float | None = None
    is_partial: bool = False

    def table_of(self, element: str) -> str:
        return f"res_{element}{self.suffix}"

    def fact(self, name: str) -> Array | None:
        return None if self.facts is None else self.facts.get(name)

    @property
    def has_overview(self) -> bool:
        """Whether its `facts` have the totals and extremes, so that no column need be read for those."""
        return SOLVED in (self.facts or {})

    @property
    def hours(self) -> Array:
        """How many hours each step stands for."""
        weights = self.fact(WEIGHTS)
        return spread(1.0 if weights is None else weights[:, 0], (len(self.points),)) * (self.step_h or 1.0)

    @property
    def first_steps(self) -> Array:
        """As one column: the first step, and each that begins a period."""
        first, starts = np.arange(len(self.points))[:, None] == 0, self.fact(PERIOD_STARTS)
        return first if starts is None else first | (starts == 1)

    def solved(self, row: int) -> bool:
        """A point that failed and was skipped is NaN throughout. A blackout still says what is in service."""
        if (solved := self.fact(SOLVED)) is not None:
            return bool(solved[row, 0] == 1)
        return not np.isnan(self._telling_column()[row]).all()

    def solved_rows(self) -> Array:
        if (solved := self.fact(SOLVED)) is not None:
            return np.asarray(solved[:, 0] == 1)
        return np.asarray(~np.isnan(np.fmax.reduce(self._telling_column(), axis=1)))

    def _telling_column(self) -> Array:
        columns = self.columns["bus"]
        return columns["in_service" if "in_service" in columns else next(iter(columns))]

    def starting_with(self, element: str, prefix: str) -> list[Array]:
        """Such as "vm_", which is one column in a balanced result and three in one with phases."""
        columns = self.columns.get(element, {})
        return [columns[column] for column in columns if column.startswith(prefix)]

    def row_of(self, name: str, row: int) -> Deferred:
        """One table's columns at one point. Those that are not read are not computed."""
        columns = self.columns[name]
        return Deferred({column: partial(lambda column: columns[column][row], column) for column in columns})

    def inputs_at(self, row: int) -> dict[tuple[str, str], Array]:
        """As an overlay of one step."""
        return {key: values[[min(row, len(values) - 1)]] for key, values in self.inputs.items()}

    def tables_at(self, row: int) -> dict[str, pd.DataFrame]:
        """The result tables of one point, by element."""
        points = {name: self.row_of(name, row) for name in self.columns}
        return {
            name: pd.DataFrame({column: own[column] for column in _but_prices(own)}, self.labels[name], dtype=float)
            for name, own in points.items()
        }

    def alone(self, row: int) -> "ResultTables":
        """One point, with no more than a check of it needs."""
        one, controlled, charging = slice(row, row + 1), self.controlled, self.fact(CHARGING)
        points = {name: self.row_of(name, row) for name in self.columns}
        return replace(
            self.plain(),
            points=self.points[one],
            columns={name: {key: own[key][None] for key in _but_prices(own)} for name, own in points.items()},
            inputs=self.inputs_at(row),
            controlled=controlled and replace(controlled, before=controlled.before[one], after=controlled.after[one]),
            names=None,
            facts=None if charging is None else {CHARGING: charging[one]},
        )

    def plain(self) -> "ResultTables":
        """Of this very class, which is the one that is stored."""
        return ResultTables(**{own.name: getattr(self, own.name) for own in fields(ResultTables)})


def _but_prices(columns: Mapping[str, Array]) -> list[str]:
    """The columns without the nodal prices, which take long to compute for a result that came from power flows."""
    return [column for column in columns if not column.startswith("lam_")]
