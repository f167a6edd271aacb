"""The widest envelopes of one step as an optimisation, with a copy of the grid for each point that is checked.

This covers what power flows and sensitivities cannot: controllers, other models and solvers, and users' constraints.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.model_flows import flows_of_model, lost_search
from pp_linopf.connections.new_units import FIRST_STAGE, REACH, Connections, binding
from pp_linopf.connections.with_stepping_controllers import Operated
from pp_linopf.control.search import build_as_operated, solve_as_operated
from pp_linopf.errors import Infeasible, warn
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import Optimum, optimum_or_error
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.envelopes.tap_moves import safe_across_moves
from pp_linopf.studies.envelopes.worst_points import NoPowerFlow, WorstPoints, powers_at

_MOST_ROUNDS = 20
"""Each round adds points that break a limit. This many end a search that keeps finding more."""

_ADDED = 4

_MODEL_ROUNDING = 2e-4
"""An iterative model's power flow and its program agree only to about this excess. A pattern that the program already
has cannot be mended below it."""

_UNFINISHED = "the search for points inside the envelopes that break a limit did not end: they are not guaranteed"


class ByProgram:
    """Optimises the widths over a few patterns: all export, all import, and any other that then breaks a limit."""

    def __init__(self, connections: Connections, spec: ProblemSpec, step: int, backend: Backend) -> None:
        self.connections, self.spec, self.step, self.backend = connections, spec, step, backend
        self.count = len(connections.buses)
        self.patterns = np.array([[1.0], [-1.0]]) * np.ones(self.count)
        self.finite = np.ones((2, self.count), bool)

    def _grid(self, p_mw: Array, free: bool = False) -> Grid:
        return self.connections.at(np.full(len(p_mw), self.step), p_mw, free)

    def widest(self, fairness: str) -> tuple[Array, Optimum]:
        solve_as_operated(self._grid(np.zeros((1, self.count))), self.spec, self.backend)
        widths, optimum = self._solve("equal", np.full((2, self.count), self.connections.estimate.min() / self.count))
        for _ in range(_MOST_ROUNDS):
            if fairness != "equal":
                widths, optimum = self._solve(fairness, widths)
            if (broken := self._broken_patterns(widths)) is None:
                optimum = replace(optimum, warnings=(_UNFINISHED,) * bool(self.finite.any()))
            if broken is None or not len(broken):
                break
            self.patterns = np.vstack((self.patterns, broken))
            widths, optimum = self._solve("equal", widths)
        else:
            optimum = replace(optimum, warnings=(_UNFINISHED,))
        if self.connections.grid.has_memory:
            widths, optimum = self._across_moves(widths, optimum)
        return np.where(self.finite, widths, np.inf), replace(optimum, points=optimum.points.rows(slice(2)))

    def _across_moves(self, widths: Array, optimum: Optimum) -> tuple[Array, Optimum]:
        operated = Operated(self.connections, np.array([self.step]), self.backend.with_defaults())
        safe = safe_across_moves(operated, np.sign(self.patterns), widths)
        if safe is None:
            return widths, replace(optimum, warnings=(*optimum.warnings, _UNFINISHED))
        if (safe == widths).all():
            return widths, optimum
        return safe, solve_as_operated(self._grid(powers_at(self.patterns[:2], safe)), self.spec, self.backend)

    def _solve(self, fairness: str, start: Array) -> tuple[Array, Optimum]:
        """Zero widths are feasible, so "infeasible" means the solver is stuck past a tight limit: grow them slowly."""
        with suppress(Infeasible):
            return self._solve_within(fairness, start, np.full((2, 1), np.inf))
        most = np.full((2, 1), FIRST_STAGE * self.connections.estimate.min() / self.count)
        while True:
            try:
                widths, optimum = self._solve_within(fairness, np.minimum(start, most), most)
            except Infeasible as error:
                raise lost_search(self.spec.model) from error
            if not (held_back := (self.finite & (widths > 0.999 * most)).any(axis=1)).any():
                return widths, optimum
            most[held_back] *= 2

    def _solve_within(self, fairness: str, start: Array, most: Array) -> tuple[Array, Optimum]:
        """Widths that no limit bounds are marked as infinite, and the others are solved again."""
        while True:
            spec = replace(self.spec, extend=partial(self._widen, fairness, start * self.finite, most))
            problem, solution = build_as_operated(
                self._grid(powers_at(self.patterns, start * self.finite), True), spec, self.backend
            )
            optimum = optimum_or_error(problem, solution, self.backend)
            widths = np.maximum(optimum.points["sgen"][:2, -self.count :].real * [[1], [-1]], 0.0)
            assert solution.x is not None
            endless = self.finite & (widths > 0.999 * REACH * self.connections.estimate)
            stopped = self.patterns[[row.step or 0 for row in binding(problem, solution.x)]]
            for side, (way, name) in enumerate(((1, "export"), (-1, "import"))):
                is_stopped = (way * stopped > 0).any() or (widths[side] > 0.999 * most[side]).any()
                if self.finite[side].any() and not endless[side].any() and not is_stopped:
                    warn(
                        f"no limit stops the {name} envelopes, so they are inf, although the voltages collapse. Set "
                        "voltage and loading limits, as add_limits(net) does"
                    )
                    endless[side] = self.finite[side]
            if not endless.any():
                return widths, optimum
            self.finite &= ~endless

    def _widen(self, fairness: str, start: Array, most: Array, problem: Problem) -> None:
        program, estimate = problem.program, self.connections.estimate
        # Proportional fairness gives everyone at least the equal share over the number of buses.
        floor = start / (4 * self.count) if fairness == "proportional" else 0.0
        widths = program.variables(
            "widths", start.shape, floor, np.minimum(REACH * estimate, most) * self.finite, scale=estimate, start=start
        )
        named, imports = np.maximum(self.patterns, 0.0), np.minimum(self.patterns, 0.0)
        program.constrain("envelope", self.connections.power(problem) - widths[[0]] * named - widths[[1]] * imports)
        if fairness == "equal":
            common = program.variables(
                "common",
                (2, 1),
                0.0,
                REACH * estimate.max(),
                scale=estimate.min(),
                start=start.max(axis=1, keepdims=True),
            )
            program.constrain("equal", (widths - common * np.ones(self.count))[self.finite], step=0)
        fair = self.finite & (start > 1e-6 * estimate) & (fairness == "proportional")
        program.minimise(widths[self.finite & ~fair], -1.0)
        if fair.any():
            weight = float(start[fair].mean())
            utility = program.variables("utility", (int(fair.sum()),), start=np.log(start[fair]))
            program.relate(
                "utility", utility, lambda width: (np.log(width), [1 / width]), [widths[fair]],
                curvature=lambda _, width: [(weight / (2 * width**2), [1.0])], step=0,
            )  # fmt: skip
            program.minimise(utility, -weight)

    def _broken_patterns(self, widths: Array) -> Array | None:
        """The patterns that break a limit at these widths. None if a power flow fails or time runs out."""
        at_step = replace(self.connections, grid=self.connections.grid.window(np.array([self.step])))
        search = WorstPoints(at_step, partial(flows_of_model, self.spec, self.backend, at_step), self.backend)
        try:
            search.idle()
            cases = search.suspects(widths, 2 * TOLERANCE).unlike(widths, _ADDED)
        except NoPowerFlow:
            return None
        is_known = (cases.patterns[:, None] == self.patterns).all(axis=2).any(axis=1)
        patterns = cases.patterns[~is_known | (cases.excess > _MODEL_ROUNDING)]
        return None if self.backend.out_of_time else np.unique(patterns, axis=0)
