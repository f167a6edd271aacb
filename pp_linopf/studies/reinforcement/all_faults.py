"""The check of a plan after every fault, by the outage study, and the faults that it adds to the working set."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import OutOfTime
from pp_linopf.reading.tables import STATE_COLUMNS, Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.outages.all_cases import CaseSearch
from pp_linopf.studies.outages.customers import LOAD_TABLES
from pp_linopf.studies.outages.severity import BREAKS_A_LIMIT
from pp_linopf.studies.outages.switchings import FaultName, faults_in
from pp_linopf.studies.reinforcement.security import Reach, WatchedFault
from pp_linopf.studies.reinforcement.stage import Built, FaultedNets, Stage


@dataclass(frozen=True)
class Insecure:
    """A fault that a plan does not resupply, at its worst `step`."""

    name: FaultName
    step: int
    state: int
    lost_mw: float
    reason: str
    severity: tuple[float, ...]


class AllFaults:
    """`states` are the switching states of the stage's horizon, each with its `reach`."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.problem = stage, stage.problem
        self.states = stage.horizon.by_switching_state(in_order=False)
        with_ties, backend = stage.for_outages(frozenset(), with_spare_ties=True), self.problem.study.backend
        self.reach = [
            Reach.of(self.problem.outages(with_ties, _at_peaks(own, with_ties.net)), backend) for own in self.states
        ]
        self._suspects: set[FaultName] = set()
        self._secure: set[Built] = set()

    def insecure(self, numbers: Built) -> list[Insecure]:
        """Faults that other plans have failed at come first. If this one fails there too, the others are not tried."""
        if numbers in self._secure:
            return []
        found = self._among(numbers, suspects=True) or self._among(numbers, suspects=False)
        self._suspects |= {own.name for own in found}
        if not found:
            self._secure.add(numbers)
        return found

    def _among(self, numbers: Built, suspects: bool) -> list[Insecure]:
        problem, found = self.problem, []
        built = self.stage.for_outages(numbers)
        study = problem.study.on_net(built.net)
        study.backend = problem.study.backend.with_defaults()
        for number, (state, reach) in enumerate(zip(self.states, self.reach, strict=True)):
            horizon = built.horizon(replace(state, rows=None))
            tables = Tables(
                built.net, {key: own for key, own in horizon.overlay_at(0).items() if key[1] in STATE_COLUMNS}
            )
            names = {fault: name for name, fault in faults_in(tables).items()}
            excused = {
                fault: buses
                for fault, name in names.items()
                if (name in self._suspects) == suspects and not self.stage.is_waived(name)
                if (buses := reach.excused(name, problem.builder)) is not None
            }
            rows = CaseSearch(study, horizon, np.inf, True, False, excused).worst_rows(list(excused)) if excused else []
            if study.backend.out_of_time:
                raise OutOfTime()
            steps: Array = state.step_numbers
            for fault, row in zip(excused, rows, strict=True):
                if row.reason and (row.weighed != 0 or row.severity[BREAKS_A_LIMIT]):
                    step = 0 if row.step is None else state.steps.get_indexer([row.step])[0]
                    found.append(
                        Insecure(names[fault], int(steps[step]), number, row.lost_mw, row.reason, row.severity)
                    )
        return found

    def learn(self, numbers: Built, insecure: list[Insecure]) -> None:
        """Watch the worst fault of each feeder. What resupplies that mostly resupplies those behind it too."""
        stage, nets, taken = self.stage, FaultedNets(self.stage, numbers), set()
        for own in sorted(insecure, key=lambda own: own.severity, reverse=True):
            if (feeder := self._feeder_of(own.name)) in taken:
                continue
            taken.add(feeder)
            watched = next((known for known in stage.faults if (known.name, known.step) == (own.name, own.step)), None)
            if watched is None:
                stage.faults.append(watched := WatchedFault(own.name, own.step, self.reach[own.state]))
            # The outage study has the last word, also where it overlooks a switching of many operations that holds.
            after = nets.after(watched, by_outage_study=False)
            for resupply in (resupply for resupply in (after.resupplies if after else ()) if resupply.violation == 0):
                watched.switchings.remove(resupply.switching)
                watched.banned.add(resupply.switching)
        stage.forget()

    def _feeder_of(self, name: FaultName) -> Any:
        site = (builder := self.problem.builder).site_of_branch(name)
        return name if site is None else (name[0], builder.candidates.feeders[site, 0])


def _at_peaks(state: Horizon, net: pandapowerNet) -> Horizon:
    """A moment at which each load has its highest value and its strongest charger, so that all that ever draw count."""
    peaks = {key: own.extremes()[1:] for key, own in state.compact.items() if key[0] in LOAD_TABLES}
    moment, sessions = state.moment(0).changed(peaks), state.sessions
    if sessions is None:
        return moment
    tables, with_chargers = Tables(net, moment.overlay), dict[tuple[str, str], Array]()
    for name in set(sessions.table[sessions.active].tolist()):
        table, own = tables[name], sessions.active & (sessions.table == name)
        np.maximum.at(charger_mw := np.zeros(table.size), sessions.row[own], sessions.p_max[own])
        column, scaling = "p_mw" if name == "load" else "p_a_mw", table.numbers("scaling", 1.0)
        is_off = (scaling == 0) & (charger_mw > 0)  # A vehicle is not scaled with its load.
        scaling = np.where(is_off, 1.0, scaling)
        power = table.numbers(column, 0.0) * ~is_off + charger_mw / np.where(scaling == 0, 1.0, scaling)
        with_chargers |= {(name, column): power[None], (name, "scaling"): scaling[None]}
    return moment.changed(with_chargers)
