"""All of a net's controllers, wired to the Grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import InvalidInput
from pp_linopf.grid.controllers.laws import Law
from pp_linopf.grid.controllers.regulators import ContinuousTaps, Stepping
from pp_linopf.grid.controllers.wiring import Controllers, Positioned, UnitOutputs, Wiring
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Branches, DiscreteControls, TapImpedance, subset
from pp_linopf.reading.controllers.characteristics import read_characteristic
from pp_linopf.reading.controllers.inverters import read_der_control, with_like_inverters_joined
from pp_linopf.reading.controllers.listing import CHARACTERISTICS, DROOPS, TAP_CONTROLS, Entry, entries_in_service
from pp_linopf.reading.controllers.meters import Meters
from pp_linopf.reading.controllers.outputs import UNIT_COLUMNS, OutputList
from pp_linopf.reading.controllers.regulators import read_shunt_control, read_tap_control, with_parallel_taps_joined
from pp_linopf.reading.controllers.stations import read_station
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import Topology

_SAFETY = 1.5
"""A safety factor on the estimates of how far a controller's output can move a voltage."""


class ControllerReader:
    """Reads in two passes: taps and banks must be known before the branches are read, and meters need the branches."""

    def __init__(self, tables: Tables, topology: Topology, dispatched: bool) -> None:
        self.tables, self.topology = tables, topology
        self.outputs = OutputList(tables, topology, dispatched)
        self.entries = entries_in_service(tables)
        self.laws: list[Law] = []
        self._read(TAP_CONTROLS, lambda entry: read_tap_control(entry, self.outputs))
        self._read(("DiscreteShuntController",), lambda entry: read_shunt_control(entry, self.outputs))

    def _read(self, kinds: tuple[str, ...], read: Callable[[Entry], list[Law]]) -> None:
        for entry in self.entries:
            if entry.kind in kinds:
                try:
                    self.laws += read(entry)
                except InvalidInput as error:
                    self.tables.errors.append(str(error))

    @property
    def moved(self) -> dict[str, Array]:
        """By table, the rows whose tap or step a controller moves."""
        columns = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
        return {
            name: np.isin(np.arange(self.tables[name].size), list(self.outputs.slots_of(name, column)))
            for name, column in columns.items()
        }

    def read_units(self, branches: Branches) -> None:
        outputs, meters = self.outputs, Meters(self.topology, branches)

        def droops_of(station: Entry) -> list[Entry]:
            droops = (entry for entry in self.entries if entry.kind in DROOPS)
            return [droop for droop in droops if droop.get("controller_idx") == station.label]

        self._read(("DERController",), lambda entry: read_der_control(entry, outputs))
        self._read(("BinarySearchControl",), lambda entry: read_station(entry, outputs, meters, droops_of(entry)))
        self._read(CHARACTERISTICS, lambda entry: read_characteristic(entry, outputs, meters, self.entries))
        outputs.warn_of_set_aside()

    def wired_to(self, grid: Grid) -> Grid:
        """The grid with its controllers. `grid` lists their taps and banks as free, which is undone here."""
        outputs = self.outputs
        laws = with_like_inverters_joined(with_parallel_taps_joined(self.laws))
        if not laws:
            return grid
        tap_slots, bank_slots = self._slots(grid.taps, "tap_pos"), self._slots(grid.banks, "step")
        continuous = np.isin(tap_slots, [slot for law in laws if isinstance(law, ContinuousTaps) for slot in law.slots])
        free = _some(grid.taps, grid.tap_impedances, tap_slots, tap_slots < 0)
        free_banks = _some(grid.banks, (), bank_slots, bank_slots < 0).devices
        units = self._unit_outputs(grid)
        wiring = Wiring(
            outputs=outputs.outputs,
            size=np.array(outputs.size),
            reach=self._reach(grid, laws),
            resets=np.array(outputs.resets),
            laws=laws,
            units=units,
            stepped_taps=_some(grid.taps, grid.tap_impedances, tap_slots, (tap_slots >= 0) & ~continuous),
            continuous_taps=_some(grid.taps, grid.tap_impedances, tap_slots, continuous),
            banks=_some(grid.banks, (), bank_slots, bank_slots >= 0),
        )
        if tabulated := [table.tap for table in wiring.continuous_taps.impedances]:
            names = wiring.names(wiring.continuous_taps.slots[tabulated])
            raise InvalidInput(f"{names}: its impedance depends on the tap, which needs DiscreteTapControl")
        given = np.column_stack(np.broadcast_arrays(*outputs.given))
        controllers = Controllers(wiring=wiring, given=given, scaling=self._scaling(units), start=self._start(given))
        shunts = {
            name: replace(part, controllable=part.controllable & np.isin(part.labels, free_banks.labels))
            for name, part in grid.shunts.items()
        }
        return replace(
            grid,
            taps=free.devices,
            tap_impedances=free.impedances,
            banks=free_banks,
            shunts=shunts,
            controllers=controllers,
        )

    def _start(self, given: Array) -> Array:
        """The outputs before the first step. A P with a controller's own profile starts at the table's value."""
        start = given[:1].copy()
        for slot, (output, row) in enumerate(zip(self.outputs.outputs, self.outputs.rows, strict=True)):
            if output.column == "p_mw" and not self.outputs.resets[slot]:
                start[0, slot] = self.tables[output.table].numbers("p_mw", given[0, slot])[row]
        return start

    def _slots(self, devices: DiscreteControls, column: str) -> Array:
        """The output slot of each tap or bank, or -1 for one without a controller."""
        rows = (self.tables[name].positions(devices.labels[[item]])[0] for item, name in enumerate(devices.element))
        slots = (self.outputs.find(name, column, row) for name, row in zip(devices.element, rows, strict=True))
        return np.array([-1 if slot is None else slot for slot in slots], np.intp)

    def _unit_outputs(self, grid: Grid) -> list[UnitOutputs]:
        found = []
        for (name, column), field in UNIT_COLUMNS.items():
            if slots := self.outputs.slots_of(name, column):
                number = np.full(self.tables[name].size, -1)
                number[self.tables[name].positions(grid.units[name].labels)] = np.arange(len(grid.units[name].labels))
                found.append(UnitOutputs(name, field, number[list(slots)], np.array(list(slots.values()))))
        return found

    def _scaling(self, units: list[UnitOutputs]) -> Array:
        rows = np.array(self.outputs.rows)
        parts = [
            (part.slots, self.outputs.series(part.table, "scaling", 1.0)[:, rows[part.slots]])
            for part in units
            if part.field != "vm"
        ]
        scaling = np.ones((max((len(values) for _, values in parts), default=1), len(rows)))
        for slots, values in parts:
            scaling[:, slots] = values
        return scaling

    def _reach(self, grid: Grid, laws: list[Law]) -> Array:
        """Bound the voltage sensitivity to each output. For a power, that is the impedance from node to source."""
        nodes = [node for law in laws if isinstance(law, Stepping) for node in law.nodes]
        impedance = grid.tree.along(np.abs(grid.branches.z[:1]), signed=False)[0, nodes].max(initial=0.0)
        columns = np.array([output.column for output in self.outputs.outputs])
        reach = spread(np.where(np.isin(columns, ("p_mw", "q_mvar")), impedance, 1.0), columns.shape)
        for law in laws:
            if isinstance(law, ContinuousTaps):
                reach[law.slots] = 1 / np.abs(law.per_vm)
        return _SAFETY * reach


def _some(devices: DiscreteControls, impedances: tuple[TapImpedance, ...], slots: Array, which: Array) -> Positioned:
    kept = np.flatnonzero(which)
    number = np.cumsum(which) - 1
    return Positioned(
        replace(subset(devices, kept), law=devices.law.take(kept)),
        slots[kept],
        tuple(replace(table, tap=int(number[table.tap])) for table in impedances if which[table.tap]),
    )
