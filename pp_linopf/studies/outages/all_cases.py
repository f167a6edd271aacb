"""The row of each case of an N-1 study, by the quickest way that suits it. A long horizon is taken block by block."""

import gc
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, pieces
from pp_linopf.engine.parts import (
    SEARCH_BLOCK_VALUES,
    Blocks,
    follows_controllers,
    in_all_parts,
)
from pp_linopf.engine.study import Study
from pp_linopf.errors import collecting_warnings, warn_once_of_each_kind
from pp_linopf.reading.elements.faults import Fault
from pp_linopf.reading.tables import STATE_COLUMNS, Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.outages.cases import CaseRow, as_row, study_case, worse_of
from pp_linopf.studies.outages.in_batches import SINGLE_BRANCHES, PlainOutages
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.points import with_their_steps
from pp_linopf.studies.outages.worst_step import EXHAUSTIVE_STEPS, OutagesOverTime


def in_service_at_any_step(net: pandapowerNet, horizon: Horizon) -> Tables:
    """The tables in which each element is `live` that the profiles ever have in service."""
    return Tables(net, {key: own.extremes() for key, own in horizon.compact.items() if key[1] in STATE_COLUMNS})


class CaseSearch:
    """`states` are the switching states of the block that was read last.

    `excused` has, for some faults, the buses whose load may be lost.
    """

    def __init__(
        self,
        study: Study,
        horizon: Horizon,
        most_operations: float,
        restore: bool,
        exhaustive: bool | None,
        excused: Mapping[Fault, Array] | None = None,
    ) -> None:
        self.study, self.horizon, self.most_operations, self.restore = study, horizon, most_operations, restore
        self.excused = excused or {}
        # Controllers need all the steps before, to know where a fault finds them.
        most_steps = Blocks(values=None if follows_controllers(study) else SEARCH_BLOCK_VALUES).steps(study, horizon)
        self.blocks = horizon.in_blocks(most_steps)
        is_long = len(self.blocks) > 1 and len(horizon.steps) > EXHAUSTIVE_STEPS
        self.exhaustive = False if exhaustive is None and is_long else exhaustive
        self.states: list[OutagesOverTime] = []

    def _read(self, block: Horizon) -> None:
        def read(study: Study, part: Horizon) -> OutagesOverTime:
            return OutagesOverTime.of(study, self.most_operations, self.restore, self.exhaustive, part)

        if self.states:
            self.states = []
            gc.collect()  # The block before refers to itself: see `freeing_promptly`.
        self.states = in_all_parts(self.study, block, read, Blocks())

    def worst_rows(self, faults: list[Fault]) -> list[CaseRow]:
        worst: list[CaseRow] = []
        with collecting_warnings() as messages:
            for block in self.blocks:
                self._read(block)
                rows = with_their_steps(self._rows(faults), self.states)
                worst = list(map(worse_of, worst, rows)) if worst else rows
        warn_once_of_each_kind(messages)
        return worst

    def _rows(self, faults: list[Fault]) -> list[CaseRow]:
        study, found = self.study, dict[Fault, Any]()
        single = [] if self.restore else [fault for fault in faults if fault[0] in SINGLE_BRANCHES]
        if single and (plain := PlainOutages.of(self.states[0].outages, len(single), study.backend)) is not None:
            batches = [single[part] for part in pieces(len(single), plain.batch_length)]
            rows = study.workers.map_groups(PlainOutages.rows, plain, batches, study.backend, "batch of cases")
            found = {
                fault: row._replace(point=plain)
                for fault, row in zip(single, rows, strict=True)
                if isinstance(row, CaseRow)
            }
        if left := [fault for fault in faults if fault not in found]:
            found |= zip(
                left, study.map(study_case, (self.states, self.restore, self.excused), left, "case"), strict=True
            )
        return [as_row(found[fault]) for fault in faults]

    def outages_at(self, step: Hashable | None) -> Outages:
        """Of the net as it stands at one step. None takes one with the most load."""
        if step is None:
            return self.states[0].at(self.states[0].first_guess)
        if len(self.blocks) > 1:
            with collecting_warnings():
                self._read(self.horizon.at(self.horizon.steps.get_indexer([step])))
        state = next(state for state in self.states if step in state.outages.intact.horizon.steps)
        return state.at(int(state.outages.intact.horizon.steps.get_indexer([step])[0]))

    def warn_of_other_causes(self, insecure_at: list[Hashable]) -> None:
        """Of the net at the step that is the worst of most cases that are not secure, if there is such a step."""
        step = next((step for step, _ in Counter(insecure_at).most_common() if step is not None), None)
        first = self.states[0]
        shown = first.outages.intact.horizon.steps[first.first_guess] if step is None else step
        when = "" if self.horizon.is_moment else f" at step {shown}"
        self.outages_at(step).warn_of_other_causes(bool(insecure_at), self.study.backend, when)
