"""Three phases, in sequence components as `runpp_3ph` has them, with Garces's wye and delta ports (39-47)."""

import numpy as np

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.data import Demand, Grid, Units, subset
from pp_linopf.models.base import TapSetting
from pp_linopf.models.circle import modulus_curvature
from pp_linopf.models.phasor import Circuit, given_part
from pp_linopf.program.expr import ONE, Expr
from pp_linopf.program.program import Program

TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
_TO_LINES = TO_PHASES - np.roll(TO_PHASES, -1, axis=0)
"""The paper's J: the voltages ab, bc and ca."""

_LEAST_CURVATURE = 1e-3
"""As a share of a branch's priced impedance. It keeps the step unique on branches without resistance."""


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
        self.feed(earthed, self.voltage[:, earthed] * -self.to_earth[earthed])
        if self.exact:
            weight = self.price * np.maximum(self.z.real, _LEAST_CURVATURE * np.abs(self.z))
            self.program.curvature += [(part, weight) for part in self.parts]
        if np.isfinite(self.data.max_unbalance).any():
            self._limit_unbalance()

    def minimise_losses(self, weight: float) -> None:
        """The objective then has the curvature of the losses itself."""
        super().minimise_losses(weight)
        if self.exact:
            rest = max(self.price - weight, 0.0) * self.z.real + _LEAST_CURVATURE * self.price * np.abs(self.z)
            self.program.curvature[:] = [(part, np.abs(rest)) for part in self.parts]

    def draw(self, node: Array, load: Expr) -> None:
        admittance = (given_part(load) / np.abs(self.idle[:, node]) ** 2).conj()
        self.feed(node, self.voltage[:, node] * -admittance[..., None])

    def drawn(self, x: Array, node: Array, load: Expr) -> Array:
        return (
            given_part(load)
            / np.abs(self.idle[:, node]) ** 2
            * (np.abs(self.voltage[:, node].value(x)) ** 2).sum(axis=-1)
        )

    def connect_units(self, units: Units, power: Expr) -> None:
        """A balanced unit has a third of its power at each of three ports. An asymmetric one has a column for each."""
        if units.element == "ext_grid":
            self._connect_ports(units.node, power, np.tile(np.eye(3)[1], (len(units.node), 1)), None)
            return
        delta, demand = self.data.delta[units.element], self.data.demand if units.element == "load" else None
        columns = np.arange(len(units.node))
        if not units.element.startswith("asymmetric"):
            columns = np.repeat(columns, 3)
            power = power[:, columns] / 3
        phase = np.arange(len(columns)) % 3
        weights = np.where(delta[columns, None], _TO_LINES[phase], TO_PHASES[phase])
        demand = None if demand is None else subset(demand, columns)
        self.powers[units.element] = (
            power * units.sign,
            self.port(units.node[columns], weights)[0],
            np.abs(weights[:, 1]),
            demand,
        )
        used = np.flatnonzero((power.coef != 0).any(axis=(0, 1)))
        self._connect_ports(
            units.node[columns[used]], power[:, used], weights[used], None if demand is None else subset(demand, used)
        )

    def _connect_ports(self, node: Array, power: Expr, weights: Array, demand: Demand | None) -> None:
        voltage, idle = self.port(node, weights)
        rated = np.abs(weights[:, self.positive])
        if demand is not None:
            power = self._at_voltage(given_part(power), voltage / rated, idle / rated, demand)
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

            def law(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, list[Array]]:
                negative, positive = np.maximum(np.hypot(a, b), 1e-12), np.hypot(c, d)
                return negative - limit * positive, [
                    a / negative,
                    b / negative,
                    -limit * c / positive,
                    -limit * d / positive,
                ]

            def curvature(y: Array | None, a: Array, b: Array, *_: Array) -> list[tuple[Array, list[Array | None]]]:
                return [(weight, [*factors, None, None]) for weight, factors in modulus_curvature(y, a, b)]

            none = Expr.constant(0.0, limit.shape)
            self.program.relate(
                "unbalance", none, law, parts, curvature=curvature, lower=-np.inf, violation_unit=0.1, step=steps
            )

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
        # What the source's impedances carry, shared among the ext_grids of a node.
        node = self.grid.units["ext_grid"].node
        sharing = scatter(node, np.ones((1, len(node))), self.grid.nodes)[:, node, None]
        arrays["source_current"] = -sequences[:, node] * self.to_earth[node] / sharing
        return arrays
