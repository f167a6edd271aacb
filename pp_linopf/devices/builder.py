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


def step_before(expr: Expr, start: Array) -> Expr:
    """Each step's predecessor. That of the first is `start`, or where that is NaN, the last step."""
    steps = np.arange(expr.shape[0])
    given = (steps[:, None] == 0) & ~np.isnan(start)
    return expr[steps - 1] * ~given + np.nan_to_num(start) * given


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
    monitored: list[MonitoredLimit] = field(default_factory=list)
    named: dict[str, NamedQuantity] = field(default_factory=dict)
    couplings: dict[str, TimeCoupling] = field(default_factory=dict)

    def pays_for_coupling(self, name: str, quantity: Expr) -> bool:
        """If the grid has `coupling_prices`, put that price on `quantity` in place of its time coupling. Say if so."""
        if self.grid.coupling_prices is None:
            return False
        self.program.minimise(quantity, self.grid.coupling_prices[name])
        return True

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
