"""Outages as the points of a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.engine.publishing import tabulate
from pp_linopf.errors import collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE, FlowLimit
from pp_linopf.limits.measuring import are_movable, flow_limits
from pp_linopf.limits.violations import LimitState, measured, states_at
from pp_linopf.powerflow.power_flows import PowerFlows, completed
from pp_linopf.reading.elements.emergency import EMERGENCY
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.record import ResultTables
from pp_linopf.results.switching import add_isolation_columns, add_service_columns, add_switching_columns
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.outage import Outages, PostFaultState

WORST_LIMIT = ["limit_element", "limit_index", "limit", "bound", "value"]
NO_LIMIT = (None, None, None, np.nan, np.nan)


def record_after(intact: Case, after: PostFaultState | None) -> ResultTables:
    """One point, with the states of its switches and elements. Without a power flow it is NaN throughout.

    A blackout has those states, and no voltage anywhere.
    """
    if after is not None and after.case is not None and after.optimum is not None:
        record, tables = tabulate(after.case, after.optimum.points), after.case.tables
    else:
        grid = replace(intact.grid.with_positions_held(), controllers=None)
        record = tabulate(replace(intact, grid=grid), PowerFlows.unsolved(grid).points)
        tables = intact.tables.variant({} if after is None else after.states)
    record = with_states(record, tables, {} if after is None else after.locked)
    if after is None or (after.failure is not None and after.optimum is None):
        blank = {
            name: dict.fromkeys(own, np.broadcast_to(np.nan, (1, len(record.labels[name]))))
            for name, own in record.columns.items()
        }
        record = replace(record, columns=dict(blank))
    return record


def with_states(record: ResultTables, tables: Tables, locked: dict[str, Array]) -> ResultTables:
    """With the columns that say how the net is switched, and marked as held to the emergency limits."""
    add_switching_columns(record, tables)
    add_service_columns(record, tables)
    add_isolation_columns(record, locked)
    return replace(record, inputs={}, options={EMERGENCY: True})


def computed(record: ResultTables) -> ResultTables:
    """Evaluate deferred columns, and drop what all cases share. A worker need send back no more than this."""
    columns: Any = {name: dict(own) for name, own in record.columns.items()}
    return replace(record, columns=columns, names=None, facts=None)


def worst_limit(after: PostFaultState) -> LimitState | None:
    """The limit that is furthest exceeded, or else nearest."""
    if after.case is None or after.optimum is None or not (limits := flow_limits(grid := after.case.grid)):
        return None
    points = completed(grid, after.optimum.points)
    (excess,) = reported_excesses(grid, limits, points)
    if not np.isfinite(excess).any():
        return None
    return states_at(limits, points, np.zeros(1, np.intp), np.nanargmax(excess, keepdims=True))[0]


def reported_excesses(grid: Grid, limits: Sequence[FlowLimit], points: OperatingPoints) -> Array:
    """Points x limits. A voltage that is controlled to its limit says nothing of an outage, and is left out."""
    excess = np.hstack([(value - bound) / unit for _, value, bound, unit in measured(limits, points)])
    held = np.flatnonzero(~are_movable(grid, limits))
    excess[:, held] = np.where(excess[:, held] < TOLERANCE, -np.inf, excess[:, held])
    return excess


def worst_reported_excess(grid: Grid, points: OperatingPoints) -> Array:
    """The excess of each point's `worst_limit`. It is minus infinity without limits, or without a power flow."""
    if not (limits := flow_limits(grid)):
        return np.full(len(points), -np.inf)
    return np.asarray(np.fmax.reduce(reported_excesses(grid, limits, points), axis=1, initial=-np.inf))


@dataclass(frozen=True)
class Switching:
    """All that tells one case of a large net from another, at a bit for each element.

    Its point is found again from it.
    """

    states: dict[tuple[str, str], Array]
    locked: dict[str, Array]
    controlled: ControlRecord | None

    @staticmethod
    def of(after: PostFaultState, record: ResultTables) -> "Switching":
        states = {key: np.packbits(own == 1) for key, own in after.states.items()}
        return Switching(states, {name: np.packbits(own) for name, own in after.locked.items()}, record.controlled)

    def record(self, outages: Outages, backend: Backend) -> ResultTables:
        def unpacked(bits: Array, name: str) -> Array:
            return np.unpackbits(bits, count=outages.intact.tables[name].size) == 1

        states = {key: 1.0 * unpacked(bits, key[0])[None] for key, bits in self.states.items()}
        locked = {name: unpacked(bits, name) for name, bits in self.locked.items()}
        with collecting_warnings():  # The study has given them.
            after = replace(outages.dispatched(states, backend), locked=locked)
            return replace(record_after(outages.intact, after), facts=None)
