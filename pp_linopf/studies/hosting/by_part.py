"""The capacities in each part of a horizon: a switching state, or a block of a long one. A bus takes the least."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Deferred
from pp_linopf.connections.new_units import Connections
from pp_linopf.connections.requests import Request
from pp_linopf.engine.parts import SEARCH_BLOCK_VALUES, Blocks, follows_controllers, in_all_parts
from pp_linopf.engine.study import Study
from pp_linopf.errors import collecting_warnings, listed, warn
from pp_linopf.grid.plant import Plant
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.reading.additions import at_last_rows
from pp_linopf.reading.elements.time_coupling import has_limits_in_time
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.controlled import ControlRecord
from pp_linopf.results.joining import joined_records
from pp_linopf.results.on_demand import on_demand
from pp_linopf.results.record import ResultTables
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.broken_limits import Start
from pp_linopf.studies.hosting.capacity import Capacity, operating_points
from pp_linopf.studies.hosting.cautions import warn_of_doubtful_help, warn_of_limits
from pp_linopf.studies.hosting.each_bus import prices_at
from pp_linopf.studies.hosting.negligible import note_widened_limits
from pp_linopf.studies.hosting.procedure import Answer, Rules, find_capacities
from pp_linopf.studies.hosting.short_circuit import has_ikss_limits
from pp_linopf.studies.hosting.site import Site


@dataclass(frozen=True)
class Question:
    """The arguments of `run_hosting_capacity` that say what is to be connected, and where."""

    buses: Sequence[Any] | None
    kind: str
    phase: str | None
    plant: Plant
    rules: Rules


@dataclass(frozen=True)
class PartCapacities:
    """`solved` are the answer's capacities, with NaN for each that failed."""

    request: Request
    answer: Answer
    solved: list[Capacity]

    def at_critical_steps(self) -> "PartCapacities":
        """Without the other steps, which take nearly all its memory. For steps that nothing couples."""
        start = self.answer.start
        steps = np.unique([start.idle.step, *(own.step for own in self.solved)])

        def renumbered(own: Capacity) -> Capacity:
            step = int(np.searchsorted(steps, own.step))
            return replace(own, step=step, stops=[stop and stop._replace(step=step) for stop in own.stops])

        held = start.site.held and start.site.held.at_steps(steps)
        site = Site(start.site.connections.at_steps(steps), start.site.spec, held)
        answer = replace(
            self.answer, start=Start(site, renumbered(start.idle), {}), widened=self.answer.widened.window(steps)
        )
        return PartCapacities(self.request.at_steps(steps), answer, [renumbered(own) for own in self.solved])


def capacities_by_part(study: Study, horizon: Horizon, question: Question) -> list[PartCapacities]:
    plant, rules, buses = question.plant, question.rules, question.buses
    if plant.allowance or rules.simultaneous:
        horizon.refuse_switching_states("a capacity with max_curtailment or simultaneous")
    if buses is None and horizon.switching_profiles:
        buses = _always_supplied(study, horizon)
    blocks = Blocks(
        values=SEARCH_BLOCK_VALUES if _steps_are_independent(study, horizon, question) else None,
        parallel_within_block=True,
    )
    is_split = blocks.steps(study, horizon) < len(horizon.steps)

    def in_part(study: Study, part: Horizon) -> PartCapacities:
        shape = plant.shape if plant.shape is None or part.rows is None else plant.shape[part.rows]
        request = Request.read(study, buses, question.kind, part, replace(plant, shape=shape), question.phase)
        connections, dependable = request.connections, request.with_dependable_power()
        if horizon.switches_within_periods and (connections.grid.has_time_coupling or connections.grid.has_memory):
            horizon.refuse_switching_states("a capacity with storage, energy bands, ramps or tap controllers")
        answer = find_capacities(connections, rules, study)
        blank = _blank(answer)
        solved = [capacity if isinstance(capacity, Capacity) else blank for capacity in answer.capacities]
        failed, found = [capacity is blank for capacity in solved], PartCapacities(request, answer, solved)
        if not (all(failed) or (any(failed) and not study.skips_failures)):  # Or else the study is about to raise.
            # Of several blocks only one decides a bus's capacity, and which is not yet known. But 0 MW always does.
            decided = [own if not is_split or bus in answer.start.blocked else blank for bus, own in enumerate(solved)]
            warn_of_limits(answer, decided, rules, study)
            if dependable is not None:
                warn_of_doubtful_help(
                    connections, dependable, np.concatenate([own.p_mw for own in solved]), rules, study
                )
        return found.at_critical_steps() if is_split else found

    parts = in_all_parts(study, horizon, in_part, blocks)
    if is_split:
        _warn_of_deciding_limits(parts, rules, study)
    return parts


def _blank(answer: Answer) -> Capacity:
    return Capacity(p_mw=np.array([np.nan]), stops=[None], step=0, optimum=answer.start.idle.optimum.blank())


def _warn_of_deciding_limits(parts: list[PartCapacities], rules: Rules, study: Study) -> None:
    least = least_of_parts(parts)
    for number in np.unique(least).tolist():
        part, blank = parts[number], _blank(parts[number].answer)
        decided = [own if least[bus] == number and own.p_mw[0] > 0 else blank for bus, own in enumerate(part.solved)]
        warn_of_limits(replace(part.answer, excused=[]), decided, rules, study)


def _steps_are_independent(study: Study, horizon: Horizon, question: Question) -> bool:
    """Whether the capacity over all steps is the least of those over any blocks of them."""
    if len(horizon.steps) == 1 or question.plant.allowance or question.rules.simultaneous or follows_controllers(study):
        return False
    tables = Tables(study.net, horizon.overlay_at(0))
    return not (has_limits_in_time(tables) or tables["storage"].flags("controllable", False).any())


def _always_supplied(study: Study, horizon: Horizon) -> list[Any]:
    parts = horizon.by_switching_state(in_order=False)
    with collecting_warnings():  # The study gives them when it reads each state in full.
        supplied = [study.read(part.moment(0), optimise=False).grid.buses.labels for part in parts]
    always = reduce(lambda labels, others: labels[np.isin(labels, others)], supplied)
    if len(at_times := np.setdiff1d(np.concatenate(supplied), always)):
        warn(f"bus {listed(at_times)}: left out, since the profiles leave it unsupplied at some steps")
    return list(always.tolist())


def least_of_parts(parts: list[PartCapacities]) -> Array:
    """For each bus, the number of the part that allows least. One in which it failed counts as the least."""
    return np.asarray(np.argmin([[capacity.p_mw[0] for capacity in part.solved] for part in parts], axis=0))


def record_of_least(
    parts: list[PartCapacities], least: Array, names: pd.Index, rules: Rules, backend: Backend
) -> ResultTables:
    """A point for each bus, at the critical step of the part that allows `least`."""

    def tabulate(buses: Array) -> ResultTables:
        rows = {number: np.flatnonzero(least[buses] == number) for number in dict.fromkeys(least[buses].tolist())}
        records = [
            _record(parts[number], buses[own], names[buses[own]], rules, backend) for number, own in rows.items()
        ]
        return records[0] if len(records) == 1 else joined_records(records, list(rows.values()), names[buses])

    capacities = [parts[number].solved[bus] for bus, number in enumerate(least)]
    solved = np.array([not np.isnan(capacity.p_mw).all() for capacity in capacities])
    controlled = None
    if any(part.request.connections.grid.controllers is not None for part in parts):
        each = [
            parts[number].request.controlled(own.optimum.points) for number, own in zip(least, capacities, strict=True)
        ]
        controlled = ControlRecord.joined(each, list(np.arange(len(each))[:, None]), len(each))
    outline = replace(parts[0].request.outline(names), controlled=controlled)
    return on_demand(
        tabulate, outline, parts[0].request.base.tables["bus"].size, solved, np.unique(least, return_index=True)[1]
    )


def _record(part: PartCapacities, buses: Array, names: pd.Index, rules: Rules, backend: Backend) -> ResultTables:
    start, capacities = part.answer.start, {bus: part.solved[bus] for bus in buses.tolist()}
    points = operating_points(start.site.connections, capacities, backend)
    arrays = Deferred({name: partial(points.__getitem__, name) for name in points.arrays})
    arrays["price"] = lambda: prices_at(start.site, start.idle, capacities, points["price"])
    steps = np.array([capacity.step for capacity in capacities.values()])
    record = part.request.tabulate(OperatingPoints(arrays), steps, names)
    if not part.request.connections.is_load and has_ikss_limits(part.request.base.tables):
        record = _with_ratings(record, part.request.connections, capacities)
    if rules.negligible:
        note_widened_limits(record, part.request.connections.grid, part.answer.widened, steps)
    return record


def _with_ratings(record: ResultTables, connections: Connections, capacities: dict[int, Capacity]) -> ResultTables:
    """So that `apply_setpoints` writes the plants as `calc_sc` needs them."""
    if connections.table != "sgen":
        return record
    sizes = np.nan_to_num([own.p_mw for own in capacities.values()], posinf=0.0)
    if sizes.shape[1] < len(connections.buses):  # Each point has the plant of one bus.
        sizes = connections.alone(np.array(list(capacities)), sizes)
    plant, rows = connections.plant, len(record.labels["sgen"])
    ratings = {"sn_mva": sizes * plant.mva_per_mw, "k": np.full(sizes.shape, plant.fault_current_pu)}
    inputs = {("sgen", column): at_last_rows(None, rows, own) for column, own in ratings.items()}
    return replace(record, inputs={**record.inputs, **inputs})
