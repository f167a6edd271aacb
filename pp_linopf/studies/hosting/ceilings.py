"""The checks that lie outside the intact grid's power flow: short circuits, and N-1.

Both take far longer than a power flow. So the capacities are first found without them, and each check asks only whether
those sizes fit. Where one does not, the capacities are found again under a ceiling.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import count, flag, number
from pp_linopf.arrays import Array
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, collecting_warnings, warn
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.hosting.after_faults import NewConnection
from pp_linopf.studies.hosting.by_part import PartCapacities, Question, capacities_by_part, least_of_parts
from pp_linopf.studies.hosting.capacity import Ceiling
from pp_linopf.studies.hosting.firm import firm_ceilings
from pp_linopf.studies.hosting.secure_cases import SecureCases
from pp_linopf.studies.hosting.short_circuit import FAULT_LEVEL, ShortCircuits, has_ikss_limits

_AFTER_OUTAGE = "after an outage"
"""Stands for the limit of an N-1 ceiling until `with_outages` names it, so that no check seeks it in the intact
grid."""

_ENDLESS_MW = 1e4
"""The size that is tried where the intact grid has no limit in reach."""


@dataclass(frozen=True)
class SecurityOptions:
    """The arguments that ask for these checks."""

    n_minus_1: bool
    most_operations: float
    least_ratio: float | None

    @staticmethod
    def read(n_minus_1: Any, max_switching: Any, min_short_circuit_ratio: Any) -> "SecurityOptions":
        if not flag("n_minus_1", n_minus_1) and max_switching is not None:
            raise InvalidInput(
                "max_switching is about the switching after a fault: pass n_minus_1=True, or leave it out"
            )
        ratio = min_short_circuit_ratio
        return SecurityOptions(
            n_minus_1=bool(n_minus_1),
            most_operations=np.inf if max_switching is None else count("max_switching", max_switching, 0),
            least_ratio=None if ratio is None else number("min_short_circuit_ratio", ratio, 0.01, 1e4),
        )


def capacities_under_ceilings(
    study: Study, horizon: Horizon, question: Question, checks: SecurityOptions
) -> tuple[list[PartCapacities], dict[int, Ceiling]]:
    """The capacities, and by the number of its bus each ceiling that they were found under."""
    feeds_faults = question.kind == "generation" and has_ikss_limits(Tables(study.net))
    if not (checks.n_minus_1 or checks.least_ratio or feeds_faults):
        return capacities_by_part(study, horizon, question), {}
    if checks.n_minus_1:
        _refuse_with_n_minus_1(study, question)
    with collecting_warnings() as messages:
        parts = capacities_by_part(study, horizon, question)
    sizes = np.concatenate([parts[part].solved[row].p_mw for row, part in enumerate(least_of_parts(parts))])
    buses, ceilings = parts[0].request.connections.buses, dict[int, Ceiling]()
    sizes = np.resize(np.nan_to_num(sizes, posinf=_ENDLESS_MW), len(buses))

    def lower(found: dict[int, Ceiling]) -> None:
        for bus, own in found.items():
            # Plants that are built together may grow where another is held back, so each needs its ceiling.
            if own.p_mw < sizes[bus] or (question.rules.simultaneous and bus not in ceilings):
                sizes[bus], ceilings[bus] = min(own.p_mw, sizes[bus]), own

    short_circuits = ShortCircuits(study.net, horizon)
    if checks.least_ratio:
        lower(dict(enumerate(short_circuits.by_ratio(buses, checks.least_ratio))))
    if feeds_faults and not question.rules.simultaneous:
        for bus in np.flatnonzero(sizes > 0).tolist():
            found = short_circuits.by_fault_level([buses[bus]], sizes[[bus]], question.plant, study.backend)
            lower(dict.fromkeys([bus], found[0]) if found else {})
    if checks.n_minus_1:
        new = NewConnection(buses, question.plant, parts[0].request.connections.table, question.rules.negligible)
        lower(firm_ceilings(study, horizon, SecureCases.of(study, horizon, buses, checks.most_operations), new, sizes))
    if ceilings:
        with collecting_warnings() as messages:
            parts = capacities_by_part(study, horizon, _under(question, ceilings))
    if feeds_faults and question.rules.simultaneous:
        sizes = np.resize(np.nan_to_num(parts[0].solved[0].p_mw, posinf=_ENDLESS_MW), len(buses))
        if found := short_circuits.by_fault_level(buses, sizes, question.plant, study.backend):
            warn(f"all plants are cut by the same share to keep {FAULT_LEVEL}. Other shares may give a larger sum")
            with collecting_warnings() as messages:
                parts = capacities_by_part(study, horizon, _under(question, ceilings := dict(enumerate(found))))
    for message in messages:
        warn(message)
    return parts, ceilings


def _under(question: Question, ceilings: dict[int, Ceiling]) -> Question:
    """The same question, with no bus above its ceiling."""
    renamed = {
        bus: own._replace(stop=own.stop._replace(limit=_AFTER_OUTAGE)) if own.outage else own
        for bus, own in ceilings.items()
    }
    return replace(question, rules=replace(question.rules, ceilings=renamed))


def with_outages(table: pd.DataFrame, ceilings: dict[int, Ceiling], steps: pd.Index) -> pd.DataFrame:
    """The capacities with the column `outage`. Where one decides, the limit and the step are those after it."""
    columns: dict[str, Array] = {name: table[name].to_numpy(object, copy=True) for name in ("limit", "step")}
    columns["outage"] = np.full(len(table), None, object)
    for row in np.flatnonzero(columns["limit"] == _AFTER_OUTAGE).tolist():
        stop, columns["outage"][row] = ceilings[row].stop, ceilings[row].outage
        columns["limit"][row], columns["step"][row] = stop.limit, steps[stop.step or 0]
    return table.assign(**{name: pd.Series(own, table.index, object) for name, own in columns.items()})


def _refuse_with_n_minus_1(study: Study, question: Question) -> None:
    refused = {
        "simultaneous": question.rules.simultaneous,
        "max_curtailment, since a plant that may be curtailed is not firm": question.plant.allowance,
        "phase": question.phase,
        "a q_model that follows the voltage": question.plant.follows_voltage,
        f"the approximate model {study.model.name!r}": not study.model.exact,
        "extra_constraints": study.plain_spec().extra_constraints,
    }
    if what := next((name for name, is_given in refused.items() if is_given), None):
        raise InvalidInput(f"n_minus_1 does not combine with {what}: leave out one of them")
