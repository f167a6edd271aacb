"""Units that a study adds to a net, without touching it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Demand
from pp_linopf.reading.elements.units import SIGNS, make_units
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.tables import Overlay, Tables

_PLAIN = {"p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "in_service": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
_BY_PHASE = {
    **{f"{power}_{phase}_{unit}": 0.0 for phase in "abc" for power, unit in (("p", "mw"), ("q", "mvar"))},
    "scaling": 1.0,
    "in_service": True,
}
_ZIP_COLUMNS = [f"const_{kind}{power}_percent" for kind in "zi" for power in ("_p", "_q", "")]


class Additions:
    """A shallow copy of a net and its overlay, with new rows at the end of some tables."""

    def __init__(self, net: pandapowerNet, overlay: Overlay) -> None:
        self.net, self.overlay = copy.copy(net), dict(overlay)
        self.rows: dict[str, pd.DataFrame] = {}

    def add(
        self,
        name: str,
        buses: Sequence[Any],
        columns: Mapping[str, Any],
        p_mw: Array | None = None,
        q_mvar: Array | None = None,
    ) -> None:
        """Add a unit at each bus, with `p_mw` and `q_mvar` as its profiles."""
        table = self.net[name]
        values = {"bus": list(buses), **cells_of_idle_unit(name, table), **columns}
        self.rows[name] = pd.DataFrame(values, pd.Index(new_labels(table, len(buses))))
        self.net[name] = extended(table, self.rows[name])
        for key, given in self.overlay.items():
            if key[0] == name:
                self.overlay[key] = np.hstack((given, np.full((len(given), len(buses)), np.nan)))
        for column, powers in (("p_mw", p_mw), ("q_mvar", q_mvar)):
            if powers is not None:
                self.overlay[name, column] = at_last_rows(self.overlay.get((name, column)), len(self.net[name]), powers)


def cells_of_idle_unit(name: str, table: pd.DataFrame) -> dict[str, Any]:
    """What a new row of this table needs besides its bus. A load is of constant power."""
    # A column that the table lacks must stay absent, or it would hide its older spelling.
    constant_power = {column: 0.0 for column in _ZIP_COLUMNS if name == "load" and column in table}
    return (_BY_PHASE if name.startswith("asymmetric") else _PLAIN) | constant_power


def cells_of_new_unit(name: str, table: pd.DataFrame) -> dict[str, Any]:
    """The same for a load or plant that stays in a user's net, where every other study must be able to read it."""
    cells = cells_of_idle_unit(name, table) | {"type": "wye"}  # Three phases would warn of a unit without a type.
    if "controllable" in table:
        cells["controllable"] = False
    if name == "sgen" or "current_source" in table:
        cells["current_source"] = True  # Or else calc_sc would pass the plant over.
    return cells


def new_labels(table: pd.DataFrame, count: int) -> Array:
    return (int(table.index.max()) + 1 if len(table) else 0) + np.arange(count)


def with_idle_units(grid: Grid, tables: Tables, name: str, buses: Sequence[Any]) -> Grid:
    """A balanced grid as it is read once `Additions` has put a unit without power at each of some supplied buses."""
    node = grid.buses.nodes_of(buses)
    units = make_units(name, SIGNS[name], new_labels(tables[name].frame, len(buses)), node)
    if (old := grid.units.get(name)) is not None:
        arrays: dict[str, Any] = {
            key: np.concatenate((own, np.broadcast_to(getattr(units, key), (*own.shape[:-1], len(node)))), axis=-1)
            for key, own in vars(old).items()
            if isinstance(own, np.ndarray) and key != "idle"
        }
        follows = old.demand and Demand(
            **{key: np.append(own, np.zeros(len(node))) for key, own in vars(old.demand).items()}
        )
        units = replace(old, **arrays, demand=follows)
    return replace(grid, units=grid.units | {name: units})


def at_last_rows(profile: Array | None, rows: int, values: Array) -> Array:
    """The profile of a table with so many `rows`, in which the last of them have these `values`."""
    profile = spread(np.nan if profile is None else profile, (len(values), rows))
    profile[:, -values.shape[1] :] = values
    return profile


def extended(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The table with new rows. Flags that one of the two lacks are False there."""
    flags = [name for frame in (table, rows) for name, dtype in frame.dtypes.items() if dtype.kind == "b"]
    columns = table.columns.union(rows.columns, sort=False)
    parts = [
        frame.assign(**{name: False for name in flags if name not in frame}) for frame in (table, rows) if len(frame)
    ]
    return pd.concat([part.dropna(axis=1, how="all") for part in parts]).reindex(columns=columns)


def supplied_buses(tables: Tables, grid: Grid, buses: Any, name: str = "buses") -> tuple[Any, ...]:
    """The labels of some buses that are given by label or by name."""
    if isinstance(buses, str) or not np.iterable(buses):
        raise InvalidInput(f"{name} must be a list of bus labels or names, not {quoted(buses)}")
    table = tables["bus"]
    labels = table.index[rows_meant(table, buses, name)]
    for bad, text in ((labels.duplicated(), "listed twice"), (~labels.isin(grid.buses.labels), "not supplied")):
        if bad.any():
            raise InvalidInput(f"{name}: bus {listed(labels[bad])} is {text}")
    if not len(labels):
        raise InvalidInput(f"{name} is empty")
    return tuple(labels.tolist())
