"""Lines, transformers, impedances and switches as Branches, with the taps that can move."""

from dataclasses import replace
from typing import Any

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.grid.elements import Branches, DiscreteControls, TapImpedance
from pp_linopf.grid.settings import joined_controls
from pp_linopf.reading.elements.positions import FIXED_OVER_TIME
from pp_linopf.reading.elements.transformers import Windings, physical, read_windings
from pp_linopf.reading.tables import NO_LIMIT, Table, Tables
from pp_linopf.reading.topology import BRANCH_TABLES, Topology

_TIMED = {
    "z": 0j, "y_start": 0j, "y_end": 0j, "ratio_start": 1.0, "ratio_end": 1.0, "tap_shift": 0.0,
    "max_loading": np.inf, "s_max": np.inf, "max_angle": np.inf,
    "p_min": -np.inf, "p_max": np.inf, "q_min": -np.inf, "q_max": np.inf,
}  # fmt: skip
_STATIC = {"skew": 1 + 0j, "shift": 0.0, "rating_start": np.inf, "rating_end": np.inf}
_LIMITS = ("max_loading", "s_max", "max_angle", "p_min", "p_max", "q_min", "q_max")
RATED_IN_MVA = ("line", "trafo", "impedance")
_FLOW_LIMITS = ("max_angle_degree", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")


def read_branches(
    tables: Tables, topology: Topology, optimise: bool, free_taps: dict[str, Array]
) -> tuple[Branches, DiscreteControls, tuple[TapImpedance, ...]]:
    """All branches, energised or not, and the free taps, whose `place` counts energised branches.

    `free_taps` marks, by table, the rows that the study or a controller may move.
    """
    count = len(topology.start)
    arrays: dict[str, Array] = {name: np.full((1, count), value) for name, value in _TIMED.items()}
    arrays |= {name: np.full(count, value) for name, value in _STATIC.items()}
    element, labels = np.empty(count, object), np.empty(count, object)
    number = np.full(count, -1)
    number[topology.energised] = np.arange(len(topology.energised))
    taps: list[DiscreteControls] = []
    impedances: list[TapImpedance] = []
    for name in BRANCH_TABLES:
        table, span = tables[name], topology.span[name]
        if not table.size:
            continue
        copies = 3 if name == "trafo3w" else 1
        element[span], labels[span] = name, np.tile(table.labels, copies)
        if name.startswith("trafo"):
            free = free_taps[name] & (number[span] >= 0).reshape(copies, -1).any(axis=0)
            windings = read_windings(tables, table, topology.kv_start[span], topology.kv_end[span], free)
            sections = windings.sections(windings.changers.position)
            values = windings.ratios() | dict(zip(("z", "y_start", "y_end"), sections, strict=True))
            if windings.changers.free.any():
                taps.append(_free_taps(windings, number[span], sum(len(t.place) for t in taps), impedances))
        else:
            values = _READERS[name](tables, table, topology.kv_start[span])
        _fill(arrays, span, values)
    branches = Branches(element=element, labels=labels, start=topology.start, end=topology.end, **arrays)
    return (
        with_branch_limits(tables, topology, branches) if optimise else branches,
        joined_controls(taps),
        tuple(impedances),
    )


def with_branch_limits(tables: Tables, topology: Topology, branches: Branches) -> Branches:
    arrays = {name: getattr(branches, name).copy() for name in _LIMITS}
    for name in BRANCH_TABLES:
        table, span = tables[name], topology.span[name]
        if table.size:
            limits = _limits(table, branches.rating_start[span])
            _fill(arrays, span, {key: np.tile(limit, 3 if name == "trafo3w" else 1) for key, limit in limits.items()})
    return replace(branches, **arrays)


def _fill(arrays: dict[str, Any], span: slice, values: dict[str, Array]) -> None:
    """Write one table's values. An array gets its time axis when the first table needs it."""
    for key, value in values.items():
        if value.ndim == 2 and len(value) > len(arrays[key]):
            arrays[key] = spread(arrays[key], (len(value), arrays[key].shape[1]), arrays[key].dtype)
        arrays[key][..., span] = value


def _free_taps(windings: Windings, number: Array, first: int, impedances: list[TapImpedance]) -> DiscreteControls:
    table, changers = windings.table, windings.changers
    place = number[changers.winding * table.size + np.arange(table.size)]
    rows = np.flatnonzero(changers.free & (place >= 0))
    for tap, row in enumerate(rows, first):
        if (row in changers.lookups or row in windings.splined) and changers.high[row] >= changers.low[row]:
            discrete = np.arange(np.ceil(changers.low[row]), np.floor(changers.high[row]) + 1)
            positions = spread(changers.position[0], (len(discrete), table.size))
            positions[:, row] = discrete
            own = row + table.size * np.arange(windings.count)
            own = own[number[own] >= 0]
            z, y_start, y_end = (
                spread(part, (len(discrete), len(number)), complex)[:, own] for part in windings.sections(positions)
            )
            if not np.allclose(z, windings.sections(changers.position)[0][0, own], rtol=1e-12, atol=0):
                sections = {int(at): (z[i], y_start[i], y_end[i]) for i, at in enumerate(discrete)}
                impedances.append(TapImpedance(tap, number[own], sections))
    position = changers.position[0, rows]
    cost = table.series("tap_cost_eur", 0.0, "not negative", changers.free)[:, rows]
    return DiscreteControls(
        element=np.full(len(rows), table.name, object),
        labels=table.labels[rows],
        place=place[rows],
        at_end=changers.at_end[rows],
        position=position,
        before=position,
        low=changers.low[rows],
        high=changers.high[rows],
        move_cost=cost,
        off_load=table.flags(FIXED_OVER_TIME, False)[rows],
        law=changers.law.take(rows),
    )


def _limits(table: Table, rating_start: Array) -> dict[str, Array]:
    limits = {}
    if "max_s_mva" in table and table.name in RATED_IN_MVA:
        rating = table.limit("max_s_mva")
        table.refuse(rating < 0, "max_s_mva must be a number of zero or more")
        limits["s_max"] = np.where(rating > 0, rating, np.inf)  # As in MATPOWER, a rating of 0 is none.
    if table.name not in ("line", "trafo"):
        unsupported = [*_FLOW_LIMITS, *["max_loading_percent"] * (table.name != "trafo3w")]
        unsupported += ["max_s_mva"] * (table.name not in RATED_IN_MVA)
        for column in (column for column in unsupported if column in table):
            table.warn(
                np.isfinite(table.numbers(column)),
                f"{column} is not a limit of a {table.name} and is ignored: empty it to silence this",
            )
        if table.name != "trafo3w":
            return limits
    elif any(column in table for column in _FLOW_LIMITS):
        angle = table.limit("max_angle_degree")
        table.refuse(angle < 0, "max_angle_degree must be a number of zero or more")
        limits["max_angle"] = np.deg2rad(angle)
        limits["p_min"], limits["p_max"] = table.span("min_p_mw", "max_p_mw")
        limits["q_min"], limits["q_max"] = table.span("min_q_mvar", "max_q_mvar")
    loading = table.series("max_loading_percent", 0.0)
    table.refuse(loading < 0, "max_loading_percent must be a number of zero or more")
    if table.name == "line":
        unrated = ~(rating_start > 0)
        table.warn(
            unrated & (loading > 0),
            "max_i_ka is missing or zero, so max_loading_percent is ignored: set the one or empty the other",
        )
        loading = np.where(unrated | (rating_start >= NO_LIMIT), 0.0, loading)
    return limits | {"max_loading": np.where((loading > 0) & (loading < NO_LIMIT), loading / 100, np.inf)}


def _lines(tables: Tables, table: Table, kv: Array) -> dict[str, Array]:
    length, parallel = table.numbers("length_km", must="positive"), table.numbers("parallel", 1.0, "positive")
    r, x = physical(table, "r_ohm_per_km", kv), physical(table, "x_ohm_per_km", kv)
    table.refuse((r == 0) & (x == 0), "r_ohm_per_km and x_ohm_per_km are both zero: use a bus-bus switch instead")
    if tables.options.get("consider_line_temperature"):
        r = r * _warming(table)
    charging = 2j * np.pi * float(tables.net["f_hz"]) * physical(table, "c_nf_per_km", kv) * 1e-9
    y = (physical(table, "g_us_per_km", kv, 0.0) * 1e-6 + charging) * length * parallel * kv**2 / 2
    max_i = table.numbers("max_i_ka")
    table.refuse(max_i < 0, "max_i_ka must be a number of zero or more")
    rating = np.sqrt(3) * np.minimum(max_i, NO_LIMIT**2) * table.numbers("df", 1.0, "positive") * parallel
    kv_end = np.append(tables["bus"].numbers("vn_kv"), 1.0)[table.rows_of("to_bus", "bus")]
    z = (r + 1j * x) * length / parallel / kv**2
    return {"z": z, "y_start": y, "y_end": y, "rating_start": rating * kv, "rating_end": rating * kv_end}


def _warming(line: Table) -> Array:
    """The factor on the resistance at 20 °C. Without a column `alpha`, `runpp` takes that of aluminium and copper."""
    alpha = line.numbers("alpha", 0.0 if "alpha" in line else 0.004, "finite")
    return 1 + alpha * (line.numbers("temperature_degree_celsius", must="finite") - 20)


def line_resistance(line: Table) -> Array:
    """In ohm per km, at each line's temperature."""
    return line.numbers("r_ohm_per_km") * _warming(line)


def _impedances(tables: Tables, table: Table, kv: Array) -> dict[str, Array]:
    sn = table.numbers("sn_mva", must="positive")
    forth, back = (
        table.numbers(f"r{way}_pu", must="finite") + 1j * table.numbers(f"x{way}_pu", must="finite")
        for way in ("ft", "tf")
    )
    table.refuse((forth == 0) | (back == 0), "rft_pu and xft_pu, or rtf_pu and xtf_pu, are both zero")
    y_start, y_end = (
        table.numbers(f"g{end}_pu", 0.0, "finite") + 1j * table.numbers(f"b{end}_pu", 0.0, "finite") for end in "ft"
    )
    skew = np.conj(forth / np.where(back == 0, 1.0, back))
    return {"z": forth / sn, "y_start": y_start * sn, "y_end": y_end * sn, "skew": skew}


def _xwards(tables: Tables, table: Table, kv: Array) -> dict[str, Array]:
    z = table.numbers("r_ohm", must="finite") + 1j * table.numbers("x_ohm", must="finite")
    table.refuse(z == 0, "r_ohm and x_ohm are both zero")
    return {"z": z / kv**2}


def _switches(tables: Tables, table: Table, kv: Array) -> dict[str, Array]:
    direction = float(tables.options.get("switch_rx_ratio", 2)) + 1j
    return {"z": table.numbers("z_ohm", 0.0, "finite", where=False) / kv**2 * direction / abs(direction)}


_READERS = {"line": _lines, "impedance": _impedances, "xward": _xwards, "switch": _switches}
