"""The power exchanged with the upstream grid, and the objectives on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.grid.data import Grid
from pp_linopf.program.expr import Expr
from pp_linopf.results.point import Points
from pp_linopf.studies.problem import Problem


@dataclass(frozen=True)
class Interface:
    """The ext_grids whose powers are summed, as columns of the Grid's. Import is positive."""

    columns: Array

    @staticmethod
    def of(grid: Grid, ext_grid: Any) -> "Interface":
        known = pd.Index(grid.units["ext_grid"].labels if "ext_grid" in grid.units else [])
        wanted = (
            known if ext_grid is None else pd.Index(list(ext_grid) if np.iterable(ext_grid) else [ext_grid]).unique()
        )
        columns = known.get_indexer(wanted)
        if not len(columns) or (columns < 0).any():
            raise InvalidInput(
                f"ext_grid must name ext_grids that are in service ({listed(known) or 'none is'}), not {ext_grid!r}"
            )
        return Interface(columns)

    def power(self, problem: Problem) -> Expr:
        power = problem.dispatches["ext_grid"]
        return (power.p + power.q * 1j)[:, self.columns].total()

    def reached(self, points: Points) -> Array:
        return points["ext_grid"][:, self.columns].sum(axis=1)


@dataclass(frozen=True)
class Push:
    """Go as far as possible from `base` in `direction`; with `on_ray`, without leaving that line."""

    interface: Interface
    base: complex
    direction: complex
    on_ray: bool

    def __call__(self, problem: Problem) -> None:
        program = problem.program
        turned = (self.interface.power(problem) - self.base) * self.direction.conjugate()
        program.minimise(turned.real, -1.0)
        if self.on_ray:
            program.constrain("ray", turned.imag, give=1e-2 * problem.grid.sizes.total)


@dataclass(frozen=True)
class Approach:
    """Bolfek and Capuder (2): the least squared distance to `target`."""

    interface: Interface
    target: complex

    def __call__(self, problem: Problem) -> None:
        miss = self.interface.power(problem) - self.target
        problem.program.minimise(miss.real, squared=True)
        problem.program.minimise(miss.imag, squared=True)
