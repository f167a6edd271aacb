"""A horizon under curtailment: one batch of power flows, and then only the steps that break a limit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.control.decisions_over_time import decide_until_starts_agree
from pp_linopf.control.flows import exact_flow, started_from
from pp_linopf.control.q_limits import PVBuses, groups_of
from pp_linopf.control.regimes import as_dispatched
from pp_linopf.errors import Failure, Infeasible, OutOfTime, SolverFailed
from pp_linopf.grid.controlled_units import inverters_that_may_be_cut
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OUTPUTS, OperatingPoints
from pp_linopf.limits.kinds import TOLERANCE
from pp_linopf.limits.measuring import flow_limits
from pp_linopf.limits.violations import described, states_beyond, violation_table
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.opf.step_groups import part_of
from pp_linopf.powerflow.power_flows import EXACT, PowerFlows, completed
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.curtailment.accounts import Accounts
from pp_linopf.studies.curtailment.fleet import Fleet
from pp_linopf.studies.curtailment.least_energy import least_curtailment, suits
from pp_linopf.studies.curtailment.other_generation import ShortfallCounts
from pp_linopf.studies.curtailment.rules import curtailed_by_rule
from pp_linopf.timeseries.controlled_steps import optimise_each
from pp_linopf.timeseries.flow_series import flows_over_time
from pp_linopf.work.workers import Workers

_NODE_STEPS = 500_000
"""Nodes times steps in a piece of work for a rule."""

_MOST_SWITCHINGS = 4
"""The most optimisations of one step, between which gens switch from PV to PQ buses or back."""


@dataclass(frozen=True, kw_only=True)
class Curtailed:
    """`allowed` is what each sgen may give at each step. `notes` has the optimisations' gap and warnings."""

    flows: PowerFlows
    failures: dict[int, Failure]
    allowed: Array
    accounts: Accounts
    notes: Optimum


class Curtailing:
    """`grid` has the sgens `units` at their available power, the newest first. `others` is its other generation."""

    def __init__(
        self,
        grid: Grid,
        units: Array,
        others: dict[str, Array],
        rule: str,
        spec: ProblemSpec,
        backend: Backend,
        workers: Workers,
    ) -> None:
        self.grid, self.rule, self.backend, self.workers = grid, rule, backend, workers
        self.spec = replace(spec, extend=ShortfallCounts(others)) if others else spec
        self.fleet = Fleet.of(grid, units)
        self.accounts = Accounts(self.fleet, others)
        self.allowed = self.fleet.range()[1].copy()
        self.failures: dict[int, Failure] = {}
        self.broken = np.zeros(grid.steps, bool)
        self.optima: list[Optimum] = []
        # A step without a power flow may get one by curtailment, so no reason is sought for it here.
        quietly, exact = Workers(workers.n_jobs, False), replace(spec, model=EXACT)
        self.flows = self._with_positions(flows_over_time(self.fleet.grid, exact, backend, quietly, most_failures=0)[0])

    def run(self) -> Curtailed:
        if self.grid.has_memory:
            self._follow_controllers()
        else:
            self._keep_q_limits()
            self._mend(np.arange(self.grid.steps), self.grid, self.flows)
        flows = self.flows.with_steps(np.array(list(self.failures), np.intp), None)
        self.accounts.taken[~flows.solved] = 0.0
        notes = Optimum.in_sequence(self.optima) if self.optima else Optimum(points=flows.points)
        return Curtailed(flows=flows, failures=self.failures, allowed=self.allowed, accounts=self.accounts, notes=notes)

    def _with_positions(self, flows: PowerFlows) -> PowerFlows:
        for name, controls in (("taps", self.grid.taps), ("banks", self.grid.banks)):
            flows.points.arrays[name] = spread(controls.position, (len(flows.solved), len(controls.place)))
        return flows

    def _keep_q_limits(self) -> None:
        """Repeat with Q limits the power flows that break a limit: the first ones let PV buses take any Q."""
        if not self.fleet.pv_buses or self.backend.out_of_time:
            return
        if len(steps := np.flatnonzero(~_holds(self.fleet.grid, self.flows))):
            self._at_full_output(steps, self.fleet.grid)

    def _at_full_output(self, steps: Array, at_set_points: Grid) -> PowerFlows:
        full = self._with_positions(self.fleet.flows(at_set_points.window(steps), self.backend))
        self.flows = self.flows.with_steps(steps, full.points)
        self.flows.solved[steps] = full.solved
        return full

    def _follow_controllers(self) -> None:
        chained = started_from(self.grid, chained=True)

        def dispatched() -> Grid:
            decided, at_set_points = as_dispatched(chained, self.flows.points), chained.at_set_points()
            kept = (self.broken & self.flows.solved & ~self._has_failed(np.arange(chained.steps)))[:, None]
            units = {
                name: replace(
                    own,
                    **{
                        field: np.where(kept, getattr(own, field), getattr(at_set_points.units[name], field))
                        for field in ("p", "q", "vm")
                    },
                )
                for name, own in decided.units.items()
            }
            return self.fleet.put_into(replace(decided, units=units), self.allowed)

        flow = partial(self.fleet.pv_buses.flows, exact_flow(self.backend))
        decide_until_starts_agree(dispatched, self._decide, self.backend, flow)

    def _materialise(self) -> None:
        """Apply the deferred replacements of steps, so that hundreds of them do not pile up."""
        self.flows = PowerFlows(OperatingPoints(dict(self.flows.points.arrays)), self.flows.solved)

    def _decide(self, steps: Array, starts: Array) -> Array:
        grid = started_from(self.grid, starts, chained=False)
        self._mend(steps, grid, self._at_full_output(steps, grid.at_set_points()))
        self._materialise()
        return np.where(self._has_failed(steps)[:, None], np.nan, self.flows.points[OUTPUTS][steps])

    def _has_failed(self, steps: Array) -> Array:
        return np.isin(steps, list(self.failures))

    def _mend(self, steps: Array, grid: Grid, full: PowerFlows) -> None:
        """Curtail those of `steps` that break a limit. `full` are their power flows without curtailment."""
        fleet = replace(self.fleet, grid=replace(self.fleet.grid, controllers=grid.controllers))
        uncut = fleet if len(steps) == grid.steps else fleet.window(steps)
        self.broken[steps], self.allowed[steps] = ~_holds(uncut.grid, full), uncut.range()[1]
        self.accounts.reset(steps, full.points)
        for step in steps[self._has_failed(steps)].tolist():
            del self.failures[step]
        if not len(broken := steps[self.broken[steps]]):
            return
        if self.rule != "optimal":
            self._by_power_flows(fleet, broken, self.rule)
            return
        voltages = [limit for limit in flow_limits(uncut.grid) if limit.limit == "min_vm_pu"]
        sags = (full.worst_excess(voltages) > TOLERANCE)[self.broken[steps]]
        is_quick = suits(grid, fleet, self.spec, self.backend)
        self._optimise(grid, self._by_power_flows(fleet, broken, self.rule) if is_quick else broken)
        self._check_by_rules(grid, fleet, broken, broken[sags | self._has_failed(broken)])

    def _check_by_rules(self, grid: Grid, fleet: Fleet, steps: Array, doubtful: Array) -> None:
        """Loops, moving taps and inverters' curves make for several local optima, and a rule may land on a better one.

        On any other grid, only the `doubtful` steps are checked: those that have failed, or that have an undervoltage
        at full output. Towards collapse a voltage falls again as the output rises, which misleads the optimisation.
        Where a rule does better at such a step, the optimisation starts again from the rule's dispatch.
        """
        has_curves = any(inverters_that_may_be_cut(grid))
        has_several_optima = len(grid.tree.chords) > _parallel_branches(grid) or grid.has_memory or has_curves
        if not len(checked := steps if has_several_optima else doubtful):
            return
        before = self.allowed[doubtful]
        for rule in ("pro_rata", "lifo"):
            if not self.backend.out_of_time:
                self._by_power_flows(fleet, checked, rule)
        if not self.backend.out_of_time:
            self._optimise(grid, doubtful[(self.allowed[doubtful] != before).any(axis=1)])

    def _by_power_flows(self, fleet: Fleet, steps: Array, rule: str) -> Array:
        """Curtail by power flows alone, and return the steps that still need an optimisation."""
        pieces = np.array_split(steps, min(1 + len(steps) * fleet.grid.nodes // _NODE_STEPS, len(steps)))
        workers = self.workers if rule == self.rule else Workers(self.workers.n_jobs, False)
        found = workers.map(_powers, (fleet, rule), pieces, self.backend, "block")
        solved = [(piece, *own) for piece, own in zip(pieces, found, strict=True) if isinstance(own, tuple)]
        for piece, own in zip(pieces, found, strict=True):
            if not isinstance(own, tuple):
                self.failures |= dict.fromkeys(piece[self._is_undecided(piece)].tolist(), own)
        if not solved:
            return steps[:0]
        steps, p_mw, left = map(np.concatenate, zip(*solved, strict=True))
        if not left.all():
            done, p_mw = steps[~left], p_mw[~left]
            with self.backend.overtime():
                flows = self._with_positions(fleet.flows(grid := fleet.at(done, p_mw), self.backend))
            holds = _holds(grid, flows)
            self._take_if_better(done, grid, flows.points, p_mw, holds)
            for row in np.flatnonzero(~holds & self._is_undecided(done)).tolist():
                self.failures[int(done[row])] = _reason(grid, flows, row, self.backend)
        return steps[left]

    def _optimise(self, grid: Grid, steps: Array) -> None:
        """Optimise some steps, starting from their present dispatch.

        In one program a gen either holds its voltage (a PV bus) or stands at a Q limit (a PQ bus). Where the optimum
        brings a gen to the border between the two, it is switched and the step solved again, for as long as that gains.
        """
        if not len(steps):
            return
        pv_buses = PVBuses.of(grid)
        at_limit = pv_buses.q_limits_reached(grid.window(steps), self.flows.points.some(steps))
        for _ in range(_MOST_SWITCHINGS):
            better = np.zeros(len(steps), bool)
            for rows, alike in groups_of(at_limit):
                part, spec = part_of(grid, self.spec, steps[rows])
                part = pv_buses.at_q_limits(self.fleet.put_into(part, self.allowed[steps[rows]]), alike)
                better[rows] = self._keep(steps[rows], optimise_each(part, spec, self.backend, self.workers))
            switched = pv_buses.next_q_limits(grid.window(steps), self.flows.points.some(steps), at_limit)
            # A step that is infeasible with gens fixed at their Q limits may be feasible with them as PV buses.
            switched = np.select(
                [better[:, None], self._has_failed(steps)[:, None]], [switched, 0 * at_limit], at_limit
            )
            if not (again := (switched != at_limit).any(axis=1)).any() or self.backend.out_of_time:
                break
            steps, at_limit = steps[again], switched[again]

    def _keep(self, steps: Array, parts: list[Optimum | Failure]) -> Array:
        """Keep and mark what improves. `parts` has, in order, optima of runs of steps and failures of single ones."""
        lengths = [len(part.points) if isinstance(part, Optimum) else 1 for part in parts]
        solved, better = np.repeat([isinstance(part, Optimum) for part in parts], lengths), np.zeros(len(steps), bool)
        reasons, is_undecided = [part for part in parts if not isinstance(part, Optimum)], self._is_undecided(steps)
        for row, reason in zip(np.flatnonzero(~solved), reasons, strict=True):
            if is_undecided[row]:
                self.failures[int(steps[row])] = reason
        if optima := [part for part in parts if isinstance(part, Optimum)]:
            self.optima += [replace(own, points=own.points.rows(slice(0))) for own in optima]
            points = OperatingPoints.stacked([completed(self.grid, own.points) for own in optima])
            grid, p_mw = (
                as_dispatched(self.grid.window(steps[solved]), points),
                points["sgen"].real[:, self.fleet.units],
            )
            better[solved] = self._take_if_better(steps[solved], grid, points, p_mw, np.ones(len(points), bool))
        return better

    def _is_undecided(self, steps: Array) -> Array:
        """Marks the steps with neither a feasible dispatch nor a failure. Only these record why an attempt failed."""
        return ~self.accounts.mended[steps] & ~self._has_failed(steps)

    def _take_if_better(self, steps: Array, grid: Grid, points: OperatingPoints, p_mw: Array, holds: Array) -> Array:
        """Of the `points` at which the limits hold, keep and mark those that lose less than any before."""
        better = holds & self.accounts.would_gain(steps, points)
        if not (rows := np.flatnonzero(better)).size:
            return better
        if not better.all():
            steps, grid, points, p_mw = steps[rows], grid.window(rows), points.some(rows), p_mw[rows]
        self.flows, self.allowed[steps] = self.flows.with_steps(steps, points), p_mw
        self.accounts.enter(steps, grid, points, self.backend)
        for step in steps[self._has_failed(steps)].tolist():
            del self.failures[step]
        return better


def _holds(grid: Grid, flows: PowerFlows) -> Array:
    return flows.worst_excess(flow_limits(grid)) <= TOLERANCE


def _parallel_branches(grid: Grid) -> int:
    """Their number. They close loops, but offer the power no other route."""
    ends = np.sort([grid.branches.start, grid.branches.end], axis=0)
    return ends.shape[1] - np.unique(ends, axis=1).shape[1]


def _powers(shared: tuple[Fleet, str], steps: Array, backend: Backend) -> tuple[Array, Array]:
    """The units' powers, and the mask of the steps that still need an optimisation."""
    fleet, rule = shared[0].window(steps), shared[1]
    if rule == "optimal":
        return least_curtailment(fleet, backend)
    return curtailed_by_rule(fleet, rule, backend), np.zeros(len(steps), bool)


def _reason(grid: Grid, flows: PowerFlows, row: int, backend: Backend) -> Failure:
    if backend.out_of_time:
        return OutOfTime()
    if not flows.solved[row]:
        return SolverFailed("it has no power flow, or its controllers do not converge, even with curtailment")
    one = np.array([row])
    table = violation_table(states_beyond(flow_limits(grid.window(one)), flows.points.some(one), 1), None, False)
    return Infeasible(f"curtailment cannot mend these limits:{described(table, 'is left at')}", table)
