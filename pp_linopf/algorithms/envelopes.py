"""The widest envelopes of one step, found by adding the corners that break a limit until none does."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.algorithms.connections import REACH, Connections, binding
from pp_linopf.algorithms.envelope_moves import powers_at, safe_across_moves
from pp_linopf.algorithms.first_break import Operated
from pp_linopf.arrays import Array
from pp_linopf.devices.builder import MonitoredLimit
from pp_linopf.engine import power_flows
from pp_linopf.engine.control.flows import quick_operated_flows
from pp_linopf.engine.control.regimes import Replay, in_regime
from pp_linopf.engine.control.search import build_as_operated, solve_as_operated
from pp_linopf.engine.flow_limits import flow_limits
from pp_linopf.engine.problem import Problem, ProblemSpec
from pp_linopf.engine.solving import Optimum, build_and_solve, optimum_or_error
from pp_linopf.engine.violations import measured
from pp_linopf.errors import listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.solvers.backend import Backend

_MOST_ROUNDS = 20
"""Each round adds the corners that break a limit. This many end a search that keeps finding more."""

_SUSPECTS, _ADDED = 16, 4
_BROKEN = 2e-5
"""An excess of this share of a limit's typical range is more than the solver's noise."""

_UNFINISHED = "the search for points inside the envelopes that break a limit did not end: they are not guaranteed"


def at_setpoints(grid: Grid) -> Grid:
    movable = [name for name, units in grid.units.items() if units.controllable.any()]
    movable += list(dict.fromkeys([*grid.taps.element, *grid.banks.element]))
    if movable:
        warn(
            f"envelopes must hold with no one at the controls, so {listed(movable)} stay at their set points "
            "although controllable. Set controllable to False to silence this"
        )
    units = {
        name: replace(
            part,
            controllable=part.controllable & False,
            s_max=np.where(part.regulates, part.s_max, np.inf),
            cos_phi_min=part.cos_phi_min * part.regulates,
            curves=tuple(curve for curve in part.curves if part.regulates[curve.unit]),
        )
        for name, part in grid.units.items()
    }
    return replace(grid.with_positions_held(), units=units)


def widest_envelopes(
    shared: tuple[Connections, ProblemSpec, str], step: int, backend: Backend
) -> tuple[Array, Optimum]:
    connections, spec, fairness = shared
    return _Envelope(connections, spec, step, backend).widest(fairness)


class _Envelope:
    """One step. A pattern gives each bus's place in its envelope, from -1 (full import) to 1 (full export).

    Widths are export and import by bus. They are optimised over a few patterns, starting with the two corners where
    all do the same; any other that then breaks a limit is added.
    """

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
            if not len(broken := self._broken_patterns(widths)):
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
        """What no limit stops is set aside as endless, and the rest solved again."""
        while True:
            spec = replace(self.spec, extend=partial(self._widen, fairness, start * self.finite))
            problem, solution = build_as_operated(
                self._grid(powers_at(self.patterns, start * self.finite), True), spec, self.backend
            )
            optimum = optimum_or_error(problem, solution, self.backend)
            widths = np.maximum(optimum.points["sgen"][:2, -self.count :].real * [[1], [-1]], 0.0)
            assert solution.x is not None
            endless = self.finite & (widths > 0.999 * REACH * self.connections.estimate)
            stopped = self.patterns[[row.step or 0 for row in binding(problem, solution.x)]]
            for side, (way, name) in enumerate(((1, "export"), (-1, "import"))):
                if self.finite[side].any() and not endless[side].any() and not (way * stopped > 0).any():
                    warn(
                        f"no limit stops the {name} envelopes, so they are inf, although the voltages collapse. Set "
                        "voltage and loading limits, as add_limits(net) does"
                    )
                    endless[side] = self.finite[side]
            if not endless.any():
                return widths, optimum
            self.finite &= ~endless

    def _widen(self, fairness: str, start: Array, problem: Problem) -> None:
        program, estimate = problem.program, self.connections.estimate
        # Proportional fairness gives everyone at least the equal share over the number of buses.
        floor = start / (4 * self.count) if fairness == "proportional" else 0.0
        widths = program.variables(
            "widths", start.shape, floor, REACH * estimate * self.finite, scale=estimate, start=start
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

    def _power_flows(self, grid: Grid) -> tuple[list[MonitoredLimit], Any]:
        """The limits, and what they are measured on: exact power flows, or else the model's own."""
        spec = replace(self.spec, extra_constraints=None)
        if power_flows.can_stand_in(grid, spec, self.backend):
            flows = quick_operated_flows(grid, self.backend)
            if flows.solved.all():
                return flow_limits(grid), flows.points
        if grid.controllers is not None:
            grid = in_regime(grid, Replay.of(grid, None, self.backend).regime(banded=False))
        spec = replace(spec, extend=lambda problem: problem.program.lift_limits())
        problem, solution = build_and_solve(grid, spec, self.backend)
        optimum_or_error(problem, solution, self.backend)
        return problem.builder.monitored, solution.x

    def _excesses(self, p_mw: Array) -> tuple[Array, Array]:
        """For each row of powers, by how much each limit is broken; and each limit's distance from its mirror image."""
        excesses, mirrors = [np.empty((len(p_mw), 0))], [np.empty(0)]
        for monitor, value, bound, unit in measured(*self._power_flows(self._grid(p_mw))):
            on = np.isfinite(bound[0])
            excesses.append(((value - bound) / unit)[:, on])
            two_sided = isinstance(monitor.limit, str) and monitor.limit in (
                "max_loading_percent",
                "max_angle_degree",
                "max_s_mva",
            )
            mirrors.append((2 * bound[0] / unit[0] + (0.0 if two_sided else np.inf))[on])
        return np.hstack(excesses), np.concatenate(mirrors)

    def _broken_patterns(self, widths: Array) -> Array:
        """From both corners and the centre, each limit's sensitivities point to the corner that is worst for it.

        The likeliest of those, and the points half-way to them, are tried by power flow.
        """
        bases = np.array([[1.0], [0.0], [-1.0]]) * np.ones(self.count)
        nudge = 1e-4 * self.connections.estimate
        nudged = powers_at(bases, widths)[:, None] + np.vstack((np.zeros(self.count), np.diag(nudge)))
        excess, mirror = self._excesses(nudged.reshape(-1, self.count))
        excess = excess.reshape(3, self.count + 1, -1)
        slopes = ((excess[:, 1:] - excess[:, :1]) / nudge[:, None]).transpose(0, 2, 1)
        slopes = np.where(np.abs(slopes) * widths.sum(axis=0) > 0.1 * _BROKEN, slopes, 0.0)
        suspects, likely = [], []
        for way in (1.0, -1.0):
            corner = np.where(slopes == 0, bases[:, None], way * np.sign(slopes))
            linear = excess[:, 0] + (slopes * (powers_at(corner, widths) - nudged[:, :1])).sum(axis=-1)
            suspects.append(np.stack((corner, (corner + bases[:, None]) / 2), axis=2).reshape(-1, 2, self.count))
            likely.append((linear if way > 0 else -linear - mirror).ravel())
        pairs, score = np.concatenate(suspects), np.concatenate(likely)
        order = np.argsort(-score, kind="stable")[: np.count_nonzero(score > -0.2)]
        first = np.sort(np.unique(pairs[order, 0], axis=0, return_index=True)[1])
        tried = np.unique(pairs[order[first[:_SUSPECTS]]].reshape(-1, self.count), axis=0)
        if not len(tried):
            return tried
        worst = self._excesses(powers_at(tried, widths))[0].max(axis=1)
        return tried[np.argsort(-worst)[: min(_ADDED, int(np.count_nonzero(worst > _BROKEN)))]]
