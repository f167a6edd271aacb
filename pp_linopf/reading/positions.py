"""Which taps and banks may move, and which of those have one position for all steps."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.grid.data import DiscreteControls
from pp_linopf.reading.tables import Tables

FIXED_OVER_TIME = "fixed_over_time"
_TABLES = ("trafo", "trafo3w", "shunt")

_LOW_VOLTAGE_KV = 1.0
_MOVED = 0.01
"""In positions. A continuous tap that stays at one end of its range still differs by rounding."""


def free_positions(
    tables: Tables, optimise: bool, moved: dict[str, Array], steps: int, chooses_off_load: bool | None
) -> dict[str, Array]:
    """By table, the rows whose position the study chooses, and those that are `moved` by controllers.

    An off-load position, one that is `fixed_over_time`, can be chosen only by a study that sees all its operating
    points together, or has just one. `chooses_off_load` says whether this one does. None leaves that to the number of
    steps, and warns where the position has to stay as it is.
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
            if chooses_off_load is None and steps > 1:
                table.warn(
                    chosen & off_load,
                    f"it is {FIXED_OVER_TIME}, and this study takes each step on its own, so it keeps its position. "
                    "Choose that with run_multiperiod and apply_setpoints, and then set controllable to False",
                )
            if not (steps == 1 if chooses_off_load is None else chooses_off_load):
                chosen &= ~off_load
        free[name] = chosen | moved.get(name, False)
    return free


def warn_of_moved_off_load_taps(tables: Tables, taps: DiscreteControls, positions: Array) -> None:
    """Nearly all distribution transformers can change their tap only when they are switched off.

    `positions` is steps x `taps`, with NaN at the steps that failed.
    """
    if not len(taps.place):
        return
    moved = np.fmax.reduce(positions) - np.fmin.reduce(positions) > _MOVED
    for name in np.unique(taps.element[moved]):
        table, labels = tables[name], taps.labels[moved & (taps.element == name)]
        doubtful = (table.numbers("vn_lv_kv") <= _LOW_VOLTAGE_KV) & ~table.flags("oltc", False)
        if (doubtful := doubtful[table.positions(labels)]).any():
            warn(
                f"{name} {listed(labels[doubtful])}: its tap moves between steps. It feeds low voltage, but oltc is "
                f"not set. For an off-load tap, set {FIXED_OVER_TIME} to True; for an on-load tap changer, oltc"
            )
