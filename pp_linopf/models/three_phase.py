"""Three phases, in sequence components as `runpp_3ph` has them, with Garces's wye and delta ports (39-47)."""

from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Demand, Phases, Units, subset
from pp_linopf.models.base import TapSetting
from pp_linopf.models.circle import modulus, modulus_curvature, squared_curvature, squared_modulus
from pp_linopf.models.phasor import Circuit, given_part
from pp_linopf.program.expr import ONE, Expr
from pp_linopf.program.program import Curvature, Law, PricedCurvature, Program

TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
_TO_LINES = TO_PHASES - np.roll(TO_PHASES, -1, axis=0)
"""The paper's J: the voltages ab, bc and ca."""

PORT_WEIGHTS = np.vstack((TO_PHASES, _TO_LINES))
"""For each kind of port, the factor of each sequence in its voltage. The kinds are a, b, c, ab, bc and ca."""

_LEAST_CURVATURE = 1e-3
"""As a share of a branch's priced impedance. It keeps the step unique on branches without resistance."""

_UNBALANCE_UNIT = 0.1
"""In a search for the least violation, this much unbalance weighs as much as that many per unit of voltage."""


class Ports(NamedTuple):
    """For each port: its `unit`, its `kind` as a row of `PORT_WEIGHTS`, and its `share` of the unit's power."""

    unit: Array
    kind: Array
    share: Array


def ports_of(phases: Phases, element: str) -> Ports:
    """A balanced unit has a third of its power at each of three ports. Any other has the port of its phase."""
    own = phases.phase[element]
    counts = np.where(own < 0, 3, 1)
    unit = np.repeat(np.arange(len(own)), counts)
    phase = np.where(own[unit] < 0, np.arange(len(unit)) - (np.cumsum(counts) - counts)[unit], own[unit])
    return Ports(unit, phase + 3 * phases.delta[element][unit], 1 / counts[unit])


def source_currents(grid: Grid, voltages: Array) -> Array:
    """What each ext_grid's impedances carry, by sequence, from the `voltages` there. Those of one node share it."""
    assert grid.phases is not None
    node = grid.units["ext_grid"].node
    zero, negative = grid.phases.source_zero[node], grid.phases.source_negative[node]
    return np.asarray(-voltages * np.column_stack((zero, 0 * zero, negative)) / np.bincount(node)[node, None])


def _unbalance_law(limit: Array, squared: bool) -> tuple[Law, Curvature, Any, Any]:
    """|V2| - limit |V1|, or the same in squares. With its curvature, its least size and its `violation_unit`."""
    size, bend, factor = (
        (squared_modulus, squared_curvature, limit**2) if squared else (modulus, modulus_curvature, limit)
    )

    def law(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, list[Array]]:
        (negative, rising), (positive, falling) = size(a, b), size(c, d)
        return negative - factor * positive, [*rising, *(-factor * slope for slope in falling)]

    def curvature(y: Array | None, a: Array, b: Array, *_: Array) -> list[tuple[Array, list[Array | None]]]:
        return [(weight, [*factors, None, None]) for weight, factors in bend(y, a, b)]

    slope = 2 * np.maximum(limit, 1e-3)
    return (law, curvature, slope**2, slope * _UNBALANCE_UNIT) if squared else (law, curvature, 0.0, _UNBALANCE_UNIT)


class ThreePhase(Circuit):
    """With `exact`, port currents are linearised anew in each pass, and not once at no load."""

    phases = TO_PHASES
    positive = 1

    def __init__(
        self, program: Program, grid: Grid, price: float, exact: bool, max_deviation: float | None = None
    ) -> None:
        super().__init__(program, grid, price, max_deviation)
        assert grid.phases is not None
        program.few_decisions = 150  # Coupled phases fill the sparse factors.
        self.data, self.exact = grid.phases, exact
        self.powers: dict[str, tuple[Expr, Expr, Array, Demand | None]] = {}

    def sections(self) -> tuple[Array, Array, Array, Array, Array]:
        ratio, z, y_start, y_end, _ = super().sections()
        own = self.data

        def stacked(zero: Array, positive: Array, negative: Array) -> Array:
            return np.stack(np.broadcast_arrays(zero, positive[..., 0], negative[..., 0]), axis=-1)

        conducts = np.stack((own.conducts, *[np.ones_like(own.conducts)] * 2), axis=-1)
        shunts = stacked(own.y_start, y_start, y_start), stacked(own.y_end, y_end, y_end)
        return stacked(ratio[..., 0], ratio, ratio.conj()), stacked(own.z, z, z), *shunts, conducts

    def connect(self, taps: TapSetting | None) -> None:
        super().connect(taps)
        # The source is ideal in the positive sequence only. Shunts are earthed, and alike in all sequences.
        self.to_earth = np.stack((self.data.source_zero, 0 * self.data.source_zero, self.data.source_negative), axis=-1)
        earthed = np.flatnonzero(self.to_earth.any(axis=1))
        self._connect_admittances(earthed, self.to_earth[None, earthed])
        if self.exact:
            weight = self.price * np.maximum(self.z.real, _LEAST_CURVATURE * np.abs(self.z))
            self.program.curvature += [(part, weight) for part in self.parts]
            self._bend_by_prices()
        if np.isfinite(self.data.max_unbalance).any():
            self._limit_unbalance()

    def minimise_losses(self, weight: float) -> None:
        """The objective then has the curvature of the losses itself."""
        super().minimise_losses(weight)
        if self.exact:
            rest = max(self.price - weight, 0.0) * self.z.real + _LEAST_CURVATURE * self.price * np.abs(self.z)
            self.program.curvature[:] = [(part, np.abs(rest)) for part in self.parts]

    def _bend_by_prices(self) -> None:
        """Give the ports' equations the curvature of the branch losses, priced by phase at the node that each feeds.

        Near a limit on unbalance those prices differ widely, and some are negative. Only the convex part is kept.
        """
        tree, z = self.grid.tree, self.z[..., [1]]
        fed = self.grid.branches.end.copy()
        fed[tree.branch] = tree.child
        neutral, idle = self.z[..., [0]] - z, self.idle[:, fed, None] * self.phases[:, 1]
        floor = _LEAST_CURVATURE * self.price * np.abs(z)

        def prices(y: Array | None) -> Array:
            return np.full(3, self.price) if y is None else -((y[..., 0] + 1j * y[..., 1]) @ self.phases.T) / idle

        def of_phases(y: Array | None) -> Array:
            return np.maximum((prices(y) * z).real, floor) / 3

        def of_neutral(y: Array | None) -> Array:
            return np.maximum((prices(y) * neutral).real, 0.0).mean(axis=-1)

        rows = np.stack((self.balance_p[:, fed], self.balance_q[:, fed]), axis=-1)
        current = self.parts[0] + self.parts[1] * 1j
        for phasor, weight in ((self.in_phases(current), of_phases), (current[..., 0], of_neutral)):
            self.program.priced_curvature += [
                PricedCurvature(expr=part, rows=rows, weight=weight) for part in (phasor.real, phasor.imag)
            ]

    def draw(self, node: Array, load: Expr) -> None:
        admittance = (given_part(load) / np.abs(self.idle[:, node]) ** 2).conj()
        self._connect_admittances(node, admittance[..., None] * np.ones(3))

    def _connect_admittances(self, node: Array, admittance: Array) -> None:
        """To earth, as steps x nodes x sequences."""
        voltage = self.voltage[:, node]
        self.feed(node, voltage * -admittance)
        if self.power_balance is not None:
            for sequence in range(3):
                self.power_balance.draw_squared(node, admittance[..., sequence].conj(), voltage[..., sequence], 1.0)

    def drawn(self, x: Array, node: Array, load: Expr) -> Array:
        return (
            given_part(load)
            / np.abs(self.idle[:, node]) ** 2
            * (np.abs(self.voltage[:, node].value(x)) ** 2).sum(axis=-1)
        )

    def connect_units(self, units: Units, power: Expr) -> None:
        if units.element == "ext_grid":
            self._connect_ports(units.node, power, np.tile(np.eye(3)[1], (len(units.node), 1)), None)
            return
        ports, demand = ports_of(self.data, units.element), self.data.demand if units.element == "load" else None
        columns, weights, power = ports.unit, PORT_WEIGHTS[ports.kind], power[:, ports.unit] * ports.share
        demand = None if demand is None else subset(demand, columns)
        if units.element != "charging":  # Its loads report it.
            voltage = self.port(units.node[columns], weights)[0]
            self.powers[units.element] = power * units.sign, voltage, np.abs(weights[:, 1]), demand
        used = np.flatnonzero((power.coef != 0).any(axis=(0, 1)))
        self._connect_ports(
            units.node[columns[used]], power[:, used], weights[used], None if demand is None else subset(demand, used)
        )

    def _connect_ports(self, node: Array, power: Expr, weights: Array, demand: Demand | None) -> None:
        voltage, idle = self.port(node, weights)
        rated = np.abs(weights[:, self.positive])
        if demand is not None:
            power = self._at_voltage(given_part(power), voltage / rated, idle / rated, demand)
        if self.power_balance is not None:
            self.power_balance.draw(node, -power)
        if self.exact:
            size = np.where(
                (power.index != ONE).any(axis=(0, 1)), self.grid.sizes.node[node], np.abs(given_part(power)).max(axis=0)
            )
            first = (power.value(self.program.columns["start"]) / idle).conj()
            real, imag = (
                self.program.variables("port_current", power.shape, scale=size, start=part)
                for part in (first.real, first.imag)
            )
            current = real + imag * 1j
            self.multiply("port_power", power, voltage, current)
        else:
            current = self.tangent_current(power, voltage, idle)
        self.feed(node, current[..., None] * weights.conj())

    def _at_voltage(self, rated: Array, voltage: Expr, idle: Array, demand: Demand) -> Expr:
        """The power of ZIP and exponential loads at their own ports' voltages."""
        total = Expr.constant(0j, rated.shape)
        for name, unit, given in (("p", 1.0, rated.real), ("q", 1j, rated.imag)):
            factor, slope = demand.factor(name, np.abs(idle) ** 2)
            if self.exact:
                part = self.program.variables("load_factor", rated.shape, scale=0.1, start=factor)

                def law(e: Array, f: Array, name: str = name) -> tuple[Array, list[Array]]:
                    value, by_w = demand.factor(name, np.maximum(e * e + f * f, 1e-2))
                    return value, [2 * e * by_w, 2 * f * by_w]

                self.program.relate("load_factor", part, law, [voltage.real, voltage.imag])
            else:
                part = ((voltage - idle) * (2 * slope * idle.conj())).real + factor
            total = total + part * (given * unit)
        return total

    def unbalance(self, x: Array) -> Array:
        voltage = np.abs(self.voltage.value(x))
        return voltage[..., 2] / voltage[..., 1]

    def _limit_unbalance(self) -> None:
        """|V2| <= limit |V1|."""
        node = self.grid.buses.node
        most = spread(self.data.max_unbalance, (self.grid.steps, len(node)))

        def near(x: Array) -> tuple[Array, Array]:
            reached = self.unbalance(x)[:, node]
            return reached > 0.9 * most, reached > most

        def add(steps: Array, which: Array) -> None:
            voltage, limit = self.voltage[steps, node[which]], most[steps, which]
            parts = [voltage[:, 2].real, voltage[:, 2].imag, voltage[:, 1].real, voltage[:, 1].imag]
            none = Expr.constant(0.0, limit.shape)
            law, curvature, least_size, unit = _unbalance_law(limit, squared=self.program.uniform_steps)
            self.program.relate(
                "unbalance", none, law, parts, curvature=curvature, least_size=least_size, lower=-np.inf,
                violation_unit=unit, step=steps,
            )  # fmt: skip

        self.when_near(near, np.isfinite(most), add)

    def extras(self, x: Array) -> dict[str, Array]:
        """Phase voltages and currents, and each unit's power at its three ports, in its own sign."""
        sequences = self.voltage.value(x)
        arrays = {"v_abc": sequences @ self.phases.T, "unbalance": self.unbalance(x)}
        arrays |= {
            f"i_{end}_abc": current.value(x) @ self.phases.T
            for end, current in zip(("start", "end"), self.entering, strict=True)
        }
        for name, (power, voltage, rated, demand) in self.powers.items():
            value, w = power.value(x), np.abs(voltage.value(x) / rated) ** 2
            if demand is not None:
                value = value.real * demand.factor("p", w)[0] + 1j * value.imag * demand.factor("q", w)[0]
            arrays[f"abc:{name}"] = value.reshape(len(value), -1, 3)
        arrays["source_current"] = source_currents(self.grid, sequences[:, self.grid.units["ext_grid"].node])
        return arrays
