"""Writing one operating point into a net's input tables."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, Deferred
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.models.three_phase import TO_PHASES
from pp_linopf.reading.additions import extended
from pp_linopf.reading.elements.switchgear import switched_off
from pp_linopf.reading.elements.units import read_demand
from pp_linopf.reading.tables import STATE_COLUMNS, Table, Tables
from pp_linopf.results.controlled import CONTROLLERS_KEY, ControlRecord
from pp_linopf.results.facts import CHARGING
from pp_linopf.results.record import ResultTables
from pp_linopf.results.result import Result, Shareable
from pp_linopf.results.tables import ELEMENTS, OPTIONS_KEY, PHASES_KEY, Columns
from pp_linopf.results.tables_3ph import ELEMENTS_3PH, phase_voltages

_TINY_MW = 1e-12
"""An idle DC line keeps this much, since the sign of `p_mw` is all that gives its direction."""


def apply_setpoints(net: pandapowerNet, result: Result | None = None, step: Hashable | None = None) -> None:
    """Write one operating point into the input tables, so that `runpp` reproduces it.

    That covers the profile values, the dispatch, taps, shunt steps, switches, outages, any new units, and what the
    followed controllers did. Dispatched elements get a `scaling` of 1. So does a load with vehicles, whose `p_mw`
    then includes them. Switches and lines that isolate a fault get `controllable` False, so that no later study
    closes them.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied. Its input tables are changed.
    result : Result or None, default None
        What a study returned. None takes the point in the net's result tables.
    step : label or None, default None
        Which point of a result with many: a row label of its tables, such as a time, a bus or `("line", 3)`.

    Raises
    ------
    InvalidInput
        If there is no result, it does not belong to this net, or it has no such step. The net is then unchanged.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgen(net, 18, p_mw=4.0)
    >>> lo.make_controllable(net, "sgen")
    >>> _ = lo.run_opf(net, objective="curtailment")
    >>> lo.apply_setpoints(net)
    >>> net.sgen.p_mw.round(2).tolist()
    [3.05]
    """
    res_tables = result_tables_of(net, result)
    if step is None and len(res_tables.points) > 1:
        raise InvalidInput(
            f"this result has {len(res_tables.points)} points: choose one with step=, from "
            f"{listed(res_tables.points, 3)}"
        )
    if not isinstance(step, Hashable):
        raise InvalidInput(f"step must be one point of this result, not {quoted(step)}")
    row = (
        0
        if step is None
        else int(res_tables.points.to_flat_index().get_indexer(pd.Index([step], tupleize_cols=False))[0])
    )
    if row < 0:
        raise InvalidInput(
            f"step {quoted(step)} is not a point of this result, which has {listed(res_tables.points, 3)}"
        )
    if not res_tables.solved(row):
        raise InvalidInput(f"step {quoted(step)} has no set points, since it failed: see the result's `failed`")
    apply_point(net, res_tables, row)
    if res_tables.controlled is not None:
        apply_outputs(net, res_tables.controlled, res_tables.controlled.after[row])


def result_tables_of(net: pandapowerNet, result: Result | None) -> ResultTables:
    """The result's points, or the one in the net's tables, after checking that they belong to this net."""
    Tables(net)
    if result is None:
        res_tables = _stored(net)
    elif isinstance(result, Result):
        res_tables = result._record
    elif isinstance(result, Shareable):
        raise InvalidInput("this holds a result for each step: pass one of them, as in areas[step]")
    else:
        raise InvalidInput(f"result must be what a run_* function returned, not {type(result).__name__}")
    if res_tables.is_partial:
        raise InvalidInput(
            "this result was made with keep, so it lacks the set points. Run the study again without keep, on the "
            "steps that matter, such as those in its `extremes`"
        )
    for name, labels in res_tables.labels.items():
        expected = (
            net[name].index.union(res_tables.added[name].index, sort=False)
            if name in res_tables.added
            else net[name].index
        )
        if not labels.equals(expected):
            cure = "build the plan first, with apply_plan" if hasattr(result, "edits") else "run the study again"
            raise InvalidInput(f"the result does not match net.{name}, whose rows have changed: {cure}")
    return res_tables


def _stored(net: pandapowerNet) -> ResultTables:
    if not (net.get("OPF_converged") or net.get("converged")):
        raise InvalidInput("the net holds no result: run a study first, or pass the result of one that has many points")
    suffix = "_3ph" if net.get("OPF_converged") and net.get(PHASES_KEY) == 3 else ""
    names = [name for name in (ELEMENTS_3PH if suffix else ELEMENTS) if len(net.get(name, ()))]
    frames = {name: net[f"res_{name}{suffix}"] for name in names if f"res_{name}{suffix}" in net}
    columns: Columns = {
        name: {column: frame[column].to_numpy(dtype=float, na_value=np.nan)[None] for column in frame.columns}
        for name, frame in frames.items()
    }
    if not columns.get("bus"):
        raise InvalidInput(f"the net holds no result in res_bus{suffix}: run a study first")
    options = json.loads(net[OPTIONS_KEY]) if net.get("OPF_converged") and OPTIONS_KEY in net else None
    labels = {name: frame.index for name, frame in frames.items()}
    followed = net.get("OPF_converged") and CONTROLLERS_KEY in net
    return ResultTables(
        points=pd.RangeIndex(1),
        labels=labels,
        columns=columns,
        suffix=suffix,
        options=options,
        controlled=ControlRecord.from_text(net[CONTROLLERS_KEY]) if followed else None,
    )


def apply_outputs(net: pandapowerNet, record: ControlRecord, values: Array) -> None:
    """Write the controllers' outputs into the net. Tap controllers' set points are in no table. NaN keeps a cell."""
    for (name, column), (labels, places) in record.by_column().items():
        if column in net[name]:
            given = pd.Series(values[places], labels).reindex(net[name].index).to_numpy()
            assign(net[name], column, ~np.isnan(given), given)


def _followed(res_tables: ResultTables, table: Table) -> Array:
    """The rows under a controller. They may be controllable, if the study optimised nothing."""
    cells = [] if res_tables.controlled is None else res_tables.controlled.cells
    return table.index.isin([label for _, name, _, label in cells if name == table.name])


def apply_point(net: pandapowerNet, res_tables: ResultTables, row: int) -> None:
    """Write one operating point into the net, except for the outputs of controllers."""
    for name, rows in res_tables.added.items():
        if len(fresh := rows[~rows.index.isin(net[name].index)]):
            net[name] = extended(net[name], fresh)
    for (name, column), (point,) in res_tables.inputs_at(row).items():
        if column in STATE_COLUMNS:
            net[name][column] = np.where(np.isnan(point), Tables(net)[name].flags(column, True), point == 1)
        elif (name, column) != ("storage", "max_e_mwh"):
            # The table keeps the capacity, of which soc_percent is a share.
            assign(net[name], column, ~np.isnan(point), point)
    res = {name: res_tables.row_of(name, row) for name in res_tables.columns}
    for name in (name for name in res if "in_service" in res[name]):
        net[name]["in_service"] = res[name]["in_service"].astype(bool)
    tables = Tables(net)
    vm = _apply_phases(tables, res) if res_tables.suffix else res["bus"]["vm_pu"]
    for name in ("sgen", "storage", "load", "gen", "ext_grid"):
        if name in res:
            at_bus = vm[tables[name].rows_of("bus", "bus")]
            at_bus = np.where(_followed(res_tables, tables[name]), np.nan, at_bus)
            charging = res_tables.fact(CHARGING) if name == "load" else None
            _apply_units(tables[name], res[name], at_bus, False if charging is None else ~np.isnan(charging[row]))
    for name, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
        if column in res.get(name, ()):
            chosen = np.where(_followed(res_tables, tables[name]), np.nan, res[name][column])
            assign(net[name], column, tables[name].flags("controllable", False) & ~np.isnan(chosen), chosen)
    if "closed" in res.get("switch", ()):
        net["switch"]["closed"] = res["switch"]["closed"].astype(bool)
    if "closed" in res.get("line", ()) and "in_service" not in res["line"]:
        net["line"]["in_service"] = res["line"]["closed"].astype(bool) | tables["line"].live & switched_off(tables)
    _lock_isolation(tables, res)
    if "dcline" in res:
        _apply_dclines(tables["dcline"], res["dcline"])


def _lock_isolation(tables: Tables, res: dict[str, Deferred]) -> None:
    """Mark what isolates a fault as not controllable. A later study would take it for an open tie, and close it."""
    locked = {name: res[name]["isolating"] == 1 for name in ("switch", "line") if "isolating" in res.get(name, ())}
    marked = {name: tables[name].flags("controllable", False) for name in locked}
    # With no row marked, all would be candidates.
    last_ones = any(on.any() for on in marked.values()) and not any((marked[n] & ~locked[n]).any() for n in locked)
    for name, rows in locked.items():
        if last_ones or rows.any():
            frame = tables[name].frame
            old = frame["controllable"] if "controllable" in frame else pd.Series(None, frame.index, object)
            frame["controllable"] = (old if old.dtype == bool else old.astype(object)).mask(rows | last_ones, False)


def assign(frame: pd.DataFrame, column: str, where: Array, values: Any) -> None:
    """Set some rows of a column. An integer column stays one if the values allow it."""
    if not where.any():
        return
    old = frame[column] if column in frame else pd.Series(np.nan, frame.index)
    new = np.where(
        where, values, pd.to_numeric(old.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    )
    is_integer = (
        pd.api.types.is_integer_dtype(old.dtype)
        and (new == np.round(new)).all()
        and (new >= 0).all()
        and new.max() <= np.iinfo(old.dtype.type).max
    )
    frame[column] = pd.Series(new, frame.index).astype(old.dtype) if is_integer else new


def _apply_units(table: Table, res: Mapping[str, Array], vm: Array, has_vehicles: Array | bool) -> None:
    name, frame = table.name, table.frame
    on = table.flags("controllable", name == "gen")
    if name == "load":
        on = on | has_vehicles | ~np.isnan(table.numbers("shedding_cost_eur_per_mw"))
    on = on & table.live & ~np.isnan(vm)
    if name in ("gen", "ext_grid"):
        assign(frame, "vm_pu", on, vm)
    if name == "ext_grid":
        return
    demand = read_demand(table.tables, table) if name == "load" else None
    for power, column in (("p", "p_mw"), ("q", "q_mvar"))[: 1 if name == "gen" else 2]:
        assign(frame, column, on, res[column] / (1.0 if demand is None else demand.factor(power, vm**2)[0]))
    assign(frame, "scaling", on & (table.numbers("scaling", 1.0) != 1), 1.0)
    if "soc_percent" in res:
        assign(frame, "soc_percent", ~np.isnan(res["soc_percent"]), np.clip(res["soc_percent"], 0.0, None))


def _apply_phases(tables: Tables, res: dict[str, Deferred]) -> Array:
    """Apply what only three phases have. Return the positive-sequence voltages, which is what units hold."""
    vm = np.abs(phase_voltages(res["bus"]) @ TO_PHASES.conj()[:, 1]) / 3
    if "gen" in res:
        res["gen"]["p_mw"] = np.sum([res["gen"][f"p_{phase}_mw"] for phase in "abc"], axis=0)
    table = tables["asymmetric_sgen"]
    on = table.flags("controllable", False) & table.live & ~np.isnan(vm[table.rows_of("bus", "bus")])
    for column, values in res.get("asymmetric_sgen", {}).items():
        assign(table.frame, column, on, values)
    assign(table.frame, "scaling", on, 1.0)
    for name in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        if (untyped := tables[name].words("type") == "").any():
            tables[name].frame["type"] = np.where(untyped, "wye", tables[name].words("type"))
    return vm


def _apply_dclines(table: Table, res: Mapping[str, Array]) -> None:
    on = table.flags("controllable", np.isfinite(table.numbers("max_p_mw"))) & (res["vm_from_pu"] > 0)
    # runpp takes the direction of the losses from the sign of p_mw, and counts zero as reversed.
    sent = np.where(
        table.numbers("p_mw") >= 0, np.maximum(res["p_from_mw"], _TINY_MW), -np.maximum(res["p_to_mw"], _TINY_MW)
    )
    assign(table.frame, "p_mw", on, sent)
    for side in ("from", "to"):
        assign(table.frame, f"vm_{side}_pu", on, res[f"vm_{side}_pu"])
