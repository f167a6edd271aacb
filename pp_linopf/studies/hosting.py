"""How much more generation or load each bus can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.algorithms.connections import ASSUMED, COLLAPSE, Request
from pp_linopf.algorithms.hosting import Capacity, HostingSearch, each_alone, largest_capacity, prices_at
from pp_linopf.arguments import choice, flag
from pp_linopf.arrays import Deferred
from pp_linopf.engine.batches import report_failures
from pp_linopf.engine.keywords import BatchKeywords, takes
from pp_linopf.engine.solving import Optimum
from pp_linopf.engine.study import studying
from pp_linopf.engine.workers import Failure
from pp_linopf.errors import listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model
from pp_linopf.reading.freedom import PLACEHOLDER_MAX_VM
from pp_linopf.results.naming import Names
from pp_linopf.results.points import OperatingPoints
from pp_linopf.results.result import Result

NO_LIMIT = "no limit in reach"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HostingResult(Result):
    """Of `run_hosting_capacity`: each bus's `capacity` with the limit that stops it, and the buses that `failed`."""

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
    kind: str = "generation",
    simultaneous: bool = False,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    n_jobs: int = 1,
    *,
    step_h: float | None = None,
    model: str | Model = "successive",
    taps: str = "discrete",
    **keywords: Unpack[BatchKeywords],
) -> HostingResult:
    """The most "generation" or "load" that each bus can take on top of what it has, and the limit that stops it.

    Buses are taken alone, or `simultaneous`ly for the largest sum. Whatever is controllable helps. With
    `profiles` the capacity holds at every step. A unit's missing limit is taken to be its set point.
    A bus with no limit in reach has an infinite `p_mw`.
    """
    with studying(net, model, taps, n_jobs=n_jobs, **keywords) as study:
        simultaneous = flag("simultaneous", simultaneous)
        request = Request.read(
            study.view_of(net), buses, choice("kind", kind, ("generation", "load")), profiles, step_h
        )
        connections, labels = request.connections, pd.Index(request.connections.buses, name="bus")
        host = HostingSearch(connections, study.plain_spec(price=1.0, priced=False))
        broken, idle = host.check(np.zeros(len(labels)), study.backend)
        groups = [np.arange(len(labels))] if simultaneous else list(np.arange(len(labels))[:, None])
        capacities: list[Capacity | Failure]
        if broken:
            capacities = [replace(idle, p_mw=np.zeros(len(group)), stops=[broken[0]] * len(group)) for group in groups]
        elif simultaneous:
            capacities = study.workers.map(largest_capacity, (host, idle), groups, study.backend, "bus")
        else:
            capacities = each_alone(host, idle, study.backend, study.workers)
        names = pd.RangeIndex(1) if simultaneous else labels
        failures = {
            name: capacity
            for name, capacity in zip(names, capacities, strict=True)
            if not isinstance(capacity, Capacity)
        }
        failed = report_failures(failures, len(capacities), study.skips_failures, "bus")
        blank = Capacity(
            p_mw=np.array([np.nan]),
            stops=[None],
            step=0,
            optimum=idle.optimum.blank(),
        )
        solved = [capacity if isinstance(capacity, Capacity) else blank for capacity in capacities]
        table = _capacity(solved, labels, request.horizon.steps if request.has_profiles else None)
        if _has_no_voltage_limit(connections.grid):
            table = _as_unlimited(table)
        optimum = replace(
            Optimum.joined([capacity.optimum for capacity in solved]), objective=float(table["p_mw"].sum())
        )
        arrays = Deferred(
            {**optimum.points.arrays, "price": partial(prices_at, host, idle, solved, optimum.points["price"])}
        )
        points = request.tabulate(OperatingPoints(arrays), np.array([capacity.step for capacity in solved]), names)
        named = Names(points)
        table = named.beside_limits(named.beside(table, "name", "bus", labels), "element_name")
        return HostingResult(**study.fields(optimum, points), capacity=table, failed=failed)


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
        table.loc[unstopped, table.columns.drop("p_mw")] = None
        table.loc[unstopped, ["p_mw", "limit"]] = np.inf, NO_LIMIT
    return table


def _capacity(capacities: list[Capacity], labels: pd.Index, steps: pd.Index | None) -> pd.DataFrame:
    rows = []
    for capacity in capacities:
        for p_mw, stop in zip(capacity.p_mw, capacity.stops, strict=True):
            named = (None, None, NO_LIMIT if np.isinf(p_mw) else "failed") if stop is None else stop[:3]
            rows.append((p_mw, *named, None if steps is None or stop is None else steps[stop.step or 0]))
    table = pd.DataFrame(rows, labels, ["p_mw", "element", "index", "limit", "step"], dtype=object).astype(
        {"p_mw": float}
    )
    return table.drop(columns="step") if steps is None else table
