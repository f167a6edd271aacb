"""From a result to its archive: a Parquet file for each table, and a manifest that says how they fit together."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pp_linopf.arrays import Array
from pp_linopf.reading.timeseries.shapes import ShapedProfile
from pp_linopf.results.archive.cells import (
    FORMAT,
    MANIFEST,
    VERSION,
    Json,
    as_objects,
    describe_dtype,
    to_arrow,
    to_json,
)
from pp_linopf.results.naming import as_name
from pp_linopf.results.record import ResultTables
from pp_linopf.writing import PathLike, as_path, drafting


def save(result: Any, path: PathLike) -> None:
    with drafting(as_path("path", path)) as draft, zipfile.ZipFile(draft, "w") as archive:
        manifest = {"format": FORMAT, "version": VERSION} | _Packer(archive).result(result, "")
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1, allow_nan=False), zipfile.ZIP_DEFLATED)


class _Packer:
    """Each method stores a value under a name, and returns its entry in the manifest."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive

    def result(self, result: Any, folder: str) -> dict[str, Json]:
        entry: dict[str, Json] = {"class": type(result).__name__}
        if isinstance(result, Mapping):
            parts = [[to_json(step), self.result(part, f"{n}/")] for n, (step, part) in enumerate(result.items())]
            return entry | {"fields": self._fields(vars(result), folder), "parts": parts}
        given = {field.name: vars(result).get(field.name, field.default) for field in fields(result)}
        tables = self._record(given.pop("_record"), folder)
        return entry | {"fields": self._fields(given, folder), "tables": tables}

    def _fields(self, given: Mapping[str, Any], folder: str) -> dict[str, Json]:
        return {name: self._value(value, folder + name) for name, value in given.items()}

    def _record(self, record: ResultTables, folder: str) -> dict[str, Json]:
        given = {field.name: getattr(record, field.name) for field in fields(ResultTables)}
        del given["columns"]
        if record.names is not None:
            given["names"] = {name: as_objects([*map(as_name, own)]) for name, own in record.names.items()}
        if record.controlled is not None:
            given["controlled"] = vars(record.controlled) | {"cells": tuple(record.controlled.cells)}
        points = to_arrow(record.points.to_flat_index())[0]
        columns = {element: self._long_table(record, element, points, folder) for element in record.columns}
        return self._fields(given, f"{folder}study/") | {"columns": columns}

    def _long_table(self, record: ResultTables, element: str, points: pa.Array, folder: str) -> Json:
        """A row for each point and element, so that neither a year nor a large net makes it wide."""
        labels, columns = to_arrow(record.labels[element])[0], record.columns[element]
        shape = len(points), len(labels)
        rows, items = (np.broadcast_to(numbers, shape).ravel() for numbers in np.indices(shape, np.int32, sparse=True))
        values = {name: np.broadcast_to(columns[name], shape).ravel() for name in columns}
        table = {"point": _repeated(points, rows), "index": _repeated(labels, items), **values}
        file = self._write(folder + record.table_of(element), table, repeating=["point", "index"])
        return {"file": file, "columns": list(columns)}

    def _value(self, value: Any, name: str) -> Json:
        if isinstance(value, Mapping):
            names = [".".join(key) if isinstance(key, tuple) else key for key in value]
            pairs = zip(names, value.items(), strict=True)
            return {"mapping": [[to_json(key), self._value(part, f"{name}/{own}")] for own, (key, part) in pairs]}
        if isinstance(value, ShapedProfile):
            return {"shaped": self._fields(vars(value), f"{name}/")}
        if isinstance(value, pd.DataFrame):
            return {"frame": self._frame(value, name)}
        if isinstance(value, pd.Series):
            return {"series": self._frame(value.to_frame("value"), name), "name": to_json(value.name)}
        if isinstance(value, pd.Index):
            return {"index": self._frame(pd.DataFrame(index=value), name)}
        if isinstance(value, np.ndarray):
            column, spec = to_arrow(pd.Series(value.ravel(), dtype=value.dtype, copy=False))
            return {"array": {"file": self._write(name, {"value": column}), "shape": value.shape, **spec}}
        return {"value": to_json(value)}

    def _frame(self, frame: pd.DataFrame, name: str) -> Json:
        """The levels of the index come first. Parquet's own column names are only for those who read it directly."""
        index = frame.index
        parts = [index.get_level_values(level) for level in range(index.nlevels)] + [part for _, part in frame.items()]
        wanted = [f"level_{n}" if own is None else str(own) for n, own in enumerate([*index.names, *frame.columns])]
        headers = wanted if len(set(wanted)) == len(wanted) else [f"{own}_{n}" for n, own in enumerate(wanted)]
        arrays, specs = zip(*map(to_arrow, parts), strict=True)
        return {
            "file": self._write(name, dict(zip(headers, arrays, strict=True))),
            "dtypes": specs,
            "index": _about(index),
            "columns": _about(frame.columns) | {"labels": [*map(to_json, frame.columns)]},
        }

    def _write(self, name: str, columns: dict[str, Any], repeating: list[str] | None = None) -> str:
        table = pa.table(columns)
        # With Arrow's own schema in the file, pandas would read encoded text as categories.
        with_schema = not any(map(pa.types.is_dictionary, table.schema.types))
        with self.archive.open(file := f"{name}.parquet", "w", force_zip64=True) as stream:
            pq.write_table(
                table, stream, use_dictionary=repeating or False, write_statistics=False, store_schema=with_schema
            )
        return file


def _repeated(labels: pa.Array, places: Array) -> pa.Array:
    """Text is held once, with a number for each row. Spelled out, it can pass the 2 GiB that an Arrow column holds."""
    return (labels.dictionary_encode() if pa.types.is_string(labels.type) else labels).take(places)


def _about(index: pd.Index) -> dict[str, Json]:
    about: dict[str, Json] = {"names": [*map(to_json, index.names)], **describe_dtype(index.dtype)}
    if isinstance(index, pd.RangeIndex):
        return about | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        return about | {"freq": index.freqstr}
    return about
