"""Steps that nothing couples: as power flows, in batches of the interior point driver, or a few at a time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pp_linopf.arrays import Array, pieces, runs_of
from pp_linopf.control.flows import started_from
from pp_linopf.control.regimes import Replay, in_regime
from pp_linopf.devices.objective import objective_of_flows
from pp_linopf.devices.storage import given_energy
from pp_linopf.errors import Failure, Infeasible, OutOfTime, SolverFailed, collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OBJECTIVE, OUTPUTS_BEFORE
from pp_linopf.opf import batched
from pp_linopf.opf.methods import batches_take, has_discrete_positions, is_large, kernels_ready, power_flows_take
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum, solve
from pp_linopf.opf.step_groups import part_of, step_groups
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.rounding import gap_base
from pp_linopf.timeseries.flow_series import by_label, flows_over_time, infeasible_steps
from pp_linopf.timeseries.positions.branch_and_bound import own_optima
from pp_linopf.timeseries.positions.devices import Devices
from pp_linopf.work.failures import raise_unless_skipped
from pp_linopf.work.workers import Workers

_BATCHES_PER_SEARCH = 4
"""With discrete positions, this many batches are searched at once, since the last rounds have few open branches."""


def solve_independent_steps(
    grid: Grid,
    spec: ProblemSpec,
    backend: Backend,
    workers: Workers,
    skip: bool,
    optimise: Callable[..., Optimum] | None = None,
) -> Optimum:
    """Solve as power flows if nothing is controllable, and otherwise by `optimise`, if that is given."""
    # Weights change no step's optimum. So the steps are solved without them, even those that count for nothing.
    plain = grid.without_time_coupling().weighted(None)
    spec = replace(spec, objective_by_step=spec.objective_by_step or grid.weights is not None)
    as_flows = grid.phases is None and is_large(grid) and power_flows_take(plain, spec, backend)
    optimum = (_as_power_flows if as_flows else optimise or _optimised)(plain, spec, backend, workers, skip)
    if grid.weights is not None:
        objective = float(np.nansum(optimum.points[OBJECTIVE] * grid.counts))
        shortfall = optimum.gap * optimum.gap_base * grid.counts.max()  # At most: it is not known by step.
        base = max(abs(objective), optimum.gap_base * grid.mean_weight)
        optimum = replace(optimum, objective=objective, gap=shortfall and shortfall / base, gap_base=base)
    if "storage" in grid.stores:
        optimum.points.arrays["energy"] = given_energy(grid, "storage")
    return optimum


def _as_power_flows(grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers, skip: bool) -> Optimum:
    assert spec.steps is not None
    flows, failures = flows_over_time(grid, spec, backend, workers)
    broken = infeasible_steps(grid, flows.points, spec.steps)
    raise_unless_skipped(failed := by_label(failures | broken, spec.steps), grid.steps, skip)
    flows = flows.with_steps(np.array(list(broken), np.intp), None)
    flows.points.arrays["price"] = partial(_prices, grid, spec, flows)  # type: ignore[assignment]
    objective = objective_of_flows(grid, spec.weights, flows.points.arrays)
    if spec.objective_by_step:
        flows.points.arrays[OBJECTIVE] = objective
    return Optimum(points=flows.points, objective=float(objective[flows.solved].sum()), failures=failed)


def _prices(grid: Grid, spec: ProblemSpec, flows: PowerFlows) -> Array:
    """The nodal prices. They need an optimisation, ten times as slow as the power flows, and are found on demand."""
    prices = np.full((grid.steps, grid.nodes), complex(np.nan, np.nan))
    solved = flows.solved
    part, its_spec = part_of(grid, replace(spec, limited=False), np.flatnonzero(solved))
    if part.controllers is not None:
        started = started_from(part, flows.points[OUTPUTS_BEFORE][solved], chained=False)
        part = in_regime(part, Replay.of(started, None, Backend()).regime(banded=False))
    with collecting_warnings():
        prices[solved] = _optimised(part, its_spec, Backend(), Workers(1, False), skip=True).points["price"]
    return prices


def _optimised(grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers, skip: bool) -> Optimum:
    return joined_or_reported(optimised_parts(grid, spec, backend, workers), spec, skip)


def optimised_parts(grid: Grid, spec: ProblemSpec, backend: Backend, workers: Workers) -> list[Optimum | Failure]:
    """In order: an optimum for each run of steps, and a failure for each single step that has none."""
    if batches_take(grid, spec, backend):
        length = batched.batch_length(grid) * (_BATCHES_PER_SEARCH if has_discrete_positions(grid, spec) else 1)
        work, groups = _solve_batch, pieces(grid.steps, length)
    else:
        work, groups = _solve_group, step_groups(grid, spec)
    unit = "step" if len(groups) == grid.steps else "group of steps"
    return workers.map_groups(work, (grid, spec), groups, backend, unit)


def joined_or_reported(parts: list[Optimum | Failure], spec: ProblemSpec, skip: bool) -> Optimum:
    assert spec.steps is not None
    starts = np.cumsum([0, *(len(part.points) if isinstance(part, Optimum) else 1 for part in parts)])
    labels = spec.steps.tolist()
    failures: dict[Hashable, Failure] = {
        labels[first]: part for first, part in zip(starts, parts, strict=False) if not isinstance(part, Optimum)
    }
    raise_unless_skipped(failures, len(labels), skip)
    blank = next(part for part in parts if isinstance(part, Optimum)).blank()
    joined = Optimum.in_sequence([part if isinstance(part, Optimum) else blank for part in parts])
    return replace(joined, failures=failures)


def _solve_sequentially(grid: Grid, spec: ProblemSpec, steps: slice, backend: Backend) -> Optimum | Failure:
    if backend.out_of_time:
        return OutOfTime()
    try:
        return solve(*part_of(grid, spec, steps), backend)
    except (Infeasible, SolverFailed) as error:
        return error


def _solve_group(shared: tuple[Grid, ProblemSpec], batch: slice, backend: Backend) -> list[Optimum | Failure]:
    """A group that fails is solved again step by step, to tell the bad steps from the good."""
    optimum = _solve_sequentially(*shared, batch, backend)
    if isinstance(optimum, Optimum) or batch.stop - batch.start == 1:
        return [optimum]
    return [_solve_sequentially(*shared, slice(step, step + 1), backend) for step in range(batch.start, batch.stop)]


def _solve_batch(shared: tuple[Grid, ProblemSpec], batch: slice, backend: Backend) -> list[Optimum | Failure]:
    """A step that the interior point driver leaves goes to the sequential one, which also says why it fails."""
    (grid, spec), steps = shared, np.arange(batch.start, batch.stop)
    if not kernels_ready(backend):  # A worker on another machine has a cache of its own.
        return [_solve_sequentially(grid, spec, slice(step, step + 1), backend) for step in steps]
    found = BatchOptima.of(grid, spec, steps, backend)
    parts: list[Optimum | Failure] = []
    for run in runs_of(found.solved):
        if found.solved[run[0]]:
            parts.append(found.optimum(slice(run[0], run[-1] + 1)))
        else:
            parts.append(_solve_sequentially(grid, spec, slice(steps[run[0]], steps[run[0]] + 1), backend))
    return parts


@dataclass(frozen=True)
class BatchOptima:
    """The optima of some independent steps, with discrete positions where there are any.

    `shortfall` is how much better each could at most be. That is not finite where no positions were found.
    """

    steps: batched.StepOptima
    shortfall: Array
    wanted_gap: float
    out_of_time: bool

    @staticmethod
    def of(grid: Grid, spec: ProblemSpec, steps: Array, backend: Backend, *, relaxed: bool = False) -> "BatchOptima":
        """With `relaxed`, positions are continuous."""
        if relaxed or not has_discrete_positions(grid, spec):
            found, shortfall = batched.solve_in_batches(grid, spec, backend, steps), np.zeros(len(steps))
        elif not (devices := Devices(grid, spec)).combinations:
            found, shortfall = batched.solve_in_batches(grid, spec, backend, steps), np.full(len(steps), np.inf)
        else:
            own = own_optima(grid, devices, steps, backend)
            with backend.overtime(), np.errstate(invalid="ignore"):
                found = devices.solve(grid, backend, steps, own.positions, own.positions, with_points=True)
                shortfall = own.cost - own.bound
        return BatchOptima(found, shortfall, spec.search_limits.gap, backend.out_of_time)

    @staticmethod
    def at_positions(grid: Grid, spec: ProblemSpec, positions: Array, backend: Backend) -> "BatchOptima":
        """The optima of all steps, with discrete taps and banks fixed at each step's row of `positions`."""
        devices, steps = Devices(grid, spec), np.arange(grid.steps)
        held = np.round(positions[:, devices.discrete])
        found = devices.solve(grid, backend, steps, held, held, with_points=True)
        return BatchOptima(found, np.zeros(grid.steps), spec.search_limits.gap, backend.out_of_time)

    @cached_property
    def solved(self) -> Array:
        return np.asarray(self.steps.solved & ~self.steps.overlaps & np.isfinite(self.shortfall))

    def optimum(self, rows: slice) -> Optimum:
        """Of a run of steps that are solved."""
        found = self.steps
        assert found.points is not None
        objective = float(found.objective[rows].sum())
        base = gap_base(objective, found.cost_scale)
        gap = float(self.shortfall[rows].sum()) / base
        warnings = [message for message, marked in found.warnings.items() if marked[rows].any()]
        if self.out_of_time and gap > self.wanted_gap:
            warnings.append("time_limit_s ended the search for discrete positions")
        return Optimum(
            points=found.points.rows(rows),
            objective=objective,
            gap=gap,
            gap_base=base,
            warnings=tuple(warnings),
            figures={name: float(values[rows].max()) for name, values in found.figures.items()},
        )
