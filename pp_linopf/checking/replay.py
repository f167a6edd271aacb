"""`runpp` on a private copy of a net, from one start after another until it finds the result's solution."""

import copy
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array
from pp_linopf.errors import warn
from pp_linopf.reading.elements.units import read_demand
from pp_linopf.reading.tables import Tables

Point = dict[str, pd.DataFrame]
"""The result tables of one operating point, by element."""

_ZIP = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]
_MOST_ROUNDS = 100
_RELAXATION = 0.8
"""The share of each change of voltage that the next round of voltage-dependent loads takes over."""

SAME_SOLUTION_PU = 0.02
"""Two solutions of one power flow lie further apart than this, except at the very edge of voltage collapse."""

_PU_PER_DEGREE = SAME_SOLUTION_PU / 10

_one_at_a_time = threading.RLock()


def replay(twin: pandapowerNet, point: Point) -> Any | None:
    """The solved net, or None if no start converges. `point` is the result that is being checked.

    A power flow can have several solutions. Of those found, the one nearest to the result is returned.
    """
    found: list[tuple[float, Any]] = []
    crashes: list[str] = []
    for start in _STARTS:
        if found and start is _looser_tolerance:
            continue
        trial = copy.copy(twin)
        trial["_pd2ppc_lookups"] = dict(twin["_pd2ppc_lookups"])
        options = start(trial, point)
        if _converges_with_loads(trial, point["bus"]["vm_pu"].to_numpy(), options, crashes):
            found.append((_distance(trial.res_bus, point["bus"]), trial))
            if found[-1][0] < SAME_SOLUTION_PU:
                break
    if not found:
        warn_of_crash(crashes)
        return None
    nearest = min(found, key=lambda pair: pair[0])[1]
    usual, lowest = (net.res_bus["vm_pu"].min() for net in (found[0][1], nearest))
    if usual > lowest + SAME_SOLUTION_PU:
        warn(
            f"the result is a low-voltage solution of the power flow, down to {lowest:.3f} pu, while a plain runpp "
            f"finds another one with {usual:.3f} pu. Give the buses a min_vm_pu"
        )
    return nearest


def replay_roughly(twin: pandapowerNet, point: Point) -> bool:
    """For the rounds of a control loop: fill the result tables from the first start that converges."""
    for start in _STARTS:
        trial = copy.copy(twin)
        trial["_pd2ppc_lookups"] = dict(twin["_pd2ppc_lookups"])
        if _converges_with_loads(trial, point["bus"]["vm_pu"].to_numpy(), start(trial, point), []):
            twin.update({name: value for name, value in trial.items() if name.startswith(("res_", "_options"))})
            twin["converged"] = True
            return True
    return False


def _distance(solved: pd.DataFrame, claimed: pd.DataFrame) -> float:
    """The largest voltage difference in pu. Angles count too, since at PV buses two solutions differ only in those."""
    vm, va = (solved[column].to_numpy() - claimed[column].to_numpy() for column in ("vm_pu", "va_degree"))
    turned = np.abs((va + 180) % 360 - 180) * _PU_PER_DEGREE
    return float(np.nan_to_num(np.append(np.abs(vm), turned)).max())


def _default_start(twin: pandapowerNet, point: Point) -> dict[str, Any]:
    return {}


def _looser_tolerance(twin: pandapowerNet, point: Point) -> dict[str, Any]:
    """Rounding errors in very short branches can keep `runpp` above its default tolerance."""
    return {"tolerance_mva": 1e-6}


def _result_as_start(twin: pandapowerNet, point: Point) -> dict[str, Any]:
    """Start from the result's tables, which also initialise star points and branch ends behind open switches."""
    for name, table in point.items():
        twin[f"res_{name}"] = table.loc[twin[name].index].fillna(1.0)
    return {"tolerance_mva": 1e-6, "init": "results"}


def _flat_start(twin: pandapowerNet, point: Point) -> dict[str, Any]:
    return {"tolerance_mva": 1e-6, "init": "flat"}


def _without_unsupplied_buses(twin: pandapowerNet, point: Point) -> dict[str, Any]:
    """`runpp` takes a bus behind an impedance for supplied even if a dead bus lies between, and then diverges."""
    twin["bus"] = twin.bus.assign(in_service=twin.bus["in_service"] & point["bus"]["vm_pu"].notna())
    return _result_as_start(twin, point)


_STARTS: tuple[Callable[[Any, Point], dict[str, Any]], ...] = (
    _default_start,
    _looser_tolerance,
    _result_as_start,
    _flat_start,
    _without_unsupplied_buses,
)


def _converges_with_loads(twin: pandapowerNet, vm: Array, options: dict[str, Any], crashes: list[str]) -> bool:
    """Run the power flow and say if it converged.

    Voltage-dependent loads are iterated to a fixed point as constant powers, because `runpp` has no
    exponential loads and misplaces the ZIP shares of a bus with several elements.
    """
    tables = Tables(twin)
    loads = tables["load"]
    demand = read_demand(tables, loads)
    twin["load"] = twin.load.assign(**dict.fromkeys(_ZIP, 0.0))
    if not demand.varies.any():
        return converges(pp.runpp, twin, crashes, max_iteration=30, **options)
    bus, rated = loads.rows_of("bus", "bus"), {"p": loads.numbers("p_mw"), "q": loads.numbers("q_mvar")}
    assumed = np.nan_to_num(vm[bus], nan=1.0)
    for _ in range(_MOST_ROUNDS):
        for power, column in (("p", "p_mw"), ("q", "q_mvar")):
            twin.load[column] = rated[power] * demand.factor(power, assumed**2)[0]
        if not converges(pp.runpp, twin, crashes, max_iteration=30, **options):
            return False
        found = np.nan_to_num(twin.res_bus.vm_pu.to_numpy()[bus], nan=1.0)
        if np.abs(found - assumed).max() < 1e-9:
            return True
        assumed = assumed + _RELAXATION * (found - assumed)
    return False


def converges(power_flow: Callable[..., None], net: pandapowerNet, crashes: list[str], **options: Any) -> bool:
    """Whether one of pandapower's power flows solves the net. Whatever it raises becomes a no, noted in `crashes`."""
    gens = net["gen"]
    net["gen"] = gens.copy()  # A failed run leaves the gens behind that stand in for DC lines.
    try:
        with quietly():
            power_flow(net, numba=find_spec("numba") is not None, **options)
    except pp.LoadflowNotConverged:
        return False
    except Exception as error:  # pandapower raises whatever a singular matrix or odd data happens to cause.
        crashes.append(f"{power_flow.__name__} cannot check this result: it raises {type(error).__name__}: {error}")
        return False
    finally:
        net["gen"] = gens
    return True


def warn_of_crash(crashes: list[str]) -> None:
    """Only for a result that stays unchecked: a start that crashes is of no interest if another one succeeds."""
    if crashes:
        warn(crashes[0])


@contextmanager
def quietly() -> Iterator[None]:
    """Hide pandapower's warnings about the private copy and its trial starts. Locked, as threads share the filters."""
    with _one_at_a_time, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
