"""The kinds of limit that a grid has, in one table, and the one tolerance by which a limit counts as broken.

Each limit has a typical range: 0.1 pu for a voltage, 100 % for a loading, and the bound itself for a power. Its excess
is the distance beyond its bound as a share of that range, so that limits of all kinds can be compared.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.elements import Branches, Buses, Units
from pp_linopf.grid.points import CURRENTS, OperatingPoints

TOLERANCE = 1e-5
"""A limit is broken if its excess is above this: 1e-6 pu, or 0.001 % of a rating. Solvers are no more exact."""

VM_UNIT = 0.1
"""The typical range of a voltage. So missing a limit by this many per unit weighs as much as doubling a rating."""

_LEAST_RANGE_MW = 0.1


@dataclass(frozen=True)
class MonitoredLimit:
    """A limit in the user's terms, for reports of violations. `unit` is its typical range.

    `value` takes the program's variables, or the operating points of a power flow, and gives steps x items. Where an
    item stands for different elements at different steps, `labels` and `limit` have that shape too.
    """

    element: Any
    labels: Array
    limit: Any
    value: Callable[[Any], Array]
    bound: Any
    unit: Any
    is_upper: bool


@dataclass(frozen=True, kw_only=True)
class FlowLimit(MonitoredLimit):
    """One side of a limit, on some `items` of a part of the grid.

    `of` is "branch", "node" or the name of a table of units. `places` are branches for "branch", and otherwise nodes.
    `part` is "buses", "branches", "phases" or that table. A limit without a `kind` has no bound that could be moved.
    """

    of: str
    places: Array
    part: str
    items: Array | slice
    kind: "LimitKind | None" = None


@dataclass(frozen=True)
class LimitKind:
    """A limit on the `quantity` that the net's columns `min_<quantity>` and `max_<quantity>` bound.

    `lower` and `upper` name the arrays that hold those bounds in the grid. A column is `scale` times its array.
    `measure` takes a part of the grid, some of its items and operating points, and gives steps x items.
    """

    quantity: str
    lower: str | None
    upper: str
    measure: Callable[[Any, Any, OperatingPoints], Array]
    typical_range: Callable[[Array], Array | float]
    scale: float = 1.0

    def limits(
        self, part: Buses | Branches | Units, items: Array | slice = slice(None), **changes: Any
    ) -> list[FlowLimit]:
        """The lower limit, if any, and the upper. `changes` override fields, as a program does with `value`."""
        limits, column = [], self.quantity
        where: dict[str, Any] = place_of(part, items, at_nodes=self.quantity == "vm_pu") | {
            "value": partial(self.measure, part, items)
        }
        if isinstance(part, Units) and part.element.startswith("dcline"):
            column = column.replace("q_", f"q{part.element.removeprefix('dcline')}_")
        for side, name in (("min", self.lower), ("max", self.upper)):
            if name is not None:
                bound = np.atleast_2d(getattr(part, name))[:, items]
                bound = bound if self.scale == 1 else self.scale * bound
                own: dict[str, Any] = {"limit": f"{side}_{column}", "bound": bound, "unit": self.typical_range(bound)}
                limits.append(FlowLimit(**where | own | changes, is_upper=side == "max", kind=self))
        return limits


def place_of(part: Buses | Branches | Units, items: Array | slice, at_nodes: bool = False) -> dict[str, Any]:
    """The fields of a `FlowLimit` that say where it is."""
    fields: dict[str, Any] = {"labels": part.labels[items], "items": items}
    if isinstance(part, Branches):
        places = np.arange(len(part.start))[items]
        return fields | {"element": part.element[items], "part": "branches", "of": "branch", "places": places}
    element, name = ("bus", "buses") if isinstance(part, Buses) else (part.element, part.element)
    fields |= {"element": "dcline" if element.startswith("dcline") else element}
    return fields | {"part": name, "of": "node" if at_nodes else name, "places": part.node[items]}


def power_range(bound: Array) -> Array:
    """The typical range of a limit on power, whose bound may be zero."""
    return np.where(np.isfinite(bound), np.maximum(np.abs(bound), _LEAST_RANGE_MW), 1.0)


def _rating(bound: Array) -> Array:
    return np.where(np.isfinite(bound), bound, 1.0)


def _voltage(part: Buses | Units, items: Any, points: OperatingPoints) -> Array:
    return points["vm"].take(part.node[items], axis=1)


def _unbalance(buses: Buses, items: Any, points: OperatingPoints) -> Array:
    return 100 * points["unbalance"].take(buses.node[items], axis=1)


def _loading(branches: Branches, items: Any, points: OperatingPoints) -> Array:
    start, end = (
        points[name] * (100 / np.where(rating > 0, rating, np.inf))
        for name, rating in zip(CURRENTS, (branches.rating_start, branches.rating_end), strict=True)
    )
    return np.maximum(start, end, out=start)[:, items]


def _apparent_flow(_: Branches, items: Any, points: OperatingPoints) -> Array:
    return np.maximum(np.abs(points["s_start"]), np.abs(points["s_end"]))[:, items]


def _angle(branches: Branches, items: Any, points: OperatingPoints) -> Array:
    across = points["va"][:, branches.start] - points["va"][:, branches.end] - branches.shift
    return np.abs(np.angle(np.exp(1j * across), deg=True))[:, items]


def _power(component: Callable[[Array], Array], part: Branches | Units, items: Any, points: OperatingPoints) -> Array:
    """P, Q or S of units or branches. That of a branch is the power that enters at its start."""
    return component(points["s_start" if isinstance(part, Branches) else part.element][:, items])


def _fed_in_q(power: Array) -> Array:
    return -power.imag


VOLTAGE = LimitKind("vm_pu", "vm_min", "vm_max", _voltage, lambda _: VM_UNIT)
LOADING = LimitKind("loading_percent", None, "max_loading", _loading, lambda _: 100.0, scale=100.0)
APPARENT_FLOW = LimitKind("s_mva", None, "s_max", _apparent_flow, _rating)
ACTIVE_POWER = LimitKind("p_mw", "p_min", "p_max", partial(_power, np.real), power_range)
REACTIVE_POWER = LimitKind("q_mvar", "q_min", "q_max", partial(_power, np.imag), power_range)
ANGLE = LimitKind("angle_degree", None, "max_angle", _angle, lambda _: np.rad2deg(VM_UNIT), scale=np.rad2deg(1.0))
APPARENT_POWER = LimitKind("s_mva", None, "s_max", partial(_power, np.abs), power_range)
UNBALANCE = LimitKind("unbalance_percent", None, "max_unbalance", _unbalance, lambda _: 100 * VM_UNIT, scale=100.0)
CONVERTER_Q = LimitKind("q_mvar", "q_max", "q_min", partial(_power, _fed_in_q), power_range, scale=-1.0)
"""A DC line's columns count Q as fed into the grid, against the sign of its results. That swaps the two sides."""

OF_BRANCHES = (LOADING, APPARENT_FLOW, ACTIVE_POWER, REACTIVE_POWER, ANGLE)
