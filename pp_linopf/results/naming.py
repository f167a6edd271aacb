"""The names of elements, beside their labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.reading.tables import Tables
from pp_linopf.results.record import ResultTables


def names_in(tables: Tables, elements: Iterable[str]) -> dict[str, Array]:
    """Copies of the `name` columns. Most results never show a name, so names are cleaned only when they are read."""
    return {element: tables[element].raw("name").copy() for element in elements if "name" in tables[element]}


def as_name(cell: Any) -> str | None:
    missing = pd.api.types.is_scalar(cell) and pd.isna(cell)
    return None if missing or not str(cell).strip() else str(cell)


def described(element: str, label: Any, name: str | None) -> str:
    """As in "bus 3 (school)"."""
    plain = f"{element} {label}"
    return plain if not name or name.lower() in (str(label), plain) else f"{plain} ({name})"


class Names:
    """Looks up the name of an element in a result."""

    def __init__(self, record: ResultTables) -> None:
        self._record = record
        self._by_label: dict[str, dict[Any, str]] = {}

    def in_table(self, element: str) -> dict[Any, str]:
        """By label, for those rows that have one."""
        if element not in self._by_label:
            names = map(as_name, (self._record.names or {}).get(element, ()))
            labels = self._record.labels.get(element, pd.Index([])).tolist()
            self._by_label[element] = {label: name for label, name in zip(labels, names, strict=False) if name}
        return self._by_label[element]

    def of(self, element: Any, label: Any) -> str | None:
        return self.in_table(element).get(label) if isinstance(element, str) else None

    def described(self, element: str, label: Any) -> str:
        return described(element, label, self.of(element, label))

    def beside(self, table: pd.DataFrame, column: str, elements: Any, labels: Iterable[Any]) -> pd.DataFrame:
        """With one more column, if those tables have names. `elements` is one table's name, or one for each row."""
        each = [elements] * len(table) if isinstance(elements, str) else elements
        tables = {elements} if isinstance(elements, str) else {own for own in each if isinstance(own, str)}
        if not any(map(self.in_table, tables or self._record.names or ())):
            return table
        names = np.fromiter((self.of(element, label) for element, label in zip(each, labels, strict=True)), object)
        named = table.copy(deep=False)
        named[column] = pd.Series(names, table.index, object)
        return named

    def beside_limits(self, table: pd.DataFrame, column: str = "name") -> pd.DataFrame:
        """For a table with the columns `element` and `index`."""
        return self.beside(table, column, table["element"].tolist(), table["index"].tolist())

    def table(self) -> pd.DataFrame:
        """A row for each element that has a name."""
        rows = [(element, *pair) for element in self._record.names or {} for pair in self.in_table(element).items()]
        return pd.DataFrame(rows, columns=["element", "index", "name"])
