"""The least curtailment where only the sgens' active power is free, by sequential linear programming.

Linearising the broken limits gives an LP with a handful of rows. It is solved, and the limits are linearised again,
until the cuts converge. That takes a few power flows a step, several times less work than a full optimisation.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.limits.measuring import peaks
from pp_linopf.opf.methods import power_flows_take
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.search.first_limit import REACHED
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.curtailment.fleet import Fleet

_MOST_ROUNDS = 12

_STILL = 3e-4
"""A last change of this share of a step's cuts leaves an error of about its square."""

_HOPELESS = 2.0
"""A limit that needs this many times the relief that all units together can give is taken to be beyond curtailment.
Near voltage collapse a linearisation can be that wrong, so the caller checks such a step by a rule."""


def suits(grid: Grid, fleet: Fleet, spec: ProblemSpec, backend: Backend) -> bool:
    from pp_linopf.kernels import compiling, least_cut

    sgens, on = grid.units["sgen"], fleet.units
    others = any(units.controllable.any() for name, units in grid.units.items() if name != "sgen")
    only_p = (sgens.q_min == sgens.q_max).all(axis=0)[on].all() and not (sgens.curves or sgens.cos_phi_min.any())
    if others or not only_p or len(grid.taps.place) or len(grid.banks.place) or grid.controllers is not None:
        return False
    return power_flows_take(fleet.grid, spec, backend) and compiling.ready(least_cut, seconds_left=backend.seconds_left)


def least_curtailment(fleet: Fleet, backend: Backend) -> tuple[Array, Array]:
    """The units' powers, and the steps that need a full optimisation. A hopeless step keeps its last powers."""
    from pp_linopf.kernels.least_cut import least_cuts

    least, available = fleet.range()
    room, cuts = available - least, np.zeros(available.shape)
    steps, left = np.arange(fleet.grid.steps), np.zeros(fleet.grid.steps, bool)
    watched, is_still = np.zeros((1, 1), bool), np.zeros(len(steps), bool)
    for _ in range(_MOST_ROUNDS):
        grid, flows, excess = fleet.excesses(steps, available[steps] - cuts[steps], backend)
        broken = excess > REACHED
        left[steps[~flows.solved]] = True
        going = flows.solved & (broken.any(axis=1) | ~is_still)
        watched = (watched | peaks(grid, fleet.limits(grid), excess, broken)) & going[:, None]
        rows, columns = np.nonzero(watched)
        if not going.any() or backend.out_of_time:
            steps = steps[going]
            break
        relief = fleet.sensitivities(grid, flows.points, (rows, columns), backend)
        needed = excess[rows, columns] + (relief * cuts[steps[rows]]).sum(axis=1)
        hopeless = np.zeros(len(steps), bool)
        hopeless[rows[needed > _HOPELESS * (np.maximum(relief, 0.0) * room[steps[rows]]).sum(axis=1) + REACHED]] = True

        steps, watched, hopeless = steps[going], watched[going], hopeless[going]
        scale = np.maximum(np.abs(relief).max(axis=1, initial=0.0), 1e-12)
        firsts, found = (
            np.append(0, np.cumsum(watched.sum(axis=1))).astype(np.uint32),
            np.empty((len(steps), room.shape[1])),
        )
        least_cuts(firsts, relief / scale[:, None], needed / scale, room[steps], found)
        # A distant linearisation can make a feasible step look infeasible. Its units then go halfway to their minimum.
        unsolved = np.isnan(found[:, 0])
        found[unsolved] = (cuts[steps] + room[steps])[unsolved] / 2
        is_still = ~unsolved & (np.abs(found - cuts[steps]).sum(axis=1) <= _STILL * found.sum(axis=1))
        steps, watched, found, is_still = steps[~hopeless], watched[~hopeless], found[~hopeless], is_still[~hopeless]
        cuts[steps] = np.clip(found, 0.0, room[steps])
        if not len(steps):
            break
    left[steps] = True
    return available - cuts, left
