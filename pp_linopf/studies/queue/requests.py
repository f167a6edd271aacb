"""The table of requests, checked. Whatever is wrong is named by its row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import number, option
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, collecting_warnings, listed, warn
from pp_linopf.grid.plant import USUAL_FAULT_CURRENT_PU, Plant
from pp_linopf.io.plain_tables import read_plain_table
from pp_linopf.options import ConnectedElement
from pp_linopf.reading.names import as_text, rows_meant
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.named_shapes import NamedShapes
from pp_linopf.studies.hosting.reading import read_plant, with_fault_current

FEEDS, DRAWS = 1, -1
"""The two directions of a connection's power."""

_DIRECTIONS = {"sgen": (FEEDS,), "load": (DRAWS,), "storage": (FEEDS, DRAWS)}

_NUMBERS = ("p_mw", "x", "y", "vn_kv", "cos_phi", "max_curtailment", "fault_current_pu")
_WORDS = ("name", "bus", "element", "shape", "cos_phi_mode")


@dataclass(frozen=True, kw_only=True)
class ConnectionRequest:
    """One row. It has `buses` to choose from, or a `place` as x + jy, or both. `vn_kv` is NaN unless it names a level.

    `max_curtailment` is 1 where the row has none. `plant` has no allowance of its own.
    """

    label: Any
    name: str | None
    element: str
    p_mw: float
    buses: tuple[Any, ...]
    place: complex
    vn_kv: float
    plant: Plant
    shape_name: str | None
    max_curtailment: float

    @property
    def directions(self) -> tuple[int, ...]:
        return _DIRECTIONS[self.element]

    @property
    def is_battery(self) -> bool:
        return self.element == "storage"

    def output_per_mw(self, steps: int) -> Array:
        """Its shape, with a value for each step even if it has none."""
        return np.asarray(self.plant.shape_at(np.arange(steps))[:, 0] * np.ones(steps))


def read_request_table(given: Any) -> pd.DataFrame:
    table = read_plain_table("requests", given, ["p_mw"], _NUMBERS, _WORDS)
    if not len(table):
        raise InvalidInput("requests has no rows")
    if len(twice := table.index[table.index.duplicated()]):
        raise InvalidInput(
            f"requests: the label {listed(twice)} is used twice. Give each row its own, as by reset_index"
        )
    return table


def read_requests(
    table: pd.DataFrame, tables: Tables, horizon: Horizon, shapes: NamedShapes | None
) -> list[ConnectionRequest]:
    """Any bad row is an error: to pass over it would give its place in the queue to those behind it."""
    requests, collecting = [], tables.variant({})
    for label, row in zip(table.index.tolist(), table.to_dict("records"), strict=True):
        with collecting_warnings() as messages:
            try:
                requests.append(_request(label, row, tables, horizon, shapes))
            except InvalidInput as error:
                collecting.errors.append(f"requests row {label}: {error}")
        for message in messages:
            warn(f"requests row {label}: {message}")
    collecting.raise_errors()
    return requests


def _request(
    label: Any, row: Mapping[Any, Any], tables: Tables, horizon: Horizon, shapes: NamedShapes | None
) -> ConnectionRequest:
    given = {column: cell for column, cell in row.items() if not (pd.api.types.is_scalar(cell) and pd.isna(cell))}
    element = option("element", str(given.get("element", "sgen")).lower(), ConnectedElement)
    if not 0 < row["p_mw"] < 1e6:
        raise InvalidInput("p_mw must be a positive number, for a load too")
    if ("x" in given) != ("y" in given) or np.isinf([row["x"], row["y"]]).any():
        raise InvalidInput("a place needs both x and y, as finite numbers")
    if "bus" not in given and "x" not in given:
        raise InvalidInput("it needs a bus, or x and y")
    if "bus" in given and "vn_kv" in given:
        raise InvalidInput("vn_kv says among which buses the nearest are sought, and this row names its own: drop one")
    shape_name = as_text(given["shape"]) if "shape" in given else None
    plant = read_plant(
        horizon,
        "load" if element == "load" else "generation",
        None if shape_name is None or shapes is None else _shape(shapes, element, shape_name, horizon.steps),
        given.get("cos_phi", 1.0),
        given.get("cos_phi_mode"),
        None,
        given.get("max_curtailment", 0.0),
    )
    plant = with_fault_current(plant, given.get("fault_current_pu", USUAL_FAULT_CURRENT_PU))
    return ConnectionRequest(
        label=label,
        name=as_text(given["name"]) if "name" in given else None,
        element=element,
        p_mw=row["p_mw"],
        buses=_buses(tables, given["bus"]) if "bus" in given else (),
        place=complex(row["x"], row["y"]),
        vn_kv=number("vn_kv", given["vn_kv"], 1e-3) if "vn_kv" in given else np.nan,
        plant=replace(plant, allowance=0.0, weights=horizon.weights),
        shape_name=shape_name,
        max_curtailment=given.get("max_curtailment", 1.0),
    )


def _shape(shapes: NamedShapes, element: str, name: str, steps: pd.Index) -> pd.Series:
    values = shapes.output_at(steps, element, name)
    if element == "storage" and values.min() < 0:
        raise InvalidInput("a battery is checked both ways, so its shape is the share of its power that it may use")
    return values


def _buses(tables: Tables, cell: Any) -> tuple[Any, ...]:
    """From a label, a name, a list of them, or a spreadsheet's text such as "12; 15"."""
    table = tables["bus"]
    keys = list(cell) if pd.api.types.is_list_like(cell) else [cell]
    if isinstance(cell, str) and cell not in set(map(as_text, table.words("name"))):
        separators = r"[,;|\s\[\]()]+" if re.fullmatch(r"[\d,;|\s\[\]()]+", cell) else r";" if ";" in cell else r"[,|]"
        keys = [part.strip() for part in re.split(separators, cell) if part.strip()]
    if not keys:
        raise InvalidInput("its list of buses is empty")
    return tuple(dict.fromkeys(table.labels[rows_meant(table, keys, "bus")].tolist()))
