"""The power flows of many steps, each by the quickest method that can solve it. By default they are the exact ones.

A compiled method comes first: the fixed point iteration in one phase or three, Newton's method where there are PV
buses, or for a DistFlow model the sweep. Steps that it leaves go to the interior point driver, which is Newton's method
on the model's own equations when there is nothing to decide. The sequential driver takes the rest.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, Deferred
from pp_linopf.errors import Failure, Infeasible, OutOfTime, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Phases
from pp_linopf.grid.points import CURRENTS, FORMULA_LOSSES, PHASE_VOLTAGES, OperatingPoints
from pp_linopf.limits.kinds import MonitoredLimit
from pp_linopf.limits.violations import measured
from pp_linopf.models.base import Model
from pp_linopf.models.successive import Successive
from pp_linopf.models.three_phase import ports_of
from pp_linopf.opf import batched
from pp_linopf.opf.methods import CompiledFlow, compiled_power_flow, kernels_ready
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum, build_and_solve, solve
from pp_linopf.opf.validity import beyond_range
from pp_linopf.solvers.backend import Backend

if TYPE_CHECKING:
    from pp_linopf.powerflow.kernel_flows import KernelFlows

EXACT = Successive()


@dataclass(frozen=True)
class PowerFlows:
    """`points` also has each branch end's current and each step's "losses". Steps that are not `solved` are NaN.

    `warnings` are those of an approximate model.
    """

    points: OperatingPoints
    solved: Array
    warnings: tuple[str, ...] = ()

    @staticmethod
    def unsolved(grid: Grid) -> "PowerFlows":
        nodes, branches = (grid.nodes,), (len(grid.branches.start),)
        real = {
            "vm": nodes,
            "va": nodes,
            **dict.fromkeys(CURRENTS, branches),
            "losses": (),
            "taps": (0,),
            "banks": (0,),
        }
        powers: dict[str, tuple[int, ...]] = {"price": nodes, "s_start": branches, "s_end": branches}
        powers |= {name: units.node.shape for name, units in grid.units.items()}
        powers |= {f"shunt:{name}": shunts.node.shape for name, shunts in grid.shunts.items()}
        if grid.phases is not None:
            real |= dict.fromkeys((*PHASE_VOLTAGES, "unbalance"), nodes)
            powers |= _shapes_by_phase(grid, grid.phases)
        arrays = {
            name: partial(np.full, (grid.steps, *items), np.nan if name in real else complex(np.nan, np.nan))
            for name, items in (real | powers).items()
        }
        return PowerFlows(OperatingPoints(Deferred(arrays)), np.zeros(grid.steps, bool))

    @staticmethod
    def joined(parts: list["PowerFlows"]) -> "PowerFlows":
        if len(parts) == 1:
            return parts[0]
        stack = {name: partial(_stacked, [part.points for part in parts], name) for name in parts[0].points.arrays}
        solved, warnings = np.concatenate([part.solved for part in parts]), sum((part.warnings for part in parts), ())
        return PowerFlows(OperatingPoints(Deferred(stack)), solved, warnings)

    def worst_excess(self, limits: Sequence[MonitoredLimit], among: Array | None = None) -> Array:
        """The largest violation of any limit at each step. It is infinite where there is no power flow.

        `among` marks the columns of `excesses` that count.
        """
        worst, first = np.where(self.solved, -np.inf, np.inf), 0
        for _, value, bound, unit in measured(limits, self.points):
            counts, first = True if among is None else among[first : first + value.shape[1]], first + value.shape[1]
            worst = np.fmax(worst, ((value - bound) / unit).max(axis=1, initial=-np.inf, where=counts))
        return worst

    def with_warnings(self, marked: dict[str, Array], steps: Array) -> "PowerFlows":
        """Add those of the `marked` warnings that apply to any of `steps`."""
        due = (message for message, marks in marked.items() if marks[steps].any())
        return replace(self, warnings=(*self.warnings, *due))

    def with_steps(self, steps: Array, points: OperatingPoints | None) -> "PowerFlows":
        """Other points at some steps; with None, those steps are NaN."""
        if not len(steps):
            return self
        solved = self.solved.copy()
        solved[steps] = points is not None
        arrays = {name: partial(_replaced, self.points, steps, points, name) for name in self.points.arrays}
        return PowerFlows(OperatingPoints(Deferred(arrays)), solved, self.warnings)


def _shapes_by_phase(grid: Grid, phases: Phases) -> dict[str, tuple[int, ...]]:
    """Those of the complex arrays that a three-phase point has besides."""
    rows = {"v_abc": grid.nodes, "source_current": len(grid.units["ext_grid"].node)}
    rows |= dict.fromkeys(("i_start_abc", "i_end_abc"), len(grid.branches.start))
    rows |= {f"abc:{name}": len(ports_of(phases, name).unit) // 3 for name in phases.phase if name != "charging"}
    return {name: (count, 3) for name, count in rows.items()}


def _stacked(parts: Sequence[OperatingPoints], name: str) -> Array:
    return np.concatenate([part[name] for part in parts])


def _replaced(base: OperatingPoints, steps: Array, other: OperatingPoints | None, name: str) -> Array:
    """`base` is not used again, so it is changed in place."""
    values = base[name]
    missing = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan
    values[steps] = missing if other is None else other[name]
    return values


def as_optimised(points: OperatingPoints) -> OperatingPoints:
    """Drop the currents and losses, which a program's points lack, so that the two kinds can be stacked."""
    dropped = (*CURRENTS, *PHASE_VOLTAGES, "losses")
    return OperatingPoints({name: points[name] for name in points.arrays if name not in dropped})


def quick_flows(grid: Grid, backend: Backend, model: Model = EXACT) -> PowerFlows:
    """By the compiled methods alone, unless none takes the grid. Near voltage collapse they may miss a solution."""
    assert grid.controllers is None
    if (method := compiled_power_flow(grid, model, backend)) is not None:
        found = _compiled_flows(method, grid, model)
        backend.tally.calls += 1
        backend.tally.credit("lu")
        flows = PowerFlows(found.points(limited=False), found.converged)
    else:
        flows = PowerFlows.unsolved(grid)
    left = np.flatnonzero(~flows.solved)
    flows = flows.with_steps(left, None)
    if len(left) and backend.seconds_left > 0 and model.suits_interior_point and kernels_ready(backend):
        newton = batched.solve_in_batches(_without_limits(grid), _power_flow_spec(model), backend, left)
        assert newton.points is not None
        flows = flows.with_steps(left[newton.solved], completed(grid, newton.points.rows(newton.solved)))
        flows = flows.with_warnings(newton.warnings, newton.solved)
        # On a dense mesh only the balanced fixed point iteration has tried. That must not pass for voltage collapse.
        if newton.declined and method not in ("power_flow", "sweep") and len(left) == grid.steps:
            flows = _sequential_flows(grid, backend, model, in_overtime=False)
    return flows


def _compiled_flows(method: CompiledFlow, grid: Grid, model: Model) -> "KernelFlows":
    """The imports are local, since these modules import numba."""
    from pp_linopf.powerflow import fixed_point, newton_raphson, sweeps, unbalanced

    if method == "sweep":
        return sweeps.Sweeps(grid, model)
    if method == "newton_raphson":
        return newton_raphson.NewtonRaphson(grid)
    return (
        unbalanced.UnbalancedFlows(grid) if method == "three_phase_flow" else fixed_point.FixedPoint(grid, model.exact)
    )


def sure_flows(grid: Grid, backend: Backend, model: Model = EXACT) -> PowerFlows:
    """As `quick_flows`, but by the sequential driver if no kernel takes the model or there is no time for one."""
    if compiled_power_flow(grid, model, backend) or (model.suits_interior_point and kernels_ready(backend)):
        flows = quick_flows(grid, backend, model)
        if flows.solved.all() or backend.seconds_left > 0:
            return flows
    return _sequential_flows(grid, backend, model, in_overtime=True)


def _sequential_flows(grid: Grid, backend: Backend, model: Model, *, in_overtime: bool) -> PowerFlows:
    flows, spec = PowerFlows.unsolved(grid), _power_flow_spec(model)
    for step in range(grid.steps):
        if not in_overtime and backend.out_of_time:
            break
        with backend.overtime() if in_overtime else nullcontext():
            problem, solution = build_and_solve(_without_limits(grid.window(np.array([step]))), spec, backend)
        if solution.status == "optimal" and solution.x is not None:
            flows = flows.with_steps(np.array([step]), completed(grid, problem.points(solution.x, None)))
    return flows


def all_flows(
    grid: Grid, spec: ProblemSpec, backend: Backend, most_failures: float = np.inf
) -> tuple[PowerFlows, dict[int, Failure]]:
    """With the reason for each step that has no power flow. `spec` has the model, and the labels of the steps.

    Finding a reason takes as long as thousands of power flows, so the work ends after `most_failures`.
    """
    flows, plain = quick_flows(grid, backend, spec.model), _without_limits(grid)
    failures: dict[int, Failure] = {}
    found: dict[int, Optimum] = {}
    for step in np.flatnonzero(~flows.solved).tolist():
        if backend.out_of_time:
            failures[step] = OutOfTime()
            continue
        if len(failures) >= most_failures:
            break
        labels = None if spec.steps is None else spec.steps[[step]]
        try:
            found[step] = solve(plain.window(np.array([step])), _power_flow_spec(spec.model, labels), backend)
        except (Infeasible, SolverFailed) as error:
            failures[step] = error
    if found:
        rest = Optimum.joined(list(found.values()))
        flows = flows.with_steps(np.array(list(found)), completed(grid, rest.points))
        flows = flows if spec.model.exact else replace(flows, warnings=flows.warnings + rest.warnings)
    return flows.with_warnings(beyond_range(grid, spec.model, flows.points, optimised=False), flows.solved), failures


def _power_flow_spec(model: Model, steps: pd.Index | None = None) -> ProblemSpec:
    return ProblemSpec(model=model, limited=False, steps=steps)


def _without_limits(grid: Grid) -> Grid:
    """A power flow enforces no unit's limits, and has no use for costs or stored energy."""
    units = {
        name: replace(
            part, s_max=part.s_max + np.inf, cos_phi_min=0 * part.cos_phi_min, curves=(), p_cost=None, q_cost=None
        )
        for name, part in grid.units.items()
    }
    return replace(grid, units=units).without_time_coupling()


def completed(grid: Grid, points: OperatingPoints) -> OperatingPoints:
    """A program's points, with the arrays that the fixed point iteration gives besides, and without prices."""
    ends = (points["s_start"], grid.branches.start), (points["s_end"], grid.branches.end)
    currents = {name: np.abs(s) / points["vm"][:, node] for name, (s, node) in zip(CURRENTS, ends, strict=True)}
    if grid.phases is not None:
        currents = {
            name: np.abs(points[f"i_{end}_abc"]).max(axis=-1)
            for name, end in zip(CURRENTS, ("start", "end"), strict=True)
        }
        currents |= dict(zip(PHASE_VOLTAGES, np.abs(points["v_abc"]).transpose(2, 0, 1), strict=True))
    losses, no_price = (ends[0][0] + ends[1][0]).real.sum(axis=1), points["price"] * np.nan
    losses = points.arrays.get(FORMULA_LOSSES, losses)
    return OperatingPoints({**points.arrays, **currents, "losses": losses, "price": no_price})
