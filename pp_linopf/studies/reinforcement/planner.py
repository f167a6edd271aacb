"""All stages of a study together: what a plan costs, whether it holds, and its linear models."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import Infeasible, collecting_warnings, warn
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.outages.switchings import SUPPLY
from pp_linopf.studies.reinforcement.all_faults import AllFaults, Insecure
from pp_linopf.studies.reinforcement.layouts import TrialRounds, trials_of
from pp_linopf.studies.reinforcement.linear_model import LinearModel, linearised
from pp_linopf.studies.reinforcement.plans import Plan, built_by, by_site, investment
from pp_linopf.studies.reinforcement.stage import Built, Outcome, PlanningProblem, Stage
from pp_linopf.studies.reinforcement.upgrades import Circuits
from pp_linopf.studies.reinforcement.whole_horizon import Checked, WholeHorizon

ALLOWANCE = "max_curtailment"
"""The name under which a plant's allowance stands among the limits."""

_MARGIN_STEP, _ALLOWANCE_STEP, _MOST_TIGHTENINGS = 0.002, 0.97, 25
"""Each tightening of the working set adds 0.0002 pu or 0.2 % of a rating, or takes 3 % off an allowance."""


@dataclass(frozen=True)
class Unmet:
    """A limit that a plan leaves broken, at the `step` of this number in its `stage`."""

    element: str
    label: Any
    limit: str
    bound: float
    value: float
    stage: int
    step: int | None
    reason: str = ""


class Unmendable(Infeasible):
    """No plan was found that holds. `plan` comes nearest."""

    def __init__(self, plan: Plan) -> None:
        super().__init__("no plan keeps the limits")
        self.plan = plan


class Planner:
    def __init__(self, problem: PlanningProblem, horizons: list[Horizon]) -> None:
        self.problem, self.candidates, self.economics = problem, problem.builder.candidates, problem.economics
        self.stages = [Stage(problem, own) for own in horizons]
        started = time.perf_counter()
        self.horizons = [WholeHorizon(own) for own in self.stages]
        self.seconds_a_check = time.perf_counter() - started
        with collecting_warnings():  # The series of the net as it is have just given them.
            for own in self.horizons:
                own.start_working_set()
            self.faults = [AllFaults(own) for own in self.stages] if problem.n_minus_1 else []
        if any(reach.lacks_switches for own in self.faults for reach in own.reach):
            warn(
                "n_minus_1 asks little of this net: most faults cannot be isolated from the load around them, since "
                "switches are missing. They are in `spurs`. Add the switches, or mark the lines controllable"
            )
        self.circuits, self.rounds = Circuits(problem.builder), TrialRounds(self.candidates)
        self.revision = 0
        """How often the working set has changed."""
        self._latest: tuple[list[Outcome], list[LinearModel]] = [], []

    @property
    def is_exact(self) -> bool:
        """Whether every plan that the working set rejects, or finds dearer, is so on the whole horizon too."""
        has_memory = bool(self.candidates.tap_controllers) or (self.candidates.measure == "tap_changer").any()
        is_estimated = self.economics.has_yearly_costs or self.problem.plants is not None or has_memory
        return all(not own.margin and (own.is_whole or not is_estimated) for own in self.stages)

    def outcomes(self, plan: Plan, by_outage_study: bool = False) -> list[Outcome]:
        return [own.judge(built_by(plan, number), by_outage_study) for number, own in enumerate(self.stages)]

    def holds(self, plan: Plan, by_outage_study: bool = False) -> bool:
        """On the working set. The last stage is the likeliest to fail."""
        return all(
            own.holds(built_by(plan, number), by_outage_study) for number, own in reversed(list(enumerate(self.stages)))
        )

    def violation(self, plan: Plan) -> float:
        return sum(own.violation for own in self.outcomes(plan))

    def is_known_as_secure(self, plan: Plan) -> bool:
        """Whether the outage study has passed it after some fault, where the known switchings may not show why."""
        numbers = frozenset(number for number, _ in plan)
        return any(numbers in fault.secure_with for stage in self.stages for fault in stage.faults)

    def investment(self, plan: Plan) -> float:
        return investment(plan, self.candidates, self.economics)

    def objective(self, plan: Plan, by_outage_study: bool = False) -> float:
        """On the working set."""
        yearly = (
            [own.yearly_eur for own in self.outcomes(plan, by_outage_study)] if self.economics.has_yearly_costs else 0.0
        )
        return self.investment(plan) + float(np.sum(self.economics.annuity * yearly))

    def checks(self, plan: Plan) -> list[Checked]:
        return [own.check(built_by(plan, number)) for number, own in enumerate(self.horizons)]

    def true_objective(self, plan: Plan) -> float:
        return self.investment(plan) + float(self.economics.annuity @ [own.yearly_eur for own in self.checks(plan)])

    def models(self, plan: Plan, layouts: Array | None = None) -> list[LinearModel]:
        """With trials of these layout candidates."""
        outcomes = self.outcomes(plan)
        if layouts is None and list(map(id, outcomes)) == list(map(id, self._latest[0])):
            return self._latest[1]
        groups = [] if layouts is None else self.rounds.grouped(layouts)
        models = [
            linearised(stage, outcome, self.circuits, list(trials_of(stage, outcome, groups)))
            for stage, outcome in zip(self.stages, outcomes, strict=True)
        ]
        if layouts is None:
            self._latest = outcomes, models
        return models

    def layouts_to_try(self, plan: Plan, feeders: Array | None = None, spending: Plan | None = None) -> Array:
        """Those that could help some `feeders`. Without any, those that could replace what a plan is `spending`.

        By default that is the plan to which they are added.
        """
        candidates, feeder_map = self.candidates, self.candidates.feeder_map
        numbers, its_feeders = by_site(plan, candidates)[0], candidates.feeders[candidates.site]
        most_eur: Array | float = np.inf
        if feeders is None:
            spending = plan if spending is None else spending
            watched = [own.by_row("feeder")[~own.by_row("is_guard")] for own in self.models(plan)]
            feeders = np.concatenate([its_feeders[[number for number, _ in spending]].ravel(), *watched])
            feeders = np.arange(feeder_map.count) if self.economics.loss_eur_per_mwh else feeders
            most_eur = self.most_saving_eur(spending)[candidates.site]
        # What stands at a busbar acts on its whole area, and all in an area can relieve its transformer.
        in_area, at_busbar = (
            np.isin(feeder_map.area, feeder_map.area[feeders]),
            np.isin(feeder_map.area, feeder_map.area[feeders[feeder_map.is_busbar[feeders]]]),
        )
        may_help = np.isin(np.arange(feeder_map.count), feeders) | (feeder_map.is_busbar & in_area) | at_busbar
        may_help |= feeder_map.feeds_others & (~feeder_map.feeds_others[feeders]).any()
        is_wanted = may_help[its_feeders].any(axis=1) & (candidates.cost < most_eur)
        return self.rounds.next_round(numbers[candidates.is_layout[numbers]], is_wanted, self.outcomes(plan))

    def finds_new_switchings(self, plan: Plan) -> bool:
        """For the faults that this plan does not resupply. With its equipment, others may be best."""
        found = [own.finds_new_switchings(built_by(plan, number)) for number, own in enumerate(self.stages)]
        return any(found)

    def most_saving_eur(self, plan: Plan) -> Array:
        """By site, the most that a measure there could save: what the plan spends where that measure acts."""
        candidates, feeder_map = self.candidates, self.candidates.feeder_map
        feeders, area = candidates.feeders, feeder_map.area[candidates.feeders[:, 0]]
        spent = np.bincount(feeders[:, 0], candidates.cost[by_site(plan, candidates)[0]], feeder_map.count)
        at_busbars = np.bincount(feeder_map.area, spent * feeder_map.is_busbar)[area]
        on_feeders = spent[feeders[:, 0]] + spent[feeders[:, 1]] * (feeders[:, 0] != feeders[:, 1]) + at_busbars
        # After a fault any feeder of the area may have to carry another's load.
        acts_on_area = feeder_map.is_busbar[feeders].any(axis=1) | bool(self.faults)
        nearby = np.where(acts_on_area, np.bincount(feeder_map.area, spent)[area], on_feeders)
        yearly = (self.objective(plan) - self.investment(plan)) / self.economics.discount[-1]
        below = spent[~feeder_map.feeds_others].sum() * feeder_map.feeds_others[feeders[:, 0]]
        # A saving at the first stage pays for a dearer measure at the last.
        return np.asarray((nearby + below) / self.economics.discount[-1] + yearly)

    def passes(self, plan: Plan) -> bool:
        """At every step and after every fault. Whatever it fails at joins the working set."""
        failed = False
        for number, (stage, horizon) in enumerate(zip(self.stages, self.horizons, strict=True)):
            horizon.learn(checked := horizon.check(built := built_by(plan, number)))
            self.revision += not stage.is_whole and (not checked.holds or self.problem.plants is not None)
            if not checked.holds:
                failed = True
                self._reject(stage, built, checked)
            elif self.problem.plants is not None and (beyond := stage.judge(built).beyond_allowance).any():
                # All steps have passed the plan, so the new sample overrates its curtailed energy. The search can only
                # go on if the sample accepts it. So the sample's allowance becomes that energy, and one step more.
                stage.allowance *= np.where(beyond > 0, (1 + np.minimum(beyond, 10.0)) / _ALLOWANCE_STEP, 1.0)
                stage.forget()
        for number, faults in enumerate([] if failed else self.faults):
            if insecure := faults.insecure(built := built_by(plan, number)):
                failed, self.revision = True, self.revision + 1
                faults.learn(built, insecure)
                self._reject(faults.stage, built, None)
        return not failed

    def _reject(self, stage: Stage, built: Built, checked: Checked | None) -> None:
        """The working set must see that this plan fails, or the search would have nothing to mend.

        It may not, where a sample stands for the curtailed energy, or where controllers start otherwise than it has
        them.
        """
        stage.rejected.add(built)
        margin, allowance = stage.margin, stage.allowance.copy()
        for _ in range(_MOST_TIGHTENINGS):
            if stage.judge(built).violation > 0:
                return
            if checked is not None and checked.beyond_allowance.any():
                is_spent = checked.curtailed_mwh > _ALLOWANCE_STEP * self.horizons[self.stages.index(stage)].allowance
                stage.allowance[is_spent] *= _ALLOWANCE_STEP
            else:
                stage.margin += _MARGIN_STEP
            stage.forget()
        stage.margin, stage.allowance = margin, allowance  # It did not help, and would only make other plans dearer.

    def unmet(self, plan: Plan) -> list[Unmet]:
        """What a plan breaks on the whole horizon, and else after faults."""
        found = []
        for number, checked in enumerate(self.checks(plan)):
            found += [
                Unmet(row["element"], row["index"], row["limit"], row["bound"], row["value"], number, int(row["step"]))
                for row in checked.broken.to_dict("records")
            ]
            if len(unsolved := np.flatnonzero(~checked.series.solved)):
                found.append(Unmet("net", None, "power_flow_converged", 1.0, 0.0, number, int(unsolved[0])))
            for label in [] if (plants := self.problem.plants) is None else plants.labels[checked.beyond_allowance > 0]:
                plant = Unmet("sgen", label, ALLOWANCE, self.economics.max_curtailment, np.nan, number, None)
                found.append(replace(plant, value=self._curtailed_share(plan, plant)))
        for number, faults in enumerate([] if found else self.faults):
            insecure: list[Insecure] = faults.insecure(built_by(plan, number))
            found += [Unmet(*own.name, SUPPLY, 0.0, own.lost_mw, number, own.step, own.reason) for own in insecure]
        return found

    def still_unmet(self, plan: Plan, waived: list[Unmet]) -> list[Unmet]:
        """Those that the final plan breaks too, with its values. Waived faults are not tried again."""
        found, checks = [], self.checks(plan)
        for own in waived:
            table = checks[own.stage].series.violations
            rows = table[
                (table["element"] == own.element) & (table["index"] == own.label) & (table["limit"] == own.limit)
            ]
            if own.limit == SUPPLY:
                found.append(own)
            elif own.limit == ALLOWANCE:
                found += [replace(own, value=share)] if (share := self._curtailed_share(plan, own)) > own.bound else []
            elif len(rows):
                found.append(replace(own, value=rows["value"].iloc[0], step=int(rows["step"].iloc[0])))
        return found

    def _curtailed_share(self, plan: Plan, plant: Unmet) -> float:
        assert self.problem.plants is not None
        place = int(np.flatnonzero(self.problem.plants.labels == plant.label)[0])
        available = self.horizons[plant.stage].before.available_mwh[place]
        return float(self.checks(plan)[plant.stage].curtailed_mwh[place] / available)

    def waive(self, unmet: list[Unmet]) -> None:
        """From now on no plan has to keep these, each at its stage."""
        plants = self.problem.plants
        for own in unmet:
            stage, horizon = self.stages[own.stage], self.horizons[own.stage]
            if own.limit == SUPPLY:
                stage.waive_fault((own.element, own.label))
            elif own.limit == ALLOWANCE and plants is not None:
                stage.allowance[plants.labels == own.label] = horizon.allowance[plants.labels == own.label] = np.inf
            else:
                stage.waive_limit(own.element, own.label, own.limit)
        for stage, horizon in zip(self.stages, self.horizons, strict=True):
            stage.rejected, stage.margin = set(), 0.0
            stage.forget()
            horizon.forget()
        self.revision += 1
