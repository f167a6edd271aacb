"""Labels and other single values as JSON, and columns of them as Arrow arrays. Nothing here can name code to run."""

import datetime
import json
import math
import re
from collections.abc import Callable
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput

FORMAT, VERSION = "pp_linopf result", 2
MANIFEST = "result.json"

Json = Any

_ZONED_TIMES = re.compile(r"datetime64\[(?P<unit>\w+), (?P<zone>[^\]]+)\]")
_INTERVALS = re.compile(r"interval\[(?P<ends>.+), (?P<closed>\w+)\]")


def to_json(cell: Any) -> Json:
    """What JSON has no type for becomes {tag: content}."""
    if isinstance(cell, np.bool_ | np.number) and not isinstance(cell, np.timedelta64):
        cell = cell.item()
    if cell is None or isinstance(cell, bool | int | str) or (isinstance(cell, float) and math.isfinite(cell)):
        return cell
    if cell is pd.NA or cell is pd.NaT:
        return {"missing": str(cell)}
    for kinds, tag, content in _TO_JSON:
        if isinstance(cell, kinds):
            return {tag: content(cell)}
    raise InvalidInput(
        f"cannot save the label {cell!r:.80}, which is a {type(cell).__name__}: use numbers, text or times"
    )


def from_json(node: Json) -> Any:
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    return _FROM_JSON[tag](content)


def _zone(times: pd.DatetimeIndex) -> str | None:
    return pa.array(times[:0]).type.tz


def _zone_named(name: str, from_zoneinfo: bool) -> ZoneInfo | str:
    """A zone returns from the library that it came from, since pandas 2 takes two libraries' zones for different.

    Given only the name, pandas 2 asks pytz, which has no summer time after 2037.
    """
    return ZoneInfo(name) if from_zoneinfo else name


def describe_dtype(dtype: Any) -> dict[str, Json]:
    zone = getattr(getattr(dtype, "subtype", dtype), "tz", None)
    return {"dtype": str(dtype)} | ({"zoneinfo": True} if isinstance(zone, ZoneInfo) else {})


def dtype_from_description(spec: dict[str, Json]) -> Any:
    """The reverse of `describe_dtype`, in a form that `astype` takes."""
    if not spec.get("zoneinfo"):
        return spec["dtype"]
    if times := _ZONED_TIMES.fullmatch(spec["dtype"]):
        return pd.DatetimeTZDtype(times["unit"], ZoneInfo(times["zone"]))
    if intervals := _INTERVALS.fullmatch(spec["dtype"]):
        return pd.IntervalDtype(dtype_from_description(spec | {"dtype": intervals["ends"]}), intervals["closed"])
    return spec["dtype"]


def _describe_moment(cell: datetime.datetime | np.datetime64) -> list[Json]:
    moment = pd.Timestamp(cell)
    return [moment.isoformat(), _zone(pd.DatetimeIndex([moment]))] + ["zoneinfo"] * isinstance(moment.tz, ZoneInfo)


def _moment(content: list[Json]) -> pd.Timestamp:
    text, zone, *library = content
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(_zone_named(zone, bool(library)))


_TO_JSON: list[tuple[Any, str, Callable[[Any], Json]]] = [
    (float, "float", repr),
    (tuple, "tuple", lambda cell: [to_json(part) for part in cell]),
    (datetime.datetime | np.datetime64, "timestamp", _describe_moment),
    (datetime.date, "date", datetime.date.isoformat),
    (datetime.time, "time", datetime.time.isoformat),
    (datetime.timedelta | np.timedelta64, "nanoseconds", lambda cell: pd.Timedelta(cell).value),
    (pd.Period, "period", lambda cell: [cell.start_time.isoformat(), cell.freqstr]),
    (pd.Interval, "interval", lambda cell: [to_json(cell.left), to_json(cell.right), cell.closed]),
]
_FROM_JSON: dict[str, Callable[[Any], Any]] = {
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
    "float": float,
    "tuple": lambda parts: tuple(map(from_json, parts)),
    "timestamp": _moment,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "nanoseconds": pd.Timedelta,
    "period": lambda content: pd.Period(*content),
    "interval": lambda content: pd.Interval(from_json(content[0]), from_json(content[1]), content[2]),
}


def to_arrow(values: pd.Index | pd.Series) -> tuple[pa.Array, dict[str, Any]]:
    """The Arrow array, and what is needed to restore its dtype. A column of mixed cells holds the JSON text of each."""
    dtype, spec = values.dtype, describe_dtype(values.dtype)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pa.array(values), spec | {"dtype": f"datetime64[{dtype.unit}]", "tz": _zone(pd.DatetimeIndex(values))}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return pa.array(values.to_numpy()), spec
    cells = values.tolist()
    for kind, arrow_type in ((str, pa.string()), (int, pa.int64())):
        if all(cell is None or type(cell) is kind for cell in cells):
            return pa.array(cells, arrow_type), spec | {"cells": "plain"}
    if all(cell is None or (isinstance(cell, int | np.integer) and not isinstance(cell, bool)) for cell in cells):
        return pa.array([to_json(cell) for cell in cells], pa.int64()), spec | {"cells": "plain"}
    return pa.array([json.dumps(to_json(cell)) for cell in cells], pa.string()), spec | {"cells": "json"}


def from_arrow(column: pa.ChunkedArray, spec: dict[str, Any]) -> pd.Index:
    if "cells" not in spec:
        values = pd.Index(column.to_numpy().astype(spec["dtype"]))
        if "tz" not in spec:
            return values
        return values.tz_localize("UTC").tz_convert(_zone_named(spec["tz"], "zoneinfo" in spec))
    cells = column.to_pylist()
    objects = as_objects([from_json(json.loads(cell)) for cell in cells] if spec["cells"] == "json" else cells)
    return pd.Index(objects, object, tupleize_cols=False).astype(dtype_from_description(spec))


def as_objects(cells: list[Any]) -> Array:
    return np.fromiter(cells, object, len(cells))
