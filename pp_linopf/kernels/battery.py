"""The best schedule of one battery at given prices, by dynamic programming over its stored energy.

In each step it either charges or discharges. `moves` has, for each step, the least and the most that charging adds to
the energy, and the same for discharging; a direction that is not open has its least above its most. `prices` has the
cost of each MWh added, in either direction.
"""

from math import ceil, floor, inf

from pp_linopf.kernels.compiling import Indices, Kernel, Matrix, Numbers, helper

_ROUNDING = 1e-9
"""In MWh: a move that misses the next range of energy by no more than this still reaches it."""


@helper
def _at(values: Numbers, level: float) -> float:
    below = min(int(level), len(values) - 2)
    return values[below] + (level - below) * (values[below + 1] - values[below])


@Kernel
def narrow(least: Numbers, most: Numbers, retention: float, lowest: Numbers, highest: Numbers) -> None:
    """Narrow each step's range of energy to what the moves allow, forward and then backward."""
    for step in range(len(least)):
        lowest[step + 1] = max(lowest[step + 1], retention * lowest[step] + least[step])
        highest[step + 1] = min(highest[step + 1], retention * highest[step] + most[step])
    for step in range(len(least) - 1, 0, -1):
        lowest[step] = max(lowest[step], (lowest[step + 1] - most[step]) / retention)
        highest[step] = min(highest[step], (highest[step + 1] - least[step]) / retention)


@Kernel
def cost_to_go(
    moves: Matrix, prices: Matrix, retention: float, lowest: Numbers, spacing: Numbers, values: Matrix, queue: Indices
) -> None:
    """Fill `values` from the end: the least cost from each step on, at evenly spaced levels of energy.

    The levels that a move can reach are a window that slides upward. `queue` holds those of its levels that may yet be
    its cheapest, which is the usual way to a sliding minimum in one sweep.
    """
    top = values.shape[1] - 1
    values[len(moves)] = 0.0
    for step in range(len(moves) - 1, -1, -1):
        now, later, unit = values[step], values[step + 1], spacing[step + 1]
        now[:] = inf
        for direction in range(2):
            least, most = moves[step, 2 * direction] / unit, moves[step, 2 * direction + 1] / unit
            price, head, tail, entering = prices[step, direction] * unit, 0, 0, 0
            for level in range(top + 1):
                kept = (retention * (lowest[step] + level * spacing[step]) - lowest[step + 1]) / unit
                first, last = max(kept + least, 0.0), min(kept + most, top)
                if first > last + _ROUNDING / unit:
                    continue
                first, last = min(first, top), max(last, 0.0)
                while entering <= last:
                    cost = later[entering] + price * entering
                    while tail > head and later[queue[tail - 1]] + price * queue[tail - 1] >= cost:
                        tail -= 1
                    queue[tail] = entering
                    tail, entering = tail + 1, entering + 1
                while tail > head and queue[head] < first:
                    head += 1
                best = min(_at(later, first) + price * first, _at(later, last) + price * last)
                if tail > head:
                    best = min(best, later[queue[head]] + price * queue[head])
                now[level] = min(now[level], best - price * kept)


@Kernel
def follow_best(
    moves: Matrix, prices: Matrix, retention: float, lowest: Numbers, spacing: Numbers, values: Matrix, added: Numbers
) -> None:
    """From the first step's energy, take the best move each time. `added` gets the energy that each adds."""
    top, energy = values.shape[1] - 1, lowest[0]
    for step in range(len(moves)):
        later, unit, best = values[step + 1], spacing[step + 1], inf
        kept = (retention * energy - lowest[step + 1]) / unit
        for direction in range(2):
            first = max(kept + moves[step, 2 * direction] / unit, 0.0)
            last = min(kept + moves[step, 2 * direction + 1] / unit, top)
            if first > last + _ROUNDING / unit:
                continue
            for grid_level in range(floor(min(first, last)), ceil(max(first, last)) + 1):
                level = min(max(min(max(grid_level, first), last), 0.0), top)
                cost = _at(later, level) + prices[step, direction] * unit * (level - kept)
                if cost < best:
                    best, added[step] = cost, (level - kept) * unit
        energy = retention * energy + added[step]
