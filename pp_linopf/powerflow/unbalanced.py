"""Three-phase power flows of many steps, by the fixed point iteration in `kernels/three_phase_flow.py`."""

from dataclasses import fields, replace
from functools import partial

import numpy as np

from pp_linopf.arrays import Array, pieces, spread
from pp_linopf.grid.data import Grid
from pp_linopf.grid.elements import Branches, Demand, Phases, Shunts, Units, subset
from pp_linopf.grid.points import PHASE_VOLTAGES, OperatingPoints
from pp_linopf.kernels import power_flow, three_phase_flow
from pp_linopf.kernels.lanes import LANES, by_step, chunks_for, new_table
from pp_linopf.models.three_phase import PORT_WEIGHTS, TO_PHASES, ports_of, source_currents
from pp_linopf.powerflow.admittances import Admittances, two_ports
from pp_linopf.powerflow.kernel_flows import MOST_PASSES, TOLERANCE, KernelFlows, StepSum, as_reals, both_parts

_POSITIVE = 1


class UnbalancedFlows(KernelFlows):
    """Solves a grid's steps when it is made. Phasors stay in the kernel's table until they are read.

    In a grid that is too densely meshed for the kernel, none is solved.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, exact=True)
        assert grid.phases is not None
        self._phases, self._branches = grid.phases, _sequence_networks(grid, grid.phases)
        sources = _POSITIVE * grid.nodes + grid.tree.roots
        self._network = Admittances(3 * grid.nodes, self._branches, sources, self.chunks)
        self._nodes = np.ascontiguousarray(self._network.place.reshape(3, -1).T, np.uint32)
        self._voltages = new_table(chunks_for(grid.steps), 6 * grid.nodes)
        self._by_node = {name: np.empty(self.vm.shape) for name in (*PHASE_VOLTAGES, "unbalance")}
        self._source_currents = np.empty(self.supplied.shape, complex)
        self.converged[:] = False
        if self._network.plan.pivots:
            with np.errstate(all="ignore"):
                self._solve()

    def _to_earth(self) -> tuple[tuple[Array, Array], ...]:
        """The sources are ideal in the positive sequence only. Shunts are earthed, and alike in all sequences."""
        nodes = self.grid.nodes
        of_sources = np.concatenate((self._phases.source_zero, np.zeros(nodes), self._phases.source_negative))
        shunts = [
            (sequence * nodes + shunts.node, shunts.power.conj())
            for shunts in self.grid.shunts.values()
            for sequence in range(3)
        ]
        return (np.flatnonzero(of_sources), of_sources[None, of_sources != 0]), *shunts

    def _demand_of(self, name: str) -> Demand | None:
        return self._phases.demand if name == "load" else None

    def _ports(self) -> tuple[Array, StepSum]:
        """The node and the kind of each port at which anything is drawn, and the ZIP parts of that."""
        groups = {name: ports_of(self._phases, name) for name in self.grid.units if name != "ext_grid"}
        keys = {
            name: len(PORT_WEIGHTS) * self.grid.units[name].node[own.unit] + own.kind for name, own in groups.items()
        }
        used = np.unique(np.concatenate([np.empty(0, np.intp), *keys.values()]))
        demands = StepSum(self.chunks, 2 * len(used) * (1 if self._phases.demand is None else 3))
        for name, ports in groups.items():
            units, follows, number = self.grid.units[name], self._demand_of(name), np.searchsorted(used, keys[name])
            for part, power in enumerate("pq"):
                at_ports = getattr(units, power).take(ports.unit, axis=1)
                shares = [1.0] if follows is None else subset(follows, ports.unit).zip_shares(power)
                for degree, share in enumerate(shares):
                    demands.add(at_ports, 2 * (degree * len(used) + number) + part, -units.sign * ports.share * share)
        return np.column_stack(np.divmod(used, len(PORT_WEIGHTS))).astype(np.uint32), demands

    def _solve(self) -> None:
        grid, network, plan, chunks = self.grid, self._network, self._network.plan, self.chunks
        (ports, demands), matrix = self._ports(), network.matrix(self._to_earth())
        given = StepSum(chunks, 2 * len(grid.tree.roots))
        given.add(as_reals(grid.source_voltages()), np.arange(2 * len(grid.tree.roots)))
        ends, per_node = 2 * len(grid.branches.start), three_phase_flow.MAGNITUDES
        sides, magnitudes, currents, totals = (
            new_table(chunks, entries) for entries in (6 * grid.nodes, per_node * grid.nodes, ends, 4)
        )
        in_order = *(self._by_node[name] for name in PHASE_VOLTAGES), self.vm, self._by_node["unbalance"]
        copies = [
            *(
                (magnitudes, np.arange(entry, per_node * grid.nodes, per_node), own)
                for entry, own in enumerate(in_order)
            ),
            *((currents, np.arange(end, ends, 2), self.currents[end]) for end in (0, 1)),
            (sides, both_parts(network.sources), self._source_currents.view(float)),
        ]
        for steps in pieces(grid.steps, chunks * LANES):
            first, voltages = steps.start, self._voltages[steps.start // LANES :][:chunks]
            if not first or matrix.varies:
                power_flow.factorise_admittance(plan.starts, plan.targets, factors := matrix.at(first))
            three_phase_flow.iterate(
                plan.starts, plan.rows, network.sources, self._nodes, ports, PORT_WEIGHTS, MOST_PASSES, TOLERANCE,
                factors, demands.at(first), given.at(first), sides, voltages, totals,
            )  # fmt: skip
            three_phase_flow.measure(
                self._nodes, network.ends, PORT_WEIGHTS, network.two_ports.at(first), voltages, sides, magnitudes,
                currents, totals,
            )  # fmt: skip
            for table, entries, values in copies:
                power_flow.copy_steps(table, entries.astype(np.uint32), values[steps])
            found = by_step(totals)[: steps.stop - first]
            self.losses[steps] = found[:, power_flow.LOSSES]
            # The sequence networks are solved directly, so the mismatch is only what the last change did to the loads.
            self.converged[steps] = found[:, power_flow.CHANGE] <= TOLERANCE**2

    def _sequences_at(self, node: Array | slice = slice(None)) -> Array:
        """Steps x nodes x sequences."""
        places = self._nodes[node]
        voltages = np.empty((self.grid.steps, places.size), complex)
        power_flow.copy_steps(self._voltages, both_parts(places), voltages.view(float))
        return voltages.reshape(self.grid.steps, -1, 3)

    def _entering(self, end: int) -> tuple[Array, Array]:
        """The voltage at each branch's start, which is 0, or at its end, and the current into it. Both by sequence."""
        branches, ports = self.grid.branches, two_ports(self._branches)[:, :, end]
        ports = ports.reshape(len(ports), 3, -1, 2).transpose(3, 0, 2, 1)
        here, there = (self._sequences_at(node) for node in (branches.start, branches.end)[:: -1 if end else 1])
        with np.errstate(all="ignore"):
            return here, here * ports[0] + there * ports[1]

    def _flow(self, end: int) -> Array:
        voltage, current = self._entering(end)
        with np.errstate(all="ignore"):
            return np.asarray((voltage * current.conj()).sum(axis=-1))

    def angles(self) -> Array:
        return np.angle(self._sequences_at()[..., _POSITIVE])

    def shunt_power(self, shunts: Shunts) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(shunts.power * (np.abs(self._sequences_at(shunts.node)) ** 2).sum(axis=-1))

    def _port_powers(self, units: Units) -> Array:
        """Steps x ports, in the units' own sign."""
        ports = ports_of(self._phases, units.element)
        power = spread(
            (units.p + 1j * units.q).take(ports.unit, axis=1) * ports.share, (self.grid.steps, len(ports.unit)), complex
        )
        if (follows := self._demand_of(units.element)) is not None:
            follows, weights = subset(follows, ports.unit), PORT_WEIGHTS[ports.kind]
            with np.errstate(all="ignore"):
                voltage = (self._sequences_at(units.node[ports.unit]) * weights).sum(axis=-1)
                square = np.abs(voltage / weights[:, _POSITIVE]) ** 2
                power = power.real * follows.factor("p", square)[0] + 1j * power.imag * follows.factor("q", square)[0]
        return power

    def _by_phase(self, units: Units) -> Array:
        return self._port_powers(units).reshape(self.grid.steps, -1, 3)

    def _regulating_powers(self, limited: bool) -> dict[str, Array]:
        """An ext_grid gives the positive sequence power that the branches, the units and the shunts at its bus take."""
        grid, roots = self.grid, self.grid.tree.roots
        voltage = self._sequences_at(roots)[..., _POSITIVE]
        with np.errstate(all="ignore"):
            self.supplied = -voltage * self._source_currents.conj()
            for shunts in grid.shunts.values():
                self.supplied += shunts.power @ (shunts.node[:, None] == roots) * np.abs(voltage) ** 2
        return super()._regulating_powers(limited)

    def points(self, limited: bool) -> OperatingPoints:
        points = super().points(limited)
        further = {
            "v_abc": lambda: self._sequences_at() @ TO_PHASES.T,
            "i_start_abc": lambda: self._entering(0)[1] @ TO_PHASES.T,
            "i_end_abc": lambda: self._entering(1)[1] @ TO_PHASES.T,
            "source_current": lambda: source_currents(self.grid, self._sequences_at(self.grid.units["ext_grid"].node)),
        }
        for name in (name for name in self.grid.units if name not in ("ext_grid", "charging")):
            further[f"abc:{name}"] = partial(self._by_phase, self.grid.units[name])
        points.arrays.update(self._by_node | further)  # type: ignore[arg-type]
        return points


def _sequence_networks(grid: Grid, phases: Phases) -> Branches:
    """The branches of the zero, the positive and the negative sequence, each network on nodes of its own."""
    positive = grid.branches
    # A series part that does not conduct, as that of a Dyn transformer, has an infinite impedance.
    zero = replace(
        positive,
        z=np.where(phases.conducts, phases.z, np.inf),
        y_start=phases.y_start,
        y_end=phases.y_end,
        ratio_start=positive.ratio_start / positive.ratio_end,
        ratio_end=np.ones((1, len(positive.start))),
    )
    networks = zero, positive, replace(positive, shift=-positive.shift, tap_shift=-positive.tap_shift)
    joined = {
        own.name: np.concatenate(np.broadcast_arrays(*(getattr(network, own.name) for network in networks)), axis=-1)
        for own in fields(Branches)
    }
    first = np.repeat(grid.nodes * np.arange(3), len(positive.start))
    return Branches(**joined | {"start": joined["start"] + first, "end": joined["end"] + first})
