"""From the vehicles' stays to the grid's units "charging", one for each charge point."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.over_time import Stays, Stores
from pp_linopf.reading.elements.units import make_units
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.charging import HOSTS, Visits

_SAME_ENERGY = 0.01
"""Two amounts that differ by less than this share of a stay's energy are worth no warning."""


def with_charge_points(grid: Grid, tables: Tables, visits: Visits, scheduled: bool) -> Grid:
    """Unless they are `scheduled`, the vehicles charge at full power from their arrival on.

    A scheduled stay that crosses an end of the horizon is taken to charge evenly outside it.
    """
    node, spells = _nodes(grid, tables, visits), _Spells(visits, grid.steps)
    stay, hours = spells.stay, grid.step_h
    length = visits.departure - visits.arrival
    # For each spell: the steps from the arrival to its start, and to its end.
    start, end = (np.clip(spells.step + edge - visits.arrival[stay], 0.0, length[stay]) for edge in (0, 1))
    energy_a_step = (visits.energy / length)[stay]
    due, efficiency = spells.step == spells.last[stay], visits.efficiency[stay]
    stays = Stays(
        labels=visits.index.to_flat_index().to_numpy(object),
        e_mwh=visits.energy,
        due_mwh=np.bincount(stay, energy_a_step * (end - start), len(length)),
        efficiency=visits.efficiency,
        present=spells.table(stay, -1),
        due=spells.table(due, False),
        pace=spells.table(energy_a_step * end, np.nan),
        table=visits.table[spells.first_stay],
        row=visits.row[spells.first_stay],
        phase=visits.phase[spells.first_stay],
    )
    if not len(stay):
        return replace(grid, stays=stays)
    names = [f"at {name} {tables[name].labels[row]}" for name, row in zip(stays.table, stays.row, strict=True)]
    labels, node, none = np.array(names, object), node[spells.first_stay], np.zeros((1, len(names)))
    if not scheduled:
        taken = _taken_on_arrival(visits, stay, end, hours) - _taken_on_arrival(visits, stay, start, hours)
        units = make_units("charging", -1.0, labels, node, p=spells.table(taken / hours, 0.0))
        return replace(grid, units=grid.units | {"charging": units}, stays=stays)
    units = make_units(
        "charging", -1.0, labels, node, controllable=np.ones(len(node), bool), q_min=none, q_max=none,
        p=spells.table(energy_a_step * (end - start) / (efficiency * hours), 0.0),
        p_min=spells.table(visits.p_min[stay] * (end - start), 0.0),
        p_max=spells.table(visits.p_max[stay] * (end - start), 0.0),
    )  # fmt: skip
    stores = Stores(
        free=units.controllable,
        e_start=spells.table(energy_a_step * start, 0.0)[0],
        e_min=np.where(stays.due, stays.pace, spells.table(visits.e_min[stay], -np.inf)),
        e_max=np.where(stays.due, stays.pace, spells.table(visits.e_max[stay], np.inf)),
        gain=spells.table(efficiency, 1.0),
        cost=spells.table(1 / efficiency, 1.0),
        retention=spells.table(1.0 * (start > 0), 0.0),
        drain=none,
    )
    return replace(grid, units=grid.units | {"charging": units}, stores=grid.stores | {"charging": stores}, stays=stays)


def warn_of_cut_stays(tables: Tables, visits: Visits, steps: int, step_h: float) -> None:
    """How much of such a stay's energy falls into the horizon is an assumption, and the studies differ in it."""
    cut = np.flatnonzero(visits.active & ((visits.arrival < 0) | (visits.departure > steps)))
    length, from_grid = (visits.departure - visits.arrival)[cut], (visits.energy / visits.efficiency)[cut]
    start, end = (np.clip(edge - visits.arrival[cut], 0.0, length) for edge in (0, steps))
    scheduled = from_grid * (end - start) / length
    on_arrival = _taken_on_arrival(visits, cut, end, step_h) - _taken_on_arrival(visits, cut, start, step_h)
    if (differs := np.abs(scheduled - on_arrival) > _SAME_ENERGY * from_grid).any():
        tables.warnings.append(
            f"charging {listed(visits.index[cut[differs]])}: the horizon cuts the stay. Within it, these take "
            f"{on_arrival[differs].sum():.4g} MWh if they charge on arrival, as in run_pf_series, but "
            f"{scheduled[differs].sum():.4g} MWh, in proportion to time, if they are scheduled. To compare the two, "
            "let the horizon cover the stays, or cut their times and e_mwh to it"
        )


def _taken_on_arrival(visits: Visits, stay: Array, steps: Array, step_h: float) -> Array:
    """From the grid, so many steps after the arrival. A least power goes on until the departure."""
    least, length = np.maximum(visits.p_min[stay], 0.0), (visits.departure - visits.arrival)[stay]
    rest = visits.energy[stay] / visits.efficiency[stay] - least * length * step_h
    return least * steps * step_h + np.minimum(rest, (visits.p_max[stay] - least) * steps * step_h)


class _Spells:
    """Each pair of a `stay` and a `step` that it touches, and the `point` at which that is.

    Stays at one load and phase share a point, unless they touch the same step.
    """

    def __init__(self, visits: Visits, steps: int) -> None:
        active = np.flatnonzero(visits.active)
        first, self.last = np.zeros((2, len(visits.active)), np.intp)
        first[active] = np.floor(np.maximum(visits.arrival[active], 0.0))
        self.last[active] = np.ceil(np.minimum(visits.departure[active], steps)) - 1
        point_of, first_stay = np.zeros(len(first), np.intp), list[int]()
        busy_until: dict[tuple[str, int, int], dict[int, int]] = {}
        for stay in active[np.argsort(first[active], kind="stable")].tolist():
            points = busy_until.setdefault((visits.table[stay], visits.row[stay], visits.phase[stay]), {})
            point = next((point for point, until in points.items() if until < first[stay]), len(first_stay))
            if point == len(first_stay):
                first_stay.append(stay)
            point_of[stay], points[point] = point, self.last[stay]
        counts = self.last[active] - first[active] + 1
        self.stay, self.first_stay = np.repeat(active, counts), np.array(first_stay, np.intp)
        self.step = first[self.stay] + np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self.point, self.shape = point_of[self.stay], (steps, len(first_stay))

    def table(self, values: Array, vacant: float) -> Array:
        """As steps x points."""
        table = np.full(self.shape, vacant, values.dtype)
        table[self.step, self.point] = values
        return table


def _nodes(grid: Grid, tables: Tables, visits: Visits) -> Array:
    node, controlled = np.full(len(visits.active), -1), np.zeros(len(visits.active), bool)
    for name in (name for name in HOSTS if name in grid.units):
        mine, of_row = visits.active & (visits.table == name), np.full(tables[name].size, -1)
        of_row[tables[name].positions(grid.units[name].labels)] = grid.units[name].node
        node[mine] = of_row[visits.row[mine]]
        controlled[mine] = np.isin(visits.row[mine], _rows_of_controllers(grid, tables, name))
    for bad, text in (
        (visits.active & (node < 0), "its load is out of service or not supplied, so it cannot get its energy"),
        (controlled, "a controller reads or sets its load, and would not see the vehicle: give that a load of its own"),
    ):
        if bad.any():
            raise InvalidInput(f"charging {listed(visits.index[bad])}: {text}")
    return node


def _rows_of_controllers(grid: Grid, tables: Tables, name: str) -> list[int]:
    outputs = [] if grid.controllers is None else grid.controllers.wiring.outputs
    written = [tables[name].index.get_loc(output.label) for output in outputs if output.table == name]
    return [*written, *tables[name].metered]
