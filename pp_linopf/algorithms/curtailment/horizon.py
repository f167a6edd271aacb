"""A horizon under curtailment: one batch of power flows, and then only the steps that break a limit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_linopf.algorithms.curtailment.causes import blamed_limits, by_limit
from pp_linopf.algorithms.curtailment.fleet import Fleet
from pp_linopf.algorithms.curtailment.least_energy import least_curtailment, suits
from pp_linopf.algorithms.curtailment.rules import curtailed_by_rule
from pp_linopf.algorithms.flow_series import flows_over_time
from pp_linopf.algorithms.in_turn import optimise_each
from pp_linopf.arrays import Array, spread
from pp_linopf.engine.batches import part_of
from pp_linopf.engine.control.deciding import decide_until_starts_agree
from pp_linopf.engine.control.flows import quick_operated_flows, started_from
from pp_linopf.engine.control.regimes import as_dispatched
from pp_linopf.engine.flow_limits import flow_limits, worst_excess
from pp_linopf.engine.power_flows import EXACT, PowerFlows, completed
from pp_linopf.engine.problem import ProblemSpec
from pp_linopf.engine.solving import Optimum
from pp_linopf.engine.violations import BROKEN, described, states_beyond, violation_table
from pp_linopf.engine.workers import Failure, Workers
from pp_linopf.errors import Infeasible, SolverFailed
from pp_linopf.grid.data import Grid
from pp_linopf.results.points import OUTPUTS, OperatingPoints
from pp_linopf.solvers.backend import Backend

_NODE_STEPS = 500_000
"""Nodes times steps in a piece of work for a rule."""

_NOTICEABLE = 1e-5
"""As a share of what a unit has available, or of a kW: less than this is a solver's noise, and no curtailment."""


@dataclass(frozen=True, kw_only=True)
class Curtailed:
    """`p_mw` is what is taken from each unit at each step. `notes` has the optimisations' gap and warnings."""

    flows: PowerFlows
    failures: dict[int, Failure]
    p_mw: Array
    causes: pd.DataFrame
    notes: Optimum


class Curtailing:
    """`grid` has the sgens `units` at their available power, the newest first."""

    def __init__(
        self, grid: Grid, units: Array, rule: str, spec: ProblemSpec, backend: Backend, workers: Workers
    ) -> None:
        self.grid, self.units, self.rule, self.spec = grid, units, rule, spec
        self.backend, self.workers, at_rest = backend, workers, grid.at_set_points()
        self.fleet = Fleet(at_rest, units, at_rest)
        self.failures: dict[int, Failure] = {}
        self.broken = np.zeros(grid.steps, bool)
        self.optima: list[Optimum] = []
        self.taken, self.blamed = np.zeros((grid.steps, len(units))), np.zeros((grid.steps, len(units)), np.int32)
        # A step without a power flow may get one by curtailment, so no reason is sought for it here.
        quietly, exact = Workers(workers.n_jobs, False), replace(spec, model=EXACT)
        self.flows = self._with_positions(flows_over_time(self.fleet.grid, exact, backend, quietly, most_failures=0)[0])

    def run(self) -> Curtailed:
        if self.grid.has_memory:
            self._follow_controllers()
        else:
            self._mend(np.arange(self.grid.steps), self.grid, self.flows)
        flows = self.flows.with_steps(np.array(list(self.failures), np.intp), None)
        self.taken[~flows.solved] = 0.0
        notes = Optimum.in_sequence(self.optima) if self.optima else Optimum(points=flows.points)
        causes = by_limit(self.fleet, self.taken, self.blamed)
        return Curtailed(flows=flows, failures=self.failures, p_mw=self.taken, causes=causes, notes=notes)

    def _with_positions(self, flows: PowerFlows) -> PowerFlows:
        for name, controls in (("taps", self.grid.taps), ("banks", self.grid.banks)):
            flows.points.arrays[name] = spread(controls.position, (len(flows.solved), len(controls.place)))
        return flows

    def _follow_controllers(self) -> None:
        chained = started_from(self.grid, chained=True)

        def dispatched() -> Grid:
            decided, at_rest = as_dispatched(chained, self.flows.points), chained.at_set_points()
            kept = (self.broken & self.flows.solved)[:, None]
            units = {
                name: replace(
                    own,
                    **{
                        field: np.where(kept, getattr(own, field), getattr(at_rest.units[name], field))
                        for field in ("p", "q", "vm")
                    },
                )
                for name, own in decided.units.items()
            }
            return replace(decided, units=units)

        decide_until_starts_agree(dispatched, self._decide, self.backend)

    def _materialise(self) -> None:
        """Each change of some steps is deferred, and hundreds of them must not pile up."""
        self.flows = PowerFlows(OperatingPoints(dict(self.flows.points.arrays)), self.flows.solved)

    def _decide(self, steps: Array, starts: Array) -> Array:
        grid = started_from(self.grid, starts, chained=False)
        full = self._with_positions(quick_operated_flows(grid.at_set_points().window(steps), self.backend))
        self.flows = self.flows.with_steps(steps, full.points)
        self.flows.solved[steps] = full.solved
        self._mend(steps, grid, full)
        self._materialise()
        return np.where(np.isin(steps, list(self.failures))[:, None], np.nan, self.flows.points[OUTPUTS][steps])

    def _mend(self, steps: Array, grid: Grid, full: PowerFlows) -> None:
        """`full` are the power flows of those `steps` without curtailment."""
        at_rest = replace(self.fleet.grid, controllers=grid.controllers)
        limits = flow_limits(at_rest if len(steps) == grid.steps else at_rest.window(steps))
        self.broken[steps] = ~(full.solved & (worst_excess(limits, full.points) <= BROKEN))
        self.taken[steps] = 0.0
        for step in np.intersect1d(steps, list(self.failures)).tolist():
            del self.failures[step]
        if not len(steps := steps[self.broken[steps]]):
            return
        fleet, broken = replace(self.fleet, grid=at_rest), steps
        if self.rule != "optimal" or suits(grid, fleet, self.spec, self.backend):
            steps = self._by_power_flows(fleet, steps)
        if len(steps):
            parts = optimise_each(*part_of(grid, self.spec, steps), self.backend, self.workers)
            self.optima += [replace(own, points=own.points.rows(slice(0))) for own in parts if isinstance(own, Optimum)]
            self._keep(steps, [completed(grid, own.points) if isinstance(own, Optimum) else own for own in parts])

        if self.rule == "optimal" and (len(grid.tree.chords) > _parallel_branches(grid) or grid.has_memory):
            for rule in ("pro_rata", "lifo"):
                self._take_if_better(fleet, broken, rule)

    def _take_if_better(self, fleet: Fleet, steps: Array, rule: str) -> None:
        """Loops and moving taps make for several local optima, and a plain rule may land on a better one."""
        fleet = fleet.window(steps)
        p_mw = curtailed_by_rule(fleet, rule, self.backend)
        flows = quick_operated_flows(grid := fleet.at(np.arange(len(steps)), p_mw), self.backend)
        holds = flows.solved & (worst_excess(flow_limits(grid), flows.points) <= BROKEN)
        so_far = np.where(np.isin(steps, list(self.failures)), np.inf, self.taken[steps].sum(axis=1))
        if len(rows := np.flatnonzero(holds & ((fleet.range()[1] - p_mw).sum(axis=1) < so_far))):
            self._put(steps[rows], grid.window(rows), self._with_positions(flows).points.some(rows), p_mw[rows])
            for step in steps[rows].tolist():
                self.failures.pop(step, None)

    def _by_power_flows(self, fleet: Fleet, steps: Array) -> Array:
        """Return the steps that are left to the optimisation."""
        pieces = np.array_split(steps, min(1 + len(steps) * fleet.grid.nodes // _NODE_STEPS, len(steps)))
        found = self.workers.map(_powers, (fleet, self.rule), pieces, self.backend, "block")
        solved = [(piece, *own) for piece, own in zip(pieces, found, strict=True) if isinstance(own, tuple)]
        for piece, own in zip(pieces, found, strict=True):
            self.failures |= {} if isinstance(own, tuple) else dict.fromkeys(piece.tolist(), own)
        if not solved:
            return steps[:0]
        steps, p_mw, left = map(np.concatenate, zip(*solved, strict=True))
        if not left.all():
            with self.backend.overtime():
                flows = quick_operated_flows(grid := fleet.at(steps[~left], p_mw[~left]), self.backend)
            self._put(steps[~left], grid, flows.points, p_mw[~left])
            for row in np.flatnonzero(~(flows.solved & (worst_excess(flow_limits(grid), flows.points) <= BROKEN))):
                self.failures[int(steps[~left][row])] = _reason(grid, flows, int(row), self.backend)
        return steps[left]

    def _keep(self, steps: Array, parts: list[OperatingPoints | Failure]) -> None:
        """`parts` has, in order, the points of each run of steps and a failure for each other one."""
        lengths = [len(part) if isinstance(part, OperatingPoints) else 1 for part in parts]
        for first, part in zip(np.cumsum([0, *lengths]), parts, strict=False):
            self.failures |= {} if isinstance(part, OperatingPoints) else {int(steps[first]): part}
        if points := [part for part in parts if isinstance(part, OperatingPoints)]:
            solved, stacked = steps[~np.isin(steps, list(self.failures))], OperatingPoints.stacked(points)
            grid = as_dispatched(self.grid.window(solved), stacked)
            self._put(solved, grid, stacked, stacked["sgen"].real[:, self.units])

    def _put(self, steps: Array, grid: Grid, points: OperatingPoints, p_mw: Array) -> None:
        self.flows = self.flows.with_steps(steps, points)
        available = self.fleet.window(steps).range()[1]
        taken = available - p_mw
        self.taken[steps] = np.where(taken < _NOTICEABLE * np.maximum(available, 1e-3), 0.0, taken)
        self.blamed[steps] = blamed_limits(self.fleet, grid, points, self.backend)


def _parallel_branches(grid: Grid) -> int:
    """They close loops, but give no flow another way."""
    ends = np.sort([grid.branches.start, grid.branches.end], axis=0)
    return ends.shape[1] - np.unique(ends, axis=1).shape[1]


def _powers(shared: tuple[Fleet, str], steps: Array, backend: Backend) -> tuple[Array, Array]:
    """With the steps that are left to the optimisation."""
    fleet, rule = shared[0].window(steps), shared[1]
    if rule == "optimal":
        return least_curtailment(fleet, backend)
    return curtailed_by_rule(fleet, rule, backend), np.zeros(len(steps), bool)


def _reason(grid: Grid, flows: PowerFlows, row: int, backend: Backend) -> Failure:
    if backend.out_of_time:
        return SolverFailed("time_limit_s ran out before it was solved")
    if not flows.solved[row]:
        return SolverFailed(
            "it has no power flow, or its controllers do not settle, and curtailment does not mend that"
        )
    one = np.array([row])
    table = violation_table(states_beyond(flow_limits(grid.window(one)), flows.points.some(one), 1), None, False)
    return Infeasible(f"curtailment cannot mend these limits:{described(table, 'is left at')}", table)
