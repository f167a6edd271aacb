"""The connections that have been granted: as power in a grid, and as rows and profiles of a net.

`directions` says what each of them does: `FEEDS`, `DRAWS`, or `IDLE`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.engine.study import Study
from pp_linopf.grid.data import Grid
from pp_linopf.reading.additions import cells_of_idle_unit, cells_of_new_unit, new_labels
from pp_linopf.reading.edits import Cells, Edits, edited, for_edited, merged, with_profiles
from pp_linopf.reading.elements.units import SIGNS, make_units
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.queue.requests import ConnectionRequest

IDLE = 0

Directions = tuple[int, ...]


@dataclass(frozen=True)
class Grant:
    """`outputs` has, for each of its directions, the MW at each step that are left after curtailment.

    That is settled when it is granted, so no later connection can take from it.
    """

    request: ConnectionRequest
    bus: Any
    size_mw: float
    firm_mw: float
    outputs: Mapping[int, Array]

    @staticmethod
    def uncurtailed(request: ConnectionRequest, bus: Any, size_mw: float, steps: int) -> "Grant":
        output = size_mw * request.output_per_mw(steps)
        return Grant(request, bus, size_mw, size_mw, dict.fromkeys(request.directions, output))

    def firm_part(self) -> "Grant":
        """What is left of it after a fault."""
        return Grant.uncurtailed(self.request, self.bus, self.firm_mw, len(next(iter(self.outputs.values()))))

    def fed_in(self, direction: int, steps: Array) -> Array:
        """P + jQ at some steps. Its power factor is the same in both directions."""
        if direction not in self.outputs:
            return np.zeros(len(steps), complex)
        return np.asarray(self.outputs[direction][steps] * complex(direction, self.request.plant.factor))


def with_batteries(grants: Sequence[Grant], direction: int) -> Directions:
    """All are on, and each battery goes in this direction."""
    return tuple(direction if own.request.is_battery else own.request.directions[0] for own in grants)


def powers_of(grants: Sequence[Grant], directions: Directions, steps: Array) -> Array:
    """Steps x grants: the P + jQ that each feeds in."""
    each = [own.fed_in(direction, steps) for own, direction in zip(grants, directions, strict=True)]
    return np.column_stack([np.empty((len(steps), 0), complex), *each])


def with_grants(grid: Grid, grants: Sequence[Grant], directions: Directions, steps: Array) -> Grid:
    """`grid` has just these steps."""
    if not any(directions):
        return grid
    powers, node = powers_of(grants, directions, steps), grid.buses.nodes_of([own.bus for own in grants])
    units = make_units("granted", 1.0, np.arange(len(node)), node, p=powers.real.copy(), q=powers.imag.copy())
    return replace(grid, units=grid.units | {"granted": units})


class Connected(NamedTuple):
    """A `study` of a view of the net that has a row for each grant. `edits` adds each of those."""

    study: Study
    horizon: Horizon
    edits: list[Edits]


def connected(study: Study, horizon: Horizon, grants: Sequence[Grant], powers: Array) -> Connected:
    """`powers` are as from `powers_of`, at the steps of `horizon`, whose profiles must be compact."""
    tables, edits = Tables(study.net), list[Edits]()
    profiles: dict[tuple[str, str], dict[int, Array]] = {}
    for number, grant in enumerate(grants):
        table = tables[grant.request.element]
        before = sum(own.request.element == table.name for own in grants[:number])
        cells, power = _cells_of(grant, tables), powers[:, number] * SIGNS[table.name]
        edits.append({table.name: {int(new_labels(table.frame, before + 1)[-1]): cells}})
        for column, values in {"p_mw": power.real, "q_mvar": power.imag}.items():
            if not np.allclose(values, cells[column], rtol=1e-12, atol=0.0):
                profiles.setdefault((table.name, column), {})[table.size + before] = values
    net = edited(tables, merged(*edits))
    horizon = for_edited(horizon, tables, merged(*edits), {})
    return Connected(study.on_net(net), with_profiles(horizon, Tables(net), profiles), edits)


def _cells_of(grant: Grant, tables: Tables) -> Cells:
    """A battery stands idle, with its range in its limits. Plants and batteries get what `calc_sc` needs."""
    request, size = grant.request, float(grant.size_mw)
    table, plant = tables[request.element], request.plant
    of_table = cells_of_idle_unit if request.is_battery else cells_of_new_unit
    cells = {key: own for key, own in of_table(table.name, table.frame).items() if "_q_mvar" not in key}
    cells |= {"name": request.name or f"request {request.label}", "bus": grant.bus, "sn_mva": size * plant.mva_per_mw}
    cells |= {"controllable": False} if "controllable" in table.frame else {}
    if request.is_battery:
        return cells | {"min_p_mw": -size, "max_p_mw": size, "k": plant.fault_current_pu}
    q_mvar = size * plant.factor * SIGNS[table.name] or 0.0  # Not the -0.0 of a load without reactive power.
    cells |= {"p_mw": size, "q_mvar": q_mvar}
    cells |= {} if request.shape_name is None else {"profile": request.shape_name}
    return cells | ({"k": plant.fault_current_pu} if request.element == "sgen" else {})
