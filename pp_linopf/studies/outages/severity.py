"""How bad the steps of a horizon can at most be after an outage, under one given switching."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.control.flows import operated_flows, quickest_flow, started_from
from pp_linopf.grid.data import Grid
from pp_linopf.opf.methods import batches_take, has_nothing_to_decide, power_flows_take
from pp_linopf.powerflow.power_flows import completed
from pp_linopf.reading.tables import Overlay
from pp_linopf.search.load_cases import LoadCases
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.records import worst_reported_excess
from pp_linopf.timeseries.independent_steps import BatchOptima

NO_POINT, LOST_BY_PRIORITY, LOST_MW, BREAKS_A_LIMIT, OPERATIONS, EXCESS = range(6)
"""The columns of a severity. One step is worse than another by the first of them in which they differ."""

_LOST = slice(LOST_BY_PRIORITY, LOST_MW + 1)


def unknown_severities(steps: int) -> Array:
    return np.full((steps, EXCESS + 1), np.inf, order="F")


def in_blackout(lost: Array) -> Array:
    """With no source left, there is no limit to break."""
    severity = np.zeros((len(lost), EXCESS + 1))
    severity[:, _LOST], severity[:, EXCESS] = lost, -np.inf
    return severity


def by_load_cases(outages: Outages, states: Overlay, steps: Array, cases: LoadCases, backend: Backend) -> Array:
    """Roughly, at a hundredth of the cost of each step's power flow."""
    grid = outages.switched(states, np.zeros(1, np.intp)).grid
    excess = cases.most_excess(
        grid.at_set_points(), lambda own, flows: worst_reported_excess(own, flows.points), backend
    )
    if excess is None:
        return unknown_severities(len(steps))
    return _at_set_points(outages, grid, steps, excess[steps])


def by_dispatch(outages: Outages, states: Overlay, steps: Array, backend: Backend) -> Array:
    """By each step's power flow. Where that breaks a limit, by its optimal power flow, if a batch can take those."""
    grid, spec = outages.problem_of(outages.switched(states, steps).grid)
    severity, at_set_points = unknown_severities(len(steps)), started_from(grid.at_set_points(), chained=False)
    if power_flows_take(at_set_points, spec, backend):
        flows = operated_flows(at_set_points, quickest_flow(backend))
        excess = np.where(flows.solved, worst_reported_excess(grid, flows.points), np.inf)
        severity = _at_set_points(outages, grid, steps, excess)
        if has_nothing_to_decide(grid):
            return severity
    rows = np.flatnonzero(severity[:, BREAKS_A_LIMIT])
    part, spec = grid.window(rows), replace(spec, steps=pd.Index(steps[rows]))
    if len(rows) and grid.controllers is None and batches_take(part, spec, backend):
        found = BatchOptima.of(part, spec, np.arange(len(rows)), backend)
        if len(held := np.flatnonzero(found.solved)) and found.steps.points is not None:
            part, points, rows = part.window(held), found.steps.points.rows(held), rows[held]
            severity[rows] = 0.0
            severity[rows, _LOST] = outages.customers.lost_by_step(part, points, steps[rows])
            severity[rows, EXCESS] = worst_reported_excess(part, completed(part, points))
    return severity


def _at_set_points(outages: Outages, grid: Grid, steps: Array, excess: Array) -> Array:
    """From the excess of each step's power flow, which is infinite where there may be none."""
    severity = unknown_severities(len(steps))
    breaks = (excess > 0) | ~outages.allows_set_points[steps]
    severity[:, NO_POINT], severity[:, BREAKS_A_LIMIT], severity[:, EXCESS] = excess == np.inf, breaks, excess
    severity[:, _LOST] = outages.customers.lost_by_step(grid, None, steps)
    if any(units.sheddable.any() for units in grid.units.values()):
        severity[breaks, _LOST] = np.inf
    return severity
