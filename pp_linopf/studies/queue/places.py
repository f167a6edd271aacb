"""The buses at which a request could be connected, and the cable to each."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import Infeasible, InvalidInput, collecting_warnings, listed, warn
from pp_linopf.grid.data import Grid
from pp_linopf.reading.geodata import Distances, places_of_buses
from pp_linopf.reading.tables import Tables
from pp_linopf.studies.queue.requests import ConnectionRequest
from pp_linopf.studies.reinforcement.catalogue import Offer

_NEAREST = 3
"""So many buses are compared for a request that gives only its place."""

_MOST_KA = 0.63
"""A voltage level suits a request if one feeder bay of this usual rating carries it: 0.44 MW at 0.4 kV, 22 MW at 20
kV."""

_FAR_KM = 50.0
"""No distribution grid lays a cable this long. The place is more likely in other coordinates than the net's."""


class Candidate(NamedTuple):
    """`distance_km` is NaN for a request without a place, and `cable_eur` also where the catalogue has no price."""

    bus: Any
    distance_km: float
    cable_eur: float


class Places:
    """The buses of a net, with their geodata. `supplied` are those that have supply at every step."""

    def __init__(
        self, tables: Tables, grid: Grid, supplied: Array, catalogue: Sequence[Offer], requests: list[ConnectionRequest]
    ) -> None:
        self.bus, self.catalogue, self.places = tables["bus"], catalogue, places_of_buses(tables)
        self.is_supplied, self.kv = np.isin(self.bus.labels, supplied), self.bus.numbers("vn_kv")
        self.node = grid.buses.nodes_of(self.bus.labels)
        # The grid above is not in the net, so nothing could be said of a connection at its terminals.
        self.may_be_nearest = self.is_supplied & ~np.isnan(self.places) & ~np.isin(self.node, grid.tree.roots)
        self.distances = Distances.of(tables, self.places)
        if with_place := [own.label for own in requests if not np.isnan(own.place)]:
            self._check_geodata(with_place)

    def _check_geodata(self, rows: list[Any]) -> None:
        if not self.may_be_nearest.any():
            raise InvalidInput(f"requests row {listed(rows)}: x and y need geodata in net.bus.geo. Name a bus instead")
        if (unplaced := self.is_supplied & np.isnan(self.places)).any():
            warn(f"bus {listed(self.bus.labels[unplaced])}: it has no geodata, so no distance to it is known")
        if not self.distances.is_sure:
            unit = "a degree" if self.distances.km_per_unit is None else f"{self.distances.km_per_unit:.3g} km"
            warn(
                f"the lines' lengths do not show that the geodata are in degrees, metres or km. One unit is "
                f"taken to be {unit}, so distances and the cables' costs are rough"
            )

    def buses_of(self, requests: list[ConnectionRequest]) -> list[Any]:
        """All that any request could get. One that has none gets its reason when it is its turn."""
        buses: list[Any] = []
        for request in requests:
            with suppress(Infeasible), collecting_warnings():
                buses += [own.bus for own in self.candidates(request)]
        return buses

    def candidates(self, request: ConnectionRequest) -> list[Candidate]:
        """The cheapest cable first, then the nearest bus, and then as they are given."""
        distance_km = self.distances.km(np.array(request.place), self.places)
        rows = self.bus.index.get_indexer(request.buses) if request.buses else self._nearest(request, distance_km)
        if not self.is_supplied[rows].any():
            raise Infeasible(f"bus {listed(request.buses)} is not supplied, or not at every step")
        if len(dark := rows[~self.is_supplied[rows]]):
            warn(
                f"requests row {request.label}: bus {listed(self.bus.labels[dark])} is left out, since it is "
                "not supplied"
            )
        rows = rows[self.is_supplied[rows]]
        if np.fmin.reduce(distance_km[rows]) > _FAR_KM:
            raise Infeasible(
                f"its place is {np.fmin.reduce(distance_km[rows]):.4g} km from the nearest bus. x and y must be in the "
                "coordinates of net.bus.geo, with the longitude first"
            )
        found = [
            Candidate(label, distance_km[row], self._cable_eur(request, self.kv[row], distance_km[row]))
            for row, label in zip(rows, self.bus.labels[rows].tolist(), strict=True)
        ]
        return sorted(found, key=lambda own: tuple(np.nan_to_num([own.cable_eur, own.distance_km], nan=np.inf)))

    def _nearest(self, request: ConnectionRequest, distance_km: Array) -> Array:
        """The rows of the nearest buses of the level that it names, or else of the lowest that carries it."""
        levels = np.unique(self.kv[self.may_be_nearest])
        carrying = levels[_current_ka(request, levels) <= _MOST_KA]
        level = request.vn_kv if not np.isnan(request.vn_kv) else carrying[0] if len(carrying) else levels[-1]
        if not len(rows := np.flatnonzero(self.may_be_nearest & np.isclose(self.kv, level))):
            raise Infeasible(f"the net has no bus of {level:g} kV to choose. Its levels are {listed(levels)} kV")
        rows = rows[np.argsort(distance_km[rows], kind="stable")]
        return np.asarray(rows[np.sort(np.unique(self.node[rows], return_index=True)[1])][:_NEAREST])

    def _cable_eur(self, request: ConnectionRequest, kv: float, distance_km: float) -> float:
        """With as many circuits as carry the request. A `new_line` has the price of a trench, so it comes first."""
        lines = [
            own
            for own in self.catalogue
            if own.element == "line" and (np.isnan(own.vn_kv) or np.isclose(own.vn_kv, kv))
        ]
        costs = [
            np.ceil(_current_ka(request, kv) / (own.data["max_i_ka"] * own.count))
            * (own.cost_eur + own.cost_eur_per_km * distance_km)
            for own in [own for own in lines if own.measure == "new_line"] or lines
        ]
        return float(min(costs, default=np.nan))


def _current_ka(request: ConnectionRequest, kv: Any) -> Any:
    return request.p_mw * request.plant.mva_per_mw / (np.sqrt(3) * kv)
