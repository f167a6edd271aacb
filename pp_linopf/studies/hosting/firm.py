"""The firm capacity: the largest connection with which every case that is secure today stays secure.

A search for a switching takes as long as ten thousand power flows, so there is one only where it decides:

1. Each case has some known switchings. Power flows show the buses and steps for which none of them holds.
2. For each of those, the size that the best known switching carries is a lower bound. The least bound is taken first.
3. `firm_size.py` raises that bound as far as any switching allows. That is the bus's new size, and the switchings that
   were found on the way become known, to all buses.
4. That is repeated until nothing is left open: first at the likely steps, and then at all.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.engine.parts import SEARCH_BLOCK_VALUES, Blocks, follows_controllers, in_all_parts
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure, OutOfTime, collecting_warnings
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.after_faults import AfterFaults, NewConnection
from pp_linopf.studies.hosting.capacity import Ceiling
from pp_linopf.studies.hosting.firm_size import FirmSize
from pp_linopf.studies.hosting.likely_steps import likely_critical, net_demand
from pp_linopf.studies.hosting.secure_cases import SecureCases
from pp_linopf.studies.outages.switchings import FaultName, SwitchingActions
from pp_linopf.studies.outages.worst_step import OutagesOverTime

_BUSES_AT_ONCE = 128
"""The buses of one group share the switchings that are found, and the groups are shared out among the workers."""

_HOLDS = 1e-6
"""A limit that the intact grid just reaches may stand the same after a fault elsewhere."""

_WORTH_SCREENING = 1500
"""The load cases take as long as the power flows of about this many steps."""


def firm_ceilings(
    study: Study, horizon: Horizon, secure: SecureCases, new: NewConnection, most_mw: Array
) -> dict[int, Ceiling]:
    """By their numbers, for the buses at which less than `most_mw` is firm. `secure` learns the new switchings."""
    sizes, ceilings = np.array(most_mw, float), dict[int, Ceiling]()

    def lower_in_part(study: Study, part: Horizon) -> None:
        rows = part.step_numbers
        plant = replace(new.plant, shape=None if new.plant.shape is None else new.plant.shape[rows])
        over_time = OutagesOverTime.of(study, secure.most_operations, False, False, part)
        asked = np.flatnonzero(sizes > 0)
        groups = [asked[own] for own in pieces(len(asked), _BUSES_AT_ONCE)]
        shared = study, over_time, secure.copy(), replace(new, plant=plant), sizes.copy()
        for group, found in zip(groups, study.map(_of_group, shared, groups, "group of buses"), strict=True):
            if isinstance(found, Failure):
                raise found
            secure.learn(found.secure)
            for bus, own in found.ceilings.items():
                sizes[group[bus]] = own.p_mw
                ceilings[int(group[bus])] = own._replace(stop=own.stop._replace(step=int(rows[own.stop.step or 0])))

    # Controllers need all the steps before, to know where a fault finds them.
    blocks = Blocks(values=None if follows_controllers(study) else SEARCH_BLOCK_VALUES, parallel_within_block=True)
    with collecting_warnings():  # They are about the net, and the study of the intact grid gives its own.
        in_all_parts(study, replace(horizon, rows=None), lower_in_part, blocks)
    return ceilings


class _Found(NamedTuple):
    ceilings: dict[int, Ceiling]
    secure: SecureCases


def _of_group(
    shared: tuple[Study, OutagesOverTime, SecureCases, NewConnection, Array], group: Array, backend: Backend
) -> _Found:
    study, over_time, secure, new, sizes = shared
    new = replace(new, buses=tuple(new.buses[bus] for bus in group.tolist()))
    search = _Search(study.for_part(backend, 1), AfterFaults(over_time, new, backend), secure.copy(), sizes[group])
    demand = net_demand(over_time.outages.intact.grid)
    every = np.arange(len(demand))
    if len(likely := likely_critical(demand, new.plant.shape_at(every)[:, 0], new.is_load)) < len(every):
        search.run(likely)
    search.run(every)
    return _Found(search.ceilings, search.secure)


class _Unresolved(NamedTuple):
    """A case for which no known switching holds with this bus's size at some `steps`, the worst of them first."""

    lower_bound: float
    fault: FaultName
    bus: int
    steps: Array


class _Search:
    """`sizes` only ever fall. `ceilings` has the reason for each that has."""

    def __init__(self, study: Study, after: AfterFaults, secure: SecureCases, sizes: Array) -> None:
        self.study, self.after, self.secure, self.sizes = study, after, secure, sizes
        self.ceilings: dict[int, Ceiling] = {}
        self._latest = [deque[SwitchingActions](maxlen=2) for _ in sizes]
        self._decided: dict[tuple[FaultName, int], list[int]] = {}
        """The steps at which a search has had the last word on a case and a bus."""

    def run(self, steps: Array) -> None:
        faults = [name for name in self.secure.switchings if name in self.after.faults]
        while True:
            before, waiting = self.sizes.copy(), {name: np.flatnonzero(self.sizes > 0) for name in faults}
            while found := [own for name, buses in waiting.items() for own in self._unresolved(name, buses, steps)]:
                for own in sorted(found, key=lambda own: own.lower_bound):
                    self._resolve(own)
                waiting = {}
                for own in (own for own in found if self.sizes[own.bus] > 0):
                    waiting[own.fault] = np.append(waiting.get(own.fault, steps[:0]), own.bus)
            # A tap's move can break a limit at a smaller size that a larger one kept.
            if self.after.outages.intact.grid.controllers is None or np.array_equal(before, self.sizes):
                return

    def _unresolved(self, fault: FaultName, buses: Array, steps: Array) -> Iterator[_Unresolved]:
        if self.study.backend.out_of_time:
            raise OutOfTime("time_limit_s ran out before every case was checked")
        after, excess = self.after, np.full((len(buses), len(steps)), np.inf, np.float32)
        for row, bus in enumerate(buses.tolist()):
            if (fault, bus) in self._decided:
                excess[row, np.isin(steps, self._decided[fault, bus])] = 0.0
        for switching in self.secure.switchings[fault]:
            if len(many := np.flatnonzero(np.count_nonzero(excess > _HOLDS, axis=1) > _WORTH_SCREENING)):
                holds = after.surely_holding(fault, switching, buses[many], self.sizes[buses[many]])
                excess[many] = np.where(holds[:, steps], 0.0, excess[many])
            rows, columns = np.nonzero(excess > _HOLDS)
            if not len(rows):
                return
            found = after.excess(fault, switching, buses[rows], self.sizes[buses[rows]], steps[columns])
            excess[rows, columns] = np.minimum(excess[rows, columns], found)
        if len(rows := np.flatnonzero(excess.max(axis=1) > _HOLDS)):
            trials = buses[rows], self.sizes[buses[rows]], steps[excess[rows].argmax(axis=1)]
            bounds = np.max([after.first_limits(fault, own, *trials) for own in self.secure.switchings[fault]], axis=0)
            for row, bound in zip(rows.tolist(), bounds.tolist(), strict=True):
                order = np.argsort(-excess[row], kind="stable")[: np.count_nonzero(excess[row] > _HOLDS)]
                yield _Unresolved(bound, fault, int(buses[row]), steps[order])

    def _resolve(self, own: _Unresolved) -> None:
        """Step after step, until one holds with what has been learnt. The next round then looks at all again."""
        decided = self._decided.setdefault((own.fault, own.bus), [])
        for number, step in enumerate(own.steps.tolist()):
            decided.append(step)
            if (size := self.sizes[own.bus]) == 0 or (number == 0 and own.lower_bound >= size):
                return
            case = FirmSize(
                self.study, self.after, self.secure, own.fault, own.bus, step, own.lower_bound * (not number), size
            )
            # What has just served this bus after another fault often does after the next one along the feeder.
            case.raise_by([*self._latest[own.bus], *reversed(self.secure.switchings[own.fault])])
            was_known = case.low >= size
            if not was_known and (ceiling := case.ceiling(likely_fits=own.bus in self.ceilings)) is not None:
                self.sizes[own.bus], self.ceilings[own.bus] = ceiling.p_mw, ceiling
            if case.best is not None and case.best not in self._latest[own.bus]:
                self._latest[own.bus].appendleft(case.best)
            if was_known:
                return
