"""The slack's power from the balance of its grid: what is drawn there, plus the losses by the paper's own formula.

`modified_distflow` and `quadratic` conserve currents, and approximate the power that goes with a current. So their
flows do not add up: the losses that they imply can be negative. An optimiser would seek out that error, and sell it as
energy. Both papers therefore minimise a loss formula, z |I|^2, and never the difference of two flows.

Here the same formula gives the slack's power in any optimisation. At the slack's node, this balance takes the place of
the model's own. All voltages and branch flows stay as the paper has them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, scatter
from pp_linopf.grid.data import Grid
from pp_linopf.models.circle import LEAST_CURVATURE, loss_curvature, squared_modulus
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program


@dataclass(frozen=True, kw_only=True)
class _Drawn:
    """Complex power that leaves the grid at some nodes: `factor * expr`, or with `squares`, `factor * |expr|^2`.

    `squares` are the variables for |expr|^2. Only what is drawn `in_branches` counts as losses.
    """

    node: Array
    expr: Expr
    factor: Any = 1.0
    squares: Expr | None = None
    in_branches: bool = False

    def value(self, x: Array) -> Array:
        value = self.expr.value(x)
        return np.asarray(self.factor * (value if self.squares is None else np.abs(value) ** 2))


class PowerBalance:
    """One balance for each slack's node, over the nodes that the spanning tree joins to it.

    Where nothing in the program depends on the slack's power, the balance is not `enforced`, and is only computed
    afterwards. Its variables exist either way, so that one solution can start the search for another.
    """

    def __init__(self, program: Program, grid: Grid, price: float) -> None:
        self.program, self.grid, self.price = program, grid, price
        tree = grid.tree
        self.shape = (grid.steps, len(tree.roots))
        self.root_of = tree.along(np.zeros((1, len(tree.start))), np.arange(len(tree.roots)))[0].astype(np.intp)
        self.mismatch = [self._fixed_at_zero("mismatch", self.shape, grid.sizes.node[tree.roots]) for _ in "pq"]
        """What the model's own balance of P and of Q misses at each slack's node. The network adds it there."""
        self._drawn: list[_Drawn] = []
        self._rows: list[Array] = []

    @property
    def enforced(self) -> bool:
        return bool(self._rows)

    def _fixed_at_zero(self, name: str, shape: tuple[int, ...], scale: Any) -> Expr:
        """Variables that stay at zero until the balance is enforced."""
        return self.program.variables(name, shape, 0.0, 0.0, scale=scale, grows=True)

    def draw(self, node: Array, power: Expr, *, in_branches: bool = False) -> None:
        """Count a complex power, as steps x items."""
        if len(node):
            self._drawn.append(_Drawn(node=node, expr=power, in_branches=in_branches))

    def draw_squared(self, node: Array, factor: Array, phasor: Expr, size: Any, *, in_branches: bool = False) -> None:
        """Count `factor * |phasor|^2`: an impedance with its current, or an admittance with its voltage."""
        if len(node):
            squares = self._fixed_at_zero("squared", phasor.shape, size**2)
            self._drawn.append(_Drawn(node=node, expr=phasor, factor=factor, squares=squares, in_branches=in_branches))

    def enforce(self) -> None:
        """The squares are equations, not lower bounds: where losses would pay, there can be no fictitious ones."""
        program = self.program
        self._rows = [program.open_rows(f"grid_balance_{power}", self.shape) for power in "pq"]
        freed = list(self.mismatch)
        for drawn in self._drawn:
            power = drawn.expr
            if drawn.squares is not None:
                self._define_squares(drawn, drawn.squares)
                freed.append(drawn.squares)
                power = drawn.squares * drawn.factor
            for rows, part in zip(self._rows, (power.real, power.imag), strict=True):
                program.add(rows[:, self.root_of[drawn.node]], part)
        for variables in freed:
            program.columns["lower"][variables.index], program.columns["upper"][variables.index] = -np.inf, np.inf

    def _define_squares(self, drawn: _Drawn, squares: Expr) -> None:
        curvature = loss_curvature(
            self.price * np.real(drawn.factor), LEAST_CURVATURE * self.price * np.abs(drawn.factor)
        )
        parts = [drawn.expr.real, drawn.expr.imag]
        self.program.relate("squared", squares, squared_modulus, parts, curvature=curvature)

    def slack_correction(self, x: Array) -> Array:
        """What each slack must supply beyond its power in `x`, as steps x slack nodes."""
        missing = np.zeros(self.shape, complex)
        for drawn in [] if self.enforced else self._drawn:
            missing += scatter(self.root_of[drawn.node], drawn.value(x), self.shape[1])
        return missing

    def losses(self, x: Array) -> Array:
        """The active losses of all branches, at each step."""
        lost = (drawn.value(x).real.sum(axis=1) for drawn in self._drawn if drawn.in_branches)
        return sum(lost, np.zeros(self.grid.steps))

    def prices(self, dual: Array) -> Array | float:
        """This balance's part of the price at each node."""
        if not self.enforced:
            return 0.0
        return np.asarray(dual[self._rows[0]] + 1j * dual[self._rows[1]])[:, self.root_of]
