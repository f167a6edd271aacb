"""The net without any new connection, as it came or as it has been reinforced, at any of its steps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, pieces
from pp_linopf.connections.new_units import points_at_once
from pp_linopf.control.flows import started_from
from pp_linopf.engine.parts import BLOCK_VALUES, SEARCH_BLOCK_VALUES, Blocks, follows_controllers
from pp_linopf.engine.sizes import FEWER_STEPS, check_horizon_size
from pp_linopf.engine.study import Study
from pp_linopf.errors import OutOfTime, collecting_warnings
from pp_linopf.grid.data import Grid
from pp_linopf.grid.islands import islands_of, loops_in
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.relaxing import lifted_at, widened, with_room
from pp_linopf.limits.violations import LimitState, states_beyond
from pp_linopf.powerflow.power_flows import PowerFlows
from pp_linopf.reading.edits import Edits, for_edited
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables, overlaid
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.profiles import expanded
from pp_linopf.results.plans import built
from pp_linopf.studies.hosting.likely_steps import net_demand
from pp_linopf.studies.hosting.negligible import widened_columns
from pp_linopf.studies.queue.tolerated import ToleratedLimits

_MARGIN = 1e-6
"""How much worse a tolerated limit may get, as a share of its range, so that rounding does not break it."""


@dataclass(frozen=True)
class LimitRules:
    """The arguments of `run_connections` that say which limits count. `most_change` is `max_vm_change_pu`."""

    negligible: Mapping[str, float]
    tolerate: bool
    most_change: float | None


class Network:
    """The net of a `study`. A reinforced one takes over the `tolerated` limits of the net as it came.

    Attributes
    ----------
    blocked
        The buses at which nothing fits, since their island breaks a limit that is not tolerated. Each has that limit.
    worst_tolerated
        The limit that is broken most among those that may stay broken.
    supplied
        The labels of the buses that have supply at every step.
    demand
        The net load at each step.
    """

    def __init__(
        self, study: Study, horizon: Horizon, rules: LimitRules, tolerated: ToleratedLimits | None = None
    ) -> None:
        self.study, self.horizon, self.rules, self.tables = study, horizon, rules, Tables(study.net)
        self.is_reinforced, self.tolerated = tolerated is not None, tolerated or ToleratedLimits()
        self.states = horizon.by_switching_state(in_order=False)
        self.every = np.arange(len(horizon.steps))
        # Controllers carry their positions from step to step, so with them a horizon is never split.
        is_kept = follows_controllers(study) or len(self.every) <= Blocks(values=SEARCH_BLOCK_VALUES).steps(
            study, horizon
        )
        self._block_steps = len(self.every) if is_kept else Blocks(values=BLOCK_VALUES).steps(study, horizon)
        check_horizon_size(study.net, horizon.in_blocks(self._block_steps)[0], 0, FEWER_STEPS)
        self.blocked: dict[Any, LimitState] = {}
        self.worst_tolerated: LimitState | None = None
        self.demand, self.has_memory, self.is_meshed, supplied = np.zeros(len(self.every)), False, False, []
        self._grids: list[Grid] = []
        for part in (block for state in self.states for block in state.in_blocks(self._block_steps)):
            case, grid = self._read(part)
            self.has_memory |= grid.has_memory
            self.is_meshed |= loops_in(grid) > 0
            if self.has_memory and horizon.switches_within_periods:
                horizon.refuse_switching_states("a queue with tap controllers")
            self.demand[part.step_numbers] = net_demand(grid)
            supplied.append(grid.buses.labels)
            grid = self._with_broken_limits_noted(case, grid, part.step_numbers)
            if is_kept:
                self._grids.append(grid)
        self.one_step = grid.window(self.every[:1])
        self.supplied: Array = reduce(np.intersect1d, supplied)

    def reinforced(self, edits: Edits, copies: Mapping[tuple[str, Any], Any]) -> "Network":
        """With a plan's edits. `copies` has the row that each parallel circuit is switched like."""
        study, horizon = (
            self.study.on_net(built(self.tables, edits)),
            for_edited(self.horizon, self.tables, edits, copies),
        )
        replaced = [
            (name, label) for name, rows in edits.items() for label, cells in rows.items() if "std_type" in cells
        ]
        with collecting_warnings():  # They were given for the net as it came.
            return Network(study, horizon, self.rules, self.tolerated.without(replaced))

    def are_joined(self, bus: Any, other: Any) -> bool:
        """Whether they are the same bus, or closed switches make them one."""
        return bool(np.ptp(self.one_step.buses.nodes_of([bus, other])) == 0)

    @property
    def labels(self) -> dict[str, pd.Index]:
        return {name: own.index for name, own in self.tables.net.items() if isinstance(own, pd.DataFrame)}

    def _read(self, part: Horizon) -> tuple[Case, Grid]:
        part = expanded(self.tables.net, part)
        part = part.changed(overlaid(part.overlay, self.tolerated.at(part.step_numbers, self.tables)))
        case = self.study.read(part, optimise=False)
        grid = with_limits(case).weighted(None)
        # A power flow passes over a faulty limit with a warning, but no offer may rest on one.
        case.tables.raise_errors()
        return case, started_from(grid, chained=grid.has_memory)

    def _with_broken_limits_noted(self, case: Case, grid: Grid, rows: Array) -> Grid:
        """Returns the grid with its tolerated limits widened."""
        points = self.study.flows(case).points
        worst = PowerFlows(points, np.ones(grid.steps, bool)).worst_excess(flow_limits(grid))
        if not len(broken := np.flatnonzero(worst > TOLERANCE)):
            return grid
        points, rules = points.some(broken), self.rules
        if not self.is_reinforced and (rules.tolerate or rules.negligible):
            wider = widened(grid, broken, points, _MARGIN, None if rules.tolerate else rules.negligible)
            self.tolerated.add(widened_columns(self.labels, grid, wider, broken), self.tables, rows[broken])
            self.worst_tolerated = _worse(self.worst_tolerated, _worst_state(grid.window(broken), points, rows[broken]))
            grid = wider
        at_most, islands = with_room(grid.window(broken), points, rules.negligible), islands_of(grid)
        if _worst_state(at_most, points, rows[broken]) is not None:
            for island in np.unique(islands):
                if (state := _worst_state(lifted_at(at_most, islands != island), points, rows[broken])) is not None:
                    buses = grid.buses.labels[islands[grid.buses.node] == island].tolist()
                    self.blocked |= dict.fromkeys(buses, _worse(self.blocked.get(buses[0]), state) or state)
        return grid

    def windows(self, steps: Array) -> Iterator[tuple[Array, Grid]]:
        """The grid at some distinct steps, piece by piece, with each piece's steps.

        With tap controllers, a piece has all the steps of its switching state.
        """
        for number, state in enumerate(self.states):
            rows = state.step_numbers
            places = np.flatnonzero(np.isin(rows, steps, kind="table"))
            if self.has_memory and len(places):
                yield rows, self._grids[number]
                continue
            for block in (places[own] for own in pieces(len(places), self._block_steps)):
                if self._grids:
                    grid, within = self._grids[number], block
                else:
                    with collecting_warnings():  # They were given when the whole net was first read.
                        grid, within = self._read(state.at(block))[1], np.arange(len(block))
                for piece in pieces(len(block), points_at_once(grid)):
                    if self.study.backend.out_of_time:
                        raise OutOfTime()
                    yield rows[block[piece]], grid.window(within[piece])


def _worst_state(grid: Grid, points: OperatingPoints, steps: Array) -> LimitState | None:
    """The limit that is broken most at any of some steps, if any."""
    row = np.array([PowerFlows(points, np.ones(grid.steps, bool)).worst_excess(flow_limits(grid)).argmax()])
    found = states_beyond(flow_limits(grid.window(row)), points.some(row), 1)
    return found[0]._replace(step=int(steps[row[0]])) if found else None


def _worse(first: LimitState | None, second: LimitState | None) -> LimitState | None:
    return max(filter(None, (first, second)), key=lambda own: own.excess, default=None)
