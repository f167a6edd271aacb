"""Which branches a reconfiguration may open or close, and by which switch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import collecting_warnings, listed, warn
from pp_linopf.reading.network import Case
from pp_linopf.reading.settings import check_settings
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.reading.topology import read_topology


def switched_off(tables: Tables) -> Array:
    """For each line, whether it has an open switch."""
    switch = tables["switch"]
    mine = switch.words("et") == "l"
    return np.isin(
        np.arange(tables["line"].size), switch.rows_of("element", "line", mine)[mine & ~switch.flags("closed", None)]
    )


@dataclass(frozen=True, kw_only=True)
class Switchgear:
    """The net with every candidate closed, and the operations behind each of its Grid's branches.

    `to_close` counts the operations that close a branch which is open now. One operation opens a branch:
    that of the switch `opener`, or where that is -1, taking the line out of service. `stays_on` says which
    of its two ends is still connected while it is open. `branches` are their numbers in the topology.
    """

    case: Case
    branches: Array
    switchable: Array
    to_close: Array
    opener: Array
    stays_on: Array
    closed: Array
    in_service: Array

    def states(self, conducts: Array) -> tuple[Array, Array]:
        """`switch.closed` and `line.in_service` for a choice of branches."""
        topology = self.case.topology
        closed, in_service = self.closed.copy(), self.in_service.copy()
        closing, opening = self.branches[conducts & (self.to_close > 0)], ~conducts & (self.to_close == 0)
        closed[np.isin(topology.switch_branch, closing)] = True
        in_service[closing[closing < len(in_service)]] = True
        closed[self.opener[opening & (self.opener >= 0)]] = False
        in_service[self.branches[opening & (self.opener < 0)]] = False
        return closed, in_service

    def states_overlay(self, conducts: Array) -> dict[tuple[str, str], Array]:
        return _overlay(*self.states(conducts))

    def switched(self, conducts: Array) -> Case:
        return self.case.variant(self.states_overlay(conducts))

    def changes(self, conducts: Array) -> list[tuple[str, Any, bool]]:
        """The table, the label and the new state of each switch or line that is operated."""
        tables, changes = self.case.tables, []
        for name, before, after in zip(
            ("switch", "line"), (self.closed, self.in_service), self.states(conducts), strict=True
        ):
            changes += [(name, tables[name].index[row], bool(after[row])) for row in np.flatnonzero(before != after)]
        return changes


def _overlay(closed: Array, in_service: Array) -> dict[tuple[str, str], Array]:
    return {("switch", "closed"): closed[None].astype(float), ("line", "in_service"): in_service[None].astype(float)}


def _warn_of_idle_marks(line: Table, blocked: Array, has_free_switch: Array, chosen: bool) -> None:
    """Warn where the flags of a line and its switches disagree: the line's `controllable` covers only `in_service`."""
    stuck = line.flags("controllable", False) & blocked[: line.size] & switched_off(line.tables)
    if stuck.any():
        warn(
            f"line {listed(line.labels[stuck])}: marked controllable, but open at a switch that is not, so it cannot "
            "be closed. Mark that switch too"
        )
    if not chosen and (moved := ~line.flags("controllable", True) & has_free_switch[: line.size] & line.live).any():
        warn(
            f"line {listed(line.labels[moved])}: marked as not controllable, but its switches may still be operated. "
            "Mark those too"
        )


def read_switchgear(tables: Tables, read: Callable[..., Case], locked: dict[str, Array] | None = None) -> Switchgear:
    """Candidates are the rows marked `controllable`. With none marked so, they are all switches, or in a net without
    switches all lines, except for those marked False.

    The `locked` rows of "switch" and "line" are never candidates. `read` takes the arguments of a case's `variant`.
    """
    check_settings(tables)
    switch, line = tables["switch"], tables["line"]
    line.matters = np.ones(line.size, bool)  # A line that is out of service can be a candidate.
    chosen = any(table.flags("controllable", False).any() for table in (switch, line))
    free_switch = switch.flags("controllable", not chosen)
    free_line = line.flags("controllable", not chosen and not switch.size)
    if locked is not None:
        free_switch, free_line = free_switch & ~locked["switch"], free_line & ~locked["line"]
    tables.raise_errors()
    topology = read_topology(tables)
    closed, on = switch.flags("closed", None), topology.switch_branch
    if tables.errors:
        # Some errors may be on rows that do not matter. Reading the full case tells, and lists all that is wrong.
        with collecting_warnings():
            read(tables.overlay)

    count = len(topology.start)
    bus = tables["bus"]
    # A switch that sits on no branch is on a dead part of the net, or `read` above would have refused it.
    free_switch, placed, on = free_switch & (on >= 0), on >= 0, np.maximum(on, 0)
    blocked = np.bincount(on, placed & ~closed & ~free_switch, count) > 0
    dead_end = ~bus.live[line.rows_of("from_bus", "bus")] | ~bus.live[line.rows_of("to_bus", "bus")]
    blocked[: line.size] |= ~line.live & ~free_line | dead_end
    if locked is None:
        _warn_of_idle_marks(line, blocked, np.bincount(on, free_switch & ~blocked[on], count) > 0, chosen)
    free_switch, free_line = free_switch & ~blocked[on], free_line & ~blocked[: line.size]
    overlay = {**tables.overlay, **_overlay(closed | free_switch, line.live | free_line)}
    case = read(overlay, unfused=free_switch)

    opener = np.full(count, -1)
    opener[on[free_switch][::-1]] = np.flatnonzero(free_switch)[::-1]
    switchable, to_close = opener >= 0, np.bincount(on, ~closed & free_switch, count).astype(float)
    switchable[: line.size] |= free_line
    to_close[: line.size] += ~line.live & free_line
    stays_on = np.ones((2, count), bool)
    cutting = placed & np.where(to_close[on] > 0, ~closed, opener[on] == np.arange(switch.size))
    stays_on[topology.switch_at_end[cutting].astype(np.intp), on[cutting]] = False
    stays_on[:, : line.size] &= line.live & ((opener >= 0)[: line.size])
    used = case.topology.energised
    return Switchgear(
        case=case,
        branches=used,
        switchable=switchable[used],
        to_close=to_close[used],
        opener=opener[used],
        stays_on=stays_on[:, used],
        closed=closed,
        in_service=line.live,
    )
