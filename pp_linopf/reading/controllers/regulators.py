"""Controllers of tap changers and of switched shunts."""

from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.laws import Law
from pp_linopf.grid.controllers.regulators import ContinuousTaps, Stepping
from pp_linopf.reading.controllers.listing import Entry
from pp_linopf.reading.controllers.outputs import OutputList
from pp_linopf.reading.tables import Table

_WIDEST_RANGE_PERCENT = 60.0
"""A tap whose controller has `check_tap_bounds=False` is still stopped this far from neutral."""

_VM_SIZE = 0.1

_ANY_VM = (0.0, 3.0)
"""A band that is open on one side ends here, so that it has a middle."""


def read_tap_control(entry: Entry, outputs: OutputList) -> list[Law]:
    name, side = entry.get("element"), entry.get("side")
    if side not in {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}.get(name, ()):
        raise entry.refusal(f"side {side!r} of element {name!r} is no side of a transformer")
    table, ext_grids = entry.tables[name], entry.tables["ext_grid"]
    rows = entry.rows(name, "element_index")
    bus = table.rows_of(f"{side}_bus", "bus")[rows]
    if np.isin(bus, ext_grids.rows_of("bus", "bus")[ext_grids.live]).all():
        return []  # As in pandapower: no tap can move that voltage.
    on = outputs.are_followed(entry, name, rows) & (outputs.topology.bus_node[bus] >= 0)
    if not on.any():
        return []
    read = _stepping_taps if entry.kind == "DiscreteTapControl" else _continuous_taps
    return read(entry, outputs, table, rows, on, outputs.topology.bus_node[bus[on]])


def _per_vm(entry: Entry, table: Table, rows: Array) -> Array:
    """The change of tap position that lowers the voltage by 1 pu, by pandapower's rule for the direction."""
    percent, degree = table.numbers("tap_step_percent")[rows], table.numbers("tap_step_degree", 0.0)[rows]
    if not (np.abs(percent) > 0).all():
        raise entry.refusal(f"its {table.name} has no tap_step_percent, so the tap cannot move a voltage")
    sides = np.where(table.words("tap_side")[rows] == "hv", 1.0, -1.0) * (-1.0 if entry.get("side") == "hv" else 1.0)
    return sides * np.where(np.cos(np.deg2rad(degree)) < 0, -1.0, 1.0) * 100 / percent


def _stepping_taps(entry: Entry, outputs: OutputList, table: Table, rows: Array, on: Array, nodes: Array) -> list[Law]:
    edges = [entry.numbers(f"vm_{edge}_pu", len(rows), may_be_nan=True)[on] for edge in ("lower", "upper")]
    lower, upper = np.clip(edges, *_ANY_VM)
    if not (lower < upper).all():
        raise entry.refusal("vm_lower_pu must be a number below vm_upper_pu")
    rows = rows[on]
    per_vm = _per_vm(entry, table, rows)
    return [
        Stepping(
            **entry.timing,
            slots=outputs.add(entry, table.name, "tap_pos", rows, 1.0),
            nodes=nodes,
            edges=(
                outputs.add(None, table.name, "vm_lower_pu", rows, _VM_SIZE, given=lower),
                outputs.add(None, table.name, "vm_upper_pu", rows, _VM_SIZE, given=upper),
            ),
            increment=np.sign(per_vm),
            low=table.numbers("tap_min")[rows],
            high=table.numbers("tap_max")[rows],
            vm_per_move=1 / np.abs(per_vm),
        )
    ]


def _continuous_taps(
    entry: Entry, outputs: OutputList, table: Table, rows: Array, on: Array, nodes: Array
) -> list[Law]:
    set_points, tolerance = (entry.numbers(name, len(rows))[on] for name in ("vm_set_pu", "tol"))
    rows = rows[on]
    if table.flags("tap_dependency_table", False)[rows].any():
        raise entry.refusal("a tabulated tap has no values between its positions: use DiscreteTapControl")
    per_vm = _per_vm(entry, table, rows)
    low, high = table.numbers("tap_min")[rows], table.numbers("tap_max")[rows]
    if not entry.get("check_tap_bounds", True):
        low, high = table.numbers("tap_neutral")[rows] + np.outer([-1, 1], np.abs(per_vm)) * _WIDEST_RANGE_PERCENT / 100
    side = "mv" if entry.get("side") == "mv" else "lv"
    kv = entry.tables["bus"].numbers("vn_kv")
    rated = [table.numbers(f"vn_{end}_kv")[rows] / kv[table.rows_of(f"{end}_bus", "bus")[rows]] for end in (side, "hv")]
    per_vm = per_vm * rated[1] / rated[0]
    slots = outputs.add(entry, table.name, "tap_pos", rows, _VM_SIZE * np.abs(per_vm))
    held = outputs.add(None, table.name, "vm_set_pu", rows, _VM_SIZE, given=set_points)
    return [
        ContinuousTaps(
            **entry.timing,
            slots=slots[[tap]],
            node=int(node),
            set_points=held[[tap]],
            per_vm=per_vm[[tap]],
            low=low[[tap]],
            high=high[[tap]],
            tolerance=tolerance[[tap]],
        )
        for tap, node in enumerate(nodes)
    ]


def with_parallel_taps_joined(laws: list[Law]) -> list[Law]:
    """Continuous taps that hold the same voltage become one law."""
    others: list[Law] = []
    by_node: dict[tuple[int, tuple[float, ...]], ContinuousTaps] = {}
    for law in laws:
        if not isinstance(law, ContinuousTaps):
            others.append(law)
        elif (first := by_node.setdefault((law.node, law.levels), law)) is not law:
            names = ("slots", "set_points", "per_vm", "low", "high", "tolerance")
            joined = {name: np.append(getattr(first, name), getattr(law, name)) for name in names}
            by_node[law.node, law.levels] = replace(first, **joined)  # type: ignore[arg-type]
    return [*others, *by_node.values()]


def read_shunt_control(entry: Entry, outputs: OutputList) -> list[Law]:
    table, rows = entry.tables["shunt"], entry.rows("shunt", "shunt_index")
    nodes = outputs.topology.bus_node[entry.rows("bus", "controlled_bus")]
    if len(rows) != 1 or len(nodes) != 1:
        raise entry.refusal("it must have one shunt and one bus")
    if not outputs.are_followed(entry, "shunt", rows).all() or nodes[0] < 0:
        return []
    centre, half, increment = (entry.numbers(name, 1) for name in ("vm_set_pu", "tol", "increment"))
    increment = increment * np.sign(table.numbers("q_mvar", 0.0)[rows])
    if not increment.all():
        raise entry.refusal("its increment, or its shunt's q_mvar, is zero, so it would never move")
    bounded, resets = entry.get("check_step_bounds", True), bool(entry.get("reset_at_init", False))
    return [
        Stepping(
            **entry.timing,
            slots=outputs.add(entry, "shunt", "step", rows, 1.0, given=np.zeros(1) if resets else None, resets=resets),
            nodes=nodes,
            edges=(
                outputs.add(None, "shunt", "vm_lower_pu", rows, _VM_SIZE, given=centre - half),
                outputs.add(None, "shunt", "vm_upper_pu", rows, _VM_SIZE, given=centre + half),
            ),
            increment=increment,
            low=entry.numbers("step_min", 1) if bounded else np.array([-np.inf]),
            high=entry.numbers("step_max", 1) if bounded else np.array([np.inf]),
            vm_per_move=np.zeros(1),
        )
    ]
