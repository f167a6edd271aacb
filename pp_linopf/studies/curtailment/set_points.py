"""What `verify` and `apply_setpoints` must write into the net for `runpp` to repeat a curtailed step."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.controlled_units import under_control, unscaled
from pp_linopf.reading.network import Case
from pp_linopf.results.record import ResultTables
from pp_linopf.studies.curtailment.curtailing import Curtailed

_VOLTAGE_COLUMNS = {
    "gen": ("gen", "vm_pu"),
    "dcline_from": ("dcline", "vm_from_pu"),
    "dcline_to": ("dcline", "vm_to_pu"),
}


def with_set_points(record: ResultTables, case: Case, found: Curtailed) -> ResultTables:
    """Add what the result tables lack: the voltages of gens at a Q limit, and the cuts of plants with a controller."""
    grid, fleet, points = case.grid, found.accounts.fleet, found.flows.points
    for name, on in fleet.pv_buses.units.items():
        units = grid.units[name]
        vm = points["vm"][:, units.node[on]]
        record = _with_input(record, case, _VOLTAGE_COLUMNS[name], units.labels[on], vm)
    if record.controlled is None or not (followed := under_control(grid, "sgen")[fleet.units]).any():
        return record
    sgens, labels = case.tables["sgen"], grid.units["sgen"].labels[fleet.units[followed]]
    p_mw = unscaled(found.allowed[:, followed], sgens.series("scaling", 1.0)[:, sgens.positions(labels)])
    # A DERController with a value to start its P from takes the table's P for what is available, as the study has.
    before, column_of = record.controlled.before.copy(), {label: item for item, label in enumerate(labels.tolist())}
    for label, place in zip(*record.controlled.by_column().get(("sgen", "p_mw"), ((), ())), strict=True):
        if label in column_of:
            before[:, place] = np.where(np.isnan(before[:, place]), p_mw[:, column_of[label]], before[:, place])
    record = replace(record, controlled=replace(record.controlled, before=before))
    return _with_input(record, case, ("sgen", "p_mw"), labels, p_mw)


def _with_input(record: ResultTables, case: Case, key: tuple[str, str], labels: Array, values: Array) -> ResultTables:
    table = case.tables[key[0]]
    column = spread(record.inputs.get(key, np.nan), (len(values), table.size))
    column[:, table.positions(labels)] = values
    return replace(record, inputs={**record.inputs, key: column})
