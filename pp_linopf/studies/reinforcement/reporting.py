"""A plan as the tables of its result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.engine.parts import Blocks
from pp_linopf.errors import VIOLATION_COLUMNS, collecting_warnings, listed, warn
from pp_linopf.reading.edits import Edits
from pp_linopf.reading.tables import STATE_COLUMNS
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.results.joining import joined_records, with_labels
from pp_linopf.results.plans import TOGETHER, edits_table, name_of_measure
from pp_linopf.results.record import ResultTables
from pp_linopf.studies.pf_series.run import power_flow_series
from pp_linopf.studies.pf_series.violations import with_step_labels
from pp_linopf.studies.reinforcement.building import Builder
from pp_linopf.studies.reinforcement.candidates import OPEN_POINT
from pp_linopf.studies.reinforcement.necessity import Cause
from pp_linopf.studies.reinforcement.planner import Planner, Unmet
from pp_linopf.studies.reinforcement.plans import Plan, built_by
from pp_linopf.studies.reinforcement.whole_horizon import read_curtailed

MEASURE_COLUMNS = {
    "measure": object, "element": object, "index": object, "std_type": object, "count": np.int64, "length_km": float,
    "cost_eur": float, "year": object, "limit_element": object, "limit_index": object, "limit": object, "step": object,
    "outage": object, "new_index": object, "is_tie": bool, "vm_set_pu": float, "q_mvar": float, "closed_index": object,
}  # fmt: skip


class Report:
    """The search has labelled the new rows of all the plans that it tried.

    Here they are labelled anew, without gaps.
    """

    def __init__(self, planner: Planner, plan: Plan, years: list[int], has_profiles: bool) -> None:
        self.planner, self.plan, self.years, self.has_profiles = planner, plan, years, has_profiles
        self.candidates, self.builder = planner.candidates, Builder(planner.candidates)
        self.order = sorted(plan, key=lambda own: (own[1], self.candidates.site[own[0]]))
        for number, _ in self.order:
            self.builder.edits_of(number)
        searched = planner.problem.builder.labels
        self._new_labels = {
            (key[0], searched[key]): label for key, label in self.builder.labels.items() if key in searched
        }

    def label(self, element: Any, label: Any) -> Any:
        return self._new_labels.get((element, label), label.item() if isinstance(label, np.generic) else label)

    def year(self, stage: int) -> int | None:
        return self.years[stage] if self.years else None

    def step(self, stage: int, number: int | None) -> Any:
        steps = self.planner.stages[stage].horizon.steps
        return None if number is None or not self.has_profiles else steps[[number]].tolist()[0]

    def measures(self, causes: dict[tuple[int, int], Cause | None]) -> pd.DataFrame:
        rows = [
            {"year": self.year(stage), "count": 1, "cost_eur": 0.0, "is_tie": False}
            | self._cause(stage, causes.get((number, stage)))
            | own
            for number, stage in self.order
            for own in self._rows_of(number)
        ]
        columns = {
            name: pd.Series([row.get(name, np.nan if kind is float else None) for row in rows], dtype=kind)
            for name, kind in MEASURE_COLUMNS.items()
        }
        table = pd.DataFrame(columns)
        return table.astype({"year": np.int64}) if self.years else table

    def _cause(self, stage: int, cause: Cause | None) -> dict[str, Any]:
        economics = self.planner.economics
        if economics.has_yearly_costs and (cause is None or cause.excess < 0):  # No limit would break without it.
            return {"limit": "losses" if economics.loss_eur_per_mwh else "curtailment"}
        if cause is None:
            return {}
        outage = cause.outage and (cause.outage[0], self.label(*cause.outage))
        # Without the measure there is no parallel circuit, so its rating is that of the old one.
        label = self.planner.problem.builder.copies.get((cause.element, cause.label), cause.label)
        limit = {"limit_element": cause.element, "limit_index": self.label(cause.element, label), "limit": cause.limit}
        return limit | {"step": self.step(stage, cause.step), "outage": outage}

    def _rows_of(self, number: int) -> list[dict[str, Any]]:
        candidates, tables, site = self.candidates, self.builder.tables, int(self.candidates.site[number])
        measure, row, rows = candidates.measure[number], candidates.row[site], []
        if measure != OPEN_POINT:
            offer = candidates.offers[candidates.offer[number]]
            element, own = (
                ("bus", candidates.paths.far_bus[row]) if measure == "split_feeder" else (candidates.element[site], row)
            )
            new = next(
                (label for (name, at, _), label in self.builder.labels.items() if (name, at) == (offer.element, site)),
                None,
            )
            rows = [
                {
                    "measure": measure,
                    "element": element,
                    "std_type": offer.std_type,
                    "count": offer.count,
                    "new_index": new,
                }
                | {
                    "index": (candidates.routes.index if element == "route" else tables[element].index)[
                        [each]
                    ].tolist()[0]
                }
                | {"length_km": candidates.length_km[number], "cost_eur": cost, "is_tie": candidates.is_tie[number]}
                | {
                    "vm_set_pu": candidates.set_point[number],
                    "q_mvar": offer.q_mvar if measure == "capacitor" else np.nan,
                }
                for each, cost in self._elements(number, own)
            ]
        if operations := self.builder.operations(number):
            element, opened = next((name, label) for name, label, closed in operations if not closed)
            closed = next((int(label) for _, label, closed in operations if closed), None)
            rows.append({"measure": OPEN_POINT, "element": element, "index": int(opened), "closed_index": closed})
        return rows

    def _elements(self, number: int, row: int) -> list[tuple[int, float]]:
        """The rows that a candidate is about, with their shares of its cost. Only a tap changer has several."""
        if self.candidates.measure[number] != "tap_changer":
            return [(row, self.candidates.cost[number])]
        rows, cost = self.candidates.on_same_busbar(row), self.candidates.offers[self.candidates.offer[number]].cost_eur
        return list(zip(rows.tolist(), cost * self.candidates.factor("trafo")[rows], strict=True))

    def edits(self) -> pd.DataFrame:
        parts = []
        for number, stage in self.order:
            own, rows = self.builder.edits_of(number), self._rows_of(number)
            measure = TOGETHER.join(name_of_measure(row["measure"], row["element"], row["index"]) for row in rows)
            parts.append((measure, self.year(stage), self._with_circuits_beside(own, stage)))
        return edits_table(parts, self.builder.tables)

    def _with_circuits_beside(self, own: Edits, stage: int) -> Edits:
        """As they stand at that stage, where a parallel circuit is switched as its old one is."""
        if not any(self.candidates.opens[number] >= 0 for number, _ in self.order):
            return own
        standing = self.builder.edits(built_by(self.plan, stage))
        found = {
            name: {
                label: standing[name][label] if (name, label) in self.builder.copies else cells
                for label, cells in rows.items()
            }
            for name, rows in own.items()
        }
        for (name, label), old in self.builder.copies.items():
            if label in standing.get(name, ()) and any(
                column in own.get(name, {}).get(old, ()) for column in STATE_COLUMNS
            ):
                found[name][label] = standing[name][label]
        return found

    def warn_of_circuits_that_need_profiles(self) -> None:
        """In the plan a parallel circuit is switched with its old one, but the user's profiles do not know it."""
        tables, lacking = self.builder.tables, dict[str, None]()
        for stage in self.planner.stages:
            switched = {key: own[0] for key, own in stage.horizon.overlay_at(0).items() if key[1] in STATE_COLUMNS}
            for (name, new), old in self.builder.copies.items():
                if any(
                    key[0] == name and not np.isnan(own[tables[name].index.get_loc(old)])
                    for key, own in switched.items()
                ):
                    lacking[f"{name} {new} that of {name} {old}"] = None
        if lacking:
            warn(
                "a parallel circuit is switched with the old one. For studies of the built net, extend your profiles: "
                f"give {listed(lacking)}"
            )

    def _by_stage(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        if not self.years:
            return tables[0]
        dated = [table.assign(year=year) for table, year in zip(tables, self.years, strict=True)]
        return pd.concat([own for own in dated if len(own)] or dated[:1], ignore_index=True)

    def _known_columns(self, violations: pd.DataFrame, horizon: Horizon) -> pd.DataFrame:
        return violations.drop(columns=["step"] * (not self.has_profiles) + ["hours"] * (horizon.step_h is None))

    def violations_before(self) -> pd.DataFrame:
        tables = []
        for whole in self.planner.horizons:
            table, horizon = whole.before.violations, whole.stage.horizon
            if len(unsolved := np.flatnonzero(~whole.before.solved)):
                hours = (horizon.step_h or 1.0) * (
                    len(unsolved) if horizon.weights is None else horizon.weights[unsolved].sum()
                )
                first = pd.DataFrame(
                    [("net", None, "power_flow_converged", 1.0, 0.0, unsolved[0], hours)],
                    columns=table.columns,
                    dtype=object,
                )
                table = pd.concat([first, table.astype(object)], ignore_index=True).astype(
                    dict.fromkeys(("bound", "value", "hours"), float)
                )
            tables.append(self._known_columns(with_step_labels(table, horizon.steps), horizon))
        return self._by_stage(tables)

    def curtailment(self) -> pd.DataFrame:
        plants, tables = self.planner.problem.plants, []
        for whole, checked in zip(self.planner.horizons, self.planner.checks(self.plan), strict=True):
            available, curtailed = whole.before.available_mwh, checked.curtailed_mwh
            columns = {
                "available_mwh": available,
                "curtailed_mwh": curtailed,
                "share": curtailed / np.where(available > 0, available, np.inf),
            }
            tables.append(
                pd.DataFrame(
                    {"element": "sgen", "index": np.empty(0, np.int64) if plants is None else plants.labels} | columns
                )
            )
        return self._by_stage(tables)

    def spurs(self) -> pd.DataFrame:
        rows: dict[tuple[str, Any], tuple[float, int]] = {}
        for reach in (reach for faults in self.planner.faults for reach in faults.reach):
            for name in (name for name in reach.beyond if name not in self.planner.problem.builder.site_of):
                rows[name] = max(rows.get(name, (0.0, 0)), (reach.lost_mw[name], len(reach.beyond[name])))
        table = pd.DataFrame(
            [(*name, *figures) for name, figures in rows.items()], columns=["element", "index", "lost_mw", "buses"]
        )
        return table.astype({"index": np.int64, "lost_mw": float, "buses": np.int64}).sort_values(
            "lost_mw", ascending=False, kind="stable", ignore_index=True
        )

    def unmet(self, unmet: list[Unmet]) -> pd.DataFrame:
        rows = [
            (
                own.element,
                self.label(own.element, own.label),
                own.limit,
                own.bound,
                own.value,
                self.step(own.stage, own.step),
                self.year(own.stage),
            )
            for own in unmet
        ]
        table = pd.DataFrame(rows, columns=[*VIOLATION_COLUMNS, "step", "year"], dtype=object).astype(
            {"bound": float, "value": float}
        )
        return table.drop(columns=["step"] * (not self.has_profiles) + ["year"] * (not self.years))

    def record(self) -> tuple[ResultTables, pd.DataFrame]:
        """The power flows of each stage's net as it is built by then, and the limits that they break."""
        planner, problem, records, violations = self.planner, self.planner.problem, [], []
        for number, (stage, checked) in enumerate(zip(planner.stages, planner.checks(self.plan), strict=True)):
            built, read = (
                self.builder.build(built_by(self.plan, number)),
                partial(read_curtailed, problem.plants, checked.cuts),
            )
            study = problem.study.on_net(built.net)
            study.backend, study.skips_failures = study.backend.with_defaults(), False
            with collecting_warnings():  # They were given for the net as it came.
                series = power_flow_series(study, built.horizon(stage.horizon), read, Blocks.for_keep(study))
            records.append(replace(series._record, step_h=stage.horizon.step_h))
            violations.append(self._known_columns(series.violations, stage.horizon))
        if not self.years:
            return records[0], violations[0]
        edges, last = np.cumsum([0, *(len(own.points) for own in records)]), records[-1]
        steps = pd.Index([step for own in records for step in own.points.tolist()], tupleize_cols=False)
        points = pd.MultiIndex.from_arrays([np.repeat(self.years, np.diff(edges)), steps], names=["year", "step"])
        joined = joined_records(
            [with_labels(own, last.labels) for own in records], np.split(np.arange(edges[-1]), edges[1:-1]), points
        )
        # The years are alternatives, and no energy is added up over them.
        return replace(joined, names=last.names, step_h=None), self._by_stage(violations)
