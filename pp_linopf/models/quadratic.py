"""The quadratic approximation and its closed form.

Garces, "A Quadratic Approximation for the Optimal Power Flow in Power Distribution Systems". The equations are in
`phasor`, and those for three phases in `three_phase`.
"""

from dataclasses import dataclass
from typing import ClassVar

from pp_linopf.arguments import number
from pp_linopf.grid.data import Grid
from pp_linopf.models.base import Model, Network
from pp_linopf.models.phasor import Circuit
from pp_linopf.models.three_phase import ThreePhase
from pp_linopf.program.program import Program


@dataclass(frozen=True, kw_only=True)
class Quadratic(Model):
    """Linear currents and quadratic losses, for any topology. `max_deviation` limits |1 - V / V at no load|."""

    name: ClassVar[str] = "quadratic"
    unbalanced: ClassVar[bool] = True
    moves_taps: ClassVar[bool] = False
    max_deviation: float | None = None

    def __post_init__(self) -> None:
        if self.max_deviation is not None:
            number("max_deviation", self.max_deviation, 0.0)

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        if grid.phases is None:
            return Circuit(program, grid, price, self.max_deviation)
        return ThreePhase(program, grid, price, False, self.max_deviation)


@dataclass(frozen=True)
class Analytical(Model):
    """The least losses of `Quadratic` with no limits (38), from one linear system. It warns which limits it breaks."""

    name: ClassVar[str] = "analytical"
    unbalanced: ClassVar[bool] = True
    moves_taps: ClassVar[bool] = False
    closed_form: ClassVar[bool] = True

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return Quadratic().network(program, grid, price)
