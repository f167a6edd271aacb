"""What a controller measures: from the cell of a result table that it reads to a meter on the Grid."""

import re

import numpy as np

from pp_linopf.grid.controllers.meters import BranchEnd, CurrentMeter, Meter, PowerMeter, SumMeter, VoltageMeter
from pp_linopf.grid.elements import Branches
from pp_linopf.reading.controllers.listing import Entry
from pp_linopf.reading.elements.units import node_of
from pp_linopf.reading.topology import Topology

_SIDES = {
    "line": {"from": (0, 0), "to": (0, 1)},
    "impedance": {"from": (0, 0), "to": (0, 1)},
    "switch": {"from": (0, 0), "to": (0, 1)},
    "trafo": {"hv": (0, 0), "lv": (0, 1)},
    "trafo3w": {"hv": (0, 0), "mv": (1, 1), "lv": (2, 1)},
}
"""For each side of an element: which of its branches that is, and which end."""

_UNITS = ("ext_grid", "gen", "sgen", "load", "storage")
_PARTS = {"p": 1.0 + 0j, "q": -1j}

_WINDOW = 1e-4
"""A small change of a branch's power, as a share of its rating."""


class Meters:
    """`branches` are all of the net's, energised or not."""

    def __init__(self, topology: Topology, branches: Branches) -> None:
        self.topology, self.branches = topology, branches
        self.place = np.full(len(topology.start), -1)
        self.place[topology.energised] = np.arange(len(topology.energised))

    def voltage(self, bus_row: int) -> Meter | None:
        node = int(self.topology.bus_node[bus_row])
        return None if node < 0 else VoltageMeter(node)

    def of(self, entry: Entry, table: str, column: str, row: int) -> Meter | None:
        """None for the voltage of a bus that is not supplied."""
        name = table.removeprefix("res_")
        if (table, column) == ("res_bus", "vm_pu"):
            return self.voltage(row)
        if name in _UNITS and column in ("p_mw", "q_mvar"):
            return self._of_unit(entry, table, column, row)
        if table != name and name in _SIDES and (meter := self._of_branch(entry, name, column, row)) is not None:
            return meter
        raise entry.refusal(
            f"it reads {table}.{column}, but only a bus's vm_pu, a unit's power, and a branch's power, current or "
            "loading can be followed"
        )

    def _of_unit(self, entry: Entry, table: str, column: str, row: int) -> Meter:
        units = entry.tables[name := table.removeprefix("res_")]
        supplied = node_of(units, self.topology) >= 0
        scaling = np.ones((1, units.size)) if table != name else units.series("scaling", 1.0)
        if table == name and not (supplied[row] and scaling[0, row] and (scaling[:, row] == scaling[0, row]).all()):
            raise entry.refusal(f"it reads {table}.{column} of a unit that is off or scaled over time: read res_{name}")
        units.metered.add(row)
        if not supplied[row]:
            return SumMeter()
        return PowerMeter(name, int(supplied[:row].sum()), _PARTS[column[0]] / scaling[0, row])

    def _of_branch(self, entry: Entry, name: str, column: str, row: int) -> Meter | None:
        first, count = self.topology.span[name].start + row, entry.tables[name].size
        ends = {side: (first + winding * count, end) for side, (winding, end) in _SIDES[name].items()}
        if name == "switch" and not entry.tables[name].numbers("z_ohm", 0.0)[row] > 0:
            raise entry.refusal("it reads the flow through a switch, which needs a bus-bus switch with z_ohm above 0")
        if (power := re.fullmatch(r"([pq])_(\w+)_(mw|mvar)", column)) and power[2] in ends:
            branch, end = ends[power[2]]
            meter = PowerMeter(("s_start", "s_end")[end], int(self.place[branch]), _PARTS[power[1]])
            return meter if self.place[branch] >= 0 else SumMeter()
        if (current := re.fullmatch(r"i_(\w+)_ka", column)) and current[1] in ends:
            return self._current([ends[current[1]]], in_percent=False)
        if (column == "i_ka" and name == "line") or (
            column == "loading_percent" and name.startswith(("line", "trafo"))
        ):
            return self._current(list(ends.values()), in_percent=column != "i_ka")
        return None

    def _current(self, ends: list[tuple[int, int]], in_percent: bool) -> Meter:
        topology, found, ratings = self.topology, [], [1.0]
        for branch, end in ends:
            if self.place[branch] >= 0:
                rating = (self.branches.rating_start, self.branches.rating_end)[end][branch]
                kv, node = (
                    (topology.kv_start, topology.kv_end)[end][branch],
                    (topology.start, topology.end)[end][branch],
                )
                factor = 100 / rating if in_percent else 1 / (np.sqrt(3) * kv)
                found.append(BranchEnd(("s_start", "s_end")[end], int(self.place[branch]), int(node), factor))
                ratings += [rating] * bool(rating > 0)
        return CurrentMeter(tuple(found), _WINDOW * min(ratings)) if found else SumMeter()
