"""What devices share while a program is built."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.limits.kinds import MonitoredLimit
from pp_linopf.models.base import Network
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program


@dataclass(frozen=True)
class NamedQuantity:
    """A quantity that users' constraints can name. `make` builds it for some columns of `labels`."""

    labels: Array
    make: Callable[[Array], Expr]
    idle: Array | tuple[()] = ()


@dataclass(frozen=True)
class TimeCoupling:
    """A `quantity` of each step on which other steps depend.

    `price` maps the program's multipliers to what one more unit of it costs the other steps. `cost` is what the time
    coupling itself adds to the objective.
    """

    quantity: Expr
    price: Callable[[Array], Array]
    cost: Expr | None = None


def step_before(expr: Expr, start: Array, first_steps: Array) -> Expr:
    """Each step's predecessor. That of the `first_steps` is `start`."""
    return expr[np.arange(expr.shape[0]) - 1] * ~first_steps + start * first_steps


def keep_unchanged(program: Program, name: str, expr: Expr, start: Array, first_steps: Array) -> None:
    """Each step equals the one before, except for the `first_steps`, which are free."""
    either_way = np.where(first_steps, np.inf, 0.0)
    program.constrain(name, expr - step_before(expr, start, first_steps), -either_way, either_way)


@dataclass(kw_only=True)
class ProgramBuilder:
    """`exact` keeps devices' non-linear laws; `as_milp` makes discrete positions binaries for a MILP.

    Without `boxes`, the units' P and Q limits are monitored but not enforced.
    """

    program: Program
    grid: Grid
    network: Network
    exact: bool
    as_milp: bool
    limited: bool = True
    boxes: bool = True
    copies_by_step: bool = True
    monitored: list[MonitoredLimit] = field(default_factory=list)
    named: dict[str, NamedQuantity] = field(default_factory=dict)
    couplings: dict[str, TimeCoupling] = field(default_factory=dict)

    def pays_for_coupling(self, name: str, quantity: Expr) -> bool:
        """If the grid has `coupling_prices`, put that price on `quantity` in place of its time coupling. Say if so."""
        if self.grid.coupling_prices is None:
            return False
        self.program.minimise_unweighted(quantity, self.grid.coupling_prices[name])
        return True

    def time_invariant_variables(
        self, name: str, lower: Any, upper: Any, scale: Array, start: Any, first_steps: Array | None = None
    ) -> Expr:
        """Variables that have one value for the whole horizon, or one from each of the `first_steps` on.

        With `copies_by_step`, each step has a copy that equals the one before. So rows reach back by one step at most,
        as the interior point driver needs them to. Other solvers can be ten times as slow on such a chain.
        """
        first = self.grid.horizon_start if first_steps is None else first_steps
        if not self.copies_by_step:
            shared = self.program.variables(
                name, (int(first.sum()), len(scale)), lower, upper, scale=scale, start=start
            )
            return shared[np.cumsum(first) - 1]
        bounds = np.where(first, lower, -np.inf), np.where(first, upper, np.inf)
        copies = self.program.variables(name, (self.grid.steps, len(scale)), *bounds, scale=scale, start=start)
        keep_unchanged(self.program, f"same_{name}", copies, np.zeros(len(scale)), first)
        return copies

    def limit(
        self, element: Any, labels: Array, column: str, expr: Expr, low: Any, high: Any, unit: Any, factor: float = 1.0
    ) -> None:
        """Keep `factor * expr` between the columns `min_<column>` and `max_<column>`."""
        if not self.limited or not (np.isfinite(low).any() or np.isfinite(high).any()):
            return
        expr = expr * factor
        self.program.constrain(f"{column}_limit", expr, low, high, violation_unit=unit)
        self.monitor_range(element, labels, column, expr.value, low, high, unit)

    def monitor(
        self,
        element: Any,
        labels: Array,
        limit: Any,
        value: Callable[[Array], Array],
        bound: Any,
        unit: Any,
        is_upper: bool = True,
    ) -> None:
        """Record a limit in the user's terms, so that a report of infeasibility can name it."""
        self.monitored.append(MonitoredLimit(element, labels, limit, value, bound, unit, is_upper))

    def monitor_range(
        self, element: Any, labels: Array, column: str, value: Callable[[Array], Array], low: Any, high: Any, unit: Any
    ) -> None:
        self.monitor(element, labels, f"min_{column}", value, low, unit, is_upper=False)
        self.monitor(element, labels, f"max_{column}", value, high, unit)

    def name_quantity(self, name: str, labels: Array, expr: Expr, idle: Array | tuple[()] = ()) -> None:
        self.named[name] = NamedQuantity(labels, lambda columns: expr[:, columns], idle)
