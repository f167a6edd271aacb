"""How much more generation or load each bus can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import flag, option
from pp_linopf.connections.negligible import read_negligible
from pp_linopf.connections.new_units import ASSUMED, COLLAPSE
from pp_linopf.connections.requests import horizon_of
from pp_linopf.engine.keywords import BatchKeywords, takes
from pp_linopf.engine.publishing import outline_of
from pp_linopf.engine.study import studying
from pp_linopf.errors import listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.grid.plant import USUAL_FAULT_CURRENT_PU
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.models.base import Model
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import BrokenLimits, ConnectionKind, ConnectionPhase, CosPhiMode, ModelName, Taps
from pp_linopf.reading.checks.missing_limits import PLACEHOLDER_MAX_VM
from pp_linopf.reading.settings import with_own_tables
from pp_linopf.reading.timeseries.periods import Weights
from pp_linopf.results.naming import Names
from pp_linopf.results.result import Result
from pp_linopf.studies.hosting.by_part import Question, least_of_parts, record_of_least
from pp_linopf.studies.hosting.capacity import Capacity
from pp_linopf.studies.hosting.ceilings import SecurityOptions, capacities_under_ceilings, with_outages
from pp_linopf.studies.hosting.procedure import Rules
from pp_linopf.studies.hosting.reading import (
    read_plant,
    read_voltage_change,
    steps_of_shape,
    with_fault_current,
)

NO_LIMIT = "no limit in reach"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HostingResult(Result):
    """The capacities of `run_hosting_capacity`.

    Its result tables have a row for each bus: the state of the grid when that bus takes its capacity. They are
    computed when they are read.

    Attributes
    ----------
    capacity : DataFrame
        A row for each bus: the capacity `p_mw`, and the `element`, `index` and `limit` that stop it. With profiles it
        has the critical `step`, and with a `shape` or `max_curtailment` the energy lost, `curtailed_mwh`.
        With `n_minus_1` it has the deciding `outage`, such as `("line", 3)`, or None if the intact grid decides.
    failed : Series
        The reason for each bus that has no answer.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> result = lo.run_hosting_capacity(lo.networks.case33bw(), [18, 33])
    >>> result.capacity.p_mw.round(2).tolist(), result.capacity.limit[18]
    ([3.05, 4.97], 'max_vm_pu')
    """

    capacity: pd.DataFrame
    failed: pd.Series

    def _figures(self) -> dict[str, Any]:
        p_mw = self.capacity["p_mw"]
        least = {"min_capacity_at": Names(self._record).described("bus", p_mw.idxmin())} if p_mw.notna().any() else {}
        return {"buses": len(p_mw), "min_capacity_mw": float(p_mw.min()), **least, "max_capacity_mw": float(p_mw.max())}

    def _summary(self) -> dict[str, Any]:
        return {"buses": len(self.capacity), "least_mw": float(self.capacity["p_mw"].min())}


@takes(BatchKeywords)
def run_hosting_capacity(
    net: pandapowerNet,
    buses: Sequence[Any] | None = None,
    kind: ConnectionKind = "generation",
    simultaneous: bool = False,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    n_jobs: int = 1,
    *,
    step_h: float | None = None,
    model: ModelName | Model = "successive",
    taps: Taps = "discrete",
    shape: Sequence[float] | pd.Series | None = None,
    cos_phi: float = 1.0,
    cos_phi_mode: CosPhiMode | None = None,
    q_model: Any = None,
    max_curtailment: float = 0.0,
    max_vm_change_pu: float | None = None,
    broken_limits: BrokenLimits = "stop",
    negligible: Mapping[str, float] | None = None,
    phase: ConnectionPhase | None = None,
    n_minus_1: bool = False,
    max_switching: int | None = None,
    min_short_circuit_ratio: float | None = None,
    fault_current_pu: float = USUAL_FAULT_CURRENT_PU,
    weights: Weights = None,
    charging: pd.DataFrame | None = None,
    **keywords: Unpack[BatchKeywords],
) -> HostingResult:
    """Find the largest new plant or load that each bus can take, and the limit that stops it.

    The capacity is on top of what the net already has. Whatever is controllable helps to make room. Where a
    controllable element lacks a limit, its set point stands in for that. `net.res_*` is left alone.

    Parameters
    ----------
    net : pandapowerNet
        With its limits. A bus's `max_ikss_ka` is the fault level that its switchgear takes. It is not changed.
    buses : list or None, default None
        Labels or unique names. None takes every supplied bus.
    kind : {"generation", "load"}, default "generation"
        What is to be connected.
    simultaneous : bool, default False
        Whether all buses get a plant at once, for the largest sum. Otherwise each is taken alone.
    shape : list, Series or None, default None
        The plant's output for each MW of its size, with a value for each step. None means full output.
    cos_phi : float, default 1.0
        Its power factor. Negative absorbs reactive power, for a load too.
    cos_phi_mode : {"underexcited", "overexcited"} or None, default None
        In place of the sign of `cos_phi`, as in `create_load_from_cosphi`. "underexcited" absorbs reactive power, as
        an ordinary load does, and "overexcited" feeds it in.
    q_model : QModel or None, default None
        Instead of `cos_phi`, one of the Q models of pandapower's `DERController`, in per unit of the plant's size.
    max_curtailment : float, default 0.0
        The share of its energy that may be curtailed, such as 0.03.
    max_vm_change_pu : float or None, default None
        The most that its output may move any voltage, in pu, before taps or anything else can react.
    broken_limits : {"stop", "tolerate"}, default "stop"
        What to do if a limit is broken even without the plant. "stop" gives 0 MW at every bus of that island.
        With "tolerate" the limit may stay broken, but must not get worse.
    negligible : dict or None, default None
        Changes that do not count, such as `{"vm_pu": 0.001, "loading_percent": 1.0}`. At each step, each limit on such
        a quantity becomes the wider of itself and its present value plus this, even if it is broken. So a limit that
        the plant barely moves does not stop it. `verify` judges the result by the widened limits. The other keys are
        "s_mva", "p_mw", "q_mvar", "angle_degree" and "unbalance_percent".
    phase : {"a", "b", "c", "abc"} or None, default None
        Study the grid in three phases, on the data of `runpp_3ph`, with the plant between this phase and the neutral,
        or balanced on all three. Limits then count in each phase, and `bus.max_unbalance_percent` counts too. None
        takes the grid as balanced.
    n_minus_1 : bool, default False
        Whether the capacity must be firm: no case that `run_contingencies` finds secure today may become insecure.
        Each fault gets the switching that suits the new plant or load best.
    max_switching : int or None, default None
        With `n_minus_1`, the most operations after a fault is isolated. None allows any number.
    min_short_circuit_ratio : float or None, default None
        The least ratio of the short circuit power at the bus, in MVA, to the size in MW. That power is the lowest that
        `calc_sc` gives, without any plant.
    fault_current_pu : float, default 1.2
        What the plant feeds into a short circuit, as a multiple of its rated current, like `sgen.k`. It counts where
        buses have a `max_ikss_ka`.

    Returns
    -------
    HostingResult
        `capacity` has a row for each bus: `p_mw`, which is inf with no limit in reach, and the `element`, `index` and
        `limit` that stop it. Over time it has the critical `step`, and with a shape or an allowance `curtailed_mwh`.
        With `n_minus_1` it names the `outage` after which that limit is reached, if any.

    Raises
    ------
    InvalidInput
        If the net, a profile or an argument is wrong.
    Infeasible, SolverFailed
        If the net has no power flow, or a bus cannot be solved.

    Warns
    -----
    LinopfWarning
        If a capacity is stopped by a limit that the plant barely moves. If it counts on an sgen beyond its set point,
        or on a battery beyond its charge, unless that is `firm`. If a load is capacitive by the sign of `cos_phi`.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net, day = lo.networks.case33bw(), [0.0, 0.4, 0.9, 1.0, 0.6, 0.1]
    >>> result = lo.run_hosting_capacity(net, [18], shape=day, step_h=4.0, max_curtailment=0.03)
    >>> round(result.capacity.p_mw[18], 2).item()
    3.35
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        kind, study.net = option("kind", kind, ConnectionKind), with_own_tables(study.net)
        rules = Rules(
            simultaneous=flag("simultaneous", simultaneous),
            tolerate=option("broken_limits", broken_limits, BrokenLimits) == "tolerate",
            negligible=read_negligible(negligible),
            most_change=read_voltage_change(max_vm_change_pu),
        )
        checks = SecurityOptions.read(n_minus_1, max_switching, min_short_circuit_ratio)
        horizon = horizon_of(
            study, profiles, step_h, weights, charging, None if shape is None else steps_of_shape(shape)
        )
        plant = read_plant(horizon, kind, shape, cos_phi, cos_phi_mode, q_model, max_curtailment)
        plant = with_fault_current(plant, fault_current_pu)
        phases = None if phase is None else option("phase", phase, ConnectionPhase)
        parts, ceilings = capacities_under_ceilings(study, horizon, Question(buses, kind, phases, plant, rules), checks)
        labels = pd.Index(parts[0].request.connections.buses, name="bus")
        names = pd.RangeIndex(1) if simultaneous else labels
        least = least_of_parts(parts)
        outcomes = [parts[part].answer.capacities[row] for row, part in enumerate(least)]
        failed = study.failed(dict(zip(names, outcomes, strict=True)), len(names), "group" if simultaneous else "bus")
        solved = [parts[part].solved[row] for row, part in enumerate(least)]
        table = _capacity(solved, labels, [parts[part].request.base.horizon.steps for part in least])
        if checks.n_minus_1:
            table = with_outages(table, ceilings, horizon.steps)
        if profiles is None and shape is None:
            table = table.drop(columns="step")
        grid = parts[0].request.connections.grid
        if shape is not None or plant.allowance:
            curtailed = np.concatenate([own.curtailed * np.ones(len(own.p_mw)) for own in solved])
            table["curtailed_mwh"] = np.where(table["p_mw"].isna(), np.nan, curtailed * grid.step_h)
        if _has_no_voltage_limit(grid):
            table = _as_unlimited(table)
        notes = Optimum.joined([replace(capacity.optimum, points=OperatingPoints({})) for capacity in solved])
        record = record_of_least(parts, least, names, rules, study.backend.with_defaults())
        named = Names(outline_of(parts[0].request.base, names))
        table = named.beside_limits(named.beside(table, "name", "bus", labels), "element_name")
        fields = study.fields(replace(notes, objective=float(table["p_mw"].sum())), record)
        return HostingResult(**fields, capacity=table, failed=failed)


def _has_no_voltage_limit(grid: Grid) -> bool:
    return not ((grid.buses.vm_min > 0).any() or (grid.buses.vm_max < PLACEHOLDER_MAX_VM).any())


def _as_unlimited(table: pd.DataFrame) -> pd.DataFrame:
    """Such a net is studied for its ratings alone, so what no rating stops is reported as unlimited."""
    unstopped = table["limit"].isin([*ASSUMED, COLLAPSE])
    if unstopped.any():
        ends = listed(f"bus {bus} at {p_mw:.4g} MW" for bus, p_mw in table["p_mw"][unstopped].items())
        warn(
            f"the net has no bus voltage limits, so a capacity that no other limit stops is inf. The voltages give "
            f"way long before: {ends}. Set voltage limits, as add_limits(net) does"
        )
        table.loc[unstopped, table.columns.drop(["p_mw", "curtailed_mwh"], errors="ignore")] = None
        table.loc[unstopped, ["p_mw", "limit"]] = np.inf, NO_LIMIT
    return table


def _capacity(capacities: list[Capacity], labels: pd.Index, steps_of_each: list[pd.Index]) -> pd.DataFrame:
    rows = []
    for capacity, steps in zip(capacities, steps_of_each, strict=True):
        for p_mw, stop in zip(capacity.p_mw, capacity.stops, strict=True):
            named = (None, None, NO_LIMIT if np.isinf(p_mw) else "failed") if stop is None else stop[:3]
            rows.append((p_mw, *named, None if stop is None else steps[stop.step or 0]))
    table = pd.DataFrame(rows, labels, ["p_mw", "element", "index", "limit", "step"], dtype=object)
    table["p_mw"] = table["p_mw"].to_numpy(float)
    return table
