"""Faults, and the switching that isolates them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.tree import components
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.tables import Tables

_TERMINALS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_SWITCH_CODES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
FAULTABLE = ("bus", *_TERMINALS)

Fault = tuple[str, int]
"""A table and a row of it."""


def read_faults(tables: Tables, faults: Any, what: str) -> list[Fault]:
    """From {"line": [3]}, or as `run_contingency` has it, from {"line": {"index": [3]}}."""
    if not isinstance(faults, Mapping) or any(name not in FAULTABLE for name in faults):
        raise InvalidInput(
            f"{what} must be a dict like {{'line': [3]}}, with keys among {listed(FAULTABLE)}, not {faults!r:.80}"
        )
    found: list[Fault] = []
    for name, given in faults.items():
        if isinstance(given, Mapping) and set(given) != {"index"}:
            raise InvalidInput(f"{what}[{name!r}] must be a list of labels, or a dict with one under 'index'")
        keys = given["index"] if isinstance(given, Mapping) else given
        keys = [keys] if isinstance(keys, str) or not np.iterable(keys) else list(keys)
        if nested := [key for key in keys if not pd.api.types.is_scalar(key)]:
            raise InvalidInput(
                f"{what}[{name!r}] must be a flat list of labels or names, but it holds a {type(nested[0]).__name__}"
            )
        rows = rows_meant(tables[name], keys, what) if keys else np.empty(0, np.intp)
        if (twice := pd.Index(rows).duplicated()).any():
            raise InvalidInput(f"{what}: {name} {listed(tables[name].labels[rows[twice]])} is listed twice")
        found += [(name, row) for row in rows.tolist()]
    if not found:
        raise InvalidInput(f"{what} names no element")
    return found


@dataclass(kw_only=True)
class Outage:
    """The net after its faults: `closed` for the switches, and `in_service` by table.

    `changes` are the operations that isolated them, and the `locked` switches and lines must stay as they are.
    """

    closed: Array
    in_service: dict[str, Array]
    locked: dict[str, Array]
    changes: list[tuple[str, Any, bool]] = field(default_factory=list)

    @staticmethod
    def of(tables: Tables, faults: list[Fault]) -> "Outage":
        """The faulted elements are out of service, and nothing is switched."""
        outage = Outage(
            closed=tables["switch"].flags("closed", None),
            in_service={name: tables[name].live.copy() for name in FAULTABLE},
            locked={name: np.zeros(tables[name].size, bool) for name in ("switch", "line")},
        )
        # A line that a profile has taken out is under work, and no tie that could be closed.
        outage.locked["line"] |= tables.variant({})["line"].live & ~tables["line"].live
        for name, row in faults:
            outage.in_service[name][row] = False
            if name == "line":
                outage.locked["line"][row] = True
        return outage

    @property
    def overlay(self) -> dict[tuple[str, str], Array]:
        states = {(name, "in_service"): live for name, live in self.in_service.items()}
        return {
            key: values[None].astype(float) for key, values in (states | {("switch", "closed"): self.closed}).items()
        }


class Protection:
    """Where a net can be parted to isolate a fault. Any switch can do that, whether it is controllable or not.

    So can a line that is marked controllable, and in a net without switches every branch. Buses and branches are
    vertices, joined at the terminals where they cannot be parted.
    """

    def __init__(self, tables: Tables) -> None:
        self.tables, switch = tables, tables["switch"]
        self.first = dict(
            zip(FAULTABLE, np.cumsum([0, *(tables[name].size for name in FAULTABLE)]).tolist(), strict=False)
        )
        self.live = np.concatenate([tables[name].live for name in FAULTABLE])
        self.terminals = np.concatenate([np.empty((3, 0), np.intp), *self._terminals()], axis=1)
        """Rows of each terminal's branch, its bus, and whether the branch can be taken out there."""
        kind, self.switch_bus = switch.words("et"), switch.rows_of("bus", "bus")
        self.switch_other = np.full(switch.size, -1, np.int64)
        for name, code in (_SWITCH_CODES | {"bus": "b"}).items():
            rows = switch.rows_of("element", name, kind == code)
            self.switch_other = np.where((kind == code) & (rows >= 0), self.first[name] + rows, self.switch_other)
        branch, bus, breaks = self.terminals
        self.has_switch = np.isin(branch * len(self.live) + bus, self.switch_other * len(self.live) + self.switch_bus)
        solid = ~self.has_switch & (breaks == 0) & self.live[branch] & self.live[bus]
        self.zone_of = components(branch[solid], bus[solid], len(self.live))

    def _terminals(self) -> Iterator[Array]:
        for name, columns in _TERMINALS.items():
            table = self.tables[name]
            breaks = np.full(table.size, not self.tables["switch"].size)
            breaks |= name == "line" and table.flags("controllable", False)
            for column in columns:
                bus = table.rows_of(column, "bus")
                yield np.array([self.first[name] + np.arange(table.size), bus, breaks])[:, bus >= 0]

    def isolates_alone(self, fault: Fault) -> bool:
        """Whether a branch is parted from both its buses, so that one beside it stays in use."""
        return bool(np.count_nonzero(self.zone_of == self.zone_of[self.first[fault[0]] + fault[1]]) == 1)

    def isolate(self, faults: list[Fault]) -> Outage:
        """Open every switch and branch on the boundary of the faulted zones."""
        tables, outage = self.tables, Outage.of(self.tables, faults)
        faulted = np.array([self.first[name] + row for name, row in faults])
        inside = np.append(np.isin(self.zone_of, self.zone_of[faulted[self.live[faulted]]]), False)
        self._open_switches(outage, inside)
        branch, bus, _ = self.terminals
        for vertex in np.unique(
            branch[(inside[branch] != inside[bus]) & (~self.has_switch | ~self.live[branch])]
        ).tolist():
            name = next(name for name in reversed(FAULTABLE) if vertex >= self.first[name])
            row = vertex - self.first[name]
            if tables[name].live[row]:
                outage.in_service[name][row] = False
                outage.changes.append((name, tables[name].index[row], False))
            if name == "line":
                outage.locked["line"][row] = True
        # A source within the zone has no switch of its own to open. Its bus is taken out instead.
        gens = tables["gen"]
        sources = np.append(
            tables["ext_grid"].rows_of("bus", "bus"), gens.rows_of("bus", "bus")[gens.flags("slack", False)]
        )
        outage.in_service["bus"][sources[inside[sources]]] = False
        return outage

    def _open_switches(self, outage: Outage, inside: Array) -> None:
        """Of several switches in series at one terminal, only one is opened."""
        sides = np.array([self.switch_bus, self.switch_other])
        on_edge = outage.locked["switch"] = (inside[sides[0]] != inside[sides[1]]) & (sides >= 0).all(axis=0)
        in_series = sides[1] >= self.tables["bus"].size
        parted = {tuple(pair) for pair in sides[:, on_edge & in_series & ~outage.closed].T.tolist()}
        for row in np.flatnonzero(on_edge & outage.closed & self.live[sides].all(axis=0)).tolist():
            if (pair := tuple(sides[:, row].tolist())) not in parted:
                parted |= {pair} if in_series[row] else set()
                outage.closed[row] = False
                outage.changes.append(("switch", self.tables["switch"].index[row], False))
