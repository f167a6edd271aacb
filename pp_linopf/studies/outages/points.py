"""The result tables of an N-1 study, from what each case has kept of its point.

A case of a small net keeps its tables. One of a large net keeps its `Switching`, and one that was solved in a batch
only that batch's `PlainOutages`. Those are solved again when they are read. A case that was not decided keeps nothing.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.engine.publishing import outline_of
from pp_linopf.reading.elements.emergency import EMERGENCY
from pp_linopf.reading.elements.faults import Fault
from pp_linopf.reading.tables import Overlay
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.joining import joined_records
from pp_linopf.results.naming import names_in
from pp_linopf.results.on_demand import on_demand
from pp_linopf.results.record import ResultTables
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.cases import CaseRow
from pp_linopf.studies.outages.in_batches import PlainOutages
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.records import Switching, computed, record_after
from pp_linopf.studies.outages.worst_step import OutagesOverTime


@dataclass(frozen=True)
class AtItsStep:
    """A case's point, with the profiles' `inputs` at its step. A `Switching` also needs the `outages` of that step."""

    kept: ResultTables | Switching
    inputs: Overlay
    outages: Outages | None

    def record(self, backend: Backend) -> ResultTables:
        if isinstance(self.kept, ResultTables):
            return replace(self.kept, inputs=self.inputs)
        assert self.outages is not None
        return replace(self.kept.record(self.outages, backend), inputs=self.inputs)


def with_their_steps(rows: list[CaseRow], states: list[OutagesOverTime]) -> list[CaseRow]:
    """So that no point needs the whole of its switching state any more. Cases at one step share its profiles."""
    inputs: dict[tuple[int, int], Overlay] = {}
    completed = []
    for row in rows:
        if isinstance(row.point, ResultTables | Switching):
            state, step = states[row.place[0]], row.place[1]
            if row.place not in inputs:
                inputs[row.place] = {key: own[[min(step, len(own) - 1)]] for key, own in state.profiles.items()}
            outages = state.at(step) if isinstance(row.point, Switching) else None
            row = row._replace(point=AtItsStep(row.point, inputs[row.place], outages))
        completed.append(row)
    return completed


def record_of_cases(
    outages: Outages, faults: list[Fault], rows: list[CaseRow], labels: pd.Index, backend: Backend
) -> ResultTables:
    """`backend` has the study's solver. What is solved again later has no time limit."""
    kept: list[Any] = [row.point for row in rows]
    empty = computed(record_after(outages.intact, None)) if any(own is None for own in kept) else None

    def tabulate(cases: Array) -> ResultTables:
        places = np.arange(len(cases))
        is_plain = np.array([isinstance(kept[case], PlainOutages) for case in cases])
        solver = Backend(backend.name, backend.options)
        records: list[Any] = [empty if kept[case] is None else kept[case].record(solver) for case in cases[~is_plain]]
        where = list(places[~is_plain, None])
        if len(plain := cases[is_plain]):
            records.append(kept[plain[0]].record([faults[case] for case in plain]))
            where.append(places[is_plain])
        record = joined_records(records, where, labels[cases])
        return replace(record, names=names_in(outages.intact.tables, record.columns))

    kinds = [type(own.kept if isinstance(own, AtItsStep) else own) for own in kept]
    if not {Switching, PlainOutages} & set(kinds):
        return tabulate(np.arange(len(kept)))
    solved = np.array([row.failure is None for row in rows])
    each = [own.kept.controlled if isinstance(own, AtItsStep) else None for own in kept]
    controlled = ControlRecord.joined(each, list(np.arange(len(each))[:, None]), len(each))
    outline = replace(outline_of(outages.intact, labels), options={EMERGENCY: True}, controlled=controlled)
    return on_demand(
        tabulate,
        outline,
        len(outline.labels["bus"]),
        solved,
        np.array([kinds.index(kind) for kind in dict.fromkeys(kinds)]),
    )
