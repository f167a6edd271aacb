"""Saying why a problem has no answer."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import Infeasible, OutOfTime, SolverFailed, listed
from pp_linopf.grid.data import Grid
from pp_linopf.grid.settings import with_taps_at
from pp_linopf.limits.violations import LimitState, collapse_table, infeasible, states_beyond, violation_table
from pp_linopf.models.successive import Successive
from pp_linopf.opf.methods import interior_point_takes
from pp_linopf.opf.problem import Problem, ProblemSpec
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers import dispatcher
from pp_linopf.solvers.drivers.dispatcher import SolveRequest
from pp_linopf.solvers.drivers.sequential import NEGLIGIBLE_SLACK
from pp_linopf.solvers.solution import Solution

_NO_POWER_FLOW = (
    "the net has no power flow even without load: check the ratios, shifts and impedances of its branches, its "
    "shunts, and the units of its powers"
)

_LIGHTENINGS = (1.0, 1e-2, 1e-4, 1e-6)
"""Load scalings from which to seek the collapse point. Powers given in kW or W are too far beyond it to start from."""

_RESOLVED = 1e-2
"""A loadability below this share of the search's starting load is lost in the solver's tolerances."""

_RELAXED = 0.1 * NEGLIGIBLE_SLACK
"""A solver that finds no dispatch has had to relax some limit by more than this excess, and that one must be named."""

_MESHED_MARGIN = 0.01
"""On meshed nets the least relaxation is hard to reproduce, so suggested limits add this share of the violation."""
_RESOLVED_MWH = 1e-7
"""What a solver leaves below this is noise."""


def refuse_unphysical_voltages(problem: Problem, vm: Array) -> NoReturn:
    buses = problem.grid.buses
    bus_vm = vm[:, buses.node]
    step, bus = np.unravel_index(np.abs(np.log(bus_vm)).argmax(), bus_vm.shape)
    raise SolverFailed(
        f"voltages leave any physical range, to {bus_vm[step, bus]:.2f} pu at bus {buses.labels[bus]}, so the problem "
        f"is as good as unbounded. Give the buses their limits, as add_limits(net) does{_unlimited_units(problem.grid)}"
    )


def _unlimited_units(grid: Grid) -> str:
    """The end of a sentence, which names the units whose P has no limit."""
    names = [
        f"{name} {label}"
        for name, units in grid.units.items()
        for label in units.labels[
            (units.controllable | units.slack) & (np.isinf(units.p_min) | np.isinf(units.p_max)).any(axis=0)
        ]
    ]
    return f"; and these have no min_p_mw or no max_p_mw: {listed(names)}" if len(names) > 1 else ""


def explain_failure(problem: Problem, solution: Solution, backend: Backend) -> NoReturn:
    ending = backend.last_failure and f" ({backend.last_failure})"
    if solution.status == "time_limit":
        if backend.options and not backend.out_of_time:
            raise SolverFailed("a limit in solver_options was reached before a solution was found")
        raise OutOfTime("time_limit_s ran out before a solution was found")
    if solution.status == "unbounded":
        raise SolverFailed(
            f"the problem is unbounded: something with a cost, or in extra_constraints, lacks a limit"
            f"{_unlimited_units(problem.grid)}"
        )
    if solution.x is not None and len(table := violations(problem, solution.x)):
        raise infeasible(table, _short_sessions(problem, backend))
    carries_load = _check_collapse(problem, backend)
    if (short := _short_sessions(problem, backend)) is not None and len(short):
        raise infeasible(short)  # No power flow exists with all of their energy.
    if backend.out_of_time and solution.status != "infeasible":
        raise OutOfTime("time_limit_s ran out before a solution was found")
    if solution.status == "infeasible":
        raise Infeasible(
            "no dispatch exists even with the grid's limits lifted: the limits of the controllable elements, "
            "or voltages held at nearby buses, contradict each other"
            + ("" if carries_load else f", or {_NO_POWER_FLOW}")
        )
    solver = backend.tally.name or backend.options_owner or "lu"
    if not carries_load:
        raise SolverFailed(f"solver {solver!r} did not converge{ending}. It may be that {_NO_POWER_FLOW}")
    raise SolverFailed(
        f"solver {solver!r} did not converge, although the net can carry its load{ending}. Check that controllable "
        "elements and buses have limits, or try another solver"
    )


def _short_sessions(problem: Problem, backend: Backend) -> pd.DataFrame | None:
    """The energy that charging sessions would lack within the limits. None if that cannot make the problem feasible."""
    grid, spec = problem.grid, replace(problem.spec, sessions_may_fall_short=True, as_milp=False)
    if "charging" not in grid.stores or grid.charge_points is None:
        return None
    yielding = Problem(grid, spec)
    yielding.program.columns["integer"][:] = False
    request = SolveRequest(batched_steps=grid.steps * interior_point_takes(grid, spec, backend), explain=False)
    solution = spec.model.solve(yielding.program, backend, request)
    if solution.status != "optimal" or solution.x is None:
        return None
    short = violations(yielding, solution.x, margin=False)
    short = short[short["element"] == "charging"]
    # A session that crosses an end of the horizon is due only in part, but is reported against its full e_mwh.
    session = pd.Index(grid.charge_points.labels, tupleize_cols=False).get_indexer(
        pd.Index(short["index"], tupleize_cols=False)
    )
    asked, due = grid.charge_points.e_mwh[session], np.maximum(grid.charge_points.due_mwh[session], 1e-12)
    reached = asked * (1 - (short["bound"] - short["value"]) / due)
    return short.assign(
        bound=asked, value=np.floor(reached.clip(lower=0.0) / _RESOLVED_MWH + 0.01) * _RESOLVED_MWH
    ).round({"value": 12})


def _largest_share(grid: Grid, factor: float, clock: Backend) -> tuple[Array, Array] | None:
    """The share of the fixed powers at each step, and the voltages there. The search starts from `factor` of them."""

    def most_load(loaded: Problem) -> None:
        assert loaded.share is not None
        loaded.program.minimise(loaded.share, -loaded.program.cost_scale)

    if grid.controllers is not None and grid.controllers.regime is not None:
        taps, outputs = grid.controllers.wiring.continuous_taps, grid.controllers.regime.outputs
        grid = replace(with_taps_at(grid, taps.devices, (), outputs[:, taps.slots]), controllers=None)
    lighter = {name: replace(units, p=units.p * factor, q=units.q * factor) for name, units in grid.units.items()}
    spec = ProblemSpec(
        model=Successive(), discrete_taps=False, limited=False, largest_share=1 / factor, extend=most_load
    )
    loaded = Problem(replace(grid, units=lighter).without_time_coupling(), spec)
    loaded.program.columns["integer"][:] = False
    solution = dispatcher.solve(loaded.program, clock.with_defaults(), SolveRequest())
    if solution.status != "optimal" or solution.x is None or loaded.share is None or solution.warnings:
        return None
    return factor * loaded.share.value(solution.x)[:, 0], loaded.network.voltages(solution.x)


def _check_collapse(problem: Problem, clock: Backend) -> bool:
    """Find the largest share of the fixed powers for which a power flow exists, limits aside.

    Raise if it is short of all. Otherwise return whether the net was shown to carry them.
    """
    steps, buses = problem.spec.steps, problem.grid.buses
    found = None
    for factor in _LIGHTENINGS:
        found = (None if clock.out_of_time else _largest_share(problem.grid, factor, clock)) or found
        if found and found[0].min() >= _RESOLVED * factor:
            break
    if found is None:
        return False
    share, vm = found
    short = np.flatnonzero(share < 1 - 1e-6)
    if not len(short):
        return True
    weakest = buses.labels[vm[:, buses.node].argmin(axis=1)]
    table = collapse_table(weakest[short], share[short])
    raise infeasible(table if steps is None else table.assign(step=steps[short]))


def limit_states(problem: Problem, x: Array, beyond: float) -> list[LimitState]:
    return states_beyond(problem.builder.monitored, x, problem.grid.steps, beyond)


def violations(problem: Problem, x: Array, margin: bool = True) -> pd.DataFrame:
    """The limits that `x` breaks, the worst first."""
    free = any(units.controllable.any() for units in problem.grid.units.values())
    extra = _MESHED_MARGIN if free and len(problem.grid.tree.chords) else 0.0
    return violation_table(limit_states(problem, x, _RELAXED), problem.spec.steps, margin, extra)
