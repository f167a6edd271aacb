"""Optimising around the net's controllers.

A regime is a set of dispatches under which the taps and banks reach the same positions. Its edges are the voltages at
which one of them would move. Within a regime the other controllers are equations, so it is an ordinary program. Each
optimum is replayed through the control loop, which corrects the edges and shows the neighbouring regimes. The search
goes from regime to regime for as long as the objective improves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.loop import COLLAPSED, CONVERGED
from pp_linopf.control.regimes import CLEARANCE, Replay, in_regime
from pp_linopf.errors import Unsettled
from pp_linopf.grid.controllers.wiring import Regime
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OperatingPoints
from pp_linopf.opf.methods import has_nothing_to_decide
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import Optimum, build_and_solve, optimum_or_error
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.solution import Solution

_MOST_CORRECTIONS = 14
_MOST_REGIMES, _MOST_REGIMES_OVER_TIME = 24, 6

_MOST_PASSED = 100
"""The most regimes with `may_pass`. That search must visit every tap move: stopping early makes its answer wrong."""

_FEW_EDGES = 8
"""Up to this many edges, the search tries crossing each. With more, it crosses only those that bind at the optimum."""

_AT_EDGE = 2e-6
_BEYOND_EDGE = (5 * CLEARANCE, 15 * CLEARANCE)
"""In per unit: what counts as touching an edge, and where a trial dispatch on its other side should lie."""

_LEVERAGE = (0.3, 8.0)
"""Bounds on the change of the loop's intermediate voltages per change of the converged one. Q(V) makes it over 1."""

_OUTWARD = np.array([-1.0, 1.0])[:, None]


def solve_as_operated(grid: Grid, spec: ProblemSpec, backend: Backend) -> Optimum:
    return optimum_or_error(*build_as_operated(grid, spec, backend), backend)


def build_as_operated(
    grid: Grid, spec: ProblemSpec, backend: Backend, start: Solution | None = None, near: OperatingPoints | None = None
) -> tuple[Problem, Solution]:
    """`build_and_solve` for a grid that may have controllers. Raises `Unsettled` if they never converge.

    The search starts in the regime of the dispatch `near`, and by default in that of the set points.
    """
    if grid.controllers is None:
        return build_and_solve(grid, spec, backend, start)
    best = _Search(grid, spec, backend).run(near)
    return best.problem, best.solution


@dataclass(frozen=True, kw_only=True)
class _Found:
    """A regime's optimum, or its least violation. `confirmed` if the control loop really converges to it."""

    regime: Regime
    problem: Problem
    solution: Solution
    points: OperatingPoints | None
    deviation: Array
    confirmed: bool = False

    @property
    def is_feasible(self) -> bool:
        return self.confirmed and self.solution.status == "optimal"

    def rank(self) -> tuple[float, float]:
        if self.is_feasible:
            return 0.0, self.solution.cost(self.problem.program)
        slack = self.solution.slack
        return (1.0, float(slack.sum())) if self.confirmed and slack is not None else (2.0, 0.0)

    @property
    def touches(self) -> Array:
        """Steps x 2 x discrete taps and banks: marks the regime's edges that are binding."""
        edges = np.stack((self.regime.low, self.regime.high), axis=1)
        return (self.deviation[:, None] - edges) * _OUTWARD > -_AT_EDGE


class _Search:
    def __init__(self, grid: Grid, spec: ProblemSpec, backend: Backend) -> None:
        assert grid.controllers is not None
        self.grid, self.spec, self.backend, self.wiring = grid, spec, backend, grid.controllers.wiring
        self.seen: list[Regime] = []
        self.trouble: Unsettled | None = None

    def run(self, near: OperatingPoints | None) -> _Found:
        waiting, best = [self._first_regime(near)], None
        most = _MOST_REGIMES if self.grid.steps == 1 else _MOST_REGIMES_OVER_TIME
        for _ in range(most if self.spec.may_pass is None else _MOST_PASSED):
            if not waiting or (best is not None and self.backend.out_of_time):
                break
            found = self._optimum_in(waiting.pop(0))
            improves = best is None or found.rank() < best.rank()
            best = found if improves or best is None else best
            if self.wiring.stepping and (improves or not best.is_feasible):
                waiting += self._neighbours(found)
        assert best is not None
        if (best.solution.x is not None and not best.confirmed) or (best.solution.status == "failed" and self.trouble):
            raise self._gave_up()
        if waiting and best.is_feasible and (self.backend.out_of_time or self.spec.may_pass is not None):
            cause = "time_limit_s" if self.backend.out_of_time else f"the limit of {_MOST_PASSED} moves"
            warnings = (*best.solution.warnings, f"{cause} ended the search among the controllers' positions")
            return replace(best, solution=replace(best.solution, warnings=warnings))
        return best

    def _gave_up(self) -> Unsettled:
        if self.trouble is None:
            names = self.wiring.names(self.wiring.written)
            return Unsettled(f"no dispatch was found under which {names} converge as planned")
        if has_nothing_to_decide(self.grid):
            return self.trouble
        return Unsettled(f"{self.trouble}. The search found no dispatch that avoids this, though there may be one")

    def _noted(self, replay: Replay) -> Replay:
        unconverged = np.flatnonzero(~np.isin(replay.control.status, (CONVERGED, COLLAPSED)))
        if len(unconverged):
            self.trouble = replay.control.failure(self.wiring, unconverged[0])
            if self.spec.steps is not None:
                self.trouble.args = (f"step {self.spec.steps[unconverged[0]]}: {self.trouble}",)
        return replay

    def _first_regime(self, near: OperatingPoints | None) -> Regime:
        """The regime of `near`. A horizon is too costly to search far, so it takes that of its edge-free optimum."""
        replay = self._noted(Replay.of(self.grid, near, self.backend, self.spec))
        if self.grid.steps > 1 and self.wiring.stepping and self.spec.may_pass is None:
            replay = self._beyond(replay.regime(banded=False)) or replay
        self.seen.append(replay.regime())
        return self.seen[0]

    def _solve(self, regime: Regime, near: Solution | None = None) -> _Found:
        start = None if near is None or near.x is None else Solution(status="optimal", x=near.x)
        problem, solution = build_and_solve(in_regime(self.grid, regime), self.spec, self.backend, start)
        assert problem.followed is not None
        x = solution.x
        return _Found(
            regime=regime,
            problem=problem,
            solution=solution,
            points=None if x is None else problem.points(x, None),
            deviation=regime.low * np.nan if x is None else problem.followed.deviation.value(x),
        )

    def _optimum_in(self, regime: Regime) -> _Found:
        """Solve, replay, and correct the regime, until program and replay agree and no binding edge has moved."""
        edges, found, confirmed = _Edges(regime), self._solve(regime), None
        for _ in range(_MOST_CORRECTIONS):
            if found.points is None:
                break
            replay = self._noted(Replay.step_by_step(self.grid, found.points, self.backend, self.spec))
            inside = replay.ends_at(regime.outputs)
            differs = replay.mismatches(found.points[OUTPUTS], self.spec.model.exact)
            moved = edges.correct(found, replay, inside)
            if inside.all() and not differs.any():
                assert found.problem.followed is not None
                found.problem.followed.regime = replace(regime, before=replay.control.before)
                confirmed = min(replace(found, confirmed=True), confirmed or found, key=_Found.rank)
                if not (moved & found.touches).any() or self.backend.out_of_time:
                    break
            elif not inside.any() and not moved.any():
                break
            reached, keeps = replay.regime(), ~inside[:, None]
            regime = replace(
                regime,
                outputs=np.where(keeps, regime.outputs, reached.outputs),
                offsets=np.where(keeps, regime.offsets, reached.offsets),
                low=edges.at[:, 0].copy(),
                high=edges.at[:, 1].copy(),
            )
            found = self._solve(regime, found.solution)
        return confirmed or found

    def _beyond(self, regime: Regime, near: Solution | None = None) -> Replay | None:
        """What the controllers would make of the optimum under other edges."""
        points = self._solve(regime, near).points
        return None if points is None else self._noted(Replay.of(self.grid, points, self.backend, self.spec))

    def _neighbours(self, found: _Found) -> list[Regime]:
        may_pass = self.spec.may_pass
        if may_pass is not None and found.is_feasible and found.points is not None and not may_pass(found.points):
            return []
        regimes = []
        for low, high in self._trial_edges(found):
            replay = None if self.backend.out_of_time else self._beyond(replace(found.regime, low=low, high=high))
            if replay is not None and (replay.control.status == CONVERGED).all() and not self._is_known(replay):
                regimes.append(replay.regime())
                self.seen.append(regimes[-1])
        return regimes

    def _trial_edges(self, found: _Found) -> Iterator[tuple[Array, Array]]:
        """Voltage bands to try: unbounded, then just beyond each edge. For a horizon, beyond all binding edges."""
        regime, touches = found.regime, found.touches
        open_low, open_high = regime.low - np.inf, regime.high + np.inf
        if not found.is_feasible or (touches.any() and self.spec.may_pass is None):
            yield open_low, open_high
        edges = np.stack((regime.low, regime.high), axis=1)
        near, far = (edges + _OUTWARD * distance for distance in _BEYOND_EDGE)
        for crossed in [touches] if self.grid.steps > 1 else self._edges_to_cross(edges, touches):
            if crossed.any():
                yield (
                    np.select([crossed[:, 0], crossed[:, 1]], [far[:, 0], near[:, 1]], open_low),
                    np.select([crossed[:, 0], crossed[:, 1]], [near[:, 0], far[:, 1]], open_high),
                )

    def _edges_to_cross(self, edges: Array, touches: Array) -> Iterator[Array]:
        """Parallel transformers have the same edges, of which one is enough."""
        nodes = np.concatenate([law.nodes for law in self.wiring.stepping])
        distinct = {
            (side, nodes[device], round(edges[0, side, device], 9)): (0, side, device)
            for side, device in zip(*np.nonzero(np.isfinite(edges[0])), strict=True)
        }
        for place in distinct.values():
            if len(distinct) <= _FEW_EDGES or touches[place]:
                crossed = np.zeros(edges.shape, bool)
                crossed[place] = True
                yield crossed

    def _is_known(self, replay: Replay) -> bool:
        """Compares the voltage bands too, since the same positions reached by other moves are another regime."""
        deviation, play = replay.control.deviation, 2 * CLEARANCE
        return any(
            replay.ends_at(regime.outputs).all()
            and ((deviation >= regime.low - play) & (deviation <= regime.high + play)).all()
            for regime in self.seen
        )


class _Edges:
    """A regime's edges, as steps x 2 x devices, moved by the secant method to where the replays put them."""

    def __init__(self, regime: Regime) -> None:
        self.at = np.stack((regime.low, regime.high), axis=1)
        self._positions = regime.outputs
        self._voltage, self._room = np.full((2, *self.at.shape), np.nan)
        self._leverage = np.ones(self.at.shape)

    def correct(self, found: _Found, replay: Replay, inside: Array) -> Array:
        """Return the edges that moved."""
        voltage, room = found.deviation[:, None] * _OUTWARD, self._signed_room(found, replay, inside)
        known = ~np.isnan(room)
        with np.errstate(all="ignore"):
            leverage = (self._room - room) / (voltage - self._voltage)
        measured = np.isfinite(leverage) & (np.abs(voltage - self._voltage) > _AT_EDGE)
        self._leverage = np.where(measured, np.clip(leverage, *_LEVERAGE), self._leverage)
        self._voltage, self._room = np.where(known, voltage, self._voltage), np.where(known, room, self._room)
        ahead = np.where(room > 0, np.maximum(room - CLEARANCE, _AT_EDGE / 10), room - CLEARANCE) / self._leverage
        old, self.at = self.at, np.where(known, (voltage + ahead) * _OUTWARD, self.at)
        with np.errstate(invalid="ignore"):
            return np.abs(self.at - old) > _AT_EDGE

    def _signed_room(self, found: _Found, replay: Replay, inside: Array) -> Array:
        """Negative by how far an edge was overstepped, and NaN where the replay says nothing about it.

        A device that ended elsewhere may only have been swept along by another. The one that was nearest to doing as
        planned is taken for the cause.
        """
        wiring, control = replay.wiring, replay.control
        if not wiring.stepping:
            return control.room
        increments = np.concatenate([law.increment for law in wiring.stepping])
        astray = np.sign((replay.positions - self._positions[:, wiring.discrete_slots]) * increments)
        hunts = control.culprits[:, wiring.discrete_slots] & (control.status != CONVERGED)[:, None]
        astray = np.where(hunts, np.sign(found.deviation), astray)
        overstepped = np.where(astray[:, None] == _OUTWARD, control.room[:, ::-1], np.inf)
        cause = np.isfinite(overstepped) & (overstepped <= 2 * overstepped.min(axis=(1, 2), keepdims=True) + _AT_EDGE)
        return np.where(inside[:, None, None], control.room, np.where(cause, -overstepped, np.nan))
