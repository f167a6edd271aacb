"""From the vehicles' charging sessions to the grid's units "charging", one for each charge point."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.over_time import ChargePoints, Stores
from pp_linopf.reading.elements.units import make_units
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.charging import HOSTS, ChargingSessions
from pp_linopf.reading.timeseries.session_steps import WITHOUT_SUPPLY, SessionSteps

_UNDER_CONTROL = "a controller reads or sets its load, and would not see the vehicle: give that a load of its own"


def with_charge_points(grid: Grid, tables: Tables, sessions: ChargingSessions, scheduled: bool) -> Grid:
    """Unless they are `scheduled`, the vehicles charge at full power from their arrival on.

    A scheduled session that crosses an end of the horizon, or of a period, is taken to charge evenly outside it.
    """
    pairs = SessionSteps(sessions)
    node, session, hours = _nodes(grid, tables, sessions, pairs), pairs.session, grid.step_h
    length = sessions.departure - sessions.arrival
    start, end = pairs.start, pairs.end
    energy_a_step = (sessions.energy / length)[session]
    follows = np.isclose(np.diff(sessions.clock, prepend=np.nan), 1.0, atol=1e-3) & ~grid.first_steps[:, 0]
    due, efficiency = (
        (end == length[session]) | ~np.append(follows[1:], False)[pairs.step],
        sessions.efficiency[session],
    )
    # A vehicle that is there when a later period starts brings its energy along, which the store takes as a drain.
    resumes = ~follows[pairs.step] & (pairs.step > 0)
    charge_points = ChargePoints(
        labels=sessions.index.to_flat_index().to_numpy(object),
        e_mwh=sessions.energy,
        due_mwh=np.bincount(session, energy_a_step * (end - start), len(length)),
        efficiency=sessions.efficiency,
        present=pairs.table(session, -1),
        due=pairs.table(due, False),
        pace=pairs.table(energy_a_step * end, np.nan),
        table=sessions.table[pairs.first_session],
        row=sessions.row[pairs.first_session],
        phase=sessions.phase[pairs.first_session],
    )
    if not len(session):
        return replace(grid, charge_points=charge_points)
    names = [
        f"at {name} {tables[name].labels[row]}"
        for name, row in zip(charge_points.table, charge_points.row, strict=True)
    ]
    labels, node, none = np.array(names, object), node[pairs.first_session], np.zeros((1, len(names)))
    if not scheduled:
        units = make_units("charging", -1.0, labels, node, p=pairs.table(pairs.taken_on_arrival(hours) / hours, 0.0))
        return replace(grid, units=grid.units | {"charging": units}, charge_points=charge_points)
    units = make_units(
        "charging", -1.0, labels, node, controllable=np.ones(len(node), bool), q_min=none, q_max=none,
        p=pairs.table(energy_a_step * (end - start) / (efficiency * hours), 0.0),
        p_min=pairs.table(sessions.p_min[session] * (end - start), 0.0),
        p_max=pairs.table(sessions.p_max[session] * (end - start), 0.0),
    )  # fmt: skip
    stores = Stores(
        free=units.controllable,
        e_start=pairs.table(energy_a_step * start, 0.0)[0],
        e_min=np.where(charge_points.due, charge_points.pace, pairs.table(sessions.e_min[session], -np.inf)),
        e_max=np.where(charge_points.due, charge_points.pace, pairs.table(sessions.e_max[session], np.inf)),
        gain=pairs.table(efficiency, 1.0),
        cost=pairs.table(1 / efficiency, 1.0),
        retention=pairs.table(1.0 * ((start > 0) & ~resumes), 0.0),
        drain=pairs.table(-energy_a_step * start * resumes / hours, 0.0) if resumes.any() else none,
    )
    return replace(
        grid,
        units=grid.units | {"charging": units},
        stores=grid.stores | {"charging": stores},
        charge_points=charge_points,
    )


def _nodes(grid: Grid, tables: Tables, sessions: ChargingSessions, pairs: SessionSteps) -> Array:
    node, controlled = np.full(len(sessions.active), -1), np.zeros(len(sessions.active), bool)
    is_present = np.isin(np.arange(len(node)), pairs.session)
    for name in (name for name in HOSTS if name in grid.units):
        mine, of_row = is_present & (sessions.table == name), np.full(tables[name].size, -1)
        of_row[tables[name].positions(grid.units[name].labels)] = grid.units[name].node
        node[mine] = of_row[sessions.row[mine]]
        controlled[mine] = np.isin(sessions.row[mine], _rows_of_controllers(grid, tables, name))
    unsupplied = is_present & (node < 0) | pairs.at_loads_out_of_service(tables)
    for bad, text in ((unsupplied, WITHOUT_SUPPLY), (controlled, _UNDER_CONTROL)):
        if bad.any():
            raise InvalidInput(f"charging {listed(sessions.index[bad])}: {text}")
    return node


def refuse_controlled_hosts(grid: Grid, tables: Tables, loads: Collection[tuple[str, Any]]) -> None:
    """For vehicles that were added to the profiles of some `loads`, which a controller would overwrite."""
    for name in HOSTS if loads else ():
        labels = tables[name].labels[_rows_of_controllers(grid, tables, name)].tolist()
        if controlled := [label for label in labels if (name, label) in loads]:
            raise InvalidInput(f"charging at {name} {listed(controlled)}: {_UNDER_CONTROL}")


def _rows_of_controllers(grid: Grid, tables: Tables, name: str) -> list[int]:
    outputs = [] if grid.controllers is None else grid.controllers.wiring.outputs
    written = [tables[name].index.get_loc(output.label) for output in outputs if output.table == name]
    return [*written, *tables[name].metered]
