"""Some steps of a horizon as a problem of their own."""

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.grid.data import Grid
from pp_linopf.opf.methods import has_discrete_positions
from pp_linopf.opf.problem import ProblemSpec

_NODES_PER_PROGRAM = 600
"""Steps of a small net share one program up to this many nodes, since building it costs more than solving it."""


def part_of(grid: Grid, spec: ProblemSpec, steps: slice | Array) -> tuple[Grid, ProblemSpec]:
    assert spec.steps is not None
    return grid.window(steps), spec.at_steps(np.arange(grid.steps)[steps])


def step_groups(grid: Grid, spec: ProblemSpec) -> list[slice]:
    """Groups of steps that share the cost of building a program. With discrete positions, each step is on its own."""
    size = (
        1 if has_discrete_positions(grid, spec) or spec.extra_constraints else max(_NODES_PER_PROGRAM // grid.nodes, 1)
    )
    return pieces(grid.steps, size)
