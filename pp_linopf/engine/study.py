"""What every study does before and after its solve."""

import time
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pandapower.auxiliary import pandapowerNet
from typing_extensions import Unpack

from pp_linopf.arguments import flag, option
from pp_linopf.devices.objective import Objective, weights_from
from pp_linopf.engine.keywords import DEFAULTS, BatchKeywords
from pp_linopf.errors import Infeasible, InvalidInput, OutOfTime, SolverFailed, listed, quoted, warn
from pp_linopf.models.base import Model
from pp_linopf.models.registry import model_from
from pp_linopf.opf.problem import ProblemSpec
from pp_linopf.opf.solving import Optimum
from pp_linopf.options import OnFailure, Taps
from pp_linopf.reading.checks.missing_limits import warn_if_unlimited
from pp_linopf.reading.network import Reading, has_cost_rows
from pp_linopf.reading.settings import with_options
from pp_linopf.results.record import ResultTables
from pp_linopf.work.workers import Workers, progress_bar


class Study:
    """The arguments that all studies share, checked, and the clock."""

    def __init__(
        self, model: str | Model, taps: str = "discrete", n_jobs: int = 1, **keywords: Unpack[BatchKeywords]
    ) -> None:
        self._started = time.perf_counter()
        given: dict[str, Any] = DEFAULTS | keywords
        self.model = model_from(model)
        self.backend = self.model.backend(given["solver"], given["solver_options"], given["time_limit_s"])
        self.run_control = None if given["run_control"] is None else flag("run_control", given["run_control"])
        self.workers = Workers(n_jobs, given["progress"])
        self.skips_failures = option("on_failure", given["on_failure"], OnFailure) == "skip"
        if (constraints := given["extra_constraints"]) is not None and not callable(constraints):
            raise InvalidInput(f"extra_constraints must be a function of the Pyomo model, not {quoted(constraints)}")
        self._spec = ProblemSpec(
            model=self.model,
            whole_taps=option("taps", taps, Taps) == "discrete",
            as_milp=self.model.uses_milp(self.backend),
            extra_constraints=constraints,
        )

    def view_of(self, net: pandapowerNet) -> pandapowerNet:
        """The net to read: with the same tables, and with the call's `run_control` among its options."""
        return with_options(net, {} if self.run_control is None else {"run_control": self.run_control})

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

    def spec(self, reading: Reading, objective: Objective, **changes: Any) -> ProblemSpec:
        tables, taps = reading.tables, reading.grid.taps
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
        if reading.grid.tabulated_taps and not self._spec.whole_taps:
            names = [f"{taps.element[i]} {taps.labels[i]}" for i in reading.grid.tabulated_taps]
            warn(
                f"{listed(names)}: a tabulated tap has no values between its positions, so it stays whole. "
                "Pass taps='discrete' to silence this"
            )
        if "curtailment" in weights:
            self.warn_if_unlimited(reading)
        return replace(self._spec, weights=weights, **changes)

    def warn_if_unlimited(self, reading: Reading) -> None:
        if self._spec.extra_constraints is None:
            warn_if_unlimited(reading.tables, reading.grid)

    def plain_spec(self, **changes: Any) -> ProblemSpec:
        """For studies that bring their own objective."""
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
            "_record": res_tables,
            **optimum.figures,
        }


@contextmanager
def studying(net: pandapowerNet, *arguments: Any, **keywords: Any) -> Iterator[Study]:
    """Start a `Study`. If it fails, mark the net as unsolved, and say so if time had run out."""
    study = None
    try:
        yield (study := Study(*arguments, **keywords))
    except BaseException as error:
        # pandapower's loops count a step as solved if either flag is set.
        for mark in ("OPF_converged", "converged"):
            if isinstance(net, MutableMapping) and mark in net:
                net[mark] = False
        late = study is not None and study.backend.out_of_time
        if late and isinstance(error, Infeasible | SolverFailed) and not isinstance(error, OutOfTime):
            error.args = (f"time_limit_s ran out, so this may not be the whole story: {error}",)
        raise
