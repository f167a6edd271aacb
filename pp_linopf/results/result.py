"""What a study returns."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.results.exports import Sheets, write_csv_files, write_workbook
from pp_linopf.results.extremes import extremes_table
from pp_linopf.results.naming import Names
from pp_linopf.results.record import Key, ResultTables
from pp_linopf.results.sessions import session_powers_of
from pp_linopf.results.summary import general_figures
from pp_linopf.results.views import TableView, as_html
from pp_linopf.writing import PathLike

Record = ResultTables
"""The name under which pickled results of format version 1 look for that class."""


class Shareable:
    """The files and the notebook view of anything that a study returns."""

    def summary(self) -> pd.Series:
        raise NotImplementedError

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError

    def _sheets(self, keys: Iterable[Key | str] | None) -> Sheets:
        raise NotImplementedError

    def _overview(self) -> dict[str, pd.DataFrame]:
        return {"summary": self.summary().rename_axis("figure").to_frame("value"), **self._own_tables()}

    def to_excel(self, path: PathLike, keys: Iterable[Key | str] | None = None) -> None:
        """Write a workbook: the summary, the study's own tables, the elements' names, and a sheet for each column.

        Parameters
        ----------
        path : str or Path
            An .xlsx file. An old one stays intact until the new one is complete.
        keys : list or None, default None
            The columns to write, as (table, column) pairs, or tables by their names. None writes all.

        Raises
        ------
        InvalidInput
            If a table is too large for Excel, a key is unknown, the file cannot be written, or the extra "excel" is
            not installed.

        Examples
        --------
        >>> import os, tempfile
        >>> import pp_linopf as lo
        >>> result = lo.run_opf(lo.networks.case33bw())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.to_excel(f"{folder}/result.xlsx", keys=["res_bus"])
        ...     os.listdir(folder)
        ['result.xlsx']
        """
        write_workbook(self._sheets(keys), path)

    def to_csv(self, folder: PathLike, keys: Iterable[Key | str] | None = None) -> None:
        """Write the tables of `to_excel` as CSV files, such as `res_bus.vm_pu.csv`.

        Parameters
        ----------
        folder : str or Path
            It is made if it does not exist. Files of the same names are replaced once all new ones are complete.
        keys : list or None, default None
            The columns to write, as (table, column) pairs, or tables by their names. None writes all.

        Raises
        ------
        InvalidInput
            If a key is unknown, or the files cannot be written.

        Examples
        --------
        >>> import os, tempfile
        >>> import pp_linopf as lo
        >>> result = lo.run_opf(lo.networks.case33bw())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.to_csv(folder, keys=[("res_bus", "vm_pu")])
        ...     sorted(os.listdir(folder))
        ['res_bus.vm_pu.csv', 'summary.csv']
        """
        write_csv_files(self._sheets(keys), folder)

    def save(self, path: PathLike) -> None:
        """Write the whole result as one file for `load_result`: a zip archive of Parquet tables.

        Parameters
        ----------
        path : str or Path
            Best named .zip. An old file stays intact until the new one is complete.

        Raises
        ------
        InvalidInput
            If the file cannot be written.

        Examples
        --------
        >>> import tempfile
        >>> import pp_linopf as lo
        >>> result = lo.run_opf(lo.networks.case33bw())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.zip")
        ...     lo.load_result(f"{folder}/result.zip").objective == result.objective
        True
        """
        from pp_linopf.results.archive.saving import save

        save(self, path)

    def _repr_html_(self) -> str:
        return as_html(repr(self), self._overview(), [name for name in dir(self) if name.startswith("res_")])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Shareable):
    """What every study returns: its result tables and its main figures.

    `result.res_bus.vm_pu`, or `result["res_bus", "vm_pu"]`, is a DataFrame with a column for each bus and a row for
    each operating point: one for `run_opf`, and one for each time step for `run_multiperiod`. All of pandapower's
    result columns are read in this way. Each is computed when it is first read, from the net as it was in the study.

    After `keep`, only the columns that it names are there. Results are made by studies and by `load_result`.

    Attributes
    ----------
    objective : float
        The value of what was minimised, in its unit.
    model : str
        The name of the model.
    solver : str
        The name of the solver that gave most answers. "lu" and "interior_point" are this package's own.
    iterations : int
        The number of calls to the solver.
    gap : float
        How much better other tap positions, switch states or the like could at most be, as a share of the objective.
        Over time it is a share of the whole horizon's. NaN where a search gives no bound. A gap of 0 does not make a
        local optimum global.
    seconds : float
        How long the call took.
    cone_residual : float or None
        For the conic models: how far the relaxed result is from a true power flow. Near 0 means that it is one.
    penalty : float or None
        For the conic models: the penalty that was used.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_opf(lo.networks.case33bw())
    >>> round(result.summary()["losses_mw"], 4), result.res_bus.vm_pu.shape
    (0.2027, (1, 33))
    """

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

    def _elements(self) -> dict[str, str]:
        """The elements, by the name of their result table. There are none while a pickle is being loaded."""
        record = vars(self).get("_record")
        return {record.table_of(element): element for element in record.columns} if record else {}

    def keys(self) -> list[Key]:
        """List the columns that the result has.

        Returns
        -------
        list of tuple
            The (table, column) pairs by which the result can be indexed.

        Examples
        --------
        >>> import pp_linopf as lo
        >>> ("res_bus", "vm_pu") in lo.run_opf(lo.networks.case33bw()).keys()
        True
        """
        return [(table, column) for table, own in self._elements().items() for column in self._record.columns[own]]

    def __contains__(self, key: object) -> bool:
        return key in self.keys()

    def __getitem__(self, key: Key) -> pd.DataFrame:
        record, elements = self._record, self._elements()
        if not (isinstance(key, tuple) and len(key) == 2):
            raise KeyError(
                f"index a result by table and column, as in result['res_bus', 'vm_pu'], not by {quoted(key)}"
            )
        table, column = key
        if table not in elements:
            raise KeyError(f"no table {quoted(table)} in this result, which has {self._in_words(elements)}")
        columns = record.columns[elements[table]]
        if column not in columns:
            raise KeyError(f"no column {quoted(column)} in {table}, which has {self._in_words(columns)}")
        return pd.DataFrame(columns[column], record.points, record.labels[elements[table]], copy=True)

    def __getattr__(self, table: str) -> TableView:
        if table not in (elements := self._elements()):
            tables = f"; its tables are {self._in_words(elements)}" if table.startswith("res_") else ""
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {table!r}{tables}")
        return TableView(table, list(self._record.columns[elements[table]]), self.__getitem__)

    def _in_words(self, names: Iterable[str]) -> str:
        return (listed(names, 40) or "none") + ", since the study's keep named no more" * self._record.is_partial

    @property
    def extremes(self) -> pd.DataFrame:
        """Each bus's lowest and highest voltage, and each branch's highest loading, over all points.

        Returns
        -------
        DataFrame
            A row for each bus, line, transformer and impedance, with its `element` and `index`. A bus has `min_vm_pu`
            and `max_vm_pu`, and in three phases `max_unbalance_percent`. A branch has `max_loading_percent`. Beside
            each is the first point that has it, as in `min_vm_step`. It is whole, whatever `keep` says.

        Examples
        --------
        >>> import pandas as pd
        >>> import pp_linopf as lo
        >>> net = lo.networks.case33bw()
        >>> profiles = {("load", "scaling"): pd.DataFrame({load: [0.5, 1.3, 1.0] for load in net.load.index})}
        >>> extremes = lo.run_pf_series(net, profiles, step_h=1.0, keep=[]).extremes
        >>> print(*extremes.loc[extremes.min_vm_pu.idxmin(), ["element", "index", "min_vm_step"]])
        bus 18 1
        """
        return extremes_table(self._record)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._elements()]

    def summary(self) -> pd.Series:
        """The figures by which to judge the result, with their units in their names.

        Returns
        -------
        Series
            The study's own figures; load, generation, exchange, losses, curtailment and cost, over time as energies;
            and the voltage range and the highest loading, with where and when. What does not apply is left out.

        Examples
        --------
        >>> import pp_linopf as lo
        >>> lo.run_opf(lo.networks.case33bw()).summary()["min_vm_at"]
        'bus 18'
        """
        return pd.Series({"objective": self.objective} | general_figures(self._record) | self._figures(), dtype=object)

    def _figures(self) -> dict[str, Any]:
        """The study's own, for the summary."""
        return {name: value for name, value in self._added_fields().items() if isinstance(value, float | np.floating)}

    def _added_fields(self) -> dict[str, Any]:
        shared = {field.name for field in fields(Result)}
        return {
            field.name: vars(self).get(field.name, field.default) for field in fields(self) if field.name not in shared
        }

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: value for name, value in self._added_fields().items() if isinstance(value, pd.DataFrame)}
        if "charging_mw" not in tables and (sessions := session_powers_of(self)) is not None:
            tables["charging_mw"] = sessions.long_table()
        if self._record.is_partial:
            tables["extremes"] = self.extremes
        return tables | failures_table(self._added_fields().get("failed"))

    def _chosen(self, keys: Iterable[Key | str] | None) -> list[Key]:
        known = self.keys()
        if keys is None:
            return known
        if not isinstance(keys, Iterable):
            raise InvalidInput(f"keys must be a list of (table, column) pairs, not {quoted(keys)}")
        chosen: list[Key] = []
        for key in [keys] if isinstance(keys, str) or (isinstance(keys, tuple) and keys in known) else keys:
            wanted = tuple(key) if isinstance(key, list) else key
            if not (found := [own for own in known if wanted in (own, own[0], ".".join(own))]):
                raise InvalidInput(f"keys: {quoted(key)} is not in this result. result.keys() lists what is")
            chosen += found
        return list(dict.fromkeys(chosen))

    def _sheets(self, keys: Iterable[Key | str] | None) -> Sheets:
        record, elements = self._record, self._elements()
        sheets = Sheets.of(self._overview() | names_table(record))
        if (sessions := session_powers_of(self)) is not None and sessions.fits_in_full:
            sheets.add("charging_mw", sessions.shape, lambda: self.charging_mw)  # type: ignore[arg-type,return-value]
        for table, column in self._chosen(keys):
            shape = len(record.points), len(record.labels[elements[table]])
            sheets.add(f"{table}.{column}", shape, lambda key=(table, column): self[key])  # type: ignore[misc]
        return sheets

    def _summary(self) -> dict[str, Any]:
        """For the repr."""
        return {"objective": self.objective}

    def __repr__(self) -> str:
        shown = self._summary() | {"model": self.model, "solver": self.solver, "iterations": self.iterations}
        parts = [
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}" for name, value in shown.items()
        ]
        return f"{type(self).__name__}({', '.join(parts)}, seconds={self.seconds:.3f})"


def failures_table(failed: pd.Series | None) -> dict[str, pd.DataFrame]:
    return {"failed": failed.to_frame("reason")} if failed is not None and len(failed) else {}


def names_table(record: ResultTables) -> dict[str, pd.DataFrame]:
    return {"names": names} if len(names := Names(record).table()) else {}
