"""The quadratic approximation and its closed form.

Garces, "A Quadratic Approximation for the Optimal Power Flow in Power Distribution Systems". The equations are in
`phasor`, and those for three phases in `three_phase`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from pp_linopf.arguments import number
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import DiscreteControls
from pp_linopf.models.base import FlowForm, Model, Network
from pp_linopf.models.phasor import Circuit
from pp_linopf.models.three_phase import ThreePhase
from pp_linopf.options import ObjectiveTerm
from pp_linopf.program.program import Program
from pp_linopf.solvers.backend import Backend, ClosedFormBackend


@dataclass(frozen=True, kw_only=True)
class Quadratic(Model):
    """The model "quadratic": linear currents and quadratic losses, on any topology and in three phases.

    Its error grows with the distance of the voltages from their values at no load. It cannot move taps. After Garces.

    Parameters
    ----------
    max_deviation : float or None, default None
        The most that a voltage may differ from its value at no load, as a share of that. None sets no limit.

    Raises
    ------
    InvalidInput
        If an option is out of its range.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_pf(net, lo.Quadratic())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9136 pu, 200.5 kW
    """

    name: ClassVar[str] = "quadratic"
    near_nominal_only: ClassVar[bool] = True
    unbalanced: ClassVar[bool] = True
    max_deviation: float | None = None

    def __post_init__(self) -> None:
        if self.max_deviation is not None:
            number("max_deviation", self.max_deviation, 0.0)

    @property
    def flow_form(self) -> FlowForm | None:
        """`max_deviation` is a limit, which only a program can keep."""
        return "linear currents" if self.max_deviation is None else None

    def immovable(self, grid: Grid) -> list[DiscreteControls]:
        return [grid.taps]

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        if grid.phases is None:
            return Circuit(program, grid, price, self.max_deviation)
        return ThreePhase(program, grid, price, False, self.max_deviation)


@dataclass(frozen=True)
class Analytical(Model):
    """The model "analytical": the dispatch of least losses in closed form, without any limit.

    It solves the model `Quadratic` as one linear system, and warns of the limits that the answer breaks. After Garces.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> _ = lo.run_opf(net, lo.Analytical())
    >>> print(f"{net.res_bus.vm_pu.min():.4f} pu, {1000 * net.res_line.pl_mw.sum():.1f} kW")
    0.9136 pu, 200.5 kW
    """

    name: ClassVar[str] = "analytical"
    near_nominal_only: ClassVar[bool] = True
    unbalanced: ClassVar[bool] = True
    enforces_limits: ClassVar[bool] = False
    suits_interior_point: ClassVar[bool] = False

    def immovable(self, grid: Grid) -> list[DiscreteControls]:
        return [grid.taps, grid.banks]

    @property
    def flow_form(self) -> FlowForm | None:
        return "linear currents"

    @property
    def default_objective(self) -> ObjectiveTerm:
        return "losses"

    def backend(self, solver: str | None, options: Mapping[str, Any] | None, time_limit_s: float | None) -> Backend:
        backend = ClosedFormBackend(solver, options, time_limit_s)
        if solver or options:
            raise InvalidInput(f"model {self.name!r} is a closed form, and takes no solver or solver_options")
        return backend

    def network(self, program: Program, grid: Grid, price: float) -> Network:
        return Quadratic().network(program, grid, price)
