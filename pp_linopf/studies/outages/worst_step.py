"""The worst step of a horizon for one outage, where each step may have its own switching.

A restoration takes as long as ten thousand power flows, so only a few steps get one. The switching that it finds is
then tried at all other steps. Where it keeps the limits, that step is at most as bad as this switching makes it. The
step that could still be worst is restored next, until that is one which has been restored already.
"""

from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.flows import with_starts_of_horizon
from pp_linopf.engine.study import Study
from pp_linopf.errors import OutOfTime
from pp_linopf.limits.violations import LimitState
from pp_linopf.opf.methods import power_flows_take
from pp_linopf.reading.elements.faults import FAULTABLE, Fault, Outage
from pp_linopf.reading.tables import Overlay
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.search.load_cases import LoadCases
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.outage import Outages, PostFaultState
from pp_linopf.studies.outages.records import worst_limit
from pp_linopf.studies.outages.severity import (
    BREAKS_A_LIMIT,
    EXCESS,
    LOST_BY_PRIORITY,
    NO_POINT,
    OPERATIONS,
    by_dispatch,
    by_load_cases,
    in_blackout,
    unknown_severities,
)

_DIGITS = 9
"""Severities are rounded, so that sums of the same loads in another order compare as equal."""

EXHAUSTIVE_STEPS = 1000
"""Up to this many steps, the search goes on to the very worst one by default."""

_MOST_IF_INSECURE = 1
"""Otherwise it takes only this many more restorations once a case is known not to be secure. Those at which load must
be dropped take ten times as long as others, and a year can call for dozens."""

_FIRST_STEPS, _MOST_STEPS = 512, 8192
"""A switching is tried at this many steps at a time: few at first, since they may reveal a far worse step."""

_MOST_TIE_BREAKS = 2
"""The most restorations that could only find a step nearer to a limit that holds."""


@dataclass(frozen=True)
class WorstStep:
    """`outages` are those of that step. With `is_proven` False, the case is not secure, but a step may be worse."""

    step: int
    outages: Outages
    after: PostFaultState
    limit: LimitState | None
    severity: tuple[float, ...]
    is_proven: bool = True

    @property
    def is_secure(self) -> bool:
        return not any(self.severity[:OPERATIONS])


@dataclass(frozen=True)
class OutagesOverTime:
    """The outages of the steps of one switching state. `profiles` are the user's, without the emergency limits."""

    outages: Outages
    profiles: Overlay
    first_guess: int
    load_cases: LoadCases | None
    is_exhaustive: bool
    _at_step: dict[int, Outages] = field(default_factory=dict)

    @staticmethod
    def of(
        study: Study, most_operations: float, restore: bool, exhaustive: bool | None, horizon: Horizon
    ) -> "OutagesOverTime":
        outages = Outages.of(study, most_operations, restore, replace(horizon, weights=None))
        intact, grid = outages.intact, with_starts_of_horizon(outages.intact.grid, study.backend)
        if grid.controllers is not None and grid.steps > 1:  # A fault finds the taps where the steps before left them.
            starts = dict(zip(grid.controllers.wiring.cells, grid.controllers.start.T, strict=True))
            started = replace(intact.horizon, controller_starts=starts, period_starts=None)
            outages = replace(outages, intact=replace(intact, horizon=started, grid=grid))
        demand = outages.customers.lost_by_step(None, None, np.arange(grid.steps))[:, 0]
        at_set_points = grid.at_set_points()
        by_flows = grid.steps > 1 and power_flows_take(at_set_points, outages.spec, study.backend)
        # The intact grid does not show the profile of a tie's rating, or of anything else that is switched off in it.
        grid_varies = any(
            table in (*FAULTABLE, "shunt") and np.nan_to_num(np.ptp(own, axis=0)).any()
            for (table, _), own in horizon.overlay.items()
        )
        load_cases = LoadCases.of(at_set_points) if by_flows and not grid_varies else None
        exhaustive = grid.steps <= EXHAUSTIVE_STEPS if exhaustive is None else exhaustive
        return OutagesOverTime(outages, horizon.overlay, int(demand.argmax()), load_cases, exhaustive)

    def at(self, step: int) -> Outages:
        """The same few steps are the worst of many cases, so each is read once."""
        if self.outages.intact.horizon.is_moment:
            return self.outages
        if step not in self._at_step:
            self._at_step[step] = self.outages.at(step)
        return self._at_step[step]

    def excusing(self, buses: Array | None) -> "OutagesOverTime":
        outages = self.outages.excusing(buses)
        return self if outages is self.outages else replace(self, outages=outages, _at_step={})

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
        return WorstStep(step, outages, after, limit, tuple(severity.tolist()))


@dataclass(frozen=True)
class _Switching:
    """One that a restoration has found. `untried` marks the steps at which it is allowed, and has yet to be tried."""

    states: Overlay
    operations: int
    untried: Array


class _Search:
    """`upper_bound` has a severity for each step: its own once it `is_restored`, and until then an upper bound."""

    def __init__(self, over_time: OutagesOverTime, fault: Fault, restore: bool, backend: Backend) -> None:
        self.over_time, self.outages, self.backend = over_time, over_time.outages, backend
        self.fault, self.restore, self.every = fault, restore, np.arange(over_time.outages.intact.grid.steps)
        self.upper_bound, self.is_restored = unknown_severities(len(self.every)), np.zeros(len(self.every), bool)
        self.switchings: dict[bytes, _Switching] = {}
        self.steps_at_once = _FIRST_STEPS
        isolated = (
            self.outages.protection.isolate([fault]) if restore else Outage.of(self.outages.intact.tables, [fault])
        )
        self.has_source = self.outages.has_source(isolated)
        supplied = self.outages.switched(isolated.overlay, self.every[:1]).grid if self.has_source else None
        self.cut_off = self.outages.customers.lost_by_step(supplied, None, self.every)
        self.may_switch = restore & (self.cut_off[:, 0] > 0)
        """Where the isolation cuts off no load, nothing more is switched."""

    def run(self) -> WorstStep:
        worst = self._restored(int(self.cut_off[:, 0].argmax()) if self.cut_off.any() else self.over_time.first_guess)
        restorations_left = np.inf if self.over_time.is_exhaustive else _MOST_IF_INSECURE
        while len(candidates := self._candidates(worst, by_excess=bool(worst.severity[BREAKS_A_LIMIT]))):
            if self.backend.out_of_time and worst.is_secure:
                raise OutOfTime("time_limit_s ran out before every step was found to be secure")
            if self.backend.out_of_time:
                return replace(worst, is_proven=False)
            if (step := self._next_to_restore(candidates)) is not None:
                if (restorations_left := restorations_left - (not worst.is_secure)) < 0:
                    return replace(worst, is_proven=False)
                worst = max(worst, self._restored(step), key=attrgetter("severity"))
        return self._nearest_to_a_limit(worst)

    def _nearest_to_a_limit(self, worst: WorstStep) -> WorstStep:
        """Among steps that are equally bad otherwise. This changes no verdict, and so gets little effort.

        Without switching, power flows find that step for sure. With it, each step has a choice, and on a long horizon
        only the most likely ones are compared.
        """
        likely, self.steps_at_once = self._candidates(worst, by_excess=True), _FIRST_STEPS
        if self.may_switch.any() and not self.over_time.is_exhaustive:
            likely = likely[:_FIRST_STEPS]
        restorations_left = _MOST_TIE_BREAKS
        while restorations_left and not self.backend.out_of_time:
            candidates = self._candidates(worst, by_excess=True)
            if not len(candidates := candidates[np.isin(candidates, likely, kind="table")]):
                break
            if (step := self._next_to_restore(candidates)) is not None:
                worst = max(worst, self._restored(step), key=attrgetter("severity"))
                restorations_left -= 1
        return worst

    def _candidates(self, worst: WorstStep, by_excess: bool) -> Array:
        """The steps that could still be worse, the worst first. No step is worse than one without a power flow."""
        severity = worst.severity if by_excess else worst.severity[:EXCESS]
        candidates = np.flatnonzero(~self.is_restored & _exceeds(self.upper_bound, severity) & (not severity[NO_POINT]))
        return candidates[np.lexsort(-self.upper_bound[candidates].T[::-1])]

    def _restored(self, step: int) -> WorstStep:
        found = self.over_time.restored_at(step, self.fault, self.restore, self.backend)
        self.upper_bound[step], self.is_restored[step] = found.severity, True
        states, operations = found.after.states, len(found.after.restoration)
        if (key := b"".join(own.tobytes() for own in states.values())) not in self.switchings:
            self.switchings[key] = new = _Switching(states, operations, self.may_switch | (operations == 0))
            steps, self.steps_at_once = np.flatnonzero(new.untried & ~self.is_restored), _FIRST_STEPS
            if not self.has_source:
                self._lower(steps, in_blackout(self.cut_off[steps]), operations)
                new.untried[:] = False  # With no source there is no power flow to try.
            elif self.over_time.load_cases is not None:
                self._lower(
                    steps,
                    by_load_cases(self.outages, states, steps, self.over_time.load_cases, self.backend),
                    operations,
                )
        return found

    def _next_to_restore(self, candidates: Array) -> int | None:
        """None if a known switching has been tried at some of the candidates instead, which may have ruled them out."""
        switchings = list(reversed(self.switchings.values()))
        untried = np.any([own.untried[candidates] for own in switchings], axis=0)
        # A step at which every known switching fails needs a restoration, whatever the others turn out to be.
        # So does the worst candidate, once every known switching has been tried on it.
        needs_one = ~untried & (np.isinf(self.upper_bound[candidates, OPERATIONS]) | (candidates == candidates[0]))
        if needs_one.any():
            return int(candidates[needs_one.argmax()])
        switching = next(own for own in switchings if own.untried[candidates[0]])
        steps = np.sort(candidates[switching.untried[candidates]][: self.steps_at_once])
        switching.untried[steps], self.steps_at_once = False, min(2 * self.steps_at_once, _MOST_STEPS)
        self._lower(steps, by_dispatch(self.outages, switching.states, steps, self.backend), switching.operations)
        return None

    def _lower(self, steps: Array, severity: Array, operations: int) -> None:
        """Lower `upper_bound` where a switching does better than those before it."""
        severity[:, OPERATIONS] = operations
        # Where a limit stays broken, a restoration would drop load to keep it. How much is not known.
        severity[(severity[:, BREAKS_A_LIMIT] > 0) & self.may_switch[steps], LOST_BY_PRIORITY:EXCESS] = np.inf
        severity = np.round(severity, _DIGITS)
        is_better = _exceeds(self.upper_bound[steps], severity.T)
        self.upper_bound[steps[is_better]] = severity[is_better]


def _exceeds(severities: Array, other: Any) -> Array:
    """Marks the rows that are worse than `other`, which has a value or an array for each column."""
    is_worse, is_equal = np.zeros(len(severities), bool), np.ones(len(severities), bool)
    for column, bound in zip(severities.T, other, strict=False):
        is_worse |= is_equal & (column > bound)
        is_equal &= column == bound
    return is_worse
