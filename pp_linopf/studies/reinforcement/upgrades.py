"""What each upgrade does to the limits and the losses, to first order, around one power flow.

Changing a branch is the same as keeping it and feeding a compensation current into its ends:

    δ = (i' - i) / (1 + (y' - y) Z)

Here i and i' are its currents with the old admittance y and the new one y' at the present voltages, and Z is the
Thevenin impedance across it. The sensitivities of the power flow turn δ into the change of each limit, the feedback of
the losses included. In a radial grid Z is 1 / y, so that δ is linear in the change of impedance, and the effects of
many upgrades add up well.

A site's own rating is no small change. Its row compares the current with what the site's circuits could carry together.
"""

import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.elements import Branches
from pp_linopf.grid.points import OUTPUTS
from pp_linopf.grid.settings import as_controlled
from pp_linopf.grid.tree import Tree
from pp_linopf.limits.kinds import ACTIVE_POWER, APPARENT_FLOW, LOADING
from pp_linopf.powerflow.impedances import NodalImpedances
from pp_linopf.powerflow.sensitivities import Sensitivities
from pp_linopf.reading.edits import edited, merged
from pp_linopf.reading.elements.branches import read_branches, with_branch_limits
from pp_linopf.reading.topology import read_topology
from pp_linopf.solvers.backend import Backend
from pp_linopf.studies.reinforcement.building import Builder
from pp_linopf.studies.reinforcement.conditions import Condition

_ON_THE_PATH, _IN_THE_MESH = 3.0, 0.05
"""A site matters to a limit from this excess for each pu of its own voltage drop. On the path to a bus that is 10,
since 0.1 pu is an excess of 1. Off the path there is only the feedback of the losses. In a mesh, every share counts."""

_NEAR = 0.05


@dataclass(frozen=True)
class _Circuit:
    """Its series admittance, its ratio, the admittance to earth at each end, and its ratings by current and in MVA."""

    y: Array
    ratio: Array
    shunt: Array
    rating: Array
    s_max: Array

    @staticmethod
    def of(branches: Branches, which: Array) -> "_Circuit":
        rating = np.minimum(branches.rating_start, branches.rating_end)[which]
        return _Circuit(
            1 / branches.z[0, which],
            (branches.ratio_start / branches.ratio_end)[0, which],
            (branches.y_start + branches.y_end)[0, which] / 2,
            np.where(rating > 0, rating, np.inf),
            branches.s_max[0, which],
        )

    @staticmethod
    def absent(count: int) -> "_Circuit":
        return _Circuit(
            np.zeros(count, complex), np.ones(count), np.zeros(count, complex), *np.full((2, count), np.inf)
        )

    def times(self, count: Array) -> "_Circuit":
        return replace(self, **{name: getattr(self, name) * count for name in ("y", "shunt", "rating", "s_max")})

    def put(self, where: Array, other: "_Circuit") -> None:
        for own in fields(self):
            getattr(self, own.name)[where] = getattr(other, own.name)


class Circuits:
    """By candidate, all circuits of its site together: `y`, `shunt`, and `y_transfer`, which is each y over its ratio.

    `capacity` has, for the two kinds of rating, the current at which the first circuit is full. `ratio` is that of the
    site's own row. `numbers` are the candidates that have circuits, by site, and `first` is each site's first of them.
    """

    def __init__(self, builder: Builder) -> None:
        candidates, base = builder.candidates, builder.candidates.base
        site, count = candidates.site, len(candidates.site)
        is_parallel = candidates.is_parallel
        is_new, is_branch = ~candidates.is_layout & (candidates.offer >= 0), site < candidates.first_site["route"]
        keeps_old = is_branch & (is_parallel | (np.arange(count) < candidates.sites))
        old, new = _Circuit.absent(count), _Circuit.absent(count)
        # Lines and transformers are the first sites, in the order in which a topology has them.
        old.put(
            keeps_old, _Circuit.of(with_branch_limits(base.tables, base.topology, base.all_branches), site[keeps_old])
        )
        of_type: dict[tuple[str, str | None], list[int]] = {}
        for number, offer in enumerate(candidates.offers):
            of_type.setdefault((offer.element, offer.std_type), []).append(number)
        for offers in of_type.values():
            if len(numbers := np.flatnonzero(is_new & np.isin(candidates.offer, offers))):
                counts = np.array([own.count for own in candidates.offers])[candidates.offer[numbers]]
                new.put(numbers, _single_circuits(builder, numbers).times(counts))
        labels = base.tables["trafo"].index
        controlled = np.isin(
            site, candidates.first_site["trafo"] + labels.get_indexer(list(candidates.tap_controllers))
        )
        old.ratio[controlled] = new.ratio[controlled] = 1.0  # The controller brings any of them to the same voltage.
        self.y, self.shunt, self.count = old.y + new.y, old.shunt + new.shunt, 1 + is_parallel
        self.y_transfer, self.ratio = old.y / old.ratio + new.y / new.ratio, np.where(keeps_old, old.ratio, new.ratio)
        # Circuits share the current by their admittances, so two carry less than the sum of their ratings.
        shares = [np.abs(own.y) / np.where(self.y == 0, 1.0, np.abs(self.y)) for own in (old, new)]
        with np.errstate(divide="ignore"):
            self.capacity = np.array(
                [
                    np.minimum(getattr(old, name) / shares[0], getattr(new, name) / shares[1])
                    for name in ("rating", "s_max")
                ]
            )
        self.has_upgrades = np.bincount(site[is_new], minlength=candidates.sites) > 0
        numbers = np.flatnonzero((is_new | keeps_old) & self.has_upgrades[site])
        self.numbers = numbers[np.argsort(site[numbers], kind="stable")]
        self.first = np.searchsorted(site[self.numbers], np.arange(candidates.sites + 1))
        self.least_capacity = np.full((2, candidates.sites), np.inf)
        for least, own in zip(self.least_capacity, self.capacity, strict=True):
            np.minimum.at(least, site[numbers], own[numbers])

    def at(self, sites: Array) -> tuple[Array, Array]:
        """Pairs of an item of `sites` and one of its candidates."""
        item, place = _ranges(self.first[sites], self.first[sites + 1])
        return item, self.numbers[place]


def _ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """All ranges in a row, and for each number the range that it is from."""
    item = np.repeat(np.arange(len(starts)), stops - starts)
    return item, np.arange(len(item)) + (stops - np.cumsum(stops - starts))[item]


def _single_circuits(builder: Builder, numbers: Array) -> _Circuit:
    """For candidates of one type, as the net is read once each of their sites has one circuit of it."""
    candidates, tables, site = builder.candidates, builder.tables, builder.candidates.site[numbers]
    offer, on_route = candidates.offers[candidates.offer[numbers[0]]], candidates.is_tie[numbers]
    if offer.element == "trafo":
        rows = np.unique(candidates.row[site]).tolist()
        net = edited(tables, {"trafo": {tables["trafo"].labels[row]: builder.of_type(offer, row, 1) for row in rows}})
    else:
        net = copy.copy(edited(tables, merged(*map(builder.edits_of, numbers[on_route].tolist()))))
        net["line"] = net["line"].assign(**builder.of_type(offer, None, 1))
    topology = read_topology(view := tables.variant({}, net))
    held = {name: np.zeros(view[name].size, bool) for name in ("trafo", "trafo3w")}
    branches, which = (
        read_branches(view, topology, True, held)[0],
        topology.span[offer.element].start + candidates.row[site],
    )
    which[on_route] = view["line"].index.get_indexer(
        [builder.labels["line", own, None] for own in site[on_route].tolist()]
    )
    circuits = _Circuit.of(branches, which)
    if offer.element == "line":  # A new line's max_s_mva is its rating, where it has one at all.
        return replace(
            circuits,
            s_max=np.where(
                np.isfinite(circuits.s_max), circuits.rating / view["line"].numbers("df", 1.0)[which], np.inf
            ),
        )
    return circuits


class UpgradeEffects:
    """For one condition of a plan that has the candidate `present` at each site. Effects are changes from that.

    `site_of` is by branch of its grid. `branch` has the one that is each site's own row, or -1 where no upgrade can be
    judged here. At the `one_circuit_out` sites a fault or a switch has taken one of two circuits.
    """

    def __init__(
        self, circuits: Circuits, builder: Builder, condition: Condition, present: Array, backend: Backend
    ) -> None:
        self.circuits, self.candidates, self.condition = circuits, builder.candidates, condition
        self.present, self.backend = present, backend
        self.grid = grid = as_controlled(condition.grid, condition.flows.points)
        topology, data = condition.case.topology, grid.branches
        self.site_of = np.full(len(data.start), -1)
        for name in ("line", "trafo"):
            row, size = topology.energised - topology.span[name].start, builder.tables[name].size
            is_own = (row >= 0) & (topology.energised < topology.span[name].stop)
            self.site_of[is_own] = self.candidates.first_site[name] + row[is_own]
            added = np.flatnonzero(is_own & (row >= size))
            self.site_of[added] = [builder.site_of[name, label] for label in data.labels[added].tolist()]
        on = np.flatnonzero(self.site_of >= 0)
        conducts = (condition.bus_of_node[data.start[on]] >= 0) & (condition.bus_of_node[data.end[on]] >= 0)
        count, self.branch = np.bincount(self.site_of[on], conducts, len(present)), np.full(len(present), -1)
        self.branch[self.site_of[on[::-1]]] = on[::-1]
        is_first = (
            np.isin(np.arange(len(data.start)), self.branch)
            | (self.site_of < 0)
            | self.candidates.is_layout[present[self.site_of]]
        )
        on_loop = np.zeros(len(is_first), bool)
        if np.count_nonzero(is_first) > len(grid.tree.child):
            on_loop[is_first] = Tree(data.start[is_first], data.end[is_first], grid.nodes, grid.tree.roots).on_loop
        self.on_loop = np.where(self.site_of >= 0, on_loop[self.branch[self.site_of]], on_loop)
        """By branch. A site's two circuits are no loop."""
        is_upgradable = circuits.has_upgrades & ~self.candidates.is_layout[present]
        self.one_circuit_out = np.flatnonzero(is_upgradable & (count > 0) & (count < circuits.count[present]))
        self.branch[~is_upgradable | (count != circuits.count[present])] = -1

    @cached_property
    def _thevenin(self) -> Array:
        """By site."""
        sites = np.flatnonzero(self.branch >= 0)
        impedance, meshed = np.zeros(len(self.branch), complex), sites[self.on_loop[self.branch[sites]]]
        impedance[sites] = 1 / self.circuits.y[self.present[sites]]
        if len(meshed):
            impedance[meshed] = NodalImpedances(self.grid, 1 / self.grid.branches.z[0]).across(self.branch[meshed])
        return impedance

    @cached_property
    def _section_voltages(self) -> tuple[Array, Array]:
        """Steps x branches: at the start and at the end of the series admittance."""
        data, voltages = self.grid.branches, self.condition.flows.points.voltages
        turned = data.ratio_start * np.exp(1j * (data.shift + data.tap_shift))
        return voltages.take(data.start, axis=1) / turned, voltages.take(data.end, axis=1) / data.ratio_end

    def _compensation(self, steps: Array, numbers: Array) -> tuple[Array, Array, Array]:
        """For pairs of a step and a candidate: the powers to feed in at its two ends, and the factor on its current."""
        circuits, site = self.circuits, self.candidates.site[numbers]
        present, (start, end) = self.present[site], (own[steps, self.branch[site]] for own in self._section_voltages)
        y, old_y, thevenin = circuits.y[numbers], circuits.y[present], self._thevenin[site]
        y_transfer, old_transfer = (
            circuits.y_transfer[numbers] * circuits.ratio[present],
            circuits.y_transfer[present] * circuits.ratio[present],
        )
        current, held = old_transfer * start - old_y * end, y_transfer * start - y * end
        delta = (held - current) / (1 + (y - old_y) * thevenin)
        earthed = (circuits.shunt[numbers] - circuits.shunt[present]).conj()
        # Another ratio draws the same current from another voltage.
        at_start = (
            -start * (delta.conj() + (y_transfer / y - old_transfer / old_y) * current.conj())
            - earthed * np.abs(start) ** 2
        )
        factor = np.abs(held - y * thevenin * delta) / np.maximum(np.abs(current), 1e-12)
        return at_start, end * delta.conj() - earthed * np.abs(end) ** 2, np.where(np.abs(current) > 1e-9, factor, 1.0)

    def _responses(self, per_mva: Array, rows: Array, steps: Array, numbers: Array) -> Array:
        """`per_mva` is rows x nodes, as `Sensitivities` gives it."""
        branch, data = self.branch[self.candidates.site[numbers]], self.grid.branches
        at_start, at_end, _ = self._compensation(steps, numbers)
        return np.asarray(
            (per_mva[rows, data.start[branch]].conj() * at_start + per_mva[rows, data.end[branch]].conj() * at_end).real
        )

    @cached_property
    def _kind_of_rating(self) -> Array:
        """By column of the excesses: 0 for a loading, 1 for an apparent power, and else -1."""
        limits = self.condition.limits
        kinds = [
            [LOADING, APPARENT_FLOW].index(own.kind) if own.kind in (LOADING, APPARENT_FLOW) else -1 for own in limits
        ]
        return np.repeat(np.array(kinds, np.intp), [len(own.labels) for own in limits])

    def rated_sites(self, columns: Array) -> Array:
        """The site whose rating each column is, or -1."""
        sites, is_rating = np.full(len(columns), -1), self._kind_of_rating[columns] >= 0
        sites[is_rating] = self.site_of[self.condition.places[columns[is_rating]]]
        return sites

    def _own_effect(self, steps: Array, columns: Array, capacity: Array) -> Array:
        """On ratings that get another `capacity`. The excess stays in shares of the present one, and so linear."""
        kind, branch, limit = (
            self._kind_of_rating[columns],
            self.condition.places[columns],
            self.grid.branches.max_loading,
        )
        bound = np.where(kind == 0, limit[np.minimum(steps, len(limit) - 1), branch], 1.0)
        with np.errstate(invalid="ignore"):
            effect = bound * (1 - capacity / self.circuits.capacity[kind, self.present[self.site_of[branch]]])
        # Any room beyond the whole current is of no use, and would only spoil the program's scaling.
        return np.asarray(
            np.maximum(np.nan_to_num(effect, posinf=0.0), -2 * (np.abs(self.condition.excess[steps, columns]) + 1))
        )

    def endangered_ratings(self) -> tuple[Array, Array]:
        """The worst step and the column of each rating that a weaker candidate would bring near its limit."""
        columns = np.flatnonzero((self._kind_of_rating >= 0) & ~self.condition.is_waived)
        columns = columns[np.append(self.branch, -1)[self.rated_sites(columns)] >= 0]
        steps = self.condition.excess[:, columns].argmax(axis=0)
        least = self.circuits.least_capacity[self._kind_of_rating[columns], self.rated_sites(columns)]
        is_near = self.condition.excess[steps, columns] + self._own_effect(steps, columns, least) > -_NEAR
        return steps[is_near], columns[is_near]

    def on_limits(self, steps: Array, columns: Array, feeders: Array) -> tuple[Array, Array, Array, Array]:
        """For limits in some `feeders`: each effect's limit, candidate and size, and if it is more than feedback."""
        condition, own_site = self.condition, self.rated_sites(columns)
        own = np.flatnonzero(np.append(self.branch, -1)[own_site] >= 0)
        item, numbers = self.circuits.at(own_site[own])
        rows = own[item]
        capacity = (
            self.circuits.capacity[self._kind_of_rating[columns[rows]], numbers]
            / self._compensation(steps[rows], numbers)[2]
        )
        parts = [(rows, numbers, self._own_effect(steps[rows], columns[rows], capacity), np.ones(len(rows), bool))]
        # Outside a loop a branch carries what lies behind it, whatever is done to the others.
        is_settled = self._kind_of_rating[columns] >= 0
        is_settled[is_settled] = ~self.on_loop[condition.places[columns[is_settled]]]
        if len(others := np.flatnonzero(~is_settled)) and (self.branch >= 0).any():
            rows, *rest = self._on_other_limits(steps[others], columns[others], feeders[others], own_site[others])
            parts.append((others[rows], *rest))  # type: ignore[arg-type]
        return tuple(np.concatenate(own) for own in zip(*parts, strict=True))  # type: ignore[return-value]

    def _on_other_limits(
        self, steps: Array, columns: Array, feeders: Array, own_site: Array
    ) -> tuple[Array, Array, Array, Array]:
        condition, data, feeder_map = self.condition, self.grid.branches, self.candidates.feeder_map
        per_mva = Sensitivities(
            condition.grid, condition.flows.points, condition.limits, self.backend
        ).to_complex_power(steps, columns)
        row, site = self._sites_in_reach(feeders)
        branch, nodes = self.branch[site], condition.nodes_of(columns)
        start, end = (own[steps[row], branch] for own in self._section_voltages)
        strength = np.abs(
            (per_mva[row, data.end[branch]].conj() * end - per_mva[row, data.start[branch]].conj() * start)
            * self.circuits.y[self.present[site]]
        )
        strength /= np.where(
            condition.is_on_branch[columns], 1 + np.maximum(condition.excess[steps, columns], 0.0), 1.0
        )[row]
        taps = self._regulating_taps()
        above = np.minimum(taps[steps[row], data.start[branch]], taps[steps[row], data.end[branch]])
        passes = (site != own_site[row]) & (
            condition.is_on_branch[columns[row]] | (taps[steps[row], nodes[row]] <= above)
        )
        is_main = passes & (strength > np.where(self.on_loop[branch], _IN_THE_MESH, _ON_THE_PATH))
        # Feedback counts only within a feeder, so that the program falls apart into small ones.
        site_feeder = self.candidates.feeders[site, 0]
        is_kept = is_main | (
            passes & np.isin(site, site[is_main]) & (site_feeder == feeders[row]) & ~feeder_map.is_busbar[site_feeder]
        )
        item, numbers = self.circuits.at(site[is_kept])
        row = row[is_kept][item]
        return row, numbers, self._responses(per_mva, row, steps[row], numbers), is_main[is_kept][item]

    def _sites_in_reach(self, feeders: Array) -> tuple[Array, Array]:
        """Pairs of a limit in one of `feeders`, and a site in its area or in one that feeds others."""
        feeder_map, sites = self.candidates.feeder_map, np.flatnonzero(self.branch >= 0)
        its_feeder = self.candidates.feeders[sites, 0]
        upstream, local = sites[feeder_map.feeds_others[its_feeder]], sites[~feeder_map.feeds_others[its_feeder]]
        areas = feeder_map.area[self.candidates.feeders[local, 0]]
        order = np.argsort(areas, kind="stable")
        row, place = _ranges(
            *(np.searchsorted(areas[order], feeder_map.area[feeders], side) for side in ("left", "right"))
        )
        every = np.repeat(np.arange(len(feeders)), len(upstream))
        return np.append(row, every), np.append(local[order][place], np.tile(upstream, len(feeders)))

    def _regulating_taps(self) -> Array:
        """Steps x nodes: how many taps between it and the source hold their voltage.

        Those undo any change above them.
        """
        grid, controllers = self.condition.grid, self.condition.grid.controllers
        if controllers is None:
            return np.broadcast_to(0.0, (grid.steps, grid.nodes))
        marks, outputs = np.zeros((grid.steps, len(grid.branches.start))), self.condition.flows.points[OUTPUTS]
        for devices, slots, _ in (controllers.wiring.stepped_taps, controllers.wiring.continuous_taps):
            marks[:, devices.place] = (outputs[:, slots] > devices.low) & (outputs[:, slots] < devices.high)
        return grid.tree.along(marks, signed=False)

    def on_losses(self, hours: Array) -> Array:
        """By candidate, in MWh over the steps' `hours`. The losses change as the sources' power does."""
        condition, change = self.condition, np.zeros(len(self.candidates.site))
        steps, numbers = np.flatnonzero(hours), self.circuits.at(np.flatnonzero(self.branch >= 0))[1]
        sources = [
            ACTIVE_POWER.limits(own, own.slack, unit=1.0)[1] for own in condition.grid.units.values() if own.slack.any()
        ]
        around, count = (
            Sensitivities(condition.grid, condition.flows.points, sources, self.backend),
            sum(len(own.labels) for own in sources),
        )
        per_mva = sum(around.to_complex_power(steps, np.full(len(steps), own)) for own in range(count))
        for row, step in enumerate(steps):
            change[numbers] += hours[step] * self._responses(per_mva, row, step, numbers)  # type: ignore[arg-type]
        return change
