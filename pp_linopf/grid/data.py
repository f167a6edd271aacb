"""The energised grid, as models and devices see it. `elements.py` has its parts, and their units."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, runs_from, scatter, spread
from pp_linopf.grid.controllers.wiring import Controllers
from pp_linopf.grid.elements import (
    Branches,
    Buses,
    DcLines,
    DiscreteControls,
    Phases,
    Shunts,
    TapImpedance,
    Units,
    subset,
)
from pp_linopf.grid.flow_range import flow_range
from pp_linopf.grid.over_time import ChargePoints, Peaks, Ramps, Stores
from pp_linopf.grid.sizes import Sizes, sizes_of
from pp_linopf.grid.tree import Tree


@dataclass(frozen=True, kw_only=True)
class Grid:
    """`stores`, `ramps` and `peaks` couple each step to the one before. The first two are by table of units.

    `coupling_prices` replace each time coupling, by name, with a price on its quantity. The steps are then independent.
    """

    steps: int
    step_h: float
    nodes: int
    buses: Buses
    branches: Branches
    units: dict[str, Units]
    shunts: dict[str, Shunts]
    taps: DiscreteControls
    banks: DiscreteControls
    tap_impedances: tuple[TapImpedance, ...]
    dc_lines: DcLines | None
    tree: Tree
    phases: Phases | None = None
    controllers: Controllers | None = None
    stores: dict[str, Stores] = field(default_factory=dict)
    ramps: dict[str, Ramps] = field(default_factory=dict)
    peaks: Peaks | None = None
    charge_points: ChargePoints | None = None
    coupling_prices: dict[str, Array] | None = None
    weights: Array | None = None
    """As one column: how many times each step counts in energies and costs. None counts each once."""
    mean_weight: float = 1.0
    """Of the whole horizon, also in a window. Programs divide their costs by it, so weights keep their scaling."""
    period_starts: Array | None = None
    """As one column: the steps that begin a period, which takes nothing over from the step before."""

    @property
    def counts(self) -> Array:
        """How many times each step counts."""
        return spread(1.0 if self.weights is None else self.weights[:, 0], (self.steps,))

    @property
    def hours(self) -> Array:
        """How many hours each step stands for."""
        return self.counts * self.step_h

    @property
    def horizon_start(self) -> Array:
        """As one column: marks the very first step."""
        return np.arange(self.steps)[:, None] == 0

    @property
    def first_steps(self) -> Array:
        """As one column: the first step of the horizon, and of each period."""
        return self.horizon_start if self.period_starts is None else self.horizon_start | self.period_starts

    @property
    def last_steps(self) -> Array:
        return np.roll(self.first_steps, -1)

    @property
    def periods(self) -> list[slice]:
        return runs_from(self.first_steps[:, 0])

    def weighted(self, weights: Array | None) -> Grid:
        if weights is None:
            return replace(self, weights=None, mean_weight=1.0)
        return replace(self, weights=weights[:, None], mean_weight=float(weights.mean()) or 1.0)

    def window(self, steps: slice | Array) -> Grid:
        """The same grid over some of its steps."""
        return replace(self if self.steps == 1 else _cut(self, steps), steps=len(np.arange(self.steps)[steps]))

    def sample(self, steps: Array) -> Grid:
        """A window that keeps the typical sizes of the whole horizon, so that all its windows are scaled alike."""
        part = self.window(steps)
        vars(part).update(sizes=self.sizes, sampled_from=vars(self).get("sampled_from", self))
        return part

    def with_positions_held(self) -> Grid:
        """The same grid with its taps and banks where they stand."""
        none = np.empty(0, np.intp)
        taps, banks = (replace(subset(part, none), law=part.law.take(none)) for part in (self.taps, self.banks))
        shunts = {name: replace(part, controllable=part.controllable & False) for name, part in self.shunts.items()}
        return replace(self, taps=taps, banks=banks, shunts=shunts, tap_impedances=())

    def with_impedances_at(self, taps: Array) -> Grid:
        """The grid with the tabulated impedances of the taps' discrete positions, which are given for each step."""
        if not self.tap_impedances:
            return self
        shape = (self.steps, len(self.branches.start))
        sections = [spread(getattr(self.branches, name), shape, complex) for name in ("z", "y_start", "y_end")]
        for table in self.tap_impedances:
            for step, position in enumerate(taps[:, table.tap]):
                for section, values in zip(sections, table.by_position[round(position)], strict=True):
                    section[step, table.branches] = values
        return replace(self, branches=replace(self.branches, z=sections[0], y_start=sections[1], y_end=sections[2]))

    @property
    def has_time_coupling(self) -> bool:
        """Whether what a unit does at one step limits, or prices, what it does at another."""
        return any(stores.free.any() for stores in self.stores.values()) or bool(self.ramps) or self.peaks is not None

    @property
    def has_off_load_positions(self) -> bool:
        """Whether some tap or bank is to be set once for several steps."""
        return self.steps > 1 and bool(self.taps.off_load.any() or self.banks.off_load.any())

    @property
    def chooses_voltage(self) -> bool:
        """Whether a tap or a source can move the voltage of a whole part of the grid."""
        return bool(len(self.taps.place)) or any(
            (part.regulates & ~part.holds_voltage).any() for part in self.units.values()
        )

    @property
    def stored_at_start(self) -> Array | None:
        """The energy of the storage units, at which a cyclic horizon also ends."""
        return self.stores["storage"].e_start if "storage" in self.stores else None

    def without_time_coupling(self) -> Grid:
        """The same grid, with each unit bounded by its power alone."""
        return replace(self, stores={}, ramps={}, peaks=None, coupling_prices=None)

    @property
    def has_memory(self) -> bool:
        """Whether its controllers have a steady state that depends on where they start."""
        return self.controllers is not None and self.controllers.wiring.has_memory

    @property
    def tabulated_taps(self) -> list[int]:
        """The free taps whose ratio or impedance is known at discrete positions only."""
        return sorted({*self.taps.law.tables, *(table.tap for table in self.tap_impedances)})

    def at_set_points(self) -> Grid:
        """The same grid with nothing to decide. A set point outside its unit's range moves to the nearer end."""
        units = {
            name: replace(
                part,
                p=_within(part.p, part.p_min, part.p_max, part.controllable),
                q=_within(part.q, part.q_min, part.q_max, part.controllable),
                controllable=part.controllable & False,
            )
            for name, part in self.units.items()
        }
        return replace(self.with_positions_held(), units=units).without_time_coupling().without_shedding()

    def without_shedding(self) -> Grid:
        units = {name: replace(part, shedding_cost=part.shedding_cost * np.nan) for name, part in self.units.items()}
        return replace(self, units=units)

    def source_voltages(self) -> Array:
        """The phasor that the first slack holds at each root of the tree. A single row, unless they vary."""
        slacks = [units for units in self.units.values() if units.slack.any()]
        held = np.empty((max(max(len(own.vm), len(own.va)) for own in slacks), len(self.tree.roots)), complex)
        for units in reversed(slacks):
            roots = (units.node[units.slack, None] == self.tree.roots).argmax(axis=1)
            held[:, roots] = (units.vm * np.exp(1j * units.va))[:, units.slack]
        return held

    def root_angles(self) -> Array:
        """The slack's angle at each root of the tree. A single row, unless they vary."""
        slacks = [units for units in self.units.values() if units.slack.any()]
        angles = np.zeros((max(len(units.va) for units in slacks), self.nodes))
        for units in reversed(slacks):
            angles[:, units.node[units.slack]] = units.va[:, units.slack]
        return angles[:, self.tree.roots]

    def voltage_band(self) -> tuple[Array, Array]:
        """At each node, the highest lower limit of its buses and the lowest upper one."""
        buses = self.buses
        low, high = (np.full((self.nodes, len(bound)), np.inf) for bound in (buses.vm_min, buses.vm_max))
        np.minimum.at(low, buses.node, -buses.vm_min.T)
        np.minimum.at(high, buses.node, buses.vm_max.T)
        return -low.T, high.T

    def held_voltages(self) -> Array:
        """The voltage set point at each node, or NaN."""
        held = np.full((self.steps, self.nodes), np.nan)
        for units in self.units.values():
            holds = units.holds_voltage
            if holds.any():
                held[:, units.node[holds]] = units.vm[:, holds]
        return held

    @property
    def pv_nodes(self) -> Array:
        """The nodes other than the slacks' at which a unit gives whatever Q its voltage needs."""
        is_regulated = np.zeros(self.nodes, bool)
        for units in self.units.values():
            is_regulated[units.node[units.regulates]] = True
        is_regulated[self.tree.roots] = False
        return np.flatnonzero(is_regulated)

    def given_demand(self) -> Array:
        """The complex power drawn at each node at 1 pu, with every unit at its set point."""
        demand = np.zeros((self.steps, self.nodes), complex)
        for units in self.units.values():
            p, factor = units.p, units.sign * ~units.slack
            if units.controllable.any():
                p = np.where(units.controllable, np.clip(p, units.p_min, units.p_max), p)
            demand.real -= scatter(units.node, p * factor, self.nodes)
            demand.imag -= scatter(units.node, units.q * factor, self.nodes)
        for shunts in self.shunts.values():
            demand += scatter(shunts.node, shunts.power, self.nodes)
        branches = self.branches
        demand += scatter(branches.start, branches.y_start.conj(), self.nodes)
        return demand + scatter(branches.end, branches.y_end.conj(), self.nodes)

    @cached_property
    def sizes(self) -> Sizes:
        return sizes_of(self.tree, self.branches, self.units.values(), self.shunts.values(), self.banks)

    @cached_property
    def flow_range(self) -> tuple[Array, Array]:
        """The least and the most P + jQ of each branch, roughly. A `sample` has that of its whole horizon."""
        if (horizon := vars(self).get("sampled_from")) is not None:
            return horizon.flow_range
        return flow_range(self.tree, self.given_demand(), self.units.values(), self.banks)


def _within(values: Array, low: Array, high: Array, on: Array) -> Array:
    """Clip the columns `on`. The array may hold a year, so it is copied only if a value changes."""
    outside = on.any() and (((values < low) | (values > high)) & on).any()
    return np.where(on, np.clip(values, low, high), values) if outside else values


def _cut(item: Any, steps: slice | Array) -> Any:
    if isinstance(item, np.ndarray):
        return item[steps] if item.ndim == 2 and len(item) > 1 else item
    if isinstance(item, dict):
        return {key: _cut(entry, steps) for key, entry in item.items()}
    if (names := getattr(item, "__dataclass_fields__", None)) is not None:
        return type(item)(**{name: _cut(getattr(item, name), steps) for name in names})
    return item
