"""Vehicles in a study that schedules nothing: they charge on arrival, as a part of their loads' profiles."""

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.errors import InvalidInput, listed
from pp_linopf.reading.elements.time_coupling import load_bands
from pp_linopf.reading.elements.units import read_demand
from pp_linopf.reading.tables import Table, Tables
from pp_linopf.reading.timeseries.charging import HOSTS
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.reading.timeseries.session_steps import WITHOUT_SUPPLY, SessionSteps


def with_vehicles_in_loads(net: pandapowerNet, horizon: Horizon) -> Horizon:
    """Each load with a vehicle gets a profile of its own power plus the vehicle's, and a `scaling` of 1."""
    if (sessions := horizon.sessions) is None:
        return horizon
    tables, pairs, step_h = Tables(net, horizon.overlay), SessionSteps(sessions), horizon.step_h or 1.0
    if (unsupplied := pairs.at_loads_out_of_service(tables)).any():
        raise InvalidInput(f"charging {listed(sessions.index[unsupplied])}: {WITHOUT_SUPPLY}")
    at_points = pairs.table(pairs.taken_on_arrival(step_h) / step_h, 0.0)
    host, row, phase = (own[pairs.first_session] for own in (sessions.table, sessions.row, sessions.phase))
    changes, loads = {}, set[tuple[str, Any]]()
    for name in (name for name in HOSTS if (host == name).any()):
        table, mine = tables[name], host == name
        has_vehicle = np.isin(np.arange(table.size), row[mine])
        if name == "load":
            _refuse_unless_plain(table, has_vehicle)
            columns = _of_balanced_loads(table, scatter(row[mine], at_points[:, mine], table.size))
        else:
            columns = of_asymmetric_loads(table, by_phase(row[mine], phase[mine], at_points[:, mine], table.size))
        for column, values in columns.items():
            given = horizon.overlay.get((name, column), np.nan)
            merged = np.where(has_vehicle & np.isfinite(values), values, given)
            if not np.isnan(merged).all():
                changes[name, column] = spread(merged, (len(horizon.steps), table.size))
        loads |= {(name, label) for label in table.labels[has_vehicle].tolist()}
    return replace(horizon.changed(changes), sessions=None, vehicle_loads=frozenset(loads))


def _refuse_unless_plain(loads: Table, has_vehicle: Array) -> None:
    """The vehicle would take on what its load does, and follow the voltage or count towards an energy band."""
    for rows, what in (
        (read_demand(loads.tables, loads).varies, "depends on its voltage"),
        (load_bands(loads).free, "has min_e_mwh or max_e_mwh"),
    ):
        if (bad := rows & has_vehicle).any():
            raise InvalidInput(
                f"charging at load {listed(loads.labels[bad])}: this study cannot tell a vehicle from a load that "
                f"{what}. Give the vehicle a load of its own"
            )


def _of_balanced_loads(loads: Table, vehicles: Array) -> dict[str, Array]:
    """A load's range and its floor are those of its own power, so they rise with the vehicles. NaN changes nothing."""
    scaling, is_sheddable = loads.series("scaling", 1.0), ~np.isnan(loads.series("shedding_cost_eur_per_mw"))
    return {
        "scaling": np.ones(scaling.shape),
        "p_mw": loads.series("p_mw") * scaling + vehicles,
        "q_mvar": loads.series("q_mvar") * scaling,
        "min_p_mw": loads.series("min_p_mw") + vehicles,
        "max_p_mw": loads.series("max_p_mw") + vehicles,
        "shedding_floor_mw": np.where(is_sheddable, loads.series("shedding_floor_mw", 0.0) + vehicles, np.nan),
    }


def by_phase(row: Array, phase: Array, power: Array, loads: int) -> Array:
    """From steps x charge points to steps x loads x phases."""
    shares = [np.where(phase < 0, 1 / 3, phase == own) for own in range(3)]
    return np.stack([scatter(row, power * share, loads) for share in shares], axis=-1)


def of_asymmetric_loads(loads: Table, vehicles: Array) -> dict[str, Array]:
    """The columns that give each load its own power plus that of its `vehicles`, which are by phase."""
    scaling = loads.series("scaling", 1.0)
    columns = {"scaling": np.ones(scaling.shape)}
    for number, phase in enumerate("abc"):
        columns[f"p_{phase}_mw"] = loads.series(f"p_{phase}_mw") * scaling + vehicles[..., number]
        columns[f"q_{phase}_mvar"] = loads.series(f"q_{phase}_mvar") * scaling
    return columns
