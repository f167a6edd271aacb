"""From the vehicles' charging sessions to the grid's units "charging", one for each charge point."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.over_time import ChargePoints, Stores
from pp_linopf.reading.elements.units import make_units
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.charging import HOSTS, ChargingSessions

_SAME_ENERGY = 0.01
"""Two amounts that differ by less than this share of a session's energy are worth no warning."""


def with_charge_points(grid: Grid, tables: Tables, sessions: ChargingSessions, scheduled: bool) -> Grid:
    """Unless they are `scheduled`, the vehicles charge at full power from their arrival on.

    A scheduled session that crosses an end of the horizon is taken to charge evenly outside it.
    """
    node, pairs = _nodes(grid, tables, sessions), _SessionSteps(sessions, grid.steps)
    session, hours = pairs.session, grid.step_h
    length = sessions.departure - sessions.arrival
    # For each step of a session: the time from the arrival to its start and to its end, in steps.
    start, end = (np.clip(pairs.step + edge - sessions.arrival[session], 0.0, length[session]) for edge in (0, 1))
    energy_a_step = (sessions.energy / length)[session]
    due, efficiency = pairs.step == pairs.last[session], sessions.efficiency[session]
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
        taken = _taken_on_arrival(sessions, session, end, hours) - _taken_on_arrival(sessions, session, start, hours)
        units = make_units("charging", -1.0, labels, node, p=pairs.table(taken / hours, 0.0))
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
        retention=pairs.table(1.0 * (start > 0), 0.0),
        drain=none,
    )
    return replace(
        grid,
        units=grid.units | {"charging": units},
        stores=grid.stores | {"charging": stores},
        charge_points=charge_points,
    )


def warn_of_cut_sessions(tables: Tables, sessions: ChargingSessions, steps: int, step_h: float) -> None:
    """Warn of sessions that cross an end of the horizon: studies differ in how much of their energy they put inside."""
    cut = np.flatnonzero(sessions.active & ((sessions.arrival < 0) | (sessions.departure > steps)))
    length, from_grid = (sessions.departure - sessions.arrival)[cut], (sessions.energy / sessions.efficiency)[cut]
    start, end = (np.clip(edge - sessions.arrival[cut], 0.0, length) for edge in (0, steps))
    scheduled = from_grid * (end - start) / length
    on_arrival = _taken_on_arrival(sessions, cut, end, step_h) - _taken_on_arrival(sessions, cut, start, step_h)
    if (differs := np.abs(scheduled - on_arrival) > _SAME_ENERGY * from_grid).any():
        tables.warnings.append(
            f"charging {listed(sessions.index[cut[differs]])}: the horizon cuts the session. Within it, these take "
            f"{on_arrival[differs].sum():.4g} MWh if they charge on arrival, as in run_pf_series, but "
            f"{scheduled[differs].sum():.4g} MWh, in proportion to time, if they are scheduled. To compare the two, "
            "let the horizon cover the sessions, or cut their times and e_mwh to it"
        )


def _taken_on_arrival(sessions: ChargingSessions, session: Array, steps: Array, step_h: float) -> Array:
    """The energy drawn in the first `steps` when charging on arrival. A `min_p_mw` above 0 is drawn until departure."""
    least, length = np.maximum(sessions.p_min[session], 0.0), (sessions.departure - sessions.arrival)[session]
    remaining = sessions.energy[session] / sessions.efficiency[session] - least * length * step_h
    return least * steps * step_h + np.minimum(remaining, (sessions.p_max[session] - least) * steps * step_h)


class _SessionSteps:
    """Each pair of a `session` and a `step` that it touches, and the charge `point` that it uses.

    Sessions at one load and phase share a point, unless they touch the same step.
    """

    def __init__(self, sessions: ChargingSessions, steps: int) -> None:
        active = np.flatnonzero(sessions.active)
        first, self.last = np.zeros((2, len(sessions.active)), np.intp)
        first[active] = np.floor(np.maximum(sessions.arrival[active], 0.0))
        self.last[active] = np.ceil(np.minimum(sessions.departure[active], steps)) - 1
        point_of, first_session = np.zeros(len(first), np.intp), list[int]()
        busy_until: dict[tuple[str, int, int], dict[int, int]] = {}
        for session in active[np.argsort(first[active], kind="stable")].tolist():
            points = busy_until.setdefault(
                (sessions.table[session], sessions.row[session], sessions.phase[session]), {}
            )
            point = next((point for point, until in points.items() if until < first[session]), len(first_session))
            if point == len(first_session):
                first_session.append(session)
            point_of[session], points[point] = point, self.last[session]
        counts = self.last[active] - first[active] + 1
        self.session, self.first_session = np.repeat(active, counts), np.array(first_session, np.intp)
        self.step = first[self.session] + np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self.point, self.shape = point_of[self.session], (steps, len(first_session))

    def table(self, values: Array, vacant: float) -> Array:
        """As steps x points."""
        table = np.full(self.shape, vacant, values.dtype)
        table[self.step, self.point] = values
        return table


def _nodes(grid: Grid, tables: Tables, sessions: ChargingSessions) -> Array:
    node, controlled = np.full(len(sessions.active), -1), np.zeros(len(sessions.active), bool)
    for name in (name for name in HOSTS if name in grid.units):
        mine, of_row = sessions.active & (sessions.table == name), np.full(tables[name].size, -1)
        of_row[tables[name].positions(grid.units[name].labels)] = grid.units[name].node
        node[mine] = of_row[sessions.row[mine]]
        controlled[mine] = np.isin(sessions.row[mine], _rows_of_controllers(grid, tables, name))
    for bad, text in (
        (sessions.active & (node < 0), "its load is out of service or not supplied, so it cannot get its energy"),
        (controlled, "a controller reads or sets its load, and would not see the vehicle: give that a load of its own"),
    ):
        if bad.any():
            raise InvalidInput(f"charging {listed(sessions.index[bad])}: {text}")
    return node


def _rows_of_controllers(grid: Grid, tables: Tables, name: str) -> list[int]:
    outputs = [] if grid.controllers is None else grid.controllers.wiring.outputs
    written = [tables[name].index.get_loc(output.label) for output in outputs if output.table == name]
    return [*written, *tables[name].metered]
