"""What devices share while a program is built."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Network
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program


@dataclass(frozen=True, kw_only=True)
class MonitoredLimit:
    """A limit in the user's terms, for the report of what must give. `unit` is its typical range.

    `value` takes the program's variables, or the operating points of a power flow, and gives steps x items.
    """

    element: Any
    labels: Array
    limit: Any
    bound: Any
    is_upper: bool
    value: Callable[[Any], Array]
    unit: Any


@dataclass(frozen=True)
class NamedQuantity:
    """A quantity that users' constraints can name. `make` builds it for some columns of `labels`."""

    labels: Array
    make: Callable[[Array], Expr]
    idle: Array | tuple[()] = ()


@dataclass(kw_only=True)
class ProgramBuilder:
    """`exact` keeps devices' non-linear laws; `as_milp` makes whole positions binaries for a MILP.

    Without `boxes`, units' ranges are monitored but not enforced.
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

    def limit(
        self, element: Any, labels: Array, column: str, expr: Expr, low: Any, high: Any, unit: Any, factor: float = 1.0
    ) -> None:
        """Keep `factor * expr` between the columns `min_<column>` and `max_<column>`."""
        if not self.limited or not (np.isfinite(low).any() or np.isfinite(high).any()):
            return
        expr = expr * factor
        self.program.constrain(f"{column}_limit", expr, low, high, violation_unit=unit)
        self.monitor(element, labels, column, expr.value, low, high, unit)

    def monitor(
        self, element: Any, labels: Array, column: str, value: Callable[[Array], Array], low: Any, high: Any, unit: Any
    ) -> None:
        self.monitored.append(
            MonitoredLimit(
                element=element, labels=labels, limit=f"min_{column}", bound=low, is_upper=False, value=value, unit=unit
            )
        )
        self.monitored.append(
            MonitoredLimit(
                element=element, labels=labels, limit=f"max_{column}", bound=high, is_upper=True, value=value, unit=unit
            )
        )

    def name_quantity(self, name: str, labels: Array, expr: Expr, idle: Array | tuple[()] = ()) -> None:
        self.named[name] = NamedQuantity(labels, lambda columns: expr[:, columns], idle)
