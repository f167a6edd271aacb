"""Checking a result against pandapower's own power flow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import VIOLATION_COLUMNS
from pp_linopf.reading.network import read_net
from pp_linopf.reading.phases import read_three_phase
from pp_linopf.results.breaches import Breaches, find_breaches
from pp_linopf.results.replay import private_copy, replay
from pp_linopf.results.replay_3ph import find_breaches_3ph, replay_3ph
from pp_linopf.results.result import Record, Result
from pp_linopf.results.setpoints import apply_point, record_of


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """How a result fares under `runpp`. Errors are the largest over all elements and points.

    `ok` says that the power flow converged and that every limit holds within 1e-4 pu and 0.1 loading
    points. `violations` lists those that do not; with many points it has a column `step`.
    """

    ok: bool
    violations: pd.DataFrame
    max_vm_error_pu: float
    max_va_error_degree: float
    max_loading_error_percent: float
    loss_error_percent: float

    def __repr__(self) -> str:
        return (
            f"Verification(ok={self.ok}, violations={len(self.violations)}, "
            f"max_vm_error_pu={self.max_vm_error_pu:.2g}, loss_error_percent={self.loss_error_percent:.2g})"
        )


def verify(net: Any, result: Result | None = None) -> Verification:
    """Run `runpp` or `runpp_3ph` on a copy that carries the set points of each point, and compare.

    Without `result`, the point in the net's result tables is checked.
    """
    record = record_of(net, result)
    plain = private_copy(net)
    rows: list[tuple[Any, ...]] = []
    errors, losses = np.zeros(3), np.zeros(2)
    for row, step in enumerate(record.points):
        if np.isnan(record.columns["bus"][next(iter(record.columns["bus"]))][row]).all():
            rows.append(("net", None, "solved", 1.0, 0.0, step))
            continue
        twin = private_copy(plain) if len(record.points) > 1 else plain
        apply_point(twin, record, row)
        solved, breaches = (_check_3ph if record.suffix else _check)(twin, record, row)
        if solved is None:
            rows.append(("net", None, "power_flow_converged", 1.0, 0.0, step))
            errors[:] = losses[:] = np.nan
            continue
        rows += [(*breach, step) for breach in breaches.rows]
        errors = np.maximum(errors, _errors(record, row, solved))
        losses += _losses(record, row, solved)
    violations = pd.DataFrame(rows, columns=[*VIOLATION_COLUMNS, "step"])
    loss_error = 100 * abs(losses[0] - losses[1]) / max(abs(losses[1]), 1e-9)
    return Verification(
        not rows,
        violations if len(record.points) > 1 else violations[VIOLATION_COLUMNS],
        *map(float, (*errors, loss_error)),
    )


def _check(twin: Any, record: Record, row: int) -> tuple[Any, Breaches]:
    reading, bus = read_net(twin, quiet=True), record.columns["bus"]
    if not replay(twin, bus["vm_pu"][row], bus["va_degree"][row]):
        return None, Breaches()
    return twin, find_breaches(reading, twin)


def _check_3ph(twin: Any, record: Record, row: int) -> tuple[Any, Breaches]:
    gens = record.columns.get("gen")
    gen_q = np.empty(0) if gens is None else np.sum([gens[f"q_{phase}_mvar"][row] for phase in "abc"], axis=0)
    reading = read_three_phase(twin, optimise=False, quiet=True)
    solved = replay_3ph(twin, reading, gen_q)
    return solved, Breaches() if solved is None else find_breaches_3ph(reading.tables, solved)


def _errors(record: Record, row: int, solved: Any) -> list[float]:
    def differences(names: tuple[str, ...], prefix: str) -> Array:
        parts = [np.zeros(1)]
        for name in (name for name in names if name in record.columns):
            for column, values in record.columns[name].items():
                if column.startswith(prefix):
                    with np.errstate(invalid="ignore"):
                        parts.append(values[row] - solved[f"res_{name}{record.suffix}"][column].to_numpy())
        joined = np.concatenate(parts)
        return joined[np.isfinite(joined)]

    angle = (differences(("bus",), "va_") + 180) % 360 - 180
    loading = differences(("line", "trafo", "trafo3w"), "loading_")
    return [float(np.abs(error).max()) for error in (differences(("bus",), "vm_"), angle, loading)]


def _losses(record: Record, row: int, solved: Any) -> Array:
    totals = np.zeros(2)
    for name in ("line", "trafo", "trafo3w", "impedance"):
        for column, values in record.columns.get(name, {}).items():
            if column.startswith("pl_"):
                totals += np.nansum(values[row]), solved[f"res_{name}{record.suffix}"][column].sum()
    return totals
