"""`keep`: a result with only some of its columns. What its summary and its extremes need of the others is kept too."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from pp_linopf.arrays import Array, Deferred
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.results.extremes import QUANTITIES, extremes_of, fact_name
from pp_linopf.results.facts import (
    CHARGED_PEAK,
    COST,
    EXTREME,
    PEAK_COST,
    PERIOD_STARTS,
    REDISPATCH_COST,
    SOLVED,
    TOTAL,
    WEIGHTS,
)
from pp_linopf.results.record import Key, ResultTables
from pp_linopf.results.summary import has_totals, total_powers
from pp_linopf.results.tables import ELEMENTS, Columns

Keep = Sequence[Key | str] | None
"""Result tables by name, or (table, column) pairs."""

Kept = tuple[tuple[str, str | None], ...]
"""The same once it is checked: each a table, with a column or with None for all."""

_SMALL_FACTS = (COST, REDISPATCH_COST, PEAK_COST, CHARGED_PEAK, WEIGHTS, PERIOD_STARTS)
_EXAMPLE = "such as ['res_ext_grid', ('res_bus', 'vm_pu')]"


def read_keep(keep: Any) -> Kept | None:
    if keep is None:
        return None
    if not isinstance(keep, Iterable) or isinstance(keep, Mapping):
        raise InvalidInput(f"keep must be a list of tables or of (table, column) pairs, {_EXAMPLE}, not {quoted(keep)}")
    tables = {f"res_{element}{suffix}" for element in ELEMENTS for suffix in ("", "_3ph")}
    # ("res_bus", "vm_pu") is one pair, while ("res_bus", "res_line") and a tuple of pairs are lists.
    is_one_pair = isinstance(keep, tuple) and len(keep) == 2 and not str(keep[1]).startswith(("res_", "(", "["))
    kept = []
    for key in [keep] if isinstance(keep, str) or is_one_pair else keep:
        parts = key.split(".", 1) if isinstance(key, str) else list(key) if isinstance(key, tuple | list) else []
        if len(parts) not in (1, 2) or not all(isinstance(part, str) for part in parts) or parts[0] not in tables:
            raise InvalidInput(f"keep: {quoted(key)} is no result table or column. Give a list, {_EXAMPLE}")
        kept.append((parts[0], parts[1] if len(parts) == 2 else None))
    return tuple(kept)


def overview_facts(record: ResultTables) -> dict[str, Array]:
    """All that the summary and the extremes need, from a result that has its columns."""
    facts = {name: values for name in _SMALL_FACTS if (values := record.fact(name)) is not None}
    if has_totals(record):
        facts |= {f"{TOTAL}{name}": power[:, None].copy() for name, power in total_powers(record).items()}
    for quantity in QUANTITIES:
        facts |= {fact_name(element, quantity): extreme for element, extreme in extremes_of(record, quantity)}
    return facts | {SOLVED: 1.0 * record.solved_rows()[:, None]}


def with_only(record: ResultTables, kept: Kept | None) -> ResultTables:
    """Nothing in it refers to the operating points any more, so that their memory is freed."""
    if kept is None or record.is_partial:
        return record
    columns: Columns = {}
    meant, known = _columns_meant(record, kept), record.facts or {}
    if record.has_overview:  # Its points are computed on demand, and take no memory until then.
        for element, column in meant:
            columns.setdefault(element, Deferred({}))[column] = partial(record.columns[element].__getitem__, column)  # type: ignore[assignment]
        overview = (name for name in known if name.startswith(EXTREME) or name == SOLVED)
        facts: Any = Deferred({name: partial(known.__getitem__, name) for name in overview})
    else:
        for element, column in meant:  # A copy, since a real part would keep its complex array alive.
            columns.setdefault(element, {})[column] = record.columns[element][column].copy()
        facts = overview_facts(record)
    if "soc_percent" in columns.get("storage", ()):  # For its plot.
        facts.update({name: known[name] for name in known if name.startswith("storage.")})
    return ResultTables(
        points=record.points,
        labels=record.labels,
        columns=columns,
        added=record.added,
        suffix=record.suffix,
        names=record.names,
        facts=facts,
        step_h=record.step_h,
        is_partial=True,
    )


def _columns_meant(record: ResultTables, kept: Kept) -> list[tuple[str, str]]:
    """By element. A table of which the net has no rows is passed over, so that one list serves many nets."""
    elements = {record.table_of(element): element for element in ELEMENTS}
    for table, column in kept:
        if table not in elements:
            raise InvalidInput(f"keep: this study has no {table}, but tables such as {record.table_of('bus')}")
        if column is not None and (own := record.columns.get(elements[table])) is not None and column not in own:
            raise InvalidInput(f"keep: no column {quoted(column)} in {table}, which has {listed(own, 40)}")
    return [
        (element, column)
        for element, own in record.columns.items()
        for column in own
        if any((record.table_of(element), wanted) in kept for wanted in (column, None))
    ]
