"""One draw as rows and profiles of a net, and the fingerprint by which that net is known again."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.reading.additions import cells_of_new_unit, new_labels
from pp_linopf.reading.edits import Cells, Edits, edited, for_edited, with_profiles
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.rollout.draws import Draws
from pp_linopf.studies.rollout.forecast import Forecast

_OF_FINGERPRINT = {
    "bus": ("min_vm_pu", "max_vm_pu"),
    "ext_grid": ("vm_pu",),
    "load": ("bus", "p_mw", "q_mvar", "scaling"),
    "asymmetric_load": ("bus", "p_a_mw", "p_b_mw", "p_c_mw", "scaling"),
    "sgen": ("bus", "p_mw", "q_mvar", "scaling"),
    "storage": ("bus", "p_mw"),
    "line": ("r_ohm_per_km", "x_ohm_per_km", "length_km", "max_i_ka", "parallel", "max_loading_percent"),
    "trafo": ("sn_mva", "vk_percent", "tap_pos", "max_loading_percent"),
}


@dataclass(frozen=True)
class BuiltDraw:
    """The new units of the draw with this `number`, for the net in `tables`. Single-phase ones are asymmetric."""

    tables: Tables
    forecast: Forecast
    draws: Draws
    number: int

    @cached_property
    def units(self) -> list[tuple[str, int, Cells]]:
        """For each, its table, the number of its technology, and its row."""
        units, draw = [], np.array([self.number])
        for number, (name, technology) in enumerate(self.forecast.technologies.to_dict("index").items()):
            (has_unit,), (phases,) = self.draws.has_unit(number, draw), self.draws.phases_of(number, draw)
            for bus, phase in zip(self.draws.buses[has_unit].tolist(), phases[has_unit].tolist(), strict=True):
                table = self.tables[technology["element"] if phase < 0 else f"asymmetric_{technology['element']}"]
                on = "" if phase < 0 else f"_{'abc'[phase]}"
                cells = cells_of_new_unit(table.name, table.frame) | {"name": name, "bus": bus}
                # The limits of an idle unit are 0, which would hold this one to that if it were made controllable.
                cells = {column: own for column, own in cells.items() if not column.startswith(("min_", "max_"))}
                cells |= {f"p{on}_mw": technology["p_mw"], f"q{on}_mvar": technology["q_mvar"]}
                cells |= {} if technology["shape"] is None else {"profile": technology["shape"]}
                units.append((table.name, number, cells))
        return units

    @cached_property
    def edits(self) -> Edits:
        edits: Edits = {}
        for name in dict.fromkeys(own[0] for own in self.units):
            rows = [cells for table, _, cells in self.units if table == name]
            edits[name] = dict(zip(new_labels(self.tables[name].frame, len(rows)).tolist(), rows, strict=True))
        return edits

    def horizon(self, horizon: Horizon, shapes: Array) -> Horizon:
        """The net's own profiles and those of the new units. `shapes` is steps x technologies."""
        profiles: dict[tuple[str, str], dict[int, Array]] = {}
        rows = {name: self.tables[name].size for name in self.edits}
        for table, technology, cells in self.units:
            for column in (
                own for own in cells if own.endswith(("_mw", "_mvar")) and cells[own] and "profile" in cells
            ):
                profiles.setdefault((table, column), {})[rows[table]] = cells[column] * shapes[:, technology]
            rows[table] += 1
        grown = Tables(edited(self.tables, self.edits))
        return with_profiles(for_edited(horizon, self.tables, self.edits, {}), grown, profiles)


def fingerprint(tables: Tables, draws: Draws) -> str:
    """By which a net is known again when one of its draws is built. A file keeps about ten digits of each number."""
    arrays = [tables[name].numbers(column, 0.0) for name, columns in _OF_FINGERPRINT.items() for column in columns]
    arrays += [tables["switch"].flags("closed", True), *(tables[name].live for name in _OF_FINGERPRINT)]
    arrays += [draws.buses, draws.rank[:, 0], draws.counts]
    return hashlib.sha256(b"".join(np.asarray(own, np.float32).tobytes() for own in arrays)).hexdigest()[:16]
