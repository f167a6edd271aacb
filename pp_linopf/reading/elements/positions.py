"""Which taps and banks may move, and which of those have one position for all steps."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.grid.elements import DiscreteControls
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import Topology

FIXED_OVER_TIME = "fixed_over_time"
_TABLES = ("trafo", "trafo3w", "shunt")

_LOW_VOLTAGE_KV = 1.0
_MOVED = 0.01
"""In positions. A continuous tap that stays at one end of its range still differs by rounding."""


def free_positions(
    tables: Tables,
    topology: Topology,
    optimise: bool,
    moved: dict[str, Array],
    steps: int,
    chooses_off_load: bool | None,
) -> dict[str, Array]:
    """By table, the rows whose position the study chooses, and those that are `moved` by controllers.

    An off-load position, one that is `fixed_over_time`, can be chosen only by a study that solves all its operating
    points in one program, or has just one. `chooses_off_load` says whether this one does. With None, only a study of
    one step does, and others warn that the position stays as it is.
    """
    free = {}
    for name in (name for name in _TABLES if tables.has_rows(name)):
        table = tables[name]
        chosen = table.flags("controllable", False) & optimise
        if FIXED_OVER_TIME in table:
            off_load = table.flags(FIXED_OVER_TIME, False)
            table.refuse(
                off_load & moved.get(name, False),
                f"it is {FIXED_OVER_TIME}, but a controller moves it: drop one of the two",
            )
            if name == "trafo":
                off_load = _with_parallel_ones(chosen & off_load, topology)
            if chooses_off_load is None and steps > 1:
                table.warn(
                    chosen & off_load,
                    f"it is {FIXED_OVER_TIME}, or moves with one that is. This study takes each step on its own, so it "
                    "keeps its position. Choose that with run_multiperiod and apply_setpoints, and then set "
                    "controllable to False",
                )
            if not (steps == 1 if chooses_off_load is None else chooses_off_load):
                chosen &= ~off_load
        free[name] = chosen | moved.get(name, False)
    return free


def _with_parallel_ones(marked: Array, topology: Topology) -> Array:
    """Also mark parallel two-winding transformers: their taps move together, so one fixed tap fixes the others."""
    start, end = topology.start[topology.span["trafo"]], topology.end[topology.span["trafo"]]
    ends = start * (topology.nodes + 1) + end
    return np.asarray(marked | np.isin(ends, ends[marked & (start >= 0) & (end >= 0)]))


def warn_of_moved_off_load_taps(tables: Tables, taps: DiscreteControls, positions: Array) -> None:
    """For a schedule. `positions` is steps x `taps`, with NaN at the steps that failed."""
    if len(taps.place):
        moved = np.fmax.reduce(positions) - np.fmin.reduce(positions) > _MOVED
        _warn_of_off_load_taps(tables, taps, moved, "its tap moves between steps")


def warn_of_movable_off_load_taps(tables: Tables, taps: DiscreteControls, when: str) -> None:
    """For a study that sets the taps anew for each operating point, and whose result need not show all of those."""
    _warn_of_off_load_taps(tables, taps, taps.high > taps.low, f"the result counts on moving its tap {when}")


def _warn_of_off_load_taps(tables: Tables, taps: DiscreteControls, marked: Array, finding: str) -> None:
    """Nearly all distribution transformers can change their tap only when they are switched off."""
    for name in np.unique(taps.element[marked]):
        table, labels = tables[name], taps.labels[marked & (taps.element == name)]
        doubtful = (table.numbers("vn_lv_kv") <= _LOW_VOLTAGE_KV) & ~table.flags("oltc", False)
        if (doubtful := doubtful[table.positions(labels)]).any():
            warn(
                f"{name} {listed(labels[doubtful])}: {finding}. It feeds low voltage, but oltc is not set. For an "
                f"off-load tap, set {FIXED_OVER_TIME} to True; for an on-load tap changer, oltc"
            )
