"""The vehicles' power: by session, and as a part of their loads."""

import numpy as np

from pp_linopf.arrays import Array, spread
from pp_linopf.errors import listed, warn
from pp_linopf.grid.points import OperatingPoints, energy_key
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import Overlay
from pp_linopf.reading.timeseries.charging import ChargingSessions
from pp_linopf.reading.timeseries.charging_on_arrival import by_phase, of_asymmetric_loads
from pp_linopf.results.sessions import SessionPowers

_NOTICEABLE_MWH = 1e-5


def session_powers(case: Case, points: OperatingPoints) -> SessionPowers | None:
    """The mean power that each session takes from the grid in each step."""
    charge_points, sessions = case.grid.charge_points, case.horizon.sessions
    if charge_points is None or sessions is None:
        return None
    step, point = np.nonzero(charge_points.present >= 0)
    session = charge_points.present[step, point]
    if energy_key("charging") in points.arrays:
        _warn_of_unknown_batteries(sessions, session, points[energy_key("charging")][step, point])
    p_mw = points["charging"].real[step, point] if "charging" in points.arrays else np.empty(0)
    return SessionPowers(case.horizon.steps, sessions.index, step, session, p_mw, unsolved=step[:0])


def _warn_of_unknown_batteries(sessions: ChargingSessions, session: Array, energy: Array) -> None:
    """Warn if a vehicle with no battery limits goes below its charge at arrival, or above that at departure."""
    least, most = np.zeros((2, len(sessions.index)))
    np.fmin.at(least, session, energy)
    np.fmax.at(most, session, energy)
    below, above = np.isinf(sessions.e_min) * -least, np.isinf(sessions.e_max) * (most - sessions.energy)
    if (beyond := np.maximum(below, above) > _NOTICEABLE_MWH).any():
        warn(
            f"charging {listed(sessions.index[beyond])}: feeding back takes the vehicle below its charge at arrival, "
            f"or above that at departure, by up to {np.maximum(below, above).max():.3g} MWh. Say what its battery "
            "allows, with the columns min_e_mwh and max_e_mwh"
        )


def hosted(case: Case, points: OperatingPoints, name: str) -> Array | None:
    """Points x rows x phases: the power of the vehicles at each load of one table. None if it has no charge point."""
    charge_points, rows = case.grid.charge_points, case.tables[name].size
    if charge_points is None or not (mine := charge_points.table == name).any():
        return None
    return by_phase(charge_points.row[mine], charge_points.phase[mine], points["charging"].real[:, mine], rows)


def has_charge_point(case: Case, name: str) -> Array:
    charge_points = case.grid.charge_points
    return np.isin(
        np.arange(case.tables[name].size),
        [] if charge_points is None else charge_points.row[charge_points.table == name],
    )


def asymmetric_inputs(case: Case, points: OperatingPoints) -> Overlay:
    """The values that make `runpp` see the vehicles at asymmetric loads, whose balanced results have no phases."""
    if (vehicles := hosted(case, points, name := "asymmetric_load")) is None:
        return {}
    table, hosts = case.tables[name], has_charge_point(case, name)
    values = of_asymmetric_loads(table, vehicles)
    shape, given = vehicles.shape[:2], case.tables.overlay
    return {
        (name, column): spread(np.where(hosts, own, given.get((name, column), np.nan)), shape)
        for column, own in values.items()
    }
