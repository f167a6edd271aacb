"""The capacity of each bus on its own, by the quickest search that suits it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import COLLAPSE, FIRST_STAGE, REACH
from pp_linopf.connections.with_stepping_controllers import Operated, Paths, first_limits_across_moves
from pp_linopf.control.allowed_set_points import set_points_are_allowed
from pp_linopf.errors import Failure, Infeasible, SolverFailed, collecting_warnings, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.violations import LimitState
from pp_linopf.powerflow.power_flows import as_optimised
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.by_optimisation import largest_capacity
from pp_linopf.studies.hosting.by_power_flows import TrialCapacities, capacities_of_trials, worst_excesses
from pp_linopf.studies.hosting.capacity import Capacity, collapse, operating_points
from pp_linopf.studies.hosting.curtailment_allowance import capacity_with_allowance
from pp_linopf.studies.hosting.site import Site
from pp_linopf.studies.hosting.voltage_change import as_change
from pp_linopf.work.workers import Workers

_BUSES_AT_ONCE, _BUSES_AT_ONCE_OVER_TIME = 256, 16
"""Over time, each bus takes a power flow of every step, so workers get smaller groups."""

_FLOWS_AT_ONCE = 2048


def each_alone(
    site: Site, idle: Capacity, buses: Array, backend: Backend, workers: Workers
) -> list[Capacity | Failure]:
    capacities: list[Capacity | Failure | None] = [None] * len(buses)
    if site.by_power_flows(backend):
        groups = [buses[part] for part in pieces(len(buses), _group_size(site))]
        capacities = workers.map_groups(_by_flows, (site, idle), groups, backend, "group of buses")
    left = [buses[[number]] for number, capacity in enumerate(capacities) if capacity is None]
    optimised = iter(workers.map(_optimised, (site, idle), left, backend, "bus") if left else ())
    return [next(optimised) if capacity is None else capacity for capacity in capacities]


def _optimised(shared: tuple[Site, Capacity], group: Array, backend: Backend) -> Capacity:
    """A Q(V) curve makes for kinks and local optima. So start from, and beat, the capacity at the set points."""
    site, idle = shared
    unhelped = (
        None if site.connections.plant.q_model.kind in ("of_p", "fixed") else _unhelped(site, idle, group, backend)
    )
    if unhelped is None:
        return largest_capacity(shared, group, backend)
    try:
        helped = largest_capacity(shared, group, backend, float(unhelped.p_mw[0]))
    except (Infeasible, SolverFailed) as error:
        if backend.out_of_time:
            raise
        bus = site.connections.buses[group[0]]
        warn(f"bus {bus}: the capacity is that with all at its set point, since the optimisation failed: {error}")
        return unhelped
    return helped if helped.p_mw[0] >= unhelped.p_mw[0] * (1 - TOLERANCE) else unhelped


def _unhelped(site: Site, idle: Capacity, group: Array, backend: Backend) -> Capacity | None:
    """With all that is controllable at its set point, if that is allowed and gives a finite capacity."""
    grid, none = site.connections.grid, np.zeros(len(site.connections.buses))
    at_set_points = site.on(grid.at_set_points())
    if (
        not _set_points_suffice(grid, at_set_points.connections.grid)
        or site.by_power_flows(backend)
        or not (set_points_are_allowed(grid).all() and at_set_points.by_power_flows(backend))
    ):
        return None
    if worst_excesses(at_set_points.connections, none, np.arange(grid.steps), backend).max() > TOLERANCE:
        return None
    (found,) = _by_flows((at_set_points, idle), group, backend)
    if found is None or np.isinf(found.p_mw[0]):
        return None
    held = {"taps": grid.taps.position[None], "banks": grid.banks.position[None]}
    held |= {} if grid.stored_at_start is None else {"energy": grid.stored_at_start[None]}
    flow = as_optimised(operating_points(at_set_points.connections, {int(group[0]): found}, backend))
    points = OperatingPoints({**flow.arrays, **held})
    return replace(found, optimum=replace(found.optimum, points=points), has_prices=True)


def _set_points_suffice(grid: Grid, at_set_points: Grid) -> bool:
    """Whether the set points are sure to satisfy all time coupling: ramps, and the energy of loads and storage."""
    if grid.ramps or "load" in grid.stores:
        return False
    if (stores := grid.stores.get("storage")) is None:
        return True
    changes = at_set_points.units["storage"].p.any() or (stores.retention < 1).any() or stores.drain.any()
    return not changes and len(stores.e_min) == len(stores.e_max) == 1


def _group_size(site: Site) -> int:
    grid = site.connections.grid
    if site.connections.plant.allowance:
        return 1
    if grid.has_memory:  # Every probe then runs through all the steps.
        return int(np.clip(_FLOWS_AT_ONCE // grid.steps, 1, _BUSES_AT_ONCE))
    return min(site.connections.points_at_once, _BUSES_AT_ONCE if grid.steps == 1 else _BUSES_AT_ONCE_OVER_TIME)


def _by_flows(shared: tuple[Site, Capacity], group: Array, backend: Backend) -> list[Capacity | None]:
    """The capacities by power flows alone. None leaves a bus to the optimisation."""
    site, idle = shared
    if site.connections.plant.allowance:
        return [capacity_with_allowance(site, bus, idle, backend) for bus in group.tolist()]
    capacities = (_as_operated if site.connections.grid.has_memory else _at_first_limits)(site, idle, group, backend)
    if site.held is not None:
        by_change = _at_first_limits(site.for_voltage_change, idle, group, backend)
        for row, (bus, other) in enumerate(zip(group, by_change, strict=True)):
            if other is None:
                capacities[row] = None
            elif (stop := other.stops[0]) is not None:
                capacities[row] = _at_most(site, bus, capacities[row], other.p_mw[0], as_change(stop), backend)
    for row, bus in enumerate(group.tolist()):
        if (own := capacities[row]) is not None and (ceiling := site.ceilings.get(bus)) is not None:
            capacities[row] = _at_most(site, bus, own, ceiling.p_mw, ceiling.stop._replace(step=own.step), backend)
    return capacities


def _at_most(
    site: Site, bus: int, own: Capacity | None, p_mw: float, stop: LimitState, backend: Backend
) -> Capacity | None:
    """`own`, or if that is larger, the capacity `p_mw` with the power flow at the step of its `stop`."""
    if own is None or own.p_mw[0] <= p_mw:
        return own
    point = site.check(site.connections.alone(bus, p_mw)[0], backend, np.array([stop.step or 0]))[1]
    return Capacity.of_flow(site.connections, bus, p_mw, stop, point.optimum.points)


def _at_first_limits(site: Site, idle: Capacity, group: Array, backend: Backend) -> list[Capacity | None]:
    """A step that is critical for one bus is tried for all that follow."""
    connections, steps = site.connections, site.likely_steps
    least: dict[int, tuple[TrialCapacities, int]] = {}

    def try_steps(buses: Array, new: Array) -> None:
        found = capacities_of_trials(connections, np.repeat(buses, len(new)), np.tile(new, len(buses)), backend)
        for trial, (bus, p_mw) in enumerate(zip(np.repeat(buses, len(new)).tolist(), found.p_mw, strict=True)):
            if bus not in least or np.isnan(p_mw) or p_mw < least[bus][0].p_mw[least[bus][1]]:
                least[bus] = found, trial

    def capacity_of(bus: int) -> Capacity | None:
        nonlocal steps
        while not np.isnan(p_mw := least[bus][0].p_mw[least[bus][1]]) and not backend.out_of_time:
            alone = connections.alone(bus, min(p_mw, REACH * connections.estimate[bus]))
            if not len(missed := site.missed_steps(alone[0], steps, backend)):
                (found, trial), stop = least[bus], least[bus][0].stops[least[bus][1]]
                return (
                    idle.endless()
                    if stop is None
                    else Capacity.of_flow(connections, bus, p_mw, stop, found.points, trial)
                )
            steps = np.append(steps, missed[0])
            try_steps(group[group >= bus], steps[-1:])
        return None

    try_steps(group, steps)
    return [capacity_of(bus) for bus in group.tolist()]


def _as_operated(site: Site, idle: Capacity, group: Array, backend: Backend) -> list[Capacity | None]:
    connections, estimate = site.connections, site.connections.estimate[group]
    operated, alone = Operated(connections, np.arange(connections.grid.steps), backend), connections.alone(group)
    first_guess = estimate * (FIRST_STAGE if len(site.tight_steps) else 1 / 4)
    paths = Paths(origin=0 * alone, direction=alone, first_guess=first_guess, reach=REACH * estimate)
    low, high = first_limits_across_moves(operated, paths)
    capacities = [idle.endless() if np.isinf(size) else None for size in high]
    if len(found := np.flatnonzero(np.isfinite(high))):
        stops = [states[0] for states in operated.worst_states(alone[found] * high[found, None], 0.0)[0]]
        points = operated.run(alone[found] * low[found, None])[2].points
        for number, (trial, stop) in enumerate(zip(found, stops, strict=True)):
            point = points.rows(np.array([number * connections.grid.steps + (stop.step or 0)]))
            if stop.limit == COLLAPSE:
                stop = collapse(connections.grid, point, np.array([stop.step]))
            capacities[trial] = Capacity.of_flow(connections, group[trial], low[trial], stop, point)
    return capacities


def prices_at(site: Site, idle: Capacity, capacities: dict[int, Capacity], known: Array) -> Array:
    """A power flow has no multipliers. The optimisation finds them, when they are first read. `capacities` are by bus.

    Under an allowance that would be a program over thousands of steps, so those prices stay NaN.
    """
    with collecting_warnings():
        for row, (bus, capacity) in enumerate(capacities.items()):
            if not (capacity.has_prices or site.connections.plant.allowance):
                with suppress(Infeasible, SolverFailed):
                    known[row] = largest_capacity((site, idle), np.array([bus]), Backend()).optimum.points["price"][0]
    return known
