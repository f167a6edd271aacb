"""The plan of least investment, as a step of another study."""

from collections.abc import Sequence

from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, OutOfTime
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.outages.switchings import FaultName
from pp_linopf.studies.reinforcement.catalogue import Offer
from pp_linopf.studies.reinforcement.economics import Economics
from pp_linopf.studies.reinforcement.planner import Planner
from pp_linopf.studies.reinforcement.reading import read_problem
from pp_linopf.studies.reinforcement.reporting import Report
from pp_linopf.studies.reinforcement.run import searched


def cheapest_plan(
    study: Study,
    horizon: Horizon,
    catalogue: Sequence[Offer],
    n_minus_1: bool = False,
    waived_faults: Sequence[FaultName] = (),
) -> Report:
    """With `n_minus_1`, it must resupply every fault but the `waived_faults`."""
    # It gets a back end of its own, since the search moves the deadline to an earlier time.
    study = study.for_part(study.backend.with_defaults(), study.workers.n_jobs)
    study.skips_failures = False
    investment_only = Economics.read([], 0.0, None, None, interest_percent=0.0, lifetime=1.0)
    problem = read_problem(study, [horizon], list(catalogue), None, investment_only, n_minus_1, open_points=False)
    planner = Planner(problem, [horizon])
    for fault in waived_faults:
        planner.stages[0].waive_fault(fault)
    try:
        found = searched(planner, "optimal", [], has_profiles=False)[0]
    except Infeasible as error:
        worst = error.violations.iloc[0]
        raise Infeasible(f"no plan keeps the {worst['limit']} of {worst['element']} {worst['index']}") from None
    if found.ended_early and study.backend.out_of_time:  # The plan holds, but must not pass for the cheapest.
        raise OutOfTime()
    return Report(planner, found.plan, [], has_profiles=True)
