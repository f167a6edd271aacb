"""The physical outcome of a solve, free of the program that found it."""

from __future__ import annotations

from collections.abc import MutableMapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from pp_linopf.arrays import Array, Deferred

CURRENTS = ("current_start", "current_end")
"""Points may hold the currents into the branches under these names, as MVA at 1 pu. They save computing the flows."""

PHASE_VOLTAGES = ("vm_a", "vm_b", "vm_c")
"""The power flows of a three-phase grid hold these. Their `CURRENTS` are those of each branch end's most loaded phase,
and their "vm" is of the positive sequence."""

OUTPUTS, OUTPUTS_BEFORE = "outputs", "outputs_before"
"""Where controllers are followed: their converged outputs, and those from which they started."""

OBJECTIVE = "objective"
"""Each step's share of the objective, where steps are weighted, or only some of a program's steps may be kept."""

FORMULA_LOSSES = "formula_losses"
"""Each point's active losses by the model's loss formula, where its flows do not add up to them."""


def energy_key(units: str) -> str:
    """The name of the energy that a table's units have at the end of each step."""
    return "energy" if units == "storage" else f"energy:{units}"


@dataclass(frozen=True)
class OperatingPoints:
    """Operating points of one Grid. Every array has a row for each point.

    `arrays` holds "vm", "va", "s_start", "s_end", "price", "taps" and "banks", the complex power of each
    group of units under its name, that of shunts under "shunt:<name>", and over time their `energy_key`.
    """

    arrays: MutableMapping[str, Array]
    phasors: Array | None = None
    """The complex voltages, where a power flow has them at hand."""

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def __len__(self) -> int:
        return len(self.arrays["vm"])

    @property
    def voltages(self) -> Array:
        """As complex numbers."""
        return self["vm"] * np.exp(1j * self["va"]) if self.phasors is None else self.phasors

    def rows(self, rows: slice | Array) -> OperatingPoints:
        return OperatingPoints({name: values[rows] for name, values in self.arrays.items()})

    def some(self, rows: Array) -> OperatingPoints:
        """As `rows`, but each array only when it is read."""

        def cut(name: str) -> Array:
            return self[name][rows]

        arrays = Deferred({name: partial(cut, name) for name in self.arrays})
        return OperatingPoints(arrays, None if self.phasors is None else self.phasors[rows])

    def blank(self) -> OperatingPoints:
        """One point of NaN, in place of one that failed."""
        return OperatingPoints({name: values[:1] * np.nan for name, values in self.arrays.items()})

    @staticmethod
    def stacked(parts: list[OperatingPoints]) -> OperatingPoints:
        """Some studies put exact power flows among a model's points, and those have no loss formula."""
        names = [name for name in parts[0].arrays if name != FORMULA_LOSSES]
        names += [FORMULA_LOSSES] * all(FORMULA_LOSSES in part.arrays for part in parts)
        return OperatingPoints({name: np.concatenate([part[name] for part in parts]) for name in names})
