"""The capacities in each switching state of a horizon. A bus can take the least of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Deferred
from pp_linopf.connections.requests import Request
from pp_linopf.engine.study import Study
from pp_linopf.engine.switching_states import in_all_states
from pp_linopf.errors import collecting_warnings, listed, warn
from pp_linopf.grid.plant import Plant
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.joining import joined_records
from pp_linopf.results.record import ResultTables
from pp_linopf.studies.hosting.capacity import Capacity
from pp_linopf.studies.hosting.cautions import warn_of_doubtful_help, warn_of_limits
from pp_linopf.studies.hosting.each_bus import prices_at
from pp_linopf.studies.hosting.negligible import note_widened_limits
from pp_linopf.studies.hosting.procedure import Answer, Rules, find_capacities


@dataclass(frozen=True)
class StateCapacities:
    """`solved` are the answer's capacities, with NaN for each that failed."""

    request: Request
    answer: Answer
    solved: list[Capacity]


def capacities_by_state(
    study: Study, horizon: Horizon, buses: Sequence[Any] | None, kind: str, plant: Plant, rules: Rules
) -> list[StateCapacities]:
    if plant.allowance or rules.simultaneous:
        horizon.refuse_switching_states("a capacity with max_curtailment or simultaneous")
    if buses is None and horizon.switching_profiles:
        buses = _always_supplied(study, horizon)

    def in_state(part: Horizon) -> StateCapacities:
        shape = plant.shape if plant.shape is None or part.rows is None else plant.shape[part.rows]
        request = Request.read(study, buses, kind, part, replace(plant, shape=shape))
        connections, dependable = request.connections, request.with_dependable_power()
        if horizon.switches_within_periods and (connections.grid.has_time_coupling or connections.grid.has_memory):
            horizon.refuse_switching_states("a capacity with storage, energy bands, ramps or tap controllers")
        answer = find_capacities(connections, rules, study)
        blank = Capacity(p_mw=np.array([np.nan]), stops=[None], step=0, optimum=answer.start.idle.optimum.blank())
        solved = [capacity if isinstance(capacity, Capacity) else blank for capacity in answer.capacities]
        failed = [capacity is blank for capacity in solved]
        if all(failed) or (any(failed) and not study.skips_failures):
            return StateCapacities(request, answer, solved)  # The study is about to raise.
        warn_of_limits(answer, solved, rules, study)
        if dependable is not None:
            warn_of_doubtful_help(connections, dependable, np.concatenate([own.p_mw for own in solved]), rules, study)
        return StateCapacities(request, answer, solved)

    return [found for _, found in in_all_states(study, horizon, in_state)]


def _always_supplied(study: Study, horizon: Horizon) -> list[Any]:
    parts = horizon.by_switching_state(in_order=False)
    with collecting_warnings():  # The study gives them when it reads each state in full.
        supplied = [study.read(part.moment(0), optimise=False).grid.buses.labels for part in parts]
    always = reduce(lambda labels, others: labels[np.isin(labels, others)], supplied)
    if len(at_times := np.setdiff1d(np.concatenate(supplied), always)):
        warn(f"bus {listed(at_times)}: left out, since the profiles leave it unsupplied at some steps")
    return list(always.tolist())


def least_of_states(states: list[StateCapacities]) -> list[int]:
    """For each bus, the number of the state that allows least. One in which it failed counts as the least."""
    p_mw = [[capacity.p_mw[0] for capacity in state.solved] for state in states]
    return list(np.argmin(p_mw, axis=0).tolist())


def record_of_least(states: list[StateCapacities], least: list[int], names: pd.Index, rules: Rules) -> ResultTables:
    """A point for each bus, at the critical step of the state that allows `least`."""
    rows = {number: np.flatnonzero(np.equal(least, number)) for number in dict.fromkeys(least)}
    records = [_record(states[number], own, names[own], rules) for number, own in rows.items()]
    return records[0] if len(records) == 1 else joined_records(records, list(rows.values()), names)


def _record(state: StateCapacities, rows: Array, names: pd.Index, rules: Rules) -> ResultTables:
    start, capacities = state.answer.start, [state.solved[row] for row in rows]
    points = OperatingPoints.stacked([capacity.optimum.points for capacity in capacities])
    prices = partial(
        prices_at, start.site, start.idle, dict(zip(rows.tolist(), capacities, strict=True)), points["price"]
    )
    steps = np.array([capacity.step for capacity in capacities])
    record = state.request.tabulate(OperatingPoints(Deferred({**points.arrays, "price": prices})), steps, names)
    if rules.negligible:
        note_widened_limits(record, state.request.connections.grid, state.answer.widened, steps)
    return record
