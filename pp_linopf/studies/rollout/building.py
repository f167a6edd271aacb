"""One draw as rows and profiles of a net, and what it costs to reinforce the grid for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.engine.study import Study
from pp_linopf.errors import Infeasible, OutOfTime, collecting_warnings
from pp_linopf.reading.additions import cells_of_idle_unit, new_labels
from pp_linopf.reading.edits import Cells, Edits, edited, for_edited, with_profiles
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.reinforcement.catalogue import Offer
from pp_linopf.studies.reinforcement.cheapest import cheapest_plan
from pp_linopf.studies.reinforcement.necessity import causes
from pp_linopf.studies.rollout.draws import Draws
from pp_linopf.studies.rollout.forecast import Forecast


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
                cells = cells_of_idle_unit(table.name, table.frame) | {"name": name, "bus": bus, "type": "wye"}
                cells = {column: own for column, own in cells.items() if not column.startswith(("min_", "max_"))}
                cells |= {f"p{on}_mw": technology["p_mw"], f"q{on}_mvar": technology["q_mvar"]}
                cells |= {} if technology["shape"] is None else {"profile": technology["shape"]}
                cells |= {"controllable": False} if "controllable" in table.frame else {}
                cells |= {"current_source": True} if "current_source" in table.frame else {}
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


def costs_of(
    study: Study, horizon: Horizon, shapes: Array, offers: Sequence[Offer], built: Sequence[BuiltDraw]
) -> list[float]:
    """The least investment for each draw, from the net as it is today. It is infinite if no plan is found."""
    known: dict[bytes, float] = {}  # On a small grid, many draws are the same.
    keys = [repr([(table, own["name"], own["bus"]) for table, _, own in draw.units]).encode() for draw in built]
    for key, draw in zip(keys, built, strict=True):
        if key in known:
            continue
        try:
            with collecting_warnings():  # Those of the net were given when it was read.
                with_units = study.on_net(edited(draw.tables, draw.edits))
                report = cheapest_plan(with_units, draw.horizon(horizon, shapes), offers)
            known[key] = float(report.measures(causes(report.planner, report.plan))["cost_eur"].sum())
        except Infeasible:
            known[key] = np.inf
        if study.backend.out_of_time:  # The search may then have ended on a dearer plan.
            raise OutOfTime()
    return [known[key] for key in keys]
