"""Planning for outages: restoration after a fault, and all contingencies of a net."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import count, flag
from pp_linopf.engine.keywords import LongStudyKeywords, SolverKeywords, takes
from pp_linopf.engine.publishing import publish
from pp_linopf.engine.study import studying
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.models.base import Model
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import ModelName, OnFailure, Taps
from pp_linopf.reading.elements.faults import FAULTABLE, read_faults
from pp_linopf.reading.settings import with_own_tables
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.studies.outages.all_cases import CaseSearch, in_service_at_any_step
from pp_linopf.studies.outages.cases import (
    CHANGE_COLUMNS,
    CUT_SHORT,
    changes_of,
    reported,
    table_of_cases,
    warn_of_unproven_steps,
)
from pp_linopf.studies.outages.cautions import cautions
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.points import record_of_cases
from pp_linopf.studies.outages.records import record_after
from pp_linopf.studies.outages.switchings import FAULTED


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

    On a large net, a case's result tables are computed when they are read.

    Attributes
    ----------
    cases : DataFrame
        A row for each: `element`, `index`, `secure`, `lost_mw` and `operations`; the worst limit as `limit_element`,
        `limit_index`, `limit`, `bound` and `value`; the `gap`; the `reason` why it is not secure; and
        `lost_generation_mw`, which is cut off or turned down, also in a secure case. With profiles, all of these
        are those of the worst `step`: one without a power flow, or else that with the most lost load by priority, or
        else with a broken limit, or else with the most operations, or else nearest to a limit.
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
        outages.warn_of_other_causes(after.lost_mw > 0, study.backend)
        record, customers = record_after(outages.intact, after), outages.customers
        warnings = (*cautions(outages.intact, after, record), *[CUT_SHORT] * study.backend.out_of_time)
        optimum = Optimum(
            points=OperatingPoints({}), objective=customers.weighed(after.lost), gap=after.gap, warnings=warnings
        )
        before, names = outages.intact.topology.bus_node >= 0, Names(record)
        result = RestorationResult(
            **study.fields(optimum, record),
            changes=names.beside_limits(pd.DataFrame(changes_of(after), columns=CHANGE_COLUMNS)),
            operations=len(after.restoration),
            lost_mw=after.lost_mw,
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
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_h: float | None = None,
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    exhaustive: bool | None = None,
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
    profiles : dict or None, default None
        As for `run_pf_series`. A case is then secure if it is at every step, each with its own switching, and its row
        is that of its worst `step`. Steps are taken on their own, so a battery has its table's charge at each.
    step_h : float or None, default None
        The length of a time step in hours. Only `charging` needs it; if given, it must agree with the times.
    weights : list, Series, dict or None, default None
        As for `run_pf_series`. They let times be uneven, and change nothing else: a case must hold at every step.
    exhaustive : bool or None, default None
        With profiles, `secure` always covers every step. This says whether a case that is not secure is searched on
        until no step can be worse, which may take ten times as long. If not, a warning names the cases that may have a
        worse step. None is True for up to 1,000 steps.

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
        study.net = with_own_tables(study.net)
        horizon = study.horizon_or_moment(profiles, step_h, weights, charging, needs_length=False, in_parts=True)
        restore, exhaustive = flag("restore", restore), None if exhaustive is None else flag("exhaustive", exhaustive)
        tables = in_service_at_any_step(study.net, horizon)
        every = {name: tables[name].labels[tables[name].live] for name in FAULTED}
        faults = read_faults(tables, every if cases is None else cases, "cases")
        labels_of = {name: tables[name].index.tolist() for name in FAULTABLE}
        labels = [(name, labels_of[name][row]) for name, row in faults]
        search = CaseSearch(study, horizon, _most(max_switching), restore, exhaustive)
        rows = search.worst_rows(faults)
        failed = reported({label: case.failure for label, case in zip(labels, rows, strict=True)}, study.skips_failures)
        points = pd.MultiIndex.from_tuples(labels, names=["element", "index"])
        record = record_of_cases(search.outages_at(None), faults, rows, points, study.backend)
        table = table_of_cases(labels, rows, Names(record), over_time=not horizon.is_moment)
        warn_of_unproven_steps(dict(zip(labels, rows, strict=True)))
        search.warn_of_other_causes([case.step for case in rows if case.reason])
        changes = [(*label, *change) for label, case in zip(labels, rows, strict=True) for change in case.changes]
        optimum = Optimum(
            points=OperatingPoints({}),
            objective=float(np.nansum([case.weighed for case in rows])),
            gap=float(table["gap"].max()),
            warnings=tuple(message for case in rows for message in case.warnings),
        )
        return ContingencyResult(
            **study.fields(optimum, record),
            cases=table,
            changes=Names(record).beside_limits(
                pd.DataFrame(changes, columns=["case_element", "case_index", *CHANGE_COLUMNS])
            ),
            failed=failed,
        )


def _most(max_switching: int | None) -> float:
    return np.inf if max_switching is None else count("max_switching", max_switching, 0)
