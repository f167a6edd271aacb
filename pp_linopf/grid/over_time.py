"""What one step hands on to the next: stored energy, the power from which a ramp starts, and the peak so far.

As in `elements.py`, a two-dimensional array is steps x items, with a single row where nothing varies in time.
"""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, spread


@dataclass(frozen=True, kw_only=True)
class Stores:
    """The energy of one table's units: of batteries and heat stores, of flexible loads, or of vehicles.

    At the end of a step of h hours it is `retention * E + h * (gain * taken - cost * given - drain)`, where a unit
    either takes or gives power. That of the `free` units must stay from `e_min` to `e_max`; that of the others only
    follows from their set points. A rolling window tries to end from `aim_min` to `aim_max`.
    """

    free: Array
    e_start: Array
    e_min: Array
    e_max: Array
    gain: Array
    cost: Array
    retention: Array
    drain: Array
    aim_min: Array | None = None
    aim_max: Array | None = None

    def added(self, p: Array, step_h: float) -> Array:
        """What a step at the power `p` adds."""
        return step_h * (p * np.where(p > 0, self.gain, self.cost) - self.drain)

    def energy_under(self, p: Array, first_steps: Array, step_h: float) -> Array:
        """The energy at the end of each step under the power `p`, from `e_start` at each of the `first_steps`.

        It is a prefix sum whose reach doubles in each round.
        """
        shape = (steps := len(first_steps), len(self.free))
        total, kept = spread(self.added(p, step_h), shape), spread(self.retention, shape)
        total[first_steps[:, 0]] += self.e_start * kept[first_steps[:, 0]]
        kept[first_steps[:, 0]] = 0.0
        lag = 1
        while lag < steps:
            total[lag:] += total[:-lag] * kept[lag:]
            kept[lag:] *= kept[:-lag].copy()
            lag *= 2
        return total


@dataclass(frozen=True, kw_only=True)
class Ramps:
    """Some `units` of one table change their power by at `most` so many MW an hour. `before` is NaN if unknown."""

    units: Array
    most: Array
    before: Array


@dataclass(frozen=True, kw_only=True)
class Peaks:
    """Some ext_grids pay `price` for each MW by which their highest import exceeds the peak `before`."""

    units: Array
    price: Array
    before: Array

    def reached(self, imported: Array) -> Array:
        """The last two axes of `imported` are the steps and all ext_grids."""
        return np.fmax(self.before, np.fmax.reduce(imported[..., self.units], axis=-2))

    def charge(self, imported: Array) -> Array:
        """In EUR, for the rise of the peaks above those that were reached `before`."""
        return np.asarray((self.reached(imported) - self.before) @ self.price)


@dataclass(frozen=True, kw_only=True)
class ChargePoints:
    """The vehicles' charging sessions. Each unit of "charging" is one charge point, which sessions use one by one.

    Variables are per point and not per session, because a week has seven times as many sessions as points.

    For each step and point, `present` is the number of the session or -1, `due` marks a session's last step, and `pace`
    is the energy that charging evenly would have given it by then. For each point, `table` and `row` name its load, and
    `phase` is 0 to 2, or -1 for all three. For each session, `due_mwh` is the part of its `e_mwh` that it must get
    within the horizon.
    """

    labels: Array
    e_mwh: Array
    due_mwh: Array
    efficiency: Array
    present: Array
    due: Array
    pace: Array
    table: Array
    row: Array
    phase: Array
