"""A connection request: reads the net into a grid with the new units, and turns operating points into tables."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Unopened
from pp_linopf.connections.new_units import Connections
from pp_linopf.control.flows import started_from
from pp_linopf.engine.publishing import outline_of, tabulate
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Units
from pp_linopf.grid.plant import Plant
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.reading.additions import Additions, at_last_rows, supplied_buses, with_idle_units
from pp_linopf.reading.checks.fixed_batteries import warn_of_fixed_batteries
from pp_linopf.reading.checks.missing_limits import warn_of_missing_limits
from pp_linopf.reading.elements.firmness import dependable_limits
from pp_linopf.reading.elements.phases import in_three_phases, read_three_phase
from pp_linopf.reading.elements.positions import warn_of_movable_off_load_taps
from pp_linopf.reading.elements.time_coupling import has_limits_in_time, warn_of_limits_in_time
from pp_linopf.reading.network import Case, OpenRanges
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.record import ResultTables

TOLERATE = "broken_limits='tolerate' lets a limit that is already broken stay so, but not get worse"

_VOLTAGE_LIMITS = {"generation": ("max_vm_pu",), "load": ("min_vm_pu",), "envelope": ("min_vm_pu", "max_vm_pu")}


def horizon_of(
    study: Study, profiles: Any, step_h: float | None, weights: Any, charging: Any, steps: pd.Index | None = None
) -> Horizon:
    """Without profiles, the net stays as it is, for one step or for `steps`."""
    if profiles is not None:
        return study.horizon(profiles, step_h, weights, charging, needs_length=False, in_parts=True)
    if steps is None:
        steps = study.horizon_or_moment(None, None, weights, charging).steps
    return study.in_time(Horizon.of(steps, {}), step_h, weights, charging, needs_length=False, in_parts=True)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The buses that are asked about. `base` is the case without them."""

    base: Case
    connections: Connections

    @cached_property
    def placed(self) -> Case:
        """The case with the connections as rows of the net's table. Results need that, and the search does not."""
        return _with_rows(self.base, self.connections.table, self.connections.buses)

    @staticmethod
    def read(
        study: Study, buses: Sequence[Any] | None, kind: str, horizon: Horizon, plant: Plant, phase: str | None = None
    ) -> "Request":
        """`kind` is "generation" or "load", with units dispatchable, or "envelope", with all at their set points.

        With a `phase`, the grid is read in three phases.
        """
        single_phase = None if phase in (None, "abc") else "abc".index(str(phase))
        table = "asymmetric_" * (single_phase is not None) + ("load" if kind == "load" else "sgen")
        is_envelope = kind == "envelope"
        open_ranges: OpenRanges = "unused" if is_envelope else "held"
        steps = len(horizon.steps)
        read = study.read if phase is None else partial(read_three_phase, study.net)
        base = read(horizon, open_ranges=open_ranges, couples_steps=False)
        storage = base.grid.units.get("storage")
        has_coupling = has_limits_in_time(base.tables) or (storage is not None and bool(storage.controllable.any()))
        stores = has_coupling and not is_envelope and (bool(horizon.overlay) or steps > 1)
        if not (stores or is_envelope):
            warn_of_limits_in_time(unread := base.tables.variant(horizon.overlay))
            unread.issue_warnings()
        if horizon.step_h is None and (stores or (plant.allowance and steps > 1)):
            horizon = horizon.timed(None)
        labels = (
            tuple(base.grid.buses.labels.tolist()) if buses is None else supplied_buses(base.tables, base.grid, buses)
        )
        warn_of_missing_limits(base.tables, base.grid, _VOLTAGE_LIMITS[kind])
        if single_phase is not None and base.grid.phases is not None and np.isinf(base.grid.phases.max_unbalance).all():
            warn("the net has no bus.max_unbalance_percent, so no unbalance stops the connection. Set it, such as to 2")
        warn_of_fixed_batteries(base.tables, kind, _duration_h(horizon))
        if steps > 1 and not is_envelope:
            warn_of_movable_off_load_taps(base.tables, base.grid.taps, "between steps")
        base = replace(base, horizon=horizon)
        if stores or phase is not None:
            grid = _with_rows(base, table, labels, couples_steps=stores).grid
        else:  # On a small net, reading it again would take as long as the search.
            grid = with_idle_units(replace(base.grid, step_h=horizon.step_h or 1.0), base.tables, table, labels)
        # Limits hold at every step, whatever its weight. Only the plant's curtailed energy is weighted.
        plant, grid = replace(plant, weights=horizon.weights), grid.without_shedding().weighted(None)
        grid = started_from(grid, chained=not is_envelope and grid.has_memory)
        return Request(base=base, connections=Connections(grid, table, labels, plant, single_phase))

    def at_steps(self, steps: Array) -> "Request":
        """For steps that nothing couples."""
        return Request(base=_like(self.base, self.base.at_steps(steps)), connections=self.connections.at_steps(steps))

    def with_dependable_power(self) -> Grid | None:
        """The grid with sgens and batteries limited to their dependable power. None if no such limit applies.

        New generation only needs them to feed in less or to charge, so then only the batteries' charging is limited: a
        full battery cannot charge.
        """
        connections, grid = self.connections, self.connections.grid
        keys = set(dependable_limits(self.base.tables))
        self.base.tables.raise_errors()
        if not connections.is_load:
            keys &= {("storage", "max_p_mw")}
        if "storage" in grid.stores:  # The study itself then follows each battery's energy.
            keys = {key for key in keys if key[0] != "storage"}
        if not keys:
            return None
        limits = {key: values for key, values in dependable_limits(self.placed.tables).items() if key in keys}
        narrowed = self.placed.variant(limits, couples_steps=False).grid
        units = {name: _within(grid.units[name], narrowed.units[name]) for name, _ in limits if name in grid.units}
        return replace(grid, units=grid.units | units)

    def tabulate(self, points: OperatingPoints, steps: Array, index: pd.Index) -> ResultTables:
        """Each point is at one of the steps, with the connections as fixed units."""
        connections, grid, table = self.connections, self.connections.grid, self.connections.table
        horizon = replace(self.placed.horizon.at(steps), weights=None, period_starts=None, gaps=None)
        power, rows = np.nan_to_num(points[table][:, connections.own]), self.placed.tables[table].size
        on = "" if connections.phase is None else f"_{'abc'[connections.phase]}"
        given = {f"p{on}_mw": power.real} | ({f"q{on}_mvar": power.imag} if connections.plant.has_q else {})
        changes = {
            (table, name): at_last_rows(horizon.overlay.get((table, name)), rows, own) for name, own in given.items()
        }
        scope: dict[str, Any] = {
            "open_ranges": "unused",
            "can_follow": False,
            "chooses_off_load": None,
            "couples_steps": False,
        }
        case = _like(self.base, replace(self.placed, horizon=horizon).variant(changes, **scope))
        case = replace(case, grid=replace(case.grid, taps=grid.taps, banks=grid.banks, controllers=grid.controllers))
        return replace(tabulate(case, points, index), controlled=self.controlled(points))

    def outline(self, index: pd.Index) -> ResultTables:
        """As `outline_of`. The connections' rows are added only once the labels are looked at."""
        later: dict[str, Any] = {
            name: Unopened(partial(lambda name: getattr(outline_of(self.placed, index), name), name))
            for name in ("labels", "added", "names")
        }
        return ResultTables(points=index, columns={}, suffix="" if self.base.grid.phases is None else "_3ph", **later)

    def controlled(self, points: OperatingPoints) -> ControlRecord | None:
        record = ControlRecord.of(self.connections.grid, points)
        if record is None or not self.connections.plant.follows_voltage:
            return record
        # `verify` takes the plant's Q as fixed and so cannot retrace the taps' moves. Start them where they ended.
        return replace(record, before=np.where(np.isnan(record.before), np.nan, record.after))


def _with_rows(base: Case, table: str, buses: Sequence[Any], **scope: Any) -> Case:
    new = Additions(base.tables.net, base.horizon.overlay)
    cells: dict[str, Any] = {"name": "new connection", "controllable": False}
    if base.grid.phases is not None:  # Three phases would warn of a unit without a type.
        cells["type"] = "wye"
    if table == "sgen" and ("current_source" in base.tables[table] or not base.tables[table].size):
        cells["current_source"] = True  # Or else calc_sc would pass the plant over.
    new.add(table, buses, cells)
    return _like(base, base.with_units(new, **scope))


def _like(base: Case, variant: Case) -> Case:
    """Add the three-phase data to `variant`, if `base` has them."""
    return variant if base.grid.phases is None else in_three_phases(variant)


def _within(units: Units, other: Units) -> Units:
    """`units` with their ranges clipped to those of `other`, so a set point still stands in for a missing limit."""
    p_min, p_max = (np.clip(end, other.p_min, other.p_max) for end in (units.p_min, units.p_max))
    q_min, q_max = (np.clip(end, other.q_min, other.q_max) for end in (units.q_min, units.q_max))
    return replace(units, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max)


def _duration_h(horizon: Horizon) -> float:
    """The horizon's length in hours. Zero for a snapshot, and for steps that are separate cases without a duration."""
    with suppress(InvalidInput):
        if len(horizon.steps) > 1:
            return (horizon if horizon.step_h else horizon.timed(None)).longest_period_h
    return 0.0
