"""Reading and writing net files for the command line, without trusting them and without losing them."""

import copy
import json
import sqlite3
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import io_utils
from pandapower.auxiliary import pandapowerNet

from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.results.exports import EXCEL_TEXT, write_text
from pp_linopf.writing import check_writable, drafting, reason_of, require

_BUILTINS = ("complex", "tuple", "set", "frozenset")
_GEOMETRY_AND_GRAPHS = {("networkx", "MultiGraph"), ("geopandas.geodataframe", "GeoDataFrame")}
_OTHER_FORMATS = (".xls", ".xlsm", ".xlsb", ".ods", ".mat", ".m", ".parquet", ".h5", ".gz")


def read_net_file(path: Path) -> tuple[Any, list[str]]:
    """The net in an Excel file, or in JSON in any Unicode encoding, and the names of the objects that were skipped."""
    excel = path.suffix.lower() == ".xlsx"
    if excel:
        require("openpyxl", f"reading {path}")
    try:
        with _skipping_foreign_objects() as skipped:
            net = _read_excel(path) if excel else _read_json(path)
        if isinstance(net, pp.pandapowerNet):
            if len(net.get("controller", ())):
                net["controller"] = net.controller[net.controller["object"].notna()]
            pp.convert_format(net)
    except UnicodeDecodeError as error:
        raise InvalidInput(
            f"{path} is not UTF-8 or UTF-16 text (byte {error.start}): save it with pandapower.to_json"
        ) from error
    except (OSError, MemoryError) as error:
        raise InvalidInput(f"cannot read {path}: {reason_of(error)}") from error
    except Exception as error:  # pandapower's readers raise whatever the damaged part happens to cause.
        raise InvalidInput(f"{path} is not a pandapower net as to_json or to_excel write it: {error}") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InvalidInput(f"{path} is JSON, but not a pandapower net as to_json writes it")
    if skipped:
        warn(
            f"{path}: skipped {listed(dict.fromkeys(skipped), 20)}, since reading would run code from outside "
            "pandapower. The results and the output are without them. If you trust the file, load it with "
            "pandapower and call run_opf yourself"
        )
    return net, skipped


def _read_json(path: Path) -> Any:
    content = path.read_bytes()
    return pp.from_json_string(content.decode(json.detect_encoding(content)), convert=False)


def _read_excel(path: Path) -> Any:
    with path.open("rb"):  # So that a missing or locked file is reported as such.
        return pp.from_excel(str(path), convert=False)


@contextmanager
def _skipping_foreign_objects() -> Iterator[list[str]]:
    """pandapower imports and calls what a file names, always through one hook. Put a check in front of that.

    Checking the text beforehand would not do: objects also sit in JSON within JSON, and in the cells of a workbook.
    """
    skipped: list[str] = []
    own_hook = io_utils.pp_hook

    def checked_hook(item: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(item, dict) and "_module" in item and "_class" in item:
            module, name = str(item["_module"]), str(item["_class"])
            if not _is_known(module, name):
                skipped.append(f"{module}.{item.get('_object') if name == 'function' else name}")
                return None
        return own_hook(item, *arguments, **keywords)

    io_utils.pp_hook = checked_hook
    try:
        yield skipped
    finally:
        io_utils.pp_hook = own_hook


def _is_known(module: str, name: str) -> bool:
    """Whether this is one of the kinds of data that `to_json` writes for pandapower's own objects."""
    if module == "builtins":
        return name in _BUILTINS
    if (module, name) in _GEOMETRY_AND_GRAPHS or (module, name) == ("numpy", "array"):
        return True
    if module == "shapely":
        return name not in ("function", "method")
    package, *parts = module.split(".")
    if package == "pandapower" and not any(part == "test" or part.startswith("_") for part in parts):
        try:
            import_module(module)
        except ImportError:
            return False
    if package not in ("pandapower", "pandas", "numpy") or module not in sys.modules:
        return False
    kinds = (io_utils.JSONSerializableClass, pp.pandapowerNet, Enum, pd.DataFrame, pd.Series, pd.Index, np.generic)
    found = getattr(sys.modules[module], name, None)
    return isinstance(found, type) and issubclass(found, kinds)


def writer_for(path: Path) -> Callable[[Any, str], Any]:
    """The writer of pandapower's format that the suffix names. Called before the study, to fail early."""
    suffix = path.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InvalidInput(
            f"cannot write a net as {suffix}: name the output .json, .xlsx, .p or .sqlite, or for the result "
            "alone .zip or .csv"
        )
    check_writable(path)
    if suffix == ".xlsx":
        require("xlsxwriter", f"writing {path}")
        return _write_excel
    if suffix in (".p", ".pkl", ".pickle"):
        return _write_pickle
    if suffix in (".sqlite", ".db"):
        return _write_sqlite
    return lambda net, name: Path(name).write_text(pp.to_json(net), encoding="utf-8")


def _write_excel(net: pandapowerNet, name: str) -> None:
    """The sheets of `to_excel`, which itself would make a formula of a name like "=E01+Q1", and cut long text short."""
    tables = io_utils.to_dict_of_dfs(net, include_results=True, include_empty_tables=False)
    for element, table in tables.items():
        for column, cells in table.items():
            if cells.dtype.kind == "O" and (too_long := cells.map(lambda cell: len(str(cell)) > EXCEL_TEXT)).any():
                raise InvalidInput(
                    f"{element} {listed(table.index[too_long])}: {column} is longer than the {EXCEL_TEXT:,} "
                    "characters of a cell in Excel. Name the output .json"
                )
    with pd.ExcelWriter(name, engine="xlsxwriter") as writer:
        for element, table in tables.items():
            writer.book.add_worksheet(element).add_write_handler(str, _write_text_or_blank)
            table.to_excel(writer, sheet_name=element)


def _write_text_or_blank(sheet: Any, row: int, column: int, text: str, style: Any = None) -> Any:
    """pandas hands over a missing value as empty text."""
    return write_text(sheet, row, column, text, style) if text else sheet.write_blank(row, column, None, style)


def _write_pickle(net: pandapowerNet, name: str) -> None:
    with open(name, "wb") as stream:  # Given a name, pandapower takes the suffix .p only.
        pp.to_pickle(net, stream)


def _write_sqlite(net: pandapowerNet, name: str) -> None:
    """The tables of `to_sqlite`, which itself leaves the file open. Windows would then refuse to move it.

    SQLite takes no lists, so the points of piecewise costs go as text, which the studies read as well.
    """
    flat = copy.copy(net)
    if "points" in net.get("pwl_cost", ()):
        text = [
            points if isinstance(points, str) else json.dumps(points, default=list) for points in net.pwl_cost.points
        ]
        flat["pwl_cost"] = net.pwl_cost.assign(points=text)
    with closing(sqlite3.connect(name)) as database:
        for element, table in io_utils.to_dict_of_dfs(flat, include_results=True).items():
            table.to_sql(element, database)
        database.commit()


def write_net_file(net: pandapowerNet, path: Path) -> None:
    write = writer_for(path)
    with drafting(path) as draft:
        write(net, str(draft))
