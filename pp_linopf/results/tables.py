"""Operating points as the columns of pandapower's result tables, with `runpp`'s conventions for idle rows.

A year has gigabytes of columns, of which a user reads a few. So each is computed when it is first read. By then the net
may have changed: whatever a column needs from the net's tables is taken at once.
"""

from collections.abc import Callable, MutableMapping
from functools import cached_property, partial, reduce

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, Deferred, scatter, spread
from pp_linopf.grid.elements import DiscreteControls
from pp_linopf.grid.points import CURRENTS, OUTPUTS, OperatingPoints
from pp_linopf.reading.elements.branches import line_resistance
from pp_linopf.reading.elements.units import SIGNS, node_of
from pp_linopf.reading.network import UNSUPPORTED, Case
from pp_linopf.reading.topology import BRANCH_TABLES
from pp_linopf.results.charging import hosted

Columns = dict[str, MutableMapping[str, Array]]
"""For each element table, its result columns as points x rows arrays."""

PHASES_KEY = "OPF_phases"
"""Set to 3 in the net while its latest result is in the `res_*_3ph` tables."""

OPTIONS_KEY = "OPF_options"
"""In the net while its latest result came from a call with power flow options of its own: those, as JSON text."""

MODEL_KEY = "model"
"""Under this key, the `attrs` of `res_bus` name the model that filled it."""

TABULATED = tuple(dict.fromkeys(("bus", *BRANCH_TABLES, *SIGNS, "shunt", "dcline")))
ELEMENTS = (*TABULATED, *UNSUPPORTED)


def result_columns(case: Case, points: OperatingPoints, optimised: bool) -> Columns:
    """The columns of `runpp`, with prices if `optimised`, and positions if `optimised` or controllers are followed."""
    writer = _Writer(case, points)
    writer.branches()
    writer.units()
    writer.switches()
    writer.buses()
    if optimised:
        writer.prices()
    if optimised or case.grid.controllers is not None:
        writer.positions()
    columns = {name: Deferred(own) for name, own in writer.columns.items()}
    # The columns refer to the writer. If it referred to them too, their points would wait for the garbage collector.
    del writer.columns, writer.injections
    return dict(columns)


def write_tables(net: pandapowerNet, columns: Columns, suffix: str, elements: tuple[str, ...]) -> None:
    """Replace the net's result tables by the first point."""
    for name in elements:
        key = f"res_{name}{suffix}"
        if name in columns:
            given = columns[name]
            if any(values.dtype == bool for values in given.values()):
                net[key] = pd.DataFrame({column: values[0] for column, values in given.items()}, net[name].index)
            else:
                block = np.array([values[0] for values in given.values()])
                net[key] = pd.DataFrame(block.T, net[name].index, _header(tuple(given)))
        elif name in net and (len(net[name].index) or len(getattr(net.get(key), "index", ()))):
            empty = net.get(f"_empty_{key}")
            net[key] = pd.DataFrame(np.nan, net[name].index, [] if empty is None else empty.columns)


_HEADERS: dict[tuple[str, ...], pd.Index] = {}


def _header(names: tuple[str, ...]) -> pd.Index:
    if names not in _HEADERS:
        _HEADERS[names] = pd.Index(names)
    return _HEADERS[names].view()


Column = Callable[[], Array]


def at_nodes(values: Array, node: Array) -> Array:
    """Node -1 is not supplied, and reads NaN."""
    taken = values.take(node, axis=1)
    taken[:, node < 0] = complex(np.nan, np.nan) if values.dtype.kind == "c" else np.nan
    return taken


def of_energised(values: Array, place: Array) -> Array:
    """For branches by their `place` among the energised ones. Those with -1 are not, and read zero."""
    if not values.shape[1]:
        return np.zeros((len(values), len(place), *values.shape[2:]), values.dtype)
    taken = values.take(place, axis=1)
    taken[:, place < 0] = 0.0
    return taken


def state_of_charge(points: OperatingPoints, on: Array, given: Array, capacity: Array) -> Array:
    """In percent. The storage units that are not `on` keep the `given` state of charge."""
    percent = spread(given, (len(points), len(on)))
    percent[:, on] = 100 * points["energy"] / np.where(capacity > 0, capacity, np.inf)[on]
    return percent


def once(compute: Column) -> Column:
    return partial(Deferred({"": compute}).__getitem__, "")


def parts(active: str, reactive: str, power: Column) -> dict[str, Column]:
    return {active: lambda: power().real, reactive: lambda: power().imag}


def _combined(how: Callable[[Array, Array], Array], first: Column, second: Column) -> Array:
    return how(first(), second())


class _Writer:
    """`columns` has a function for each column. A branch's `end` is 0 or 1, and `span` a table's branches."""

    def __init__(self, case: Case, points: OperatingPoints) -> None:
        self.case, self.points, self.tables, self.topology = case, points, case.tables, case.topology
        self.count = len(points)
        self.columns: dict[str, dict[str, Column]] = {}
        self.node = np.array([self.topology.start, self.topology.end])
        self.injections: list[tuple[Array, float, Column]] = []
        """For each table of units: their buses, their sign and their power."""
        self.place = np.full(len(self.topology.start), -1)
        self.place[self.topology.energised] = np.arange(len(self.topology.energised))

    @cached_property
    def degrees(self) -> Array:
        return np.rad2deg(np.angle(np.exp(1j * self.points["va"])))

    def vm(self, node: Array) -> Array:
        return at_nodes(self.points["vm"], node)

    def va(self, node: Array) -> Array:
        return at_nodes(self.degrees, node)

    def _voltages(self, suffix: str, node: Array, *, idle_is_zero: bool = False) -> dict[str, Column]:
        shown = np.nan_to_num if idle_is_zero else np.asarray
        return {f"vm{suffix}_pu": lambda: shown(self.vm(node)), f"va{suffix}_degree": lambda: shown(self.va(node))}

    def _of_branches(self, key: str, span: slice | Array) -> Array:
        return of_energised(self.points[key], self.place[span])

    def power(self, end: int, span: slice | Array) -> Array:
        return self._of_branches(("s_start", "s_end")[end], span)

    def carried(self, end: int, span: slice | Array) -> Array:
        """The current, as MVA at 1 pu."""
        node = self.node[end, span]
        if CURRENTS[end] not in self.points.arrays:
            return np.abs(self.power(end, span)) / self.vm(node)
        carried, idle = self._of_branches(CURRENTS[end], span), self.place[span] < 0
        carried[:, idle] = 0.0 * self.vm(node[idle])
        return carried

    def current(self, end: int, span: slice | Array) -> Array:
        return self.carried(end, span) / (np.sqrt(3) * (self.topology.kv_start, self.topology.kv_end)[end][span])

    def loading(self, ends: list[tuple[int, slice]]) -> Array:
        branches, highest = self.case.all_branches, None
        for end, span in ends:
            rating, loading = (branches.rating_start, branches.rating_end)[end][span], self.carried(end, span)
            loading *= 100 / np.where(rating != 0, rating, 1.0)
            loading[:, rating == 0] = np.inf
            highest = loading if highest is None else np.maximum(highest, loading, out=highest)
        assert highest is not None
        return highest

    def branches(self) -> None:
        for name, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv")), ("impedance", ("from", "to"))):
            if self.tables[name].size:
                span = self.topology.span[name]
                self._branch(name, {sides[0]: (0, span), sides[1]: (1, span)})
        size, first = self.tables["trafo3w"].size, self.topology.span["trafo3w"].start
        if size:
            hv, mv, lv = (slice(first + i * size, first + (i + 1) * size) for i in range(3))
            self._branch("trafo3w", {"hv": (0, hv), "mv": (1, mv), "lv": (1, lv)}, star=self.node[1, hv])

    def _branch(self, name: str, ends: dict[str, tuple[int, slice]], star: Array | None = None) -> None:
        columns = self.columns[name] = {}
        powers = {side: once(partial(self.power, *end)) for side, end in ends.items()}
        for side, power in powers.items():
            columns |= parts(f"p_{side}_mw", f"q_{side}_mvar", power)
        columns |= parts("pl_mw", "ql_mvar", once(lambda: np.sum([power() for power in powers.values()], axis=0)))
        columns |= {f"i_{side}_ka": once(partial(self.current, *end)) for side, end in ends.items()}
        if name == "impedance":
            return
        if name == "line":
            columns["i_ka"] = partial(_combined, np.maximum, columns["i_from_ka"], columns["i_to_ka"])
        for side, (end, span) in ends.items():
            columns |= self._voltages(f"_{side}", self.node[end, span])
        if star is not None:
            columns |= reversed(self._voltages("_internal", star).items())
        columns["loading_percent"] = partial(self.loading, list(ends.values()))
        if name == "line" and self.tables.options.get("consider_line_temperature"):
            columns["r_ohm_per_km"] = partial(np.tile, line_resistance(self.tables["line"]), (self.count, 1))

    def _unit_power(self, name: str, on: Array) -> Array:
        given = [self.points[key] for key in (name, f"shunt:{name}") if key in self.points.arrays]
        if given and on.all():
            power = reduce(np.add, given) + 0.0  # A copy, and with no -0.0 in it.
        else:
            power = np.zeros((self.count, len(on)), complex)
            power[:, on] = sum(given)
        if (vehicles := hosted(self.case, self.points, name)) is not None:
            power += vehicles.sum(axis=-1)
        return power + self.power(0, self.topology.span[name]) if name == "xward" else power

    def units(self) -> None:
        for name, sign in (SIGNS | {"shunt": -1.0}).items():
            table = self.tables[name]
            if not table.size:
                continue
            node, bus = node_of(table, self.topology), table.rows_of("bus", "bus")
            power = once(partial(self._unit_power, name, node >= 0))
            self.injections.append((bus, sign, power))
            columns = self.columns[name] = parts("p_mw", "q_mvar", power)
            if name == "gen":
                columns |= reversed(self._voltages("", node, idle_is_zero=True).items())
            elif name in ("shunt", "ward", "xward"):
                columns["vm_pu"] = self._voltages("", self.topology.bus_node[bus], idle_is_zero=True)["vm_pu"]
            if name == "xward":
                columns |= reversed(self._voltages("_internal", self.node[1, self.topology.span[name]]).items())
            if name == "storage" and "energy" in self.points.arrays:
                given = table.numbers("soc_percent"), table.numbers("max_e_mwh")
                columns["soc_percent"] = partial(state_of_charge, self.points, node >= 0, *given)
        if self.tables["dcline"].size:
            self._dclines()

    def _dclines(self) -> None:
        columns = self.columns["dcline"] = {}
        nodes = {side: node_of(self.tables["dcline"], self.topology, f"{side}_bus") for side in ("from", "to")}
        for side, node in nodes.items():
            columns |= parts(f"p_{side}_mw", f"q_{side}_mvar", partial(self._unit_power, f"dcline_{side}", node >= 0))
        columns["pl_mw"] = partial(_combined, np.add, columns["p_from_mw"], columns["p_to_mw"])
        for side, node in nodes.items():
            columns |= self._voltages(f"_{side}", node, idle_is_zero=True)

    def switches(self) -> None:
        table, branch = self.tables["switch"], self.topology.switch_branch
        if not table.size:
            return
        kind, closed, rating = table.words("et"), table.flags("closed", None), table.numbers("in_ka")
        is_branch = (kind == "b") & closed & (table.numbers("z_ohm", 0.0) > 0)
        is_branch &= self.tables["bus"].live[table.rows_of("bus", "bus")]

        @once
        def current() -> Array:
            start, end = self.current(0, branch), self.current(1, branch)
            of_branch = np.where((kind == "l") | is_branch, np.maximum(start, end), np.nan)
            own_end = np.where(self.topology.switch_at_end, end, start)
            return np.where(closed, np.where(kind == "t", own_end, of_branch), 0.0)

        def loading() -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                return 100 * current() / rating

        def power(end: int) -> Array:
            return np.where(is_branch, self.power(end, branch), complex(np.nan, np.nan))

        self.columns["switch"] = {"i_ka": current, "loading_percent": loading}
        for end, side in enumerate(("from", "to")):
            self.columns["switch"] |= parts(f"p_{side}_mw", f"q_{side}_mvar", once(partial(power, end)))

    def buses(self) -> None:
        live, injections = self.tables["bus"].live, self.injections

        @once
        def demand() -> Array:
            total = np.zeros((self.count, len(live)), complex)
            for bus, sign, power in injections:
                total -= sign * scatter(bus, power(), len(live))
            return np.where(live, total, complex(np.nan, np.nan))

        self.columns["bus"] = self._voltages("", self.topology.bus_node) | parts("p_mw", "q_mvar", demand)

    def prices(self) -> None:
        price = once(lambda: at_nodes(self.points["price"], self.topology.bus_node))
        self.columns["bus"] |= parts("lam_p", "lam_q", price)

    def positions(self) -> None:
        grid = self.case.grid
        for name, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
            if self.tables[name].size:
                controls, key = (grid.banks, "banks") if name == "shunt" else (grid.taps, "taps")
                self.columns[name][column] = self._positions(name, column, controls, self.points[key]).view

    def _positions(self, name: str, column: str, controls: DiscreteControls, chosen: Array) -> Array:
        table = self.tables[name]
        positions = spread(table.series(column), (self.count, table.size))
        mine = controls.element == name
        if len(controls.place) and mine.any():
            positions[:, table.positions(controls.labels[mine])] = chosen[:, mine]
        if (controllers := self.case.grid.controllers) is not None:
            for slot, output in enumerate(controllers.wiring.outputs):
                if (output.table, output.column) == (name, column):
                    positions[:, table.index.get_loc(output.label)] = self.points[OUTPUTS][:, slot]
        return positions
