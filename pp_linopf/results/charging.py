"""The vehicles' power: by stay, and as a part of their loads."""

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array, scatter, spread
from pp_linopf.errors import listed, warn
from pp_linopf.grid.points import OperatingPoints, energy_key
from pp_linopf.reading.network import Reading
from pp_linopf.reading.tables import Overlay

_NOTICEABLE_MWH = 1e-5


def charging_table(reading: Reading, points: OperatingPoints) -> pd.DataFrame | None:
    """Steps x stays: the mean power from the grid in each step."""
    stays, visits = reading.grid.stays, reading.horizon.visits
    if stays is None or visits is None:
        return None
    if energy_key("charging") in points.arrays:
        _warn_of_unknown_batteries(reading, stays.by_stay(points[energy_key("charging")]))
    power = stays.by_stay(points["charging"].real if "charging" in points.arrays else stays.pace)
    return pd.DataFrame(power, reading.horizon.steps, visits.index)


def _warn_of_unknown_batteries(reading: Reading, energy: Array) -> None:
    """All that a stay says of its battery is that it holds the charge at arrival, and that at departure."""
    visits = reading.horizon.visits
    assert visits is not None
    below = np.isinf(visits.e_min) * -energy.min(axis=0)
    above = np.isinf(visits.e_max) * (energy.max(axis=0) - visits.energy)
    if (beyond := np.maximum(below, above) > _NOTICEABLE_MWH).any():
        warn(
            f"charging {listed(visits.index[beyond])}: feeding back takes the vehicle below its charge at arrival, or "
            f"above that at departure, by up to {np.maximum(below, above).max():.3g} MWh. Say what its battery allows, "
            "with the columns min_e_mwh and max_e_mwh"
        )


def hosted(reading: Reading, points: OperatingPoints, name: str) -> Array | None:
    """Points x rows x phases: the power of the vehicles at each load of one table. None if it has no charge point."""
    stays, rows = reading.grid.stays, reading.tables[name].size
    if stays is None or not (mine := stays.table == name).any():
        return None
    phase, power = stays.phase[mine], points["charging"].real[:, mine]
    shares = [np.where(phase < 0, 1 / 3, phase == own) for own in range(3)]
    return np.stack([scatter(stays.row[mine], power * share, rows) for share in shares], axis=-1)


def has_charge_point(reading: Reading, name: str) -> Array:
    stays = reading.grid.stays
    return np.isin(np.arange(reading.tables[name].size), [] if stays is None else stays.row[stays.table == name])


def asymmetric_inputs(reading: Reading, points: OperatingPoints) -> Overlay:
    """The values that make `runpp` see the vehicles at asymmetric loads, whose balanced results have no phases."""
    if (vehicles := hosted(reading, points, name := "asymmetric_load")) is None:
        return {}
    table, hosts = reading.tables[name], has_charge_point(reading, name)
    scaling = table.series("scaling", 1.0)
    values = {"scaling": np.ones(scaling.shape)}
    for number, phase in enumerate("abc"):
        values[f"p_{phase}_mw"] = table.series(f"p_{phase}_mw") * scaling + vehicles[..., number]
        values[f"q_{phase}_mvar"] = table.series(f"q_{phase}_mvar") * scaling
    shape, given = vehicles.shape[:2], reading.tables.overlay
    return {
        (name, column): spread(np.where(hosts, own, given.get((name, column), np.nan)), shape)
        for column, own in values.items()
    }
