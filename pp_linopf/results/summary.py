"""The few figures by which a result is first judged."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.results.facts import CHARGED_PEAK, COST, PEAK_COST, REDISPATCH_COST, TOTAL
from pp_linopf.results.naming import Names
from pp_linopf.results.record import ResultTables

_TOTALS = {"load": ("load", "motor", "asymmetric_load"), "generation": ("sgen", "gen", "asymmetric_sgen")}
_BRANCHES = ("line", "trafo", "trafo3w", "impedance")


def general_figures(record: ResultTables) -> dict[str, Any]:
    """The figures of every summary. Totals are left out if the points are alternatives, such as an area's corners."""
    solved = record.solved_rows()
    figures: dict[str, Any] = {}
    if record.step_h is not None:
        figures |= {"steps": len(solved), "hours": float(record.hours[solved].sum())}
    if not solved.all():
        figures["failed_points" if record.step_h is None else "failed_steps"] = int((~solved).sum())
    if record.step_h is not None or len(solved) == 1:
        hours, unit = (np.ones(1)[solved], "mw") if record.step_h is None else (record.hours[solved], "mwh")
        figures |= {f"{name}_{unit}": float(power[solved] @ hours) for name, power in _powers(record).items()}
        for name, fact in (("cost_eur", COST), ("redispatch_eur", REDISPATCH_COST)):
            if (cost := record.fact(fact)) is not None:
                figures[name] = float(cost[solved, 0] @ hours)
    if (peak := record.fact(PEAK_COST)) is not None:
        figures["cost_eur"] = figures.get("cost_eur", 0.0) + peak.item()
        figures["peak_cost_eur"] = peak.item()
        figures["peak_import_mw"] = float(np.fmax(_active(record, "ext_grid"), 0.0).sum(axis=1).max())
    if (charged := record.fact(CHARGED_PEAK)) is not None:
        figures["charged_peak_mw"] = charged.item()
    return figures | _extremes(record)


def _active(record: ResultTables, element: str, prefix: str = "p_") -> Array:
    """Points x rows, over all phases."""
    return sum(record.starting_with(element, prefix), np.zeros((len(record.points), 1)))


def _powers(record: ResultTables) -> dict[str, Array]:
    """At each point. Each ext_grid imports or exports on its own."""

    def total(elements: tuple[str, ...], prefix: str) -> Array:
        return np.sum([np.nansum(_active(record, element, prefix), axis=1) for element in elements], axis=0)

    powers = {name: total(elements, "p_") for name, elements in _TOTALS.items()}
    two_way = {"ext_grid": ("import", "export"), "storage": ("charged", "discharged")}
    for element in (element for element in two_way if element in record.columns):
        for name, sign in zip(two_way[element], (1.0, -1.0), strict=True):
            powers[name] = np.fmax(sign * _active(record, element), 0.0).sum(axis=1)
    powers["losses"] = total(_BRANCHES, "pl_")
    facts = record.facts or {}
    for name in (name for name in facts if name.startswith(TOTAL)):
        powers[name.removeprefix(TOTAL)] = np.broadcast_to(facts[name][:, 0], len(record.points))
    curtailed = [
        np.fmax(available - _active(record, element), 0.0).sum(axis=1)
        for element in ("sgen", "asymmetric_sgen")
        if (available := record.fact(f"{element}.available_mw")) is not None
    ]
    return powers | ({"curtailed": np.sum(curtailed, axis=0)} if curtailed else {})


def _extremes(record: ResultTables) -> dict[str, Any]:
    voltages = [("bus", values) for values in record.starting_with("bus", "vm_")]
    loadings = [(name, values) for name in _BRANCHES for values in record.starting_with(name, "loading_percent")]
    figures: dict[str, Any] = {}
    for name, unit, sign, parts in (
        ("min_vm", "pu", -1.0, voltages),
        ("max_vm", "pu", 1.0, voltages),
        ("max_loading", "percent", 1.0, loadings),
    ):
        found = [(*_highest(sign * values), element) for element, values in parts]
        if found and (best := max(found, key=lambda each: each[0]))[0] > -np.inf:
            value, row, item, element = best
            figures[f"{name}_{unit}"] = sign * value
            figures[f"{name}_at"] = Names(record).described(element, record.labels[element][item])
            if len(record.points) > 1:
                point = record.points[[row]].tolist()[0]
                shown = ", ".join(map(str, point)) if isinstance(point, tuple) else point
                figures[f"{name}_{'point' if record.step_h is None else 'step'}"] = shown
    return figures


def _highest(values: Array) -> tuple[float, int, int]:
    """The highest finite value, with its row and column. An element without a rating has an infinite loading."""
    known = np.where(np.isfinite(values), values, -np.inf)
    row, item = np.unravel_index(known.argmax(), known.shape)
    return float(known[row, item]), int(row), int(item)
