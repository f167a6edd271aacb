"""A plant that asks to be connected: its output over time, its reactive power, and what may be curtailed of it."""

from dataclasses import dataclass, field

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.inverters import QModel

_LEAST_SIZE_MW = 1e-9

USUAL_FAULT_CURRENT_PU = 1.2
"""Of an inverter, which limits its current."""


@dataclass(frozen=True, kw_only=True)
class Plant:
    """`shape` is its output for each MW of its size, at each step. By default that is 1, with no reactive power.

    The `q_model` works in per unit of the size, with its `factor`. `allowance` is the share of the energy that may be
    curtailed.
    """

    shape: Array | None = None
    q_model: QModel = field(default_factory=lambda: QModel("of_p"))
    factor: float = 0.0
    allowance: float = 0.0
    weights: Array | None = None
    fault_current_pu: float = USUAL_FAULT_CURRENT_PU
    """What it feeds into a short circuit, as a multiple of its rated current. This is pandapower's `sgen.k`."""

    @property
    def mva_per_mw(self) -> float:
        """Its rating for each MW of its size. A Q model takes the size itself for the rating."""
        return float(np.hypot(1.0, self.factor)) if self.q_model.kind == "of_p" else 1.0

    def shape_at(self, steps: Array) -> Array:
        """The output per MW of size at some steps, as a column. Without a `shape`, a single 1."""
        return np.ones((1, 1)) if self.shape is None else self.shape[steps, None]

    def counts_at(self, steps: Array) -> Array:
        """How many times each of some steps counts in the plant's energy."""
        return np.ones(len(steps)) if self.weights is None else self.weights[steps]

    def energy_at(self, steps: Array) -> Array:
        """What each of some steps adds to the energy of one MW of size, in steps at full output."""
        return self.shape_at(steps)[:, 0] * self.counts_at(steps)

    @property
    def has_q(self) -> bool:
        return self.q_model.kind not in ("of_p", "fixed") or self.factor != 0

    @property
    def follows_voltage(self) -> bool:
        return self.q_model.kind.endswith("_of_v")

    @property
    def keeps_power_factor(self) -> bool:
        """Whether Q is proportional to P. The grid then sees only the plant's output, and not its size."""
        return self.q_model.kind == "of_p" or not self.has_q

    def q_mvar(self, vm: Array, p_mw: Array, size: Array) -> Array:
        """The reactive power that it injects. A negative value is absorbed."""
        p = p_mw / np.maximum(size, _LEAST_SIZE_MW)
        return size * self.q_model(vm * np.ones(p.shape), p, 0 * p, np.array(self.factor))
