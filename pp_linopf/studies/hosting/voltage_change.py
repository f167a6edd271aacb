"""The limit on how far a new plant may move any voltage.

It is about the moment after the plant comes or goes, before any tap or operator has reacted. So it is an ordinary pair
of voltage limits on a second grid, in which everything stands as it does without the plant.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import Connections
from pp_linopf.control.flows import settle_horizon
from pp_linopf.errors import SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import PHASE_VOLTAGES
from pp_linopf.grid.settings import with_outputs
from pp_linopf.limits.relaxing import lifted_at
from pp_linopf.limits.violations import LimitState
from pp_linopf.powerflow.power_flows import sure_flows
from pp_linopf.solvers.backend import Backend

LIMIT = "max_vm_change_pu"

_NUDGE = 1e-4
"""As a share of a connection's first estimate."""

_MOST_HALVINGS = 30
_LEAST_PUSH = 1e-3


def held_still(connections: Connections, most_change: float, backend: Backend) -> Connections:
    held = replace(connections, grid=with_change_as_limit(connections.grid, most_change, backend))
    vars(held)["estimate"] = connections.estimate
    return held


def with_change_as_limit(grid: Grid, most_change: float, backend: Backend) -> Grid:
    """With the controllers' outputs fixed, and no limits but a band around each voltage as it is now."""
    grid, exact = grid.at_set_points(), backend.with_defaults()
    if grid.controllers is not None:
        with exact.overtime():
            grid = with_outputs(grid, settle_horizon(grid, exact).outputs)
    flows = sure_flows(grid, exact)
    if not flows.solved.all():
        raise SolverFailed(f"{LIMIT} needs the power flow at the net's set points, and not every step has one")
    vm, grid = flows.points["vm"][:, grid.buses.node], lifted_at(grid, np.ones(grid.nodes, bool))
    if grid.phases is not None:
        before = {name: flows.points[name] for name in PHASE_VOLTAGES}
        vm, grid = np.ones((1, len(grid.buses.node))), replace(grid, phases=replace(grid.phases, vm_before=before))
    buses = replace(grid.buses, vm_min=vm - most_change, vm_max=np.minimum(vm + most_change, 1.99))
    return replace(grid, buses=buses)


def as_change(stop: LimitState) -> LimitState:
    return stop._replace(limit=LIMIT) if stop.limit.endswith("_vm_pu") else stop


class Tangents(NamedTuple):
    """The linearised change at `steps`: `by_output @ outputs + by_size @ sizes <= most`. `stops` name the limits."""

    steps: Array
    by_output: Array
    by_size: Array
    most: Array
    stops: list[LimitState]


def excess_of_change(held: Connections, steps: Array, size: Array, output: Array, backend: Backend) -> Array:
    """Steps x limits."""
    grid = held.fixed(steps, size, output)
    return held.excesses(grid, held.flows(grid, backend))


def tangents_at(
    held: Connections, steps: Array, columns: Array, size: Array, output: Array, backend: Backend
) -> Tangents:
    """Linearise one limit at each of `steps`. The size has its own sensitivity where it sets the reactive power."""
    count, nudge = len(held.buses), np.tile(_NUDGE * held.estimate, 2)
    here = np.hstack((output, size * np.ones(output.shape)))
    moves = np.vstack((np.zeros(2 * count), np.diag(nudge)))
    if not held.plant.allowance:  # Output and size then move as one, and a curve over P must not be left.
        moves = moves * (np.arange(2 * count) >= count)
    tried, rows = (here[:, None] + moves).reshape(-1, 2 * count), np.repeat(steps, len(moves))
    outputs = tried[:, :count] if held.plant.allowance else tried[:, count:] * held.plant.shape_at(rows)
    excess = excess_of_change(held, rows, tried[:, count:], outputs, backend)
    own = excess[np.arange(len(rows)), np.repeat(columns, len(moves))].reshape(len(steps), -1)
    sensitivities, labels = (own[:, 1:] - own[:, :1]) / nudge, held.grid.buses.labels
    stops = [
        LimitState("bus", labels[column % len(labels)], LIMIT, 0.0, 0.0, int(step), float(value), 1.0)
        for step, column, value in zip(steps, columns, own[:, 0], strict=True)
    ]
    most = (sensitivities * here).sum(axis=1) - own[:, 0]
    return Tangents(steps, sensitivities[:, :count], sensitivities[:, count:], most, stops)


class ChangeCuts:
    """Cutting planes for the voltage change: each limit that an optimum has broken, linearised anew at each optimum."""

    def __init__(self, held: Connections, backend: Backend) -> None:
        self.held, self.backend = held, backend.with_defaults()
        self.tangents: Tangents | None = None
        self._watched: dict[tuple[int, int], None] = {}

    def update(self, size: Array, output: Array, tolerance: float) -> bool:
        """Linearise at this optimum, and return whether it can be accepted. `output` is for every step."""
        every = np.arange(len(output))
        has_flows = True
        for _ in range(_MOST_HALVINGS):
            excess = excess_of_change(self.held, every, size[None], output, self.backend)
            if not np.isnan(excess).any():
                break
            size, output, has_flows = size / 2, output / 2, False
        else:
            raise SolverFailed(f"the power flows for {LIMIT} have no solution, or time_limit_s ran out")
        worst, last = excess.max(axis=1), self.tangents
        broken = np.argsort(-worst)[: np.count_nonzero(worst > tolerance)][: None if self.held.plant.allowance else 4]
        # A cut that binds while its true limit does not was linearised too far away.
        is_loose = last is not None and any(
            by_output @ output[step] + by_size @ size > most - tolerance and excess[step, column] < -tolerance
            for (step, column), by_output, by_size, most in zip(self._watched, *last[1:4], strict=True)
        )
        self._watched |= {(int(step), int(excess[step].argmax())): None for step in broken}
        if not (has_flows or self._watched):
            self._watched[int(worst.argmax()), int(excess[worst.argmax()].argmax())] = None
        if self._watched:
            steps, columns = np.array(list(self._watched)).T
            self.tangents = tangents_at(self.held, steps, columns, size, output[steps], self.backend)
        return has_flows and not (len(broken) or is_loose)

    def reached(self, bus: int, tolerance: float) -> LimitState | None:
        """Of the binding limits, the one that is most sensitive to this bus."""
        if (last := self.tangents) is None:
            return None
        is_reached = np.array([stop.excess > -tolerance for stop in last.stops])
        sensitivities = np.maximum(last.by_output, last.by_size)
        push = is_reached * sensitivities[:, bus] / np.maximum(np.abs(sensitivities).max(axis=1), 1e-300)
        return last.stops[push.argmax()] if push.max() > _LEAST_PUSH else None
