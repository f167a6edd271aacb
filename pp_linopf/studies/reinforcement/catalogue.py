"""What can be bought, and where new lines may run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.errors import InvalidInput, listed, quoted
from pp_linopf.io.plain_tables import read_plain_table
from pp_linopf.reading.elements.standard_types import standard_type
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Tables, as_number

ELEMENT_OF = {
    **dict.fromkeys(("replace_line", "parallel_line", "split_feeder", "new_line"), "line"),
    **dict.fromkeys(("replace_trafo", "parallel_trafo", "tap_changer"), "trafo"),
    "capacitor": "shunt",
}
"""The measures, each with the table that it builds in."""

FACTOR = "reinforcement_factor"

_POSITIVE = {"line": ("max_i_ka",), "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent")}
_NOT_NEGATIVE = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("vkr_percent", "pfe_kw", "i0_percent"),
}
_MOST_COUNT, _MOST_EUR = 100, 1e12


@dataclass(frozen=True)
class Offer:
    """One row of the catalogue, with the `data` of its standard type. `row` names it in messages."""

    row: Any
    measure: str
    std_type: str | None
    data: Mapping[str, Any]
    count: int
    cost_eur: float
    cost_eur_per_km: float
    vn_kv: float
    q_mvar: float

    @property
    def element(self) -> str:
        return ELEMENT_OF[self.measure]


def has_taps(data: Mapping[str, Any]) -> bool:
    low, neutral, high, step = (
        as_number(data.get(f"tap_{name}")) for name in ("min", "neutral", "max", "step_percent")
    )
    return low <= neutral <= high and low < high and abs(step) > 0 and data.get("tap_side") in ("hv", "lv")


def catalogue_table(given: Any) -> pd.DataFrame:
    numeric = ("count", "cost_eur", "cost_eur_per_km", "vn_kv", "q_mvar")
    return read_plain_table("catalogue", given, ["measure"], numeric, ["measure", "std_type"])


def read_catalogue(tables: Tables, given: Any) -> list[Offer]:
    table, offers, problems = catalogue_table(given), [], list[Any]()
    for label, row in zip(table.index, table.to_dict("records"), strict=True):
        measure = str(row["measure"]).lower().replace(" ", "_")
        name = (
            None
            if pd.isna(row["std_type"]) or measure == "capacitor"
            else _type_meant(tables, measure, row["std_type"])
        )
        data = None if name is None else standard_type(tables.net, ELEMENT_OF.get(measure, ""), name)
        if problem := _problem_of_row(measure, row) or _problem_of_type(measure, name, data):
            problems.append(f"catalogue row {label}: {problem}")
            continue
        costs = np.nan_to_num([row["cost_eur"], row["cost_eur_per_km"]]).tolist()
        count = 1 if np.isnan(row["count"]) else int(row["count"])
        offers.append(
            Offer(label, measure, name, data or {}, count, costs[0], costs[1], row["vn_kv"], abs(row["q_mvar"]))
        )
    _raise(tables, problems)
    return offers


def _type_meant(tables: Tables, measure: str, cell: Any) -> str:
    """A spreadsheet turns a name such as "240" into a number."""
    is_whole = isinstance(cell, float) and cell.is_integer()
    is_known = standard_type(tables.net, ELEMENT_OF.get(measure, ""), str(cell)) is not None
    return str(int(cell)) if is_whole and not is_known else str(cell)


def _problem_of_row(measure: str, row: Mapping[Any, Any]) -> str | None:
    if measure not in ELEMENT_OF:
        return f"measure must be one of {listed(ELEMENT_OF)}, not {quoted(row['measure'])}"
    count, is_line = row["count"], ELEMENT_OF[measure] == "line"
    problems = {
        f"count must be a whole number from 1 to {_MOST_COUNT}": not np.isnan(count)
        and count not in range(1, _MOST_COUNT + 1),
        "a cost must be a finite number of zero or more": any(
            row[column] < 0 or row[column] > _MOST_EUR for column in ("cost_eur", "cost_eur_per_km")
        ),
        "it has no cost. If it is free, write 0": np.isnan(row["cost_eur"]) and np.isnan(row["cost_eur_per_km"]),
        f"{measure} has no length, so cost_eur_per_km must be empty or 0": not is_line and row["cost_eur_per_km"] > 0,
        "vn_kv must be a positive number, or empty": row["vn_kv"] <= 0 or np.isinf(row["vn_kv"]),
        "a capacitor needs its q_mvar": measure == "capacitor" and not 0 < abs(row["q_mvar"]) < np.inf,
    }
    return next((text for text, applies in problems.items() if applies), None)


def _problem_of_type(measure: str, name: str | None, data: Mapping[str, Any] | None) -> str | None:
    if (element := ELEMENT_OF[measure]) == "shunt":
        return None
    if data is None:
        return f"{measure} needs a std_type" if name is None else f"net.std_types has no {element} type {quoted(name)}"
    bad = [column for column in _POSITIVE[element] if not 0 < as_number(data.get(column)) < np.inf]
    bad += [column for column in _NOT_NEGATIVE[element] if not 0 <= as_number(data.get(column)) < np.inf]
    if bad:
        return f"the type {quoted(name)} has no valid {listed(bad)}"
    if (
        data["vkr_percent"] > data["vk_percent"]
        if element == "trafo"
        else not data["r_ohm_per_km"] + data["x_ohm_per_km"]
    ):
        return f"the type {quoted(name)} has no valid impedance"
    if measure == "tap_changer" and not has_taps(data):
        return f"the type {quoted(name)} lacks one of tap_side, tap_min, tap_neutral, tap_max and tap_step_percent"
    return None


def read_routes(base: Case, given: Any) -> pd.DataFrame:
    """With the rows of its two buses as `start` and `end`, its `length_km`, and the factor on its cost."""
    ends, tables = ["from_bus", "to_bus"], base.tables
    if given is None:
        given = pd.DataFrame(columns=[*ends, "length_km"])
    table = read_plain_table("routes", given, [*ends, "length_km"], ["length_km", FACTOR], ends)
    kv, rows, problems = tables["bus"].numbers("vn_kv"), [], list[Any]()
    for label, row in zip(table.index, table.to_dict("records"), strict=True):
        try:
            start, end = (int(rows_meant(tables["bus"], [row[own]], f"routes row {label}")[0]) for own in ends)
        except InvalidInput as error:
            problems.append(str(error))
            continue
        nodes = base.topology.bus_node[[start, end]]
        found = {
            "length_km must be a positive number": not 0 < row["length_km"] < np.inf,
            f"{FACTOR} must be a number of zero or more": row[FACTOR] < 0,
            "both its buses must be supplied": nodes.min() < 0,
            "it ends where it starts": nodes[0] == nodes[1],
            "its buses have different vn_kv": not np.isclose(kv[start], kv[end]),
        }
        problems += [f"routes row {label}: {text}" for text, applies in found.items() if applies][:1]
        rows.append((start, end, row["length_km"], 1.0 if np.isnan(row[FACTOR]) else row[FACTOR]))
    _raise(tables, problems)
    return pd.DataFrame(rows, table.index, ["start", "end", "length_km", FACTOR]).astype(
        {"start": np.intp, "end": np.intp, "length_km": float, FACTOR: float}
    )


def _raise(tables: Tables, problems: list[Any]) -> None:
    (collecting := tables.variant({})).errors = problems
    collecting.raise_errors()
