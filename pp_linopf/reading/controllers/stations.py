"""`BinarySearchControl`, with the droop controller that moves its set point."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.controllers.laws import Law
from pp_linopf.grid.controllers.meters import Meter, SumMeter
from pp_linopf.grid.controllers.stations import DeadBandDroop, Station
from pp_linopf.reading.controllers.listing import Entry
from pp_linopf.reading.controllers.meters import Meters
from pp_linopf.reading.controllers.outputs import UNIT_COLUMNS, OutputList
from pp_linopf.reading.pandapower_version import pandapower_is_before

_LEAST_COS_PHI = 0.012
"""pandapower raises a smaller set point to this."""

_VM_SIZE = 0.1

_Terms = list[tuple[float, Meter]]


def _mode(entry: Entry) -> str:
    """Older controllers have a flag for voltage control in place of a mode."""
    if pandapower_is_before(3, 5):
        _refuse_what_older_releases_misread(entry)
    mode = entry.get("control_modus", entry.get("voltage_ctrl", False))
    return ("Q_ctrl", "V_ctrl")[int(mode)] if isinstance(mode, bool | np.bool_) else str(getattr(mode, "value", mode))


def _refuse_what_older_releases_misread(entry: Entry) -> None:
    """Before 3.5, any mode counts as `voltage_ctrl`, and without `bus_idx` the sum of the inputs is controlled."""
    flag = entry.get("voltage_ctrl", None)
    if isinstance(flag, str) or entry.get("control_modus", None) is not None:
        raise entry.refusal(
            "pandapower before 3.5 has no control modes, such as cos phi: upgrade it, or give voltage_ctrl as True or "
            "False"
        )
    reads_one_bus = entry.get("input_element") == "res_bus" and np.size(entry.get("input_element_index")) == 1
    if flag and entry.get("bus_idx", None) is None and not reads_one_bus:
        raise entry.refusal("voltage control needs bus_idx with pandapower before 3.5")


def read_station(entry: Entry, outputs: OutputList, meters: Meters, droops: list[Entry]) -> list[Law]:
    name, column = entry.get("output_element"), entry.get("output_variable")
    if (name, column) not in (("sgen", "q_mvar"), ("gen", "vm_pu")):
        raise entry.refusal(f"it sets {name}.{column}, and only sgen.q_mvar and gen.vm_pu can be followed")
    if len(droops) > 1:
        raise entry.refusal(f"controllers {droops[0].label} and {droops[1].label} both move its set point")
    rows = entry.rows(name, "output_element_index")
    on, supplied = outputs.are_followed(entry, name, rows), entry.tables[name].matters[rows]
    shares = entry.numbers("output_values_distribution", len(rows))[on]
    inputs = _Inputs(entry, meters)
    # One unit that is optimised would spoil the shares of all, so the whole controller is set aside with it.
    if (on != supplied).any() or not shares.sum() or not inputs.live.any():
        return []
    if droops and name == "gen" and _never_starts(entry, rows[on]):
        return []
    if (found := _error(entry, inputs, droops[0] if droops else None)) is None:
        return []
    terms, set_point, dead_band = found
    size = _VM_SIZE if UNIT_COLUMNS[name, column] == "vm" else _typical_mvar(outputs, rows[on])
    return [
        Station(
            **entry.timing,
            slots=outputs.add(entry, name, column, rows[on], size),
            meter=SumMeter(tuple(terms)),
            set_point=set_point,
            droop=dead_band,
            shares=shares / shares.sum(),
            tolerance=min(each.number("tol") for each in (entry, *droops)),
        )
    ]


def _never_starts(entry: Entry, rows: Array) -> bool:
    """A gen that already holds the controller's voltage looks converged to pandapower, whatever the droop says."""
    gens = entry.tables["gen"]
    at_bus = gens.raw("bus")[rows] == entry.get("bus_idx", None)
    if stuck := bool(
        (at_bus & (np.abs(gens.numbers("vm_pu")[rows] - entry.number("set_point")) < entry.number("tol"))).any()
    ):
        entry.tables.warnings.append(
            f"{entry.name}: its gen's vm_pu equals its set point, so runpp takes it for converged and never applies "
            "the droop, and neither does this. Change vm_pu a little to let the droop act"
        )
    return stuck


def _typical_mvar(outputs: OutputList, rows: Array) -> float:
    sizes = [np.abs(outputs.series("sgen", column, 0.0)[:, rows]).max() for column in ("sn_mva", "p_mw", "q_mvar")]
    return float(max(sizes)) or 1.0


class _Inputs:
    """The branches, or the bus, at which a station measures."""

    def __init__(self, entry: Entry, meters: Meters) -> None:
        self.entry, self.meters, self.table = entry, meters, str(entry.get("input_element"))
        table = entry.tables[self.table.removeprefix("res_")]
        self.rows = entry.rows(table.name, "input_element_index")
        self.live = (table.flags("closed", True) if table.name == "switch" else table.live)[self.rows]
        self.signs = entry.numbers("input_sign", len(self.rows), 1.0)
        self.columns = np.broadcast_to(np.atleast_1d(entry.get("input_variable")), self.rows.shape).tolist()

    def terms(self, weight: float, columns: list[str] | None = None) -> _Terms:
        each = zip(
            self.rows[self.live], self.signs[self.live], np.array(columns or self.columns)[self.live], strict=True
        )
        read = [(weight * sign, self.meters.of(self.entry, self.table, str(column), row)) for row, sign, column in each]
        return [(factor, meter) for factor, meter in read if meter is not None]

    def voltage(self) -> Meter | None:
        # Where a station names a bus in both ways, `bus_idx` counted before pandapower 3.5.
        input_counts = self.table == "res_bus" and not pandapower_is_before(3, 5)
        on_bus = input_counts or self.entry.get("bus_idx", None) is None
        return self.meters.voltage(self.entry.rows("bus", "input_element_index" if on_bus else "bus_idx")[0])


def _error(entry: Entry, inputs: _Inputs, droop: Entry | None) -> tuple[_Terms, float, DeadBandDroop | None] | None:
    """What is measured, and what that should be. None if the bus whose voltage counts is not supplied."""
    mode = _mode(entry)
    if mode.startswith("V_ctrl"):
        return (
            None if (voltage := inputs.voltage()) is None else (*_voltage_control(entry, inputs, voltage, droop), None)
        )
    if inputs.table == "res_bus":
        raise entry.refusal(f"mode {mode} needs the flow of a branch, but its input_element is res_bus")
    if mode.startswith("Q_ctrl"):
        return _q_control(entry, inputs, droop)
    if droop is not None or not mode.startswith(("PF_ctrl", "tan_phi_ctrl")):
        raise entry.refusal(f"mode {mode!r}{' with droop' * (droop is not None)} is not known")
    tan_phi = entry.number("set_point")
    if mode.startswith("PF_ctrl"):
        cos_phi = np.copysign(np.clip(abs(tan_phi), _LEAST_COS_PHI, 1.0), tan_phi)
        tan_phi = np.tan(np.arccos(cos_phi)) * (1.0 if mode == "PF_ctrl_ind" else -1.0)
    active = [column.replace("q", "p").replace("var", "w") for column in inputs.columns]
    mean = 1 / inputs.live.sum()
    return [*inputs.terms(mean), *inputs.terms(-tan_phi * mean, active)], 0.0, None


def _slope(droop: Entry) -> float:
    if not (slope := droop.number("q_droop_mvar")):
        raise droop.refusal("q_droop_mvar must not be zero")
    return slope


def _voltage_control(entry: Entry, inputs: _Inputs, voltage: Meter, droop: Entry | None) -> tuple[_Terms, float]:
    """The two droops differ in sign. Both read every input by the column of the first, as pandapower does."""
    if droop is None:
        return [(1.0, voltage)], entry.number("set_point")
    columns, slope = inputs.columns[:1] * len(inputs.rows), _slope(droop)
    if droop.kind == "DroopControl":
        name = "vm_set_pu_bsc" if pandapower_is_before(3, 5) else "vm_set_pu"
        set_point = droop.number(name, droop.get("vm_set_pu_bsc", None))
        return [(1.0, voltage), *inputs.terms(-1 / slope, columns)], set_point
    set_point = droop.number("vm_set_pu_bsc") + droop.number("q_set_mvar") / slope
    return [(1.0, voltage), *inputs.terms(1 / slope, columns)], set_point


def _q_control(entry: Entry, inputs: _Inputs, droop: Entry | None) -> tuple[_Terms, float, DeadBandDroop | None] | None:
    if droop is None:
        return inputs.terms(1.0), entry.number("set_point"), None
    if droop.kind != "DroopControl" or droop.get("lb_voltage") is None or droop.get("ub_voltage") is None:
        raise droop.refusal("Q control with droop needs a DroopControl with vm_set_lb and vm_set_ub")
    if (voltage := inputs.meters.voltage(droop.rows("bus", "bus_idx")[0])) is None:
        return None
    slope, (below, above) = droop.number("q_droop_mvar"), _droop_signs(entry)
    band = DeadBandDroop(
        voltage=voltage,
        low=droop.number("lb_voltage"),
        high=droop.number("ub_voltage"),
        slope_below=below * slope,
        slope_above=above * slope,
    )
    own = droop.get("q_set_mvar_bsc", None) is not None
    return inputs.terms(1.0), droop.number("q_set_mvar_bsc") if own else entry.number("set_point"), band


def _droop_signs(station: Entry) -> tuple[float, float]:
    """Which way the Q set point moves as the voltage leaves its band, below it and above it."""
    if pandapower_is_before(3, 3):  # There the station's first unit can turn both signs round.
        response = float(np.ravel(station.get("gen_Q_response", 1))[0])
        return response, -response
    return (-1.0, 1.0) if pandapower_is_before(3, 5) else (1.0, 1.0)
