"""What every study does before and after its solve."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from pp_linopf.arguments import choice
from pp_linopf.devices.objective import Objective, weights_from
from pp_linopf.errors import Infeasible, InvalidInput, SolverFailed, listed, warn
from pp_linopf.models.base import Model
from pp_linopf.models.registry import model_from
from pp_linopf.reading.freedom import warn_if_unlimited
from pp_linopf.reading.network import Reading, has_cost_rows
from pp_linopf.results.point import Points
from pp_linopf.results.result import Record, Result
from pp_linopf.results.tables import ELEMENTS, MODEL_KEY, OPTIONS_KEY, PHASES_KEY, result_columns, write_tables
from pp_linopf.results.tables_3ph import ELEMENTS_3PH
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.problem import Recipe
from pp_linopf.studies.solving import Outcome

ExtraConstraints = Callable[[Any], Any] | None

MOST_RESULT_VALUES = 2_000_000_000
"""As many numbers as fill 16 GB."""

_COLUMNS_PER_ROW = 8
"""Roughly how many result columns a bus, a branch or a unit has, on average."""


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

    def uses_costs(self, objective: Objective) -> bool:
        """Whether the net's cost rows matter, and so are read."""
        if objective is None:
            return not self.model.closed_form
        return "cost" in weights_from(objective, True)

    def recipe(self, reading: Reading, objective: Objective, **changes: Any) -> Recipe:
        tables, taps = reading.tables, reading.grid.taps
        has_costs = has_cost_rows(tables)
        if self.model.closed_form and objective is None and has_costs:
            warn(
                f"model {self.model.name!r} minimises losses; the net's costs are ignored. Pass objective='losses' to "
                "silence this"
            )
            objective = "losses"
        weights = weights_from(objective, has_costs)
        other_costs = "shedding_cost_eur_per_mw" in tables["load"] or taps.move_cost.any()
        if "cost" in weights and not (has_costs or other_costs or self._recipe.extra_constraints):
            warn(
                "the objective has 'cost', but the net has no poly_cost or pwl_cost rows: that term is zero. Add cost "
                "rows, or drop the term"
            )
        if reading.grid.tabulated_taps and not self._recipe.whole_taps:
            names = [f"{taps.element[i]} {taps.labels[i]}" for i in reading.grid.tabulated_taps]
            warn(
                f"{listed(names)}: a tabulated tap has no values between its positions, so it stays whole. "
                "Pass taps='discrete' to silence this"
            )
        if "curtailment" in weights:
            self.warn_if_unlimited(reading)
        return replace(self._recipe, weights=weights, **changes)

    def warn_if_unlimited(self, reading: Reading) -> None:
        if self._recipe.extra_constraints is None:
            warn_if_unlimited(reading.tables, reading.grid)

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
            "solver": self.backend.tally.name,
            "iterations": self.backend.tally.calls,
            "gap": outcome.gap,
            "seconds": time.perf_counter() - self._started,
            "_record": record,
            **outcome.figures,
        }


@contextmanager
def studying(net: Any, *arguments: Any) -> Iterator[Study]:
    """Start a `Study`. If it fails, mark the net as unsolved, and say so if time had run out."""
    study = None
    try:
        yield (study := Study(*arguments))
    except BaseException as error:
        # pandapower's loops count a step as solved if either flag is set.
        for flag in ("OPF_converged", "converged"):
            if isinstance(net, MutableMapping) and flag in net:
                net[flag] = False
        late = study is not None and study.backend.out_of_time
        if late and isinstance(error, Infeasible | SolverFailed) and "time_limit_s" not in str(error):
            error.args = (f"time_limit_s ran out, so this may not be the whole story: {error}",)
        raise


def check_result_size(reading: Reading, points: int, what: str) -> None:
    """Refuse at once what would end in a result too large for the memory."""
    grid = reading.grid
    rows = grid.nodes + len(grid.branches.start) + sum(len(units.node) for units in grid.units.values())
    if (values := points * rows * _COLUMNS_PER_ROW) > MOST_RESULT_VALUES:
        raise InvalidInput(
            f"{what}: {points:,} operating points of this net would take about {8 * values / 1e9:,.0f} GB. "
            "Ask for fewer at a time"
        )


def record(reading: Reading, points: Points, index: pd.Index | None = None, optimised: bool = True) -> Record:
    columns = result_columns(reading, points, optimised)
    labels = {name: reading.tables[name].index for name in columns}
    return Record(pd.RangeIndex(len(points)) if index is None else index, labels, columns, reading.tables.overlay)


def publish(net: Any, result: Result, optimised: bool = True) -> None:
    """Fill the net's result tables. `converged` marks a power flow, as it does after `runpp` and not after `runopp`."""
    point = result._record
    write_tables(net, point.columns, point.suffix, ELEMENTS_3PH if point.suffix else ELEMENTS)
    net[f"res_bus{point.suffix}"].attrs[MODEL_KEY] = result.model
    notes = {PHASES_KEY: point.suffix and 3, OPTIONS_KEY: point.options and json.dumps(point.options, default=bool)}
    for key, note in notes.items():
        if note:
            net[key] = note
        else:
            net.pop(key, None)
    net["res_cost"], net["OPF_converged"], net["converged"] = result.objective, True, not optimised
