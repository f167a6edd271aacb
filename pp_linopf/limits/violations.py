"""The violations of limits at an operating point, as tables and messages in the user's terms."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import VIOLATION_COLUMNS, Infeasible, listed
from pp_linopf.limits.kinds import TOLERANCE, MonitoredLimit

_MARGIN = 2e-4
"""A suggested limit lies this share of its typical range beyond the least relaxation, so it is strictly feasible."""


MOST_LISTED = 8
_NO_DISPATCH = "no dispatch meets the limits{at}. These would have to give:"


class LimitState(NamedTuple):
    """One limit at one step. `excess` is its violation as a share of `unit`, which is negative for a lower limit."""

    element: str
    label: Any
    limit: str
    bound: float
    value: float
    step: int | None
    excess: float
    unit: float


def measured(monitors: Iterable[MonitoredLimit], at: Any) -> Iterator[tuple[MonitoredLimit, Array, Array, Array]]:
    """Each monitored limit with its values, bounds and outward units, as steps x items."""
    for monitor in monitors:
        value = monitor.value(at)
        bound, unit = monitor.bound(at) if callable(monitor.bound) else monitor.bound, monitor.unit
        outward = unit if monitor.is_upper else -unit
        yield monitor, value, np.broadcast_to(bound, value.shape), np.broadcast_to(outward, value.shape)


def states_beyond(
    monitors: Iterable[MonitoredLimit], at: Any, steps: int, beyond: float = TOLERANCE
) -> list[LimitState]:
    """The limits whose excess is above `beyond`, the worst first."""
    found: list[LimitState] = []
    for monitor, value, bound, unit in measured(monitors, at):
        states = states_in(monitor, value, bound, unit, np.nonzero((value - bound) / unit > beyond))
        found += states if len(value) == steps else [state._replace(step=None) for state in states]
    return sorted(found, key=lambda state: -state.excess)


def states_at(monitors: Iterable[MonitoredLimit], at: Any, rows: Array, columns: Array) -> list[LimitState]:
    """For each pair of a step and a limit. `columns` count through the items of all limits, as in `excesses`."""
    found: dict[int, LimitState] = {}
    for monitor, value, bound, unit in measured(monitors, at):
        pairs = np.flatnonzero((columns >= 0) & (columns < value.shape[1]))
        found.update(
            zip(pairs.tolist(), states_in(monitor, value, bound, unit, (rows[pairs], columns[pairs])), strict=True)
        )
        columns = columns - value.shape[1]
    return [found[pair] for pair in range(len(rows))]


def states_in(monitor: MonitoredLimit, value: Array, bound: Array, unit: Array, cells: Any) -> list[LimitState]:
    element, labels, limit = (
        np.broadcast_to(np.asarray(part, object), value.shape)[cells]
        for part in (monitor.element, monitor.labels, monitor.limit)
    )
    value, bound, unit = value[cells], bound[cells], unit[cells]
    columns = element, labels, limit, bound, value, cells[0].tolist(), (value - bound) / unit, unit
    return list(map(LimitState._make, zip(*columns, strict=True)))


def violation_table(
    states: list[LimitState], steps: pd.Index | None, margin: bool = True, extra: float = 0.0
) -> pd.DataFrame:
    rows = [
        (
            *row[:4],
            row.value + margin * (_MARGIN + extra * row.excess) * row.unit,
            None if steps is None or row.step is None else steps[row.step],
        )
        for row in states
    ]
    table = pd.DataFrame(rows, columns=[*VIOLATION_COLUMNS, "step"])
    for column in ("index", "step"):
        # Beside the None of a limit on the whole net or horizon, pandas would turn the label 5 into 5.0.
        if table[column].dtype.kind == "f" and table[column].hasnans:
            table[column] = np.array([row[table.columns.get_loc(column)] for row in rows], object)
    table = table.drop_duplicates(["element", "index", "limit", "step"], ignore_index=True)
    return table[VIOLATION_COLUMNS + ([] if steps is None else ["step"])]


def described(table: pd.DataFrame, verb: str) -> str:
    return _listed_rows(table.head(MOST_LISTED).to_dict("records"), len(table), verb)


def unmet_limits(worst: list[LimitState], count: int) -> str:
    """The message of `infeasible` for one point that breaks `count` limits, from the `worst` of them, and quickly."""
    rows = [
        dict(zip(VIOLATION_COLUMNS, (*state[:4], state.value + _MARGIN * state.unit), strict=True)) for state in worst
    ]
    return _NO_DISPATCH.format(at="") + _listed_rows(rows, count, "would have to be")


def _listed_rows(rows: list[dict[Any, Any]], count: int, verb: str) -> str:
    lines = [
        f"\n- {_place(row)}: {row['limit']} = {row['bound']:.6g} {verb} {row['value']:.6g}"
        + ("" if _is_missing(row.get("step")) else f" at step {row['step']}")
        for row in rows
    ]
    return "".join(lines) + (f"\n... and {count - len(rows)} more" if count > len(rows) else "")


def _place(row: dict[Any, Any]) -> str:
    return row["element"] if _is_missing(row["index"]) else f"{row['element']} {row['index']}"


def _is_missing(label: Any) -> bool:
    """A limit on the whole net has no index, and one on the whole horizon no step."""
    return label is None or (not isinstance(label, int) and pd.isna(label) is True)


def collapse_table(weakest_buses: Array, shares: Array) -> pd.DataFrame:
    """For each point: the share of its fixed powers that it carries, and the bus with the lowest voltage then."""
    return pd.DataFrame(
        {"element": "bus", "index": weakest_buses, "limit": "voltage_collapse", "bound": 1.0, "value": shares}
    )


def _collapsed(table: pd.DataFrame, at: str) -> Infeasible:
    worst = table.loc[table["value"].idxmin()]
    return Infeasible(
        f"the load is beyond voltage collapse{at}: no power flow exists. The net carries at most "
        f"{100 * worst['value']:.3g}% of its fixed loads and generation, and bus {worst['index']} is the weakest",
        table,
    )


def infeasible(table: pd.DataFrame, short_sessions: pd.DataFrame | None = None) -> Infeasible:
    """The error for a violation table. `short_sessions` could get less energy in place of relaxing those limits."""
    steps = table["step"].dropna().drop_duplicates().sort_values() if "step" in table else []
    at = f" at steps {listed(steps)}" if len(steps) else ""
    if (table["limit"] == "voltage_collapse").all():
        return _collapsed(table, at)
    text = _NO_DISPATCH.format(at=at) + described(table, "would have to be")
    if short_sessions is not None and len(short_sessions):
        lacking = (short_sessions["bound"] - short_sessions["value"]).sum()
        text += f"\nOr these sessions would get {lacking:.3g} MWh less in all:{described(short_sessions, 'would be')}"
        table = pd.concat((table, short_sessions), ignore_index=True)
    return Infeasible(text, table)
