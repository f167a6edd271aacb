"""The limits that a solved net breaks, judged from its tables alone."""

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.grid.elements import Units
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Table

VM_TOLERANCE = 1e-4
LOADING_TOLERANCE = 0.1
POWER_TOLERANCE = 1e-4
"""In MW or Mvar, and as a share of limits above 1."""

_ANGLE_TOLERANCE = np.rad2deg(1e-4)


class BrokenLimits:
    """Rows of (element, index, limit, bound, value)."""

    def __init__(self) -> None:
        self.rows: list[tuple[Any, ...]] = []

    def beyond(self, element: str, labels: Array, limit: str, bound: Array, value: Array, tolerance: Any) -> None:
        sign = -1.0 if "min_" in limit else 1.0
        for i in np.flatnonzero(sign * (value - bound) > tolerance):
            self.rows.append((element, labels[i], limit, float(bound[i]), float(value[i])))

    def powers(self, element: str, labels: Array, column: str, low: Array, high: Array, value: Array) -> None:
        for limit, bound in ((f"min_{column}", low), (f"max_{column}", high)):
            self.beyond(element, labels, limit, bound, value, POWER_TOLERANCE * np.maximum(np.abs(value), 1.0))

    def voltages(self, table: Table, vm: Array) -> None:
        for limit in ("min_vm_pu", "max_vm_pu"):
            self.beyond(table.name, table.labels, limit, table.numbers(limit), vm, VM_TOLERANCE)

    def loading(self, table: Table, value: Array) -> None:
        bound = table.numbers("max_loading_percent")
        value = np.where(np.isfinite(value), value, np.nan)
        self.beyond(
            table.name,
            table.labels,
            "max_loading_percent",
            np.where(bound > 0, bound, np.nan),
            value,
            LOADING_TOLERANCE,
        )


def find_broken_limits(case: Case, solved: pandapowerNet) -> BrokenLimits:
    """`case` is of the net with its set points applied, and `solved` has that net's `runpp` results."""
    found, tables = BrokenLimits(), case.tables
    found.voltages(tables["bus"], solved.res_bus.vm_pu.to_numpy())
    if tables["gen"].size:
        found.voltages(tables["gen"], solved.res_gen.vm_pu.replace(0.0, np.nan).to_numpy())
    for name, start, end in (("line", "from", "to"), ("trafo", "hv", "lv"), ("trafo3w", "", "")):
        table, res = tables[name], solved[f"res_{name}"]
        if table.size:
            found.loading(table, res.loading_percent.to_numpy())
        if not table.size or not start:
            continue
        span = case.topology.span[name]
        on = np.where(np.isin(np.arange(span.start, span.stop), case.topology.energised), 1.0, np.nan)
        for column, flow in (("p_mw", f"p_{start}_mw"), ("q_mvar", f"q_{start}_mvar")):
            low, high = table.numbers(f"min_{column}"), table.numbers(f"max_{column}")
            found.powers(name, table.labels, column, low, high, res[flow].to_numpy() * on)
        across = (
            np.deg2rad((res[f"va_{start}_degree"] - res[f"va_{end}_degree"]).to_numpy()) - case.all_branches.shift[span]
        )
        angle = np.abs(np.angle(np.exp(1j * across), deg=True)) * on
        found.beyond(name, table.labels, "max_angle_degree", table.numbers("max_angle_degree"), angle, _ANGLE_TOLERANCE)
    for name, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv")), ("impedance", ("from", "to"))):
        if "max_s_mva" in (table := tables[name]):
            res, rating = solved[f"res_{name}"], table.numbers("max_s_mva")
            carried = np.max([np.hypot(res[f"p_{side}_mw"], res[f"q_{side}_mvar"]) for side in sides], axis=0)
            tolerance = LOADING_TOLERANCE / 100 * rating
            found.beyond(name, table.labels, "max_s_mva", np.where(rating > 0, rating, np.nan), carried, tolerance)
    _units(found, case, solved)
    return found


def power_columns(units: Units) -> tuple[str, str, str]:
    """The table of some units, and the result columns of their P and Q."""
    table, _, side = units.element.partition("_") if units.element.startswith("dcline") else (units.element, "", "")
    side = side and f"_{side}"
    return table, f"p{side}_mw", f"q{side}_mvar"


def power_of(units: Units, solved: pandapowerNet) -> Array:
    table, p, q = power_columns(units)
    res = solved[f"res_{table}"].loc[units.labels]
    return res[p].to_numpy() + 1j * res[q].to_numpy()


def _units(found: BrokenLimits, case: Case, solved: pandapowerNet) -> None:
    """Units that control one node's voltage are judged by their sum, since `runpp` splits it by its own rule."""
    grid = case.grid
    groups = [
        units
        for units in grid.units.values()
        if units.element != "xward_source" and (units.controllable | units.regulates).any()
    ]
    regulating = np.zeros(grid.nodes)
    room = np.zeros((4, grid.nodes))
    powers, bounds = {}, {}
    for units in groups:
        power = powers[units.element] = power_of(units, solved)
        q_min, q_max = units.q_min[0].copy(), units.q_max[0].copy()
        for curve in units.curves:
            q_min[curve.unit], q_max[curve.unit] = (
                np.interp(power.real[curve.unit], curve.p, q) for q in (curve.q_min, curve.q_max)
            )
        if units.sign < 0 and units.regulates.any():
            power, q_min, q_max = power.conj(), -q_max, -q_min
        bounds[units.element] = q_min, q_max, power.imag
        np.add.at(regulating, units.node, units.regulates)
        margins = (power.real - units.p_min[0], units.p_max[0] - power.real, power.imag - q_min, q_max - power.imag)
        for total, margin, on in zip(
            room, margins, (units.slack, units.slack, units.regulates, units.regulates), strict=True
        ):
            np.add.at(total, units.node[on], margin[on])
    for units in groups:
        name, labels, power = units.element, units.labels, powers[units.element]
        shared = units.regulates & (regulating[units.node] > 1)
        p_off = ~(units.controllable | units.slack) | shared & units.slack & (room[:2, units.node] >= 0).all(axis=0)
        q_off = ~(units.controllable | units.regulates) | shared & (room[2:, units.node] >= 0).all(axis=0)
        q_min, q_max, q = bounds[name]
        if name.startswith("dcline"):
            found.powers(
                "dcline", labels, f"q{name.removeprefix('dcline')}_mvar", q_min, q_max, np.where(q_off, np.nan, q)
            )
            continue
        found.powers(name, labels, "p_mw", units.p_min[0], units.p_max[0], np.where(p_off, np.nan, power.real))
        found.powers(name, labels, "q_mvar", q_min, q_max, np.where(q_off, np.nan, q))
        apparent = np.where(shared, np.nan, np.abs(power))
        slack = POWER_TOLERANCE * np.maximum(apparent, 1.0)
        found.beyond(name, labels, "max_s_mva", units.s_max, apparent, slack)
        apparent = np.maximum(apparent, 1e-12)
        found.beyond(name, labels, "min_cos_phi", units.cos_phi_min, np.abs(power.real) / apparent, slack / apparent)
