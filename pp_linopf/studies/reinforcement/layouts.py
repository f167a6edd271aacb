"""What a change of the layout does: a split, a new loop, a moved open point, a tap changer or a capacitor.

These move the flows too far for sensitivities. So each is built on trial, and gets its exact power flows. That takes
milliseconds, so a round tries only a share of them, and the next round others. Areas that feed no other barely affect
each other, and one trial serves a candidate of each.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.errors import OutOfTime
from pp_linopf.studies.reinforcement.candidates import CandidateMeasures
from pp_linopf.studies.reinforcement.conditions import Condition
from pp_linopf.studies.reinforcement.effort import of_power_flows
from pp_linopf.studies.reinforcement.stage import FaultedNets, Outcome, Stage

_EFFORT_OF_A_ROUND, _LEAST_TRIALS, _MOST_TRIALS = 250_000, 24, 300

_HEAD_START_OF_FEW, _HEAD_START_OF_NEIGHBOURS = 0.7, 1.5
"""In rounds: tap changers and new lines mostly come before other untried ones, and neighbours even if tried once."""

_NEIGHBOURS = 8
"""The number of candidates most like a chosen one that get that head start."""


@dataclass(frozen=True)
class Trial:
    """The plan with the candidates `numbers` in place of what their sites have.

    `conditions` are by name and first step.

    A switching after a fault that does not suit this layout is None there.
    """

    numbers: list[int]
    conditions: dict[tuple[Hashable, int], Condition | None]


class TrialRounds:
    """Chooses the candidates of each round.

    `tried` counts the rounds that each has had, and none gets the `refuted`.
    """

    def __init__(self, candidates: CandidateMeasures) -> None:
        self.candidates, self._random = candidates, np.random.default_rng(0)
        self.tried, self.refuted = np.zeros(len(candidates.site), int), np.zeros(len(candidates.site), bool)
        self.has_untried = False

    def _area_of(self, numbers: Array) -> Array:
        """-1 for all that feed others."""
        feeder_map, feeder = self.candidates.feeder_map, self.candidates.feeders[self.candidates.site[numbers]]
        area = feeder_map.area[feeder]
        return np.where(feeder_map.feeds_others[feeder[:, 0]] | (area[:, 0] != area[:, 1]), -1, area[:, 0])

    def grouped(self, numbers: Array) -> list[list[int]]:
        """Into trials."""
        area = self._area_of(numbers)
        by_area = [numbers[area == own].tolist() for own in np.unique(area[area >= 0])]
        together = [[number for number in group if number is not None] for group in zip_longest(*by_area)]
        return together + [[number] for number in numbers[area < 0].tolist()]

    def next_round(self, chosen: Array, is_wanted: Array, outcomes: list[Outcome]) -> Array:
        """Some of the candidates that are wanted, and for each of those `chosen` by the plan its removal."""
        candidates, conditions = self.candidates, [own for outcome in outcomes for own in outcome.intact]
        effort = sum(of_power_flows(own.grid.nodes, own.grid.steps) for own in conditions)
        effort += sum(len(own.faults) for own in outcomes) * of_power_flows(conditions[0].grid.nodes)
        most = int(np.clip(_EFFORT_OF_A_ROUND / effort, _LEAST_TRIALS, _MOST_TRIALS))
        numbers = np.setdiff1d(np.flatnonzero(candidates.is_layout & is_wanted & ~self.refuted), chosen)
        rank = self.tried[numbers] + self._random.random(len(numbers))
        # Few candidates with a large effect, and those beside a chosen one, go first.
        rank -= _HEAD_START_OF_FEW * np.isin(candidates.measure[numbers], ("tap_changer", "new_line"))
        for number in chosen.tolist():
            alike = np.flatnonzero(
                (candidates.measure[numbers] == candidates.measure[number])
                & (candidates.feeders[candidates.site[numbers], 0] == candidates.feeders[candidates.site[number], 0])
            )
            distance = np.abs(candidates.site[numbers[alike]] - candidates.site[number]) + np.abs(
                numbers[alike] - number
            ) / len(rank)
            rank[alike[np.argsort(distance, kind="stable")[:_NEIGHBOURS]]] -= _HEAD_START_OF_NEIGHBOURS
        numbers = numbers[np.argsort(rank, kind="stable")]
        area = self._area_of(numbers)
        taken = np.concatenate([numbers[:0], *(numbers[area == own][:most] for own in np.unique(area))])
        self.tried[taken] += 1
        self.has_untried = not self.tried[numbers].all()
        return np.append(taken, candidates.site[chosen])


def trials_of(stage: Stage, outcome: Outcome, groups: list[list[int]]) -> Iterator[Trial]:
    """Plants stay as they are curtailed.

    A trial whose intact grid has no power flow, or a wrong topology, is left out.
    """
    problem, candidates = stage.problem, stage.problem.builder.candidates
    for group in groups:
        if problem.study.backend.out_of_time:
            raise OutOfTime()
        new = [number for number in group if number >= candidates.sites]
        taken = {site for number in group for site in (candidates.site[number], *candidates.claims.get(number, ()))}
        kept = (
            own
            for own in outcome.built.numbers
            if taken.isdisjoint((candidates.site[own], *candidates.claims.get(own, ())))
        )
        if (numbers := frozenset([*kept, *new])) == outcome.built.numbers:
            yield Trial(group, {(own.name, own.steps[0]): own for own in outcome.conditions()})
            continue
        built = problem.builder.build(numbers)
        cuts: list[Array | None] = [own.mw for own in outcome.cuts] or [None] * len(stage.steps)
        intact = [stage.condition(built, steps, mw) for steps, mw in zip(stage.steps, cuts, strict=True)]
        if all(own is not None and own.flows.solved.all() for own in intact):
            conditions = {(None, steps.numbers[0]): own for steps, own in zip(stage.steps, intact, strict=True)}
            yield Trial(group, conditions | _after_faults(FaultedNets(stage, numbers), outcome))
        elif len(group) > 1:
            yield from trials_of(stage, outcome, [group[: len(group) // 2], group[len(group) // 2 :]])


def _after_faults(nets: FaultedNets, outcome: Outcome) -> dict[tuple[Hashable, int], Condition | None]:
    """Only the best switching of each is tried."""
    conditions: dict[tuple[Hashable, int], Condition | None] = {}
    for fault in outcome.faults:
        if (best := fault.best) is not None:
            found = nets.resupply(fault.watched, best.switching)
            if found is None or found.condition.flows.solved.all():
                conditions[best.condition.name, fault.watched.step] = None if found is None else found.condition
    return conditions


def losses_by_area(condition: Condition, hours: Array, candidates: CandidateMeasures) -> Array:
    """In MWh over the steps' `hours`."""
    points, feeder_map = condition.flows.points, candidates.feeder_map
    area = feeder_map.area[feeder_map.of_bus[condition.bus_of_node[condition.fed_nodes]]]
    return scatter(area, hours[None] @ (points["s_start"] + points["s_end"]).real, int(feeder_map.area.max()) + 1)[0]
