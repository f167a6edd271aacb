"""The power flow as a fixed point, V = Y^-1 conj(S / V), with one factorisation of Y for all passes.

Nodes are numbered in the order of their elimination. The row of a node whose voltage is given is that of the identity,
so its right-hand side is that voltage.

With `inverse_no_loads`, which has 1 / V of each node at no load, the currents are Garces's linear ones.
"""

from typing import Any

from pp_linopf.kernels.compiling import AnyMatrix, IndexRows, Indices, Kernel, Matrix, Numbers, Table, helper
from pp_linopf.kernels.lanes import LANES, chunk_of, everywhere, square_root
from pp_linopf.kernels.phasors import Complex, is_above, read, subtract_from, times, write

CHANGE, MISMATCH, THROUGHPUT, LOSSES = range(4)
"""The entries of `totals`. The first three are sums of squares: over the last pass's changes of voltage, over the
nodes' power balances, and over their demands."""


@helper
def zip_demand(demand: Any, node: int, nodes: int, parts: int, square: Any) -> Complex:
    """A node's P and Q. With three parts it is a ZIP load: the second goes with V, and the third with V^2."""
    p, q = demand[2 * node], demand[2 * node + 1]
    if parts > 1:
        vm, linear, quadratic = square_root(square), 2 * (nodes + node), 2 * (2 * nodes + node)
        p += demand[linear] * vm + demand[quadratic] * square
        q += demand[linear + 1] * vm + demand[quadratic + 1] * square
    return p, q


@helper
def _linear_demand(demand: Any, no_load: Any, node: int, nodes: int, parts: int, voltage: Complex) -> Complex:
    """The power that goes with the current of `Circuit.tangent_current`. The further parts follow V^2's tangent."""
    inverse = read(no_load, node)
    relative = times(voltage, inverse)
    deviation = relative[0] - 1.0, relative[1]
    p_idle, q_idle = p, q = read(demand, node)
    if parts > 1:
        idle_square = 1.0 / (inverse[0] * inverse[0] + inverse[1] * inverse[1])
        square = idle_square * (1.0 + 2.0 * deviation[0])
        loads, shunts = read(demand, nodes + node), read(demand, 2 * nodes + node)
        p_slope, q_slope = loads[0] + shunts[0], loads[1] + shunts[1]
        p_idle, q_idle = p + p_slope * idle_square, q + q_slope * idle_square
        p, q = p + p_slope * square, q + q_slope * square
    less = times(deviation, (p_idle, q_idle))
    return times(relative, (p - less[0], q - less[1]))


@Kernel
def add_steps(table: Table, values: AnyMatrix, first: int, entries: Indices, factors: Numbers) -> None:
    """Add the rows of `values` from `first` on, times `factors`, to `entries`. The last row fills the spare lanes."""
    for chunk in range(len(table)):
        for item in range(len(entries)):
            entry, factor = entries[item], factors[item]
            for lane in range(LANES):
                table[chunk, entry, lane] += values[min(first + chunk * LANES + lane, len(values) - 1), item] * factor


@Kernel
def copy_steps(table: Table, entries: Indices, values: Matrix) -> None:
    """Copy some entries of a table out, as steps x items."""
    for first in range(0, len(values), LANES):
        chunk, lanes = first // LANES, min(LANES, len(values) - first)
        for item in range(len(entries)):  # An entry's lanes are one cache line, so each is fetched once.
            entry = entries[item]
            for lane in range(lanes):
                values[first + lane, item] = table[chunk, entry, lane]


@Kernel
def factorise_admittance(starts: Indices, targets: Indices, matrices: Table) -> None:
    """L U in place, with the inverse of each pivot. Entry e of the plan is 2 e in L, and 2 e + 1 mirrored in U."""
    for chunk in range(len(matrices)):
        matrix, update = chunk_of(matrices, chunk), 0
        for column in range(len(starts) - 1):
            diagonal, end = int(starts[column]), int(starts[column + 1])
            real, imag = read(matrix, 2 * diagonal)
            square = real * real + imag * imag
            inverse = real / square, -imag / square
            write(matrix, 2 * diagonal, inverse)
            for entry in range(diagonal + 1, end):
                write(matrix, 2 * entry, times(read(matrix, 2 * entry), inverse))
            for entry in range(diagonal + 1, end):
                for partner in range(entry, end):
                    target = 2 * targets[update]
                    subtract_from(matrix, target, times(read(matrix, 2 * partner), read(matrix, 2 * entry + 1)))
                    subtract_from(matrix, target + 1, times(read(matrix, 2 * entry), read(matrix, 2 * partner + 1)))
                    update += 1


@helper
def substitute_forward(starts: Indices, rows: Indices, matrix: Any, side: Any) -> None:
    for column in range(len(starts) - 1):
        known = read(side, column)
        for entry in range(starts[column] + 1, starts[column + 1]):
            subtract_from(side, int(rows[entry]), times(read(matrix, 2 * entry), known))


@helper
def substitute_back(starts: Indices, rows: Indices, column: int, matrix: Any, side: Any, voltage: Any) -> Any:
    """Find one node's voltage from those of the later nodes. Returns the square of its change."""
    for entry in range(starts[column] + 1, starts[column + 1]):
        subtract_from(side, column, times(read(matrix, 2 * entry + 1), read(voltage, int(rows[entry]))))
    e, f = times(read(side, column), read(matrix, 2 * starts[column]))
    old_e, old_f = read(voltage, column)
    write(voltage, column, (e, f))
    return (e - old_e) * (e - old_e) + (f - old_f) * (f - old_f)


@Kernel
def iterate(
    starts: Indices,
    rows: Indices,
    sources: Indices,
    most_passes: int,
    tolerance: float,
    matrices: Table,
    demands: Table,
    inverse_no_loads: Table,
    given: Table,
    sides: Table,
    voltages: Table,
    totals: Table,
) -> None:
    """Iterate until the voltages at all steps of a chunk have converged. The first pass gives the no-load voltages."""
    nodes = len(starts) - 1
    parts = demands.shape[1] // (2 * nodes)
    for chunk in range(len(voltages)):
        matrix, demand, held = chunk_of(matrices, chunk), chunk_of(demands, chunk), chunk_of(given, chunk)
        side, voltage = chunk_of(sides, chunk), chunk_of(voltages, chunk)
        for entry in range(2 * nodes):
            side[entry] = voltage[entry] = 0.0
        for _ in range(most_passes):
            for source in range(len(sources)):
                write(side, int(sources[source]), read(held, source))
            substitute_forward(starts, rows, matrix, side)
            change = everywhere(0.0)
            for column in range(nodes - 1, -1, -1):
                change += substitute_back(starts, rows, column, matrix, side, voltage)
                e, f = read(voltage, column)
                square = e * e + f * f
                if inverse_no_loads.shape[1]:
                    p, q = _linear_demand(demand, chunk_of(inverse_no_loads, chunk), column, nodes, parts, (e, f))
                else:
                    p, q = zip_demand(demand, column, nodes, parts, square)
                inverse = -1.0 / square
                write(side, column, times((p, -q), (e * inverse, f * inverse)))
            chunk_of(totals, chunk)[CHANGE] = change
            if not is_above(totals, chunk, CHANGE, tolerance * tolerance):
                break


@Kernel
def measure(
    ends: IndexRows,
    is_source: Indices,
    two_ports: Table,
    demands: Table,
    inverse_no_loads: Table,
    voltages: Table,
    magnitudes: Table,
    currents: Table,
    balances: Table,
    totals: Table,
) -> None:
    """Each node's voltage, each branch end's current, and each node's power mismatch.

    At a source, the mismatch is what it supplies. Elsewhere it is the true error, even if the iteration converged.
    """
    nodes = len(is_source)
    parts = demands.shape[1] // (2 * nodes)
    for chunk in range(len(voltages)):
        port, demand, voltage = chunk_of(two_ports, chunk), chunk_of(demands, chunk), chunk_of(voltages, chunk)
        vm, current, balance = chunk_of(magnitudes, chunk), chunk_of(currents, chunk), chunk_of(balances, chunk)
        mismatch = throughput = losses = everywhere(0.0)
        for node in range(nodes):
            e, f = read(voltage, node)
            vm[node] = square_root(e * e + f * f)
            if inverse_no_loads.shape[1]:
                p, q = _linear_demand(demand, chunk_of(inverse_no_loads, chunk), node, nodes, parts, (e, f))
            else:
                p, q = zip_demand(demand, node, nodes, parts, e * e + f * f)
            write(balance, node, (p, q))
            throughput += p * p + q * q
        for end in range(len(ends)):
            here, there = int(ends[end, 0]), int(ends[end, 1])
            own = times(read(port, 2 * end), read(voltage, here))
            other = times(read(port, 2 * end + 1), read(voltage, there))
            real, imag = own[0] + other[0], own[1] + other[1]
            current[end] = square_root(real * real + imag * imag)
            leaving = times(read(voltage, here), (-real, imag))
            subtract_from(balance, here, leaving)
            losses -= leaving[0]
        for node in range(nodes):
            if not is_source[node]:
                p, q = read(balance, node)
                mismatch += p * p + q * q
        total = chunk_of(totals, chunk)
        total[MISMATCH], total[THROUGHPUT], total[LOSSES] = mismatch, throughput, losses
