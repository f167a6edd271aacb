"""Tracing the outline of one capability area."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arguments import count, option
from pp_linopf.arrays import Array
from pp_linopf.control.search import build_as_operated
from pp_linopf.engine.sizes import check_result_size
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure
from pp_linopf.grid.data import Grid
from pp_linopf.opf.exchange import Interface, Push
from pp_linopf.opf.methods import batches_take, has_discrete_positions
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.opf.solving import Optimum, optimum_or_error
from pp_linopf.options import AreaDirections, AreaMethod
from pp_linopf.reading.elements.positions import warn_of_movable_off_load_taps
from pp_linopf.reading.network import Case
from pp_linopf.solvers.backend import Backend, Tally
from pp_linopf.solvers.drivers.rounding import SearchLimits
from pp_linopf.solvers.solution import Solution
from pp_linopf.studies.capability import polygon
from pp_linopf.timeseries.independent_steps import BatchOptima
from pp_linopf.work.workers import Workers

_MOST_DIRECT = 1000
"""`method="auto"` solves the mixed-integer problem directly up to this number of nodes times discrete devices."""

_NEARBY = SearchLimits(nodes=20, gap=1e-2)
"""For "two_step" (Algorithm 2): any discrete positions that reach within 1 % of the relaxed optimum will do."""

_MOST_POINTS = 100_000
"""Each point stores a full solution, and is compared with every other."""

_LANES, _MOST_AT_ONCE = 8, 64
"""A batch costs the same for one direction as for eight. Its size is capped, so a time limit leaves some points."""

_COMPASS = np.append([1, 1j, -1, -1j], np.exp(0.25j * np.pi * np.array([1, 3, 5, 7])))
"""The first directions: along the axes, and in a batch also between them."""

_SAME_POINT = 1e-5
_LONG_EDGE, _DENT = 0.2, 3e-3
"""As shares of the diameter: the shortest edge that is checked for a concave boundary, and the depth to ignore."""


@dataclass(frozen=True)
class Area:
    vertices: Optimum
    base: complex
    interface: Interface
    tally: Tally


@dataclass(frozen=True, kw_only=True)
class BoundaryPoint:
    """The optimum in one direction: a warm start for nearby directions. A point from a batch has no `solution`."""

    direction: complex
    place: complex
    solution: Solution | None
    optimum: Optimum


@dataclass(frozen=True, kw_only=True)
class AreaSpec:
    interface: Interface
    spec: ProblemSpec
    n_points: int
    on_rays: bool

    @staticmethod
    def of(study: Study, case: Case, n_points: int, ext_grid: Any, directions: str, method: str) -> "AreaSpec":
        grid, spec = case.grid, study.spec(case, "losses", steps=None)
        method = option("method", method, AreaMethod)
        discrete_devices = len(grid.banks.place) + len(grid.taps.place) * spec.discrete_taps
        if method == "two_step" or (method == "auto" and grid.nodes * discrete_devices > _MOST_DIRECT):
            spec = replace(spec, as_milp=spec.model.uses_milp(study.backend, in_a_hurry=True), search_limits=_NEARBY)
        on_rays = option("directions", directions, AreaDirections) == "rays"
        n_points = count("n_points", n_points, 3, _MOST_POINTS)
        check_result_size(case, n_points, "n_points")
        study.warn_if_unlimited(case)
        warn_of_movable_off_load_taps(case.tables, grid.taps, "in operation")
        return AreaSpec(interface=Interface.of(case, ext_grid), spec=spec, n_points=n_points, on_rays=on_rays)

    def trace(self, grid: Grid, backend: Backend, earlier: list[BoundaryPoint]) -> Area:
        """`earlier` has the boundary points of the previous step, as warm starts. This step's points replace them."""
        tracer = _Tracer(self, grid, backend, earlier)
        vertices = tracer.rays() if self.on_rays else tracer.adaptive()
        earlier[:] = tracer.points
        joined = Optimum.joined([point.optimum for point in vertices])
        joined = replace(joined, warnings=(*joined.warnings, *tracer.warnings))
        return Area(joined, tracer.centre.place, self.interface, backend.tally)


class _Tracer:
    """From the least-loss point, maximise the exchange in one direction after another, or in batches if large."""

    def __init__(self, area_spec: AreaSpec, grid: Grid, backend: Backend, earlier: list[BoundaryPoint]) -> None:
        self.area_spec, self.grid, self.backend, self.earlier = area_spec, grid, backend, earlier
        self.centre = self._boundary_point(0j, *build_as_operated(grid, area_spec.spec, backend))
        self.points: list[BoundaryPoint] = []
        self.warnings: list[str] = []
        self.tolerance = _SAME_POINT * grid.sizes.total
        copies = np.zeros(area_spec.n_points, complex)
        self.in_batches = grid.controllers is None and batches_take(*self._as_steps(copies, copies, False), backend)

    def _boundary_point(self, direction: complex, problem: Problem, solution: Solution) -> BoundaryPoint:
        optimum = optimum_or_error(problem, solution, self.backend)
        return BoundaryPoint(
            direction=direction,
            place=complex(self.area_spec.interface.reached(optimum.points)[0]),
            solution=solution,
            optimum=optimum,
        )

    def _pushing(self, origins: Array, directions: Array, on_ray: bool) -> ProblemSpec:
        push = Push(interface=self.area_spec.interface, base=origins, direction=directions, on_ray=on_ray)
        return replace(self.area_spec.spec, weights={}, price=1.0, priced=False, extend=push)

    def _as_steps(self, origins: Array, directions: Array, on_ray: bool) -> tuple[Grid, ProblemSpec]:
        """Each direction as an independent step of a horizon in which nothing else changes."""
        spec = replace(self._pushing(origins, directions, on_ray), steps=pd.RangeIndex(len(directions)), moves="free")
        return self.grid.sample(np.zeros(len(directions), np.intp)), spec

    def _push_together(self, directions: Array, relaxed: bool = False) -> list[BoundaryPoint | None]:
        """None for a direction that the interior point driver could not solve."""
        origins, rows = np.full(len(directions), self.centre.place), np.arange(len(directions))
        grid, spec = self._as_steps(origins, directions, self.area_spec.on_rays)
        return self._points_of(BatchOptima.of(grid, spec, rows, self.backend, relaxed=relaxed), directions)

    def _add_at_known_positions(self, directions: Array) -> None:
        """Solve each direction with taps and banks fixed as at the furthest point so far, which needs no search."""
        if self.backend.out_of_time:
            return
        furthest = [self.points[number] for number in (_places(self.points)[:, None] / directions).real.argmax(axis=0)]
        positions = np.vstack(
            [np.hstack((own.optimum.points["taps"], own.optimum.points["banks"])) for own in furthest]
        )
        grid, spec = self._as_steps(np.full(len(directions), self.centre.place), directions, on_ray=False)
        found = BatchOptima.at_positions(grid, spec, positions, self.backend)
        self.points += filter(None, self._points_of(found, directions))

    def _points_of(self, found: BatchOptima, directions: Array) -> list[BoundaryPoint | None]:
        points: list[BoundaryPoint | None] = [None] * len(directions)
        for row in np.flatnonzero(found.solved):
            optimum = found.optimum(slice(row, row + 1))
            place = complex(self.area_spec.interface.reached(optimum.points)[0])
            points[row] = BoundaryPoint(direction=complex(directions[row]), place=place, solution=None, optimum=optimum)
        return points

    def _push(self, origin: complex, direction: complex, on_ray: bool) -> BoundaryPoint | None:
        starts = [point for point in (*self.earlier, *self.points) if point.solution is not None]
        near = min(starts or [self.centre], key=lambda point: abs(point.direction - direction))
        spec = self._pushing(np.array([origin]), np.array([direction]), on_ray)
        spec = replace(spec, model=spec.model.resumed(near.optimum.figures))
        for start in (near, self.centre):
            assert start.solution is not None
            problem, found = build_as_operated(
                self.grid, spec, self.backend, Solution(status="optimal", x=start.solution.x), start.optimum.points
            )
            if found.status == "time_limit" and self._has_outline():
                self.warnings.append(
                    f"time_limit_s ran out after {len(self.points)} directions: the area may be too small"
                )
                return None
            if found.status in ("optimal", "time_limit", "unbounded"):
                return self._boundary_point(direction, problem, found)
        return None

    def _has_outline(self) -> bool:
        """Whether time has run out, but enough directions are known to return an area."""
        return self.backend.out_of_time and len(self.points) >= min(4, self.area_spec.n_points - 1)

    def _sweep(self, directions: Array) -> None:
        """Find a boundary point in each direction. Those that a batch fails on are retried singly, time permitting."""
        length = _MOST_AT_ONCE if self.in_batches else 1
        for first in range(0, len(directions), length):
            some = directions[first : first + length]
            together = self.in_batches and not self.backend.out_of_time
            found = self._push_together(some) if together else [None] * len(some)
            self.points += filter(None, found)
            for direction in (own for own, point in zip(some.tolist(), found, strict=True) if point is None):
                if not self._keep(direction, self._push(self.centre.place, direction, self.area_spec.on_rays)):
                    return

    def _keep(self, direction: complex, point: BoundaryPoint | None) -> bool:
        """Store the point, or the base point if the solve failed. Return whether there is time to go on."""
        if point is None and self._has_outline():
            return False
        if point is None:
            self.warnings.append(
                "some directions found no dispatch beyond the base point, so the area may be too small"
            )
        self.points.append(point or replace(self.centre, direction=direction))
        return True

    def rays(self) -> list[BoundaryPoint]:
        turns = np.arange(self.area_spec.n_points) / self.area_spec.n_points
        if self.backend.deadline < np.inf:
            # Far apart at first, so that the rays which there is time for still go all the way round.
            turns = turns[sorted(range(len(turns)), key=lambda ray: f"{ray:020b}"[::-1])]
        self._sweep(np.exp(2j * np.pi * turns))
        self.points.sort(key=lambda point: np.angle(point.direction) % (2 * np.pi))
        moved = np.abs(_places(self.points) - self.centre.place).max() > self.tolerance
        return self.points if moved else [self.centre]

    def _grow_outline(self, points: list[BoundaryPoint], add: Callable[[Array], None]) -> list[BoundaryPoint]:
        """Push where the most area can be gained, until there are enough corners. `add` extends `points`."""
        wanted = self.area_spec.n_points
        while True:
            known = [*points, self.centre]
            corners = [known[i] for i in polygon.hull(_places(known), self.tolerance)]
            directions, tried = np.array([point.direction for point in points]), len(points)
            most = _LANES if self.in_batches else 1
            normals = polygon.most_promising(_places(corners), directions, self.tolerance, most)
            if not len(normals) or len(corners) >= wanted or tried >= 2 * wanted:
                return corners
            add(normals)
            if len(points) == tried:  # Time has run out.
                return corners

    def _directions_of_relaxed_area(self) -> Array:
        """Step 1 of Algorithm 2, for the whole outline: the corners' directions with continuous taps and banks."""
        points: list[BoundaryPoint] = []

        def add(directions: Array) -> None:
            if not self.backend.out_of_time:
                points.extend(filter(None, self._push_together(directions, relaxed=True)))

        add(_COMPASS)
        if len(points) < len(_COMPASS):
            return _COMPASS
        corners = _pruned(self._grow_outline(points, add), self.area_spec.n_points)
        return np.array([corner.direction for corner in corners if corner is not self.centre])

    def adaptive(self) -> list[BoundaryPoint]:
        spec = self.area_spec.spec
        if self.in_batches and spec.search_limits == _NEARBY and has_discrete_positions(self.grid, spec):
            if self.backend.deadline < np.inf:  # So that there is an outline, whenever time runs out.
                self._sweep(_COMPASS[:4])
            # A search for discrete positions takes many rounds, so all directions share them in one batch.
            self._sweep(self._directions_of_relaxed_area())
            # With discrete positions a few of those corners fall inside the outline. Others take their place.
            return _pruned(self._grow_outline(self.points, self._add_at_known_positions), self.area_spec.n_points)
        self._sweep(_COMPASS if self.in_batches else _COMPASS[:4])
        corners = self._grow_outline(self.points, self._sweep)
        # A short search for discrete positions can stop well inside the area, which would look like a concave edge.
        if len(corners) > 2 and self.area_spec.spec.search_limits != _NEARBY:
            diameter = float(np.abs(_places(corners)[:, None] - _places(corners)).max())
            edges = zip(corners, corners[1:] + corners[:1], strict=True)
            corners = [point for start, end in edges for point in (start, *self._dent(start, end, diameter))]
        return _pruned(corners, self.area_spec.n_points)

    def _dent(self, start: BoundaryPoint, end: BoundaryPoint, diameter: float) -> list[BoundaryPoint]:
        """Losses can bend a long side inward. Find points on it until the chords between them are close enough."""
        edge, middle = end.place - start.place, (start.place + end.place) / 2
        if abs(edge) < _LONG_EDGE * diameter:
            return []
        point = self._push(middle, -1j * edge / abs(edge), True)
        depth = 0.0 if point is None else ((middle - point.place) / point.direction).real / diameter
        if point is None or not _DENT < depth < _LONG_EDGE:
            return []
        # Halving a chord quarters its distance from the curve.
        return (
            [point]
            if depth < 4 * _DENT
            else [*self._dent(start, point, diameter), point, *self._dent(point, end, diameter)]
        )


def _pruned(corners: list[BoundaryPoint], most: int) -> list[BoundaryPoint]:
    corners = list(corners)
    while len(corners) > most:
        del corners[polygon.least_needed(_places(corners))]
    return corners


def _places(points: list[BoundaryPoint]) -> Array:
    return np.array([point.place for point in points])


def trace_steps(shared: tuple[Grid, AreaSpec], steps: range, clock: Backend) -> list[Area | Failure]:
    """Each step starts its directions from those of the step before."""
    (grid, area_spec), earlier = shared, list[BoundaryPoint]()
    windows = [grid.window(slice(step, step + 1)) for step in steps]
    return Workers(1, False).map(
        lambda _, own, backend: area_spec.trace(own, backend, earlier), None, windows, clock, "step"
    )
