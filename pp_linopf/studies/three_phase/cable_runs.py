"""Solving a three-phase horizon on its merged cable runs, and filling in the buses and sections between."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.cable_runs import CableRuns
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE, VM_UNIT
from pp_linopf.models.three_phase import TO_PHASES
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum

Solve = Callable[[Grid, ProblemSpec], Optimum]


def solve_on_cable_runs(solve: Solve, grid: Grid, spec: ProblemSpec) -> Optimum:
    """Voltages inside a run nearly always lie between its ends'. A bus that breaks a limit is kept in a new solve."""
    if spec.extra_constraints is not None or "voltage_deviation" in spec.weights:  # These need every bus.
        return solve(grid, spec)
    watched = np.zeros(grid.nodes, bool)
    while True:
        runs = CableRuns(grid, watched)
        if runs.kept.all() or not len(runs.stand_ins):
            return solve(grid, spec)
        optimum = solve(runs.merged, spec)
        points = _filled_in(grid, runs, optimum.points)
        overlooked = _breaks_a_limit(grid, points) & ~runs.kept
        if not (overlooked.any() and spec.model.enforces_limits):
            return replace(optimum, points=points)
        watched |= overlooked


def _filled_in(grid: Grid, runs: CableRuns, points: OperatingPoints) -> OperatingPoints:
    """Arrays are steps x items x sequences. A bus that was merged away has no price."""
    at_kept, into_start, into_end = (
        points[key] @ TO_PHASES.conj() / 3 for key in ("v_abc", "i_start_abc", "i_end_abc")
    )
    turned = np.where(runs.run >= 0, runs.along * runs.along[runs.stand_ins][runs.run], 0.0)[:, None]
    currents = into_start[:, runs.run] * turned, into_end[:, runs.run] * turned
    outward = currents[0][:, runs.feeder] * runs.along[runs.feeder, None]
    number = (np.cumsum(runs.kept) - 1)[runs.anchor]
    voltage = at_kept[:, number] - runs.drop * outward
    ends = grid.branches.start, grid.branches.end
    s_start, s_end = ((voltage[:, node] * own.conj()).sum(axis=-1) for node, own in zip(ends, currents, strict=True))
    filled = {
        "vm": np.abs(voltage[..., 1]),
        "va": np.angle(voltage[..., 1]),
        "s_start": s_start,
        "s_end": s_end,
        "price": np.where(runs.kept, points["price"][:, number], complex(np.nan, np.nan)),
        "v_abc": voltage @ TO_PHASES.T,
        "unbalance": np.abs(voltage[..., 2]) / np.abs(voltage[..., 1]),
        "i_start_abc": currents[0] @ TO_PHASES.T,
        "i_end_abc": currents[1] @ TO_PHASES.T,
    }
    return OperatingPoints({**points.arrays, **filled})


def _breaks_a_limit(grid: Grid, points: OperatingPoints) -> Array:
    assert grid.phases is not None
    buses = grid.buses
    vm, unbalance = np.abs(points["v_abc"][:, buses.node]), points["unbalance"][:, buses.node]
    excesses = buses.vm_min - vm.min(axis=-1), vm.max(axis=-1) - buses.vm_max, unbalance - grid.phases.max_unbalance
    return np.isin(np.arange(grid.nodes), buses.node[(np.array(excesses) > TOLERANCE * VM_UNIT).any(axis=(0, 1))])
