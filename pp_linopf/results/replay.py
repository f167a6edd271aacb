"""`runpp` on a private copy of a net."""

import copy
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.reading.network import IGNORED_OPTIONS
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.units import read_demand

_ZIP = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]
_FLAGS = ("in_service", "closed", "slack", "tap_at_star_point", "tap_dependency_table", "step_dependency_table")
_DEFAULTS = {"scaling": 1.0, "df": 1.0, "parallel": 1.0, "g_us_per_km": 0.0, "z_ohm": 0.0}
_MOST_ROUNDS = 100


def private_copy(net: Any) -> Any:
    """A copy with its own tables, in the plain dtypes and with the defaults that `runpp` needs."""
    twin = copy.copy(net)
    tables = Tables(net)
    for name, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or name.startswith(("_", "res_")):
            continue
        own = twin[name] = frame.copy()
        if not len(frame):
            continue
        for column, dtype in frame.dtypes.items():
            if column in _FLAGS and not (isinstance(dtype, np.dtype) and dtype.kind == "b"):
                own[column] = tables[name].flags(str(column), False)
            elif column in _DEFAULTS:
                own[column] = tables[name].numbers(str(column), _DEFAULTS[str(column)])
            elif not isinstance(dtype, np.dtype) and not str(column).startswith("id_"):
                numeric, gaps = pd.api.types.is_numeric_dtype(dtype), frame[column].hasnans
                if numeric:
                    own[column] = (
                        frame[column].to_numpy(float, na_value=np.nan) if gaps else frame[column].to_numpy(dtype.type)
                    )
                else:
                    own[column] = frame[column].astype(object).where(frame[column].notna(), None)
    options = {key: value for key, value in tables.options.items() if key not in IGNORED_OPTIONS}
    twin["user_pf_options"] = options
    twin["_pd2ppc_lookups"] = dict(net.get("_pd2ppc_lookups") or {})
    return twin


def replay(twin: Any, vm: Array, va: Array) -> bool:
    """Run the power flow and say if it converged. The model's voltages are the start of last resort.

    Voltage-dependent loads are iterated to a fixed point as constant powers, because `runpp` has no
    exponential loads and misplaces the ZIP shares of a bus with several elements.
    """
    tables = Tables(twin)
    loads = tables["load"]
    demand = read_demand(tables, loads)
    twin["load"] = twin.load.assign(**dict.fromkeys(_ZIP, 0.0))
    if not demand.varies.any():
        return _converges(twin, vm, va)
    bus, rated = loads.rows_of("bus", "bus"), {"p": loads.numbers("p_mw"), "q": loads.numbers("q_mvar")}
    assumed = np.nan_to_num(vm[bus], nan=1.0)
    for _ in range(_MOST_ROUNDS):
        for power, column in (("p", "p_mw"), ("q", "q_mvar")):
            twin.load[column] = rated[power] * demand.factor(power, assumed**2)[0]
        if not _converges(twin, vm, va):
            return False
        found = np.nan_to_num(twin.res_bus.vm_pu.to_numpy()[bus], nan=1.0)
        if np.abs(found - assumed).max() < 1e-9:
            return True
        assumed = assumed + 0.8 * (found - assumed)
    return False


def _converges(twin: Any, vm: Array, va: Array) -> bool:
    start = {"init_vm_pu": np.nan_to_num(vm, nan=1.0), "init_va_degree": np.nan_to_num(va)}
    attempts: list[dict[str, Any]] = [{}, {"tolerance_mva": 1e-6}, {"tolerance_mva": 1e-6, **start}]
    for options in attempts:
        try:
            pp.runpp(twin, max_iteration=30, numba=find_spec("numba") is not None, **options)
        except pp.LoadflowNotConverged:
            continue
        return True
    return False
