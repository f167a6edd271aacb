"""Typical zero-sequence data, for a net that has only those of a balanced power flow."""

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.preparing.elements import filled_columns, write_columns
from pp_linopf.reading.elements.standard_types import LEVELS_KV
from pp_linopf.reading.pandapower_version import pandapower_is_before
from pp_linopf.reading.tables import Table, Tables

_HIGHEST_LV_KV, _HIGHEST_MV_KV = LEVELS_KV["MV"]


def add_zero_sequence(net: pandapowerNet) -> None:
    """Give lines, transformers and ext_grids typical zero-sequence values, wherever they have none.

    Three-phase studies and `runpp_3ph` need these. Only a missing column or an empty cell is filled, with:

    - **Lines:** `r0_ohm_per_km` and `x0_ohm_per_km` are four times their positive-sequence values up to 1 kV, as for a
      neutral of the phases' size that carries all the return current, and three times above. `c0_nf_per_km` is
      `c_nf_per_km`.
    - **Transformers:** `vector_group` is "Dyn" for one that feeds low voltage or shifts the phase, and else "YNyn".
      `vk0_percent` and `vkr0_percent` are `vk_percent` and `vkr_percent`. `mag0_percent` makes the magnetising
      impedance 100 times that of a short circuit, so that a Dyn transformer has about the same impedance in all
      sequences. `mag0_rx` is 0 and `si0_hv_partial` 0.9.
    - **Ext_grids:** `s_sc_max_mva` is 10 up to 1 kV, 250 up to 60 kV, and 5,000 above. `rx_max` and `r0x0_max` are 0.1,
      and `x0x_max` is 1.

    They are assumptions. The voltage of a single phase depends much on the lines' values, and `calc_sc` takes
    `s_sc_max_mva` for the true one. So enter what you know first.

    Parameters
    ----------
    net : pandapowerNet
        The net to change.

    Raises
    ------
    InvalidInput
        If a value from which these are derived is no number. The net is then unchanged.

    Examples
    --------
    >>> import pandapower.networks as pn
    >>> import pp_linopf as lo
    >>> net = pn.create_kerber_landnetz_kabel_1()
    >>> lo.add_zero_sequence(net)
    >>> (net.line.r0_ohm_per_km / net.line.r_ohm_per_km).round(6).unique().tolist()
    [4.0]
    """
    tables = Tables(net)
    line, trafo, ext_grid = tables["line"], tables["trafo"], tables["ext_grid"]
    times = np.where(_kv(line, "from_bus") <= _HIGHEST_LV_KV, 4.0, 3.0)
    source_kv = _kv(ext_grid, "bus")
    power_mva = np.select([source_kv <= _HIGHEST_LV_KV, source_kv <= _HIGHEST_MV_KV], [10.0, 250.0], 5000.0)
    magnetising = 100.0 if pandapower_is_before(3, 4) else 10_000.0  # Before 3.4 it is read as a plain ratio.
    typical: dict[str, Any] = {
        "line": {f"{own}0_ohm_per_km": times * line.numbers(f"{own}_ohm_per_km") for own in "rx"}
        | {"c0_nf_per_km": line.numbers("c_nf_per_km", 0.0)},
        "trafo": {f"{own}0_percent": trafo.numbers(f"{own}_percent") for own in ("vk", "vkr")}
        | {"mag0_percent": magnetising, "mag0_rx": 0.0, "si0_hv_partial": 0.9},
        "ext_grid": {"s_sc_max_mva": power_mva, "rx_max": 0.1, "r0x0_max": 0.1, "x0x_max": 1.0},
    }
    filled = {
        name: filled_columns(tables[name], {column: np.asarray(own) for column, own in values.items()}, np.True_)
        for name, values in typical.items()
        if tables[name].size
    }
    has_delta = (_kv(trafo, "lv_bus") <= _HIGHEST_LV_KV) | (trafo.numbers("shift_degree", 0.0) % 180 != 0)
    tables.raise_errors()
    for name, columns in filled.items():
        write_columns(net[name], columns)
    if (is_missing := trafo.words("vector_group") == "").any():
        net["trafo"]["vector_group"] = np.where(
            is_missing, np.where(has_delta, "Dyn", "YNyn"), trafo.words("vector_group")
        )


def _kv(table: Table, column: str) -> Array:
    return np.asarray(np.append(table.tables["bus"].numbers("vn_kv"), np.nan)[table.rows_of(column, "bus")])
