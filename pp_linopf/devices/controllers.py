"""The net's own controllers in a program: their laws as equations, around a known steady state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.devices.builder import ProgramBuilder
from pp_linopf.devices.controls import move_followed_taps
from pp_linopf.devices.units import Dispatch
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.controllers.inverters import Inverters
from pp_linopf.grid.controllers.laws import ContinuousLaw
from pp_linopf.grid.controllers.regulators import ContinuousTaps
from pp_linopf.grid.controllers.wiring import Wiring
from pp_linopf.grid.data import Grid
from pp_linopf.grid.settings import joined_controls
from pp_linopf.models.base import TapSetting
from pp_linopf.program.expr import Expr

DEAD_BAND = "dead_band"
"""The name of the limit at which a controller would move its tap or its bank."""

_BAND_UNIT = 1e-3
"""A controller's dead band cannot be relaxed, so in a search for the least violation it weighs a hundred times as much
as a bus's voltage limit."""

_LONG_MOVE = 20.0
"""A move of more than this many difference windows counts as long. For a voltage that is 0.01 pu."""


def as_network_sees_it(grid: Grid) -> Grid:
    """Treat continuous taps under a controller as free taps, and free the voltages whose set points it writes."""
    if grid.controllers is None:
        return grid
    wiring, units = grid.controllers.wiring, dict(grid.units)
    for table, field, which, _ in wiring.units:
        if field == "vm":
            vm = units[table].vm.copy()
            vm[:, which] = np.nan
            units[table] = replace(units[table], vm=vm)
    taps = joined_controls([part for part in (grid.taps, wiring.continuous_taps.devices) if len(part.place)])
    return replace(grid, units=units, taps=taps)


def varying_slots(wiring: Wiring) -> Array:
    """The outputs that depend on the state of the grid. The others keep their steady-state values."""
    slots = [law.reacting if isinstance(law, Inverters) else law.slots for law in wiring.continuous]
    return np.concatenate([np.empty(0, np.intp), *slots])


def with_slopes(function: Callable[..., Array], windows: Sequence[Any]) -> Callable[..., tuple[Array, list[Array]]]:
    """Wrap `function` as a non-linear row: its exact value, and for each argument a central difference over its window.

    So the SQP passes converge to the exact characteristic, and do not stick at a kink. After a long move the window
    reaches back to the last point, or the passes could jump for ever between the flat ends of a steep curve.
    """
    trail: list[Sequence[Array]] = []

    def law(*values: Array) -> tuple[Array, list[Array]]:
        if not trail or any((own != last).any() for own, last in zip(values, trail[-1], strict=True)):
            trail[:] = [*(trail[-1:] or [values]), values]
        shape, slopes = np.shape(values[0]), []
        for moved, (value, last, window) in enumerate(zip(values, trail[0], windows, strict=True)):
            is_long = np.abs(value - last) > _LONG_MOVE * window
            ends = np.where(is_long, value, value + window), np.where(is_long, last, value - window)
            above, below = ([*values[:moved], end, *values[moved + 1 :]] for end in ends)
            slopes.append(spread((function(*above) - function(*below)) / (ends[0] - ends[1]), shape))
        return spread(function(*values), shape), slopes

    return law


class Followed:
    """Builds the controllers into a program, and serves their laws as `Measurements`."""

    in_loop = False

    def __init__(self, builder: ProgramBuilder, model_name: str) -> None:
        controllers = builder.grid.controllers
        assert controllers is not None and controllers.regime is not None
        self.builder, self.model_name, self.controllers = builder, model_name, controllers
        self.wiring, self.regime = controllers.wiring, controllers.regime
        self.given, self.settled = controllers.given, self.regime.outputs
        self._dispatches: Mapping[str, Dispatch] = {}
        self._law: ContinuousLaw | None = None
        self.deviation = Expr.constant(0.0, (builder.grid.steps, 0))
        """The distance of each discrete tap changer's or switched bank's voltage from the middle of its dead band."""

        slots, shape = varying_slots(self.wiring), (builder.grid.steps, len(self.wiring.outputs))
        self.outputs = Expr.constant(self.settled, shape)
        if len(slots):
            variables = builder.program.variables(
                "controller_output", (shape[0], len(slots)), scale=self.wiring.size[slots], start=self.settled[:, slots]
            )
            self.outputs = self.outputs.replaced(slots, variables)

    def tap_setting(self) -> TapSetting | None:
        taps = self.wiring.continuous_taps
        if not len(taps.slots):
            return None
        self._refuse_unless_exact(taps.slots)
        return move_followed_taps(self.builder, taps.devices, self.outputs[:, taps.slots], self.settled[:, taps.slots])

    def powers_of(self, table: str) -> dict[str, tuple[Array, Expr]]:
        """For "p" and "q": some units of a table, and the power that their controllers set."""
        return {
            part.field: (part.units, self.outputs[:, part.slots] * self.controllers.scaling[:, part.slots])
            for part in self.wiring.units
            if part.table == table and part.field != "vm"
        }

    def obey(self, dispatches: Mapping[str, Dispatch]) -> None:
        """Add the control laws. Call it last, when all the quantities that they measure are in the program."""
        program, grid, self._dispatches = self.builder.program, self.builder.grid, dispatches
        for table, field, units, slots in self.wiring.units:
            if field == "vm":
                program.constrain("set_voltage", self.voltage(grid.units[table].node[units]) - self.outputs[:, slots])
            elif (decided := grid.units[table].controllable[units]).any():
                # A plant that may be curtailed has variables of its own, which must equal its controller's outputs.
                power, own = getattr(dispatches[table], field)[:, units[decided]], slots[decided]
                program.constrain("set_power", power - self.outputs[:, own] * self.controllers.scaling[:, own])
        for law in self.wiring.continuous:
            self._law = law
            for slots, target in law.targets(self):
                program.constrain("controller_law", target - self.outputs[:, slots] - self.regime.offsets[:, slots])
            if isinstance(law, Inverters) and law.may_be_cut and law.saturates and law.q_has_priority:
                # Q has priority, so P is curtailed to stay within the rating.
                program.constrain("inverter_rating", law.apparent_power(self), -np.inf, law.rating * law.sn_mva)
        if self.wiring.stepping:
            self._keep_positions()

    def _keep_positions(self) -> None:
        """Allow only dispatches at which the tap and bank controllers converge to the positions of the regime."""
        for law in self.wiring.stepping:
            self.deviation = self.deviation.beside(law.deviation(self))
        labels = np.array([self.wiring.outputs[slot].controller for slot in self.wiring.discrete_slots], object)
        self.builder.limit(
            "controller", labels, DEAD_BAND, self.deviation, self.regime.low, self.regime.high, _BAND_UNIT
        )

    def _refuse_unless_exact(self, slots: Array) -> None:
        if not self.builder.exact:
            raise InvalidInput(
                f"model {self.model_name!r} cannot optimise around {self.wiring.names(slots)}, whose law is not "
                "linear: use 'successive', or take the controller out of service"
            )

    def voltage(self, nodes: Array) -> Expr:
        distinct, which = np.unique(nodes, return_inverse=True)
        return self.builder.network.magnitude(distinct, self.builder.exact)[:, which]

    def power(self, key: str, items: Array) -> Expr:
        if key in self._dispatches:
            return self._dispatches[key].p[:, items] + self._dispatches[key].q[:, items] * 1j
        return self.builder.network.terminal(key == "s_end", items)

    def constant(self, values: Array | float) -> Expr:
        return Expr.constant(values, (self.builder.grid.steps, 1))

    def total(self, values: Expr) -> Expr:
        return values.total()[:, None]

    def through(self, function: Callable[..., Array], arguments: Sequence[Expr], windows: Sequence[Any]) -> Expr:
        assert self._law is not None
        self._refuse_unless_exact(self._law.slots)
        program, shape = self.builder.program, arguments[0].shape

        start = spread(function(*(argument.value(program.columns["start"]) for argument in arguments)), shape)
        size = self.wiring.size[self._law.slots]
        scale = size[: shape[1]] if isinstance(self._law, Inverters | ContinuousTaps) else size.max()
        result = program.variables("controller_curve", shape, scale=scale, start=start, grows=True)
        program.relate("controller_curve", result, with_slopes(function, windows), arguments)
        return result
