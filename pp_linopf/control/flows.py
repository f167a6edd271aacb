"""Power flows of a grid as it is operated. Without controllers, these are the plain ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.loop import COLLAPSED, CONVERGED, TOLERANCE, ControlState, Flow
from pp_linopf.control.over_time import settle_as_started
from pp_linopf.errors import Failure, OutOfTime, SolverFailed, collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OUTPUTS_BEFORE
from pp_linopf.grid.settings import with_outputs
from pp_linopf.models.base import Model
from pp_linopf.opf.methods import compiled_power_flow, kernels_ready
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum, solve
from pp_linopf.powerflow.power_flows import EXACT, PowerFlows, all_flows, quick_flows, sure_flows
from pp_linopf.solvers.backend import Backend

_OUTPUT_STEPS = 400_000
"""A block of steps has about this many outputs in all, which bounds the memory of a long horizon."""

_MOST_STEPS = 2048

_APPROXIMATE_TOLERANCE = 1e-5
"""The controllers' convergence tolerance where the power flows are only as accurate as a solver's tolerance."""


def exact_flow(backend: Backend) -> Flow:
    return partial(sure_flows, backend=backend)


def flows_at(grid: Grid, control: ControlState, flow: Flow) -> PowerFlows:
    """The power flows at the controllers' steady state. A step at which they did not converge is NaN."""
    flows = flow(with_outputs(grid, control.outputs))
    flows.points.arrays[OUTPUTS], flows.points.arrays[OUTPUTS_BEFORE] = control.outputs.copy(), control.before.copy()
    return flows.with_steps(np.flatnonzero(flows.solved & (control.status != CONVERGED)), None)


def operated_flows(grid: Grid, flow: Flow) -> PowerFlows:
    """The power flows once the controllers, if the grid has any, have converged."""
    return flow(grid) if grid.controllers is None else flows_at(grid, settle_as_started(grid, flow), flow)


def quickest_flow(backend: Backend) -> Flow:
    """Power flows by the compiled methods, which may fail near voltage collapse; without kernels, by `sure_flows`."""

    def flow(grid: Grid) -> PowerFlows:
        has_kernels = compiled_power_flow(grid, EXACT, backend) is not None or kernels_ready(backend)
        return quick_flows(grid, backend) if has_kernels else sure_flows(grid, backend)

    return flow


def settle_horizon(grid: Grid, backend: Backend, flow: Flow | None = None) -> ControlState:
    """Follow the controllers through all steps, each starting where the one before has left them."""
    control = _settle_while_there_is_time(grid, backend, flow or exact_flow(backend), TOLERANCE, int)
    if len(control.status) < grid.steps:
        raise OutOfTime("time_limit_s ran out before the controllers had been followed through the steps")
    return control


def _settle_while_there_is_time(
    grid: Grid, backend: Backend, flow: Flow, tolerance: float, tick: Callable[[int], object]
) -> ControlState:
    """Block by block. If time runs out, the result has fewer steps than the grid."""
    controllers = grid.controllers
    assert controllers is not None
    length = int(np.clip(_OUTPUT_STEPS // len(controllers.wiring.outputs), 1, _MOST_STEPS))
    parts: list[ControlState] = []
    start = controllers.start[:1]
    for first in range(0, grid.steps, length):
        if parts and backend.out_of_time:
            break
        block = started_from(grid.window(slice(first, first + length)), start, chained=True)
        parts.append(control := settle_as_started(block, flow, tolerance=tolerance))
        start = np.where(control.status[-1] == CONVERGED, control.outputs[-1:], control.before[-1:])
        tick(block.steps)
    return ControlState.plus(*parts)


def started_from(grid: Grid, start: Array | None = None, *, chained: bool) -> Grid:
    """The grid with another start for its controllers, if it has any."""
    if (controllers := grid.controllers) is None:
        return grid
    start = controllers.start if start is None else start
    return replace(grid, controllers=replace(controllers, start=start, chained=chained))


def with_starts_of_horizon(grid: Grid, backend: Backend) -> Grid:
    """For studies with independent steps: controllers start each step as in a time series run at the set points."""
    if grid.steps == 1 or not grid.has_memory:
        return grid
    with backend.overtime():
        control = settle_horizon(grid.at_set_points(), backend.with_defaults())
    return started_from(grid, control.before, chained=False)


def operated_horizon(
    grid: Grid, spec: ProblemSpec, backend: Backend, most_failures: float, tick: Callable[[int], object]
) -> tuple[PowerFlows, dict[int, Failure]]:
    """The power flows of a horizon, and by its number the reason for each step that has none."""
    assert grid.controllers is not None
    wiring = grid.controllers.wiring
    control = _settle_while_there_is_time(grid, backend, *_flow_of_model(grid, spec.model, backend), tick)
    done = len(control.status)
    failures: dict[int, Failure] = dict.fromkeys(range(done, grid.steps), OutOfTime())
    unconverged = np.flatnonzero(~np.isin(control.status, (CONVERGED, COLLAPSED)))
    failures |= {step: control.failure(wiring, step) for step in unconverged.tolist()}
    padded = control.rows(np.minimum(np.arange(grid.steps), done - 1))
    with backend.overtime():
        flows, collapses = all_flows(with_outputs(grid, padded.outputs), spec, backend, most_failures)
    flows.points.arrays[OUTPUTS], flows.points.arrays[OUTPUTS_BEFORE] = padded.outputs, padded.before
    for step in np.flatnonzero(flows.solved[:done] & (control.status == COLLAPSED)).tolist():
        failures[step] = SolverFailed("it is so near voltage collapse that the controllers could not be followed")
    return flows.with_steps(np.array(list(failures), np.intp), None), collapses | failures


def operated_power_flow(grid: Grid, spec: ProblemSpec, backend: Backend) -> Optimum:
    """One step, in which the controllers see the power flows of the model that `spec` has."""
    if grid.controllers is None:
        return solve(grid, spec, backend)
    with collecting_warnings():  # The last power flow is solved again, and gives its warnings then.
        control = _settle_while_there_is_time(grid, backend, *_flow_of_model(grid, spec.model, backend), int)
    if control.status[0] not in (CONVERGED, COLLAPSED):
        raise control.failure(grid.controllers.wiring, 0)
    optimum = solve(with_outputs(grid, control.outputs), spec, backend)
    if control.status[0] == COLLAPSED:
        raise SolverFailed("the net is so near voltage collapse that its controllers could not be followed")
    optimum.points.arrays[OUTPUTS], optimum.points.arrays[OUTPUTS_BEFORE] = control.outputs, control.before
    return optimum


def _flow_of_model(grid: Grid, model: Model, backend: Backend) -> tuple[Flow, float]:
    """The model's power flow function, and the tolerance to which controllers can converge on it."""
    is_sharp = model.exact or compiled_power_flow(grid, model, backend) is not None
    return partial(sure_flows, backend=backend, model=model), TOLERANCE if is_sharp else _APPROXIMATE_TOLERANCE
