"""How much energy the controllable generation loses over a year, and to which limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import option
from pp_linopf.checking.broken_limits import POWER_TOLERANCE
from pp_linopf.control.q_limits import q_range
from pp_linopf.engine.keywords import LongStudyKeywords, takes
from pp_linopf.engine.over_steps import Solved, over_steps
from pp_linopf.engine.publishing import tabulate
from pp_linopf.engine.study import Study, studying
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.grid.controlled_units import under_control
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.options import CurtailmentRule, OnFailure, Taps
from pp_linopf.reading.checks.fixed_batteries import warn_of_endless_storage
from pp_linopf.reading.settings import CURTAILMENT_RULE, with_options
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.studies.curtailment.accounts import totals_by_limit, totals_by_unit
from pp_linopf.studies.curtailment.curtailing import Curtailing
from pp_linopf.studies.curtailment.reading import for_curtailment, newest_first, other_generation
from pp_linopf.studies.curtailment.set_points import with_set_points
from pp_linopf.timeseries.flow_series import by_label
from pp_linopf.work.failures import raise_unless_skipped


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CurtailmentResult(Result):
    """The lost energy of `run_curtailment`, and the power flow of each time step.

    Attributes
    ----------
    curtailment : DataFrame
        A row for each controllable sgen: `available_mwh`, `curtailed_mwh`, their `share`, and the `hours` with a cut.
        Other generation that "optimal" may turn down follows, with labels such as "gen 0".
    causes : DataFrame
        A row for each limit of the grid that forces a cut, the worst first, with its `curtailed_mwh` and `hours`.
    losses_mwh : float
        The energy lost in lines and transformers, in MWh.
    failed : Series
        The reason for each step whose limits no curtailment can keep.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgen(net, 18, p_mw=4.0)
    >>> lo.make_controllable(net, "sgen")
    >>> result = lo.run_curtailment(net, {("sgen", "p_mw"): pd.DataFrame({0: [1.0, 4.0]})}, step_h=1.0)
    >>> result.causes.limit[0], result.causes.curtailed_mwh.round(2).tolist()
    ('max_vm_pu', [0.95])
    """

    curtailment: pd.DataFrame
    causes: pd.DataFrame
    losses_mwh: float
    failed: pd.Series

    def _figures(self) -> dict[str, Any]:
        available, curtailed = (float(self.curtailment[f"{name}_mwh"].sum()) for name in ("available", "curtailed"))
        share = 100 * curtailed / available if available else 0.0
        return {"available_mwh": available, "curtailed_mwh": curtailed, "curtailed_percent": share}

    def _summary(self) -> dict[str, Any]:
        return {"steps": len(self._record.points), "curtailed_mwh": self.objective, "failed": len(self.failed)}


@takes(LongStudyKeywords)
def run_curtailment(
    net: pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    rule: CurtailmentRule = "optimal",
    queue: Sequence[Any] | None = None,
    step_h: float | None = None,
    n_jobs: int = 1,
    *,
    taps: Taps = "discrete",
    on_failure: OnFailure = "skip",
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    **keywords: Unpack[LongStudyKeywords],
) -> CurtailmentResult:
    """Find how much energy each controllable sgen loses over time, and to which limits.

    The sgens are curtailed at each step that would break a limit. A gen at its Q limit becomes a PQ bus, and with
    `run_control=True` a plant that is cut keeps its Q controller. `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        With its limits. A controllable sgen has its `p_mw` profile available, or else its `max_p_mw`, and goes down to
        its `min_p_mw`.
    rule : {"optimal", "pro_rata", "lifo"}, default "optimal"
        Who is cut. "optimal" loses the least energy, with the help of all that is controllable except storage.
        What it takes off a gen's set point counts as lost too.
        "pro_rata" takes the same share from all sgens that relieve a broken limit. "lifo", last in and first out,
        cuts the newest of those first.
    queue : list or None, default None
        For "lifo": the controllable sgens by label or name, the oldest first. None takes the order of their table.
    extra_constraints : None, default None
        Not taken by this study. Use `run_multiperiod` with `objective="curtailment"` for your own constraints.

    Returns
    -------
    CurtailmentResult
        `curtailment` has `available_mwh`, `curtailed_mwh`, `share` and `hours` for each unit that may be cut. `causes`
        has `curtailed_mwh` and `hours` for each limit. A step that stays infeasible is NaN, and listed in `failed`.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong, or no sgen is controllable.
    Infeasible
        If curtailment makes no step feasible, or with `on_failure="raise"` if one step stays infeasible.

    Examples
    --------
    >>> import pandapower as pp
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = pp.create_sgens(net, [17, 18], 2.0)
    >>> lo.make_controllable(net, "sgen")
    >>> sun = {("sgen", "p_mw"): pd.DataFrame({0: [0.5, 2.0], 1: [0.5, 2.0]})}
    >>> lo.run_curtailment(net, sun, "lifo", step_h=1.0).curtailment.hours.tolist()
    [0.0, 1.0]
    """
    with studying(net, "successive", taps, n_jobs=n_jobs, on_failure=on_failure, **keywords) as study:
        rule = option("rule", rule, CurtailmentRule)
        if keywords.get("extra_constraints") is not None:
            raise InvalidInput("extra_constraints cannot be told by power flows: use run_multiperiod for them")
        # This study always keeps the gens' Q limits, so it has no need to say that it ignores that option.
        study.net = with_options(study.net, {CURTAILMENT_RULE: rule, "enforce_q_lims": False})
        horizon = study.horizon(profiles, step_h, weights, charging, in_parts=True)
        year = over_steps(study, horizon, partial(_curtailed, rule, queue))
        warn_of_endless_storage(Tables(study.net, horizon.overlay_at(0)), horizon.longest_period_h)
        by_unit, by_limit = zip(*(part.extra for part in year.parts), strict=True)
        names, (table, elements, labels) = Names(year.record), totals_by_unit(by_unit)
        return CurtailmentResult(
            **study.fields(replace(year.optimum, objective=float(table["curtailed_mwh"].sum())), year.record),
            curtailment=names.beside(table, "name", elements, labels),
            causes=names.beside_limits(totals_by_limit(by_limit)),
            losses_mwh=year.losses_mwh,
            failed=year.failed,
        )


def _curtailed(rule: str, queue: Sequence[Any] | None, study: Study, horizon: Horizon) -> Solved:
    """The steps of one part. `extra` are their totals by unit and by limit."""
    as_given = study.read(horizon, couples_steps=False)
    case = replace(as_given, grid=for_curtailment(as_given, rule))
    grid, units = case.grid.weighted(None), newest_first(case, queue, rule)  # Weights change no step's curtailment.
    spec = study.spec(case, "curtailment", moves="free")
    found = Curtailing(grid, units, other_generation(grid), rule, spec, study.backend, study.workers).run()
    optimum = replace(found.notes, points=found.flows.points, failures=by_label(found.failures, horizon.steps))
    raise_unless_skipped(optimum.failures, len(horizon.steps), study.skips_failures)
    _warn_of_q_beyond_limits(as_given.grid, optimum.points)
    record = tabulate(case, optimum.points, optimised=bool(len(grid.taps.place) or len(grid.banks.place)))
    totals = found.accounts.by_unit(case.grid.hours), found.accounts.by_limit(case.grid.hours)
    return Solved.series(case, optimum, with_set_points(record, case, found), extra=totals)


def _warn_of_q_beyond_limits(grid: Grid, points: OperatingPoints) -> None:
    """Warn of plants whose controller takes Q beyond the limits in their table.

    A range of a single value is no limit here: `make_controllable` gives that to a plant whose Q is not to move.
    """
    sgens = grid.units["sgen"]
    if not (followed := sgens.controllable & under_control(grid, "sgen", "q")).any():
        return
    fixed, power = sgens.q_min == sgens.q_max, points["sgen"]
    sgens = replace(sgens, q_min=np.where(fixed, -np.inf, sgens.q_min), q_max=np.where(fixed, np.inf, sgens.q_max))
    low, high = q_range(sgens, power.real)
    if (beyond := followed & (np.maximum(low - power.imag, power.imag - high) > POWER_TOLERANCE).any(axis=0)).any():
        warn(
            f"sgen {listed(sgens.labels[beyond])}: its controller takes Q beyond what min_q_mvar, max_q_mvar, "
            "max_s_mva, min_cos_phi or its capability curve allow, as it does in runpp. Give the controller those "
            "limits, such as by a DERController's pqv_area and saturate_sn_mva, or widen them"
        )
