"""A grid's controllers as a whole: their outputs, where those act, and the state that they start from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import listed
from pp_linopf.grid.controllers.laws import ContinuousLaw, Law
from pp_linopf.grid.controllers.regulators import Stepping
from pp_linopf.grid.elements import DiscreteControls, TapImpedance

Cell = tuple[Any, str, str, Any]
"""A controller's label, and the table, column and label of what it writes."""


class Output(NamedTuple):
    """One cell of the net that a controller writes, or a set point that it reads.

    `controller` is the label of the writer and `kind` its class, or None and "" if the value stays as it is.
    """

    controller: Any
    kind: str
    table: str
    column: str
    label: Any


class UnitOutputs(NamedTuple):
    """The outputs in `slots` are the `field` "p", "q" or "vm" of some `units` of one table."""

    table: str
    field: str
    units: Array
    slots: Array


class Positioned(NamedTuple):
    """Taps or banks whose positions are the outputs in `slots`."""

    devices: DiscreteControls
    slots: Array
    impedances: tuple[TapImpedance, ...] = ()


class Wiring:
    """All that is the same at every step. Each output has a slot, which is its place in `outputs`.

    For each slot, `size` is a typical value, and `reach` an upper bound on the sensitivity of any regulated voltage to
    it. A slot that `resets` starts each step from its table, and any other from where the step before left it.
    """

    def __init__(
        self,
        *,
        outputs: list[Output],
        size: Array,
        reach: Array,
        resets: Array,
        laws: list[Law],
        units: list[UnitOutputs],
        stepped_taps: Positioned,
        continuous_taps: Positioned,
        banks: Positioned,
    ) -> None:
        self.outputs, self.size, self.reach, self.resets = outputs, size, reach, resets
        self.laws = sorted(laws, key=lambda law: law.order)
        self.units, self.stepped_taps, self.continuous_taps, self.banks = units, stepped_taps, continuous_taps, banks
        self.continuous = [law for law in self.laws if isinstance(law, ContinuousLaw)]
        self.stepping = [law for law in self.laws if isinstance(law, Stepping)]
        self.levels = sorted({level for law in laws for level in law.levels})

    @cached_property
    def discrete_slots(self) -> Array:
        """The slots of the positions that move in steps. Arrays over these devices have this order."""
        return np.concatenate([np.empty(0, np.intp), *(law.slots for law in self.stepping)])

    @cached_property
    def cells(self) -> list[Cell]:
        return [(own.controller, own.table, own.column, own.label) for own in self.outputs]

    def devices_of(self, law: Stepping) -> slice:
        first = int(np.flatnonzero(self.discrete_slots == law.slots[0])[0])
        return slice(first, first + len(law.slots))

    @cached_property
    def written(self) -> Array:
        """The slots that some controller writes."""
        return np.flatnonzero([bool(output.kind) for output in self.outputs])

    @property
    def depends_on_path(self) -> bool:
        """Whether the continuous outputs have several steady states for the same discrete tap and bank positions."""
        return len(self.levels) > 1 or any(law.remembers for law in self.continuous)

    @property
    def has_memory(self) -> bool:
        """Whether a step depends on the one before."""
        return bool(self.stepping) or self.depends_on_path

    def names(self, slots: Array) -> str:
        """For a message: the controllers that write to some slots."""
        targets: dict[str, dict[str, None]] = {}
        for output in (self.outputs[slot] for slot in slots):
            targets.setdefault(f"controller {output.controller} ({output.kind}", {})[
                f"{output.table} {output.label}"
            ] = None
        return listed(f"{name} of {listed(elements, 3)})" for name, elements in targets.items())


@dataclass(frozen=True, kw_only=True)
class Regime:
    """The controllers' steady state for one dispatch, as a program needs it for the dispatches nearby.

    They started from `before` and ended at `outputs`. The continuous laws miss their targets there by `offsets`, which
    is zero unless the steady state depends on the path. Discrete tap changers and switched banks end at the same
    positions as long as their voltages, counted from the middle of their dead bands, stay between `low` and `high`.
    """

    before: Array
    outputs: Array
    offsets: Array
    low: Array
    high: Array


@dataclass(frozen=True, kw_only=True)
class Controllers:
    """Arrays are steps x slots. `given` are the tables' values, and `scaling` turns a unit's output into its power.

    If the steps are `chained`, each starts where the one before ended, and the first at `start`. Otherwise each starts
    at its own row of `start`. Only a grid with a `regime` can be built into a program.
    """

    wiring: Wiring
    given: Array
    scaling: Array
    start: Array
    chained: bool = False
    regime: Regime | None = None
    initial: Array | None = None
    restarts: Array | None = None
    """As one column: the steps that begin a period, and so start at the net's `initial` outputs."""

    def starting_from(self, earlier: Array, steps: int) -> Array:
        """The outputs at the start of some steps, if the steps before ended at `earlier`."""
        if self.restarts is not None and self.initial is not None:
            earlier = np.where(self.restarts, self.initial, earlier)
        return spread(np.where(self.wiring.resets, self.given, earlier), (steps, len(self.wiring.outputs)))
