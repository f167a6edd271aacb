"""Writing a plan's measures into a net."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import number
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.reading.edits import Cells, Edits, edited, merged
from pp_linopf.reading.elements.standard_types import standard_type
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.results.joining import at_points, with_labels
from pp_linopf.results.result import Result

EDIT_COLUMNS = ["measure", "year", "element", "index", "is_new", "column", "value"]

TOGETHER = " + "
"""It joins the names of the rows of `measures` that can only be built together."""

TERMINALS: dict[str, tuple[str, ...]] = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
TERMINALS |= dict.fromkeys(("switch", "shunt", "sgen", "load", "storage"), ("bus",))
"""Every edit of a row has these too. They tell whether a net is the one that was studied."""


def apply_plan(net: pandapowerNet, result: Result, year: int | None = None) -> None:
    """Build the measures of a plan, or the granted connections of a queue, into the net.

    Replaced lines and transformers keep their labels. New rows go to the end of their tables, with names, switches and
    geodata, and a tap changer gets its `DiscreteTapControl`. Nothing is built twice, so you may build one year after
    the other. A row that you have dropped from `result.measures` is left out.

    Each granted connection becomes a row of `net.sgen`, `net.load` or `net.storage`, unless you have dropped it from
    `result.offers`. The measures of a queue are built only if it was run with `grant="reinforced"`, and then all.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied. Its input tables are changed.
    result : ReinforcementResult or ConnectionsResult
        Of `run_reinforcement` or `run_connections`.
    year : int or None, default None
        For a plan with `stages`: build what is due up to and including this year. None builds all.

    Raises
    ------
    InvalidInput
        If the result is of another study or another net, or if the net has measures of a later year. It is then
        unchanged.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.92
    >>> lo.apply_plan(net, lo.run_reinforcement(net, lo.example_catalogue(net)))
    >>> lo.run_pf(net, "successive").res_bus.vm_pu.min().min().item() >= 0.92
    True
    """
    edits = _due(net, result, year)
    view = built(Tables(net), edits)
    take_edited_tables(net, view, edits)
    for name in edits:
        for std_type in {cells.get("std_type") for cells in edits[name].values()} - {None}:
            if (data := standard_type(net, name, std_type)) is not None:
                net["std_types"].setdefault(name, {}).setdefault(std_type, data)


def take_edited_tables(net: pandapowerNet, view: pandapowerNet, edits: Edits) -> None:
    """Give the net the tables that have been edited in a view of it."""
    for name in edits:
        net[name] = _with_dtypes_of(view[name].copy(), net[name])
    if edits:  # The result tables are those of the net as it was.
        net["converged"] = net["OPF_converged"] = False


def has_plan(result: Any) -> bool:
    return isinstance(result, Result) and isinstance(vars(result).get("edits"), pd.DataFrame)


def built(tables: Tables, edits: Edits, controllers: dict[Any, Cells] | None = None) -> pandapowerNet:
    """A view of the net with these edits. `controllers` keeps those that were made, for the next call."""
    net = edited(tables, {name: rows for name, rows in edits.items() if name != "controller"})
    made, rows = {} if controllers is None else controllers, {}
    for label, cells in edits.get("controller", {}).items():
        if (key := (label, *cells.values())) not in made:
            made[key] = _tap_controller(net, label, cells)
        rows[label] = made[key]
    if rows:
        net["controller"] = edited(tables, {"controller": rows})["controller"]
    return net


def _tap_controller(net: pandapowerNet, label: Any, cells: Cells) -> Cells:
    """Its row of `net.controller`. pandapower makes that only by adding it to a net."""
    from pandapower.control import DiscreteTapControl

    scratch = copy.copy(net)
    scratch["controller"] = net["controller"].iloc[:0].copy()
    made = DiscreteTapControl(scratch, int(cells["element_index"]), cells["vm_lower_pu"], cells["vm_upper_pu"])
    made.index = label
    return dict(scratch["controller"].iloc[0].items())


def _with_dtypes_of(table: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    for column, dtype in old.dtypes.items():
        # NumPy's flags and integers have no missing value, and would turn one into True or into noise.
        if table[column].dtype != dtype and not (
            isinstance(dtype, np.dtype) and dtype.kind in "biu" and table[column].hasnans
        ):
            with suppress(TypeError, ValueError):
                if (converted := table[column].astype(dtype)).astype(object).eq(table[column]).sum() == table[
                    column
                ].count():
                    table[column] = converted
    return table


def name_of_measure(measure: str, element: str, label: Any) -> str:
    """It ties a row of `measures` to its `edits`."""
    return f"{measure} at {element} {label}"


def edits_table(parts: list[tuple[str, Any, Edits]], tables: Tables) -> pd.DataFrame:
    """A result's `edits`, from those of each measure with its name and year."""
    rows = [
        (
            measure,
            year,
            name,
            label,
            label not in tables[name].index,
            column,
            value.item() if isinstance(value, np.generic) else value,
        )
        for measure, year, edits in parts
        for name, own in edits.items()
        for label, cells in own.items()
        for column, value in cells.items()
    ]
    return pd.DataFrame(rows, columns=EDIT_COLUMNS, dtype=object).astype({"index": np.int64, "is_new": bool})


def as_edits(table: pd.DataFrame) -> Edits:
    cells = table[["element", "index", "column", "value"]].itertuples(index=False, name=None)
    return merged(*({name: {label: {column: value}}} for name, label, column, value in cells))


def _due(net: pandapowerNet, result: Any, year: Any) -> Edits:
    """The edits up to a year, after checking that they are meant for this net."""
    if not has_plan(result):
        raise InvalidInput(
            f"result must be what run_reinforcement or run_connections returned, not {type(result).__name__}"
        )
    years = result._years_of_edits()
    tables, table = Tables(net), _of_measures(result.edits, set(years))
    planned = zip(table["measure"], table["year"], strict=True) if len(result.years) else ()
    if moved := {name for names, own in planned for name in names.split(TOGETHER) if years[name] != own}:
        raise InvalidInput(
            f"result.measures: the year of {listed(sorted(moved))} was changed. Rows can only be dropped"
        )
    if not result._record.labels["bus"].equals(tables["bus"].index):
        raise InvalidInput("the result does not match net.bus, whose rows have changed: run the study again")
    if year is not None and not len(result.years):
        raise InvalidInput("year is for a plan with stages, and this one has none: leave it out")
    is_due = np.ones(len(table), bool) if year is None else (table["year"] <= number("year", year)).to_numpy(bool)
    new = set(table.loc[table["is_new"], ["element", "index"]].itertuples(index=False, name=None))
    for name, rows in as_edits(table).items():
        if wrong := [
            label for label, cells in rows.items() if not _fits(tables[name], label, cells, (name, label) in new)
        ]:
            raise InvalidInput(f"{name} {listed(wrong)}: it is not as it was in the study. Run the study again")
    for name, rows in as_edits(table[~is_due]).items():
        if early := [label for label, cells in rows.items() if _has(tables[name], label, cells)]:
            raise InvalidInput(
                f"{name} {listed(early)}: the net has this measure already, which is due after {year}. "
                "Pass the net as it was studied"
            )
    return as_edits(table[is_due])


def _of_measures(edits: pd.DataFrame, kept: set[str]) -> pd.DataFrame:
    groups = {name: set(name.split(TOGETHER)) for name in edits["measure"].unique()}
    if parted := [name for name, own in groups.items() if own & kept and own - kept]:
        raise InvalidInput(f"result.measures: {parted[0]} are one measure. Keep all its rows, or drop them all")
    return edits[edits["measure"].isin([name for name, own in groups.items() if own <= kept])]


def _fits(table: Table, label: Any, cells: Cells, is_new: bool) -> bool:
    if label not in table.index:
        return is_new
    if table.name == "controller":
        return _has(table, label, cells)
    return _has(table, label, {column: cells[column] for column in (*TERMINALS[table.name], *["name"] * is_new)})


def _has(table: Table, label: Any, cells: Cells) -> bool:
    if label not in table.index:
        return False
    if table.name == "controller":
        controller = table.frame.at[label, "object"]
        return all(np.array_equal(getattr(controller, name, np.nan), value) for name, value in cells.items())
    present = table.frame.loc[label].reindex(list(cells))
    return all(
        pd.isna(old) if pd.isna(value) else not pd.isna(old) and old == value
        for old, value in zip(present, cells.values(), strict=True)
    )


def each_stage(net: pandapowerNet, result: Any) -> Iterator[tuple[pandapowerNet, Any]]:
    """For each stage of a plan, a view of the net as it is built by then, and the result with that stage's points."""
    record = result._record
    for year in list(result.years) or [None]:
        view = built(Tables(net), _due(net, result, year))
        if year is None or record.is_partial:
            yield view, result
        else:
            labels = {name: own[: len(view[name])] for name, own in record.labels.items() if len(view[name])}
            rows = np.flatnonzero(record.points.get_level_values(0) == year)
            yield view, replace(result, _record=with_labels(at_points(record, rows), labels))
