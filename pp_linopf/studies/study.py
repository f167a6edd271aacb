"""What every study does before and after its solve."""

import time
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from pp_linopf.arguments import choice
from pp_linopf.devices.objective import Objective, weights_from
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.models.base import Model
from pp_linopf.models.registry import model_from
from pp_linopf.reading.network import Reading
from pp_linopf.results.point import Points
from pp_linopf.results.result import Record
from pp_linopf.results.tables import ELEMENTS, PHASES_KEY, result_columns, write_tables
from pp_linopf.results.tables_3ph import ELEMENTS_3PH
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.problem import Recipe
from pp_linopf.studies.solving import Outcome

ExtraConstraints = Callable[[Any], Any] | None

_LOOP_KEYWORDS = ("run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level", "verbose")
"""What pandapower's `run_timeseries` and `run_control` pass to their `run` function for their own use."""


class Study:
    """The arguments that all studies share, checked, and the clock."""

    def __init__(
        self,
        model: str | Model,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit_s: float | None = None,
        extra_constraints: ExtraConstraints = None,
        taps: str = "discrete",
    ) -> None:
        self._started = time.perf_counter()
        self.model = model_from(model)
        self.backend = Backend(solver, solver_options, time_limit_s)
        self.backend.closed_form = self.model.closed_form
        if self.model.closed_form and (solver or solver_options):
            raise InvalidInput(f"model {self.model.name!r} is a closed form, and takes no solver or solver_options")
        if extra_constraints is not None and not callable(extra_constraints):
            raise InvalidInput(f"extra_constraints must be a function of the Pyomo model, not {extra_constraints!r}")
        one_hot = self.model.mixed_integer and self.backend.takes_integers
        one_hot &= not self.model.cones or solver is not None
        whole = choice("taps", taps, ("discrete", "continuous")) == "discrete"
        self._recipe = Recipe(self.model, whole_taps=whole, one_hot=one_hot, extra_constraints=extra_constraints)

    def recipe(self, reading: Reading, objective: Objective, **changes: Any) -> Recipe:
        tables, taps = reading.tables, reading.grid.taps
        has_costs = bool(tables["poly_cost"].size or tables["pwl_cost"].size)
        if self.model.closed_form and objective is None and has_costs:
            warn(f"model {self.model.name!r} minimises losses; the net's costs are ignored")
            objective = "losses"
        weights = weights_from(objective, has_costs)
        other_costs = "shedding_cost_eur_per_mw" in tables["load"] or taps.move_cost.any()
        if "cost" in weights and not (has_costs or other_costs or self._recipe.extra_constraints):
            warn("the objective has 'cost', but the net has no poly_cost or pwl_cost rows: that term is zero")
        if taps.law.tables and not self._recipe.whole_taps:
            names = [f"{taps.element[i]} {taps.labels[i]}" for i in taps.law.tables]
            warn(f"{listed(names)}: a tabulated tap has no values between its positions, so it stays whole")
        return replace(self._recipe, weights=weights, **changes)

    def plain_recipe(self, **changes: Any) -> Recipe:
        """For studies that bring their own objective."""
        return replace(self._recipe, **changes)

    def fields(self, outcome: Outcome, record: Record) -> dict[str, Any]:
        """The fields that every Result has. Issues the outcome's warnings."""
        for note in dict.fromkeys(outcome.notes):
            warn(note)
        return {
            "objective": outcome.objective,
            "model": self.model.name,
            "solver": self.backend.used,
            "iterations": self.backend.calls,
            "gap": outcome.gap,
            "seconds": time.perf_counter() - self._started,
            "_record": record,
            **outcome.figures,
        }


def accept_loop_keywords(function: str, keywords: Mapping[str, Any]) -> None:
    unknown = [name for name in keywords if name not in _LOOP_KEYWORDS]
    if unknown:
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")


@contextmanager
def marking_failure(net: Any) -> Iterator[None]:
    """Clear `OPF_converged` if the study raises."""
    try:
        yield
    except BaseException:
        if isinstance(net, MutableMapping) and "OPF_converged" in net:
            net["OPF_converged"] = False
        raise


def record(reading: Reading, points: Points, index: pd.Index | None = None, optimised: bool = True) -> Record:
    columns = result_columns(reading, points, optimised)
    labels = {name: reading.tables[name].index for name in columns}
    return Record(pd.RangeIndex(len(points)) if index is None else index, labels, columns, reading.tables.overlay)


def publish(net: Any, point: Record, objective: float, optimised: bool = True) -> None:
    """Fill the net's result tables. `converged` marks a power flow, as it does after `runpp` and not after `runopp`."""
    write_tables(net, point.columns, point.suffix, ELEMENTS_3PH if point.suffix else ELEMENTS)
    if point.suffix:
        net[PHASES_KEY] = 3
    else:
        net.pop(PHASES_KEY, None)
    net["res_cost"], net["OPF_converged"], net["converged"] = objective, True, not optimised
