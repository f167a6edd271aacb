"""Alternating between the search for good radial topologies (trees) and the optimal dispatch of each."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, scatter
from pp_linopf.control.search import build_as_operated
from pp_linopf.errors import VIOLATION_COLUMNS, Failure, Infeasible
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OperatingPoints
from pp_linopf.grid.settings import with_outputs
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.reading.elements.switchgear import Switchgear
from pp_linopf.reading.network import Case
from pp_linopf.search.screen_then_solve import Shortlist
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.mixed_integer import solve_integers
from pp_linopf.solvers.drivers.rounding import SearchLimits
from pp_linopf.solvers.solution import Solution
from pp_linopf.studies.reconfiguration.fixed_loops import drawn_by_chords
from pp_linopf.switching.branch_exchange import search
from pp_linopf.switching.miqp import Formulation
from pp_linopf.switching.problem import SwitchingProblem, TreeFlow
from pp_linopf.switching.sections import Sections

_FINALISTS = 4
_DISPATCH_ROUNDS = 3
_HINT_WORK = 2000
"""The mixed-integer program starts from the search's best topologies, as many as have this many nodes in all."""


@dataclass(frozen=True, kw_only=True)
class OptimisedTree:
    """A radial topology with its set points optimised."""

    closed: Array
    case: Case
    problem: Problem
    solution: Solution
    cost: float

    def rank(self) -> tuple[float, float]:
        if self.solution.status == "optimal":
            return 0.0, self.cost
        return np.inf if self.solution.slack is None else float(self.solution.slack.sum()), 0.0


def search_trees(
    gear: Switchgear, spec: ProblemSpec, backend: Backend, most: float, seed: int
) -> tuple["Trees", list[TreeFlow]]:
    """Under a time limit, a first search only rounds taps and banks, or one topology could use up all the time."""
    grid, specs = gear.case.grid, [spec]
    if backend.deadline < np.inf and len(grid.taps.place) + len(grid.banks.place):
        as_milp = spec.model.uses_milp(backend, in_a_hurry=True)
        specs.insert(0, replace(spec, search_limits=SearchLimits(nodes=0), as_milp=as_milp))
    searches: list[tuple[Trees, list[TreeFlow]]] = []
    for each in specs:
        if not searches or not backend.out_of_time:
            trees = Trees(gear, each, backend, most)
            searches.append((trees, trees.search(np.random.default_rng(seed))))
            trees.cut_short = backend.out_of_time
    if not searches[-1][0].cut_short:
        return searches[-1]
    return min(searches, key=lambda found: found[0].best().rank())


def refuse_too_few_operations(needed: float, most: float) -> None:
    if needed > most:
        raise Infeasible(
            f"max_switching = {most} would have to be {needed:g} to make the net radial and supply all of it",
            pd.DataFrame([("net", None, "max_switching", most, needed)], columns=VIOLATION_COLUMNS),
        )


def _with_positions_of(grid: Grid, tree: Grid, outputs: Array) -> Grid:
    """The grid with all switches closed, and with the controllers' outputs of its radial topology `tree`."""
    assert grid.controllers is not None and tree.controllers is not None
    known = dict(zip(tree.controllers.wiring.outputs, outputs[0], strict=True))
    own = zip(grid.controllers.wiring.outputs, grid.controllers.given[0], strict=True)
    return with_outputs(grid, np.array([[known.get(output, given) for output, given in own]]))


class Trees:
    def __init__(self, gear: Switchgear, spec: ProblemSpec, backend: Backend, most: float) -> None:
        self.gear, self.spec, self.backend, self.most = gear, spec, backend, most
        self.optimised = Shortlist(self._optimised, lambda tree, other: tree.rank() < other.rank(), backend)
        self.switching = self._switching_problem(None)
        self.cut_short = False

    def best(self) -> OptimisedTree:
        """Raises only if controllers fail to converge: any other topology has at least a point of least violation."""
        if self.optimised.best is None:
            raise next(found for found in self.optimised.outcomes.values() if isinstance(found, Failure))
        return self.optimised.best

    def optimise(self, closed: Array) -> None:
        with self.backend.overtime():
            too_late = self.backend.seconds_left <= 0
        if not (too_late and self.optimised.outcomes):
            self.optimised.add(closed)

    def _optimised(self, closed: Array) -> OptimisedTree:
        case = self.gear.switched(closed)
        problem, solution = build_as_operated(case.grid, self.spec, self.backend)
        cost = np.inf if solution.x is None else problem.program.objective(solution.x)
        cost += self.spec.weights.get("switching", 0.0) * self.switching.operations(closed)
        return OptimisedTree(closed=closed, case=case, problem=problem, solution=solution, cost=cost)

    def search(self, rng: np.random.Generator) -> list[TreeFlow]:
        """Alternate between the best topologies for a dispatch and the best dispatch for those topologies."""
        sections = Sections(grid := self.gear.case.grid, self.gear.switchable, self.gear.to_close)
        start = sections.conducts(sections.fewest_operations(grid))
        refuse_too_few_operations(self.switching.operations(start), self.most)
        flexible = len(grid.taps.place) + len(grid.banks.place) > 0 or any(
            (units.controllable | units.regulates & ~units.slack).any() or units.demand or units.sheddable.any()
            for units in grid.units.values()
        )
        flexible |= grid.controllers is not None
        self.optimise(start)
        known = self._explore(self.switching, rng, flexible)
        if not flexible or self.backend.out_of_time:
            return known
        # The best topology can depend on whether the units absorb or inject Q, so search at both Q limits.
        for limit in ("q_min", "q_max"):
            powers = dict(self.switching.powers)
            for name, units in grid.units.items():
                on = units.controllable & np.isfinite(getattr(units, limit))
                powers[name] = powers[name].real + 1j * np.where(on, getattr(units, limit), powers[name].imag)
            if any((powers[name] != self.switching.powers[name]).any() for name in grid.units):
                self._explore(replace(self.switching, powers=powers), rng, flexible)
        for _ in range(_DISPATCH_ROUNDS):
            leader = self.best()
            self.switching = self._switching_problem(leader)
            known = self._explore(self.switching, rng, flexible)
            if self.best() is leader or self.backend.out_of_time:
                break
        return known

    def _explore(self, at: SwitchingProblem, rng: np.random.Generator, flexible: bool) -> list[TreeFlow]:
        """Search at one dispatch and optimise the best topologies, also those whose violation redispatch may remove."""

        def has_time() -> bool:
            return not self.backend.out_of_time

        known = search(at, self.best().closed, rng, False, has_time)
        finalists = known[:_FINALISTS] if flexible or not known[0].excess else []
        if known[0].excess:
            known = search(at, min(known, key=lambda flow: flow.excess).closed, rng, True, has_time)
            finalists += known[:_FINALISTS]
        for flow in finalists:
            self.optimise(flow.closed)
        return known

    def prove(self, known: list[TreeFlow], conic: bool, backend: Backend) -> tuple[float, tuple[str, ...]]:
        leader = self.best()
        if leader.solution.x is not None:
            self.switching = self._switching_problem(leader)
        if not len(self.switching.grid.tree.chords):
            return 0.0, ()
        if backend.out_of_time:
            return np.inf, ("time_limit_s ran out: the result is the search's, and is not proven optimal",)
        formulation = Formulation(
            self.switching,
            [self.switching.flow(leader.closed), *known[: min(16, _HINT_WORK // self.switching.grid.nodes)]],
            conic,
        )
        solution = solve_integers(formulation.program, backend)
        if solution.x is None:
            reason = (
                "time_limit_s ran out"
                if solution.status == "time_limit"
                else f"the mixed-integer program is {solution.status}"
            )
            return np.inf, (f"{reason}: the result is the search's, and is not proven optimal",)
        self.optimise(formulation.closed(solution.x))
        return solution.gap, solution.warnings

    def _switching_problem(self, at: OptimisedTree | None) -> SwitchingProblem:
        """The switching problem at the net's set points, or at those of an optimised topology."""
        grid = self.gear.case.grid
        data = grid.branches
        ratio = (data.ratio_start / data.ratio_end)[0]
        impedance = scatter(np.append(data.start, data.end), np.hstack((data.y_start, data.y_end)).conj(), grid.nodes)
        points: OperatingPoints | None = (
            None if at is None or at.solution.x is None else at.problem.points(at.solution.x, None)
        )
        powers = {
            name: units.p + 1j * units.q if points is None else points[name] for name, units in grid.units.items()
        }
        if at is not None and points is not None and grid.controllers and at.case.grid.controllers:
            grid = _with_positions_of(grid, at.case.grid, points[OUTPUTS])
            ratio = (grid.branches.ratio_start / grid.branches.ratio_end)[0]
        for shunts in grid.shunts.values():
            power = shunts.power.copy()
            if points is not None and shunts.controllable.any():
                power[:, shunts.controllable] = grid.banks.law(points["banks"])
            impedance += scatter(shunts.node, power, grid.nodes)
        if at is not None and points is not None:
            own = at.case.grid
            powers |= {f"vm:{name}": points["vm"][:, units.node] for name, units in own.units.items()}
            chosen = dict(zip(zip(own.taps.element, own.taps.labels, strict=True), points["taps"][0], strict=True))
            taps = grid.taps
            keys = zip(taps.element, taps.labels, strict=True)
            position = np.array([chosen.get(key, now) for key, now in zip(keys, taps.position, strict=True)])
            ratio[taps.place] *= np.abs(taps.law(position) / taps.law(taps.position)) ** np.where(taps.at_end, -1, 1)
        gear = self.gear
        return SwitchingProblem(
            grid=grid,
            switchable=gear.switchable,
            to_close=gear.to_close,
            stays_on=gear.stays_on,
            weights=self.spec.weights,
            most_switching=self.most,
            powers=powers,
            ratio=ratio,
            impedance=impedance[0],
            elsewhere=0j if at is None or points is None else drawn_by_chords(gear, at.case, points),
        )
