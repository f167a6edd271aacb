"""Tap changers and switched shunts: a position n, and a voltage level multiplied by a function of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder, keep_unchanged, step_before
from pp_linopf.grid.elements import DiscreteControls
from pp_linopf.models.base import VM_SCALE, TapSetting
from pp_linopf.program.expr import Expr
from pp_linopf.program.program import Program

_ONE_HOT_VM = (0.5, 1.5)
_VALUE_SCALE = 0.1
_DIFFERENCE = 1e-3
"""In positions: the step of the central difference that gives a law's slope."""


@dataclass(frozen=True)
class Positions:
    """The chosen positions as an expression, and how to read them exactly from a solution."""

    expr: Expr
    read: Callable[[Array], Array]


def set_taps(builder: ProgramBuilder, discrete: bool, may_be_additive: bool) -> tuple[Positions, TapSetting]:
    """A lossless network may get the linear continuous tap of Rossi et al., for plain ratio taps."""
    taps, network = builder.grid.taps, builder.network
    level, turns = _tapped_level(builder, taps), taps.law.turns
    tabulated = np.isin(np.arange(len(taps.place)), builder.grid.tabulated_taps)
    if may_be_additive and network.additive_taps and not discrete and not turns and not tabulated.any():
        return _additive(builder, taps, level)
    choice = _Choice(builder, taps, "tap", level, discrete | tabulated)
    return choice.positions, _setting(builder, choice)


def move_followed_taps(builder: ProgramBuilder, taps: DiscreteControls, position: Expr, start: Array) -> TapSetting:
    """For taps whose `position` is the output of a controller, and no decision."""
    return _setting(builder, _Position(builder, taps, _tapped_level(builder, taps), position, start))


def _tapped_level(builder: ProgramBuilder, taps: DiscreteControls) -> Expr:
    branches = builder.grid.branches
    return builder.network.level[:, np.where(taps.at_end, branches.end[taps.place], branches.start[taps.place])]


def _setting(builder: ProgramBuilder, choice: "_Position") -> TapSetting:
    taps, branches, network, level = choice.controls, builder.grid.branches, builder.network, choice.level
    law, turns = taps.law, taps.law.turns
    if network.has_phasors:
        inverse = choice.value("tap_real", lambda n: (1 / law(n)).real)
        inverse = inverse + choice.value("tap_imag", lambda n: (1 / law(n)).imag) * 1j if turns else inverse
        unused = Expr.constant(np.nan, level.shape)
        return TapSetting(unused, unused, unused, inverse)
    inner = choice.times_level("tap_inner", lambda n: np.abs(law(n)) ** -network.exponent, network.exponent * VM_SCALE)
    rated = np.isfinite(branches.max_loading[:, taps.place]).any() and not network.additive_taps
    square = choice.value("tap_square", lambda n: np.abs(law(n)) ** 2) if rated else Expr.constant(1.0, level.shape)
    turn = choice.value("tap_turn", lambda n: np.angle(law(n))) if turns else Expr.constant(0.0, level.shape)
    return TapSetting(inner, square, turn)


def switch_banks(builder: ProgramBuilder) -> tuple[Positions, Expr]:
    """The steps of the controllable shunts, and their complex power at 1 pu times the voltage level."""
    banks = builder.grid.banks
    choice = _Choice(builder, banks, "shunt", builder.network.level[:, banks.place], np.ones(len(banks.place), bool))
    largest = banks.law(banks.high)
    size = np.where(largest != 0, np.abs(largest), 1.0)
    power = choice.times_level("shunt_q", lambda n: banks.law(n).imag, size) * 1j
    if banks.law.step.real.any() or banks.law.tables:
        power = power + choice.times_level("shunt_p", lambda n: banks.law(n).real, size)
    return choice.positions, power


def hold_off_load(program: Program, controls: DiscreteControls, positions: Positions) -> Positions:
    """Keep each off-load position at that of the step before. So only the first step's needs to be an integer."""
    if not len(on := np.flatnonzero(controls.off_load)):
        return positions
    position = positions.expr[:, on]
    keep_unchanged(program, "same_position", position, controls.before[on], np.arange(position.shape[0])[:, None] == 0)
    program.columns["integer"][position.index[0, 1:]] = False
    program.for_all_steps.append(position.index[0, 0])

    def read(x: Array) -> Array:
        found = positions.read(x)
        return np.where(controls.off_load, found[:1], found)

    return Positions(positions.expr, read)


def charge_moves(
    builder: ProgramBuilder, controls: DiscreteControls, position: Expr, price: Array, direct: bool
) -> None:
    """Pay `price` for each position moved since the step before, or with `direct`, since before the horizon."""
    on = np.flatnonzero((price > 0).any(axis=0))
    if len(on):
        position = position[:, on]
        first = np.where(controls.off_load[on], builder.grid.horizon_start, builder.grid.first_steps)
        moved = position - (controls.before[on] if direct else step_before(position, controls.before[on], first))
        moves = builder.program.magnitude("moves", moved, 1.0, _beyond_any_move(controls)[on])
        builder.program.minimise_unweighted(moves, price[:, on])


def _beyond_any_move(controls: DiscreteControls) -> Array:
    return np.ptp([controls.low, controls.high, controls.position, controls.before], axis=0) + 1


class _Position:
    """The positions `n` of some devices, and exact functions of them as smooth rows."""

    def __init__(self, builder: ProgramBuilder, controls: DiscreteControls, level: Expr, n: Expr, start: Array) -> None:
        self.program, self.controls, self.level, self.n, self.start = builder.program, controls, level, n, start

    def times_level(self, name: str, function: Callable[[Array], Array], scale: Array | float) -> Expr:
        result = self.program.variables(name, self.level.shape, scale=scale, start=function(self.start))

        def law(level: Array, n: Array) -> tuple[Array, list[Array]]:
            value, slope = _with_slope(function, n)
            return level * value, [value, level * slope]

        self.program.relate(
            name,
            result,
            law,
            [self.level, self.n],
            polynomial=lambda row, level, n: level * self._fitted(function, n) + row,
        )
        return result

    def value(self, name: str, function: Callable[[Array], Array]) -> Expr:
        result = self.program.variables(name, self.level.shape, scale=_VALUE_SCALE, start=function(self.start))

        def law(n: Array) -> tuple[Array, list[Array]]:
            value, slope = _with_slope(function, n)
            return value, [slope]

        self.program.relate(name, result, law, [self.n], polynomial=lambda row, n: self._fitted(function, n) + row)
        return result

    def _fitted(self, function: Callable[[Array], Array], n: Array) -> Array:
        """`function(n)` for symbols, as a polynomial through five points of the range."""
        nodes = np.cos(np.pi * (np.arange(5) + 0.5) / 5)
        middle = (self.controls.high + self.controls.low) / 2
        half = np.maximum(self.controls.high - self.controls.low, 1.0) / 2
        coefs = np.polynomial.polynomial.polyfit(nodes, function(middle + half * nodes[:, None]), 4)
        return np.sum([((n - middle) / half) ** power * coef for power, coef in enumerate(coefs)], axis=0)


class _Choice(_Position):
    """Positions that are decisions.

    For a MILP, binaries a_k pick the position and z_k = a_k * level holds by its convex hull. Otherwise
    the position is one variable, and functions of it are smooth rows.
    """

    def __init__(
        self, builder: ProgramBuilder, controls: DiscreteControls, name: str, level: Expr, discrete: Array
    ) -> None:
        program, shape = builder.program, level.shape
        low = np.where(discrete, np.ceil(controls.low), controls.low)
        high = np.where(discrete, np.floor(controls.high), controls.high)
        start = np.clip(controls.position, low, high)
        n = program.variables(f"{name}_position", shape, low, high, scale=3.0, start=start, integer=discrete)
        super().__init__(builder, controls, level, n, start)
        self.positions = Positions(self.n, self.n.value)
        tie_break = builder.network.tap_tie_break * program.cost_scale
        offset = program.magnitude(f"{name}_offset", self.n - controls.position, 1.0, _beyond_any_move(controls))
        program.minimise(offset, tie_break, tie_break=True)
        self.as_milp = builder.as_milp and bool(discrete.all())
        if not self.as_milp:
            return
        options = low + np.arange((high - low).max() + 1)[:, None]
        self.options, self.offered = np.minimum(options, high), (options <= high).T
        wide = (*shape, len(options))
        self.picked = program.variables(f"{name}_picked", wide, 0.0, self.offered, integer=True)
        least, most = np.array(_ONE_HOT_VM) ** builder.network.exponent
        self.share = program.variables(f"{name}_level", wide, 0.0, most * self.offered)
        program.constrain(f"{name}_one", self.picked.total(), 1.0, 1.0)
        program.constrain(f"{name}_number", (self.picked * self.options.T).total() - self.n)
        program.constrain(f"{name}_level", self.share.total() - level)
        program.constrain(f"{name}_least", self.share - self.picked * least, 0.0, np.inf)
        program.constrain(f"{name}_most", self.share - self.picked * most, -np.inf, 0.0)

    def times_level(self, name: str, function: Callable[[Array], Array], scale: Array | float) -> Expr:
        if not self.as_milp:
            return super().times_level(name, function, scale)
        return self._picked(name, function, scale, self.share)

    def value(self, name: str, function: Callable[[Array], Array]) -> Expr:
        return (
            self._picked(name, function, _VALUE_SCALE, self.picked) if self.as_milp else super().value(name, function)
        )

    def _picked(self, name: str, function: Callable[[Array], Array], scale: Array | float, weights: Expr) -> Expr:
        result = self.program.variables(name, self.level.shape, scale=scale, start=function(self.start))
        self.program.constrain(name, (weights * function(self.options).T).total() - result)
        return result


def _with_slope(function: Callable[[Array], Array], n: Array) -> tuple[Array, Array]:
    below, value, above = function(n + np.array([-_DIFFERENCE, 0.0, _DIFFERENCE])[:, None, None])
    return value, (above - below) / (2 * _DIFFERENCE)


def _additive(builder: ProgramBuilder, taps: DiscreteControls, w: Expr) -> tuple[Positions, TapSetting]:
    """Rossi et al. (14, 16, 17): the tap adds `up - down` to tau0^2 w, within its range times w."""
    program, law = builder.program, taps.law

    def gain(n: Array) -> Array:
        return np.abs(law(n)) ** -2

    set_position = np.clip(taps.position, taps.low, taps.high)
    set_gain, slope = (part[0] for part in _with_slope(gain, set_position[None]))
    ends = gain(np.array([taps.low, taps.high]))
    up, down = (program.variables(f"tap_{name}", w.shape, 0.0, scale=0.1) for name in ("up", "down"))
    program.constrain("tap_up", up - w * (ends.max(axis=0) - set_gain), -np.inf, 0.0)
    program.constrain("tap_down", down - w * (set_gain - ends.min(axis=0)), -np.inf, 0.0)
    program.minimise(up + down, builder.network.tap_tie_break * program.cost_scale / np.abs(slope), tie_break=True)
    inner = w * set_gain + up - down

    def read(x: Array) -> Array:
        factor = np.sqrt(w.value(x) / inner.value(x))
        position = law.neutral + (np.where(law.inverted, 1 / factor, factor) - 1) / law.step.real
        return np.clip(np.round(position, 9) + 0.0, taps.low, taps.high)

    setting = TapSetting(inner, Expr.constant(1.0, w.shape), Expr.constant(0.0, w.shape))
    return Positions((up - down) / slope + set_position, read), setting
