"""Plain N-1, where nothing is switched and nothing dispatched: many branch outages in one batch of power flows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.engine.publishing import tabulate
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import column_names, flow_limits
from pp_linopf.limits.violations import MOST_LISTED, LimitState, states_at, unmet_limits
from pp_linopf.opf.methods import LEAST_STEPS, is_large
from pp_linopf.reading.elements.faults import Fault, Outage
from pp_linopf.results.record import ResultTables
from pp_linopf.results.switching import overloaded_switches
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.outages.cases import CaseRow, reason_of
from pp_linopf.studies.outages.dispatch import newton_takes, nodal_prices
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.records import NO_LIMIT, reported_excesses, with_states

if TYPE_CHECKING:
    from pp_linopf.powerflow.branch_outages import BranchOutages

_NODE_CASES = 150_000
"""Nodes times cases in a batch."""

SINGLE_BRANCHES = ("line", "trafo", "impedance")
"""The outage of any other element takes more than one branch out."""


@dataclass(frozen=True)
class PlainOutages:
    """`intact_phasors` are the voltages without any outage."""

    outages: Outages
    intact_phasors: Array

    @staticmethod
    def of(outages: Outages, cases: int, backend: Backend) -> "PlainOutages | None":
        """None if the net has something to decide, or if the cases are too few to gain."""
        grid = outages.intact.grid
        is_plain = outages.intact.horizon.is_moment and grid.dc_lines is None and is_large(replace(grid, steps=cases))
        if not (is_plain and newton_takes(grid, outages.spec, backend)):
            return None
        from pp_linopf.powerflow.newton_raphson import NewtonRaphson

        intact = NewtonRaphson(grid)
        return PlainOutages(outages, intact.voltage) if intact.converged.all() else None

    @property
    def batch_length(self) -> int:
        return LEAST_STEPS * max(_NODE_CASES // (LEAST_STEPS * self.outages.intact.grid.nodes), 1)

    def _flows(self, faults: list[Fault]) -> "BranchOutages":
        from pp_linopf.powerflow.branch_outages import BranchOutages

        topology = self.outages.intact.topology
        place = np.full(len(topology.start), -1)
        place[topology.energised] = np.arange(len(topology.energised))
        branches = place[[topology.span[name].start + row for name, row in faults]]
        return BranchOutages(self.outages.intact.grid, branches, self.intact_phasors)

    def rows(self, faults: list[Fault], backend: Backend) -> list[CaseRow | None]:
        """None for a case that has no power flow from here. That is then studied on its own, which also says why."""
        flows, outages = self._flows(faults), self.outages
        backend.tally.calls += 1
        backend.tally.credit("lu")
        lost_mw, weighed, lost_generation_mw = (flows.is_dead @ self._at_stake()).T.tolist()
        warnings: tuple[str, ...] = ()
        if not np.isnan(outages.intact.tables["switch"].numbers("in_ka")).all():
            solved = [fault for fault, converged in zip(faults, flows.converged, strict=True) if converged]
            warnings = overloaded_switches(self.record(solved), outages.intact.tables) if solved else ()
        step = outages.intact.horizon.steps[0]
        return [
            CaseRow(
                point=None,
                reason=reason_of(lost_mw[case], unmet),
                lost_mw=lost_mw[case],
                limit=(worst or NO_LIMIT)[:5],
                gap=0.0,
                weighed=weighed[case],
                lost_generation_mw=lost_generation_mw[case],
                warnings=warnings,
                step=step,
            )
            if flows.converged[case]
            else None
            for case, (worst, unmet) in enumerate(_verdicts(flows))
        ]

    def _at_stake(self) -> Array:
        """A row for each node: its load in MW, the same by priority, and its generation."""
        grid, customers = self.outages.intact.grid, self.outages.customers
        load_mw = customers.at_nodes(grid, by_priority=False)
        return np.column_stack((load_mw, customers.at_nodes(grid), self.outages.generation.at_nodes(grid)))

    def record(self, faults: list[Fault]) -> ResultTables:
        """A point for each of some faults that have a power flow."""
        intact, flows = self.outages.intact, self._flows(faults)
        points = flows.points(limited=False)
        points.arrays["price"] = partial(self._prices, faults, flows)  # type: ignore[assignment]
        record = tabulate(replace(intact, grid=flows.grid), points, pd.RangeIndex(len(faults)))
        record = with_states(record, intact.tables, Outage.of(intact.tables, []).locked)
        for name, columns in record.columns.items():
            cases = [(case, row) for case, (element, row) in enumerate(faults) if element == name]
            for column in (column for column in ("closed", "in_service", "isolating") if column in columns):
                columns[column] = np.array(np.broadcast_to(columns[column], (len(faults), len(record.labels[name]))))
                for case, row in cases:
                    columns[column][case, row] = column == "isolating"
        return replace(record, facts=None)

    def _prices(self, faults: list[Fault], flows: "BranchOutages") -> Array:
        """Each case's own grid lacks the nodes that it cuts off, and numbers the others anew."""
        intact, prices = self.outages.intact, np.full(flows.vm.shape, complex(np.nan, np.nan))
        for case, (_, unmet) in enumerate(_verdicts(flows)):
            if unmet is None:
                after = self.outages.switched(Outage.of(intact.tables, [faults[case]]).overlay)
                supplied = after.topology.bus_node >= 0
                own = nodal_prices(*self.outages.problem_of(after.grid))[0]
                prices[case, intact.topology.bus_node[supplied]] = own[after.topology.bus_node[supplied]]
        return prices


def _verdicts(flows: "BranchOutages") -> list[tuple[LimitState | None, str | None]]:
    """For each case: the limit that is furthest exceeded or else nearest, and the words for all that are broken."""
    grid, points, every = flows.grid, flows.points(limited=False), np.arange(flows.grid.steps)
    if not (limits := flow_limits(grid)):
        return [(None, None)] * grid.steps
    excess = reported_excesses(grid, limits, points)
    is_gone = np.hstack(
        [(flows.is_off if own.of == "branch" else flows.is_dead).take(own.places, axis=1) for own in limits]
    )
    excess[is_gone | ~flows.converged[:, None]] = -np.inf
    worst = excess.argmax(axis=1)
    case, column = np.nonzero(excess > TOLERANCE)
    order = np.lexsort((-excess[case, column], case))
    case, column = case[order], column[order]
    if (grid.branches.element == "trafo3w").any():  # Its windings share one limit, for which the worst stands.
        limit = pd.factorize(pd.Series(column_names(limits)))[0]
        first = np.sort(np.unique(case * len(limit) + limit[column], return_index=True)[1])
        case, column = case[first], column[first]
    # `states` gets each case's worst limit, and after those each case's few broken limits, from one of `edges` on.
    counts = np.bincount(case, minlength=grid.steps)
    listed = np.arange(len(case)) - (np.cumsum(counts) - counts)[case] < MOST_LISTED
    states = states_at(limits, points, np.append(every, case[listed]), np.append(worst, column[listed]))
    edges = (grid.steps + np.append(0, np.cumsum(np.minimum(counts, MOST_LISTED)))).tolist()
    return [
        (
            states[own] if excess[own, worst[own]] > -np.inf else None,
            unmet_limits(states[edges[own] : edges[own + 1]], count) if count else None,
        )
        for own, count in enumerate(counts.tolist())
    ]
