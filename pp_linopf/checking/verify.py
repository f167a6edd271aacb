"""Checking a result against pandapower's own power flow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import count
from pp_linopf.arrays import Array
from pp_linopf.checking.broken_limits import VM_TOLERANCE, BrokenLimits, find_broken_limits
from pp_linopf.checking.replay import replay
from pp_linopf.checking.replay_3ph import find_broken_limits_3ph, replay_3ph
from pp_linopf.checking.replay_controllers import run_to_convergence
from pp_linopf.checking.sampling import most_stressed
from pp_linopf.checking.schedule import allow_for_vehicles, broken_in_schedule
from pp_linopf.checking.twin import drop_rows, private_copy, restore_rows
from pp_linopf.errors import VIOLATION_COLUMNS, InvalidInput, collecting_warnings, warn
from pp_linopf.models.registry import MODELS
from pp_linopf.reading.elements.emergency import EMERGENCY, emergency_limits
from pp_linopf.reading.elements.phases import read_three_phase
from pp_linopf.reading.network import Case, read_net
from pp_linopf.reading.settings import with_options
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import read_topology
from pp_linopf.results.facts import WIDENED
from pp_linopf.results.plans import each_stage, has_plan
from pp_linopf.results.record import ResultTables
from pp_linopf.results.result import Result
from pp_linopf.results.sessions import session_powers_of
from pp_linopf.results.setpoints import apply_point, result_tables_of
from pp_linopf.results.tables import MODEL_KEY
from pp_linopf.results.verify import Verification
from pp_linopf.solvers.backend import Backend
from pp_linopf.work.workers import Workers

_Measure = Callable[[pandapowerNet], Any]


def verify(
    net: pandapowerNet,
    result: Result | None = None,
    *,
    sample: int | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Verification:
    """Check a result with pandapower's own AC power flow.

    The set points of each operating point go into a copy of the net, on which `runpp` or `runpp_3ph` runs. That is
    always a full AC power flow, whatever the net's options say. If it does not converge from any start, the verdict
    says so, and no exception is raised.

    Controllers that the study followed are run by pandapower's own loop. Over time, the ramps and the energies of
    storage, loads and vehicles are recomputed from the result's powers. The result of an outage is held to the net's
    emergency limits, and a hosting capacity with `negligible` to the limits that this has widened.

    The points of a rollout are its draws, of which `sample` takes some at random. It is `ok` if each has the same
    verdict when it is built as a net, whether that is broken or not.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied. It is not changed. For a rollout it may be a dict of some or all of its grids.
    result : Result or None, default None
        What a study returned. A plan is built on a copy of the net, stage by stage. None checks the point in the net's
        result tables.
    sample : int or None, default None
        Check only this many points: those nearest to their voltage and loading limits, or furthest beyond. None
        checks all. A point that failed in the study always counts against `ok`.
    n_jobs : int, default 1
        The number of workers; -1 takes every core.
    progress : bool or None, default None
        Whether to show a bar. With None, long runs show one on a terminal or in a notebook.

    Returns
    -------
    Verification
        The verdict. In an `if` or an `assert` it is true only if `ok` is. It has these attributes:

        - `ok`: the power flow converged, and every limit holds within 1e-4 pu and 0.1 points of loading.
        - `violations`: a DataFrame of the limits that do not hold.
        - `max_vm_error_pu`, `max_va_error_degree`, `max_loading_error_percent` and `loss_error_percent`: the largest
          differences between the result and the power flow.
        - `checked` and `points`: how many operating points were checked, and how many the result has.

    Raises
    ------
    InvalidInput
        If there is no result, or it does not belong to this net.

    Warns
    -----
    LinopfWarning
        If a model that should be exact disagrees with the power flow.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, "lindistflow")
    >>> verdict = lo.verify(net)
    >>> verdict.ok, round(verdict.max_vm_error_pu, 4)
    (True, 0.0028)
    """
    if (check_draws := getattr(result, "_verified", None)) is not None:  # A rollout has no operating points.
        return check_draws(net, sample, Workers(n_jobs, progress))  # type: ignore[no-any-return]
    stages = each_stage(net, result) if has_plan(result) else [(net, result)]
    return joined([check_result(built, own, sample, Workers(n_jobs, progress))[0] for built, own in stages])


def joined(verdicts: list[Verification]) -> Verification:
    if len(verdicts) == 1:
        return verdicts[0]
    errors = ("max_vm_error_pu", "max_va_error_degree", "max_loading_error_percent", "loss_error_percent")
    figures: dict[str, Any] = {name: float(np.max([getattr(own, name) for own in verdicts])) for name in errors}
    figures |= {name: sum(getattr(own, name) for own in verdicts) for name in ("checked", "points")}
    tables = [own.violations for own in verdicts if len(own.violations)] or [verdicts[0].violations]
    return Verification(all(verdicts), pd.concat(tables, ignore_index=True), **figures)


def check_result(
    net: pandapowerNet, result: Result | None, sample: int | None, workers: Workers, measure: _Measure | None = None
) -> tuple[Verification, dict[int, Any]]:
    """The verdict, and by row what `measure` reads from the solved net of each power flow that converged."""
    res_tables = _with_widened_limits(result_tables_of(net, result))
    plain, points = private_copy(with_options(net, res_tables.options or {})), res_tables.points
    if (res_tables.options or {}).get(EMERGENCY):
        res_tables = replace(res_tables, inputs={**res_tables.inputs, **emergency_limits(plain, res_tables.inputs)})
    rows = np.flatnonzero(solved := res_tables.solved_rows())
    if sample is not None and count("sample", sample, 1) < len(rows):
        rows = most_stressed(Tables(plain, res_tables.inputs), res_tables, rows)[:sample]
    with collecting_warnings() as warnings:
        checks = workers.map(
            _check_point, (plain, measure), [_Point(res_tables, row) for row in rows.tolist()], Backend(), "point"
        )
    for message in list(dict.fromkeys(warnings))[:3]:
        warn(message)
    broken = {row: [("net", None, "solved", 1.0, 0.0)] for row in np.flatnonzero(~solved).tolist()}
    errors, losses, measured = np.zeros(3), np.zeros(2), {}
    for row, check in zip(rows.tolist(), checks, strict=True):
        if not isinstance(check, _Check):
            raise check
        broken[row], errors, losses = check.broken, np.maximum(errors, check.errors), losses + check.losses
        if check.measured is not None:
            measured[row] = check.measured
    for row, limit in broken_in_schedule(plain, res_tables, session_powers_of(result)):
        broken.setdefault(row, []).append(limit)
    model = net[f"res_bus{res_tables.suffix}"].attrs.get(MODEL_KEY) if result is None else result.model
    _warn_if_exact_model_disagrees(model, errors[0])
    found = [(*limit, points[row]) for row in sorted(broken) for limit in broken[row]]
    violations = pd.DataFrame(found, columns=[*VIOLATION_COLUMNS, "step"])
    loss_error = 100 * abs(losses[0] - losses[1]) / max(abs(losses[1]), 1e-9)
    verdict = Verification(
        not found,
        violations if len(points) > 1 or (has_plan(result) and points.nlevels > 1) else violations[VIOLATION_COLUMNS],
        max_vm_error_pu=float(errors[0]),
        max_va_error_degree=float(errors[1]),
        max_loading_error_percent=float(errors[2]),
        loss_error_percent=float(loss_error),
        checked=len(rows),
        points=len(points),
    )
    return verdict, measured


def _with_widened_limits(res_tables: ResultTables) -> ResultTables:
    """Add the limits that the study widened to the inputs. Only here, so that `apply_setpoints` never writes them."""
    facts = res_tables.facts or {}
    if not (widened := [fact for fact in facts if fact.startswith(WIDENED)]):
        return res_tables
    inputs = dict(res_tables.inputs)
    for fact in widened:
        table, _, column = fact.removeprefix(WIDENED).partition(".")
        inputs[table, column] = np.where(np.isnan(facts[fact]), inputs.get((table, column), np.nan), facts[fact])
    return replace(res_tables, inputs=inputs)


@dataclass(frozen=True)
class _Point:
    """One row of a result. A worker is sent no more than that row."""

    res_tables: ResultTables
    row: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _Point, (self.res_tables.alone(self.row), 0)


@dataclass(frozen=True)
class _Check:
    """`errors` are in voltage, angle and loading; `losses` are the result's and the power flow's."""

    broken: list[tuple[Any, ...]]
    errors: Array
    losses: Array
    measured: Any = None


def _check_point(job: tuple[pandapowerNet, _Measure | None], point: _Point, _: Backend) -> _Check:
    plain, measure = job
    res_tables, row, twin = point.res_tables, point.row, private_copy(plain)
    apply_point(twin, res_tables, row)
    allow_for_vehicles(twin, res_tables, row)
    if "in_service" in res_tables.columns["bus"] and not read_topology(Tables(twin)).nodes:
        return _Check([], np.zeros(3), np.zeros(2))  # An outage has left no source, and so nothing to check.
    solved, broken = (_check_3ph if res_tables.suffix else _check)(twin, res_tables, row)
    if solved is None:
        rows = broken.rows or [("net", None, "power_flow_converged", 1.0, 0.0)]
        return _Check(rows, np.full(3, np.nan), np.full(2, np.nan))
    errors, losses = np.array(_errors(res_tables, row, solved)), _losses(res_tables, row, solved)
    return _Check(broken.rows, errors, losses, None if measure is None else measure(solved))


def _warn_if_exact_model_disagrees(name: str | None, vm_error: float) -> None:
    model = MODELS.get(name or "")
    if model is not None and model.matches_runpp and not vm_error <= VM_TOLERANCE:
        finding = "finds no solution" if np.isnan(vm_error) else f"differs from it by {vm_error:.2g} pu"
        warn(
            f"model {name!r} is exact, but runpp {finding}. Either the net was changed after the study, or it holds "
            "something that the two read differently: do not rely on this result"
        )


def _read_limits(twin: pandapowerNet) -> Case:
    """Read the limits, tolerating faulty limits or controls: a power flow accepts those, and still needs a verdict."""
    try:
        return read_net(twin, open_ranges="unused", quiet=True)
    except InvalidInput:
        read_net(twin, optimise=False, quiet=True)
        return read_net(twin, open_ranges="unused", quiet=True, strict=False)


def _check(twin: pandapowerNet, res_tables: ResultTables, row: int) -> tuple[Any, BrokenLimits]:
    if res_tables.controlled is not None:
        # The Q range of a controllable sgen is for the optimiser. Where a controller has set its Q, that does not bind.
        labels, _ = res_tables.controlled.at(row).by_column().get(("sgen", "q_mvar"), ([], []))
        controllable = Tables(twin)["sgen"].flags("controllable", False)
        twin.sgen["controllable"] = controllable & ~twin.sgen.index.isin(labels)
    case = _read_limits(twin)
    drop_rows(twin, case.tables.excused_rows())
    point = res_tables.tables_at(row)
    if res_tables.controlled is not None and not run_to_convergence(twin, res_tables.controlled.at(row), 0, point):
        not_converged = BrokenLimits()
        not_converged.rows.append(("net", None, "controllers_converged", 1.0, 0.0))
        return None, not_converged
    if (solved := replay(twin, point)) is None:
        return None, BrokenLimits()
    restore_rows(solved, res_tables.labels, "")
    return solved, find_broken_limits(case, solved)


def _check_3ph(twin: pandapowerNet, res_tables: ResultTables, row: int) -> tuple[Any, BrokenLimits]:
    gens = res_tables.tables_at(row).get("gen", pd.DataFrame())
    case = read_three_phase(twin, optimise=False, quiet=True)
    drop_rows(twin, case.tables.excused_rows())
    if (solved := replay_3ph(twin, case, gens.filter(regex="^q_").sum(axis=1))) is None:
        return None, BrokenLimits()
    restore_rows(solved, res_tables.labels, "_3ph")
    return solved, find_broken_limits_3ph(case.tables, solved)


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
        for column in res_tables.columns.get(name, ()):
            if column.startswith("pl_"):
                totals += (
                    np.nansum(res_tables.row_of(name, row)[column]),
                    solved[f"res_{name}{res_tables.suffix}"][column].sum(),
                )
    return totals
