"""Reactive power that should follow a profile of active power."""

from collections.abc import Iterator

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.reading.controllers.listing import is_asked_for
from pp_linopf.reading.tables import Table, Tables

_BALANCED = (("p_mw", "q_mvar"),)
_BY_PHASE = tuple((f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
POWER_COLUMNS = {
    **dict.fromkeys(("load", "sgen", "storage"), _BALANCED),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), _BY_PHASE),
    **dict.fromkeys(("ward", "xward"), (("ps_mw", "qs_mvar"), ("pz_mw", "qz_mvar"))),
}
"""By table, each column of P with its column of Q."""

_NOTICEABLE = 0.05
"""A constant Q gets a warning if it is off the table's power factor by this share of the apparent power."""


def with_p_profile_alone(tables: Tables) -> Iterator[tuple[Table, str, str, Array]]:
    """Each table with a P profile, its columns of P and Q, and the rows whose Q then stays at the table's value."""
    for name, pairs in POWER_COLUMNS.items():
        for p, q in (pair for pair in pairs if (name, pair[0]) in tables.overlay):
            table = tables[name]
            yield table, p, q, table.is_profiled(p) & ~table.is_profiled(q)


def has_q_controller(table: Table) -> Array:
    """The rows whose Q a `DERController` or a station control sets. A `ConstControl` only hands on a profile."""
    controllers, labels = table.tables["controller"], []
    for controller in controllers.raw("object")[controllers.live]:
        element = "element" if hasattr(controller, "q_model") else "output_element"
        sets_q = str(getattr(controller, "output_variable", "q_mvar")).startswith("q_")
        if sets_q and getattr(controller, element, None) == table.name:
            labels += np.ravel(getattr(controller, f"{element}_index", [])).tolist()
    return np.asarray(table.index.isin(labels))


def warn_if_q_is_left_behind(tables: Tables) -> None:
    """Meters mostly give P alone, while a table holds the peak. At night the grid then carries the peak's Q."""
    for table, p_column, q_column, rows in with_p_profile_alone(tables):
        p, q = table.numbers(p_column, 0.0), table.numbers(q_column, 0.0)
        is_dispatched = table.flags("controllable", False) & (table.numbers("min_q_mvar") < table.numbers("max_q_mvar"))
        # Without a P in the table there is no power factor to keep: that Q is meant as it stands.
        if not (rows := rows & (p != 0) & (q != 0) & ~is_dispatched).any():
            continue
        profile = tables.overlay[table.name, p_column]
        farthest = np.fmax(np.abs(np.fmin.reduce(profile) - p), np.abs(np.fmax.reduce(profile) - p))
        rows &= np.abs(q) * farthest > _NOTICEABLE * np.hypot(p, q) * np.abs(p)
        controlled = has_q_controller(table)
        for own, cure in (
            (~controlled, "keep_cos_phi(net, profiles) lets Q follow P"),
            (controlled & (not is_asked_for(tables)), "Its controller sets Q only with run_control=True"),
        ):
            table.warn(
                rows & own,
                f"{p_column} has a profile, but {q_column} has none and stays at the table's value, whatever P does. "
                f"{cure}. If Q is meant to be constant, give it a profile too",
            )
