"""The power flow by Newton's method, for grids with PV buses or with loads that follow a power of their voltage.

A node's unknowns are its angle and its relative voltage, dV / V. Its equations are its P and its Q. Each iteration

1. finds what the loads draw at the present voltages;
2. adds up each node's mismatch, and the Jacobian's blocks of 2 x 2 real numbers;
3. eliminates those blocks in the order of `elimination.py`, and substitutes back;
4. updates each voltage's angle and magnitude.

An equation that a node does not have, such as the Q of a PV bus, is replaced by "this unknown does not change". A node
that starts at 0 V is cut off, and has neither equation. So each lane can have an outage of its own.
"""

from typing import Any

from pp_linopf.kernels.compiling import IndexRows, Indices, Kernel, Numbers, Table, helper
from pp_linopf.kernels.lanes import LANES, chunk_of, everywhere, if_positive, square_root
from pp_linopf.kernels.phasors import Complex, is_above, read, squared_magnitude, subtract_from, times, write
from pp_linopf.kernels.power_flow import CHANGE, zip_demand

PQ, PV, SLACK = range(3)

Block = tuple[Any, Any, Any, Any]
"""dP by the angle, dP by dV / V, and the same two of dQ. Entry e of the plan has the block 2 e below the diagonal or on
it, and the block 2 e + 1 mirrored above."""


@helper
def _block(matrix: Any, number: int) -> Block:
    return matrix[4 * number], matrix[4 * number + 1], matrix[4 * number + 2], matrix[4 * number + 3]


@helper
def _put(matrix: Any, number: int, block: Block) -> None:
    matrix[4 * number], matrix[4 * number + 1], matrix[4 * number + 2], matrix[4 * number + 3] = block


@helper
def _subtract(matrix: Any, number: int, block: Block) -> None:
    old = _block(matrix, number)
    _put(matrix, number, (old[0] - block[0], old[1] - block[1], old[2] - block[2], old[3] - block[3]))


@helper
def _applied(block: Block, pair: Complex) -> Complex:
    return block[0] * pair[0] + block[1] * pair[1], block[2] * pair[0] + block[3] * pair[1]


@helper
def _product(first: Block, second: Block) -> Block:
    left, right = _applied(first, (second[0], second[2])), _applied(first, (second[1], second[3]))
    return left[0], right[0], left[1], right[1]


@Kernel
def evaluate_loads(
    exponent_loads: IndexRows,
    exponents: Numbers,
    rated: Table,
    demands: Table,
    voltages: Table,
    drawn: Table,
    slopes: Table,
) -> None:
    """What each node draws at `voltages`, and the `slopes` of that by dV / V.

    Each of `exponent_loads` is a node, and 0 for its P or 1 for its Q. It draws `rated` times V to its exponent.
    """
    nodes = voltages.shape[1] // 2
    parts = demands.shape[1] // (2 * nodes)
    for chunk in range(len(voltages)):
        demand, voltage = chunk_of(demands, chunk), chunk_of(voltages, chunk)
        power, slope = chunk_of(drawn, chunk), chunk_of(slopes, chunk)
        for node in range(nodes):
            square = squared_magnitude(read(voltage, node))
            p, q = zip_demand(demand, node, nodes, parts, square)
            write(power, node, (if_positive(square, p, 0.0), if_positive(square, q, 0.0)))
            for part in range(2):
                slope[2 * node + part] = 0.0
                if parts > 1:
                    by_current, by_impedance = demand[2 * (nodes + node) + part], demand[2 * (2 * nodes + node) + part]
                    slope[2 * node + part] = by_current * square_root(square) + 2.0 * by_impedance * square
        for load in range(len(exponents)):
            node, entry = exponent_loads[load, 0], 2 * exponent_loads[load, 0] + exponent_loads[load, 1]
            for lane in range(LANES):  # The processor has no instruction for a power.
                size = voltages[chunk, 2 * node, lane] ** 2 + voltages[chunk, 2 * node + 1, lane] ** 2
                if size > 0:
                    own = rated[chunk % len(rated), load, lane] * size ** (exponents[load] / 2)
                    drawn[chunk, entry, lane] += own
                    slopes[chunk, entry, lane] += exponents[load] * own


@helper
def _linearise(
    starts: Indices,
    ends: IndexRows,
    kinds: Indices,
    port: Any,
    power: Any,
    slope: Any,
    voltage: Any,
    matrix: Any,
    side: Any,
) -> None:
    """`side` gets each node's mismatch, with its sign changed. `matrix` must be zero."""
    zero = everywhere(0.0)
    for node in range(len(kinds)):
        write(side, node, (-power[2 * node], -power[2 * node + 1]))
        _put(matrix, 2 * int(starts[node]), (zero, slope[2 * node], zero, slope[2 * node + 1]))
    for end in range(len(ends)):
        here, there = int(ends[end, 0]), int(ends[end, 1])
        if kinds[here] == SLACK:
            continue
        # The power into a branch end has a part that goes with |V|^2, and one that turns with the angle across.
        square, admittance = squared_magnitude(read(voltage, here)), read(port, 2 * end)
        own = admittance[0] * square, -admittance[1] * square
        current = times(read(port, 2 * end + 1), read(voltage, there))
        p, q = times(read(voltage, here), (current[0], -current[1]))
        subtract_from(side, here, (own[0] + p, own[1] + q))
        _subtract(matrix, 2 * int(starts[here]), (q, -2.0 * own[0] - p, -p, -2.0 * own[1] - q))
        has_q = 1.0 if kinds[here] == PQ else 0.0
        _subtract(matrix, int(ends[end, 2]), (-q, -p, p * has_q, -q * has_q))
    for node in range(len(kinds)):
        block, square = _block(matrix, 2 * int(starts[node])), squared_magnitude(read(voltage, node))
        has_p, has_q = square * (1.0 if kinds[node] != SLACK else 0.0), square * (1.0 if kinds[node] == PQ else 0.0)
        by_p = if_positive(has_p, block[0], 1.0), if_positive(has_p, block[1], 0.0)
        by_q = if_positive(has_q, block[2], 0.0), if_positive(has_q, block[3], 1.0)
        _put(matrix, 2 * int(starts[node]), (by_p[0], by_p[1], by_q[0], by_q[1]))
        write(side, node, (if_positive(has_p, side[2 * node], 0.0), if_positive(has_q, side[2 * node + 1], 0.0)))


@helper
def _solve(starts: Indices, rows: Indices, targets: Indices, matrix: Any, side: Any) -> None:
    """Gaussian elimination in place. `side` becomes each node's change of angle and of dV / V."""
    update = 0
    for node in range(len(starts) - 1):
        diagonal, end = int(starts[node]), int(starts[node + 1])
        a, b, c, d = _block(matrix, 2 * diagonal)
        scale = 1.0 / (a * d - b * c)
        inverse = d * scale, -b * scale, -c * scale, a * scale
        write(side, node, _applied(inverse, read(side, node)))
        for entry in range(diagonal + 1, end):
            _put(matrix, 2 * entry + 1, _product(inverse, _block(matrix, 2 * entry + 1)))
            subtract_from(side, int(rows[entry]), _applied(_block(matrix, 2 * entry), read(side, node)))
        for entry in range(diagonal + 1, end):
            below, above = _block(matrix, 2 * entry), _block(matrix, 2 * entry + 1)
            for partner in range(entry, end):
                target = 2 * int(targets[update])
                _subtract(matrix, target, _product(_block(matrix, 2 * partner), above))
                if partner != entry:
                    _subtract(matrix, target + 1, _product(below, _block(matrix, 2 * partner + 1)))
                update += 1
    for node in range(len(starts) - 2, -1, -1):
        for entry in range(int(starts[node]) + 1, int(starts[node + 1])):
            subtract_from(side, node, _applied(_block(matrix, 2 * entry + 1), read(side, int(rows[entry]))))


@Kernel
def newton_step(
    starts: Indices,
    rows: Indices,
    targets: Indices,
    ends: IndexRows,
    kinds: Indices,
    tolerance: float,
    two_ports: Table,
    drawn: Table,
    slopes: Table,
    jacobian: Table,
    sides: Table,
    voltages: Table,
    totals: Table,
) -> int:
    """One iteration in each chunk whose last one changed more than `tolerance`. Returns how many still do.

    Each of `ends` is a branch end's node, the node at its other end, and the number of the block that joins them.
    """
    moving = 0
    for chunk in range(len(voltages)):
        if not is_above(totals, chunk, CHANGE, tolerance * tolerance):
            continue
        matrix, side, voltage = chunk_of(jacobian, 0), chunk_of(sides, 0), chunk_of(voltages, chunk)
        for entry in range(jacobian.shape[1]):
            matrix[entry] = 0.0
        port, power, slope = chunk_of(two_ports, chunk), chunk_of(drawn, chunk), chunk_of(slopes, chunk)
        _linearise(starts, ends, kinds, port, power, slope, voltage, matrix, side)
        _solve(starts, rows, targets, matrix, side)
        change = everywhere(0.0)
        for node in range(len(kinds)):
            angle, rise = read(side, node)
            change += angle * angle + rise * rise
            # (1 + ja/2) / (1 - ja/2) turns by nearly a, and keeps the size exactly, with no sine to compute.
            quarter = 0.25 * angle * angle
            scale = (1.0 + rise) / (1.0 + quarter)
            write(voltage, node, times(read(voltage, node), ((1.0 - quarter) * scale, angle * scale)))
        chunk_of(totals, chunk)[CHANGE] = change
        moving += is_above(totals, chunk, CHANGE, tolerance * tolerance)
    return moving
