"""Which rows can change the result. A bad value in any other row is no reason to refuse a net."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed
from pp_linopf.reading.elements.units import SIGNS
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import Topology

_BUS_COLUMNS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*SIGNS, "shunt", "svc", "ssc"), ("bus",)),
    **dict.fromkeys(("line", "impedance", "dcline", "tcsc"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
_DEMAND = {"load": ("p_mw",), "motor": ("pn_mech_mw",), "asymmetric_load": ("p_a_mw", "p_b_mw", "p_c_mw")}
_GENERATION = {"sgen": ("p_mw",), "gen": ("p_mw",), "asymmetric_sgen": ("p_a_mw", "p_b_mw", "p_c_mw")}


def mark_rows_that_matter(tables: Tables, topology: Topology) -> None:
    """A row matters if it is energised, or if a reference to a missing bus hides whether it is."""
    if not topology.nodes:  # No slack: any row may matter once the user adds one.
        return
    supplied_or_missing = np.append(topology.bus_node >= 0, True)
    energised = np.zeros(len(topology.start), bool)
    energised[topology.energised] = True
    for name, columns in _BUS_COLUMNS.items():
        if not tables.has_rows(name):
            continue
        table = tables[name]
        ends = np.array([table.rows_of(column, "bus") for column in columns])
        if name in topology.span:
            in_use = energised[topology.span[name]].reshape(-1, table.size).any(axis=0) | (ends < 0).any(axis=0)
        else:
            in_use = supplied_or_missing[ends].any(axis=0)
        table.matters = table.live & in_use
    switch = tables["switch"]
    if switch.size:
        branch = topology.switch_branch
        on_supplied_branch = (branch >= 0) & ((topology.start[branch] >= 0) | (topology.end[branch] >= 0))
        switch.matters = supplied_or_missing[switch.rows_of("bus", "bus")] | on_supplied_branch
    tables["bus"].matters = topology.bus_node >= 0


def warn_of_unsupplied_load(tables: Tables, topology: Topology, state: str | None) -> None:
    """Load that is in service at a live bus, but has no path to a slack, is in no result.

    Where profiles have switched the grid into some `state`, generation that they cut off is named too.
    """
    cut_off = np.append((tables["bus"].live | bool(state)) & (topology.bus_node < 0), False)
    if not cut_off.any() or not topology.nodes:
        return
    for name, columns in (_DEMAND | _GENERATION if state else _DEMAND).items():
        table = tables[name]
        if not table.size:
            continue
        power: Array = np.sum([np.abs(table.series(column, 0.0)).max(axis=0) for column in columns], axis=0)
        unsupplied = table.live & cut_off[table.rows_of("bus", "bus")] & (power > 0)
        if unsupplied.any() and state:
            tables.warnings.append(
                f"{name} {listed(table.labels[unsupplied])}: not supplied {state}, so it has no power there "
                f"({power[unsupplied].sum():.4g} MW before scaling). To silence this, give it a profile of in_service"
            )
        elif unsupplied.any():
            tables.warnings.append(
                f"{name} {listed(table.labels[unsupplied])}: not supplied, since no path leads to a slack, and so "
                f"left out of the result ({power[unsupplied].sum():.4g} MW before scaling). Connect it, or take it "
                "out of service"
            )
