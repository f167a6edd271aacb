"""From the connections that are asked about to their capacities: the limits that count, the start, and the search."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pp_linopf.connections.model_flows import spec_for_connections
from pp_linopf.connections.new_units import Connections
from pp_linopf.engine.study import Study
from pp_linopf.errors import Failure
from pp_linopf.grid.data import Grid
from pp_linopf.limits.violations import LimitState
from pp_linopf.studies.hosting.broken_limits import Start, starting_point
from pp_linopf.studies.hosting.by_optimisation import largest_capacity
from pp_linopf.studies.hosting.capacity import Capacity, Ceiling
from pp_linopf.studies.hosting.each_bus import each_alone
from pp_linopf.studies.hosting.negligible import truly_widened, with_negligible
from pp_linopf.studies.hosting.site import Site
from pp_linopf.studies.hosting.voltage_change import held_still


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The arguments of `run_hosting_capacity` that say what counts as fitting."""

    simultaneous: bool
    tolerate: bool
    negligible: Mapping[str, float]
    most_change: float | None
    ceilings: Mapping[int, Ceiling] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Answer:
    """`capacities` has an entry for each bus, or one for all. A bus that failed has its error there.

    `widened` is the grid with the limits that `negligible` allows, and `excused` are those of them that were broken.
    """

    start: Start
    capacities: list[Capacity | Failure]
    widened: Grid
    excused: list[LimitState]


def find_capacities(connections: Connections, rules: Rules, study: Study) -> Answer:
    site, backend = Site(connections, spec_for_connections(study), ceilings=rules.ceilings), study.backend
    widened, excused = connections.grid, list[LimitState]()
    if rules.negligible:
        plain, (site, excused) = site, with_negligible(site, rules.negligible, backend)
        widened = truly_widened(plain, site, rules.negligible, backend)
    start, count = starting_point(site, rules.tolerate, backend), len(connections.buses)
    if len(start.blocked) < count:
        start = replace(start, site=start.site.ready_for_search(backend))
    if rules.most_change is not None and len(start.blocked) < count:
        start = replace(start, site=replace(start.site, held=held_still(connections, rules.most_change, backend)))
    capacities = (_together if rules.simultaneous and count > 1 else _each)(start, study)
    return Answer(start=start, capacities=capacities, widened=widened, excused=excused)


def _each(start: Start, study: Study) -> list[Capacity | Failure]:
    every = np.arange(len(start.site.connections.buses))
    free = np.delete(every, list(start.blocked))
    found = iter(each_alone(start.site, start.idle, free, study.backend, study.workers) if len(free) else ())
    return [start.blocked.get(bus) or next(found) for bus in every.tolist()]


def _together(start: Start, study: Study) -> list[Capacity | Failure]:
    count = len(start.site.connections.buses)
    free, found = np.delete(np.arange(count), list(start.blocked)), next(iter(start.blocked.values()), start.idle)
    p_mw, curtailed = np.zeros((2, count))
    stops = {bus: capacity.stops[0] for bus, capacity in start.blocked.items()}
    if len(free):
        (solved,) = study.map(largest_capacity, (start.site, start.idle), [free], "bus")
        if not isinstance(solved, Capacity):
            return [solved]
        found, p_mw[free], curtailed[free] = solved, solved.p_mw, solved.curtailed
        stops |= dict(zip(free.tolist(), solved.stops, strict=True))
    return [replace(found, p_mw=p_mw, curtailed=curtailed, stops=[stops[bus] for bus in range(count)])]
