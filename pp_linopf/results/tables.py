"""Operating points as the columns of pandapower's result tables, with `runpp`'s conventions for idle rows."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.grid.data import DiscreteControls
from pp_linopf.reading.branches import line_resistance
from pp_linopf.reading.network import UNSUPPORTED, Reading
from pp_linopf.reading.topology import BRANCH_TABLES
from pp_linopf.reading.units import SIGNS, node_of
from pp_linopf.results.points import OperatingPoints

Columns = dict[str, dict[str, Array]]
"""For each element table, its result columns as points x rows arrays."""

PHASES_KEY = "OPF_phases"
"""Set to 3 in the net while its latest result is in the `res_*_3ph` tables."""

OPTIONS_KEY = "OPF_options"
"""In the net while its latest result came from a call with power flow options of its own: those, as JSON text."""

MODEL_KEY = "model"
"""Under this key, the `attrs` of `res_bus` name the model that filled it."""

ELEMENTS = tuple(dict.fromkeys(("bus", *BRANCH_TABLES, *SIGNS, "shunt", "dcline", *UNSUPPORTED)))


def result_columns(reading: Reading, points: OperatingPoints, optimised: bool) -> Columns:
    """With `optimised`, prices and positions are added to the columns that `runpp` fills."""
    writer = _Writer(reading, points)
    writer.branches()
    writer.units()
    writer.switches()
    columns, tables, bus_node = writer.columns, reading.tables, reading.topology.bus_node
    demand = np.where(tables["bus"].live, writer.demand, complex(np.nan, np.nan))
    columns["bus"] = {
        "vm_pu": writer.vm[:, bus_node],
        "va_degree": writer.va[:, bus_node],
        "p_mw": demand.real,
        "q_mvar": demand.imag,
    }
    if optimised:
        price = _with_nan(points["price"])[:, bus_node]
        columns["bus"] |= {"lam_p": price.real, "lam_q": price.imag}
        for name, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
            if tables[name].size:
                controls, key = (reading.grid.banks, "banks") if name == "shunt" else (reading.grid.taps, "taps")
                columns[name][column] = writer.positions(name, column, controls, points[key])
    return columns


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


def _with_nan(values: Array) -> Array:
    """Append the column that node -1 reads."""
    return np.append(values, np.full((len(values), 1), np.nan * values.dtype.type(1)), axis=1)


class _Writer:
    def __init__(self, reading: Reading, points: OperatingPoints) -> None:
        self.reading, self.points, self.tables, self.topology = reading, points, reading.tables, reading.topology
        self.count = len(points)
        self.columns: Columns = {}
        self.vm = _with_nan(points["vm"])
        self.va = _with_nan(np.rad2deg(np.angle(np.exp(1j * points["va"]))))
        self.demand = np.zeros((self.count, self.tables["bus"].size), complex)
        topology = self.topology
        self.node = np.array([topology.start, topology.end])
        self.power = np.zeros((2, self.count, len(topology.start)), complex)
        self.power[:, :, topology.energised] = points["s_start"], points["s_end"]
        carried = np.abs(self.power) / self.vm[:, self.node].transpose(1, 0, 2)
        self.current = carried / (np.sqrt(3) * np.array([topology.kv_start, topology.kv_end]))[:, None]
        ratings = np.array([reading.all_branches.rating_start, reading.all_branches.rating_end])[:, None]
        self.loading = np.divide(100 * carried, ratings, out=np.full(carried.shape, np.inf), where=ratings != 0)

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
        for side, (end, span) in ends.items():
            columns[f"p_{side}_mw"], columns[f"q_{side}_mvar"] = (
                self.power[end, :, span].real,
                self.power[end, :, span].imag,
            )
        lost = np.sum([self.power[end, :, span] for end, span in ends.values()], axis=0)
        columns["pl_mw"], columns["ql_mvar"] = lost.real, lost.imag
        for side, (end, span) in ends.items():
            columns[f"i_{side}_ka"] = self.current[end, :, span]
        if name == "impedance":
            return
        if name == "line":
            columns["i_ka"] = np.maximum(columns["i_from_ka"], columns["i_to_ka"])
        for side, (end, span) in ends.items():
            node = self.node[end, span]
            columns[f"vm_{side}_pu"], columns[f"va_{side}_degree"] = self.vm[:, node], self.va[:, node]
        if star is not None:
            columns["va_internal_degree"], columns["vm_internal_pu"] = self.va[:, star], self.vm[:, star]
        columns["loading_percent"] = np.max([self.loading[end, :, span] for end, span in ends.values()], axis=0)
        if name == "line" and self.tables.options.get("consider_line_temperature"):
            columns["r_ohm_per_km"] = np.tile(line_resistance(self.tables["line"]), (self.count, 1))

    def _of_rows(self, key: str, on: Array) -> Array:
        power = np.zeros((self.count, len(on)), complex)
        if key in self.points.arrays:
            power[:, on] = self.points[key]
        return power

    def units(self) -> None:
        for name, sign in (SIGNS | {"shunt": -1.0}).items():
            table = self.tables[name]
            if not table.size:
                continue
            node = node_of(table, self.topology)
            on = node >= 0
            power = self._of_rows(name, on) + self._of_rows(f"shunt:{name}", on)
            if name == "xward":
                power += self.power[0, :, self.topology.span[name]]
            bus = table.rows_of("bus", "bus")
            self.demand -= sign * scatter(bus, power, self.demand.shape[1])
            columns = self.columns[name] = {"p_mw": power.real, "q_mvar": power.imag}
            if name == "gen":
                columns |= {"va_degree": np.nan_to_num(self.va[:, node]), "vm_pu": np.nan_to_num(self.vm[:, node])}
            elif name in ("shunt", "ward", "xward"):
                columns["vm_pu"] = np.nan_to_num(self.vm[:, self.topology.bus_node[bus]])
            if name == "xward":
                inner = self.node[1, self.topology.span[name]]
                columns |= {"va_internal_degree": self.va[:, inner], "vm_internal_pu": self.vm[:, inner]}
            if name == "storage" and "energy" in self.points.arrays:
                capacity = table.numbers("max_e_mwh")[on]
                columns["soc_percent"] = spread(table.numbers("soc_percent"), power.shape)
                columns["soc_percent"][:, on] = 100 * self.points["energy"] / np.where(capacity > 0, capacity, np.inf)
        if self.tables["dcline"].size:
            self._dclines()

    def _dclines(self) -> None:
        columns = self.columns["dcline"] = {}
        nodes = {side: node_of(self.tables["dcline"], self.topology, f"{side}_bus") for side in ("from", "to")}
        for side, node in nodes.items():
            power = self._of_rows(f"dcline_{side}", node >= 0)
            columns[f"p_{side}_mw"], columns[f"q_{side}_mvar"] = power.real, power.imag
        columns["pl_mw"] = columns["p_from_mw"] + columns["p_to_mw"]
        for side, node in nodes.items():
            columns[f"vm_{side}_pu"], columns[f"va_{side}_degree"] = (
                np.nan_to_num(self.vm[:, node]),
                np.nan_to_num(self.va[:, node]),
            )

    def switches(self) -> None:
        table, topology = self.tables["switch"], self.topology
        if not table.size:
            return
        kind, branch = table.words("et"), topology.switch_branch
        is_branch = (kind == "b") & table.flags("closed", None) & (table.numbers("z_ohm", 0.0) > 0)
        is_branch &= self.tables["bus"].live[table.rows_of("bus", "bus")]
        own_end = self.current[topology.switch_at_end.astype(np.intp), :, branch].T
        current = np.where(
            kind == "t", own_end, np.where((kind == "l") | is_branch, self.current[:, :, branch].max(axis=0), np.nan)
        )
        current = np.where(table.flags("closed", None), current, 0.0)
        start, end = np.where(is_branch, self.power[:, :, branch], complex(np.nan, np.nan))
        with np.errstate(divide="ignore", invalid="ignore"):
            loading = 100 * current / table.numbers("in_ka")
        self.columns["switch"] = {
            "i_ka": current, "loading_percent": loading,
            "p_from_mw": start.real, "q_from_mvar": start.imag, "p_to_mw": end.real, "q_to_mvar": end.imag,
        }  # fmt: skip

    def positions(self, name: str, column: str, controls: DiscreteControls, chosen: Array) -> Array:
        table = self.tables[name]
        positions = spread(table.series(column), (self.count, table.size))
        mine = controls.element == name
        if len(controls.place) and mine.any():
            positions[:, table.positions(controls.labels[mine])] = chosen[:, mine]
        return positions
