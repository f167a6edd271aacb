"""The core of every study: it reads a case, runs power flows on it, optimises it, and spreads work over workers.

A study that uses these methods supports controllers, `n_jobs`, `time_limit_s`, `progress` and `on_failure` for free.
"""

import copy
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import flag, option
from pp_linopf.control.flows import operated_power_flow
from pp_linopf.control.search import solve_as_operated
from pp_linopf.devices.objective import Objective, weights_from
from pp_linopf.engine.keywords import DEFAULTS, BatchKeywords
from pp_linopf.engine.sizes import FEWER_STEPS, WITH_KEEP, check_horizon_size
from pp_linopf.errors import Failure, Infeasible, InvalidInput, OutOfTime, SolverFailed, listed, quoted, warn
from pp_linopf.grid.data import Grid
from pp_linopf.memory import TooLarge
from pp_linopf.models.base import Model
from pp_linopf.models.registry import model_from
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import OnFailure, Taps
from pp_linopf.reading.checks.missing_limits import warn_if_unlimited, warn_of_unbalance_limits
from pp_linopf.reading.elements.pricing import has_cost_rows
from pp_linopf.reading.network import Case, read_net
from pp_linopf.reading.settings import with_options
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.charging import read_sessions
from pp_linopf.reading.timeseries.horizon import MOMENT, Horizon
from pp_linopf.reading.timeseries.profiles import expanded, read_compact_horizon
from pp_linopf.reading.timeseries.session_steps import warn_of_cut_sessions
from pp_linopf.results.keeping import read_keep, with_only
from pp_linopf.results.record import ResultTables
from pp_linopf.solvers.backend import Backend
from pp_linopf.timeseries.flow_series import by_label, flows_over_time
from pp_linopf.timeseries.scheduler import Windows, schedule
from pp_linopf.work.failures import raise_unless_skipped, report_failures
from pp_linopf.work.workers import Workers, progress_bar

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Done = TypeVar("_Done")


class Study:
    """One call of a study: its net, its checked shared arguments, and its clock."""

    def __init__(
        self,
        net: pandapowerNet,
        model: str | Model,
        taps: str = "discrete",
        n_jobs: int = 1,
        **keywords: Unpack[BatchKeywords],
    ) -> None:
        self._started = time.perf_counter()
        given: dict[str, Any] = DEFAULTS | keywords
        self.model = model_from(model)
        self.backend = self.model.backend(given["solver"], given["solver_options"], given["time_limit_s"])
        self.workers = Workers(n_jobs, given["progress"])
        self.skips_failures = option("on_failure", given["on_failure"], OnFailure) == "skip"
        self.keep = read_keep(given["keep"])
        if (constraints := given["extra_constraints"]) is not None and not callable(constraints):
            raise InvalidInput(f"extra_constraints must be a function of the Pyomo model, not {quoted(constraints)}")
        self._spec = ProblemSpec(
            model=self.model,
            discrete_taps=option("taps", taps, Taps) == "discrete",
            as_milp=self.model.uses_milp(self.backend),
            extra_constraints=constraints,
        )
        options = {} if given["run_control"] is None else {"run_control": flag("run_control", given["run_control"])}
        self.net = with_options(net, options)
        """The user's tables, with the call's own power flow options."""
        self._columns = Tables(self.net)
        """What has been taken out of those tables so far, for the next block or switching state."""

    def for_part(self, backend: Backend, n_jobs: int | None) -> "Study":
        """For one of several parts of the work. It counts on a back end of its own, and shows no progress bar."""
        part = copy.copy(self)
        part.backend, part.workers = backend, Workers(n_jobs, False)
        return part

    def on_net(self, net: pandapowerNet) -> "Study":
        """For a view of the net with some tables changed. It has the same clock, and shows no progress bar."""
        other = self.for_part(self.backend, self.workers.n_jobs)
        other.net, other._columns = net, self._columns.variant({}, net)
        return other

    def horizon(self, profiles: Any, step_h: float | None, weights: Any, charging: Any, **how: bool) -> Horizon:
        """Read the arguments that all studies over steps have. The keywords are those of `in_time`."""
        return self.in_time(read_compact_horizon(self.net, profiles), step_h, weights, charging, **how)

    def in_time(
        self,
        horizon: Horizon,
        step_h: float | None,
        weights: Any,
        charging: Any,
        *,
        keeps_sessions: bool = False,
        needs_length: bool = True,
        in_parts: bool = False,
    ) -> Horizon:
        """Add the weights, the length of a step and the charging sessions.

        Without `needs_length`, the length is read only if `step_h` or `charging` is given. Unless the study
        `keeps_sessions`, the vehicles charge on arrival, and become a part of their loads' profiles. A study that works
        `in_parts` gets its profiles compact, and `in_each_part` expands them.
        """
        horizon = horizon.weighted(weights)
        if needs_length or step_h is not None or charging is not None:
            horizon = horizon.timed(step_h)
            sessions = read_sessions(self.net, charging, horizon.steps, horizon.step_h or 1.0)
            horizon = replace(horizon, sessions=sessions, adds_vehicles=sessions is not None and not keeps_sessions)
            if keeps_sessions and sessions is not None:
                warn_of_cut_sessions(sessions, horizon.step_h or 1.0)
        if in_parts:
            return horizon
        check_horizon_size(self.net, horizon, 0, FEWER_STEPS)
        return expanded(self.net, horizon)

    def horizon_or_moment(
        self, profiles: Any, step_h: float | None, weights: Any, charging: Any, **how: bool
    ) -> Horizon:
        """For a study whose `profiles` are optional."""
        if profiles is not None:
            return self.horizon(profiles, step_h, weights, charging, **how)
        for name, given in (("step_h", step_h), ("weights", weights), ("charging", charging)):
            if given is not None:
                what = "is the length of" if name == "step_h" else "refers to"
                raise InvalidInput(f"{name} {what} the profiles' steps: give profiles too, or leave it out")
        return MOMENT

    def read(self, horizon: Horizon = MOMENT, can_follow: bool = True, **scope: Any) -> Case:
        """The keywords are the fields of `Scope`."""
        case = read_net(self.net, horizon, can_follow=can_follow, known=self._columns, **scope)
        self._columns.net, self._columns.arrays = self.net, case.tables.arrays
        if case.scope.optimise or not horizon.is_moment:  # The power flow of one moment looks at no limit.
            warn_of_unbalance_limits(case.tables)
        return case

    def flows(self, case: Case) -> Optimum:
        """The power flow of each step with the study's model, while the controllers act. No limit is enforced."""
        if case.horizon.is_moment:
            return operated_power_flow(case.grid, self.plain_spec(limited=False), self.backend)
        steps, most_failures = case.horizon.steps, np.inf if self.skips_failures else 1
        self.model.check(replace(case.grid, controllers=None))  # A power flow can follow controllers with any model.
        spec = self.plain_spec(steps=steps)
        flows, failures = flows_over_time(case.grid, spec, self.backend, self.workers, most_failures)
        raise_unless_skipped(failed := by_label(failures, steps), len(steps), self.skips_failures)
        return Optimum(points=flows.points, warnings=flows.warnings, failures=failed)

    def optimise(self, grid: Grid, spec: ProblemSpec, windows: Windows | None = None) -> Optimum:
        """The best dispatch of a moment or the best schedule of a horizon, around the controllers."""
        if spec.steps is None:
            return solve_as_operated(grid, spec, self.backend)
        return schedule(grid, spec, windows or Windows(), self.backend, self.workers, self.skips_failures)

    def map(
        self, work: Callable[[_Shared, _Item, Backend], _Done], shared: _Shared, items: Sequence[_Item], unit: str
    ) -> list[_Done | Failure]:
        """`work(shared, item, backend)` for each item, or the reason why it has no answer. `unit` names an item."""
        return self.workers.map(work, shared, items, self.backend, unit)

    def failed(self, outcomes: Mapping[Hashable, Any], total: int, unit: str = "step") -> pd.Series:
        """The result's `failed`, from some outcomes by their labels. It raises unless failures may be skipped."""
        failures = {label: outcome for label, outcome in outcomes.items() if isinstance(outcome, Failure)}
        return report_failures(failures, total, self.skips_failures, unit)

    def uses_costs(self, objective: Objective) -> tuple[str, ...]:
        """The terms for which the net's prices matter, and so are read."""
        weights = weights_from(self.model.default_objective if objective is None else objective, True)
        return tuple(term for term in ("cost", "redispatch") if term in weights)

    @contextmanager
    def counting_passes(self) -> Iterator[None]:
        """For a study that is one long solve: show the solver's calls on a progress bar."""
        with progress_bar(self.workers.progress, None, "pass") as bar:
            self.backend.tick = bar.update
            yield

    def spec(self, case: Case, objective: Objective, **changes: Any) -> ProblemSpec:
        tables, taps = case.tables, case.grid.taps
        has_costs = has_cost_rows(tables)
        if objective is None and (objective := self.model.default_objective) and has_costs:
            warn(
                f"model {self.model.name!r} minimises {objective}; the net's costs are ignored. "
                f"Pass objective={objective!r} to silence this"
            )
        weights = weights_from(objective, has_costs)
        other_costs = "shedding_cost_eur_per_mw" in tables["load"] or taps.move_cost.any()
        if "cost" in weights and not (has_costs or other_costs or self._spec.extra_constraints):
            warn(
                "the objective has 'cost', but the net has no poly_cost or pwl_cost rows: that term is zero. Add cost "
                "rows, or drop the term"
            )
        if case.grid.tabulated_taps and not self._spec.discrete_taps:
            names = [f"{taps.element[i]} {taps.labels[i]}" for i in case.grid.tabulated_taps]
            warn(
                f"{listed(names)}: a tabulated tap has no values between its positions, so it stays discrete. "
                "Pass taps='discrete' to silence this"
            )
        if "curtailment" in weights:
            self.warn_if_unlimited(case)
        steps = None if case.horizon.is_moment else case.horizon.steps
        return replace(replace(self._spec, weights=weights, steps=steps), **changes)

    def warn_if_unlimited(self, case: Case) -> None:
        if self._spec.extra_constraints is None:
            warn_if_unlimited(case.tables, case.grid)

    def plain_spec(self, **changes: Any) -> ProblemSpec:
        """The problem specification without objective weights, for studies that bring their own objective."""
        return replace(self._spec, **changes)

    def fields(self, optimum: Optimum, res_tables: ResultTables) -> dict[str, Any]:
        """The fields that every Result has. Issues the optimum's warnings."""
        for message in dict.fromkeys(optimum.warnings):
            warn(message)
        return {
            "objective": optimum.objective,
            "model": self.model.name,
            "solver": self.backend.tally.name,
            "iterations": self.backend.tally.calls,
            "gap": optimum.gap,
            "seconds": time.perf_counter() - self._started,
            "_record": with_only(res_tables, self.keep),
            **optimum.figures,
        }


@contextmanager
def studying(net: pandapowerNet, *arguments: Any, **keywords: Any) -> Iterator[Study]:
    """Start a `Study`. If it fails, mark the net as unsolved, and say so if time had run out."""
    study = None
    try:
        yield (study := Study(net, *arguments, **keywords))
    except BaseException as error:
        # pandapower's loops count a step as solved if either flag is set.
        for mark in ("OPF_converged", "converged"):
            if isinstance(net, MutableMapping) and mark in net:
                net[mark] = False
        late = study is not None and study.backend.out_of_time
        if late and isinstance(error, Infeasible | SolverFailed) and not isinstance(error, OutOfTime):
            error.args = (f"time_limit_s ran out, so this may not be the whole story: {error}",)
        if isinstance(error, MemoryError) and not isinstance(error, TooLarge):
            cure = WITH_KEEP if study is None or study.keep is None else FEWER_STEPS
            raise TooLarge(f"the memory ran out. For many steps, buses or cases: {cure}") from error
        raise
