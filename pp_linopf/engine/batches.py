"""Independent points: how they are grouped, and what happens to those that fail."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.violations import infeasible
from pp_linopf.engine.workers import Failure
from pp_linopf.errors import Infeasible, listed, warn
from pp_linopf.grid.data import Grid

_NODES_PER_PROGRAM = 600
"""Steps of a small net are solved together up to this size, since building a program would cost more than
solving it."""


def has_whole_positions(grid: Grid, spec: ProblemSpec) -> bool:
    return bool(len(grid.banks.place) or (len(grid.taps.place) and (spec.whole_taps or grid.tabulated_taps)))


def part_of(grid: Grid, spec: ProblemSpec, steps: slice | Array) -> tuple[Grid, ProblemSpec]:
    assert spec.steps is not None
    return grid.window(steps), spec.at_steps(np.arange(grid.steps)[steps])


def step_groups(grid: Grid, spec: ProblemSpec) -> list[slice]:
    """Steps are solved in groups, which spreads the cost of building a program; with whole positions, one by one."""
    size = 1 if has_whole_positions(grid, spec) or spec.extra_constraints else max(_NODES_PER_PROGRAM // grid.nodes, 1)
    return [slice(first, min(first + size, grid.steps)) for first in range(0, grid.steps, size)]


def report_failures(failures: Mapping[Hashable, Failure], total: int, skip: bool, what: str) -> pd.Series:
    """Raise, unless failures may be skipped and something is left. Return each failed point's message."""
    if failures and (not skip or len(failures) == total):
        broken = {
            label: error for label, error in failures.items() if isinstance(error, Infeasible) and len(error.violations)
        }
        label, first = next(iter(failures.items()))
        if what == "step" and len(broken) == len(failures) > 1:
            tables = [error.violations.assign(step=[label] * len(error.violations)) for label, error in broken.items()]
            raise infeasible(pd.concat(tables, ignore_index=True))
        if len(failures) < total and "time_limit_s" in str(first):
            raise type(first)(
                f"time_limit_s ran out at {what} {label}, with {total - len(failures)} of {total} solved. "
                "on_failure='skip' keeps those"
            )
        if f"{what}s {label}" not in str(first) and not str(first).startswith(f"{what} {label}: "):
            first.args = (f"{what} {label}: {first}",)
        raise first
    if failures:
        late = ". time_limit_s ran out" if any("time_limit_s" in str(error) for error in failures.values()) else ""
        warn(
            f"{len(failures)} of {total} failed and are NaN in the result, see its `failed`: "
            f"{what} {listed(failures)}{late}"
        )
    return pd.Series({label: str(error) for label, error in failures.items()}, dtype=object)
