"""The check of the intact grid at every step. The steps at which a plan fails join the working set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.engine.parts import SEARCH_BLOCK_VALUES, Blocks, follows_controllers, in_all_parts
from pp_linopf.engine.study import Study
from pp_linopf.errors import OutOfTime
from pp_linopf.grid.controllers.wiring import Cell
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import are_movable, flow_limits
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.search.typical_steps import typical_steps
from pp_linopf.studies.pf_series.violations import broken_limits, worst_of_parts
from pp_linopf.studies.reinforcement.building import BuiltNet
from pp_linopf.studies.reinforcement.curtailing import Cuts, Plants, beyond, curtail
from pp_linopf.studies.reinforcement.stage import Built, Stage
from pp_linopf.timeseries.flow_series import flows_over_time

_MOST_WHOLE_STEPS, _MOST_WHOLE_NODE_STEPS, _ALWAYS_WHOLE = 200, 20_000, 8
"""A horizon within these is its own working set."""

_NEW_STEPS, _STEPS_FOR_LOSSES, _STEPS_FOR_CUTS = 12, 12, 28
"""The most steps that one check adds for broken limits, and those that stand for a year's losses and curtailment."""

_NEAR = 0.04
"""A step with less room than this might be curtailed under a slightly weaker plan, so the sample must know it."""

_SAMPLE_LENIENCE = 1.03
"""A sample's allowance is this much larger, so that its error hides no plan from the check of the whole horizon."""

_MOST_PASSES = 5
"""Cuts move taps, and so change the steps after them. So the controllers are followed through the horizon again."""


@dataclass(frozen=True, kw_only=True)
class Series:
    """The power flows of all steps, reduced. `violations` are as in `run_pf_series`, but with the steps' numbers.

    By step: whether it is `solved`, its `losses`, `features` for typical steps, and its `worst` excess if plants may be
    cut. `available_mwh` is by plant, and `controlled` has the controllers' starts.
    """

    rows: Array
    violations: pd.DataFrame
    solved: Array
    losses: Array
    features: Array
    worst: Array
    available_mwh: Array
    controlled: ControlRecord | None
    carried: dict[Cell, Array] | None = None

    def starts_at(self, steps: Array) -> dict[int, dict[Cell, float]]:
        if (record := self.controlled) is None:
            return {step: {} for step in steps.tolist()}
        kept = np.flatnonzero(~np.isnan(record.before).all(axis=0))
        cells = [record.cells[place] for place in kept]
        return {step: dict(zip(cells, record.before[step, kept].tolist(), strict=True)) for step in steps.tolist()}


@dataclass(frozen=True, kw_only=True)
class YearCuts:
    """The `mw` of each plant at some `steps`, which are in order."""

    steps: Array
    mw: Array

    def at(self, steps: Array) -> Array:
        places = pd.Index(self.steps).get_indexer(steps)
        return np.asarray(np.vstack((self.mw, np.zeros(self.mw.shape[1])))[places])


@dataclass(frozen=True, kw_only=True)
class Checked:
    """The intact grid at every step. `broken` are the rows of its violations that are not waived.

    `near` has the steps that came near a limit at full output, with a row of excesses for each in `near_excess`.
    """

    series: Series
    broken: pd.DataFrame
    cuts: YearCuts | None
    curtailed_mwh: Array
    beyond_allowance: Array
    yearly_eur: float
    near: Array
    near_excess: Array

    @property
    def holds(self) -> bool:
        return bool(self.series.solved.all() and not len(self.broken) and not self.beyond_allowance.any())


def read_curtailed(plants: Plants | None, cuts: YearCuts | None, study: Study, part: Horizon, **scope: Any) -> Case:
    if plants is not None and cuts is not None:
        steps = part.step_numbers
        part = part.changed(plants.as_profile(Tables(study.net, part.overlay), cuts.at(steps)))
    return study.read(part, **scope)


def _series_of_part(
    read: Callable[..., Case], plants: Plants | None, hours: Array, study: Study, part: Horizon
) -> Series:
    """No reason is sought for a step without a power flow, which takes long: a plan is what it needs."""
    case, rows = read(study, part, optimise=False), part.step_numbers
    grid, spec = with_limits(case), study.plain_spec(steps=part.steps)
    limits = flow_limits(grid)
    flows = flows_over_time(case.grid, spec, study.backend.with_defaults(), study.workers, most_failures=0)[0]
    if study.backend.out_of_time and not flows.solved.all():
        raise OutOfTime()
    controlled, carried, powers = ControlRecord.of(grid, flows.points), None, np.zeros((grid.steps, 2))
    if controlled is not None and flows.solved.any():
        carried = controlled.last_outputs(flows.solved)
    for units in grid.units.values():
        powers[:, int(units.sign > 0)] += units.p @ ~units.slack
    return Series(
        rows=rows,
        violations=broken_limits(grid, flows.points),
        solved=flows.solved,
        losses=flows.points["losses"],
        features=powers,
        worst=np.zeros(grid.steps) if plants is None else flows.worst_excess(limits, are_movable(grid, limits)),
        available_mwh=np.zeros(0) if plants is None else hours[rows] @ plants.available(grid),
        controlled=controlled,
        carried=carried,
    )


class WholeHorizon:
    """`before` is the series of the net without any measure."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.problem = stage, stage.problem
        self.before = self.series(self.problem.builder.build(()), None)
        self._critical: set[int] = set()
        self._checked: dict[Built, Checked] = {}
        self.allowance = np.zeros(0)
        if self.problem.plants is not None:
            share = self.problem.economics.max_curtailment
            self.allowance = (
                share * self.before.available_mwh if share < np.inf else np.full(len(self.problem.plants.rows), np.inf)
            )

    def forget(self) -> None:
        self._checked.clear()

    def series(self, built: BuiltNet, cuts: YearCuts | None) -> Series:
        plants, count = self.problem.plants, len(self.stage.hours)
        solve = partial(_series_of_part, partial(read_curtailed, plants, cuts), plants, self.stage.hours)
        study, horizon = self.problem.study.on_net(built.net), built.horizon(self.stage.horizon)
        study.skips_failures = False
        parts = in_all_parts(study, horizon, solve, Blocks(values=SEARCH_BLOCK_VALUES))
        rows = [own.rows for own in parts]
        order = np.argsort(np.concatenate(rows))
        by_step: dict[str, Any] = {
            name: np.concatenate([getattr(own, name) for own in parts])[order]
            for name in ("solved", "losses", "features", "worst")
        }
        return Series(
            rows=np.arange(count),
            violations=worst_of_parts([own.violations for own in parts], rows),
            available_mwh=np.sum([own.available_mwh for own in parts], axis=0),
            controlled=ControlRecord.joined([own.controlled for own in parts], rows, count),
            **by_step,
        )

    def start_working_set(self) -> None:
        stage, candidates = self.stage, self.problem.builder.candidates
        steps, stage.allowance = len(stage.hours), self.allowance.copy()
        is_short = steps <= _ALWAYS_WHOLE or (
            steps <= _MOST_WHOLE_STEPS and steps * candidates.base.grid.nodes <= _MOST_WHOLE_NODE_STEPS
        )
        has_controllers = follows_controllers(self.problem.study) or (candidates.measure == "tap_changer").any()
        # Switching states are read one by one, which loses the order in which the controllers go through them.
        if is_short and not (has_controllers and stage.horizon.switching_profiles):
            stage.take_all_steps()
            return
        stage.allowance *= _SAMPLE_LENIENCE
        nothing = self.problem.builder.build(())
        near, excess = self._near_steps(self._at_full_output(nothing, self.before))
        self._sample(self.before, self._not_waived(self.before.violations), near, excess)

    def check(self, numbers: Built) -> Checked:
        if numbers not in self._checked:
            self._checked[numbers] = self._check(self.problem.builder.build(numbers))
        return self._checked[numbers]

    def _check(self, built: BuiltNet) -> Checked:
        plants, backend = self.problem.plants, self.problem.study.backend
        series = self.series(built, None) if built.numbers else self.before
        cuts, parts = None, self._at_full_output(built, series)
        near, near_excess = self._near_steps(parts)
        for number in range(_MOST_PASSES if plants is not None else 0):
            assert plants is not None
            if series.solved.all() and not len(self._not_waived(series.violations)):
                break
            if number:
                parts = self._at_full_output(built, series, cuts)
            if not parts:
                break
            curtail(parts, plants, self.allowance, backend, only_more=number > 0)
            steps = np.concatenate([own.condition.steps for own in parts])
            cuts = YearCuts(steps=np.sort(steps), mw=np.vstack([own.mw for own in parts])[np.argsort(steps)])
            series = self.series(built, cuts)
            if series.controlled is None or any(own.condition.violation for own in parts):
                break
        energy = np.zeros(len(self.allowance)) if cuts is None else self.stage.hours[cuts.steps] @ cuts.mw
        return Checked(
            series=series,
            broken=self._not_waived(series.violations),
            cuts=cuts,
            curtailed_mwh=energy,
            beyond_allowance=beyond(energy, self.allowance),
            yearly_eur=self.problem.economics.yearly_eur(float(self.stage.hours @ series.losses), float(energy.sum())),
            near=near,
            near_excess=near_excess,
        )

    def _not_waived(self, violations: pd.DataFrame) -> pd.DataFrame:
        keys = self.stage.keys
        if not len(keys.waived):
            return violations
        own = [
            keys.of(*limit) for limit in violations[["element", "index", "limit"]].itertuples(index=False, name=None)
        ]
        return violations[~keys.is_waived(np.array(own, np.int64))]

    def _at_full_output(self, built: BuiltNet, series: Series, known: YearCuts | None = None) -> list[Cuts]:
        """The steps that plants may have to be cut at, with the cuts that are `known` in place."""
        stage, plants = self.stage, self.problem.plants
        if plants is None:
            return []
        steps = np.flatnonzero(series.worst > (-_NEAR if known is None else TOLERANCE))
        parts = []
        for some in stage.some_steps(series.starts_at(steps if known is None else np.union1d(steps, known.steps))):
            if (condition := stage.condition(built, some)) is not None:
                parts.append(own := Cuts.none(condition, plants, stage.hours[some.numbers]))
                if known is not None:
                    own.move_to(known.at(some.numbers), plants, self.problem.study.backend)
        return parts

    @staticmethod
    def _near_steps(parts: list[Cuts]) -> tuple[Array, Array]:
        """Their numbers, and by how much each passes the nearness of the limits that are worst somewhere."""
        tables = []
        for condition in (own.condition for own in parts):
            columns = condition.peaks_above(-_NEAR)[1]
            excess = np.nan_to_num(condition.excess[:, columns], nan=1.0) + _NEAR
            tables.append(pd.DataFrame(np.maximum(excess, 0.0), condition.steps, condition.keys[columns]))
        table = pd.concat(tables).fillna(0.0) if tables else pd.DataFrame()
        return table.index.to_numpy(np.intp), table.to_numpy(float)

    def learn(self, checked: Checked) -> None:
        """Add the steps that it breaks, and let the typical steps be those of this plan."""
        if not self.stage.is_whole and (not checked.holds or self.problem.plants is not None):
            self._sample(checked.series, checked.broken, checked.near, checked.near_excess)

    def _sample(self, series: Series, broken: pd.DataFrame, near: Array, near_excess: Array) -> None:
        stage, hours = self.stage, self.stage.hours
        unsolved, net_demand = np.flatnonzero(~series.solved), series.features @ [1.0, -1.0]
        worst = broken["step"].drop_duplicates().to_numpy(np.intp)[:_NEW_STEPS]
        if len(unsolved):
            worst = np.append(worst, unsolved[[net_demand[unsolved].argmin(), net_demand[unsolved].argmax()]])
        self._critical |= {*worst.tolist(), int(net_demand.argmax()), int(net_demand.argmin())}
        stage.loss_hours, stage.cut_hours = np.zeros((2, len(hours)))
        if self.problem.economics.loss_eur_per_mwh:
            features = np.column_stack((np.nan_to_num(series.losses), series.features))
            typical = typical_steps(features, _STEPS_FOR_LOSSES, hours)
            stage.loss_hours[typical.steps] = typical.weights
        if near_excess.size and hours[near].any():
            # Squares give the steps with large cuts, which have most of the energy, more of the sample.
            typical = typical_steps(np.hstack((near_excess, near_excess**2)), _STEPS_FOR_CUTS, hours[near])
            stage.cut_hours[near[typical.steps]] = typical.weights
        steps = np.union1d(np.flatnonzero(stage.loss_hours + stage.cut_hours), np.array(list(self._critical), np.intp))
        # A step that was critical keeps the start at which it was, unless it is so again.
        kept = {step: stage.starts[step] for step in self._critical.difference(worst.tolist()) if step in stage.starts}
        starts = series.starts_at(steps) | kept
        stage.starts |= starts
        stage.steps = stage.some_steps(starts)
        stage.forget()
