"""Every measure that could be taken: each row of the catalogue at each site where it fits.

A *site* gets one measure at most. It is a line, a transformer, a route, a bus or an open point. A feeder split is at
the line that it opens. *Upgrades* leave the flows much as they are: replaced and parallel equipment, and open ties. All
other measures change the *layout*.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.grid.tree import forest
from pp_linopf.reading.elements.standard_types import line_type_fits, trafo_type_fits
from pp_linopf.reading.elements.switchgear import Switchgear, read_switchgear
from pp_linopf.reading.network import Case
from pp_linopf.reading.tables import STATE_COLUMNS, Overlay
from pp_linopf.studies.reinforcement.catalogue import FACTOR, Offer, has_taps
from pp_linopf.studies.reinforcement.feeders import Feeders, PathsFromBusbars

NOTHING, OPEN_POINT = "nothing", "open_point"
UPGRADES = ("replace_line", "parallel_line", "replace_trafo", "parallel_trafo")

SET_POINTS_PU = np.round(np.arange(0.93, 1.0701, 0.005), 3)
"""From which a tap changer's is chosen. They are closer together than any tap's steps."""

HALF_BAND = 0.65
"""A tap controller's band reaches this share of a step to each side. It would hunt in one that a step can jump over."""

_Block = dict[str, Any]
_DEFAULTS = {"offer": -1, "cost": 0.0, "length_km": np.nan, "opens": -1, "set_point": np.nan, "is_tie": False}


class CandidateMeasures:
    """Arrays by candidate: `site`, `measure`, `offer`, `cost`, `length_km`, `set_point`, `is_tie`, `is_layout`, and the
    branch of `gear` that it `opens`. The first `sites` candidates are to do nothing at each site.

    Arrays by site: its `element`, its `row` there, and its two `feeders`. `claims` has the further sites that some
    candidates take up. `profiles` marks the cells that have a profile, by a value that is not NaN.
    """

    def __init__(
        self, base: Case, offers: list[Offer], routes: pd.DataFrame, profiles: Overlay, open_points: bool, ties: bool
    ) -> None:
        self.base, self.offers, self.routes, self._profiles = base, offers, routes, profiles
        self.feeder_map, self.paths = Feeders(base), PathsFromBusbars(base)
        tables, self._open_points, self._ties = base.tables, open_points, ties
        self.gear: Switchgear | None = None
        if open_points or ties:
            self.gear = read_switchgear(tables.variant(tables.overlay), base.variant)
        self.tap_controllers = _tap_controllers(base)
        self._kv = tables["bus"].numbers("vn_kv")
        self._number_sites()
        self.claims: dict[int, tuple[int, ...]] = {}
        blocks: list[_Block] = [{"site": np.arange(self.sites), "measure": NOTHING}]
        unused = []
        for number, offer in enumerate(offers):
            found: list[_Block] = [own | {"offer": number, "measure": offer.measure} for own in self._of_offer(offer)]
            blocks += found
            if not any(len(own["site"]) for own in found) and (offer.measure != "new_line" or len(routes)):
                unused.append(offer.row)
        if unused:
            warn(
                f"catalogue row {listed(unused)}: it can be built nowhere in the net. Check its vn_kv and its type's "
                "voltages, or drop it"
            )
        if open_points:
            blocks += self._moved_open_points()
        self._join(blocks)

    def _number_sites(self) -> None:
        tables, feeders, routes = self.base.tables, self.feeder_map, self.routes
        line, lv_bus, buses = tables["line"], tables["trafo"].rows_of("lv_bus", "bus"), np.arange(tables["bus"].size)
        ties, tie_buses = np.empty(0, np.intp), np.empty((2, 0), np.intp)
        if self.gear is not None and self._open_points:
            data, bus_of = self.gear.case.grid.branches, np.zeros(self.gear.case.grid.nodes + 1, np.intp)
            bus_of[self.gear.case.topology.bus_node] = buses
            ties = np.flatnonzero(self.gear.switchable & (self.gear.to_close > 0))
            tie_buses = bus_of[np.array([data.start[ties], data.end[ties]])]
        parts = {
            "line": (np.arange(line.size), line.rows_of("from_bus", "bus"), line.rows_of("to_bus", "bus")),
            "trafo": (np.arange(len(lv_bus)), lv_bus, lv_bus),
            "route": (np.arange(len(routes)), routes["start"].to_numpy(), routes["end"].to_numpy()),
            "bus": (buses, buses, buses),
            OPEN_POINT: (ties, *tie_buses),
        }
        sizes = [len(own[0]) for own in parts.values()]
        self.sites, self.first_site = sum(sizes), dict(zip(parts, np.cumsum([0, *sizes]).tolist(), strict=False))
        self.element = np.repeat(np.array(list(parts), object), sizes)
        self.row, first, second = (np.concatenate(own) for own in zip(*parts.values(), strict=True))
        self.feeders, self._site_kv = feeders.between(first, second), self._kv[first]

    def _join(self, blocks: list[_Block]) -> None:
        def joined(name: str, kind: Any) -> Array:
            values = (np.asarray(own.get(name, _DEFAULTS.get(name)), kind) for own in blocks)
            return np.concatenate(
                [np.broadcast_to(it, len(own["site"])) for it, own in zip(values, blocks, strict=True)]
            )

        self.site, self.offer, self.opens = (joined(name, np.intp) for name in ("site", "offer", "opens"))
        self.cost, self.length_km, self.set_point = (joined(name, float) for name in ("cost", "length_km", "set_point"))
        self.measure, self.is_tie = joined("measure", object), joined("is_tie", bool)
        self.is_parallel: Array = np.isin(self.measure, ("parallel_line", "parallel_trafo"))
        is_upgrade = np.append([own.measure in UPGRADES for own in self.offers], False).astype(bool)[self.offer]
        self.is_layout: Array = ~is_upgrade & ~self.is_tie & (np.arange(len(self.site)) >= self.sites)
        for number in np.flatnonzero(self.is_layout).tolist():
            if self.measure[number] == "tap_changer":
                self.claims[number] = tuple(
                    self.first_site["trafo"] + self.on_same_busbar(self.row[self.site[number]])[1:]
                )
            elif self.gear is not None and self.opens[number] >= 0:
                branch = int(self.gear.branches[self.opens[number]])
                self.claims[number] = (branch,) if branch < self.first_site["trafo"] else ()

    def on_same_busbar(self, trafo: int) -> Array:
        """The rows of the transformers that feed the same busbar as this one does, in the table's order."""
        topology, span = self.base.topology, self.base.topology.span["trafo"]
        is_on = np.isin(np.arange(span.start, span.stop), topology.energised)
        return np.flatnonzero(is_on & (topology.end[span] == topology.end[span][trafo]))

    def conflict(self, numbers: Any) -> bool:
        """Whether two of these candidates take up one site."""
        taken = [site for number in numbers for site in (self.site[number], *self.claims.get(number, ()))]
        return len(set(taken)) < len(taken)

    def factor(self, name: str) -> Array:
        table = self.base.tables[name]
        factor = table.numbers(FACTOR, 1.0)
        table.refuse(factor < 0, f"{FACTOR} must be a number of zero or more")
        table.tables.raise_errors()
        return factor

    def _has_profile(self, name: str, columns: tuple[str, ...]) -> Array:
        profiles = [self._profiles[key][0] for column in columns if (key := (name, column)) in self._profiles]
        return np.asarray(~np.isnan([np.full(self.base.tables[name].size, np.nan), *profiles]).all(axis=0))

    def _is_switched_by_profile(self) -> Array:
        """By branch of the topology. A plan cannot open or close those."""
        topology = self.base.topology
        marks = np.zeros(len(topology.start) + 1, bool)
        marks[topology.switch_branch[self._has_profile("switch", STATE_COLUMNS)]] = True
        marks[topology.span["line"]] |= self._has_profile("line", STATE_COLUMNS)
        return marks[:-1]

    def _can_be_in_use(self, name: str) -> Array:
        """A profile of `max_s_mva` or `tap_pos` is that of the old equipment, so such an element stays as it is."""
        span, in_use = self.base.topology.span[name], self.base.topology.energised
        marks = np.isin(
            np.arange(span.start, span.stop), in_use if self.gear is None else np.append(in_use, self.gear.branches)
        )
        return (marks | self._has_profile(name, STATE_COLUMNS)) & ~self._has_profile(name, ("max_s_mva", "tap_pos"))

    def _at(self, offer: Offer, element: str, fits: Array, factor: Array, length_km: Array | None = None) -> _Block:
        """The offer at those sites of one kind that it fits."""
        sites = self.first_site[element] + np.arange(len(fits))
        kv = self._site_kv[sites]
        if not np.isnan(offer.vn_kv):
            fits = fits & np.isclose(kv, offer.vn_kv, rtol=0.01)
            if offer.element == "line" and not line_type_fits(str(offer.std_type), offer.data, kv[fits]).all():
                warn(f"catalogue row {offer.row}: {offer.std_type!r} is not made for its vn_kv, {offer.vn_kv:g} kV")
        elif offer.element == "line":
            fits = fits & line_type_fits(str(offer.std_type), offer.data, kv)
        on = np.flatnonzero(fits & np.isfinite(factor))
        if length_km is None:
            return {"site": sites[on], "cost": offer.cost_eur * factor[on]}
        cost = (offer.cost_eur + offer.cost_eur_per_km * length_km[on]) * factor[on]
        return {"site": sites[on], "cost": cost, "length_km": length_km[on]}

    def _of_offer(self, offer: Offer) -> Iterator[_Block]:
        length = self.base.tables["line"].numbers("length_km")
        if offer.measure in ("replace_line", "parallel_line"):
            yield self._at(offer, "line", self._can_be_in_use("line"), self.factor("line"), length)
        elif offer.measure == "split_feeder":
            # Its trench follows the old lines, and so costs what theirs would.
            path_km, may_open = self.paths.summed(length), ~self._is_switched_by_profile()[: len(length)]
            factor = self.paths.summed(length * self.factor("line")) / path_km
            may_end = (self.paths.far_bus >= 0) & np.isfinite(self.factor("bus"))[self.paths.far_bus]
            yield self._at(offer, "line", may_end & may_open, factor, path_km)
        elif offer.measure == "new_line":
            yield from self._on_routes(offer)
        elif offer.measure == "capacitor":
            node = self.base.topology.bus_node
            yield self._at(offer, "bus", (node >= 0) & ~np.isin(node, self.base.topology.roots), self.factor("bus"))
        else:
            yield from self._at_transformers(offer)

    def _at_transformers(self, offer: Offer) -> Iterator[_Block]:
        trafo, factor = self.base.tables["trafo"], self.factor("trafo")
        fits = trafo_type_fits(offer.data, *(self._kv[trafo.rows_of(side, "bus")] for side in ("hv_bus", "lv_bus")))
        fits &= self._can_be_in_use("trafo")
        controllers = [self.tap_controllers.get(label) for label in trafo.labels.tolist()]
        is_controlled = np.array([own is not None for own in controllers], bool)
        if offer.measure != "tap_changer":
            # The new transformer must follow the old one's controller, or have one like it.
            can_follow = np.array(
                [offer.measure == "replace_trafo" or band_of(own) is not None for own in controllers], bool
            )
            if (stuck := fits & is_controlled & ~(can_follow & has_taps(offer.data))).any():
                warn(
                    f"catalogue row {offer.row}: it is not offered for trafo {listed(trafo.labels[stuck])}, whose tap "
                    "is controlled. That takes a type with taps, and for parallel_trafo a DiscreteTapControl of its lv "
                    "side"
                )
            yield self._at(offer, "trafo", fits & ~stuck, factor)
            return
        # Transformers in parallel must move in step, so they all get the tap changer, and the first stands for them.
        groups, usable = [self.on_same_busbar(row) for row in range(trafo.size)], fits & ~is_controlled
        leads = np.array([len(own) and own[0] == row and usable[own].all() for row, own in enumerate(groups)], bool)
        block = self._at(offer, "trafo", leads, np.array([factor[own].sum() for own in groups]))
        for set_point in SET_POINTS_PU:
            yield block | {"set_point": set_point}

    def _on_routes(self, offer: Offer) -> Iterator[_Block]:
        routes = self.routes
        may_end = np.isfinite(self.factor("bus"))[routes[["start", "end"]].to_numpy()].all(axis=1)
        block = self._at(offer, "route", may_end, routes[FACTOR].to_numpy(), routes["length_km"].to_numpy())
        yield block
        if self._ties:
            yield block | {"is_tie": True}
        if self._open_points and self.gear is not None:
            buses = routes[["start", "end"]].to_numpy()[self.row[block["site"]]]
            item, opens = self._on_loops(*self.gear.case.topology.bus_node[buses.T])
            yield {name: values[item] for name, values in block.items()} | {"opens": opens}

    def _moved_open_points(self) -> list[_Block]:
        assert self.gear is not None
        sites, data = np.flatnonzero(self.element == OPEN_POINT), self.gear.case.grid.branches
        sites = sites[~self._is_switched_by_profile()[self.gear.branches[self.row[sites]]]]
        item, opens = self._on_loops(data.start[self.row[sites]], data.end[self.row[sites]])
        if not len(item) and not len(self.routes):
            warn("open_points has no effect, since the net has no open point that switching could move")
        return [{"site": sites[item], "opens": opens, "measure": OPEN_POINT}]

    def _on_loops(self, start: Array, end: Array) -> tuple[Array, Array]:
        """For new connections between nodes of `gear`: pairs of one of them, and a branch that could open its loop."""
        assert self.gear is not None
        gear, grid = self.gear, self.gear.case.grid
        closed = np.flatnonzero(gear.to_close == 0)
        present = forest(grid.branches.start[closed], grid.branches.end[closed], grid.nodes, grid.tree.roots)
        may_open = gear.switchable[closed] & ~present.on_loop & ~self._is_switched_by_profile()[gear.branches[closed]]
        item, branch = np.nonzero((present.paths_between(start, end) != 0) & may_open)
        return item, closed[branch]


def _tap_controllers(base: Case) -> dict[Any, Any]:
    """By the label of its transformer, each controller that moves a tap and is followed."""
    if base.grid.controllers is None:
        return {}
    objects = base.tables["controller"].frame["object"]
    outputs = base.grid.controllers.wiring.outputs
    moving = (own for own in outputs if (own.table, own.column) == ("trafo", "tap_pos") and own.controller is not None)
    return {own.label: objects[own.controller] for own in moving}


def band_of(controller: Any) -> tuple[float, float] | None:
    """If it is a `DiscreteTapControl` of a transformer's lv side, with one band."""
    edges: list[Any] = [getattr(controller, f"vm_{edge}_pu", None) for edge in ("lower", "upper")]
    if (
        type(controller).__name__ != "DiscreteTapControl"
        or controller.side != "lv"
        or np.ndim(edges[0])
        or np.ndim(edges[1])
    ):
        return None
    return float(controller.vm_lower_pu), float(controller.vm_upper_pu)
