"""What to build, where and when, so that a grid keeps its limits at the least cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import flag, option
from pp_linopf.engine.keywords import BatchKeywords, takes
from pp_linopf.engine.study import Study, studying
from pp_linopf.errors import Infeasible, InvalidInput, OutOfTime, collecting_warnings, warn, warn_once_of_each_kind
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.violations import described
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import ReinforcementMethod
from pp_linopf.reading.settings import with_own_tables
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.naming import Names
from pp_linopf.results.plans import name_of_measure
from pp_linopf.results.result import Result
from pp_linopf.studies.outages.switchings import SUPPLY
from pp_linopf.studies.reinforcement.catalogue import read_catalogue
from pp_linopf.studies.reinforcement.economics import Economics
from pp_linopf.studies.reinforcement.necessity import causes
from pp_linopf.studies.reinforcement.planner import Planner, Unmendable, Unmet
from pp_linopf.studies.reinforcement.reading import read_problem, read_stages
from pp_linopf.studies.reinforcement.reporting import Report
from pp_linopf.studies.reinforcement.search import Found, Search
from pp_linopf.writing import PathLike

Profiles = Mapping[tuple[str, str], pd.DataFrame]

_MOST_RESTARTS = 20
"""The most times that the search starts anew, without the limits that it could not mend."""

_MOST_LISTED = 8


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReinforcementResult(Result):
    """The plan of `run_reinforcement`. Its `objective` is the present value of all its costs, in EUR.

    Its result tables are the power flows of the built net, with a row for each step, or with stages for each
    (year, step).

    Attributes
    ----------
    measures : DataFrame
        A row for each: the `measure`, the `element` and `index` that it is about, its `std_type`, `count`, `length_km`,
        `cost_eur` and `year`. The limit that calls for it is in `limit_element`, `limit_index` and `limit`, with its
        `step` and any `outage`. `new_index` is the label of the row that it adds.
    investment_eur : float
        The sum of the measures' costs, not discounted.
    yearly_costs_eur : float
        The present value of the losses and the curtailment.
    gap_of : str or None
        The model for which `gap` is proven: "exact" or "linearised". None if nothing is, and `gap` is then NaN.
    violations_before : DataFrame
        The limits that the net breaks without any measure or curtailment, as `run_pf_series` lists them.
    violations : DataFrame
        Those that the built net breaks. There are none unless `on_failure` is "skip".
    failed : Series
        The reason for each limit or fault that the catalogue cannot mend.
    curtailment : DataFrame
        A row for each plant that may be curtailed, with its `available_mwh` and `curtailed_mwh` a year, and their
        `share`.
    spurs : DataFrame
        With `n_minus_1`, a row for each fault that leaves load beyond the reach of every tie and route: its `element`
        and `index`, and that load's `lost_mw` at the peaks and its number of `buses`.
    edits : DataFrame
        A row for each cell that `apply_plan` writes.
    years : Index
        The years of the stages. It is empty without them.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.92
    >>> result = lo.run_reinforcement(net, lo.example_catalogue(net))
    >>> len(result.violations_before), len(result.violations), set(result.measures.limit)
    (8, 0, {'min_vm_pu'})
    """

    measures: pd.DataFrame
    investment_eur: float
    yearly_costs_eur: float
    gap_of: str | None
    violations_before: pd.DataFrame
    violations: pd.DataFrame
    failed: pd.Series
    curtailment: pd.DataFrame
    spurs: pd.DataFrame
    edits: pd.DataFrame
    years: pd.Index

    def _years_of_edits(self) -> dict[str, Any]:
        """By the name that `edits` has for it, the year of each measure that is still listed."""
        measures = self.measures[["measure", "element", "index", "year"]].itertuples(index=False, name=None)
        return {name_of_measure(measure, element, label): year for measure, element, label, year in measures}

    def _figures(self) -> dict[str, Any]:
        figures = {
            "measures": len(self.measures),
            "investment_eur": self.investment_eur,
            "yearly_costs_eur": self.yearly_costs_eur,
        }
        figures |= {"gap": self.gap, "gap_of": self.gap_of, "broken_limits_before": len(self.violations_before)}  # type: ignore[dict-item]
        return figures | {"broken_limits": len(self.violations), "failed": len(self.failed), "spurs": len(self.spurs)}

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: own
            for name, own in super()._own_tables().items()
            if name == "measures" or (len(own) and name != "edits")
        }

    def _summary(self) -> dict[str, Any]:
        return {
            "measures": len(self.measures),
            "investment_eur": self.investment_eur,
            "objective": self.objective,
            "gap": self.gap,
        }


@takes(BatchKeywords)
def run_reinforcement(
    net: pandapowerNet,
    catalogue: pd.DataFrame | PathLike,
    profiles: Profiles | None = None,
    step_h: float | None = None,
    *,
    routes: pd.DataFrame | PathLike | None = None,
    stages: Mapping[int, Profiles | None] | None = None,
    n_minus_1: bool = False,
    open_points: bool = False,
    loss_eur_per_mwh: float = 0.0,
    curtailment_eur_per_mwh: float | None = None,
    max_curtailment: float | None = None,
    interest_percent: float = 5.0,
    lifetime_years: float = 40,
    method: ReinforcementMethod = "optimal",
    weights: Weights = None,
    charging: pd.DataFrame | Mapping[int, pd.DataFrame] | None = None,
    n_jobs: int = 1,
    **keywords: Unpack[BatchKeywords],
) -> ReinforcementResult:
    """Choose from a catalogue what to build, so that the grid keeps its limits at the least cost.

    The plan holds under the exact power flow at every step, with the net's controllers acting and all else at its set
    point. The net is not changed: `apply_plan` builds the plan into it.

    Parameters
    ----------
    net : pandapowerNet
        With its limits. A column `reinforcement_factor` of its lines, transformers or buses multiplies the cost of a
        measure there, and inf rules it out.
    catalogue : DataFrame or path
        A row for each thing that can be bought: its `measure`, `std_type`, and `cost_eur` or `cost_eur_per_km`, and
        optionally `count` and `vn_kv`. The measures are "replace_line", "parallel_line", "replace_trafo",
        "parallel_trafo", "split_feeder", "new_line", "tap_changer" and "capacitor", which has `q_mvar` in place of a
        type. A file is a CSV file or a workbook.
    profiles : dict or None, default None
        Study cases or a year, as for `run_pf_series`. None takes the net as it stands.
    step_h : float or None, default None
        The length of a time step in hours. Only `charging` needs it: yearly costs are those of the steps, scaled to
        8,760 hours.
    routes : DataFrame, path or None, default None
        Where a "new_line" may run: `from_bus`, `to_bus`, `length_km`, and optionally a `reinforcement_factor`.
    stages : dict or None, default None
        In place of `profiles`, the profiles of each year, such as `{2030: early, 2035: late}`. Each measure then gets
        the year in which it is built.
    n_minus_1 : bool, default False
        Whether the fault of any line or transformer must be resupplied in full, within the emergency limits, as far as
        a tie or a route can reach. The judge is `run_contingencies`.
    open_points : bool, default False
        Whether open points may move, for free.
    loss_eur_per_mwh : float, default 0.0
        The price of losses.
    curtailment_eur_per_mwh : float or None, default None
        With a price, plants may be curtailed in place of building. They are the controllable sgens, or all if none is
        marked so.
    max_curtailment : float or None, default None
        The share of each plant's yearly energy that may be curtailed, such as 0.03. Without a price that is free.
    interest_percent : float, default 5.0
        By which later costs are discounted.
    lifetime_years : float, default 40
        For how long the yearly costs count, from the first stage on.
    method : {"optimal", "rules"}, default "optimal"
        "rules" is the usual rule, for comparison: upgrade what is overloaded, and split or upgrade each feeder with a
        voltage problem.
    charging : DataFrame, dict or None, default None
        Charging sessions, as `run_multiperiod` takes them, or with stages a dict of them by year. Each vehicle charges
        at full power from its arrival.
    n_jobs : int, default 1
        The number of workers for the checks of all steps and all faults; -1 takes every core.
    solver : str or None, default None
        For the mixed-integer programs: "highs", which None takes too, or "pyomo:NAME", such as "pyomo:scip". "piqp" and
        "clarabel" take no integers, and are refused.
    extra_constraints : None, default None
        Not taken by this study.
    time_limit_s : float or None, default None
        Seconds for the whole call. The best plan that has passed all checks by then is returned, with a warning.
    run_control : bool or None, default None
        Whether the net's controllers act. None is True here.
    on_failure : {"raise", "skip"}, default "raise"
        With "skip", limits and faults that the catalogue cannot mend are listed in `failed`, and the rest is planned.

    Returns
    -------
    ReinforcementResult
        With the `measures`, `investment_eur`, `gap` and `violations_before`, and the power flows of the built net.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong. A bad catalogue or route is named by its row.
    Infeasible
        If the catalogue cannot mend a limit. Its `violations` name it, with the best value that was reached.
    SolverFailed
        If time runs out before any plan has passed, or the solver breaks down.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> net.bus["min_vm_pu"] = 0.92
    >>> cable = {"measure": "parallel_line", "std_type": "NA2XS2Y 1x185 RM/25 12/20 kV", "cost_eur_per_km": 80e3}
    >>> result = lo.run_reinforcement(net, pd.DataFrame([cable]))
    >>> result.measures["index"].tolist(), result.investment_eur, result.gap_of
    ([4], 80000.0, 'exact')
    """
    keywords["run_control"] = True if keywords.get("run_control") is None else keywords["run_control"]
    with studying(net, "successive", n_jobs=n_jobs, **keywords) as study:
        if keywords.get("extra_constraints") is not None or not study.backend.takes_integers:
            raise InvalidInput("a plan takes no extra_constraints, and no solver but 'highs' or 'pyomo:NAME'")
        study.net, method = with_own_tables(study.net), option("method", method, ReinforcementMethod)
        years, horizons = read_stages(study, profiles, stages, step_h, weights, charging)
        if method == "rules" and flag("open_points", open_points):
            warn("open_points has no effect with method='rules', which moves none")
            open_points = False
        economics = Economics.read(
            years, loss_eur_per_mwh, curtailment_eur_per_mwh, max_curtailment, interest_percent, lifetime_years
        )
        problem = read_problem(
            study,
            horizons,
            read_catalogue(Tables(study.net), catalogue),
            routes,
            economics,
            flag("n_minus_1", n_minus_1),
            flag("open_points", open_points),
        )
        with collecting_warnings() as messages:
            planner = Planner(problem, horizons)
        warn_once_of_each_kind(messages)
        has_profiles = profiles is not None or any(own is not None for own in (stages or {}).values())
        with collecting_warnings(), study.counting_passes():  # Each plan that is tried would give the net's again.
            found, unmended = searched(planner, method, years, has_profiles)
            study.backend.deadline = np.inf  # The plan is there, and must not be lost for want of its tables.
            report = Report(planner, found.plan, years, has_profiles)
            measures, (record, violations) = report.measures(causes(planner, found.plan)), report.record()
        return _result(study, report, found, measures, record, violations, unmended)


def searched(planner: Planner, method: str, years: list[int], has_profiles: bool) -> tuple[Found, list[Unmet]]:
    """The plan, and what it had to leave broken."""
    study, waived, restarts = planner.problem.study, list[Unmet](), 0
    # The time of one check of all steps is kept back for the result's tables.
    study.backend.deadline -= min(planner.seconds_a_check, study.backend.seconds_left / 2)
    while True:
        try:
            return (Search(planner).by_rules() if method == "rules" else Search(planner).cheapest()), waived
        except Unmendable as error:
            if not (unmet := planner.unmet(error.plan)):
                return Found(error.plan, ended_early="a sample of the steps rejects a plan that holds at all"), waived
            may_skip = restarts < _MOST_RESTARTS and all(own.element != "net" for own in unmet)
            if not (study.skips_failures and may_skip):
                report = Report(planner, error.plan, years, has_profiles)
                raise _infeasible(report, waived + unmet, method, may_skip) from None
            planner.waive(unmet)
            waived, restarts = waived + unmet, restarts + 1
        except OutOfTime:
            raise OutOfTime("time_limit_s ran out before any plan had passed all checks") from None


def _in_words(table: pd.DataFrame, unmet: list[Unmet]) -> list[str]:
    """`table` has a row for each of `unmet`."""
    lines = []
    for row, (own, limit) in enumerate(zip(table.to_dict("records"), unmet, strict=True)):
        when = f" at step {own['step']}" if own.get("step") is not None else ""
        if limit.limit == SUPPLY:
            line = f"{own['element']} {own['index']}: its fault is not resupplied in full{when} ({limit.reason})"
        elif limit.element == "net":
            line = f"the net has no power flow{when}: it is beyond voltage collapse, or a controller does not converge"
        else:
            line = described(table.iloc[[row]], "stays at").removeprefix("\n- ")
        lines.append(line + (f" in {own['year']}" if "year" in own else ""))
    return lines


def _infeasible(report: Report, unmet: list[Unmet], method: str, may_skip: bool) -> Infeasible:
    table = report.unmet(unmet)
    lines = _in_words(table.head(_MOST_LISTED), unmet[:_MOST_LISTED])
    if len(table) > _MOST_LISTED:
        lines.append(f"... and {len(table) - _MOST_LISTED} more")
    who = "the rule finds no plan" if method == "rules" else "no plan was found"
    cure = "Add stronger measures to it" + (", or pass on_failure='skip' to plan the rest" if may_skip else "")
    return Infeasible(f"{who} that keeps these limits with this catalogue. {cure}:\n- " + "\n- ".join(lines), table)


def _result(
    study: Study,
    report: Report,
    found: Found,
    measures: pd.DataFrame,
    record: Any,
    violations: pd.DataFrame,
    unmended: list[Unmet],
) -> ReinforcementResult:
    planner, names, economics = report.planner, Names(record), report.planner.economics
    yearly = float(economics.annuity @ [own.yearly_eur for own in planner.checks(found.plan)])
    objective = yearly + sum(
        planner.candidates.cost[number] * economics.discount[stage] for number, stage in sorted(found.plan)
    )
    unmended = planner.still_unmet(found.plan, unmended)
    unmet = report.unmet(unmended)
    failed = pd.Series(
        _in_words(unmet, unmended),
        pd.Index(list(unmet[["element", "index", "limit"]].itertuples(index=False, name=None)), tupleize_cols=False),
        object,
    )
    if len(failed):
        warn(
            f"no way was found to mend {len(failed)} limits with this catalogue, and the plan leaves them alone. "
            f"See `failed`. The first: {failed.iloc[0]}"
        )
    report.warn_of_circuits_that_need_profiles()
    if found.ended_early:
        warn(f"the search ended early, since {found.ended_early}. The plan holds, but there may be a cheaper one")
    gap = np.nan
    if found.gap_of is not None:
        gap = round(min(found.unproven_eur / objective, 1.0), 9) if objective > 0 else 0.0
    return ReinforcementResult(
        **study.fields(Optimum(points=OperatingPoints({}), objective=float(objective), gap=gap), record),
        measures=names.beside_limits(measures),
        investment_eur=float(measures["cost_eur"].sum()),
        yearly_costs_eur=yearly,
        gap_of=found.gap_of,
        violations_before=names.beside_limits(report.violations_before()),
        violations=violations,
        failed=failed,
        curtailment=names.beside_limits(report.curtailment()),
        spurs=names.beside_limits(report.spurs()),
        edits=report.edits(),
        years=pd.Index(report.years, np.int64, name="year"),
    )
