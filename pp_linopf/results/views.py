"""A result as people look at it: a table by attribute, and the whole in a notebook."""

from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

from pp_linopf.errors import listed, quoted

_SHOWN_ROWS, _SHOWN_COLUMNS = 12, 12


class TableView:
    """One result table, such as `result.res_bus`. Each column is a DataFrame with a row a point."""

    def __init__(self, name: str, columns: list[str], read: Callable[[tuple[str, str]], pd.DataFrame]) -> None:
        self._name, self._read, self.columns = name, read, columns

    def keys(self) -> list[str]:
        return list(self.columns)

    def __contains__(self, column: object) -> bool:
        return column in self.columns

    def __iter__(self) -> Any:
        return iter(self.columns)

    def __getitem__(self, column: str) -> pd.DataFrame:
        return self._read((self._name, column))

    def __getattr__(self, column: str) -> pd.DataFrame:
        own = vars(self)  # It is empty while a copy is being made.
        if column not in own.get("columns", ()):
            raise AttributeError(
                f"no column {quoted(column)} in {own.get('_name')}, which has {listed(own.get('columns', ()), 40)}"
            )
        return self[column]

    def __dir__(self) -> list[str]:
        return [*self.columns, "columns", "keys"]

    def __repr__(self) -> str:
        return f"{self._name}, with a DataFrame for each of {listed(self.columns, 40)}"


def as_html(title: str, tables: Mapping[str, pd.DataFrame], attributes: Iterable[str]) -> str:
    """All text is escaped. The classes keep a notebook from reading a name's dollar signs as mathematics."""
    parts = [f"<strong>{escape(title)}</strong>"]
    for name, table in tables.items():
        most = None if name == "summary" else _SHOWN_ROWS
        shown = table.to_html(
            max_rows=most, max_cols=_SHOWN_COLUMNS, escape=True, border=0, float_format="{:.6g}".format
        )
        is_open = " open" * (name == "summary")
        parts.append(f"<details{is_open}><summary>{escape(name)}</summary>{shown}</details>")
    if attributes := list(attributes):
        parts.append(f"<p>Tables: {escape(', '.join(attributes))}</p>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
