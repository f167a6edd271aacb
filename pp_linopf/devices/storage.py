"""Energy over time: in batteries and heat stores, in flexible loads with an energy band, and in vehicles."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.devices.builder import ProgramBuilder, TimeCoupling, step_before
from pp_linopf.devices.units import Dispatch
from pp_linopf.grid.data import Grid
from pp_linopf.program.expr import Expr

_WEAR = 1e-5
"""A tie-break on throughput, as a share of the typical price. It keeps an idle battery from cycling."""

_FIRMNESS = 1e-2
_MISSED_TARGET = 100.0
"""The price of missing a soft final energy target, as a multiple of the typical price. No trade earns that much."""


class Store:
    """The `energy` of one table's units at the end of each step, as `Stores` defines it.

    `stored` is that of the free units, or None if there is none to keep track of. A unit whose `e_start` is NaN is
    cyclic: it starts with the energy that it ends with.
    """

    def __init__(self, builder: ProgramBuilder, name: str, power: Dispatch) -> None:
        self.builder, self.name, self.stores = builder, name, builder.grid.stores[name]
        program, grid, stores = builder.program, builder.grid, self.stores
        self.on = on = np.flatnonzero(stores.free)
        self.labels = grid.units[name].labels[on]
        given = given_energy(grid, name)
        self.energy, self.stored = Expr.constant(given, power.p.shape), None
        if not len(on):
            return
        if power.forward is not None and power.backward is not None:
            program.minimise(power.forward + power.backward, _WEAR * builder.network.price, tie_break=True)
        charged = self._charged(power)
        if builder.pays_for_coupling(f"{name}_energy", charged):
            return
        start, highest = stores.e_start[on], stores.e_max[:, on].max(axis=0)
        self.size = np.minimum(np.where(highest > 0, highest, np.inf), 10 * power.size[on] * max(grid.step_h, 1.0))
        first_guess = np.nan_to_num(start if name == "storage" else given[:, on])
        self.stored = program.variables(f"{name}_energy", charged.shape, scale=self.size, start=first_guess)
        kept = self._energy_before(self.stored, start) * stores.retention[:, on]
        rows = program.constrain(f"{name}_energy", self.stored - kept - charged + grid.step_h * stores.drain[:, on])
        builder.couplings[f"{name}_energy"] = TimeCoupling(charged, lambda dual: -dual[rows])
        self.energy = self.energy.replaced(on, self.stored)
        if name == "storage":
            builder.name_quantity("storage_e_mwh", self.labels, self.stored)
        for aim, sign in ((stores.aim_min, 1.0), (stores.aim_max, -1.0)):
            if aim is not None:
                self._aim_at(self.builder.grid.last_steps, aim[on], sign)

    def _energy_before(self, stored: Expr, start: Array) -> Expr:
        """At the start of each step. Where `start` is NaN, each period starts at the energy at which it ends."""
        builder, grid = self.builder, self.builder.grid
        before = step_before(stored, np.nan_to_num(start), grid.first_steps)
        if not len(free := np.flatnonzero(np.isnan(start))):
            return before
        chosen = builder.time_invariant_variables(
            "start_energy", -np.inf, np.inf, self.size[free], 0.0, grid.first_steps
        )
        either_way = np.where(grid.last_steps, 0.0, np.inf)
        builder.program.constrain("cyclic_energy", stored[:, free] - chosen, -either_way, either_way)
        return before + Expr.constant(0.0, stored.shape).replaced(free, chosen * grid.first_steps)

    def _charged(self, power: Dispatch) -> Expr:
        """What each step's power adds to the energy of the free units."""
        gain, cost, both = self.stores.gain, self.stores.cost, power.two_way
        added = power.p * gain
        if power.forward is not None and power.backward is not None:
            added = added.replaced(both, power.forward * gain[:, both] - power.backward * cost[:, both])
        return added[:, self.on] * self.builder.grid.step_h

    def keep_in_range(self) -> None:
        if self.stored is not None:
            low, high = self.stores.e_min[:, self.on], self.stores.e_max[:, self.on]
            self._bound(low, high)
            self.builder.monitor_range(self.name, self.labels, "e_mwh", self.stored.value, low, high, self.size)

    def deliver(self, may_fall_short: bool) -> None:
        """Bound the vehicles' energy. At the last step of a charging session, both bounds are the energy due.

        The charger can always deliver that, so an infeasible case relaxes the grid's limits and never these bounds.
        """
        charge_points = self.builder.grid.charge_points
        if self.stored is None or charge_points is None:
            return
        low, high = self.stores.e_min, self.stores.e_max
        # A window must also end with enough for what is due later.
        due = charge_points.due | self.builder.grid.last_steps
        least, columns = np.where(due & may_fall_short, -np.inf, low), self.builder.program.columns
        if self.builder.boxes:
            columns["lower"][self.stored.index[0]], columns["upper"][self.stored.index[0]] = least, high
        if may_fall_short:
            self._aim_at(due, low)
        for limit, bound in (("min_e_mwh", low), ("max_e_mwh", high)):
            self.builder.monitor(
                "charging",
                charge_points.labels[charge_points.present],
                np.where(due, "e_mwh", limit),
                self.stored.value,
                np.where(charge_points.present >= 0, bound, np.nan),
                self.size,
                is_upper=limit == "max_e_mwh",
            )

    def end_at(self, final: Array, may_miss: bool) -> None:
        """`final` is NaN for a unit that may end anywhere."""
        if self.stored is None:
            return
        program, grid, final = self.builder.program, self.builder.grid, final[self.on]
        if may_miss:
            self._aim_at(self.builder.grid.last_steps, final)
            self._aim_at(self.builder.grid.last_steps, final, sign=-1.0)
            return
        pinned = ~np.isnan(final)
        last = np.flatnonzero(grid.last_steps)
        end, target, size = self.stored[last][:, pinned], final[pinned], self.size[pinned]
        program.constrain("final_energy", end, target, target, violation_unit=_FIRMNESS * size, step=last[:, None])
        for is_upper in (False, True):
            self.builder.monitor(
                self.name, self.labels[pinned], "cyclic_e_mwh", end.value, target, size, is_upper=is_upper
            )

    def _bound(self, low: Array, high: Array) -> None:
        assert self.stored is not None
        self.builder.program.constrain(
            f"{self.name}_energy_range", self.stored, low, high, violation_unit=_FIRMNESS * self.size
        )

    def _aim_at(self, when: Array, aim: Array, sign: float = 1.0) -> None:
        """Penalise energy below `aim` at the steps `when`, or with `sign` -1, energy above it.

        The shortfall has a variable at every step, so that all steps share one sparsity pattern.
        """
        assert self.stored is not None
        program, price = self.builder.program, self.builder.network.price / self.builder.grid.step_h
        aimed = when & np.isfinite(aim)
        short = program.variables("energy_short", self.stored.shape, 0.0, np.where(aimed, np.inf, 0.0), scale=self.size)
        program.constrain("energy_aim", self.stored * sign + short, np.where(aimed, aim * sign, -np.inf), np.inf)
        program.minimise(short, _MISSED_TARGET * price, tie_break=True)


def given_energy(grid: Grid, name: str) -> Array:
    """The energy that the set points of one table's units lead to."""
    return grid.stores[name].energy_under(grid.units[name].p, grid.first_steps, grid.step_h)
