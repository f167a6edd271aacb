"""What a search for capacity finds."""

from dataclasses import dataclass, replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.connections.new_units import COLLAPSE
from pp_linopf.grid.data import Grid
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.limits.violations import LimitState
from pp_linopf.opf.solving import Optimum
from pp_linopf.powerflow.power_flows import as_optimised


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The capacity of a group of buses, the binding limit of each (`stops`), and the critical step's operating point.

    `curtailed` is each bus's curtailed power, summed over the steps.
    """

    p_mw: Array
    stops: list[LimitState | None]
    step: int
    optimum: Optimum
    curtailed: Array | float = 0.0
    has_prices: bool = True

    @staticmethod
    def of_flow(p_mw: float, stop: LimitState, point: OperatingPoints, curtailed: float = 0.0) -> "Capacity":
        optimum = Optimum(points=as_optimised(point))
        return Capacity(
            p_mw=np.array([p_mw]),
            stops=[stop],
            step=stop.step or 0,
            optimum=optimum,
            curtailed=curtailed,
            has_prices=False,
        )

    def endless(self, count: int = 1) -> "Capacity":
        """An infinite capacity at this operating point, for buses with no limit in reach."""
        return replace(self, p_mw=np.full(count, np.inf), stops=[None] * count)


def collapse(grid: Grid, points: OperatingPoints, steps: Array) -> LimitState:
    """If no limit binds at the largest power, voltage collapse does. The bus with the lowest voltage is named."""
    buses, branches = grid.buses, grid.branches
    drop = np.abs(points["s_start"] * branches.z[:1]) / points["vm"][:, branches.start] ** 2
    step = int(drop.sum(axis=1).argmax())
    bus = points["vm"][step, buses.node].argmin()
    return LimitState("bus", buses.labels[bus], COLLAPSE, 1.0, 1.0, int(steps[step]), 0.0, 1.0)
