"""The power flows of one built net in one switching state, with each limit under a key that outlasts the plan.

The limits of two plans differ in number and order. So a limit is known by a *key*, one integer made of its element, its
label and its column. A *watched* limit is such a key at one step.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, spread
from pp_linopf.control.flows import operated_flows, quickest_flow
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import TOLERANCE, FlowLimit
from pp_linopf.limits.measuring import excesses, flow_limits, peaks
from pp_linopf.limits.violations import LimitState, states_at
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.reading.network import Case
from pp_linopf.solvers.backend import Backend

_KIND_BIT, _WINDING_BIT, _STEP_BIT = 31, 38, 40
"""A key has the label in its lowest bits. Above are the kind of limit, the winding of a trafo3w, and then the step."""

LARGEST_LABEL = 2**_KIND_BIT - 1
NO_LIMIT_EXCESS = -1.0


class LimitKeys:
    """`waived` are the keys of the limits that no plan has to keep."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[str, str], int] = {}
        self.waived = np.empty(0, np.int64)

    def of(self, element: str, labels: Any, limit: str) -> Array:
        kind = self._kinds.setdefault((element, limit), len(self._kinds))
        return np.asarray(labels, np.int64) | (kind << _KIND_BIT)

    def of_columns(self, limits: list[FlowLimit]) -> Array:
        """For each column of their `excesses`."""
        parts = [np.empty(0, np.int64)]
        for limit in limits:
            keys = np.empty(len(limit.labels), np.int64)
            which, elements = pd.factorize(spread(limit.element, limit.labels.shape, object))
            for number, element in enumerate(elements):
                keys[which == number] = self.of(element, labels := limit.labels[which == number], limit.limit)
                if element == "trafo3w":
                    keys[which == number] |= pd.Series(labels).groupby(labels).cumcount().to_numpy() << _WINDING_BIT
            parts.append(keys)
        return np.concatenate(parts)

    def is_waived(self, keys: Array) -> Array:
        return np.isin(keys & (2**_WINDING_BIT - 1), self.waived)

    def waive(self, limits: Iterable[tuple[str, Any, str]]) -> None:
        self.waived = np.append(self.waived, [self.of(*own) for own in limits]).astype(np.int64)


@dataclass(frozen=True, kw_only=True)
class Condition:
    """`grid` has the limits, and the plants as they are curtailed. `steps` are its steps' numbers in the whole horizon.

    `name` is None for the intact grid, and otherwise names the fault and the switching after it. `excess` is steps x
    `keys`, and NaN where there is no power flow.
    """

    name: Hashable
    case: Case
    grid: Grid
    steps: Array
    flows: PowerFlows
    limits: list[FlowLimit]
    keys: Array
    excess: Array
    is_waived: Array
    margin: float

    @staticmethod
    def of(
        name: Hashable, case: Case, grid: Grid, steps: Array, keys: LimitKeys, margin: float, backend: Backend
    ) -> "Condition":
        """`margin` is added to every excess."""
        own = keys.of_columns(limits := flow_limits(grid))
        unsolved: Any = {"flows": None, "excess": None, "is_waived": keys.is_waived(own), "margin": margin}
        return Condition(name=name, case=case, grid=grid, steps=steps, limits=limits, keys=own, **unsolved).solved(
            grid, backend
        )

    def solved(self, grid: Grid, backend: Backend) -> "Condition":
        """The same with other powers."""
        flows = operated_flows(grid, quickest_flow(backend))
        excess = excesses(self.limits, flows.points) + self.margin
        excess[:, self.is_waived] = NO_LIMIT_EXCESS
        return replace(self, grid=grid, flows=flows, excess=excess)

    @cached_property
    def violation(self) -> float:
        """The sum of each broken limit's worst excess. Infinite if a step has no power flow."""
        worst = self.excess.max(axis=0) if self.flows.solved.all() else np.array([np.inf])
        return float(worst[worst > TOLERANCE].sum())

    def broken(self) -> list[LimitState]:
        """Each broken limit at its worst step, which is numbered as in the whole horizon."""
        excess = np.fmax(self.excess, -np.inf)
        columns = np.flatnonzero(excess.max(axis=0) > TOLERANCE)
        return self.states(excess[:, columns].argmax(axis=0), columns)

    def states(self, rows: Array, columns: Array) -> list[LimitState]:
        found = states_at(self.limits, self.flows.points, rows, columns)
        return [own._replace(step=int(self.steps[row])) for own, row in zip(found, rows, strict=True)]

    def peaks_above(self, least: float, at_every_step: bool = False) -> tuple[Array, Array]:
        """The rows and columns of the limits with a larger excess, without voltages that a neighbour's exceeds."""
        marked = peaks(self.grid, self.limits, self.excess, (self.excess > least) & ~self.is_waived)
        if at_every_step:
            return np.nonzero(marked)  # type: ignore[return-value]
        columns = np.flatnonzero(marked.any(axis=0))
        return np.where(marked[:, columns], self.excess[:, columns], -np.inf).argmax(axis=0), columns

    def watched(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self.keys[columns] | (self.steps[rows].astype(np.int64) << _STEP_BIT))

    def places_of(self, watched: Array) -> tuple[Array, Array]:
        """The row and the column of each watched limit. Either is -1 if this condition lacks it."""
        return pd.Index(self.steps).get_indexer(watched >> _STEP_BIT), self._columns.get_indexer(
            watched & (2**_STEP_BIT - 1)
        )

    @cached_property
    def _columns(self) -> pd.Index:
        return pd.Index(self.keys)

    @cached_property
    def places(self) -> Array:
        """For each column: its branch if it `is_on_branch`, and else its node."""
        return np.concatenate([np.empty(0, np.intp), *(own.places for own in self.limits)])

    @cached_property
    def is_on_branch(self) -> Array:
        return np.repeat([own.of == "branch" for own in self.limits], [len(own.labels) for own in self.limits]).astype(
            bool
        )

    @cached_property
    def fed_nodes(self) -> Array:
        """For each branch, the end that is further from the source. Of an open tie, it is the end that is connected."""
        near, far = self.grid.tree.near_and_far_ends()
        return np.where(self.bus_of_node[far] >= 0, far, near)

    @cached_property
    def bus_of_node(self) -> Array:
        """The row of one of each node's buses, or -1."""
        bus_node, rows = self.case.topology.bus_node, np.full(self.grid.nodes + 1, -1)
        rows[bus_node] = np.arange(len(bus_node))
        return rows[:-1]

    def nodes_of(self, columns: Array) -> Array:
        nodes, on_branch = self.places[columns], self.is_on_branch[columns]
        nodes[on_branch] = self.fed_nodes[nodes[on_branch]]
        return nodes
