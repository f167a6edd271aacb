"""Shunts, the impedance part of wards, and the banks whose step can move."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.elements import DiscreteControls, Shunts
from pp_linopf.grid.laws import StepLaw
from pp_linopf.grid.settings import joined_controls
from pp_linopf.reading.elements.positions import FIXED_OVER_TIME
from pp_linopf.reading.elements.taps import MOST_POSITIONS, lookup_rows
from pp_linopf.reading.elements.units import node_of
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import Topology


def read_shunts(
    tables: Tables, topology: Topology, free_banks: Array | bool
) -> tuple[dict[str, Shunts], DiscreteControls]:
    """`free_banks` marks the shunts that the study or a controller may switch."""
    shunts = {}
    for name in ("ward", "xward"):
        table = tables[name]
        if table.size:
            node = node_of(table, topology)
            on = node >= 0
            power = table.series("pz_mw", must="finite") + 1j * table.series("qz_mvar", must="finite")
            shunts[name] = Shunts(
                element=name, labels=table.labels[on], node=node[on], power=power[:, on], controllable=~on[on]
            )
    table = tables["shunt"]
    if not table.size:
        return shunts, joined_controls([])
    node = node_of(table, topology)
    on = node >= 0
    free = free_banks & on
    kv = np.append(tables["bus"].numbers("vn_kv"), 1.0)[table.rows_of("bus", "bus")]
    factor = (kv / table.numbers("vn_kv", np.nan_to_num(kv, nan=1.0), "positive")) ** 2
    step = table.series("step", must="finite")
    table.refuse(
        free & (step != step[0]),
        "a controllable shunt cannot have a profile of step, nor can one with a controller: drop one of the two",
    )
    high = table.numbers("max_step", must="not negative", where=free)
    table.refuse(free & (high > MOST_POSITIONS), f"max_step is more than {MOST_POSITIONS:,} positions")
    tabulated = table.flags("step_dependency_table", False) & table.live
    curves = {}
    if tabulated.any():
        source = tables["shunt_characteristic_table"]
        needed = np.where(free, 0.0, step.min(axis=0)), np.where(free, high, step.max(axis=0))
        for row, rows in lookup_rows(tables, table, source.name, tabulated, step, *needed).items():
            used = np.isin(np.arange(source.size), rows)
            power = source.numbers("p_mw", 0.0) + 1j * source.numbers("q_mvar", must="finite", where=used)
            curves[row] = source.numbers("step")[rows], power[rows] * factor[row]
    p, q = (table.numbers(column, must="finite", where=~tabulated) for column in ("p_mw", "q_mvar"))
    law = StepLaw.proportional((p + 1j * q) * factor, curves)
    shunts["shunt"] = Shunts(
        element="shunt", labels=table.labels[on], node=node[on], power=law(step)[:, on], controllable=free[on]
    )
    rows = np.flatnonzero(free)
    zero = np.zeros(len(rows))
    banks = DiscreteControls(
        element=np.full(len(rows), "shunt", object),
        labels=table.labels[rows],
        place=node[rows],
        at_end=zero > 0,
        position=step[0, rows],
        before=step[0, rows],
        low=zero,
        high=high[rows],
        move_cost=zero[None],
        off_load=table.flags(FIXED_OVER_TIME, False)[rows],
        law=law.take(rows),
    )
    return shunts, banks
