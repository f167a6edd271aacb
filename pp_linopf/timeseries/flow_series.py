"""A horizon with nothing to optimise: its power flows, and the limits that they violate."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_linopf.arrays import pieces
from pp_linopf.control.flows import operated_horizon
from pp_linopf.errors import Failure
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import LimitState, infeasible, states_beyond, violation_table
from pp_linopf.opf.methods import compiled_power_flow
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.powerflow.power_flows import PowerFlows, all_flows
from pp_linopf.solvers.backend import Backend
from pp_linopf.work.workers import Workers, progress_bar

_STEPS_PER_PIECE = 2048
"""The steps in one piece of work for a worker, a progress bar or a time limit. A multiple of the kernels' chunk."""


def flows_over_time(
    grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers, most_failures: float = np.inf
) -> tuple[PowerFlows, dict[int, Failure]]:
    """The power flows, and by its number the reason for each step that has none."""
    if grid.controllers is not None:  # Each step needs the one before, so workers cannot share them.
        with progress_bar(workers.progress, grid.steps, "step") as bar:
            return operated_horizon(grid, spec, backend, most_failures, bar.update)
    is_unwatched = workers.n_jobs == 1 and backend.seconds_left == np.inf and not workers.progress
    if is_unwatched and compiled_power_flow(grid, spec.model, backend) is not None:
        return all_flows(grid, spec, backend, most_failures)  # Faster than splitting and joining pieces.
    blocks = pieces(grid.steps, _STEPS_PER_PIECE)
    parts: list[PowerFlows] = []
    failures: dict[int, Failure] = {}
    outcomes = workers.map(_solve_piece, (grid, spec, most_failures), blocks, backend, "block")
    for piece, found in zip(blocks, outcomes, strict=True):
        if not isinstance(found, tuple):
            part = grid.window(piece)
            found = PowerFlows.unsolved(part), dict.fromkeys(range(part.steps), found)
        parts.append(found[0])
        failures |= {piece.start + step: failure for step, failure in found[1].items()}
    return PowerFlows.joined(parts), failures


def _solve_piece(
    shared: tuple[Grid, ProblemSpec, float], steps: slice, backend: Backend
) -> tuple[PowerFlows, dict[int, Failure]]:
    grid, spec, most_failures = shared
    assert spec.steps is not None
    return all_flows(grid.window(steps), replace(spec, steps=spec.steps[steps]), backend, most_failures)


def by_label(failures: dict[int, Failure], steps: pd.Index) -> dict[Hashable, Failure]:
    order = sorted(failures)
    return {label: failures[step] for label, step in zip(steps[order].tolist(), order, strict=True)}


def infeasible_steps(grid: Grid, points: OperatingPoints, steps: pd.Index) -> dict[int, Failure]:
    """For each step that breaks a limit, the error that an optimisation would give."""
    by_step: dict[int, list[LimitState]] = {}
    for state in states_beyond(flow_limits(grid), points, grid.steps):
        by_step.setdefault(state.step or 0, []).append(state)
    return {step: infeasible(violation_table(states, steps)) for step, states in by_step.items()}
