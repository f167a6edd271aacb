"""Stored energy over time."""

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.builder import MonitoredLimit, ProgramBuilder
from pp_linopf.devices.units import Dispatch
from pp_linopf.grid.data import Batteries, Grid
from pp_linopf.program.expr import Expr

_WEAR = 1e-5
"""A tie-break on throughput, as a share of the typical price. It keeps an idle battery from cycling."""

_FIRMNESS = 1e-2
_MISSED_TARGET = 100.0
"""The price of missing an end target that may give, as a multiple of the typical price. No trade earns that much."""


def store(
    builder: ProgramBuilder, batteries: Batteries, power: Dispatch, final: Array | None, final_gives: bool
) -> Expr:
    """Each unit's energy at the end of each step: E_t = retention E_(t-1) + h (eta charge - discharge / eta).

    Controllable units end at `final`, if that is given; with `final_gives`, as nearly as they can. One whose `e_start`
    is NaN starts wherever it ends. The others' energy only follows from their given power.
    """
    program, grid = builder.program, builder.grid
    units, hours, on = grid.units["storage"], grid.step_h, power.two_way
    energy = Expr.constant(given_energy(grid, batteries), power.p.shape)
    if power.forward is None or power.backward is None:
        return energy
    low, high, start = batteries.e_min[on], batteries.e_max[on], batteries.e_start[on]
    labels, charged = units.labels[on], energy_added(grid, power)
    program.minimise(power.forward + power.backward, _WEAR * builder.network.price, tie_break=True)
    if batteries.energy_price is not None:
        program.minimise(charged, -batteries.energy_price)
        return energy
    size = np.minimum(np.where(high > 0, high, np.inf), 10 * power.size[on] * max(hours, 1.0))
    stored = program.variables("energy", (grid.steps, len(on)), scale=size, start=np.nan_to_num(start))
    fresh = (np.arange(grid.steps)[:, None] == 0) & ~np.isnan(start)
    before = stored[np.arange(grid.steps) - 1] * ~fresh + np.nan_to_num(start) * fresh
    program.constrain("energy", stored - before * batteries.retention[on] - charged)
    program.constrain("energy_range", stored, low, high, violation_unit=_FIRMNESS * size)
    builder.monitor("storage", labels, "e_mwh", stored.value, low, high, size)
    if final is not None and final_gives:
        missed = program.magnitude("final_energy", stored[-1:] - final[on], size)
        program.minimise(missed, _MISSED_TARGET * builder.network.price / hours, tie_break=True)
    elif final is not None:
        pinned = ~np.isnan(final[on])
        end, target = stored[-1:, pinned], final[on][pinned]
        program.constrain(
            "final_energy", end, target, target, violation_unit=_FIRMNESS * size[pinned], step=grid.steps - 1
        )
        for is_upper in (False, True):
            builder.monitored.append(
                MonitoredLimit(
                    element="storage",
                    labels=labels[pinned],
                    limit="cyclic_e_mwh",
                    bound=target,
                    is_upper=is_upper,
                    value=end.value,
                    unit=size[pinned],
                )
            )
    builder.name_quantity("storage_e_mwh", labels, stored)
    return energy.replaced(on, stored)


def energy_added(grid: Grid, power: Dispatch) -> Expr:
    """What each step adds to the energy of the controllable units."""
    assert grid.batteries is not None and power.forward is not None and power.backward is not None
    efficiency = grid.batteries.efficiency[power.two_way]
    return (power.forward * efficiency - power.backward / efficiency) * grid.step_h


def given_energy(grid: Grid, batteries: Batteries) -> Array:
    """The energy that the units' set points lead to."""
    given = spread(grid.units["storage"].p, (grid.steps, len(batteries.e_start)))
    total = grid.step_h * np.where(given > 0, given * batteries.efficiency, given / batteries.efficiency)
    total[0] += batteries.e_start * batteries.retention
    lag = 1
    while lag < len(total):
        total[lag:] += total[:-lag] * batteries.retention**lag
        lag *= 2
    return total
