"""Positions over time as a shortest path. A node is a combination of positions at one step, and moves are the edges.

A node costs what that step's OPF costs with those positions. A small case prices every node. A large one prices the
neighbours of the best path so far, until it no longer changes. For a single device whose cost is convex in its
position, that too ends at the best path of all.
"""

from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.grid.data import Grid
from pp_linopf.solvers.backend import Backend
from pp_linopf.timeseries.positions.branch_and_bound import own_optima
from pp_linopf.timeseries.positions.devices import Devices

_MOST_COMBINATIONS = 1_500
_MOST_NODE_STEPS = 150_000
"""Every node is priced if that takes power flows of no more grid nodes than this, which is about a second."""


@dataclass(frozen=True)
class Path:
    """Steps x devices, and their cost with the moves. No path costs less than `bound`."""

    positions: Array
    cost: float
    bound: float


def shortest_path(grid: Grid, devices: Devices, seeds: list[Array], backend: Backend) -> Path | None:
    """The best path, which is no worse than any of the `seeds`. None if no feasible one was found."""
    graph, steps = _Graph(grid, devices, backend), np.arange(grid.steps)
    if devices.combinations <= min(_MOST_COMBINATIONS, _MOST_NODE_STEPS / (grid.steps * grid.nodes)):
        graph.price(steps, np.broadcast_to(devices.every(), (grid.steps, devices.combinations, len(devices.low))))
        found = graph.best()
        return found and Path(*found, bound=-np.inf if backend.out_of_time else found[1])
    graph.price(steps, np.stack(seeds, axis=1))
    alone = len(devices.settings) == 1
    # Single moves cannot follow a voltage limit along which several devices must move unequally. Branching can.
    searched = graph.blocked_steps() if alone else steps
    bound = -np.inf
    if len(searched):
        own = own_optima(grid, devices, searched, backend)
        graph.price(searched, own.positions[:, None])
        for held in devices.held_at_extremes(own.positions):
            path = np.where(devices.off_load, held[0], seeds[0])
            path[searched] = held
            graph.price(steps, path[:, None])
        bound = bound if alone or grid.tap_impedances or backend.out_of_time else float(own.bound.sum())
    while (found := graph.best()) is not None and not backend.out_of_time:
        if not graph.price(steps, devices.around(found[0])):
            return Path(*found, bound=found[1] if alone else bound)
    return found and Path(*found, bound=bound)


class _Graph:
    def __init__(self, grid: Grid, devices: Devices, backend: Backend) -> None:
        self.grid, self.devices, self.backend = grid, devices, backend
        self.nodes: list[dict[tuple[float, ...], float]] = [{} for _ in range(grid.steps)]

    def price(self, steps: Array, candidates: Array) -> bool:
        """Price some combinations for each step. Say whether any of them was new."""
        offered = zip(steps.tolist(), candidates.tolist(), strict=True)
        wanted = dict.fromkeys((step, tuple(node)) for step, nodes in offered for node in nodes)
        new = [(step, node) for step, node in wanted if node not in self.nodes[step]]
        if new:
            at, positions = (np.array(part) for part in zip(*new, strict=True))
            costs = self.devices.solve(self.grid, self.backend, at, positions, positions).cost
            for (step, node), cost in zip(new, costs.tolist(), strict=True):
                self.nodes[step][node] = cost
        return bool(new)

    def blocked_steps(self) -> Array:
        return np.flatnonzero([min(nodes.values()) == np.inf for nodes in self.nodes])

    def best(self) -> tuple[Array, float] | None:
        """Bellman's recursion, forward, and then back along the choices."""
        if len(self.blocked_steps()):
            return None
        before, reached = self.devices.before[None], np.zeros(1)
        choices: list[tuple[Array, Array]] = []
        for nodes, prices, is_first in zip(
            self.nodes, self.devices.move_prices, self.grid.first_steps[:, 0], strict=True
        ):
            feasible = {node: cost for node, cost in nodes.items() if cost < np.inf}
            now = np.array(list(feasible))
            if is_first:  # Each period starts from the net's own positions.
                before = np.where(self.devices.off_load, before, self.devices.before)
            moves = np.abs(now[:, None] - before)
            through = reached + moves @ prices
            if choices:  # An off-load position can move only before the first step.
                through[moves[..., self.devices.off_load].any(axis=-1)] = np.inf
            choices.append((now, through.argmin(axis=1)))
            before, reached = now, through.min(axis=1) + list(feasible.values())
        if reached.min() == np.inf:
            return None
        chosen, path = reached.argmin(), []
        for now, came_from in reversed(choices):
            path.append(now[chosen])
            chosen = came_from[chosen]
        return np.array(path[::-1]), float(reached.min())
