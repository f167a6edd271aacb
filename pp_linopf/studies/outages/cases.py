"""The cases of an N-1 study: the row of each, and what becomes of those that have no answer."""

from collections.abc import Hashable, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, OutOfTime, SolverFailed, listed, warn
from pp_linopf.reading.elements.faults import Fault
from pp_linopf.results.naming import Names
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.cautions import cautions
from pp_linopf.studies.outages.outage import PostFaultState
from pp_linopf.studies.outages.records import NO_LIMIT, WORST_LIMIT, Switching, computed, record_after
from pp_linopf.studies.outages.worst_step import OutagesOverTime

CHANGE_COLUMNS = ["element", "index", "closed", "stage"]


CUT_SHORT = "time_limit_s cut the search short, so there may be better switching"


def changes_of(after: PostFaultState) -> list[tuple[Any, ...]]:
    return [(*change, "isolate") for change in after.isolation] + [(*change, "restore") for change in after.restoration]


class CaseRow(NamedTuple):
    """What a worker sends back. A secure case has no `reason`, and `failure` says why a case has no point.

    `point` is its tables, or what they are computed from when they are read: see `points.py`. `place` is the number of
    its switching state, and that of its step within it.
    """

    point: Any
    reason: str
    lost_mw: float = np.nan
    operations: int = 0
    limit: tuple[Any, ...] = NO_LIMIT
    gap: float = np.nan
    changes: Sequence[tuple[Any, ...]] = ()
    weighed: float = np.nan
    lost_generation_mw: float = np.nan
    warnings: tuple[str, ...] = ()
    failure: Exception | None = None
    step: Hashable = None
    is_proven: bool = True
    severity: tuple[float, ...] = ()
    place: tuple[int, int] = (0, 0)


def reason_of(lost_mw: float, unmet: str | None) -> str:
    reasons = [f"{lost_mw:.4g} MW is not supplied"] * (lost_mw > 0)
    return "; ".join(reasons if unmet is None else [*reasons, " ".join(unmet.split())])


def table_of_cases(labels: list[tuple[str, Any]], cases: list[CaseRow], names: Names, over_time: bool) -> pd.DataFrame:
    """The result's `cases`."""
    rows = [
        (*label, not case.reason, case.lost_mw, case.operations, *case.limit, case.gap, case.reason)
        for label, case in zip(labels, cases, strict=True)
    ]
    table = pd.DataFrame(
        rows, columns=["element", "index", "secure", "lost_mw", "operations", *WORST_LIMIT, "gap", "reason"]
    )
    # As objects, or a None among them would turn integer labels into floats.
    table["limit_index"] = np.array([case.limit[1] for case in cases], object)
    table = names.beside_limits(table).assign(lost_generation_mw=[case.lost_generation_mw for case in cases])
    return table.assign(step=pd.Series([case.step for case in cases], dtype=object)) if over_time else table


def study_case(
    shared: tuple[list[OutagesOverTime], bool, Mapping[Fault, Array]], fault: Fault, backend: Backend
) -> CaseRow | InvalidInput:
    """The row of the worst step, of all switching states."""
    states, restore, excused = shared
    try:
        found = [(state.excusing(excused.get(fault)).worst_step(fault, restore, backend), state) for state in states]
    except InvalidInput as error:  # Such as a controller that has lost what it measures.
        return error
    worst, state = max(found, key=lambda pair: pair[0].severity)
    outages, after = worst.outages, worst.after
    lost_mw, limit = after.lost_mw, (worst.limit or NO_LIMIT)[:5]
    reason = reason_of(lost_mw, None if after.failure is None else str(after.failure))
    failure = after.failure if after.optimum is None else None
    record, weighed, gap = record_after(outages.intact, after), outages.customers.weighed(after.lost), after.gap
    lost_generation_mw = outages.lost_generation_mw(after)
    if failure is not None:  # Without a power flow, nothing says how much load would be left.
        lost_mw = lost_generation_mw = weighed = gap = np.nan
    is_found_again = outages.is_large and after.optimum is not None
    return CaseRow(
        point=Switching.of(after, record) if is_found_again else computed(record),
        reason=reason,
        lost_mw=lost_mw,
        operations=len(after.restoration),
        limit=limit,
        gap=gap,
        changes=changes_of(after),
        weighed=weighed,
        lost_generation_mw=lost_generation_mw,
        warnings=(*cautions(outages.intact, after, record), *[CUT_SHORT] * (restore and backend.out_of_time)),
        failure=failure,
        step=state.outages.intact.horizon.steps[worst.step],
        is_proven=all(own.is_proven for own, _ in found),
        severity=worst.severity,
        place=(next(number for number, own in enumerate(states) if own is state), worst.step),
    )


def as_row(found: CaseRow | Exception) -> CaseRow:
    return (
        found
        if isinstance(found, CaseRow)
        else CaseRow(None, str(found) or repr(found), failure=found, severity=(np.inf,))
    )


def worse_of(first: CaseRow, second: CaseRow) -> CaseRow:
    """For one case, in two blocks of steps."""
    return max(first, second, key=attrgetter("severity"))._replace(is_proven=first.is_proven and second.is_proven)


def reported(failures: dict[tuple[str, Any], Exception | None], skip: bool) -> pd.Series:
    """Voltage collapse is a finding like any other. A case that could not be decided gets a warning too."""
    failed = {label: error for label, error in failures.items() if error is not None}
    for (name, label), error in failed.items() if not skip else ():
        error.args = (f"{name} {label}: {error}",)
        raise error
    if undecided := [
        f"{name} {label}" for (name, label), error in failed.items() if isinstance(error, SolverFailed | InvalidInput)
    ]:
        late = ". time_limit_s ran out" * any(isinstance(error, OutOfTime) for error in failed.values())
        warn(
            f"{listed(undecided)}: these cases could not be decided, and count as not secure. See their `reason`{late}"
        )
    return pd.Series([str(error) for error in failed.values()], pd.Index(list(failed), tupleize_cols=False), object)


def warn_of_unproven_steps(cases: dict[tuple[str, Any], CaseRow]) -> None:
    if unproven := [f"{name} {label}" for (name, label), case in cases.items() if not case.is_proven]:
        warn(
            f"{listed(unproven)}: not secure at their `step`, but another step may be worse still. "
            "exhaustive=True finds the very worst, if time_limit_s allows"
        )
