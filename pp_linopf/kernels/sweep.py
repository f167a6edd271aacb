"""The power flows of the DistFlow models, by the backward and forward sweep.

Backward, from the leaves to the sources, each branch takes on the demand behind it and its own losses. Forward, each
voltage follows from the one before. The flow in a branch that closes a loop is corrected after each sweep, by the
mismatch of voltage and angle across it, over the impedances of the loops: the compensation method.

A node's `level` is V^2, or in the form `MODIFIED`, V. `u` and `v` are the levels at the start and the end of a branch's
series impedance, behind any ratio, `l` is its squared current, and P + jQ enters it at the start. The symbols and the
equations are those of `models/branch_flow.py` and `models/modified_distflow.py`.
"""

from typing import Any

from pp_linopf.kernels.compiling import IndexRows, Kernel, Phasors, Table, helper
from pp_linopf.kernels.lanes import LANES, chunk_of, everywhere, if_positive, larger, square_root

LOSSLESS, MODIFIED, AT_1_PU, EXACT, SEGMENTS = range(5)
"""The forms: l = 0; modified DistFlow, whose flows are divided by V; l = P^2 + Q^2; the same over u; and the chords
of those squares."""

R, X, G_START, B_START, G_END, B_END, GAIN_START, GAIN_END, SHIFT = range(9)
PARAMETERS = 9
"""The entries of each branch. A gain is the factor of an end's ratio on the level."""

BOUND_P, BOUND_Q, W, SPAN = range(4)
ESTIMATES = 4
"""The entries of each branch for the form `SEGMENTS`, as `models/segments.py` has them."""

P, Q, L, P_START, Q_START, P_END, Q_END = range(7)
FLOWS = 7
"""The entries of each branch among the results."""

CHANGE, LOSSES, UNSETTLED, OUTGROWN = range(4)
TOTALS = 4
"""The entries of `totals`. The first is the sum of the squared changes in the last sweep. The last two are positive
where the chords need another pass, and where a flow lies beyond the last of them."""

BRANCH, START, END, IS_REVERSED = range(4)
"""The columns of `order`. A reversed branch starts at the node that it feeds."""


@helper
def _on_chords(flow: Any, bound: Any, span: Any, segments: int) -> Any:
    magnitude, width = larger(flow, -flow), bound * (1.0 / segments)
    last = bound + larger(bound, span) * (1.0 / segments)
    square = (bound + last) * magnitude - bound * last
    for segment in range(segments):
        first = width * float(segment)
        square = larger((2.0 * first + width) * magnitude - first * (first + width), square)
    return square


@helper
def _squared_current(form: int, segments: int, estimate: Any, at: int, p: Any, q: Any, u: Any) -> Any:
    if form == SEGMENTS:
        squares = _on_chords(p, estimate[at + BOUND_P], estimate[at + SPAN], segments)
        return (squares + _on_chords(q, estimate[at + BOUND_Q], estimate[at + SPAN], segments)) / estimate[at + W]
    return (p * p + q * q) / u if form == EXACT else p * p + q * q


@helper
def _shunt(form: int, conductance: Any, susceptance: Any, level: Any) -> tuple[Any, Any]:
    """The lossless model draws iron losses at rated voltage."""
    return conductance if form == LOSSLESS else conductance * level, -susceptance * level


@helper
def _draw_at_nodes(form: int, nodes: int, parts: int, demand: Any, level: Any, drawn: Any) -> None:
    """With three parts, the second goes with V^2 or its tangent, and the third is that of the shunts."""
    for node in range(nodes):
        own = level[node]
        for entry in range(2 * node, 2 * node + 2):
            power = demand[entry]
            if parts > 1:
                power += demand[2 * nodes + entry] * (2.0 * own - 1.0 if form == MODIFIED else own)
            if form == MODIFIED:
                power *= 2.0 - own
            drawn[entry] = power + demand[4 * nodes + entry] * own if parts > 1 else power


@helper
def _backward(
    form: int,
    segments: int,
    order: IndexRows,
    in_tree: int,
    data: Any,
    estimate: Any,
    level: Any,
    drawn: Any,
    flow: Any,
) -> None:
    """Each branch meets what is `drawn` at the node that it feeds, and adds its own demand to the node before."""
    for row in range(len(order) - 1, -1, -1):
        branch, start, end = int(order[row, BRANCH]), int(order[row, START]), int(order[row, END])
        at, out = PARAMETERS * branch, FLOWS * branch
        gain_start, gain_end = data[at + GAIN_START], data[at + GAIN_END]
        u, r, x = level[start] * gain_start, data[at + R], data[at + X]
        p_start, q_start = _shunt(form, data[at + G_START], data[at + B_START], u)
        p_end, q_end = _shunt(form, data[at + G_END], data[at + B_END], level[end] * gain_end)
        # A flow that is divided by V is a current, and changes with a ratio. A power does not.
        if form != MODIFIED:
            gain_start = gain_end = everywhere(1.0)
        p, q, squared = flow[out + P], flow[out + Q], flow[out + L]
        is_forward = row < in_tree and not order[row, IS_REVERSED]
        if is_forward:
            through = 1.0 / gain_end if form == MODIFIED else gain_end
            p = drawn[2 * end] * through + p_end + r * squared
            q = drawn[2 * end + 1] * through + q_end + x * squared
        elif row < in_tree:
            p, q = -drawn[2 * start] / gain_start - p_start, -drawn[2 * start + 1] / gain_start - q_start
        if form >= AT_1_PU:
            before = squared
            squared = _squared_current(form, segments, estimate, ESTIMATES * branch, p, q, u)
            if is_forward:
                p, q = p + r * (squared - before), q + x * (squared - before)
        flow[out + P], flow[out + Q], flow[out + L] = p, q, squared
        flow[out + P_START], flow[out + Q_START] = (p + p_start) * gain_start, (q + q_start) * gain_start
        flow[out + P_END] = (r * squared - p + p_end) * gain_end
        flow[out + Q_END] = (x * squared - q + q_end) * gain_end
        for part in range(2):
            drawn[2 * start + part] += flow[out + P_START + part]
            drawn[2 * end + part] += flow[out + P_END + part]


@helper
def _forward(
    form: int, order: IndexRows, in_tree: int, data: Any, flow: Any, level: Any, angle: Any, mismatch: Any
) -> Any:
    """Return the sum of the squared corrections. Angles are needed only to close loops."""
    drop_factor, loops = 1.0 if form == MODIFIED else 2.0, len(order) - in_tree
    change = everywhere(0.0)
    for row in range(len(order)):
        branch, start, end = int(order[row, BRANCH]), int(order[row, START]), int(order[row, END])
        at, out = PARAMETERS * branch, FLOWS * branch
        r, x, p, q = data[at + R], data[at + X], flow[out + P], flow[out + Q]
        drop = drop_factor * (r * p + x * q) - (r * r + x * x) * flow[out + L]
        level_mismatch = level[start] * data[at + GAIN_START] - level[end] * data[at + GAIN_END] - drop
        angle_mismatch = angle[start] - angle[end] - data[at + SHIFT] - (x * p - r * q) if loops else everywhere(0.0)
        change += level_mismatch * level_mismatch + angle_mismatch * angle_mismatch
        if row >= in_tree:
            mismatch[2 * (row - in_tree)], mismatch[2 * (row - in_tree) + 1] = 0.5 * level_mismatch, angle_mismatch
        elif order[row, IS_REVERSED]:
            level[start] -= level_mismatch / data[at + GAIN_START]
            angle[start] -= angle_mismatch
        else:
            level[end] += level_mismatch / data[at + GAIN_END]
            angle[end] += angle_mismatch
    return change


@helper
def _correct_loops(order: IndexRows, loop_admittance: Phasors, mismatch: Any, flow: Any) -> None:
    """Half the drop of V^2, plus j times the angle, is z (P - jQ)."""
    loops = len(loop_admittance)
    in_tree = len(order) - loops
    for loop in range(loops):
        out = FLOWS * int(order[in_tree + loop, BRANCH])
        for other in range(loops):
            y, along, across = loop_admittance[loop, other], mismatch[2 * other], mismatch[2 * other + 1]
            flow[out + P] += y.real * along - y.imag * across
            flow[out + Q] -= y.real * across + y.imag * along


@Kernel
def sweep(
    form: int,
    segments: int,
    most_sweeps: int,
    tolerance: float,
    order: IndexRows,
    loop_admittance: Phasors,
    parameters: Table,
    estimates: Table,
    demands: Table,
    angles: Table,
    mismatches: Table,
    levels: Table,
    node_powers: Table,
    flows: Table,
    totals: Table,
) -> None:
    """`order` has the branches of the tree from the sources outward, and then those that close loops.

    It starts from the given `levels`, which are final at the sources, and from the given `flows`. `node_powers` ends
    with what the sources supply.
    """
    nodes, loops = levels.shape[1], len(loop_admittance)
    parts, in_tree = demands.shape[1] // (2 * nodes), len(order) - loops
    for chunk in range(len(levels)):
        data, estimate, demand = chunk_of(parameters, chunk), chunk_of(estimates, chunk), chunk_of(demands, chunk)
        level, drawn, flow = chunk_of(levels, chunk), chunk_of(node_powers, chunk), chunk_of(flows, chunk)
        angle, mismatch, total = chunk_of(angles, chunk), chunk_of(mismatches, chunk), chunk_of(totals, chunk)
        for _ in range(most_sweeps):
            _draw_at_nodes(form, nodes, parts, demand, level, drawn)
            _backward(form, segments, order, in_tree, data, estimate, level, drawn, flow)
            total[CHANGE] = _forward(form, order, in_tree, data, flow, level, angle, mismatch)
            _correct_loops(order, loop_admittance, mismatch, flow)
            moving = False
            for lane in range(LANES):
                moving |= totals[chunk, CHANGE, lane] > tolerance * tolerance
            if not moving:
                break


@Kernel
def first_segments(
    alpha: float, whole_net: int, floor: float, idle: float, order: IndexRows, loads: Table, estimates: Table
) -> None:
    """As `Estimate.from_load`, for a tree. `loads` has the most P and Q of each node, and is used up."""
    for chunk in range(len(estimates)):
        load, estimate = chunk_of(loads, chunk), chunk_of(estimates, chunk)
        all_p = all_q = everywhere(0.0)
        for node in range(loads.shape[1] // 2):
            all_p += load[2 * node]
            all_q += load[2 * node + 1]
        for row in range(len(order) - 1, -1, -1):
            at, is_reversed = ESTIMATES * int(order[row, BRANCH]), int(order[row, IS_REVERSED])
            feeding, fed = int(order[row, START + is_reversed]), int(order[row, END - is_reversed])
            p, q = load[2 * fed], load[2 * fed + 1]
            load[2 * feeding] += p
            load[2 * feeding + 1] += q
            span = square_root(p * p + q * q) + idle
            estimate[at + BOUND_P] = larger(alpha * (all_p if whole_net else p), floor * span)
            estimate[at + BOUND_Q] = larger(alpha * (all_q if whole_net else q), floor * span)
            estimate[at + W], estimate[at + SPAN] = everywhere(1.0), span


@Kernel
def refit_segments(
    alpha: float,
    floor: float,
    stop: float,
    segments: int,
    order: IndexRows,
    parameters: Table,
    levels: Table,
    flows: Table,
    renewals: Table,
    estimates: Table,
    totals: Table,
) -> None:
    """As `IterativeLDF.after`. A step keeps its chords if they change by less than the share `stop`."""
    for chunk in range(len(levels)):
        data, level, flow = chunk_of(parameters, chunk), chunk_of(levels, chunk), chunk_of(flows, chunk)
        renewed, estimate, total = chunk_of(renewals, chunk), chunk_of(estimates, chunk), chunk_of(totals, chunk)
        unsettled = outgrown = everywhere(0.0)
        for entry in range(SPAN):
            sum_of_new = squared_changes = everywhere(0.0)
            for row in range(len(order)):
                branch = int(order[row, BRANCH])
                old, span = estimate[ESTIMATES * branch + entry], estimate[ESTIMATES * branch + SPAN]
                if entry == W:
                    new = level[int(order[row, START])] * data[PARAMETERS * branch + GAIN_START]
                else:
                    magnitude = larger(flow[FLOWS * branch + entry], -flow[FLOWS * branch + entry])
                    outgrown = larger(magnitude - old - larger(old, span) * (1.0 / segments), outgrown)
                    new = larger(alpha * magnitude, floor * span)
                renewed[ESTIMATES * branch + entry] = new
                sum_of_new += new
                squared_changes += (new - old) * (new - old)
            # The root mean square of the changes, over the mean of the new values.
            unsettled = larger(square_root(squared_changes * float(len(order))) - stop * sum_of_new, unsettled)
        total[UNSETTLED], total[OUTGROWN] = unsettled, outgrown
        for branch in range(len(order)):
            for entry in range(ESTIMATES * branch, ESTIMATES * branch + SPAN):
                estimate[entry] = if_positive(unsettled, renewed[entry], estimate[entry])


@Kernel
def measure(form: int, order: IndexRows, levels: Table, flows: Table, currents: Table, totals: Table) -> None:
    """Turn levels into voltages, and flows that are divided by V into powers. Find the currents and the losses."""
    for chunk in range(len(levels)):
        vm, flow, current = chunk_of(levels, chunk), chunk_of(flows, chunk), chunk_of(currents, chunk)
        for node in range(0 if form == MODIFIED else levels.shape[1]):
            vm[node] = square_root(vm[node])
        losses = everywhere(0.0)
        for row in range(len(order)):
            for side in range(2):
                branch, own = int(order[row, BRANCH]), vm[int(order[row, START + side])]
                out = FLOWS * branch + P_START + 2 * side
                if form == MODIFIED:
                    flow[out], flow[out + 1] = flow[out] / (2.0 - own), flow[out + 1] / (2.0 - own)
                current[2 * branch + side] = square_root(flow[out] * flow[out] + flow[out + 1] * flow[out + 1]) / own
                losses += flow[out]
        chunk_of(totals, chunk)[LOSSES] = losses
