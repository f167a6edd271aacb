"""When each battery charges, and when it discharges, where the optimum would have it do both at once.

That happens when wasting energy pays, as under negative prices. A real battery earns nearly as much by reversing from
step to step, which no rounding finds. So each battery is scheduled on its own by dynamic programming, at the grid's
marginal prices. No schedule does better at those prices, which also gives a Lagrangian bound.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.opf.problem import Problem
from pp_linopf.program.linearisation import Linearisation
from pp_linopf.solvers.backend import Backend
from pp_linopf.solvers.drivers.pairs import Advice, Adviser, advice_by_milp
from pp_linopf.solvers.solution import Solution

_LEVELS_PER_MOVE = 128
"""Energy is resolved to this share of one step at full power. That finds a battery's earnings to about 0.1 %."""

_LEAST_LEVELS, _MOST_LEVELS = 256, 4096
_MOST_VALUES = 20_000_000
"""Levels times steps, to bound the memory."""

_OWN_ROWS = ("storage_energy", "storage_energy_range", "final_energy", "one_way_hull")


def advisers_on_directions(problem: Problem, backend: Backend) -> list[Adviser]:
    spec, stores = problem.spec, problem.grid.stores
    if not stores or spec.steps is None or spec.extend is not None or problem.grid.steps == 1:
        return []
    by_milp = partial(advice_by_milp, problem.program, backend)
    if "storage" not in stores:
        return [by_milp]
    aims = stores["storage"].aim_min is not None or stores["storage"].aim_max is not None
    if spec.extra_constraints is not None or spec.final_energy_gives or aims or len(problem.grid.periods) > 1:
        return [by_milp]  # These put prices on the energy itself.
    return [partial(_advice_by_prices, problem, backend), by_milp]


def _advice_by_prices(problem: Problem, backend: Backend, root: Solution) -> Advice:
    from pp_linopf.kernels import battery, compiling

    program, grid, power = problem.program, problem.grid, problem.dispatches["storage"]
    if root.x is None or root.dual is None or power.forward is None or power.backward is None:
        return Advice(-np.inf, None)
    if not compiling.ready(battery, seconds_left=backend.seconds_left):
        return Advice(-np.inf, None)
    variables = np.stack((power.forward.index[0], power.backward.index[0]), axis=-1)
    stores = grid.stores["storage"]
    gain, cost = (spread(part[:, power.two_way], power.forward.shape) for part in (stores.gain, stores.cost))
    to_energy = grid.step_h * np.stack((gain, -cost), axis=-1)
    prices, added = _marginal_costs(problem, root)[variables] / to_energy, root.x[variables] * to_energy
    lower, upper = (program.columns[side][variables] * to_energy for side in ("lower", "upper"))

    charging, loss = added.sum(axis=-1) >= 0, 0.0
    # Wasting energy pays only where taking it in earns more than giving it out costs.
    for number in np.flatnonzero((prices[..., 0] < prices[..., 1]).any(axis=0)):
        moves = _moves(lower[:, number], upper[:, number])
        found = None if backend.out_of_time else _schedule(problem, power.two_way[number], moves, prices[:, number])
        if found is not None:
            least, best = found
            loss += max(least - float((prices[:, number] * added[:, number]).sum()), 0.0)
            idle = np.abs(best) < 1e-6 * np.abs(best).max()
            charging[:, number] = np.where(idle, charging[:, number], best > 0)

    first, second = np.concatenate(program.exclusive, axis=1)
    first_open = root.x[first] >= root.x[second]
    first_open[np.searchsorted(first, variables[..., 0])] = charging
    return Advice(root.cost(program) + loss, first_open)


def _marginal_costs(problem: Problem, root: Solution) -> Array:
    """What one more of each variable costs in the objective and in all rows but the batteries' own."""
    assert root.x is not None and root.dual is not None
    program, tangents = problem.program, Linearisation(problem.program, root.x)
    dual = np.append(root.dual, np.zeros(program.rows.size - len(root.dual)))
    for name, rows in program.row_blocks:
        if name in _OWN_ROWS:
            dual[rows] = 0.0
    return program.slope(root.x) + np.bincount(tangents.column, tangents.coef * dual[tangents.row], len(root.x))


def _moves(lower: Array, upper: Array) -> Array:
    """As the kernels take them. A direction is closed where the other one's least power is not zero."""
    moves = np.column_stack((lower[:, 0], upper[:, 0], upper[:, 1], lower[:, 1]))
    moves[lower[:, 1] < 0, :2] = moves[lower[:, 0] > 0, 2:] = np.inf, -np.inf
    return moves


def _schedule(problem: Problem, unit: int, moves: Array, prices: Array) -> tuple[float, Array] | None:
    """One battery's least cost, and the energy that it then adds at each step."""
    from pp_linopf.kernels import battery

    stores, final, steps = problem.grid.stores["storage"], problem.spec.final_energy, len(moves)
    retention = float(stores.retention[0, unit])
    # Each step's levels span the energies that can be reached from the start, and from which the end can be reached.
    lowest, highest = (
        np.append(stores.e_start[unit], spread(e[:, unit], (steps,))) for e in (stores.e_min, stores.e_max)
    )
    if final is not None:
        lowest[-1] = highest[-1] = final[unit]
    # The kernels do not model a constant drain of energy. So it is added back, which shifts the bounds instead.
    emptied = replace(stores, e_start=np.zeros(len(stores.free)))
    drained = np.append(0.0, -emptied.energy_under(np.zeros(1), problem.grid.first_steps, problem.grid.step_h)[:, unit])
    lowest, highest = lowest + drained, highest + drained
    least, most = moves[:, ::2].min(axis=1), moves[:, 1::2].max(axis=1)
    battery.narrow(least, most, retention, lowest, highest)
    span, stride = (highest - lowest).max(), np.minimum(np.maximum(-least, most), (highest - lowest).max()).max()
    if not stride > 0:
        return None
    levels = int(min(np.clip(_LEVELS_PER_MOVE * span / stride, _LEAST_LEVELS, _MOST_LEVELS), _MOST_VALUES / steps))
    spacing = np.maximum(highest - lowest, 1e-10) / levels
    spacing[0] = 0.0
    values, added = np.empty((steps + 1, levels + 1)), np.zeros(steps)
    problem_data = moves, np.ascontiguousarray(prices), retention, lowest, spacing, values
    battery.cost_to_go(*problem_data, np.empty(levels + 1, np.uint32))
    battery.follow_best(*problem_data, added)
    return (float(values[0, 0]), added) if np.isfinite(values[0, 0]) else None
