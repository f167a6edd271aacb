"""What a study returns."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Deferred
from pp_linopf.errors import listed
from pp_linopf.reading.tables import Overlay
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.tables import Columns


@dataclass(frozen=True, kw_only=True)
class ResultTables:
    """The result tables of some points, with the inputs that differed from the net's at each.

    `added` holds the rows of units that the study placed, by table. `options` are the power flow options that the
    call itself gave, and `controlled` is what the controllers did that it followed. Stored tables of earlier releases
    lack newer fields, so these need plain defaults.
    """

    points: pd.Index
    labels: dict[str, pd.Index]
    columns: Columns
    inputs: Overlay = field(default_factory=dict)
    added: dict[str, pd.DataFrame] = field(default_factory=dict)
    suffix: str = ""
    options: dict[str, Any] | None = None
    controlled: ControlRecord | None = None

    def solved(self, row: int) -> bool:
        """A point that failed and was skipped is NaN throughout."""
        return not np.isnan(next(iter(self.columns["bus"].values()))[row]).all()

    def row_of(self, name: str, row: int) -> Deferred:
        """One table's columns at one point. Those that are not read are not computed."""
        columns = self.columns[name]
        return Deferred({column: partial(lambda column: columns[column][row], column) for column in columns})

    def tables_at(self, row: int) -> dict[str, pd.DataFrame]:
        """The result tables of one point, by element. Prices are left out: after power flows they take long to find."""
        return {
            name: pd.DataFrame(
                {column: columns[column][row] for column in columns if not column.startswith("lam_")},
                self.labels[name],
                dtype=float,
            )
            for name, columns in self.columns.items()
        }


Record = ResultTables
"""The name under which pickled results of format version 1 look for that class."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """What a study found. `result["res_bus", "vm_pu"]` has a row a point and a column an element."""

    objective: float
    model: str
    solver: str
    iterations: int
    gap: float
    seconds: float
    _record: ResultTables
    """Pickled results hold their tables under this name."""
    cone_residual: float | None = None
    penalty: float | None = None

    def __getitem__(self, key: tuple[str, str]) -> pd.DataFrame:
        res_tables = self._record
        if not (isinstance(key, tuple) and len(key) == 2):
            raise KeyError(f"index a result by table and column, as in result['res_bus', 'vm_pu'], not by {key!r}")
        table, column = key
        names = {f"res_{name}{res_tables.suffix}": name for name in res_tables.columns}
        if table not in names:
            raise KeyError(f"no table {table!r} in this result, which has {listed(names, 30)}")
        columns = res_tables.columns[names[table]]
        if column not in columns:
            raise KeyError(f"no column {column!r} in {table}, which has {listed(columns, 40)}")
        return pd.DataFrame(columns[column], res_tables.points, res_tables.labels[names[table]], copy=True)

    def _summary(self) -> dict[str, Any]:
        return {"objective": self.objective}

    def __repr__(self) -> str:
        shown = self._summary() | {"model": self.model, "solver": self.solver, "iterations": self.iterations}
        parts = [
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}" for name, value in shown.items()
        ]
        return f"{type(self).__name__}({', '.join(parts)}, seconds={self.seconds:.3f})"
