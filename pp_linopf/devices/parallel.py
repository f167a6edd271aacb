"""Transformers in parallel move together, so that no current circulates between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.program.expr import Expr


@dataclass(frozen=True)
class Tie:
    """For two taps: `low <= weights . positions <= high`."""

    taps: list[int]
    weights: Array
    low: float
    high: float


def tie_parallel_taps(builder: ProgramBuilder, position: Expr, whole: bool) -> None:
    for tie in parallel_ties(builder.grid, whole):
        difference = (position[:, None, tie.taps] * tie.weights).total()
        builder.program.constrain("parallel_taps", difference, tie.low, tie.high)


def parallel_ties(grid: Grid, whole: bool) -> Iterator[Tie]:
    """Keep each tap's ratio, or its angle if it has no other effect, equal to that of the first in its group.

    With discrete positions and unequal steps, equal means within half of the larger step.
    """
    taps, branches = grid.taps, grid.branches
    terminals = _terminals(grid)
    own = [terminals.pop((element, label)) for element, label in zip(taps.element, taps.labels, strict=True)]
    sign = np.where(taps.at_end, -1.0, 1.0)
    present = np.log(branches.ratio_start / branches.ratio_end)[0, taps.place] + 1j * branches.tap_shift[0, taps.place]
    middle = (taps.low + taps.high) / 2
    below, centre, above, now = sign * np.log(taps.law(np.array([middle - 0.5, middle, middle + 0.5, taps.position])))
    slope, centre = above - below, present + centre - now
    for tap, nodes in enumerate(own):
        name = f"{taps.element[tap]} {taps.labels[tap]}"
        for (element, label), others in terminals.items():
            if len(nodes & others) > 1:
                warn(
                    f"{name} is controllable but the parallel {element} {label} is not: their taps may diverge. "
                    "Make both controllable, or neither"
                )
        leader = next((other for other in range(tap) if len(nodes & own[other]) > 1), None)
        if leader is None:
            continue
        pair = [leader, tap]
        part = np.real if (np.abs(slope[pair].real) > 0.1 * np.abs(slope[pair])).all() else np.imag
        steps, ends = part(slope[pair]), part(centre[pair])
        places = taps.place[pair]
        alike = (
            branches.start[places[0]] == branches.start[places[1]] or branches.end[places[0]] == branches.end[places[1]]
        )
        if not alike or not np.abs(steps).min() > 1e-9:
            warn(
                f"{name} is parallel to one with another kind of tap changer: their taps are not tied together. Hold "
                "one of them to silence this"
            )
            continue
        steps, apart = steps / np.abs(steps).max(), (ends[0] - ends[1]) / np.abs(steps).max()
        tolerance = 0.5 if whole else 0.0
        if np.abs(steps).min() > 1 - 1e-9:
            steps, tolerance = np.sign(steps), 0.0
        target = steps @ (middle[pair] * [1, -1]) - apart
        target = np.round(target) if whole and not tolerance else target
        yield Tie(pair, steps * [1, -1], target - tolerance, target + tolerance)


def _terminals(grid: Grid) -> dict[tuple[str, object], set[int]]:
    """The nodes of each transformer that has a free tap or touches one that has."""
    branches = grid.branches
    is_trafo = (branches.element == "trafo") | (branches.element == "trafo3w")
    near = np.zeros(grid.nodes, bool)
    near[branches.start[grid.taps.place]] = near[branches.end[grid.taps.place]] = True
    touching = near[branches.start] & near[branches.end] | (branches.element == "trafo3w")
    terminals: dict[tuple[str, object], set[int]] = {}
    for branch in np.flatnonzero(is_trafo & touching):
        key = branches.element[branch], branches.labels[branch]
        terminals.setdefault(key, set()).update((branches.start[branch], branches.end[branch]))
    return terminals
