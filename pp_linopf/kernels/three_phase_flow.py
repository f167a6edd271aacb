"""The unbalanced power flow as a fixed point, in sequence components as `runpp_3ph` has them.

The zero, positive and negative sequence networks do not touch each other, so they are one matrix Y of three parts,
which `power_flow.py` factorises. Only the units couple them. A unit draws its power at ports: between a phase and the
neutral, or between two phases. Each pass

1. solves Y V = I for the voltages of all three sequences;
2. combines those into each port's voltage, and finds the current that the port's power needs;
3. splits that current into its sequences, for the next I.

`nodes` has a row for each node, with the places of its three sequences in Y. `weights` has the factor of each sequence
in the voltage of each kind of port. Its first three rows are the phases a, b and c.
"""

from typing import Any

from pp_linopf.kernels.compiling import IndexRows, Indices, Kernel, Phasors, Table, helper
from pp_linopf.kernels.lanes import chunk_of, everywhere, larger, square_root
from pp_linopf.kernels.phasors import Complex, is_above, read, squared_magnitude, subtract_from, times, write
from pp_linopf.kernels.power_flow import CHANGE, LOSSES, substitute_back, substitute_forward, zip_demand

MAGNITUDES = 5
VM_A, VM_B, VM_C, VM_POSITIVE, UNBALANCE = range(MAGNITUDES)
"""The entries that each node has in `magnitudes`."""

Sequences = tuple[Complex, Complex, Complex]


@helper
def _sequences(voltage: Any, nodes: IndexRows, node: int) -> Sequences:
    return read(voltage, int(nodes[node, 0])), read(voltage, int(nodes[node, 1])), read(voltage, int(nodes[node, 2]))


@helper
def _from_sequences(sequences: Sequences, weights: Phasors, kind: int) -> Complex:
    zero = times(sequences[0], (weights[kind, 0].real, weights[kind, 0].imag))
    positive = times(sequences[1], (weights[kind, 1].real, weights[kind, 1].imag))
    negative = times(sequences[2], (weights[kind, 2].real, weights[kind, 2].imag))
    return zero[0] + positive[0] + negative[0], zero[1] + positive[1] + negative[1]


@helper
def _inject(
    nodes: IndexRows, ports: IndexRows, weights: Phasors, parts: int, demand: Any, voltage: Any, side: Any
) -> None:
    """Each of `ports` is a node and a kind. `side` gets the currents that they feed into the sequence networks."""
    for entry in range(6 * len(nodes)):
        side[entry] = 0.0
    for port in range(len(ports)):
        node, kind = int(ports[port, 0]), int(ports[port, 1])
        e, f = _from_sequences(_sequences(voltage, nodes, node), weights, kind)
        square, rated = e * e + f * f, weights[kind, 1].real ** 2 + weights[kind, 1].imag ** 2
        p, q = zip_demand(demand, port, len(ports), parts, square * (1.0 / rated))
        inverse = 1.0 / square
        drawn = times((p, -q), (e * inverse, f * inverse))
        for sequence in range(3):
            weight = weights[kind, sequence]
            subtract_from(side, int(nodes[node, sequence]), times(drawn, (weight.real, -weight.imag)))


@Kernel
def iterate(
    starts: Indices,
    rows: Indices,
    sources: Indices,
    nodes: IndexRows,
    ports: IndexRows,
    weights: Phasors,
    most_passes: int,
    tolerance: float,
    matrices: Table,
    demands: Table,
    given: Table,
    sides: Table,
    voltages: Table,
    totals: Table,
) -> None:
    """Iterate until all steps of a chunk have converged. `sides` is left with the currents of the ports."""
    size, parts = len(starts) - 1, demands.shape[1] // max(2 * len(ports), 1)
    for chunk in range(len(voltages)):
        matrix, demand, held = chunk_of(matrices, chunk), chunk_of(demands, chunk), chunk_of(given, chunk)
        side, voltage = chunk_of(sides, chunk), chunk_of(voltages, chunk)
        for entry in range(2 * size):
            side[entry] = voltage[entry] = 0.0
        for _ in range(most_passes):
            for source in range(len(sources)):
                write(side, int(sources[source]), read(held, source))
            substitute_forward(starts, rows, matrix, side)
            change = everywhere(0.0)
            for column in range(size - 1, -1, -1):
                change += substitute_back(starts, rows, column, matrix, side, voltage)
            _inject(nodes, ports, weights, parts, demand, voltage, side)
            chunk_of(totals, chunk)[CHANGE] = change
            if not is_above(totals, chunk, CHANGE, tolerance * tolerance):
                break


@helper
def _entering(ends: IndexRows, end: int, port: Any, voltage: Any, side: Any, total: Any) -> Complex:
    """The current into a branch end of one sequence. It is taken off `side`, and its power goes to the losses."""
    here = read(voltage, int(ends[end, 0]))
    own, other = times(read(port, 2 * end), here), times(read(port, 2 * end + 1), read(voltage, int(ends[end, 1])))
    current = own[0] + other[0], own[1] + other[1]
    subtract_from(side, int(ends[end, 0]), current)
    total[LOSSES] += here[0] * current[0] + here[1] * current[1]
    return current


@Kernel
def measure(
    nodes: IndexRows,
    ends: IndexRows,
    weights: Phasors,
    two_ports: Table,
    voltages: Table,
    sides: Table,
    magnitudes: Table,
    currents: Table,
    totals: Table,
) -> None:
    """Each node's `magnitudes`, and the current of each branch end in its most loaded phase.

    `ends` has those of the zero sequence first, and then the positive and the negative. At a source, `sides` ends as
    minus the current that it gives to branches and units.
    """
    count = len(ends) // 3
    for chunk in range(len(voltages)):
        port, voltage, side = chunk_of(two_ports, chunk), chunk_of(voltages, chunk), chunk_of(sides, chunk)
        magnitude, current, total = chunk_of(magnitudes, chunk), chunk_of(currents, chunk), chunk_of(totals, chunk)
        for node in range(len(nodes)):
            sequences, first = _sequences(voltage, nodes, node), MAGNITUDES * node
            for phase in range(3):
                magnitude[first + VM_A + phase] = square_root(
                    squared_magnitude(_from_sequences(sequences, weights, phase))
                )
            magnitude[first + VM_POSITIVE] = square_root(squared_magnitude(sequences[1]))
            magnitude[first + UNBALANCE] = square_root(
                squared_magnitude(sequences[2]) / squared_magnitude(sequences[1])
            )
        total[LOSSES] = 0.0
        for end in range(count):
            entering = (
                _entering(ends, end, port, voltage, side, total),
                _entering(ends, count + end, port, voltage, side, total),
                _entering(ends, 2 * count + end, port, voltage, side, total),
            )
            most = everywhere(0.0)
            for phase in range(3):
                most = larger(most, squared_magnitude(_from_sequences(entering, weights, phase)))
            current[end] = square_root(most)
