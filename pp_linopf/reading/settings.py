"""What a net says beside its element tables: its frequency and base, and its power flow options."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.errors import quoted
from pp_linopf.reading.tables import Tables, as_number

HONOURED_OPTIONS = (
    "calculate_voltage_angles", "consider_line_temperature", "neglect_open_switch_branches", "switch_rx_ratio",
    "trafo3w_losses", "trafo_model", "voltage_depend_loads",
)  # fmt: skip
"""The power flow options that describe the grid. They mean here what they mean in `runpp`."""

IGNORED_OPTIONS = {
    "ac": True,
    "distributed_slack": False,
    "tdpf": False,
    "enforce_q_lims": False,
    "enforce_p_lims": False,
    "trafo_loading": "current",
}
"""Power flow options that change `runpp`'s result but have no meaning here, and the value that is assumed for each."""

CURTAILMENT_RULE = "curtailment_rule"
"""The option by which `run_curtailment` tells the readers its rule. It decides less than other studies do: it starts
from the set points, and follows the controllers of whatever its rule does not move."""

_SIDES_OF_IRON_LOSSES = ("hv", "mv", "lv", "star")


_EMPTY = pd.DataFrame()


def with_options(net: pandapowerNet, options: Mapping[str, Any]) -> Any:
    """A view of the net, with the same tables, whose `user_pf_options` are overruled by `options`."""
    if not options:
        return net
    own = Tables(net).options
    view = copy.copy(net)
    view["user_pf_options"] = {**own, **options}
    return view


def with_own_tables(net: pandapowerNet) -> Any:
    """A view of the net with copies of its tables, for a result that reads them when the net may have changed."""
    view: Any = copy.copy(Tables(net).net)
    for name, entry in net.items():
        if isinstance(entry, pd.DataFrame):  # Most are empty, and copying them all would take as long as a power flow.
            view[name] = entry.copy() if len(entry.index) and not name.startswith(("res_", "_")) else _EMPTY
    if Tables(net).has_rows("controller") and "object" in view["controller"]:
        view["controller"]["object"] = view["controller"]["object"].map(copy.copy)
    view["user_pf_options"] = dict(Tables(net).options)
    return view


def check_settings(tables: Tables) -> None:
    """Refuse bad settings at once, since every branch would be computed from them."""
    net, options = tables.net, tables.options
    if not 0 <= as_number(net.get("f_hz")) < 1e6:
        tables.errors.append(f"net.f_hz must be a frequency such as 50, not {quoted(net.get('f_hz'))}")
    if not 0 < as_number(net.get("sn_mva")) < np.inf:
        tables.errors.append(f"net.sn_mva must be a positive number, not {quoted(net.get('sn_mva'))}")
    for option in (*HONOURED_OPTIONS, *IGNORED_OPTIONS, "run_control"):
        if np.ndim(options.get(option, 0)):
            tables.errors.append(f"user_pf_options: {option} must be a single value, not {quoted(options[option])}")
    tables.raise_errors()
    for option, valid, expected in (
        ("run_control", options.get("run_control") in (None, True, False), "True, False or None"),
        ("trafo_model", options.get("trafo_model", "t") in ("t", "pi"), "'t' or 'pi'"),
        ("trafo3w_losses", iron_loss_side(tables) in _SIDES_OF_IRON_LOSSES, "'hv', 'mv', 'lv' or 'star'"),
        ("switch_rx_ratio", 0 <= as_number(options.get("switch_rx_ratio", 2)) < np.inf, "a number of zero or more"),
    ):
        if not valid:
            tables.errors.append(f"user_pf_options: {option} must be {expected}, not {quoted(options[option])}")
    tables.raise_errors()
    for option, assumed in IGNORED_OPTIONS.items():
        if options.get(option, assumed) != assumed:
            tables.warnings.append(
                f"user_pf_options: {option}={options[option]!r} is ignored; {assumed!r} is used. "
                "Drop the option to silence this"
            )


def has_high_voltage_lines(net: pandapowerNet) -> bool:
    """`runpp`'s test for its keyword `calculate_voltage_angles="auto"`: a line starts and another ends above 70 kV."""
    tables = Tables(net)
    passed = np.intersect1d(tables["line"].rows_of("from_bus", "bus"), tables["line"].rows_of("to_bus", "bus"))
    return bool((tables["bus"].numbers("vn_kv")[passed[passed >= 0]] > 70).any())


def iron_loss_side(tables: Tables) -> str:
    """`runpp` takes this option in any letter case."""
    return str(tables.options.get("trafo3w_losses", "hv")).lower()
