"""Whether each draw of one grid breaks a limit.

1. The net is read once for each switching state, and the draws are added to it as arrays.
2. A few steps are solved for all draws: on a short horizon all of them, and on a long one the likeliest to break.
3. On a long horizon, the draws that have held so far get the steps that `screening.py` cannot rule out.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.control.flows import started_from
from pp_linopf.engine.parts import SEARCH_BLOCK_VALUES, Blocks, follows_controllers, in_all_parts
from pp_linopf.engine.study import Study
from pp_linopf.errors import warn
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import column_names, excesses
from pp_linopf.reading.checks.missing_limits import warn_of_missing_limits
from pp_linopf.reading.elements.limits import with_limits
from pp_linopf.reading.elements.phases import read_three_phase
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.hosting.likely_steps import likely_critical, net_demand
from pp_linopf.studies.rollout.draws import Draws
from pp_linopf.studies.rollout.flows import DrawFlows
from pp_linopf.studies.rollout.forecast import Forecast
from pp_linopf.studies.rollout.screening import YearScreen, can_be_screened

LimitName = tuple[Any, Any, str]
"""An element, its label and the limit."""

NO_POWER_FLOW: LimitName = ("net", None, "power_flow_converged")

_LIKELY_STEPS = 4
"""For each technology, and for each of the two rankings of `likely_critical`."""

_POINTS_AT_ONCE = 200_000
"""The points that are listed at a time."""


@dataclass
class Verdicts:
    """For each draw: its `worst` excess over a limit, with the number of that `limit` and its `step`, or else -1.

    `excess_by_limit` has, for each limit in `names` and each draw, the most that it is known to be exceeded by.
    """

    worst: Array
    limit: Array
    step: Array
    names: dict[LimitName, int] = field(default_factory=dict)
    excess_by_limit: list[Array] = field(default_factory=list)

    @staticmethod
    def none(draws: int) -> "Verdicts":
        return Verdicts(np.zeros(draws), np.full(draws, -1, np.int32), np.full(draws, -1, np.int32))

    def note(self, names: list[LimitName], draws: Array, steps: Array, excess: Array) -> None:
        """Take in the excesses of some points that break a limit. The points of one draw follow each other."""
        firsts = np.flatnonzero(np.diff(draws, prepend=-1))
        most = excess if len(firsts) == len(draws) else np.maximum.reduceat(excess, firsts)
        numbers = np.full(len(names), -1)
        for column in np.flatnonzero(most.max(axis=0) > TOLERANCE).tolist():
            if (number := self.names.setdefault(names[column], len(self.names))) == len(self.excess_by_limit):
                self.excess_by_limit.append(np.zeros(len(self.worst), np.float32))
            numbers[column], known = number, self.excess_by_limit[number]
            known[draws[firsts]] = np.maximum(known[draws[firsts]], most[:, column])
        worst = excess.max(axis=1)
        order = np.argsort(worst, kind="stable")  # Of several points of one draw, the last is written last.
        order = order[worst[order] > self.worst[draws[order]]]
        self.worst[draws[order]], self.step[draws[order]] = worst[order], steps[order]
        self.limit[draws[order]] = numbers[excess[order].argmax(axis=1)]

    def most_frequent(self, draws: slice) -> LimitName | None:
        """The limit that most of these draws break. Among equals, the one that they break most."""
        if (
            not self.excess_by_limit
            or not (is_broken := (excess := np.array(self.excess_by_limit)[:, draws]) > TOLERANCE).any()
        ):
            return None
        return list(self.names)[np.lexsort((excess.sum(axis=1), is_broken.sum(axis=1)))[-1]]


def verdicts_of(study: Study, horizon: Horizon, forecast: Forecast, draws: Draws, shapes: Array) -> Verdicts:
    """`shapes` is steps x technologies. The last of the verdicts is that of the net today."""
    verdicts = Verdicts.none(draws.base_case + 1)

    def judge_part(study: Study, part: Horizon) -> None:
        rows, grid = part.step_numbers, _read(study, part, forecast)
        if grid.has_memory and horizon.switches_within_periods:
            horizon.refuse_switching_states("a rollout with tap controllers")
        _Judge(DrawFlows(grid, draws, shapes[rows] * forecast.injection_mva, study.backend), verdicts, rows).run()

    # Controllers carry their positions from step to step, so with them a horizon is never split.
    blocks = Blocks(values=None if follows_controllers(study) else SEARCH_BLOCK_VALUES, parallel_within_block=True)
    in_all_parts(study, horizon, judge_part, blocks)
    return verdicts


def _read(study: Study, part: Horizon, forecast: Forecast) -> Grid:
    case = (partial(read_three_phase, study.net) if forecast.is_unbalanced else study.read)(part, optimise=False)
    grid = with_limits(case).weighted(None)
    # A power flow passes over a faulty limit with a warning, but no probability may rest on one.
    case.tables.raise_errors()
    columns = {"sgen": "max_vm_pu", "load": "min_vm_pu"}
    warn_of_missing_limits(
        case.tables, grid, tuple(columns[own] for own in sorted(set(forecast.technologies["element"])))
    )
    if grid.phases is not None and np.isinf(grid.phases.max_unbalance).all():
        warn("the net has no bus.max_unbalance_percent, so no unbalance counts as broken. Set it, such as to 2")
    return started_from(grid, chained=grid.has_memory)


class _Judge:
    """For one switching state, whose steps lie at these `rows` of the horizon."""

    def __init__(self, flows: DrawFlows, verdicts: Verdicts, rows: Array) -> None:
        self.flows, self.verdicts, self.rows = flows, verdicts, rows
        self.names = [*column_names(flows.limits), NO_POWER_FLOW]

    def run(self) -> None:
        grid, every = self.flows.grid, np.arange(self.flows.draws.base_case + 1)
        if not can_be_screened(grid):
            self._solve_each(every, np.arange(grid.steps))
            return
        self._solve_each(every, self._likely_steps())
        if not len(holding := every[self.verdicts.limit < 0]):
            return
        for draw, groups in YearScreen(self.flows).doubtful(holding):
            for some in (groups[:2], groups[2:]):  # If it breaks at all, it mostly does in the first.
                if some and self.verdicts.limit[draw] < 0:
                    self._solve_each(np.array([draw]), np.concatenate(some))

    def _likely_steps(self) -> Array:
        demand, p_mw = net_demand(self.flows.grid), self.flows.injection_mva.real
        with_units = demand - p_mw @ self.flows.draws.counts.T[:, -1]
        likely = [likely_critical(demand, np.abs(own), own.sum() < 0, _LIKELY_STEPS) for own in p_mw.T]
        return np.unique(np.concatenate([*likely, *([own.argmin(), own.argmax()] for own in (demand, with_units))]))

    def _solve_each(self, draws: Array, steps: Array) -> None:
        """Each of these draws at each of these steps."""
        for some in np.array_split(draws, min(1 + len(draws) * len(steps) // _POINTS_AT_ONCE, len(draws))):
            its_draw, its_step = np.repeat(some, len(steps)), np.tile(steps, len(some))
            for part, grid, flows in self.flows.in_batches(its_draw, its_step):
                excess = excesses(self.flows.limits_of(grid), flows.points)
                if len(rows := np.flatnonzero(~flows.solved | (excess > TOLERANCE).any(axis=1))):
                    excess = np.column_stack((excess[rows], np.where(flows.solved[rows], 0.0, np.inf)))
                    excess[~flows.solved[rows], :-1] = 0.0
                    self.verdicts.note(self.names, its_draw[part][rows], self.rows[its_step[part][rows]], excess)
