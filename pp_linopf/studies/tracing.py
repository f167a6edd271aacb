"""Tracing the outline of one capability area."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arguments import choice, count
from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.reading.network import Reading
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.rounding import Effort
from pp_linopf.solvers.sequential import Solution
from pp_linopf.studies import outline
from pp_linopf.studies.exchange import Interface, Push
from pp_linopf.studies.problem import Problem, Recipe
from pp_linopf.studies.solving import Outcome, conclude, settle
from pp_linopf.studies.study import Study, check_result_size

_MOST_DIRECT = 1000
"""`method="auto"` solves the integer problem directly up to this product of nodes and whole positions."""

_NEARBY = Effort(nodes=20, gap=1e-2)
"""Algorithm 2: any whole point within 1 % of the relaxed one will do."""

_MOST_POINTS = 100_000
"""Each point keeps a whole solution, and is compared with every other."""

_SAME_POINT = 1e-5
_LONG_EDGE, _DENT = 0.2, 3e-3
"""As shares of the diameter: which sides are checked for a dent, and how deep one may stay."""


@dataclass(frozen=True)
class Area:
    vertices: Outcome
    base: complex
    interface: Interface


@dataclass(frozen=True)
class Probe:
    """One direction's solve, from which a near direction can start."""

    direction: complex
    place: complex
    solution: Solution
    outcome: Outcome


@dataclass(frozen=True)
class Chart:
    interface: Interface
    recipe: Recipe
    n_points: int
    on_rays: bool

    @staticmethod
    def of(study: Study, reading: Reading, n_points: int, ext_grid: Any, directions: str, method: str) -> "Chart":
        grid, recipe = reading.grid, study.recipe(reading, "losses")
        method = choice("method", method, ("auto", "direct", "two_step"))
        wholes = len(grid.banks.place) + len(grid.taps.place) * recipe.whole_taps
        if method == "two_step" or (method == "auto" and grid.nodes * wholes > _MOST_DIRECT):
            recipe = replace(recipe, one_hot=recipe.model.solved_globally, effort=_NEARBY)
        on_rays = choice("directions", directions, ("adaptive", "rays")) == "rays"
        n_points = count("n_points", n_points, 3, _MOST_POINTS)
        check_result_size(reading, n_points, "n_points")
        study.warn_if_unlimited(reading)
        return Chart(Interface.of(reading, ext_grid), recipe, n_points, on_rays)

    def trace(self, grid: Grid, backend: Backend, earlier: list[Probe]) -> Area:
        """`earlier` has the probes of the step before, and is renewed for the next."""
        tracer = _Tracer(self, grid, backend, earlier)
        vertices = tracer.rays() if self.on_rays else tracer.adaptive()
        earlier[:] = tracer.probes
        joined = Outcome.joined([probe.outcome for probe in vertices])
        return Area(replace(joined, notes=(*joined.notes, *tracer.notes)), tracer.centre.place, self.interface)


class _Tracer:
    """From the least-loss point, push in one direction after another."""

    def __init__(self, chart: Chart, grid: Grid, backend: Backend, earlier: list[Probe]) -> None:
        self.chart, self.grid, self.backend, self.earlier = chart, grid, backend, earlier
        self.centre = self._probe(0j, *settle(grid, chart.recipe, backend))
        self.probes: list[Probe] = []
        self.notes: list[str] = []
        self.tolerance = _SAME_POINT * grid.sizes.total

    def _probe(self, direction: complex, problem: Problem, solution: Solution) -> Probe:
        outcome = conclude(problem, solution, self.backend)
        return Probe(direction, complex(self.chart.interface.reached(outcome.points)[0]), solution, outcome)

    def _push(self, origin: complex, direction: complex, on_ray: bool) -> Probe | None:
        chart = self.chart
        near = min([*self.earlier, *self.probes] or [self.centre], key=lambda probe: abs(probe.direction - direction))
        extend, model = (
            Push(chart.interface, origin, direction, on_ray),
            chart.recipe.model.resumed(near.outcome.figures),
        )
        recipe = replace(chart.recipe, weights={}, price=1.0, priced=False, extend=extend, model=model)
        for start in (near, self.centre):
            problem, found = settle(self.grid, recipe, self.backend, Solution("optimal", start.solution.x))
            if found.status == "time_limit" and self._has_outline():
                self.notes.append(
                    f"time_limit_s ran out after {len(self.probes)} directions: the area may be too small"
                )
                return None
            if found.status in ("optimal", "time_limit", "unbounded"):
                return self._probe(direction, problem, found)
        return None

    def _has_outline(self) -> bool:
        """Whether time has run out, but enough directions are known to return an area."""
        return self.backend.out_of_time and len(self.probes) >= min(4, self.chart.n_points - 1)

    def _sweep(self, directions: Iterable[complex]) -> None:
        for direction in directions:
            probe = self._push(self.centre.place, complex(direction), self.chart.on_rays)
            if probe is None and self._has_outline():
                return
            if probe is None:
                self.notes.append(
                    "some directions found no dispatch beyond the base point, so the area may be too small"
                )
            self.probes.append(probe or replace(self.centre, direction=complex(direction)))

    def rays(self) -> list[Probe]:
        turns = np.arange(self.chart.n_points) / self.chart.n_points
        if self.backend.deadline < np.inf:
            # Far apart at first, so that the rays which there is time for still go all the way round.
            turns = turns[sorted(range(len(turns)), key=lambda ray: f"{ray:020b}"[::-1])]
        self._sweep(np.exp(2j * np.pi * turns))
        self.probes = [self.probes[ray] for ray in np.argsort(turns[: len(self.probes)])]
        moved = np.abs(_places(self.probes) - self.centre.place).max() > self.tolerance
        return self.probes if moved else [self.centre]

    def adaptive(self) -> list[Probe]:
        wanted = self.chart.n_points
        self._sweep([1, 1j, -1, -1j])
        while True:
            known = [*self.probes, self.centre]
            corners = [known[i] for i in outline.hull(_places(known), self.tolerance)]
            directions = np.array([probe.direction for probe in self.probes])
            normal = outline.most_promising(_places(corners), directions, self.tolerance)
            if normal is None or len(corners) >= wanted or (tried := len(self.probes)) >= 2 * wanted:
                break
            self._sweep([normal])
            if len(self.probes) == tried:  # Time has run out.
                break
        # A short search for whole positions can stop well inside the area, which would pass for a dent.
        if len(corners) > 2 and self.chart.recipe.effort != _NEARBY:
            diameter = float(np.abs(_places(corners)[:, None] - _places(corners)).max())
            edges = zip(corners, corners[1:] + corners[:1], strict=True)
            corners = [probe for start, end in edges for probe in (start, *self._dent(start, end, diameter))]
        while len(corners) > wanted:
            del corners[outline.least_needed(_places(corners))]
        return corners

    def _dent(self, start: Probe, end: Probe, diameter: float) -> list[Probe]:
        """Losses can bend a long side inward. Find points on it until the chords between them are close enough."""
        edge, middle = end.place - start.place, (start.place + end.place) / 2
        if abs(edge) < _LONG_EDGE * diameter:
            return []
        probe = self._push(middle, -1j * edge / abs(edge), True)
        depth = 0.0 if probe is None else ((middle - probe.place) / probe.direction).real / diameter
        if probe is None or not _DENT < depth < _LONG_EDGE:
            return []
        # Halving a chord quarters its distance from the curve.
        return (
            [probe]
            if depth < 4 * _DENT
            else [*self._dent(start, probe, diameter), probe, *self._dent(probe, end, diameter)]
        )


def _places(probes: list[Probe]) -> Array:
    return np.array([probe.place for probe in probes])
