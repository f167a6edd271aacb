"""Checking a result against pandapower's own power flow."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.checking.broken_limits import VM_TOLERANCE, BrokenLimits, find_broken_limits
from pp_linopf.checking.replay import replay
from pp_linopf.checking.replay_3ph import find_broken_limits_3ph, replay_3ph
from pp_linopf.checking.replay_controllers import bring_to_rest
from pp_linopf.checking.twin import drop_rows, private_copy, restore_rows
from pp_linopf.errors import VIOLATION_COLUMNS, InvalidInput, collecting_warnings, warn
from pp_linopf.models.registry import MODELS
from pp_linopf.reading.network import Reading, read_net
from pp_linopf.reading.phases import read_three_phase
from pp_linopf.reading.settings import with_options
from pp_linopf.results.result import Result, ResultTables
from pp_linopf.results.setpoints import apply_point, result_tables_of
from pp_linopf.results.tables import MODEL_KEY
from pp_linopf.results.verify import Verification


def verify(net: pandapowerNet, result: Result | None = None) -> Verification:
    """Check a result with pandapower's own AC power flow.

    Each point's set points go into a copy of the net, on which `runpp` or `runpp_3ph` runs. Options that would make
    that anything but a full AC power flow are set aside. If it fails, or finds another solution, other starts are
    tried. A power flow that cannot be had is a verdict too, and never an exception. The controllers that the study
    followed are run by pandapower's own loop, from where the study started them.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied. It is not changed.
    result : Result, optional
        What a study returned. By default the point in the net's result tables is checked.

    Returns
    -------
    Verification
        `ok`, the `violations`, and the result's largest errors. It is false if `ok` is.

    Raises
    ------
    InvalidInput
        If there is no result, or it does not belong to this net.

    Warns
    -----
    LinopfWarning
        If a model that should be exact disagrees with the power flow.
    """
    res_tables = result_tables_of(net, result)
    plain = private_copy(with_options(net, res_tables.options or {}))
    rows: list[tuple[Any, ...]] = []
    errors, losses = np.zeros(3), np.zeros(2)
    with collecting_warnings() as warnings:
        for row, step in enumerate(res_tables.points):
            if not res_tables.solved(row):
                rows.append(("net", None, "solved", 1.0, 0.0, step))
                continue
            twin = private_copy(plain) if len(res_tables.points) > 1 else plain
            apply_point(twin, res_tables, row)
            solved, broken = (_check_3ph if res_tables.suffix else _check)(twin, res_tables, row)
            if solved is None:
                rows += [(*limit, step) for limit in broken.rows or [("net", None, "power_flow_converged", 1.0, 0.0)]]
                errors[:] = losses[:] = np.nan
                continue
            rows += [(*limit, step) for limit in broken.rows]
            errors = np.maximum(errors, _errors(res_tables, row, solved))
            losses += _losses(res_tables, row, solved)
    for message in list(dict.fromkeys(warnings))[:3]:
        warn(message)
    model = net[f"res_bus{res_tables.suffix}"].attrs.get(MODEL_KEY) if result is None else result.model
    _warn_if_exact_model_disagrees(model, errors[0])
    violations = pd.DataFrame(rows, columns=[*VIOLATION_COLUMNS, "step"])
    loss_error = 100 * abs(losses[0] - losses[1]) / max(abs(losses[1]), 1e-9)
    return Verification(
        not rows,
        violations if len(res_tables.points) > 1 else violations[VIOLATION_COLUMNS],
        *map(float, (*errors, loss_error)),
    )


def _warn_if_exact_model_disagrees(name: str | None, vm_error: float) -> None:
    model = MODELS.get(name or "")
    if model is not None and model.matches_runpp and not vm_error <= VM_TOLERANCE:
        finding = "finds no solution" if np.isnan(vm_error) else f"differs from it by {vm_error:.2g} pu"
        warn(
            f"model {name!r} is exact, but runpp {finding}. Either the net was changed after the study, or it holds "
            "something that the two read differently: do not rely on this result"
        )


def _read_limits(twin: pandapowerNet) -> Reading:
    """A power flow takes nets whose limits or controls are faulty, and its result must still get a verdict."""
    try:
        return read_net(twin, open_ranges="unused", quiet=True)
    except InvalidInput:
        read_net(twin, optimise=False, quiet=True)
        return read_net(twin, open_ranges="unused", quiet=True, strict=False)


def _check(twin: pandapowerNet, res_tables: ResultTables, row: int) -> tuple[Any, BrokenLimits]:
    reading = _read_limits(twin)
    drop_rows(twin, reading.tables.excused_rows())
    point = res_tables.tables_at(row)
    if res_tables.controlled is not None and not bring_to_rest(twin, res_tables.controlled, row, point):
        unsettled = BrokenLimits()
        unsettled.rows.append(("net", None, "controllers_converged", 1.0, 0.0))
        return None, unsettled
    if (solved := replay(twin, point)) is None:
        return None, BrokenLimits()
    restore_rows(solved, res_tables.labels, "")
    return solved, find_broken_limits(reading, solved)


def _check_3ph(twin: pandapowerNet, res_tables: ResultTables, row: int) -> tuple[Any, BrokenLimits]:
    gens = res_tables.tables_at(row).get("gen", pd.DataFrame())
    reading = read_three_phase(twin, optimise=False, quiet=True)
    drop_rows(twin, reading.tables.excused_rows())
    if (solved := replay_3ph(twin, reading, gens.filter(regex="^q_").sum(axis=1))) is None:
        return None, BrokenLimits()
    restore_rows(solved, res_tables.labels, "_3ph")
    return solved, find_broken_limits_3ph(reading.tables, solved)


def _errors(res_tables: ResultTables, row: int, solved: pandapowerNet) -> list[float]:
    def differences(names: tuple[str, ...], prefix: str) -> Array:
        parts = [np.zeros(1)]
        for name in (name for name in names if name in res_tables.columns):
            point = res_tables.row_of(name, row)
            for column in point:
                if column.startswith(prefix):
                    with np.errstate(invalid="ignore"):
                        parts.append(point[column] - solved[f"res_{name}{res_tables.suffix}"][column].to_numpy())
        joined = np.concatenate(parts)
        return joined[np.isfinite(joined)]

    angle = (differences(("bus",), "va_") + 180) % 360 - 180
    loading = differences(("line", "trafo", "trafo3w"), "loading_")
    # A bus that only one of the two supplies counts with its whole voltage.
    at_buses, solved_buses = res_tables.row_of("bus", row), solved[f"res_bus{res_tables.suffix}"]
    voltage = [
        np.nan_to_num(at_buses[column]) - np.nan_to_num(solved_buses[column].to_numpy())
        for column in at_buses
        if column.startswith("vm_")
    ]
    return [float(np.abs(error).max()) for error in (voltage, angle, loading)]


def _losses(res_tables: ResultTables, row: int, solved: pandapowerNet) -> Array:
    totals = np.zeros(2)
    for name in ("line", "trafo", "trafo3w", "impedance"):
        for column, values in res_tables.columns.get(name, {}).items():
            if column.startswith("pl_"):
                totals += np.nansum(values[row]), solved[f"res_{name}{res_tables.suffix}"][column].sum()
    return totals
