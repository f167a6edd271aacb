"""The power exchanged with the upstream grid, and the objectives on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.grid.points import OperatingPoints
from pp_linopf.opf.problem import Problem, StepwiseExtension
from pp_linopf.program.expr import Expr
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.network import Case

_FULL_SWING_PU = 0.3
"""In the cost of leaving set points, a voltage change of this size weighs as much as moving the net's total power."""


@dataclass(frozen=True)
class Interface:
    """The ext_grids whose powers are summed, as columns of the Grid's. Import is positive."""

    columns: Array

    @staticmethod
    def of(case: Case, ext_grid: Any) -> "Interface":
        table, units = case.tables["ext_grid"], case.grid.units.get("ext_grid")
        known = table.index[:0] if units is None else table.index[table.positions(units.labels)]
        keys = ext_grid if np.iterable(ext_grid) and not isinstance(ext_grid, str) else [ext_grid]
        wanted = known if ext_grid is None else table.index[rows_meant(table, keys, "ext_grid")].unique()
        columns = known.get_indexer(wanted)
        if not len(columns) or (columns < 0).any():
            raise InvalidInput(
                f"ext_grid must name ext_grids that are in service ({listed(known) or 'none is'}), "
                f"not {quoted(ext_grid)}"
            )
        return Interface(columns)

    def power(self, problem: Problem) -> Expr:
        power = problem.dispatches["ext_grid"]
        return (power.p + power.q * 1j)[:, self.columns].total()

    def reached(self, points: OperatingPoints) -> Array:
        return points["ext_grid"][:, self.columns].sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class Push(StepwiseExtension):
    """Go as far as possible from `base` in `direction`; with `on_ray`, without leaving that line.

    Each step has its own `base` and `direction`.
    """

    interface: Interface
    base: Array
    direction: Array
    on_ray: bool

    def at_steps(self, steps: Array) -> "Push":
        return replace(self, base=self.base[steps], direction=self.direction[steps])

    def __call__(self, problem: Problem) -> None:
        program = problem.program
        program.starts_far = True
        turned = (self.interface.power(problem) - self.base) * self.direction.conjugate()
        program.minimise(turned.real, -1.0)
        if self.on_ray:
            program.constrain("ray", turned.imag, violation_unit=1e-2 * problem.grid.sizes.total)


@dataclass(frozen=True)
class Approach:
    """Bolfek and Capuder (2): the least squared distance to `target`."""

    interface: Interface
    target: complex

    def __call__(self, problem: Problem) -> None:
        miss = self.interface.power(problem) - self.target
        problem.program.minimise(miss.real, squared=True)
        problem.program.minimise(miss.imag, squared=True)


@dataclass(frozen=True, kw_only=True)
class Hold:
    """Keep the exchange within `play_mva` of `point`, and charge for every unit's departure from its set point."""

    interface: Interface
    point: complex
    play_mva: float
    movement_weight: float

    def __call__(self, problem: Problem) -> None:
        program, grid = problem.program, problem.grid
        size = grid.sizes.total
        miss = self.interface.power(problem) - self.point
        for part in (miss.real, miss.imag):
            program.constrain("exchange", part, -self.play_mva, self.play_mva, violation_unit=1e-2 * size)
        for name, units in grid.units.items():
            power, weight = problem.dispatches[name], self.movement_weight / size
            moves = units.controllable & ~units.slack | ~np.isnan(units.shedding_cost[0])
            program.minimise((power.p - units.p)[:, moves], weight, squared=True, tie_break=True)
            program.minimise((power.q - units.q)[:, moves & ~units.regulates], weight, squared=True, tie_break=True)
            # A unit that regulates has a set point for its voltage, and none for Q.
            if (floats := units.regulates & ~units.holds_voltage).any():
                away = problem.network.magnitude(units.node[floats], problem.builder.exact) - units.vm[:, floats]
                program.minimise(away * (size / _FULL_SWING_PU), weight, squared=True, tie_break=True)
