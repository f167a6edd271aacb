"""The quadratic approximation and its closed form.

Garces, "A Quadratic Approximation for the Optimal Power Flow in Power Distribution Systems". The equations are in
`phasor`, and those for three phases in `three_phase`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from pp_linopf.arguments import number
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import DiscreteControls, Grid
from pp_linopf.models.base import Model, Network
from pp_linopf.models.phasor import Circuit
from pp_linopf.models.three_phase import ThreePhase
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend, ClosedFormBackend


@dataclass(frozen=True, kw_only=True)
class Quadratic(Model):
    """Linear currents and quadratic losses, for any topology. `max_deviation` limits |1 - V / V at no load|."""

    name: ClassVar[str] = "quadratic"
    unbalanced: ClassVar[bool] = True
    max_deviation: float | None = None

    def __post_init__(self) -> None:
        if self.max_deviation is not None:
            number("max_deviation", self.max_deviation, 0.0)

    def immovable(self, grid: Grid) -> list[DiscreteControls]:
        return [grid.taps]

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        if grid.phases is None:
            return Circuit(program, grid, price, self.max_deviation)
        return ThreePhase(program, grid, price, False, self.max_deviation)


@dataclass(frozen=True)
class Analytical(Model):
    """The least losses of `Quadratic` with no limits (38), from one linear system. It warns which limits it breaks."""

    name: ClassVar[str] = "analytical"
    unbalanced: ClassVar[bool] = True
    enforces_limits: ClassVar[bool] = False

    def immovable(self, grid: Grid) -> list[DiscreteControls]:
        return [grid.taps, grid.banks]

    @property
    def default_objective(self) -> str:
        return "losses"

    def backend(self, solver: str | None, options: Mapping[str, Any] | None, time_limit_s: float | None) -> Backend:
        backend = ClosedFormBackend(solver, options, time_limit_s)
        if solver or options:
            raise InvalidInput(f"model {self.name!r} is a closed form, and takes no solver or solver_options")
        return backend

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return Quadratic().network(program, grid, price)
