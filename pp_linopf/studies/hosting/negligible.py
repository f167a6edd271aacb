"""The limits that `negligible` widens, and the advice for a capacity that is bound by a limit it barely moves."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, pieces, spread
from pp_linopf.connections.barely_moved import BARELY, LimitEffects, SlightEffect
from pp_linopf.connections.model_flows import flows_where_solvable
from pp_linopf.connections.negligible import USUAL_NEGLIGIBLE, quantity_of
from pp_linopf.errors import Infeasible, OutOfTime, SolverFailed, collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.relaxing import with_room
from pp_linopf.limits.violations import LimitState
from pp_linopf.powerflow.power_flows import EXACT
from pp_linopf.results.facts import WIDENED
from pp_linopf.results.record import ResultTables
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.hosting.capacity import Capacity
from pp_linopf.studies.hosting.site import Site


def with_negligible(site: Site, negligible: Mapping[str, float], backend: Backend) -> tuple[Site, list[LimitState]]:
    """Widen each limit to its present value plus what is negligible. Also return those that were broken.

    The present value is that of the power flow at the set points. Where that breaks a limit, it counts only as far as
    nothing that is controllable can mend it: a plant that would be curtailed anyway must not widen any limit.
    """
    every, none = np.arange(site.connections.grid.steps), np.zeros(len(site.connections.buses))
    if broken := site.check(none, backend)[0]:
        site = site.tolerating(backend, negligible)
    at_set_points = replace(site.connections, grid=site.connections.grid.at_set_points())
    present = flows_where_solvable(site.spec, backend, at_set_points, at_set_points.fixed(every, none[None]))
    if backend.out_of_time and not present.solved.all():
        raise OutOfTime("time_limit_s ran out before the present values for negligible were found")
    widened = site.on(with_room(site.connections.grid, present.points, negligible))
    return widened, [state for state in broken if quantity_of(state.limit) in negligible]


def truly_widened(plain: Site, widened: Site, negligible: Mapping[str, float], backend: Backend) -> Grid:
    """The limits by which `verify` is to judge. An approximate model's error must not widen those."""
    if not plain.spec.model.exact:
        exact = replace(plain, spec=replace(plain.spec, model=EXACT, as_milp=False))
        with suppress(Infeasible, SolverFailed), collecting_warnings():  # With no power flow, verify fails anyway.
            return with_negligible(exact, negligible, backend.with_defaults())[0].connections.grid
    return widened.connections.grid


def note_widened_limits(record: ResultTables, plain: Grid, widened: Grid, steps: Array) -> None:
    """Store the widened limits among the facts of a result, for `verify`. Its points are at `steps`."""
    assert record.facts is not None
    for (element, limit), values in widened_columns(record.labels, plain, widened, steps).items():
        record.facts[f"{WIDENED}{element}.{limit}"] = values


def widened_columns(
    labels: Mapping[str, pd.Index], plain: Grid, widened: Grid, steps: Array
) -> dict[tuple[str, str], Array]:
    """The limits that differ between two grids, as profiles at some steps of the tables with these `labels`."""
    columns = {}
    pairs = zip(flow_limits(plain), flow_limits(widened, plain), strict=True)
    for old, new in (pair for pair in pairs if quantity_of(pair[0].limit)):
        shape = (len(steps), len(new.labels))
        before, after = (own.bound[steps] if len(own.bound) > 1 else own.bound for own in (old, new))
        bound = np.where(spread(after, shape) != before, after, np.nan)
        elements, is_widened = spread(new.element, shape[1:], object), (new.bound != old.bound).any(axis=0)
        for element in dict.fromkeys(elements[is_widened]):
            items = np.flatnonzero(is_widened & (elements == element))
            table = np.full((len(labels[element]), len(steps)), np.nan)
            # The windings of a trafo3w share one limit, which is an upper one.
            np.fmax.at(table, labels[element].get_indexer(new.labels[items]), bound[:, items].T)
            columns[element, new.limit] = table.T
    return columns


def barely_moved_stops(
    site: Site, capacities: Sequence[Capacity], given: Collection[str], backend: Backend
) -> dict[int, SlightEffect]:
    """By the number of its bus, each binding limit that the connection barely moves. `given` are `negligible`'s keys.

    There is a capacity for each bus, or one for them all.
    """
    p_mw = np.concatenate([capacity.p_mw for capacity in capacities])
    stops = {
        bus: stop
        for bus, stop in enumerate(stop for capacity in capacities for stop in capacity.stops)
        if stop is not None and quantity_of(stop.limit) not in (None, *given)
    }
    if not stops or backend.out_of_time:
        return {}
    limit_effects = LimitEffects(site.connections, site.spec, backend)
    columns_of: dict[tuple[str, object, str], list[int]] = {}
    for column, name in enumerate(limit_effects.names):
        columns_of.setdefault(name, []).append(column)
    steps, row_of = np.unique([stop.step or 0 for stop in stops.values()], return_inverse=True)
    present, near = limit_effects.present(steps), []
    for (bus, stop), row in zip(stops.items(), row_of, strict=True):
        # Only a limit that is this near without the connections is one that `negligible` would widen.
        near += [(bus, row, own) for own in columns_of.get(stop[:3], ()) if present[row, own] > -BARELY]
    if not near:
        return {}
    buses, rows, columns = np.array(near).T
    built = np.where(np.isfinite(p_mw), p_mw, 0.0)
    effects = {}
    for part in pieces(len(buses), site.connections.points_at_once):
        bus, row, column = buses[part], rows[part], columns[part]
        sizes = site.connections.alone(bus, limit_effects.further[bus])
        sizes += built if len(capacities) == 1 else site.connections.alone(bus, built[bus])
        moved = limit_effects.excesses(steps[row], sizes)[np.arange(len(bus)), column] - present[row, column]
        for trial in range(len(bus)):
            effect = limit_effects.slight_effect(
                column[trial], steps[row[trial]], sizes[trial], bus[trial], moved[trial]
            )
            if effect is not None:
                effects[int(bus[trial])] = effect
    return effects


def advice(effects: Collection[SlightEffect], given: Mapping[str, float]) -> str:
    """The `negligible` to pass, with a key for each of the quantities that are in the way."""
    others = {str(quantity_of(effect.limit)): float(f"{BARELY * effect.typical_range:.2g}") for effect in effects}
    return f"To let so small a change pass, use negligible={ {**USUAL_NEGLIGIBLE, **others, **given} }"
