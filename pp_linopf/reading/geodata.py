"""Where the buses lie, and how far places are apart. A place is the complex number x + jy."""

import json
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.reading.tables import Tables

_EARTH_RADIUS_KM = 6371.0

_USUAL_DETOUR = (0.3, 5.0)
"""A unit of the coordinates is believed if the lines are typically so many times as long as their ends are apart."""


def places_of_buses(tables: Tables) -> Array:
    """For each row of the bus table. NaN for a bus without geodata."""
    places = np.full(tables["bus"].size, complex(np.nan, np.nan))
    for row, point in enumerate(tables["bus"].raw("geo")):
        with suppress(TypeError, ValueError, KeyError):
            places[row] = complex(*json.loads(point)["coordinates"][:2])
    return places


@dataclass(frozen=True)
class Distances:
    """The coordinates are longitude and latitude if `km_per_unit` is None.

    A net does not say what its coordinates mean, so that is told from the lengths of its lines. Unless it `is_sure`,
    they fit neither degrees nor metres nor km, and the unit is the one that makes a typical line straight.
    """

    km_per_unit: float | None
    is_sure: bool = True

    @staticmethod
    def of(tables: Tables, places: Array) -> "Distances":
        line = tables["line"]
        start, end = (
            np.append(places, np.nan)[line.rows_of(column, "bus", False)] for column in ("from_bus", "to_bus")
        )
        length_km = line.numbers("length_km")
        is_drawn = (np.abs(start - end) > 0) & (length_km > 0)
        may_be_degrees = not ((np.abs(places.real) > 180).any() or (np.abs(places.imag) > 90).any())
        if not is_drawn.any():
            return Distances(None if may_be_degrees else 1e-3, is_sure=False)

        def detour(km_per_unit: float | None) -> float:
            return float(np.median(length_km[is_drawn] / Distances(km_per_unit).km(start[is_drawn], end[is_drawn])))

        for km_per_unit in [None] * may_be_degrees + [1e-3, 1.0]:
            if _USUAL_DETOUR[0] <= detour(km_per_unit) <= _USUAL_DETOUR[1]:
                return Distances(km_per_unit)
        return Distances(detour(1.0), is_sure=False)

    def km(self, first: Array, second: Array) -> Array:
        """In a straight line, or on the great circle."""
        if self.km_per_unit is not None:
            return np.asarray(np.abs(second - first) * self.km_per_unit)
        apart, latitudes = (second - first) * np.pi / 180, [np.deg2rad(np.imag(own)) for own in (first, second)]
        haversine = (
            np.sin(apart.imag / 2) ** 2 + np.cos(latitudes[0]) * np.cos(latitudes[1]) * np.sin(apart.real / 2) ** 2
        )
        return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0.0, 1.0))))
