"""Choosing switch states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import choice, count
from pp_linopf.arrays import Array, scatter
from pp_linopf.devices.objective import Objective
from pp_linopf.errors import VIOLATION_COLUMNS, Infeasible, InvalidInput, SolverFailed, listed
from pp_linopf.models.base import Model
from pp_linopf.reading.network import Reading, read_net
from pp_linopf.reading.switching import Switchgear, read_switchgear, switched_off
from pp_linopf.results.point import Points
from pp_linopf.results.result import Result
from pp_linopf.solvers import driver
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.rounding import Effort
from pp_linopf.solvers.sequential import Solution
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.solving import conclude, settle
from pp_linopf.studies.study import ExtraConstraints, publish, record, studying
from pp_linopf.switching.choice import Choice, Flow
from pp_linopf.switching.formulation import Formulation
from pp_linopf.switching.search import search

_TERMS = ("losses", "switching", "voltage_deviation")
_FINALISTS = 4
_DISPATCH_ROUNDS = 3
_HINT_WORK = 2000
"""The mixed-integer solver starts from the search's best trees, as many as have this many nodes in all."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReconfigurationResult(Result):
    changes: pd.DataFrame

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"changes": len(self.changes), "gap": self.gap}


def run_reconfiguration(
    net: Any,
    objective: Objective = "losses",
    method: str = "search",
    max_switching: int | None = None,
    seed: int = 0,
    *,
    model: str | Model = "successive",
    taps: str = "discrete",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_constraints: ExtraConstraints = None,
    time_limit_s: float | None = None,
) -> ReconfigurationResult:
    """Choose the radial topology, and its set points, with the least objective. Fills `net.res_*`.

    `method` is "search" (branch exchange, no proof), "miqp" or "misocp" (which prove a `gap`). `model`
    finishes the set points. `max_switching` caps the number of switches or lines that change state.
    """
    with studying(net, model, solver, solver_options, time_limit_s, extra_constraints, taps) as study:
        method = choice("method", method, ("search", "miqp", "misocp"))
        most = np.inf if max_switching is None else count("max_switching", max_switching, 0)
        seed = count("seed", seed, 0)
        gear = read_switchgear(net)
        recipe = study.recipe(gear.reading, "losses" if objective is None else objective)
        if others := [term for term in recipe.weights if term not in _TERMS]:
            raise InvalidInput(f"objective: reconfiguration takes {listed(_TERMS)}, and not {listed(others)}")
        # With a proof, the user's solver is for the mixed-integer program, and may not take the trees' own.
        finishing = study.backend.fresh() if method == "search" else study.backend.with_defaults()
        trees, known = _search(net, gear, recipe, finishing, most, seed)
        gap, notes = (np.nan, ()) if method == "search" else trees.prove(known, method == "misocp", study.backend)
        if method == "search" and study.backend.out_of_time:
            notes = ("time_limit_s cut the search short",)
        best = trees.best()
        if trees.cut_short and best.solution.status != "optimal":
            raise SolverFailed("time_limit_s ran out before a topology was found that meets the limits")
        outcome = conclude(best.problem, best.solution, finishing)
        outcome = replace(outcome, objective=best.cost, gap=gap, notes=outcome.notes + notes)
        point = replace(record(best.reading, outcome.points), inputs={})
        closed, in_service = gear.states(best.closed)
        changes = []
        for name, before, after in (("switch", gear.closed, closed), ("line", gear.in_service, in_service)):
            changes += [(name, net[name].index[row], bool(after[row])) for row in np.flatnonzero(before != after)]
            if len(after):
                point.columns[name]["closed"] = (
                    after if name == "switch" else after & ~switched_off(best.reading.tables)
                )[None]
        tally = study.backend.tally
        tally.calls, tally.answers = tally.calls + finishing.tally.calls, tally.answers or finishing.tally.answers
        table = pd.DataFrame(changes, columns=["element", "index", "closed"])
        result = ReconfigurationResult(**study.fields(outcome, point), changes=table)
    publish(net, result)
    return result


@dataclass(frozen=True)
class _Finished:
    """A tree with its set points optimised."""

    closed: Array
    reading: Reading
    problem: Problem
    solution: Solution
    cost: float

    def rank(self) -> tuple[float, float]:
        if self.solution.status == "optimal":
            return 0.0, self.cost
        return np.inf if self.solution.slack is None else float(self.solution.slack.sum()), 0.0


def _search(
    net: Any, gear: Switchgear, recipe: Recipe, backend: Backend, most: float, seed: int
) -> tuple["_Trees", list[Flow]]:
    """Under a time limit, a first search only rounds taps and banks, or the first tree could use up all the time."""
    grid, recipes = gear.reading.grid, [recipe]
    if backend.deadline < np.inf and len(grid.taps.place) + len(grid.banks.place):
        recipes.insert(0, replace(recipe, effort=Effort(nodes=0), one_hot=recipe.model.solved_globally))
    searches: list[tuple[_Trees, list[Flow]]] = []
    for each in recipes:
        if not searches or not backend.out_of_time:
            trees = _Trees(net, gear, each, backend, most)
            searches.append((trees, trees.search(np.random.default_rng(seed))))
            trees.cut_short = backend.out_of_time
    if not searches[-1][0].cut_short:
        return searches[-1]
    return min(searches, key=lambda found: found[0].best().rank())


class _Trees:
    def __init__(self, net: Any, gear: Switchgear, recipe: Recipe, backend: Backend, most: float) -> None:
        self.net, self.gear, self.recipe, self.backend, self.most = net, gear, recipe, backend, most
        self.finished: dict[bytes, _Finished] = {}
        self.choice = self._choice(None)
        self.cut_short = False

    def best(self) -> _Finished:
        return min(self.finished.values(), key=_Finished.rank)

    def finish(self, closed: Array) -> None:
        with self.backend.overtime():
            too_late = self.backend.seconds_left <= 0
        if closed.tobytes() not in self.finished and not (too_late and self.finished):
            reading = read_net(self.net, overlay=self.gear.overlay(closed), quiet=True)
            with self.backend.overtime():
                problem, solution = settle(reading.grid, self.recipe, self.backend)
            cost = np.inf if solution.x is None else problem.program.objective(solution.x)
            cost += self.recipe.weights.get("switching", 0.0) * self.choice.operations(closed)
            self.finished[closed.tobytes()] = _Finished(closed, reading, problem, solution, cost)

    def search(self, rng: np.random.Generator) -> list[Flow]:
        """Alternate between the best trees for a dispatch and the best dispatch for those trees."""
        grid, start = self.gear.reading.grid, self.choice.first_tree()
        if (needed := self.choice.operations(start)) > self.most:
            row = ("net", None, "max_switching", self.most, needed)
            raise Infeasible(
                f"max_switching = {self.most} would have to be {needed:g} to make the net radial and supply all of it",
                pd.DataFrame([row], columns=VIOLATION_COLUMNS),
            )
        flexible = len(grid.taps.place) + len(grid.banks.place) > 0 or any(
            (units.controllable | units.regulates & ~units.slack).any()
            or units.demand
            or not np.isnan(units.shedding_cost).all()
            for units in grid.units.values()
        )
        self.finish(start)
        known = self._explore(self.choice, rng, flexible)
        if not flexible or self.backend.out_of_time:
            return known
        # The best tree can depend on which way the reactive sources push, so both ways get a turn.
        for limit in ("q_min", "q_max"):
            powers = dict(self.choice.powers)
            for name, units in grid.units.items():
                on = units.controllable & np.isfinite(getattr(units, limit))
                powers[name] = powers[name].real + 1j * np.where(on, getattr(units, limit), powers[name].imag)
            if any((powers[name] != self.choice.powers[name]).any() for name in grid.units):
                self._explore(replace(self.choice, powers=powers), rng, flexible)
        for _ in range(_DISPATCH_ROUNDS):
            leader = self.best()
            self.choice = self._choice(leader)
            known = self._explore(self.choice, rng, flexible)
            if self.best() is leader or self.backend.out_of_time:
                break
        return known

    def _explore(self, at: Choice, rng: np.random.Generator, flexible: bool) -> list[Flow]:
        """Search at one dispatch and finish the best trees. Another dispatch may mend one that breaks a limit."""

        def has_time() -> bool:
            return not self.backend.out_of_time

        known = search(at, self.best().closed, rng, False, has_time)
        finalists = known[:_FINALISTS] if flexible or not known[0].excess else []
        if known[0].excess:
            known = search(at, min(known, key=lambda flow: flow.excess).closed, rng, True, has_time)
            finalists += known[:_FINALISTS]
        for flow in finalists:
            self.finish(flow.closed)
        return known

    def prove(self, known: list[Flow], conic: bool, backend: Backend) -> tuple[float, tuple[str, ...]]:
        leader = self.best()
        if leader.solution.x is not None:
            self.choice = self._choice(leader)
        if not len(self.choice.grid.tree.chords):
            return 0.0, ()
        if backend.out_of_time:
            return np.inf, ("time_limit_s ran out: the result is the search's, and is not proven optimal",)
        formulation = Formulation(
            self.choice,
            [self.choice.flow(leader.closed), *known[: min(16, _HINT_WORK // self.choice.grid.nodes)]],
            conic,
        )
        solution = driver.solve_integers(formulation.program, backend)
        if solution.x is None:
            reason = (
                "time_limit_s ran out"
                if solution.status == "time_limit"
                else f"the mixed-integer program is {solution.status}"
            )
            return np.inf, (f"{reason}: the result is the search's, and is not proven optimal",)
        self.finish(formulation.closed(solution.x))
        return solution.gap, solution.notes

    def _choice(self, at: _Finished | None) -> Choice:
        """The problem at the net's set points, or at those of a finished tree."""
        grid = self.gear.reading.grid
        data = grid.branches
        ratio = (data.ratio_start / data.ratio_end)[0]
        impedance = scatter(np.append(data.start, data.end), np.hstack((data.y_start, data.y_end)).conj(), grid.nodes)
        points: Points | None = None if at is None or at.solution.x is None else at.problem.points(at.solution.x, None)
        powers = {
            name: units.p + 1j * units.q if points is None else points[name] for name, units in grid.units.items()
        }
        for shunts in grid.shunts.values():
            power = shunts.power.copy()
            if points is not None and shunts.controllable.any():
                power[:, shunts.controllable] = grid.banks.law(points["banks"])
            impedance += scatter(shunts.node, power, grid.nodes)
        if at is not None and points is not None:
            own = at.reading.grid
            powers |= {f"vm:{name}": points["vm"][:, units.node] for name, units in own.units.items()}
            chosen = dict(zip(zip(own.taps.element, own.taps.labels, strict=True), points["taps"][0], strict=True))
            taps = grid.taps
            keys = zip(taps.element, taps.labels, strict=True)
            position = np.array([chosen.get(key, now) for key, now in zip(keys, taps.position, strict=True)])
            ratio[taps.place] *= np.abs(taps.law(position) / taps.law(taps.position)) ** np.where(taps.at_end, -1, 1)
        gear = self.gear
        return Choice(
            grid,
            gear.switchable,
            gear.to_close,
            gear.stays_on,
            self.recipe.weights,
            self.most,
            powers,
            ratio,
            impedance[0],
        )
