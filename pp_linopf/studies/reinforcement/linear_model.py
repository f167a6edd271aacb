"""One stage around one plan: the watched limits as rows that are linear in the candidates and in the plants' cuts."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pp_linopf.arrays import Array
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.violations import LimitState
from pp_linopf.studies.reinforcement.conditions import NO_LIMIT_EXCESS, Condition
from pp_linopf.studies.reinforcement.curtailing import Cuts
from pp_linopf.studies.reinforcement.layouts import Trial, losses_by_area
from pp_linopf.studies.reinforcement.stage import FaultedNets, Outcome, Stage
from pp_linopf.studies.reinforcement.upgrades import Circuits, UpgradeEffects

_NEAR = 0.02
"""A limit is watched from when it has less room than this: 0.002 pu, or 2 % of a rating."""

LARGE_NODES, _NEW_ON_A_FEEDER = 1000, 3
"""On a large grid only so many of a feeder's voltages are added at a time. Every house is the end of a cable there."""

_LEAST_EFFECT = 1e-4
_LEAST_RELIEF = 0.1
"""Smaller effects of a layout, and smaller shares of the best plant's relief, are left out. They would tie all feeders
into one large program."""


@dataclass(frozen=True)
class LimitRows:
    """Some limits of one condition, at the rows `steps` of its excesses.

    A row that `is_guard` is only there so that no weaker candidate breaks it. `rated_site` is the site whose rating it
    is, or -1.
    """

    condition: Condition
    steps: Array
    columns: Array
    feeder: Array
    is_guard: Array
    rated_site: Array


@dataclass(frozen=True)
class CutColumns:
    """A column for each plant at each step at which it helps: its `relief` of each row, and its `present` cut in MW."""

    relief: sparse.csc_matrix
    plant: Array
    present: Array
    room: Array
    hours: Array


@dataclass
class LinearModel:
    """`effects` is rows x candidates, and `yearly_eur` is by candidate. Both are changes from the plan as it is.

    Only the `offered` candidates have known effects, and only the `helpful` ones bring some watched limit real relief.
    `resupply_of` has each row's place among the `resupplies`, which are each a fault's number and the ties it needs.
    It is -1 for the intact grid. `single_circuits` has, by a fault's number, the site at which a parallel circuit could
    stand in for the faulted one.
    """

    stage: Stage
    outcome: Outcome
    offered: Array
    helpful: Array
    yearly_eur: Array
    parts: list[LimitRows] = field(default_factory=list)
    resupplies: list[tuple[int, tuple[int, ...]]] = field(default_factory=list)
    single_circuits: dict[int, int] = field(default_factory=dict)
    resupply_of: Array = field(init=False)
    excess: Array = field(init=False)
    effects: sparse.csc_matrix = field(init=False)
    cuts: CutColumns | None = None

    def by_row(self, name: str) -> Array:
        return np.concatenate([getattr(own, name) for own in self.parts])

    def state(self, row: int) -> tuple[LimitState, Condition]:
        for own in self.parts:
            if row < len(own.steps):
                return own.condition.states(own.steps[[row]], own.columns[[row]])[0], own.condition
            row -= len(own.steps)
        raise IndexError(row)


def linearised(stage: Stage, outcome: Outcome, circuits: Circuits, trials: list[Trial]) -> LinearModel:
    """The outcome must have power flows. Layout candidates are offered only if they are among the `trials`."""
    problem, candidates = stage.problem, stage.problem.builder.candidates
    present, built = np.arange(candidates.sites), np.array(sorted(outcome.built.numbers), np.intp)
    present[candidates.site[built]] = built
    offered = ~candidates.is_layout & ~candidates.is_layout[present[candidates.site]]
    offered[[*present, *(number for trial in trials for number in trial.numbers)]] = True
    model = LinearModel(stage, outcome, offered, np.zeros(len(offered), bool), np.zeros(len(offered)))
    with_spare_ties = present.copy()
    for site, tie in problem.spare_ties.items():
        with_spare_ties[site] = tie if present[site] == site else present[site]
    blocks, resupply_of = [], []
    for condition, cuts, resupply in _conditions(model):
        upgrades = UpgradeEffects(
            circuits, problem.builder, condition, present if resupply < 0 else with_spare_ties, problem.study.backend
        )
        key = condition.name, condition.steps[0]
        tried = [(own.numbers, own.conditions[key]) for own in trials if key in own.conditions]
        model.parts.append(rows := _rows(stage, upgrades, cuts, [own for _, own in tried if own is not None]))
        blocks.append(_effects(model, rows, upgrades, tried))
        resupply_of.append(np.full(len(rows.steps), resupply))
        if resupply < 0 and (price := problem.economics.loss_eur_per_mwh):
            model.yearly_eur += price * _change_of_losses(upgrades, tried, stage.loss_hours[condition.steps])
    model.effects, model.resupply_of = sparse.vstack(blocks, "csc"), np.concatenate(resupply_of)
    _count_displaced_upgrades_once(model, present, [number for trial in trials for number in trial.numbers])
    model.excess = np.concatenate([own.condition.excess[own.steps, own.columns] for own in model.parts])
    model.cuts = _cut_columns(model) if outcome.cuts else None
    _offer_second_circuits(model, present)
    return model


def _count_displaced_upgrades_once(model: LinearModel, present: Array, tried: list[int]) -> None:
    """A trial has lost the upgrades at the further sites that it takes up. The program drops those on their own."""
    claims, count = model.stage.problem.builder.candidates.claims, len(model.offered)
    pairs = [(site, number) for number in tried for site in claims.get(number, ()) if present[site] != site]
    if pairs:
        displaced = sparse.csc_matrix((np.ones(len(pairs)), np.array(pairs).T), (count, count))
        model.effects = (model.effects - model.effects @ displaced).tocsc()
        model.yearly_eur -= model.yearly_eur @ displaced


def _offer_second_circuits(model: LinearModel, present: Array) -> None:
    builder, faults = model.stage.problem.builder, model.outcome.faults
    candidates = builder.candidates
    for number in {fault for fault, _ in model.resupplies if faults[fault].isolated_alone}:
        site = builder.site_of_branch(faults[number].watched.name)
        if site is None or not model.offered[site] or candidates.is_parallel[present[site]]:
            continue
        if len(parallel := np.flatnonzero(candidates.is_parallel & (candidates.site == site))):
            model.helpful[parallel], model.single_circuits[number] = True, site


def _conditions(model: LinearModel) -> list[tuple[Condition, Cuts | None, int]]:
    """Each with its cuts, and with its place among the model's `resupplies`, which are listed here."""
    outcome = model.outcome
    found = [(own, outcome.cuts[number] if outcome.cuts else None, -1) for number, own in enumerate(outcome.intact)]
    for number, fault in enumerate(outcome.faults):
        # One that only controllable elements keep secure has no power flow that would show what it needs.
        if not fault.is_secure or any(own.violation == 0 for own in fault.resupplies):
            for own in (own for own in fault.resupplies if own.condition.flows.solved.all()):
                found.append((own.condition, None, len(model.resupplies)))
                model.resupplies.append((number, own.ties))
    return found


def feeders_of(stage: Stage, condition: Condition, columns: Array) -> Array:
    return stage.problem.builder.candidates.feeder_map.of_bus[condition.bus_of_node[condition.nodes_of(columns)]]


def watch_near_limits(stage: Stage, condition: Condition, least: float = -_NEAR) -> None:
    steps, columns = condition.peaks_above(least)
    if condition.grid.nodes >= LARGE_NODES:
        order = np.argsort(-condition.excess[steps, columns], kind="stable")
        steps, columns = steps[order], columns[order]
        kinds = np.where(condition.is_on_branch[columns], -1, feeders_of(stage, condition, columns))
        is_kept = (pd.Series(kinds).groupby(kinds).cumcount().to_numpy() < _NEW_ON_A_FEEDER) | (kinds < 0)
        steps, columns = steps[is_kept], columns[is_kept]
    stage.watch(condition, steps, columns)


def _rows(stage: Stage, upgrades: UpgradeEffects, cuts: Cuts | None, tried: list[Condition]) -> LimitRows:
    condition = upgrades.condition
    watch_near_limits(stage, condition)
    for other in tried:
        watch_near_limits(stage, other, TOLERANCE)
    if cuts is not None:  # The energy is that of every step, and not only of the worst.
        stage.watch(condition, *np.nonzero(cuts.watched))
        stage.watch(condition, *condition.peaks_above(-_NEAR, at_every_step=True))
    watched = stage.watched[condition.name]
    guards = np.setdiff1d(condition.watched(*upgrades.endangered_ratings()), watched)
    steps, columns = condition.places_of(np.append(watched, guards))
    on = np.flatnonzero((steps >= 0) & (columns >= 0) & ~np.append(condition.is_waived, True)[columns])
    steps, columns = steps[on], columns[on]
    return LimitRows(
        condition,
        steps,
        columns,
        feeders_of(stage, condition, columns),
        on >= len(watched),
        upgrades.rated_sites(columns),
    )


def _effects(
    model: LinearModel, rows: LimitRows, upgrades: UpgradeEffects, tried: list[tuple[list[int], Condition | None]]
) -> sparse.csc_matrix:
    condition, candidates = rows.condition, upgrades.candidates
    excess, area = condition.excess[rows.steps, rows.columns], candidates.feeder_map.area
    parts = [upgrades.on_limits(rows.steps, rows.columns, rows.feeder)]

    def add(numbers: Array, effect: Array) -> None:
        on = np.flatnonzero(np.abs(effect) > _LEAST_EFFECT)
        parts.append(
            (
                np.tile(on, len(numbers)),
                np.repeat(numbers, len(on)),
                np.tile(effect[on], len(numbers)),
                np.ones(len(on) * len(numbers), bool),
            )
        )

    # A layout that no known switching suits is taken to mend all. If it is chosen, the exact power flows will say.
    hoped = -np.maximum(excess, 0.0)
    for site in upgrades.one_circuit_out.tolist() if condition.name is not None else ():
        for number in np.setdiff1d(upgrades.circuits.at(np.array([site]))[1], upgrades.present[site]).tolist():
            other = _with_other_circuit(model, condition, site, number) if candidates.is_parallel[number] else None
            add(np.array([number]), np.maximum(1 - excess, 0.0) if other is None else _excess_in(other, rows) - excess)
    for numbers, other in tried:
        effect = hoped if other is None else _excess_in(other, rows) - excess
        for number in numbers:
            own_area = area[candidates.feeders[candidates.site[number], 0]]
            add(np.array([number]), effect * ((area[rows.feeder] == own_area) | (len(numbers) == 1)))
        if other is not None and condition.name is None:
            _withdraw_overloaded(model, condition, other, numbers)
    row, number, effect, is_main = (np.concatenate(own) for own in zip(*parts, strict=True))
    model.helpful[number[is_main & (effect < 0) & ~rows.is_guard[row]]] = True
    return sparse.csc_matrix((effect, (row, number)), (len(excess), len(model.offered)))


def _with_other_circuit(model: LinearModel, condition: Condition, site: int, number: int) -> Condition | None:
    """After a fault of one of a site's two circuits, with another candidate for the new one.

    With a single circuit there, the switching would not serve. Its rows then count as broken.
    """
    candidates, (name, step, switching) = model.stage.problem.builder.candidates, cast(Any, condition.name)
    watched = next((own.watched for own in model.outcome.faults if own.name == (name, step)), None)
    numbers = frozenset([number, *(own for own in model.outcome.built.numbers if candidates.site[own] != site)])
    found = watched and FaultedNets(model.stage, numbers).resupply(watched, switching)
    return found.condition if found and found.condition.flows.solved.all() else None


def _excess_in(other: Condition, rows: LimitRows) -> Array:
    """A limit that the other condition lacks, such as that of an opened line, holds."""
    steps, columns = other.places_of(rows.condition.watched(rows.steps, rows.columns))
    return np.where(columns >= 0, other.excess[steps, columns], NO_LIMIT_EXCESS)


def _withdraw_overloaded(model: LinearModel, condition: Condition, other: Condition, numbers: list[int]) -> None:
    """No row stands for the rating of a line that is not built yet.

    So a candidate that breaks its own is not offered.
    """
    candidates = model.stage.problem.builder.candidates
    broken = np.flatnonzero(other.excess.max(axis=0) > TOLERANCE)
    areas = candidates.feeder_map.area[
        feeders_of(model.stage, other, broken[~np.isin(other.keys[broken], condition.keys)])
    ]
    for number in numbers:
        if (
            candidates.is_layout[number]
            and candidates.feeder_map.area[candidates.feeders[candidates.site[number], 0]] in areas
        ):
            model.offered[number] = False


def _change_of_losses(upgrades: UpgradeEffects, tried: list[tuple[list[int], Condition | None]], hours: Array) -> Array:
    candidates, change = upgrades.candidates, upgrades.on_losses(hours)
    before = losses_by_area(upgrades.condition, hours, candidates)
    for numbers, other in tried:
        assert other is not None
        by_area = losses_by_area(other, hours, candidates) - before
        areas = candidates.feeder_map.area[candidates.feeders[candidates.site[numbers], 0]]
        change[numbers] = by_area.sum() if len(numbers) == 1 else by_area[areas]
    return change


def _cut_columns(model: LinearModel) -> CutColumns:
    problem, blocks, columns = model.stage.problem, [], []
    assert problem.plants is not None
    for rows, cuts in zip(model.parts, model.outcome.cuts, strict=False):
        relief = problem.plants.relief(rows.condition, rows.steps, rows.columns, problem.study.backend) * (
            cuts.room[rows.steps] > 0
        )
        is_strong = relief > _LEAST_RELIEF * relief.max(axis=1, keepdims=True, initial=0.0)
        row, plant = np.nonzero(is_strong)
        cells = np.union1d(rows.steps[row] * cuts.mw.shape[1] + plant, np.flatnonzero(cuts.mw))
        place = np.searchsorted(cells, rows.steps[row] * cuts.mw.shape[1] + plant)
        blocks.append(sparse.csc_matrix((relief[row, plant], (row, place)), (len(relief), len(cells))))
        step, plant = np.divmod(cells, cuts.mw.shape[1])
        columns.append((plant, cuts.mw[step, plant], cuts.room[step, plant], cuts.hours[step]))
    (relief := sparse.block_diag(blocks, "csc")).resize(len(model.excess), relief.shape[1])
    return CutColumns(relief, *(np.concatenate(own) for own in zip(*columns, strict=True)))
