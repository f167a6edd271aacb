"""Kirchhoff's and Ohm's laws on voltage and current phasors, in one sequence or in three.

This is Garces's Y V = I with each branch's current as a variable, which stays accurate where impedances are tiny.
The circuit is linear. Units meet it at ports, whose current is conj(S / V) or its tangent at no load. Arrays are
steps x items x sequences, in the order zero, positive, negative; a balanced net has the positive one alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.data import Grid
from pp_linopf.models.balance import PowerBalance
from pp_linopf.models.base import VM_SCALE, Network, TapSetting
from pp_linopf.models.circle import modulus, modulus_curvature, squared_curvature, squared_modulus
from pp_linopf.program.expr import ONE, Expr
from pp_linopf.program.program import Program, dot

_NEAR = 0.01
"""A voltage limit enters the program once a pass comes this close to it."""


def given_part(expr: Expr) -> Array:
    return (expr.coef * (expr.index == ONE)).sum(axis=0)


def _ratios(grid: Grid) -> Array:
    branches = grid.branches
    return np.asarray(branches.ratio_start / branches.ratio_end * np.exp(1j * (branches.shift + branches.tap_shift)))


def no_load_voltages(grid: Grid, at_roots: Array) -> Array:
    """The phasors that the sources' voltages and the ratios give, with no current anywhere."""
    return np.asarray(np.exp(grid.tree.along(-np.log(_ratios(grid)), np.log(at_roots))))


class Circuit(Network):
    """`phases` maps sequences to phases, as rows. `max_deviation` is Garces's limit (17) on |1 - V|."""

    phases = np.ones((1, 1), complex)
    positive = 0
    has_phasors = True
    exact = False

    def __init__(self, program: Program, grid: Grid, price: float, max_deviation: float | None = None) -> None:
        self.count = count = len(self.phases)
        super().__init__(program, grid, price, (count,))
        self.max_deviation = max_deviation
        tree = grid.tree
        self.ratio = _ratios(grid)
        source = np.ones((grid.steps, grid.nodes))
        for units in grid.units.values():
            source[:, units.node[units.slack]] = units.vm[:, units.slack]
        held = grid.held_voltages()
        source = np.where(np.isnan(held), source, held)[:, tree.roots]
        self.idle = no_load_voltages(grid, source * np.exp(1j * grid.root_angles()))

        shape = (grid.steps, grid.nodes, count)
        pinned = np.isin(np.arange(grid.nodes), tree.roots)[:, None] & (np.arange(count) == self.positive)
        bounds = [np.where(fixed, 0.0, np.inf) for fixed in (pinned & ~np.isnan(held)[..., None], pinned)]
        real, imag = (
            program.variables(name, shape, -most, most, scale=VM_SCALE) for name, most in zip("ef", bounds, strict=True)
        )
        self.deviation = real + imag * 1j
        self.voltage = (self.deviation + (np.arange(count) == self.positive) * 1.0) * self.idle[..., None]
        self.level = self.w = (real[..., self.positive] * 2.0 + 1.0) * np.abs(self.idle) ** 2
        pv = np.flatnonzero(~np.isnan(held[0]) & ~pinned[:, self.positive])
        self.bound_modulus("held_voltage", self.voltage[:, pv, self.positive], held[:, pv], held[:, pv])

    def sections(self) -> tuple[Array, Array, Array, Array, Array]:
        """For each branch and sequence: the ratio, z, both shunts, and whether series current can flow."""
        data, scale = self.grid.branches, self.grid.branches.ratio_end**2
        return (
            self.ratio[..., None],
            (data.z * scale)[..., None],
            (data.y_start / scale)[..., None],
            (data.y_end / scale)[..., None],
            np.array(True),
        )

    def connect(self, taps: TapSetting | None) -> None:
        program, data, size = self.program, self.grid.branches, self.grid.sizes.branch[:, None]
        ratio, self.z, *self.shunts, conducts = self.sections()
        shape, most = (*self.shape, self.count), np.where(conducts, np.inf, 0.0)
        self.parts = [
            program.variables(name, shape, -most, most, scale=size, grows=True) for name in ("i_real", "i_imag")
        ]
        current = self.parts[0] + self.parts[1] * 1j
        tapped = _FreeTaps(self, taps)
        ends = self.voltage[:, data.start], self.voltage[:, data.end]
        self.inner = tapped.voltage_behind(False, ends[0]) / ratio, tapped.voltage_behind(True, ends[1])
        ohm = self.inner[0] - self.inner[1] - current * self.z
        slack = np.where(conducts, 0.0, np.inf)
        program.constrain("ohm_real", ohm.real, -slack, slack)
        program.constrain("ohm_imag", ohm.imag, -slack, slack)
        self.entering = (
            tapped.current_before(False, (current + self.inner[0] * self.shunts[0]) / ratio.conj()),
            tapped.current_before(True, self.inner[1] * self.shunts[1] - current * data.skew.conj()[:, None]),
        )
        self.feed(data.start, -self.entering[0])
        self.feed(data.end, -self.entering[1])
        if self.optimises and not self.exact:
            self.power_balance = self._balance_with_losses(current)
        if self.max_deviation is not None:
            away = self.deviation[..., None, :] * self.phases
            self.bound_modulus("deviation", away.total(), -np.inf, self.max_deviation, violation_unit=0.1)

    def _balance_with_losses(self, current: Expr) -> PowerBalance:
        """The losses are (26), V' G V, and their like for Q. A branch counts with the tree in which it ends."""
        grid, data, balance = self.grid, self.grid.branches, PowerBalance(self.program, self.grid, self.price)
        error_p, error_q = balance.mismatch
        self.feed(grid.tree.roots, (error_p + error_q * 1j)[..., None] * (np.arange(self.count) == self.positive))
        for sequence in range(self.count):
            z, series = self.z[..., sequence], current[..., sequence]
            balance.draw_squared(data.end, z * data.skew, series, grid.sizes.branch, in_branches=True)
            for inner, shunt in zip(self.inner, self.shunts, strict=True):
                voltage, factor = inner[..., sequence], shunt[..., sequence].conj()
                is_lossy = factor.real.any(axis=0)
                lossy, charged = np.flatnonzero(is_lossy), np.flatnonzero(factor.any(axis=0) & ~is_lossy)
                balance.draw_squared(data.end[lossy], factor[:, lossy], voltage[:, lossy], 1.0, in_branches=True)
                # Line charging is nearly constant, and its tangent saves a law for each end of each line.
                idle = given_part(voltage[:, charged])
                squared = (voltage[:, charged] * (2 * idle.conj())).real - np.abs(idle) ** 2
                balance.draw(data.end[charged], squared * factor[:, charged], in_branches=True)
        skewed = np.flatnonzero(data.skew != 1)
        crossing = np.flatnonzero(balance.root_of[data.start] != balance.root_of[data.end])
        if len(skewed):
            balance.draw(data.end[skewed], self.terminal(False, skewed) * (1 - data.skew[skewed]), in_branches=True)
        if len(crossing):  # What leaves the tree of one slack for that of another.
            sent = self.terminal(False, crossing)
            balance.draw(data.start[crossing], sent)
            balance.draw(data.end[crossing], -sent)
        return balance

    def feed(self, node: Array, current: Expr) -> None:
        """Kirchhoff's current law, for currents in all sequences."""
        self.program.add(self.balance_p[:, node], current.real)
        self.program.add(self.balance_q[:, node], current.imag)

    def port(self, node: Array, weights: Array) -> tuple[Expr, Array]:
        """The voltage `weights . V` at each node, and its value at no load."""
        return (self.voltage[:, node] * weights).total(), self.idle[:, node] * weights[..., self.positive]

    def tangent_current(self, power: Expr, voltage: Expr, idle: Array) -> Expr:
        """(13-18): 1 / V* is taken as (2 - V* / V0*) / V0* for the given power, and as 1 / V0* for the rest."""
        return (power.conj() - (voltage.conj() / idle.conj() - 1.0) * given_part(power).conj()) / idle.conj()

    def inject(self, node: Array, power: Expr) -> None:
        if self.power_balance is not None:
            self.power_balance.draw(node, -power)
        voltage, idle = self.port(node, np.ones(1))
        self.feed(node, self.tangent_current(power, voltage, idle)[..., None])

    def bound_modulus(
        self,
        name: str,
        phasor: Expr,
        low: Any,
        high: Any,
        violation_unit: Any = 0.0,
        step: Any = None,
        less: Expr | None = None,
    ) -> None:
        """Keep `|phasor| - less` between two bounds."""
        less = Expr.constant(0.0, phasor.shape) if less is None else less
        parts = [phasor.real, phasor.imag]
        self.program.relate(
            name,
            less,
            modulus,
            parts,
            curvature=modulus_curvature,
            lower=low,
            upper=high,
            violation_unit=violation_unit,
            step=step,
        )

    def in_phases(self, expr: Expr) -> Expr:
        return (expr[..., None, :] * self.phases).total()

    def when_near(self, near: Callable[[Array], tuple[Array, Array]], waiting: Array, add: Callable[..., None]) -> None:
        """Add limits only once they matter. `near(x)` marks the entries that are close, and those that are broken."""

        def refine(x: Array | None) -> bool:
            close, broken = (waiting, waiting) if x is None else near(x)
            # Where all steps are solved at once, a limit that came in late would cost a second solve.
            new = waiting & (close | self.program.uniform_steps)
            if new.any():
                add(*np.nonzero(new))
            waiting[new] = False
            return bool((new & broken).any())

        self.program.lazy_rows.append(refine)

    def limit_voltage(self, node: Array, low: Array, high: Array, unit: float) -> None:
        shape = (self.grid.steps, len(node), self.count)
        low, high = spread(np.where(low > 0, low, -np.inf)[..., None], shape), spread(high[..., None], shape)

        def near(x: Array) -> tuple[Array, Array]:
            vm = self.phase_voltages(x)[:, node]
            excess = np.maximum(low - np.abs(vm), np.abs(vm) - high)
            return excess > -_NEAR, excess > 0

        def add(steps: Array, which: Array, phase: Array) -> None:
            phasor = (self.voltage[steps, node[which]] * self.phases[phase]).total()
            self.bound_modulus("voltage", phasor, low[steps, which, phase], high[steps, which, phase], unit, steps)

        self.when_near(near, np.isfinite(low) | np.isfinite(high), add)

    def limit_current(self, at_end: bool, steps: Array, branches: Array, limit: Array) -> None:
        current = self.in_phases(self.entering[at_end][steps, branches])
        most, when = limit[:, None], steps[:, None]
        if not self.program.uniform_steps:
            self.bound_modulus("current", current, -np.inf, most, most, when)
            return
        self.program.relate(
            "current", Expr.constant(most**2, current.shape), squared_modulus, [current.real, current.imag],
            curvature=squared_curvature, least_size=most**2, lower=-np.inf, violation_unit=2 * most**2, step=when,
        )  # fmt: skip

    def phase_voltages(self, x: Array) -> Array:
        return self.voltage.value(x) @ self.phases.T

    def voltages(self, x: Array) -> Array:
        return np.abs(self.voltage[..., self.positive].value(x))

    def voltage_range(self, x: Array) -> tuple[Array, Array]:
        vm = np.abs(self.phase_voltages(x))
        return vm.min(axis=-1), vm.max(axis=-1)

    def currents(self, x: Array) -> tuple[Array, Array]:
        start, end = (np.abs(current.value(x) @ self.phases.T).max(axis=-1) for current in self.entering)
        return start, end

    def flows(self, x: Array) -> tuple[Array, Array]:
        voltage, data = self.voltage.value(x), self.grid.branches
        start, end = (
            (voltage[:, node] * current.value(x).conj()).sum(axis=-1)
            for node, current in zip((data.start, data.end), self.entering, strict=True)
        )
        return start, end

    def angles(self, x: Array) -> Array:
        return np.angle(self.voltage[..., self.positive].value(x))

    def _magnitude(self, phasor: Expr, exact: bool) -> Expr:
        idle = given_part(phasor)
        if not exact:
            return (phasor * (idle.conj() / np.abs(idle))).real
        vm = self.program.variables("vm", phasor.shape, scale=VM_SCALE, start=np.abs(idle))
        self.bound_modulus("vm", phasor, 0.0, 0.0, less=vm)
        return vm

    def magnitude(self, node: Array, exact: bool) -> Expr:
        return self._magnitude(self.voltage[:, node, self.positive], exact)

    def phase_magnitudes(self, node: Array, exact: bool) -> Expr:
        return self._magnitude(self.in_phases(self.voltage[:, node]), exact)

    def terminal(self, at_end: bool, branches: Array) -> Expr:
        data = self.grid.branches
        voltage = self.voltage[:, (data.end if at_end else data.start)[branches], self.positive]
        current = self.entering[at_end][:, branches, self.positive]
        p, q = (self.program.variables("flow", current.shape, scale=self.grid.sizes.branch[branches]) for _ in range(2))
        self.multiply("flow", p + q * 1j, voltage, current)
        return p + q * 1j

    def multiply(self, name: str, power: Expr, voltage: Expr, current: Expr) -> None:
        """`power = voltage conj(current)`, exactly."""
        self.program.relate(name, power.real, dot, [voltage.real, current.real, voltage.imag, current.imag])
        self.program.relate(name, power.imag, dot, [voltage.imag, current.real, -voltage.real, current.imag])

    def angle(self, branches: Array) -> Expr:
        data = self.grid.branches
        ends = [self.deviation[:, node[branches], self.positive] + 1.0 for node in (data.start, data.end)]
        idle = np.angle(self.idle[:, data.start] / self.idle[:, data.end] * np.exp(-1j * data.shift))[:, branches]

        def law(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, list[Array]]:
            first, second = a * a + b * b, c * c + d * d
            return np.arctan2(b, a) - np.arctan2(d, c), [-b / first, a / first, d / second, -c / second]

        angle = self.program.variables("angle", idle.shape, scale=0.05)
        self.program.relate("angle", angle - idle, law, [part for end in ends for part in (end.real, end.imag)])
        return angle

    def minimise_losses(self, weight: float) -> None:
        """(26): V' G V, branch by branch."""
        for part in self.parts:
            self.program.minimise(part, weight * np.maximum(self.z.real, 0.0), squared=True)
        for voltage, shunt in zip(self.inner, self.shunts, strict=True):
            lossy = np.flatnonzero((shunt.real != 0).any(axis=(0, 2)))
            for part in (voltage[:, lossy].real, voltage[:, lossy].imag):
                self.program.minimise(part, weight * np.maximum(shunt.real[:, lossy], 0.0), squared=True)

    def prices(self, x: Array, dual: Array) -> Array:
        multiplier = (dual[self.balance_p] - 1j * dual[self.balance_q])[..., self.positive]
        return -multiplier / self.voltage[..., self.positive].value(x).conj()


class _FreeTaps:
    """An ideal transformer before each tapped winding, whose ratio is 1 at the tap's present position."""

    def __init__(self, circuit: Circuit, setting: TapSetting | None) -> None:
        self.circuit, self.taps, self.gain = circuit, circuit.grid.taps, None
        if setting is not None and setting.inverse is not None:
            gain = (setting.inverse * self.taps.law(self.taps.position))[..., None]
            # The negative sequence turns the other way.
            self.gain = gain.real * np.ones(circuit.count) + gain.imag * np.array([1j, 1j, -1j])[: circuit.count]

    def voltage_behind(self, at_end: bool, voltage: Expr) -> Expr:
        return self._scaled("tap_voltage", at_end, voltage, self.gain and self.gain.conj(), VM_SCALE)

    def current_before(self, at_end: bool, current: Expr) -> Expr:
        size = self.circuit.grid.sizes.branch[self.taps.place[self.taps.at_end == at_end], None]
        return self._scaled("tap_current", at_end, current, self.gain, size)

    def _scaled(self, name: str, at_end: bool, phasors: Expr, factor: Expr | None, scale: Any) -> Expr:
        """The branches' phasors, with those of the tapped ones multiplied by the conjugate of `factor`."""
        mine = np.flatnonzero(self.taps.at_end == at_end)
        if factor is None or not len(mine):
            return phasors
        program, place = self.circuit.program, self.taps.place[mine]
        first = phasors[:, place].value(program.columns["start"])
        real, imag = (
            program.variables(name, first.shape, scale=scale, start=part) for part in (first.real, first.imag)
        )
        self.circuit.multiply(name, real + imag * 1j, phasors[:, place], factor[:, mine])
        return phasors.swapped().replaced(place, (real + imag * 1j).swapped()).swapped()
