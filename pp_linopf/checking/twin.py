"""A private copy of a net that `runpp` can take, whatever dtypes and gaps the user's net has."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.reading.elements.taps import changer_types
from pp_linopf.reading.settings import HONOURED_OPTIONS
from pp_linopf.reading.tables import Table, Tables, as_number
from pp_linopf.results.tables import ELEMENTS

_FLAGS = (
    "in_service", "closed", "slack", "tap_at_star_point", "tap_dependency_table", "step_dependency_table",
    "tap_dependent_impedance", "reactive_capability_curve",
)  # fmt: skip
_UNITS = ("mw", "mvar", "mva", "kw", "pu", "kv", "ka", "km", "ohm", "percent", "degree", "deg", "celsius")
_NUMBERS = (*(f"_{unit}" for unit in _UNITS), "_pos", "_neutral", "_rx", "_partial", "_ratio", "_max", "_min")
_PLAIN_NUMBERS = ("step", "cos_phi", "alpha")

_SCALED = {"scaling": 1.0, "in_service": True}
_DEFAULTS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("sgen", "storage", "load", "motor", "asymmetric_load", "asymmetric_sgen"), _SCALED),
    **{name: {"in_service": True} for name in ("bus", "ward", "trafo3w")},
    "line": {"in_service": True, "df": 1.0, "parallel": 1.0, "g_us_per_km": 0.0, "max_i_ka": np.nan},
    "trafo": {
        "in_service": True, "df": 1.0, "parallel": 1.0, "leakage_resistance_ratio_hv": 0.5,
        "leakage_reactance_ratio_hv": 0.5,
    },
    "impedance": {"in_service": True, "gf_pu": 0.0, "bf_pu": 0.0, "gt_pu": 0.0, "bt_pu": 0.0},
    "switch": {"z_ohm": 0.0, "in_ka": np.nan},
    "shunt": {"in_service": True, "vn_kv": np.nan},
    "ext_grid": {"in_service": True, "slack_weight": 1.0},
    "gen": _SCALED | {"slack": False, "slack_weight": 0.0, "sn_mva": np.nan},
    "xward": {"in_service": True, "slack_weight": 0.0},
    "dcline": {"in_service": True, "loss_mw": 0.0, "loss_percent": 0.0, "max_p_mw": np.nan},
}  # fmt: skip
"""What this package takes for a missing column or value, where `runpp` would fail."""

_SWITCH_CODES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def private_copy(net: pandapowerNet) -> Any:
    """A copy with its own tables, and with only those options that describe the grid."""
    twin = copy.copy(net)
    tables = Tables(net)
    for name, frame in net.items():
        if isinstance(frame, pd.DataFrame) and not name.startswith(("_", "res_")):
            plain = len(frame) and (name in ELEMENTS or name.endswith("_characteristic_table"))
            twin[name] = _plain(tables[name]) if plain else frame.copy()
    twin["user_pf_options"] = {key: value for key, value in tables.options.items() if key in HONOURED_OPTIONS}
    twin["f_hz"], twin["sn_mva"] = as_number(net.get("f_hz")), as_number(net.get("sn_mva"))
    twin["_pd2ppc_lookups"] = dict(net.get("_pd2ppc_lookups") or {})
    return twin


def _plain(table: Table) -> pd.DataFrame:
    """The table in NumPy's own dtypes."""
    own = table.frame.copy()
    for column, dtype in table.frame.dtypes.items():
        name, native = str(column), isinstance(dtype, np.dtype)
        if name in _FLAGS:
            if not (native and dtype.kind == "b"):
                own[column] = table.flags(name, False)
        elif name.endswith("bus") or (table.name, name) == ("switch", "element"):
            if not (native and dtype.kind in "iu"):
                own[column] = np.nan_to_num(table.numbers(name), nan=-1, posinf=-1, neginf=-1).astype(np.int64)
        elif name.endswith(_NUMBERS) or name in _PLAIN_NUMBERS:
            if dtype != np.float64:
                own[column] = table.numbers(name)
        elif not native and not name.startswith("id_"):
            own[column] = own[column].astype(object).where(own[column].notna(), None)
    for prefix in ("tap", "tap2"):
        if f"{prefix}_phase_shifter" in own:  # pandapower 3.5 means to read this older flag, but fails on it.
            own[f"{prefix}_changer_type"] = changer_types(table, prefix)
    for column, default in _DEFAULTS.get(table.name, {}).items():
        if column not in own:
            own[column] = default
        elif column not in _FLAGS and (own[column].dtype != np.float64 or own[column].hasnans):
            own[column] = table.numbers(column, default)
    return own


def drop_rows(twin: pandapowerNet, excused: dict[str, Array]) -> None:
    """Remove rows that carry no power, but whose bad values would stop `runpp`."""
    labels = {name: twin[name].index[rows] for name, rows in excused.items() if name in ELEMENTS}
    if "bus" in labels:  # Other rows refer to buses, so these stay.
        rated = twin.bus["vn_kv"].between(1e-9, 1e9)
        twin.bus["vn_kv"] = twin.bus["vn_kv"].where(rated | ~twin.bus.index.isin(labels.pop("bus")), 1.0)
    for name, gone in labels.items():
        twin[name] = twin[name].drop(gone, errors="ignore")
        if name in _SWITCH_CODES:
            switch = twin["switch"]
            twin["switch"] = switch[~((switch["et"] == _SWITCH_CODES[name]) & switch["element"].isin(gone))]


def restore_rows(twin: pandapowerNet, labels: dict[str, pd.Index], suffix: str) -> None:
    """Give the result tables a row of NaN for each row that was dropped."""
    for name, index in labels.items():
        key = f"res_{name}{suffix}"
        if key in twin and len(twin[key]) != len(index):
            twin[key] = twin[key].reindex(index)
