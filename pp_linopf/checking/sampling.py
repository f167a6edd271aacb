"""The points of a result that are most worth checking."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.results.record import ResultTables

_USUAL = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100.0, "max_unbalance_percent": 2.0}
"""Where the net has no limit, stress is measured against these."""

_SCALE = {"min_vm_pu": -0.1, "max_vm_pu": 0.1, "max_loading_percent": 100.0, "max_unbalance_percent": 2.0}
_PLACEHOLDERS = (0.0, 2.0)


def most_stressed(tables: Tables, record: ResultTables, rows: Array) -> Array:
    """`rows` in the order to check them: alternating between lowest voltage, highest voltage and highest loading.

    Each is counted from its element's own limit. The worst goes first. In three phases, unbalance is a fourth kind.
    """
    kinds = [
        _stress(tables, record, ("bus",), "vm_", "min_vm_pu"),
        _stress(tables, record, ("bus",), "vm_", "max_vm_pu"),
        _stress(tables, record, ("line", "trafo", "trafo3w"), "loading_percent", "max_loading_percent"),
    ]
    if record.suffix:
        kinds.append(_stress(tables, record, ("bus",), "unbalance_percent", "max_unbalance_percent"))
    kinds.sort(key=lambda stress: -stress[rows].max(initial=-np.inf))
    in_turn = np.column_stack([np.argsort(-stress[rows], kind="stable") for stress in kinds]).ravel()
    return rows[in_turn[np.sort(np.unique(in_turn, return_index=True)[1])]]


def _stress(tables: Tables, record: ResultTables, elements: tuple[str, ...], prefix: str, limit: str) -> Array:
    """At each point, how far the worst element is beyond its limit."""
    worst = np.full(len(record.points), -np.inf)
    for element in elements:
        for values in record.starting_with(element, prefix):
            excess = (values - _bound(tables[element], limit)) / _SCALE[limit]
            worst = np.fmax(worst, np.where(np.isfinite(excess), excess, -np.inf).max(axis=1))
    return worst


def _bound(table: Table, limit: str) -> Array:
    given = table.series(limit, _USUAL[limit])
    unset = np.isin(given, _PLACEHOLDERS if limit.endswith("_pu") else _PLACEHOLDERS[:1]) | ~np.isfinite(given)
    return np.where(unset, _USUAL[limit], given)
