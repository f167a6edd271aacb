"""`CharacteristicControl` and `VmSetTapControl`: a unit's power, or a tap controller's set point, along a curve."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.laws import Characteristic, Law
from pp_linopf.grid.controllers.meters import VM_WINDOW
from pp_linopf.reading.controllers.inverters import broken_line
from pp_linopf.reading.controllers.listing import TAP_CONTROLS, Entry, pandapower_class
from pp_linopf.reading.controllers.meters import Meters
from pp_linopf.reading.controllers.outputs import UNIT_COLUMNS, OutputList

_WINDOW = 1e-3
"""A small change of what is measured, as a share of the curve's width."""


def read_characteristic(entry: Entry, outputs: OutputList, meters: Meters, entries: list[Entry]) -> list[Law]:
    curve, width, height = _curve(entry)
    table, column = str(entry.get("input_element")), str(entry.get("input_variable"))
    name, written = entry.get("output_element"), entry.get("output_variable")
    if (name, written) == ("controller", "vm_set_pu"):
        targets = _set_points(entry, outputs, entries)
    elif (name, written) in UNIT_COLUMNS:
        targets = _units(entry, outputs, name, written, height)
    else:
        raise entry.refusal(
            f"it sets {name}.{written}, but only a unit's power or voltage and a tap controller's vm_set_pu can be "
            "followed"
        )
    rows = entry.rows(table.removeprefix("res_"), "input_element_index")
    if targets and len(rows) not in (1, len(targets)):
        raise entry.refusal(f"it has {len(rows)} inputs for {len(targets)} outputs")
    laws: list[Law] = []
    for row, target in zip(np.resize(rows, len(targets)), targets, strict=True):
        if target is not None and (meter := meters.of(entry, table, column, row)) is not None:
            laws.append(
                Characteristic(
                    **entry.timing,
                    slots=target[0],
                    meter=meter,
                    curve=curve,
                    shift=target[1],
                    window=VM_WINDOW if column == "vm_pu" else _WINDOW * width,
                    tolerance=entry.number("tol"),
                )
            )
    return laws


def _curve(entry: Entry) -> tuple[Callable[[Array], Any], float, float]:
    """The controller's characteristic, with the range of its x values and its largest absolute y value."""
    source = entry.tables["characteristic"].raw("object")[entry.rows("characteristic", "characteristic_index")[0]]
    kind = pandapower_class(source)
    if kind not in ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic"):
        raise entry.refusal(f"its curve is a {type(source).__name__}, whose law is not known")
    try:
        x, y = (np.asarray(values, float) for values in (source.x_vals, source.y_vals))
        x, y = (10**x, 10**y) if kind == "LogSplineCharacteristic" else (x, y)
        curve = broken_line(x, y) if kind == "Characteristic" else copy.deepcopy(source)  # A spline caches its fit.
        curve(x)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise entry.refusal(f"its characteristic cannot be read: {error}") from None
    return curve, float(np.ptp(x)) or 1.0, float(np.abs(y).max()) or 1.0


def _units(entry: Entry, outputs: OutputList, name: str, column: str, size: float) -> list[tuple[Array, Array] | None]:
    """For each element: its slot and no shift, or None if it is not followed."""
    rows = entry.rows(name, "output_element_index")
    return [
        (outputs.add(entry, name, column, rows[[item]], size), np.zeros(1)) if on else None
        for item, on in enumerate(outputs.are_followed(entry, name, rows))
    ]


def _set_points(entry: Entry, outputs: OutputList, entries: list[Entry]) -> list[tuple[Array, Array] | None]:
    """For each transformer of the tap controller: the slots that move, and how far each lies from the curve."""
    label = entry.tables["controller"].labels[entry.rows("controller", "output_element_index")[0]]
    tap = next((other for other in entries if other.label == label), None)
    if tap is None:  # It is out of service.
        return []
    if tap.kind not in TAP_CONTROLS:
        raise entry.refusal(f"it moves the set point of {tap.name}, but only that of a tap controller can be followed")
    name = tap.get("element")
    rows, has_band = tap.rows(name, "element_index"), tap.kind == "DiscreteTapControl"
    half = tap.numbers("vm_delta_pu", len(rows)) if has_band else np.zeros(len(rows))
    sides = {"vm_lower_pu": -1.0, "vm_upper_pu": 1.0} if has_band else {"vm_set_pu": 0.0}
    targets: list[tuple[Array, Array] | None] = []
    for row, width in zip(rows.tolist(), half, strict=True):
        slots = [slot for column in sides if (slot := outputs.find(name, column, row)) is not None]
        for slot in slots:
            outputs.hand_over(entry, slot)
        targets.append((np.array(slots), np.array(list(sides.values())) * width) if slots else None)
    return targets
