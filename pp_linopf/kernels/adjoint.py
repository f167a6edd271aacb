"""How some quantities of a power flow change with the active power at each node, from one factorisation a point.

A node's unknown is u = dV / V, and its equation is its complex power. The Jacobian's blocks are not linear over the
complex numbers, but have the form z -> a z + b conj(z), and are stored as the pair (a, b). The transpose of such a
block is (conj(a), b). It is the transposed Jacobian that is factorised, so that one solve serves one quantity.
"""

import numpy as np

from pp_linopf.kernels.compiling import IndexRows, Indices, Kernel, Phasors

FREE, HELD, SLACK = range(3)
"""The bus types: `FREE` is a PQ bus, `HELD` a PV bus, and `SLACK` has its magnitude and its angle given."""


@Kernel
def assemble(
    starts: Indices, ends: IndexRows, kinds: Indices, phasors: Phasors, ports: Phasors, blocks: Phasors
) -> None:
    """For one point. `phasors` has the nodes' voltages, and the change of their own demand with |V| / V.

    `ends` has, for each branch end, its node, the other node and their entry. `ports` has its two admittances. Each row
    of `blocks` is an entry: the block below the diagonal or on it, and then the one above.
    """
    blocks[:] = 0.0
    for end in range(len(ends)):
        here, there, entry = ends[end, 0], ends[end, 1], ends[end, 2]
        own = phasors[0, here] * np.conj(ports[end, 0] * phasors[0, here])
        across = phasors[0, here] * np.conj(ports[end, 1] * phasors[0, there])
        blocks[starts[here], 0] += own + across
        blocks[starts[here], 1] += own
        side = 0 if there >= here else 2
        if here == there or kinds[here] == FREE:
            blocks[entry, side + 1] += across
        elif kinds[here] == HELD:
            blocks[entry, side] += across / 2
            blocks[entry, side + 1] += across / 2
    for node in range(len(kinds)):
        a, b = blocks[starts[node], 0] + phasors[1, node] / 2, blocks[starts[node], 1] + phasors[1, node] / 2
        if kinds[node] == HELD:
            a, b = (a + np.conj(b) + 1j) / 2, (b + np.conj(a) + 1j) / 2
        elif kinds[node] == SLACK:
            a, b = 1.0 + 0j, 0j
        blocks[starts[node], 0], blocks[starts[node], 1] = np.conj(a), b


@Kernel
def factorise(starts: Indices, targets: Indices, blocks: Phasors) -> None:
    """In place. Each diagonal block becomes its inverse, and those below it are divided by it."""
    update = 0
    for node in range(len(starts) - 1):
        first, last = np.int64(starts[node]), np.int64(starts[node + 1])
        size = abs(blocks[first, 0]) ** 2 - abs(blocks[first, 1]) ** 2
        a, b = np.conj(blocks[first, 0]) / (size + 1e-300), -blocks[first, 1] / (size + 1e-300)
        blocks[first, 0], blocks[first, 1] = a, b
        for entry in range(first + 1, last):
            c, d = blocks[entry, 0], blocks[entry, 1]
            blocks[entry, 0], blocks[entry, 1] = c * a + d * np.conj(b), c * b + d * np.conj(a)
        for one in range(first + 1, last):
            for other in range(one, last):
                for side in range(0, 2 if one == other else 4, 2):
                    below, above = (other, one) if side == 0 else (one, other)
                    c, d, e, f = blocks[below, 0], blocks[below, 1], blocks[above, 2], blocks[above, 3]
                    blocks[targets[update], side] -= c * e + d * np.conj(f)
                    blocks[targets[update], side + 1] -= c * f + d * np.conj(e)
                update += 1


@Kernel
def solve(starts: Indices, rows: Indices, blocks: Phasors, sides: Phasors) -> None:
    """In place, for each row of `sides`."""
    for side in sides:
        for node in range(len(side)):
            z = side[node]
            if z != 0:
                for entry in range(np.int64(starts[node]) + 1, np.int64(starts[node + 1])):
                    side[rows[entry]] -= blocks[entry, 0] * z + blocks[entry, 1] * np.conj(z)
        for node in range(len(side) - 1, -1, -1):
            first, z = np.int64(starts[node]), side[node]
            for entry in range(first + 1, np.int64(starts[node + 1])):
                z -= blocks[entry, 2] * side[rows[entry]] + blocks[entry, 3] * np.conj(side[rows[entry]])
            side[node] = blocks[first, 0] * z + blocks[first, 1] * np.conj(z)
