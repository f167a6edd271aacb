"""The few figures by which a result is first judged."""

from functools import reduce
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.results.extremes import IN_SUMMARY, extremes_of
from pp_linopf.results.facts import BRANCHES, CHARGED_PEAK, COST, PEAK_COST, REDISPATCH_COST, TOTAL
from pp_linopf.results.naming import Names
from pp_linopf.results.record import ResultTables

_TOTALS = {"load": ("load", "motor", "asymmetric_load"), "generation": ("sgen", "gen", "asymmetric_sgen")}


def general_figures(record: ResultTables) -> dict[str, Any]:
    """The figures of every summary. Totals are left out if the points are alternatives, such as an area's corners."""
    solved = record.solved_rows()
    figures: dict[str, Any] = {}
    if record.step_h is not None:
        figures |= {"steps": len(solved), "hours": float(record.hours[solved].sum())}
    if not solved.all():
        figures["failed_points" if record.step_h is None else "failed_steps"] = int((~solved).sum())
    if has_totals(record):
        powers = total_powers(record)
        hours, unit = (np.ones(1)[solved], "mw") if record.step_h is None else (record.hours[solved], "mwh")
        figures |= {f"{name}_{unit}": float(power[solved] @ hours) for name, power in powers.items()}
        for name, fact in (("cost_eur", COST), ("redispatch_eur", REDISPATCH_COST)):
            if (cost := record.fact(fact)) is not None:
                figures[name] = float(cost[solved, 0] @ hours)
    if (peak := record.fact(PEAK_COST)) is not None:
        figures["cost_eur"] = figures.get("cost_eur", 0.0) + peak.item()
        figures["peak_cost_eur"] = peak.item()
        figures["peak_import_mw"] = float(total_powers(record)["import"].max())
    if (charged := record.fact(CHARGED_PEAK)) is not None:
        figures["charged_peak_mw"] = charged.item()
    return figures | _extremes(record)


def has_totals(record: ResultTables) -> bool:
    return record.step_h is not None or len(record.points) == 1


def _active(record: ResultTables, element: str, prefix: str = "p_") -> Array:
    """Points x rows, over all phases."""
    return reduce(np.add, record.starting_with(element, prefix) or [np.zeros((len(record.points), 1))])


def total_powers(record: ResultTables) -> dict[str, Array]:
    """At each point. Each ext_grid imports or exports on its own."""

    def total(elements: tuple[str, ...], prefix: str) -> Array:
        return np.sum([_sum_of_known(_active(record, element, prefix)) for element in elements], axis=0)

    facts = record.facts or {}
    known = {
        name.removeprefix(TOTAL): np.broadcast_to(facts[name][:, 0], len(record.points))
        for name in facts
        if name.startswith(TOTAL)
    }
    if record.has_overview:
        return known
    powers = {name: total(elements, "p_") for name, elements in _TOTALS.items()}
    two_way = {"ext_grid": ("import", "export"), "storage": ("charged", "discharged")}
    for element in (element for element in two_way if element in record.columns):
        for name, sign in zip(two_way[element], (1.0, -1.0), strict=True):
            powers[name] = np.fmax(sign * _active(record, element), 0.0).sum(axis=1)
    powers["losses"] = known["losses"] if "losses" in known else total(BRANCHES, "pl_")
    curtailed = [
        np.fmax(available - _active(record, element), 0.0).sum(axis=1)
        for element in ("sgen", "asymmetric_sgen")
        if (available := record.fact(f"{element}.available_mw")) is not None
    ]
    return powers | known | ({"curtailed": np.sum(curtailed, axis=0)} if curtailed else {})


def _sum_of_known(values: Array) -> Array:
    """Over each row. `np.nansum` would copy all values, although hardly any row has a NaN."""
    total = values.sum(axis=1)
    total[np.isnan(total)] = np.nansum(values[np.isnan(total)], axis=1)
    return np.asarray(total)


def _extremes(record: ResultTables) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for quantity in IN_SUMMARY:
        found = []
        for element, (values, points) in extremes_of(record, quantity):
            if not np.isnan(values[item := np.lexsort((points, -quantity.sign * values))[0]]):
                found.append((float(values[item]), int(points[item]), element, item))
        if found:
            name, (value, row, element, item) = quantity.name, max(found, key=lambda each: quantity.sign * each[0])
            figures[f"{name}_{quantity.unit}"] = value
            figures[f"{name}_at"] = Names(record).described(element, record.labels[element][item])
            if len(record.points) > 1:
                point = record.points[[row]].tolist()[0]
                shown = ", ".join(map(str, point)) if isinstance(point, tuple) else point
                figures[f"{name}_{'point' if record.step_h is None else 'step'}"] = shown
    return figures
