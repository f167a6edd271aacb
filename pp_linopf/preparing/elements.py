"""Giving a net the limits and the controllable elements that a study needs. These calls change input tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import number, option
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, quoted, warn
from pp_linopf.options import ControllableTable
from pp_linopf.reading.checks.missing_limits import PLACEHOLDER_MAX_VM
from pp_linopf.reading.names import rows_meant
from pp_linopf.reading.tables import NO_LIMIT, Table, Tables

Ranges = dict[str, Array]
"""By column, the value that each row of a table gets if it has none. NaN leaves a row as it is."""

_PLACEHOLDERS = {"min_vm_pu": 0.0, "max_vm_pu": PLACEHOLDER_MAX_VM, "max_loading_percent": 0.0}


def add_limits(
    net: pandapowerNet, vm_pu: tuple[float, float] | None = (0.9, 1.1), loading_percent: float | None = 100.0
) -> None:
    """Give buses voltage limits, and lines and transformers a loading limit, wherever they have none.

    Only a missing column or NaN is filled. Lines without a `max_i_ka` are left out.

    Parameters
    ----------
    net : pandapowerNet
        The net to change.
    vm_pu : tuple of two floats or None, default (0.9, 1.1)
        `min_vm_pu` and `max_vm_pu`, in per unit. None adds no voltage limits.
    loading_percent : float or None, default 100.0
        `max_loading_percent` of `line`, `trafo` and `trafo3w`. None adds no loading limits.

    Raises
    ------
    InvalidInput
        If an argument is wrong. The net is then unchanged.

    Warns
    -----
    LinopfWarning
        If rows stay without a limit, since they have pandapower's placeholder of 0 or 2 pu, or of 0 % loading.

    Examples
    --------
    >>> import pandapower.networks as pn
    >>> import pp_linopf as lo
    >>> net = pn.create_cigre_network_mv()
    >>> lo.add_limits(net, vm_pu=(0.9, 1.05))
    >>> float(net.bus.max_vm_pu.max()), float(net.line.max_loading_percent.min())
    (1.05, 100.0)
    """
    tables = Tables(net)
    limits: dict[str, Ranges] = {}
    if vm_pu is not None:
        if isinstance(vm_pu, str) or not np.iterable(vm_pu) or len(band := tuple(vm_pu)) != 2:
            raise InvalidInput(f"vm_pu must be a pair (lowest, highest), not {quoted(vm_pu)}")
        low = number("vm_pu: the lowest voltage, in per unit,", band[0], 0.0, 2.0)
        high = number("vm_pu: the highest voltage, in per unit,", band[1], low, 2.0)
        limits["bus"] = {"min_vm_pu": np.array(low), "max_vm_pu": np.array(high)}
    if loading_percent is not None:
        if not (most := number("loading_percent", loading_percent, 0.0)):
            raise InvalidInput("loading_percent must be above 0, which pandapower reads as no limit")
        limits["line"] = {"max_loading_percent": np.where(tables["line"].numbers("max_i_ka") > 0, most, np.nan)}
        limits["trafo"] = limits["trafo3w"] = {"max_loading_percent": np.array(most)}
    filled = {
        name: filled_columns(tables[name], ranges, np.True_) for name, ranges in limits.items() if tables[name].size
    }
    tables.raise_errors()
    for name, columns in filled.items():
        write_columns(net[name], columns)
    _warn_of_placeholders(Tables(net), limits)


def _warn_of_placeholders(tables: Tables, wanted: dict[str, Ranges]) -> None:
    """When one new row has a limit, pandapower fills the other rows with values that mean none. Those are not NaN."""
    for name, columns in wanted.items():
        table = tables[name]
        for column, value in columns.items():
            unlimited = table.live & (table.numbers(column) == _PLACEHOLDERS[column]) & (value != _PLACEHOLDERS[column])
            if (unlimited := unlimited & ~np.isnan(value)).any():
                warn(
                    f"{name} {listed(table.labels[unlimited])}: {column} is {_PLACEHOLDERS[column]:g}, which "
                    f"pandapower writes for no limit, and add_limits keeps it. Set net.{name}['{column}'] yourself"
                )


def make_controllable(net: pandapowerNet, element: ControllableTable, index: Any = None, cos_phi: float = 1.0) -> None:
    """Mark elements as controllable, and give them ranges that follow from their present power.

    Only a missing column or NaN is filled, so limits that you have set stay.

    - An sgen, gen or load ranges from 0 to its present power, `p_mw` times `scaling`. That also caps a profile, so
      set `max_p_mw` first if the table holds a snapshot and not the rating.
    - A storage unit ranges both ways, up to its given limit, or else its `sn_mva` or `p_mw`. A `max_p_mw` of 0, with
      which SimBench's units could never charge, is raised to that too.
    - A transformer gets the `tap_changer_type` "Ratio" if it has none. Without `index`, those with no tap changer
      are left out.
    - A DC line may carry up to its present `p_mw`, and a shunt may be switched up to its `max_step`.
    - Other elements only get the flag.

    Parameters
    ----------
    net : pandapowerNet
        The net to change.
    element : str
        The table: "sgen", "gen", "load", "storage", "asymmetric_sgen", "trafo", "trafo3w", "shunt", "ext_grid",
        "dcline", "switch" or "line".
    index : label, name, list of them or None, default None
        The rows. None means all.
    cos_phi : float, default 1.0
        The power factor at full power, which sets a fixed range of Q in both directions. At less power, the power
        factor can be lower; the column `min_cos_phi` prevents that. At 1, an sgen or a storage unit gives no Q, a
        load keeps its present Q, and a gen gets no Q limits, since it holds a voltage.

    Raises
    ------
    InvalidInput
        If an argument is wrong, or a row lacks the data for its range. The net is then unchanged.

    Examples
    --------
    >>> import pandapower.networks as pn
    >>> import pp_linopf as lo
    >>> net = pn.create_cigre_network_mv("pv_wind")
    >>> lo.make_controllable(net, "sgen", "WKA 7", cos_phi=0.95)
    >>> net.sgen.loc[8, ["min_p_mw", "max_p_mw", "max_q_mvar"]].astype(float).round(3).tolist()
    [0.0, 1.5, 0.493]
    """
    tables = Tables(net)
    table = tables[option("element", element, ControllableTable)]
    if not number("cos_phi", cos_phi, 0.0, 1.0):
        raise InvalidInput("cos_phi must be above 0")
    chosen = _chosen_rows(table, index)
    table.matters = chosen
    ranges = _RANGES[element](table, float(np.tan(np.arccos(cos_phi))))
    columns: dict[str, Any] = filled_columns(table, ranges, chosen)
    if element == "storage":
        cannot_charge = chosen & (table.numbers("max_p_mw") == 0)
        columns["max_p_mw"] = np.where(cannot_charge, ranges["max_p_mw"], columns["max_p_mw"])
    if element.startswith("trafo") and ("tap_changer_type" in table or "tap_phase_shifter" not in table):
        kind = table.words("tap_changer_type")
        untyped = np.isin(kind, ("", "None", "nan"))
        columns["tap_changer_type"] = np.where(untyped, np.where(chosen, "Ratio", np.array(None)), kind)
    default = np.isfinite(table.numbers("max_p_mw")) if element == "dcline" else element == "gen"
    columns["controllable"] = chosen | table.flags("controllable", default)
    tables.raise_errors()
    if chosen.any():
        write_columns(net[element], columns)


def _chosen_rows(table: Table, index: Any) -> Array:
    if index is None:
        return _has_tap_changer(table) if table.name.startswith("trafo") else np.ones(table.size, bool)
    keys = index if np.iterable(index) and not isinstance(index, str) else [index]
    return np.isin(np.arange(table.size), rows_meant(table, keys, "index"))


def filled_columns(table: Table, ranges: Ranges, rows: Any) -> Ranges:
    return {column: table.numbers(column, np.where(rows, values, np.nan)) for column, values in ranges.items()}


def write_columns(frame: pd.DataFrame, columns: dict[str, Array]) -> None:
    for column, values in columns.items():
        if column not in frame or not np.array_equal(frame[column].to_numpy(object, na_value=np.nan), values):
            frame[column] = values


def _present(table: Table, column: str) -> Array:
    """NaN for a row that is out of service and has no power, which then gets no range."""
    power = table.numbers(column) * table.numbers("scaling", 1.0)
    table.refuse(table.live & ~np.isfinite(power), f"{column} and scaling must be finite numbers")
    return power


def _given_limit(table: Table, column: str, otherwise: Array) -> Array:
    limit = table.numbers(column)
    return np.where(np.abs(limit) < NO_LIMIT, limit, otherwise)


def _up_to_present(table: Table, tan_phi: float, p: Array, q: Any = 0.0, phase: str = "") -> Ranges:
    """From 0 to the power `p`, and Q around `q`. The missing end of a range never crosses the one that is given."""
    low, high = np.minimum(p, 0.0), np.maximum(p, 0.0)
    low, high = (
        np.minimum(low, _given_limit(table, "max_p_mw", low)),
        np.maximum(high, _given_limit(table, "min_p_mw", high)),
    )
    reach = tan_phi * np.maximum(-_given_limit(table, "min_p_mw", low), _given_limit(table, "max_p_mw", high))
    q_low, q_high = q - reach + 0.0, q + reach
    return {
        f"min_p{phase}_mw": low,
        f"max_p{phase}_mw": high,
        f"min_q{phase}_mvar": np.minimum(q_low, _given_limit(table, "max_q_mvar", q_low)),
        f"max_q{phase}_mvar": np.maximum(q_high, _given_limit(table, "min_q_mvar", q_high)),
    }


def _sgen(table: Table, tan_phi: float) -> Ranges:
    return _up_to_present(table, tan_phi, _present(table, "p_mw"))


def _load(table: Table, tan_phi: float) -> Ranges:
    return _up_to_present(table, tan_phi, _present(table, "p_mw"), _present(table, "q_mvar"))


def _gen(table: Table, tan_phi: float) -> Ranges:
    """A slack gen balances the net, so its set point says nothing about its range."""
    slack = table.flags("slack", False)
    ranges = {column: np.where(slack, np.nan, values) for column, values in _sgen(table, tan_phi).items()}
    return {column: values for column, values in ranges.items() if tan_phi or column.endswith("_mw")}


def _asymmetric_sgen(table: Table, tan_phi: float) -> Ranges:
    """Each phase gets its own columns, unless a limit for all phases is given."""
    ranges: Ranges = {}
    for phase in ("_a", "_b", "_c"):
        own = _up_to_present(table, tan_phi, _present(table, f"p{phase}_mw"), phase=phase)
        ranges |= {
            column: np.where(np.isnan(table.numbers(column.replace(phase, ""))), values, np.nan)
            for column, values in own.items()
        }
    return ranges


def _storage(table: Table, tan_phi: float) -> Ranges:
    rating = np.abs(table.numbers("p_mw", 0.0))
    for column in ("sn_mva", "max_p_mw", "min_p_mw"):
        given = np.abs(_given_limit(table, column, np.array(0.0)))
        rating = np.where(given > 0, given, rating)
    needed = np.isnan(table.numbers("min_p_mw")) | np.isnan(table.numbers("max_p_mw"))
    table.refuse(table.live & needed & (rating == 0), "its power is not known: set sn_mva, or min_p_mw and max_p_mw")
    reach = tan_phi * rating
    return {"min_p_mw": -rating, "max_p_mw": rating, "min_q_mvar": 0.0 - reach, "max_q_mvar": reach}


def _has_tap_changer(table: Table) -> Array:
    steps = (table.numbers("tap_step_percent", 0.0) != 0) | (table.numbers("tap_step_degree", 0.0) != 0)
    has_law = steps & ~np.isnan(table.numbers("tap_neutral")) | table.flags("tap_dependency_table", False)
    return has_law & (table.words("tap_side") != "") & (table.numbers("tap_min") < table.numbers("tap_max"))


def _transformer(table: Table, _: float) -> Ranges:
    table.refuse(
        ~_has_tap_changer(table),
        "it has no tap changer: set tap_side, tap_neutral, tap_min, tap_max and tap_step_percent",
    )
    ranges = {"tap_pos": table.numbers("tap_neutral")}
    if table.name == "trafo3w":
        # Without an angle, runpp ignores a tap at the star point.
        ranges["tap_step_degree"] = np.where(table.flags("tap_at_star_point", False), 0.0, np.nan)
    return ranges


def _shunt(table: Table, _: float) -> Ranges:
    return {"max_step": np.maximum(table.numbers("step", 1.0), 1.0)}


def _dcline(table: Table, _: float) -> Ranges:
    return {"max_p_mw": np.abs(_present(table, "p_mw"))}


_RANGES: dict[str, Callable[[Table, float], Ranges]] = {
    "sgen": _sgen,
    "gen": _gen,
    "load": _load,
    "storage": _storage,
    "asymmetric_sgen": _asymmetric_sgen,
    "trafo": _transformer,
    "trafo3w": _transformer,
    "shunt": _shunt,
    "dcline": _dcline,
    **dict.fromkeys(("ext_grid", "switch", "line"), lambda table, _: {}),
}
