"""From an archive back to its result."""

import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput
from pp_linopf.reading.timeseries.shapes import ShapedProfile
from pp_linopf.results.archive.cells import (
    FORMAT,
    MANIFEST,
    VERSION,
    Json,
    as_objects,
    dtype_from_description,
    from_arrow,
    from_json,
)
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.record import ResultTables

_MOST_MANIFEST_BYTES = 2**30
_NEWER = "written by a newer pp_linopf: upgrade to read it"


def load(path: Path, classes: Mapping[str, type]) -> Any:
    """`classes` are the only ones that a file can name."""
    try:
        with path.open("rb") as stream:
            _refuse_unless_zip(path, stream.read(4))
            with zipfile.ZipFile(stream) as archive:
                return _Unpacker(archive, classes).result(_manifest(path, archive))
    except (InvalidInput, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # Each of zip, Parquet and JSON has its own ways to fail.
        raise InvalidInput(
            f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy or save it again"
        ) from error


def _refuse_unless_zip(path: Path, start: bytes) -> None:
    if start.startswith(b"\x80"):
        raise InvalidInput(
            f"{path} is not a saved result, but looks like a pickle, which could run code. If you trust it, open it "
            "with pickle.load, and call the result's save"
        )
    if not start.startswith(b"PK"):
        hint = ". For a net, use pandapower.from_json" * start.startswith(b"{")
        raise InvalidInput(f"{path} is {'not a result as save writes it' if start else 'empty'}{hint}")


def _manifest(path: Path, archive: zipfile.ZipFile) -> Json:
    present = MANIFEST in archive.namelist() and archive.getinfo(MANIFEST).file_size < _MOST_MANIFEST_BYTES
    manifest = json.loads(archive.read(MANIFEST)) if present else None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InvalidInput(f"{path} is a zip archive or a workbook, but not a result as save writes it")
    if manifest["version"] > VERSION:
        raise InvalidInput(f"{path} has format version {manifest['version']}, and not {VERSION}. It was {_NEWER}")
    return manifest


class _Unpacker:
    def __init__(self, archive: zipfile.ZipFile, classes: Mapping[str, type]) -> None:
        self.archive, self.classes = archive, classes

    def result(self, entry: Json) -> Any:
        if (kind := self.classes.get(entry["class"])) is None:
            raise InvalidInput(
                f"the file holds a {entry['class']!r:.80}, which is not known. It may have been {_NEWER}"
            )
        given = {name: self._value(node) for name, node in entry["fields"].items()}
        if issubclass(kind, dict):
            parts = kind((from_json(step), self.result(part)) for step, part in entry["parts"])
            vars(parts)["failed"] = given["failed"]
            return parts
        return _made(kind, given | {"_record": self._record(entry["tables"])})

    def _record(self, entry: Json) -> ResultTables:
        given = {name: self._value(node) for name, node in entry.items() if name != "columns"}
        if given.get("controlled") is not None:
            given["controlled"] = ControlRecord(**given["controlled"] | {"cells": list(given["controlled"]["cells"])})
        columns = {
            element: self._long_table(node, (len(given["points"]), len(given["labels"][element])))
            for element, node in entry["columns"].items()
        }
        return _made(ResultTables, given | {"columns": columns})

    def _long_table(self, node: Json, shape: tuple[int, int]) -> dict[str, Array]:
        file = self._open(node["file"], shape[0] * shape[1])
        return {name: file.read([name]).column(0).to_numpy().reshape(shape) for name in node["columns"]}

    def _value(self, node: Json) -> Any:
        if "mapping" in node:
            return {from_json(key): self._value(part) for key, part in node["mapping"]}
        if "shaped" in node:
            return _made(ShapedProfile, {name: self._value(part) for name, part in node["shaped"].items()})
        if "frame" in node:
            return self._frame(node["frame"])
        if "series" in node:
            return self._frame(node["series"])["value"].rename(from_json(node["name"]))
        if "index" in node:
            return self._frame(node["index"]).index
        if (spec := node.get("array")) is not None:
            column = self._open(spec["file"], int(np.prod(spec["shape"]))).read().column(0)
            return np.array(from_arrow(column, spec)).reshape(spec["shape"])
        return from_json(node["value"])

    def _frame(self, node: Json) -> pd.DataFrame:
        table, levels = self._open(node["file"]).read(), len(node["index"]["names"])
        parts = [from_arrow(column, spec) for column, spec in zip(table.columns, node["dtypes"], strict=True)]
        index = _as_it_was(parts[0] if levels == 1 else pd.MultiIndex.from_arrays(parts[:levels]), node["index"])
        labels = pd.Index(as_objects([*map(from_json, node["columns"]["labels"])]), object, tupleize_cols=False)
        frame = pd.DataFrame({n: pd.Series(part, dtype=part.dtype) for n, part in enumerate(parts[levels:])})
        frame = frame.set_axis(index) if len(labels) else pd.DataFrame(index=index)
        return frame.set_axis(
            _as_it_was(labels.astype(dtype_from_description(node["columns"])), node["columns"]), axis=1
        )

    def _open(self, name: str, rows: int | None = None) -> pq.ParquetFile:
        """Reading a member whole checks its checksum. Parquet is compressed itself, so no member needs unpacking."""
        if self.archive.getinfo(name).file_size > 1000 * self.archive.getinfo(name).compress_size:
            raise ValueError(f"{name} is no Parquet file")
        file = pq.ParquetFile(pa.BufferReader(self.archive.read(name)))
        if rows is not None and file.metadata.num_rows != rows:
            raise ValueError(f"{name} has {file.metadata.num_rows} rows, and should have {rows}")
        return file


def _as_it_was(index: pd.Index, about: Json) -> pd.Index:
    if "range" in about:
        index = pd.RangeIndex(*about["range"])
    elif "freq" in about:
        with suppress(ValueError):  # Another pandas may spell it otherwise, and the times are the same without it.
            index = type(index)(index, freq=about["freq"])
    return index.set_names([*map(from_json, about["names"])])


def _made(kind: Any, given: dict[str, Any]) -> Any:
    if unknown := sorted(set(given) - set(kind.__dataclass_fields__)):
        raise InvalidInput(f"the file holds {unknown[0]!r:.80}, which is not known. It may have been {_NEWER}")
    return kind(**given)
