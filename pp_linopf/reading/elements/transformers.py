"""Two- and three-winding transformers as branches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.reading.elements.taps import Changers, read_changers
from pp_linopf.reading.settings import iron_loss_side
from pp_linopf.reading.tables import Table, Tables

SIDES = ("hv", "mv", "lv")
_EQUIVALENT_KV = 60.0
"""From this level up, a negative value is taken for part of a grid equivalent, and not for a typing error."""


def physical(table: Table, column: str, kv: Array, default: float = np.nan) -> Array:
    """A parameter that real equipment never has below 0. Transmission equivalents, as in MATPOWER, only warn."""
    values = table.numbers(column, default, "finite")
    negative = values < 0
    if negative.any():
        imported = (kv >= _EQUIVALENT_KV) & (table.words("std_type") == "")
        table.refuse(negative & ~imported, f"{column} must be a number of zero or more")
        table.warn(
            negative & imported,
            f"{column} is negative, which is taken as part of a grid equivalent. Correct it if it is not one, or "
            "else filter this warning",
        )
    return values


@dataclass(frozen=True, kw_only=True)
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
    splined: dict[int, dict[str, Callable[[float], float]]]
    """For rows with pandapower 2's `tap_dependent_impedance`, the curve of each column over the tap position."""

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
        table.refuse((i0 < 0) & (table.words("std_type") != ""), "i0_percent must be a number of zero or more")
        if self.count == 1:
            at_star = np.zeros((2, table.size))
            parallel = table.numbers("parallel", 1.0, "positive")
            percent = self._short_circuit("", position)
            hv_share = [
                table.numbers(f"leakage_{part}_ratio_hv", 0.5, "finite") for part in ("resistance", "reactance")
            ]
        else:
            parallel, hv_share = np.ones(len(self.sn)), [np.array(0.5), np.array(0.5)]
            sn = self.sn.reshape(3, -1)
            pairs = [
                self._short_circuit(f"_{side}", position) / np.minimum(sn[i], sn[(i + 1) % 3])
                for i, side in enumerate(SIDES)
            ]
            percent = np.hstack([(pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2 * sn[i] for i in range(3)])
            at_star = self._iron_losses_at_star(pfe, i0)
            where = table.words("loss_side") if "loss_side" in table else iron_loss_side(self.tables)
            carries = np.concatenate([spread(where == side, (table.size,)) for side in SIDES])
            pfe, i0 = np.tile(pfe, 3) * carries, np.tile(i0, 3) * carries
        base = (self.vn_end / self.kv_end) ** 2 / parallel
        z = percent / 100 / self.sn * base
        y = _magnetising(pfe, i0, self.sn) / base
        if self.tables.options.get("trafo_model", "t") == "pi":
            return z, y[None] / 2 + at_star[0], y[None] / 2 + at_star[1]
        # The T model's star of two leakage impedances and the magnetising branch, turned into a pi.
        first = z.real * hv_share[0] + 1j * z.imag * hv_share[1]
        series = z + first * (z - first) * y
        safe = np.where(series == 0, 1.0, series)
        return series, (z - first) * y / safe + at_star[0], first * y / safe + at_star[1]

    def _iron_losses_at_star(self, pfe: Array, i0: Array) -> Array:
        """For `trafo3w_losses="star"`: the shunt at the star point, as part of each branch's start and end shunt."""
        size = self.table.size
        shunts = np.zeros((2, 3 * size), complex)
        if iron_loss_side(self.tables) == "star":
            hv, mv = slice(size), slice(size, 2 * size)
            y = _magnetising(pfe, i0, self.sn[hv]) * (self.kv_start[hv] / self.vn_start[hv]) ** 2
            # It ends the hv winding, unless a tap sits in between. Then it starts the mv one, behind its fixed ratio.
            tapped = (self.changers.winding == 0) & self.changers.at_end
            ratio = (self.vn_start / self.vn_end * self.kv_end / self.kv_start)[mv]
            shunts[1, hv], shunts[0, mv] = y * ~tapped, y * tapped * ratio**2
        return shunts

    def _short_circuit(self, side: str, position: Array) -> Array:
        """The complex short-circuit voltage in percent."""
        table, source = self.table, self.tables["trafo_characteristic_table"]
        kv = self.kv_start[: table.size]
        steps = len(position) if self.changers.lookups or self.splined else 1
        parts = []
        for column in (f"vk{side}_percent", f"vkr{side}_percent"):
            values = spread(physical(table, column, kv), (steps, table.size))
            for row, rows in self.changers.lookups.items():
                listed = source.numbers(column, must="finite", where=np.isin(np.arange(source.size), rows))
                values[:, row] = np.interp(position[:, row], source.numbers("step")[rows], listed[rows])
            for row, curves in self.splined.items():
                if column in curves:
                    # runpp reads these curves at tap_pos even where it ignores the tap's ratio.
                    at = position[:, row] if self.changers.free[row] else table.series("tap_pos")[:, row]
                    values[:, row] = _read_curve(curves[column], at)
                    table.refuse(~np.isfinite(values), f"{column}_characteristic has no value at its tap positions")
            parts.append(values)
        vk, vkr = parts
        table.refuse(vk == 0, f"vk{side}_percent must not be zero")
        table.refuse(np.abs(vkr) > np.abs(vk), f"vkr{side}_percent must not exceed vk{side}_percent")
        return vkr + 1j * np.sign(vk) * np.sqrt(np.maximum(vk**2 - vkr**2, 0.0))


def _magnetising(pfe_kw: Array, i0_percent: Array, sn_mva: Array) -> Array:
    """The admittance of the core, as its power at rated voltage."""
    iron = pfe_kw / 1e3
    return iron - 1j * np.sqrt(np.maximum((i0_percent / 100 * sn_mva) ** 2 - iron**2, 0.0))


def _read_curve(curve: Callable[[float], float], positions: Array) -> Array:
    distinct, which = np.unique(positions, return_inverse=True)
    try:
        return np.array([np.asarray(curve(position), float).item() for position in distinct])[which]
    except (TypeError, ValueError, AttributeError):
        return np.full(len(positions), np.nan)


def _splined_impedances(tables: Tables, table: Table) -> dict[int, dict[str, Callable[[float], float]]]:
    """`runpp` reads pandapower 2's curves in `net.characteristic` only while the newer column is absent."""
    if "tap_dependent_impedance" not in table:
        return {}
    flagged = table.flags("tap_dependent_impedance", False) & table.live
    if "tap_dependency_table" in table:
        table.warn(
            flagged & ~table.flags("tap_dependency_table", False),
            "tap_dependent_impedance is ignored, as in runpp, while the column tap_dependency_table exists: drop "
            "that column to use the curves, or set tap_dependent_impedance to False",
        )
        return {}
    sides = [f"_{side}" for side in SIDES] if table.name == "trafo3w" else [""]
    source = tables["characteristic"]
    splined: dict[int, dict[str, Callable[[float], float]]] = {}
    for column in (f"{part}{side}_percent" for side in sides for part in ("vk", "vkr")):
        given = flagged & ~np.isnan(table.numbers(f"{column}_characteristic"))
        found = source.positions(table.numbers(f"{column}_characteristic"))
        table.refuse(given & (found < 0), f"{column}_characteristic refers to no row of net.characteristic")
        for row in np.flatnonzero(given & (found >= 0)):
            splined.setdefault(int(row), {})[column] = source.raw("object")[found[row]]
    table.refuse(
        flagged & ~np.isin(np.arange(table.size), list(splined)),
        f"tap_dependent_impedance needs a curve in vk{sides[0]}_percent_characteristic or a column like it",
    )
    return splined


def read_windings(tables: Tables, table: Table, kv_start: Array, kv_end: Array, free: Array) -> Windings:
    changers, splined = read_changers(tables, table, free), _splined_impedances(tables, table)
    vn_hv = table.numbers("vn_hv_kv", must="positive")
    if table.name == "trafo":
        vn_lv, sn = table.numbers("vn_lv_kv", must="positive"), table.numbers("sn_mva", must="positive")
        return Windings(
            tables=tables,
            table=table,
            kv_start=kv_start,
            kv_end=kv_end,
            changers=changers,
            vn_start=vn_hv,
            vn_end=vn_lv,
            sn=sn,
            splined=splined,
        )
    vn_end = np.concatenate([table.numbers(f"vn_{side}_kv", must="positive") for side in SIDES])
    sn = np.concatenate([table.numbers(f"sn_{side}_mva", must="positive") for side in SIDES])
    return Windings(
        tables=tables,
        table=table,
        kv_start=kv_start,
        kv_end=kv_end,
        changers=changers,
        vn_start=np.tile(vn_hv, 3),
        vn_end=vn_end,
        sn=sn,
        splined=splined,
    )
