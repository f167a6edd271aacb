"""Planning for outages: restoration after a fault, and all contingencies of a net."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import count, flag
from pp_linopf.engine.keywords import LongStudyKeywords, SolverKeywords, takes
from pp_linopf.engine.publishing import check_result_size, publish
from pp_linopf.engine.study import studying
from pp_linopf.errors import InvalidInput, OutOfTime, SolverFailed, listed, warn
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.models.base import Model
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import ModelName, OnFailure, Taps
from pp_linopf.reading.elements.faults import FAULTABLE, Fault, read_faults
from pp_linopf.results.naming import Names, names_in
from pp_linopf.results.record import ResultTables
from pp_linopf.results.result import Result
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.cautions import cautions
from pp_linopf.studies.outages.outage import Outages, PostFaultState
from pp_linopf.studies.outages.records import NO_LIMIT, WORST_LIMIT, computed, record_after, stacked, worst_limit

_CHANGES = ["element", "index", "closed", "stage"]
_CUT_SHORT = "time_limit_s cut the search short, so there may be better switching"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RestorationResult(Result):
    """What `run_restoration` found. Its `objective` is the lost load, weighed by priority.

    Attributes
    ----------
    changes : DataFrame
        The `element`, `index` and new state `closed` of each operation, in the order to carry them out. `stage` is
        "isolate" or "restore".
    operations : int
        The number of switching operations after the fault is isolated.
    lost_mw : float
        The load that stays unsupplied or is shed, in MW.
    unsupplied : Index
        The buses that have lost their supply.
    lost_load : DataFrame
        A row for each load that loses anything: `element`, `index`, `bus`, `priority` and `lost_mw`.
    lost_generation_mw : float
        The generation that is cut off, or turned down below its set point, in MW. NaN in a result that was stored by
        version 0.2.0.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_restoration(lo.networks.case69(), {"line": [66]})
    >>> result.unsupplied.tolist(), round(result.lost_mw, 3)
    ([68, 69], 0.056)
    """

    changes: pd.DataFrame
    operations: int
    lost_mw: float
    unsupplied: pd.Index
    lost_load: pd.DataFrame
    lost_generation_mw: float = np.nan

    def _figures(self) -> dict[str, Any]:
        figures = {"lost_mw": self.lost_mw, "operations": self.operations, "unsupplied_buses": len(self.unsupplied)}
        return figures | ({} if np.isnan(self.lost_generation_mw) else {"lost_generation_mw": self.lost_generation_mw})

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        buses = Names(self._record).beside(self.unsupplied.to_frame(index=False), "name", "bus", self.unsupplied)
        return super()._own_tables() | {"unsupplied": buses}

    def _summary(self) -> dict[str, Any]:
        return {"lost_mw": self.lost_mw, "operations": self.operations, "gap": self.gap}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ContingencyResult(Result):
    """What `run_contingencies` found. Each case is a point, labelled like `("line", 3)`.

    Attributes
    ----------
    cases : DataFrame
        A row for each: `element`, `index`, `secure`, `lost_mw` and `operations`; the worst limit as `limit_element`,
        `limit_index`, `limit`, `bound` and `value`; the `gap`; the `reason` why it is not secure; and
        `lost_generation_mw`, which is cut off or turned down, also in a secure case.
    changes : DataFrame
        The switching of all cases, as `run_restoration` gives it, with `case_element` and `case_index`.
    failed : Series
        The reason for each case that has no operating point.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_contingencies(lo.networks.case33bw(), {"line": [0, 9]})
    >>> result.cases.lost_mw.round(3).tolist()
    [3.715, 0.0]
    """

    cases: pd.DataFrame
    changes: pd.DataFrame
    failed: pd.Series

    def _figures(self) -> dict[str, Any]:
        cases = self.cases
        # A result that was stored by version 0.2.0 has no lost generation.
        worst = {f"max_{name}": float(cases[name].max()) for name in ("lost_mw", "lost_generation_mw") if name in cases}
        return {"cases": len(cases), "secure_cases": int(cases["secure"].sum())} | worst

    def _summary(self) -> dict[str, Any]:
        return self._figures()


@takes(SolverKeywords)
def run_restoration(
    net: pandapowerNet,
    faults: Mapping[str, Any],
    max_switching: int | None = None,
    *,
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    **keywords: Unpack[SolverKeywords],
) -> RestorationResult:
    """Isolate faults at the nearest switches, and supply again what can be supplied. Fills `net.res_*`.

    The most load by `load.priority` comes first, then the fewest operations, and then the least losses. The net's
    emergency limits hold where it has them. All that is controllable helps: an sgen up to its set point and a battery
    as far as its charge allows, unless its column `firm` is True.

    Parameters
    ----------
    net : pandapowerNet
        As it is switched before the faults. Its input tables are not changed.
    faults : dict
        Labels or names by table, such as `{"line": [3]}`. Lines, transformers, impedances and buses can fail,
        several at once.
    max_switching : int or None, default None
        The most operations after the isolation. None allows any number.

    Returns
    -------
    RestorationResult
        With the `changes` in their order, `operations`, `lost_mw`, `lost_generation_mw` and the `unsupplied` buses.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong.
    Infeasible
        If no switching keeps the limits, however much load it drops.
    SolverFailed
        If time runs out before any state is found, or the solver breaks down.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.9
    >>> result = lo.run_restoration(net, {"line": [2]})
    >>> result.lost_mw, result.operations, result.changes["closed"].tolist()
    (0.0, 3, [False, False, True, True])
    """
    with studying(net, model, taps, **keywords) as study:
        outages = Outages.of(study, _most(max_switching), switches=True)
        faulted = read_faults(outages.intact.tables, faults, "faults")
        after = outages.restored(faulted, study.backend, even_if_supplied=True)
        if after.failure is not None:
            raise after.failure
        outages.warn_of_other_causes(_lost_mw(after) > 0, study.backend)
        record, customers = record_after(outages.intact, after), outages.customers
        warnings = (*cautions(outages.intact, after, record), *[_CUT_SHORT] * study.backend.out_of_time)
        optimum = Optimum(
            points=OperatingPoints({}), objective=customers.weighed(after.lost), gap=after.gap, warnings=warnings
        )
        before, names = outages.intact.topology.bus_node >= 0, Names(record)
        result = RestorationResult(
            **study.fields(optimum, record),
            changes=names.beside_limits(pd.DataFrame(_changes(after), columns=_CHANGES)),
            operations=len(after.restoration),
            lost_mw=_lost_mw(after),
            unsupplied=record.labels["bus"][before & np.isnan(record.columns["bus"]["vm_pu"][0])].rename("bus"),
            lost_load=names.beside_limits(customers.table(after.lost)),
            lost_generation_mw=outages.lost_generation_mw(after),
        )
    publish(net, result)
    return result


@takes(LongStudyKeywords)
def run_contingencies(
    net: pandapowerNet,
    cases: Mapping[str, Any] | None = None,
    restore: bool = True,
    n_jobs: int = 1,
    *,
    max_switching: int | None = None,
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    on_failure: OnFailure = "skip",
    **keywords: Unpack[LongStudyKeywords],
) -> ContingencyResult:
    """Take out one element at a time, and say whether the grid can still supply all load within its limits.

    Each fault is isolated and the supply restored as by `run_restoration`. Where no load is cut off, nothing more is
    switched, and the controllable elements alone must keep the limits. `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        As it is switched in normal operation. It is not changed.
    cases : dict or None, default None
        As for pandapower's `run_contingency`, such as `{"line": {"index": [1, 2]}}`, or just `{"line": [1, 2]}`.
        None takes every line and transformer that is in service.
    restore : bool, default True
        With False the element is simply taken out of service, as by `run_contingency`, and nothing is switched.
    max_switching : int or None, default None
        The most operations in each case, after the isolation. None allows any number.

    Returns
    -------
    ContingencyResult
        `cases` has a row for each, with `secure`, `lost_mw`, `lost_generation_mw`, `operations` and the worst limit.
        A case that breaks a limit or has no power flow is a row too, with its `reason`.

    Raises
    ------
    InvalidInput
        If the net or an argument is wrong.
    Infeasible, SolverFailed
        Only with `on_failure="raise"`: if a case has no power flow, or cannot be decided.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.9
    >>> result = lo.run_contingencies(net, {"line": [0, 2, 9]})
    >>> result.cases[["secure", "operations"]].to_numpy().tolist()
    [[False, 0], [True, 3], [True, 1]]
    """
    with studying(net, model, taps, n_jobs=n_jobs, on_failure=on_failure, **keywords) as study:
        outages = Outages.of(study, _most(max_switching), switches=flag("restore", restore))
        tables = outages.intact.tables
        every = {name: tables[name].labels[tables[name].live] for name in ("line", "trafo", "trafo3w")}
        faults = read_faults(tables, every if cases is None else cases, "cases")
        check_result_size(outages.intact, len(faults), "cases")
        labels_of = {name: tables[name].index.tolist() for name in FAULTABLE}
        labels = [(name, labels_of[name][row]) for name, row in faults]
        found = study.map(_study_case, (outages, bool(restore)), faults, "case")
        rows = _with_failed_cases(outages, found)
        failed = _reported(
            {label: case.failure for label, case in zip(labels, rows, strict=True)}, study.skips_failures
        )
        points = pd.MultiIndex.from_tuples(labels, names=["element", "index"])
        record = stacked([case.record for case in rows], points, names_in(tables, rows[0].record.columns))
        table = pd.DataFrame(
            [(*label, *case.row) for label, case in zip(labels, rows, strict=True)],
            columns=["element", "index", "secure", "lost_mw", "operations", *WORST_LIMIT, "gap", "reason"],
        )
        # As objects, or a None among them would turn integer labels into floats.
        table["limit_index"] = np.array([case.row[4] for case in rows], object)
        outages.warn_of_other_causes(not table["secure"].all(), study.backend)
        changes = [(*label, *change) for label, case in zip(labels, rows, strict=True) for change in case.changes]
        optimum = Optimum(
            points=OperatingPoints({}),
            objective=float(np.nansum([case.weighed for case in rows])),
            gap=float(table["gap"].max()),
            warnings=tuple(message for case in rows for message in case.warnings),
        )
        return ContingencyResult(
            **study.fields(optimum, record),
            cases=Names(record)
            .beside_limits(table)
            .assign(lost_generation_mw=[case.lost_generation_mw for case in rows]),
            changes=Names(record).beside_limits(
                pd.DataFrame(changes, columns=["case_element", "case_index", *_CHANGES])
            ),
            failed=failed,
        )


def _most(max_switching: int | None) -> float:
    return np.inf if max_switching is None else count("max_switching", max_switching, 0)


def _changes(after: PostFaultState) -> list[tuple[Any, ...]]:
    return [(*change, "isolate") for change in after.isolation] + [(*change, "restore") for change in after.restoration]


def _lost_mw(after: PostFaultState) -> float:
    return float(sum(lost.sum() for lost in after.lost.values()))


class _CaseRow(NamedTuple):
    """What a worker sends back. `row` is that of `cases`, from `secure` on. `failure` says why it has no point."""

    record: ResultTables
    row: tuple[Any, ...]
    changes: list[tuple[Any, ...]]
    weighed: float
    lost_generation_mw: float
    warnings: tuple[str, ...] = ()
    failure: Exception | None = None


def _study_case(shared: tuple[Outages, bool], fault: Fault, backend: Backend) -> _CaseRow | InvalidInput:
    outages, restore = shared
    try:
        after = (
            outages.restored([fault], backend, even_if_supplied=False)
            if restore
            else outages.without_switching([fault], backend)
        )
    except InvalidInput as error:  # Such as a controller that has lost what it measures.
        return error
    lost_mw, limit = _lost_mw(after), worst_limit(after)
    reasons = [f"{lost_mw:.4g} MW is not supplied"] * (lost_mw > 0)
    if after.failure is not None:
        reasons.append(" ".join(str(after.failure).split()))
    failure = after.failure if after.optimum is None else None
    record, weighed, gap = record_after(outages.intact, after), outages.customers.weighed(after.lost), after.gap
    lost_generation_mw = outages.lost_generation_mw(after)
    if failure is not None:  # Without a power flow, nothing says how much load would be left.
        lost_mw = lost_generation_mw = weighed = gap = np.nan
    return _CaseRow(
        record=computed(record),
        row=(not reasons, lost_mw, len(after.restoration), *limit, gap, "; ".join(reasons)),
        changes=_changes(after),
        weighed=weighed,
        lost_generation_mw=lost_generation_mw,
        warnings=(*cautions(outages.intact, after, record), *[_CUT_SHORT] * (restore and backend.out_of_time)),
        failure=failure,
    )


def _with_failed_cases(outages: Outages, found: list[Any]) -> list[_CaseRow]:
    """A row for each error too. After a time limit there can be thousands, so they share one empty record."""
    if all(isinstance(case, _CaseRow) for case in found):
        return found
    empty = computed(record_after(outages.intact, None))

    def failed(error: Exception) -> _CaseRow:
        row = (False, np.nan, 0, *NO_LIMIT, np.nan, str(error))
        return _CaseRow(empty, row, changes=[], weighed=np.nan, lost_generation_mw=np.nan, failure=error)

    return [case if isinstance(case, _CaseRow) else failed(case) for case in found]


def _reported(failures: dict[tuple[str, Any], Exception | None], skip: bool) -> pd.Series:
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
