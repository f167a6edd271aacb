"""Two- and three-winding transformers as branches."""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.reading.taps import Changers, read_changers

SIDES = ("hv", "mv", "lv")
_EQUIVALENT_KV = 60.0


def physical(table: Table, column: str, kv: Array, default: float = np.nan) -> Array:
    """A parameter that no real equipment has below zero.

    Equivalents of transmission grids, as MATPOWER cases hold them, do. They pass with a warning.
    """
    values = table.numbers(column, default, "finite")
    negative = values < 0
    if negative.any():
        imported = (kv >= _EQUIVALENT_KV) & (table.words("std_type") == "")
        table.complain(negative & ~imported, f"{column} must be a number of zero or more")
        table.doubt(negative & imported, f"{column} is negative, which is taken as part of a grid equivalent")
    return values


@dataclass(frozen=True)
class Windings:
    """A transformer table as two-winding branches: one for each trafo, three for each trafo3w."""

    tables: Tables
    table: Table
    kv_start: Array
    kv_end: Array
    changers: Changers
    vn_start: Array
    vn_end: Array
    sn: Array

    @property
    def count(self) -> int:
        return 3 if self.table.name == "trafo3w" else 1

    def ratios(self) -> dict[str, Array]:
        table, first = self.table, self.changers
        changers = [first]
        if self.count == 1 and ("tap2_pos" in table):
            changers.append(read_changers(self.tables, table, np.zeros(table.size, bool), "tap2"))
        steps = max(len(changer.position) for changer in changers)
        factors = np.ones((steps, 2, len(self.sn)), complex)
        for changer in changers:
            branch = changer.winding * table.size + np.arange(table.size)
            factors[:, changer.at_end.astype(np.intp), branch] *= changer.law(changer.position)
        if self.count == 1:
            shift = table.numbers("shift_degree", must="finite")
            rating = self.sn * table.numbers("df", 1.0, "positive") * table.numbers("parallel", 1.0, "positive")
            rating_start, rating_end = rating, rating
        else:
            shifts = [table.numbers(f"shift_{side}_degree", must="finite") for side in SIDES[1:]]
            shift = np.concatenate((np.zeros(table.size), *shifts))
            outer = np.arange(len(self.sn)) < table.size
            rating_start, rating_end = np.where(outer, self.sn, np.inf), np.where(outer, np.inf, self.sn)
        angles = bool(self.tables.options.get("calculate_voltage_angles", True))
        return {
            "ratio_start": self.vn_start / self.vn_end * self.kv_end / self.kv_start * np.abs(factors[:, 0]),
            "ratio_end": np.abs(factors[:, 1]),
            "shift": np.deg2rad(shift) * angles,
            "tap_shift": np.angle(factors[:, 0] / factors[:, 1]),
            "rating_start": rating_start * self.kv_start / self.vn_start,
            "rating_end": rating_end * self.kv_end / self.vn_end,
        }

    def sections(self, position: Array) -> tuple[Array, Array, Array]:
        """The series impedance and the two shunt admittances, at the given tap positions."""
        table = self.table
        kv = self.kv_start[: table.size]
        pfe, i0 = physical(table, "pfe_kw", kv), table.numbers("i0_percent", must="finite")
        table.complain((i0 < 0) & (table.words("std_type") != ""), "i0_percent must be a number of zero or more")
        if self.count == 1:
            parallel = table.numbers("parallel", 1.0, "positive")
            percent = self._short_circuit("", position)
            hv_share = [table.numbers(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")]
        else:
            parallel, hv_share = np.ones(len(self.sn)), [np.array(0.5), np.array(0.5)]
            sn = self.sn.reshape(3, -1)
            pairs = [
                self._short_circuit(f"_{side}", position) / np.minimum(sn[i], sn[(i + 1) % 3])
                for i, side in enumerate(SIDES)
            ]
            percent = np.hstack([(pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2 * sn[i] for i in range(3)])
            where = (
                table.words("loss_side") if "loss_side" in table else self.tables.options.get("trafo3w_losses", "hv")
            )
            carries = np.concatenate([spread(where == side, (table.size,)) for side in SIDES])
            pfe, i0 = np.tile(pfe, 3) * carries, np.tile(i0, 3) * carries
        base = (self.vn_end / self.kv_end) ** 2 / parallel
        z = percent / 100 / self.sn * base
        y = (pfe / 1e3 - 1j * np.sqrt(np.maximum((i0 / 100 * self.sn) ** 2 - (pfe / 1e3) ** 2, 0.0))) / base
        if self.tables.options.get("trafo_model", "t") == "pi":
            return z, y[None] / 2, y[None] / 2
        # The T model's star of two leakage impedances and the magnetising branch, turned into a pi.
        first = z.real * hv_share[0] + 1j * z.imag * hv_share[1]
        series = z + first * (z - first) * y
        safe = np.where(series == 0, 1.0, series)
        return series, (z - first) * y / safe, first * y / safe

    def _short_circuit(self, side: str, position: Array) -> Array:
        """The complex short-circuit voltage in percent."""
        table, source = self.table, self.tables["trafo_characteristic_table"]
        kv = self.kv_start[: table.size]
        steps = len(position) if self.changers.lookups else 1
        parts = []
        for column in (f"vk{side}_percent", f"vkr{side}_percent"):
            values = spread(physical(table, column, kv), (steps, table.size))
            for row, rows in self.changers.lookups.items():
                listed = source.numbers(column, must="finite", where=np.isin(np.arange(source.size), rows))
                values[:, row] = np.interp(position[:, row], source.numbers("step")[rows], listed[rows])
            parts.append(values)
        vk, vkr = parts
        table.complain(vk == 0, f"vk{side}_percent must not be zero")
        table.complain(np.abs(vkr) > np.abs(vk), f"vkr{side}_percent must not exceed vk{side}_percent")
        return vkr + 1j * np.sign(vk) * np.sqrt(np.maximum(vk**2 - vkr**2, 0.0))


def read_windings(tables: Tables, table: Table, kv_start: Array, kv_end: Array, free: Array) -> Windings:
    changers = read_changers(tables, table, free)
    vn_hv = table.numbers("vn_hv_kv", must="positive")
    if table.name == "trafo":
        vn_lv, sn = table.numbers("vn_lv_kv", must="positive"), table.numbers("sn_mva", must="positive")
        return Windings(tables, table, kv_start, kv_end, changers, vn_hv, vn_lv, sn)
    vn_end = np.concatenate([table.numbers(f"vn_{side}_kv", must="positive") for side in SIDES])
    sn = np.concatenate([table.numbers(f"sn_{side}_mva", must="positive") for side in SIDES])
    return Windings(tables, table, kv_start, kv_end, changers, np.tile(vn_hv, 3), vn_end, sn)
