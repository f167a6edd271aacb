"""The units that controllers act on, and among them the plants whose active power a curtailment study decides."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.controllers.inverters import Inverters
from pp_linopf.grid.data import Grid


def under_control(grid: Grid, table: str, field: str | None = None) -> Array:
    """Marks the units of a table of which a controller sets "p", "q" or "vm", or by default any of these."""
    marked = np.zeros(len(grid.units[table].node), bool)
    for part in [] if grid.controllers is None else grid.controllers.wiring.units:
        if part.table == table and field in (None, part.field):
            marked[part.units] = True
    return marked


def inverters_that_may_be_cut(grid: Grid) -> Iterator[tuple[Inverters, Array, Array]]:
    """The law of each group of curtailable inverters, with the indices of its sgens and the output slots of their P."""
    if grid.controllers is None:
        return
    wiring = grid.controllers.wiring
    unit_of_slot = np.zeros(len(wiring.outputs), np.intp)
    for part in wiring.units:
        unit_of_slot[part.slots] = part.units
    for law in wiring.continuous:
        if isinstance(law, Inverters) and law.may_be_cut:
            p_slots = law.slots[: len(law.nodes)]
            yield law, unit_of_slot[p_slots], p_slots


def with_available_power_set(grid: Grid) -> Grid:
    """Hand the sgens' set points to the controllers of curtailable plants, as their available power."""
    if grid.controllers is None or not (laws := list(inverters_that_may_be_cut(grid))):
        return grid
    controllers = grid.controllers
    given = spread(controllers.given, (grid.steps, len(controllers.wiring.outputs)))
    for _, units, slots in laws:
        given[:, slots] = unscaled(grid.units["sgen"].p[:, units], controllers.scaling[:, slots])
    return replace(grid, controllers=replace(controllers, given=given))


def unscaled(power: Array, scaling: Array) -> Array:
    """The `p_mw` or `q_mvar` that gives this power after `scaling`. With a scaling of zero it is 0."""
    return power / np.where(scaling == 0, np.inf, scaling)
