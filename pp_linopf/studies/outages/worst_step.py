"""The worst step of a horizon for one outage, where each step may have its own switching.

A restoration takes as long as ten thousand power flows, so only a few steps get one. The switching that it finds is
then tried at all other steps. Where it keeps the limits, that step is at most as bad as this switching makes it. The
step that could still be worst is restored next, until that is one which has been restored already.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.control.flows import operated_flows, quickest_flow, started_from, with_starts_of_horizon
from pp_linopf.control.set_points import set_points_are_allowed
from pp_linopf.engine.study import Study
from pp_linopf.errors import OutOfTime
from pp_linopf.opf.methods import batches_take, has_nothing_to_decide, power_flows_take
from pp_linopf.powerflow.power_flows import completed
from pp_linopf.reading.elements.faults import Fault, Outage
from pp_linopf.reading.tables import Overlay
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.outage import Outages, PostFaultState
from pp_linopf.studies.outages.records import worst_limit, worst_telling_excess
from pp_linopf.timeseries.independent_steps import BatchOptima

NO_POINT, LOST_BY_PRIORITY, LOST_MW, BREAKS_A_LIMIT, OPERATIONS, EXCESS = range(6)
"""The columns of a severity. One step is worse than another by the first of them in which they differ."""

_DIGITS = 9
"""Severities are rounded, so that sums of the same loads in another order compare as equal."""

_MOST_IF_INSECURE = 48
"""Once a case is known not to be secure, the search for its very worst step ends after this many restorations."""

_MOST_TIE_BREAKS = 3
"""The most restorations that could only bring a step nearer to a limit that holds."""


@dataclass(frozen=True)
class WorstStep:
    """`outages` are those of that step. With `is_proven` False, the case is not secure, but a step may be worse."""

    step: int
    outages: Outages
    after: PostFaultState
    severity: tuple[float, ...]
    is_proven: bool = True


@dataclass(frozen=True)
class OutagesOverTime:
    """The outages of the steps of one switching state. `profiles` are the user's, without the emergency limits."""

    outages: Outages
    profiles: Overlay
    first_guess: int
    _at_step: dict[int, Outages] = field(default_factory=dict)

    @staticmethod
    def of(study: Study, most_operations: float, restore: bool, horizon: Horizon) -> "OutagesOverTime":
        outages = Outages.of(study, most_operations, restore, replace(horizon, weights=None))
        intact, grid = outages.intact, with_starts_of_horizon(outages.intact.grid, study.backend)
        if grid.controllers is not None and grid.steps > 1:  # A fault finds the taps where the steps before left them.
            starts = dict(zip(grid.controllers.wiring.cells, grid.controllers.start.T, strict=True))
            started = replace(intact.horizon, controller_starts=starts, period_starts=None)
            outages = replace(outages, intact=replace(intact, horizon=started, grid=grid))
        demand = outages.customers.lost_by_step(None, None, np.arange(grid.steps))[:, 0]
        return OutagesOverTime(outages, horizon.overlay, first_guess=int(demand.argmax()))

    def at(self, step: int) -> Outages:
        """The same few steps are the worst of many cases, so each is read once."""
        if self.outages.intact.horizon.is_moment:
            return self.outages
        if step not in self._at_step:
            self._at_step[step] = self.outages.at(step)
        return self._at_step[step]

    def worst_step(self, fault: Fault, restore: bool, backend: Backend) -> WorstStep:
        if self.outages.intact.grid.steps == 1:
            return self.restored_at(0, fault, restore, backend)
        return _Search(self, fault, restore, backend).run()

    def restored_at(self, step: int, fault: Fault, restore: bool, backend: Backend) -> WorstStep:
        outages = self.at(step)
        after = outages.after(fault, restore, backend)
        has_no_point, limit = after.failure is not None and after.optimum is None, worst_limit(after)
        lost = outages.customers.weighed(after.lost), after.lost_mw
        excess = -np.inf if limit is None else limit.excess
        severity = np.round([has_no_point, *lost, after.failure is not None, len(after.restoration), excess], _DIGITS)
        return WorstStep(step, outages, after, tuple(severity.tolist()))


class _Search:
    """`at_most` has a severity for each step: its own once it `is_restored`, and until then an upper bound."""

    def __init__(self, horizon: OutagesOverTime, fault: Fault, restore: bool, backend: Backend) -> None:
        self.horizon, self.outages, self.fault, self.restore, self.backend = (
            horizon,
            horizon.outages,
            fault,
            restore,
            backend,
        )
        intact = self.outages.intact
        self.every = np.arange(intact.grid.steps)
        self.at_most, self.is_restored = np.full((len(self.every), EXCESS + 1), np.inf), np.zeros(len(self.every), bool)
        self.isolated = self.outages.protection.isolate([fault]) if restore else Outage.of(intact.tables, [fault])
        self.tried: set[bytes] = set()
        # Only the loads that stay supplied matter here, and one step tells those.
        supplied = (
            self.outages.switched(self.isolated.overlay, self.every[:1]).grid
            if self.outages.has_source(self.isolated)
            else None
        )
        self.cut_off = self.outages.customers.lost_by_step(supplied, None, self.every)
        self.may_switch = restore & (self.cut_off[:, 0] > 0)
        """Where the isolation cuts off no load, nothing more is switched."""

    def run(self) -> WorstStep:
        step = int(self.cut_off[:, 0].argmax()) if self.cut_off.any() else self.horizon.first_guess
        worst, tie_breaks = None, 0
        while True:
            found = self.horizon.restored_at(step, self.fault, self.restore, self.backend)
            worst = found if worst is None or found.severity > worst.severity else worst
            self.at_most[step], self.is_restored[step] = found.severity, True
            if worst.severity[NO_POINT]:
                return worst
            self._try_switching(found.after.states, len(found.after.restoration), worst.severity)
            if not len(rivals := self._rivals(worst.severity)):
                return worst
            step = self._most_severe(rivals)
            if not _exceeds(self.at_most[[step], :EXCESS], worst.severity)[0] and not worst.severity[BREAKS_A_LIMIT]:
                if (tie_breaks := tie_breaks + 1) > _MOST_TIE_BREAKS or self.backend.out_of_time:
                    return worst
            elif any(worst.severity[:OPERATIONS]):
                if self.is_restored.sum() >= _MOST_IF_INSECURE or self.backend.out_of_time:
                    return replace(worst, is_proven=False)
            elif self.backend.out_of_time:
                raise OutOfTime("time_limit_s ran out before every step was found to be secure")

    def _rivals(self, severity: tuple[float, ...]) -> Array:
        """The steps that could still be worse."""
        return np.flatnonzero(~self.is_restored & _exceeds(self.at_most, severity))

    def _most_severe(self, steps: Array) -> int:
        for column in self.at_most.T:
            steps = steps[column[steps] == column[steps].max()]
        return int(steps[0])

    def _try_switching(self, states: Overlay, operations: int, worst: tuple[float, ...]) -> None:
        """Lower `at_most` at each step at which this switching does better than those before."""
        if (key := b"".join(own.tobytes() for own in states.values())) in self.tried:
            return
        self.tried.add(key)
        steps = self._rivals(worst)
        if not len(steps := steps[self.may_switch[steps]] if operations else steps):
            return
        if self.outages.has_source(self.isolated):
            severity = _severities(self.outages, states, steps, self.backend)
        else:
            severity = np.zeros((len(steps), EXCESS + 1))
            severity[:, [LOST_BY_PRIORITY, LOST_MW]], severity[:, EXCESS] = self.cut_off[steps], -np.inf
        severity[:, OPERATIONS] = operations
        # Where a limit stays broken, a restoration would drop load to keep it. How much is not known.
        severity[(severity[:, BREAKS_A_LIMIT] > 0) & self.may_switch[steps], LOST_BY_PRIORITY:EXCESS] = np.inf
        severity = np.round(severity, _DIGITS)
        is_better = _exceeds(self.at_most[steps], severity.T)
        self.at_most[steps[is_better]] = severity[is_better]


def _exceeds(severities: Array, other: Any) -> Array:
    """Marks the rows that are worse than `other`, which has a value or an array for each column."""
    is_worse, is_equal = np.zeros(len(severities), bool), np.ones(len(severities), bool)
    for column, bound in zip(severities.T, other, strict=False):
        is_worse |= is_equal & (column > bound)
        is_equal &= column == bound
    return is_worse


def _severities(outages: Outages, states: Overlay, steps: Array, backend: Backend) -> Array:
    """At most how severe each step is under one switching: by its power flow, and if that fails by a dispatch."""
    grid, spec = outages.problem_of(outages.switched(states, steps).grid)
    severity = np.full((len(steps), EXCESS + 1), np.inf)
    at_set_points = started_from(grid.at_set_points(), chained=False)
    if power_flows_take(at_set_points, replace(spec, steps=None), backend):
        flows = operated_flows(at_set_points, quickest_flow(backend))
        severity[:, NO_POINT] = ~flows.solved
        severity[:, [LOST_BY_PRIORITY, LOST_MW]] = outages.customers.lost_by_step(grid, None, steps)
        severity[:, EXCESS] = worst_telling_excess(grid, flows.points)
        severity[:, BREAKS_A_LIMIT] = ~flows.solved | (severity[:, EXCESS] > 0) | ~set_points_are_allowed(grid)
        if any(units.sheddable.any() for units in grid.units.values()):
            severity[severity[:, BREAKS_A_LIMIT] > 0, LOST_BY_PRIORITY : LOST_MW + 1] = np.inf
        if has_nothing_to_decide(grid):
            return severity
    rows = np.flatnonzero(severity[:, BREAKS_A_LIMIT])
    part, spec = grid.window(rows), replace(spec, steps=pd.Index(steps[rows]))
    if len(rows) and grid.controllers is None and batches_take(part, spec, backend):
        found = BatchOptima.of(part, spec, np.arange(len(rows)), backend)
        assert found.steps.points is not None
        held = np.flatnonzero(found.solved)
        part, points, rows = part.window(held), found.steps.points.rows(held), rows[held]
        severity[rows, : BREAKS_A_LIMIT + 1] = 0.0
        severity[rows, LOST_BY_PRIORITY : LOST_MW + 1] = outages.customers.lost_by_step(part, points, steps[rows])
        severity[rows, EXCESS] = worst_telling_excess(part, completed(part, points))
    return severity
