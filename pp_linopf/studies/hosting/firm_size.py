"""The largest size of a connection at one bus for which one fault, at one step, has a switching that holds.

The descent of the outage study is asked at a size above the best that is known. Even if it fails there, the switching
that came nearest mostly carries more than any before. That ends when a size just above the best brings nothing.

Where something is controllable, or the net is small enough to try every state, the whole outage study can do better
than its descent. It then has the last word, by bisection.
"""

from collections.abc import Sequence

import numpy as np

from pp_linopf.engine.study import Study
from pp_linopf.errors import OutOfTime
from pp_linopf.limits.violations import LimitState
from pp_linopf.reading.additions import cells_of_idle_unit, new_labels
from pp_linopf.reading.edits import edited, for_edited
from pp_linopf.studies.hosting.after_faults import AfterFaults
from pp_linopf.studies.hosting.capacity import Ceiling
from pp_linopf.studies.hosting.secure_cases import SecureCases
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.switchings import SUPPLY, FaultName, SwitchingActions, resupplied

_RESOLUTION, _LEAST_SHARE = 2e-3, 1e-4
"""The next larger size is larger by the first share of itself, plus the second of the size that the search began at."""

_LEAST_GAIN = 1e-4
"""A switching that carries no more than this share beyond the best is no better."""

_STRIDE, _STRIDE_GROWTH = 0.2, 4.0
"""The first size that is tried is larger by this share. Each that holds makes the stride grow."""

_BACK_OFF = 1e-4
"""The share by which a size stays below its limit, so that no solver's rounding finds the case insecure."""


class FirmSize:
    """For sizes up to `most_mw`. `low` is the largest that is known to hold. `secure` learns each new switching."""

    def __init__(
        self,
        study: Study,
        after: AfterFaults,
        secure: SecureCases,
        fault: FaultName,
        bus: int,
        step: int,
        low: float,
        most_mw: float,
    ) -> None:
        self.study, self.after, self.fault, self.bus, self.step, self.most_mw = study, after, fault, bus, step, most_mw
        self.known, self.most_operations = secure.switchings[fault], secure.most_operations
        self.low = low
        self.best: SwitchingActions | None = None
        """The switching that has last raised `low`."""

    def raise_by(self, switchings: Sequence[SwitchingActions]) -> None:
        """As far as these carry it, one after the other. A single power flow shows that most of them do not help."""
        waiting = list(dict.fromkeys(switchings))
        while self.low < self.most_mw and waiting:
            buses, sizes, steps = (np.array([own]) for own in (self.bus, self._above(_LEAST_GAIN), self.step))
            helping = (own for own in waiting if self.after.excess(self.fault, own, buses, sizes, steps)[0] <= 0)
            if (switching := next(helping, None)) is None:
                return
            waiting.remove(switching)
            self.low = max(self.low, self._learn(switching))

    def ceiling(self, likely_fits: bool) -> Ceiling | None:
        """None if `most_mw` holds. If it `likely_fits`, that is tried first."""
        if not self._raise_by_descent(np.inf if likely_fits else _STRIDE):
            self._raise_by_outage_study()
        if self.low >= self.most_mw:
            return None
        return Ceiling(self.low * (1 - _BACK_OFF), self._stop(self._above(_RESOLUTION)), self.fault)

    def _above(self, share: float) -> float:
        wanted = np.inf if np.isinf(share) else self.low * (1 + share) + _LEAST_SHARE * self.most_mw
        return min(wanted, self.most_mw)

    def _raise_by_descent(self, stride: float) -> bool:
        """Returns whether it has the last word."""
        descent, new = self.after.descent(self.fault, self.step), self.after.new
        while self.low < self.most_mw:
            self._check_clock()
            found = descent.with_connection(
                new.buses[self.bus], new.fed_in(self._above(stride), self.step), new.needs_supply
            )
            before, self.low = self.low, max(self.low, self._learn(found.switching))
            if self.low > before * (1 + _LEAST_GAIN):
                stride = max(_STRIDE_GROWTH * stride, _STRIDE) if found.holds else _RESOLUTION
            elif stride > _RESOLUTION:
                stride = _RESOLUTION
            else:
                return descent.has_last_word
        return True

    def _raise_by_outage_study(self) -> None:
        size, failing = self._above(_RESOLUTION), np.inf
        while self.low < self.most_mw and failing > self._above(_RESOLUTION):
            restored = resupplied(self._outages_with(size), self.after.faults[self.fault], self.study.backend)
            self._check_clock()
            if restored is None or restored.lost_mw > 0:
                failing, carried = size, 0.0
            else:
                carried = self._learn(frozenset(restored.restoration))
                self.low = max(size, carried)
            # A switching that holds at the set points is often the best, which the next larger size then proves.
            halfway = 0.0 if carried >= size else (self.low + failing) / 2
            size = min(max(halfway, self._above(_RESOLUTION)), self.most_mw)

    def _learn(self, switching: SwitchingActions | None) -> float:
        """Returns what it carries. One that carries no more than the best is of no use to keep."""
        if switching is None:
            return 0.0
        if (carried := self._carried_by(switching)) > self.low:
            self.best = switching
            if switching not in self.known:
                self.known.append(switching)
        return carried

    def _carried_by(self, switching: SwitchingActions) -> float:
        """The size at which this switching first breaks a limit, as the connection grows from `low`.

        Smaller sizes are not asked: a new load may relieve a feeder that its plants would overload without it.
        """
        buses, sizes, steps = (np.array([own]) for own in (self.bus, self.most_mw, self.step))
        return float(self.after.first_limits(self.fault, switching, buses, sizes, steps, self.low)[0])

    def _check_clock(self) -> None:
        if self.study.backend.out_of_time:
            raise OutOfTime("time_limit_s ran out before every case was checked")

    def _outages_with(self, size: float) -> Outages:
        """Of the net at this step, with the connection as a row of its table."""
        self._check_clock()
        intact, new = self.after.outages.intact, self.after.new
        table = intact.tables[new.table]
        power = new.fed_in(size, self.step) * (-1 if new.is_load else 1)
        cells = {"bus": new.buses[self.bus], "p_mw": power.real, "q_mvar": power.imag, "controllable": False}
        edits = {table.name: {int(new_labels(table.frame, 1)[0]): cells_of_idle_unit(table.name, table.frame) | cells}}
        moment = for_edited(intact.horizon.moment(self.step), intact.tables, edits, {})
        return Outages.of(self.study.on_net(edited(intact.tables, edits)), self.most_operations, False, moment)

    def _stop(self, size: float) -> LimitState:
        """What breaks at a `size` that is too large, under the switching that comes nearest."""
        found = (self.after.worst_limit(self.fault, own, self.bus, size, self.step) for own in self.known)
        without_supply = LimitState(*self.fault, SUPPLY, 0.0, size, self.step, np.inf, 1.0)
        return min([*filter(None, found), without_supply], key=lambda own: own.excess)._replace(step=self.step)
