"""The table cells that controllers write. Each has a slot, which is its place in the vector of outputs."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import listed
from pp_linopf.grid.controllers.wiring import Output
from pp_linopf.reading.controllers.listing import Entry
from pp_linopf.reading.settings import CURTAILMENT_RULE
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import Topology

UNIT_COLUMNS = {
    **{(name, column): column[0] for name in ("sgen", "load", "storage") for column in ("p_mw", "q_mvar")},
    ("gen", "p_mw"): "p",
    ("gen", "vm_pu"): "vm",
    ("ext_grid", "vm_pu"): "vm",
}
"""The columns of units that a controller may write, and their fields in `Units`."""


class OutputList:
    """With `dispatched`, the study optimises the controllable elements, and their controllers are ignored."""

    def __init__(self, tables: Tables, topology: Topology, dispatched: bool) -> None:
        self.tables, self.topology, self.dispatched = tables, topology, dispatched
        self.outputs: list[Output] = []
        self.rows: list[int] = []
        self.given: list[Array] = []
        self.size: list[float] = []
        self.resets: list[bool] = []
        self._slots: dict[tuple[str, str, int], int] = {}
        self._set_aside: dict[str, dict[Any, None]] = {}
        self._series: dict[tuple[str, str], Array] = {}

    def series(self, table: str, column: str, default: float = np.nan) -> Array:
        """A column over time, read once however many controllers ask."""
        if (table, column) not in self._series:
            self._series[table, column] = self.tables[table].series(column, default)
        return self._series[table, column]

    def are_followed(self, entry: Entry, name: str, rows: Array) -> Array:
        """Those elements that are supplied and not optimised."""
        table = self.tables[name]
        supplied = table.matters[rows]
        if not self.dispatched:
            return supplied
        optimised = table.flags("controllable", name == "gen")[rows]
        if (rule := self.tables.options.get(CURTAILMENT_RULE)) is not None:
            optimised &= _gives_way_to_curtailment(entry, name, rule)
        elif name == "load":
            optimised |= ~np.isnan(self.series(name, "shedding_cost_eur_per_mw")[:, rows]).all(axis=0)
        for label in table.labels[rows[supplied & optimised]]:
            self._set_aside.setdefault(name, {})[label, entry.label] = None
        return supplied & ~optimised

    def may_be_cut(self, name: str, rows: Array) -> Array:
        """Those elements whose P a curtailment study decides, although their controller is followed."""
        is_curtailed = name == "sgen" and CURTAILMENT_RULE in self.tables.options
        return self.tables[name].flags("controllable", False)[rows] & is_curtailed

    def warn_of_set_aside(self) -> None:
        for name, pairs in self._set_aside.items():
            elements, controllers = (listed(dict.fromkeys(part)) for part in zip(*pairs, strict=True))
            self.tables.warnings.append(
                f"{name} {elements}: controllable, so it is optimised, and controller {controllers} is set aside. Set "
                "controllable to False to follow the controller, or take that out of service to silence this"
            )

    def add(
        self,
        entry: Entry | None,
        table: str,
        column: str,
        rows: Array,
        size: Any,
        *,
        given: Array | None = None,
        resets: bool = False,
    ) -> Array:
        """New slots. Without `entry`, nothing writes them yet. A column with a profile starts each step from that."""
        values = self.series(table, column)[:, rows] if given is None else given[None]
        profile = self.tables.overlay.get((table, column))
        first, labels = len(self.outputs), self.tables[table].labels[rows].tolist()
        for item, (row, typical) in enumerate(zip(rows.tolist(), spread(size, rows.shape), strict=True)):
            if (table, column, row) in self._slots and entry is not None:
                self._claim(entry, self._slots[table, column, row])
            self._slots[table, column, row] = len(self.outputs)
            writer, kind = (None, "") if entry is None else (entry.label, entry.kind)
            self.outputs.append(Output(writer, kind, table, column, labels[item]))
            self.rows.append(row)
            self.given.append(values[:, item])
            self.size.append(typical)
            self.resets.append(resets or (profile is not None and not np.isnan(profile[0, row])))
        return np.arange(first, len(self.outputs))

    def find(self, table: str, column: str, row: int) -> int | None:
        return self._slots.get((table, column, row))

    def hand_over(self, entry: Entry, slot: int) -> None:
        """Make a controller the writer of a slot that had none, such as a tap controller's set point."""
        self._claim(entry, slot)
        self.outputs[slot] = self.outputs[slot]._replace(controller=entry.label, kind=entry.kind)

    def _claim(self, entry: Entry, slot: int) -> None:
        if (known := self.outputs[slot]).kind:
            raise entry.refusal(
                f"it sets {known.column} of {known.table} {known.label}, and so does controller {known.controller}: "
                "take one of them out of service"
            )

    def slots_of(self, table: str, column: str) -> dict[int, int]:
        """The slots of one column, by the row in its table."""
        return {row: slot for (name, own, row), slot in self._slots.items() if (name, own) == (table, column)}


def _gives_way_to_curtailment(entry: Entry, name: str, rule: str) -> bool:
    """Whether the study decides what this controller would set of a controllable element."""
    if name == "sgen":
        return bool(entry.get("output_variable", None) == "p_mw")
    return rule == "optimal" and name != "storage"
