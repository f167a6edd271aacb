"""The arguments of `run_reinforcement`, checked, as the setting of a plan."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.engine.parts import follows_controllers
from pp_linopf.engine.sizes import WITH_KEEP, check_horizon_size
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, collecting_warnings, listed, quoted, warn
from pp_linopf.reading.checks.fixed_batteries import warn_of_endless_storage
from pp_linopf.reading.checks.missing_limits import warn_if_unlimited
from pp_linopf.reading.checks.unused_controls import controllable_tables
from pp_linopf.reading.controllers.listing import is_asked_for
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import IDLING_TABLES, STATE_COLUMNS, Tables
from pp_linopf.reading.timeseries.const_controls import warn_of_data_at_one_step
from pp_linopf.reading.timeseries.horizon import MOMENT, Horizon
from pp_linopf.results.tables import ELEMENTS
from pp_linopf.studies.reinforcement.building import Builder
from pp_linopf.studies.reinforcement.candidates import CandidateMeasures
from pp_linopf.studies.reinforcement.catalogue import Offer, read_routes
from pp_linopf.studies.reinforcement.conditions import LARGEST_LABEL
from pp_linopf.studies.reinforcement.curtailing import Plants
from pp_linopf.studies.reinforcement.economics import Economics
from pp_linopf.studies.reinforcement.stage import PlanningProblem

_ONE_STEP = replace(MOMENT, is_moment=False)
"""The net as it stands, as a horizon."""


def read_stages(
    study: Study, profiles: Any, stages: Any, step_h: Any, weights: Any, charging: Any
) -> tuple[list[int], list[Horizon]]:
    """The years, which are none without `stages`, and a horizon for each."""
    if stages is None:
        return [], [_horizon(study, profiles, step_h, weights, charging)]
    if profiles is not None:
        raise InvalidInput("give either profiles or stages, which has the profiles of each year")
    if not (
        isinstance(stages, Mapping)
        and stages
        and all(isinstance(year, Integral) and not isinstance(year, bool) for year in stages)
    ):
        raise InvalidInput(
            f"stages must be a dict of profiles by year, such as {{2030: profiles}}, not {quoted(stages)}"
        )
    years, horizons = sorted(map(int, stages)), []
    if isinstance(charging, Mapping) and (unknown := [year for year in charging if year not in years]):
        raise InvalidInput(f"charging: {listed(unknown)} is no year of stages")
    for year in years:
        sessions = charging.get(year) if isinstance(charging, Mapping) else charging
        own_step_h, own_weights = (None, None) if stages[year] is None else (step_h, weights)
        try:
            horizons.append(_horizon(study, stages[year], own_step_h, own_weights, sessions))
        except InvalidInput as error:
            error.args = (f"stage {year}: {error}",)
            raise
    return years, horizons


def _horizon(study: Study, profiles: Any, step_h: Any, weights: Any, charging: Any) -> Horizon:
    """Yearly costs are scaled to 8,760 hours, so study cases need no length. Even times give theirs to the summary."""
    horizon = study.horizon_or_moment(profiles, step_h, weights, charging, needs_length=False, in_parts=True)
    steps = horizon.steps
    if (
        horizon.step_h is None
        and weights is None
        and isinstance(steps, pd.DatetimeIndex)
        and len(steps) > 2
        and steps.inferred_freq
    ):
        horizon = horizon.timed(None)
    if horizon.weights is not None and not horizon.weights.any():
        raise InvalidInput("weights are all zero, so no step stands for any part of the year")
    if study.keep is None:
        check_horizon_size(study.net, horizon, 1, WITH_KEEP)
    return _ONE_STEP if horizon.is_moment else horizon


def read_problem(
    study: Study,
    horizons: list[Horizon],
    offers: list[Offer],
    routes: Any,
    economics: Economics,
    n_minus_1: bool,
    open_points: bool,
) -> PlanningProblem:
    profiled = {
        key: np.fmax.reduce([own.overlay_at(0).get(key, values) for own in horizons])
        for each in horizons
        for key, values in each.overlay_at(0).items()
    }
    base = _as_normally_switched(study, horizons[0])
    _check_labels(base.tables)
    routes = read_routes(base, routes)
    if not is_asked_for(base.tables) and (rows := [own.row for own in offers if own.measure == "tap_changer"]):
        raise InvalidInput(
            f"catalogue row {listed(rows)}: a tap_changer needs its controller, so run_control must be True"
        )
    if len(routes) and not any(own.measure == "new_line" for own in offers):
        warn("routes have no effect, since the catalogue has no new_line")
    candidates = CandidateMeasures(base, offers, routes, profiled, open_points, ties=n_minus_1)
    plants = Plants.of(base.tables) if economics.max_curtailment else None
    if plants is not None and not len(plants.rows):
        warn("curtailment has no effect, since the net has no sgen")
        plants = None
    _warn_of_what_stays(study, base, horizons, plants)
    if np.isfinite(base.tables["bus"].numbers("max_ikss_ka")).any():
        warn(
            "a plan is not held to bus.max_ikss_ka, and stronger equipment raises the fault level. "
            "Check the built net with calc_sc"
        )
    ties = np.flatnonzero(candidates.is_tie)
    ties = ties[np.argsort(-candidates.cost[ties], kind="stable")]  # The cheapest of each route is written last.
    spare_ties = dict(zip(candidates.site[ties].tolist(), ties.tolist(), strict=True))
    return PlanningProblem(
        study=study,
        builder=Builder(candidates),
        economics=economics,
        plants=plants,
        n_minus_1=n_minus_1,
        spare_ties=spare_ties,
    )


def _as_normally_switched(study: Study, horizon: Horizon) -> Case:
    """With the first step's powers, but with the switches as the net has them."""
    moment = horizon.moment(0)
    overlay = {
        key: own for key, own in moment.overlay.items() if key[1] not in STATE_COLUMNS or key[0] in IDLING_TABLES
    }
    with collecting_warnings():  # The series of the net as it is gives them.
        base = study.read(replace(moment, overlay=overlay), optimise=False)
        grid = with_limits(base)
    # A power flow passes over a faulty limit with a warning, but no plan may rest on one.
    base.tables.raise_errors()
    warn_if_unlimited(base.tables, grid)
    return base


def _check_labels(tables: Tables) -> None:
    for table in (tables[name] for name in (*ELEMENTS, "controller") if tables.has_rows(name)):
        if table.labels.dtype.kind not in "iu" or table.labels.min() < 0 or table.labels.max() > LARGEST_LABEL // 2:
            raise InvalidInput(
                f"net.{table.name}: a plan needs labels that are whole numbers from 0 to {LARGEST_LABEL // 2:,}"
            )


def _warn_of_what_stays(study: Study, base: Case, horizons: list[Horizon], plants: Plants | None) -> None:
    tables = base.tables
    if held := controllable_tables(base, but=() if plants is None else ("sgen",)):
        warn(
            f"a plan must hold with no one at the controls, so {listed(held)} stay at their set points although "
            "controllable. Set controllable to False to silence this"
            + ", or allow curtailment by its price or by max_curtailment"
            * ("sgen" in held)
        )
    sgen = tables["sgen"]
    is_short = sgen.flags("controllable", False) & ~sgen.is_profiled("p_mw") & ~sgen.is_profiled("scaling") & sgen.live
    is_short &= sgen.numbers("max_p_mw") > 1.001 * sgen.numbers("p_mw") * sgen.numbers("scaling", 1.0)
    if plants is not None and is_short.any():
        warn(
            f"sgen {listed(sgen.labels[is_short])}: it is planned for with its p_mw, which is below its max_p_mw. "
            "Raise p_mw, or give it a profile"
        )
    if follows_controllers(study) and any(own is _ONE_STEP for own in horizons):
        warn_of_data_at_one_step(study.net, {})
    for horizon in horizons:
        warn_of_endless_storage(Tables(study.net, horizon.overlay_at(0)), horizon.longest_period_h)
