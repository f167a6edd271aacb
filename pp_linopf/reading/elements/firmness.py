"""The firm part of a controllable unit's range: the power that can be counted on when it is needed.

A PV plant's `max_p_mw` is its rating, not what the sun gives, and a battery's power limits say nothing of its charge.
A study that asks whether the supply is secure must not count on either, unless the row is marked `firm`.
"""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.reading.elements.time_coupling import one_way_efficiency
from pp_linopf.reading.tables import Overlay, Table, Tables

SUSTAINED_H = 0.25
"""A battery counts with the power that it can keep up for this long, so that a trace of charge counts for little."""

_STANDSTILL_MW = 1e-9


def dependable_limits(tables: Tables) -> Overlay:
    """Stand-ins for the P and Q limits of the controllable sgens and batteries that are not `firm`.

    They have a row for each step if `tables` has profiles. A bad `firm` is left among the errors of `tables`.
    """
    limits: dict[tuple[str, str], Array] = {}
    for name, dependable_range in (("sgen", _range_of_sgens), ("storage", _range_of_batteries)):
        table = tables[name]
        if (doubtful := _is_doubtful(table)).any():
            limits |= _narrowed(table, doubtful, dependable_range(table))
    return limits


def _is_doubtful(table: Table) -> Array:
    return table.flags("controllable", False) & ~table.flags("firm", False)


def _set_point(table: Table, column: str) -> Array:
    return table.series(column, 0.0) * table.series("scaling", 1.0)


def _range_of_sgens(sgen: Table) -> dict[str, Array]:
    """Up to the set point. A plant that stands still gives no Q either, unlike a compensator, which has no P at all."""
    p, q = _set_point(sgen, "p_mw"), _set_point(sgen, "q_mvar")
    lowest, highest = sgen.span("min_p_mw", "max_p_mw", where=False)
    q_range = sgen.span("min_q_mvar", "max_q_mvar", where=False)
    stands_still = (p <= _STANDSTILL_MW) & (highest > _STANDSTILL_MW)
    return {
        "min_p_mw": np.minimum(lowest, p),
        "max_p_mw": np.minimum(highest, p),
        "min_q_mvar": np.where(stands_still, np.clip(np.minimum(q, 0.0), *q_range), q_range[0]),
        "max_q_mvar": np.where(stands_still, np.clip(np.maximum(q, 0.0), *q_range), q_range[1]),
    }


def _range_of_batteries(storage: Table) -> dict[str, Array]:
    """What the stored energy, and the room for more, allow. With an unknown charge it counts up to its set point."""
    p = _set_point(storage, "p_mw")
    lowest, highest = storage.span("min_p_mw", "max_p_mw", where=False)
    most_given, most_taken = sustained_power(storage)
    discharging = np.where(np.isnan(most_given), np.minimum(p, 0.0), -most_given)
    # Only a battery that is known to be full is kept from charging, since charging never supplies a customer.
    charging = np.where(np.isnan(most_taken), np.inf, most_taken)
    return {"min_p_mw": np.clip(lowest, discharging, charging), "max_p_mw": np.clip(highest, discharging, charging)}


def sustained_power(storage: Table) -> tuple[Array, Array]:
    """In MW: what each battery can give, and take, for `SUSTAINED_H`. NaN if its charge or capacity is not given."""
    capacity = storage.numbers("max_e_mwh")
    capacity = np.where(np.isfinite(capacity), capacity, np.nan)
    energy = storage.series("soc_percent").clip(0.0, 100.0) / 100 * capacity
    stored, room = (energy - storage.series("min_e_mwh", 0.0)).clip(0.0), (capacity - energy).clip(0.0)
    efficiency, drain = one_way_efficiency(storage), storage.series("drain_mw", 0.0).clip(0.0)
    gain = efficiency * storage.series("cop", 1.0, "positive")
    return stored * efficiency / SUSTAINED_H, (room / SUSTAINED_H + drain) / gain


def _narrowed(table: Table, rows: Array, ranges: dict[str, Array]) -> dict[tuple[str, str], Array]:
    """Only the limits that differ from the table, so that a missing or crossed limit is still reported as such."""
    narrowed = {}
    for column, values in ranges.items():
        low, high = (f"{side}_{column[4:]}" for side in ("min", "max"))
        lowest, highest = table.span(low, high, where=False)
        differs = rows & np.isfinite(values) & (values != (lowest if column == low else highest))
        if (differs := differs & ~(table.limit(low, -np.inf) > table.limit(high) + _STANDSTILL_MW)).any():
            narrowed[table.name, column] = np.where(differs, values, table.series(column))
    return narrowed


def warn_of_unknown_charge(tables: Tables) -> None:
    """For an answer that the batteries might have improved, had their charge been known."""
    storage = tables["storage"]
    could_help = storage.numbers("min_p_mw", -np.inf) < np.minimum(_set_point(storage, "p_mw")[0], 0.0)
    is_unknown = np.isnan(sustained_power(storage)[0][0])
    if (rows := storage.matters & _is_doubtful(storage) & is_unknown & could_help).any():
        warn(
            f"storage {listed(storage.labels[rows])}: without soc_percent and max_e_mwh it may be empty, so it "
            "discharges no further than its p_mw. Give those, or set firm to True"
        )
