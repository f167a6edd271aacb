"""What the limits do in an interior point iteration.

A node is a variable or a row, not a bus. A bound on it reads `sign * (value - limit) = slack` with `slack > 0`, and has
a multiplier `dual > 0`. Its `miss` is that equation's residual. At a step (a lane) without the bound, slack stays 1 and
dual 0. Newton's method is applied to `slack * dual = aim`. Eliminating slack and dual leaves a `stiffness` on the
node's diagonal and a `pull` on its right-hand side.
"""

from math import inf

from pp_linopf.kernels.compiling import Indices, Kernel, Numbers, Table
from pp_linopf.kernels.lanes import chunk_of, everywhere, if_positive, larger

PRIMAL, DUAL, GAP, MULTIPLIERS = range(4)
"""The entries of `errors`: the squares of two scaled residuals, `slack * dual`, and the rows' squared multipliers."""

PRIMAL_RATE, DUAL_RATE, SLACK_PART, DUAL_PART, BOTH_PARTS = range(5)
"""The entries of `reach`. A step longer than 1 / rate would cross a bound. The parts give the gap after a step."""


@Kernel
def weigh(
    active: Indices,
    owner: Indices,
    sign: Numbers,
    is_row: Indices,
    diagonal: Indices,
    size: Numbers,
    regularisation: Numbers,
    damping: Table,
    limits: Table,
    helds: Table,
    points: Table,
    slacks: Table,
    duals: Table,
    sums: Table,
    misses: Table,
    gains: Table,
    matrices: Table,
    errors: Table,
) -> None:
    """Put the barrier on the diagonal, and turn `sums` into the part of the right-hand side that no aim changes.

    A `held` variable is fixed, and a `held` row is an equation. A node's `gain` is 1 for a variable, 1 / stiffness for
    a row with bounds, and 0 for any other row. `size` scales a row's residual, and a variable's gradient.
    """
    for chunk in active:
        limit, held = chunk_of(limits, chunk), chunk_of(helds, chunk)
        point, slack, dual = chunk_of(points, chunk), chunk_of(slacks, chunk), chunk_of(duals, chunk)
        total, miss, gain = chunk_of(sums, chunk), chunk_of(misses, chunk), chunk_of(gains, chunk)
        matrix, error, damped = chunk_of(matrices, chunk), chunk_of(errors, chunk), chunk_of(damping, chunk)[0]
        primal = unbalanced = gap = multipliers = everywhere(0.0)
        bound = 0
        for node in range(len(is_row)):
            value = total[node] if is_row[node] else point[node]
            stiffness = force = off = everywhere(0.0)
            while bound < len(owner) and owner[bound] == node:
                miss[bound] = if_positive(dual[bound], sign[bound] * (value - limit[bound]) - slack[bound], 0.0)
                off += miss[bound] * miss[bound]
                stiffness += dual[bound] / slack[bound]
                force += sign[bound] * dual[bound]
                gap += slack[bound] * dual[bound]
                bound += 1
            if is_row[node]:
                total[node] = -value * held[node]
                primal += (off + total[node] * total[node]) * (size[node] * size[node])
                multipliers += point[node] * point[node] * (1.0 / (size[node] * size[node]))
                gain[node] = if_positive(stiffness, 1.0 / stiffness, 0.0)
                matrix[diagonal[node]] = if_positive(stiffness + held[node], regularisation[node] - gain[node], -inf)
            else:
                total[node] = (force - total[node]) * (1.0 - held[node])
                unbalanced += total[node] * total[node] * (size[node] * size[node])
                gain[node] = 1.0
                curved = matrix[diagonal[node]] + stiffness + regularisation[node] * damped
                matrix[diagonal[node]] = if_positive(held[node], inf, curved)
        error[PRIMAL], error[DUAL], error[GAP], error[MULTIPLIERS] = primal, unbalanced, gap, multipliers


@Kernel
def pull_towards(
    active: Indices,
    owner: Indices,
    sign: Numbers,
    aims: Table,
    slacks: Table,
    duals: Table,
    misses: Table,
    slack_steps: Table,
    dual_steps: Table,
    sums: Table,
    gains: Table,
    pulls: Table,
    sides: Table,
) -> None:
    """The right-hand side for an aim. `aims` has that aim, and the weight of the last steps' second-order term.

    `dual_steps` is left with the part of the next dual step that does not depend on the slack's step.
    """
    for chunk in active:
        slack, dual = chunk_of(slacks, chunk), chunk_of(duals, chunk)
        miss, slack_step, dual_step = chunk_of(misses, chunk), chunk_of(slack_steps, chunk), chunk_of(dual_steps, chunk)
        total, gain, pull = chunk_of(sums, chunk), chunk_of(gains, chunk), chunk_of(pulls, chunk)
        side, aim, second_order = chunk_of(sides, chunk), chunk_of(aims, chunk)[0], chunk_of(aims, chunk)[1]
        bound = 0
        for node in range(gains.shape[1]):
            force = everywhere(0.0)
            while bound < len(owner) and owner[bound] == node:
                inverse = if_positive(dual[bound], 1.0 / slack[bound], 0.0)
                dual_step[bound] = (aim - second_order * slack_step[bound] * dual_step[bound]) * inverse - dual[bound]
                force += sign[bound] * (dual_step[bound] - dual[bound] * inverse * miss[bound])
                bound += 1
            pull[node] = force
            side[node] = total[node] + force * gain[node]


@Kernel
def follow(
    active: Indices,
    owner: Indices,
    sign: Numbers,
    is_row: Indices,
    slacks: Table,
    duals: Table,
    misses: Table,
    gains: Table,
    pulls: Table,
    steps: Table,
    slack_steps: Table,
    dual_steps: Table,
    reaches: Table,
) -> None:
    """The steps of slacks and duals that go with the `steps` of the nodes, and how far they may be taken."""
    for chunk in active:
        slack, dual = chunk_of(slacks, chunk), chunk_of(duals, chunk)
        miss, gain, pull = chunk_of(misses, chunk), chunk_of(gains, chunk), chunk_of(pulls, chunk)
        step, slack_step, dual_step = chunk_of(steps, chunk), chunk_of(slack_steps, chunk), chunk_of(dual_steps, chunk)
        primal_rate = dual_rate = slack_part = dual_part = both_parts = everywhere(0.0)
        for bound in range(len(owner)):
            node = owner[bound]
            moved = (step[node] + pull[node]) * gain[node] if is_row[node] else step[node]
            slack_moved = if_positive(dual[bound], sign[bound] * moved + miss[bound], 0.0)
            share = slack_moved / slack[bound]
            dual_moved = dual_step[bound] - dual[bound] * share
            slack_step[bound], dual_step[bound] = slack_moved, dual_moved
            primal_rate = larger(-share, primal_rate)
            dual_rate = larger(-dual_moved / dual[bound], dual_rate)  # An absent bound gives NaN, which is ignored.
            slack_part += slack_moved * dual[bound]
            dual_part += dual_moved * slack[bound]
            both_parts += slack_moved * dual_moved
        reach = chunk_of(reaches, chunk)
        reach[PRIMAL_RATE], reach[DUAL_RATE] = primal_rate, dual_rate
        reach[SLACK_PART], reach[DUAL_PART], reach[BOTH_PARTS] = slack_part, dual_part, both_parts


@Kernel
def advance(
    active: Indices,
    is_row: Indices,
    lengths: Table,
    steps: Table,
    slack_steps: Table,
    dual_steps: Table,
    points: Table,
    slacks: Table,
    duals: Table,
) -> None:
    """Take the step, with one length for variables and slacks and one for multipliers. Length 0 keeps a lane."""
    for chunk in active:
        primal_length, dual_length = chunk_of(lengths, chunk)[0], chunk_of(lengths, chunk)[1]
        step, slack_step, dual_step = chunk_of(steps, chunk), chunk_of(slack_steps, chunk), chunk_of(dual_steps, chunk)
        point, slack, dual = chunk_of(points, chunk), chunk_of(slacks, chunk), chunk_of(duals, chunk)
        for node in range(len(is_row)):
            length = dual_length if is_row[node] else primal_length
            point[node] += if_positive(length, length * step[node], 0.0)
        for bound in range(slacks.shape[1]):
            slack[bound] += if_positive(primal_length, primal_length * slack_step[bound], 0.0)
            dual[bound] += if_positive(dual_length, dual_length * dual_step[bound], 0.0)
