"""From operating points to result tables, and from those into the net."""

import json

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.grid.points import OperatingPoints
from pp_linopf.reading.elements.positions import warn_of_moved_off_load_taps
from pp_linopf.reading.network import Case
from pp_linopf.results.charging import asymmetric_inputs
from pp_linopf.results.controlled import CONTROLLERS_KEY, ControlRecord
from pp_linopf.results.facts import facts_of
from pp_linopf.results.naming import names_in
from pp_linopf.results.record import ResultTables
from pp_linopf.results.result import Result
from pp_linopf.results.tables import (
    ELEMENTS,
    MODEL_KEY,
    OPTIONS_KEY,
    PHASES_KEY,
    TABULATED,
    result_columns,
    write_tables,
)
from pp_linopf.results.tables_3ph import ELEMENTS_3PH, columns_3ph


def tabulate(
    case: Case, points: OperatingPoints, index: pd.Index | None = None, optimised: bool = True
) -> ResultTables:
    """The points are the steps of the case's horizon, unless an `index` labels them otherwise."""
    grid, tables, over_time = case.grid, case.tables, index is None and not case.horizon.is_moment
    columns = (result_columns if grid.phases is None else columns_3ph)(case, points, optimised)
    if over_time:
        warn_of_moved_off_load_taps(tables, grid.taps, points["taps"])
    return ResultTables(
        points=case.horizon.steps if over_time else pd.RangeIndex(len(points)) if index is None else index,
        labels={name: tables[name].index for name in columns},
        columns=columns,
        inputs={**tables.overlay, **asymmetric_inputs(case, points)},
        added=case.added,
        suffix="" if grid.phases is None else "_3ph",
        controlled=ControlRecord.of(grid, points),
        names=names_in(tables, columns),
        facts=facts_of(case, points),
        step_h=grid.step_h if over_time else None,
    )


def outline_of(case: Case, index: pd.Index) -> ResultTables:
    """What `tabulate` gives for points that are no steps, but without any values."""
    tables, is_balanced = case.tables, case.grid.phases is None
    elements = [name for name in (TABULATED if is_balanced else ELEMENTS_3PH) if tables.has_rows(name)]
    return ResultTables(
        points=index,
        labels={name: tables[name].index for name in elements},
        columns={},
        added=case.added,
        suffix="" if is_balanced else "_3ph",
        names=names_in(tables, elements),
    )


def publish(net: pandapowerNet, result: Result, optimised: bool = True) -> None:
    """Fill the net's result tables. `converged` marks a power flow, as it does after `runpp` and not after `runopp`."""
    point = result._record
    write_tables(net, point.columns, point.suffix, ELEMENTS_3PH if point.suffix else ELEMENTS)
    net[f"res_bus{point.suffix}"].attrs[MODEL_KEY] = result.model
    notes = {
        PHASES_KEY: 3 if point.suffix else None,
        OPTIONS_KEY: json.dumps(point.options, default=bool) if point.options else None,
        CONTROLLERS_KEY: point.controlled.as_text() if point.controlled else None,
    }
    for key, note in notes.items():
        if note:
            net[key] = note
        else:
            net.pop(key, None)
    net["res_cost"], net["OPF_converged"], net["converged"] = result.objective, True, not optimised
