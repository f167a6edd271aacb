"""Everything that injects or consumes power at a bus, as Units."""

from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.elements import Curve, DcLines, Demand, Units, subset
from pp_linopf.reading.settings import CURTAILMENT_RULE
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.reading.topology import Topology

SIGNS = {
    "ext_grid": 1.0, "gen": 1.0, "sgen": 1.0, "asymmetric_sgen": 1.0,
    "load": -1.0, "storage": -1.0, "motor": -1.0, "ward": -1.0, "xward": -1.0, "asymmetric_load": -1.0,
}  # fmt: skip
"""The unit tables, with +1 where their results count generation as positive."""

_TIMED = {
    "p": 0.0, "q": 0.0, "vm": 1.0, "va": 0.0, "p_min": -np.inf, "p_max": np.inf, "q_min": -np.inf, "q_max": np.inf,
    "shedding_cost": np.nan, "shedding_floor": 0.0,
}  # fmt: skip
_STATIC = {
    "controllable": False, "regulates": False, "pinned": False, "slack": False, "s_max": np.inf, "cos_phi_min": 0.0,
    "vm_min": -np.inf, "vm_max": np.inf, "slack_weight": 0.0,
}  # fmt: skip


_ABSURD_MW = 1e8
"""Far beyond all the world's generation, so it is a wrong unit or a code for a missing value."""

NOT_DISPATCHED = "it cannot be dispatched in this study and stays fixed: set controllable to False to silence this"
_PLAUSIBLE_VM = (0.3, 2.0)


def voltage_setpoint(table: Table, column: str = "vm_pu") -> Array:
    vm = table.series(column, must="positive")
    low, high = _PLAUSIBLE_VM
    table.refuse((vm < low) | (vm > high), f"{column} must be in per unit, from {low:g} to {high:g}")
    return vm


def node_of(table: Table, topology: Topology, column: str = "bus") -> Array:
    """Each row's node, or -1 if it is out of service or not supplied."""
    return np.where(table.live, np.append(topology.bus_node, -1)[table.rows_of(column, "bus")], -1)


def make_units(element: str, sign: float, labels: Array, node: Array, **given: Any) -> Units:
    """The rows with a node, with neutral values for whatever is not given."""
    rows = np.flatnonzero(node >= 0)
    arrays: dict[str, Any] = {
        name: np.full((1, len(rows)), value) for name, value in _TIMED.items() if name not in given
    }
    arrays |= {name: np.full(len(rows), value) for name, value in _STATIC.items() if name not in given}
    taken = slice(None) if len(rows) == len(node) else rows
    arrays |= {name: value[..., taken] if isinstance(value, np.ndarray) else value for name, value in given.items()}
    return Units(element=element, sign=sign, labels=labels[rows], idle=labels[node < 0], node=node[rows], **arrays)


def _refuse_absurd_powers(table: Table, given: dict[str, Any]) -> None:
    """Refuse huge powers. A gen without Q limits would balance them, and all other flows would be lost in rounding."""
    for power, unit in (("p", "MW"), ("q", "Mvar")):
        values = given.get(power, np.zeros(0))
        if max(values.max(initial=0.0), -values.min(initial=0.0)) >= _ABSURD_MW:
            column = f"{power}{'s' * table.name.endswith('ward')}_{unit.lower()}"
            table.refuse(
                np.abs(values) >= _ABSURD_MW,
                f"its power, such as {column} times scaling, reaches {_ABSURD_MW:g} {unit}: "
                "check the unit, and look for a code that stands for a missing value",
            )


def read_units(
    tables: Tables, topology: Topology, optimise: bool, uses_set_points: bool = False
) -> tuple[dict[str, Units], DcLines | None]:
    """With `uses_set_points`, those of controllable units count too, as they do in a redispatch and in curtailment."""
    uses_set_points |= CURTAILMENT_RULE in tables.options
    units = {}
    for name, sign in SIGNS.items():
        table = tables[name]
        if not table.size:
            continue
        node = node_of(table, topology)
        given = _READERS[name](table)
        _refuse_absurd_powers(table, given)
        if name == "load":
            demand = subset(read_demand(tables, table), np.flatnonzero(node >= 0))
            given["demand"] = demand if demand.varies.any() else None
        if optimise and name in ("ext_grid", "gen", "sgen", "load", "storage"):
            given |= _controls(tables, table, node, given)
            if name != "sgen" and (name, "p_mw") in tables.overlay and not uses_set_points:
                profiled = ~np.isnan(tables.overlay[name, "p_mw"]) & given["controllable"]
                table.warn(profiled, "it is controllable, so its p_mw profile is ignored: profile its limits instead")
        elif optimise and "controllable" in table:
            table.warn(table.flags("controllable", False), NOT_DISPATCHED)
        units[name] = make_units(name, sign, table.labels, node, **given)
    xward = tables["xward"]
    if xward.size:
        node = np.where(node_of(xward, topology) >= 0, topology.end[topology.span["xward"]], -1)
        source = {"regulates": xward.live, "vm": voltage_setpoint(xward)}
        units["xward_source"] = make_units("xward_source", 1.0, xward.labels, node, **source)
    dc_lines = _dclines(tables["dcline"], topology, optimise, units) if tables["dcline"].size else None
    return {name: group for name, group in units.items() if len(group.node)}, dc_lines


def _scaled(table: Table) -> dict[str, Any]:
    scaling = table.series("scaling", 1.0, "finite")
    powers = {"p": table.series("p_mw", must="finite"), "q": table.series("q_mvar", must="finite")}
    return powers if (scaling == 1).all() else {name: power * scaling for name, power in powers.items()}


def _ext_grids(table: Table) -> dict[str, Any]:
    angles = bool(table.tables.options.get("calculate_voltage_angles", True))
    return {
        "regulates": table.live,
        "slack": table.live,
        "vm": voltage_setpoint(table),
        "va": np.deg2rad(table.series("va_degree", must="finite")) * angles,
        "slack_weight": table.numbers("slack_weight", 1.0, "finite"),
    }


def _gens(table: Table) -> dict[str, Any]:
    """A power flow reads the Q limits only to share Q among the gens of one bus."""
    q_min, q_max = table.span("min_q_mvar", "max_q_mvar", where=False)
    return {
        "p": table.series("p_mw", must="finite") * table.series("scaling", 1.0, "finite"),
        "regulates": table.live,
        "slack": table.flags("slack", False),
        "vm": voltage_setpoint(table),
        "slack_weight": table.numbers("slack_weight", 0.0, "finite"),
        "q_min": q_min,
        "q_max": q_max,
    }


def _motors(table: Table) -> dict[str, Any]:
    shaft = table.series("pn_mech_mw", must="finite") * table.series("loading_percent", must="finite")
    p = shaft * table.series("scaling", 1.0, "finite") / table.numbers("efficiency_percent", must="positive")
    cos_phi = table.numbers("cos_phi", must="positive")
    table.refuse(cos_phi > 1, "cos_phi must not exceed 1")
    return {"p": p, "q": np.abs(p) * np.sqrt(np.maximum(1 / cos_phi**2 - 1, 0.0))}


def _wards(table: Table) -> dict[str, Any]:
    return {"p": table.series("ps_mw", must="finite"), "q": table.series("qs_mvar", must="finite")}


def _asymmetric(table: Table) -> dict[str, Any]:
    scaling = table.series("scaling", 1.0, "finite")
    return {
        power: sum(table.series(f"{power}_{phase}_{unit}", must="finite") for phase in "abc") * scaling
        for power, unit in (("p", "mw"), ("q", "mvar"))
    }


_READERS = {
    "ext_grid": _ext_grids, "gen": _gens, "sgen": _scaled, "load": _scaled, "storage": _scaled, "motor": _motors,
    "ward": _wards, "xward": _wards, "asymmetric_load": _asymmetric, "asymmetric_sgen": _asymmetric,
}  # fmt: skip


def _controls(tables: Tables, table: Table, node: Array, given: dict[str, Any]) -> dict[str, Any]:
    """What may be dispatched, and within which limits."""
    name = table.name
    controllable = table.flags("controllable", name == "gen")
    free_p, free_q = controllable | given.get("slack", False), controllable | given.get("regulates", False)
    controls: dict[str, Any] = {"controllable": controllable}
    if name == "load" and "shedding_cost_eur_per_mw" in table:
        cost = table.series("shedding_cost_eur_per_mw")
        table.series("shedding_cost_eur_per_mw", 0.0, "not negative")
        table.refuse(controllable & ~np.isnan(cost), "set controllable or shedding_cost_eur_per_mw, not both")
        controls["shedding_cost"] = cost
    if name == "load" and "shedding_floor_mw" in table:
        floor = controls["shedding_floor"] = table.series("shedding_floor_mw", 0.0, "not negative")
        table.warn(
            (floor > 0).any(axis=0) & np.isnan(table.series("shedding_cost_eur_per_mw")).all(axis=0),
            "shedding_floor_mw has no effect without shedding_cost_eur_per_mw. A controllable load takes min_p_mw",
        )
    if not free_q.any():
        return controls
    p_min, p_max = table.span("min_p_mw", "max_p_mw", free_p)
    controls["q_min"], controls["q_max"] = table.span("min_q_mvar", "max_q_mvar", free_q)
    if name == "sgen" and (profiled := profiled_sgens(tables)) is not None:
        p_min, p_max = within_available(p_min, p_max, given["p"], profiled)
    controls["p_min"], controls["p_max"] = p_min, p_max
    if name == "storage":
        table.warn(
            controllable & (p_max <= 0).all(axis=0) & (p_min < 0) & (table.numbers("max_p_mw") <= 0),
            "max_p_mw is 0 or less, so it cannot charge. Raise it, as make_controllable(net, 'storage') does",
        )
    if name in ("sgen", "gen", "storage"):
        s_max, cos_phi = table.limit("max_s_mva")[0], table.numbers("min_cos_phi", 0.0)
        table.refuse(free_q & (s_max < 0), "max_s_mva must be a number of zero or more")
        table.refuse(free_q & ((cos_phi < 0) | (cos_phi > 1)), "min_cos_phi must be between 0 and 1")
        controls["s_max"], controls["cos_phi_min"] = np.where(free_q, s_max, np.inf), np.where(free_q, cos_phi, 0.0)
    if name == "gen":
        controls["vm_min"], controls["vm_max"] = (limit[0] for limit in table.span("min_vm_pu", "max_vm_pu"))
    if name in ("sgen", "gen"):
        curved = _has_curve(tables, table, free_q & (node >= 0))
        if curved.any():
            controls["curves"] = _curves(tables, table, curved, np.cumsum(node >= 0) - 1)
            curved = curved & ~table.idles
            controls["q_min"] = np.where(curved, -np.inf, controls["q_min"])
            controls["q_max"] = np.where(curved, np.inf, controls["q_max"])
    return controls


def within_available(p_min: Array, p_max: Array, available: Array, profiled: Array) -> tuple[Array, Array]:
    """The range of a generator that can give no more than its profile says."""
    p_max = np.where(profiled, np.minimum(p_max, available), p_max)
    return np.where(profiled, np.minimum(np.where(np.isfinite(p_min), p_min, 0.0), p_max), p_min), p_max


def voltage_source_limits(tables: Tables, table: Table, node: Array) -> dict[str, Any]:
    """The limits of ext_grids or gens, for a study in which they are not dispatched."""
    slack = table.live if table.name == "ext_grid" else table.flags("slack", False)
    limits = _controls(tables, table, node, {"slack": slack, "regulates": table.live})
    del limits["controllable"]
    return limits


def _has_curve(tables: Tables, table: Table, needs_limits: Array) -> Array:
    """A flag with no curve leaves the plain Q limits in force. `create_sgen` sets such flags on SimBench's nets."""
    flagged = table.flags("reactive_capability_curve", False) & needs_limits
    if not flagged.any():
        return flagged
    known = tables["q_capability_curve_table"].numbers("id_q_capability_curve")
    curved = flagged & np.isin(table.numbers("id_q_capability_characteristic"), known)
    table.warn(
        flagged & ~curved,
        "reactive_capability_curve is set, but id_q_capability_characteristic names no rows of "
        "net.q_capability_curve_table, so min_q_mvar and max_q_mvar apply. Add the curve, or set the flag to False",
    )
    return curved


def _curves(tables: Tables, table: Table, curved: Array, number: Array) -> tuple[Curve, ...]:
    source = tables["q_capability_curve_table"]
    ids, wanted = source.numbers("id_q_capability_curve"), table.numbers("id_q_capability_characteristic")
    used = np.isin(ids, wanted[curved])
    p, q_min, q_max = (source.numbers(name, must="finite", where=used) for name in ("p_mw", "q_min_mvar", "q_max_mvar"))
    source.refuse(used & (q_min > q_max), "q_min_mvar is above q_max_mvar: lower the one or raise the other")
    stepped = table.words("curve_style") == "constantYValue"
    table.warn(
        curved & stepped,
        "curve_style 'constantYValue' is read as straight lines, as runpp reads it: set it to 'straightLineYValues' "
        "to silence this",
    )
    curves, bad = [], np.zeros(table.size, bool)
    for row in np.flatnonzero(curved):
        rows = np.flatnonzero(ids == wanted[row])
        rows = rows[np.argsort(p[rows])]
        bad[row] = not np.diff(p[rows]).all()
        curves.append(Curve(unit=int(number[row]), p=p[rows], q_min=q_min[rows], q_max=q_max[rows]))
    table.refuse(
        bad, "id_q_capability_characteristic must name rows of net.q_capability_curve_table with distinct p_mw"
    )
    return tuple(curves)


def read_demand(tables: Tables, table: Table) -> Demand:
    arrays: dict[str, Array] = {}
    for power in "pq":
        z, i = (_zip_share(table, kind, power) for kind in "zi")
        if not tables.options.get("voltage_depend_loads", True):
            z, i = z * 0, i * 0
        exponent = table.numbers(f"exponent_{power}", 0.0, "finite")
        table.refuse(z + i > 1 + 1e-6, f"const_z_{power}_percent and const_i_{power}_percent add up to more than 100")
        table.refuse(np.abs(exponent) > 100, f"exponent_{power} must be a finite number of a realistic size")
        table.refuse((exponent != 0) & ((z != 0) | (i != 0)), f"set exponent_{power} or its ZIP percentages, not both")
        arrays |= {f"z_{power}": z, f"i_{power}": i, f"exponent_{power}": exponent}
    return Demand(**arrays)


def _zip_share(table: Table, kind: str, power: str) -> Array:
    """Up to pandapower 3.1, one column held the percentage for both P and Q."""
    column, older = f"const_{kind}_{power}_percent", f"const_{kind}_percent"
    share = table.numbers(column if column in table else older, 0.0, "finite") / 100
    if older in table and column in table:
        table.warn(
            (table.numbers(older, 0.0) != 0) & (share == 0),
            f"{older} is ignored, as in runpp: move it to const_{kind}_p_percent and const_{kind}_q_percent",
        )
    return share


def _dclines(table: Table, topology: Topology, optimise: bool, units: dict[str, Units]) -> DcLines:
    """Both ends count power into the line as positive, as `res_dcline` does."""
    start, end = node_of(table, topology, "from_bus"), node_of(table, topology, "to_bus")
    table.refuse((start < 0) != (end < 0), "only one end is supplied: take the line out of service")
    both = (start >= 0) & (end >= 0)
    p, most = table.series("p_mw", must="finite"), table.limit("max_p_mw")
    table.refuse((most < 0) & optimise, "max_p_mw must be a number of zero or more")
    controllable = table.flags("controllable", np.isfinite(table.series("max_p_mw")).all(axis=0)) & optimise
    loss = table.numbers("loss_mw", 0.0, "not negative")
    kept = 1 - table.numbers("loss_percent", 0.0, "not negative") / 100
    table.refuse(kept <= 0, "loss_percent must be below 100")
    kept = np.where(kept > 0, kept, 1.0)
    forward = (p > 0) | (p == 0) & controllable
    gain, offset = np.where(forward, kept, 1 / kept), np.where(forward, loss, loss / kept)
    p_from = np.where(forward, p, p * kept + loss)
    limits = {"p_min": np.where(forward, 0.0, loss - most * kept), "p_max": np.where(forward, most, loss)}
    for side, node, power, given in (("from", start, p_from, limits), ("to", end, offset - gain * p_from, {})):
        q_min, q_max = table.span(f"min_q_{side}_mvar", f"max_q_{side}_mvar", optimise)
        units[f"dcline_{side}"] = make_units(
            f"dcline_{side}", -1.0, table.labels, np.where(both, node, -1), p=power, controllable=controllable,
            regulates=both, vm=voltage_setpoint(table, f"vm_{side}_pu"), q_min=-q_max, q_max=-q_min, **given,
        )  # fmt: skip
    return DcLines(gain[:, both], offset[:, both])


def profiled_sgens(tables: Tables) -> Array | None:
    """Steps x sgens: where a profile of p_mw or of scaling says what is available. None if there is neither."""
    given = [~np.isnan(tables.overlay[key]) for key in (("sgen", "p_mw"), ("sgen", "scaling")) if key in tables.overlay]
    return given[0] | given[-1] if given else None
