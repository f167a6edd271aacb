"""From candidates to the rows that they change in the net, or add to it."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.reading.edits import Cells, Edits, for_edited, merged
from pp_linopf.reading.elements.taps import changer_types
from pp_linopf.reading.tables import STATE_COLUMNS, as_number
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.naming import as_name
from pp_linopf.results.plans import TERMINALS, built
from pp_linopf.studies.reinforcement.candidates import HALF_BAND, OPEN_POINT, CandidateMeasures, band_of
from pp_linopf.studies.reinforcement.catalogue import Offer, has_taps

_OF_TYPE = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
}
_OF_TYPE_IF_PRESENT = {
    "line": ("type", "q_mm2", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km", "endtemp_degree"),
    "trafo": (
        "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial", "id_characteristic_table",
        "leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv", "tap2_side", "tap2_pos", "tap2_changer_type",
    ),
}  # fmt: skip
"""Where the table has such a column, it gets the type's value or is emptied: the old value is the old equipment's."""

_TAP_COLUMNS = ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree")
_FLAGS_OF_OLD_TYPE = ("tap_dependency_table", "tap_dependent_impedance")
_LOADING_LIMITS = ("max_loading_percent", "max_loading_percent_nminus1", "max_loading_nminus1_percent")
_AMBIENT = ("temperature_degree_celsius", "alpha")
_FLOW_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")


@dataclass(frozen=True)
class BuiltNet:
    """A view of the net with the candidates `numbers` built."""

    numbers: frozenset[int]
    net: pandapowerNet
    edits: Edits
    builder: "Builder"

    def horizon(self, horizon: Horizon) -> Horizon:
        return for_edited(horizon, self.builder.tables, self.edits, self.builder.copies)


class Builder:
    """New rows get their labels as they are first needed, and then keep them for every plan.

    `labels` has them by table, site and part, and `copies` the old row that a parallel one is switched like.
    """

    def __init__(self, candidates: CandidateMeasures) -> None:
        self.candidates, self.tables = candidates, candidates.base.tables.variant({})
        self.labels: dict[tuple[str, int, Any], int] = {}
        self.site_of: dict[tuple[str, Any], int] = {}
        self.copies: dict[tuple[str, Any], Any] = {}
        self._next: dict[str, int] = {}
        self._edits: dict[int, Edits] = {}
        self._controllers: dict[Any, Cells] = {}
        switch, line = self.tables["switch"], self.tables["line"]
        self._marks_switchable = any(table.flags("controllable", False).any() for table in (switch, line))
        self._switches_of: dict[tuple[str, Any], list[int]] = {}
        for row, (kind, label) in enumerate(zip(switch.words("et"), switch.raw("element").tolist(), strict=True)):
            self._switches_of.setdefault((kind, label), []).append(row)

    def build(self, numbers: Iterable[int], further: Edits | None = None) -> BuiltNet:
        edits = merged(self.edits(numbers := frozenset(numbers)), further or {})
        return BuiltNet(numbers, built(self.tables, edits, self._controllers), edits, self)

    def site_of_branch(self, name: tuple[str, Any]) -> int | None:
        """Of a line or a transformer, whether old or new."""
        table, label = name
        if name in self.site_of or table not in self.candidates.first_site:
            return self.site_of.get(name)
        return int(self.candidates.first_site[table] + self.tables[table].index.get_loc(label))

    def edits(self, numbers: Iterable[int]) -> Edits:
        edits = merged(*map(self.edits_of, sorted(numbers)))
        for (name, label), old in self.copies.items():  # A moved open point switches a parallel circuit along.
            if label in (rows := edits.get(name, {})) and old in rows:
                rows[label] = rows[label] | {
                    column: rows[old][column] for column in STATE_COLUMNS if column in rows[old]
                }
        return {name: dict(sorted(rows.items())) for name, rows in edits.items()}

    def edits_of(self, number: int) -> Edits:
        if number not in self._edits:
            self._edits[number] = self._made(number)
        return self._edits[number]

    def _made(self, number: int) -> Edits:
        candidates = self.candidates
        site, measure = int(candidates.site[number]), candidates.measure[number]
        row, switched = int(candidates.row[site]), self._switched(number)
        if measure == OPEN_POINT:
            return switched
        offer = candidates.offers[candidates.offer[number]]
        if measure == "capacitor":
            return self._capacitor(site, row, offer)
        if measure == "tap_changer":
            return merged(
                *(
                    self._tap_changer(site, own, offer, candidates.set_point[number])
                    for own in candidates.on_same_busbar(row)
                )
            )
        if measure == "split_feeder":
            return self._split(site, row, offer, candidates.length_km[number])
        if measure == "new_line":
            return merged(self._on_route(site, row, offer, candidates.is_tie[number]), switched)
        return self._replaced(row, offer) if measure.startswith("replace") else self._parallel(site, row, offer)

    def _label(self, name: str, site: int, part: Any = None) -> int:
        if (name, site, part) not in self.labels:
            table = self.tables[name]
            label = self._next.get(name, int(table.labels.max()) + 1 if table.size else 0)
            self.labels[name, site, part], self.site_of[name, label], self._next[name] = label, site, label + 1
        return self.labels[name, site, part]

    def _cells(self, name: str, row: int, columns: Iterable[str]) -> Cells:
        table = self.tables[name]
        cells = {column: table.raw(column)[row] for column in columns if column in table}
        return {column: None if value is pd.NA else value for column, value in cells.items()}

    def _changed(self, name: str, row: int, cells: Cells) -> Edits:
        return {name: {int(self.tables[name].labels[row]): self._cells(name, row, TERMINALS[name]) | cells}}

    def _name(self, name: str, row: int) -> str:
        table = self.tables[name]
        return as_name(table.raw("name")[row]) or f"{name} {table.labels[row]}"

    def of_type(self, offer: Offer, old: int | None, count: int) -> Cells:
        """The cells that the offer's standard type decides, for equipment that takes after the row `old`."""
        table, data = self.tables[offer.element], offer.data
        cells = {"std_type": offer.std_type, "parallel": count} | {
            key: float(data[key]) for key in _OF_TYPE[table.name]
        }
        cells |= {key: data.get(key) for key in _OF_TYPE_IF_PRESENT[table.name] if key in table}
        if table.name == "trafo":
            assert old is not None
            cells |= self._taps(data, old) | {flag: False for flag in _FLAGS_OF_OLD_TYPE if flag in table}
        else:
            cells |= {"g_us_per_km": float(data.get("g_us_per_km", 0.0))}
            cells |= {"alpha": data["alpha"]} if "alpha" in data and "alpha" in table else {}
        if old is not None and as_number(table.raw("max_s_mva")[old]) > 0:
            kv = self.tables["bus"].raw("vn_kv")[table.rows_of(TERMINALS[table.name][0], "bus")[old]]
            rating = data["sn_mva"] if table.name == "trafo" else np.sqrt(3) * as_number(kv) * data["max_i_ka"]
            cells["max_s_mva"] = float(rating * count)
        return cells

    def _taps(self, data: Mapping[str, Any], old: int) -> Cells:
        """The new tap stands where it comes nearest to what the old one did to the voltage."""
        if not has_taps(data):
            return {key: None for key in (*_TAP_COLUMNS, "tap_pos", "tap_changer_type") if key in self.tables["trafo"]}
        table, rise = self.tables["trafo"], 0.0
        if changer_types(table, "tap")[old] == "Ratio":
            position, neutral, step = (table.numbers(f"tap_{name}")[old] for name in ("pos", "neutral", "step_percent"))
            rise = np.nan_to_num((position - neutral) * step) * (
                1 if table.words("tap_side")[old] == data["tap_side"] else -1
            )
        position = np.clip(
            data["tap_neutral"] + np.round(rise / data["tap_step_percent"]), data["tap_min"], data["tap_max"]
        )
        cells = {key: data.get(key) for key in _TAP_COLUMNS}
        return cells | {"tap_pos": float(position), "tap_changer_type": data.get("tap_changer_type") or "Ratio"}

    def _replaced(self, row: int, offer: Offer) -> Edits:
        return self._changed(offer.element, row, self.of_type(offer, row, offer.count))

    def _parallel(self, site: int, row: int, offer: Offer) -> Edits:
        name, table, switch = offer.element, self.tables[offer.element], self.tables["switch"]
        label, old = self._label(name, site, "parallel"), int(table.labels[row])
        self.copies[name, label] = old
        cells = self._cells(name, row, table.frame.columns.difference(_FLOW_LIMITS, sort=False))
        edits = {
            name: {label: cells | self.of_type(offer, row, offer.count) | {"name": f"{self._name(name, row)} parallel"}}
        }
        for own in self._switches_of.get(({"line": "l", "trafo": "t"}[name], old), ()):
            self.copies["switch", new := self._label("switch", site, own)] = int(switch.labels[own])
            cells = self._cells("switch", own, switch.frame.columns)
            edits.setdefault("switch", {})[new] = cells | {
                "element": label,
                "name": f"{self._name('switch', own)} parallel",
            }
        if name == "trafo" and (band := band_of(self.candidates.tap_controllers.get(old))) is not None:
            edits |= self._controller(site, label, *band)
        return edits

    def _controller(self, site: int, trafo: int, lower: float, upper: float) -> Edits:
        cells = {"element_index": trafo, "vm_lower_pu": round(lower, 6), "vm_upper_pu": round(upper, 6)}
        return {"controller": {self._label("controller", site, trafo): cells}}

    def _tap_changer(self, site: int, row: int, offer: Offer, set_point: float) -> Edits:
        half = HALF_BAND * abs(offer.data["tap_step_percent"]) / 100
        label, on_load = (
            int(self.tables["trafo"].labels[row]),
            dict.fromkeys(self._cells("trafo", row, ["fixed_over_time"]), False),
        )
        cells = self.of_type(offer, row, offer.count) | on_load
        return self._changed("trafo", row, cells) | self._controller(
            site, label, float(set_point - half), float(set_point + half)
        )

    def _capacitor(self, site: int, row: int, offer: Offer) -> Edits:
        bus = self.tables["bus"]
        cells = {"bus": int(bus.labels[row]), "name": f"capacitor at {self._name('bus', row)}", "q_mvar": -offer.q_mvar}
        cells |= {"p_mw": 0.0, "vn_kv": as_number(bus.raw("vn_kv")[row]), "step": offer.count, "max_step": offer.count}
        return {"shunt": {self._label("shunt", site): cells | {"step_dependency_table": False, "in_service": True}}}

    def _split(self, site: int, row: int, offer: Offer, length_km: float) -> Edits:
        buses = self.candidates.paths.buses_to(row)
        new = self._new_line(
            site, buses, length_km, offer, row, f"split to {self._name('bus', buses[-1])}", is_open=False
        )
        free = {"controllable": True} if self._marks_switchable else {}
        label, switch = int(self.tables["line"].labels[row]), self.tables["switch"]
        if not switch.size:
            return merged(new, self._changed("line", row, {"in_service": False} | free))
        if present := self._switches_of.get(("l", label)):
            nearest = max(present, key=lambda own: switch.rows_of("bus", "bus")[own] == buses[-1])
            return merged(new, self._changed("switch", nearest, {"closed": False} | free))
        return merged(new, self._new_switch(site, "opened", buses[-1], label, self._name("line", row), closed=False))

    def _on_route(self, site: int, row: int, offer: Offer, is_open: bool) -> Edits:
        route, line = self.candidates.routes.iloc[row], self.tables["line"]
        buses = [int(route["start"]), int(route["end"])]
        touching = np.flatnonzero(
            np.isin(line.rows_of("from_bus", "bus"), buses) | np.isin(line.rows_of("to_bus", "bus"), buses)
        )
        name = "new line {} to {}".format(*(self._name("bus", own) for own in buses))
        return self._new_line(
            site, buses, route["length_km"], offer, int(touching[0]) if len(touching) else None, name, is_open
        )

    def _new_line(
        self, site: int, buses: list[int], length_km: float, offer: Offer, like: int | None, name: str, is_open: bool
    ) -> Edits:
        """It takes its limits from the line `like`.

        A net without switches gets none, since its lines stand for them.
        """
        bus, label, has_switches = self.tables["bus"], self._label("line", site), self.tables["switch"].size > 0
        cells: Cells = {"name": name, "from_bus": int(bus.labels[buses[0]]), "to_bus": int(bus.labels[buses[-1]])}
        cells |= {"length_km": float(length_km), "df": 1.0, "in_service": has_switches or not is_open}
        cells |= (
            {"max_loading_percent": 100.0} if like is None else self._cells("line", like, _LOADING_LIMITS + _AMBIENT)
        )
        cells |= self.of_type(offer, like, offer.count) | self._geodata(buses)
        if not has_switches:
            is_marked = "controllable" in self.tables["line"]
            return {"line": {label: cells | ({"controllable": self._marks_switchable or None} if is_marked else {})}}
        ends = (("from", buses[0], True), ("to", buses[-1], not is_open))
        return merged(
            {"line": {label: cells}},
            *(self._new_switch(site, end, at, label, name, closed) for end, at, closed in ends),
        )

    def _new_switch(self, site: int, part: str, bus: int, line: int, name: str, closed: bool) -> Edits:
        cells: Cells = {"bus": int(self.tables["bus"].labels[bus]), "element": line, "et": "l", "type": "LBS"}
        cells |= {"closed": bool(closed), "name": f"{name}, at {self._name('bus', bus)}", "z_ohm": 0.0}
        if self._marks_switchable or "controllable" in self.tables["switch"]:
            cells["controllable"] = self._marks_switchable or None  # Where nothing is marked, False would lock it.
        return {"switch": {self._label("switch", site, part): cells}}

    def _geodata(self, buses: list[int]) -> Cells:
        with suppress(TypeError, ValueError, KeyError):  # The net has none, or not for these buses.
            points = [json.loads(self.tables["bus"].raw("geo")[row])["coordinates"] for row in buses]
            return {"geo": json.dumps({"coordinates": points, "type": "LineString"})}
        return {}

    def operations(self, number: int) -> list[tuple[str, Any, bool]]:
        """The switches and lines that a candidate's open point opens and closes."""
        candidates, gear = self.candidates, self.candidates.gear
        if gear is None or candidates.opens[number] < 0:
            return []
        conducts = gear.to_close == 0
        conducts[candidates.opens[number]] = False
        if candidates.measure[number] == OPEN_POINT:
            conducts[candidates.row[candidates.site[number]]] = True
        return gear.changes(conducts)

    def _switched(self, number: int) -> Edits:
        return merged(
            *(
                self._changed(
                    name,
                    self.tables[name].index.get_loc(label),
                    {"closed" if name == "switch" else "in_service": closed},
                )
                for name, label, closed in self.operations(number)
            )
        )
