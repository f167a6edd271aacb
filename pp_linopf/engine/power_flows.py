"""The exact power flow of many steps, each by the quickest method that can solve it.

The fixed point iteration comes first. Steps that it leaves, and grids with voltage-holding gens, go to the interior
point driver, which is Newton's method when there is nothing to decide. The sequential driver takes the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array, Deferred
from pp_linopf.engine import together
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.solving import build_and_solve, solve
from pp_linopf.engine.workers import Failure
from pp_linopf.errors import Infeasible, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.models.successive import Successive
from pp_linopf.results.points import CURRENTS, OperatingPoints
from pp_linopf.solvers.backend import Backend

_POWER_FLOW = ProblemSpec(model=Successive(), limited=False)


@dataclass(frozen=True)
class PowerFlows:
    """`points` also has each branch end's current and each step's "losses". Steps that are not `solved` are NaN."""

    points: OperatingPoints
    solved: Array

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
        powers = {"price": nodes, "s_start": branches, "s_end": branches}
        powers |= {name: units.node.shape for name, units in grid.units.items()}
        powers |= {f"shunt:{name}": shunts.node.shape for name, shunts in grid.shunts.items()}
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
        return PowerFlows(OperatingPoints(Deferred(stack)), np.concatenate([part.solved for part in parts]))

    def with_steps(self, steps: Array, points: OperatingPoints | None) -> "PowerFlows":
        """Other points at some steps; with None, those steps are NaN."""
        if not len(steps):
            return self
        solved = self.solved.copy()
        solved[steps] = points is not None
        arrays = {name: partial(_replaced, self.points, steps, points, name) for name in self.points.arrays}
        return PowerFlows(OperatingPoints(Deferred(arrays)), solved)


def _stacked(parts: Sequence[OperatingPoints], name: str) -> Array:
    return np.concatenate([part[name] for part in parts])


def _replaced(base: OperatingPoints, steps: Array, other: OperatingPoints | None, name: str) -> Array:
    """`base` is not used again, so it is changed in place."""
    values = base[name]
    missing = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan
    values[steps] = missing if other is None else other[name]
    return values


def as_optimised(points: OperatingPoints) -> OperatingPoints:
    """With no more than the arrays that a program's points have, so that the two can be stacked."""
    return OperatingPoints({name: points[name] for name in points.arrays if name not in (*CURRENTS, "losses")})


def has_nothing_to_decide(grid: Grid) -> bool:
    """Units that hold one node's voltage together could still shift power among them, to keep their limits."""
    units = grid.units.values()
    free = any(part.controllable.any() or part.sheddable.any() for part in units)
    holders = np.concatenate([part.node[part.regulates] for part in units])
    return not (free or len(grid.taps.place) or len(grid.banks.place)) and len(np.unique(holders)) == len(holders)


def can_stand_in(grid: Grid, spec: ProblemSpec, backend: Backend) -> bool:
    """Whether power flows give what solving this problem would, and their kernels are at hand."""
    from pp_linopf.engine import fixed_point

    is_exact = spec.model.exact and together.is_plain(grid, spec)
    if grid.phases is not None or not (backend.is_default and is_exact and has_nothing_to_decide(grid)):
        return False
    return fixed_point.is_ready(backend.seconds_left) if fixed_point.applies(grid) else together.kernels_ready(backend)


def quick_flows(grid: Grid, backend: Backend) -> PowerFlows:
    """By the compiled methods alone. Near voltage collapse they may miss a solution."""
    from pp_linopf.engine import fixed_point

    assert grid.controllers is None
    if _has_fixed_point(grid, backend):
        found = fixed_point.FixedPoint(grid)
        backend.tally.calls += 1
        backend.tally.credit("lu")
        flows = PowerFlows(found.points(limited=False), found.converged)
    else:
        flows = PowerFlows.unsolved(grid)
    left = np.flatnonzero(~flows.solved)
    flows = flows.with_steps(left, None)
    if len(left) and backend.seconds_left > 0 and together.kernels_ready(backend):
        newton = together.solve_together(_without_limits(grid), _POWER_FLOW, backend, left)
        assert newton.points is not None
        flows = flows.with_steps(left[newton.solved], completed(grid, newton.points.rows(newton.solved)))
    return flows


def sure_flows(grid: Grid, backend: Backend) -> PowerFlows:
    """Where there is no time to compile the kernels, or none is left, by the sequential driver."""
    if _has_fixed_point(grid, backend) or together.kernels_ready(backend):
        flows = quick_flows(grid, backend)
        if flows.solved.all() or backend.seconds_left > 0:
            return flows
    flows = PowerFlows.unsolved(grid)
    for step in range(grid.steps):
        with backend.overtime():
            problem, solution = build_and_solve(_without_limits(grid.window(np.array([step]))), _POWER_FLOW, backend)
        if solution.status == "optimal" and solution.x is not None:
            flows = flows.with_steps(np.array([step]), completed(grid, problem.points(solution.x, None)))
    return flows


def _has_fixed_point(grid: Grid, backend: Backend) -> bool:
    from pp_linopf.engine import fixed_point

    return fixed_point.applies(grid) and fixed_point.is_ready(backend.seconds_left)


def all_flows(
    grid: Grid, spec: ProblemSpec, backend: Backend, most_failures: float = np.inf
) -> tuple[PowerFlows, dict[int, Failure]]:
    """With the reason for each step that has no power flow. `spec` gives the steps their labels.

    Finding a reason takes as long as thousands of power flows, so the work ends after `most_failures`.
    """
    flows, plain = quick_flows(grid, backend), _without_limits(grid)
    failures: dict[int, Failure] = {}
    found: dict[int, OperatingPoints] = {}
    for step in np.flatnonzero(~flows.solved).tolist():
        if backend.out_of_time:
            failures[step] = SolverFailed("time_limit_s ran out before it was solved")
            continue
        if len(failures) >= most_failures:
            break
        labels = None if spec.steps is None else spec.steps[[step]]
        try:
            found[step] = solve(plain.window(np.array([step])), replace(_POWER_FLOW, steps=labels), backend).points
        except (Infeasible, SolverFailed) as error:
            failures[step] = error
    if found:
        flows = flows.with_steps(np.array(list(found)), completed(grid, OperatingPoints.stacked(list(found.values()))))
    return flows, failures


def _without_limits(grid: Grid) -> Grid:
    """A power flow enforces no unit's limits, and has no use for costs or stored energy."""
    units = {
        name: replace(
            part, s_max=part.s_max + np.inf, cos_phi_min=0 * part.cos_phi_min, curves=(), p_cost=None, q_cost=None
        )
        for name, part in grid.units.items()
    }
    return replace(grid, units=units).without_links()


def completed(grid: Grid, points: OperatingPoints) -> OperatingPoints:
    """A program's points, with the arrays that the fixed point iteration gives besides, and without prices."""
    ends = (points["s_start"], grid.branches.start), (points["s_end"], grid.branches.end)
    currents = {name: np.abs(s) / points["vm"][:, node] for name, (s, node) in zip(CURRENTS, ends, strict=True)}
    losses, no_price = (ends[0][0] + ends[1][0]).real.sum(axis=1), points["price"] * np.nan
    return OperatingPoints({**points.arrays, **currents, "losses": losses, "price": no_price})
