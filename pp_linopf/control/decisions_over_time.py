"""Steps that are decided one by one, although the controllers carry their positions from each to the next."""

from collections.abc import Callable

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.flows import settle_horizon
from pp_linopf.control.loop import CONVERGED, Flow
from pp_linopf.errors import SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.solvers.backend import Backend

_MOST_SWEEPS = 300
"""Each sweep makes at least one more step of every congested period final, and those seldom last for days."""

_SAME_OUTPUT = 1e-4
"""Outputs that differ by less than this share of their typical size count as equal."""


def decide_until_starts_agree(
    dispatched: Callable[[], Grid], decide: Callable[[Array, Array], Array], backend: Backend, flow: Flow | None = None
) -> None:
    """Decide all steps from guessed starts, follow the controllers through them, and decide again where that differs.

    `dispatched` gives the horizon as it is decided so far. `decide(steps, starts)` gets the starts of all steps, and
    returns the outputs at which those `steps` end, or NaN for one that fails.
    """
    grid = dispatched()
    assert grid.controllers is not None
    wiring, stale = grid.controllers.wiring, np.arange(grid.steps)
    compared = np.arange(len(wiring.outputs)) if wiring.depends_on_path else wiring.discrete_slots
    used, ends = np.zeros((2, grid.steps, len(wiring.outputs)))
    for sweep in range(_MOST_SWEEPS):
        control = settle_horizon(dispatched() if sweep else grid, backend, flow=flow)
        if sweep:
            reached = np.where((control.status == CONVERGED)[:, None], control.outputs, np.inf)
            differs = np.fmax(np.abs(control.before - used), np.abs(reached - ends)) > _SAME_OUTPUT * wiring.size
            stale = np.flatnonzero(differs[:, compared].any(axis=1))
        if not len(stale):
            return
        used[stale], ends[stale] = control.before[stale], decide(stale, control.before)
    raise SolverFailed(f"no curtailment was found that {wiring.names(wiring.written)} follow from step to step")
